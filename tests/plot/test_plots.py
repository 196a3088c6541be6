import math
import warnings

import matplotlib.pyplot as plt
import networks
import numpy as np
import pandas as pd
import pypsa
import pytest
from matplotlib.quiver import Quiver
from numpy.testing import assert_allclose

from pypsa_gas import GasError, GasWarning, read_gaslib
from pypsa_gas.plot.maps.layout import positions

DOLLARS = r"_$\frac{ $"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def solved():
    """A pipe drawn against its flow, a closed short cut, and three ways to burn gas."""
    n = networks.empty(4)
    n.gas.add("Node", ["well", "hub", DOLLARS, "end"], pressure_min=30, pressure_max=70)
    n.gas.set("Node", "well", pressure_set=45)
    n.gas.add("Compressor", "booster", bus0="well", bus1="hub", ratio_set=1.5)
    pipes = {"bus0": ["hub", "end"], "bus1": DOLLARS, "diameter": 0.5, "friction": 0.01}
    n.gas.add("Pipe", ["out", "back"], length=[60, 20], **pipes)
    n.gas.add("Valve", "cut", bus0="hub", bus1="end", state="closed")
    n.add("Generator", "supply", bus="well", carrier="gas", p_nom=1e4, marginal_cost=20)
    n.add("Carrier", ["heat", "co2"])
    n.add("Bus", ["grid", "heat", "air"], carrier=["AC", "heat", "co2"])
    n.add("Load", "power", bus="grid", p_set=[300, 600, 1100, 400])
    n.add("Load", "warmth", bus="heat", p_set=100)
    n.add("Store", "air", bus="air", e_nom=1e6)
    ports = {"bus1": "grid", "bus2": "heat", "bus3": "air", "efficiency3": 0.2}
    n.add("Link", "chp", bus0=DOLLARS, efficiency=0.4, efficiency2=0.5, p_nom=1e3, **ports)
    n.add("Generator", "turbine", bus="grid", carrier="AC", p_nom=2000, efficiency=0.5)
    n.gas.couple("turbine", "end")
    return n, n.gas.optimize(segment_length=20)


@pytest.fixture(scope="module")
def n(solved, tmp_path_factory):
    path = tmp_path_factory.mktemp("plots") / "solved.nc"
    solved[0].export_to_netcdf(path)
    return pypsa.Network(path)


def drawn(ax, label):
    (artist,) = [a for a in [*ax.collections, *ax.lines] if a.get_label() == label]
    return artist


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def area_top(area, x):
    points = np.concatenate([path.vertices for path in area.get_paths()])
    return [points[points[:, 0] == at, 1].max() for at in x]


@pytest.mark.slow
def test_map_shows_pressures_directions_and_elements(n):
    ax = plt.subplots()[1]
    assert n.gas.plot.map(1, ax) is ax
    pressure = n.gas.nodes_t.pressure.loc[1]
    assert_allclose(drawn(ax, "Node").get_array(), pressure[["hub"]])
    assert_allclose(drawn(ax, "Node with supply").get_array(), pressure[["well"]])
    assert_allclose(drawn(ax, "Node with plant").get_array(), pressure[[DOLLARS, "end"]])
    assert ax.figure.axes[1].get_ylabel() == "Pressure (bar)"

    at = {name: np.array(text.xy) for name, text in zip(n.gas.nodes.index, ax.texts, strict=True)}
    (arrows,) = [a for a in ax.collections if isinstance(a, Quiver)]
    assert n.gas.pipes_t.mass_flow.back[1] < 0
    wanted = np.array([at[DOLLARS] - at["hub"], at["end"] - at[DOLLARS], at["hub"] - at["well"]])
    assert_allclose(np.arctan2(arrows.V, arrows.U), np.arctan2(wanted[:, 1], wanted[:, 0]))
    assert_allclose(drawn(ax, "Compressor").get_offsets()[0], (at["well"] + at["hub"]) / 2)
    assert_allclose(drawn(ax, "Valve").get_facecolor(), [[1, 1, 1, 1]])
    out, back, _, cut = drawn(ax, "Connections").get_linewidths()
    assert out > back > cut


