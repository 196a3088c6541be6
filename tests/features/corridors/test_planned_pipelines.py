"""Which Links are pipelines, how many pipes they are, and that their schedules hold."""

import numpy as np
import pypsa
import pytest
from marks import slow_except
from regions import QUIET, ROUTES, imbalance, solve

import pypsa_gas
from pypsa_gas import GasError, GasWarning


def two_places(fluid="H2", demand=(3000, 3000, 5500, 5500, 4000, 3000), most=4500):
    n = pypsa.Network(snapshots=range(len(demand)))
    n.add("Carrier", [fluid, f"{fluid} pipeline"])
    n.add("Bus", ["port", "works"], carrier=fluid)
    n.add("Generator", "import", bus="port", p_nom=most, marginal_cost=90)
    n.add("Load", "works", bus="works", p_set=list(demand))
    return n


def joined(n, name="route", bus0="port", bus1="works", **attrs):
    defaults = {"carrier": f"{n.buses.carrier.port} pipeline", "length": 400}
    n.add("Link", name, bus0=bus0, bus1=bus1, **defaults | attrs)
    return n


GROWS = {"p_nom_extendable": True, "capital_cost": 8}


@pytest.mark.parametrize("lumped", slow_except([True, False], True))
def test_the_manuals_first_schedule_holds(lumped):
    n = joined(two_places(), **GROWS)
    assert n.gas.optimize(corridors={"lumped": lumped}).status == "optimal"
    assert n.gas.verify().ok


def swinging(seed):
    """Prices and demand jump at both ends, so that linepack is used to its limits."""
    rng = np.random.default_rng(seed)
    fluid, steps = rng.choice(["H2", "gas"]), 10
    n = two_places(fluid, rng.uniform(0, 9000, steps) * (rng.random(steps) < 0.7), 2e4)
    n.snapshot_weightings *= rng.choice([1, 3])
    n.generators_t.marginal_cost["import"] = rng.choice([20, 100], steps)
    n.add("Generator", "local", bus="works", p_nom=2e4, marginal_cost=rng.choice([30, 300], steps))
    n.add("Load", "port", bus="port", p_set=rng.uniform(0, 5000, steps))
    joined(n, length=rng.choice([60, 150, 400, 900]), p_nom=9000, p_min_pu=-rng.integers(2))
    limits = {"pressure_min": rng.choice([15, 30, 50]), "lumped": bool(rng.integers(2))}
    return n, limits


@pytest.mark.parametrize("seed", slow_except(range(12), 0))
def test_a_schedule_holds_whatever_the_ends_do(seed):
    n, settings = swinging(seed)
    assert n.gas.optimize(corridors=settings).status == "optimal"
    check = n.gas.verify()
    assert check.ok and not check.lumping_error_bar > 0.02 * (80 - settings["pressure_min"])


@pytest.mark.slow
def test_rolling_windows_hold_with_an_overlap_and_do_not_stall_without():
    n, settings = swinging(1)
    n.gas.optimize_with_rolling_horizon(4, 2, corridors=settings)
    assert n.gas.verify().ok
    n = joined(two_places(demand=[0, 0, 4000, 4000]), p_nom=9000)
    n.generators_t.marginal_cost["import"] = [10, 5, 90, 90]
    assert n.gas.optimize_with_rolling_horizon(2, 0, corridors=True).status == "optimal"


