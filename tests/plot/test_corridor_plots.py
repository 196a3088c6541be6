import logging
import sys
from types import SimpleNamespace

import matplotlib.pyplot as plt
import networks
import numpy as np
import pandas as pd
import pypsa
import pytest
from numpy.testing import assert_allclose
from test_plots import close_figures, drawn, legend  # noqa: F401
from test_report import figures, trace, verdict

from pypsa_gas import GasError
from pypsa_gas.plot.maps import with_matplotlib

PIPES = {"length": 200, "diameter": 0.9, "friction": 0.01, "rating": 8000}
MARKUP = "<b>old</b> %{x}"


@pytest.fixture(autouse=True)
def cartopy(monkeypatch):
    """A stand-in with one coast and one border, so that no test downloads anything."""
    asked = []

    def source(*corners):
        def with_scale(resolution):
            asked.append(resolution)
            return SimpleNamespace(geometries=lambda: [SimpleNamespace(coords=corners)])

        return SimpleNamespace(with_scale=with_scale)

    feature = SimpleNamespace(COASTLINE=source((-90, 0), (6, 53)), BORDERS=source((6, 50), (7, 51)))
    monkeypatch.setitem(sys.modules, "cartopy", SimpleNamespace(feature=feature))
    with_matplotlib._outlines.cache_clear()
    yield SimpleNamespace(asked=asked, feature=feature)
    with_matplotlib._outlines.cache_clear()


def hydrogen():
    """Two corridors in opposite senses, one that is built with its twin, and one too dear."""
    n = networks.empty(3)
    n.gas.add("Fluid", "H2", speed_of_sound=1100, heating_value=120)
    n.gas.add("Node", ["port", "city", "works"], carrier="H2", x=[5, 7, 9], y=[53, 51, 52])
    n.gas.add("Corridor", "new", bus0="port", bus1="city", p_nom=8000, **PIPES)
    n.gas.add("Corridor", MARKUP, bus0="city", bus1="port", p_nom=4000, **PIPES)
    grows = {"p_nom_extendable": True}
    n.add("Link", "back", bus0="works", bus1="city", capital_cost=1, **grows)
    n.gas.add(
        "Corridor",
        "spur",
        bus0="city",
        bus1="works",
        twin="back",
        p_min_pu=0,
        capital_cost=1,
        **grows,
        **PIPES,
    )
    n.gas.add("Corridor", "dear", bus0="port", bus1="works", capital_cost=1e3, **grows, **PIPES)
    n.add("Generator", "import", bus="port", p_nom=2e4, marginal_cost=[50, 60, 70])
    n.add("Load", "homes", bus="city", p_set=[4000, 6000, 5000])
    n.add("Load", "steel", bus="works", p_set=3000)
    return n


@pytest.fixture(scope="module")
def hubs():
    n = hydrogen()
    n.gas.optimize(rays=17)
    return n


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    """Gas shares the places of hydrogen, and goes on through a plain pipe."""
    n = hydrogen()
    place = {"x": [5, 7, 7], "y": [53, 51, 50], "pressure_min": 30, "pressure_max": 70}
    n.gas.add("Node", ["field", "gate", "town"], carrier="gas", **place)
    n.gas.add("Corridor", "trunk", bus0="field", bus1="gate", p_nom=6000, **PIPES)
    n.gas.add("Pipe", "main", bus0="gate", bus1="town", length=50, diameter=0.6, friction=0.01)
    n.add("Generator", "well", bus="field", p_nom=1e4, marginal_cost=20)
    n.add("Load", "heating", bus="town", p_set=[1000, 2500, 1500])
    n.gas.optimize(rays=17)
    path = tmp_path_factory.mktemp("mixed") / "n.nc"
    n.export_to_netcdf(path)
    return pypsa.Network(path)


def loading(n, names, row):
    series, size = n.gas.corridors_t, n.gas.corridors.p_nom_opt[names].sum()
    ends = np.maximum(series.mass_in[names].abs(), series.mass_out[names].abs())
    return 100 * 120 * ends.iloc[row].sum() / size


def labels(ax):
    return {artist.get_label() for artist in ax.collections}


