"""An optimisation problem as sparse matrices, and a solver's answer to it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

# The largest relative residual that an answer may have, whatever its solver says of it.
TOLERANCE = 1e-6
# A full flow at a cheap price costs about this much once scaled. Tolerances on a smaller cost,
# such as that of a network at rest, refer to this instead.
TYPICAL_COST = 200.0


@dataclass(frozen=True)
class Problem:
    """min ½·xᵀQx + cᵀx + offset with row_low ≤ A·x ≤ row_high and low ≤ x ≤ high."""

    c: np.ndarray
    Q: sparse.csr_array
    A: sparse.csr_array
    row_low: np.ndarray
    row_high: np.ndarray
    low: np.ndarray
    high: np.ndarray
    integer: np.ndarray
    offset: float = 0.0

    @property
    def columns(self) -> int:
        return len(self.c)

    @property
    def rows(self) -> int:
        return len(self.row_low)

    @property
    def has_choices(self) -> bool:
        return bool((self.integer & (self.low < self.high)).any())

    def cost(self, x: np.ndarray) -> float:
        return float(x @ (self.c + self.Q @ x / 2) + self.offset)

    def violation(self, x: np.ndarray) -> float:
        """The largest breach of a row or a bound, relative to the size of its terms."""
        if not np.isfinite(x).all():
            return math.inf
        activity = self.A @ x
        rows = np.maximum(self.row_low - activity, activity - self.row_high)
        bounds = np.maximum(self.low - x, x - self.high)
        return max(
            (rows / (1 + abs(self.A) @ np.abs(x))).max(initial=0.0),
            (bounds / (1 + np.abs(x))).max(initial=0.0),
        )

    def with_rows(
        self, A: sparse.sparray, low: np.ndarray | float, high: np.ndarray | float
    ) -> Problem:
        return replace(
            self,
            A=sparse.vstack([self.A, A], format="csr"),
            row_low=np.append(self.row_low, np.broadcast_to(low, A.shape[0])),
            row_high=np.append(self.row_high, np.broadcast_to(high, A.shape[0])),
        )

    def with_columns(self, c: np.ndarray, low: float, high: float) -> Problem:
        """More continuous variables, as yet in no row."""
        total = self.columns + len(c)
        return replace(
            self,
            c=np.append(self.c, c),
            Q=widened(self.Q, total, total),
            A=widened(self.A, self.rows, total),
            low=np.append(self.low, np.full(len(c), low)),
            high=np.append(self.high, np.full(len(c), high)),
            integer=np.append(self.integer, np.zeros(len(c), dtype=bool)),
        )

    def only_rows(self, keep: np.ndarray) -> Problem:
        return replace(
            self, A=self.A[keep], row_low=self.row_low[keep], row_high=self.row_high[keep]
        )

    def relaxed(self) -> Problem:
        return replace(self, integer=np.zeros(self.columns, dtype=bool))

    def fixing(self, columns: np.ndarray, values: np.ndarray) -> Problem:
        low, high = self.low.copy(), self.high.copy()
        low[columns] = high[columns] = values
        return replace(self, low=low, high=high)

    def fixing_integers(self, x: np.ndarray) -> Problem:
        return self.fixing(self.integer, np.round(x[: self.columns][self.integer])).relaxed()


@dataclass(frozen=True)
class Answer:
    """`y` and `z` are the cost's derivatives by the rows' and the columns' limits."""

    status: str  # optimal, feasible, infeasible, unbounded or not_converged
    x: np.ndarray = field(default_factory=lambda: np.empty(0))
    y: np.ndarray | None = None
    z: np.ndarray | None = None
    cost: float = math.nan
    bound: float = math.nan
    iterations: int = 0
    message: str = ""

    @property
    def solved(self) -> bool:
        return self.status in ("optimal", "feasible")

    @property
    def duals(self) -> tuple[np.ndarray, np.ndarray]:
        if self.y is None or self.z is None:
            raise RuntimeError("This answer has no duals.")
        return self.y, self.z


@dataclass(frozen=True)
class Limits:
    """When branch and bound may stop."""

    gap: float
    seconds: float
    nodes: int | None = None


def better(best: Answer | None, new: Answer, search: Answer) -> Answer:
    """The cheaper solution, with the bound and the verdict of the search that gave `new`."""
    solutions = [answer for answer in (best, new) if answer is not None and answer.solved]
    if not solutions:
        return replace(search, status="not_converged") if search.solved else search
    chosen = min(solutions, key=lambda answer: answer.cost)
    proven = search.status == "optimal" and new.solved
    return replace(
        chosen,
        status="optimal" if proven else "feasible",
        bound=min(search.bound, chosen.cost) if math.isfinite(search.bound) else math.nan,
        iterations=search.iterations,
        message="" if proven else f"the search stopped before its proof: {search.message.lower()}",
    )


def widened(matrix: sparse.sparray, rows: int, columns: int) -> sparse.csr_array:
    """`matrix` with empty rows and columns added."""
    matrix = sparse.csr_array(matrix)
    pointers = np.pad(matrix.indptr, (0, rows - matrix.shape[0]), mode="edge")
    return sparse.csr_array((matrix.data, matrix.indices, pointers), shape=(rows, columns))


def scaled_rows(factor: np.ndarray, matrix: sparse.csr_array) -> sparse.csr_array:
    data = matrix.data * np.repeat(factor, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices.copy(), matrix.indptr.copy()), shape=matrix.shape)


def row_maxima(matrix: sparse.csr_array) -> np.ndarray:
    """The largest magnitude in each row; 1 in an empty one."""
    filled = np.diff(matrix.indptr) > 0
    largest = np.ones(matrix.shape[0])
    if filled.any():
        largest[filled] = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1][filled])
    return np.where(largest > 0, largest, 1.0)


def optimality_errors(problem: Problem, answer: Answer) -> tuple[float, float]:
    """The relative dual residual, and the cost by which the duals leave the answer unproven."""
    x, (y, z) = answer.x, answer.duals
    gradient = problem.c + problem.Q @ x
    residual = gradient - problem.A.T @ y - z
    size = 1 + np.abs(gradient) + abs(problem.A).T @ np.abs(y)
    gap = abs(float(residual @ x))
    for dual, value, low, high in (
        (y, problem.A @ x, problem.row_low, problem.row_high),
        (z, x, problem.low, problem.high),
    ):
        limit = np.where(dual > 0, low, high)
        gap += abs(float(dual @ (value - np.where(np.isfinite(limit), limit, 0.0))))
    # A wrong dual matters only as far as its column can move.
    reach = np.minimum(problem.high - problem.low, 1.0)
    return float(np.abs(residual * reach / size).max(initial=0.0)), gap