@pytest.mark.parametrize("how", slow_except(["in memory", "from a file", "by hand"], "by hand"))
def test_a_plan_keeps_its_pipes_for_dispatch(how, tmp_path):
    n = joined(two_places(demand=[4000] * 2), **GROWS)
    n.gas.optimize(corridors={"diameter": 1.2, "pressure_max": 100})
    pipes, power = n.gas.corridors.parallel_opt.route, n.gas.result.shaft_power_mw
    if how == "from a file":
        n.meta = {}
        n.export_to_netcdf(tmp_path / "n.nc")
        n = pypsa.Network(tmp_path / "n.nc")
    if how == "by hand":
        n.links["p_nom"], n.links["p_nom_extendable"] = n.links.p_nom_opt, False
    else:
        n.optimize.fix_optimal_capacities()
    for _ in range(2):
        assert n.gas.optimize(corridors=True).shaft_power_mw == pytest.approx(power, rel=1e-4)
        assert n.gas.corridors.parallel_opt.route == pytest.approx(pipes) and pipes < 1
    n.gas.optimize(corridors={"pressure_max": 90})
    assert n.gas.corridors.loc["route", ["diameter", "pressure_max"]].tolist() == [1.2, 90]


@pytest.mark.slow
def test_another_plan_begins_from_the_defaults():
    n = joined(two_places(), **GROWS)
    n.gas.optimize(corridors={"diameter": 1.2})
    n.gas.optimize(corridors=True)
    assert n.gas.corridors.diameter.route == 0.9


def test_a_known_diameter_is_one_whole_pipe():
    n = joined(two_places(), p_nom=4700)
    assert n.gas.convert_to_corridors(diameter=0.9).parallel.route == 1
    n.gas.add(
        "Corridor", "own", bus0="port", bus1="works", length=9, diameter=1, friction=0.01, p_nom=50
    )
    assert n.gas.corridors.rating.own == 50


def test_two_opposite_links_that_are_alike_are_one_pipeline():
    def twins(**other):
        n = joined(
            joined(two_places("gas"), "east", p_nom=9000),
            "west",
            "works",
            "port",
            **{"p_nom": 9000} | other,
        )
        return n.gas.convert_to_corridors().twin.to_dict()

    assert twins() == {"east": "west"}
    assert twins(p_nom=5000) == twins(length=300) == twins(p_min_pu=-1) == {"east": "", "west": ""}


def test_a_link_that_is_named_after_its_gas_is_a_pipeline_and_others_are_named():
    n = joined(two_places("CH4"), carrier="CH4", p_nom=6000)
    joined(n, "contract", carrier="CH4", length=0, p_nom=10)
    joined(n, "other", carrier="transport", p_nom=10)
    with pytest.warns(GasWarning, match="Link 'other' may be a pipeline.*'transport'"):
        assert n.gas.convert_to_corridors().index.tolist() == ["route"]


def half_retrofitted(name, gas=None, new=None):
    """One pipe of 0.9 m, half of which carries hydrogen. The gas Link has its old size back."""
    n = pypsa.Network(snapshots=range(2))
    for fluid, cost in (("gas", 60), ("H2", 900)):
        n.add("Bus", [f"A {fluid}", f"B {fluid}"], carrier=fluid)
        n.add("Generator", fluid, bus=f"A {fluid}", p_nom=2e4, marginal_cost=30)
        n.add("Generator", f"local {fluid}", bus=f"B {fluid}", p_nom=2e4, marginal_cost=cost)
        n.add("Load", fluid, bus=f"B {fluid}", p_set=9000 if fluid == "gas" else 5400)
    whole = {"length": 100, "p_nom": 11250, "p_nom_max": 11250} | (gas or {})
    n.add(
        "Link", "gas pipeline A -> B", bus0="A gas", bus1="B gas", carrier="gas pipeline", **whole
    )
    ends = {"bus0": "A H2", "bus1": "B H2", "carrier": "H2 pipeline retrofitted", "length": 100}
    n.add("Link", f"{name}-2030", **ends, p_nom=3375, p_nom_max=6750, build_year=2030)
    if new:
        n.add("Link", f"{name}-2040", **ends, p_nom_extendable=True, build_year=2040, **new)
    return n


