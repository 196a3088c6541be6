"""Wrappers of PyPSA's renaming, slicing, copying and merging.

Our columns follow the components that they name, and companions follow their owner.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_gas.components.attributes import FUEL, IDLING
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.companions import COMPANIONS
from pypsa_gas.components.stored.record import keep_solve, keeping_result, last_solve
from pypsa_gas.components.stored.transport import refresh_transport
from pypsa_gas.features.plants.links import coupled_plants
from pypsa_gas.integrate import extra
from pypsa_gas.integrate.extra import meters, terminals
from pypsa_gas.patches import Call
from pypsa_gas.solved_start import keep_start

if TYPE_CHECKING:
    from pypsa import Network


def rename(call: Call, component: str) -> None:
    """Rename components as PyPSA does, and keep the last solve's result."""
    with keeping_result(call.n):
        _rename(call, component)


def _rename(call: Call, component: str) -> None:
    """Rename components, along with their companions and our references to them."""
    n = call.n
    before = n.components[component].static.index.get_level_values(-1)
    try:
        call.run(n, **call.arguments)
    finally:
        # For all but buses, PyPSA may raise an error after it has changed the names.
        after = n.components[component].static.index.get_level_values(-1)
        names = {old: new for old, new in zip(before, after, strict=True) if old != new}
        extra.rename_references(n, component, names)
        if component == "Link":
            _rename_companions(n, names)
        if component == "Generator":
            plants = coupled_plants(n).index
            for end in (FUEL, IDLING):
                _relabel(
                    n, "Link", {old + end: new + end for old, new in names.items() if new in plants}
                )


def _rename_companions(n: Network, names: Mapping[str, str]) -> None:
    """Rename the companions of renamed Links, and their entries in the saved states."""
    for kind, (component, suffix) in COMPANIONS.items():
        present = frames.plain(frames.labels(n, component, kind))
        wanted = {old + suffix: new + suffix for old, new in names.items()}
        _relabel(n, component, {old: new for old, new in wanted.items() if old in present})
    if (result := (solve := last_solve(n)).get("result")) is not None:
        for key in result.keys() & {"state", "initial_state"}:
            lists = result[key].keys() & {"pipes", "corridors"}
            renamed = {k: [names.get(name, name) for name in result[key][k]] for k in lists}
            result = result | {key: result[key] | renamed}
        keep_solve(n, **solve | {"result": result})


def _relabel(n: Network, component: str, names: Mapping[str, str]) -> None:
    """Rename rows in all tables of a component, except where the new name is taken."""
    c = n.components[component]
    taken = frames.plain(c.static.index).difference(list(names))
    names = {old: new for old, new in names.items() if new not in taken}
    c.static = c.static.rename(index=names, level=c.static.index.nlevels - 1)
    for key, curves in getattr(c, "piecewise", {}).items():
        c.piecewise[key] = curves.rename(columns=names, level=0) if not curves.empty else curves
    for key, frame in c.dynamic.items():
        c.dynamic[key] = frame.rename(columns=names, level=frame.columns.nlevels - 1)


def slice_network(call: Call) -> Any:
    """Slice a network as PyPSA does, and take along the terminals and meter nodes.

    Without those buses, a coupled plant or a pipe would be dropped.
    """
    n, buses = call.n, call.arguments["buses"]
    if buses is None or n.has_scenarios:
        return copy(call)
    chosen = n.components["Bus"].static.loc[[buses] if np.isscalar(buses) else buses].index
    links, plants = n.components["Link"].static, terminals(n)
    fuelled = links.bus0[links.bus2.isin(chosen)] if len(plants) else []
    piped = links.loc[frames.labels(n, "Link")]
    beside = meters(n).node
    added = [
        *plants.index[plants.isin(chosen) & plants.index.isin(fuelled)],
        *beside.index[beside.isin(chosen) & beside.index.isin(piped.bus0[piped.bus1.isin(chosen)])],
    ]
    part = call.run(n, buses=chosen.append(pd.Index(added, dtype=object).difference(chosen)))
    refresh_transport(part)
    keep_start(n, part)
    return part


def copy(call: Call) -> Any:
    """Copy a network. A copy of some snapshots keeps the pipes' state before them."""
    part = call.run(call.n)
    keep_start(call.n, part)
    return part


def merge(call: Call) -> Any:
    """Merge networks as PyPSA does, and restore the gas time series that it loses.

    PyPSA drops the other network's series of an extra attribute that both networks have.
    """
    merged, other = call.run(call.n), call.arguments["other"]
    target = call.n if merged is None else merged
    for component, attribute in extra.input_series(other) if call.arguments["with_time"] else ():
        c, theirs = target.components[component], other.components[component].dynamic[attribute]
        ours = c.dynamic.get(attribute, theirs.iloc[:, :0])
        lost = theirs.columns.intersection(c.static.index).difference(ours.columns)
        c.dynamic[attribute] = pd.concat([ours, theirs[lost]], axis=1)
    return merged
