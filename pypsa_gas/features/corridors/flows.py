"""Pressures, flows and power in the sections of corridors."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pypsa_gas.features.corridors.arrays import Corridors
from pypsa_gas.features.corridors.cone import Cone, Rays

# An extendable corridor with less than this share of one pipe counts as not built, since its
# pressure would be the solver's noise divided by almost nothing.
MIN_BUILT = 1e-5


@dataclass(frozen=True)
class CorridorFlows:
    """The solution in the corridors' sections.

    Arrays are steps by sections, and count all parallel pipes, unless they say otherwise.
    """

    corridors: Corridors
    rays: Rays
    parallel: np.ndarray  # N, as steps by corridors
    total_pressure: np.ndarray  # P = N·p, in bar
    flow: np.ndarray  # M, in kg/s
    charge: np.ndarray  # kg/s by which linepack grows
    # These three are in MW, as steps by corridors.
    fuel: np.ndarray  # drawn by the stations
    lift_power: np.ndarray
    lift_fuel: np.ndarray

    def over(self, steps: slice) -> CorridorFlows:
        arrays = [self.parallel, self.total_pressure, self.flow, self.charge]
        arrays += [self.fuel, self.lift_power, self.lift_fuel]
        own = (values[steps] for values in arrays)
        return CorridorFlows(self.corridors.over(steps), self.rays.over(steps), *own)

    @cached_property
    def built(self) -> np.ndarray:
        c = self.corridors
        least = np.where(np.isnan(c.parallel) | c.gives_way, MIN_BUILT, 0.0)
        return (self.parallel > least)[:, c.sections.element] & (self.total_pressure > 0)

    @cached_property
    def pressure(self) -> np.ndarray:
        """The mean pressure p of each section in bar, or NaN where nothing is built."""
        parallel = self.parallel[:, self.corridors.sections.element]
        return self.total_pressure / np.where(self.built, parallel, np.nan)

    @cached_property
    def ratio(self) -> np.ndarray:
        """The ratio r = M/P of flow to mean pressure in each section."""
        return self.flow / np.where(self.built, self.total_pressure, np.inf)

    @cached_property
    def end_pressures(self) -> tuple[np.ndarray, np.ndarray]:
        """The pressure in bar at each section's end towards `bus0`, and at that towards `bus1`."""
        return self._end_pressures(0.0)

    @cached_property
    def pressure_range(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest pressure at the ends of the true sections, in bar."""
        outermost = 1 / 2 - 1 / (2 * self.corridors.cone.stations)
        ends = [*self._end_pressures(outermost), *self._end_pressures(-outermost)]
        return np.min(ends, axis=0), np.max(ends, axis=0)

    def _end_pressures(self, offset: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """Return those of a section whose flow is this share of the charge above the mean."""
        cone = self.corridors.cone
        charge = self.charge / np.where(self.built, self.total_pressure, np.inf)
        ends = end_pressures(cone, self.ratio + offset * charge, charge / cone.stations)
        return self.pressure * ends[0], self.pressure * ends[1]

    @property
    def mass_in(self) -> np.ndarray:
        return self.flow + self.charge / 2

    @property
    def mass_out(self) -> np.ndarray:
        return self.flow - self.charge / 2

    @property
    def linepack(self) -> np.ndarray:
        return self.corridors.sections.capacity * self.total_pressure

    @cached_property
    def shaft_power(self) -> np.ndarray:
        """The shaft power in MW that the flow really needs, without the rays' approximation."""
        return self.total_pressure * self.corridors.cone.power(self.ratio)

    @property
    def needed_fuel(self) -> np.ndarray:
        """The MW that the drives must draw to give `shaft_power`, as steps by corridors."""
        return self._as_fuel(self.shaft_power)

    @property
    def wasted_fuel(self) -> np.ndarray:
        """The MW drawn beyond what the two nearest rays ask for, as steps by corridors."""
        r, w = self.rays.ratio, self.rays.power
        slope = np.diff(w) / np.maximum(np.diff(r), 1e-9 * r[..., -1:])
        # A convex polyline is the highest of its chords.
        chord = (w[..., :-1] + slope * (np.abs(self.ratio)[..., None] - r[..., :-1])).max(axis=-1)
        return np.maximum(self.fuel - self._as_fuel(self.total_pressure * chord), 0.0)

    def _as_fuel(self, shaft_power: np.ndarray) -> np.ndarray:
        return self.corridors.sections.total(shaft_power) / self.corridors["drive_efficiency"]


def end_pressures(
    cone: Cone, ratio: np.ndarray, charge: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the pressures at each section's two ends, for each bar of its mean pressure.

    `ratio` is its flow and `charge` its charge, both over that pressure. While it fills evenly,
    each end follows the flow a third of the way along from that end.
    """
    first, last = ratio + charge / 6, ratio - charge / 6
    return np.where(first >= 0, *cone.ends(first)), np.where(last < 0, *cone.ends(last))
