"""`read_tables`: a network from tables of pipes, nodes and stations."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, TypeAlias

import networkx as nx
import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_gas.components.attributes import ARCS, KINDS, Attribute, inputs
from pypsa_gas.components.editing import edit
from pypsa_gas.components.stored import frames
from pypsa_gas.errors import GasError, listed, require_number, suggest
from pypsa_gas.files.limits import MAX_SIZE, check_max_size
from pypsa_gas.files.text import is_blank
from pypsa_gas.io.reading import record_notes
from pypsa_gas.io.tables import ends
from pypsa_gas.io.tables.cells import Cells, parse_states, read_cells, split_unit
from pypsa_gas.io.tables.footnotes import without_footnotes
from pypsa_gas.io.tables.headers import (
    END_ATTRIBUTES,
    KIND,
    NODE_ATTRIBUTES,
    Headers,
    attributes_of,
    by_key,
)
from pypsa_gas.io.tables.kinds import split_kinds
from pypsa_gas.io.tables.plausibility import note_unlikely, refuse_impossible
from pypsa_gas.io.tables.sources import load
from pypsa_gas.io.tables.units import conversion
from pypsa_gas.patches import quiet_pypsa
from pypsa_gas.physics.energy import Energy

Source: TypeAlias = pd.DataFrame | str | os.PathLike[str] | tuple[str | os.PathLike[str], str]

MOLAR_VOLUME = 22.414  # m³/kmol at norm conditions
# A row that has one of these does not lack the other.
_ALTERNATIVES = {"roughness": "friction", "friction": "roughness"}

# A note names this many parts of a network that are not connected.
MAX_ISLANDS = 10


def read_tables(
    nodes: Source | None = None,
    pipes: Source | None = None,
    *,
    compressors: Source | None = None,
    regulators: Source | None = None,
    valves: Source | None = None,
    columns: Mapping[str, str | None] | None = None,
    kinds: Mapping[str, str | None] | None = None,
    snap: float = 1.0,
    max_size: float = MAX_SIZE,
    encoding: str | None = None,
    **attributes: Any,
) -> Network:
    """Read a network from tables that have a row for each element.

    Each table is a DataFrame or GeoDataFrame, a CSV, Excel, GeoJSON or GeoPackage file, or
    `(file, sheet or layer)`. Headers are `name` and the attributes of `n.gas.add`, in our units
    unless they state another, as `diameter [mm]` does. What is left out, assumed or doubted is
    logged once, and kept in `n.meta["pypsa_gas"]["tables"]["notes"]`.

    Args:
        nodes: Needs `name`. Without it, the nodes are the pipes' ends.
        pipes: Needs two ends, by name or by coordinates, and `length`, `diameter`, and `friction`
            or `roughness`. If only one table is given, it is this one.
        compressors: Needs two ends.
        regulators: Needs two ends.
        valves: Needs two ends.
        columns: Your headers and what they mean, such as `{"DN": "diameter [mm]"}`. A header
            that is mapped to None is left out.
        kinds: The words in the pipes' column `kind` and what they mean, such as
            `{"R": "Resistor"}`. Rows whose word is mapped to None are left out.
        snap: Ends without names are one node if they are within this many metres.
        max_size: The most MB that a file may hold, unpacked.
        encoding: That of the CSV and GeoJSON files, such as `"cp1250"`. By default Unicode or
            Windows-1252 is detected in CSV, and Unicode in GeoJSON.
        **attributes: Values for what a table lacks or leaves empty, such as `roughness=0.05` or
            `pressure_max="70 barg"`. Each is one value, or a dict by name.

    Returns:
        The network, to which you add supplies and demands with `n.add`.

    Raises:
        GasError: A file, column, unit or value is missing, unclear or wrong.
    """
    check_max_size(max_size)
    require_number("snap", snap, "a distance in metres, such as 10", zero=True)
    nodes, pipes = (None, nodes) if pipes is None else (nodes, pipes)
    if pipes is None:
        raise GasError("There is no table of pipes. Give a file or a DataFrame as pipes.")
    every = {name: one for kind in ("Node", *ARCS) for name, one in inputs(kind).items()}
    for name in attributes.keys() - (every.keys() - {"bus0", "bus1"}):
        raise GasError(f"{name!r} is no attribute that a keyword can give. {suggest(name, every)}")
    given = {name: _in_our_unit(every[name], value) for name, value in attributes.items()}
    sources = {
        "Node": nodes,
        "Pipe": pipes,
        "Compressor": compressors,
        "Regulator": regulators,
        "Valve": valves,
    }
    headers = Headers(
        columns,
        by_key(KIND, *END_ATTRIBUTES, *NODE_ATTRIBUTES)
        | attributes_of("Node")
        | by_key(*every.values()),
    )
    notes: list[str] = []
    tables = [
        _read_rows(kind, source, headers, kinds, nodes is None, max_size, encoding, notes)
        for kind, source in sources.items()
        if source is not None
    ]
    headers.refuse_unused()
    of_nodes, links = (None, tables) if nodes is None else (tables[0], tables[1:])
    links = _resolve_connections(
        [table for table in links if len(table.rows)], of_nodes, snap, notes
    )
    if of_nodes is None:
        if not links:
            raise GasError(f"{tables[0].cells.table.path} has no rows. Give one for each pipe.")
        rows = ends.nodes_of(pd.concat([table.rows for table in links]), notes).assign(kind="Node")
        of_nodes = _Rows(replace(links[0].cells, columns={}, units=pd.DataFrame()), rows)
    n = Network()
    with quiet_pypsa():
        for table in (of_nodes, *links):
            for kind, rows in table.rows.groupby("kind", sort=False):
                _add(n, str(kind), table.cells, rows, given, notes)
    notes += _check_network(n, given)
    record_notes(n, "tables", "the tables", notes)
    return n


@dataclass(frozen=True)
class _Rows:
    """The rows of one table, with the cells that they came from."""

    cells: Cells
    rows: pd.DataFrame  # with each one's `kind`; the index is its position in `cells`


def _in_our_unit(attribute: Attribute, value: Any) -> Any:
    """Read a keyword such as "70 barg"."""
    if isinstance(value, Mapping | pd.Series):
        return {str(name): _in_our_unit(attribute, one) for name, one in value.items()}
    if attribute.type != "number" or isinstance(value, Real):
        return value
    text, unit = split_unit(value, attribute) if isinstance(value, str) else ("", "")
    number, change = pd.to_numeric(str(text), errors="coerce"), conversion(attribute, unit)
    if np.isnan(number) or change is None or change.basis:
        raise GasError(
            f"{attribute.name} is {value!r:.60}. Give a number"
            + f" in {attribute.unit}" * bool(attribute.unit)
            + ", or a dict of them by name."
        )
    return float(number) * change.factor + change.offset


def _read_rows(
    kind: str,
    source: Any,
    headers: Headers,
    kinds: Any,
    alone: bool,
    max_size: float,
    encoding: str | None,
    notes: list[str],
) -> _Rows:
    """Read the table of one kind of element. With `alone`, there is no table of nodes."""
    known = attributes_of(kind) | (
        by_key(*END_ATTRIBUTES, *NODE_ATTRIBUTES * alone) if kind != "Node" else {}
    )
    is_known = partial(headers.is_known, known)
    table = load(
        source, KINDS[kind][1], is_known, _required_columns(kind), max_size, encoding, notes
    )
    table = without_footnotes(table, kind != "Node", notes)
    each = np.full(len(table), kind, dtype=object)
    if kind == "Pipe":
        table, each = split_kinds(table, headers, kinds)
        if (unwanted := each == "").any():
            notes.append(f"Left out of {table.path.name}: {unwanted.sum()} rows (kinds).")
            table, each = table.take(np.flatnonzero(~unwanted)), each[~unwanted]
        known = {
            name: one for other in set(each) for name, one in attributes_of(other).items()
        } | known
    cells = read_cells(table, headers.read(kind, known, table, notes), notes)
    refuse_impossible(cells)
    rows = cells.values.assign(kind=each)
    if kind != "Node":
        return _Rows(cells, ends.with_ends(cells, rows, notes) if len(rows) else rows)
    if not len(table):
        raise GasError(f"{table.path} has no rows. Give one for each node.")
    _require_column(cells, rows, "name")
    cells.refuse("name", rows.index[rows["name"] == ""], "Give each row a name.")
    cells.refuse("name", rows.index[rows["name"].duplicated()], "So is an earlier row. Rename one.")
    return _Rows(cells, rows)


def _required_columns(kind: str) -> list[str]:
    required = [name for name, attribute in inputs(kind).items() if attribute.role == "required"]
    return required or ["name"]


def _require_column(cells: Cells, rows: pd.DataFrame, name: str) -> None:
    """Refuse a table that lacks a column."""
    if name not in rows:
        keyword = f", or give {name}=… for all" * (name not in ("name", "bus0", "bus1"))
        raise GasError(
            f"{cells.table.path} has no column {name!r}, only {listed(cells.table.header, 12)}. "
            f"Add it, or say which one it is with columns={{'your header': {name!r}}}{keyword}."
        )


def _resolve_connections(
    tables: list[_Rows], nodes: _Rows | None, snap: float, notes: list[str]
) -> list[_Rows]:
    """Give every connection a name of its own, and the names of two different nodes."""
    if not tables:
        return []
    for table in tables:
        for end in ("bus0", "bus1") if "x0" not in table.rows or "bus0" in table.rows else ():
            _require_column(table.cells, table.rows, end)
            if end in table.cells.columns:
                _check_end(table, end, nodes)
    links = pd.concat([table.rows for table in tables], keys=range(len(tables)))
    links["name"] = _unique_names(links, notes)
    if (unnamed := links.reindex(columns=["bus0"]).bus0.isna().to_numpy()).any():
        if nodes is None and not unnamed.all():
            raise GasError(
                "Some tables name their ends, and others only place them. Give all bus0 and "
                "bus1, or add a table of nodes with x and y."
            )
        found = np.array(links.reindex(columns=["bus0", "bus1"]), dtype=object)
        found[unnamed] = ends.snap_ends(links[unnamed], nodes and nodes.rows, snap, notes)
        links = links.assign(bus0=found[:, 0], bus1=found[:, 1])
    if (loops := links.bus0 == links.bus1).any():
        notes.append(f"Left out, since each ends where it begins: {listed(links['name'][loops])}.")
    own = ["name", "bus0", "bus1"]
    return [
        _Rows(
            table.cells,
            table.rows.assign(**links.loc[k, own].to_dict("list"))[~loops.loc[k].to_numpy()],
        )
        for k, table in enumerate(tables)
    ]


def _check_end(table: _Rows, end: str, nodes: _Rows | None) -> None:
    """Refuse an end that is blank, or that the table of nodes lacks."""
    names = table.rows[end]
    if nodes is None:
        table.cells.refuse(
            end,
            names.index[names.map(lambda name: is_blank(name) and not name.isalpha())],
            "Give the name of a node.",
        )
        return
    for row, name in names[~names.isin(nodes.rows["name"])].items():
        table.cells.refuse(end, row, f"There is no such node. {suggest(name, nodes.rows['name'])}")


def _unique_names(links: pd.DataFrame, notes: list[str]) -> list[str]:
    """Return a name for each connection, numbering those that are missing or repeated."""
    given = links.reindex(columns=["name"])["name"].astype(object).fillna("")
    names = [
        name or f"{kind.lower().replace('tp', 't p')} {row + 1}"
        for name, kind, (_, row) in zip(given, links.kind, links.index, strict=True)
    ]
    taken, repeated = set(names), np.flatnonzero(pd.Index(names).duplicated())
    if len(repeated):
        shown = listed(dict.fromkeys(names[k] for k in repeated))
        notes.append(f"Several rows are named {shown}. The later ones get a number.")
    for k in repeated:
        names[k] = next(
            new
            for number in range(2, len(names) + 2)
            if (new := f"{names[k]} ({number})") not in taken
        )
        taken.add(names[k])
    return names


def _add(
    n: Network, kind: str, cells: Cells, rows: pd.DataFrame, given: dict[str, Any], notes: list[str]
) -> None:
    """Add the rows of one kind to the network, and note defaults and unlikely values."""
    rows, file = _fill_gaps(n, kind, cells, rows, given, notes), cells.table.path.name
    if kind == "Pipe" and (short := rows.length == 0).any():
        notes.append(f"{listed(rows['name'][short])}: a length of 0 makes a ShortPipe.")
        kept = rows.columns.intersection(["name", *inputs("ShortPipe")])
        _add(
            n,
            "ShortPipe",
            replace(cells, units=pd.DataFrame()),
            rows.loc[short, kept],
            given,
            notes,
        )
        rows = rows[~short]
    for name in _required_columns(kind) if len(rows) else ():
        _require_column(cells, rows, name)
        if name in cells.columns:
            cells.refuse(
                name,
                rows.index[rows[name].isna()],
                f"Give a number, or {name}=… for all such cells.",
            )
    values = {name: rows[name] for name in inputs(kind) if name in rows}
    for name, column in values.items():
        attribute = inputs(kind)[name]
        if (
            empty := column.isna() | (column == "")
        ).any() and attribute.default == attribute.default != "":
            default = f"{attribute.default} {attribute.unit}".strip()
            notes.append(
                f"{name} is empty for {listed(rows['name'][empty])} in {file}, so it is {default}."
            )
            values[name] = column.astype(object).mask(empty, attribute.default)
    if kind == "Node" and (absent := sorted({"pressure_min", "pressure_max"} - values.keys())):
        limits = " and ".join(f"{name} is {inputs(kind)[name].default:g} bar" for name in absent)
        notes.append(f"For lack of a column in {file} or a keyword, {limits}.")
    try:
        edit.add(n, kind, list(rows["name"]), **{name: v.to_numpy() for name, v in values.items()})
    except GasError as error:
        hint = " Or state the unit in the header, as in 'diameter [mm]'."
        raise GasError(
            f"{cells.table.path}: {error}{hint * ('That looks like' in str(error))}"
        ) from None
    stated = (cells.units != "").reindex(rows.index, fill_value=True).reset_index(drop=True)
    notes.extend(
        note_unlikely(
            kind, rows.reset_index(drop=True), stated, frames.table(n, "Node").pressure_max
        )
    )


def _fill_gaps(
    n: Network, kind: str, cells: Cells, rows: pd.DataFrame, given: dict[str, Any], notes: list[str]
) -> pd.DataFrame:
    """Return the rows in our units, with the keywords' values in their gaps."""
    rows, known = rows.copy(), inputs(kind)
    for name in rows.columns.intersection(list(cells.columns)):
        of_any = any(name in inputs(other) for other in ARCS) and kind != "Node"
        if (
            of_any
            and name not in known
            and (has := rows[name].notna() & ~rows[name].isin(["", 0])).any()
        ):
            notes.append(
                f"A {kind} has no {name}, so that of {listed(rows['name'][has])} is left out."
            )
    if "state" in rows and "state" in known:
        rows["state"] = parse_states(cells, rows.index, known["state"])
    for name in cells.units.columns.intersection(["flow_min", "flow_max"]):
        units = cells.units[name][rows.index]
        basis = np.array([getattr(conversion(known[name], unit), "basis", "") for unit in units])
        fluid = frames.table(n, "Fluid").loc[frames.table(n, "Node").carrier[rows.bus0]]
        per_volume = fluid.norm_density.fillna(fluid.molar_mass / MOLAR_VOLUME)
        per_energy = Energy(fluid.heating_value.to_numpy()).kg_per_s(1.0)
        rows[name] *= np.select(
            [basis == "volume", basis == "energy"], [per_volume, per_energy], 1.0
        )
        if (basis != "").any():
            notes.append(f"{name} is turned into kg/s with the gas that n.gas.fluids now has.")
    for name, value in given.items():
        if name not in known or (
            name == "state" and isinstance(value, str) and value not in known[name].rule.split("|")
        ):
            continue
        filling = rows["name"].map(value) if isinstance(value, dict) else value
        own = rows[name].astype(object) if name in rows else pd.Series(np.nan, rows.index, object)
        gaps = (own.isna() | (own == "")).to_numpy()
        if (other := _ALTERNATIVES.get(name)) in cells.columns:
            gaps = gaps & cells.values[other].reindex(rows.index).isna().to_numpy()
        rows[name] = (
            pd.Series(np.where(gaps, np.asarray(filling, dtype=object), own))
            .infer_objects()
            .to_numpy()
        )
    if kind == "Pipe":
        if (
            "route" in rows
            and (gaps := rows.reindex(columns=["length"]).length.isna() & rows.route.notna()).any()
        ):
            rows["length"] = np.where(gaps, rows.route, rows.get("length", np.nan))
            notes.append(
                f"The length of {listed(rows['name'][gaps])} is that of its line on the map."
            )
        _require_column(cells, rows, "length")
    return rows


