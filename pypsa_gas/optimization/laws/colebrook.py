"""Friction whose factor follows the flow, and whose compressibility follows the pressure."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import sparse

from pypsa_gas.components.friction import (
    FrictionFactors,
    compressibility_terms,
    relative_compressibility,
)
from pypsa_gas.components.grid import Grid
from pypsa_gas.optimization.laws.friction import FrictionLaw
from pypsa_gas.physics.friction import tangent

# Towards rest the laminar factor grows without limit, while friction becomes a straight line. So
# curvature and planes count at most this multiple of the constant resistance.
MOST_CURVED = 4.0
# Below this flow in kg/s, the slope of friction is taken here.
CREEPING = 1e-10


@dataclass(frozen=True)
class ColebrookLaw(FrictionLaw):
    """γ = R(m, p)·m·|m| / p. Its `resistance` and its planes remain those of constant factors."""

    factors: FrictionFactors
    compressibility: np.ndarray  # the parabola's three terms, for each equation

    @classmethod
    def around(cls, law: FrictionLaw, grid: Grid) -> ColebrookLaw:
        return cls(
            **vars(law),
            factors=FrictionFactors.of(grid, "colebrook")[law.segment],
            compressibility=compressibility_terms(grid).T[law.segment],
        )

    def _constant(self) -> FrictionLaw:
        return FrictionLaw(**{f.name: getattr(self, f.name) for f in fields(FrictionLaw)})

    def frozen(self, x: np.ndarray, most: float = np.inf) -> FrictionLaw:
        """Return the law whose constant factors are those at x, up to `most` times the present."""
        z, _ = relative_compressibility(self.compressibility.T, self.pressure @ x)
        resistance = np.minimum(self.factors.at(self.flow @ x)[0] * z, most * self.resistance)
        narrower = np.sqrt(self.resistance / resistance)
        return replace(
            self._constant(),
            resistance=resistance,
            ratio_min=self.ratio_min * narrower,
            ratio_max=self.ratio_max * narrower,
        )

    def residual(self, x: np.ndarray) -> np.ndarray:
        return self.frozen(x).residual(x)

    def error(self, x: np.ndarray) -> float:
        return self.frozen(x).error(x)

    def _derivatives(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        m, p = self.flow @ x, self.pressure @ x
        size = np.maximum(np.abs(m), CREEPING)
        resistance, marginal = self.factors.at(size)
        z, slope = relative_compressibility(self.compressibility.T, p)
        return 2 * marginal * z * size / p, resistance * m * size / p * (slope - z / p)

    def jacobian(self, x: np.ndarray) -> sparse.csr_array:
        return self.rows(*self._derivatives(x))

    def slopes(self, x: np.ndarray, before: np.ndarray | None = None) -> sparse.csr_array:
        """The true derivative, with the changes that constant factors would get near rest."""
        true, plain = self._derivatives(x), tangent(self.resistance, self.ratio(x))
        change = np.subtract(self.coefficients(x, before), plain)
        # Laminar friction has a slope of its own at rest.
        needed = (change[0] < 0) | (true[0] < plain[0] + change[0])
        return self.rows(*(true + change * needed))

    def curvature(self, x: np.ndarray, weight: np.ndarray) -> sparse.csr_array:
        return self.frozen(x, MOST_CURVED).curvature(x, weight)
