"""Groups of binaries of which exactly one is 1, and how far a point is from each alternative."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pypsa_gas.solvers.presolve import activity_range
from pypsa_gas.solvers.program import QuadraticProgram
from pypsa_gas.solvers.sparse import row_maxima, scaled_rows, widened

# Interior-point solvers stall on a column that costs next to nothing and has no upper limit.
FARTHEST = 1e3


@dataclass(frozen=True)
class Choices:
    """An alternative holds where A·x ≤ limit in all of its rows. They have no binaries."""

    binary: np.ndarray  # the column of each alternative, group after group
    group: np.ndarray
    A: sparse.csr_array
    limit: np.ndarray
    owner: np.ndarray  # the alternative of each row

    @classmethod
    def of(cls, program: QuadraticProgram) -> Choices:
        free = program.integer & (program.low == 0) & (program.high == 1)
        of_binaries, rest = (program.A @ sparse.diags_array(1.0 * part) for part in (free, ~free))
        of_binaries.eliminate_zeros()
        rest.eliminate_zeros()
        members = sparse.csr_array(of_binaries[_exactly_one(program, of_binaries, rest)] != 0)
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
        return cls(members.indices, group, A, limit, np.tile(owner, 2)[binds])

    def __len__(self) -> int:
        return int(self.group.max(initial=-1)) + 1

    def distances(self, x: np.ndarray) -> np.ndarray:
        """Return the largest breach of each alternative's rows."""
        distance = np.zeros(len(self.binary))
        np.maximum.at(distance, self.owner, self.A @ x - self.limit)
        return distance

    def least(self, values: np.ndarray) -> np.ndarray:
        """Return the alternative of each group that has the least value."""
        order = np.lexsort((values, self.group))
        return order[np.searchsorted(self.group[order], np.arange(len(self)))]

    @cached_property
    def loosest(self) -> np.ndarray:
        """Whether each alternative is that of its group which ties the fewest columns together."""
        ties = np.where(np.diff(self.A.indptr) > 1, 1.0, -1e-3)
        chosen = self.least(np.bincount(self.owner, ties, len(self.binary)))
        return np.isin(np.arange(len(self.binary)), chosen)

    def choosing(self, x: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Return x with the binaries of these alternatives at 1, and the others at 0."""
        x = x.copy()
        x[self.binary] = 0.0
        x[self.binary[chosen]] = 1.0
        return x

    def priced(self, program: QuadraticProgram, prices: np.ndarray) -> QuadraticProgram:
        """Add a column for the distance from each alternative, at these prices."""
        rows = np.arange(len(self.owner))
        distance = sparse.csr_array(
            (-np.ones(len(rows)), (rows, self.owner)), shape=(len(rows), len(prices))
        )
        A = sparse.hstack([widened(self.A, len(rows), program.columns), distance], format="csr")
        return program.with_columns(prices, 0.0, FARTHEST).with_rows(A, -np.inf, self.limit)


def _exactly_one(
    program: QuadraticProgram, of_binaries: sparse.csr_array, rest: sparse.csr_array
) -> np.ndarray:
    """Return whether each row says that its binaries sum to 1."""
    count, level = np.diff(of_binaries.indptr), program.row_low
    row = np.repeat(np.arange(program.rows), count)
    unequal = np.bincount(row, ~np.isclose(of_binaries.data, level[row]), program.rows)
    return (level == program.row_high) & (np.diff(rest.indptr) == 0) & (count > 1) & (unequal == 0)
