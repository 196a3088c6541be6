"""The outer approximation of quadratic costs, since HiGHS takes only linear ones with integers.

Each square is replaced by its tangents. They lie below it, so the search's bound holds for the
true cost, and more are added until that bound is close enough.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from pypsa_gas.errors import GasError
from pypsa_gas.solvers.program import QuadraticProgram

# Further tangents lie at these shares of a variable's range, a fifth apart.
SMALL_SHARES = 0.8 ** np.arange(5, 65)[:, None]


class CostCuts:
    """A program with linear costs, which has a column above the tangents of each square."""

    def __init__(self, program: QuadraticProgram) -> None:
        diagonal = program.Q.diagonal()
        self._squared = np.flatnonzero(diagonal)
        if program.Q.count_nonzero() > len(self._squared) or (diagonal < 0).any():
            raise GasError(
                "The objective multiplies different variables or is not convex, and HiGHS cannot "
                "take that here. Use solver_name='scip' or 'gurobi'."
            )
        self._curvature = diagonal[self._squared]
        self._low, self._high = program.low[self._squared], program.high[self._squared]
        linear = replace(program, Q=sparse.csr_array(program.Q.shape))
        self.program = linear.with_columns(np.ones(len(self._squared)), 0.0, np.inf)

    def add_around(
        self, x: np.ndarray, spreads: tuple[float, ...] = (0.01, 0.04, 0.15, 0.5)
    ) -> None:
        """Add tangents at x, and at these shares of each column's range on both sides of it."""
        centre = x[self._squared]
        reach = np.minimum(self._high - self._low, 4 * np.abs(centre) + 10)
        shares = np.array([0.0, *spreads, *(-s for s in spreads)])[:, None]
        self._add_tangents(np.clip(centre + shares * reach, self._low, self._high))

    def add_throughout(self, pieces: int) -> None:
        """Add tangents that cut each column's range, which must be finite, into equal `pieces`."""
        low, high = self._low, self._high
        even = low + (high - low) * np.linspace(0.0, 1.0, pieces + 1)[:, None]
        # A capacity may be a huge number that stands for "no limit", with the dispatch far below.
        self._add_tangents(
            np.vstack([even, high * SMALL_SHARES, np.minimum(low, 0) * SMALL_SHARES])
        )

    def _add_tangents(self, at: np.ndarray) -> None:
        """Add a row for each new point of `at`, which is points by squares."""
        is_new = [(own != at[:k]).all(axis=0) & (own != 0) for k, own in enumerate(at)]
        point, square = np.nonzero(is_new)
        at, rows = at[point, square], np.arange(len(square))
        slope, value = (
            self._curvature[square] * at,
            self.program.columns - len(self._squared) + square,
        )
        entries = (
            np.append(np.ones(len(rows)), -slope),
            (np.tile(rows, 2), np.append(value, self._squared[square])),
        )
        cuts = sparse.csr_array(entries, shape=(len(rows), self.program.columns))
        self.program = self.program.with_rows(cuts, -slope * at / 2, np.inf)

    def extended(self, x: np.ndarray) -> np.ndarray:
        """Return x with the value of each square appended, as a point of `program`."""
        return np.append(x, self._curvature * x[self._squared] ** 2 / 2)
