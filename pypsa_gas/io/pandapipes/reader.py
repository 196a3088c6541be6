"""`from_pandapipes`: junctions, what is attached to them, and limits that pandapipes lacks."""

from __future__ import annotations

import os
import warnings
from typing import Any

import numpy as np
import pandas as pd
import pypsa
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from pypsa_gas.components.attributes import inputs
from pypsa_gas.components.editing import edit
from pypsa_gas.components.stored.transport import refresh_transport
from pypsa_gas.errors import GasError, GasWarning, listed
from pypsa_gas.files.limits import MAX_SIZE, check_max_size
from pypsa_gas.io.pandapipes import branches, matching
from pypsa_gas.io.pandapipes.conventions import ambient, friction_model, mean_pressure, read_fluid
from pypsa_gas.io.pandapipes.document import Document, Table, load
from pypsa_gas.io.pandapipes.pipeflow import pipeflow, schedule_of
from pypsa_gas.io.reading import record_notes
from pypsa_gas.patches import quiet_pypsa
from pypsa_gas.physics.energy import Energy

# pandapipes has no prices, so the gas of every ext_grid costs this much.
SUPPLY_COST = 1.0  # per MWh
# An ext_grid's capacity is this many times the flows in the net.
SUPPLY_MARGIN = 10.0
# A zone's pressure limits are these multiples of its lowest and its highest gauge pressure.
LIMIT_SHARES = 0.5, 1.2


def from_pandapipes(
    net_or_json_path: Any, *, max_size: float = MAX_SIZE, encoding: str | None = None
) -> pypsa.Network:
    """Read a pandapipes gas network, ready for `n.gas.simulate` and `n.gas.optimize`.

    The nodes are the junctions, in their order and in absolute pressure. Pipes and stations are
    set to give what `pipeflow` gives with the net's own options. What is assumed, left out or
    different is logged once, and kept in `n.meta["pypsa_gas"]["pandapipes"]["notes"]`.

    Args:
        net_or_json_path: A live net, or the path of a file from `pandapipes.to_json`. A file
            needs no pandapipes, and none of the classes that it names are loaded.
        max_size: The most MB that a file may hold.
        encoding: That of a file which is not Unicode, such as `"cp1252"`.

    Returns:
        A network with one snapshot.

    Raises:
        GasError: If the input is damaged or too large, holds a liquid, or has an element in
            service that has no counterpart here, such as a heat exchanger.
    """
    check_max_size(max_size)
    is_path = isinstance(net_or_json_path, str | os.PathLike)
    place = os.fspath(net_or_json_path) if is_path else "the pandapipes net"
    notes: list[str] = []
    try:
        with quiet_pypsa():
            n = _build(load(net_or_json_path, max_size, encoding), notes)
    except GasError as error:
        raise GasError(f"{place if is_path else 'The pandapipes net'}: {error}") from None
    record_notes(n, "pandapipes", os.path.basename(place), notes)
    return n


def _build(net: Document, notes: list[str]) -> pypsa.Network:
    """Return the network for a net, fitted to its steady flow."""
    branches.refuse_other_elements(net, notes)
    model = friction_model(net.options)
    arcs, nodes = branches.read_branches(net, _nodes(net), notes)
    grids, supplied = _set_fixed_pressures(net, nodes, arcs, notes)
    level = float(np.fmax(nodes.pressure_set, nodes.nominal).max())
    carrier, fluid = read_fluid(net.fluid, _temperature(net, nodes, notes), level, notes)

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

    largest_flow = _match_pipeflow(n, nodes, arcs, supplied, model, notes)
    refresh_transport(n, check=True)
    n.add(
        "Generator",
        supplies,
        bus=nodes.index[grids.positions("junction", net["junction"])].to_numpy(),
        carrier=carrier,
        p_nom=Energy(fluid["heating_value"]).mw(SUPPLY_MARGIN * largest_flow),
        p_min_pu=-1.0,
        marginal_cost=SUPPLY_COST,
    )
    return n


def _nodes(net: Document) -> pd.DataFrame:
    """Return each junction's height, ambient and nominal pressure, temperature and position."""
    junctions, places, grids = net["junction"], net["junction_geodata"], net["ext_grid"]
    height = junctions.numbers("height_m", 0.0)
    junctions.refuse(np.abs(height) > 9000, "height_m", "Give metres above sea level.")
    air = ambient(height)
    heating = grids.where(grids.flags("in_service") & (grids.text("type", "pt") != "p"))
    given = _by_junction(net, heating, heating.numbers("t_k", np.nan), len(junctions))
    nodes = pd.DataFrame(
        {
            "height": height,
            "ambient": air,
            "nominal": air + junctions.numbers("pn_bar", 0.0).clip(0.0),
            "kelvin": np.where(np.isnan(given), junctions.numbers("tfluid_k"), given),
        },
        index=branches.names_of(junctions)[0],
    )
    for axis in ("x", "y"):
        along = pd.Series(places.numbers(axis, 0.0), places.frame.index)
        nodes[axis] = along.reindex(junctions.frame.index, fill_value=0.0).to_numpy()
    return nodes


