"""The polyhedral envelope: a few planes below friction and a few above."""

from __future__ import annotations

import numpy as np

from pypsa_gas.components.grid import Grid
from pypsa_gas.model.pipes import Pipes
from pypsa_gas.physics.envelope import lower_planes, upper_planes


def add_envelope(pipes: Pipes, grid: Grid, planes: int) -> np.ndarray:
    """Add γ ≥ T(r) and γ ≤ T(r), the paper's (20a) and (20b), at `planes` points each."""
    a, b = grid.bounds.ratio_min, grid.bounds.ratio_max
    m, p, loss = (v[:, :, None] for v in (pipes.flow, pipes.pressure, pipes.loss))
    rows = []
    for name, sign, side in (("below", ">=", lower_planes), ("above", "<=", upper_planes)):
        slope, offset, used = side(a, b, planes)
        plane = grid.segments.resistance[:, None] * (slope * m + offset * p)
        rows.append(
            pipes.by_segment.constrain(
                f"envelope_{name}", loss, sign, plane, used & grid.active[..., None], "plane"
            )
        )
    return np.concatenate(rows, axis=-1)
