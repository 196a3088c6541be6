"""Where a station lies in the mesh, which decides what can stand for it in pandapipes."""

from __future__ import annotations

from dataclasses import replace

import networkx as nx
import numpy as np

from pypsa_gas.io.pandapipes.snapshot import Snapshot
from pypsa_gas.simulation.newton import StepSolution, solve_step


def _graph(snapshot: Snapshot) -> nx.MultiGraph:
    """Return the graph of pipes and ties, the ground included. A tie's key is its position."""
    layout, s = snapshot.layout, snapshot.grid.segments
    ties = np.flatnonzero(layout.leading)
    graph = nx.MultiGraph()
    graph.add_edges_from(zip(layout.tail[ties], layout.head[ties], ties, strict=True))
    graph.add_edges_from(zip(s.i, s.j, -1 - np.arange(len(s)), strict=True))
    return graph


def sole_feeds(snapshot: Snapshot) -> np.ndarray:
    """Return whether all that lies behind each switch takes its pressure from it alone."""
    layout, graph, count = snapshot.layout, _graph(snapshot), len(snapshot.modes)
    depth = nx.single_source_shortest_path_length(graph, len(layout.zone))
    bridges = {tuple(sorted(edge, key=depth.__getitem__)) for edge in nx.bridges(graph)}
    ends = zip(layout.tail[:count], layout.head[:count], strict=True)
    return np.array([edge in bridges for edge in ends], dtype=bool)


def reversible(snapshot: Snapshot, candidates: np.ndarray) -> np.ndarray:
    """Mark the `candidates` that close loops, if any of them would run backwards when bypassed.

    pandapipes bypasses a compressor whose flow is negative. That gives it a second solution, or
    sends it back and forth, and one such compressor can tip the others.
    """
    layout, graph = snapshot.layout, _graph(snapshot)
    in_loop, closes = np.zeros((2, len(candidates)), dtype=bool)
    bridges = set(map(frozenset, nx.bridges(graph)))
    for k in np.flatnonzero(candidates):
        ends = layout.tail[k], layout.head[k]
        in_loop[k] = frozenset(ends) not in bridges
        graph.remove_edge(*ends, k)
        closes[k] = nx.has_path(graph, *ends)
        if not closes[k]:
            graph.add_edge(*ends, k)
    return closes & any(_flow_if_bypassed(snapshot, k) < 0 for k in np.flatnonzero(in_loop))


def _flow_if_bypassed(snapshot: Snapshot, switch: np.integer) -> float:
    schedule, layout, modes = snapshot.schedule, snapshot.layout, snapshot.modes
    gain, offset = schedule.settings.gain.copy(), schedule.settings.offset.copy()
    gain[:, 0, switch], offset[:, 0, switch] = 1.0, 0.0
    schedule = replace(schedule, settings=replace(schedule.settings, gain=gain, offset=offset))
    start = StepSolution(snapshot.pressure, snapshot.flow, np.zeros(0), np.zeros(0))
    levels = snapshot.pressure[layout.held]
    return float(solve_step(schedule, 0, layout, modes, levels, None, start).switch_flow[switch])
