"""The friction with which a plain pipe stands for a route with compressor stations."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components, shortest_path

from pypsa_gas.physics.constants import PASCAL_PER_BAR

# The share of the range of squared pressure that friction may take along the longest route.
# The rest is for heights, and for moving linepack at full flow.
PRESSURE_SHARE = 0.8


def route_lengths(links: pd.DataFrame) -> pd.Series:
    """Return, for each Link, the km between the two farthest nodes of its island."""
    codes, nodes = pd.factorize(pd.concat([links.bus0, links.bus1]))
    start, end = codes.reshape(2, -1)
    # Of parallel links the longest, since each must be able to run full.
    longest = links.length.clip(lower=1e-9).groupby([start, end]).max()
    ends = tuple(longest.index.get_level_values(i).to_numpy(np.int32) for i in (0, 1))
    graph = sparse.csr_array((longest.to_numpy(), ends), shape=(len(nodes), len(nodes)))
    distance = shortest_path(graph, directed=False)
    farthest = pd.Series(np.where(np.isfinite(distance), distance, 0.0).max(axis=1))
    island = connected_components(graph, directed=False)[1]
    return np.maximum(links.length, farthest.groupby(island).transform("max").to_numpy()[start])


def friction_that_passes(
    pipes: pd.DataFrame, flow: pd.Series, speed_of_sound: pd.Series, squares: pd.Series
) -> pd.Series:
    """Return the Darcy factor at which `flow` lowers the squared pressure by `squares`.

    `flow` is in kg/s and `squares` in bar².
    """
    area = pipes.parallel * np.pi * pipes.diameter**2 / 4
    per_factor = pipes.length * 1000 / pipes.diameter * (speed_of_sound * flow / area) ** 2
    return squares * PASCAL_PER_BAR**2 / per_factor
