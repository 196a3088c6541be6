"""`from_pandapipes`: junctions, what is attached to them, and limits that pandapipes lacks."""

from __future__ import annotations

import logging
import math
import os
from typing import Any

import numpy as np
import pandas as pd
import pypsa
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pypsa_gas.components import edit
from pypsa_gas.components.attributes import inputs
from pypsa_gas.components.grid import build_grid
from pypsa_gas.components.record import write_record
from pypsa_gas.components.timeline import Timeline
from pypsa_gas.components.transport import refresh_transport
from pypsa_gas.errors import GasError, listed
from pypsa_gas.io.pandapipes import branches
from pypsa_gas.io.pandapipes.conventions import ambient, mean_pressure
from pypsa_gas.io.pandapipes.document import Document, Table, load
from pypsa_gas.io.pandapipes.fluid import read_fluid
from pypsa_gas.patches import quiet_pypsa
from pypsa_gas.simulation.march import march
from pypsa_gas.simulation.schedule import Schedule

logger = logging.getLogger(__name__)

# pandapipes has no prices, so the gas of every ext_grid costs this much.
SUPPLY_COST = 1.0  # per MWh
# An ext_grid's capacity is this many times the flows in the net.
SUPPLY_MARGIN = 10.0
# A zone's pressure limits are these multiples of its lowest and its highest gauge pressure.
LIMIT_SHARES = 0.5, 1.2


def from_pandapipes(net_or_json_path: Any) -> pypsa.Network:
    """Read a pandapipes gas network, ready for `n.gas.simulate` and `n.gas.optimize`.

    The nodes are the junctions, in their order and in absolute pressure. What is assumed or left
    out is logged once, and kept in `n.meta["pypsa_gas"]["pandapipes"]["notes"]`.

    Args:
        net_or_json_path: A live net, or the path of a file from `pandapipes.to_json`. A file
            needs no pandapipes, and none of the classes that it names are loaded.

    Returns:
        A network with one snapshot.

    Raises:
        GasError: If the input is damaged, holds a liquid, or has an element in service that
            has no counterpart here, such as a pump.
    """
    is_path = isinstance(net_or_json_path, str | os.PathLike)
    place = os.fspath(net_or_json_path) if is_path else "the pandapipes net"
    notes: list[str] = []
    try:
        with quiet_pypsa():
            n = _build(load(net_or_json_path), notes)
    except GasError as error:
        raise GasError(f"{place if is_path else 'The pandapipes net'}: {error}") from None
    write_record(n, pandapipes={"notes": notes})
    logger.warning("Read %s.%s", os.path.basename(place), "".join(f"\n  {note}" for note in notes))
    return n


def _build(net: Document, notes: list[str]) -> pypsa.Network:
    branches.refuse_other_elements(net, notes)
    grids = _ext_grids(net, notes)
    nodes = _nodes(net, grids)
    arcs, nodes = branches.read_branches(net, nodes, notes)
    level = float(np.fmax(nodes.pressure_set, nodes.nominal).max())
    carrier, fluid = read_fluid(net.fluid, _temperature(net, grids, notes), level, notes)
    supplied = _supplied(nodes, arcs, notes)

    n = pypsa.Network(name=net.name)
    n.gas.add("Fluid", carrier, **fluid)
    n.gas.add(
        "Node",
        nodes.index,
        carrier=carrier,
        pressure_min=0.0,
        pressure_max=level,
        **{name: nodes[name].to_numpy() for name in ("pressure_set", "height", "x", "y")},
    )
    for kind, group in arcs.groupby("kind", sort=False):
        given = group.filter(list(inputs(kind))).dropna(axis=1, how="all")
        ends = {f"bus{k}": nodes.index[group[f"node{k}"]].to_numpy() for k in (0, 1)}
        n.gas.add(kind, group.index, **ends, **{key: c.to_numpy() for key, c in given.items()})
    supplies, sources = branches.names_of(grids, net["source"])
    _add_flows(n, net, sources, supplied, notes)

    pressure, largest_flow = _working_point(n, nodes, notes)
    _set_limits(n, nodes, arcs, pressure, notes)
    n.add(
        "Generator",
        supplies,
        bus=nodes.index[grids.positions("junction", net["junction"])].to_numpy(),
        carrier=carrier,
        p_nom=SUPPLY_MARGIN * largest_flow * fluid["heating_value"],
        p_min_pu=-1.0,
        marginal_cost=SUPPLY_COST,
    )
    return n


