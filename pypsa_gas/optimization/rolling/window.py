"""One window, cut from the model of a stretch.

Columns before the window are fixed at their solved values, and those after it are dropped. So every
row that ends in the window holds as PyPSA or the user wrote it. A row that reaches past the end
gets what the dropped columns leave of it, and a budget gets its share. What is cyclic ends each
window as it began the first. Those three are guides, which give way if nothing else is feasible.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from pypsa_gas.model.linear import ABSENT
from pypsa_gas.optimization.labels import NO_STEP, ValuesByName
from pypsa_gas.optimization.scaling import LEVELS, Scaling
from pypsa_gas.optimization.spans import FINAL_LINEPACK, NEVER, OPENING, TimeSpans, within_rounding
from pypsa_gas.solvers.presolve import activity_range
from pypsa_gas.solvers.program import TOLERANCE, QuadraticProgram

# Leaving a guide costs this many times what the dearest variable does.
DEARER = 100.0

Limits = np.ndarray  # the lower and the upper limit of each row


@dataclass(frozen=True)
class Budgets:
    """What a stretch must know of the whole horizon to pace the rows that span it."""

    due: np.ndarray | None  # the weight of all steps before and after each one, or None if greedy
    complete: bool  # whether the stretch has every step that is still to come
    spent: ValuesByName  # in the steps that it lacks
    initial_levels: ValuesByName


@dataclass
class Window:
    spans: TimeSpans
    steps: slice
    solved: ValuesByName
    budgets: Budgets
    is_foreseen: bool  # whether the window before has looked ahead to its first step
    elastic: bool = False  # whether guides may be left at a price
    reached: ValuesByName | None = None  # a schedule that the guides are widened to allow
    # These are known once it has been cut.
    paced: list[str] = field(default_factory=list)
    guided: bool = False

    def __call__(self, whole: Scaling) -> Scaling:
        spans = self.spans if self.spans.whole is whole else TimeSpans(whole)
        rows = _Rows(self, spans)
        tied = rows.ties()
        free = np.array([[-np.inf], [np.inf]]).repeat(tied.shape[0], axis=1)
        musts, guides = rows.limits()
        musts, guides = np.hstack([musts, free]), np.hstack([guides, np.zeros(free.shape)])
        A = sparse.vstack([rows.A, tied], format="csr")

        shift, size = A @ rows.past, abs(A) @ np.abs(rows.past + rows.promised)
        reach = np.array(activity_range(replace(rows.ranges, A=A))) + shift
        musts = within_rounding(musts, reach, size)
        guides = np.array([np.minimum(guides[0], reach[1]), np.maximum(guides[1], reach[0])])
        if self.reached is not None:
            now = A @ np.where(rows.live, spans.scaled(self.reached), rows.past)
            guides = _widened(guides, now)
        low, high = np.clip(guides, *musts)

        used = abs(A) @ rows.live > 0
        program = replace(rows.program, A=A, row_low=low, row_high=high)
        part = rows.scaling.with_program(program).only_rows(used)
        part = part.only_columns(rows.live, np.where(rows.is_past, rows.past, np.nan), self.steps)
        with np.errstate(invalid="ignore"):
            room = np.nan_to_num([low - musts[0], musts[1] - high], posinf=np.inf)[:, used]
        self.guided, self.paced = bool(room.any()), rows.paced(used)
        return part.with_program(_elastic(part.unmerged, room)) if self.elastic else part


def _widened(guides: Limits, now: np.ndarray) -> Limits:
    beyond = now - np.clip(now, *guides)
    now = now + np.sign(beyond) * (np.abs(beyond) / 1000 + TOLERANCE)
    return np.array([np.minimum(guides[0], now), np.maximum(guides[1], now)])


def _elastic(program: QuadraticProgram, room: np.ndarray) -> QuadraticProgram:
    side, row = np.nonzero(room)
    entries = sparse.csr_array(
        (1.0 - 2 * side, (row, np.arange(len(row)))), (program.rows, len(row))
    )
    return program.with_slacks(
        entries, DEARER * np.abs(program.c).max(initial=1.0), room[side, row]
    )


class _Rows:
    """The rows that bear on a window, still over all columns of the stretch."""

    def __init__(self, window: Window, spans: TimeSpans) -> None:
        self._spans, self._budgets = spans, window.budgets
        self._start, self._stop = start, stop = window.steps.start, window.steps.stop
        step, opens = spans.step, spans.wraps_to

        reaches = spans.last >= stop
        bears = (spans.first < stop) & ((spans.last >= start) | spans.has_timeless)
        bears |= reaches & (spans.own == NO_STEP)
        bears &= ~(spans.of_gas & reaches) & ~(spans.wraps & (spans.own < start))
        bears &= ~spans.rows_named(FINAL_LINEPACK) | (spans.own == stop - 1)
        if not window.is_foreseen:
            bears &= ~spans.rows_named(OPENING) | (spans.own != start)
        self._index = np.flatnonzero(bears)
        self.scaling = spans.whole.only_rows(self._index)

        # The first steps lean on the last ones of the horizon, which are chosen then and stay.
        self.is_past = (step != NO_STEP) & (step < start)
        self.live = ~self.is_past & ((step < stop) | (opens < stop))
        x, promised = spans.scaled(window.solved), self.live & (opens < start)
        self.past, self.promised = x * self.is_past, x * promised
        program, present = self.scaling.unmerged, sparse.diags_array(1.0 * (step < stop))
        program = replace(program, c=present @ program.c, Q=present @ program.Q @ present)
        low, high = (
            np.where(step >= stop, *pair)
            for pair in zip(spans.ranges, (program.low, program.high), strict=True)
        )
        self.program = replace(program, low=low, high=high).fixing(promised, x[promised])
        low, high = (np.where(promised, x, limit) * 1.0 for limit in spans.ranges)
        self.ranges = replace(
            program, low=np.where(self.is_past, 0, low), high=np.where(self.is_past, 0, high)
        )

        self._entries = entries = program.A.tocoo()
        own, wraps = spans.own[self._index], spans.wraps[self._index]
        self._later = (step[entries.col] >= stop) & ~(wraps[entries.row] & self.live[entries.col])
        self._reaching = np.bincount(entries.row, self._later, program.rows) > 0
        self._is_budget = self._reaching & (own == NO_STEP)

    @cached_property
    def _final_levels(self) -> np.ndarray:
        """Which entries are a level of storage that a budget takes once, as one of CO2 does."""
        whole, row, column = self._spans.whole, self._entries.row, self._entries.col
        found = self._is_budget[row] & whole.variables.marked(LEVELS)[whole.column_labels[column]]
        pairs = pd.DataFrame({"row": row[found], "series": whole.columns_in_time[1][column[found]]})
        found[found] = ~pairs.duplicated(keep=False).to_numpy()
        return found & self._later

    def _matrix(self, chosen: np.ndarray, step: int | None = None) -> sparse.csr_array:
        """Return the chosen entries, moved along their series to any `step` given."""
        entries, column = self._entries, self._entries.col[chosen]
        column = column if step is None else self._spans.sibling(column, step)
        return sparse.csr_array(
            (entries.data[chosen], (entries.row[chosen], column)), entries.shape
        )

    @property
    def A(self) -> sparse.csr_array:
        return self._matrix(~self._later) + self._matrix(self._final_levels, self._stop - 1)

    def limits(self) -> tuple[Limits, Limits]:
        """Return what each row must meet in the past and the window together, and its guide."""
        whole, program, levels = self._spans.whole, self.program, self._final_levels
        spent = np.nan_to_num(self._budgets.spent.by_label(whole.constraints))
        limits = np.array([program.row_low, program.row_high])
        limits = limits - spent[self.scaling.row_labels] * self.scaling.row_factor
        later = np.array(
            activity_range(replace(self.ranges, A=self._matrix(self._later & ~levels)))
        )
        has_level = np.bincount(self._entries.row, levels, program.rows) > 0
        endless = np.array([[-np.inf], [np.inf]])
        unseen = self._is_budget & (not self._budgets.complete) & (later * np.sign(endless) > 0)
        left = limits - np.where(has_level | unseen, endless, later)[::-1]
        paced = np.clip(self._paced(limits, has_level), *left)
        local = self._reaching & ~self._is_budget
        return np.where(local, endless, left), np.where(self._is_budget, paced, left)

    def _paced(self, limits: Limits, has_level: np.ndarray) -> Limits:
        """Return limits that leave the later steps their share of what is left of each row."""
        spans, start, due = self._spans, self._start, self._budgets.due
        levels = self.past if start else spans.scaled(self._budgets.initial_levels)
        done = self._matrix(~self._later) @ self.past
        done = done + self._matrix(self._final_levels, max(start - 1, 0)) @ levels
        if due is None:
            return np.where([limits[0] <= done, limits[1] >= done], limits, [[-np.inf], [np.inf]])
        first, last = spans.first[self._index], spans.last[self._index]
        begun = due[0, np.where(has_level, start, np.maximum(first, start))]
        with np.errstate(divide="ignore", invalid="ignore"):
            share = np.nan_to_num((due[1, self._stop - 1] - begun) / (due[1, last] - begun), nan=1)
            paced = np.where(np.isinf(limits), limits, done + share.clip(0, 1) * (limits - done))
        # A count, such as that of maintenance, cannot be split.
        counts = abs(self.A) @ ~self.program.integer == 0
        whole = paced / (factor := self.scaling.row_factor)
        return np.where(
            counts, [np.floor(whole[0] + 1e-9), np.ceil(whole[1] - 1e-9)] * factor, paced
        )

    def ties(self) -> sparse.csr_array:
        """Return rows that are 0 where the window ends as the horizon must."""
        spans = self._spans
        last = np.flatnonzero(self.live & (spans.step >= self._stop))
        here = spans.sibling(last, spans.step[last] - len(spans.whole.timeline) + self._stop)
        free = (here != ABSENT) & self.live[here] & (spans.wraps_to[here] == NEVER)
        identity = sparse.eye_array(len(self.live), format="csr")
        return identity[here[free]] - identity[last[free]]

    def paced(self, used: np.ndarray) -> list[str]:
        """Return the names of the budgets of which the window gets a share."""
        labels = self.scaling.row_labels[self._is_budget & used[: self.program.rows]]
        return self._spans.whole.constraints.names_of(labels)
