"""The jump in pressure as a snapshot begins, where a station takes a new setting.

Nodes that switches tie together move as one, each by its gain g. They meet their new setting at
once, and each pipe gives way in proportion with its area A. So the snapshot begins at

    p_start = p_end + g·Σ A·(p_before − p_end) / Σ A·g

with sums over the tied nodes. A node that nothing ties begins at p_before.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pypsa_gas.model.linear import Linear
from pypsa_gas.simulation.settings import ACTIVE, HOLD, SHUT
from pypsa_gas.simulation.trajectory import Trajectory


@dataclass(frozen=True)
class Jumps:
    node: np.ndarray
    source: np.ndarray  # with `node`, each pair that may be tied
    share: np.ndarray  # by step and pair: g·A / Σ A·g
    at_stations: np.ndarray  # by step and node, whether a running station is among its ties

    @classmethod
    def of(cls, run: Trajectory) -> Jumps:
        grid, settings, span = run.schedule.grid, run.schedule.settings, run.highest - run.lowest
        (steps, nodes), s = span.shape, grid.segments
        ties = (run.modes != SHUT) & np.isnan(settings.fixed_flow) & (settings.gain[HOLD] != 0)
        step, k = np.nonzero(ties)
        ends = settings.node0[k], settings.node1[k]
        group = _groups(steps * nodes, *(step * nodes + end for end in ends)).reshape(steps, nodes)

        area = np.zeros((len(grid.node_of), steps))
        for end in (s.i, s.j):
            np.add.at(area, end, (s.area * (s.capacity > 0) * grid.active).T)
        area, is_set = area[:nodes].T, ~np.isnan(run.schedule.fixed[:, :nodes])

        def summed(values: np.ndarray) -> np.ndarray:
            return np.bincount(group.ravel(), values.ravel())[group]

        gain = np.where(summed(span * area) > 1e-6 * summed(area), span, 1.0) * (
            summed(is_set) == 0
        )
        gain = gain / np.maximum(summed(area * gain), 1e-30) * (summed(area) > 0)
        ever = sparse.csr_array((np.ones(nodes), (np.arange(nodes), _groups(nodes, *ends))))
        node, source = (ever @ ever[area.any(axis=0)].T).nonzero()
        source = np.flatnonzero(area.any(axis=0))[source]
        share = gain[:, node] * area[:, source] * (group[:, node] == group[:, source])
        running = group[step, ends[0]][settings.state[step, k] == ACTIVE]
        return cls(node, source, share, np.isin(group, running))

    def to_the_start(self, fall: Linear) -> Linear:
        """Return p_start − p_end, given each node's p_before − p_end."""
        return (fall[:, self.source] * self.share).sum_by(self.node, self.at_stations.shape[1])


def _groups(count: int, tail: np.ndarray, head: np.ndarray) -> np.ndarray:
    graph = sparse.coo_array((np.ones(len(tail)), (tail, head)), (count, count))
    return connected_components(graph, directed=False)[1]
