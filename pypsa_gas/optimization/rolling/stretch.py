"""The model of a long stretch of snapshots, from which windows are solved in turn.

Besides its windows, a stretch has the steps just before and after them, and the first and last of
the horizon. So every row that touches a window is the one that the whole model would have, and
nothing is known here of how PyPSA starts or ends a horizon.
"""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from pypsa_gas.components.arrays.grid import build_grid
from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.state import State
from pypsa_gas.features import all_features
from pypsa_gas.optimization.labels import NO_STEP, Labels, ValuesByName
from pypsa_gas.optimization.options import Options
from pypsa_gas.optimization.problem import Problem
from pypsa_gas.optimization.rolling.window import Budgets, Window
from pypsa_gas.optimization.scaling import ModelSolution
from pypsa_gas.optimization.spans import TimeSpans
from pypsa_gas.result import Result

if TYPE_CHECKING:
    from pypsa import Network

OFF_PACE = (
    "There was no schedule at the pace of the budgets, or with what is cyclic back at its start, "
    "so the window departed from those."
)
_INITIAL = {"Store-e": "e_initial", "StorageUnit-state_of_charge": "state_of_charge_initial"}


def reach(n: Network) -> int:
    """Return a number of steps that none of PyPSA's rows spans, apart from totals."""

    def longest(pattern: str) -> float:
        tables = (c.static.filter(regex=pattern).fillna(0).to_numpy(float) for c in n.components)
        return max(table.max(initial=0.0) for table in tables)

    weights = n.snapshot_weightings.generators
    hours = longest(r"^(delay\d*|maintenance_duration)$") / max(weights.min(), 1e-9)
    return 1 + math.ceil(min(max(longest("^min_(up|down)_time$"), hours), len(weights)))


@dataclass(frozen=True)
class Carried:
    """What the stretches so far hand to the next."""

    positions: np.ndarray  # in the horizon, of the last one's steps
    solved: ValuesByName
    spent: ValuesByName
    state: State
    initial: State