def _ext_grids(net: Document, notes: list[str]) -> Table:
    """Return the ext_grids that are in service and fix a pressure."""
    grids, junctions = net["ext_grid"], net["junction"]
    kind = grids.text("type", "pt")
    grids.refuse(~np.isin(kind, ("p", "t", "pt", "tp", "auto")), "type", "Give 'p', 't' or 'pt'.")
    on = grids.flags("in_service")
    on &= junctions.flags("in_service")[grids.positions("junction", junctions)]
    grids = grids.where(on & (kind != "t"))
    notes.append(
        f"Each ext_grid is a fixed pressure, and a Generator that gives or takes gas at "
        f"{SUPPLY_COST:g} per MWh."
        if len(grids)
        else "No ext_grid fixes a pressure: add a supply, and a pressure_set to simulate."
    )
    return grids


def _nodes(net: Document, grids: Table) -> pd.DataFrame:
    junctions, places = net["junction"], net["junction_geodata"]
    height = junctions.numbers("height_m", 0.0)
    junctions.refuse(np.abs(height) > 9000, "height_m", "Give metres above sea level.")
    air = ambient(height)
    # Several ext_grids at one junction hold it at their mean.
    gauge = pd.Series(grids.numbers("p_bar")).groupby(grids.positions("junction", junctions)).mean()
    nodes = pd.DataFrame(
        {
            "height": height,
            "ambient": air,
            "nominal": air + junctions.numbers("pn_bar", 0.0).clip(0.0),
            "pressure_set": air + gauge.reindex(range(len(junctions))).to_numpy(),
        },
        index=branches.names_of(junctions)[0],
    )
    for axis in ("x", "y"):
        along = pd.Series(places.numbers(axis, 0.0), places.frame.index)
        nodes[axis] = along.reindex(junctions.frame.index, fill_value=0.0).to_numpy()
    return nodes


def _temperature(net: Document, grids: Table, notes: list[str]) -> float:
    kelvin = net["junction"].numbers("tfluid_k").copy()
    given = np.where(grids.text("type", "pt") == "p", np.nan, grids.numbers("t_k", np.nan))
    known = ~np.isnan(given)
    kelvin[grids.positions("junction", net["junction"])[known]] = given[known]
    if np.ptp(kelvin) > 0.01:
        notes.append(
            f"Temperatures range from {kelvin.min():g} to {kelvin.max():g} K: their mean of "
            f"{kelvin.mean():.1f} K holds everywhere."
        )
    return float(kelvin.mean())


def _parts(nodes: pd.DataFrame, arcs: pd.DataFrame) -> np.ndarray:
    ends = arcs.node0.to_numpy(dtype=int), arcs.node1.to_numpy(dtype=int)
    graph = sparse.coo_array((np.ones(len(arcs)), ends), shape=(len(nodes), len(nodes)))
    return connected_components(graph, directed=False)[1]


def _passing(arcs: pd.DataFrame) -> pd.Series:
    return arcs.active & (arcs.get("state", "") != "closed")


