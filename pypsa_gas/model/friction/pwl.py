"""A piecewise linear surface over (m, p), as a logarithmic disaggregated convex combination."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_gas.components.grid import Grid
from pypsa_gas.model.linear import Linear
from pypsa_gas.model.pipes import Pipes
from pypsa_gas.physics.friction import friction_loss


@dataclass(frozen=True)
class Surface:
    """The corners of the surface's triangles, and the binaries that choose one of them.

    Arrays are steps by segments by triangles by corners, unless they say otherwise.
    """

    flow: np.ndarray
    pressure: np.ndarray
    loss: np.ndarray
    code: np.ndarray  # triangles by bits
    bits: Linear  # steps by segments by bits


def add_surface(pipes: Pipes, grid: Grid, points: tuple[int, int]) -> Surface:
    """Set (m, p, γ) = Σ weight · corner, with weight on one triangle: the paper's Section IV-G.

    `points` is the number of grid lines along flow and along pressure.
    """
    build = pipes.by_segment
    along_flow, along_pressure = _triangles(*points)
    # With an odd number of lines the middle one is at zero flow, where the curvature flips.
    share = np.linspace(-1.0, 1.0, points[0])[along_flow]
    least, most = (a[..., None, None] for a in (grid.bounds.flow_min, grid.bounds.flow_max))
    m = share * np.where(share < 0, -least, most)
    low, high = (grid.segments.mean(limit)[..., None, None] for limit in grid.pressure_range)
    p = low + (high - low) * np.linspace(0.0, 1.0, points[1])[along_pressure]
    loss = friction_loss(grid.segments.resistance[:, None, None], m, p)

    active = grid.active
    weight = build.variable(
        "weight", 0.0, 1.0, np.broadcast_to(active[..., None, None], m.shape), "triangle", "corner"
    )
    per_triangle = weight.sum()
    build.constrain("weights_add_up", per_triangle.sum(), "=", 1.0, active)
    build.constrain("surface_flow", pipes.flow, "=", (weight * m).sum().sum(), active)
    build.constrain("surface_pressure", pipes.pressure, "=", (weight * p).sum().sum(), active)
    build.constrain("surface_friction", pipes.loss, "=", (weight * loss).sum().sum(), active)

    # Each triangle has a Gray code, and the bits leave weight on that triangle alone.
    number = np.arange(len(along_flow))
    width = max(int(number[-1]).bit_length(), 1)
    code = ((number ^ (number >> 1))[:, None] >> np.arange(width)) & 1
    mask = np.broadcast_to(active[..., None], (*active.shape, width))
    bits = build.variable("bit", 0.0, 1.0, mask, "bit", binary=True)
    build.constrain(
        "bits_pick_triangle", (per_triangle[:, :, None] * code.T).sum(), "=", bits, mask, "bit"
    )
    return Surface(m, p, loss, code, bits)


def _triangles(flow_points: int, pressure_points: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the grid lines of each triangle's corners, with two triangles to a cell."""
    i, j = (a.reshape(-1, 1, 1) for a in np.mgrid[: flow_points - 1, : pressure_points - 1])
    # Friction is linear along rays from the origin, so the diagonals lean the same way.
    backward = i < (flow_points - 1) // 2
    across, up = np.array([[0, 1, 1], [0, 1, 0]]), np.array([[0, 1, 0], [0, 1, 1]])
    return (i + np.where(backward, 1 - across, across)).reshape(-1, 3), (j + up).reshape(-1, 3)
