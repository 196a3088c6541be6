"""Reductions that interior-point solvers need and PIQP lacks, with the duals carried back.

PyPSA writes every limit as a row, and fixed switches leave pairs of rows that together are an
equation. Neither has an interior.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pypsa_gas.solve.problem import Answer, Problem, row_maxima, scaled_rows

Restore = Callable[[Answer], Answer]

SLACK = 1e-7  # by which limits may cross through rounding, relative to their size
NARROW = 1e-10  # below which a range counts as one value


class Contradiction(Exception):
    """The limits of a row or a column exclude each other."""


@dataclass(frozen=True)
class Reduction:
    problem: Problem
    columns: np.ndarray  # of the original, that are left
    steps: list[Restore]

    def restore(self, answer: Answer) -> Answer:
        for step in reversed(self.steps) if answer.solved else ():
            answer = step(answer)
        return answer


def presolve(problem: Problem) -> Reduction:
    columns, steps = np.arange(problem.columns), []
    while True:
        for rule in (_drop_fixed_columns, _drop_slack_columns):
            problem, kept, restore = rule(problem)
            columns = columns[kept]
            steps.append(restore)
        problem, _, restore = merge_rows(problem)
        steps.append(restore)
        if not (problem.low == problem.high).any():
            break
    problem, restore = _drop_idle_rows(problem)
    return Reduction(problem, columns, [*steps, restore])


def _only_columns(problem: Problem, kept: np.ndarray, values: np.ndarray) -> Problem:
    """The problem in the `kept` columns, with the others at `values` (zero where kept)."""
    shift = problem.A @ values
    return Problem(
        (problem.c + problem.Q @ values)[kept],
        problem.Q[kept][:, kept],
        problem.A[:, kept],
        problem.row_low - shift,
        problem.row_high - shift,
        problem.low[kept],
        problem.high[kept],
        problem.integer[kept],
        problem.cost(values),
    )


def _drop_fixed_columns(problem: Problem) -> tuple[Problem, np.ndarray, Restore]:
    kept = problem.low != problem.high
    values = np.where(kept, 0.0, problem.low)

    def restore(answer: Answer) -> Answer:
        x = values.copy()
        x[kept] = answer.x
        if answer.y is None:
            return replace(answer, x=x)
        z = problem.c + problem.Q @ x - problem.A.T @ answer.y
        z[kept] = answer.z
        return replace(answer, x=x, z=z)

    return (problem if kept.all() else _only_columns(problem, kept, values)), kept, restore


def _drop_slack_columns(problem: Problem) -> tuple[Problem, np.ndarray, Restore]:
    """A free column that costs nothing and stands in one equation just reports its value."""
    uses = np.bincount(problem.A.indices, minlength=problem.columns)
    free = np.isinf(problem.low) & np.isinf(problem.high) & ~problem.integer
    candidate = free & (uses == 1) & (problem.c == 0) & (np.diff(problem.Q.indptr) == 0)
    entries = np.flatnonzero(candidate[problem.A.indices] & (problem.A.data != 0))
    rows = np.searchsorted(problem.A.indptr, entries, side="right") - 1
    rows, first = np.unique(rows, return_index=True)
    equation = problem.row_low[rows] == problem.row_high[rows]
    rows, entries = rows[equation], entries[first][equation]
    columns = problem.A.indices[entries]
    kept, kept_rows = np.ones(problem.columns, dtype=bool), np.ones(problem.rows, dtype=bool)
    kept[columns] = kept_rows[rows] = False
    if not len(rows):
        return problem, kept, lambda answer: answer

    def restore(answer: Answer) -> Answer:
        x = _spread(answer.x, kept)
        x[columns] = (problem.row_low[rows] - problem.A[rows] @ x) / problem.A.data[entries]
        if answer.y is None:
            return replace(answer, x=x)
        y, z = answer.duals
        return replace(answer, x=x, y=_spread(y, kept_rows), z=_spread(z, kept))

    return (
        _only_columns(problem.only_rows(kept_rows), kept, np.zeros(problem.columns)),
        kept,
        restore,
    )


def merge_rows(problem: Problem) -> tuple[Problem, np.ndarray, Restore]:
    """Make bounds of single-variable rows and one row of parallel ones.

    Also returns one original row for each row that is left.
    """
    n = problem.columns
    # With the bounds as the first rows, both jobs are one.
    A = sparse.vstack([sparse.eye_array(n, format="csr"), problem.A], format="csr")
    A.eliminate_zeros()
    A.sort_indices()
    low, high = np.append(problem.low, problem.row_low), np.append(problem.high, problem.row_high)
    empty = np.diff(A.indptr) == 0
    if (low[empty] > SLACK).any() or (high[empty] < -SLACK).any():
        raise Contradiction
    rows = np.flatnonzero(~empty)
    A = A[rows]
    factor = np.sign(A.data[A.indptr[:-1]]) / row_maxima(A)
    A = scaled_rows(factor, A)
    low, high = np.sort([low[rows] * factor, high[rows] * factor], axis=0)

    group, leaders = _parallel_groups(A)
    equation = low == high
    sets_low, sets_high = _largest(group, low, equation), _largest(group, -high, equation)
    low, high = _uncrossed(low[sets_low], high[sets_high])
    whole = problem.integer
    low[:n][whole], high[:n][whole] = (
        np.ceil(low[:n][whole] - 1e-6),
        np.floor(high[:n][whole] + 1e-6),
    )
    if (low > high).any():
        raise Contradiction

    # Rows keep their sign, so that those of neighbouring steps can still be added up.
    sign = np.sign(factor[leaders[n:]])
    row_low, row_high = np.sort([low[n:] * sign, high[n:] * sign], axis=0)

    def restore(answer: Answer) -> Answer:
        if answer.y is None:
            return answer
        y, z = answer.duals
        merged = np.append(z, y * sign)
        binding = np.where(merged > 0, sets_low, sets_high)
        duals = np.zeros(n + problem.rows)
        duals[rows[binding]] = merged * factor[binding]
        return replace(answer, y=duals[n:], z=duals[:n])

    merged = replace(
        problem,
        A=scaled_rows(sign, A[leaders[n:]]),
        row_low=row_low,
        row_high=row_high,
        low=low[:n],
        high=high[:n],
    )
    return merged, rows[leaders[n:]] - n, restore


def _parallel_groups(A: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The group of each row, and each group's first row, for rows that are equal."""
    mix = np.random.default_rng(0).integers(1, 2**63, A.shape[1] + 1, dtype=np.uint64) * 2 + 1
    digits = np.round(A.data * 2.0**44).astype(np.int64).view(np.uint64)
    hashed = (digits + mix[-1]) * mix[A.indices]
    hashed = (hashed ^ (hashed >> np.uint64(29))) * mix[-1]
    keys = np.add.reduceat(hashed, A.indptr[:-1]) if A.shape[0] else hashed
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return np.argsort(order)[group], first[order]


