import math
import warnings
from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pypsa
import pytest
from marks import slow_except
from matplotlib.text import Text

from pypsa_gas import GasError, GasWarning
from pypsa_gas.plot.view import View

pytestmark = pytest.mark.filterwarnings("ignore::pypsa_gas.GasWarning")

RATED = 8000.0


def model(fluid="H2", places="AB", length=100.0, twins=False, **attrs):
    """Corridors in a row. The first snapshot wants gas at the last place, the second at A."""
    n = pypsa.Network(snapshots=range(2))
    n.add("Carrier", [fluid, f"{fluid} pipeline", "AC"])
    buses = [f"{place} {fluid}" for place in places]
    n.add("Bus", buses, carrier=fluid)
    n.add("Bus", list(places), carrier="AC")
    n.add("Generator", list(places), " grid", bus=list(places), p_nom=1e4, marginal_cost=50)
    attrs = {"carrier": f"{fluid} pipeline", "p_nom": RATED} | attrs
    attrs.setdefault("p_min_pu", 0 if twins else -1)
    for start, end in zip(places, places[1:], strict=False):
        for name, a, b in [(start + end, start, end), (f"{start}{end}-reversed", end, start)][
            : 1 + twins
        ]:
            port = {"bus2": a} if "efficiency2" in attrs else {}
            n.add("Link", name, bus0=f"{a} {fluid}", bus1=f"{b} {fluid}", **attrs, **port)
    n.links["length_original"] = length
    n.links["reversed"] = n.links.index.str.endswith("-reversed")
    n.links["length"] = np.where(n.links["reversed"], 0.0, length)
    for bus, gives in ((buses[0], np.array([1, 0])), (buses[-1], np.array([0, 1]))):
        n.add("Generator", f"{bus} well", bus=bus, p_nom=1e5, p_max_pu=gives, marginal_cost=10)
        n.add("Generator", f"{bus} shedding", bus=bus, p_nom=1e5, marginal_cost=500)
        n.add("Load", bus, bus=bus, p_set=2 * attrs["p_nom"] * (1 - gives))
    return n


def supplied(n):
    return n.generators_t.p.filter(like="well").sum(axis=1).to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fluid", "places", "length", "rated"),
    [("H2", "AB", 1500, 13e3), ("gas", "ABCDE", 700, 40e3), ("gas", "AB", 20, 300.0)],
)
def test_rated_capacity_passes_both_ways(fluid, places, length, rated):
    n = model(fluid, places, length, p_nom=rated)
    table = n.gas.convert_links()
    assert list((n.gas.corridors if length > 100 else n.gas.pipes).index) == list(table.index)
    assert (table.friction == table.wall_friction).all()
    assert n.gas.optimize(model="steady").status == "optimal"
    # Turbines burn some on the way, so it is the first route in each direction that is full.
    entering = n.links_t.p0["AB"].iloc[0], n.links_t.p1[places[-2:]].iloc[1]
    np.testing.assert_allclose(entering, rated, rtol=1e-5)


def test_diameters_follow_the_published_points():
    n = model("gas", "ABCD", 100)
    table = n.gas.convert_links(capacity={"AB": 1500, "BC": 11250, "CD": 43400})
    assert list(table.diameter) == pytest.approx([0.5, 0.9, 1.2])
    assert list(table.parallel) == [1, 1, 2]


