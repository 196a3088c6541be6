"""A relaxation of friction that knows each flow's direction, added to a program as it stands.

It is the paper's (16) to (19), with the pressure split too, and with tangents close enough to
stand for the cones γ·p ≥ m². Pipes that must flow alike share one binary.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from pypsa_gas.features.pipes.law import FrictionLaw
from pypsa_gas.optimization.scaled_problem import ScaledProblem
from pypsa_gas.physics.friction import tangent
from pypsa_gas.solvers.program import QuadraticProgram, padded_matrix, row_maxima, scaled_rows

# The first tangents touch at these shares of the largest ratio of flow to pressure.
SHARES = 0.8 ** np.arange(16)
# A point may lie this far outside a cone, in the units of the friction law's residual.
OUTSIDE = 1e-6


@dataclass(frozen=True)
class SplitFriction:
    program: QuadraticProgram  # has the model's columns first
    parts: tuple[FrictionLaw, FrictionLaw]  # forward and backward, neither of them negative
    binaries: np.ndarray  # columns
    drop: sparse.csr_array  # by binary, what is positive if it is 1

    @classmethod
    def of(cls, model: ScaledProblem) -> SplitFriction:
        law, program = model.friction, model.relaxation
        (group, sign), count = _sharing_a_direction(model), len(law)
        first, groups = program.columns, group.max(initial=-1) + 1
        limits = [law.pressure @ limit for limit in (program.low, program.high)]
        program = program.with_columns(np.zeros(3 * count), 0.0, np.inf)
        program = program.with_columns(np.zeros(groups), 0.0, 1.0)
        program.integer[(binaries := first + 3 * count + np.arange(groups))] = True

        def picking(columns: np.ndarray, factor: np.ndarray) -> sparse.csr_array:
            entries = factor, (np.arange(count), columns)
            return sparse.csr_array(entries, shape=(count, program.columns))

        m, loss, p = (
            padded_matrix(v, count, program.columns) for v in (law.flow, law.loss, law.pressure)
        )
        own = (
            picking(first + k * count + np.arange(count), unit)
            for k, unit in enumerate((row_maxima(law.flow), law.unit, law.unit))
        )
        forward = replace(law, **dict(zip(("flow", "loss", "pressure"), own, strict=True)))  # type: ignore[arg-type]
        backward = replace(
            law,
            flow=forward.flow - m,
            loss=forward.loss - loss,
            pressure=p - forward.pressure,
            ratio_max=-law.ratio_min,
        )
        z = picking(binaries[group], sign)
        program = _with_part(program, forward, (z, 1.0 * (sign < 0)), limits)
        program = _with_part(program, backward, (-z, 1.0 * (sign > 0)), limits)
        members = sparse.csr_array((sign, (group, np.arange(count))), shape=(groups, count))
        return cls(program, (forward, backward), binaries, members @ _drops(model))

    def directions(self, x: np.ndarray) -> np.ndarray:
        """Return the binaries of x. A pipe that is not built would follow its nodes' pressures."""
        return 1.0 * (self.drop @ x[: self.drop.shape[1]] >= 0)

    def cut_off(self, x: np.ndarray) -> SplitFriction | None:
        """Return it with the tangents of the cones that x lies outside of, if there are any."""
        program = self.program
        for part in self.parts:
            program = part.with_cone_tangents(program, x, OUTSIDE)
        return replace(self, program=program) if program.rows > self.program.rows else None


def _with_part(
    program: QuadraticProgram,
    part: FrictionLaw,
    chosen: tuple[sparse.csr_array, np.ndarray],
    pressures: list[np.ndarray],
) -> QuadraticProgram:
    """Add one direction. `chosen` is a matrix and a constant, whose sum z is 1 if gas flows so."""
    (z, constant), (low, high), b = chosen, pressures, part.ratio_max
    at_least_zero = [
        (part.pressure - scaled_rows(low, z), -low * constant),
        (scaled_rows(high, z) - part.pressure, high * constant),
        (part.flow, 0.0),
        (part.loss, 0.0),
        (scaled_rows(b, part.pressure) - part.flow, 0.0),
        (scaled_rows(part.resistance * b, part.flow) - part.loss, 0.0),
        *((part.rows(*tangent(part.resistance, share * b)), 0.0) for share in SHARES),
    ]
    for rows, offset in at_least_zero:
        program = program.with_scaled_rows(rows, -offset, np.inf)
    return program


def _sharing_a_direction(model: ScaledProblem) -> tuple[np.ndarray, np.ndarray]:
    """Return the binary of each equation, and −1 where it runs against that binary.

    In a steady state, a pipe has one direction, and so have all level pipes between two nodes.
    """
    law, s = model.friction, model.gas.grid.segments
    if model.options.model != "steady":
        return np.arange(len(law)), np.ones(len(law))
    i, j = s.i[s.first][s.element], s.j[s.last][s.element]
    keys = np.minimum(i, j), np.maximum(i, j), np.where(s.rise == 0, -1, s.element)
    group = pd.MultiIndex.from_arrays([law.step, *(key[law.segment] for key in keys)]).factorize()[
        0
    ]
    return group, np.where(i < j, 1.0, -1.0)[law.segment]


def _drops(model: ScaledProblem) -> sparse.csr_array:
    """Return, by equation, its friction, or for a candidate the fall in pressure along it."""
    gas, s = model.gas, model.gas.grid.segments
    along = gas.pressure[:, s.i[s.first]] - gas.pressure[:, s.j[s.last]]
    drop = along[:, s.element] * gas.grid.candidate + gas.pipes.loss * ~gas.grid.candidate
    return model.scaling.operator(drop[model.carrying])
