"""A solved schedule, simulated on another grid."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.flows import Flows
from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.errors import GasError
from pypsa_gas.physics.constants import SECONDS_PER_HOUR
from pypsa_gas.result import Result
from pypsa_gas.simulation.injections import values_of
from pypsa_gas.simulation.limits import (
    Excess,
    flow_excess,
    node_limits,
    other_breaches,
    quality_breaches,
)
from pypsa_gas.simulation.march import Trajectory, flows_of, march
from pypsa_gas.simulation.run import MAX_SEGMENT_STEPS, checked_grid, solved_friction
from pypsa_gas.simulation.schedule import Schedule

if TYPE_CHECKING:
    from pypsa import Network

# Shaft power, the rate of pressure and the admixture may pass their limits by this share.
OTHER_TOLERANCE = 0.02

NO_VIOLATIONS = pd.DataFrame(
    {"node": "", "step": 0, "side": "", "pressure": 0.0, "limit": 0.0, "violation_bar": 0.0}, []
).assign(share=0.0)


@dataclass(frozen=True)
class Replay:
    """A simulation of a solved schedule.

    The solved steps are those of `timeline`, and the run may cut each into several.
    """

    timeline: Timeline
    run: Trajectory
    parts: np.ndarray  # steps of the run in each solved step
    scheduled_linepack: np.ndarray  # kg by solved step
    excess: Excess
    breaches: tuple[str, ...] = ()  # of the limits on power and on the rate of pressure
    of_quality: tuple[str, ...] = ()  # the breaches of the limits on the mix
    flows: Flows | None = None  # unless the run failed

    @cached_property
    def _starts(self) -> np.ndarray:
        return np.cumsum(self.parts) - self.parts

    @cached_property
    def _node_pressure(self) -> np.ndarray:
        return self.run.pressure[:, : len(self.run.schedule.grid.nodes)]

    @cached_property
    def extremes(self) -> np.ndarray:
        """The lowest and the highest pressure, as solved steps by nodes."""
        return np.stack([f.reduceat(self._node_pressure, self._starts) for f in (np.fmin, np.fmax)])

    @cached_property
    def violations(self) -> pd.DataFrame:
        """The worst moment of each node and solved step that leaves a limit, worst first."""
        low, high = node_limits(self.run)
        # A limit binds at the end of its step. Until then, the one before may still hold.
        step = np.repeat(np.arange(len(self.parts)), self.parts)
        before = (self._starts - ~self.timeline.first)[step]
        midway = (step == np.append(step[1:], -1))[:, None]
        low = np.where(midway, np.minimum(low, low[before]), low)
        high = np.where(midway, np.maximum(high, high[before]), high)

        pressure = self._node_pressure
        at, node = np.nonzero((pressure < low) | (pressure > high))
        pressure, low, high = pressure[at, node], low[at, node], high[at, node]
        limit = np.where(pressure < low, low, high)
        table = pd.DataFrame(
            {
                "node": self.run.schedule.grid.nodes.index[node],
                "step": step[at],
                "side": np.where(pressure < low, "min", "max"),
                "pressure": pressure,
                "limit": limit,
                "violation_bar": np.abs(pressure - limit),
                # A node without a range is measured against its pressure.
                "share": np.abs(pressure - limit) / np.where(high > low, high - low, limit),
            }
        )
        table = table.sort_values("violation_bar", ascending=False, kind="stable")
        return table.drop_duplicates(["node", "step"], ignore_index=True)

    @property
    def linepack_drift(self) -> float:
        """The kg of linepack beyond the schedule at the end, in the worst scenario or period."""
        if self.flows is None:
            return math.nan
        if self.run.model == "steady":
            return 0.0
        held = self.flows.linepack[self.flows.grid.timeline.last].sum(axis=1)
        drift = held - self.scheduled_linepack[self.timeline.last]
        return float(drift[np.abs(drift).argmax()])

    @cached_property
    def unscheduled(self) -> tuple[float, float]:
        """The kg by which nodes that hold a pressure depart from the schedule, and the kg in it."""
        seconds = self.run.schedule.grid.timeline.seconds
        by_step = np.add.reduceat(np.nan_to_num(self.run.intake) * seconds, self._starts)
        scheduled = np.abs(self.run.schedule.injection * seconds).sum() / 2
        return float(np.abs(by_step).sum()), float(scheduled)


def replay(
    n: Network, result: Result, timeline: Timeline, segment_length: float, seconds: float
) -> Replay:
    """Simulate with segments of at most `segment_length` km and steps of at most `seconds`."""
    parts = parts_of(timeline, math.inf if result.model == "steady" else seconds)
    grid = checked_grid(n, subdivided(timeline, parts), segment_length)
    schedule = Schedule.of(n, grid, solved_friction(n, result), replay=True)
    start = result.initial_state if result.model != "steady" and result.initial_state else "steady"
    run = march(schedule, result.model, start, near=result.initial_state)
    linepack = np.nansum(values_of(n, grid, "Link", "linepack", grid.pipes.names), axis=1)
    scheduled = linepack[np.cumsum(parts) - 1]
    if run.failure is not None:
        return Replay(timeline, run, parts, scheduled, Excess())
    flows = flows_of(run, start)
    breaches = tuple(other_breaches(flows, OTHER_TOLERANCE, parts))
    of_quality = tuple(quality_breaches(run, OTHER_TOLERANCE))
    return Replay(timeline, run, parts, scheduled, flow_excess(flows), breaches, of_quality, flows)


def parts_of(timeline: Timeline, seconds: float) -> np.ndarray:
    """Return into how many parts to cut each step, for none to last longer than `seconds`."""
    wanted = np.maximum(np.ceil(timeline.hours * SECONDS_PER_HOUR / seconds - 1e-6), 1)
    if wanted.sum() > MAX_SEGMENT_STEPS / 100:
        raise GasError(f"step makes {wanted.sum():,.0f} steps. Give a longer one.")
    return wanted.astype(int)


def subdivided(timeline: Timeline, parts: np.ndarray) -> Timeline:
    """Return a timeline with each step cut into `parts`, all of which read the same snapshot."""
    in_one_scenario = parts[: len(timeline.rows)]
    first = np.zeros(parts.sum(), dtype=bool)
    first[np.cumsum(parts) - parts] = timeline.first
    return replace(
        timeline,
        snapshots=timeline.snapshots.repeat(in_one_scenario),
        rows=timeline.rows.repeat(in_one_scenario),
        hours=(timeline.hours / parts).repeat(parts),
        first=first,
    )
