"""Mass and momentum in every segment, tied to the pipes' Links and Stores.

Friction is left open here: `loss` is the paper's γ in bar, and a method says what it equals.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_gas.components.grid import Grid
from pypsa_gas.components.transport import LINEPACK
from pypsa_gas.model.builder import Builder
from pypsa_gas.model.history import FLOW_MODELS, History
from pypsa_gas.model.linear import Linear
from pypsa_gas.physics.constants import SECONDS_PER_HOUR


@dataclass(frozen=True)
class Pipes:
    """Steps by segments."""

    flow: Linear  # m
    pressure: Linear  # p
    loss: Linear  # γ, in bar
    charge: Linear  # dh/dt
    acceleration: Linear  # dm/dt
    junction_rows: np.ndarray  # labels of the mass balances at the inner points
    limit_rows: list[np.ndarray]  # labels of the elements' flow limits


def add_pipes(build: Builder, grid: Grid, at_points: Linear, history: History) -> Pipes:
    s, bounds, active, dt = grid.segments, grid.bounds, grid.active, grid.timeline.seconds
    storage, inertia = FLOW_MODELS[history.model]

    m = build.variable("flow", bounds.flow_min, bounds.flow_max, active)
    loss = build.variable("friction", bounds.loss_min, bounds.loss_max, active)
    p_i, p_j = at_points[:, s.i], at_points[:, s.j]
    p = (p_i + p_j) / 2

    # Mass: S·dh/dt = m_in − m_out, and what leaves one segment enters the next.
    charge = storage * active * s.capacity * history.change(grid, p, "pressure") / dt
    m_in, m_out = m + charge / 2, m - charge / 2
    junction_rows = build.constrain(
        "mass", m_out[:, ~s.last], "=", m_in[:, ~s.first], active[:, ~s.last]
    )

    acceleration = active * history.change(grid, m, "flow") / dt
    momentum = inertia * s.inertia * acceleration + p_j - p_i + s.incline * p + loss
    build.constrain("momentum", momentum, "=", 0.0, active)

    _keep_linepack(build, grid, p, history)

    entering, leaving = m_in[:, s.first], m_out[:, s.last]
    _tie_to_pypsa(build, grid, entering, leaving, s.capacity * p * active)
    limit_rows = _limit_flows(build, grid, entering, leaving)
    return Pipes(m, p, loss, charge, acceleration, junction_rows, limit_rows)


def _keep_linepack(build: Builder, grid: Grid, p: Linear, history: History) -> None:
    """h at the end ≥ h at the start."""
    s, timeline, floor = grid.segments, grid.timeline, history.final_floor(grid, p)
    if floor is None or not len(grid.pipes):
        return
    at_end = timeline.last[:, None] & grid.active & (s.capacity > 0)
    if isinstance(floor, Linear):
        at_end = at_end & ~timeline.first[:, None]
    if history.end is None:
        build.constrain("final_linepack", p, ">=", floor, at_end)
        return
    # A window ends at any time of day, when gas must lie elsewhere than it did at the start.
    island = grid.island[grid.node_of[s.i]]
    share = s.capacity * (np.unique(island[s.capacity > 0])[:, None] == island)
    surplus = ((p - floor) * at_end)[timeline.last][:, None] * (share / share.sum(axis=1)[:, None])
    build.constrain("final_linepack", surplus.sum(), ">=", 0.0)


def _tie_to_pypsa(
    build: Builder, grid: Grid, entering: Linear, leaving: Linear, linepack: Linear
) -> None:
    s, pipes = grid.segments, len(grid.pipes)
    heating_value = grid.heating_value[s.i[s.first]]
    link = build.of_pypsa("Link-p", grid.elements) / heating_value
    build.constrain("link", link, "=", leaving, grid.of_elements("active"))
    if not pipes:
        return
    stores, heating_value = grid.pipes.names + LINEPACK, heating_value[:pipes]
    discharge = build.of_pypsa("Store-p", stores) / heating_value
    build.constrain("store_flow", discharge, "=", (leaving - entering)[:, :pipes])

    first, count = np.flatnonzero(s.first)[:pipes, None], s.count[s.first][:pipes, None]
    along = np.arange(count.max())
    per_pipe = (linepack[:, first + np.minimum(along, count - 1)] * (along < count)).sum()
    level = build.of_pypsa("Store-e", stores) / heating_value
    build.constrain("store_level", level, "=", per_pipe / SECONDS_PER_HOUR)


def _limit_flows(build: Builder, grid: Grid, entering: Linear, leaving: Linear) -> list[np.ndarray]:
    rows = []
    for attribute, sign in (("flow_min", ">="), ("flow_max", "<=")):
        limit = grid.of_elements(attribute)
        limited = np.isfinite(limit) & grid.of_elements("active")
        for end, flow in (("in", entering), ("out", leaving)):
            rows.append(build.constrain(f"pipe_{attribute}_{end}", flow, sign, limit, limited))
    return rows
