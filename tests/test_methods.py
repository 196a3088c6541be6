"""The seven methods and their solvers on one small congested network."""

import math

import numpy as np
import pytest
from networks import line, meshed

from pypsa_gas import GasError
from pypsa_gas.solvers.backends import piqp
from pypsa_gas.solvers.program import Solution

pytestmark = [pytest.mark.solver, pytest.mark.filterwarnings("ignore::pypsa_gas.GasWarning")]

METHODS = ["slp", "nlp", "pelp", "milp", "misocp", "nqp", "pwl"]


@pytest.fixture(scope="module")
def n():
    return meshed(7, nodes=4, steps=3, load=3)


def solve(n, method="slp", **options):
    return n.gas.optimize(method=method, segment_length=math.inf, **options)


@pytest.fixture(scope="module")
def exact(n):
    return solve(n)


@pytest.mark.parametrize("model", ["dynamic", "quasi-dynamic", "steady"])
def test_relaxations_are_ordered_below_the_global_and_the_local_optimum(n, model):
    results = {method: solve(n, method, model=model, mip_gap=1e-6) for method in METHODS}
    assert {result.status for result in results.values()} == {"optimal"}
    cost = {method: result.objective for method, result in results.items()}
    for low, high in [
        ("milp", "misocp"),
        ("misocp", "nqp"),
        ("nqp", "slp"),
        ("nqp", "nlp"),
        ("pelp", "nqp"),
    ]:
        assert cost[low] <= cost[high] * (1 + 2e-6)
    assert cost["pelp"] < 0.999 * cost["nqp"]
    assert results["nqp"].optimality_gap < 1e-5 and results["nqp"].friction_error_max < 1e-6
    assert math.isnan(results.pop("pwl").lower_bound)
    assert max(result.lower_bound for result in results.values()) <= cost["nqp"] * (1 + 1e-6)


def test_pwl_gets_closer_as_its_grid_is_refined(n, exact):
    results = [solve(n, "pwl", pwl_grid=grid, mip_gap=1e-3) for grid in [(3, 2), (7, 2), (17, 3)]]
    errors = [result.friction_error_max for result in results]
    assert errors[0] > 2 * errors[1] > 4 * errors[2]
    assert (
        abs(results[2].objective - exact.objective)
        < abs(results[0].objective - exact.objective) / 4
    )


def test_more_planes_and_the_overestimator_never_lower_the_bound(n):
    few, many = (solve(n, "pelp", planes=planes).objective for planes in (2, 9))
    assert few < many
    without, with_it = (solve(n, "milp", overestimator=on).objective for on in (False, True))
    assert without <= with_it * (1 + 1e-4)


@pytest.mark.parametrize(
    ("method", "solver"),
    [
        ("slp", "highs"),
        ("slp", "gurobi"),
        ("pelp", "gurobi"),
        ("milp", "gurobi"),
        ("milp", "scip"),
        ("misocp", "gurobi"),
        ("nqp", "gurobi"),
    ],
)
def test_named_solvers_agree_with_the_default(n, method, solver):
    expected = solve(n, method, mip_gap=1e-6)
    prices = n.buses_t.marginal_price.grid.copy()
    result = solve(n, method, solver_name=solver, mip_gap=1e-6)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(expected.objective, rel=1e-5)
    assert result.lower_bound == pytest.approx(expected.lower_bound, rel=1e-5)
    np.testing.assert_allclose(n.buses_t.marginal_price.grid, prices, rtol=1e-2)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_takes_switches_and_the_users_constraints(method):
    n = line([2500, 3500])
    n.gas.add("Node", "import", pressure_set=45)
    n.gas.add("Compressor", "booster", bus0="import", bus1="field", state="free")
    n.gas.add("Valve", "shortcut", bus0="import", bus1="city", state="free", flow_max=5)
    n.add("Generator", "import", bus="import", carrier="gas", p_nom=1e4, marginal_cost=10)

    def keep_pressure(n, snapshots):
        n.model.add_constraints(n.model["Bus-pressure"].sel(name="city") >= 48, name="contract")

    result = solve(n, method, extra_functionality=keep_pressure)
    assert result.objective == pytest.approx(60_000, rel=1e-4)
    assert n.gas.nodes_t.pressure.city.min() >= 48 - 1e-5
    assert set(n.gas.valves_t.state_opt.shortcut) == {"closed"}
    assert n.buses_t.marginal_price.city.tolist() == pytest.approx([10, 10], rel=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_reports_infeasibility(method):
    n = line([9000, 9000], shedding=False)
    result = solve(n, method)
    assert result.status == "infeasible" and math.isnan(result.objective)
    assert n.gas.nodes_t.pressure.empty


def test_a_problem_that_only_the_relaxation_solves_is_not_called_solved_or_proven():
    n = line(1000, shedding=False)
    n.gas.set("Node", ["field", "city"], pressure_set=[60, 55])
    assert solve(n, "pelp", model="steady").status == "optimal"
    result = solve(n, model="steady")
    assert result.status == "not_converged" and "friction law" in result.message
    assert n.generators_t.p.empty
    assert solve(n, "nqp", model="steady").status == "infeasible"


@pytest.mark.parametrize("lie", ["infeasible", "optimal"])
def test_the_second_solver_takes_over_from_a_wrong_first(n, exact, monkeypatch, lie):
    def wrong(problem, *_, **__):
        return Solution(
            lie, np.ones(problem.columns), np.zeros(problem.rows), np.zeros(problem.columns)
        )

    monkeypatch.setattr(piqp, "solve", wrong)
    assert solve(n).objective == pytest.approx(exact.objective, rel=1e-5)


def test_an_early_stop_never_passes_as_optimal(n, exact):
    result = solve(n, max_iterations=1)
    assert result.status in ("feasible", "not_converged") and "rounds" in result.message
    assert not result.solved or result.friction_error_max < 1e-6
    assert solve(n, time_limit=1e-3).status == "not_converged"


def test_tightening_halves_the_gap_and_stays_below_the_global_optimum(n, exact):
    best = solve(n, "nqp", mip_gap=1e-6).objective
    tightened = solve(n, tighten=60)
    assert exact.lower_bound < tightened.lower_bound <= best * (1 + 1e-6)
    assert tightened.optimality_gap < exact.optimality_gap / 2


def test_what_the_matrices_cannot_hold_is_refused(n):
    def maximise(n, snapshots):
        n.model.objective.sense = "max"

    with pytest.raises(GasError, match="maximised"):
        solve(n, extra_functionality=maximise)
