"""How far each row of a model reaches through time, for cutting windows and outages from it."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from pypsa_gas.model.builder import PREFIX
from pypsa_gas.model.linear import ABSENT
from pypsa_gas.optimization.labels import NO_STEP, ValuesByName
from pypsa_gas.optimization.scaling import Scaling
from pypsa_gas.solvers.presolve import with_propagated_bounds
from pypsa_gas.solvers.program import TOLERANCE

NEVER = np.iinfo(np.int32).max
# Patterns for the names of variables and constraints.
OF_GAS = f"^(?:{PREFIX}|Bus-pressure$)"
FINAL_LINEPACK = f"^{PREFIX}.*final_linepack$"
OPENING = f"^{PREFIX}.*_opening_"  # limits on the moment at which a step begins
BALANCES = "energy_balance|nodal_balance"


class TimeSpans:
    """The steps that each row of a whole model's `unmerged` program reaches, and each column."""

    def __init__(self, whole: Scaling) -> None:
        self.whole, A = whole, whole.unmerged.A
        self.step = whole.columns_in_time[0]
        self.own = whole.constraints.in_time[0][whole.row_labels]  # the step that a row is of
        self.of_gas = self.rows_named(OF_GAS)
        filled, steps = np.diff(A.indptr) > 0, self.step[A.indices]

        def over_each_row(extreme: np.ufunc, values: np.ndarray) -> np.ndarray:
            found = np.full(A.shape[0], NO_STEP)
            found[filled] = extreme.reduceat(values, A.indptr[:-1][filled])
            return found

        # The steps of each row's first and last column.
        self.last = over_each_row(np.maximum, steps)
        first = over_each_row(np.minimum, np.where(steps == NO_STEP, NEVER, steps))
        self.first = np.minimum(first, self.last)
        self.has_timeless = filled & (over_each_row(np.minimum, steps) == NO_STEP)

        # PyPSA's balances look only back. Where one has a later column, it wraps around the end.
        rows = np.flatnonzero(self.rows_named(BALANCES) & (self.last > self.own))
        entries = A[rows].tocoo()
        row, column = rows[entries.row], entries.col
        around = (self.step[column] > self.own[row]) & ~self.columns_named(OF_GAS)[column]
        around &= self.own[row] != NO_STEP
        self.wraps = np.isin(np.arange(A.shape[0]), row[around])
        self.wraps_to = np.full(A.shape[1], NEVER)  # the first step that leans on each column
        np.minimum.at(self.wraps_to, column[around], self.own[row[around]])

    def rows_named(self, pattern: str, elements: pd.Index | None = None) -> np.ndarray:
        return self.whole.constraints.marked(pattern, elements)[self.whole.row_labels]

    def columns_named(self, pattern: str, elements: pd.Index | None = None) -> np.ndarray:
        return self.whole.variables.marked(pattern, elements)[self.whole.column_labels]

    def scaled(self, values: ValuesByName, missing: float = 0.0) -> np.ndarray:
        """Return the value of each column."""
        x = values.by_label(self.whole.variables)[self.whole.column_labels] / self.whole.unit
        x = np.where(self.whole.unmerged.integer, np.round(x), x)
        return np.where(np.isnan(x), missing, x)

    @cached_property
    def ranges(self) -> tuple[np.ndarray, np.ndarray]:
        """The limits of each column, with those that PyPSA writes as rows."""
        program = self.whole.unmerged
        simple = (self.first == self.last) & (np.diff(program.A.indptr) <= 2) & ~self.of_gas
        bounded = with_propagated_bounds(
            program.only_rows(simple & ~self.rows_named(BALANCES)), 1, 0.0
        )
        return np.minimum(bounded.low, bounded.high), bounded.high

    @cached_property
    def _by_series_and_step(self) -> pd.Index:
        return pd.Index(self._key(slice(None), self.step))

    def _key(self, columns: np.ndarray | slice, step: np.ndarray | int) -> np.ndarray:
        return self.whole.columns_in_time[1][columns] * (len(self.whole.timeline) + 1) + step + 1

    def sibling(self, columns: np.ndarray, step: np.ndarray | int) -> np.ndarray:
        """Return the columns of the same series in another step, or ABSENT."""
        if not len(columns):
            return columns
        found = self._by_series_and_step.get_indexer(self._key(columns, step))
        return np.where(np.asarray(step) < 0, ABSENT, found)


def within_rounding(limits: np.ndarray, reach: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Bring the lower and upper limits of rows within `reach`, where rounding has put them beyond.

    Fixed columns of this total `size` met their rows only to the solvers' tolerance. A contract
    that is overdrawn by a millionth is used up, and does not make the rest infeasible.
    """
    (low, high), (least, most), allowed = limits, reach, 10 * TOLERANCE * (size + (size > 0))
    return np.array(
        [
            np.where(low <= most + allowed, np.minimum(low, most), low),
            np.where(high >= least - allowed, np.maximum(high, least), high),
        ]
    )