def _by_junction(net: Document, grids: Table, values: np.ndarray, count: int) -> np.ndarray:
    """Return a value for each node. Several ext_grids at one junction hold it at their mean."""
    means = pd.Series(values).groupby(grids.positions("junction", net["junction"])).mean()
    return means.reindex(range(count)).to_numpy()


def _set_fixed_pressures(
    net: Document, nodes: pd.DataFrame, arcs: pd.DataFrame, notes: list[str]
) -> tuple[Table, np.ndarray]:
    """Set the fixed pressures. Return the ext_grids that fix them, and the nodes that they reach.

    As in pandapipes, a junction that is out of service works if another ext_grid reaches it, and
    whatever none reaches is idle.
    """
    every, junctions = net["ext_grid"], net["junction"]
    kind, at = every.text("type", "pt"), every.positions("junction", junctions)
    every.refuse(~np.isin(kind, ("p", "t", "pt", "tp", "auto")), "type", "Give 'p', 't' or 'pt'.")
    on, in_service = every.flags("in_service") & (kind != "t"), junctions.flags("in_service")
    supplied = reachable_nodes(len(nodes), arcs, at[on & in_service[at]])
    on = on & supplied[at]
    grids, names = every.where(on), branches.names_of(every)[0]
    gauge = grids.numbers("p_bar")
    nodes["pressure_set"] = nodes.ambient + (mean := _by_junction(net, grids, gauge, len(nodes)))
    if not on.all():
        notes.append(
            f"Left out, as in pandapipes: {listed(names[~on], 24)}. An ext_grid supplies nothing "
            "if it sets only a temperature, or if it or its junction is out of service."
        )
    if not on.any():
        notes.append("No ext_grid fixes a pressure: add a supply, and a pressure_set to simulate.")
        return grids, np.ones(len(nodes), dtype=bool)
    notes.append(
        "Each ext_grid is a fixed pressure, and a Generator that gives or takes gas at "
        f"{SUPPLY_COST:g} per MWh."
    )
    if (differ := ~np.isclose(gauge, mean[at[on]])).any():
        notes.append(f"{listed(names[on][differ])} share a junction, and hold it at their mean.")
    if len(revived := np.flatnonzero(~in_service & supplied[: len(junctions)])):
        notes.append(
            f"{listed(nodes.index[revived])}: out of service, but at work as in pandapipes, since "
            "an ext_grid reaches them."
        )
    if not supplied.all():
        controls = np.isfinite(arcs.flow_max) | arcs.one_way
        arcs.loc[controls & ~(supplied[arcs.node0] & supplied[arcs.node1]), "active"] = False
        notes.append(
            f"No ext_grid reaches {listed(nodes.index[~supplied])}: sinks, sources and controls "
            "there are inactive."
        )
    return grids, supplied


def _temperature(net: Document, nodes: pd.DataFrame, notes: list[str]) -> float:
    """Return the mean temperature of the junctions, and note it if they differ."""
    kelvin = nodes.kelvin.to_numpy()[: len(net["junction"])]
    if np.ptp(kelvin) > 0.01:
        notes.append(
            f"Temperatures range from {kelvin.min():g} to {kelvin.max():g} K: their mean of "
            f"{kelvin.mean():.1f} K holds everywhere, and each pipe's friction makes up for that."
        )
    if (mode := net.options.get("mode", "hydraulics")) != "hydraulics":
        notes.append(f"Its mode is {mode!r}, but heat is not modelled: temperatures stay as given.")
    return float(kelvin.mean())


