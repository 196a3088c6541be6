"""The default answer against that of a fine grid: costs, pressures, fronts and prices."""

from pathlib import Path

import blend_cases
import numpy as np
import pandas as pd
import pypsa
import pytest
import random_networks
from marks import slow_except
from networks import line
from peak_cases import peak_network

import pypsa_gas
from pypsa_gas.optimization.correction import loop

PEAKS = pd.read_csv(Path(__file__).parents[2] / "benchmarks/reference/peaks.csv")
FINELY = {"segment_length": 2, "step": "1min"}


def in_parts(demand, parts, **options):
    """The line, with each hour cut into so many snapshots."""
    n = line(np.repeat(demand, parts), **options)
    n.snapshot_weightings *= 1 / parts
    return n


@pytest.mark.parametrize("row", slow_except(range(len(PEAKS)), 0))
def test_sharp_peaks_cost_what_they_do_on_a_fine_grid(row):
    wanted = PEAKS.iloc[row]
    n = peak_network(int(wanted.seed), int(wanted.nodes), hours=wanted.hours)
    result = n.gas.optimize(model="quasi-dynamic")
    assert result.status == "optimal" and result.refined and n.gas.verify().ok
    assert -0.003 < result.objective / wanted.fine_cost - 1 < 0.01
    assert result.lower_bound <= result.objective


@pytest.mark.parametrize("model", slow_except(["dynamic", "quasi-dynamic"], "dynamic"))
def test_hourly_snapshots_show_the_dip_of_a_fine_grid(model):
    def pressures(parts, **options):
        n = in_parts([2000, 5600, 2000], parts, shedding=False)
        n.gas.set("Node", "field", pressure_set=70)
        assert "below its minimum" in n.gas.simulate(model=model, **options).message
        return n.gas.nodes_t.pressure.city.to_numpy()[parts - 1 :: parts]

    # The error of the plain equations halves with their step.
    minutes, halves = (pressures(parts, segment_length=2, refine=False) for parts in (60, 120))
    assert pressures(1) == pytest.approx(2 * halves - minutes, abs=0.03)


@pytest.mark.parametrize("method", slow_except(["slp", "nlp"], "slp"))
def test_the_tables_are_those_of_the_simulation(method):
    n = line(3050 + 1800 * np.exp(-(((np.arange(24) - 18) / 2) ** 2)))
    assert n.gas.optimize(method=method).status == "optimal" and n.gas.verify().ok
    pressure, linepack = n.gas.nodes_t.pressure.copy(), n.gas.pipes_t.linepack.copy()
    n.gas.simulate(segment_length=2)
    np.testing.assert_allclose(n.gas.nodes_t.pressure, pressure, atol=0.06)
    np.testing.assert_allclose(n.gas.pipes_t.linepack, linepack, rtol=1e-3)


@pytest.mark.slow
def test_hourly_snapshots_shed_what_an_hourly_dispatch_must_on_a_fine_grid():
    """The plain equations shed 50 t. A dispatch that may change every five minutes sheds 70."""
    demand, parts = [2000] * 5 + [5600] * 2 + [2000], 30

    def by_the_hour(n, snapshots):
        power = n.model["Generator-p"]
        held = (power - power.roll(snapshot=1)).isel(snapshot=snapshots % parts > 0)
        n.model.add_constraints(held == 0, name="by_the_hour")

    fine = in_parts(demand, parts).gas.optimize(
        segment_length=7.5, refine=False, extra_functionality=by_the_hour
    )
    assert line(demand).gas.optimize().gas_shed_t == pytest.approx(fine.gas_shed_t, rel=0.04)


def test_a_limit_holds_within_a_long_snapshot_too(tmp_path):
    n = line([2000, 2000, 2000, 4500, 4500, 2000], shedding=False)
    n.snapshot_weightings *= 3
    n.c.generators.static.loc["well", "p_nom"] = 6000
    n.generators_t.marginal_cost["well"] = [10.0, 10, 30, 30, 30, 10]
    assert n.gas.optimize(segment_length=5).status == "optimal"
    assert n.gas.verify(step="2min").pressure_violation_bar < 0.05


