"""Slicing a network, and merging two."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pypsa_gas.components import frames
from pypsa_gas.components.transport import refresh_transport
from pypsa_gas.integrate import extra
from pypsa_gas.integrate.added_buses import meters, terminals
from pypsa_gas.patches import Call


def slice_network(call: Call) -> Any:
    """Take along the buses that we added, without which a plant or a pipe would be dropped."""
    n, buses = call.n, call.arguments["buses"]
    if buses is None or n.has_scenarios:
        return call.run(n)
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
    return part


def merge(call: Call) -> Any:
    """PyPSA drops the other network's series of an extra attribute that both networks have."""
    merged, other = call.run(call.n), call.arguments["other"]
    target = call.n if merged is None else merged
    for component, attribute in extra.input_series(other) if call.arguments["with_time"] else ():
        c, theirs = target.components[component], other.components[component].dynamic[attribute]
        ours = c.dynamic.get(attribute, theirs.iloc[:, :0])
        lost = theirs.columns.intersection(c.static.index).difference(ours.columns)
        c.dynamic[attribute] = pd.concat([ours, theirs[lost]], axis=1)
    return merged
