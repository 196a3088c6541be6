"""Draw the figures in docs/pictures from the manual's own code and tables.

Run: python examples/manual_pictures.py [PAGE ...]
"""

import io
import logging
import os
import re
import runpy
import shutil
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image
from playwright.sync_api import sync_playwright

DOCS = Path(__file__).resolve().parents[1] / "docs"
PICTURE = re.compile(r"```python\n(.*?)```\n|!\[[^]]*\]\(pictures/([\w-]+)\.png\)", re.DOTALL)
BLUE, ORANGE = "#0072B2", "#D55E00"


def drive(n):
    figure, (top, bottom) = plt.subplots(2, figsize=(8, 4.5), sharex=True, layout="constrained")
    n.gas.compressors_t.shaft_power["booster"].plot.bar(ax=top, color=ORANGE, rot=0)
    top.set(ylabel="Shaft power (MW)")
    top.axvspan(5.5, 11.5, color="0.9", zorder=0)
    top.text(8.5, 0.9 * top.get_ylim()[1], "power is ten times dearer", ha="center")
    n.gas.nodes_t.pressure[["station", "city"]].plot(ax=bottom, color=[ORANGE, BLUE], marker="o")
    bottom.set(ylabel="Pressure (bar)", xlabel="Hour", xlim=(-0.5, 11.5))
    bottom.legend(frameon=False)
    return figure


def yamal():
    transient = runpy.run_path(str(DOCS.parent / "tests" / "outside.py"))["transient"]
    figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
    for refine, colour, name in ((False, ORANGE, "plain equations"), (True, BLUE, "default")):
        found = transient(Path("data/transient/yamal-europe"), 1440, refine=refine).loc[4 * 3600 :]
        ax.plot(found.index / 3600, found.ours, color=colour, label=name)
    ax.plot(found.index / 3600, found.theirs, "o", color="0.1", ms=3, label="GasTranSim.jl")
    ax.set(xlabel="Hour", ylabel="Outlet pressure (bar)")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    return figure


def what_changes():
    model = runpy.run_path(str(DOCS.parent / "tests" / "sector_model.py"))
    n = model["build"](["BE", "NL", "LU"], steps=56, retrofit=True)
    options = {"corridors": True, "extra_functionality": model["constraints"]}
    n.gas.plot.comparison(n.gas.compare("slp", ["transport", "dynamic"], **options))
    return plt.gcf()


def bars(page, header, wanted):
    """Draw some rows of the table on a page whose header begins with these words."""
    lines = page[page.index(header) :].split("\n\n")[0].splitlines()
    (_, *columns), _, *rows = ([cell.strip() for cell in row.split("|")[1:-1]] for row in lines)
    figure, axes = plt.subplots(1, len(wanted), figsize=(8, 3), layout="constrained", squeeze=False)
    for ax, (row, title) in zip(axes[0], wanted.items(), strict=True):
        name, *cells = rows[row]
        texts = [cell.split()[0] for cell in cells]
        values = [float(text.replace(",", "")) for text in texts]
        ax.bar_label(ax.bar(columns, values, color=BLUE, width=0.6), texts)
        ax.set_title(title or name.replace(", weighted by demand", ""), size="medium", pad=12)
        ax.spines[["top", "right", "left"]].set_visible(False)
        ax.set_yticks([])
    return figure


def top_of_report():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1100, "height": 1000})
        page.goto(Path("report.html").resolve().as_uri(), wait_until="networkidle")
        pixels = plt.imread(io.BytesIO(page.screenshot()))
    figure = plt.figure(figsize=(11, 10), dpi=100)
    figure.figimage(pixels)
    return figure


DRAWN = {
    "yamal": lambda names, page: yamal(),
    "what-changes": lambda names, page: what_changes(),
    "report": lambda names, page: top_of_report(),
    "drive": lambda names, page: drive(names["n"]),
    "linepack": lambda names, page: names["figure"],
    "hydrogen": lambda names, page: bars(page, "| | Transport", {0: "", 2: ""}),
    "scigrid": lambda names, page: bars(page, "| From 16:00", dict.fromkeys(range(4), "")),
    "paper": lambda names, page: bars(page, "| gas peak", {0: "Power shed at a peak of 80 kg/s"}),
}


def draw(path):
    """Run the page's code, and at each picture save the figure that the code drew last."""
    page, names, waiting = path.read_text(encoding="utf-8"), {}, []
    for code, picture in PICTURE.findall(page):
        waiting.append(code)
        if not picture:
            continue
        exec("\n".join(waiting), names)
        waiting.clear()
        figure = DRAWN[picture](names, page) if picture in DRAWN else plt.gcf()
        target = DOCS / "pictures" / f"{picture}.png"
        figure.savefig(target, dpi=100)
        plt.close("all")
        # A palette makes the file a third of the size.
        Image.open(target).quantize(128, Image.Quantize.FASTOCTREE).save(target, optimize=True)


if __name__ == "__main__":
    logging.disable(logging.INFO)
    with tempfile.TemporaryDirectory() as folder:
        if data := os.environ.get("PYPSA_GAS_DATA"):
            Path(folder, "data").symlink_to(Path(data).resolve())
        os.chdir(folder)
        for path in [DOCS / name for name in sys.argv[1:]] or sorted(DOCS.glob("*.md")):
            draw(path)
