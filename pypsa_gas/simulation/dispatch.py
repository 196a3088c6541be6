"""Writing a run into PyPSA's own tables, so that they agree with the gas tables."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.flows import Flows
from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.attributes import BYPASS, DRIVE, LINEPACK
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.columns import drop_series
from pypsa_gas.components.stored.outputs import write_steps
from pypsa_gas.features.compressors.drives import driven, is_metered
from pypsa_gas.features.compressors.results import power_and_draw
from pypsa_gas.simulation import settings
from pypsa_gas.simulation.injections import ONE_PORTS
from pypsa_gas.simulation.trajectory import Trajectory

if TYPE_CHECKING:
    from pypsa import Network


def write_dispatch(n: Network, run: Trajectory, flows: Flows) -> None:
    """Write a run's injections, flows, linepack and fuel to PyPSA's components."""
    _write_injections(n, run)
    _write_links(n, run, flows)
    _write_linepack(n, run, flows)
    compressors = flows.grid.switches["Compressor"]
    drawn = power_and_draw(flows, compressors)[1][:, is_metered(compressors)]
    _write_series(n, flows.grid.timeline, "Generator", "p", driven(flows.grid).names + DRIVE, drawn)


def clear_transport_flows(n: Network) -> None:
    """Drop the flows of the gas elements' own Links, Stores and Generators.

    The dispatch of all others is an input, and stays.
    """
    for component, attributes in {
        "Link": ("p", "p0", "p1", "p2"),
        "Store": ("p", "e"),
        "Generator": ("p",),
    }.items():
        for attribute in attributes:
            drop_series(n, component, attribute, frames.plain(frames.pressure_driven(n, component)))


def _write_injections(n: Network, run: Trajectory) -> None:
    """Write the power of the one-port components at the gas nodes.

    At a node whose pressure is held, the first supply without a set point takes up the balance.
    """
    grid, injections = run.schedule.grid, run.schedule.injections
    ports, flow = injections.ports, injections.flow.copy()
    slack = ports[ports.supply & ~injections.is_set.all(axis=0)].drop_duplicates("node")
    free = ~injections.is_set[:, slack.index]
    nodes = len(grid.nodes)
    intake = grid.gases[:nodes].energy(run.intake[:, :nodes], run.injected("intake"))
    flow[:, slack.index] += intake[:, slack.node.to_numpy()] * free
    power = grid.energy[ports.node.to_numpy()].mw(flow) / ports.sign.to_numpy()
    held = (run.is_slack | ~np.isnan(run.schedule.fixed)).any(axis=0)
    # What nothing determines stays out, so that it cannot pass as a dispatch later.
    known = np.asarray(injections.is_known.any(axis=0))
    known[slack.index] |= held[slack.node.to_numpy()]
    for component in ONE_PORTS:
        own = (ports.component == component).to_numpy() & known
        _write_series(n, grid.timeline, component, "p", pd.Index(ports.element[own]), power[:, own])


def _write_links(n: Network, run: Trajectory, flows: Flows) -> None:
    """Write the MW through the Links of pipes, switches and bypasses."""
    grid, s, inlet = flows.grid, flows.grid.segments, run.schedule.settings.node0
    leaving = grid.gases[s.i].energy_in_mass(flows.mass_out, run.injected("outflow"))
    names, power = [grid.elements], [grid.energy[s.i].mw(leaving)[:, s.last]]
    through = grid.gases[inlet].energy(run.switch_flow, run.injected("through_switches"))
    splits = np.cumsum([len(arcs) for arcs in grid.switches.values()])[:-1]
    by_kind = np.hsplit(grid.energy[inlet].mw(through), splits)
    for (kind, arcs), moved in zip(grid.switches.items(), by_kind, strict=True):
        if "fuel_fraction" in arcs.table:
            passed = moved * (flows.switch_state[kind] == settings.BYPASS)
            has_link = (arcs.names + BYPASS).isin(frames.plain(frames.labels(n, "Link", "Bypass")))
            names.append((arcs.names + BYPASS)[has_link])
            power.append(passed[:, has_link])
            moved = moved - passed
            _write_series(n, grid.timeline, "Link", "p2", arcs.names, moved * arcs["fuel_fraction"])
        names.append(arcs.names)
        power.append(moved)
    for attribute, sign in (("p", 1), ("p0", 1), ("p1", -1)):
        _write_series(
            n, grid.timeline, "Link", attribute, names[0].append(names[1:]), sign * np.hstack(power)
        )


def _write_linepack(n: Network, run: Trajectory, flows: Flows) -> None:
    """Write the discharge and the level of the pipes' linepack Stores."""
    grid, s, pipes = flows.grid, flows.grid.segments, len(flows.grid.pipes)
    energy, gases = grid.energy[s.i], grid.gases[s.i]
    charge = gases.energy_in_mass(flows.charge, run.injected("inflow") - run.injected("outflow"))
    held = flows.linepack / flows.density * gases.energy(1.0, run.injected("in_segments"))
    for attribute, values in (("p", energy.mw(-charge)), ("e", energy.mwh(held))):
        by_pipe = s.total(values)[:, :pipes]
        _write_series(n, grid.timeline, "Store", attribute, grid.pipes.names + LINEPACK, by_pipe)


def _write_series(
    n: Network,
    timeline: Timeline,
    component: str,
    attribute: str,
    names: pd.Index,
    values: np.ndarray,
) -> None:
    """Set a time series in the timeline's snapshots. The others keep what they hold."""
    if len(names):
        write_steps(n, timeline, component, attribute, timeline.frame(values, names))
