"""The mixing of every blend: injected = whole⁺·left − whole⁻·right.

With the mean m and the half difference d of the two shares, that is whole·m + |whole|·d. It has a
kink where a flow turns, and optima tend to lie there. So the methods first solve it with the kink
smoothed, which lets a little gas diffuse across wherever next to nothing flows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from pypsa_gas.features.blends.arrays import OWN_GAS
from pypsa_gas.features.blends.equations.mixing import SHARE_UNITS, Mixing, whole_units
from pypsa_gas.features.blends.equations.whole import BlendModel
from pypsa_gas.features.blends.gases import smoothed_abs
from pypsa_gas.model.linear import ABSENT, Linear
from pypsa_gas.optimization.scaled_problem import ScaledProblem
from pypsa_gas.optimization.scaling import Scaling
from pypsa_gas.solvers.laws import Laws, MeanOver, NonlinearLaw
from pypsa_gas.solvers.program import QuadraticProgram, scaled_rows

# A switch's mode counts as possible while its binary is above this.
POSSIBLE = 1e-3
# To hold back a whole, it counts as at least the first share of the largest. To hold back a share,
# it counts as at least the second: at rest its dual is arbitrary, and would freeze the share.
MIN_WHOLE, AT_REST = 0.05, 3e-4
# The products' curvatures mostly cancel along a flow, so only this share of each holds steps back.
UPWARD_SHARE = 0.05


@dataclass(frozen=True)
class Affine:
    """An affine function of the solution, with one value for each equation."""

    matrix: sparse.csr_array
    constant: np.ndarray

    @classmethod
    def of(cls, scaling: Scaling, known: np.ndarray, parts: list[Linear]) -> Affine:
        matrix = sparse.vstack([scaling.operator(part) for part in parts], format="csr")
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return cls(matrix, np.concatenate([part.value(known) for part in parts]))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.matrix @ x + self.constant


@dataclass(frozen=True)
class MixingLaw(NonlinearLaw):
    injected: Affine
    whole: Affine
    left: Affine
    right: Affine
    forward: Affine  # above 0 where the whole may be positive
    backward: Affine
    whole_size: np.ndarray  # of the largest wholes
    share_size: np.ndarray
    unit: np.ndarray  # of the residual
    planes: np.ndarray
    step: np.ndarray
    series: np.ndarray
    smoothing: float = 0.0  # the share of `whole_size` within which the kink is smoothed

    @classmethod
    def of(cls, scaling: Scaling, mixing: Mixing) -> MixingLaw:
        known = np.nan_to_num(scaling.values(np.zeros(len(scaling.unit))))
        units, expressions, arrays, first = whole_units(scaling.gas.build.units), [], [], 0
        for product in mixing.products:
            unit, count = units[product.measure]
            for k, marker in enumerate(product.marker):
                here = scaling.columns(marker) != ABSENT
                step, column = np.nonzero(here)
                own = product.injected[k], product.whole, product.left[k], product.right[k]
                expressions.append([part[here] for part in (*own, *product.directions)])
                point, size = product.point[column], mixing.share_size[k]
                sizes = unit[point] * count, size[point], unit[point] * size[point]
                when = step - scaling.steps.start, first + column
                arrays.append([*sizes, product.planes[:, k, step, column], *when])
                first += len(product.point)
        fields: list[Any] = [
            *(Affine.of(scaling, known, list(parts)) for parts in zip(*expressions, strict=True)),
            *(np.concatenate(parts, -1) for parts in zip(*arrays, strict=True)),
        ]
        return cls(*fields)

    def __len__(self) -> int:
        return len(self.unit)

    def smoothed(self, smoothing: float) -> MixingLaw:
        return replace(self, smoothing=smoothing)

    def on_its_kinks(
        self, program: QuadraticProgram, x: np.ndarray, duals: np.ndarray, worth: float
    ) -> tuple[QuadraticProgram, MixingLaw]:
        # However little diffuses, it makes the mix of an idle spur that of its feed. So the limit
        # at its far end would hold back gas that never gets there.
        whole, mean, _, magnitude, _, _ = self._at(x)
        at_stake = np.abs(duals * mean * magnitude / self.unit) * self._turns(x)
        at_stake *= np.abs(whole) <= AT_REST * self.whole_size
        if at_stake.sum() <= worth:
            return program, self
        held = at_stake > worth / len(self)
        rows, level = self.whole.matrix[held], -self.whole.constant[held]
        back = self.backward
        one_way = Affine(scaled_rows(1.0 * ~held, back.matrix), back.constant * ~held)
        return program.with_scaled_rows(rows, level, level), replace(self, backward=one_way)

    @property
    def is_nonsmooth(self) -> bool:
        return True

    def start(self, x: np.ndarray) -> np.ndarray:
        """Return x without any injected gas.

        A relaxation's shares mean nothing. At none, the tangents carry gas along its flows.
        """
        x = x.copy()
        x[self.left.matrix.indices] = x[self.right.matrix.indices] = 0.0
        return x

    def _turns(self, x: np.ndarray) -> np.ndarray:
        return (self.forward(x) > POSSIBLE) & (self.backward(x) > POSSIBLE)

    def _at(self, x: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the whole, m, d, and |whole| with its two derivatives."""
        whole, left, right = self.whole(x), self.left(x), self.right(x)
        # What can only go one way has no kink, even if noise leaves it on the other side.
        sign, both = np.where(self.backward(x) > POSSIBLE, -1.0, 1.0), self._turns(x)
        magnitude, slope, bend = smoothed_abs(whole, self.smoothing * self.whole_size)
        return (
            whole,
            (left + right) / 2,
            (left - right) / 2,
            np.where(both, magnitude, sign * whole),
            np.where(both, slope, sign),
            both * bend,
        )

    def residual(self, x: np.ndarray) -> np.ndarray:
        whole, mean, half, magnitude, _, _ = self._at(x)
        return (self.injected(x) - whole * mean - magnitude * half) / self.unit

    def error(self, x: np.ndarray) -> float:
        return float(np.abs(self.residual(x)).max(initial=0.0)) / SHARE_UNITS

    def _of_shares(self, mean: np.ndarray, half: np.ndarray) -> sparse.csr_array:
        """Return mean·dm + half·dd."""
        of_left = scaled_rows((mean + half) / 2, self.left.matrix)
        return of_left + scaled_rows((mean - half) / 2, self.right.matrix)

    def jacobian(self, x: np.ndarray) -> sparse.csr_array:
        whole, mean, half, magnitude, slope, _ = self._at(x)
        carried = scaled_rows(mean + slope * half, self.whole.matrix)
        carried = carried + self._of_shares(whole, magnitude)
        return scaled_rows(1 / self.unit, self.injected.matrix - carried)

    def hessian(self, x: np.ndarray, weight: np.ndarray) -> sparse.csr_array:
        _, _, half, _, slope, bend = self._at(x)
        factor, of_whole = -weight / self.unit, self.whole.matrix
        mixed = of_whole.T @ self._of_shares(factor, factor * slope)
        bent = of_whole.T @ scaled_rows(factor * bend * half, of_whole)
        return sparse.csr_array(mixed + mixed.T + bent)

    def curvature(self, x: np.ndarray, weight: np.ndarray) -> sparse.csr_array:
        """Hold back the shares, and each whole that can turn.

        An offtake is left free. Demand mostly fixes it, and its many terms would fill the factors.
        """
        whole, _, half, _, slope, _ = self._at(x)
        factor, turns = weight / self.unit, self._turns(x)
        ratio = self.share_size / np.maximum(np.abs(whole), MIN_WHOLE * self.whole_size)
        # The parabola that touches |whole| on both sides of the kink has this curvature.
        distance = np.maximum(np.abs(whole), (self.smoothing or MIN_WHOLE) * self.whole_size)
        of_whole = self.whole.matrix[turns]
        held_back = np.abs(half) / distance + UPWARD_SHARE * ratio
        carried = np.maximum(np.abs(whole), AT_REST * self.whole_size) / self.share_size
        source = self._of_shares(np.ones(len(self)), slope)
        return sparse.csr_array(
            of_whole.T @ scaled_rows((factor * held_back)[turns], of_whole)
            + source.T @ scaled_rows(factor * UPWARD_SHARE * carried, source)
        )

    def concavity(self, x: np.ndarray) -> np.ndarray:
        return np.zeros(len(self))

    def sparsity(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        nonlinear = sum(abs(part.matrix) for part in (self.whole, self.left, self.right))
        return nonlinear + abs(self.injected.matrix), nonlinear

    def relaxed(self, program: QuadraticProgram) -> QuadraticProgram:
        for sign, (slope, offset) in ((-1.0, self.planes[:2]), (1.0, self.planes[2:])):
            used = np.isfinite(offset)
            rows = sign * (self.injected.matrix - scaled_rows(slope, self.whole.matrix))[used]
            limit = sign * (offset + slope * self.whole.constant - self.injected.constant)[used]
            program = program.with_scaled_rows(rows, -np.inf, limit)
        return program

    def coarsened(
        self, spread: sparse.csr_array, mean_over: MeanOver
    ) -> tuple[MixingLaw, sparse.csr_array]:
        mean = mean_over(self.step, self.series)
        first = mean.indices[mean.indptr[:-1]]
        coarse: dict[str, Any] = {
            name: Affine(sparse.csr_array(mean @ own.matrix @ spread), mean @ own.constant)
            if isinstance(own, Affine)
            else own[..., first]
            for name, own in vars(self).items()
            if name != "smoothing"
        }
        return replace(self, **coarse), mean


def unblended(problem: ScaledProblem) -> ScaledProblem:
    """Return the problem without any injected gas, and so without the law of mixing."""
    blend, held = problem.gas[BlendModel], np.zeros(problem.program.columns + 1, dtype=bool)
    foreign = problem.gas.grid.blend.injections.gas.to_numpy() != OWN_GAS
    for variable in (blend.delivered[:, foreign], *blend.mixing.variables):
        held[problem.scaling.columns(variable)] = True
    held = held[:ABSENT]

    def without_them(program: QuadraticProgram) -> QuadraticProgram:
        # Their own balances go too, so that what the pipes begin with counts as the own gas.
        others = abs(program.A) @ ~held > 0
        return program.only_rows(others).fixing(held, np.zeros(held.sum()))

    return replace(
        problem,
        program=without_them(problem.program),
        relaxation=without_them(problem.relaxation),
        laws=Laws(tuple(law for law in problem.laws.parts if not isinstance(law, MixingLaw))),
        root=None,
    )
