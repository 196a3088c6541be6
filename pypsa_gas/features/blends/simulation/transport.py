"""The advection of the injected gases in one step, given the volumes that flow.

Pipes pass their gas on as parcels, so a front stays sharp. A node mixes all that arrives in the
same moment. Gas may cross several pipes within one step, and even go round a loop, so the mixes of
all nodes and moments are one linear system.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pypsa_gas.features.blends.parcels import Parcels

# A node that gets less than this share of the most that any gets is at rest.
AT_REST = 1e-9


@dataclass(frozen=True)
class Conduits:
    """The pipes, switches and Links between nodes. Arrays are the two ends by conduits.

    The pipes come first.
    """

    node: np.ndarray
    inflow: np.ndarray  # the volume that enters during the step, which may be negative
    is_open: np.ndarray  # by conduit


@dataclass(frozen=True)
class Advection:
    """The mix at the nodes during a step, and the parcels after it."""

    shares: np.ndarray  # nodes by moments by gases
    flowing: np.ndarray  # whether gas passes each node
    inflow: np.ndarray  # the volume of each gas that entered, as ends by conduits by gases
    parcels: Parcels


def advect(
    parcels: Parcels,
    conduits: Conduits,
    fed: np.ndarray,
    injected: np.ndarray,
    before: np.ndarray,
    moments: int,
    least: float,
) -> Advection:
    """Move the gas through a step that is cut into so many `moments`.

    `fed` is the volume that each node gets from outside, with `injected` of each gas in it.
    `before` are the nodes' last shares, which one that is cut off keeps. A node that gets no more
    than the volume `least` is at rest.
    """
    nodes, count = len(fed), conduits.node.shape[1]
    content, node, source = parcels.content(count), conduits.node, conduits.node[::-1]
    entering, leaving = np.maximum(conduits.inflow, 0.0), np.maximum(-conduits.inflow, 0.0)
    arriving = fed + np.bincount(node.ravel(), leaving.ravel(), nodes)
    flowing = arriving > max(AT_REST * arriving.max(initial=0.0), least)
    # A node at rest has the gas that stands next to it, as if it drew a trickle from each side.
    trickle = AT_REST * (arriving.max(initial=0.0) + content.max(initial=0.0) + 1.0)
    drawn = np.where(flowing[node], leaving, trickle * conduits.is_open)
    follows = np.where(content > 0, entering[::-1], drawn)

    # Measured from its end, what leaves is first the old content, and then what has entered since.
    edges = np.linspace(0.0, 1.0, moments + 1)
    depth, pipe = drawn[..., None] * edges, np.arange(count)[:, None]
    along = np.array([depth[0], content[:, None] - depth[1]])
    old = np.abs(
        np.diff(parcels.injected_before(np.broadcast_to(pipe, along.shape), along), axis=2)
    )
    end, k = np.nonzero(drawn > content)
    taken, new = depth[end, k], content[k, None] + follows[end, k, None] * edges
    overlap = np.minimum(taken[:, 1:, None], new[:, None, 1:])
    overlap = overlap - np.maximum(taken[:, :-1, None], new[:, None, :-1])
    which, moment, earlier = np.nonzero(overlap > 0)
    rows = node[end, k][which] * moments + moment
    columns = source[end, k][which] * moments + earlier

    # The memory is for what no gas from outside reaches, such as a loop that only circulates.
    total = fed * flowing + np.bincount(node.ravel(), drawn.ravel(), nodes)
    memory = np.where(total > 0, 1e-12 * total, 1.0)
    known = (injected * flowing[:, None] + memory[:, None] * before)[:, None] / moments
    known = np.repeat(known, moments, axis=1)
    np.add.at(known, node, old)
    whole = np.repeat(total + memory, moments) / moments
    passed = sparse.csc_array(
        (overlap[overlap > 0] / whole[rows], (rows, columns)), (len(whole),) * 2
    )
    system = splu(sparse.eye_array(len(whole), format="csc") - passed)
    shares = system.solve(known.reshape(len(whole), -1) / whole[:, None])
    shares = shares.reshape(known.shape).clip(0.0, 1.0)

    left = old.sum(axis=2)
    np.add.at(
        left,
        (end[which], k[which]),
        overlap[overlap > 0, None] * shares.reshape(len(whole), -1)[columns],
    )
    left *= (leaving / np.where(drawn > 0, drawn, 1.0))[..., None]
    inflow = entering[..., None] * shares.mean(axis=1)[node] - left
    return Advection(shares, flowing, inflow, _advected_parcels(parcels, conduits, content, shares))


def _advected_parcels(
    parcels: Parcels, conduits: Conduits, content: np.ndarray, shares: np.ndarray
) -> Parcels:
    """Return the parcels after the step, with new ones for the gas that entered in each moment."""
    moments, gases = shares.shape[1:]

    def entered(end: int, order: slice) -> Parcels:
        pipe = np.flatnonzero((conduits.inflow[end] > 0) & (content > 0))
        own = shares[conduits.node[end, pipe], order].reshape(-1, gases)
        return Parcels(
            pipe.repeat(moments), conduits.inflow[end, pipe].repeat(moments) / moments, own
        )

    kept = np.maximum(content + conduits.inflow.sum(axis=0), 0.0)
    front, back = entered(0, slice(None, None, -1)), entered(1, slice(None))
    return parcels.advected(front, back, np.maximum(-conduits.inflow[0], 0.0), kept)
