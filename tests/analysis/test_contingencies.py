"""What can fail, what carries on from before an outage, and what is shed."""

import math
import multiprocessing

import numpy as np
import pytest
from marks import slow_except
from networks import corridor, empty, line, shed_at
from operation import operated, short_line, with_contract

from pypsa_gas import GasError

# Tonnes in a MWh of the gas, and what the short pipe can give up.
TONNES, LINEPACK = 3.6 / 50, 0.2


@pytest.fixture(autouse=True)
def as_in_a_pool(monkeypatch):
    """A daemon starts no workers, which spares each test their imports."""
    monkeypatch.setitem(multiprocessing.current_process()._config, "daemon", True)


def after(n, *arguments, **options):
    n.gas.optimize(extra_functionality=options.get("extra_functionality"))
    return n.gas.contingencies(*arguments, step="30min", progress=False, **options).drop("intact")


@pytest.mark.slow
def test_a_contract_that_is_used_up_stays_so():
    n = with_contract(cost=[10, 10, 30, 30], e_sum_max=2000)
    assert after(n, 2, "spot").gas_shed_t.item() == pytest.approx(2000 * TONNES, abs=LINEPACK)


@pytest.mark.slow
@pytest.mark.parametrize("kind", slow_except(["co2", "own rule", "own variable"], "own variable"))
def test_so_does_any_other_budget(kind):
    n = with_contract(cost=[10, 10, 30, 30], carrier="dirty")
    n.add("Carrier", "dirty", co2_emissions=0.2)

    def rule(n, snapshots):
        taken = n.model["Generator-p"].sel(name="contract", drop=True)
        if kind == "own variable":
            meter = n.model.add_variables(coords=taken.coords, name="meter")
            n.model.add_constraints(meter == taken, name="metered")
            taken = meter
        n.model.add_constraints(taken.sum() <= 2500, name="quota")

    if kind == "co2":
        n.add("GlobalConstraint", "co2", sense="<=", constant=500)
    table = after(n, 2, "spot", extra_functionality=None if kind == "co2" else rule)
    assert table.gas_shed_t.item() == pytest.approx(1500 * TONNES, abs=LINEPACK)


@pytest.mark.slow
def test_a_take_or_pay_that_is_met_is_not_owed_again():
    table = after(with_contract(e_sum_min=2500), 3, ["spot", "contract"])
    assert (table.status == "optimal").all() and (table.gas_shed_t == 0).all()
    assert (table.curtailed_mwh == 0).all()


@pytest.mark.slow
def test_lost_heat_has_a_column_and_a_panel():
    n = line([0] * 4, shedding=False)
    n.add("Bus", "heat", carrier="heat")
    n.add("Link", "boiler", bus0="city", bus1="heat", p_nom=2000, efficiency=0.9)
    n.add("Load", "radiators", bus="heat", p_set=900)
    table = after(n, None, "trunk")
    assert table.heat_shed_mwh.item() == pytest.approx(3600) and table.gas_shed_t.item() == 0
    assert n.gas.plot.contingencies(table)[-1].get_xlabel() == "Heat shed (MWh)"


@pytest.mark.slow
def test_any_real_option_comes_before_shedding():
    n = line([1000] * 4)
    n.add("Bus", "tank")
    n.add("Store", "tank", bus="tank", e_nom=1e5, e_initial=1e5)
    n.add("Link", "regasifier", bus0="tank", bus1="city", p_nom=700, marginal_cost=1e6)
    assert after(n, None, "trunk").gas_shed_t.item() == pytest.approx(4 * 300 * TONNES)


@pytest.mark.slow
def test_every_way_in_can_fail():
    n = short_line(2, 2000)
    n.add("Generator", "well", bus="field", p_nom=200, marginal_cost=10)
    n.add("StorageUnit", "cavern", bus="city", p_nom=700, max_hours=9, state_of_charge_initial=6e3)
    n.add("Store", "holder", bus="city", e_nom=400, e_initial=400, p_set=200)
    n.add("Bus", "tank", carrier="LNG")
    n.add("Generator", "ships", bus="tank", p_nom=900, marginal_cost=20)
    n.add("Link", "regasifier", bus0="tank", bus1="city", p_nom=900)
    n.add("Link", "liquefier", bus0="city", bus1="tank", p_nom=10, efficiency=0.8)
    table = after(n)
    lost = {"well": 200, "cavern": 700, "holder": 200, "regasifier": 900, "trunk": 200}
    expected = {name: pytest.approx(2 * mw * TONNES, abs=LINEPACK) for name, mw in lost.items()}
    assert table.gas_shed_t.to_dict() == expected and (table.hours < 0.1).all()
    assert list(table.kind[["cavern", "holder", "regasifier"]]) == ["Storage", "Storage", "Link"]


