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


class CostCuts:
    """A program with linear costs, which has a column above the tangents of each square."""

    def __init__(self, program: QuadraticProgram) -> None:
        diagonal = program.Q.diagonal()
        self._squared = np.flatnonzero(diagonal)
        if program.Q.count_nonzero() > len(self._squared) or (diagonal < 0).any():
            raise GasError(
                "The objective multiplies different variables or is not convex, and HiGHS cannot "
                "take that here. Use solver_name='scip' (pip install pyscipopt) or 'gurobi'."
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
        rows = np.arange(len(centre))
        values = self.program.columns - len(centre) + rows
        added: list[np.ndarray] = []
        for share in (0.0, *spreads, *(-s for s in spreads)):
            at = np.clip(centre + share * reach, self._low, self._high)
            new = np.all([at != earlier for earlier in added] + [at != 0], axis=0)
            added.append(at)
            slope = self._curvature * at
            entries = (
                np.append(np.ones(len(rows)), -slope),
                (np.tile(rows, 2), np.append(values, self._squared)),
            )
            cuts = sparse.csr_array(entries, shape=(len(rows), self.program.columns))
            self.program = self.program.with_rows(cuts[new], (-slope * at / 2)[new], np.inf)

    def extended(self, x: np.ndarray) -> np.ndarray:
        """Return x with the value of each square appended, as a point of `program`."""
        return np.append(x, self._curvature * x[self._squared] ** 2 / 2)
