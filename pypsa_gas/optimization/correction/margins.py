"""Room that the solve must leave at its limits, for what happens within a snapshot."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pypsa_gas.components.arrays.flows import Flows
from pypsa_gas.components.arrays.grid import islands
from pypsa_gas.features import Feature, Margin, all_features
from pypsa_gas.model.linear import ABSENT, Linear
from pypsa_gas.optimization.correction.jumps import Jumps
from pypsa_gas.optimization.correction.terms import Term
from pypsa_gas.optimization.scaling import ModelSolution, Scaling
from pypsa_gas.simulation.limits import limits_within_snapshots
from pypsa_gas.simulation.trajectory import Trajectory

# The upper side is mirrored by this, to look like the lower one.
SIGN = np.array([1.0, -1.0])[:, None, None]
# An overshoot counts from this share of the pressure.
NOTICEABLE = 1e-4
# A violation that keeps this share of itself over three runs has not given way.
STALLED = 0.8
# Further than this share from its limit, it is not worth a row.
NEAR = 0.1
# The extreme is the worst of all moments, and this many of them are remembered.
MOMENTS = 4
# Friction works on p², so near a vacuum the least error empties a pipe. With linepack, a solve
# keeps this share of the highest pressure around, and so forgoes 0.13 % of the flow.
CLEAR_OF_VACUUM = 0.05


@dataclass(frozen=True)
class Margins:
    """A pressure that has passed both ends of a snapshot is held to its limit at that moment:

        p = (1 − weight)·p_start + weight·p_end − dip

    Beside a station, so is p_start itself. Arrays are the lower and the mirrored upper side, by
    steps by nodes.
    """

    weight: np.ndarray  # with the moments on a further first axis: the start, and then the latest
    dip: np.ndarray  # likewise, and NaN for none
    limit: np.ndarray
    start: np.ndarray  # in the last run
    end: np.ndarray
    opening: np.ndarray  # by step and node, the pressure at the end of the step before
    jumps: Jumps
    cyclic: bool
    lowest: np.ndarray  # by step and node: see `lowest_aimed_for`
    for_next_window: np.ndarray  # by side and node, the bar to keep free at the very end
    violations: np.ndarray  # bar, in the last run and in the one before
    further: np.ndarray  # bar of room on top, where a violation has not given way
    of_features: dict[Feature, Margin]

    @classmethod
    def of(cls, run: Trajectory, last: Margins | None, cyclic: bool, goes_on: bool) -> Margins:
        """Return the margins that the run calls for.

        With `goes_on`, a later window begins where the run ends.
        """
        grid, nodes, jumps = run.schedule.grid, run.lowest.shape[1], Jumps.of(run)
        extreme, end = SIGN * [run.lowest, run.highest], SIGN * run.pressure[:, :nodes]
        opening = np.roll(end[0], 1, axis=0)
        opening[grid.timeline.first] = run.pressure_before[:, :nodes]
        start = end + SIGN * jumps.to_the_start(Linear.given(opening - end[0])).constant
        overshoot = np.minimum(start, end) - extreme

        if last is None:
            moments = np.full((2, 1 + MOMENTS, *end.shape), np.nan)
        else:
            moments = np.array([last.weight, last.dip])
        # After a jump in its flow, the pressure in a pipe moves with the root of time.
        latest = np.array([np.sqrt(run.extreme_at), np.full(end.shape, np.inf)])
        with_latest = np.concatenate([latest[:, None], moments[:, 1:-1]], axis=1)
        moments[:, 1:] = np.where(overshoot > NOTICEABLE * np.abs(end), with_latest, moments[:, 1:])
        moments[:, 0] = np.where(jumps.at_stations, 0.0, np.nan)
        # No moment may claim more than this run's extreme, and the latest claims just that.
        weight, dip = moments
        dip = np.minimum(dip, start + weight * (end - start) - extreme)

        limit, lowest = SIGN * limits_within_snapshots(run), lowest_aimed_for(run.flows, run.model)
        is_raised = lowest > grid.pressure_range[0][:, :nodes]
        limit[0] = np.where(is_raised, np.fmax(limit[0], lowest), limit[0])
        spare = goes_on * np.maximum(overshoot.max(axis=1), 0.0)
        violation = np.nan_to_num(limit - extreme).clip(min=0.0)
        further = np.zeros(violation.shape)
        before = last.violations if last else np.array([further, further])
        if last is not None:
            # The moments misjudge how this node answers the schedule, so its room doubles.
            is_noticeable = before > NOTICEABLE * np.abs(end)
            persists = (is_noticeable & (violation > STALLED * before)).all(axis=0)
            further = last.further + persists * (last.further + violation)
        earlier = last.of_features if last else {}
        found = ((own, own.margin(run, earlier.get(own), cyclic)) for own in all_features())
        of_features = {feature: margin for feature, margin in found if margin is not None}
        return cls(
            weight,
            dip,
            limit,
            start,
            end,
            opening,
            jumps,
            cyclic,
            lowest,
            spare,
            np.array([violation, before[0]]),
            further,
            of_features,
        )

    def nearer(self, answer: ModelSolution, share: float) -> Margins:
        """Return them with those of the features only this share of the way from the answer."""
        partly = {own: margin.nearer(answer, share) for own, margin in self.of_features.items()}
        return replace(self, of_features=partly)

    def terms(self, scaling: Scaling) -> Iterator[Term]:
        """Yield, for each side and moment, the most room that is left to the limit."""
        gas, timeline = scaling.gas, scaling.timeline
        if gas.history.model == "steady":
            return
        pressure = gas.pressure[scaling.steps, : self.limit.shape[2]]
        earlier = np.arange(len(timeline)) - 1
        earlier[timeline.first] = timeline.before_cycle
        may_move = ~timeline.first[:, None] | self.cyclic
        at_end = pressure - self.end[0]
        at_start = self.jumps.to_the_start((pressure[earlier] - self.opening) * may_move - at_end)
        rooms = self.start + self.weight * (self.end - self.start) - self.dip - self.limit
        rooms = rooms - self.further
        matters = rooms < NEAR * np.abs(self.limit)
        for moment, side in np.argwhere(matters.any(axis=(2, 3)))[::-1]:
            used = matters[moment, side]
            change = at_end + at_start * np.where(used, 1 - self.weight[moment, side], 0.0)
            room, variable = np.where(used, rooms[moment, side], 0.0), gas.pressure_room[side]
            yield Term(variable[scaling.steps], room, change * (SIGN[side] * used), is_limit=True)

    def applied(self, scaling: Scaling) -> Scaling:
        """Return the model with the features' margins, and with the room at the snapshots' ends."""
        for margin in self.of_features.values():
            scaling = margin.applied(scaling)
        program = scaling.unmerged
        columns = scaling.columns(scaling.gas.pressure[scaling.steps, : self.limit.shape[2]])
        spare = np.zeros(self.limit.shape)
        spare[:, -1] = self.for_next_window
        here = columns != ABSENT
        columns, low, high = columns[here], program.low.copy(), program.high.copy()
        unit, room = scaling.unit[columns], (high - low)[columns] / 4
        spare = spare[:, here] / unit
        spare[0] = np.maximum(spare[0], self.lowest[here] / unit - low[columns])
        low[columns] += np.minimum(spare[0], room)
        high[columns] -= np.minimum(spare[1], room)
        return scaling.with_program(replace(program, low=low, high=high))


def lowest_aimed_for(flows: Flows, model: str) -> np.ndarray:
    """Return, by step and node, the lower limit on pressure, or more if that is near a vacuum."""
    grid, nodes = flows.grid, len(flows.grid.nodes)
    low, high = (limit[:, :nodes] for limit in grid.pressure_range)
    if model == "steady":
        return low
    zone, highest = islands(nodes, [grid.pipes, grid.drags]), np.zeros(nodes)
    np.fmax.at(highest, zone, flows.pressure[:, :nodes].max(axis=0))
    return np.clip(CLEAR_OF_VACUUM * highest[zone], low, low + (high - low) / 4)