def test_overrides_give_the_weymouth_flow():
    n = model("gas", length=1.0)
    n.gas.add("Fluid", "gas", speed_of_sound=350)
    n.gas.convert_links(
        length=100,
        diameter=0.5,
        friction=0.01,
        pressure_min=40,
        pressure_max=70,
        flow_limit=math.inf,
    )
    n.gas.optimize(model="steady")
    area = math.pi * 0.5**2 / 4
    flow = math.sqrt((70e5**2 - 40e5**2) * 0.5 * area**2 / (0.01 * 350**2 * 100e3))
    np.testing.assert_allclose(supplied(n), flow * 50, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("twins", [True, False])
def test_losses_and_compression_count_once_in_both_directions(twins):
    n = model(twins=twins, efficiency=0.98, efficiency2=-0.02, marginal_cost=1.0)
    n.add("Load", ["A", "B"], bus=["A", "B"], p_set=1000)
    table = n.gas.convert_links("H2 pipeline")
    assert list(n.gas.pipes.index) == ["AB"]
    assert table.twin.item() == "AB-reversed" * twins
    result = n.gas.optimize(model="steady")
    np.testing.assert_allclose(supplied(n), RATED, rtol=1e-5)
    power = n.generators_t.p.filter(like="grid").sum(axis=1)
    np.testing.assert_allclose(power, 2000 + 0.02 * RATED, rtol=1e-5)
    hourly = (10 + 1) * RATED + 50 * (2000 + 0.02 * RATED) + 500 * (2 - 0.98) * RATED
    assert result.objective == pytest.approx(2 * hourly, rel=1e-6)
    pressure = n.gas.nodes_t.pressure
    np.testing.assert_allclose(pressure["AB meter"], pressure["A H2"], atol=1e-5)


def test_direction_and_availability_are_kept():
    n = model(p_min_pu=0, p_max_pu=pd.Series([0.5, 1.0]))
    n.gas.convert_links()
    n.gas.optimize(model="steady")
    np.testing.assert_allclose(supplied(n), [RATED / 2, 0], atol=0.01)


def test_no_length_makes_a_short_pipe():
    n = model(length=0.0, twins=True)
    assert n.gas.convert_links().kind.item() == "ShortPipe"
    n.gas.optimize(model="steady")
    np.testing.assert_allclose(supplied(n), RATED, rtol=1e-5)


def test_extendable_links_need_a_solve():
    n = model(places="ABC", length=50.0, p_nom_extendable=True, capital_cost=5)
    n.add("Link", "dear", bus0="A H2", bus1="C H2", carrier="H2 pipeline", length=50)
    n.links.loc["dear", ["p_nom_extendable", "capital_cost"]] = True, 1e6
    with pytest.raises(GasError, match="'AB': it is extendable.*Run n.optimize"):
        n.gas.convert_links()
    n.optimize()
    table = n.gas.convert_links()
    assert table.kind.to_dict() == {"AB": "Pipe", "BC": "Pipe", "dear": "removed"}
    assert list(table.capacity) == pytest.approx([2 * RATED, 2 * RATED, 0])
    assert (n.links.capital_cost * n.links.p_nom).sum() == pytest.approx(4 * RATED * 5)


def test_a_converted_model_can_be_saved(tmp_path):
    n = model(twins=True, efficiency2=-0.02)
    n.add("Link", "electrolyser", bus0="A", bus1="A H2", efficiency=0.7)
    n.links["reversed"] = n.links["reversed"].eq(True)
    n.links["project"] = "backbone"
    n.gas.convert_links()
    n.export_to_netcdf(tmp_path / "n.nc")
    saved = pypsa.Network(tmp_path / "n.nc")
    pd.testing.assert_frame_equal(saved.gas.pipes, n.gas.pipes, check_index_type=False)
    assert saved.links.project["AB"] == "backbone"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("attrs", "arguments", "message"),
    [
        ({}, {"carrier": "H2 pipelin"}, "Did you mean 'H2 pipeline'"),
        ({}, {"diameter": {"BA": 1}}, "diameter names 'BA'"),
        ({}, {"diameter": 900}, "millimetres"),
        ({}, {"parallel": 0}, "parallel is 0"),
        ({}, {"pressure_min": 90}, "pressure_min is 90"),
        ({"efficiency": 1.1}, {}, "efficiency is 1.1"),
        ({"ramp_limit_up": 0.1}, {}, "ramp_limit_up is 0.1"),
        ({"fluid": "co2"}, {"carrier": "co2 pipeline"}, "dense CO2, which is no gas"),
        ({"fluid": "NH3"}, {"carrier": "NH3 pipeline"}, "carrier of its bus0 is 'NH3'"),
        ({"fluid": "co2"}, {}, "Give carrier"),
    ],
)
def test_a_refusal_changes_nothing(attrs, arguments, message):
    n = model(**attrs)
    links, buses = n.links.copy(), n.buses.copy()
    with pytest.raises(GasError, match=message):
        n.gas.convert_links(**arguments)
    pd.testing.assert_frame_equal(n.links, links)
    pd.testing.assert_frame_equal(n.buses, buses)