@pytest.mark.parametrize(
    ("name", "gas", "new", "of_gas"),
    slow_except(
        CASES := [
            ("H2 pipeline retrofitted A -> B", None, None, 0.5),
            ("reused", None, None, 0.5),
            ("H2 pipeline retrofitted A -> B", {"p_nom": 5625, "p_nom_max": 5625}, None, 0.5),
            ("H2 pipeline retrofitted A -> B", None, {"p_nom_max": 3375, "capital_cost": 1}, 0.2),
            ("H2 pipeline retrofitted A -> B", {"p_nom_extendable": True}, None, 0.5),
        ],
        *CASES[:2],
    ),
)
def test_one_piece_of_steel_holds_one_gas(name, gas, new, of_gas):
    n = half_retrofitted(name, gas, new)
    assert n.gas.optimize(corridors=True, model="steady").status == "optimal"
    pipes, t = n.gas.corridors.parallel_opt, n.gas.corridors_t
    assert pipes.sum() == pytest.approx(1, abs=1e-5)
    assert pipes["gas pipeline A -> B"] == pytest.approx(of_gas, abs=1e-3)
    assert 50 * t.mass_out["gas pipeline A -> B"][0] == pytest.approx(11250 * of_gas, rel=2e-3)


def capture(tonnes=400.0, **link):
    n = pypsa.Network(snapshots=range(2))
    n.add("Bus", ["kiln", "port"])
    n.add("Bus", ["kiln co2", "port co2"], carrier="co2 stored", location=["kiln", "port"])
    n.add("Generator", ["kiln", "port"], bus=["kiln", "port"], p_nom=100, marginal_cost=50)
    n.add(
        "Generator",
        ["capture", "dear"],
        bus=["kiln co2", "port co2"],
        p_nom=1e4,
        marginal_cost=[1, 500],
    )
    n.add("Load", "ship", bus="port co2", p_set=tonnes)
    ends = {"bus0": "kiln co2", "bus1": "port co2", "carrier": "CO2 pipeline", "p_min_pu": -1}
    n.add("Link", "line", **ends, **{"length": 200, "p_nom": 400} | link)
    return n


PIPE = {"diameter": 0.4, "friction": 0.0125, "station_spacing": 100}
AREA, DENSITY = np.pi * 0.2**2, 905.9  # kg/m³ at 117.5 bar and 15 °C


@pytest.mark.parametrize("route", slow_except(ROUTES, "hook"))
def test_pumps_restore_what_dense_co2_loses(route):
    n = capture()
    solve(n, route, corridors=PIPE)
    flow, t = 400 / 3.6, n.gas.corridors_t
    lost = 0.0125 * 100e3 * flow**2 / (2 * DENSITY * 0.4 * AREA**2)
    power = 2 * flow * lost / DENSITY / 0.8 / 1e6
    assert t.shaft_power.line.tolist() == pytest.approx([power] * 2, rel=1e-4)
    assert n.generators_t.p[["kiln", "port"]].to_numpy() == pytest.approx(
        power / 0.95 / 2, rel=1e-3
    )
    assert t.pressure_low.line[0] == pytest.approx(150 - lost / 1e5, abs=0.01)
    assert t.mass_out.line[0] == pytest.approx(flow) and imbalance(n) < 1e-5 and n.gas.verify().ok
    assert t.linepack.line[0] == pytest.approx(AREA * 200e3 * DENSITY, rel=1e-4)


def test_the_least_pressure_limits_the_flow_of_dense_co2():
    n = capture(2000.0, p_nom=2000)
    with pytest.warns(GasWarning, match="cannot carry its p_nom"):
        n.gas.optimize(corridors=PIPE | {"rating": 2000})
    most = np.sqrt(65e5 * 2 * DENSITY * 0.4 / (0.0125 * 100e3)) * AREA * 3.6
    assert n.links_t.p0.line.tolist() == pytest.approx([most] * 2, rel=1e-4)
    assert n.gas.corridors_t.pressure_low.line[0] == pytest.approx(85, abs=1e-3)
    assert n.gas.plot.map(geomap=False).get_legend().get_texts()[-1].get_text().endswith("kt/h")


