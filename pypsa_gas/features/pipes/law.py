"""The friction law of every active segment and step: γ = m·|m| / p, the paper's (12)."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import sparse

from pypsa_gas.features.pipes.planes import enclosing_planes
from pypsa_gas.model.linear import ABSENT, Linear
from pypsa_gas.model.units import pressure_units
from pypsa_gas.optimization.scaling import Scaling
from pypsa_gas.physics.friction import friction_loss, tangent
from pypsa_gas.physics.metrics import friction_error
from pypsa_gas.solvers.laws import Cones, MeanOver, NonlinearLaw
from pypsa_gas.solvers.program import QuadraticProgram, scaled_rows

# A flow within this share of half its last value counts as halved.
HALVED = 0.03
# The least slope is that at half this share of a pipe's capacity, where friction is below 1e-7 of
# its range.
MIN_SLOPE = 3e-4
# An error of this share of the real friction lets a pipe at rest carry 1 % of the largest flow.
RESOLVED = 1e-4


@dataclass(frozen=True)
class FrictionLaw(NonlinearLaw):
    """The three matrices turn a solution into kg/s and bar, with one row for each equation."""

    flow: sparse.csr_array
    pressure: sparse.csr_array
    loss: sparse.csr_array
    resistance: np.ndarray
    scale_forward: np.ndarray  # Γ⁺
    scale_backward: np.ndarray  # |Γ⁻|
    ratio_min: np.ndarray  # a, the least m/p
    ratio_max: np.ndarray  # b
    least_pressure: np.ndarray  # below that of any pipe which holds gas
    unit: np.ndarray  # bar per unit of the residual
    step: np.ndarray
    segment: np.ndarray
    planes: int  # on each side of the relaxation

    @classmethod
    def of(
        cls, scaling: Scaling, planes: int, part: tuple[Linear, Linear] | None = None
    ) -> FrictionLaw:
        """Return the law of the pipes, or of the flow and friction of one `part` of them."""
        pipes, grid = scaling.gas.pipes, scaling.gas.grid
        flow, loss = part or (pipes.flow, pipes.loss)
        active = scaling.columns(pipes.flow) != ABSENT
        step, segment = np.nonzero(active)
        return cls(
            scaling.operator(flow[active]),
            scaling.operator(pipes.pressure[active]),
            scaling.operator(loss[active]),
            grid.segments.resistance[segment],
            grid.error_scales[0][active],
            grid.error_scales[1][active],
            grid.bounds.ratio_min[active],
            grid.bounds.ratio_max[active],
            grid.segments.mean(grid.pressure_range[0])[active] / 2,
            pressure_units(grid)[grid.segments.i[segment]],
            step - scaling.steps.start,
            segment,
            planes,
        )

    def __len__(self) -> int:
        return len(self.resistance)

    def where(self, keep: np.ndarray) -> FrictionLaw:
        arrays = (f.name for f in fields(self) if f.name != "planes")
        return replace(self, **{name: getattr(self, name)[keep] for name in arrays})

    def pressure_at(self, x: np.ndarray) -> np.ndarray:
        """Return each segment's pressure, but never 0.

        A candidate that is not built has neither pressure nor flow, and so no friction.
        """
        return np.maximum(self.pressure @ x, self.least_pressure)

    def ratio(self, x: np.ndarray) -> np.ndarray:
        return (self.flow @ x) / self.pressure_at(x)

    def residual(self, x: np.ndarray) -> np.ndarray:
        """Return γ − m·|m|/p."""
        exact = friction_loss(self.resistance, self.flow @ x, self.pressure_at(x))
        return (self.loss @ x - exact) / self.unit

    def error(self, x: np.ndarray) -> float:
        """Return Φ∞, the paper's (22)."""
        scales = self.scale_forward, self.scale_backward
        errors = friction_error(
            self.resistance, self.flow @ x, self.pressure_at(x), self.loss @ x, scales
        )
        return float(np.abs(errors).max(initial=0.0))

    def load(self, x: np.ndarray) -> float:
        """Return the largest friction of a flow that is really carried, as a share of its Γ."""
        loss = friction_loss(self.resistance, self.flow @ x, self.pressure_at(x))
        return float(
            np.maximum(loss / self.scale_forward, -loss / self.scale_backward).max(initial=0)
        )

    def resolves(self, x: np.ndarray) -> bool:
        """Return whether the error is small beside the load, and not only beside the range."""
        return self.error(x) <= RESOLVED * self.load(x)

    def rows(self, of_flow: np.ndarray, of_pressure: np.ndarray) -> sparse.csr_array:
        """Return the rows γ − of_flow·m − of_pressure·p."""
        plane = scaled_rows(of_flow, self.flow) + scaled_rows(of_pressure, self.pressure)
        return scaled_rows(1 / self.unit, self.loss - plane)

    def jacobian(self, x: np.ndarray) -> sparse.csr_array:
        """Return γ − T(r), with the tangent T(r) = 2·|r|·m − r·|r|·p of the paper's (15)."""
        return self.rows(*tangent(self.resistance, self.ratio(x)))

    def slopes(self, x: np.ndarray, before: np.ndarray | None = None) -> sparse.csr_array:
        return self.rows(*self.coefficients(x, before))

    def coefficients(
        self, x: np.ndarray, before: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the factors on flow and pressure of the linearised law.

        Friction has no slope at zero flow, which is where a loop with a station may force it.

        Tangents only halve the flow on their way there, so a flow that has just been halved
        gets the secant through zero. At zero, the slope is that of the flow which the difference
        in pressure calls for, and never quite nothing.
        """
        r, p = self.ratio(x), self.pressure_at(x)
        slope = 2 * np.abs(r)
        if before is not None:
            earlier = self.ratio(before)
            slope = np.where(np.abs(r - earlier / 2) < HALVED * np.abs(earlier), np.abs(r), slope)
        called_for = np.sqrt(np.abs(self.loss @ x) / (self.resistance * p))
        least = MIN_SLOPE * np.maximum(self.ratio_max, -self.ratio_min)
        slope = np.maximum(np.maximum(slope, called_for), least)
        return self.resistance * slope, self.resistance * r * (np.abs(r) - slope)

    def hessian(self, x: np.ndarray, weight: np.ndarray) -> sparse.csr_array:
        return self.curvature(x, -weight * self.concavity(x))

    def curvature(self, x: np.ndarray, weight: np.ndarray) -> sparse.csr_array:
        """Return Σ weight · 2/p · (dm − r·dp)². Friction is linear along a ray."""
        off_ray = self.flow - scaled_rows(self.ratio(x), self.pressure)
        factor = weight * 2 * self.resistance / self.pressure_at(x) / self.unit
        return sparse.csr_array(off_ray.T @ scaled_rows(factor, off_ray))

    def concavity(self, x: np.ndarray) -> np.ndarray:
        return np.sign(self.flow @ x)

    def sparsity(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        nonlinear = abs(self.flow) + abs(self.pressure)
        return nonlinear + abs(self.loss), nonlinear

    def relaxed(self, program: QuadraticProgram) -> QuadraticProgram:
        """Add the planes that enclose friction while a ≤ m/p ≤ b: the paper's (20)."""
        for sign, slope, offset, used in enclosing_planes(
            self.ratio_min, self.ratio_max, self.planes
        ):
            low, high = (0.0, np.inf) if sign == ">=" else (-np.inf, 0.0)
            laws = self.where(np.nonzero(used)[0])
            rows = laws.rows(laws.resistance * slope[used], laws.resistance * offset[used])
            program = program.with_rows(rows, low, high)
        return program

    def with_cone_tangents(
        self, program: QuadraticProgram, x: np.ndarray, slack: float
    ) -> QuadraticProgram:
        """Add the tangent of each cone γ·p ≥ m² that x lies more than `slack` outside of."""
        return program.with_rows(self.where(self.residual(x) < -slack).jacobian(x), 0.0, np.inf)

    def coarsened(
        self, spread: sparse.csr_array, mean_over: MeanOver
    ) -> tuple[FrictionLaw, sparse.csr_array]:
        mean = mean_over(self.step, self.segment)
        leaders = self.where(mean.indices[mean.indptr[:-1]])
        coarse = replace(
            leaders,
            flow=leaders.flow @ spread,
            pressure=leaders.pressure @ spread,
            loss=leaders.loss @ spread,
            ratio_min=mean @ self.ratio_min,
            ratio_max=mean @ self.ratio_max,
        )
        return coarse, mean

    def cones(self, exact: bool) -> Cones:
        """Return γ·p = m² (16d) or γ·p ≥ m² (17b), for flows that are never negative."""
        per_unit = 1 / self.unit
        return Cones(
            root=scaled_rows(np.sqrt(self.resistance) * per_unit, self.flow),
            first=scaled_rows(per_unit, self.loss),
            second=scaled_rows(per_unit, self.pressure),
            exact=exact,
        )
