"""Presolve and its duals against HiGHS on the unreduced problem."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from pypsa_gas.solvers.presolve import with_propagated_bounds
from pypsa_gas.solvers.program import QuadraticProgram, optimality_errors
from pypsa_gas.solvers.solver import Solver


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
    return QuadraticProgram(
        c, Q, sparse.csr_array(A), A @ x - below, A @ x + above, x - width, x + width, whole
    )


def by_scipy(program):
    rows = LinearConstraint(program.A, program.row_low, program.row_high)
    return milp(program.c, constraints=rows, bounds=Bounds(program.low, program.high))


@pytest.mark.parametrize("solver", [None, "highs"])
@pytest.mark.parametrize("seed", range(25))
def test_answer_and_duals_hold_for_the_original_problem(seed, solver):
    program = messy(seed)
    solution = Solver(solver).convex(program)
    assert solution.cost == pytest.approx(by_scipy(program).fun, abs=1e-5)
    assert program.violation(solution.x) < 1e-6
    assert max(optimality_errors(program, solution)) < 1e-4


@pytest.mark.parametrize("seed", range(10))
def test_propagation_keeps_the_optimum(seed):
    program = messy(seed)
    assert by_scipy(with_propagated_bounds(program, 20, 1e-5)).fun == pytest.approx(
        by_scipy(program).fun, abs=1e-7
    )