def test_a_pressure_for_the_gases_leaves_co2_alone():
    n = capture(p_nom=0, **GROWS)
    n.add("Bus", ["a", "b"], carrier="H2")
    n.add("Link", "H2", bus0="a", bus1="b", carrier="H2 pipeline", length=50, p_nom=1000)
    table = n.gas.convert_to_corridors(pressure_max=70, feed_pressure=70)
    assert table.pressure_max.to_dict() == {"line": 150, "H2": 70}
    assert table.rating.line < table.pipe_capacity.line
    n.optimize(extra_functionality=pypsa_gas.extra_functionality(), **QUIET)
    assert n.links.p_nom_opt.line == pytest.approx(400)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"pressure_min": 50}, "pressure_min is 50 bar. Dense CO2 is safely a liquid"),
        ({"fuel_bus": "kiln co2"}, "Pumps for CO2 need power"),
    ],
)
def test_co2_that_would_not_stay_dense_or_has_no_power_is_refused(settings, message):
    with pytest.raises(GasError, match=message):
        capture().gas.optimize(corridors=settings)


CRITICAL = {"pseudocritical_pressure": 73.8, "pseudocritical_temperature": 304.1}


@pytest.mark.parametrize(
    ("fluid", "attrs", "bar", "message"),
    [
        ("CO2", {}, 120, "dense CO2, which is no gas"),
        ("CO2", {"molar_mass": 44.01, "heating_value": 3.6}, 120, "holds only up to 24 bar"),
        ("flue", {"molar_mass": 44.01, "heating_value": 3.6, **CRITICAL}, 120, "up to 24 bar"),
        ("gas", {}, 400, "holds only up to 253 bar"),
    ],
)
def test_a_fluid_beyond_its_equation_of_state_is_refused(fluid, attrs, bar, message):
    n = pypsa.Network()
    n.gas.add("Fluid", fluid, **attrs)
    n.gas.add("Node", ["a", "b"], carrier=fluid, pressure_max=bar)
    with pytest.raises(GasError, match=message):
        n.gas.add("Pipe", "line", bus0="a", bus1="b", length=20, diameter=0.4, friction=0.0125)
        n.gas.optimize()


@pytest.mark.slow
def test_a_comparison_with_the_transport_model_has_costs_and_sizes_by_carrier():
    n = joined(two_places(), **GROWS)
    n.generators["carrier"] = "imports"
    n.add(
        "Store",
        "tank",
        bus="works",
        carrier="tank",
        e_nom_extendable=True,
        e_cyclic=True,
        capital_cost=20,
    )
    table = n.gas.compare("slp", ["transport", "dynamic"], corridors=True).set_index("model")
    n.optimize(**QUIET)
    plain = table.loc["transport"]
    assert plain.objective == pytest.approx(n.objective, rel=1e-6)
    assert plain["built tank (MWh)"] == pytest.approx(n.stores.e_nom_opt.tank, rel=1e-4)
    assert plain.vs_exact == pytest.approx(plain.objective / table.objective.dynamic - 1)
    assert table.filter(like="cost of").sum(axis=1).tolist() == pytest.approx(table.objective)
    assert table.loc["dynamic", "built tank (MWh)"] < plain["built tank (MWh)"]
    panels = n.gas.plot.comparison(table.reset_index())
    assert [ax.get_xlabel() for ax in panels] == [
        "Cost (currency)",
        "Built (MW)",
        "Built storage (MWh)",
    ]


def test_the_transport_model_of_pipes_is_pypsas_own():
    n = pypsa_gas.demo_network()
    n.set_snapshots(n.snapshots[:3])
    n.generators["marginal_cost_quadratic"] = 0.0
    result = n.gas.optimize(model="transport")
    assert "knows no pressure" in result.message and n.gas.nodes_t.pressure.empty
    assert "friction" not in repr(result).split("\nThis is")[0]
    n.optimize(**QUIET)
    assert result.objective == pytest.approx(n.objective, rel=1e-6)
