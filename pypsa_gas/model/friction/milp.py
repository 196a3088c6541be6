"""Tangents below the friction of each direction."""

from __future__ import annotations

import numpy as np

from pypsa_gas.components.grid import Grid
from pypsa_gas.model.friction.directions import Directions
from pypsa_gas.model.pipes import Pipes
from pypsa_gas.physics.envelope import TOUCH, touching_points
from pypsa_gas.physics.friction import tangent


def add_tangents(pipes: Pipes, grid: Grid, directions: Directions, planes: int) -> np.ndarray:
    """Add the tangents γ ≥ T(r), the paper's (19b) and (19c).

    They touch at the points of the envelope in `pelp.py`, and at half of the first of those.
    """
    p = pipes.pressure[:, :, None]
    a, b = grid.bounds.ratio_min, grid.bounds.ratio_max
    rows = []
    for side, (name, against, along) in enumerate((("forward", a, b), ("backward", -b, -a))):
        # Where uneven limits leave PELP no points, take those of even limits.
        uneven = (against == 0) | (-TOUCH * against >= along)
        r = touching_points(np.where(uneven, -along, against), along, planes)
        r = np.concatenate([r[..., :1] / 2, r], axis=-1)
        of_flow, of_pressure = tangent(grid.segments.resistance[:, None], r)
        plane = of_flow * directions.flows[side][:, :, None] + of_pressure * p
        loss, used = directions.losses[side][:, :, None], grid.active[..., None] & (r > 0)
        rows.append(
            pipes.by_segment.constrain(f"tangents_{name}", loss, ">=", plane, used, "plane")
        )
    return np.concatenate(rows, axis=-1)