def test_map_shows_size_loading_and_direction(hubs):
    ax = hubs.gas.plot.map(1)
    lines, spur = drawn(ax, "Corridors of H2"), hubs.gas.corridors.p_nom_opt.spur
    assert_allclose(lines.get_linewidths(), [10, 10 * spur / 12000])
    wanted = [loading(hubs, ["new", MARKUP], 1), loading(hubs, ["spur"], 1)]
    assert_allclose(lines.get_array(), wanted)
    assert [bar.get_ylabel() for bar in ax.figure.axes[1:]] == ["Loading of H2 (%)"]
    assert_allclose(drawn(ax, "Not built").get_segments(), [[[5, 53], [7, 52.5], [9, 52]]])
    arrows = drawn(ax, "Corridor flows")
    assert_allclose(np.arctan2(arrows.V, arrows.U), np.arctan2([-2, 1], [2, 2]))
    key = ax.get_legend().legend_handles[legend(ax).index("4 GW")]
    assert key.get_linewidth() == pytest.approx(10 * 4 / 12)
    # The twin is no plant, and a drive is no supply.
    assert_allclose(drawn(ax, "Hub").get_offsets(), [[7, 51], [9, 52]])
    assert "Node with plant" not in legend(ax)


@pytest.mark.slow
def test_pressure_has_one_scale_for_corridors_and_nodes(mixed):
    ax = mixed.gas.plot.map(0, color="pressure")
    mean = sum(mixed.links_t[f"gas_section_pressure_{k}"].loc[0] for k in (0, 1)) / 2
    lines = drawn(ax, "Corridors of H2")
    assert_allclose(lines.get_array(), [(2 * mean["new"] + mean[MARKUP]) / 3, mean.spur])
    nodes = drawn(ax, "Node")
    assert_allclose(nodes.get_array(), mixed.gas.nodes_t.pressure.loc[0, ["gate", "town"]])
    assert nodes.get_clim() == lines.get_clim()
    assert [bar.get_ylabel() for bar in ax.figure.axes[1:]] == ["Pressure (bar)"]


def test_fluids_in_one_place_fan_out_or_are_drawn_alone(mixed):
    ax = mixed.gas.plot.map()
    h2, gas = (drawn(ax, f"Corridors of {x}").get_segments()[0] for x in ("H2", "gas"))
    assert_allclose((h2[1] + gas[1]) / 2, [6, 52])
    assert not np.allclose(h2[1], gas[1])
    ax = mixed.gas.plot.map(fluid="gas")
    assert [text.get_text() for text in ax.texts] == ["field", "gate", "town"]
    assert "Corridors of H2" not in labels(ax)
    assert_allclose(drawn(ax, "Corridors of gas").get_segments()[0][1], [6, 52])


def test_unsolved_map_follows_periods_and_scenarios():
    n = hydrogen()
    n.investment_periods = [2030, 2040]
    n.links.loc[MARKUP, "build_year"] = 2040
    for year, width in ((2030, 10 * 8 / 12), (2040, 10)):
        ax = n.gas.plot.map((year, 0))
        assert_allclose(drawn(ax, "Corridors of H2").get_linewidths(), [width])
        assert len(drawn(ax, "Not built").get_segments()) == 2
    assert not n.gas.plot.iplot(color="pressure").frames
    n = hydrogen()
    n.set_scenarios({"low": 0.5, "high": 0.5})
    n.links.loc[("high", "new"), "p_nom"] = 96_000
    assert "80 GW" in legend(n.gas.plot.map(scenario="high"))
    assert "10 GW" in legend(n.gas.plot.map(scenario="low"))


