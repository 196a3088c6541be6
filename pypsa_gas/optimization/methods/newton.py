"""Newton steps from a nearly physical point to an exactly physical one.

Each step is the least change that cancels the linearised residuals, with every variable weighted
by its distance to its limits, so that what is at a limit hardly moves. It takes one sparse
factorisation, where a round of SLP takes dozens.
"""

from __future__ import annotations

import numpy as np
import qdldl
from scipy import sparse

from pypsa_gas.physics.metrics import EXACT
from pypsa_gas.solvers.dissection import with_separators
from pypsa_gas.solvers.laws import NonlinearLaw
from pypsa_gas.solvers.presolve import presolve
from pypsa_gas.solvers.program import QuadraticProgram, Solution

# The steps end once the laws' error and the linear residuals are below the first. Where pipes
# carry little they go on, until the error is small beside that friction or is mere rounding.
GOAL, ROUNDING = 1e-8, 1e-14
MAX_STEPS = 20
# This keeps the system solvable where rows repeat each other.
REGULARISATION = 1e-13
# A variable at a limit keeps this much freedom, times the second for each attempt to cross it.
AT_A_LIMIT, STIFFENING = 1e-7, 0.3
# What has been decided moves this much less readily.
DECIDED = 1e-4


def make_exact(
    program: QuadraticProgram, laws: NonlinearLaw, x: np.ndarray, decided: np.ndarray | None = None
) -> np.ndarray | None:
    """Return a point near x that meets every row, bound and law, or None.

    The columns that are marked as `decided` move only where the others cannot.
    """
    reduction = presolve(program, laws.columns)
    reduced, columns = reduction.program, reduction.columns
    x = np.clip(x, program.low, program.high)
    best, least = None, np.inf
    mobility = 1.0 if decided is None else np.where(decided[columns], DECIDED, 1.0)
    history: list[float] = []
    factors = _Factors()
    # How often a step has pushed each column and row past a limit.
    held = np.zeros(reduced.columns + reduced.rows, dtype=int)
    for _ in range(MAX_STEPS):
        inside = np.clip(x[columns], reduced.low, reduced.high)
        held += np.append(inside != x[columns], _breached(reduced, inside) & bool(history))
        x[columns] = inside
        error = max(laws.error(x), 10 * reduced.violation(x[columns]))
        if error < least:
            best, least = x[columns], error
        # A step that runs into a limit sets the error back for a step or two.
        stalled = len(history) >= 5 and least > min(history[:-3]) / 3
        if (
            error < np.clip(EXACT * laws.load(x), ROUNDING, GOAL)
            or stalled
            or not np.isfinite(error)
            or not len(columns)
        ):
            break
        history.append(error)
        x[columns] += _step(reduced, laws, x, columns, held, mobility, factors)
    if best is None or least >= EXACT / 10:
        return None
    return reduction.restore(Solution("optimal", best)).x


class _Factors:
    """A factorisation that keeps its ordering.

    Ordering a matrix takes longer than factorising it, so the last ordering is used again.
    """

    def __init__(self) -> None:
        self._solver: qdldl.Solver = None
        self._pattern = np.empty(0, dtype=int)

    def of(self, upper: sparse.csc_matrix) -> qdldl.Solver:
        pattern = np.append(upper.indptr, upper.indices)
        if np.array_equal(pattern, self._pattern):
            self._solver.update(upper, upper=True)
        else:
            self._solver, self._pattern = qdldl.Solver(upper, upper=True), pattern
        return self._solver


def _step(
    program: QuadraticProgram,
    laws: NonlinearLaw,
    whole: np.ndarray,
    columns: np.ndarray,
    held: np.ndarray,
    mobility: np.ndarray | float,
    factors: _Factors,
) -> np.ndarray:
    x = whole[columns]
    activity = program.A @ x
    target = np.clip(activity, program.row_low, program.row_high)
    residual = np.append(activity - target, laws.residual(whole))
    give = _freedom(target, program.row_low, program.row_high, held[len(x) :])
    give = np.append(give, np.zeros(len(laws)))
    J = sparse.vstack([program.A, laws.slopes(whole)[:, columns]], format="csr")
    stiffness = sparse.diags_array(
        1 / (mobility * _freedom(x, program.low, program.high, held[: len(x)]) + 1e-14)
    )
    system = sparse.block_array(
        [[stiffness, J.T], [J, sparse.diags_array(-give - REGULARISATION)]], format="csr"
    )
    right = np.append(np.zeros(len(x)), -residual)
    try:
        solver = factors.of(with_separators(sparse.triu(system), program))
    except RuntimeError:
        return np.full(len(x), np.nan)
    solution = solver.solve(right)
    for _ in range(2):
        solution += solver.solve(right - system @ solution)
    return solution[: len(x)]


def _breached(program: QuadraticProgram, x: np.ndarray) -> np.ndarray:
    activity = program.A @ x
    return (activity < program.row_low) | (activity > program.row_high)


def _freedom(value: np.ndarray, low: np.ndarray, high: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Return how freely each variable may move.

    What is at a limit may still leave it, but less so each time that it tries to cross.
    """
    distance = np.minimum(np.minimum(value - low, high - value), 1.0)
    return distance**2 + 0.03 * distance + AT_A_LIMIT * STIFFENING**held * (low < high)
