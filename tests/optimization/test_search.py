"""The search over integers: what it finds, what it claims, and that it reads no clock."""

import time

import numpy as np
import pandas as pd
import pytest
import switched_networks
from marks import slow_except
from networks import empty, shed_at, weymouth_constant
from outside import capped
from switched_networks import MAP, OPTIONS

import pypsa_gas
from pypsa_gas.optimization.search import switching


def three_switches(compressor="free", valve="free", regulator="free"):
    n = empty()
    low, high = [40, 40.7, 44, 41.8, 44, 37.4], [45, 75, 75, 75, 50, 75]
    n.gas.add("Node", list("sabcde"), pressure_min=low, pressure_max=high)
    sizes = {"length": [52.4, 46.1, 29.7, 80.7], "diameter": [0.301, 0.401, 0.48, 0.316]}
    n.gas.add("Pipe", list("wxyz"), bus0=list("asbe"), bus1=list("bccd"), friction=0.01, **sizes)
    machine = {"envelope": MAP, "drive_efficiency": 0.38, "fuel_no_load": 30}
    n.gas.add("Compressor", "C", bus0="s", bus1="a", state=compressor, **machine)
    n.gas.add("Valve", "V", bus0="c", bus1="e", state=valve)
    n.gas.add("Regulator", "R", bus0="b", bus1="d", state=regulator)
    n.add("Generator", ["w1", "w2"], bus=["s", "e"], p_nom=[9000, 700], marginal_cost=[25, 34])
    loads, exits = [1609, 1733, 582], list("bcd")
    n.add("Load", exits, bus=exits, p_set=loads)
    n.add("Generator", exits, suffix=" shed", bus=exits, p_nom=loads, marginal_cost=300)
    return n


def blended(n):
    entry = n.generators.bus[n.generators.carrier == "gas"].iloc[0]
    n.gas.set("Node", n.gas.nodes.index, admixture_max=0.1)
    n.add("Bus", "hydrogen", carrier="H2")
    n.add("Generator", "wind", bus="hydrogen", p_nom=300, marginal_cost=0.1)
    n.gas.add("Injection", "feed", bus0="hydrogen", bus1=entry, p_nom=300)
    return n


def everything_on_gaslib_24(data):
    """Free switches, maps, a blend and two candidates."""
    n = blended(capped(data, 24, 60))
    loops = n.gas.pipes.nlargest(2, "length")[["bus0", "bus1", "length", "diameter", "roughness"]]
    n.gas.add("Pipe", loops.index + " loop", candidate=True, build_cost=10, **loops.to_dict("list"))
    return n


def test_with_few_settings_the_best_is_found_and_is_optimal():
    fixed = three_switches("active", "closed", "bypass").gas.optimize(**OPTIONS)
    free = three_switches().gas.optimize(**OPTIONS)
    assert free.status == "optimal" and free.objective == pytest.approx(fixed.objective, rel=1e-4)


def without(monkeypatch, *names):
    every = switching.heuristics
    assert set(names) <= set(every(None))
    monkeypatch.setattr(
        switching,
        "heuristics",
        lambda local: {k: v for k, v in every(local).items() if k not in names},
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("heuristic", "build", "model", "figure"),
    [
        ("tangents", lambda data: capped(data, 40, 55), "steady", "objective"),
        (
            "a simpler problem",
            lambda data: blended(capped(data, 40, 30, maps=False)),
            "steady",
            "objective",
        ),
        ("the average step", lambda data: capped(data, 40, 55, hours=12), "dynamic", "objective"),
        (
            "the relaxation",
            lambda data: capped(data, 40, 30, maps=False),
            "steady",
            "optimality_gap",
        ),
    ],
)
def test_each_heuristic_gains_what_the_others_do_not(
    data, monkeypatch, heuristic, build, model, figure
):
    result = build(data).gas.optimize(model=model, refine=False)
    without(monkeypatch, heuristic)
    worse = build(data).gas.optimize(model=model, refine=False)
    assert getattr(result, figure) < 0.97 * getattr(worse, figure)


@pytest.mark.slow
def test_without_enumeration_only_time_gives_the_proof(monkeypatch):
    without(monkeypatch, "enumeration")
    assert three_switches().gas.optimize(**OPTIONS).status == "feasible"
    result = three_switches().gas.optimize(**OPTIONS, refine=False, time_limit=300)
    assert result.status == "optimal" and "time limit" not in result.message


@pytest.mark.slow
def test_a_design_begins_with_the_switches_that_came_with_it(data, caplog):
    with caplog.at_level("INFO", "pypsa_gas"):
        result = everything_on_gaslib_24(data).gas.optimize(model="steady")
    assert result.status == "optimal" and result.optimality_gap < 1e-4
    assert "setting 1, from the hint: cost" in caplog.text


@pytest.mark.parametrize("seed", slow_except([*range(6), 130]))
def test_the_answer_is_the_best_of_all_settings_and_the_bound_lies_below(seed):
    assert switched_networks.fault(seed) == ""


