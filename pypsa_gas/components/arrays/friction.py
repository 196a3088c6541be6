"""The resistance of each segment at a given flow and pressure."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pypsa_gas.components.arrays.fluids import squared_speed_of_sound
from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.physics.friction import colebrook, reynolds_per_flow

FRICTION_LAWS = ("constant", "colebrook")


@dataclass(frozen=True)
class FrictionFactors:
    """The resistance of each segment: `constant`, plus `per_factor` · λ where λ varies."""

    constant: np.ndarray
    varies: np.ndarray  # positions of those segments; the arrays below run over them
    per_factor: np.ndarray
    reynolds_per_flow: np.ndarray
    roughness: np.ndarray  # over the diameter

    @classmethod
    def of(cls, grid: Grid, law: str) -> FrictionFactors:
        s = grid.segments
        roughness = np.append(grid.pipes["roughness"], np.full(len(grid.drags), np.nan))[s.element]
        varies = ~np.isnan(roughness) & (law == "colebrook")
        wall_alone = replace(s, friction_factor=np.ones(len(s)), local_loss=np.zeros(len(s)))
        viscosity = grid.fluids.viscosity.to_numpy()[grid.node_of[s.i]]
        return cls(
            replace(s, friction_factor=np.where(varies, 0.0, s.friction_factor)).resistance,
            np.flatnonzero(varies),
            wall_alone.resistance[varies],
            reynolds_per_flow(s.diameter, s.area, viscosity)[varies],
            (roughness / 1000 / s.diameter)[varies],
        )

    def __getitem__(self, segments: np.ndarray) -> FrictionFactors:
        """Return the factors of these segments, which may repeat."""
        position = np.full(len(self.constant), -1)
        position[self.varies] = np.arange(len(self.varies))
        own = position[segments][position[segments] >= 0]
        arrays = (self.per_factor, self.reynolds_per_flow, self.roughness)
        varies = np.flatnonzero(position[segments] >= 0)
        return FrictionFactors(self.constant[segments], varies, *(array[own] for array in arrays))

    def at(self, flow: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the resistance R at `flow`, and the derivative of R·m·|m| divided by 2·|m|.

        Segments are the last axis.
        """
        resistance = np.broadcast_to(self.constant, flow.shape).copy()
        if not len(self.varies):
            return resistance, resistance
        reynolds = np.maximum(np.abs(flow[..., self.varies]) * self.reynolds_per_flow, 1e-12)
        factor, elasticity = colebrook(reynolds, self.roughness)
        marginal = resistance.copy()
        resistance[..., self.varies] += self.per_factor * factor
        marginal[..., self.varies] += self.per_factor * factor * (1 + elasticity / 2)
        return resistance, marginal


def compressibility_terms(grid: Grid, also_stated: bool = False) -> np.ndarray:
    """Return, as three rows by segment, the parabola in p of Z over Z at the working pressure.

    It is 1 in a pipe whose `working_pressure` is stated, unless `also_stated`.
    """
    s = grid.segments
    terms = squared_speed_of_sound(grid.fluids.iloc[grid.node_of[s.i]]) / s.speed_of_sound**2
    stated = np.pad(~np.isnan(grid.pipes["working_pressure"]), (0, len(grid.drags)))[s.element]
    return np.where(stated & (not also_stated), np.array([[1.0], [0.0], [0.0]]), terms)


def relative_compressibility(terms: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return that parabola's value, and its slope."""
    return terms[0] + p * (terms[1] + p * terms[2]), terms[1] + 2 * p * terms[2]


def following_resistance(
    grid: Grid, flow: np.ndarray, pressure: np.ndarray, also_stated: bool = False
) -> np.ndarray:
    """Return the resistance with Colebrook's factor at `flow`, and Z at `pressure`."""
    z, _ = relative_compressibility(compressibility_terms(grid, also_stated), pressure)
    return FrictionFactors.of(grid, "colebrook").at(flow)[0] * z
