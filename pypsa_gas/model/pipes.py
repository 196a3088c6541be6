"""Pressure at every point, and mass and momentum in every segment.

Friction is left open here: `loss` is the paper's γ in bar, and a method says what it equals.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.components.attributes import LINEPACK
from pypsa_gas.components.state import State, point_pressures
from pypsa_gas.model.builder import Builder
from pypsa_gas.model.history import FLOW_MODELS, History, of_segments
from pypsa_gas.model.linear import Linear
from pypsa_gas.physics.constants import SECONDS_PER_HOUR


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
        [by.variable(name, low[:, at], high[:, at], everywhere[:, at]) for by, name, at in parts]
    )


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
        at_end, surplus = history.ends(grid) & grid.filled & (s.capacity > 0), p - floor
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
    energy = grid.energy[s.i[s.first]]
    link = energy.kg_per_s(build.of_pypsa("Link-p", grid.elements))
    build.along(grid.elements).constrain("link", link, "=", leaving, grid.of_elements("active"))
    if not pipes:
        return
    stores, energy = grid.pipes.names + LINEPACK, energy[:pipes]
    build = build.along(grid.pipes.names)
    discharge = energy.kg_per_s(build.of_pypsa("Store-p", stores))
    build.constrain("store_flow", discharge, "=", (leaving - entering)[:, :pipes])

    level = energy.kg_per_s(build.of_pypsa("Store-e", stores))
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


def stored_pressure(grid: Grid, p: Linear, history: History) -> Linear:
    """Return the pressure that gives each segment's linepack.

    In an open pipe that is p. In a closed one it is the pipe's mean in its last open step. One that
    is closed from a steady start holds what it has when it opens, and one that never opens is at
    its working pressure.
    """
    if not grid.closed.any():
        return p
    timeline, s, start = grid.timeline, grid.segments, history.start
    open_steps = np.where(grid.active, np.arange(len(timeline))[:, None], np.nan)
    openings = np.flatnonzero(timeline.first)
    source = np.fmax.accumulate(open_steps, axis=0)
    source[source < openings[timeline.chain, None]] = np.nan
    given = np.broadcast_to(grid.working_pressure[s.element], source.shape)
    if isinstance(start, State):
        pressure = np.asarray(of_segments(grid, "pressure")(start))
        given = s.total(pressure / s.count)[:, s.element]
    else:
        pick = np.fmax if start == "cyclic" else np.fmin
        source = np.where(
            np.isnan(source), pick.reduceat(open_steps, openings)[timeline.chain], source
        )
    known = ~np.isnan(source)
    earlier = (p / s.count).total(s)[np.nan_to_num(source).astype(int), s.element]
    return p * ~grid.closed + earlier * (grid.closed & known) + given * (grid.closed & ~known)
