import base64
import html
import json
import os
import re
import shutil

import networks
import numpy as np
import pandas as pd
import pypsa
import pytest
from matplotlib.transforms import Bbox
from numpy.testing import assert_allclose

from pypsa_gas import GasError, GasWarning, read_tables

NODE = "</script><img src=x onerror=alert(1)>"
PIPE = '<a href="#">p</a> %{x} &amp; $1$ <!--'
FLUID = "<b>gas</b>"
TITLE = "<i>{{ 1 + 1 }}</i>"


@pytest.fixture(scope="module")
def n(tmp_path_factory):
    """It sheds gas in its second snapshot, and has markup wherever there is a name."""
    n = pypsa.Network(name=TITLE)
    n.set_snapshots(["<u>0</u>", "<u>1</u>", "<u>2</u>"])
    n.gas.add("Fluid", FLUID, speed_of_sound=350, heating_value=50)
    n.gas.add("Node", ["field", NODE], carrier=FLUID, pressure_min=30, pressure_max=70)
    n.gas.add("Pipe", PIPE, bus0="field", bus1=NODE, length=75, diameter=0.5, friction=0.01)
    n.add("Carrier", ["AC", "load shedding"])
    n.add("Generator", "well", bus="field", carrier=FLUID, p_nom=1e4, marginal_cost=20)
    n.add("Load", "homes", bus=NODE, p_set=[500, 9000, 1500])
    networks.shed_at(n, NODE)
    n.add("Bus", "grid", carrier="AC")
    n.add("Load", "power", bus="grid", p_set=[100, 200, 300])
    n.add("Link", "plant", bus0="field", bus1="grid", carrier="AC", p_nom=1000, efficiency=0.5)
    n.gas.optimize(model="steady")
    path = tmp_path_factory.mktemp("solved") / "n.nc"
    n.export_to_netcdf(path)
    return pypsa.Network(path)


@pytest.fixture(scope="module")
def page(n, tmp_path_factory):
    return n.gas.report(tmp_path_factory.mktemp("report") / "report.html")


def plain(markup):
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", markup)).split())


def verdict(path, section="verdict"):
    text = path.read_text(encoding="utf-8")
    return plain(text.split(f'id="{section}">')[1].split("</section>")[0])


def rows_under(path, heading):
    text = path.read_text(encoding="utf-8").split(f"<h2>{heading}</h2>")[1].split("<h2>")[0]
    rows = re.findall("<tr.*?</tr>", text, re.DOTALL)
    return [list(map(plain, re.findall("<t[dh].*?</t[dh]>", row, re.DOTALL))) for row in rows]


def trace(figure, name):
    return next(own for own in figure["data"] if html.unescape(own.get("name", "")) == name)


def figures(path):
    pattern = r'id="([a-z]+-\d)"></div>\s*<script type="application/json">(.*?)</script>'

    def unpacked(item):
        if "bdata" not in item:
            return item
        return np.frombuffer(base64.b64decode(item["bdata"]), item["dtype"])

    found = re.findall(pattern, path.read_text(encoding="utf-8"))
    return {name: json.loads(text, object_hook=unpacked) for name, text in found}


@pytest.mark.slow
def test_verdict_gives_the_result_the_replay_and_the_cause(n, page):
    text, result = verdict(page), n.gas.result
    assert text.startswith(f"Load is shed at {NODE}, in snapshot <u>1</u>. The schedule holds")
    shed = n.generators_t.p.iloc[1, 1]
    assert f"Not served {shed:,.0f} MWh of {FLUID} ({result.gas_shed_t:,.0f} t)" in text
    assert "Cause Node field Its pressure_max binds most" in text
    assert "Tightest margin 0.00 bar" in text and "Cost" not in text
    text = verdict(page, "solve")
    assert f"Cost {result.objective:,.0f}" in text and "Physics Exact" in text
    assert f"Proven gap {100 * result.optimality_gap:z.2f} %" in text


def test_charts_hold_the_tables(n, page):
    found = figures(page)
    assert " ".join(found) == "balance-1 map-1 linepack-1 pressures-1 tightest-1 prices-1 prices-2"
    held = trace(found["linepack-1"], f"Linepack of {FLUID}")
    output = trace(found["linepack-1"], "Gas-fired power (right axis)")
    assert_allclose(held["y"], n.gas.pipes_t.linepack[PIPE] * 50 / 3.6e6, rtol=1e-6)
    assert_allclose(output["y"], [100, 200, 300], rtol=1e-5)
    pressure, bars = n.gas.nodes_t.pressure, found["pressures-1"]["data"][1]
    assert_allclose(np.add(bars["base"], bars["y"]), pressure.max(), rtol=1e-6)
    assert_allclose(found["tightest-1"]["data"][0]["y"], pressure[NODE] - 30, atol=1e-5)
    prices = n.buses_t.marginal_price
    band, mean = found["prices-1"]["data"]
    assert_allclose(mean["y"], prices[["field", NODE]].mean(axis=1), rtol=1e-6)
    assert np.nanmax(band["y"]) == pytest.approx(1000)
    assert_allclose(found["prices-2"]["data"][1]["y"], prices.grid, rtol=1e-6)


