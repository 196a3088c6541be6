"""Pressure at the nodes and at the points inside the pipes."""

from __future__ import annotations

import numpy as np

from pypsa_gas.components.grid import Grid
from pypsa_gas.model.builder import Builder
from pypsa_gas.model.linear import Linear


def add_pressures(build: Builder, grid: Grid) -> Linear:
    """Bar at every point, within its limits or at its set point."""
    low, high = grid.pressure_range
    nodes = len(grid.nodes)
    at_nodes = build.node_variable(
        "Bus-pressure", grid.nodes.index, low[:, :nodes], high[:, :nodes]
    )
    inside = np.ones(low[:, nodes:].shape, dtype=bool)
    return Linear.side_by_side(
        [at_nodes, build.variable("inner_pressure", low[:, nodes:], high[:, nodes:], inside)]
    )
