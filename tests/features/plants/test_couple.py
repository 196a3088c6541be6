import numpy as np
import pandas as pd
import pypsa
import pytest
from networks import built_once

from pypsa_gas import GasError

PRICE = 20.0  # per MWh of gas


@built_once
def power_study(**plant):
    n = pypsa.Network(snapshots=pd.date_range("2030-03-01", periods=4, freq="h"))
    n.add("Carrier", ["AC", "gas", "clean"], co2_emissions=[0, 0.2, 0])
    n.add("Bus", "town", x=10, y=60, carrier="AC")
    n.add("Load", "town", bus="town", p_set=[50, 400, 500, 100])
    plant = {"p_nom": 450, "efficiency": 0.5, "marginal_cost": PRICE / 0.5 + 3} | plant
    n.add("Generator", "ccgt", bus="town", carrier="gas", **plant)
    n.add("Generator", "backup", bus="town", carrier="clean", p_nom=500, marginal_cost=200)
    return n


@built_once
def gas_grid(snapshots=("now",), **fluid):
    """At this latitude "east" is nearer to the town than "north", though more degrees away."""
    n = pypsa.Network(snapshots=snapshots)
    n.gas.add("Fluid", "gas", **fluid)
    n.gas.add("Node", ["north", "east"], x=[10, 11.5], y=[61, 60], pressure_min=30, pressure_max=70)
    n.gas.add("Pipe", "main", bus0="north", bus1="east", length=50, diameter=0.6, friction=0.01)
    n.add("Generator", "well", bus="north", carrier="gas", p_nom=3000, marginal_cost=PRICE)
    return n


@built_once
def with_gas(**plant):
    n = power_study(**plant)
    n.gas.merge(gas_grid())
    return n


@pytest.mark.slow
@pytest.mark.parametrize(
    "plant",
    [
        pytest.param({"ramp_limit_up": 0.3}, marks=pytest.mark.slow),
        {"committable": True, "p_min_pu": 0.4, "start_up_cost": 500},
        pytest.param(
            {"p_nom": 0, "p_nom_extendable": True, "capital_cost": 200}, marks=pytest.mark.slow
        ),
        {"efficiency": [0.5, 0.4, 0.5, 0.25], "marginal_cost": [43, 53, 43, 83]},
    ],
    ids=["ramp", "commitment", "investment", "series"],
)
def test_ample_gas_at_the_same_price_changes_nothing(plant):
    before, n = power_study(**plant), with_gas(**plant)
    table = n.gas.couple("ccgt", fuel_price=PRICE)
    assert table.marginal_cost.item() == pytest.approx(3)
    before.optimize()
    n.optimize()
    assert n.objective == pytest.approx(before.objective)
    np.testing.assert_allclose(n.generators_t.p.ccgt, before.generators_t.p.ccgt, atol=1e-6)


def test_fuel_is_drawn_at_the_nearest_node_and_paid_once():
    n = with_gas()
    table = n.gas.couple(["ccgt"], efficiency=0.4, marginal_cost=0)
    assert table.node.item() == "east"
    assert table.distance.item() == pytest.approx(1.5 * 111.2 / 2, rel=1e-3)
    result = n.gas.optimize(model="steady")
    fuel = np.array([50, 400, 450, 100]) / 0.4
    np.testing.assert_allclose(n.gas.pipes_t.mass_out.main * 50, fuel, rtol=1e-5)
    assert result.objective == pytest.approx(fuel.sum() * PRICE + 50 * 200, rel=1e-6)


@pytest.mark.parametrize("supply_emits", [False, True])
def test_co2_counts_once(supply_emits):
    n = with_gas()
    if supply_emits:
        n.generators.loc["well", "carrier"] = "gas"
    n.add("GlobalConstraint", "co2", carrier_attribute="co2_emissions", sense="<=", constant=200)
    n.gas.couple("ccgt", marginal_cost=3)
    n.gas.optimize()
    assert n.generators_t.p.ccgt.sum() == pytest.approx(200 / 0.2 * 0.5, rel=1e-5)


@pytest.mark.parametrize(
    ("plant", "arguments", "message"),
    [
        ({}, {"generators": "cgt"}, "Did you mean 'ccgt'"),
        ({}, {"generators": "well"}, "supplies the gas node"),
        ({}, {"nodes": "town"}, "'town' is no gas node"),
        ({}, {"nodes": ["north", "east"]}, "nodes has shape"),
        ({}, {"efficiency": 50}, "efficiency is 50"),
        ({}, {"fuel_price": 30}, "marginal cost is -17"),
        ({}, {"fuel_price": 3, "marginal_cost": 3}, "one of the two"),
        ({"efficiency": 1}, {}, "PyPSA's default"),
        ({"p_min_pu": -1}, {}, "would make gas"),
    ],
)
def test_a_refusal_changes_nothing(plant, arguments, message):
    n = with_gas(**plant)
    generators = n.generators.copy()
    with pytest.raises(GasError, match=message):
        n.gas.couple(**{"generators": "ccgt"} | arguments)
    pd.testing.assert_frame_equal(n.generators, generators)


def test_coupling_twice_is_refused_after_saving_too(tmp_path):
    n = with_gas()
    n.gas.couple("ccgt", {"ccgt": "north"}, marginal_cost=0)
    n.export_to_netcdf(tmp_path / "n.nc")
    with pytest.raises(GasError, match="already draws its fuel from 'north'"):
        pypsa.Network(tmp_path / "n.nc").gas.couple("ccgt")


