"""The initial values and the solution of one implicit time step."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pypsa_gas.simulation.medium import BlendState


@dataclass(frozen=True)
class StepSolution:
    """The pressures and flows at the end of a step, and how well they solve its equations.

    In a blend, the flows are volumes.
    """

    pressure: np.ndarray
    flow: np.ndarray
    switch_flow: np.ndarray
    intake: np.ndarray  # kg/s that each held point adds to its injection
    packing: np.ndarray  # by segment. A closed pipe keeps what it had
    iterations: int = 0
    converged: bool = True
    residual: np.ndarray | float = 0.0  # of each segment's momentum, in bar
    contents: BlendState | None = None

    @property
    def mass_flow(self) -> np.ndarray:
        return self.flow if self.contents is None else self.flow - self.contents.medium.missing_mass


class StepMeans(NamedTuple):
    """The means over a step, by which its gas is accounted for."""

    flow: np.ndarray
    switch_flow: np.ndarray
    intake: np.ndarray
    packing_rate: np.ndarray  # bar/s
    acceleration: np.ndarray  # kg/s²


@dataclass(frozen=True)
class StepHistory:
    """The packing and the mass flow of each segment so many `seconds` before a step's end.

    A mean over the step counts as `weight` times the value at its end, and the rest of the mean
    over the step `before`. With a weight of 1 that is the implicit Euler method, as in the paper.
    """

    packing: np.ndarray
    flow: np.ndarray
    has_inertia: bool
    seconds: float = 0.0
    weight: float = 1.0
    before: StepMeans | None = None

    def euler(self, seconds: float) -> StepHistory:
        """Return the start of a first-order step, as needed after a jump in the inputs."""
        return replace(self, seconds=seconds, weight=1.0, before=None)

    def bdf2(self, seconds: float) -> StepHistory:
        """Return the start of a step by the second-order backward differentiation formula."""
        growth = seconds / self.seconds
        return replace(self, seconds=seconds, weight=(1 + growth) / (1 + 2 * growth))

    def after(self, point: StepSolution) -> StepHistory:
        """Return the initial values of the next step, given this one's solution `point`."""
        return StepHistory(
            point.packing, point.mass_flow, self.has_inertia, self.seconds, 1.0, self.means(point)
        )

    def means(self, point: StepSolution) -> StepMeans:
        """Return the means over the step that ends at `point`."""
        flow, switch_flow, intake = point.flow, point.switch_flow, point.intake
        if (before := self.before) is not None:
            rest = 1 - self.weight
            flow = flow + rest * (before.flow - flow)
            switch_flow = switch_flow + rest * (before.switch_flow - switch_flow)
            intake = intake + rest * (before.intake - intake)
        rates = point.packing - self.packing, point.mass_flow - self.flow
        return StepMeans(
            flow, switch_flow, intake, rates[0] / self.seconds, rates[1] / self.seconds
        )

    def at_the_end(self, mean: np.ndarray, mean_before: np.ndarray) -> np.ndarray:
        """Return the value at the step's end that gives this mean."""
        return mean_before + (mean - mean_before) / self.weight

    @cached_property
    def as_euler(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The packing, flow and seconds of the Euler step that has the same equations."""
        if self.before is None:
            return self.packing, self.flow, self.seconds
        ahead = (1 - self.weight) * self.seconds
        return (
            self.packing + ahead * self.before.packing_rate,
            self.flow + ahead * self.before.acceleration,
            self.weight * self.seconds,
        )
