"""Presolve and its duals against HiGHS on the unreduced problem."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from pypsa_gas.solve.problem import Problem, optimality_errors
from pypsa_gas.solve.solver import Solver
from pypsa_gas.solve.tighten import propagated


def messy(seed):
    """A feasible LP with fixed and free columns, and single, parallel and empty rows."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=12)
    A = rng.normal(size=(14, 12)) * (rng.random((14, 12)) < 0.25)
    A = np.vstack([A, -2 * A[:4], 3 * np.eye(12)[rng.integers(12, size=5)]])
    A[:, -1], A[5, -1] = 0, 1
    below, above = rng.choice([0, 0.5, np.inf], (2, len(A)))
    below[5] = above[5] = 0
    width, c = rng.choice([0, 1, 3, 3], 12).astype(float), rng.normal(size=12)
    width[-1], c[-1] = np.inf, 0
    Q, whole = sparse.csr_array((12, 12)), np.zeros(12, dtype=bool)
    return Problem(
        c, Q, sparse.csr_array(A), A @ x - below, A @ x + above, x - width, x + width, whole
    )


def by_scipy(problem):
    rows = LinearConstraint(problem.A, problem.row_low, problem.row_high)
    return milp(problem.c, constraints=rows, bounds=Bounds(problem.low, problem.high))


@pytest.mark.parametrize("solver", [None, "highs"])
@pytest.mark.parametrize("seed", range(25))
def test_answer_and_duals_hold_for_the_original_problem(seed, solver):
    problem = messy(seed)
    answer = Solver(solver).convex(problem)
    assert answer.cost == pytest.approx(by_scipy(problem).fun, abs=1e-5)
    assert problem.violation(answer.x) < 1e-6
    assert max(optimality_errors(problem, answer)) < 1e-4


@pytest.mark.parametrize("seed", range(10))
def test_propagation_keeps_the_optimum(seed):
    problem = messy(seed)
    assert by_scipy(propagated(problem)).fun == pytest.approx(by_scipy(problem).fun, abs=1e-7)
