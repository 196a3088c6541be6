"""The laws of compressors, such as the shaft power W = m·h(p_in, p_out)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pypsa_gas.features.compressors.compression import Compression, RealGas
from pypsa_gas.features.compressors.maps import MapPower
from pypsa_gas.features.compressors.power_equation import TYPICAL_POWER, Formula, PowerEquation
from pypsa_gas.model.linear import ABSENT
from pypsa_gas.optimization.scaling import Scaling
from pypsa_gas.solvers.laws import Formulas, MeanOver, NonlinearLaw
from pypsa_gas.solvers.program import QuadraticProgram, scaled_rows

# The curvature weighs the whole flow against this share of each pressure. It counts a flow as at
# least the second share of the typical one.
PRESSURE_SHARE, MIN_FLOW = 0.2, 0.02
# The downward curvature offsets part of the upward one. With all of that, SLP would only creep.
UPWARD_SHARE = 0.5


@dataclass(frozen=True)
class PowerLaw(NonlinearLaw):
    """The matrices turn a solution into MW, kg/s and bar, with one row for each equation."""

    power: sparse.csr_array
    arguments: tuple[sparse.csr_array, ...]  # flow, inlet and outlet
    formula: Formula
    planes: np.ndarray
    unit: np.ndarray  # MW per unit of the residual
    typical_flow: np.ndarray
    step: np.ndarray
    column: np.ndarray

    @classmethod
    def of(cls, scaling: Scaling, work: PowerEquation) -> PowerLaw:
        gas, present = scaling.gas, scaling.columns(work.power) != ABSENT
        step, column = np.nonzero(present)
        return cls(
            scaling.operator(work.power[present]),
            tuple(scaling.operator(v[present]) for v in work.arguments),
            work.formula[column],
            work.planes[:, :, step, column],
            scaling.unit[scaling.columns(work.power)[present]],
            gas.typical_flow[work.node[column]],
            step - scaling.steps.start,
            column,
        )

    def __len__(self) -> int:
        return len(self.unit)

    def _at(self, x: np.ndarray) -> list[np.ndarray]:
        return [matrix @ x for matrix in self.arguments]

    def residual(self, x: np.ndarray) -> np.ndarray:
        return (self.power @ x - self.formula.power(*self._at(x))) / self.unit

    def error(self, x: np.ndarray) -> float:
        return float(np.abs(self.residual(x)).max(initial=0.0)) / TYPICAL_POWER

    def jacobian(self, x: np.ndarray) -> sparse.csr_array:
        slopes = self.formula.gradient(*self._at(x))
        return scaled_rows(1 / self.unit, self.power - self._combined(slopes))

    def hessian(self, x: np.ndarray, weight: np.ndarray) -> sparse.csr_array:
        return self._spread(self.formula.hessian(*self._at(x)), -weight)

    def curvature(self, x: np.ndarray, weight: np.ndarray) -> sparse.csr_array:
        """Return the part of the Hessian that curves upwards. A product curves both ways."""
        flow, inlet, outlet = at = self._at(x)
        typical = np.maximum(flow, MIN_FLOW * self.typical_flow)
        size = np.stack([typical, *PRESSURE_SHARE * np.maximum([inlet, outlet], 1e-3)], axis=-1)
        sizes = size[:, :, None] * size[:, None, :]
        values, vectors = np.linalg.eigh(self.formula.hessian(*at) * sizes)
        upwards = np.einsum("kia,ka,kja->kij", vectors, np.maximum(values, 0.0), vectors)
        return self._spread(UPWARD_SHARE * upwards / sizes, weight)

    def sparsity(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        nonlinear = sum(abs(matrix) for matrix in self.arguments)
        return nonlinear + abs(self.power), nonlinear

    def relaxed(self, program: QuadraticProgram) -> QuadraticProgram:
        for of_power, *slopes, floor in self.planes:
            used = of_power != 0
            rows = (scaled_rows(of_power, self.power) + self._combined(np.array(slopes)))[used]
            program = program.with_scaled_rows(rows, floor[used], np.inf)
        return program

    def formulas(self) -> Formulas | None:
        if not isinstance(self.formula, Compression | RealGas):
            return None
        return Formulas(self.power, self.arguments, self.formula.power)

    def coarsened(
        self, spread: sparse.csr_array, mean_over: MeanOver
    ) -> tuple[PowerLaw, sparse.csr_array]:
        mean = mean_over(self.step, self.column)
        first = mean.indices[mean.indptr[:-1]]
        arrays = ("unit", "typical_flow", "step", "column", "formula")
        coarse = replace(
            self,
            power=self.power[first] @ spread,
            arguments=tuple(matrix[first] @ spread for matrix in self.arguments),
            planes=self.planes[:, :, first],
            **{name: getattr(self, name)[first] for name in arrays},
        )
        return coarse, mean

    def _combined(self, slopes: np.ndarray) -> sparse.csr_array:
        return sum(map(scaled_rows, slopes, self.arguments))

    def _spread(self, blocks: np.ndarray, weight: np.ndarray) -> sparse.csr_array:
        """Return the weighted sum of the equations' 3 by 3 blocks, over the program's columns."""
        blocks = blocks * (weight / self.unit)[:, None, None]
        parts = (own.T @ self._combined(blocks[:, k].T) for k, own in enumerate(self.arguments))
        return sparse.csr_array(sum(parts))


class MapLaw(PowerLaw):
    """The power on a compressor's map, which holds only while that configuration runs."""

    def floors(self, x: np.ndarray) -> sparse.csr_array:
        """Return the tangents of the maps that run at x. They also hold for machines at rest."""
        assert isinstance(self.formula, MapPower)
        return self.jacobian(x)[self.formula.running(self._at(x)[1])]