def _largest(group: np.ndarray, values: np.ndarray, preferred: np.ndarray) -> np.ndarray:
    """The row of each group's largest value. Equations win ties, so that prices land on them."""
    best = np.full(group.max(initial=-1) + 1, -np.inf)
    np.maximum.at(best, group, values)
    winner = np.zeros(len(best), dtype=int)
    at_best = values == best[group]
    for rows in (np.flatnonzero(at_best), np.flatnonzero(at_best & preferred)):
        winner[group[rows]] = rows
    return winner


def _uncrossed(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    with np.errstate(invalid="ignore"):
        width = (high - low) / (1 + np.minimum(np.abs(low), np.abs(high)))
        middle = (low + high) / 2
    if (width < -SLACK).any():
        raise Contradiction
    return np.where(width < NARROW, middle, low), np.where(width < NARROW, middle, high)


def activity_range(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most that each row can be within the columns' bounds."""
    A = problem.A
    ends = np.sort([A.data * problem.low[A.indices], A.data * problem.high[A.indices]], axis=0)
    row = np.repeat(np.arange(problem.rows), np.diff(A.indptr))
    return np.bincount(row, ends[0], problem.rows), np.bincount(row, ends[1], problem.rows)


def propagated(problem: Problem, passes: int, margin: float) -> Problem:
    """Each row, with the bounds of its other variables, bounds each of its variables."""
    A, low, high = problem.A, problem.low.copy(), problem.high.copy()
    row = np.repeat(np.arange(problem.rows), np.diff(A.indptr))

    def of_the_others(terms: np.ndarray, infinity: float) -> np.ndarray:
        endless = np.isinf(terms)
        finite = np.where(endless, 0.0, terms)
        others = np.bincount(row, finite, problem.rows)[row] - finite
        return np.where(np.bincount(row, endless, problem.rows)[row] > endless, infinity, others)

    for _ in range(passes):
        least, most = _ordered(A.data * low[A.indices], A.data * high[A.indices])
        room = [
            problem.row_low[row] - of_the_others(most, np.inf),
            problem.row_high[row] - of_the_others(least, -np.inf),
        ]
        new_low, new_high = _ordered(room[0] / A.data, room[1] / A.data)
        room_to_spare = margin / np.minimum(np.abs(A.data), 1.0)
        np.maximum.at(low, A.indices, new_low - room_to_spare)
        np.minimum.at(high, A.indices, new_high + room_to_spare)
    return replace(problem, low=low, high=high)


def _ordered(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.minimum(a, b), np.maximum(a, b)


def _drop_idle_rows(problem: Problem) -> tuple[Problem, Restore]:
    """Drop the sides of inequalities that the bounds already ensure."""
    least, most = activity_range(problem)
    inequality = problem.row_low < problem.row_high
    low = np.where(inequality & (least >= problem.row_low - NARROW), -np.inf, problem.row_low)
    high = np.where(inequality & (most <= problem.row_high + NARROW), np.inf, problem.row_high)
    kept = np.isfinite(low) | np.isfinite(high)

    def restore(answer: Answer) -> Answer:
        return answer if answer.y is None else replace(answer, y=_spread(answer.y, kept))

    return replace(problem, row_low=low, row_high=high).only_rows(kept), restore


def _spread(values: np.ndarray, kept: np.ndarray) -> np.ndarray:
    spread = np.zeros(len(kept))
    spread[kept] = values
    return spread
