"""The cone of a corridor's section, and the rays that span it.

One pipe at mean pressure p carries m = r·p. Friction then puts its ends at p·(1 ± q(r)), and the
station that restores the loss takes the shaft power p·w(r). Both q and w are convex in r.
A lumped corridor has one p and one r for all its sections, and rays on the size of r alone.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pypsa_gas.physics.fluids import shaft_power

# The distance between a chord and its curve is measured at this many points in each interval.
CHORD_SAMPLES = 16
# A move keeps this many rays across the cone, and puts the others at these shares of its reach.
SPANNING_RAYS, CLUSTER_OFFSETS = 7, np.array([-1.0, -0.3, 0.0, 0.3, 1.0])


@dataclass(frozen=True)
class Rays:
    """Points on the cone, in rising order of r, for one pipe and one bar of mean pressure.

    Arrays are sections by rays, or steps by sections by rays once they have been moved.
    """

    ratio: np.ndarray  # r, in kg/s
    half_drop: np.ndarray  # q, in bar
    power: np.ndarray  # w, in MW

    def __len__(self) -> int:
        return self.ratio.shape[-1]


@dataclass(frozen=True)
class Cone:
    """The laws of friction and compression power, with one entry for each section.

    Methods take r with the sections on its last axis.
    """

    resistance: np.ndarray  # of one pipe, as in `Segments`
    speed_of_sound: np.ndarray
    isentropic_exponent: np.ndarray
    isentropic_efficiency: np.ndarray
    pressure_min: np.ndarray
    pressure_max: np.ndarray
    rated_flow: np.ndarray  # kg/s in one pipe
    lumped: np.ndarray | bool = False
    stations: np.ndarray | float = 1.0  # the sections that each entry stands for
    overload: np.ndarray | float = 1.0  # the most flow, as a multiple of the rated one

    def half_drop(self, ratio: np.ndarray) -> np.ndarray:
        """Return q = R·r²/2: half the pressure lost along the section, as a share of its mean."""
        return self.resistance * ratio**2 / 2

    def power(self, ratio: np.ndarray) -> np.ndarray:
        """Return w, the shaft power in MW for each bar of mean pressure.

        w = |r|·c²·(((1 + q)/(1 − q))^e − 1) / (e·η) for each station, with e = (κ − 1)/κ
        """
        q = self.half_drop(ratio)
        return self.stations * shaft_power(
            np.abs(ratio),
            (1 + q) / (1 - q),
            self.speed_of_sound,
            self.isentropic_exponent,
            self.isentropic_efficiency,
        )

    @cached_property
    def half_drop_max(self) -> np.ndarray:
        """The q at which one end is at `pressure_max` and the other at `pressure_min`."""
        return (self.pressure_max - self.pressure_min) / (self.pressure_max + self.pressure_min)

    @cached_property
    def ratio_max(self) -> np.ndarray:
        """The r at which friction takes the whole range of pressure."""
        return np.sqrt(2 * self.half_drop_max / self.resistance)

    @property
    def flow_max(self) -> np.ndarray:
        """The most kg/s that one pipe can carry, by the Weymouth equation, the paper's (11)."""
        return self.ratio_max * (self.pressure_max + self.pressure_min) / 2

    def rays(self, count: int) -> Rays:
        """Return so many points on the cone, whose convex combinations keep the pressure limits."""
        return self._at(
            np.where(self.lumped, self._unsigned_ratios(count), self._signed_ratios(count))
        )

    def _signed_ratios(self, count: int) -> np.ndarray:
        """Return the r of a section's rays.

        They lie evenly at low flows and in constant proportion at high ones, which keeps the
        relative error of a chord even. The outermost lie just beyond `ratio_max`, so that the
        pressure limits are what stops the flow, and their duals say what that costs.
        """
        a_side = (count - 3) // 2
        even_below = self._typical_ratio * 7 / a_side
        rated, top = (np.arcsinh(r / even_below) for r in (self._typical_ratio, self.ratio_max))
        # A corridor that is built for its flow runs at the rated one, so a ray lies just there.
        at = np.clip(np.round(a_side * rated / top), 1, a_side)
        rated = np.where(at < a_side, rated, top)
        k = np.arange(1, a_side + 1)[:, None]
        further = (top - rated) * np.maximum(k - at, 0) / np.maximum(a_side - at, 1)
        forward = even_below * np.sinh(rated * np.minimum(k / at, 1.0) + further)
        beyond = self.ratio_max * np.sqrt(1 + (1 - self.half_drop_max) / 10)
        forward = np.vstack([forward, beyond])
        return np.vstack([-forward[::-1], np.zeros_like(beyond), forward])

    def _unsigned_ratios(self, count: int) -> np.ndarray:
        """Return the r of a lumped corridor's rays.

        Five in seven lie evenly up to the rated flow at `pressure_max`, where corridors mostly run.
        """
        even, top = count - max(2 * count // 7, 2), self._reachable_ratio
        knee = np.minimum(self._typical_ratio, top * (even - 1) / (count - 1))
        further = np.geomspace(knee, top, count - even + 1)[1:]
        return np.vstack([np.linspace(0.0, knee, even), further])

    @cached_property
    def _reachable_ratio(self) -> np.ndarray:
        """The largest r that a flow can have. A lumped one has it at `pressure_min`."""
        # This solves r·pressure_min = flow·(1 − q), with room for the flow limit to bind first.
        a = 1.001 * self.overload * self.rated_flow / self.pressure_min
        at_the_limit = 2 * a / (1 + np.sqrt(1 + 2 * self.resistance * a**2))
        return np.where(self.lumped, np.minimum(at_the_limit, self.ratio_max), self.ratio_max)

    def moved(self, mean: np.ndarray, best: np.ndarray, width: float) -> Rays:
        """Return a few rays that span the cone, and more at r = `best` and near r = `mean`.

        Both are steps by sections. The latter lie within `width`, as a share of that r's size.
        """
        few = np.moveaxis(self.rays(SPANNING_RAYS).ratio, -1, 0)[:, None]
        near = mean + CLUSTER_OFFSETS[:, None, None] * width * np.hypot(mean, self._typical_ratio)
        # What would lie beyond the largest flow is mirrored back, where it is still of use.
        new = np.concatenate([near, best[None]])
        new = 2 * np.clip(new, -self._reachable_ratio, self._reachable_ratio) - new
        new = np.where(self.lumped, np.abs(new), new)
        return self._at(np.sort(np.concatenate([few + 0 * mean, new]), axis=0))

    def lowered(self, rays: Rays) -> Rays:
        """Return the same rays with q and w so much lower that their chords pass below the cone."""
        r = np.moveaxis(rays.ratio, -1, 0)
        q, w = (np.moveaxis(_underestimator(f, r), 0, -1) for f in (self.half_drop, self.power))
        return Rays(rays.ratio, q, w)

    def _at(self, r: np.ndarray) -> Rays:
        """Return the rays at the ratios `r`, which has the rays on its first axis."""
        return Rays(*(np.moveaxis(v, 0, -1) for v in (r, self.half_drop(r), self.power(r))))

    @property
    def _typical_ratio(self) -> np.ndarray:
        """The r of the rated flow when it enters at `pressure_max`, or else the largest."""
        # This solves r·pressure_max = flow·(1 + q).
        a = self.rated_flow / self.pressure_max
        rated = 2 * a / (1 + np.sqrt(np.maximum(1 - 2 * self.resistance * a**2, 0.0)))
        return np.minimum(rated, self.ratio_max)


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
