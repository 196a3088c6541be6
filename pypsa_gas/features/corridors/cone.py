"""The curves of a corridor's section, and the points on them that make it linear.

A pipe whose mean pressure is p carries m = r·p, and its station takes the shaft power p·w(r).
Friction keeps p a `rise` below `pressure_max` and a `fall` above `pressure_min`, which depend on m
alone. All three curves are convex, and the same in both directions of flow.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from pypsa_gas.physics.fluids import shaft_power

# The distance between a chord and its curve is measured at this many points in each interval.
CHORD_SAMPLES = 16
# A move keeps this many rays across the cone, and puts the others at these shares of its reach.
SPANNING_RAYS, CLUSTER_OFFSETS = 7, np.array([-1.0, -0.3, 0.0, 0.3, 1.0])
# The last point lies this share beyond the largest flow. So the Link's limit or the pressure
# limits are what stops the flow, and their duals say what that costs.
BEYOND = 1e-3


@dataclass(frozen=True)
class Rays:
    """Points on the curves of one pipe, which begin at rest and rise in their flow.

    Arrays are sections by points, or steps by sections by points once they have been moved.
    """

    ratio: np.ndarray  # r, in kg/s for each bar of mean pressure
    power: np.ndarray  # w, in MW for each bar
    flow: np.ndarray  # m, in kg/s
    rise: np.ndarray  # bar
    fall: np.ndarray

    def __len__(self) -> int:
        return self.ratio.shape[-1]

    def over(self, steps: slice) -> Rays:
        arrays = (getattr(self, own.name) for own in fields(self))
        return Rays(*(values[steps] if values.ndim > 2 else values for values in arrays))


@dataclass(frozen=True)
class Cone:
    """The laws of friction and compression power, with one entry for each section.

    Methods take arrays with the sections on their last axis. A liquid has one density, so its
    pumps keep its inlet at `pressure_max`, which also stands for its mean pressure.
    """

    resistance: np.ndarray  # of one pipe, as in `Segments`
    speed_of_sound: np.ndarray
    isentropic_exponent: np.ndarray
    isentropic_efficiency: np.ndarray
    pressure_min: np.ndarray
    pressure_max: np.ndarray
    rated_flow: np.ndarray  # kg/s in one pipe
    stations: np.ndarray | float = 1.0  # the sections that each entry stands for
    overload: np.ndarray | float = 1.0  # the most flow, as a multiple of the rated one
    is_liquid: np.ndarray | bool = False

    def ends(self, ratio: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the pressures at the inlet and at the outlet, for each bar of mean pressure.

        Weymouth puts a gas's ends at 1 ± q times their average, and its mean at 1 + q²/3 times it:

            q = R·r²/2 · (1 + q²/3)²
        """
        load = self.resistance * ratio**2 / 2
        # No q below 1, which is a vacuum at the outlet, solves it for more than 9/16.
        q = of_gas = np.minimum(load, 9 / 16 - 1e-9)
        for _ in range(50):
            mean = 1 + q**2 / 3
            step = (of_gas * mean**2 - q) / (1 - 4 / 3 * of_gas * mean * q)
            q = q + step
            if not (step > 1e-13).any():
                break
        mean = 1 + q**2 / 3
        return (
            np.where(self.is_liquid, 1.0, (1 + q) / mean),
            np.where(self.is_liquid, 1 - 2 * load, (1 - q) / mean),
        )

    def power(self, ratio: np.ndarray) -> np.ndarray:
        """Return w, the shaft power in MW for each bar of mean pressure.

        Each station restores what its section has lost. With e = (κ − 1)/κ, a compressor takes
        m·c²·((p_in/p_out)^e − 1) / (e·η), and a pump m·(p_in − p_out) / (ρ·η).
        """
        (inlet, outlet), flow, sound = self.ends(ratio), np.abs(ratio), self.speed_of_sound
        efficiency = self.isentropic_efficiency
        of_gas = shaft_power(flow, inlet / outlet, sound, self.isentropic_exponent, efficiency)
        of_liquid = flow * sound**2 * (inlet - outlet) / efficiency / 1e6
        return self.stations * np.where(self.is_liquid, of_liquid, of_gas)

    def rise(self, flow: np.ndarray) -> np.ndarray:
        """Return the bar by which the mean pressure is below an inlet at `pressure_max`."""
        inlet = self.pressure_max
        outlet = np.sqrt(np.maximum(inlet**2 - 2 * self.resistance * flow**2, 0.0))
        return np.where(self.is_liquid, 0.0, inlet - _mean_pressure(inlet, outlet))

    def fall(self, flow: np.ndarray) -> np.ndarray:
        """Return the bar by which the mean pressure is above an outlet at `pressure_min`."""
        outlet, squares = self.pressure_min, 2 * self.resistance * flow**2
        of_gas = _mean_pressure(np.sqrt(outlet**2 + squares), outlet) - outlet
        return np.where(self.is_liquid, squares / 2 / self.pressure_max, of_gas)

    @cached_property
    def flow_max(self) -> np.ndarray:
        """The most kg/s that one pipe can carry. For a gas that is Weymouth's, the paper's (11)."""
        low, high = self.pressure_min, self.pressure_max
        mean = np.where(self.is_liquid, high, (high + low) / 2)
        return np.sqrt((high - low) * mean / self.resistance)

    @cached_property
    def top_flow(self) -> np.ndarray:
        """The most kg/s that one pipe may carry, by its pressures and by its Link's limits."""
        return np.minimum(self.overload * self.rated_flow, self.flow_max)

    @cached_property
    def _last_flow(self) -> np.ndarray:
        # An inlet at pressure_max must leave the outlet clear of a vacuum.
        return self.top_flow * (
            1 + np.minimum(BEYOND, (self.pressure_min / self.pressure_max) ** 2 / 4)
        )

    @cached_property
    def _last_ratio(self) -> np.ndarray:
        """The largest r, which the largest flow has when it leaves at `pressure_min`."""
        lowest = self.pressure_min + self.fall(self._last_flow)
        return self._last_flow / np.where(self.is_liquid, self.pressure_max, lowest)

    @cached_property
    def _typical_ratio(self) -> np.ndarray:
        """The r of the rated flow when it enters at `pressure_max`, or else of the largest."""
        flow = np.minimum(self.rated_flow, self.flow_max)
        return flow / (self.pressure_max - self.rise(flow))

    def rays(self, count: int) -> Rays:
        """Return so many rays, and about half as many flows.

        Five rays in seven lie evenly up to the rated flow at `pressure_max`, where corridors mostly
        run. The flows lie evenly.
        """
        even, last = count - max(2 * count // 7, 2), self._last_ratio
        knee = np.minimum(self._typical_ratio, last * (even - 1) / (count - 1))
        further = np.geomspace(knee, last, count - even + 1)[1:]
        return self._at(
            np.vstack([np.linspace(0.0, knee, even), further]),
            np.vstack([np.linspace(0.0, self.top_flow, count // 2 + 1), self._last_flow]),
        )

    def moved(self, ratio: np.ndarray, flow: np.ndarray, width: float) -> Rays:
        """Return a few points that span the curves, and more where the solution is or points to.

        `ratio` and `flow` each have those two values, as two arrays of steps by sections. The new
        points lie within `width` of the first, as a share of its size.
        """
        few = self.rays(SPANNING_RAYS)

        def points(
            spanning: np.ndarray, at: np.ndarray, offsets: np.ndarray, size: np.ndarray
        ) -> np.ndarray:
            spanning, (now, best) = spanning.T[:, None], at
            new = np.abs([*(now + offsets[:, None, None] * width * np.hypot(now, size)), best])
            # What would lie beyond the last point is mirrored back, where it is still of use.
            new = np.abs(2 * np.minimum(new, spanning[-1]) - new)
            return np.sort(np.concatenate([spanning + 0 * now, new]), axis=0)

        return self._at(
            points(few.ratio, ratio, CLUSTER_OFFSETS, self._typical_ratio),
            points(few.flow, flow, CLUSTER_OFFSETS[1:-1], self.top_flow),
        )

    def lowered(self, rays: Rays) -> Rays:
        """Return the same points, so much lower that their chords pass below the curves."""

        def below(curve: Callable[[np.ndarray], np.ndarray], points: np.ndarray) -> np.ndarray:
            return np.moveaxis(_underestimator(curve, np.moveaxis(points, -1, 0)), 0, -1)

        r, m = rays.ratio, rays.flow
        return Rays(r, below(self.power, r), m, below(self.rise, m), below(self.fall, m))

    def _at(self, r: np.ndarray, m: np.ndarray) -> Rays:
        """Return the points at the ratios `r` and the flows `m`, which lie along the first axis."""
        values = r, self.power(r), m, self.rise(m), self.fall(m)
        return Rays(*(np.moveaxis(own, 0, -1) for own in values))


def _mean_pressure(inlet: np.ndarray, outlet: np.ndarray) -> np.ndarray:
    """Return the mean along a pipe in steady flow, where the squared pressure falls evenly."""
    return 2 / 3 * (inlet + outlet - inlet * outlet / (inlet + outlet))


def _underestimator(convex: Callable[[np.ndarray], np.ndarray], points: np.ndarray) -> np.ndarray:
    """Return values at `points` (first axis) whose chords never lie above a convex function."""
    values = convex(points)
    run, rise = np.diff(points, axis=0), np.diff(values, axis=0)
    excess = np.zeros((len(points) + 1, *points.shape[1:]))
    for share in np.arange(1, CHORD_SAMPLES) / CHORD_SAMPLES:
        chord = values[:-1] + share * rise
        excess[1:-1] = np.maximum(excess[1:-1], chord - convex(points[:-1] + share * run))
    # The excess is concave, so its peak is at most this much above the largest sample.
    return values - np.maximum(excess[:-1], excess[1:]) / (1 - 2 / CHORD_SAMPLES)