def test_merge_renames_what_clashes():
    n, other = with_gas(), gas_grid(heating_value=40)
    other.gas.add("Node", "town", pressure_min=30, pressure_max=70)
    other.gas.add("Compressor", "booster", bus0="east", bus1="town", fuel_fraction=0.01)
    other.add("Load", "town", bus="town", p_set=1000)
    renamed = n.gas.merge(other)
    assert ("Bus", "town", "town gas") in set(renamed.itertuples(index=False, name=None))
    assert "town" in other.buses.index
    assert n.gas.nodes.carrier["town gas"] == "gas 2"
    assert n.gas.fluids.heating_value.to_dict() == {"gas": 50, "gas 2": 40}
    assert n.carriers.co2_emissions["gas"] == 0.2
    n.gas.optimize(model="steady")
    np.testing.assert_allclose(n.gas.pipes_t.mass_in["main gas"], 1010 / 40, rtol=1e-5)


@pytest.mark.parametrize(
    ("start", "freq", "periods", "expected"),
    [
        ("2025-01-01", "30min", 48, [0.5, 2.5, 4.5, 6.5]),
        ("2030-02-28 22:00", "h", 9, [2, 3, 4, 5]),
        ("2025-01-01", "2h", 12, [0, 0, 1, 1]),
        ("2025-01-01", "h", 3, [0, 1, 2, 0]),
    ],
    ids=["averaged", "by date", "held", "repeated"],
)
def test_merge_carries_series_to_other_snapshots(start, freq, periods, expected):
    times = pd.date_range(start, periods=periods, freq=freq)
    other = gas_grid(times)
    other.snapshot_weightings *= (times[1] - times[0]) / pd.Timedelta(hours=1)
    other.add("Load", "homes", bus="east", p_set=np.arange(periods, dtype=float))
    other.gas.set("Node", "east", pressure_min=10.0 + np.arange(periods))
    states = np.resize(["open", "closed"], periods)
    other.gas.add("Valve", "tap", bus0="north", bus1="east", state=states)
    n = power_study()
    n.gas.merge(other, prefix="g ")
    assert list(n.loads_t.p_set["g homes"]) == pytest.approx(expected)
    assert list(n.gas.nodes_t.pressure_min["g east"] - 10) == pytest.approx(expected)
    assert list(n.gas.valves_t.state["g tap"]) == [states[int(row)] for row in expected]


def test_merge_refuses_what_it_cannot_join():
    n = power_study()
    with pytest.raises(GasError, match="no network with gas nodes"):
        n.gas.merge(power_study())
    n.set_scenarios({"low": 0.5, "high": 0.5})
    with pytest.raises(GasError, match="before n.set_scenarios"):
        n.gas.merge(gas_grid())


@pytest.mark.parametrize("kind", ["primary_energy", "operational_limit"])
def test_other_limits_on_a_plants_carrier_hold(kind):
    n = with_gas()
    n.add("Carrier", "CCGT", co2_emissions=0.2)
    n.carriers["gas_usage"] = (n.carriers.index == "CCGT") * 1.0
    n.generators.loc[["well", "ccgt"], "carrier"] = ["gas", "CCGT"]
    attribute, most = {"primary_energy": ("gas_usage", 600), "operational_limit": ("CCGT", 300)}[
        kind
    ]
    n.add(
        "GlobalConstraint", "cap", type=kind, carrier_attribute=attribute, sense="<=", constant=most
    )
    assert n.gas.couple("ccgt", marginal_cost=0).carrier.item() == "CCGT"
    n.gas.optimize(refine=False)
    assert n.generators_t.p.ccgt.sum() == pytest.approx(300)


@pytest.mark.slow
@pytest.mark.parametrize("physics", [True, False])
def test_a_plant_burns_gas_at_no_load_and_to_start(physics, tmp_path):
    n = with_gas(committable=True, p_min_pu=0.2, up_time_before=0)
    n.snapshot_weightings *= 2.0
    n.gas.couple("ccgt", marginal_cost=3, fuel_no_load=30, fuel_start_up=400)
    n.export_to_netcdf(tmp_path / "n.nc")
    n = pypsa.Network(tmp_path / "n.nc")
    n.gas.optimize(model="steady") if physics else n.optimize(include_objective_constant=False)
    assert n.links_t.p0["ccgt idling"].tolist() == pytest.approx([0, 230, 30, 30], abs=1e-4)
    assert n.generators_t.p.well.sum() == pytest.approx((400 + 450 + 100) / 0.5 + 290)


@pytest.mark.parametrize(
    ("plant", "fuel", "message"),
    [({}, 5, "committable=True"), ({"committable": True}, -5, "fuel_no_load is -5")],
)
def test_wrong_fuel_at_no_load_is_refused(plant, fuel, message):
    n = with_gas(**plant)
    with pytest.raises(GasError, match=message):
        n.gas.couple("ccgt", marginal_cost=0, fuel_no_load=fuel)
    assert n.generators.bus.ccgt == "town" and "ccgt fuel" not in n.links.index


@pytest.mark.skipif(not hasattr(pypsa.Network().c.generators, "piecewise"), reason="needs curves")
def test_a_piecewise_efficiency_sets_the_fuel_and_its_co2_counts_once():
    n = with_gas(p_nom=800, efficiency={0.0: 0.0, 0.25: 0.25, 1.0: 0.5})
    n.generators.loc["well", "carrier"] = "gas"
    n.gas.couple("ccgt", marginal_cost=0)
    n.generators.loc["ccgt", "p_nom"] = 500
    fuel = np.interp([50, 400, 500, 100], [0, 125, 500], [0, 500, 1000])
    n.add("GlobalConstraint", "co2", sense="<=", constant=0.2 * fuel.sum() + 1)
    assert n.gas.optimize(model="steady").status == "optimal"
    assert n.generators_t.p.well.to_numpy() == pytest.approx(fuel)
    assert n.links_t.p2["ccgt fuel"].to_numpy() == pytest.approx(fuel)
