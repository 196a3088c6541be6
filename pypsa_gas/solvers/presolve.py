"""Reductions that interior-point solvers need and PIQP lacks, with the duals carried back.

Modelling layers write every limit as a row, and fixed integers leave pairs of rows that together
are an equation. Neither has an interior.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pypsa_gas.solvers.program import QuadraticProgram, Solution, row_maxima, scaled_rows

Restore = Callable[[Solution], Solution]

# Limits may cross by this share of their size through rounding.
CROSSING_TOLERANCE = 1e-9
# A range narrower than this counts as one value.
EQUAL_TOLERANCE = 1e-10


class InfeasibleLimits(Exception):
    """The error for limits of a row or a column that exclude each other."""


@dataclass(frozen=True)
class Reduction:
    """A presolved program, and the steps that carry its solution back to the original."""

    program: QuadraticProgram
    columns: np.ndarray  # of the original, that are left
    steps: list[Restore]

    def restore(self, solution: Solution) -> Solution:
        """Return a solution of the presolved program as one of the original."""
        for step in reversed(self.steps) if solution.solved else ():
            solution = step(solution)
        return solution


def presolve(program: QuadraticProgram, needed: np.ndarray | tuple[()] = ()) -> Reduction:
    """Remove fixed and slack columns, and rows that are bounds, parallel or redundant.

    The `needed` columns appear in equations outside the program, so they do not count as slack.
    """
    columns, steps = np.arange(program.columns), []
    while True:
        program, kept, of_fixed = _drop_fixed_columns(program)
        columns = columns[kept]
        program, kept, of_slacks = _drop_slack_columns(program, np.isin(columns, needed))
        columns = columns[kept]
        program, _, of_rows = merge_rows(program)
        steps += [of_fixed, of_slacks, of_rows]
        if not (program.low == program.high).any():
            break
    program, restore = _drop_redundant_rows(program)
    steps.append(restore)
    while (substituted := _substitute_tied_capacities(program)) is not None:
        program = substituted[0]
        steps.append(substituted[1])
    return Reduction(program, columns, steps)


def _substitute_tied_capacities(
    program: QuadraticProgram,
) -> tuple[QuadraticProgram, Restore] | None:
    """Where an equation ties two capacities, put the first in the other's place in all other rows.

    A capacity stands in every step, so the work of a factorisation grows with their number squared.
    Return None if there is no such pair.
    """
    A, equations = program.A, program.row_low == program.row_high
    if program.steps is None:
        return None
    is_capacity = (
        (program.steps < 0)
        & (np.bincount(A.indices, minlength=program.columns) > 2)
        & ~program.integer
    )
    rows = np.flatnonzero(equations & (np.diff(A.indptr) == 2))
    first, second = A.indices[A.indptr[rows]], A.indices[A.indptr[rows] + 1]
    rows, first, second = (
        own[is_capacity[first] & is_capacity[second]] for own in (rows, first, second)
    )
    # In one round, a column goes only once, and none goes that takes another's place.
    goes = np.intersect1d(
        np.unique(second, return_index=True)[1], np.flatnonzero(~np.isin(second, first))
    )
    if not len(rows := rows[goes]):
        return None
    pivots = sparse.csr_array((1 / A.data[A.indptr[rows] + 1], (second[goes], rows)), A.shape[::-1])
    multiples = scaled_rows(1.0 * ~np.isin(np.arange(program.rows), rows), A @ pivots)
    shift = multiples @ np.where(equations, program.row_low, 0.0)
    A = sparse.csr_array(A - multiples @ A)
    A.data[np.abs(A.data) < 1e-13] = 0.0
    A.eliminate_zeros()

    def restore(solution: Solution) -> Solution:
        y = solution.row_duals
        return solution if y is None else replace(solution, row_duals=y - multiples.T @ y)

    return replace(
        program, A=A, row_low=program.row_low - shift, row_high=program.row_high - shift
    ), restore


def _drop_fixed_columns(program: QuadraticProgram) -> tuple[QuadraticProgram, np.ndarray, Restore]:
    """Return the program without its fixed columns, the mask of the rest, and the postsolve."""
    kept = program.low != program.high
    values = np.where(kept, 0.0, program.low)

    def restore(solution: Solution) -> Solution:
        x = values.copy()
        x[kept] = solution.x
        if solution.row_duals is None:
            return replace(solution, x=x)
        z = program.c + program.Q @ x - program.A.T @ solution.row_duals
        z[kept] = solution.column_duals
        return replace(solution, x=x, column_duals=z)

    return (program if kept.all() else program.only_columns(kept, values)), kept, restore


def _drop_slack_columns(
    program: QuadraticProgram, needed: np.ndarray
) -> tuple[QuadraticProgram, np.ndarray, Restore]:
    """Remove each free column that costs nothing and is in one equation, with that equation.

    Such a column only reports a value, which the postsolve computes.
    """
    uses = np.bincount(program.A.indices, minlength=program.columns)
    free = np.isinf(program.low) & np.isinf(program.high) & ~program.integer & ~needed
    candidate = free & (uses == 1) & (program.c == 0) & (np.diff(program.Q.indptr) == 0)
    entries = np.flatnonzero(candidate[program.A.indices] & (program.A.data != 0))
    rows = np.searchsorted(program.A.indptr, entries, side="right") - 1
    rows, first = np.unique(rows, return_index=True)
    equation = program.row_low[rows] == program.row_high[rows]
    rows, entries = rows[equation], entries[first][equation]
    columns = program.A.indices[entries]
    kept, kept_rows = np.ones(program.columns, dtype=bool), np.ones(program.rows, dtype=bool)
    kept[columns] = kept_rows[rows] = False
    if not len(rows):
        return program, kept, lambda solution: solution

    def restore(solution: Solution) -> Solution:
        x = _scattered(solution.x, kept)
        x[columns] = (program.row_low[rows] - program.A[rows] @ x) / program.A.data[entries]
        if solution.row_duals is None:
            return replace(solution, x=x)
        y, z = solution.duals
        return replace(
            solution, x=x, row_duals=_scattered(y, kept_rows), column_duals=_scattered(z, kept)
        )

    return (
        program.only_rows(kept_rows).only_columns(kept, np.zeros(program.columns)),
        kept,
        restore,
    )


def merge_rows(program: QuadraticProgram) -> tuple[QuadraticProgram, np.ndarray, Restore]:
    """Make bounds of single-variable rows and one row of parallel ones.

    Also returns one original row for each row that is left.
    """
    n = program.columns
    # With the bounds as the first rows, both jobs are one.
    A = sparse.vstack([sparse.eye_array(n, format="csr"), program.A], format="csr")
    A.eliminate_zeros()
    A.sort_indices()
    low, high = np.append(program.low, program.row_low), np.append(program.high, program.row_high)
    empty = np.diff(A.indptr) == 0
    if (low[empty] > CROSSING_TOLERANCE).any() or (high[empty] < -CROSSING_TOLERANCE).any():
        raise InfeasibleLimits
    rows = np.flatnonzero(~empty)
    A = A[rows]
    factor = np.sign(A.data[A.indptr[:-1]]) / row_maxima(A)
    A = scaled_rows(factor, A)
    low, high = _scaled_limits(low[rows], high[rows], factor)

    group, first_rows = _parallel_groups(A)
    equation = low == high
    sets_low, sets_high = _largest(group, low, equation), _largest(group, -high, equation)
    low, high = _uncrossed(low[sets_low], high[sets_high])
    whole = program.integer
    low[:n][whole], high[:n][whole] = (
        np.ceil(low[:n][whole] - 1e-6),
        np.floor(high[:n][whole] + 1e-6),
    )
    if (low > high).any():
        raise InfeasibleLimits

    # Rows keep their sign, so that those of neighbouring steps can still be added up.
    sign = np.sign(factor[first_rows[n:]])
    row_low, row_high = _scaled_limits(low[n:], high[n:], sign)

    def restore(solution: Solution) -> Solution:
        if solution.row_duals is None:
            return solution
        y, z = solution.duals
        merged = np.append(z, y * sign)
        binding = np.where(merged > 0, sets_low, sets_high)
        duals = np.zeros(n + program.rows)
        duals[rows[binding]] = merged * factor[binding]
        return replace(solution, row_duals=duals[n:], column_duals=duals[:n])

    merged = replace(
        program,
        A=scaled_rows(sign, A[first_rows[n:]]),
        row_low=row_low,
        row_high=row_high,
        low=low[:n],
        high=high[:n],
    )
    return merged, rows[first_rows[n:]] - n, restore


def _scaled_limits(
    low: np.ndarray, high: np.ndarray, factor: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the limits of rows that are multiplied by `factor`.

    A negative factor swaps the limits. Limits that cross must still cross afterwards.
    """
    return np.where(factor > 0, low, high) * factor, np.where(factor > 0, high, low) * factor


