"""From GasLib's tables to the elements of a network."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pypsa_gas.components.attributes import inputs
from pypsa_gas.components.editing import edit
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.columns import set_series
from pypsa_gas.io.gaslib.nomination import Nomination
from pypsa_gas.io.gaslib.topology import Topology
from pypsa_gas.io.reading import add_capped_generators, add_sheddable_loads, static_if_constant
from pypsa_gas.physics.constants import NORM_PRESSURE

if TYPE_CHECKING:
    from pypsa import Network

FLUID = "gas"
# The MW of shaft power for which a station without a limit is given fuel.
LARGE_STATION = 50.0
# GasLib has no prices. With these, demand is shed only if it cannot be served.
SUPPLY_COST, SHEDDING_COST = 1.0, 1000.0  # per MWh

# Grids run near the top of their range, and GasLib's lower limits are often just 0 barg.
WORKING_SHARE = 0.75


def add_fluid(n: Network, gas: pd.Series, heating_value: float) -> None:
    """Add the one fluid of the network, with Papay's compressibility."""
    edit.add(
        n,
        "Fluid",
        FLUID,
        heating_value=heating_value,
        norm_density=gas.normDensity,
        molar_mass=gas.molarMass,
        temperature=gas.gasTemperature,
        pseudocritical_pressure=gas.pseudocriticalPressure,
        pseudocritical_temperature=gas.pseudocriticalTemperature,
        compressibility="papay",
    )


def add_grid(
    n: Network,
    topology: Topology,
    nominations: list[Nomination],
    density: float,
    ratio_max: float | None,
) -> None:
    """Add the nodes and connections, with the pressure limits of each nomination."""
    nodes = topology.nodes
    low = pd.DataFrame([one.pressure_min for one in nominations], columns=nodes.index)
    high = pd.DataFrame([one.pressure_max for one in nominations], columns=nodes.index)
    limits = {"pressure_min": low, "pressure_max": high}
    _add(n, "Node", nodes[["x", "y", "height"]].assign(carrier=FLUID), limits)
    for kind, table in sorted(topology.arcs.items(), key=lambda item: len(item[1])):
        table = table.assign(flow_min=table.flow_min * density, flow_max=table.flow_max * density)
        varying = {}
        if kind == "Pipe":
            table["working_pressure"] = _working_pressure(topology, low.mean(), high.mean())
        if kind == "Compressor":
            table["ratio_max"] = ratio_max or _max_ratio(table, low.min(), high.max())
        if kind == "Regulator":
            own = table.pop("pressure_out_set").to_dict()
            varying["pressure_out_set"] = pd.DataFrame([own | s.set_points for s in nominations])
        _add(n, kind, table[table.columns.intersection(list(inputs(kind)))], varying)


def _add(n: Network, kind: str, table: pd.DataFrame, varying: dict[str, pd.DataFrame]) -> None:
    """Add elements of one kind. A `varying` attribute that never changes becomes static."""
    attrs: dict[str, Any] = {name: column.to_numpy() for name, column in table.items()}
    for name, frame in varying.items():
        constant = len(frame.drop_duplicates()) == 1 if len(frame) > 1 else True
        attrs[name] = frame.to_numpy()[0] if constant else frame.to_numpy()
    edit.add(n, kind, table.index, **attrs)


def _working_pressure(topology: Topology, low: pd.Series, high: pd.Series) -> np.ndarray:
    """Return each pipe's typical pressure, from the tightest limits in its zone.

    The limits hold for the whole zone, since only a switch can part two pressure levels.
    """
    kinds = [kind for kind in ("Pipe", "ShortPipe", "Resistor") if kind in topology.arcs]
    arcs = pd.concat([topology.arcs[kind][["bus0", "bus1"]] for kind in kinds])
    ends = low.index.get_indexer(arcs.bus0), low.index.get_indexer(arcs.bus1)
    graph = sparse.coo_array((np.ones(len(arcs)), ends), shape=(len(low), len(low)))
    zone = connected_components(graph, directed=False)[1]
    floor, ceiling = low.groupby(zone).transform("max"), high.groupby(zone).transform("min")
    typical = (floor + WORKING_SHARE * (ceiling - floor)).clip(low, high)
    pipes = topology.arcs["Pipe"]
    return (typical[pipes.bus0].to_numpy() + typical[pipes.bus1].to_numpy()) / 2


def _max_ratio(stations: pd.DataFrame, low: pd.Series, high: pd.Series) -> np.ndarray:
    """Return the highest ratio that each station's pressure limits allow."""
    inlet = np.fmax(stations.pressure_in_min.to_numpy(), low[stations.bus0].to_numpy())
    outlet = np.fmin(stations.pressure_out_max.to_numpy(), high[stations.bus1].to_numpy())
    return np.maximum(outlet / np.maximum(inlet, NORM_PRESSURE), 1.0)


def max_fuel(n: Network) -> float:
    """Return the MW that all stations together can burn."""
    stations = frames.table(n, "Compressor")
    power = stations.power_max.replace(np.inf, LARGE_STATION)
    return float((power / stations.drive_efficiency).sum() + stations.fuel_no_load.sum())


def add_boundary(
    n: Network,
    nodes: pd.DataFrame,
    supply: np.ndarray,
    demand: np.ndarray,
    calorific: float,
    fuel: float,
) -> pd.Index:
    """Add the supplies and demands, which are given in m³/s as snapshots by nodes.

    A nomination holds no `fuel`, so the entries may give that too, in proportion.
    Return the nodes whose own flow limits cut them.
    """
    source, sink = (nodes.kind == "source").to_numpy(), (nodes.kind == "sink").to_numpy()
    inflow_max = np.where(source, nodes.flow_max, -nodes.flow_min).clip(min=0.0)
    outflow_max = np.where(source, -nodes.flow_min, nodes.flow_max).clip(min=0.0)

    def in_mw(volume: np.ndarray, chosen: np.ndarray, suffix: str) -> pd.DataFrame:
        return pd.DataFrame(
            volume[:, chosen] * calorific, n.snapshots, nodes.index[chosen] + suffix
        )

    gives, takes = source | supply.any(axis=0), sink | demand.any(axis=0)
    with_fuel = supply * (1 + fuel / np.maximum(supply.sum(axis=1, keepdims=True), 1e-9))
    offered = in_mw(np.minimum(with_fuel, inflow_max), gives, " supply")
    add_capped_generators(n, offered, nodes.index[gives], carrier=FLUID, marginal_cost=SUPPLY_COST)
    add_sheddable_loads(
        n, in_mw(demand, takes, " demand"), nodes.index[takes], FLUID, SHEDDING_COST
    )
    too_much = (demand > outflow_max).any(axis=0)
    if too_much.any():
        excess = in_mw((demand - outflow_max).clip(min=0.0), too_much, " demand shedding")
        p_min_pu = static_if_constant(excess / n.c.generators.static.p_nom[excess.columns])
        if isinstance(p_min_pu, pd.DataFrame):
            set_series(n, "Generator", "p_min_pu", p_min_pu)
        else:
            n.c.generators.static.loc[excess.columns, "p_min_pu"] = p_min_pu
    return nodes.index[too_much | (supply > inflow_max).any(axis=0)]
