"""One snapshot as pandapipes can compute it: steady, and with a pressure in every zone."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np

from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.stored import frames
from pypsa_gas.errors import GasError, listed
from pypsa_gas.result import saved_result
from pypsa_gas.simulation.injections import values_of, when
from pypsa_gas.simulation.layout import Layout, Layouts
from pypsa_gas.simulation.march import opening
from pypsa_gas.simulation.newton import Equations
from pypsa_gas.simulation.run import checked_grid, solved_friction
from pypsa_gas.simulation.schedule import Schedule
from pypsa_gas.simulation.settings import ACTIVE, CLOSED, SHUT

if TYPE_CHECKING:
    from pypsa import Network


@dataclass(frozen=True)
class Snapshot:
    """A schedule of one step on whole pipes, and what goes with it."""

    schedule: Schedule
    is_solved: bool
    modes: np.ndarray
    layout: Layout
    pressure: np.ndarray  # by node: solved, or else a first guess
    port_flow: np.ndarray  # kg/s into the node, by port
    flow: np.ndarray  # by segment; 0 if unsolved
    charge: np.ndarray  # kg/s that the linepack takes from each node
    fuel: np.ndarray  # kg/s by switch
    is_refined_steady: bool  # then the pressures are those of steady flow on fine segments

    @property
    def grid(self) -> Grid:
        return self.schedule.grid


def read_snapshot(n: Network, snapshot: Any, notes: list[str]) -> Snapshot:
    """Return one snapshot of a network, and refuse what pandapipes cannot hold."""
    if n.has_scenarios:
        raise GasError(
            "pandapipes has no scenarios. Export one of them, from n.get_scenario(name)."
        )
    rows, result = frames.solved_rows(n), saved_result(n)
    chosen = n.snapshots[rows[0] if len(rows) else 0] if snapshot is None else snapshot
    if np.ndim(chosen) and not isinstance(chosen, tuple):
        raise GasError(f"snapshot is {snapshot!r}. Give one of n.snapshots.")
    grid = checked_grid(n, Timeline.of(n, [chosen]), math.inf)
    if len(carriers := frames.table(n, "Node").carrier.unique()) > 1:
        raise GasError(
            f"A pandapipes net has one fluid, and this network has {listed(carriers)}. Remove "
            "the nodes of the others from a copy."
        )
    if len(grid.blend):
        raise GasError(
            f"Injection {listed(grid.blend.injections.index)} makes a blend, and a pandapipes net "
            "has one fluid. Remove the Injections from a copy, and solve that."
        )
    if len(grid.corridors):
        raise GasError(
            f"Corridor {listed(grid.corridors.names)}: pandapipes has no such element. Export a "
            "network of plain pipes and compressors."
        )
    if snapshot is None and len(n.snapshots) > 1:
        notes.append(f"Of {len(n.snapshots):,} snapshots, {when(grid, 0)} is used.")

    is_solved = grid.timeline.rows[0] in rows
    friction = solved_friction(n, result if is_solved else None)
    schedule = Schedule.of(n, grid, friction, replay=is_solved, assume=True)
    notes += schedule.settings.assumed
    port_flow = schedule.injections.flow[0]
    if not is_solved:
        port_flow = port_flow + _shared_supply(n, schedule, notes)
        injection = replace(schedule.injections, flow=port_flow[None]).by_node()
        schedule = replace(schedule, injection=injection)

    settings, switches = schedule.settings, grid.switches.values()
    states = np.hstack([values_of(n, grid, "Link", "state_opt", a.names)[0] for a in switches])
    modes = np.where(states == CLOSED, SHUT, settings.first_modes(0))
    layout = Layouts(schedule).of(0, modes, storage=False)
    pressure = np.where(np.isnan(schedule.fixed[0]), schedule.guess(0), schedule.fixed[0])
    if not is_solved:
        pressure = _initial_pressures(schedule, layout, pressure, notes)

    def solved(attribute: str) -> np.ndarray:
        return np.nan_to_num(values_of(n, grid, "Link", attribute, grid.elements)[0])

    s, half = grid.segments, (solved("mass_in") - solved("mass_out")) / 2
    charge = np.bincount(np.append(s.i, s.j), np.tile(half, 2), len(grid.nodes))
    inlet, outlet = pressure[settings.node0], pressure[settings.node1]
    of_drives = np.nan_to_num(settings.per_shaft_power * settings.compression.head(inlet, outlet))
    burning = (settings.fuel_share + of_drives) * (settings.state[0] == ACTIVE)
    drawing = settings.per_drawn * (settings.state[0] == ACTIVE) * is_solved
    if (burning + settings.per_drawn).any() and not is_solved:
        notes.append("Compressors burn no fuel, since their flows are not known.")
    fuel = burning * settings.solved_flow[0]
    fuel = fuel + drawing * settings.drawn(0, settings.solved_flow[0], pressure)
    flow, fine = solved("mass_flow"), bool(result and result.refined and result.model == "steady")
    return Snapshot(
        schedule,
        is_solved,
        modes,
        layout,
        pressure,
        port_flow,
        flow,
        charge,
        fuel,
        is_solved and fine,
    )


def _shared_supply(n: Network, schedule: Schedule, notes: list[str]) -> np.ndarray:
    """Return the kg/s of the supplies without a set point, which share their island's demand."""
    grid, injections = schedule.grid, schedule.injections
    ports, node = injections.ports, injections.ports.node.to_numpy()
    unknown = ~injections.is_known[0]
    free = unknown & ports.supply.to_numpy()
    if (idle := unknown & (ports.component != "Generator")).any():
        notes.append(f"{listed(ports.element[idle].unique())}: no set point, so taken as 0.")
    names, capacity = ports.element[free], np.zeros(len(ports))
    size, share = (values_of(n, grid, "Generator", a, names)[0] for a in ("p_nom", "p_max_pu"))
    capacity[free] = np.nan_to_num(size * share, posinf=1e9).clip(1e-9)
    island = grid.island[node]
    demand = np.bincount(grid.island, -schedule.injection[0]).clip(0.0)
    offered = np.bincount(island, capacity, len(demand))
    if (sharing := free & np.isnan(schedule.fixed[0, node])).any():
        notes.append(
            f"{listed(ports.element[sharing])}: no set point, so the supplies share the demand in "
            "proportion to their capacities."
        )
    return np.divide(capacity * demand[island], offered[island], out=capacity, where=free)


