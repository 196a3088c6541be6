"""A `.scn` file, combined with the limits of its network."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from math import inf, nan

import numpy as np
import pandas as pd

from pypsa_gas.errors import GasError, suggest
from pypsa_gas.io.gaslib.elements import (
    GAS_PROPERTIES,
    POWER,
    PRESSURE,
    SCN_FLOW,
    Element,
    by_id,
    count_unread,
)
from pypsa_gas.io.gaslib.topology import Topology

# No gas as heavy as methane has a higher lower heating value.
METHANE_HEATING_VALUE, METHANE_MOLAR_MASS = 50.03, 16.04  # MJ/kg, kg/kmol


@dataclass(frozen=True)
class Nomination:
    """One case of flows and pressure limits for a network. Arrays run over its nodes."""

    pressure_min: np.ndarray
    pressure_max: np.ndarray
    inflow: np.ndarray  # m³/s: the most that may enter; if negative, the least that must leave
    gases: pd.DataFrame
    set_points: dict[str, float]  # of regulators
    ranges: set[str]  # nodes whose flow is not one number
    unlisted: set[str]  # entries and exits that fall back on the network's flow limits
    capped: set[str]  # nodes whose overwritten upper limit is above that of a pipe
    unread: Counter[str]


def empty_nomination(topology: Topology, file: str) -> Nomination:
    """Return a nomination without flows, which has the network's own pressure limits."""
    low, high, _ = _pressure_limits(topology, {}, {}, {}, file)
    return Nomination(
        low, high, np.zeros(len(low)), topology.gases, {}, set(), set(), set(), Counter()
    )


def read_nomination(root: Element, topology: Topology) -> Nomination:
    """Read the flows, pressure limits and gases of a `.scn` file."""
    scenario = root.child("scenario")
    nodes = _elements_in_network(scenario, "node", topology.nodes)
    innodes = _elements_in_network(scenario, "innode", topology.nodes)
    pipes = _elements_in_network(scenario, "pipe", topology.arcs.get("Pipe"))
    regulators = _elements_in_network(scenario, "controlValve", topology.arcs.get("Regulator"))
    stations = _elements_in_network(scenario, "compressorStation", topology.arcs.get("Compressor"))
    gases = topology.gases.copy()
    for name in gases.index.intersection(list(nodes)):
        given = gases.loc[name]
        gases.loc[name] = [nodes[name].value(t, u, given[t]) for t, u in GAS_PROPERTIES.items()]
    low, high, capped = _pressure_limits(topology, nodes, innodes, pipes, root.file)
    inflow, ranges, unlisted = _flows(scenario, nodes, topology, gases)
    set_points = {name: e.value("pressureSet", PRESSURE) for name, e in regulators.items()}
    groups = (nodes, innodes, pipes, regulators, stations)
    left = count_unread([scenario, *(element for group in groups for element in group.values())])
    return Nomination(low, high, inflow, gases, set_points, ranges, unlisted, capped, left)


def _elements_in_network(
    scenario: Element, tag: str, table: pd.DataFrame | None
) -> dict[str, Element]:
    """Return a nomination's elements by id, and refuse any that the network lacks."""
    found = by_id(scenario.children(tag))
    known = [] if table is None else table.index
    for name, element in found.items():
        if name not in known:
            raise element.error(
                f"the network has no such {tag}. Is this its nomination? {suggest(name, known)}"
            )
    return found


