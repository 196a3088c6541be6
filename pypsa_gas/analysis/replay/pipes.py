"""A solved schedule, simulated finely."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.result import Result
from pypsa_gas.simulation.injections import values_of
from pypsa_gas.simulation.limits import node_limits, pressure_violations
from pypsa_gas.simulation.march import march_adaptively
from pypsa_gas.simulation.run import checked_grid, true_friction
from pypsa_gas.simulation.schedule import Schedule
from pypsa_gas.simulation.trajectory import Trajectory

if TYPE_CHECKING:
    from pypsa import Network

NO_VIOLATIONS = pd.DataFrame(
    {"node": "", "step": 0, "side": "", "pressure": 0.0, "limit": 0.0, "violation_bar": 0.0}, []
).assign(share=0.0)


@dataclass(frozen=True)
class Replay:
    """A simulation of a solved schedule."""

    run: Trajectory
    scheduled_linepack: np.ndarray  # kg by step

    @cached_property
    def violations(self) -> pd.DataFrame:
        """The worst moment of each node and step that leaves a limit, worst first."""
        found = pressure_violations(self.run)
        step, node = at = np.nonzero(found[2] > 0)
        pressure, limit, beyond, low, high = (v[at] for v in (*found, *node_limits(self.run)))
        table = pd.DataFrame(
            {
                "node": self.run.schedule.grid.nodes.index[node],
                "step": step,
                "side": np.where(pressure < limit, "min", "max"),
                "pressure": pressure,
                "limit": limit,
                "violation_bar": beyond,
                # A node without a range is measured against its pressure.
                "share": beyond / np.where(high > low, high - low, limit),
            }
        )
        return table.sort_values("violation_bar", ascending=False, kind="stable", ignore_index=True)

    @property
    def linepack_drift(self) -> float:
        """The kg of linepack beyond the schedule at the end, in the worst scenario or period."""
        if self.run.failure is not None:
            return math.nan
        if self.run.model == "steady":
            return 0.0
        drift = self.run.flows.linepack.sum(axis=1) - self.scheduled_linepack
        drift = drift[self.run.schedule.grid.timeline.last]
        return float(drift[np.abs(drift).argmax()])

    @cached_property
    def unscheduled(self) -> tuple[float, float]:
        """The kg by which nodes that hold a pressure depart from the schedule, and the kg in it."""
        seconds = self.run.schedule.grid.timeline.seconds
        scheduled = np.abs(self.run.schedule.injection * seconds).sum() / 2
        return float(np.nansum(np.abs(self.run.intake) * seconds)), float(scheduled)


def replay(
    n: Network, result: Result, timeline: Timeline, segment_length: float, seconds: float
) -> Replay:
    """Replay a solved schedule on segments and steps no longer than these km and seconds."""
    grid = checked_grid(n, timeline, segment_length)
    schedule = Schedule.of(n, grid, true_friction(n, result), replay=True)
    state = result.initial_state
    start = state if state is not None and result.model != "steady" else "steady"
    run = march_adaptively(schedule, result.model, start, state, seconds)
    linepack = np.nansum(values_of(n, grid, "Link", "linepack", grid.pipes.names), axis=1)
    return Replay(run, linepack)
