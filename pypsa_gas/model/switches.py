"""The modes of the switches as constraints.

Where the state is given, its conditions simply hold. Where it is free, a binary per mode turns
them on, and the nodes' pressure limits say how far an idle condition must give way.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pypsa_gas.components.arrays.arcs import Arcs
from pypsa_gas.components.arrays.demand import max_throughput
from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.components.modes import Mode, has_state, may_stop, modes_of, switch_kinds
from pypsa_gas.components.stored.transport import UNLIMITED_FLOW
from pypsa_gas.features.blends.equations.links import through_switches
from pypsa_gas.features.blends.equations.mixing import ByGas, Mixing
from pypsa_gas.features.candidates.equations import built
from pypsa_gas.features.compressors.machines import Machines
from pypsa_gas.model.builder import Builder
from pypsa_gas.model.history import History
from pypsa_gas.model.linear import ABSENT, Linear

if TYPE_CHECKING:
    from pypsa import Network


@dataclass(frozen=True)
class Switches:
    """The variables of one kind of switch, as steps by elements."""

    flow: Linear
    own_volume: Linear  # without what passes through a bypass
    own_injected: ByGas  # each injected gas's part of that
    chosen: list[tuple[str, Linear]]  # the state of each mode, and 1 where that mode holds
    configurations: Linear | None  # 1 where each of the machines' runs
    outlet_excess: Linear  # the τ of one that passes gas one way, and has shut by the step's end


def add_switches(
    build: Builder,
    grid: Grid,
    pressure: Linear,
    arcs: Arcs,
    widest: np.ndarray,
    mixing: Mixing,
    machines: Machines | None,
) -> Switches:
    """Add one kind of switch, with z = 1 in the mode that holds.

        Σ z = 1
        Σ z·flow_min ≤ flow ≤ Σ z·flow_max
        low ≤ inlet·p_in + outlet·p_out ≤ high, for each condition of a mode with z = 1

    `widest` is the most kg/s that a free element without flow limits may carry. Where `machines`
    have several configurations, each has a z, and that of the active mode is their sum.
    """
    name, modes, build = arcs.kind.lower(), modes_of(arcs), build.along(arcs.names)
    allowed = [mode.allowed & arcs.active for mode in modes]
    several = allowed[0] & (machines.count > 1 if machines else False)
    free: np.ndarray = (np.sum(allowed, axis=0) > 1) | several
    chosen = [
        build.variable(
            f"{name}_{mode.name}", 0.0, 1.0, ok & free & ~(several & (k == 0)), binary=True
        )
        + 1.0 * (ok & ~free)
        for k, (mode, ok) in enumerate(zip(modes, allowed, strict=True))
    ]
    configurations = None
    if machines:
        by_map, station = build.along(arcs.names, machines, "configuration"), machines.element
        own = by_map.variable(f"{name}_configuration", 0.0, 1.0, several[:, station], binary=True)
        configurations = own + chosen[0][:, station]
        total = chosen[0] + own.sum_by(station, len(arcs))
        chosen[0] = total.only(total.labels != ABSENT) + total.constant
    build.disjunction(f"{name}_one_mode", sum(chosen[1:], chosen[0]), free)

    if may_stop(arcs).any():
        _close_when_stopped(build, arcs, modes, chosen)
    flows, volumes, limit_rows, gases = [], [], [], grid.gases[arcs.node0]
    for suffix in dict.fromkeys(mode.link_suffix for mode in modes):
        power, link = build.of_pypsa("Link-p", arcs.names + suffix), name + suffix.replace(" ", "_")
        carried = [
            (m, ok, z)
            for m, ok, z in zip(modes, allowed, chosen, strict=True)
            if m.link_suffix == suffix
        ]
        injected = through_switches(mixing, build, link, arcs, power, carried, widest)
        volume = gases.volume(grid.energy[arcs.node0].kg_per_s(power), injected)
        flow = gases.mass(volume, injected)
        for side, sign, direction in (("flow_min", ">=", -1.0), ("flow_max", "<=", 1.0)):
            limit, bounded = chosen[0] * 0.0, np.ones_like(free)
            for mode, ok, z in carried:
                finite = np.isfinite(getattr(mode, side))
                limit = limit + z * np.where(finite, getattr(mode, side), direction * widest)
                bounded &= free | ~ok | finite
            rows = build.constrain(f"{link}_{side}", flow, sign, limit, bounded & power.exists)
            given = np.isfinite(arcs[side]) & (arcs[side] != 0)
            limit_rows.append(np.where(given, rows, ABSENT))
        flows.append(flow)
        volumes.append((volume, injected))

    total_flow = sum(flows[1:], flows[0])

    def is_at_a_limit(values: np.ndarray) -> np.ndarray:
        limits = [arcs["flow_min"], arcs["flow_max"]]
        return np.asarray(np.isclose(total_flow.value(values), limits, 1e-3).any(axis=0))

    # The same rows hold the flow of every other mode at zero.
    build.price("mu_flow", np.stack(limit_rows, axis=-1), lambda v: is_at_a_limit(v)[..., None])

    setting_rows = [np.full(free.shape, ABSENT)]
    one_way = [ok & mode.is_one_way for mode, ok in zip(modes, allowed, strict=True)]
    excess = build.correction(
        f"{name}_outlet", np.any(one_way, axis=0), unit=build.units.pressure[arcs.node1]
    )
    for mode, ok, z, shuts in zip(modes, allowed, chosen, one_way, strict=True):
        if ok.any() and mode.conditions:
            ends = pressure[:, arcs.node0], pressure[:, arcs.node1] - excess * shuts
            conditions = _add_conditions(build, grid, ends, arcs, mode, ok, free, z)
            setting_rows += conditions if mode.state == "active" else []
    states = [(mode.state, z) for mode, z in zip(modes, chosen, strict=True)]
    if switch_kinds()[arcs.kind].limit:
        build.price("mu_setting", np.stack(setting_rows, axis=-1))
    return Switches(total_flow, *volumes[0], states, configurations, excess)


def _close_when_stopped(
    build: Builder, arcs: Arcs, modes: list[Mode], chosen: list[Linear]
) -> None:
    """Close an element that is off or in maintenance, or bypass it if its state is free.

    One that is not built is closed. A free compressor is on only while it is active, or else it
    would dodge its start-up cost and its least time on.
    """
    unbuilt = 1.0 - built(build, arcs)
    off = (1.0 - build.of_pypsa("Link-status", arcs.names)) * arcs["committable"].astype(float)
    down = build.of_pypsa("Link-maintenance", arcs.names) * arcs["maintained"].astype(float)
    name, where = arcs.kind.lower(), arcs.active & may_stop(arcs)
    free, shut = has_state(arcs, "free"), has_state(arcs, "closed")
    closed = next(z for mode, z in zip(modes, chosen, strict=True) if mode.state == "closed")
    idle = sum((z for m, z in zip(modes, chosen, strict=True) if m.state == "bypass"), closed)
    for reason, stopped in (("off", off), ("maintained", down)):
        build.constrain(f"{name}_{reason}", idle, ">=", stopped, where)
    if arcs.kind == "Compressor":
        build.constrain(f"{name}_on", idle, "<=", off + down, where & free & arcs["committable"])
    build.constrain(f"{name}_unbuilt", closed, ">=", unbuilt, where & arcs.candidate)
    build.constrain(f"{name}_running", closed, "<=", off + down + unbuilt, where & ~free & ~shut)


def _add_conditions(
    build: Builder,
    grid: Grid,
    ends: tuple[Linear, Linear],
    arcs: Arcs,
    mode: Mode,
    allowed: np.ndarray,
    free: np.ndarray,
    chosen: Linear,
) -> list[np.ndarray]:
    inlet, outlet, low, high = (
        np.stack([np.broadcast_to(getattr(c, part), free.shape) for c in mode.conditions], axis=-1)
        for part in ("inlet", "outlet", "low", "high")
    )
    applies = allowed[..., None] & ~np.isnan(inlet + outlet) & ~np.isnan(low) & ~np.isnan(high)
    value = inlet * ends[0][:, :, None] + outlet * ends[1][:, :, None]
    limits = np.stack(grid.pressure_range)
    at_inlet, at_outlet = (
        inlet * limits[..., arcs.node0, None],
        outlet * limits[..., arcs.node1, None],
    )
    least, most = at_inlet.min(0) + at_outlet.min(0), at_inlet.max(0) + at_outlet.max(0)

    idle = 1.0 - chosen[:, :, None]
    fixed = applies & ~free[..., None] & (low == high)
    above, below = applies & ~fixed & (low > least), applies & ~fixed & (high < most)
    low_now = idle * np.where(above, least - low, 0.0) + low
    high_now = idle * np.where(below, most - high, 0.0) + high
    name = f"{arcs.kind.lower()}_{mode.name}"
    rows = [
        build.constrain(f"{name}_fixed", value, "=", low, fixed, "condition"),
        build.constrain(f"{name}_above", value, ">=", low_now, above, "condition"),
        build.constrain(f"{name}_below", value, "<=", high_now, below, "condition"),
    ]
    return list(np.moveaxis(np.concatenate(rows, axis=-1), -1, 0))


def widest_flow(n: Network, grid: Grid, history: History, typical: np.ndarray) -> np.ndarray:
    """Return, by node, the flow limit of a free switch that has none of its own.

    A lower one than any schedule could need would make the bound false. So it allows for all that
    is attached, for what the pipes can circulate and give up, and twice that for the drives' fuel.
    """
    if not _has_choices(grid):
        return np.zeros(len(grid.nodes))
    s, (low, high) = grid.segments, grid.pressure_range
    swing = s.capacity * s.mean(high.max(axis=0) - low.min(axis=0)) / grid.timeline.seconds.min()
    stored = np.bincount(
        grid.island[grid.node_of[s.i]], swing * (history.model != "steady"), grid.islands
    )
    forced = sum(
        np.maximum(arcs["flow_min"], -arcs["flow_max"]).clip(min=0).max(axis=0).sum()
        for arcs in grid.switches.values()
    )
    most = 2 * (max_throughput(n, grid) + (grid.island_flow_max + stored)[grid.island] + forced)
    heaviest = grid.density_range[1][: len(grid.nodes)]
    return np.minimum(np.maximum(most, 10 * typical) * heaviest, UNLIMITED_FLOW)


def configurations_of(grid: Grid, kind: str) -> Machines | None:
    """Return the alternatives within the first mode of a kind of switch, if it has any."""
    find = switch_kinds()[kind].configurations
    return find(grid) if find else None


def _has_choices(grid: Grid) -> bool:
    """Return whether any switch may be in more than one mode or configuration."""
    for kind, arcs in grid.switches.items():
        modes = np.sum([mode.allowed for mode in modes_of(arcs)], axis=0)
        own = configurations_of(grid, kind)
        if modes.max(initial=0) > 1 or (own is not None and (own.count > 1).any()):
            return True
    return False
