"""The modes of the free switches, each with the rows that hold while it is chosen."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pypsa_gas.optimization.scaled_problem import ScaledProblem
from pypsa_gas.solvers.presolve import activity_range
from pypsa_gas.solvers.program import QuadraticProgram, row_maxima, scaled_rows
from pypsa_gas.solvers.solver import Solver


@dataclass(frozen=True)
class Disjunctions:
    """An alternative holds where A·x ≤ limit in all of its rows. They have no binaries."""

    binary: np.ndarray  # the column of each alternative, group after group
    group: np.ndarray
    A: sparse.csr_array
    limit: np.ndarray
    owner: np.ndarray  # the alternative of each row
    # The rows of binaries alone, and their columns, if any of them tie groups to something else.
    ties: tuple[QuadraticProgram, np.ndarray] | None
    pairs: sparse.csr_array  # the equations between two columns, such as those of short pipes

    @classmethod
    def of(cls, problem: ScaledProblem) -> Disjunctions:
        """Return the declared disjunctions that still have a choice, with their present rows."""
        program = problem.program
        free = program.integer & (program.low == 0) & (program.high == 1)
        fixed = program.integer & (program.low == program.high)
        given = program.A @ np.where(fixed, program.low, 0.0)
        program = replace(
            program, row_low=program.row_low - given, row_high=program.row_high - given
        )
        of_binaries, rest = (
            program.A @ sparse.diags_array(1.0 * part) for part in (free, ~free & ~fixed)
        )
        of_binaries.eliminate_zeros()
        rest.eliminate_zeros()
        members = _open_groups(problem.disjunctions, free, fixed & (program.low == 0))
        group = np.repeat(np.arange(members.shape[0]), np.diff(members.indptr))
        # A row that ties several groups together says nothing of any one alternative.
        touched = sparse.csr_array((of_binaries != 0).astype(int) @ members.T.astype(int))
        own = (touched.sum(axis=1) == np.diff(of_binaries.indptr)) & (np.diff(touched.indptr) == 1)
        rows = np.flatnonzero(own & (np.diff(rest.indptr) > 0))
        at, owner = touched[rows][:, group].nonzero()
        rows = rows[at]
        shift = of_binaries[rows, members.indices[owner]] if len(rows) else np.empty(0)
        A = sparse.vstack([rest[rows], -rest[rows]], format="csr")
        limit = np.append(program.row_high[rows] - shift, shift - program.row_low[rows])
        blank = program.only_rows(np.zeros(program.rows, dtype=bool))
        binds = activity_range(blank.with_rows(A, -np.inf, limit))[1] > limit + 1e-9
        factor = 1 / row_maxima(A[binds])
        A, limit = scaled_rows(factor, A[binds]), limit[binds] * factor
        pure, ties = (np.diff(rest.indptr) == 0) & (np.diff(of_binaries.indptr) > 0), None
        if (pure & ~own & (np.diff(touched.indptr) > 0)).any():
            columns = np.zeros(program.columns, dtype=bool)
            columns[of_binaries[pure].indices] = True
            small = program.only_rows(pure).only_columns(columns, np.zeros(program.columns))
            ties = replace(small, Q=0 * small.Q, offset=0.0), np.flatnonzero(columns)
        pairs = rest[(np.diff(rest.indptr) == 2) & (program.row_low == program.row_high)]
        return cls(members.indices, group, A, limit, np.tile(owner, 2)[binds], ties, abs(pairs))

    def __len__(self) -> int:
        return int(self.group.max(initial=-1)) + 1

    def distances(self, x: np.ndarray) -> np.ndarray:
        """Return the largest breach of each alternative's rows."""
        distance = np.zeros(len(self.binary))
        np.maximum.at(distance, self.owner, self.A @ x - self.limit)
        return distance

    def changed(self, x: np.ndarray, other: np.ndarray) -> int:
        """Return how many groups have different alternatives at two points."""
        return int((x[self.binary] - other[self.binary] > 0.5).sum())

    def least(self, values: np.ndarray) -> np.ndarray:
        """Return the alternative of each group that has the least value."""
        order = np.lexsort((values, self.group))
        return order[np.searchsorted(self.group[order], np.arange(len(self)))]

    @cached_property
    def tightness(self) -> np.ndarray:
        """The rough number of each alternative's rows that tie columns together."""
        ties = np.where(np.diff(self.A.indptr) > 1, 1.0, -1e-3)
        return np.bincount(self.owner, ties, len(self.binary))

    @cached_property
    def loosest(self) -> np.ndarray:
        """Whether each alternative is the least tight of its group, which mostly means closed."""
        return np.isin(np.arange(len(self.binary)), self.least(self.tightness))

    @cached_property
    def neighbours(self) -> sparse.csr_array:
        """The matrix of groups by groups that is 1 where they share a column, or an equal one."""
        place = connected_components(self.pairs.T @ self.pairs, directed=False)[1]
        row, column = self.A.nonzero()
        entries = np.ones(len(row)), (self.group[self.owner[row]], place[column])
        used = sparse.csr_array(entries, (len(self), len(place)))
        return sparse.csr_array(used @ used.T + sparse.eye_array(len(self))).sign()

    def choosing(self, x: np.ndarray, values: np.ndarray, solver: Solver) -> np.ndarray:
        """Return x with the binaries set to the alternatives of least value that go together."""
        x, least = x.copy(), self.least(values)
        x[self.binary] = 0.0
        x[self.binary[least]] = 1.0
        if self.ties is not None:
            (program, columns), cost = self.ties, np.zeros(len(x))
            excess = values - values[least][self.group]
            cost[self.binary] = np.sqrt(excess / excess.max(initial=1e-12)) + 1e-4 * (
                1 - x[self.binary]
            )
            if (
                found := solver.mixed_integer(replace(program, c=cost[columns]), 1e-2, None, 1)
            ).solved:
                x[columns] = np.round(found.x)
        return x


def _open_groups(binaries: np.ndarray, free: np.ndarray, off: np.ndarray) -> sparse.csr_array:
    """Return groups by columns, with a 1 for each free binary of a group that has several."""
    is_free, is_off = np.append(free, False)[binaries], np.append(off, True)[binaries]
    is_open = (is_free | is_off).all(axis=1) & (is_free.sum(axis=1) > 1)
    group, position = np.nonzero(is_free[is_open])
    entries = np.ones(len(group), dtype=bool), (group, binaries[is_open][group, position])
    return sparse.csr_array(entries, shape=(is_open.sum(), len(free)))
