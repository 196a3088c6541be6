"""The cone of a corridor's section, and the rays that span it.

One pipe at mean pressure p carries m = r·p. Friction then puts its ends at p·(1 ± q(r)), and the
station that restores the loss takes the shaft power p·w(r). Both q and w are convex in r.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pypsa_gas.physics.fluids import shaft_power

# The points in each interval at which the distance between a chord and its curve is measured.
CHORD_SAMPLES = 32


@dataclass(frozen=True)
class Rays:
    """Sections by rays, in rising order of r. Per bar of mean pressure in one pipe."""

    ratio: np.ndarray  # r, in kg/s
    half_drop: np.ndarray  # q, in bar
    power: np.ndarray  # w, in MW


@dataclass(frozen=True)
class Cone:
    """One entry for each section. Methods take r with the sections on its last axis."""

    resistance: np.ndarray  # of one pipe, as in `Segments`
    speed_of_sound: np.ndarray
    isentropic_exponent: np.ndarray
    isentropic_efficiency: np.ndarray
    pressure_min: np.ndarray
    pressure_max: np.ndarray
    rated_flow: np.ndarray  # kg/s in one pipe

    def half_drop(self, ratio: np.ndarray) -> np.ndarray:
        """q = R·r²/2: half the loss of pressure along the section, as a share of its mean."""
        return self.resistance * ratio**2 / 2

    def power(self, ratio: np.ndarray) -> np.ndarray:
        """w = |r|·c²·(((1 + q)/(1 − q))^e − 1) / (e·η), with e = (κ − 1)/κ."""
        q = self.half_drop(ratio)
        return shaft_power(
            np.abs(ratio),
            (1 + q) / (1 - q),
            self.speed_of_sound,
            self.isentropic_exponent,
            self.isentropic_efficiency,
        )

    @cached_property
    def widest_drop(self) -> np.ndarray:
        """The q at which one end is at `pressure_max` and the other at `pressure_min`."""
        return (self.pressure_max - self.pressure_min) / (self.pressure_max + self.pressure_min)

    @cached_property
    def ratio_max(self) -> np.ndarray:
        return np.sqrt(2 * self.widest_drop / self.resistance)

    @property
    def flow_max(self) -> np.ndarray:
        """Weymouth's capacity of one pipe, in kg/s."""
        return self.ratio_max * (self.pressure_max + self.pressure_min) / 2

    def rays(self, count: int) -> Rays:
        """Points on the cone, so that every mix of them keeps the pressure limits.

        They lie evenly at low flows and in constant proportion at high ones, which keeps the
        relative error of a chord even. The outermost lie just beyond `ratio_max`, so that the
        pressure limits are what stops the flow, and their duals say what that costs.
        """
        a_side = (count - 3) // 2
        even_below = np.minimum(self.rated_flow / self.pressure_max, self.ratio_max) * 7 / a_side
        share = np.arange(1, a_side + 1)[:, None] / a_side
        forward = even_below * np.sinh(share * np.arcsinh(self.ratio_max / even_below))
        beyond = self.ratio_max * np.sqrt(1 + (1 - self.widest_drop) / 10)
        forward = np.vstack([forward, beyond])
        r = np.vstack([-forward[::-1], np.zeros_like(beyond), forward])
        return Rays(r.T, self.half_drop(r).T, self.power(r).T)

    def lowered(self, rays: Rays) -> Rays:
        """The same rays with q and w so much lower that their chords pass below the cone."""
        r = rays.ratio.T
        return Rays(rays.ratio, _below(self.half_drop, r).T, _below(self.power, r).T)


def _below(convex: Callable[[np.ndarray], np.ndarray], points: np.ndarray) -> np.ndarray:
    """Values at `points` (first axis) whose chords never lie above the function."""
    share = np.arange(1, CHORD_SAMPLES)[:, None, None] / CHORD_SAMPLES
    values = convex(points)
    chord = values[:-1] + share * np.diff(values, axis=0)
    excess = (chord - convex(points[:-1] + share * np.diff(points, axis=0))).max(axis=0)
    # The excess is concave, so its peak is at most this much above the largest sample.
    excess = np.pad(excess / (1 - 2 / CHORD_SAMPLES), [(1, 1), (0, 0)])
    return values - np.maximum(excess[:-1], excess[1:])