def _initial_pressures(
    schedule: Schedule, layout: Layout, guess: np.ndarray, notes: list[str]
) -> np.ndarray:
    """Return pressures for an unsolved snapshot, with each open zone at its highest level.

    That level is the highest pressure that the zone's largest supply allows.
    """
    grid, slack_nodes = schedule.grid, layout.slack_nodes
    if len(slack_nodes):
        notes.append(
            f"Nothing fixes the pressure around {listed(grid.nodes.index[slack_nodes])}: an "
            "ext_grid there holds pressure_max."
        )
    level = np.full(layout.zone.max() + 1, np.nan)
    level[layout.zone[slack_nodes]] = grid.p_max[0, slack_nodes]
    return np.where(np.isnan(level[layout.zone]), guess, level[layout.zone])


def _graph(snapshot: Snapshot) -> nx.MultiGraph:
    """Return the graph of pipes and ties, the ground included. A tie's key is its position."""
    layout, s = snapshot.layout, snapshot.grid.segments
    ties = np.flatnonzero(layout.leading)
    graph = nx.MultiGraph()
    graph.add_edges_from(zip(layout.tail[ties], layout.head[ties], ties, strict=True))
    graph.add_edges_from(zip(s.i, s.j, -1 - np.arange(len(s)), strict=True))
    return graph


def is_sole_feed(snapshot: Snapshot) -> np.ndarray:
    """Return whether all that lies behind each switch takes its pressure from it alone."""
    layout, graph, count = snapshot.layout, _graph(snapshot), len(snapshot.modes)
    depth = nx.single_source_shortest_path_length(graph, len(layout.zone))
    bridges = {tuple(sorted(edge, key=depth.__getitem__)) for edge in nx.bridges(graph)}
    ends = zip(layout.tail[:count], layout.head[:count], strict=True)
    return np.array([edge in bridges for edge in ends], dtype=bool)


def may_reverse(snapshot: Snapshot, candidates: np.ndarray, lowers: np.ndarray) -> np.ndarray:
    """Mark the `candidates` that close loops, if any of them would run backwards when bypassed.

    pandapipes bypasses a compressor whose flow is negative. That gives it a second solution, or
    sends it back and forth, and one such compressor can tip the others. One that `lowers` the
    pressure is always marked, since with a ratio far below 1 any stray iterate tips it.
    """
    layout, graph = snapshot.layout, _graph(snapshot)
    in_loop, closes = np.zeros((2, len(candidates)), dtype=bool)
    bridges = set(map(frozenset, nx.bridges(graph)))
    order = np.lexsort([np.abs(snapshot.schedule.settings.solved_flow[0]) * lowers, ~lowers])
    for k in order[candidates[order]]:
        ends = layout.tail[k], layout.head[k]
        in_loop[k] = frozenset(ends) not in bridges
        graph.remove_edge(*ends, k)
        closes[k] = nx.has_path(graph, *ends)
        if not closes[k]:
            graph.add_edge(*ends, k)
    reverses = any(_flow_if_bypassed(snapshot, k) < 0 for k in np.flatnonzero(in_loop))
    return closes & (lowers | reverses)


def _flow_if_bypassed(snapshot: Snapshot, switch: np.integer) -> float:
    """Return the steady flow through a switch if it were bypassed."""
    schedule, layout, modes = snapshot.schedule, snapshot.layout, snapshot.modes
    gain, offset = schedule.settings.gain.copy(), schedule.settings.offset.copy()
    gain[:, 0, switch], offset[:, 0, switch] = 1.0, 0.0
    schedule = replace(schedule, settings=replace(schedule.settings, gain=gain, offset=offset))
    start = replace(
        opening(schedule, 0, None, None), pressure=snapshot.pressure, flow=snapshot.flow
    )
    equations = Equations(schedule, 0, layout, modes, schedule.own_gas)
    point = equations.solve(snapshot.pressure[layout.held], None, start)
    return float(point.switch_flow[switch])