def _check_network(n: Network, given: dict[str, Any]) -> list[str]:
    """Return notes on loose parts and unused keywords, and refuse unknown names in them."""
    links, buses, notes = n.c.links.static, n.c.buses.static.index, []
    if len(alone := buses.difference([*links.bus0, *links.bus1], sort=False)):
        notes.append(f"Nothing is connected to {listed(alone)}.")
    graph = nx.Graph(list(zip(links.bus0, links.bus1, strict=True)))
    if apart := sorted(nx.connected_components(graph), key=len, reverse=True)[1:]:
        named = [listed(buses[buses.isin(part)], 3) for part in apart[:MAX_ISLANDS]]
        more = f"; and {len(apart) - len(named)} more" * (len(apart) > len(named))
        notes.append(
            f"The network falls into {len(apart) + 1} parts that are not connected. Beside the "
            f"largest, they are those of {'; '.join(named)}{more}."
        )
    for name, value in given.items():
        if not any(name in inputs(kind) and len(frames.names(n, kind)) for kind in ("Node", *ARCS)):
            notes.append(f"No element has a {name}, so that keyword does nothing.")
        elif isinstance(value, dict) and (unknown := value.keys() - {*buses, *links.index}):
            raise GasError(
                f"{name} names {listed(sorted(unknown))}, which no table has. Correct that."
            )
    return notes
