"""Pressure at the nodes and at the points inside the pipes."""

from __future__ import annotations

import numpy as np

from pypsa_gas.components.grid import Grid
from pypsa_gas.model.builder import Builder
from pypsa_gas.model.linear import Linear


def add_pressures(build: Builder, grid: Grid) -> Linear:
    """Add the pressure in bar at every point.

    pressure_min ≤ p ≤ pressure_max      (28b)
    p = pressure_set, where given        (28c)
    """
    low, high = grid.pressure_range
    nodes, everywhere = len(grid.nodes), np.ones(low.shape, dtype=bool)
    by_junction = build.along(grid.elements, grid.segments, "junction", ~grid.segments.last)
    parts = (
        (build.along(grid.nodes.index), "Bus-pressure", slice(nodes)),
        (by_junction, "inner_pressure", slice(nodes, None)),
    )
    return Linear.side_by_side(
        [by.variable(name, low[:, at], high[:, at], everywhere[:, at]) for by, name, at in parts]
    )
