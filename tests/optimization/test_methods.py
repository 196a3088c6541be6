"""The seven methods and their solvers on one small congested network."""

import functools
import importlib
import math
import os

import numpy as np
import pytest
from marks import slow_except
from networks import line, meshed

from pypsa_gas import GasError
from pypsa_gas.solvers.backends import piqp
from pypsa_gas.solvers.program import Solution

pytestmark = pytest.mark.filterwarnings("ignore::pypsa_gas.GasWarning")

METHODS = ["slp", "nlp", "pelp", "milp", "misocp", "nqp", "pwl"]


@pytest.fixture(scope="module")
def n():
    return meshed(7, nodes=4, steps=3, load=3)


def solve(n, method="slp", **options):
    """The plain equations are what all seven have in common."""
    return n.gas.optimize(method=method, segment_length=math.inf, refine=False, **options)


@pytest.fixture(scope="module")
def by_default(n):
    """A method's result and prices with its default solver, solved once for all tests."""

    @functools.cache
    def solved(method, model):
        return solve(n, method, model=model, mip_gap=1e-6), n.buses_t.marginal_price.copy()

    return solved


@pytest.fixture(scope="module")
def exact(by_default):
    return by_default("slp", "dynamic")[0]


@pytest.fixture(scope="module")
def best(by_default):
    """The global optimum."""
    return by_default("nqp", "dynamic")[0].objective


@pytest.fixture(scope="module")
def cyipopt():
    if os.environ.get("PYPSA_GAS_REQUIRE_IPOPT"):
        return importlib.import_module("cyipopt")
    return pytest.importorskip("cyipopt")


@pytest.mark.slow
@pytest.mark.parametrize("model", ["dynamic", "quasi-dynamic", "steady"])
def test_relaxations_are_ordered_below_the_global_and_the_local_optimum(by_default, model):
    results = {method: by_default(method, model)[0] for method in METHODS}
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


@pytest.mark.slow
def test_pwl_gets_closer_as_its_grid_is_refined(n, exact):
    results = [solve(n, "pwl", pwl_grid=grid, mip_gap=1e-3) for grid in [(3, 2), (7, 2), (17, 3)]]
    errors = [result.friction_error_max for result in results]
    assert errors[0] > 2 * errors[1] > 4 * errors[2]
    assert (
        abs(results[2].objective - exact.objective)
        < abs(results[0].objective - exact.objective) / 4
    )


@pytest.mark.slow
def test_more_planes_and_the_overestimator_never_lower_the_bound(n):
    few, many = (solve(n, "pelp", planes=planes).objective for planes in (2, 9))
    assert few < many
    without, with_it = (solve(n, "milp", overestimator=on).objective for on in (False, True))
    assert without <= with_it * (1 + 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "solver"),
    [
        ("slp", "highs"),
        pytest.param("slp", "gurobi", marks=pytest.mark.slow),
        pytest.param("pelp", "gurobi", marks=pytest.mark.slow),
        pytest.param("milp", "gurobi", marks=pytest.mark.slow),
        ("milp", "scip"),
        pytest.param("misocp", "gurobi", marks=pytest.mark.slow),
        ("nqp", "gurobi"),
    ],
)
def test_named_solvers_agree_with_the_default(n, by_default, method, solver):
    expected, prices = by_default(method, "dynamic")
    result = solve(n, method, solver_name=solver, mip_gap=1e-6)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(expected.objective, rel=1e-5)
    assert result.lower_bound == pytest.approx(expected.lower_bound, rel=1e-5)
    np.testing.assert_allclose(n.buses_t.marginal_price.grid, prices.grid, rtol=1e-2)


def test_ipopt_finds_the_global_optimum_and_the_prices_of_slp(cyipopt, n, by_default, best):
    _, prices = by_default("slp", "dynamic")
    result = solve(n, "nlp", solver_name="ipopt")
    assert result.status == "optimal" and result.friction_error_max < 1e-6
    assert result.objective == pytest.approx(best, rel=2e-6)
    np.testing.assert_allclose(n.buses_t.marginal_price, prices, rtol=1e-2)


