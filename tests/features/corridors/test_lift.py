"""Lifting gas into corridors, against closed forms, and the power that no solver may waste."""

import numpy as np
import pypsa
import pytest
from marks import slow_except
from regions import CO2, EARLY_STOP, QUIET, ROUTES, imbalance, one_size, regions, solve

import pypsa_gas

PIPES = {"length": 50, "diameter": 0.9, "friction": 0.01, "fuel_bus": "grid"}


def work(low, high, stages, sound=1100, exponent=0.4 / 1.4):
    """MW of shaft power for each kg/s."""
    return stages * sound**2 * ((high / low) ** (exponent / stages) - 1) / exponent / 0.8 / 1e6


def chain(**attrs):
    """A makes 6,000 MW and uses 1,200. B adds 600 to what passes, and C takes it all."""
    n = pypsa.Network(snapshots=range(2))
    n.gas.add("Fluid", "H2", speed_of_sound=1100, heating_value=120, isentropic_exponent=1.4)
    n.gas.add("Node", list("ABC"), carrier="H2")
    n.add("Bus", "grid")
    n.add("Generator", "power", bus="grid", p_nom=1e4, marginal_cost=100)
    n.add("Generator", ["A", "B"], bus=["A", "B"], p_nom=[9000, 600], marginal_cost=[50, 10])
    n.add("Load", ["A", "C"], bus=["A", "C"], p_set=[1200, 5400])
    n.gas.add("Corridor", ["AB", "BC"], bus0=["A", "B"], bus1=["B", "C"], **PIPES | attrs)
    return n


def test_only_the_net_flow_into_the_corridors_is_lifted_and_paid_for():
    n = chain()
    result, t = n.gas.optimize(model="steady"), n.gas.corridors_t
    assert t.lift_power.iloc[0].tolist() == pytest.approx(
        np.array([40, 5]) * work(30, 80, 2), rel=1e-4
    )
    assert result.lift_power_mw == pytest.approx(45 * work(30, 80, 2), rel=1e-5)
    drawn = n.generators_t.p.iloc[0]
    assert drawn[["A lift", "B lift"]].tolist() == pytest.approx(
        t.lift_power.iloc[0] / 0.95, rel=1e-4
    )
    assert drawn.power == pytest.approx((t.fuel + t.lift_fuel).iloc[0].sum())
    assert result.objective == pytest.approx(2 * (50 * 6000 + 10 * 600 + 100 * drawn.power))


@pytest.mark.slow
def test_gas_in_transit_is_lifted_only_to_a_higher_level():
    n = chain(pressure_max=[50, 100])
    lifted = 45 * work(30, 50, 1) + 45 * work(50, 100, 1)
    assert n.gas.optimize(model="steady").lift_power_mw == pytest.approx(lifted)
    n = chain(feed_pressure=80)
    assert n.gas.optimize().lift_power_mw == 0 and "A lift" not in n.generators.index


@pytest.mark.parametrize(
    ("node", "attrs", "lifted"),
    slow_except(
        CASES := [
            ("A", {"pressure_set": 15}, 40 * work(15, 80, 3) + 5 * work(30, 80, 2)),
            ("A", {"pressure_max": 20}, 40 * work(20, 80, 2) + 5 * work(30, 80, 2)),
            ("A", {"pressure_min": 50}, 40 * work(50, 80, 1) + 5 * work(30, 80, 2)),
            ("C", {"pressure_set": 95}, 45 * work(30, 80, 2) + 45 * work(80, 95, 1)),
        ],
        CASES[0],
    ),
)
def test_a_nodes_own_pressure_counts(node, attrs, lifted):
    n = chain()
    n.gas.set("Node", node, **attrs)
    assert n.gas.optimize(model="steady").lift_power_mw == pytest.approx(lifted)


def test_natural_gas_is_not_lifted_for_less_than_isothermal_work():
    n = pypsa.Network()
    n.gas.add("Fluid", "gas", speed_of_sound=350)
    n.gas.add("Node", "field", pressure_set=35)
    n.gas.add("Node", "city", pressure_min=75, pressure_max=80)
    n.gas.add("Corridor", "route", bus0="field", bus1="city", **PIPES | {"fuel_bus": ""})
    n.add("Generator", "well", bus="field", p_nom=9000, marginal_cost=30)
    n.add("Load", "homes", bus="city", p_set=5000)
    n.gas.optimize()
    burnt = 100 * work(35, 80, 2, 350, 0.3 / 1.3) / 0.35 + n.gas.corridors_t.fuel.route.item()
    assert n.generators_t.p.well.item() == pytest.approx(5000 + burnt)


def behind_a_pipe():
    n = chain()
    n.gas.add("Node", "plant", carrier="H2", pressure_set=50)
    n.gas.set("Node", "A", pressure_min=20, pressure_max=70)
    n.gas.add("Pipe", "feeder", bus0="plant", bus1="A", length=100, diameter=0.8, friction=0.01)
    n.generators.loc["A", "bus"] = "plant"
    return n