def test_calling_plot_draws_the_map_of_the_lowest_pressure(n):
    lowest = n.gas.nodes_t.pressure.mean(axis=1).idxmin()
    assert lowest != 0
    assert n.gas.plot().get_title("left").endswith(f"snapshot {lowest}")


def test_friction_error_colours_the_pipes():
    n = networks.line([500, 2500, 800])
    with pytest.warns(GasWarning, match="friction law"):
        n.gas.optimize(method="pelp")
    error = 100 * n.gas.pipes_t.friction_error.trunk
    worst, best = (n.gas.plot.map(t, friction_error=True) for t in (error.idxmax(), error.idxmin()))
    assert worst.figure.axes[2].get_ylim() == pytest.approx((0, error.max()))
    assert (
        drawn(worst, "Connections").get_color().sum() < drawn(best, "Connections").get_color().sum()
    )
    frames = n.gas.plot.iplot(friction_error=True).frames
    assert_allclose([frame.data[0].marker.color[0] for frame in frames], error, rtol=1e-6)


def test_unsolved_network_has_a_map_and_says_how_to_get_the_rest():
    n = networks.line([1000])
    n.gas.add("Pipe", "twin", bus0="city", bus1="field", length=75, diameter=0.5, friction=0.01)
    n.gas.set("Node", ["field", "city"], x=[7, 8], y=[53, 52])
    ax = n.gas.plot()
    assert_allclose(drawn(ax, "Node").get_offsets(), [[8, 52]])
    one, other = drawn(ax, "Connections").get_segments()
    assert not np.allclose(one[1], other[1])
    assert not n.gas.plot.iplot().frames
    plot = n.gas.plot
    for draw in (
        plot.linepack,
        plot.pressures,
        lambda: plot.route("field", "city"),
        lambda: plot.map(friction_error=True),
    ):
        with pytest.raises(GasError, match=r"Run n\.gas\.optimize"):
            draw()
    assert len(plt.get_fignums()) == 1
    with pytest.raises(GasError, match="no gas nodes"):
        pypsa.Network().gas.plot()


def test_one_node_without_pipes():
    n = networks.empty()
    n.gas.add("Node", "only")
    ax = n.gas.plot()
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.texts] == ["only"]
    assert n.gas.plot.iplot().data[2].text == ("only",)


