"""Writing pressures and flows into the gas tables."""

from __future__ import annotations

from collections import defaultdict
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.corridor_flows import CorridorFlows
from pypsa_gas.components.arrays.flows import Flows
from pypsa_gas.components.arrays.mix import Mix
from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.attributes import SECTION_PRESSURE, host, outputs
from pypsa_gas.components.elements.switches import SWITCHES
from pypsa_gas.components.stored.columns import set_series
from pypsa_gas.physics.constants import LOWEST_PRESSURE
from pypsa_gas.physics.energy import Energy

if TYPE_CHECKING:
    from pypsa import Network

# Kind, element names, and attribute values as steps by elements.
Output = tuple[str, pd.Index, dict[str, np.ndarray]]


def physical_outputs(flows: Flows) -> list[Output]:
    """Return every output that needs no duals."""
    grid, s, pipes = flows.grid, flows.grid.segments, len(flows.grid.pipes)
    mean_flow = s.total(flows.flow / s.count)
    of_pipes = {
        "mass_flow": mean_flow,
        "mass_in": flows.mass_in[:, s.first],
        "mass_out": flows.mass_out[:, s.last],
        "linepack": s.total(flows.linepack),
        "friction_error": s.total(np.abs(flows.friction_error), np.maximum),
    }
    pressure = flows.pressure[:, : len(grid.nodes)][:, ~grid.is_hub]
    found: list[Output] = [
        ("Node", grid.nodes.index[~grid.is_hub], {"pressure": pressure}),
        ("Pipe", grid.pipes.names, {key: values[:, :pipes] for key, values in of_pipes.items()}),
        ("Resistor", grid.drags.names, {"mass_flow": mean_flow[:, pipes:]}),
    ]
    for kind, arcs in grid.switches.items():
        values = {"mass_flow": flows.switch_flow[kind]}
        if "state_opt" in outputs(kind):
            values["state_opt"] = flows.switch_state[kind]
        if "outlet_excess" in outputs(kind):
            values["outlet_excess"] = flows.outlet_excess[kind]
        if (further := SWITCHES[kind].outputs) is not None:
            values |= further(flows, arcs)
        found.append((kind, arcs.names, values))
    found += [] if flows.mix is None else _of_the_blend(flows, flows.mix)
    return found if flows.sections is None else found + _of_corridors(flows.sections)


def _of_the_blend(flows: Flows, mix: Mix) -> list[Output]:
    grid, s, injections = flows.grid, flows.grid.segments, flows.grid.blend.injections
    of_nodes = {
        "admixture": grid.quality.admixture(mix.at_nodes),
        "heating_value": grid.quality.lower_heating_value(mix.at_nodes),
        "gross_heating_value": grid.quality.heating_value(mix.at_nodes),
        "wobbe_index": grid.quality.wobbe_index(mix.at_nodes),
    }
    packing = np.maximum(flows.packing, LOWEST_PRESSURE)
    in_pipes = s.total(flows.mole_fractions.sum(axis=0) * packing) / s.total(packing)
    node, gas = injections.node.to_numpy(), injections.gas.to_numpy()
    heating_values = np.array([f.heating_value for f in grid.blend.beside(grid.fluids)])
    mass_flow = Energy(heating_values[gas + 1, node]).kg_per_s(mix.delivered)
    return [
        ("Node", grid.nodes.index, of_nodes),
        ("Pipe", grid.pipes.names, {"admixture": in_pipes[:, : len(grid.pipes)]}),
        ("Injection", injections.index, {"mass_flow": mass_flow}),
    ]


def _of_corridors(flows: CorridorFlows) -> list[Output]:
    c, s = flows.corridors, flows.corridors.sections
    values = {
        "mass_flow": s.total(flows.flow / s.count),
        "mass_in": flows.mass_in[:, s.first],
        "mass_out": flows.mass_out[:, s.last],
        "linepack": s.total(flows.linepack),
        "pressure_high": s.total(np.maximum(*flows.end_pressures), np.maximum),
        "pressure_low": s.total(np.minimum(*flows.end_pressures), np.minimum),
        "shaft_power": s.total(flows.shaft_power),
        "fuel": flows.fuel,
    }
    # With these, a replay can tell the flow through each station, even from a file.
    by_position: list[Output] = [
        ("Corridor", c.names[s.element[at]], {f"{SECTION_PRESSURE}{k}": flows.pressure[:, at]})
        for k in range(s.count.max())
        for at in [s.position == k]
    ]
    return [("Corridor", c.names, values), *by_position]


def write_outputs(n: Network, timeline: Timeline, found: list[Output]) -> None:
    """Write the outputs for the timeline's snapshots. The others keep theirs, or get NaN."""
    parts = defaultdict(list)
    for kind, names, values in found:
        for attribute, array in values.items() if len(names) else ():
            parts[host(kind), attribute].append(timeline.frame(array.astype(float), names))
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