def test_a_schedule_that_cannot_be_made_to_hold_is_no_answer(monkeypatch):
    monkeypatch.setattr(loop, "MAX_REPLAYS", 1)
    n = line([1500, 1500, 5200, 5200, 1500, 1500])
    result = n.gas.optimize()
    assert result.status == "not_converged" and "bar beyond its limit" in result.message
    assert n.gas.nodes_t.pressure.empty


def test_demand_that_only_the_plain_equations_can_serve_is_not_optimal():
    n = line([2000] * 5 + [5900] + [2000], shedding=False)
    assert n.gas.optimize(refine=False).status == "optimal"
    assert not n.gas.optimize().solved


@pytest.mark.slow
def test_a_front_of_hydrogen_keeps_its_limit():
    n = pypsa.Network(snapshots=range(12))
    limits = {"pressure_min": 40, "pressure_max": 70, "admixture_max": [1, 1, 0.1]}
    n.gas.add("Node", ["field", "town", "city"], **limits)
    ends = {"bus0": ["field", "town"], "bus1": ["town", "city"]}
    n.gas.add("Pipe", ["north", "south"], length=40, diameter=0.5, friction=0.01, **ends)
    n.add("Generator", "well", bus="field", p_nom=3000, marginal_cost=30)
    n.add("Load", "homes", bus="city", p_set=2000)
    n.add("Bus", "hydrogen", carrier="H2")
    n.add("Generator", "spare wind", bus="hydrogen", p_nom=200, p_max_pu=[1] * 4 + [0] * 8)
    n.gas.add("Injection", "feed", bus0="hydrogen", bus1="town", p_nom=200)
    assert n.gas.optimize().status == "optimal"
    n.gas.simulate(segment_length=5)
    assert 0.095 < n.gas.nodes_t.admixture.city.max() < 0.101


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pypsa_gas.GasWarning")
@pytest.mark.parametrize("seed", range(8))
def test_random_networks_hold_in_a_replay_by_the_minute(seed):
    assert random_networks.fault(seed)[0] == ""


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_seeded_blends_hold_in_a_replay_by_the_minute(seed):
    n = blend_cases.network(blend_cases.case(seed))
    assert n.gas.optimize(model="quasi-dynamic").status == "optimal" and n.gas.verify(**FINELY).ok


@pytest.mark.slow
@pytest.mark.parametrize(("node", "hour"), [("1", 3), ("2", 6), ("3", 7)])
def test_prices_are_the_finite_differences_of_the_true_cost(node, hour):
    n, costs = peak_network(1), []
    n.add("Load", "probe", bus=node, p_set=pd.Series(0.0, n.snapshots))
    for megawatts in (40.0, -40.0, 0.0):
        n.loads_t.p_set.loc[hour, "probe"] = megawatts
        costs.append(n.gas.optimize(model="quasi-dynamic").objective)
    slope = (costs[0] - costs[1]) / 80
    assert n.buses_t.marginal_price[node][hour] == pytest.approx(slope, rel=0.1)


@pytest.mark.slow
def test_the_prices_of_a_large_problem_are_settled(data):
    n, prices = pypsa_gas.read_case(data / "cases" / "case_b", step="20min"), []
    for options in ({}, {"tolerance": 3e-7}):
        result = n.gas.optimize(start="steady", refine=False, bound=False, **options)
        assert result.status == "optimal"
        prices.append(n.buses_t.marginal_price.to_numpy())
    assert prices[0] == pytest.approx(prices[1], rel=0.05, abs=0.05)


@pytest.mark.slow
def test_a_run_that_proves_nothing_has_no_bound(data):
    n = pypsa_gas.read_case(data / "cases" / "case_b", step="1h")
    result = n.gas.optimize(segment_length=12, start="steady", bound=False)
    assert result.status == "optimal" and np.isnan(result.lower_bound)


@pytest.mark.slow
def test_a_limit_behind_a_regulator_holds_after_few_replays(data):
    profile = 0.85 + 0.15 * np.sin(np.arange(24) / 3.82)
    n = pypsa_gas.read_gaslib(data / "gaslib" / "GasLib-24.zip", profile=profile)
    result = n.gas.optimize()
    assert result.status == "optimal" and result.replays < 15 and result.gas_shed_t < 1e-3
