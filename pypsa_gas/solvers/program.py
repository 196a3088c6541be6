"""A quadratic program as sparse matrices, and its solution."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np
import qdldl
from scipy import sparse


def padded_matrix(matrix: sparse.sparray, rows: int, columns: int) -> sparse.csr_array:
    """Return `matrix` with empty rows and columns added."""
    matrix = sparse.csr_array(matrix)
    pointers = np.pad(matrix.indptr, (0, rows - matrix.shape[0]), mode="edge")
    return sparse.csr_array((matrix.data, matrix.indices, pointers), shape=(rows, columns))


def scaled_rows(factor: np.ndarray, matrix: sparse.csr_array) -> sparse.csr_array:
    """Return `matrix` with each row multiplied by its `factor`."""
    data = matrix.data * np.repeat(factor, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices.copy(), matrix.indptr.copy()), shape=matrix.shape)


def row_maxima(matrix: sparse.csr_array) -> np.ndarray:
    """Return the largest magnitude in each row, and 1 for an empty one."""
    filled = np.diff(matrix.indptr) > 0
    largest = np.ones(matrix.shape[0])
    if filled.any():
        largest[filled] = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1][filled])
    return np.where(largest > 0, largest, 1.0)


# The largest relative residual that a solution may have, whatever its solver says of it.
TOLERANCE = 1e-6
# A full flow at a cheap price costs about this much once scaled. Tolerances on a smaller cost,
# such as that of a network at rest, refer to this instead.
TYPICAL_COST = 200.0


@dataclass(frozen=True)
class QuadraticProgram:
    """A quadratic program, whose columns may be integer.

    min ½·xᵀQx + cᵀx + offset with row_low ≤ A·x ≤ row_high and low ≤ x ≤ high
    """

    c: np.ndarray
    Q: sparse.csr_array
    A: sparse.csr_array
    row_low: np.ndarray
    row_high: np.ndarray
    low: np.ndarray
    high: np.ndarray
    integer: np.ndarray
    offset: float = 0.0
    steps: np.ndarray | None = None  # the time step of each column, or −1, if that is known

    @property
    def columns(self) -> int:
        return len(self.c)

    @property
    def rows(self) -> int:
        return len(self.row_low)

    @property
    def has_free_integers(self) -> bool:
        return bool((self.integer & (self.low < self.high)).any())

    @property
    def is_convex(self) -> bool:
        """Whether Q is positive semidefinite, which every solver here takes for granted."""
        diagonal = self.Q.diagonal()
        if (diagonal < 0).any() or self.Q.count_nonzero() == np.count_nonzero(diagonal):
            return not (diagonal < 0).any()
        shifted = self.Q + sparse.diags_array(1e-9 * diagonal + 1e-14 * abs(self.Q).max())
        try:
            pivots = qdldl.Solver(sparse.csc_matrix(shifted)).factors()[1]
        except RuntimeError:
            return False
        return bool((pivots > 0).all())

    def cost(self, x: np.ndarray) -> float:
        return float(x @ (self.c + self.Q @ x / 2) + self.offset)

    def violation(self, x: np.ndarray, unit: np.ndarray | None = None) -> float:
        """Return the largest violation of a row or a bound, relative to the size of its terms.

        A program that is not scaled needs the `unit` of each column.
        """
        if not np.isfinite(x).all():
            return math.inf
        activity = self.A @ x
        rows = np.maximum(self.row_low - activity, activity - self.row_high)
        bounds = np.maximum(self.low - x, x - self.high)
        of_rows = 1.0 if unit is None else row_maxima(self.A @ sparse.diags_array(unit))
        return max(
            (rows / (of_rows + abs(self.A) @ np.abs(x))).max(initial=0.0),
            (bounds / ((1.0 if unit is None else unit) + np.abs(x))).max(initial=0.0),
        )

    def with_rows(
        self, A: sparse.sparray, low: np.ndarray | float, high: np.ndarray | float
    ) -> QuadraticProgram:
        """Return the program with the rows low ≤ A·x ≤ high added."""
        return replace(
            self,
            A=sparse.vstack([self.A, A], format="csr"),
            row_low=np.append(self.row_low, np.broadcast_to(low, A.shape[0])),
            row_high=np.append(self.row_high, np.broadcast_to(high, A.shape[0])),
        )

    def with_scaled_rows(
        self, A: sparse.csr_array, low: np.ndarray | float, high: np.ndarray | float
    ) -> QuadraticProgram:
        """Return the program with these rows added, each divided by its largest entry."""
        factor = 1 / row_maxima(A)
        return self.with_rows(scaled_rows(factor, A), low * factor, high * factor)

    def with_columns(
        self, c: np.ndarray, low: np.ndarray | float, high: np.ndarray | float
    ) -> QuadraticProgram:
        """Return the program with continuous variables added, which are as yet in no row."""
        total = self.columns + len(c)
        return replace(
            self,
            c=np.append(self.c, c),
            Q=padded_matrix(self.Q, total, total),
            A=padded_matrix(self.A, self.rows, total),
            low=np.append(self.low, np.full(len(c), low)),
            high=np.append(self.high, np.full(len(c), high)),
            integer=np.append(self.integer, np.zeros(len(c), dtype=bool)),
            steps=None if self.steps is None else np.append(self.steps, np.full(len(c), -1)),
        )

    def only_rows(self, keep: np.ndarray) -> QuadraticProgram:
        """Return the program with only the rows to `keep`."""
        return replace(
            self, A=self.A[keep], row_low=self.row_low[keep], row_high=self.row_high[keep]
        )

    def only_columns(self, kept: np.ndarray, values: np.ndarray) -> QuadraticProgram:
        """Return the program in the `kept` columns, with the others at `values` (0 where kept)."""
        shift = self.A @ values
        return QuadraticProgram(
            (self.c + self.Q @ values)[kept],
            self.Q[kept][:, kept],
            self.A[:, kept],
            self.row_low - shift,
            self.row_high - shift,
            self.low[kept],
            self.high[kept],
            self.integer[kept],
            self.cost(values),
            None if self.steps is None else self.steps[kept],
        )

    def with_slacks(
        self, entries: sparse.sparray, c: np.ndarray | float, high: np.ndarray | float = np.inf
    ) -> QuadraticProgram:
        """Return the program with variables from 0 to `high` added, which have these `entries`."""
        wider = self.with_columns(np.broadcast_to(c, entries.shape[1]), 0.0, high)
        return replace(wider, A=sparse.hstack([self.A, entries], format="csr"))

    def relaxed(self) -> QuadraticProgram:
        """Return the continuous relaxation."""
        return replace(self, integer=np.zeros(self.columns, dtype=bool))

    def with_proximal_term(self, x: np.ndarray, weight: np.ndarray) -> QuadraticProgram:
        """Return the program with the proximal term ½·Σ weight·(column − x)² in its cost."""
        Q = sparse.csr_array(self.Q + sparse.diags_array(1.0 * weight))
        return replace(self, c=self.c - weight * x, Q=Q, offset=self.offset + weight @ x**2 / 2)

    def fixing(self, columns: np.ndarray, values: np.ndarray) -> QuadraticProgram:
        """Return the program with these columns fixed at `values`."""
        low, high = self.low.copy(), self.high.copy()
        low[columns] = high[columns] = values
        return replace(self, low=low, high=high)

    def fixing_integers(self, x: np.ndarray) -> QuadraticProgram:
        """Return the continuous program that is left with the integers fixed as in x."""
        return self.fixing(self.integer, np.round(x[: self.columns][self.integer])).relaxed()


@dataclass(frozen=True)
class Solution:
    """What a solver found, in the units of its program.

    Duals are the derivatives of the cost by the limits.
    """

    status: str  # optimal, feasible, infeasible, unbounded or not_converged
    x: np.ndarray = field(default_factory=lambda: np.empty(0))
    row_duals: np.ndarray | None = None
    column_duals: np.ndarray | None = None
    cost: float = math.nan
    bound: float = math.nan
    iterations: int = 0
    message: str = ""
    solver: str = ""
    law_duals: np.ndarray | None = None  # of the nonlinear equations beside the program
    smoothing: float = 0.0  # the width over which their kinks were smoothed in the last round
    remark: str = ""  # unlike `message`, the user is told this of an optimal solution too
    simplex_steps: int = 0  # of a branch and bound
    # Of a search over integers: why it left settings untried, and the next best if it tried all.
    unsearched: str = ""
    rivals: tuple[Solution, ...] | None = None

    @property
    def solved(self) -> bool:
        return self.status in ("optimal", "feasible")

    @property
    def duals(self) -> tuple[np.ndarray, np.ndarray]:
        """The duals of the rows and of the columns, which must be known."""
        if self.row_duals is None or self.column_duals is None:
            raise RuntimeError("This solution has no duals.")
        return self.row_duals, self.column_duals


@dataclass(frozen=True)
class SearchLimits:
    """The gap, the time and the number of nodes at which branch and bound stops."""

    gap: float
    seconds: float
    nodes: int | None = None
    plain: bool = False  # whether to spend next to nothing on each node, and so get through many


def allowed_gap(cost: float, share: float) -> float:
    """Return how far a bound may lie below a cost that counts as proven."""
    return share * abs(cost) + 1e-6


def best_incumbent(best: Solution | None, new: Solution, search: Solution) -> Solution:
    """Return the cheaper solution, with the bound and verdict of the search that gave `new`."""
    solutions = [solution for solution in (best, new) if solution is not None and solution.solved]
    if not solutions:
        message = "the search's solution breaks a constraint once its integers are rounded"
        return replace(search, status="not_converged", message=message) if search.solved else search
    chosen = min(solutions, key=lambda solution: solution.cost)
    proven = search.status == "optimal" and new.solved
    return replace(
        chosen,
        status="optimal" if proven else "feasible",
        bound=search.bound if math.isfinite(search.bound) else math.nan,
        iterations=search.iterations,
        unsearched="",
        message="" if proven else f"the search stopped before its proof: {search.message.lower()}",
    )


def complementarity(program: QuadraticProgram, solution: Solution) -> float:
    """Return the complementarity gap: each dual times the distance from its limit, summed up."""
    x, (y, z), gap = solution.x, solution.duals, 0.0
    for dual, value, low, high in (
        (y, program.A @ x, program.row_low, program.row_high),
        (z, x, program.low, program.high),
    ):
        limit = np.where(dual > 0, low, high)
        gap += abs(float(dual @ (value - np.where(np.isfinite(limit), limit, 0.0))))
    return gap


def optimality_errors(
    program: QuadraticProgram, solution: Solution, cost_scale: float = 1.0
) -> tuple[float, float]:
    """Return the relative dual residual, and the cost that the duals leave unproven."""
    x, (y, z) = solution.x, solution.duals
    gradient = program.c + program.Q @ x
    residual = gradient - program.A.T @ y - z
    size = cost_scale + np.abs(gradient) + abs(program.A).T @ np.abs(y)
    gap = abs(float(residual @ x)) + complementarity(program, solution)
    # A wrong dual matters only as far as its column can move.
    reach = np.minimum(program.high - program.low, 1.0)
    return float(np.abs(residual * reach / size).max(initial=0.0)), gap


def gap_from_duals(
    program: QuadraticProgram, x: np.ndarray, y: np.ndarray, typical: np.ndarray
) -> float:
    """Return how far the cost of x is above the bound that the row duals y give.

    A solver that stops early leaves a reduced cost on some columns that have no bound on that
    side. Each of those counts as if the column could move by its own size and a `typical` one.
    """
    y = np.where(np.isfinite(np.where(y > 0, program.row_low, program.row_high)), y, 0.0)
    z = program.c + program.Q @ x - program.A.T @ y
    row_limit = np.where(y > 0, program.row_low, np.where(y < 0, program.row_high, 0.0))
    room = np.abs(x - np.where(z > 0, program.low, program.high))
    room = np.where(np.isfinite(room), room, np.abs(x) + typical)
    return float(y @ (program.A @ x - row_limit) + np.abs(z) @ room)
