"""Pressures, flows and power in the sections of corridors."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pypsa_gas.features.corridors.arrays import Corridors
from pypsa_gas.features.corridors.cone import Rays
from pypsa_gas.physics.fluids import shaft_power

# An extendable corridor with less than this share of one pipe counts as not built, since its
# pressure would be the solver's noise divided by almost nothing.
MIN_BUILT = 1e-5


@dataclass(frozen=True)
class CorridorFlows:
    """The solution in the corridors' sections.

    Arrays are steps by sections, and count all parallel pipes, unless they say otherwise.
    """

    corridors: Corridors
    parallel: np.ndarray  # N, as steps by corridors
    total_pressure: np.ndarray  # P = N·p, in bar
    flow: np.ndarray  # M, in kg/s
    charge: np.ndarray  # kg/s by which linepack grows
    fuel: np.ndarray  # MW drawn, as steps by corridors
    rays: Rays

    def over(self, steps: slice) -> CorridorFlows:
        arrays = self.parallel, self.total_pressure, self.flow, self.charge, self.fuel
        N, P, M, charge, fuel = (values[steps] for values in arrays)
        rays = Rays(*(v[steps] if v.ndim > 2 else v for v in vars(self.rays).values()))
        return CorridorFlows(self.corridors.over(steps), N, P, M, charge, fuel, rays)

    @cached_property
    def built(self) -> np.ndarray:
        c = self.corridors
        least = np.where(np.isnan(c.parallel), MIN_BUILT, 0.0)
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
        half_drop = np.sign(self.ratio) * self.corridors.cone.half_drop(self.ratio)
        return self.pressure * (1 + half_drop), self.pressure * (1 - half_drop)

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
        ratio = np.where(self.corridors.cone.lumped, np.abs(self.ratio), self.ratio)
        slope = np.diff(w) / np.maximum(np.diff(r), 1e-9 * r[..., -1:])
        # A convex polyline is the highest of its chords.
        chord = (w[..., :-1] + slope * (ratio[..., None] - r[..., :-1])).max(axis=-1)
        return np.maximum(self.fuel - self._as_fuel(self.total_pressure * chord), 0.0)

    @property
    def lift_power(self) -> np.ndarray:
        """The shaft power in MW that lifting gas from `feed_pressure` to `pressure_max` would take.

        Only what a node feeds in is lifted, and not what passes through it. It is by step.
        """
        c, s = self.corridors, self.corridors.sections
        node = np.concatenate([c.node0, c.node1])
        entering = np.hstack([self.mass_in[:, s.first], -self.mass_out[:, s.last]])
        at_node = sparse.csr_array((np.ones(len(node)), (np.arange(len(node)), node)))
        fed, taken = np.maximum(entering @ at_node, 0.0), np.maximum(entering, 0.0)
        lifted = taken * (fed / np.maximum(taken @ at_node, 1e-300))[:, node]
        of_one_kilogram = shaft_power(
            np.ones(len(c)),
            c["pressure_max"] / c.feed_pressure,
            s.speed_of_sound[s.first],
            c.cone.isentropic_exponent[s.first],
            c["isentropic_efficiency"],
        )
        return lifted @ np.tile(of_one_kilogram, 2)

    def _as_fuel(self, shaft_power: np.ndarray) -> np.ndarray:
        return self.corridors.sections.total(shaft_power) / self.corridors["drive_efficiency"]
