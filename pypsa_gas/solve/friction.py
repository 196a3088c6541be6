"""The friction law of every active segment and step, over the columns of a Problem."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np
from scipy import sparse

from pypsa_gas.physics.envelope import lower_planes, upper_planes
from pypsa_gas.physics.friction import friction_loss, tangent
from pypsa_gas.physics.metrics import friction_error
from pypsa_gas.solve.problem import Problem, scaled_rows


@dataclass(frozen=True)
class Friction:
    """The matrices turn a solution into kg/s and bar, one row for each law."""

    flow: sparse.csr_array
    pressure: sparse.csr_array
    loss: sparse.csr_array
    resistance: np.ndarray
    scale_forward: np.ndarray  # Γ⁺
    scale_backward: np.ndarray  # |Γ⁻|
    unit: np.ndarray  # bar per unit of a friction row
    step: np.ndarray
    segment: np.ndarray

    def __len__(self) -> int:
        return len(self.resistance)

    def where(self, keep: np.ndarray) -> Friction:
        return Friction(*(getattr(self, f.name)[keep] for f in fields(self)))

    def ratio(self, x: np.ndarray) -> np.ndarray:
        return (self.flow @ x) / (self.pressure @ x)

    def residual(self, x: np.ndarray) -> np.ndarray:
        """γ − m·|m|/p, in the units of a friction row."""
        exact = friction_loss(self.resistance, self.flow @ x, self.pressure @ x)
        return (self.loss @ x - exact) / self.unit

    def error(self, x: np.ndarray) -> float:
        """The paper's Φ∞."""
        scales = self.scale_forward, self.scale_backward
        errors = friction_error(
            self.resistance, self.flow @ x, self.pressure @ x, self.loss @ x, scales
        )
        return float(np.abs(errors).max(initial=0.0))

    def rows(self, of_flow: np.ndarray, of_pressure: np.ndarray) -> sparse.csr_array:
        """γ − of_flow·m − of_pressure·p."""
        plane = scaled_rows(of_flow, self.flow) + scaled_rows(of_pressure, self.pressure)
        return scaled_rows(1 / self.unit, self.loss - plane)

    def tangents(self, x: np.ndarray) -> sparse.csr_array:
        """γ − T(r) at x, which is also the derivative of `residual`."""
        return self.rows(*tangent(self.resistance, self.ratio(x)))

    def linearised(self, x: np.ndarray) -> sparse.csr_array:
        """As `tangents`, but with a slope at zero flow wherever pressure calls for a flow.

        The rows still pass through the friction law at x.
        """
        r, p = self.ratio(x), self.pressure @ x
        called_for = np.sqrt(np.abs(self.loss @ x) / (self.resistance * p))
        slope = np.maximum(2 * np.abs(r), called_for)
        return self.rows(self.resistance * slope, self.resistance * r * (np.abs(r) - slope))

    def curvature(self, x: np.ndarray, weight: np.ndarray) -> sparse.csr_array:
        """Σ weight · |second derivative of the residual|, which is 2/p · (dm − r·dp)² a law."""
        off_ray = self.flow - scaled_rows(self.ratio(x), self.pressure)
        factor = weight * 2 * self.resistance / (self.pressure @ x) / self.unit
        return sparse.csr_array(off_ray.T @ scaled_rows(factor, off_ray))

    def cones(self, exact: bool) -> Cones:
        """For flows that are never negative."""
        root = np.sqrt(self.resistance) / self.unit
        per_unit = 1 / self.unit
        return Cones(
            scaled_rows(root, self.flow),
            scaled_rows(per_unit, self.pressure),
            scaled_rows(per_unit, self.loss),
            exact,
        )


@dataclass(frozen=True)
class Cones:
    """Row by row, (flow·x)² ≤ (loss·x)·(pressure·x), with equality if `exact`."""

    flow: sparse.csr_array
    pressure: sparse.csr_array
    loss: sparse.csr_array
    exact: bool


def with_envelope(
    problem: Problem, friction: Friction, a: np.ndarray, b: np.ndarray, planes: int
) -> Problem:
    """`problem` with the planes that enclose friction while a ≤ m/p ≤ b."""
    for side, low, high in ((lower_planes, 0.0, np.inf), (upper_planes, -np.inf, 0.0)):
        slope, offset, used = side(a, b, planes)
        laws = friction.where(np.nonzero(used)[0])
        rows = laws.rows(laws.resistance * slope[used], laws.resistance * offset[used])
        problem = problem.with_rows(rows, low, high)
    return problem
