"""The ways to write γ = m·|m| / p into linopy.

They are planes on both sides, a split by direction with tangents below each part, and a piecewise
linear surface over (m, p) as a logarithmic disaggregated convex combination.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.features.pipes.equations import Pipes
from pypsa_gas.features.pipes.planes import (
    TANGENT_RATIO,
    enclosing_planes,
    tangent_points,
)
from pypsa_gas.model.linear import Linear
from pypsa_gas.optimization.options import Options
from pypsa_gas.physics.friction import friction_loss, tangent


@dataclass(frozen=True)
class Formulation:
    """What a method has added to the model for friction."""

    plane_rows: np.ndarray | None = None
    directions: Directions | None = None
    surface: Surface | None = None

    @property
    def has_binaries(self) -> bool:
        return self.plane_rows is None


def add_friction(pipes: Pipes, grid: Grid, formulation: str, options: Options) -> Formulation:
    """Write friction as "planes", as a "split" with or without its "chords", or as a "surface"."""
    if formulation == "planes":
        return Formulation(plane_rows=add_planes(pipes, grid, options.planes))
    if formulation == "surface":
        return Formulation(surface=add_surface(pipes, grid, options.pwl_grid))
    directions = add_directions(pipes, grid, formulation == "chords" and options.overestimator)
    add_tangents(pipes, grid, directions, options.planes)
    return Formulation(directions=directions)


def add_planes(pipes: Pipes, grid: Grid, count: int) -> np.ndarray:
    """Add γ ≥ T(r) and γ ≤ T(r) at `count` points each, and return their labels."""
    m, p, loss = (v[:, :, None] for v in (pipes.flow, pipes.pressure, pipes.loss))
    rows, build, bounds = [], pipes.by_segment, grid.bounds
    for sign, slope, offset, used in enclosing_planes(bounds.ratio_min, bounds.ratio_max, count):
        plane = grid.segments.resistance[:, None] * (slope * m + offset * p)
        name, used = (
            "planes_below" if sign == ">=" else "planes_above",
            used & grid.active[..., None],
        )
        rows.append(build.constrain(name, loss, sign, plane, used, "plane", relaxing=True))
    return np.concatenate(rows, axis=-1)


@dataclass(frozen=True)
class Directions:
    """The variables that split flow and friction by direction, as steps by segments.

    The pairs are (forward, backward), and never negative.
    """

    forward: Linear  # the binary
    flows: tuple[Linear, Linear]
    losses: tuple[Linear, Linear]


def add_directions(pipes: Pipes, grid: Grid, overestimator: bool) -> Directions:
    """Add the split, with a binary z for forward flow. The numbers are those of the paper.

    0 ≤ γ⁺ ≤ z·Γ⁺,   0 ≤ γ⁻ ≤ (z − 1)·Γ⁻      (16a)
    0 ≤ m⁺ ≤ z·M⁺,   0 ≤ m⁻ ≤ (z − 1)·M⁻      (16b)
    γ = γ⁺ − γ⁻,     m = m⁺ − m⁻              (16c)
    γ⁺ ≤ b·m⁺,       γ⁻ ≤ |a|·m⁻              (18), the overestimator
    """
    build, bounds, active = pipes.by_segment, grid.bounds, grid.active
    z = build.variable("forward", 0.0, 1.0, active, binary=True)
    sides = [
        ("forward", z, bounds.flow_max, bounds.loss_max, bounds.ratio_max),
        ("backward", 1.0 - z, -bounds.flow_min, -bounds.loss_min, -bounds.ratio_min),
    ]
    flows, losses, at = [], [], grid.segments.i
    for name, chosen, most_flow, most_loss, steepest in sides:
        m = build.variable(f"flow_{name}", 0.0, most_flow, active, unit=build.units.flow[at])
        loss = build.variable(
            f"friction_{name}", 0.0, most_loss, active, unit=build.units.pressure[at]
        )
        build.constrain(f"flow_if_{name}", m, "<=", most_flow * chosen, active)
        build.constrain(f"friction_if_{name}", loss, "<=", most_loss * chosen, active)
        if overestimator:
            chord = grid.segments.resistance * steepest * m
            build.constrain(f"overestimator_{name}", loss, "<=", chord, active)
        flows.append(m)
        losses.append(loss)
    build.constrain("flow_split", pipes.flow, "=", flows[0] - flows[1], active)
    build.constrain("friction_split", pipes.loss, "=", losses[0] - losses[1], active)
    return Directions(z, (flows[0], flows[1]), (losses[0], losses[1]))


def add_tangents(pipes: Pipes, grid: Grid, directions: Directions, planes: int) -> None:
    """Add the tangents γ ≥ T(r), the paper's (19b) and (19c).

    They touch at the points of PELP's planes, and at half of the first of those.
    """
    p = pipes.pressure[:, :, None]
    a, b = grid.bounds.ratio_min, grid.bounds.ratio_max
    for side, (name, against, along) in enumerate((("forward", a, b), ("backward", -b, -a))):
        # Where uneven limits leave PELP no points, take those of even limits.
        uneven = (against == 0) | (-TANGENT_RATIO * against >= along)
        r = tangent_points(np.where(uneven, -along, against), along, planes)
        r = np.concatenate([r[..., :1] / 2, r], axis=-1)
        of_flow, of_pressure = tangent(grid.segments.resistance[:, None], r)
        plane = of_flow * directions.flows[side][:, :, None] + of_pressure * p
        loss, used = directions.losses[side][:, :, None], grid.active[..., None] & (r > 0)
        pipes.by_segment.constrain(
            f"tangents_{name}", loss, ">=", plane, used, "plane", relaxing=True
        )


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
    per_triangle, built = weight.sum(), pipes.candidates.built if pipes.candidates else 1.0
    build.constrain("weights_add_up", per_triangle.sum(), "=", built, active)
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
