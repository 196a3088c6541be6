"""Newton steps from a nearly physical point to an exactly physical one.

Each step is the least change that cancels the linearised residuals, with every variable weighted
by its distance to its limits, so that what is at a limit stays there. It takes one sparse
factorisation, where a round of SLP takes dozens.
"""

from __future__ import annotations

import numpy as np
import qdldl
from scipy import sparse

from pypsa_gas.physics.metrics import EXACT
from pypsa_gas.solve.friction import Friction
from pypsa_gas.solve.problem import Problem, scaled_rows

GOAL = 1e-10  # of the friction error and of the linear residuals
MOST_STEPS = 14
# A column in more rows than this, such as a capacity, would make the factor dense: it stays put.
DENSE = 200


def make_exact(problem: Problem, friction: Friction, x: np.ndarray) -> np.ndarray | None:
    """A point near x that meets every row, bound and friction law; None if none was found."""
    movable = np.bincount(problem.A.indices, minlength=problem.columns) <= DENSE
    movable &= problem.low < problem.high
    best, least = None, np.inf
    history: list[float] = []
    for _ in range(MOST_STEPS):
        x = np.clip(x, problem.low, problem.high)
        error = max(friction.error(x), 10 * problem.violation(x))
        if error < least:
            best, least = x, error
        stalled = len(history) >= 2 and least > min(history[:-1]) / 3
        if error < GOAL or stalled or not np.isfinite(error):
            break
        history.append(error)
        x = x + _step(problem, friction, x, movable)
    return best if least < EXACT / 10 else None


def _step(problem: Problem, friction: Friction, x: np.ndarray, movable: np.ndarray) -> np.ndarray:
    activity = problem.A @ x
    target = np.clip(activity, problem.row_low, problem.row_high)
    residual = np.append(activity - target, friction.residual(x))
    row_freedom = np.append(
        _freedom(target, problem.row_low, problem.row_high), np.zeros(len(friction))
    )
    freedom = np.where(movable, _freedom(x, problem.low, problem.high) + 1e-12, 0.0)
    J = sparse.vstack([problem.A, friction.linearised(x)], format="csr")
    spread = scaled_rows(freedom, sparse.csr_array(J.T))
    normal = J @ spread
    diagonal = row_freedom + 1e-13 * normal.diagonal() + 1e-15
    upper = sparse.csc_matrix(sparse.triu(normal + sparse.diags_array(diagonal)))
    try:
        return -spread @ qdldl.Solver(upper, upper=True).solve(residual)
    except RuntimeError:
        return np.full(len(x), np.nan)


def _freedom(value: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    distance = np.minimum(np.minimum(value - low, high - value), 1.0)
    return distance**2 + 1e-3 * distance
