"""Mass and momentum in every segment, tied to the pipes' Links and Stores.

Friction is left open here: `loss` is the paper's γ in bar, and a method says what it equals.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_gas.components.attributes import LINEPACK
from pypsa_gas.components.grid import Grid
from pypsa_gas.model.builder import Builder
from pypsa_gas.model.history import FLOW_MODELS, History, of_segments
from pypsa_gas.model.linear import Linear
from pypsa_gas.model.outages import stored_pressure
from pypsa_gas.physics.constants import SECONDS_PER_HOUR


@dataclass(frozen=True)
class Pipes:
    """The variables and constraints of the pipes, as steps by segments."""

    by_segment: Builder
    flow: Linear  # m
    pressure: Linear  # p
    stored_pressure: Linear  # the same, except in a closed pipe
    loss: Linear  # γ, in bar
    charge: Linear  # dh/dt
    acceleration: Linear  # dm/dt
    junction_rows: np.ndarray  # labels of the mass balances at the inner points
    limit_rows: list[np.ndarray]  # labels of the elements' flow limits


def add_pipes(build: Builder, grid: Grid, at_points: Linear, history: History) -> Pipes:
    """Add the equations of each segment. The numbers are those of the paper.

        p = (p_i + p_j) / 2,   m = (m_in + m_out) / 2                        (6)
        h = A·Δx·p / c²                                                      (9)
        S·(h_t − h_{t−1}) / Δt = m_in − m_out                                (30a)
        I·(m_t − m_{t−1}) / Δt + A·(p_j − p_i) / Δx + λ·c² / (2·D·A) · γ = 0    (30b)

    Momentum also has a term for heights, and is multiplied by Δx / A to be in bar.
    """
    by_segment = build.along(grid.elements, grid.segments)
    by_junction = build.along(grid.elements, grid.segments, "junction", ~grid.segments.last)
    s, bounds, active, dt = grid.segments, grid.bounds, grid.active, grid.timeline.seconds
    storage, inertia = FLOW_MODELS[history.model]

    m = by_segment.variable("flow", bounds.flow_min, bounds.flow_max, active)
    loss = by_segment.variable("friction", bounds.loss_min, bounds.loss_max, active)
    p_i, p_j = at_points[:, s.i], at_points[:, s.j]
    p = (p_i + p_j) / 2

    # Mass: S·dh/dt = m_in − m_out, and what leaves one segment enters the next.
    stored = stored_pressure(grid, p, history)
    rise = history.change(grid, stored, of_segments(grid, "pressure"))
    charge = storage * active * s.capacity * rise / dt
    m_in, m_out = m + charge / 2, m - charge / 2
    junction_rows = by_junction.constrain(
        "mass", m_out[:, ~s.last], "=", m_in[:, ~s.first], active[:, ~s.last]
    )

    acceleration = active * history.change(grid, m, of_segments(grid, "flow")) / dt
    momentum = inertia * s.inertia * acceleration + p_j - p_i + s.incline * p + loss
    by_segment.constrain("momentum", momentum, "=", 0.0, active)

    _keep_linepack(by_segment, grid, stored, history)

    entering, leaving = m_in[:, s.first], m_out[:, s.last]
    _tie_to_pypsa(build, grid, entering, leaving, s.capacity * stored * grid.filled)
    limit_rows = _limit_flows(build, grid, entering, leaving)
    return Pipes(by_segment, m, p, stored, loss, charge, acceleration, junction_rows, limit_rows)


def _keep_linepack(build: Builder, grid: Grid, p: Linear, history: History) -> None:
    """Require the linepack h to be at least as high at the end as at the start."""
    s, floor = grid.segments, history.final_floor(grid, p, of_segments(grid, "pressure"))
    if floor is not None and len(grid.pipes):
        at_end, surplus = grid.timeline.last[:, None] & grid.filled & (s.capacity > 0), p - floor
        if (at_end & grid.closed).any():
            in_all = (surplus / s.count).total(s)[:, s.element]
            surplus = surplus * ~grid.closed + in_all * grid.closed
        island = grid.island[grid.node_of[s.i]]
        history.keep(build, "final_linepack", surplus, at_end, s.capacity, island)


def _tie_to_pypsa(
    build: Builder, grid: Grid, entering: Linear, leaving: Linear, linepack: Linear
) -> None:
    """Set Link-p = m_out, Store-p = m_out − m_in and Store-e = Σ h, in MW and MWh."""
    s, pipes = grid.segments, len(grid.pipes)
    heating_value = grid.heating_value[s.i[s.first]]
    link = build.of_pypsa("Link-p", grid.elements) / heating_value
    build.along(grid.elements).constrain("link", link, "=", leaving, grid.of_elements("active"))
    if not pipes:
        return
    stores, heating_value = grid.pipes.names + LINEPACK, heating_value[:pipes]
    build = build.along(grid.pipes.names)
    discharge = build.of_pypsa("Store-p", stores) / heating_value
    build.constrain("store_flow", discharge, "=", (leaving - entering)[:, :pipes])

    level = build.of_pypsa("Store-e", stores) / heating_value
    build.constrain("store_level", level, "=", linepack.total(s)[:, :pipes] / SECONDS_PER_HOUR)


def _limit_flows(build: Builder, grid: Grid, entering: Linear, leaving: Linear) -> list[np.ndarray]:
    """Hold flow_min ≤ m ≤ flow_max at both ends of each element."""
    rows, build = [], build.along(grid.elements)
    for attribute, sign in (("flow_min", ">="), ("flow_max", "<=")):
        limit = grid.of_elements(attribute)
        limited = np.isfinite(limit) & grid.active[:, grid.segments.first]
        for end, flow in (("in", entering), ("out", leaving)):
            rows.append(build.constrain(f"pipe_{attribute}_{end}", flow, sign, limit, limited))
    return rows
