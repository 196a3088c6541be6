"""The code of the README and of every page runs, as it is now and as the last release had it."""

import importlib
import re
import runpy
import shutil
import subprocess
import sys
import tomllib
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import nbclient
import nbformat
import pypsa
import pytest
import yaml
from marks import slow_except
from networks import line
from regions import regions

import pypsa_gas
from pypsa_gas.cli import main
from pypsa_gas.components.attributes import KINDS

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
EXCERPT = re.compile(r"^```py\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = {
    page.name: code
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (code := "\n".join(BLOCK.findall(page.read_text(encoding="utf-8"))))
}

# The manual of the last release. What a page still holds word for word is run as that page.
RELEASED = {
    path.name: code
    for path in sorted((ROOT / "tests" / "released").glob("*.py.txt"))
    if (code := path.read_text(encoding="utf-8")) and not any(code in own for own in PAGES.values())
}
PROGRAMS = PAGES | RELEASED
# It asserts that nothing is shed, which only the plain equations say. So it is upgraded.
PROGRAMS["power-study.py.txt"] = RELEASED["power-study.py.txt"].replace(
    "model=model", "model=model, refine=False"
)


@pytest.mark.parametrize("page", slow_except(PROGRAMS, "README.md"))
def test_the_code_of_a_page_runs(page, request, tmp_path, monkeypatch):
    if re.search(r"[\"']data[/\"']", PROGRAMS[page]):
        (tmp_path / "data").symlink_to(request.getfixturevalue("data"))
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    exec(compile(PROGRAMS[page], page, "exec"), names)
    plt.close("all")
    assert "result" not in names or names["result"].solved
    if "README" in page:
        assert names["result"].status == "optimal"
        assert names["n"].gas.pipes_t.linepack.trunk.std() > 1000


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def hydrogen_model(request):
    return {"n": example("hydrogen_linepack")["transport_model"]()}


def polish_model(request):
    names = example("europe_hydrogen")
    n = names["transport_model"](request.getfixturevalue("data") / "europe", ["PL", "CZ"])
    return names | {"n": n}


def regions_with_a_store(request=None):
    n = regions()
    n.add("Store", "cavern", bus="south H2", carrier="H2 Store", e_nom=5000, e_cyclic=True)
    return {"n": n}


# A block marked `py` goes on from a model of the reader's own, for which these stand.
READERS_MODELS = {
    "README.md": hydrogen_model,
    "docs/examples.md#0": polish_model,
    "docs/examples.md#1": hydrogen_model,
    "docs/storage.md": regions_with_a_store,
}


def excerpts(page):
    """Return a page's blocks, or after a # the one of that number."""
    path, _, number = page.partition("#")
    blocks = EXCERPT.findall((ROOT / path).read_text(encoding="utf-8"))
    return blocks[int(number)] if number else "\n".join(blocks)


def test_no_page_has_code_that_is_never_run():
    pages = ["README.md", *(f"docs/{page.name}" for page in (ROOT / "docs").glob("*.md"))]
    assert set(filter(excerpts, pages)) == {
        *(page.partition("#")[0] for page in READERS_MODELS),
        "docs/pandapipes.md",
        "docs/pypsa-eur.md",
    }
    assert excerpts("docs/examples.md") == "\n".join(
        excerpts(f"docs/examples.md#{k}") for k in "01"
    )