def test_ipopt_gets_its_options_and_an_early_stop_is_not_optimal(cyipopt, n):
    result = solve(n, "nlp", solver_name="ipopt", solver_options={"max_iter": 1})
    assert result.status in ("feasible", "not_converged") and result.iterations == 1
    assert "Maximum number of iterations exceeded" in result.message


def test_ipopt_takes_a_time_limit(cyipopt, n, exact):
    result = solve(n, "nlp", solver_name="ipopt", time_limit=600)
    assert result.objective == pytest.approx(exact.objective, rel=1e-6)


@pytest.mark.slow
def test_the_tolerance_trades_rounds_for_cost_but_never_for_physics(n, exact, best):
    loose, closer = (solve(n, tolerance=tolerance) for tolerance in (1e-2, 1e-4))
    assert loose.iterations < closer.iterations < exact.iterations
    assert loose.objective > best * (1 + 1e-4)
    for result, share in ((loose, 1e-2), (closer, 1e-4), (exact, 2e-6)):
        assert result.status == "optimal" and result.friction_error_max < 1e-6
        assert result.objective == pytest.approx(best, rel=share)
    with pytest.raises(GasError, match="tolerance is 0"):
        solve(n, tolerance=0)


@pytest.mark.slow
@pytest.mark.parametrize("method", slow_except(METHODS, "slp", "nlp", "milp"))
def test_every_method_takes_switches_and_the_users_constraints(method):
    n = line([2500, 3500])
    n.gas.add("Node", "import", pressure_set=45)
    n.gas.add("Compressor", "booster", bus0="import", bus1="field", state="free", fuel_fraction=0)
    n.gas.add("Valve", "shortcut", bus0="import", bus1="city", state="free", flow_max=5)
    n.add("Generator", "import", bus="import", carrier="gas", p_nom=1e4, marginal_cost=10)

    def keep_pressure(n, snapshots):
        n.model.add_constraints(n.model["Bus-pressure"].sel(name="city") >= 48, name="contract")

    result = solve(n, method, extra_functionality=keep_pressure)
    assert result.objective == pytest.approx(60_000, rel=1e-4)
    assert n.gas.nodes_t.pressure.city.min() >= 48 - 1e-5
    assert set(n.gas.valves_t.state_opt.shortcut) == {"closed"}
    assert n.buses_t.marginal_price.city.tolist() == pytest.approx([10, 10], rel=1e-3)


@pytest.mark.parametrize("method", slow_except(METHODS, "slp", "milp", "nqp"))
def test_every_method_reports_infeasibility(method):
    n = line([9000, 9000], shedding=False)
    result = solve(n, method)
    assert result.status == "infeasible" and math.isnan(result.objective)
    assert n.gas.nodes_t.pressure.empty


@pytest.mark.slow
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


@pytest.mark.slow
def test_an_early_stop_never_passes_as_optimal(n, exact):
    result = solve(n, max_iterations=1)
    assert result.status in ("feasible", "not_converged") and "rounds" in result.message
    assert not result.solved or result.friction_error_max < 1e-6
    assert solve(n, time_limit=1e-3).status == "not_converged"


@pytest.mark.slow
def test_a_schedule_just_short_of_the_optimum_is_not_proven_optimal(n, exact):
    result = solve(n, max_iterations=2)
    assert 1e-5 < result.objective / exact.objective - 1 < 1e-3
    assert result.status == "feasible"


def test_tightening_halves_the_gap_and_stays_below_the_global_optimum(n, exact, best):
    tightened = solve(n, tighten=60)
    assert exact.lower_bound < tightened.lower_bound <= best * (1 + 1e-6)
    assert tightened.optimality_gap < exact.optimality_gap / 2


def test_what_the_matrices_cannot_hold_is_refused(n):
    def maximise(n, snapshots):
        n.model.objective.sense = "max"

    with pytest.raises(GasError, match="maximised"):
        solve(n, extra_functionality=maximise)
