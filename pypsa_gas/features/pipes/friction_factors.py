"""The resistance of each segment at a given flow and pressure."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.physics.friction import colebrook, reynolds_per_flow


@dataclass(frozen=True)
class FrictionFactors:
    """The resistance of each segment: `constant`, plus `per_factor` · λ where λ varies."""

    constant: np.ndarray
    varies: np.ndarray  # positions of those segments; the arrays below run over them
    per_factor: np.ndarray
    reynolds_per_flow: np.ndarray
    roughness: np.ndarray  # over the diameter

    @classmethod
    def of(cls, grid: Grid) -> FrictionFactors:
        s, roughness = grid.segments, grid.pipes["roughness"]
        if grid.friction != "colebrook":
            follows = np.isnan(grid.pipes["friction"]) & (grid.friction == "auto")
            roughness = np.where(follows, roughness, np.nan)
        roughness = np.append(roughness, np.full(len(grid.drags), np.nan))[s.element]
        varies = ~np.isnan(roughness)
        wall_alone = replace(s, friction_factor=np.ones(len(s)), local_loss=np.zeros(len(s)))
        viscosity = grid.fluids.viscosity.to_numpy()[grid.node_of[s.i]]
        return cls(
            replace(s, friction_factor=np.where(varies, 0.0, s.friction_factor)).resistance,
            np.flatnonzero(varies),
            wall_alone.resistance[varies],
            reynolds_per_flow(s.diameter, s.area, viscosity)[varies],
            (roughness / 1000 / s.diameter)[varies],
        )

    def of_segments(self, segments: np.ndarray) -> FrictionFactors:
        """Return those of some segments, which may repeat."""
        varies = np.flatnonzero(np.isin(segments, self.varies))
        own = np.searchsorted(self.varies, segments[varies])
        rest = (values[own] for values in (self.per_factor, self.reynolds_per_flow, self.roughness))
        return FrictionFactors(self.constant[segments], varies, *rest)

    def at(self, flow: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the resistance R at `flow`, and the derivative of R·m·|m| divided by 2·|m|.

        Segments are the last axis.
        """
        resistance = self.constant + 0.0 * flow
        if not len(self.varies):
            return resistance, resistance
        reynolds = np.maximum(np.abs(flow[..., self.varies]) * self.reynolds_per_flow, 1e-12)
        factor, elasticity = colebrook(reynolds, self.roughness)
        marginal = resistance.copy()
        resistance[..., self.varies] += self.per_factor * factor
        marginal[..., self.varies] += self.per_factor * factor * (1 + elasticity / 2)
        return resistance, marginal