def _pressure_limits(
    topology: Topology,
    nodes: dict[str, Element],
    innodes: dict[str, Element],
    pipes: dict[str, Element],
    file: str,
) -> tuple[np.ndarray, np.ndarray, set[str]]:
    """Return each node's tightest limits, and the nodes whose own limit a pipe lowers."""
    names = topology.nodes.index
    low, high = (topology.nodes[c].to_numpy(copy=True) for c in ("pressure_min", "pressure_max"))
    # By the schema, an innode replaces the network's bounds, where a node only narrows them.
    overwritten = np.full(len(names), nan)
    for name, innode in innodes.items():
        row = names.get_loc(name)
        lower, overwritten[row] = innode.bounds("pressure", PRESSURE)
        low[row] = low[row] if np.isnan(lower) else lower
    high = np.where(np.isnan(overwritten), high, overwritten)
    for row, node in zip(names.get_indexer(list(nodes)), nodes.values(), strict=True):
        lower, upper = node.bounds("pressure", PRESSURE)
        low[row] = np.nanmax([low[row], lower, node.value("contractPressureMin", PRESSURE, nan)])
        high[row] = np.nanmin([high[row], upper, node.value("contractPressureMax", PRESSURE, nan)])
    of_nodes = high.copy()
    if (table := topology.arcs.get("Pipe")) is not None:
        pressure_max = table.pressure_max.copy()
        for name, pipe in pipes.items():
            tags = ("contractPressureMax", "physicalPressureMax")
            pressure_max[name] = min(
                pressure_max[name], *(pipe.value(tag, PRESSURE, inf) for tag in tags)
            )
        for end in (table.bus0, table.bus1):
            np.minimum.at(high, names.get_indexer(end), pressure_max.to_numpy())
    # The same limit in bar and in barg may differ in the last digit.
    for row in np.flatnonzero(low > high + 1e-9):
        raise GasError(
            f"{file}, node {names[row]!r}: the limits of the network, its pipes and the nomination "
            f"leave no pressure: at least {low[row]:g} and at most {high[row]:g} bar. Widen one."
        )
    return np.minimum(low, high), high, set(names[~np.isnan(overwritten) & (high < of_nodes)])


def _flows(
    scenario: Element, nodes: dict[str, Element], topology: Topology, gases: pd.DataFrame
) -> tuple[np.ndarray, set[str], set[str]]:
    """Return each node's inflow in m³/s, the nodes with a range, and those without a flow."""
    table = topology.nodes
    entry = (table.kind == "source").to_numpy(copy=True)
    flow, power = np.full((2, len(table), 2), nan)
    for row, node in zip(table.index.get_indexer(list(nodes)), nodes.values(), strict=True):
        if node.get("type"):
            entry[row] = node.choice("type", ["entry", "exit"]) == "entry"
        flow[row], power[row] = node.bounds("flow", SCN_FLOW), node.bounds("power", POWER)

    # Power enters as each source's own gas and leaves as the blend, which keeps a balance.
    own = gases.calorificValue.reindex(table.index).to_numpy()
    flow = np.where(np.isnan(flow), power / own[:, None], flow)
    entering = pd.Series(np.where(entry, flow[:, 1], nan), index=table.index)
    mean_value = average_gas([gases], [entering]).calorificValue
    flow = np.where(np.isnan(flow), power / mean_value, flow)

    absent, inner = np.isnan(flow).all(axis=1), (table.kind == "innode").to_numpy()
    zero = absent & (inner | scenario.flag("defaultPowerAndFlowZero", False))
    flow = np.where(np.isnan(flow), table[["flow_min", "flow_max"]].to_numpy(), flow)
    flow[zero] = 0.0
    inflow = np.where(entry, flow[:, 1], -flow[:, 0])
    for name in table.index[np.isinf(inflow)]:
        raise scenario.error(f"the flow at {name!r} has no finite bound. Give it one.")
    ranges = ~absent & (flow[:, 0] < flow[:, 1])
    return inflow, set(table.index[ranges]), set(table.index[absent & ~zero])


def has_gross_values(gases: pd.DataFrame) -> bool:
    """Tell whether a source's calorificValue is too high to be a lower heating value."""
    too_high = gases.calorificValue / gases.normDensity > METHANE_HEATING_VALUE
    return bool((too_high & (gases.molarMass >= METHANE_MOLAR_MASS)).any())


def average_gas(gases: list[pd.DataFrame], inflows: list[pd.Series]) -> pd.Series:
    """Return the mean of the sources' properties, weighted by volume, or equally if none flows."""
    weights = np.concatenate([v[g.index].to_numpy() for g, v in zip(gases, inflows, strict=True)])
    weights = np.where(np.isfinite(weights) & (weights > 0), weights, 0.0)
    means = np.average(np.vstack(gases), axis=0, weights=weights if weights.any() else None)
    return pd.Series(means, index=gases[0].columns)
