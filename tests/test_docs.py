"""The code of the README and of every page runs."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = {
    page.name: code
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (code := "\n".join(BLOCK.findall(page.read_text(encoding="utf-8"))))
}

pytestmark = pytest.mark.solver


@pytest.mark.parametrize("page", PAGES)
def test_the_code_of_a_page_runs(page, request, tmp_path, monkeypatch):
    if re.search(r"[\"']data[/\"']", PAGES[page]):
        (tmp_path / "data").symlink_to(request.getfixturevalue("data"))
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    exec(compile(PAGES[page], page, "exec"), names)
    plt.close("all")
    if page == "README.md":
        assert names["result"].status == "optimal"
        assert names["n"].gas.pipes_t.linepack.trunk.std() > 1000


def test_the_reproduction_finds_the_papers_shedding(data, tmp_path):
    main = runpy.run_path(str(ROOT / "examples" / "reproduce_paper.py"))["main"]
    text = main([str(data / "cases"), "--output", str(tmp_path), "--parts", "shedding"])
    steady, dynamic = re.search(r"\| 80.0 \| ([\d,.]+) .*? \| ([\d.]+)", text).groups()
    # The figures of a separate implementation for the published data.
    assert float(steady.replace(",", "")) == pytest.approx(1080.7, abs=0.15)
    assert float(dynamic) == pytest.approx(23.2, abs=0.15)
    assert (tmp_path / "linepack.png").exists()
