"""Mass and momentum in every segment.

Friction is left open here: `loss` is the paper's γ in bar, and a method says what it equals.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pypsa_gas.components.arrays.grid import Grid, islands
from pypsa_gas.components.attributes import LINEPACK
from pypsa_gas.components.state import State
from pypsa_gas.features.blends.composition import Mix
from pypsa_gas.features.blends.equations.mixing import ByGas, Mixing
from pypsa_gas.features.blends.equations.pipes import InPipes, add_in_pipes
from pypsa_gas.features.candidates.equations import Candidates, add_candidates
from pypsa_gas.model.builder import Builder
from pypsa_gas.model.history import (
    FLOW_MODELS,
    History,
    flow_in_state,
    packing_in_state,
    partial_pressure,
    stored_pressure,
)
from pypsa_gas.model.linear import Linear
from pypsa_gas.physics.constants import SECONDS_PER_HOUR
from pypsa_gas.physics.metrics import friction_error


@dataclass(frozen=True)
class Pipes:
    """The variables and constraints of the pipes, as steps by segments.

    In a blend, flow and charge are volumes, and `loss` is what that volume of the own gas loses.
    """

    by_segment: Builder
    flow: Linear  # m
    ends: tuple[Linear, Linear]  # p_i and p_j
    pressure: Linear  # p
    packing: Linear  # the linepack over the capacity: p + τ_h, except in a closed pipe
    loss: Linear  # γ, in bar
    charge: Linear  # dh/dt
    acceleration: Linear  # dm/dt
    friction: Linear  # γ of the mix, without τ_p
    corrections: tuple[Linear, Linear]  # τ_h and τ_p
    momentum_rows: np.ndarray
    junction_rows: np.ndarray  # labels of the mass balances at the inner points
    injected: InPipes
    candidates: Candidates | None

    def friction_error(
        self, values: np.ndarray, grid: Grid, pressure: np.ndarray, mix: Mix | None
    ) -> np.ndarray:
        """Return Φ of each segment, given the `pressure` at the points and the `mix` of a blend."""
        s = grid.segments
        density = 1.0 if mix is None else grid.gases[s.i].mass(1.0, mix.in_segments)
        flow, friction = self.flow.value(values), self.friction.value(values)
        law = s.resistance * density, flow, s.mean(pressure), friction
        return np.where(grid.active, friction_error(*law, grid.error_scales), 0.0)


def add_pipes(
    build: Builder, grid: Grid, at_points: Linear, history: History, mixing: Mixing
) -> Pipes:
    """Add the equations of each segment. The numbers are those of the paper.

        p = (p_i + p_j) / 2,   m = (m_in + m_out) / 2                        (6)
        h = A·Δx·p / c²                                                      (9)
        S·(h_t − h_{t−1}) / Δt = m_in − m_out                                (30a)
        I·(m_t − m_{t−1}) / Δt + A·(p_j − p_i) / Δx + λ·c² / (2·D·A) · γ = 0    (30b)

    Momentum also has a term for heights, and is multiplied by Δx / A to be in bar. In a
    blend, inertia, heights and friction follow the mass of the mix, and PyPSA sees its energy.
    A replay may add τ_h to the p of linepack, and τ_p to the friction. Both are 0 until then.
    """
    by_segment = build.along(grid.elements, grid.segments)
    by_junction = build.along(grid.elements, grid.segments, "junction", ~grid.segments.last)
    s, bounds, active, dt = grid.segments, grid.bounds, grid.active, grid.timeline.seconds
    (storage, inertia), bar = FLOW_MODELS[history.model], build.units.pressure[s.i]

    m = by_segment.variable(
        "flow", bounds.flow_min, bounds.flow_max, active, unit=build.units.flow[s.i]
    )
    loss = by_segment.variable("friction", bounds.loss_min, bounds.loss_max, active, unit=bar)
    (p_i, p_j), candidates = (at_points[:, s.i], at_points[:, s.j]), None
    if grid.candidate.any():
        candidates = add_candidates(build, grid, at_points, m)
        (p_i, p_j), history = candidates.ends, history.of_candidates(grid, candidates.built)
    p = (p_i + p_j) / 2

    # Mass: S·dh/dt = m_in − m_out, and what leaves one segment enters the next.
    tau_h = by_segment.correction("linepack", active & (s.capacity > 0), unit=bar)
    tau_p = by_segment.correction("friction", active, unit=bar)
    in_state = packing_in_state(grid)
    stored = stored_pressure(grid, p + tau_h, history, in_state, grid.working_pressure[s.element])
    rise = history.change(grid, stored, in_state)
    charge = storage * active * s.capacity * rise / dt
    m_in, m_out = m + charge / 2, m - charge / 2
    junction_rows = by_junction.constrain(
        "mass", m_out[:, ~s.last], "=", m_in[:, ~s.first], active[:, ~s.last]
    )

    gases, injected = (
        grid.gases[s.i],
        add_in_pipes(mixing, build, history, p + tau_h, loss, (m_in, m_out)),
    )
    mass = gases.mass(m, injected.flow)
    if inertia:
        # One variable to carry from step to step, instead of three, halves the solvers' work.
        mass = mixing.named(by_segment, "mass_flow", mass, s.i, active)
    acceleration = active * history.change(grid, mass, flow_in_state(grid)) / dt
    climbing = s.incline * gases.mass(p + tau_h, injected.pressure)
    friction = gases.mass(loss, injected.loss)
    momentum = inertia * s.inertia * acceleration + p_j - p_i + climbing + friction + tau_p
    momentum_rows = by_segment.constrain("momentum", momentum, "=", 0.0, active)

    held = gases.energy(stored, injected.stored_pressure)
    _keep_linepack(by_segment, grid, held, history)

    def at_the_ends(of: Callable[[Linear, ByGas], Linear]) -> tuple[Linear, Linear]:
        return of(m_in, injected.inflow)[:, s.first], of(m_out, injected.outflow)[:, s.last]

    _tie_to_pypsa(build, grid, *at_the_ends(gases.energy), s.capacity * held * grid.filled)
    _limit_flows(build, grid, *at_the_ends(gases.mass), history)
    terms = m, (p_i, p_j), p, stored, loss, charge, acceleration, friction, (tau_h, tau_p)
    return Pipes(by_segment, *terms, momentum_rows, junction_rows, injected, candidates)


def _keep_linepack(build: Builder, grid: Grid, p: Linear, history: History) -> None:
    """Require the energy in the linepack h to be at least as high at the end as at the start."""

    def in_state(state: State) -> np.ndarray:
        injected = [partial_pressure(grid, k)(state) for k in range(len(grid.blend))]
        return grid.gases[s.i].energy(packing_in_state(grid)(state), injected)

    s = grid.segments
    floor = history.final_floor(grid, p, in_state)
    if floor is not None and len(grid.pipes):
        at_end, surplus = history.ends(grid) & grid.filled & (s.capacity > 0), p - floor
        if (at_end & grid.closed).any():
            in_all = (surplus / s.count).total(s)[:, s.element]
            surplus = surplus * ~grid.closed + in_all * grid.closed
        island = grid.island[grid.node_of[s.i]]
        passive = [arcs for arcs in grid.arcs if arcs.kind != "Compressor"]
        zone = islands(len(grid.nodes), passive)[grid.node_of[s.i]]
        history.keep(build, "final_linepack", surplus, at_end, s.capacity, island, zone)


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


def _limit_flows(
    build: Builder, grid: Grid, entering: Linear, leaving: Linear, history: History
) -> None:
    """Hold flow_min ≤ m ≤ flow_max at both ends of each element."""
    s, build = grid.segments, build.along(grid.elements)
    for attribute, sign in (("flow_min", ">="), ("flow_max", "<=")):
        given = grid.of_elements(attribute)[:, s.element]
        limited = (np.isfinite(given) & grid.active)[:, s.first]
        limit = history.if_built(np.where(np.isfinite(given), given, 0.0))[:, s.first]
        for end, flow in (("in", entering), ("out", leaving)):
            build.constrain(f"pipe_{attribute}_{end}", flow, sign, limit, limited, dual="mu_flow")