@pytest.mark.slow
def test_a_corridor_can_fail():
    n = corridor([1000] * 4)
    table = after(n, 1, n.gas.corridors.index)
    assert table.kind.item() == "Corridor" and table.hours.item() == 0
    assert table.gas_shed_t.item() == pytest.approx(3000 * 3.6 / n.gas.fluids.heating_value.item())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("state", "can_bypass", "shed"),
    slow_except(
        [("bypass", True, 0), ("active", True, 0), ("active", False, 1)], ("active", True, 0)
    ),
)
def test_a_tripped_compressor_keeps_its_bypass(state, can_bypass, shed):
    n = short_line(3)
    n.gas.add("Node", "source", pressure_set=60)
    n.gas.add("Compressor", "k", bus0="source", bus1="field", state=state, can_bypass=can_bypass)
    n.add("Generator", "well", bus="source", p_nom=3000, marginal_cost=10)
    row = after(n, None, "k").iloc[0]
    assert row.gas_shed_t == pytest.approx(shed * 3000 * TONNES, abs=shed * LINEPACK)
    assert (row.hours == math.inf) != shed


@pytest.mark.slow
def test_what_must_run_is_curtailed_and_reported():
    n = with_contract(p_min_pu=0.6)
    n.add("Bus", "grid")
    n.add("Load", "lights", bus="grid", p_set=100)
    n.add("Link", "chp", bus0="city", bus1="grid", p_nom=400, p_min_pu=0.5, efficiency=0.5)
    row = after(n, 2, "trunk").iloc[0]
    assert row.status == "optimal" and "curtailed" in row.message
    figures = row.gas_shed_t, row.power_shed_mwh, row.curtailed_mwh
    assert figures == pytest.approx((2000 * TONNES, 200, 2 * (600 + 200)), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("first", slow_except([0, 1], 0))
def test_ramps_hold_from_the_first_snapshot_on(first):
    n = with_contract(4 + first)
    n.generators.loc["spot", "ramp_limit_up"] = 0.25
    shed = after(n, first, "contract").gas_shed_t.item()
    assert shed == pytest.approx((750 + 500 + 250) * TONNES, abs=LINEPACK)


@pytest.mark.slow
def test_cargo_under_way_arrives_and_cyclic_storage_may_run_down():
    n = with_contract()
    n.generators.loc["spot", "p_nom"] = 0
    n.add("Bus", "overseas")
    n.add("Generator", "cargo", bus="overseas", p_nom=300, p_max_pu=[1, 0, 0, 0])
    n.add("Link", "ship", bus0="overseas", bus1="city", p_nom=300, delay=2)
    n.add("Store", "cavern", bus="city", e_nom=500, e_cyclic=True, e_min_pu=[1, 0, 0, 1e-9])
    shed = after(n, 1, "contract").gas_shed_t.item()
    assert shed == pytest.approx((3000 - 300 - 500) * TONNES, abs=LINEPACK)


@pytest.mark.slow
@pytest.mark.parametrize("seed", slow_except(range(3), 0))
def test_the_outage_of_an_idle_element_sheds_nothing(seed):
    n, rule = operated(seed)
    row = after(n, seed % 4 * 3, "reserve", extra_functionality=rule).iloc[0]
    assert n.generators_t.p.reserve.max() < 1e-3 and row.status == "optimal"
    assert row.filter(regex="shed|curtailed").max() == 0


def test_a_daemon_cannot_keep_a_timeout():
    with pytest.raises(GasError, match="time_limit"):
        after(with_contract(), timeout=5)


@pytest.mark.slow
def test_an_outage_keeps_the_rules_of_the_solve():
    n = short_line()
    n.add(
        "Generator", ["well", "terminal"], bus=["field", "city"], p_nom=1000, marginal_cost=[20, 30]
    )

    def send_out(n, snapshots):
        n.model.add_constraints(n.model["Generator-p"].sel(name="terminal") <= 200, name="send-out")

    n.gas.optimize(extra_functionality=send_out)
    table = n.gas.contingencies(elements=["well"], progress=False)
    assert table.gas_shed_t.well == pytest.approx(3200 * TONNES, abs=LINEPACK)


def two_stations(**machine):
    n = empty(8)
    n.gas.add("Node", "terminal", pressure_set=50)
    n.gas.add("Node", ["station", "city"], pressure_min=40, pressure_max=80)
    machine = {"drive_efficiency": 0.35, "can_bypass": False} | machine
    n.gas.add("Compressor", ["one", "two"], bus0="terminal", bus1="station", **machine)
    n.gas.add("Pipe", "trunk", bus0="station", bus1="city", length=90, diameter=0.6, friction=0.01)
    n.add("Generator", "imports", bus="terminal", p_nom=9000, marginal_cost=25)
    n.add("Load", "homes", bus="city", p_set=6000)
    return n


@pytest.mark.slow
@pytest.mark.parametrize("limit", ["power_max", "envelope"])
def test_a_surviving_station_keeps_its_limits(limit):
    box = [(0.5, 1.0), (1.8, 1.0), (1.8, 1.6), (0.5, 1.6)]
    n = two_stations(**{"power_max": 3.5} if limit == "power_max" else {"envelope": box})
    n.gas.optimize()
    row = n.gas.contingencies(elements=["one"], progress=False).loc["one"]
    assert (row.node, row.limit) == ("city", "pressure_min") and 0 < row.hours < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("lumped", [False, True])
def test_a_corridors_linepack_bridges_time(lumped):
    n = corridor([2000] * 30, length=140, lumped=lumped)
    n.gas.optimize()
    t = n.gas.corridors_t
    # It delivers until its outlet is at 30 bar, and by then little friction is left.
    spare = t.linepack.trunk.iloc[-1] * (
        1 - 30.2 / (t.pressure_low.trunk + t.pressure_high.trunk).iloc[-1] * 2
    )
    table = n.gas.contingencies(elements=["well", "trunk"], progress=False)
    assert table.hours.well == pytest.approx(spare / 1000 / (2000 * TONNES), rel=0.03, abs=0.1)
    assert table.hours.trunk == 0 and table.limit.trunk == "cut off"
    assert table.hours.intact == math.inf


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["least time", "combination"])
def test_a_machine_that_trips_is_free_of_its_rules(rule):
    n = line([1000] * 4)
    n.gas.add("Node", "border", pressure_min=30, pressure_max=70)
    given = {"min_up_time": 6, "up_time_before": 1, "start_up_cost": 1}
    given = given if rule == "least time" else {"combinations": {"g": {"on": "active"}}}
    n.gas.add("Compressor", "k", bus0="border", bus1="field", state="free", **given)
    n.generators.loc["well", "bus"] = "border"
    row = after(n, 1, "k")
    assert row.status.item() == "optimal" and row.gas_shed_t.item() == 0 and not row.message.item()


