"""A simulation on segments that are as long as an estimate of their error allows."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.physics.constants import LOWEST_PRESSURE
from pypsa_gas.physics.segments import segment_counts
from pypsa_gas.simulation.schedule import Schedule
from pypsa_gas.simulation.substeps import SnapshotSteps, Substep
from pypsa_gas.simulation.trajectory import Trajectory

# The error that a pipe's segments may cause, as a share of the pressure. In the minute after a jump
# it may be the second number of times as large.
TOLERANCE, JUMP_ALLOWANCE = 2e-4, 10.0
# In km: the first segments to try, and those of a blend, whose fronts a State keeps by segment.
FIRST_LENGTH, BLEND_LENGTH = 10.0, 2.5
# A pipe is cut no finer than into this many segments, or into ones of this many km.
MAX_SEGMENTS, MIN_LENGTH = 16, 1.0


def segment_error(schedule: Schedule, solved_steps: SnapshotSteps) -> np.ndarray:
    """Return, by element, the share of the pressure by which its segments are off in a snapshot.

    A segment takes the pressure along it as a straight line. The true one bends as the gas expands,
    and as the flow changes along it, and its mean is a twelfth of that bend away.
    """
    s = schedule.grid.segments

    def at(substep: Substep) -> np.ndarray:
        past, point = substep.past, substep.point
        mean = np.maximum(s.mean(point.pressure), LOWEST_PRESSURE)
        drop = (point.pressure[s.i] - point.pressure[s.j]) * (s.capacity > 0)
        bend = drop**2 / mean
        if past is not None:
            packing, _, seconds = past.as_euler
            by_flow = 2 * s.resistance * np.abs(point.flow) / mean
            by_flow += past.has_inertia * s.inertia / seconds
            bend += by_flow * s.capacity * np.abs(point.packing - packing) / seconds
        return bend / mean / 12

    first, last = (at(solved_steps.substeps[k]) for k in (0, -1))
    return np.maximum(s.total(first, np.maximum) / JUMP_ALLOWANCE, s.total(last / s.count))


def first_parts(grid: Grid, finest: float = math.inf) -> np.ndarray:
    """Return into how many parts to cut the segments of each pipe at first."""
    s, pipes = grid.segments, len(grid.pipes)
    longest = np.where(grid.blend.blended[grid.pipes.node0], BLEND_LENGTH, FIRST_LENGTH)
    return segment_counts(s.length[s.first][:pipes] / 1000, np.minimum(longest, finest)).astype(int)


def on_fine_segments(
    schedule: Schedule, simulate: Callable[[Schedule], Trajectory], parts: np.ndarray | None = None
) -> Trajectory:
    """Simulate on ever shorter segments until they are short enough, and sum that run up."""
    grid, pipes = schedule.grid, len(schedule.grid.pipes)
    parts = first_parts(grid) if parts is None else parts
    count = grid.segments.count[grid.segments.first][:pipes]
    most = np.ceil(np.maximum(MAX_SEGMENTS, grid.pipes["length"] / MIN_LENGTH) / count)
    while True:
        run = simulate(schedule.on(grid.subdivided(parts)))
        excess = (run.segment_error + np.zeros(len(grid.elements)))[:pipes] / TOLERANCE
        if not ((excess > 2) & (parts < most)).any():
            return run.restricted(schedule)
        # The error falls with the square of the length.
        parts = np.maximum(parts, np.minimum(np.ceil(parts * np.sqrt(excess)), most)).astype(int)


def parts_of(run: Trajectory) -> np.ndarray:
    """Return into how many parts `on_fine_segments` cut the segments of each pipe."""
    coarse, fine = (own.schedule.grid.segments for own in (run, run.fine or run))
    return (fine.count[fine.first] // coarse.count[coarse.first])[: len(run.schedule.grid.pipes)]