@pytest.mark.parametrize("refine", [False, True])
def test_a_proof_in_steady_flow_meets_the_closed_form_of_a_loop(refine):
    """Two routes share the flow. Planes let the longer one throttle, and so promise more."""
    n = empty()
    n.gas.add("Node", ["well", "middle", "city"], pressure_min=[30, 55, 30], pressure_max=60)
    ends = {"bus0": ["well", "well", "middle"], "bus1": ["city", "middle", "city"]}
    n.gas.add("Pipe", list("abc"), length=50, diameter=0.5, friction=0.01, **ends)
    n.add("Generator", "well", bus="well", p_nom=1e5, marginal_cost=20)
    n.add("Load", "homes", bus="city", p_set=2e4)
    shed_at(n, "city")
    loose = n.gas.optimize(**OPTIONS, refine=refine)
    proven = n.gas.optimize(**OPTIONS, refine=refine, tighten=60)
    served = 50 * weymouth_constant(50, 0.5, 0.01) * np.sqrt(60**2 - 55**2) * (1 + np.sqrt(2))
    cost = 20 * served + 1000 * (2e4 - served)
    assert loose.optimality_gap > 0.01 and proven.objective == pytest.approx(cost, rel=1e-4)
    assert cost * (1 - 1e-4) <= proven.lower_bound <= cost * (1 + 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("maps", "entry", "gap"), [(False, 30, 1e-3), (True, 55, 0.02)])
def test_tighten_proves_gaslib_40(data, maps, entry, gap):
    n = capped(data, 40, entry, maps=maps)
    loose = n.gas.optimize(model="steady")
    assert loose.status == "feasible" and loose.optimality_gap > 0.5
    assert "The search stopped after" in loose.message and "time_limit" in loose.message
    proven = n.gas.optimize(model="steady", tighten=90)
    assert proven.optimality_gap < gap and proven.objective <= loose.objective * (1 + 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("hours", "model"), [(1, "steady"), (24, "dynamic")])
def test_a_clock_that_runs_fifty_times_too_fast_changes_nothing(data, monkeypatch, hours, model):
    first, second = (capped(data, 40, 55, hours) for _ in range(2))
    result = first.gas.optimize(model=model, refine=hours == 1)
    for name in ("perf_counter", "monotonic", "time", "process_time"):
        clock = getattr(time, name)
        monkeypatch.setattr(time, name, lambda clock=clock: 50 * clock())
    again = second.gas.optimize(model=model, refine=hours == 1)
    assert (again.status, again.objective) == (result.status, result.objective)
    assert (again.lower_bound, again.iterations) == (result.lower_bound, result.iterations)
    pd.testing.assert_frame_equal(first.gas.nodes_t.pressure, second.gas.nodes_t.pressure)


@pytest.mark.slow
def test_the_search_goes_on_until_its_time_limit(data):
    n = pypsa_gas.read_matgas(data / "gaspowermodels" / "northeast-ne-C.m", candidates=True)
    result = n.gas.optimize(model="steady", time_limit=30)
    assert result.status == "feasible" and "time limit" in result.message


def test_a_station_that_idles_burns_its_fuel_in_the_replay_too():
    n = three_switches("active", "open", "closed")
    n.loads.p_set = [0, 300, 0]
    n.gas.set("Pipe", "w", state="closed")
    result = n.gas.optimize(**OPTIONS)
    t = n.gas.compressors_t
    assert result.status == "optimal" and t.mass_flow.C[0] == pytest.approx(0, abs=1e-6)
    assert t.state_opt.C[0] == "active" and t.fuel.C[0] > 30 and n.gas.verify().ok


@pytest.mark.parametrize("model", slow_except(["steady", "dynamic"], "steady"))
def test_an_idle_spur_holds_no_hydrogen_back_beside_an_unconnected_bus(model):
    n = empty(4)
    limits = {"pressure_min": 40, "pressure_max": 70, "admixture_max": [0.1, 0.1, 0.02]}
    n.gas.add("Node", ["field", "town", "plant"], **limits)
    ends = {"bus0": ["field", "town"], "bus1": ["town", "plant"], "friction": 0.01}
    n.gas.add("Pipe", ["trunk", "spur"], length=[40, 10], diameter=[0.5, 0.3], **ends)
    n.add("Generator", "well", bus="field", p_nom=6000, marginal_cost=30)
    n.add("Load", "homes", bus="town", p_set=2000)
    n.add("Bus", "hydrogen", carrier="H2")
    n.add("Generator", "wind", bus="hydrogen", p_nom=500, marginal_cost=1)
    n.gas.add("Injection", "feed", bus0="hydrogen", bus1="town", p_nom=500)
    n.add("Bus", "grid", carrier="AC")
    n.add("Generator", "market", bus="grid", p_nom=100, marginal_cost=80)
    n.add("Load", "power", bus="grid", p_set=100)
    assert n.gas.optimize(model=model).optimality_gap < 1e-5
    assert n.gas.nodes_t.admixture.town.to_numpy() == pytest.approx(0.1, rel=1e-3)


@pytest.mark.slow
def test_a_round_that_two_solvers_fail_on_does_not_end_the_process(data):
    """HiPO 1.16 aborts on one of these rounds."""
    path = data / "gaslib" / "GasLib-582.zip"
    n = pypsa_gas.read_gaslib(path, drives=False, heating_value=45)
    assert n.gas.optimize(model="steady").gas_shed_t < 0.01


@pytest.mark.slow
def test_more_settings_than_a_float_can_count_are_searched():
    n, ends = empty(1), [f"end {k}" for k in range(1100)]
    n.gas.add("Node", ["field", "gate", *ends], pressure_min=30, pressure_max=70)
    n.gas.add("Pipe", "trunk", bus0="field", bus1="gate", length=50, diameter=0.5, friction=0.01)
    n.gas.add("Valve", ends, bus0="gate", bus1=ends, state="free")
    n.add("Generator", "well", bus="field", p_nom=2000, marginal_cost=20)
    n.add("Generator", ends, suffix=" well", bus=ends, p_nom=1, marginal_cost=30)
    n.add("Load", ends, bus=ends, p_set=1)
    assert n.gas.optimize(model="steady").objective == pytest.approx(20 * 1100, rel=1e-4)
