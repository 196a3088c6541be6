"""The structure of one step's equations, given the modes of its switches.

A tie is a switch that fixes its outlet pressure, outright or against its inlet. Ties have no
resistance, so a loop of them repeats one equation and leaves one flow open. A zone with neither
linepack nor a fixed pressure leaves its pressure level open, so one of its points, the slack
node, is held at its solved pressure, or at a guess if the zone is at rest.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from pypsa_gas.simulation.schedule import Schedule
from pypsa_gas.simulation.settings import ACTIVE, HOLD, SHUT


@dataclass(frozen=True, eq=False)
class Layout:
    """The zones and ties of one step, which decide the equations that are solved.

    Ties run from `tail` to `head`. The switches come first, then the `held` points, which are tied
    to the ground. The ground is an extra point after the others, at no pressure.
    """

    zone: np.ndarray  # by point
    held: np.ndarray  # the fixed points, then the slack nodes
    slack_nodes: np.ndarray  # the slack nodes: one point in each zone whose level is open
    tail: np.ndarray
    head: np.ndarray
    tied: np.ndarray  # by tie: whether pressures set its flow
    leading: np.ndarray  # whether its pressure equation counts; the others close loops
    unused: np.ndarray  # by switch: whether it has a pressure equation that does not count
    roots: np.ndarray  # one point, or the ground, in each group of tied points


class Layouts:
    """A cache of layouts, since most steps have the layout of the one before."""

    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule
        self._known: dict[bytes, Layout] = {}

    def of(self, step: int, modes: np.ndarray, storage: bool) -> Layout:
        """Return the layout of a step with these modes. `storage` says whether linepack counts."""
        schedule, settings = self._schedule, self._schedule.settings
        gain, offset = law(schedule, step, modes)
        tied = (modes != SHUT) & np.isnan(settings.fixed_flow[step])
        parts = schedule.grid.active[step], ~np.isnan(schedule.fixed[step]), tied, gain == 0
        if not (layout := self._cached_layout(storage, *parts, np.arange(len(modes)))).unused.any():
            return layout
        # In a loop, the station that asks for the highest outlet pressure prevails.
        yields = (settings.state[step] == ACTIVE) | settings.is_loss
        return self._cached_layout(storage, *parts, np.lexsort((-offset, -gain, yields)))

    def _cached_layout(self, storage: bool, *parts: np.ndarray) -> Layout:
        key = bytes([storage]) + b"".join(part.tobytes() for part in parts)
        if key not in self._known:
            if len(self._known) > 64:
                self._known.clear()
            self._known[key] = _lay_out(self._schedule, storage, *parts)
        return self._known[key]


def law(schedule: Schedule, step: int, modes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the gain and offset of each switch in its mode: p_out = gain · p_in + offset."""
    chosen = np.where(modes == SHUT, HOLD, modes), step, np.arange(len(modes))
    return schedule.settings.gain[chosen], schedule.settings.offset[chosen]


def _lay_out(
    schedule: Schedule,
    storage: bool,
    active: np.ndarray,
    is_fixed: np.ndarray,
    tied: np.ndarray,
    by_outlet: np.ndarray,
    order: np.ndarray,
) -> Layout:
    """Find the zones, their slack nodes, and a spanning forest that prefers ties in `order`."""
    s, node0, node1 = schedule.grid.segments, schedule.settings.node0, schedule.settings.node1
    ground = len(is_fixed)
    joins = tied & ~by_outlet
    group = _components(ground, node0[joins], node1[joins])
    # A station cannot hold its outlet apart from an inlet to which it is tied.
    shorted = tied & by_outlet & (group[node0] == group[node1])
    tied, feeds = tied & ~shorted, tied & by_outlet & ~shorted
    zone = _components(
        ground, np.append(s.i[active], node0[joins]), np.append(s.j[active], node1[joins])
    )

    # A zone takes its level from a station that feeds it, unless they only feed each other.
    circle = _components(zone.max() + 1, zone[node0[feeds]], zone[node1[feeds]], True)[zone]
    fed = node1[feeds][circle[node0[feeds]] != circle[node1[feeds]]]
    stores = s.i[active & (s.capacity > 0) & storage]
    settled = np.isin(circle, circle[np.concatenate([fed, stores, np.flatnonzero(is_fixed)])])
    candidates = schedule.slack_order[~settled[schedule.slack_order]]
    candidates = candidates[
        np.argsort(np.isin(group, group[node1[feeds]])[candidates], kind="stable")
    ]
    slack_nodes = candidates[np.unique(circle[candidates], return_index=True)[1]]

    held = np.append(np.flatnonzero(is_fixed), slack_nodes)
    tail = np.append(np.where(by_outlet, ground, node0), np.full(len(held), ground))
    head = np.append(node1, held)
    tied = np.append(tied, np.ones(len(held), dtype=bool))
    ranked = np.append(len(node0) + np.arange(len(held)), order)
    ranked = ranked[tied[ranked]]
    leading = np.zeros(len(tail), dtype=bool)
    leading[ranked[_forest(ground + 1, tail[ranked], head[ranked])]] = True
    groups = _components(ground + 1, tail[leading], head[leading])
    roots = ground - np.unique(groups[::-1], return_index=True)[1]
    unused = (tied & ~leading)[: len(node0)] | shorted
    return Layout(zone, held, slack_nodes, tail, head, tied, leading, unused, roots)


def _components(size: int, tail: np.ndarray, head: np.ndarray, strong: bool = False) -> np.ndarray:
    """Return the label of each vertex's connected, or strongly connected, component."""
    graph = sparse.coo_array((np.ones(len(tail)), (tail, head)), shape=(size, size))
    return connected_components(graph, directed=strong, connection="strong")[1]


def _forest(size: int, tail: np.ndarray, head: np.ndarray) -> np.ndarray:
    """Return the positions of the edges of a spanning forest that prefers earlier edges."""
    low, high = np.minimum(tail, head), np.maximum(tail, head)
    first = np.unique(low * size + high, return_index=True)[1]
    ends = low[first].astype(np.int32), high[first].astype(np.int32)
    graph = sparse.coo_array((first + 1.0, ends), shape=(size, size))
    return minimum_spanning_tree(graph).data.astype(int) - 1
