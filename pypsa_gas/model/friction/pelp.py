"""The polyhedral envelope: a few planes below friction and a few above."""

from __future__ import annotations

import numpy as np

from pypsa_gas.model.gas import GasModel
from pypsa_gas.physics.envelope import lower_planes, upper_planes


def add_envelope(gas: GasModel, planes: int) -> np.ndarray:
    """γ ≥ T(r) and γ ≤ T(r) at `planes` points each. Returns the constraints' labels."""
    grid, pipes = gas.grid, gas.pipes
    a, b = grid.bounds.ratio_min, grid.bounds.ratio_max
    m, p, loss = (v[:, :, None] for v in (pipes.flow, pipes.pressure, pipes.loss))
    rows = []
    for name, sign, side in (("below", ">=", lower_planes), ("above", "<=", upper_planes)):
        slope, offset, used = side(a, b, planes)
        plane = grid.segments.resistance[:, None] * (slope * m + offset * p)
        rows.append(
            gas.build.constrain(
                f"envelope_{name}", loss, sign, plane, used & grid.active[..., None]
            )
        )
    return np.concatenate(rows, axis=-1)