def test_large_map_has_few_arrows_and_names():
    n, names = networks.empty(), [f"n{k}" for k in range(64)]
    n.gas.add("Node", names, x=1 + np.arange(64) % 8, y=45 + np.arange(64) // 8)
    n.gas.add("Corridor", names[1:], bus0=names[:-1], bus1=names[1:], p_nom=8000, **PIPES)
    flows = pd.DataFrame([np.arange(1.0, 64)], n.snapshots, names[1:])
    for attribute in ("mass_flow", "mass_in", "mass_out", "linepack", "pressure_low"):
        n.links_t[attribute] = flows
    ax = n.gas.plot.map()
    assert len(ax.texts) == 10
    middles = [path[1] for path in drawn(ax, "Corridors of gas").get_segments()]
    assert_allclose(drawn(ax, "Corridor flows").get_offsets(), middles[-20:])
    assert not n.gas.plot.map(labels=False).texts


def test_coastlines_come_with_corridors_or_on_request(hubs, cartopy):
    ax = hubs.gas.plot.map()
    assert_allclose(drawn(ax, "Borders").get_segments(), [[[6, 50], [7, 51]]])
    assert "Coasts" in labels(ax) and ax.dataLim.x0 == 5
    assert "Coasts" not in labels(hubs.gas.plot.map(geomap=False))
    n = networks.line([1000])
    assert "Coasts" not in labels(n.gas.plot.map(geomap=True))
    n.gas.set("Node", ["field", "city"], x=[7, 8], y=[53, 52])
    assert "Coasts" not in labels(n.gas.plot.map())
    assert "Coasts" in labels(n.gas.plot.map(geomap="10m"))
    assert cartopy.asked == ["50m", "50m", "10m", "10m"]


def test_map_does_without_cartopy_or_its_data(hubs, cartopy, monkeypatch, caplog):
    def offline(resolution):
        raise OSError("no route")

    cartopy.feature.BORDERS.with_scale = offline
    with caplog.at_level(logging.INFO, "pypsa_gas"):
        assert "Coasts" not in labels(hubs.gas.plot.map(geomap=True))
    assert "no route" in caplog.text
    monkeypatch.setitem(sys.modules, "cartopy", None)
    assert "Coasts" not in labels(hubs.gas.plot.map(geomap="110m"))


def test_iplot_has_the_values_of_each_snapshot(hubs):
    figure, series, both = hubs.gas.plot.iplot(), hubs.gas.corridors_t, ["new", MARKUP]
    (place,) = [k for k, trace in enumerate(figure.data) if trace.name == "Corridors"]
    about = figure.data[place].hovertext[0]
    assert about == "Corridor new<br>Corridor &lt;b&gt;old&lt;/b&gt; &#37;{x}<br>port → city"
    assert len(figure.frames) == 3
    for row, frame in enumerate(figure.frames):
        flow = series.mass_flow.new[row] - series.mass_flow[MARKUP][row]
        wanted = [12, 0.12 * flow, flow, loading(hubs, both, row)]
        wanted += [
            series.pressure_low.loc[row, both].min(),
            series.pressure_high.loc[row, both].max(),
        ]
        wanted += [series.shaft_power.loc[row, both].sum()]
        hover = frame.data[frame.traces.index(place)]
        assert_allclose(hover.customdata[0], wanted, rtol=1e-5)
        assert_allclose(hover.x, [6, 8, np.nan])
        widths = [
            figure.data[k].line.width
            for k, trace in zip(frame.traces, frame.data, strict=True)
            if trace.mode == "lines" and len(trace.x)
        ]
        assert_allclose(
            widths, [0.8, 14, 14 * round(hubs.gas.corridors.p_nom_opt.spur / 1200) / 10]
        )
    assert figure.layout.coloraxis3.colorbar.title.text == "Loading of H2 (%)"


def test_linepack_counts_corridors_in_either_unit(mixed):
    held, pipe = mixed.gas.corridors_t.linepack, mixed.gas.pipes_t.linepack.main
    ax = mixed.gas.plot.linepack()
    assert_allclose(drawn(ax, "Linepack of gas").get_ydata(), (held.trunk + pipe) / 1000)
    assert legend(ax)[:2] == ["Linepack of gas", "Linepack of H2"]
    ax = mixed.gas.plot.linepack(["new", "main"], unit="GWh")
    assert ax.get_ylabel() == "Linepack (GWh)"
    assert_allclose(drawn(ax, "Linepack of H2").get_ydata(), held.new * 120 / 3.6e6)
    assert_allclose(drawn(ax, "Linepack of gas").get_ydata(), pipe * 50 / 3.6e6)


def test_pressures_show_built_corridors_and_no_hubs(mixed):
    series, built = mixed.gas.corridors_t, ["new", MARKUP, "spur", "trunk"]
    ax = mixed.gas.plot.pressures(by="node")
    assert [text.get_text() for text in ax.get_xticklabels()] == ["gate", "town", *built]
    bars = np.array(drawn(ax, "Pressure").get_segments())[2:, :, 1]
    assert_allclose(bars.T, [series.pressure_low[built].min(), series.pressure_high[built].max()])
    assert [bar.get_height() for bar in ax.patches] == [40, 40, 50, 50, 50, 50]
    ax = mixed.gas.plot.pressures(corridors="spur")
    wanted = [series.pressure_low.spur, series.pressure_high.spur, [30] * 3, [80] * 3]
    assert_allclose([line.get_ydata() for line in ax.lines], wanted)


def test_route_keeps_to_pipes(mixed):
    (curves,) = mixed.gas.plot.route("gate", "town").collections
    assert_allclose([x[-1, 1] for x in curves.get_segments()], mixed.gas.nodes_t.pressure.town)
    with pytest.raises(GasError, match="through Corridor 'trunk'.*corridors="):
        mixed.gas.plot.route("field", "town")
    with pytest.raises(GasError, match="No route leads"):
        mixed.gas.plot.route("port", "town")


@pytest.mark.parametrize(
    ("figure", "arguments", "message"),
    [
        ("map", {"color": "load"}, "color 'load'. Did you mean 'loading'"),
        ("iplot", {"fluid": "h2"}, "fluid 'h2'. Did you mean 'H2'"),
        ("map", {"geomap": "5m"}, "geomap is '5m'. Give True"),
        ("linepack", {"unit": "MWh"}, "unit 'MWh'.*'GWh'"),
        ("linepack", {"pipes": "back"}, "no Pipe or Corridor 'back'"),
        ("pressures", {"nodes": "city"}, "'city' has no pressure"),
        ("pressures", {"nodes": "spur"}, "Give it as corridors="),
        ("pressures", {"corridors": "dear"}, "'dear' is not built"),
    ],
)
def test_bad_arguments(hubs, figure, arguments, message):
    with pytest.raises(GasError, match=message):
        getattr(hubs.gas.plot, figure)(**arguments)
    assert not plt.get_fignums()


def test_report_of_corridors_names_their_model(hubs, tmp_path):
    path = hubs.gas.report(tmp_path / "r.html", verify=False)
    text, result, series = verdict(path, "solve"), hubs.gas.result, hubs.gas.corridors_t
    assert result.stations in text and "Rays 17" in text and "exact" not in text.lower()
    assert f"at most {100 * result.ray_gap:.3f} % of the cost" in text
    page = path.read_text(encoding="utf-8")
    assert "3 nodes · 4 corridors (800 km), 3 of them built (600 km)" in page
    assert MARKUP not in page
    found = figures(path)
    assert " ".join(found) == "balance-1 map-1 linepack-1 corridors-1 compression-1 prices-1"
    held = trace(found["linepack-1"], "Linepack of H2")
    assert_allclose(held["y"], series.linepack.sum(axis=1) * 120 / 3.6e6, rtol=1e-6)
    bars = found["corridors-1"]["data"][1]
    assert_allclose(bars["base"], series.pressure_low.min().dropna(), rtol=1e-6)
    drawn = ["shaft_power", "fuel", "lift_power", "lift_fuel"]
    for curve, name in zip(found["compression-1"]["data"], drawn, strict=True):
        assert_allclose(curve["y"], series[name].sum(axis=1), rtol=1e-6)


def test_report_of_a_mixed_network_has_both(mixed, tmp_path):
    path = mixed.gas.report(tmp_path / "r.html", verify=False)
    text = verdict(path, "solve")
    assert "Physics Exact in pipes" in text and mixed.gas.result.stations in text
    assert "1 pipe (50 km) · 5 corridors (1,000 km)" in path.read_text(encoding="utf-8")
    found = figures(path)
    assert found["pressures-1"]["layout"]["xaxis"]["ticktext"] == ["gate", "town"]
    assert {trace["name"] for trace in found["tightest-1"]["data"]} == {"gate", "town"}
    assert len(found["compression-1"]["data"]) == 6