class Stretch:
    def __init__(
        self,
        n: Network,
        options: Options,
        positions: np.ndarray,
        first: slice,
        due: np.ndarray | None,
        before: Carried | None,
    ) -> None:
        """Build the model of `n`, which holds the steps at `positions`, from the window `first`.

        The stretch that opens the horizon has that window alone, since `start` applies to it.
        """
        self.positions, self._before = positions, before
        timeline, seam = Timeline.of(n), first.start if before else first.stop
        opens = (np.diff(positions, prepend=-2) > 1) | (positions == seam)
        grid = build_grid(n, replace(timeline, first=opens), options.segment_length, math.inf)
        grid = replace(grid, friction=options.friction)
        if before is None:
            self.problem = Problem(n, grid, options)
        else:
            checked_once = options.of_pypsa | {"consistency_check": False}
            self.problem = Problem(
                n,
                grid,
                replace(options, start=before.state, of_pypsa=checked_once),
                before.initial,
                refilled=options.start == "cyclic",
            )
        self.problem.build()
        self._spans = TimeSpans(self.problem.scaling)
        self._solved = (
            before.solved.moved(before.positions, positions) if before else ValuesByName()
        )
        self._row_duals, self._column_duals = ValuesByName(), ValuesByName()
        self._budgets = Budgets(
            None if due is None else due[:, positions],
            bool((np.diff(positions[positions >= first.start]) == 1).all()),
            before.spent if before else ValuesByName(),
            _initial_levels(n, self._spans.whole.variables),
        )
        self._kept = slice(self._local(first).start, self._local(first).start)
        self._answer = ModelSolution("optimal")
        self.paced: dict[str, None] = {}

    def _local(self, steps: slice) -> slice:
        start = int(np.searchsorted(self.positions, steps.start))
        return slice(start, start + steps.stop - steps.start)

    def needs_whole_horizon(self, most: int) -> bool:
        """Return whether anything of the user's spans `most` steps, and so may span more."""
        spans, own = self._spans, self.problem.users_own
        variables, constraints = spans.whole.variables, spans.whole.constraints
        spanning = (spans.own == NO_STEP) | (spans.last - spans.first >= most)
        names = constraints.names_of(spans.whole.row_labels[spanning])
        return bool(own & {*names, *(name for name, block in variables if not block.timed)})

    def solve(self, steps: slice, kept: int, goes_on: bool, is_foreseen: bool) -> ModelSolution:
        """Solve a window of the horizon, and keep so many of its steps."""
        problem, steps = self.problem, self._local(steps)
        problem.deadline = time.perf_counter() + (problem.options.time_limit or math.inf)
        problem.goes_on = goes_on
        problem.part = window = Window(self._spans, steps, self._solved, self._budgets, is_foreseen)
        found = problem.solve()
        self.paced |= dict.fromkeys(window.paced)
        if not found.solved and window.guided and time.perf_counter() < problem.deadline:
            found = self._off_pace(window)
        if (scaling := found.scaling) is None:
            return found
        self._kept, later = slice(self._kept.start, steps.start + kept), slice(steps.start, None)
        self._solved.take(scaling.variables, found.values, later)
        if found.row_duals is not None and found.column_duals is not None:
            self._row_duals.take(scaling.constraints, found.row_duals, later)
            self._column_duals.take(scaling.variables, found.column_duals, later)
        if found.run is not None and found.states is not None:
            problem.opening = found.run.state_after(np.array([kept - 1]))
            states = (self._answer.states or found.states)[0], problem.opening
            self._answer = replace(self._answer, states=states)
        ray_gap = np.fmax(self._answer.ray_gap, found.ray_gap)
        self._answer = replace(self._answer, solver=found.solver, ray_gap=float(ray_gap))
        return found

    def _off_pace(self, window: Window) -> ModelSolution:
        self.problem.part = replace(window, elastic=True)
        if (scaling := (found := self.problem.solve()).scaling) is None:
            return found
        # The price of leaving the guides must not become that of energy.
        (reached := ValuesByName()).take(scaling.variables, found.values, slice(None))
        self.problem.part = replace(window, reached=reached)
        found = again if (again := self.problem.solve()).solved else found
        return replace(found, remarks=(*found.remarks, OFF_PACE))

    @property
    def kept(self) -> slice:
        return self._kept

    def write(self) -> tuple[Result, ModelSolution]:
        """Fill the network's kept steps. What the others then hold means nothing."""
        problem, cost = self.problem, self._cost_before
        gas, model = problem.gas, problem.n.model
        if model.shape[1] > self._spans.whole.variables.size:
            # A window has refined the model, and so replaced rows that `gas` knows.
            for feature in all_features():
                gas = feature.restate(gas)
        variables = Labels.of(model.variables, model.shape[1])
        constraints = Labels.of(model.constraints, model.shape[0])
        answer = replace(
            self._answer,
            cost=cost(self._kept.stop) - (cost(self._kept.start) if self._before else 0.0),
            gas=gas,
            values=self._solved.by_label(variables),
            row_duals=self._row_duals.by_label(constraints) if self._row_duals.arrays else None,
            column_duals=self._column_duals.by_label(variables),
            steps=self._kept,
        )
        return problem.write(answer), answer

    def _cost_before(self, step: int) -> float:
        """Return the cost up to a step. What has no step counts in the last stretch alone."""
        spans, is_last = self._spans, step == len(self.positions)
        counted = (spans.step < step) & ((spans.step != NO_STEP) | is_last)
        return (
            spans.whole.unmerged.cost(spans.scaled(self._solved) * counted) * spans.whole.cost_unit
        )

    def carried(self, answer: ModelSolution, positions: np.ndarray) -> Carried:
        """Return what a stretch of the steps at `positions` needs, given this one's `write`."""
        spans, whole, spent = self._spans, self._spans.whole, ValuesByName()
        leaving = np.append(~np.isin(self.positions, positions), False)[spans.step]
        totals = np.flatnonzero(spans.own == NO_STEP)
        x = spans.scaled(self._solved) * (leaving & (spans.step < self._kept.stop))
        by_label = np.nan_to_num(self._budgets.spent.by_label(whole.constraints))
        by_label[whole.row_labels[totals]] += (
            whole.unmerged.A[totals] @ x / whole.row_factor[totals]
        )
        spent.take(whole.constraints, by_label, None)
        initial = self._before.initial if self._before else answer.flows.initial
        return Carried(self.positions, self._solved, spent, answer.state, initial)


def _initial_levels(n: Network, variables: Labels) -> ValuesByName:
    levels = ValuesByName()
    for name, attribute in _INITIAL.items():
        if (block := variables.blocks.get(name)) is not None:
            initial = n.components[name.partition("-")[0]].static[attribute][block.elements]
            levels.arrays[name] = np.broadcast_to(initial.to_numpy(), block.labels.shape)
    return levels