@pytest.mark.slow
def test_outages_storage_and_assumptions_are_tables(tmp_path):
    pipes = pd.DataFrame({"name": ["trunk"], "from": "field", "to": "city", "colour": "red"})
    given = {"length": 75, "diameter": 0.5, "friction": 0.01, "pressure_max": 70}
    n = read_tables(pipes, pressure_min=30, **given)
    n.set_snapshots(range(4))
    n.add("Generator", "well", bus="field", p_nom=1500, marginal_cost=20)
    n.add("Load", "homes", bus="city", p_set=2000)
    n.gas.add("Storage", "cavern", bus="city", e_nom=4000, e_initial=4000, withdrawal_max=500)
    n.gas.optimize(model="steady")
    outages = n.gas.contingencies(1, ["trunk"], workers=1, progress=False)
    path = n.gas.report(tmp_path / "r.html", outages=outages)
    _, intact, trunk = rows_under(path, "Outages")
    assert intact[:2] == ["None", "to the end"]
    # The cavern gives 500 of the 2,000 MW, for three hours.
    assert trunk[:6] == ["Pipe trunk", "0", "cut off at city", "4,500", "324", "4,500"]
    assert rows_under(path, "Supply and demand")[1:] == [
        ["well", "6.00", "432", "1,500"],
        ["From storage", "2.00", "144", "500"],
        ["Consumers", "-8.00", "-576", "2,000"],
    ]
    assert_allclose(trace(figures(path)["storage-1"], "cavern")["y"], [3.5, 3, 2.5, 2], rtol=1e-6)
    assert "'colour'" in dict(rows_under(path, "Assumptions"))["Reading tables"]
    assert "<pre" not in path.read_text(encoding="utf-8").split("<script>")[0]


def test_relaxation_is_called_one(tmp_path):
    n = networks.line([500, 9000, 500])
    with pytest.warns(GasWarning, match="friction law"):
        result = n.gas.optimize(method="pelp")
    replay = n.gas.verify(25)
    path = n.gas.report(tmp_path / "r.html", verify=replay, explain=False)
    text = verdict(path)
    assert "The schedule does not hold in a replay. It breaks the friction law." in text
    assert f"{100 * result.friction_error_max:.3g} % off" in verdict(path, "solve")
    assert replay.message in text and replay.advice in text
    assert "coloraxis2" in figures(path)["map-1"]["layout"]


def test_replay_that_cannot_run_is_said(n, tmp_path, monkeypatch):
    def broken(n):
        raise RuntimeError("singular <matrix>")

    monkeypatch.setattr("pypsa_gas.plot.verdict.verify", broken)
    text = verdict(n.gas.report(tmp_path / "r.html", explain=False))
    assert "not replayed" in text and "Could not run" in text and "singular <matrix>" in text
    assert "Replay Skipped" in verdict(n.gas.report(tmp_path / "r.html", verify=False))


@pytest.mark.slow
def test_failed_solve_gets_a_page_and_no_solve_an_error(tmp_path):
    n = networks.line([9000], shedding=False)
    with pytest.raises(GasError, match=r"Run n\.gas\.optimize"):
        n.gas.report(tmp_path / "r.html")
    n.gas.optimize(model="steady")
    path = n.gas.report(tmp_path / "r.html")
    assert verdict(path).startswith("No schedule meets every limit.")
    assert "Node city pressure_min 23.6 bar in snapshot 0" in verdict(path)
    assert list(figures(path)) == ["map-1"]


def test_simulation_of_one_snapshot_gives_numbers_and_no_cost(tmp_path):
    n = networks.line([1000], shedding=False)
    n.gas.set("Node", "field", pressure_set=60)
    n.gas.simulate()
    path = n.gas.report(tmp_path / "r.html")
    assert "A simulation has no cost" in verdict(path, "solve")
    text = path.read_text(encoding="utf-8")
    assert f"GWh ({n.gas.pipes_t.linepack.trunk[0] / 1000:,.1f} t)" in text
    assert "no prices" in text


def test_a_year_stays_small_and_keeps_its_extremes(page, tmp_path):
    n = networks.line([1000])
    n.set_snapshots(pd.date_range("2030", periods=8760, freq="h"))
    values = np.random.default_rng(0).uniform(40, 60, (8760, 2))
    values[4321] = 31
    n.buses_t["pressure"] = pd.DataFrame(values, n.snapshots, ["field", "city"])
    n.links_t["linepack"] = pd.DataFrame(1000 * values[:, :1], n.snapshots, ["trunk"])
    path = n.gas.report(tmp_path / "r.html")
    assert path.stat().st_size < page.stat().st_size + 500_000
    found = figures(path)
    assert "4321" in [frame["name"] for frame in found["map-1"]["frames"]]
    assert "200 of the 8760 snapshots" in path.read_text(encoding="utf-8")
    held = found["linepack-1"]["data"][0]
    assert held["x"][held["y"].argmin()] == n.snapshots[4321].isoformat()
    assert held["y"].max() == pytest.approx(values[:, 0].max() * 50 / 3600)