def _add_flows(
    n: pypsa.Network, net: Document, sources: np.ndarray, supplied: np.ndarray, notes: list[str]
) -> None:
    """Add sinks and mass storages as Loads, and sources as Generators."""
    fluid, nodes = n.gas.fluids.iloc[0], n.c.buses.static.index

    def attributes(table: Table) -> dict[str, Any]:
        node = table.positions("junction", net["junction"])
        if "mdot_kg_per_s" not in table:
            table.numbers("mdot_kg_per_s")
        flow = table.numbers("mdot_kg_per_s", 0.0) * table.numbers("scaling", 1.0)
        return {
            "bus": nodes[node].to_numpy(),
            "carrier": fluid.name,
            "p_set": Energy(fluid.heating_value).mw(flow),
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


def _match_pipeflow(
    n: pypsa.Network,
    nodes: pd.DataFrame,
    arcs: pd.DataFrame,
    supplied: np.ndarray,
    model: str,
    notes: list[str],
) -> float:
    """Fit the network to the net's steady flow, and return the kg/s that then enter and leave."""
    zone = zones(len(nodes), arcs)
    run = pipeflow(schedule_of(n), arcs, nodes.kelvin.to_numpy(), model)
    moved = np.abs(run.schedule.injection).sum()
    nominal = np.fmax(nodes.pressure_set, nodes.nominal).to_numpy()
    if run.failure is None:
        _set_limits(n, nodes, zone, np.where(supplied, run.pressure[0], nominal), notes)
        matching.match_stations(n, arcs, run, notes)
        matching.match_pipes(n, run, zone, model, notes)
        matching.note_mismatches(n, run, zone, notes)
        return (moved + np.abs(run.intake).sum()) or 1.0
    notes.append(
        "pn_bar stands in for the working pressures, friction is that of fully turbulent flow, "
        f"and any pump lifts nothing, because the net has no steady flow: {run.failure}"
    )
    _set_limits(n, nodes, zone, nominal, notes)
    if len(pipes := arcs[arcs.kind == "Pipe"]):
        working = mean_pressure(nominal[pipes.node0], nominal[pipes.node1])
        edit.write_static(n, "Pipe", pd.DataFrame({"working_pressure": working}, pipes.index))
    return moved or 1.0


def _set_limits(
    n: pypsa.Network, nodes: pd.DataFrame, zone: np.ndarray, pressure: np.ndarray, notes: list[str]
) -> None:
    """Give each zone pressure limits around its working pressures."""
    air = nodes.ambient.to_numpy()
    by_zone = pd.Series(pressure - air).groupby(zone)
    lowest, highest = (by_zone.transform(extreme).to_numpy() for extreme in ("min", "max"))
    # Near the atmosphere, a share of the gauge pressure would leave no room.
    low = np.minimum(air + LIMIT_SHARES[0] * lowest, 0.99 * (air + lowest)).clip(0.0)
    high = np.maximum(air + LIMIT_SHARES[1] * highest, 1.01 * np.maximum(air + highest, air))
    # Only a zone that an ext_grid holds at or below the atmosphere is meant to work there.
    sucks = np.isin(zone, zone[nodes.pressure_set.to_numpy() <= air])
    limits = {"pressure_min": np.where(sucks, low, np.maximum(low, air)), "pressure_max": high}
    edit.write_static(n, "Node", pd.DataFrame(limits, index=nodes.index))
    notes.append(
        f"pandapipes has no pressure limits: each zone gets {LIMIT_SHARES[0]:g} times its lowest "
        f"and {LIMIT_SHARES[1]:g} times its highest gauge pressure."
    )
    if (below := (pressure < air * (1 - 1e-9)) & ~sucks).any():
        notes.append(
            f"The pressure at {listed(nodes.index[below])} falls below the atmosphere, to "
            f"{(pressure - air)[below].min():.3g} bar gauge, so the net cannot deliver this demand "
            "and optimize finds no solution. Lower the demand, or raise the feed's pressure."
        )
        warnings.warn(notes[-1], GasWarning, stacklevel=5)


def _open_arcs(arcs: pd.DataFrame) -> pd.DataFrame:
    return arcs[arcs.active & (arcs.state != "closed")]


def _graph(count: int, tails: np.ndarray, heads: np.ndarray) -> sparse.csr_array:
    ends = np.asarray(tails, dtype=int), np.asarray(heads, dtype=int)
    return sparse.csr_array((np.ones(len(tails)), ends), shape=(count, count))


def zones(count: int, arcs: pd.DataFrame) -> np.ndarray:
    """Return a number for each node, which it shares with those that no station parts from it."""
    arcs = _open_arcs(arcs[~arcs.kind.isin(["Compressor", "Regulator"])])
    return connected_components(_graph(count, arcs.node0, arcs.node1), directed=False)[1]


def reachable_nodes(count: int, arcs: pd.DataFrame, feeds: np.ndarray) -> np.ndarray:
    """Return whether pandapipes finds a way to each node from the `feeds`.

    It passes a pressure control only forwards, and a flow control that is at work not at all.
    """
    arcs = _open_arcs(arcs[~np.isfinite(arcs.flow_max)])
    both = arcs[~arcs.one_way]
    tails = np.concatenate([arcs.node0, both.node1, np.full(len(feeds), count)])
    heads = np.concatenate([arcs.node1, both.node0, feeds])
    order = breadth_first_order(_graph(count + 1, tails, heads), count, return_predecessors=False)
    return np.isin(np.arange(count), order)