@pytest.mark.parametrize("count", [2, 3, 40, 400])
@pytest.mark.parametrize("given", [0j, 3 + 4j, complex(np.nan, np.nan)])
def test_layout_is_repeatable_and_keeps_nodes_apart(count, given):
    # A tree, and a last node on its own.
    ends = np.array([(k // 3, k) for k in range(1, count - 1)], dtype=int).reshape(-1, 2)
    points = positions(np.full(count, given), ends)[0]
    assert np.array_equal(points, positions(np.full(count, given), ends)[0])
    apart = np.abs(points[:, None] - points)[np.triu_indices(count, 1)]
    assert apart.min() > 0.01
    assert all(abs(points[i] - points[j]) < 2.5 for i, j in ends)


def test_layout_places_only_the_nodes_that_lack_coordinates():
    given = np.array([7 + 53j, 8 + 53j, 0, 9 + 52j])
    points, aspect = positions(given, np.array([[0, 1], [1, 2], [2, 3]]))
    assert_allclose(points[[0, 1, 3]], given[[0, 1, 3]])
    assert abs(points[2] - (8.5 + 52.5j)) < 1
    assert aspect == pytest.approx(1.65, abs=0.01)
    drawing = np.array([0, 1, 1 + 1j])
    assert_allclose(positions(drawing, np.array([[0, 1], [1, 2]]))[0], drawing)


def test_linepack_counts_output_on_any_port_but_not_co2(n):
    ax = n.gas.plot.linepack()
    assert_allclose(ax.lines[0].get_ydata(), n.gas.pipes_t.linepack.sum(axis=1) / 1000)
    twin = ax.figure.axes[1]
    assert legend(ax)[2:] == ["Gas-fired heat (right axis)", "Gas-fired power (right axis)"]
    heat, power = (area_top(drawn(twin, text), range(4)) for text in legend(ax)[2:])
    assert_allclose(heat, 100, rtol=1e-5)
    assert_allclose(np.subtract(power, heat), n.loads_t.p.power, rtol=1e-5)
    assert (ax.get_ylabel(), twin.get_ylabel()) == ("Linepack (t)", "Gas-fired output (MW)")
    one = n.gas.plot.linepack("back").lines[0]
    assert_allclose(one.get_ydata(), n.gas.pipes_t.linepack.back / 1000)


def test_pressures_over_time_and_by_node(n):
    pressure = n.gas.nodes_t.pressure
    ax = n.gas.plot.pressures(["end", "hub"])
    assert_allclose([line.get_ydata() for line in ax.lines[:2]], pressure[["end", "hub"]].T)
    assert [set(line.get_ydata()) for line in ax.lines[2:]] == [{30}, {30}, {70}, {70}]
    ax = n.gas.plot.pressures(by="node")
    bars = np.array(drawn(ax, "Pressure").get_segments())[:, :, 1]
    assert_allclose(bars, pressure.agg(["min", "max"]).T)
    assert {(bar.get_y(), bar.get_height()) for bar in ax.patches} == {(30, 40)}


def test_pressures_marks_limits_in_their_own_snapshot():
    n = networks.line([500, 500])
    n.gas.nodes_t.pressure_min = pd.DataFrame({"city": [30, 55]}, index=n.snapshots)
    n.gas.nodes_t.pressure_max = pd.DataFrame({"field": [50, 70]}, index=n.snapshots)
    n.buses_t["pressure"] = pd.DataFrame({"field": [50, 60], "city": [45, 52]}, index=n.snapshots)
    ax = n.gas.plot.pressures(by="node")
    assert drawn(ax, "At a limit").get_xydata().tolist() == [[0, 50]]
    assert drawn(ax, "Beyond a limit").get_xydata().tolist() == [[1, 52]]


def test_route_avoids_closed_valves_and_interpolates_the_square(n):
    ax = n.gas.plot.route("well", "end")
    pressure = n.gas.nodes_t.pressure
    curves = ax.collections[0].get_segments()
    for curve, (_, p) in zip(curves, pressure.iterrows(), strict=True):
        assert_allclose(curve[[0, 1, -1]], [[0, p.well], [0, p.hub], [80, p.end]])
        halfway = math.sqrt((p.hub**2 + p[DOLLARS] ** 2) / 2)
        assert curve[curve[:, 0] == 30, 1] == pytest.approx([halfway])
    assert ax.get_xlabel() == "Distance from well (km)"


def test_route_takes_the_inner_pressures_from_a_result(solved, n):
    result = solved[1]
    curves = np.array(n.gas.plot.route("end", "hub", result=result).collections[0].get_segments())
    last = result.dataset.pressure_from.sel(segment=2)
    assert (last["pipe"].item(), last.start_km.item()) == ("out", 40)
    assert_allclose(curves[:, curves[0, :, 0] == 40, 1].ravel(), last)

    other = n.copy()
    other.buses_t["pressure"] = other.buses_t["pressure"] + 1
    with pytest.raises(GasError, match="does not match"):
        other.gas.plot.route("end", "hub", result=result)
    with pytest.raises(GasError, match="no per-segment values"):
        n.gas.plot.route("end", "hub", result=n.gas.result)


def test_comparison_keeps_failed_rows():
    n = networks.line([9000], shedding=False)
    table = pd.concat([networks.line([1000]).gas.compare("slp"), n.gas.compare("slp", "steady")])
    assert table.status.tolist() == ["optimal", "infeasible"]
    cost, _, error, _ = n.gas.plot.comparison(table)
    assert_allclose([bar.get_width() for bar in cost.patches], table.objective.fillna(0))
    assert_allclose(
        [b.get_width() for b in error.patches], 100 * table.friction_error_max.fillna(0)
    )
    assert cost.get_yticklabels()[1].get_text() == "slp, steady (infeasible)"
    assert cost.texts[1].get_text() == "–"

    ax = plt.subplots()[1]
    assert n.gas.plot.comparison(table[1:], ax, columns="objective").tolist() == [ax]
    assert legend(ax) == ["No solution"]
    with pytest.raises(GasError, match="1 axes for the 4 columns"):
        n.gas.plot.comparison(table, ax)
    with pytest.raises(GasError, match="lacks 'status'"):
        n.gas.plot.comparison(table.drop(columns="status"))


def test_interactive_frames_hold_the_tables(n):
    figure = n.gas.plot.iplot()
    assert [step.label for step in figure.layout.sliders[0].steps] == ["0", "1", "2", "3"]
    for frame, (t, pressure) in zip(figure.frames, n.gas.nodes_t.pressure.iterrows(), strict=True):
        now = {
            figure.data[k].name: trace for k, trace in zip(frame.traces, frame.data, strict=True)
        }
        assert_allclose(now["Node with plant"].marker.color, pressure[[DOLLARS, "end"]], rtol=1e-6)
        assert_allclose(frame.data[0].customdata[:2], n.gas.pipes_t.mass_flow.loc[t], rtol=1e-6)
        assert now["Valve"].text == ("<br>Closed",)
    # The second pipe is drawn from "end", but its gas flows towards it.
    plants = figure.data[4]
    angle = np.degrees(np.arctan2(np.diff(plants.x), np.diff(plants.y)))
    assert figure.data[1].marker.angle[1] == pytest.approx(angle[0], abs=1)
    lowest = str(n.gas.nodes_t.pressure.mean(axis=1).idxmin())
    few = n.gas.plot.iplot(max_frames=2)
    assert len(few.frames) == 2
    assert few.frames[few.layout.sliders[0].active].name == lowest


def test_dollars_stay_text(n):
    plot = n.gas.plot
    for ax in (plot(), plot.pressures(), plot.pressures(by="node"), plot.route(DOLLARS, "well")):
        # Read as mathematics, the name would raise here.
        ax.figure.canvas.draw()
        assert any(r"_\$\frac{ \$" in text.get_text() for text in ax.findobj(plt.Text))


SNAPSHOTS = {
    "dates": pd.date_range("2030-01-01", periods=4, freq="h"),
    "text": pd.Index(["$a", "$^$", "c", "d"]),
    "periods": pd.MultiIndex.from_product([[2030, 2040], [0, 1]]),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "rows"), [*((kind, [0, 1, 3]) for kind in SNAPSHOTS), ("dates", [2])]
)
def test_any_snapshots_with_some_unsolved(kind, rows, tmp_path):
    n = networks.line([500, 900, 1300, 700])
    n.set_snapshots(SNAPSHOTS[kind])
    values = np.full((4, 1), np.nan)
    values[rows, 0] = np.add(rows, 50)
    n.buses_t["pressure"] = pd.DataFrame(values + [9, 0], n.snapshots, ["field", "city"])
    for name in ("linepack", "mass_flow"):
        n.links_t[name] = pd.DataFrame(1000 * values, n.snapshots, ["trunk"])

    plot = n.gas.plot
    axes = plot.linepack(), plot.pressures(by="time"), plot.route("field", "city"), plot.pressures()
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        for ax in (*axes, plot.map(n.snapshots[rows[-1]])):
            ax.figure.canvas.draw()
    line = axes[0].lines[0]
    assert_allclose(line.get_ydata(), [50, 51, np.nan, 53] if len(rows) > 1 else [52])
    assert line.get_markevery()[-1]
    assert len(axes[2].collections[0].get_segments()) == len(rows)
    assert len(plot.iplot().frames) == (3 if len(rows) > 1 else 0)
    with pytest.raises(GasError, match="is not solved"):
        plot.map(n.snapshots[2 if len(rows) > 1 else 0])
    page = n.gas.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Nothing is known of how" in page


def test_lines_break_between_periods_and_noise_stays_flat():
    n = networks.line([500, 900])
    n.set_investment_periods([2030, 2040])
    n.buses_t["pressure"] = pd.DataFrame(50.0, n.snapshots, ["field", "city"])
    n.links_t["linepack"] = pd.DataFrame({"trunk": 7e5 + np.arange(4) * 1e-6}, n.snapshots)
    ax = n.gas.plot.linepack()
    assert_allclose(ax.lines[0].get_ydata(), [700, 700, np.nan, 700, 700])
    assert ax.get_ylim() == pytest.approx((693, 707))
    assert ax.get_xticklabels()[2].get_text() == "2040, 0"


@pytest.mark.slow
def test_linepack_lies_in_its_band_in_mass_and_in_energy():
    n = networks.line([1000, 2000, 1500])
    n.gas.optimize()
    band, ax = n.gas.linepack_range() / 1000, n.gas.plot.linepack()
    edges = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (edges.min(), edges.max()) == pytest.approx((band["min"].min(), band["max"].max()))
    ax.figure.draw_without_rendering()
    (energy,) = ax.child_axes
    assert energy.get_ylabel() == "Linepack (GWh)"
    assert_allclose(energy.get_ylim(), np.multiply(ax.get_ylim(), 50 / 3600))
    assert not n.gas.plot.linepack(band=False).collections


def test_names_on_a_crowded_map_do_not_overlap():
    n, names = pypsa.Network(), [f"a long name {k}" for k in range(30)]
    x, y = np.random.default_rng(0).normal(size=(2, 30)) ** 3
    n.gas.add("Node", names, x=x, y=y)
    n.gas.add("ShortPipe", names[1:], bus0=names[:-1], bus1=names[1:])
    ax = n.gas.plot.map()
    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in ax.texts if text.get_visible()]
    assert len(boxes) > 10 and all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_scenarios_are_chosen_by_name(tmp_path):
    n = networks.line([500, 900])
    n.set_scenarios({"mild": 0.5, "cold": 0.5})
    n.loads_t.p_set[("cold", "homes")] *= 2
    result = n.gas.optimize()
    for name in n.scenarios:
        pressure = n.gas.nodes_t.pressure[name].city
        assert_allclose(n.gas.plot.pressures("city", scenario=name).lines[0].get_ydata(), pressure)
        assert_allclose(drawn(n.gas.plot(0, scenario=name), "Node").get_array(), pressure[:1])
        curves = n.gas.plot.route("field", "city", result=result, scenario=name).collections[0]
        assert_allclose([curve[-1, 1] for curve in curves.get_segments()], pressure)
    page = n.gas.report(tmp_path / "report.html", scenario="cold").read_text(encoding="utf-8")
    assert "scenario cold; the cause" in page
    with pytest.raises(GasError, match="'mild', 'cold'. Choose one with scenario="):
        n.gas.plot.linepack()
    with pytest.raises(GasError, match="Did you mean 'cold'"):
        n.gas.plot.iplot(scenario="colt")


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda plot: plot.map(9), "snapshot is 9.*from 0 to 3"),
        (lambda plot: plot.map([0, 1]), "not one of n.snapshots"),
        (lambda plot: plot.map(scenario="cold"), "has none"),
        (lambda plot: plot.pressures("hubb"), "Did you mean 'hub'"),
        (lambda plot: plot.pressures([]), "at least one"),
        (lambda plot: plot.pressures(by="nodes"), "Did you mean 'node'"),
        (lambda plot: plot.linepack("booster"), "no Pipe 'booster'"),
        (lambda plot: plot.route("well", "grid"), "no Node 'grid'"),
        (lambda plot: plot.route("well", "well"), "two different nodes"),
        (lambda plot: plot.route("well", "end", result=1), "what n.gas.optimize returned"),
        (lambda plot: plot.iplot(max_frames=0), "max_frames is 0"),
        (lambda plot: plot.comparison(None), "n.gas.compare returns"),
        (lambda plot: plot.comparison(None, columns="second"), "Did you mean 'seconds'"),
    ],
)
def test_bad_input_leaves_no_figure_open(n, draw, message):
    with pytest.raises(GasError, match=message):
        draw(n.gas.plot)
    assert not plt.get_fignums()


def test_route_between_islands(n):
    n = n.copy()
    n.links.loc["out", "active"] = False
    with pytest.raises(GasError, match="No route leads from 'well' to 'end'"):
        n.gas.plot.route("well", "end")


def test_large_network_is_drawn_whole_and_without_names(data):
    n = read_gaslib(data / "gaslib" / "GasLib-582.zip")
    ax = n.gas.plot()
    assert not ax.texts
    assert len(drawn(ax, "Regulator").get_offsets()) == len(n.gas.regulators)
    nodes = [drawn(ax, role).get_offsets() for role in ("Node", "Node with supply")]
    assert_allclose(np.sort(np.concatenate(nodes)[:, 0]), np.sort(n.gas.nodes.x))