def between(links, mw):
    """Hydrogen Links among A, B and C. B wants `mw`, and A has it."""
    n = pypsa.Network(snapshots=range(2))
    n.add("Carrier", ["H2", "H2 pipeline"])
    n.add("Bus", list("ABC"), carrier="H2")
    n.add("Generator", "well", bus="A", p_nom=1e5, marginal_cost=10)
    n.add("Generator", "shedding", bus="B", p_nom=1e5, marginal_cost=500)
    n.add("Load", "works", bus="B", p_set=mw)
    for name, attrs in links.items():
        attrs = {"p_nom": 1000, "p_min_pu": -1, "length": 10} | attrs
        n.add("Link", name, bus0=name[0], bus1=name[1], carrier="H2 pipeline", **attrs)
    return n


def test_a_link_that_is_out_for_a_while_does_not_stop_the_one_beside_it():
    n = between({"AB": {}, "AB2": ONE_WAY | {"p_max_pu": [1, 0]}}, 900)
    converted(n)
    assert n.gas.optimize(model="steady").gas_shed_t < 1e-3
    assert n.gas.pipes_t.mass_flow.AB2.iloc[1] == pytest.approx(0, abs=1e-9)


def converted(n, **arguments):
    """The table, and the text of all warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        table = n.gas.convert_links(**arguments)
    assert all(w.filename == __file__ for w in caught if w.category is GasWarning)
    return table, " ".join(str(w.message) for w in caught if w.category is GasWarning)


ONE_WAY = {"p_min_pu": 0}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("links", "mw", "reasons"),
    slow_except(
        CASES := [
            ({"AB": ONE_WAY, "BA": ONE_WAY}, 1000, [""]),
            ({"AB": ONE_WAY, "BA": ONE_WAY | {"p_nom": 500}}, 1000, ["one-way"] * 2),
            ({"AB": {}, "BA": {}}, 2000, ["", ""]),
            ({"AB": ONE_WAY, "BC": ONE_WAY, "CA": ONE_WAY}, 1000, ["one-way"] * 3),
            ({"AB": {"p_nom": 5000}, "AB2": {"marginal_cost": 1}}, 6000, ["parallel"] * 2),
            ({"AB": {}, "AB2": {"length": 0, "p_nom": 10}}, 900, ["parallel", "no length"]),
            ({"AB": {}, "AC": {}, "CB": {}}, 2000, ["loop"] * 3),
            ({"AB": {}, "AB2": {"active": False, "p_nom": 10}}, 1000, ["", ""]),
            ({"AC": ONE_WAY, "CB": {"length": 0}}, 1000, ["", ""]),
        ],
        *CASES[:2],
    ),
)
def test_links_carry_their_flow_or_are_named(links, mw, reasons):
    n = between(links, mw)
    table, text = converted(n)
    assert table.chokes.tolist() == reasons
    n.gas.optimize(model="steady")
    assert (n.generators_t.p.shedding.max() > 1) == any(reasons) == ("to_corridors" in text)
    assert all(repr(name) in text for name in table.index[table.chokes != ""])


@pytest.mark.slow
def test_a_route_that_needs_stations_becomes_a_corridor():
    table, text = converted(n := model(length=1500.0))
    assert table.kind.item() == "Corridor" and "'AB' cannot carry its capacity" in text
    assert n.gas.optimize(model="steady").lowered_pipes == 0
    t = n.gas.corridors_t
    assert supplied(n) == pytest.approx(n.links_t.p0.AB.abs() + t.lift_fuel.AB + t.fuel.AB * [1, 0])

    bare = model(length=1500.0)
    assert converted(bare, friction=table.wall_friction)[1] == ""
    assert "exact physics" in repr(bare.gas.optimize(model="steady"))
    assert (supplied(bare) < RATED / 2).all()


@pytest.mark.slow
def test_a_friction_factor_that_the_user_has_lowered_is_shown(tmp_path):
    n = model()
    n.gas.convert_links(friction=0.005)
    n.gas.set("Pipe", "AB", wall_friction=0.01)
    result = n.gas.optimize(model="steady")
    assert result.friction_share == 0.5
    assert "lowered in 1 pipe " in repr(result) and "exact" not in repr(result)
    page = n.gas.report(tmp_path / "n.html", verify=False, explain=False).read_text("utf-8")
    assert "Lowered friction" in page and "Every pipe obeys the friction law." not in page


@pytest.mark.parametrize("length", slow_except([10, 3000], 10))
def test_capital_cost_stays_in_the_objective(length):
    grows = {"p_nom": 0, "p_nom_extendable": True, "capital_cost": 5, "length": length}
    n = between({"AB": grows}, 800)
    n.optimize()
    assert n.objective == 2 * 800 * 10 + 4000
    assert converted(n)[0].kind.item() == ("Pipe" if length == 10 else "Corridor")
    cost = n.gas.optimize(model="steady").objective
    assert cost - 10 * n.generators_t.p.well.sum() == pytest.approx(4000, rel=1e-6)
    n.optimize()
    assert n.objective == pytest.approx(2 * 800 * 10 + 4000)
    n.optimize.fix_optimal_capacities()
    n.optimize()
    assert n.objective == pytest.approx(2 * 800 * 10)


@pytest.mark.parametrize(
    ("off", "efficiency"),
    slow_except(list(product(["AB", "AB-reversed"], [1, 0.98])), ("AB", 0.98)),
)
def test_each_direction_of_a_twin_pair_keeps_its_own_state(off, efficiency):
    n = model(twins=True, efficiency=efficiency)
    n.links.loc[off, "active"] = False
    n.gas.convert_links()
    n.gas.optimize(model="steady")
    np.testing.assert_allclose(supplied(n), [0, RATED][:: 1 if off == "AB" else -1], atol=0.1)


@pytest.mark.slow
def test_each_direction_of_a_twin_pair_keeps_its_own_years():
    n = model(twins=True)
    n.investment_periods = [2030, 2040]
    n.links[["build_year", "lifetime"]] = [[2040, 30], [2020, 15]]
    n.gas.convert_links()
    n.gas.optimize(model="steady", multi_investment_periods=True)
    np.testing.assert_allclose(supplied(n), [0, RATED, RATED, 0], atol=0.1)


@pytest.mark.parametrize("given", [False, True])
def test_a_solvers_noise_in_a_capacity_is_zero(given):
    n = between({"AB": {}, "AC": {"p_nom": -3e-14}, "CB": {"p_nom": 2e-9}}, 500)
    table = n.gas.convert_links(capacity=n.links.p_nom if given else None)
    assert table.kind.tolist() == ["Pipe", "removed", "removed"]
    assert table.capacity.tolist() == [1000, 0, 0]


@pytest.mark.slow
def test_meters_stay_out_of_figures(tmp_path):
    n = model(twins=True, length=50.0, efficiency2=-0.02)
    n.gas.convert_links()
    n.gas.optimize(model="steady")
    view = View(n)
    assert view.nodes.index.tolist() == ["A H2", "B H2"] and view.ports.empty
    assert view.arcs[["bus0", "bus1"]].to_dict("index") == {"AB": {"bus0": "A H2", "bus1": "B H2"}}
    page = n.gas.report(tmp_path / "n.html", verify=False, explain=False).read_text("utf-8")
    assert "AB meter" not in page and "2 nodes" in page
    for ax in (n.gas.plot.map(), n.gas.plot.pressures(), n.gas.plot.route("A H2", "B H2")):
        assert not any("meter" in text.get_text() for text in ax.figure.findobj(Text))
    plt.close("all")