@pytest.mark.slow
def test_outages_end_fail_together_and_add_to_what_the_intact_network_sheds():
    n = short_line(4, [1000, 1000, 1000, 2500])
    n.add(
        "Generator", ["well", "terminal"], bus=["field", "city"], p_nom=1000, marginal_cost=[20, 30]
    )
    shed_at(n, "city")
    n.gas.optimize()
    elements = ["trunk", "well", ("well", "terminal")]
    for duration, added in ((None, [1000, 1000, 4000]), ("2h", [0, 0, 2000])):
        table = n.gas.contingencies(1, elements, duration=duration, progress=False)
        assert table.index[-1] == "intact"
        assert table.gas_shed_t.intact == pytest.approx(500 * TONNES, abs=LINEPACK)
        found = table.gas_added_t[["trunk", "well", "well + terminal"]].to_numpy()
        assert found == pytest.approx(np.multiply(added, TONNES), abs=LINEPACK)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["pipe", "corridor", "station"])
def test_what_is_mended_serves_again(kind):
    n = (corridor if kind == "corridor" else line)([1000] * 4)
    if kind == "station":
        n.gas.add("Node", "town", pressure_min=30, pressure_max=70)
        n.gas.add("Compressor", "k", bus0="city", bus1="town", can_bypass=False)
        n.loads.loc["homes", "bus"] = "town"
    row = after(n, 1, "k" if kind == "station" else "trunk", duration=2)
    assert row.gas_shed_t.item() == pytest.approx(2000 * TONNES, rel=1e-3) and row.hours.item() == 0
