"""Draw docs/demo.png: the demo's day without linepack and with it.

Run: python examples/readme_picture.py [OUT.png]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

import pypsa_gas

MODELS = {"steady": "Steady flow", "dynamic": "With linepack"}
SOURCES = {"Wind": "#56B4E9", "Gas plant": "#E69F00", "Power cuts": "#222222"}


def draw_day(model, power, gas):
    n = pypsa_gas.demo_network()
    result = n.gas.optimize(model=model)
    hour, output = n.snapshots.hour, n.generators_t.p
    supply = output["wind farm"], -n.links_t.p1["gas plant"], output["power cuts"]
    power.stackplot(hour, supply, labels=SOURCES, colors=SOURCES.values(), lw=0)
    shed = result.power_shed_mwh
    outcome = f"{shed:,.0f} MWh of power cuts" if shed > 0.5 else "the lights stay on"
    power.set_title(f"{MODELS[model]}: {outcome}", loc="left", fontweight="bold")

    pipes = n.gas.pipes_t
    entering, leaving = pipes.mass_in["trunk"], pipes.mass_out[["town spur", "plant spur"]]
    leaving = leaving.sum(axis=1)
    gas.plot(hour, leaving, color="#222222", label="Out of the pipes")
    gas.plot(hour, entering, color="#0072B2", ls="--", lw=2, label="Into the pipes")
    if model == "dynamic":
        for where, colour, text, place in (
            (entering > leaving, "#0072B2", "pipes fill up", (2.8, 47)),
            (entering < leaving, "#D55E00", "pipes\ngive back", (18.3, 84)),
        ):
            gas.fill_between(hour, entering, leaving, where, True, color=colour, alpha=0.25, lw=0)
            gas.text(*place, text, ha="center", va="center", fontsize=9)
    gas.set(xlabel="Time of day (h)", xlim=(0, 23), xticks=range(0, 24, 3))


def main(path):
    figure, axes = plt.subplots(
        2, 2, figsize=(10, 5.2), dpi=120, sharex=True, sharey="row", layout="constrained"
    )
    for model, column in zip(MODELS, axes.T, strict=True):
        draw_day(model, *column)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    for ax, text, columns in zip(axes[:, 0], ("Power (MW)", "Gas (kg/s)"), (3, 1), strict=True):
        ax.set(ylabel=text, ylim=(0, 1.08 * ax.get_ylim()[1]))
        ax.legend(loc="upper left", ncols=columns, frameon=False, fontsize=9, columnspacing=1)
    figure.savefig(path)
    plt.close(figure)
    # A palette makes the file a third of the size.
    Image.open(path).quantize(128, Image.Quantize.FASTOCTREE).save(path, optimize=True)


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else Path(__file__).parents[1] / "docs" / "demo.png")
