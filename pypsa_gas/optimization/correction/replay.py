"""The fine simulation of one schedule after another, each from where the solve says it begins."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from pypsa_gas.components.arrays.flows import Flows
from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.components.state import State, on_grid, with_new_pipes
from pypsa_gas.optimization.correction.margins import lowest_aimed_for
from pypsa_gas.optimization.scaling import ModelSolution
from pypsa_gas.physics.constants import LOWEST_PRESSURE
from pypsa_gas.simulation.march import march
from pypsa_gas.simulation.refinement import first_parts, on_fine_segments, parts_of
from pypsa_gas.simulation.schedule import Schedule
from pypsa_gas.simulation.solved_schedule import schedule_of
from pypsa_gas.simulation.trajectory import Trajectory

if TYPE_CHECKING:
    from pypsa import Network

# An offtake gives way below this share of the lowest pressure that the solve aims for. So a
# schedule that the pipes cannot deliver still shows what they do.
FLOOR = 0.8


@dataclass
class Replayer:
    n: Network
    model: str
    start: str | State
    refine: bool
    finest: float  # km
    count: int = 0
    _last: Trajectory | None = None

    def __call__(self, answer: ModelSolution) -> Trajectory:
        """Return the run, summed up on the solve's own segments."""
        self.count += 1
        floor = np.maximum(FLOOR * lowest_aimed_for(answer.flows, self.model), 2 * LOWEST_PRESSURE)
        run = self._simulated(replace(schedule_of(self.n, answer), floor=floor), answer.flows)
        self._last = run if run.failure is None else None
        return run

    def _simulated(self, schedule: Schedule, flows: Flows) -> Trajectory:
        def simulate(fine: Schedule) -> Trajectory:
            state = self._opening(flows, fine.grid)
            # A cycle of one step is steady too.
            steady = self.start == "steady" or (
                self.start == "cyclic" and fine.grid.timeline.first.all()
            )
            start = "steady" if steady else state
            return march(fine, self.model, start, state, math.inf if self.refine else None)

        if not self.refine:
            return simulate(schedule)
        parts = parts_of(self._last) if self._last else first_parts(schedule.grid, self.finest)
        return on_fine_segments(schedule, simulate, parts)

    def _opening(self, flows: Flows, fine: Grid) -> State:
        if not isinstance(self.start, State):
            return _prolonged(flows, fine, self._last if self.start == "cyclic" else None)
        if not fine.candidate.any():
            return self.start
        return with_new_pipes(on_grid(self.start, fine), _prolonged(flows, fine, None))


def _prolonged(flows: Flows, fine: Grid, last: Trajectory | None) -> State:
    """Return the solve's first state on fine segments.

    Between its points, the gas lies as the `last` run of the cycle left it, or as in steady flow.
    """
    grid, coarse = flows.grid, flows.initial
    s, pipes = fine.segments, len(coarse.pipes)
    own = s.element < len(fine.pipes)
    parts = (s.count // grid.segments.count[grid.segments.first][s.element])[own]
    within = s.position[own] % parts
    parent = np.cumsum(within == 0) - 1
    squares = np.array([coarse.pressure_from, coarse.pressure_to]) ** 2
    flow, shares = coarse.flow[:, parent], on_grid(coarse, grid).shares[:, parent]
    detail = np.zeros((2, *flow.shape))
    if last is not None:
        before = grid.timeline.before_cycle
        end = on_grid(last.state_after(before), fine)
        detail = np.array([end.pressure_from, end.pressure_to]) ** 2
        first = np.flatnonzero(within == 0)
        squares = squares - [detail[0][:, first], detail[1][:, first + parts[first] - 1]]
        flow = flow + end.flow - last.flows.flow[before][:, :pipes][:, parent]
        if len(grid.blend):
            summed = np.moveaxis(last.injected("in_segments")[:, before], 0, -1)
            shares = (shares + end.shares - summed[:, parent]).clip(0.0, 1.0)
    along = np.array([within, within + 1])[:, None] / parts
    squares = detail + squares[0][:, parent] * (1 - along) + squares[1][:, parent] * along
    # A candidate that is not built stays empty.
    p_from, p_to = (
        np.sqrt(np.maximum(squares, LOWEST_PRESSURE**2)) * (coarse.pressure > 0)[:, parent]
    )
    return replace(
        on_grid(coarse, grid),
        pipes=coarse.pipes[parent],
        flow=flow,
        pressure_from=p_from,
        pressure_to=p_to,
        shares=shares,
    )
