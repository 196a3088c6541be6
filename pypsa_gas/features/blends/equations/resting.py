"""The mix where nothing flows. No equation fixes it there, so a solver returns any."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.components.attributes import STATE_CODES
from pypsa_gas.features.blends.composition import Mix

# What touches no moving gas at all is drawn to the own gas, this weakly.
TO_OWN_GAS = 1e-12


def with_standing_gas(
    mix: Mix, grid: Grid, resting: np.ndarray, states: dict[str, np.ndarray]
) -> Mix:
    """Give what is `resting`, as steps by nodes and then segments, the mean of its neighbours."""
    if not resting.any():
        return mix
    s, nodes, (steps, places) = grid.segments, len(grid.nodes), resting.shape
    own = nodes + np.arange(len(s))
    joints = [
        (own, np.where(s.first, s.i, own - 1), grid.active),
        (own[s.last], s.j[s.last], grid.active[:, s.last]),
        *(
            (arcs.node0, arcs.node1, states[kind] != STATE_CODES["closed"])
            for kind, arcs in grid.switches.items()
        ),
    ]
    one, other, is_open = (np.concatenate(part, axis=-1) for part in zip(*joints, strict=True))
    step, joint = np.nonzero(is_open)
    ends = step * places + one[joint], step * places + other[joint]
    touching = sparse.csr_array((np.ones(len(step)), ends), shape=(steps * places,) * 2)
    unknown = resting.ravel()
    touching = sparse.csr_array(touching + touching.T)[unknown]
    system = sparse.diags_array(touching.sum(axis=1) + TO_OWN_GAS) - touching[:, unknown]
    shares = np.concatenate([mix.at_nodes, mix.in_segments], axis=-1).reshape(-1, steps * places).T
    shares[unknown] = splu(system.tocsc()).solve(touching[:, ~unknown] @ shares[~unknown])
    at_nodes, in_segments = np.split(shares.T.reshape(-1, steps, places), [nodes], axis=-1)
    # A node's limits hold even where the gas next to it, which never enters, is beyond them.
    capped = np.minimum(at_nodes, grid.max_node_shares)
    at_nodes = np.where(resting[:, :nodes], capped, at_nodes).round(12)
    return replace(mix, at_nodes=at_nodes, in_segments=in_segments)