@pytest.mark.parametrize("method", slow_except(["slp", "nlp"], "slp"))
def test_gas_from_a_pipe_is_lifted_from_the_pressure_that_it_has(method):
    n = behind_a_pipe()
    result = n.gas.optimize(model="steady", method=method)
    pressure = n.gas.nodes_t.pressure.A[0]
    assert result.status == "optimal" and 25 < pressure < 45 and "charged" not in result.message
    drawn = n.generators_t.p["A lift"][0]
    assert drawn == pytest.approx(40 * work(pressure, 80, 1) / 0.95, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "pressure"), [("pelp", 70), ("nqp", 20)])
def test_a_method_that_cannot_follow_that_pressure_says_so(method, pressure):
    n = behind_a_pipe()
    n.gas.set("Corridor", ["AB", "BC"], fuel_bus=["A", "B"])
    result = n.gas.optimize(model="steady", method=method)
    assert "are charged" in result.message and np.isnan(result.lower_bound) == (method == "nqp")
    drawn = n.generators_t.p["A lift"][0]
    lifted = n.gas.corridors_t.mass_in.AB[0]
    assert drawn == pytest.approx(lifted * work(pressure, 80, 1) / 0.35, rel=1e-4)


@pytest.mark.parametrize("route", slow_except(ROUTES, "hook"))
def test_the_co2_of_a_lift_reaches_the_atmosphere(route):
    n = regions()
    solve(n, route, corridors={"feed_pressure": 40})
    assert n.gas.corridors_t.lift_fuel["gas pipeline new"].min() > 10 and imbalance(n) < 1e-3
    burnt = CO2 * n.generators_t.p["well"].sum()
    assert n.stores_t.e["co2 atmosphere"].iloc[-1] == pytest.approx(burnt, abs=1e-3)


def sunny(**link):
    """Power is nearly free by day, and the pipeline is almost idle."""
    n = pypsa.Network(snapshots=range(4))
    n.snapshot_weightings[:] = 2190.0
    n.add("Carrier", ["AC", "H2", "H2 pipeline"])
    n.add("Bus", ["port", "works"], carrier="H2")
    n.add("Bus", "grid", carrier="AC")
    sun = {"capital_cost": 4e4, "marginal_cost": 0.02, "p_max_pu": [0.04, 0.2, 0.25, 0.08]}
    n.add("Generator", "sun", bus="grid", p_nom_extendable=True, **sun)
    plant = {"p_nom_extendable": True, "capital_cost": 5e4, "marginal_cost": 150}
    n.add("Generator", "plant", bus="grid", **plant)
    n.add("Generator", "import", bus="port", p_nom=5000, marginal_cost=50)
    n.add("Load", ["grid", "works"], bus=["grid", "works"], p_set=[20_000, 100])
    ends = {"bus0": "port", "bus1": "works", "bus2": "grid", "efficiency2": -0.005}
    n.add("Link", "route", **ends, carrier="H2 pipeline", length=300, p_nom=4700, **link)
    return n


@pytest.mark.parametrize("links", slow_except(["one-way", "two-way", "twins", "far"], "far"))
@pytest.mark.parametrize("lumped", slow_except([True, False], True))
def test_a_barrier_that_stops_early_books_no_more_power_than_the_flows_need(links, lumped):
    n = sunny(p_min_pu=-1.0 * (links == "two-way"))
    if links == "far":
        # The drives' bus has no Generator, and gets its power through a mesh.
        n.add("Bus", ["station", "town"], carrier="AC")
        ends = {"bus0": ["grid", "grid", "town"], "bus1": ["station", "town", "station"]}
        n.add("Line", list("abc"), **ends, x=[1, 2, 3], r=0.1, s_nom=1000, carrier="AC")
        n.links["bus2"] = "station"
    if links in ("twins", "far"):
        n.add("Link", "back", **{**n.links.loc["route"], "bus0": "works", "bus1": "port"})
    hook = pypsa_gas.extra_functionality(corridors={"lumped": lumped})
    n.optimize(extra_functionality=hook, solver_options=EARLY_STOP, **QUIET)
    booked = -n.statistics.energy_balance(bus_carrier="AC", drop_zero=False).loc["Link"].sum()
    result = n.gas.result
    needed = (result.shaft_power_mw + result.lift_power_mw) / 0.95
    # Between two rays the power is overstated, here by up to 0.1 MW.
    assert needed - 1e-3 < booked / 8760 < needed + 0.1 and imbalance(n) < 0.01
    if links == "far":
        assert n.lines_t.p0.a.to_numpy() == pytest.approx(5 * n.lines_t.p0.b, abs=1e-5)
    assert n.objective == pytest.approx(
        n.statistics.expanded_capex().sum() + n.statistics.opex().sum()
    )


def test_the_rays_of_a_one_way_link_cannot_draw_more_than_its_flow_allows():
    n = sunny()
    n.generators.loc["sun", "marginal_cost"] = -1
    n.gas.optimize(corridors={"feed_pressure": 80}, extra_functionality=one_size, model="steady")
    # Recycling at the lowest pressure takes 3 % of what flows at most.
    assert n.gas.corridors_t.fuel.route.max() < 0.03 * 100
