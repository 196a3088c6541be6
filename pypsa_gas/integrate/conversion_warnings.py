"""Warnings of where converted pipes will not do what their Links did.

Links are independent of each other, and plain pipes are not. A pipe's flow follows from the
pressures at its ends, so a limit on its flow limits their difference, for every other way between
the two ends as well.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

import networkx as nx
import numpy as np
import pandas as pd

from pypsa_gas.components.attributes import ARCS
from pypsa_gas.components.editing.inputs import Elements
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.transport import UNLIMITED_FLOW
from pypsa_gas.errors import GasWarning, listed
from pypsa_gas.integrate.extra import meters
from pypsa_gas.physics.friction import nikuradse

if TYPE_CHECKING:
    from pypsa import Network

MAX_NAMES = 20
_CORRIDORS = "use n.gas.convert_to_corridors instead"


def warn_of_changes(table: pd.DataFrame) -> None:
    """Warn of what `convert_links` did."""
    notes = [
        f"Link {listed(names, MAX_NAMES)} {effect}."
        for reason, effect in CHOKE_REASONS.items()
        if len(names := table.index[table.chokes == reason])
    ]
    if notes:
        _warn(
            f"As plain pipes, some Links may carry less than they did. {' '.join(notes)} The "
            f"column 'chokes' marks them all. To keep the flows independent, {_CORRIDORS}."
        )
    if len(long := table.index[table.kind == "Corridor"]):
        _warn(
            f"Link {listed(long, MAX_NAMES)} cannot carry its capacity without compressor "
            "stations, so it becomes a Corridor. For a bare pipe that carries less, pass the "
            "column 'wall_friction' as friction."
        )


def _warn(message: str) -> None:
    warnings.warn(message, GasWarning, stacklevel=5)


# Each reason, with what it does. The first that applies to a Link is the one that it gets.
CHOKE_REASONS = {
    "out of service": "has no length and carries nothing in some snapshots, which holds both ends "
    "at one pressure",
    "no length": "has no length, so no pressure is left to drive gas along the other ways between "
    "its ends",
    "one-way": "is one-way in a loop or against another Link, so it also stops gas that would "
    "take another way in the opposite direction",
    "parallel": "lies beside another, and the first of them to be full holds back the rest",
    "loop": "lies in a loop, where gas divides by pressure and the first pipe to be full holds "
    "back the rest",
}
# Parallel pipes that are full within this share of the same fall in pressure fill up together.
FILL_TOLERANCE = 1e-3


def choke_reasons(n: Network, names: pd.Index) -> pd.Series:
    """Return why each new pipe or short pipe may limit others: a key of `CHOKE_REASONS`, or ""."""
    arcs, least, most = _arcs(n)
    shut = ((least == 0) & (most == 0)).any() & (arcs.kind != "Pipe")
    one_way = ((least >= 0) | (most <= 0)).any()
    limited = ((least > -UNLIMITED_FLOW) | (most < UNLIMITED_FLOW)).any()
    reason = pd.Series("", arcs.index, dtype=object)
    for mesh in _meshes(arcs):
        members = arcs.loc[mesh]
        side_by_side = len({*members.bus0, *members.bus1}) == 2
        if not limited[mesh].any() or (side_by_side and _fill_together(members, least, most)):
            continue
        same_way = side_by_side and members.bus0.nunique() == 1 and one_way[mesh].all()
        reason[mesh] = np.select(
            [shut[mesh], members.kind == "ShortPipe", one_way[mesh] & (not same_way)],
            ["out of service", "no length", "one-way"],
            "parallel" if side_by_side else "loop",
        )
    return reason.mask(shut, "out of service").reindex(names, fill_value="")


def _arcs(n: Network) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Return the active arcs without their meters, and their least and most kg/s in each step."""
    elements = [Elements.of(n, kind) for kind in ARCS if len(frames.names(n, kind))]
    arcs = pd.concat([e.static.assign(kind=e.kind) for e in elements])
    least, most = (
        pd.DataFrame(
            np.hstack(
                [np.broadcast_to(e.values(a), (len(n.snapshots), len(e.static))) for e in elements]
            ),
            columns=arcs.index,
        )
        for a in ("flow_min", "flow_max")
    )
    beside = meters(n)
    arcs = arcs[arcs.active].drop(beside.short_pipe, errors="ignore")
    arcs = arcs.assign(bus0=arcs.bus0.map(lambda bus: beside.node.get(bus, bus)))
    return arcs, least[arcs.index], most[arcs.index]


def _meshes(arcs: pd.DataFrame) -> Iterator[list[str]]:
    """Yield each group of arcs in which any two lie on a common loop."""
    graph = nx.Graph()
    # With each arc as a vertex of its own, parallel arcs form a loop too.
    for name, bus0, bus1 in zip(arcs.index, arcs.bus0, arcs.bus1, strict=True):
        graph.add_edges_from([(("bus", bus0), ("arc", name)), (("arc", name), ("bus", bus1))])
    for block in nx.biconnected_components(graph):
        if len(names := [name for kind, name in block if kind == "arc"]) > 1:
            yield names


def _fill_together(arcs: pd.DataFrame, least: pd.DataFrame, most: pd.DataFrame) -> bool:
    """Return whether arcs between the same two nodes reach their limits at the same pressures."""
    if (arcs.kind == "ShortPipe").all():
        return True
    if (arcs.kind != "Pipe").any():
        return False
    friction = arcs.friction.fillna(nikuradse(arcs.diameter, arcs.roughness))
    root = np.sqrt(friction * arcs.length / arcs.diameter**5) / arcs.parallel
    along = (arcs.bus0 == arcs.bus0.iloc[0]).to_numpy()
    low, high = (least[arcs.index] * root).to_numpy(), (most[arcs.index] * root).to_numpy()
    limits = np.where(along, low, -high), np.where(along, high, -low)
    return all(np.allclose(limit, limit[:, :1], rtol=FILL_TOLERANCE, atol=0) for limit in limits)