def test_failed_write_keeps_the_old_page(n, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    path = tmp_path / "r.html"
    path.write_text("old")
    monkeypatch.setattr(os, "replace", full)
    with pytest.raises(GasError, match="No space left"):
        n.gas.report(path, verify=False, explain=False)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_bad_arguments(n, tmp_path):
    for path, message in (
        (tmp_path, "not a file"),
        (tmp_path / "a" / "r", "no folder"),
        (1, "is 1"),
    ):
        with pytest.raises(GasError, match=message):
            n.gas.report(path)
    with pytest.raises(GasError, match="verify is 5"):
        n.gas.report(tmp_path / "r.html", verify=5)


@pytest.fixture(scope="module")
def browser():
    absent = pytest.fail if os.environ.get("PYPSA_GAS_REQUIRE_BROWSER") else pytest.skip
    try:
        from playwright.sync_api import sync_playwright
    except ImportError:
        absent("playwright is not installed")
    found = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    if (program := next(found, None)) is None:
        absent("chromium is not on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture(scope="module")
def opened(browser, page):
    """The page in a browser, and everything that it has requested, logged or popped up."""
    tab, events = browser.new_context(offline=True).new_page(), []
    tab.on("request", lambda request: events.append(request.url))
    for event in ("console", "pageerror", "dialog"):
        tab.on(event, lambda message: events.append(str(message)))
    tab.goto(page.as_uri())
    tab.wait_for_function("() => !document.querySelector('.figure:not(.drawn)')")
    return tab, events


def hover(tab, trace):
    """The text that appears on pointing at the first point of one of the map's traces."""
    tab.evaluate("k => Plotly.Fx.hover('map-1', [{curveNumber: k, pointNumber: 0}])", trace)
    label = tab.locator("#map-1 .hovertext")
    label.wait_for(state="attached")
    text = label.text_content()
    tab.evaluate("() => Plotly.Fx.unhover('map-1')")
    label.wait_for(state="detached")
    return text


@pytest.mark.slow
def test_slider_changes_the_map(n, page, opened):
    tab, events = opened
    city = tab.locator("#map-1 .scatterlayer .trace").nth(2).locator(".point")
    before = city.get_attribute("style")
    assert hover(tab, 2).endswith("30 bar")
    tab.locator("#map-1 .slider-rail-touch-rect").click(position={"x": 3, "y": 10})
    tab.wait_for_function(
        "() => document.getElementById('map-1')._fullData[2].marker.color[0] > 31"
    )
    assert hover(tab, 2).endswith(f"{n.gas.nodes_t.pressure[NODE].iloc[0]:.4g} bar")
    assert hover(tab, 1).endswith("10 kg/s")
    assert city.get_attribute("style") != before
    assert "Snapshot <u>0</u>" in tab.locator("#map-1 .slider-group").text_content()
    assert events == [page.as_uri()]


@pytest.mark.slow
def test_names_on_a_crowded_map_do_not_overlap(browser, tmp_path):
    n, names = networks.line([500]), [f"a long name {k}" for k in range(30)]
    x, y = np.random.default_rng(0).normal(size=(2, 30)) ** 3
    n.gas.add("Node", names, carrier="gas", x=x, y=y, pressure_min=30, pressure_max=70)
    n.gas.add("ShortPipe", names, bus0="city", bus1=names)
    n.gas.optimize()
    tab = browser.new_page()
    tab.goto(n.gas.report(tmp_path / "r.html", verify=False).as_uri())
    tab.wait_for_function("() => !document.querySelector('.figure:not(.drawn)')")
    found = [own.bounding_box() for own in tab.locator("#map-1 .textpoint text:visible").all()]
    boxes = [Bbox.from_bounds(*map(own.get, ("x", "y", "width", "height"))) for own in found]
    assert len(boxes) > 5 and all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_markup_is_inert_and_nothing_is_fetched(page, opened):
    tab, events = opened
    assert tab.locator(".figure .main-svg .scatterlayer").count() >= 6
    assert tab.title() == tab.locator("h1").text_content() == TITLE
    assert hover(tab, 2).startswith(NODE)
    assert hover(tab, 1).startswith(f"Pipe {PIPE}field → {NODE}")
    assert f"Linepack of {FLUID}" in tab.locator("#linepack-1 .legend").text_content()
    assert NODE in tab.locator("#headline").text_content()
    assert tab.locator("img, b, i, u, svg a").count() == 0
    assert events == [page.as_uri()]
