"""The pressure at every point, its limits, and what those limits cost."""

from __future__ import annotations

import numpy as np

from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.components.state import State, point_pressures
from pypsa_gas.model.builder import Builder
from pypsa_gas.model.history import History
from pypsa_gas.model.linear import Linear


def add_pressures(build: Builder, grid: Grid) -> Linear:
    """Add the pressure in bar at every point but the hubs.

    pressure_min ≤ p ≤ pressure_max      (28b)
    p = pressure_set, where given        (28c)
    """
    low, high = grid.pressure_range
    nodes, everywhere = len(grid.nodes), np.broadcast_to(~grid.is_hub[grid.node_of], low.shape)
    by_junction = build.along(grid.elements, grid.segments, "junction", ~grid.segments.last)
    parts = (
        (build.along(grid.nodes.index), "Bus-pressure", slice(nodes)),
        (by_junction, "inner_pressure", slice(nodes, None)),
    )
    return Linear.side_by_side(
        [
            by.variable(
                name, low[:, at], high[:, at], everywhere[:, at], unit=build.units.pressure[at]
            )
            for by, name, at in parts
        ]
    )


def add_within_steps(build: Builder, grid: Grid, history: History) -> tuple[list[Linear], Linear]:
    """Add what a replay tells of the time within a step: the room to each limit, and the lag."""
    s, nodes, by_node = grid.segments, len(grid.nodes), build.along(grid.nodes.index)
    moves = np.isnan(grid.p_set) & ~grid.is_hub[grid.node_of] & (history.model != "steady")
    of_nodes, inside = np.split(build.units.pressure, [nodes])
    room = [
        by_node.correction(f"pressure_{side}", moves[:, :nodes], unit=of_nodes)
        for side in ("min", "max")
    ]
    by_junction = build.along(grid.elements, s, "junction", ~s.last)
    lag = [
        by_node.correction("pressure_lag", moves[:, :nodes], unit=of_nodes),
        by_junction.correction("inner_pressure_lag", moves[:, nodes:], unit=inside),
    ]
    return room, Linear.side_by_side(lag)


def limit_swing(build: Builder, grid: Grid, pressure: Linear, history: History) -> list[np.ndarray]:
    """Add |p_t − p_{t−1}| ≤ pressure_rate_max·Δt, and return the labels of both sides."""
    s, nodes, timeline = grid.segments, len(grid.nodes), grid.timeline
    limited = np.isfinite(grid.rate_max)
    if not limited.any():
        return []
    # The inside of a closed pipe is cut off, and meets its ends again at once when it opens.
    inside = grid.active[:, ~s.last]
    limited[:, nodes:] &= inside & (np.roll(inside, 1, axis=0) | timeline.first[:, None])
    before = np.zeros(limited.shape)
    if isinstance(history.start, State):
        before = point_pressures(history.start, grid)[timeline.chain]
        limited &= ~(timeline.first[:, None] & np.isnan(before))
    swing = history.change(grid, pressure, lambda _: np.nan_to_num(before))
    most = grid.rate_max * timeline.hours[:, None]
    parts = (
        (build.along(grid.nodes.index), "pressure", slice(nodes)),
        (build.along(grid.elements, s, "junction", ~s.last), "inner_pressure", slice(nodes, None)),
    )
    return [
        np.hstack(
            [
                by.constrain(
                    f"{name}_{side}", sign * swing[:, at], "<=", most[:, at], limited[:, at]
                )
                for by, name, at in parts
            ]
        )
        for side, sign in (("rise", 1.0), ("fall", -1.0))
    ]
