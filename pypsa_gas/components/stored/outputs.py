"""Writing pressures and flows into the gas tables."""

from __future__ import annotations

from collections import defaultdict
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.flows import Flows
from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.attributes import outputs
from pypsa_gas.components.stored.columns import set_series
from pypsa_gas.features import all_features

if TYPE_CHECKING:
    from pypsa import Network

# PyPSA's component, the names of some elements, and their attributes as steps by elements.
Output = tuple[str, pd.Index, dict[str, np.ndarray]]


def physical_outputs(flows: Flows) -> list[Output]:
    """Return every output that needs no duals."""
    grid = flows.grid
    pressure = flows.pressure[:, : len(grid.nodes)][:, ~grid.is_hub]
    found: list[Output] = [("Bus", grid.nodes.index[~grid.is_hub], {"pressure": pressure})]
    for kind, arcs in grid.switches.items():
        values = {"mass_flow": flows.switch_flow[kind]}
        if "state_opt" in outputs(kind):
            values["state_opt"] = flows.switch_state[kind]
        if "outlet_excess" in outputs(kind):
            values["outlet_excess"] = flows.outlet_excess[kind]
        found.append(("Link", arcs.names, values))
    return found + [own for feature in all_features() for own in feature.outputs(flows)]


def write_outputs(n: Network, timeline: Timeline, found: list[Output]) -> None:
    """Write the outputs for the timeline's snapshots. The others keep theirs, or get NaN."""
    parts = defaultdict(list)
    for component, names, values in found:
        for attribute, array in values.items() if len(names) else ():
            parts[component, attribute].append(timeline.frame(array.astype(float), names))
    for (component, attribute), frames in parts.items():
        write_steps(n, timeline, component, attribute, pd.concat(frames, axis=1))


def write_steps(
    n: Network, timeline: Timeline, component: str, attribute: str, new: pd.DataFrame
) -> None:
    """Set the timeline's snapshots of some columns. The others keep what they hold, or get NaN."""
    old = n.components[component].dynamic.get(attribute, pd.DataFrame())
    whole = np.full((len(n.snapshots), new.shape[1]), np.nan)
    if not old.empty:
        whole[:] = old.reindex(columns=new.columns).to_numpy(dtype=float)
    whole[timeline.rows] = new.to_numpy()
    set_series(n, component, attribute, pd.DataFrame(whole, n.snapshots, new.columns))


def write_port(
    n: Network,
    timeline: Timeline,
    component: str,
    attribute: str,
    names: pd.Index,
    values: np.ndarray,
) -> None:
    """Set the flow at a port of some of PyPSA's components."""
    if not len(names):
        return
    c = n.components[component]
    write_steps(n, timeline, component, attribute, timeline.frame(values + 0.0, names))
    # PyPSA's results have a column for every component, in the order of its table.
    c.dynamic[attribute] = c.dynamic[attribute].reindex(columns=c.static.index, fill_value=0.0)