def test_the_tables_of_speed_have_the_jobs_of_the_benchmarks(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    page = importlib.import_module("benchmarks.page")
    text = page.PAGE.read_text(encoding="utf-8")
    assert len(tables := list(page.TABLE.finditer(text))) == text.count("\n| job |") > 0
    for found in tables:
        written = page.table(found[2], found[3].split(", "), lambda *_: {})
        first_cells = partial(re.findall, r"^\| (.*?) \|", flags=re.MULTILINE)
        assert first_cells(found[0]) == first_cells(written)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pypsa_gas.GasWarning")
@pytest.mark.parametrize("method", ["nlp", "pelp", "milp", "misocp", "pwl", "nqp", "published"])
def test_each_method_takes_what_its_table_says(method):
    page = (ROOT / "docs" / "methods.md").read_text(encoding="utf-8")
    lines = page.partition("## Which method takes what")[2].split("\n\n")[1].splitlines()
    header, *rows = (own.split(" | ") for own in lines)
    column = next(k for k, cell in enumerate(header) if f"`{method}" in cell)
    station = {"kind": "Compressor", "bus0": "city", "bus1": "works"}
    route = {"bus0": "city", "bus1": "works", "length": 50, "diameter": 0.5, "friction": 0.01}
    features = [
        ("Valves", station | {"kind": "Valve", "state": "free"}),
        ("candidates", route | {"kind": "Pipe", "candidate": True, "build_cost": 1}),
        ("Corridors", route | {"kind": "Corridor"}),
        ("storage", {"kind": "Storage", "bus": "works", "e_nom": 500, "e_initial": 500}),
        ("fuel_fraction", station | {"fuel_fraction": 0.01}),
        ("drive", station),
        ("Blends", {"kind": "Injection", "bus0": "hydrogen", "bus1": "city", "p_nom": 10}),
    ]
    options = {"published": True} if method == "published" else {"method": method}
    for word, element in features:
        n = line([1000])
        n.gas.add("Node", "works", pressure_min=30, pressure_max=70)
        n.add("Bus", "hydrogen", carrier="H2")
        n.add("Generator", ["spare", "trucks"], bus=["hydrogen", "works"], p_nom=100)
        n.add("Load", "works", bus="works", p_set=100)
        n.gas.add(element.pop("kind"), "new", **element)
        if "refused" in next(row for row in rows if word in row[0])[column]:
            with pytest.raises(pypsa_gas.GasError, match="cannot take"):
                n.gas.optimize(model="steady", **options)
        else:
            assert n.gas.optimize(model="steady", **options).solved, word


HEATED = """
import pypsa, pypsa_gas, pytest

n = pypsa.Network(snapshots=range(4))
n.gas.add("Node", ["field", "gate", "city"], pressure_min=30, pressure_max=70)
n.gas.add("Pipe", "trunk", bus0="field", bus1="gate", length=50, diameter=0.6, friction=0.01)
n.gas.add("Heater", "warm", bus0="gate", bus1="city", duty=0.1, heat_max=3, bath_max=1)
n.add("Generator", ["well", "shedding"], bus=["field", "city"], p_nom=5000, marginal_cost=[20, 50])
n.generators.loc["shedding", "carrier"] = "load shedding"
n.add("Load", "homes", bus="city", p_set=[1000, 3000, 1000, 1000])
# A MW of heat warms 500 MW of gas, so the burner and the bath pass 2,000 MW of the peak.
first = n.gas.optimize()
assert first.objective == pytest.approx(20 * 5000 + 50 * 1000)
assert n.gas.heaters_t.mu_heat_max.warm[1] == pytest.approx(500 * 30, rel=1e-4)
assert n.gas.heaters_t.bath.warm[:2].tolist() == pytest.approx([1, 0], abs=1e-6)
assert "heat_max" in set(n.gas.explain().limits.limit) and n.gas.verify().ok
n.gas.report("heated.html")

n.gas.optimize(n.snapshots[:2], start=first.initial_state, keep_linepack=False)
n.export_to_netcdf("heated.nc")
emptied = pypsa.Network("heated.nc").gas.result.state
n.gas.optimize([1], start=emptied, keep_linepack=False)
assert n.generators_t.p.shedding[1] == pytest.approx(1500)
assert n.gas.optimize_with_rolling_horizon(2, 1).objective == pytest.approx(first.objective)
"""


@pytest.mark.slow
def test_the_element_that_the_guide_adds_needs_two_lines_outside_its_folder(tmp_path):
    package = shutil.copytree(Path(pypsa_gas.__file__).parent, tmp_path / "pypsa_gas")
    (folder := package / "features" / "heaters").mkdir()
    page = (ROOT / "docs" / "development.md").read_text(encoding="utf-8")
    for name, text in re.findall(
        r'^```\w+ title="(.*?)"\n(.*?)^```', page, re.DOTALL | re.MULTILINE
    ):
        (folder / name).write_text(text, encoding="utf-8")
    tables = re.search(r"`(heaters, heaters_t.*?)`", page)[1]
    for name, old, new in (
        ("features/__init__.py", '"plants",', '"plants", "heaters",'),
        ("accessor.py", "    valves, valves_t", f"    {tables}\n    valves, valves_t"),
    ):
        text = (package / name).read_text(encoding="utf-8")
        (package / name).write_text(text.replace(old, new), encoding="utf-8")
    subprocess.run([sys.executable, "-c", HEATED], cwd=tmp_path, check=True)


def test_the_reference_has_all_that_is_public():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    shown = {path.rpartition(".")[2] for path in re.findall(r"^::: (\S+)", page, re.MULTILINE)}
    shown |= set(re.search(r"members: \[(.*)\]", page)[1].split(", "))
    tables = {table + end for _, table in KINDS.values() for end in ("", "_t")}
    of_accessor = {name for name in vars(pypsa_gas.GasAccessor) if name[0] != "_"} - tables
    assert shown == {*pypsa_gas.__all__, *of_accessor, "Plots", "Verification", "Explanation"}


def test_the_changelog_begins_with_this_version():
    page = (ROOT / "docs" / "changelog.md").read_text(encoding="utf-8")
    stated = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert (
        re.search("^## (.*)", page, re.MULTILINE)[1] == pypsa_gas.__version__ == stated["version"]
    )


@pytest.mark.slow
@pytest.mark.parametrize("page", READERS_MODELS)
def test_an_excerpt_runs_on_a_readers_model(page, request, tmp_path, monkeypatch):
    names = READERS_MODELS[page](request)
    monkeypatch.chdir(tmp_path)
    exec(compile(excerpts(page), page, "exec"), names)
    assert names["n"].gas.result.status == "optimal"
    assert names["n"].gas.result.corridors > 0


@pytest.mark.slow
def test_the_excerpts_for_pypsa_eur_run_as_it_would_call_them(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs" / "pypsa-eur.md").read_text(encoding="utf-8")
    (hook, reading), names = EXCERPT.findall(page), {"pypsa": pypsa}
    n = regions_with_a_store()["n"]
    config = yaml.safe_load(re.findall(r"^```yaml\n(.*?)^```", page, re.DOTALL | re.MULTILINE)[1])
    (tmp_path / "resources").mkdir()
    (tmp_path / "resources/gas_network_base_s_2.csv").write_text(",diameter_mm,max_pressure_bar\n")
    exec(hook, names)
    n.optimize.create_model()
    snakemake = SimpleNamespace(config=config, wildcards={"clusters": "2"})
    names["custom_extra_functionality"](n, n.snapshots, snakemake)
    n.optimize.solve_model()
    n.export_to_netcdf("solved.nc")
    exec(reading, names)
    assert names["n"].gas.corridors.diameter["H2 pipeline"] == 1.2


def test_the_export_of_the_manual_runs_in_pandapipes(data, tmp_path, monkeypatch):
    pytest.importorskip("pandapipes")
    (tmp_path / "data").symlink_to(data)
    monkeypatch.chdir(tmp_path)
    exec(excerpts("docs/pandapipes.md"), names := {})
    assert names["net"].converged


@pytest.mark.slow
def test_the_commands_of_the_manual_run(data, tmp_path, monkeypatch):
    page = (ROOT / "docs" / "cli.md").read_text(encoding="utf-8")
    (tmp_path / "data").symlink_to(data)
    monkeypatch.chdir(tmp_path)
    for command in re.findall(r"^pypsa-gas (.*)", page, re.MULTILINE):
        assert main(command.split()) == 0, command
    assert (tmp_path / "report.html").exists()


@pytest.mark.slow
def test_the_reproduction_finds_the_papers_shedding(data, tmp_path):
    reproduce = example("reproduce_paper")["main"]
    text = reproduce([str(data / "cases"), "--output", str(tmp_path), "--parts", "shedding"])
    steady, dynamic = re.search(r"\| 80.0 \| ([\d,.]+) .*? \| ([\d.]+)", text).groups()
    # The figures of a separate implementation for the published data.
    assert float(steady.replace(",", "")) == pytest.approx(1080.7, abs=0.15)
    assert float(dynamic) == pytest.approx(23.2, abs=0.15)
    assert (tmp_path / "linepack.png").exists()


@pytest.mark.slow
def test_the_notebook_is_the_tutorial_and_runs(tmp_path):
    notebook = nbformat.read(ROOT / "examples" / "tutorial.ipynb", as_version=4)
    cells = [cell.source for cell in notebook.cells if cell.cell_type == "code"]
    assert "\n".join(cells).split() == PAGES["index.md"].split()
    nbclient.execute(notebook, cwd=tmp_path)
    assert (tmp_path / "solved.nc").exists()
