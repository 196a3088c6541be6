"""The injected gases in the pipes. Each segment is well mixed, with the shares y.

    each gas    S·capacity·(p_t·y_t − p_{t−1}·y_{t−1}) / Δt = b_in − b_out
    its flows   b_in = v_in⁺·x_i − v_in⁻·y,      b_out = v_out⁺·y − v_out⁻·x_j

Inside a pipe, x_i and x_j are the shares of the neighbouring segments.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_gas.components.attributes import LINEPACK
from pypsa_gas.components.state import State
from pypsa_gas.features.blends.equations.mixing import ByGas, Exchange, Mixing, Side
from pypsa_gas.model.builder import Builder
from pypsa_gas.model.history import FLOW_MODELS, History, partial_pressure, stored_pressure
from pypsa_gas.model.linear import Linear


@dataclass(frozen=True)
class InPipes:
    """Each injected gas's part of what the segments hold and carry, as steps by segments."""

    shares: ByGas = ()  # y
    pressure: ByGas = ()  # p·y
    stored_pressure: ByGas = ()  # the same, except in a closed pipe
    loss: ByGas = ()  # γ·y
    inflow: ByGas = ()  # b_in
    outflow: ByGas = ()  # b_out

    @property
    def flow(self) -> ByGas:
        return [(b_in + b_out) / 2 for b_in, b_out in zip(self.inflow, self.outflow, strict=True)]

    @property
    def charge(self) -> ByGas:
        return [b_in - b_out for b_in, b_out in zip(self.inflow, self.outflow, strict=True)]


def add_in_pipes(
    mixing: Mixing,
    build: Builder,
    history: History,
    p: Linear,
    loss: Linear,
    ends: tuple[Linear, Linear],
) -> InPipes:
    """Add the balance of each gas in each segment.

    `ends` are the volumes that flow into each segment, and out of it.
    """
    grid, s = mixing.grid, mixing.grid.segments
    if not len(mixing) or not len(s):
        return InPipes(*[[p * 0.0] * len(mixing)] * 6)
    by_segment, by_element = build.along(grid.elements, s), build.along(grid.elements)
    active, bounds, inlet = grid.active, grid.bounds, s.i[s.first]
    y = mixing.shares(by_segment, "share", s.i, active)
    h = mixing.parts(by_segment, "injected_pressure", s.i, active & (s.capacity > 0), "pressure")
    g = mixing.parts(by_segment, "injected_friction", s.i, active, "pressure")
    b_out = mixing.parts(by_segment, "injected_outflow", s.i, active, "flow")
    entering = mixing.parts(by_element, "injected_inflow", inlet, active[:, s.first], "flow")
    before = np.where(s.first, len(s) + s.element, np.arange(len(s)) - 1)
    b_in = [Linear.side_by_side(both)[:, before] for both in zip(b_out, entering, strict=True)]

    stored = [
        stored_pressure(grid, own, history, partial_pressure(grid, k), 0.0)
        for k, own in enumerate(h)
    ]
    per_bar = FLOW_MODELS[history.model][0] * s.capacity / grid.timeline.seconds
    balances = [
        per_bar * history.change(grid, own, partial_pressure(grid, k)) - b_in[k] + b_out[k]
        for k, own in enumerate(stored)
    ]
    mixing.constrain(by_segment, "injected_balance", balances, "=", mixing.present(s.i, active))

    # A real gas packs closer than its pressure says.
    pressures = tuple(
        s.mean(limit) * (1.25 if build.corrected else 1.0) for limit in grid.pressure_range
    )
    losses = bounds.loss_min, bounds.loss_max
    mixing.carry(by_segment, "held", h, p, (y, y), s.i, (0.0, pressures[1]), "pressure")
    mixing.carry(by_segment, "friction", g, loss, (y, y), s.i, losses, "pressure")

    # The bounds hold for the mean flow. At an end, half of the largest charge comes on top.
    highest = pressures[1].max(axis=0)
    if isinstance(history.start, State):
        highest = np.maximum(highest, history.start.pressure.max(initial=0.0))
    low, high = bounds.flow_min - per_bar * highest / 2, bounds.flow_max + per_bar * highest / 2
    least, most = (
        grid.of_elements(name)[:, s.element] / grid.density_range[0][s.i]
        for name in ("flow_min", "flow_max")
    )
    at_ends = np.maximum(low, np.minimum(least, 0.0)), np.minimum(high, np.maximum(most, 0.0))
    outlets = np.where(s.last, at_ends[0], low), np.where(s.last, at_ends[1], high)
    inlets = at_ends[0][:, s.first], at_ends[1][:, s.first]

    x, nodes = mixing.at_nodes, len(grid.nodes)
    after = np.where(s.last, s.j, nodes + np.arange(len(s)) + 1)
    every = Side(
        [Linear.side_by_side(both) for both in zip(x.shares, y.shares, strict=True)],
        np.concatenate([x.most, np.broadcast_to(y.most, (len(mixing), *p.shape))], axis=-1),
    )
    mixed = mixing.well_mixed(by_segment, "outflow", b_out, ends[1], s.i)
    mixing.carry(by_segment, "outflow", mixed, ends[1], (y, every[after]), s.i, outlets)
    sides, inflow = (x[inlet], y[s.first]), ends[0][:, s.first]
    mixed = mixing.well_mixed(by_element, "inflow", entering, inflow, inlet)
    mixing.carry(by_element, "inflow", mixed, inflow, sides, inlet, inlets)

    link = build.of_pypsa("Link-p", grid.elements)
    discharge = build.of_pypsa("Store-p", grid.elements + LINEPACK)
    discharge = discharge * (np.arange(len(grid.elements)) < len(grid.pipes))
    mixing.exchanges += [
        Exchange(inlet, discharge - link, [-b for b in entering]),
        Exchange(s.j[s.last], link, [b[:, s.last] for b in b_out]),
    ]
    return InPipes(y.shares, h, stored, g, b_in, b_out)
