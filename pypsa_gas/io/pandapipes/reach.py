"""Which parts of a net are joined, and which of them an ext_grid supplies."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components


def _passing(arcs: pd.DataFrame) -> pd.DataFrame:
    return arcs[arcs.active & (arcs.state != "closed")]


def _graph(count: int, tails: np.ndarray, heads: np.ndarray) -> sparse.csr_array:
    ends = np.asarray(tails, dtype=int), np.asarray(heads, dtype=int)
    return sparse.csr_array((np.ones(len(tails)), ends), shape=(count, count))


def zones(count: int, arcs: pd.DataFrame) -> np.ndarray:
    """Return a number for each node, which it shares with those that no station parts from it."""
    arcs = _passing(arcs[~arcs.kind.isin(["Compressor", "Regulator"])])
    return connected_components(_graph(count, arcs.node0, arcs.node1), directed=False)[1]


def reached(count: int, arcs: pd.DataFrame, feeds: np.ndarray) -> np.ndarray:
    """Return whether pandapipes finds a way to each node from the `feeds`.

    It passes a pressure control only forwards, and a flow control that is at work not at all.
    """
    arcs = _passing(arcs[~np.isfinite(arcs.flow_max)])
    both = arcs[~arcs.one_way]
    tails = np.concatenate([arcs.node0, both.node1, np.full(len(feeds), count)])
    heads = np.concatenate([arcs.node1, both.node0, feeds])
    order = breadth_first_order(_graph(count + 1, tails, heads), count, return_predecessors=False)
    return np.isin(np.arange(count), order)
