"""The code of the README and of every page runs, as it is now and as each release had it."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import nbclient
import nbformat
import pytest
from marks import slow_except

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = {
    page.name: code
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (code := "\n".join(BLOCK.findall(page.read_text(encoding="utf-8"))))
}

# These files never change. One that a page still holds word for word is run as that page.
RELEASED = {
    f"{path.parent.name}/{path.name}": code
    for path in sorted((ROOT / "tests" / "released").glob("*/*.py.txt"))
    if (code := path.read_text(encoding="utf-8")) not in PAGES.values()
}
PROGRAMS = PAGES | RELEASED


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


@pytest.mark.slow
def test_the_reproduction_finds_the_papers_shedding(data, tmp_path):
    main = runpy.run_path(str(ROOT / "examples" / "reproduce_paper.py"))["main"]
    text = main([str(data / "cases"), "--output", str(tmp_path), "--parts", "shedding"])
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
