"""Pipes and compressors that are built or not, against every combination and GasModels.jl."""

import itertools
import math

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pypsa
import pytest
from marks import slow_except
from networks import HEATING_VALUE, capacity, empty, line, meshed, shed_at

import pypsa_gas
from pypsa_gas import GasError

STEADY = {"model": "steady", "segment_length": math.inf}
LOOP = {"bus0": "field", "bus1": "city", "length": 75, "diameter": 0.5, "friction": 0.01}
FULL = capacity()


def looped(demand, build_cost=5000.0, **pipe):
    n = line(demand)
    n.generators.loc["well", "p_nom"] = 1e5
    n.gas.add("Pipe", "loop", candidate=True, build_cost=build_cost, **LOOP | pipe)
    return n


def built(n):
    return [name for t in (n.gas.pipes, n.gas.compressors) for name in t.index[t.built]]


@pytest.mark.slow
@pytest.mark.parametrize("method", slow_except(["slp", "nlp"], "slp"))
def test_a_loop_is_built_once_it_saves_more_than_it_costs(method):
    for short, names in ((5.0, []), (5.2, ["loop"])):
        n = looped(FULL + short)
        result = n.gas.optimize(method=method, mip_gap=1e-6, **STEADY)
        cost = 20 * (FULL + short) + min(980 * short, 5000)
        assert result.status == "optimal" and built(n) == names
        assert result.objective == pytest.approx(cost, rel=1e-6)
        assert cost * (1 - 1e-3) <= result.lower_bound <= result.objective
        assert n.statistics.capex().sum() == pytest.approx(5000 * len(names))


@pytest.mark.parametrize("method", slow_except(["pelp", "milp", "pwl", "misocp", "nqp"], "pelp"))
def test_every_method_builds_what_is_plainly_needed(method):
    n = looped(1.5 * FULL)
    result = n.gas.optimize(method=method, **STEADY)
    assert built(n) == ["loop"] and result.objective == pytest.approx(30 * FULL + 5000, rel=1e-5)


@pytest.mark.slow
def test_the_hook_and_plain_pypsa_build_it_too():
    for hook in (pypsa_gas.extra_functionality("pelp", **STEADY), None):
        n = looped(1.5 * FULL)
        n.optimize(extra_functionality=hook)
        assert built(n) == ["loop"] and n.objective == pytest.approx(30 * FULL + 5000)


@pytest.mark.slow
def test_what_is_not_built_holds_no_gas_and_ties_no_pressures():
    demand = FULL * np.array([0.6, 1.1, 1.2, 0.7])
    n, plain = looped(demand, 1e9), line(demand)
    n.gas.add("Node", "town", pressure_min=2, pressure_max=10)
    n.gas.add("Pipe", "spur", candidate=True, build_cost=1e9, **LOOP | {"bus1": "town"})
    n.gas.add("Compressor", "k", bus0="town", bus1="city", candidate=True, build_cost=1e9)
    assert n.gas.optimize().objective == pytest.approx(plain.gas.optimize().objective, rel=2e-4)
    assert not n.gas.pipes_t.linepack[["loop", "spur"]].to_numpy().any()
    assert n.gas.verify(segment_length=50).ok and built(n) == []
    n.gas.simulate()
    assert n.gas.pipes_t.mass_flow.trunk.min() > 0.5 * FULL / HEATING_VALUE


@pytest.mark.slow
@pytest.mark.parametrize("start", slow_except(["cyclic", "steady", "warmup", "state"], "state"))
def test_a_new_pipe_brings_no_free_gas(start):
    demand = FULL * np.array([0.9, 1.6, 1.6, 0.9])
    n = looped(demand)
    if start == "state":
        start = line(demand).gas.optimize().state
    result = n.gas.optimize(start=start, keep_linepack=False)
    t = n.gas.pipes_t
    assert result.solved and built(n) == ["loop"]
    assert (t.mass_in.loop - t.mass_out.loop).sum() >= -1e-4
    assert n.gas.verify(segment_length=50).ok


def with_candidates(seed, steps):
    n, rng = meshed(seed, nodes=5, steps=steps, load=1.3), np.random.default_rng(seed)
    ends = np.array([rng.choice(n.gas.nodes.index[:5], 2, replace=False) for _ in range(4)])
    costs = pd.Series(10 ** rng.uniform(4, 5.8, 4) * steps, ["a", "b", "c", "k"])
    sizes = {"length": rng.uniform(20, 90, 3), "diameter": rng.uniform(0.3, 0.7, 3)}
    n.gas.add("Pipe", ["a", "b", "c"], bus0=ends[:3, 0], bus1=ends[:3, 1], friction=0.01, **sizes)
    n.gas.add(
        "Compressor", "k", bus0=ends[3, 0], bus1=ends[3, 1], ratio_max=1.4, fuel_fraction=0.01
    )
    return n, costs


@pytest.mark.parametrize(("seed", "steps"), slow_except([(0, 1), (5, 4)]))
def test_the_choice_is_the_best_of_all_combinations(seed, steps):
    (n, costs), each = with_candidates(seed, steps), {}
    options = STEADY if steps == 1 else {"segment_length": math.inf}
    for chosen in itertools.product([False, True], repeat=4):
        n.links.loc[costs.index, "active"] = chosen
        if (result := n.gas.optimize(**options)).solved:
            each[chosen] = result.objective + costs[list(chosen)].sum()
    for kind, names in (("Pipe", ["a", "b", "c"]), ("Compressor", ["k"])):
        n.gas.set(kind, names, active=True, candidate=True, build_cost=costs[names])
    result = n.gas.optimize(**options)
    assert result.status == "optimal" and result.lower_bound <= min(each.values()) * (1 + 1e-7)
    assert result.objective == pytest.approx(min(each.values()), rel=2e-4)
    assert each[tuple(costs.index.isin(built(n)))] == pytest.approx(result.objective, rel=2e-4)


