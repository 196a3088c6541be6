"""The branches of a pandapipes net as our elements."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pypsa_gas.errors import GasError, listed
from pypsa_gas.io.pandapipes.document import Document, Table

BRANCHES = ("pipe", "valve", "compressor", "pump", "press_control", "flow_control")
AT_JUNCTIONS = ("ext_grid", "sink", "source", "mass_storage")
# Nikuradse's law needs some roughness. This is a tenth of drawn tubing's.
SMOOTH_ROUGHNESS = 1.5e-4  # mm


def refuse_other_elements(net: Document, notes: list[str]) -> None:
    """Refuse elements in service that have no counterpart here, and note the others."""
    for name, frame in net.frames.items():
        table = net[name]
        connected = any(str(column).endswith("junction") for column in frame.columns)
        if name in BRANCHES + AT_JUNCTIONS or name.startswith(("res_", "_")) or not len(table):
            continue
        if name == "controller":
            notes.append(f"Its {len(table)} controllers are not run: the tables' values are used.")
        elif connected:
            for row in np.flatnonzero(table.flags("in_service")):
                raise GasError(
                    f"{table.label(row)}: pypsa-gas has no counterpart of a {name}. Take it out "
                    "of service, or replace it with a compressor, a valve or a pipe."
                )
            notes.append(f"Left out: the table {name!r}, which is all out of service.")


def names_of(*tables: Table) -> list[np.ndarray]:
    """Return each element's name: its own if unique among `tables`, else with table and index."""
    own = np.concatenate([table.text("name") for table in tables])
    numbered = np.array([f"{t.name} {index}" for t in tables for index in t.frame.index], object)
    clash = pd.Index(own).duplicated(keep=False) | pd.Index(own, dtype=object).isin(numbered)
    names = np.where(own == "", numbered, np.where(clash, own + " (" + numbered + ")", own))
    names = np.where(own == numbered, own, names)
    return np.split(names, np.cumsum([len(table) for table in tables])[:-1])