def _parallel_groups(A: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Group equal rows, and return the group of each row and the first row of each group."""
    multipliers = (
        np.random.default_rng(0).integers(1, 2**63, A.shape[1] + 1, dtype=np.uint64) * 2 + 1
    )
    digits = np.round(A.data * 2.0**44).astype(np.int64).view(np.uint64)
    hashed = (digits + multipliers[-1]) * multipliers[A.indices]
    hashed = (hashed ^ (hashed >> np.uint64(29))) * multipliers[-1]
    keys = np.add.reduceat(hashed, A.indptr[:-1]) if A.shape[0] else hashed
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return np.argsort(order)[group], first[order]


def _largest(group: np.ndarray, values: np.ndarray, preferred: np.ndarray) -> np.ndarray:
    """Return the row of each group's largest value. Equations win ties, to get the prices."""
    best = np.full(group.max(initial=-1) + 1, -np.inf)
    np.maximum.at(best, group, values)
    winner = np.zeros(len(best), dtype=int)
    at_best = values == best[group]
    for rows in (np.flatnonzero(at_best), np.flatnonzero(at_best & preferred)):
        winner[group[rows]] = rows
    return winner


def _uncrossed(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the limits, made equal where they nearly are. Refuse those that truly cross."""
    with np.errstate(invalid="ignore"):
        width = (high - low) / (1 + np.minimum(np.abs(low), np.abs(high)))
        middle = (low + high) / 2
    if (width < -CROSSING_TOLERANCE).any() or np.isposinf(low).any() or np.isneginf(high).any():
        raise InfeasibleLimits
    return np.where(width < EQUAL_TOLERANCE, middle, low), np.where(
        width < EQUAL_TOLERANCE, middle, high
    )


def activity_range(program: QuadraticProgram) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the most that each row can be within the columns' bounds."""
    A = program.A
    ends = np.sort([A.data * program.low[A.indices], A.data * program.high[A.indices]], axis=0)
    row = np.repeat(np.arange(A.shape[0]), np.diff(A.indptr))
    return np.bincount(row, ends[0], A.shape[0]), np.bincount(row, ends[1], A.shape[0])


def with_propagated_bounds(
    program: QuadraticProgram, passes: int, margin: float
) -> QuadraticProgram:
    """Return the program with its bounds tightened by so many `passes` of bound propagation.

    Each row, with the bounds of its other variables, bounds each of its variables. Each new bound
    is relaxed by `margin`.
    """
    A, low, high = program.A, program.low.copy(), program.high.copy()
    row = np.repeat(np.arange(program.rows), np.diff(A.indptr))

    def of_the_others(terms: np.ndarray, infinity: float) -> np.ndarray:
        infinite = np.isinf(terms)
        finite = np.where(infinite, 0.0, terms)
        others = np.bincount(row, finite, program.rows)[row] - finite
        return np.where(np.bincount(row, infinite, program.rows)[row] > infinite, infinity, others)

    for _ in range(passes):
        least, most = _ordered(A.data * low[A.indices], A.data * high[A.indices])
        room = [
            program.row_low[row] - of_the_others(most, np.inf),
            program.row_high[row] - of_the_others(least, -np.inf),
        ]
        new_low, new_high = _ordered(room[0] / A.data, room[1] / A.data)
        room_to_spare = margin / np.minimum(np.abs(A.data), 1.0)
        np.maximum.at(low, A.indices, new_low - room_to_spare)
        np.minimum.at(high, A.indices, new_high + room_to_spare)
    return replace(program, low=low, high=high)


def _ordered(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.minimum(a, b), np.maximum(a, b)


def _drop_redundant_rows(program: QuadraticProgram) -> tuple[QuadraticProgram, Restore]:
    """Drop the sides of inequalities that the bounds already ensure."""
    least, most = activity_range(program)
    inequality = program.row_low < program.row_high
    low = np.where(
        inequality & (least >= program.row_low - EQUAL_TOLERANCE), -np.inf, program.row_low
    )
    high = np.where(
        inequality & (most <= program.row_high + EQUAL_TOLERANCE), np.inf, program.row_high
    )
    kept = np.isfinite(low) | np.isfinite(high)

    def restore(solution: Solution) -> Solution:
        return (
            solution
            if solution.row_duals is None
            else replace(solution, row_duals=_scattered(solution.row_duals, kept))
        )

    return replace(program, row_low=low, row_high=high).only_rows(kept), restore


def _scattered(values: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Return `values` at the `kept` positions, with zeros elsewhere."""
    spread = np.zeros(len(kept))
    spread[kept] = values
    return spread