@pytest.mark.slow
def test_one_decision_serves_all_scenarios():
    for chance, names in ((0.01, []), (0.1, ["loop"])):
        n = looped(0.5 * FULL)
        n.set_scenarios({"mild": 1 - chance, "cold": chance})
        n.loads_t.p_set.loc[:, ("cold", "homes")] = FULL + 100
        result = n.gas.optimize(**STEADY)
        gas = 20 * ((1 - chance) * 0.5 * FULL + chance * (FULL + 100))
        assert result.objective == pytest.approx(gas + min(chance * 98_000, 5000), rel=1e-6)
        assert n.gas.pipes.built.groupby("name").all().loop == bool(names)


@pytest.mark.slow
def test_a_candidate_serves_and_costs_from_its_period_on():
    n = empty()
    n.set_snapshots(pd.MultiIndex.from_product([[2030, 2040, 2050], [0, 1]]))
    n.investment_periods = [2030, 2040, 2050]
    n.gas.add("Node", ["field", "city"], pressure_min=30, pressure_max=70)
    n.gas.add("Pipe", "trunk", **LOOP)
    n.gas.add("Pipe", "loop", candidate=True, build_cost=5000, build_year=2040, **LOOP)
    n.add("Generator", "well", bus="field", p_nom=1e5, marginal_cost=20)
    n.add("Load", "homes", bus="city", p_set=FULL + 100)
    shed_at(n, "city")
    result = n.gas.optimize(multi_investment_periods=True, segment_length=math.inf)
    assert result.objective == pytest.approx(120 * (FULL + 100) + 2 * 98_000 + 10_000, rel=1e-6)
    assert (n.gas.pipes_t.linepack.loop > 0).tolist() == [False] * 2 + [True] * 4


@pytest.mark.slow
@pytest.mark.parametrize("rules", slow_except([{}, {"start_up_cost": 10, "min_up_time": 3}], {}))
def test_a_compressor_is_built_where_it_pays(rules):
    for cost, names in ((1e3, ["k"]), (1e8, [])):
        n = line([FULL, FULL])
        n.gas.add("Node", "low", pressure_min=20, pressure_max=50)
        n.add("Generator", "cheap", bus="low", p_nom=1e4, marginal_cost=10)
        station = {"candidate": True, "build_cost": cost, "fuel_fraction": 0} | rules
        n.gas.add("Compressor", "k", bus0="low", bus1="field", **station)
        result = n.gas.optimize(**STEADY)
        assert built(n) == names
        assert result.objective == pytest.approx(min(20 * FULL + cost, 40 * FULL), abs=11)


def test_a_group_is_built_whole():
    n = looped(FULL + 100, build_group="south")
    n.gas.add("Pipe", "twin", candidate=True, build_cost=7000, build_group="south", **LOOP)
    assert n.gas.optimize(**STEADY).objective == pytest.approx(20 * (FULL + 100) + 12_000)
    assert built(n) == ["loop", "twin"]


@pytest.mark.slow
def test_files_maps_and_later_studies_know_what_was_built(tmp_path):
    n = looped([1.5 * FULL] * 4)
    n.gas.add("Pipe", "dear", candidate=True, build_cost=1e9, **LOOP)
    cost = n.gas.optimize().objective
    n.export_to_netcdf(tmp_path / "n.nc")
    n = pypsa.Network(tmp_path / "n.nc")
    assert built(n) == ["loop"] and n.gas.verify().ok
    bands = {c.get_label(): c for c in n.gas.plot.map().collections}
    assert len(bands["Built"].get_paths()) == len(bands["Candidate, not built"].get_paths()) == 1
    assert {"Built", "Candidate, not built"} <= {trace.name for trace in n.gas.plot.iplot().data}
    plt.close("all")
    table = n.gas.contingencies()
    assert "dear" not in table.to_string()
    with pytest.raises(GasError, match="a candidate"):
        n.gas.optimize_with_rolling_horizon(horizon=2)
    n.optimize.fix_optimal_capacities()
    assert n.gas.pipes.active.tolist() == [True, True, False]
    assert n.gas.optimize().objective == pytest.approx(cost - 5000, rel=1e-6)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"build_cost": -1}, "build_cost is -1"),
        ({"build_cost": np.inf}, "finite cost"),
        ({"candidate": "perhaps"}, "True or False"),
        ({"candidate": True, "capital_cost": 5}, "build_cost"),
    ],
)
def test_bad_values_are_refused(given, words):
    with pytest.raises(GasError, match=words):
        looped(FULL).gas.set("Pipe", "loop", **given)


OPTIMA = {
    "A1": 144.45,
    "case-6-ne": 1476,
    "gaslib-40-E-5": 11.92,
    "gaslib-40-E-10": 32.83,
    "gaslib-40-E-50": 156.06,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", slow_except(list(OPTIMA), "case-6-ne"))
def test_the_expansion_optima_of_gasmodels(data, name):
    n = pypsa_gas.read_matgas(data / "matgas" / f"{name}.m", candidates=True)
    result = n.gas.optimize(model="steady")
    assert result.status == "optimal" and result.optimality_gap <= 1.01e-4
    assert result.objective == pytest.approx(OPTIMA[name], abs=0.006)
    assert name != "gaslib-40-E-5" or built(n) == ["ne_pipe 64"]
