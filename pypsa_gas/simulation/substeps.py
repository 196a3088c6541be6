"""Integration over one snapshot, with steps that adapt to an estimate of their error.

The inputs jump as a snapshot begins, and then hold. So it begins with two implicit Euler steps of a
minute, and goes on with the second-order backward differentiation formula in ever longer ones.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from pypsa_gas.features.blends.gases import Gases
from pypsa_gas.physics.constants import LOWEST_PRESSURE
from pypsa_gas.simulation.layout import Layout
from pypsa_gas.simulation.medium import InjectedGases
from pypsa_gas.simulation.settings import SHUT
from pypsa_gas.simulation.step import StepHistory, StepMeans, StepSolution
from pypsa_gas.simulation.stepper import Stepper, Unsolved

# In seconds. Shorter steps would resolve the sound of a jump that no real valve makes.
MIN_STEP_SECONDS = 60.0
# The error that one step may add, as a share of the pressure.
TOLERANCE = 1e-4
# A step is at most this many times as long as the one before, and is repeated if its error is above
# the second multiple of the tolerance.
MAX_GROWTH, REJECTION_FACTOR = 3.0, 5.0


class Substep(NamedTuple):
    """One solved time step within a snapshot."""

    past: StepHistory | None  # None in a steady state
    point: StepSolution
    modes: np.ndarray
    layout: Layout


@dataclass(frozen=True)
class SnapshotSteps:
    """The steps through one snapshot. They end early if the pressure collapses."""

    substeps: list[Substep]

    @property
    def end(self) -> StepSolution:
        return self.substeps[-1].point

    @property
    def seconds(self) -> np.ndarray:
        return np.array([1.0 if past is None else past.seconds for past, *_ in self.substeps])

    @property
    def shares(self) -> np.ndarray:
        """Each step's share of the snapshot."""
        return self.seconds / self.seconds.sum()

    def means(self) -> list[StepMeans]:
        """Return the mean flows and rates of each step."""
        return [
            StepMeans(point.flow, point.switch_flow, point.intake, 0 * point.flow, 0 * point.flow)
            if past is None
            else past.means(point)
            for past, point, *_ in self.substeps
        ]

    @property
    def modes(self) -> np.ndarray:
        """The last mode of each switch in which it was not shut, if there is one."""
        modes = self.substeps[0].modes
        for substep in self.substeps[1:]:
            modes = np.where(substep.modes == SHUT, modes, substep.modes)
        return modes

    def carried(self, at_nodes: Gases) -> InjectedGases:
        """Return the injected gases of the whole snapshot, aggregated over its steps."""
        steps = [point.contents and point.contents.carried for _, point, *_ in self.substeps]
        return InjectedGases.joined([step for step in steps if step], self.shares, at_nodes)

    def extremes(self, nodes: int) -> tuple[np.ndarray, np.ndarray]:
        """Return each node's lowest and highest pressure, and when, as shares of the snapshot.

        Within a long step, that may be on the parabola through its ends and the point before.
        """
        p = np.array([point.pressure[:nodes] for _, point, *_ in self.substeps])
        h, times = self.seconds[:, None], np.cumsum(self.shares)
        bend = np.diff(np.diff(p, axis=0) / h[1:], axis=0) / (h[1:-1] + h[2:])
        midway = (p[1:-1] + p[2:]) / 2 - bend * h[2:] ** 2 / 4 * (h[2:] > 2 * MIN_STEP_SECONDS)
        p, times = np.vstack([p, midway]), np.append(times, (times[1:-1] + times[2:]) / 2)
        return np.array([p.min(axis=0), p.max(axis=0)]), times[
            [p.argmin(axis=0), p.argmax(axis=0)],
        ]


def integrate_snapshot(
    stepper: Stepper,
    step: int,
    past: StepHistory | None,
    point: StepSolution,
    longest: float | None,
) -> SnapshotSteps:
    """Solve a snapshot in steps of at most `longest` seconds, or in one if that is None."""
    left = float(stepper.schedule.grid.timeline.seconds[step, 0])
    if past is None or longest is None or not len(stepper.schedule.grid.pipes):
        past = past and past.euler(left)
        return SnapshotSteps([Substep(past, *stepper.solve(step, past, point))])
    shortest = wanted = min(MIN_STEP_SECONDS, longest)
    taken: list[Substep] = []
    pressures = [point.pressure]
    while left > 0 and (not taken or point.pressure.min() > LOWEST_PRESSURE):
        seconds = _next_step_length(wanted, left, longest)
        trial = past.euler(seconds) if len(taken) < 2 else past.bdf2(seconds)
        start = _extrapolated(taken, seconds) if len(taken) > 1 else point
        try:
            found = stepper.solve(step, trial, start, onwards=bool(taken), rough=seconds < left)
            lengths = [*(own.past.seconds for own in taken[-2:] if own.past), seconds]
            error = _error([*pressures[-3:], found[0].pressure], lengths)
        except Unsolved:
            if wanted <= shortest:
                raise
            error = np.inf
        is_shortest = wanted <= shortest
        growth = min(max(0.9 * max(error, 1e-9) ** (-1 / 3), 1 / MAX_GROWTH), MAX_GROWTH)
        wanted = min(max(seconds * growth, shortest), longest) if taken else shortest
        if error <= REJECTION_FACTOR or is_shortest:
            taken.append(Substep(trial, *found))
            point, past, left = found[0], trial.after(found[0]), left - seconds
            pressures.append(point.pressure)
    return SnapshotSteps(taken)


def _next_step_length(wanted: float, left: float, longest: float) -> float:
    """Return a step's length, so that no sliver of the snapshot remains."""
    if left <= min(1.2 * wanted, longest) * (1 + 1e-9):
        return left
    return left / 2 if left < 2 * wanted else wanted


def _extrapolated(taken: list[Substep], seconds: float) -> StepSolution:
    """Return where the last step leads if it goes on, for Newton's method to start from."""
    (past, last, *_), before = taken[-1], taken[-2].point
    assert past is not None
    ahead = seconds / past.seconds
    pressure = np.maximum(
        last.pressure + ahead * (last.pressure - before.pressure), last.pressure / 2
    )
    return replace(last, pressure=pressure, flow=last.flow + ahead * (last.flow - before.flow))


def _error(pressures: list[np.ndarray], lengths: list[float]) -> float:
    """Return the last step's error over the tolerance, from the highest divided difference."""
    times = [0.0, *accumulate(lengths)]
    weights = [1 / math.prod(t - other for other in times if other != t) for t in times]
    h, before = lengths[-1], lengths[-2 % len(lengths)]
    factor = h**2 * (h + before) ** 2 / (2 * h + before) if len(lengths) == 3 else h ** len(lengths)
    relative = np.abs(np.dot(weights, pressures)) / np.maximum(pressures[-1], LOWEST_PRESSURE)
    return float(factor * relative.max() / TOLERANCE)