def read_branches(
    net: Document, nodes: pd.DataFrame, notes: list[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return all arcs, each with a `kind` and node positions, and the nodes.

    The nodes are `nodes` and the further ones that valves at the ends of pipes need.
    """
    junctions = net["junction"]
    names = dict(zip(BRANCHES, names_of(*(net[name] for name in BRANCHES)), strict=True))

    def ends(name: str) -> pd.DataFrame:
        table = net[name]
        columns = {
            "node0": table.positions("from_junction", junctions),
            "node1": table.positions("to_junction", junctions),
            "active": table.flags("in_service"),
        }
        return pd.DataFrame(columns, index=names[name])

    pipes = ends("pipe")
    valves, nodes = _valve_ends(net, names["valve"], pipes, nodes, notes)
    parts = [
        *_pipes(net["pipe"], pipes, notes),
        *_valves(net["valve"], valves, notes),
        _compressors(net["compressor"], ends("compressor")),
        _pumps(net, ends("pump"), notes),
        _pressure_controls(net, ends("press_control"), nodes, notes),
        _flow_controls(net["flow_control"], ends("flow_control")),
    ]
    arcs = pd.concat([part for part in parts if len(part)] or parts[:1])
    blank = {"state": "open", "curve": None, "pressure_out_set": np.nan, "flow_max": np.nan}
    arcs = arcs.assign(**{name: value for name, value in blank.items() if name not in arcs})
    arcs["one_way"] = arcs.index.isin(names["press_control"])
    if (looped := arcs.node0 == arcs.node1).any():
        notes.append(f"Left out: {listed(arcs.index[looped])}, from a junction to itself.")
    height = nodes.height.to_numpy()
    if (steep := (arcs.kind != "Pipe") & (height[arcs.node0] != height[arcs.node1])).any():
        notes.append(f"Left out: the rise across {listed(arcs.index[steep])}. Only pipes climb.")
    return arcs[~looped], nodes


def _diameter(table: Table) -> np.ndarray:
    """Return the inner diameters in m, from a new or an old file."""
    is_old = "diameter_m" in table and "inner_diameter_mm" not in table
    column = "diameter_m" if is_old else "inner_diameter_mm"
    values = table.numbers(column)
    table.refuse(values <= 0, column, "Give a diameter above 0.")
    return values if is_old else values / 1000


def _loss_coefficient(table: Table) -> np.ndarray:
    drag = table.numbers("loss_coefficient", 0.0)
    table.refuse(drag < 0, "loss_coefficient", "Give 0 or more.")
    return drag


def _arcs_of_kind(ends: pd.DataFrame, chosen: np.ndarray, kind: str, **attrs: Any) -> pd.DataFrame:
    return ends.assign(kind=kind, **attrs)[chosen]


def _pipes(table: Table, ends: pd.DataFrame, notes: list[str]) -> Iterator[pd.DataFrame]:
    """Yield the Pipes, and Resistors or ShortPipes for those of no length."""
    length, roughness, diameter = (
        table.numbers("length_km"),
        table.numbers("k_mm"),
        _diameter(table),
    )
    sections, drag = table.numbers("sections", 1.0), _loss_coefficient(table)
    table.refuse(length < 0, "length_km", "Give 0 or more.")
    table.refuse(roughness < 0, "k_mm", "Give 0 or more.")
    table.refuse(sections < 1, "sections", "Give 1 or more.")
    if (repeated := (sections > 1) & (drag > 0)).any():
        notes.append(
            f"The loss_coefficient of {listed(ends.index[repeated])} counts once for each "
            "section, as in pandapipes."
        )
    if (smooth := (roughness == 0) & (length > 0)).any():
        notes.append(
            f"{listed(ends.index[smooth])}: k_mm is 0, and is taken as {SMOOTH_ROUGHNESS:g} mm."
        )
    drag, roughness = drag * sections, np.where(smooth, SMOOTH_ROUGHNESS, roughness)
    shape = {"length": length, "diameter": diameter, "roughness": roughness}
    yield _arcs_of_kind(ends, length > 0, "Pipe", loss_coefficient=drag, **shape)
    yield _arcs_of_kind(
        ends, (length == 0) & (drag > 0), "Resistor", drag_factor=drag, diameter=diameter
    )
    yield _arcs_of_kind(ends, (length == 0) & (drag == 0), "ShortPipe")


def _valve_ends(
    net: Document, names: np.ndarray, pipes: pd.DataFrame, nodes: pd.DataFrame, notes: list[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the valves' ends, and `nodes` with any new ones.

    A valve between a junction and a pipe gets a node, to which that end of `pipes` moves.
    """
    table, junctions = net["valve"], net["junction"]
    start, end = ("junction", "element") if "element" in table else ("from_junction", "to_junction")
    leads_to = table.text("et") if end == "element" else np.full(len(table), "ju")
    table.refuse(~np.isin(leads_to, ("ju", "pi")), "et", "Give 'ju' or 'pi'.")
    at_pipe, node0 = leads_to == "pi", table.positions(start, junctions)
    node1 = np.zeros(len(table), dtype=int)
    node1[~at_pipe] = table.where(~at_pipe).positions(end, junctions)
    if at_pipe.any():
        pipe, junction = table.where(at_pipe).positions(end, net["pipe"]), node0[at_pipe]
        ends = pipes[["node0", "node1"]].to_numpy(copy=True)
        apart = (ends[pipe] != junction[:, None]).all(axis=1)
        table.where(at_pipe).refuse(apart, end, "That pipe does not end at the valve's junction.")
        pairs, which = np.unique(np.column_stack([pipe, junction]), axis=0, return_inverse=True)
        pipe, junction = pairs.T
        new = len(nodes) + np.arange(len(pairs))
        ends[pipe, (ends[pipe, 0] != junction).astype(int)] = new
        pipes[["node0", "node1"]], node1[at_pipe] = ends, new[which.ravel()]
        labels = [
            f"{a} at {b}" for a, b in zip(pipes.index[pipe], nodes.index[junction], strict=True)
        ]
        nodes = pd.concat([nodes, nodes.iloc[junction].set_axis(labels)])
        notes.append(f"Valves at the ends of pipes get the further nodes {listed(labels)}.")
    return pd.DataFrame({"node0": node0, "node1": node1, "active": True}, index=names), nodes


def _valves(table: Table, ends: pd.DataFrame, notes: list[str]) -> Iterator[pd.DataFrame]:
    """Yield the Valves, and Resistors for those with a loss."""
    opened, drag = table.flags("opened"), _loss_coefficient(table)
    if (ignored := opened & ~table.flags("in_service")).any():
        notes.append(
            f"{listed(ends.index[ignored])}: open though out of service, as in pandapipes, which "
            "looks at `opened` alone."
        )
    yield _arcs_of_kind(ends, drag == 0, "Valve", state=np.where(opened, "open", "closed"))
    if (drag > 0).any():
        lossy = _arcs_of_kind(ends, drag > 0, "Resistor", drag_factor=drag, active=opened)
        notes.append(
            f"Valves with a loss become Resistors, inactive if closed: {listed(lossy.index)}."
        )
        yield lossy.assign(diameter=_diameter(table.where(drag > 0)))


def _compressors(table: Table, ends: pd.DataFrame) -> pd.DataFrame:
    """Return the compressors, each at its fixed ratio and without fuel."""
    ratio = table.numbers("pressure_ratio")
    table.refuse(ratio <= 0, "pressure_ratio", "Give a ratio above 0.")
    limits = {"ratio_min": np.minimum(ratio, 1.0), "ratio_max": np.maximum(ratio, 1.0)}
    return ends.assign(
        kind="Compressor", fuel_fraction=0.0, state="active", ratio_set=ratio, **limits
    )


def _pumps(net: Document, ends: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Return the pumps with their curves: polynomials that give bar of lift from m³/h."""
    table = net["pump"]
    curves = [_curve(net.pump_types.get(name)) for name in table.text("std_type")]
    unknown = np.array([curve is None for curve in curves], dtype=bool) & ends.active.to_numpy()
    table.refuse(unknown, "std_type", "The net has no curve of that name. Add it, or name another.")
    if len(table):
        notes.append(
            f"Pumps become Compressors: {listed(ends.index, 24)}. Each keeps the ratio that its "
            "curve gives at the present flow, and does not follow the curve at other flows."
        )
    curve = pd.Series(curves, ends.index, dtype=object)
    return ends.assign(
        kind="Compressor", fuel_fraction=0.0, state="active", ratio_set=1.0, curve=curve
    )


def _curve(pump_type: Any) -> tuple[float, ...] | None:
    """Return the coefficients of a pump's curve, or None if it has no valid ones."""
    entries = pump_type if isinstance(pump_type, Mapping) else getattr(pump_type, "__dict__", {})
    try:
        curve = tuple(float(coefficient) for coefficient in entries["reg_par"])
    except (KeyError, TypeError, ValueError):
        return None
    return curve if curve and np.isfinite(curve).all() else None


def _pressure_controls(
    net: Document, ends: pd.DataFrame, nodes: pd.DataFrame, notes: list[str]
) -> pd.DataFrame:
    """Return the pressure controls as Regulators that hold their outlet."""
    table = net["press_control"]
    controls, outlet = table.flags("control_active"), ends.node1.to_numpy()
    remote = table.positions("controlled_junction", net["junction"]) != outlet
    table.refuse(
        remote & controls & ends.active.to_numpy(),
        "controlled_junction",
        "A Regulator holds the pressure at its own outlet: make this its to_junction.",
    )
    if (lossy := ~controls & (_loss_coefficient(table) > 0)).any():
        notes.append(f"Left out: the loss_coefficient of {listed(ends.index[lossy])}.")
    pressure = np.full(len(table), np.nan)
    pressure[controls] = table.where(controls).numbers("controlled_p_bar")
    return ends.assign(
        kind="Regulator",
        state=np.where(controls, "active", "bypass"),
        pressure_out_set=pressure + nodes.ambient.to_numpy()[outlet],
    )


def _flow_controls(table: Table, ends: pd.DataFrame) -> pd.DataFrame:
    """Return the flow controls as Regulators with a fixed flow."""
    controls = table.flags("control_active")
    flow = np.zeros(len(table))
    flow[controls] = table.where(controls).numbers("controlled_mdot_kg_per_s")
    return ends.assign(
        kind="Regulator",
        node0=np.where(flow < 0, ends.node1, ends.node0),
        node1=np.where(flow < 0, ends.node0, ends.node1),
        state=np.select([~controls, flow == 0], ["bypass", "closed"], "active"),
        flow_min=np.where(flow != 0, np.abs(flow), -np.inf),
        flow_max=np.where(flow != 0, np.abs(flow), np.inf),
    )