def _supplied(nodes: pd.DataFrame, arcs: pd.DataFrame, notes: list[str]) -> np.ndarray:
    """Return whether each node is joined to an ext_grid. As in pandapipes, the others are idle."""
    if nodes.pressure_set.isna().all():
        return np.ones(len(nodes), dtype=bool)
    metered = np.isfinite(arcs.get("flow_max", pd.Series(np.inf, arcs.index)))
    part = _parts(nodes, arcs[_passing(arcs) & ~metered])
    supplied = np.isin(part, part[nodes.pressure_set.notna()])
    if not supplied.all():
        arcs.loc[metered & ~(supplied[arcs.node0] & supplied[arcs.node1]), "active"] = False
        notes.append(
            f"No ext_grid reaches {listed(nodes.index[~supplied])}: sinks, sources and flow "
            "controls there are inactive."
        )
    return supplied


def _add_flows(
    n: pypsa.Network, net: Document, sources: np.ndarray, supplied: np.ndarray, notes: list[str]
) -> None:
    fluid, nodes = n.gas.fluids.iloc[0], n.buses.index

    def attributes(table: Table) -> dict[str, Any]:
        node = table.positions("junction", net["junction"])
        if "mdot_kg_per_s" not in table:
            table.numbers("mdot_kg_per_s")
        flow = table.numbers("mdot_kg_per_s", 0.0) * table.numbers("scaling", 1.0)
        return {
            "bus": nodes[node].to_numpy(),
            "carrier": fluid.name,
            "p_set": flow * fluid.heating_value,
            "active": table.flags("in_service") & supplied[node],
        }

    drawing = net["sink"], net["mass_storage"]
    for table, names in zip(drawing, branches.names_of(*drawing), strict=True):
        n.add("Load", names, **attributes(table))
    if len(net["mass_storage"]):
        notes.append("Each mass_storage is a Load with its present flow; its content is left out.")
    given = attributes(net["source"])
    takes = given["p_set"] < 0
    n.add("Generator", sources, p_nom=np.abs(given["p_set"]), p_min_pu=-1.0 * takes, **given)


def _working_point(
    n: pypsa.Network, nodes: pd.DataFrame, notes: list[str]
) -> tuple[np.ndarray, float]:
    """Return the nodes' pressures in steady flow, and the kg/s that then enter and leave."""
    schedule = Schedule.of(n, build_grid(n, Timeline.of(n), math.inf), "constant")
    run = march(schedule, "steady", "steady")
    moved = np.abs(schedule.injection).sum()
    if run.failure is not None:
        notes.append(f"pn_bar stands in for the working pressures, because: {run.failure}")
        return np.fmax(nodes.pressure_set, nodes.nominal).to_numpy(), moved or 1.0
    return run.pressure[0], (moved + np.abs(run.intake).sum()) or 1.0


def _set_limits(
    n: pypsa.Network,
    nodes: pd.DataFrame,
    arcs: pd.DataFrame,
    pressure: np.ndarray,
    notes: list[str],
) -> None:
    stations = arcs.kind.isin(["Compressor", "Regulator"])
    air = nodes.ambient.to_numpy()
    by_zone = pd.Series(pressure - air).groupby(_parts(nodes, arcs[_passing(arcs) & ~stations]))
    lowest, highest = (by_zone.transform(extreme).to_numpy() for extreme in ("min", "max"))
    # Near or below the atmosphere, a share of the gauge pressure would leave no room.
    limits = {
        "pressure_min": np.minimum(air + LIMIT_SHARES[0] * lowest, 0.99 * (air + lowest)).clip(0.0),
        "pressure_max": np.maximum(air + LIMIT_SHARES[1] * highest, 1.01 * (air + highest)),
    }
    edit.write_static(n, "Node", pd.DataFrame(limits, index=nodes.index))
    if len(pipes := arcs[arcs.kind == "Pipe"]):
        working = mean_pressure(pressure[pipes.node0], pressure[pipes.node1])
        edit.write_static(n, "Pipe", pd.DataFrame({"working_pressure": working}, pipes.index))
    refresh_transport(n, check=True)
    notes.append(
        f"pandapipes has no pressure limits: each zone gets {LIMIT_SHARES[0]:g} times its lowest "
        f"and {LIMIT_SHARES[1]:g} times its highest gauge pressure."
    )
