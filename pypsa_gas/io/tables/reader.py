"""`read_tables`: a network from tables of pipes, nodes and stations."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, TypeAlias

import networkx as nx
import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_gas.components.attributes import ARCS, KINDS, Attribute, inputs
from pypsa_gas.components.stored import frames
from pypsa_gas.errors import GasError, listed, require_number, suggest
from pypsa_gas.files.limits import MAX_SIZE, check_max_size
from pypsa_gas.io.reading import record_notes
from pypsa_gas.io.tables import ends
from pypsa_gas.io.tables.cells import read_cells, split_unit
from pypsa_gas.io.tables.connections import resolve_connections
from pypsa_gas.io.tables.elements import add_elements
from pypsa_gas.io.tables.footnotes import without_footnotes
from pypsa_gas.io.tables.headers import (
    END_ATTRIBUTES,
    ID,
    KIND,
    NODE_ATTRIBUTES,
    Headers,
    attributes_of,
    by_key,
)
from pypsa_gas.io.tables.kinds import split_kinds
from pypsa_gas.io.tables.plausibility import refuse_unlikely
from pypsa_gas.io.tables.rows import Rows, require_column, required_columns
from pypsa_gas.io.tables.sources import load, tables_beside
from pypsa_gas.io.tables.units import conversion
from pypsa_gas.patches import quiet_pypsa

Source: TypeAlias = pd.DataFrame | str | os.PathLike[str] | tuple[str | os.PathLike[str], str]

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
    unless they state another, as `diameter [mm]` does. What is left out or assumed is
    logged once, and kept in `n.meta["pypsa_gas"]["tables"]["notes"]`.

    Args:
        nodes: Needs `name` or `id`. Without it, the nodes are the pipes' ends. Every node needs a
            `pressure_max`, from this table, its pipes or the keyword.
        pipes: Needs two ends, by name, id or coordinates, and `length`, `diameter`, and `friction`
            or `roughness`. If only one table is given, it is this one. A workbook or GeoPackage
            also gives the other tables, if it has them under their names.
        compressors: Needs two ends.
        regulators: Needs two ends.
        valves: Needs two ends.
        columns: Your headers and what they mean, such as `{"DN": "diameter [mm]"}`. A header
            that is mapped to None is left out.
        kinds: The words in the pipes' column `kind` and what they mean, such as
            `{"R": "Resistor"}`. Rows whose word is mapped to None are left out.
        snap: Ends without names join another end, or a line, within this many metres.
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
    notes: list[str] = []
    for kind, beside in tables_beside(pipes, max_size, notes).items():
        sources[kind] = beside if sources[kind] is None else sources[kind]
    nodes = sources["Node"]
    headers = Headers(
        columns,
        by_key(KIND, ID, *END_ATTRIBUTES, *NODE_ATTRIBUTES)
        | attributes_of("Node")
        | by_key(*every.values()),
    )
    tables = [
        _read_rows(kind, source, headers, kinds, snap, max_size, encoding, notes)
        for kind, source in sources.items()
        if source is not None
    ]
    headers.refuse_unused()
    of_nodes, links = (None, tables) if nodes is None else (tables[0], tables[1:])
    links = resolve_connections(
        [table for table in links if len(table.rows)], of_nodes, snap, notes
    )
    if of_nodes is None:
        if not links:
            path = tables[0].cells.table.path
            raise GasError(f"{path} has no rows that join two nodes. Give one for each pipe.")
        rows = ends.nodes_of(pd.concat([table.rows for table in links]), notes).assign(kind="Node")
        of_nodes = Rows(replace(links[0].cells, columns={}, units=pd.DataFrame()), rows)
    if links:
        rows = ends.completed(of_nodes.rows, pd.concat([table.rows for table in links]), notes)
        of_nodes = replace(of_nodes, rows=rows)
    n = Network()
    with quiet_pypsa():
        for table in (of_nodes, *links):
            for kind, rows in table.rows.groupby("kind", sort=False):
                add_elements(n, str(kind), table.cells, rows, given, notes)
    notes += _check_network(n, given)
    record_notes(n, "tables", "the tables", notes)
    return n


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
    snap: float,
    max_size: float,
    encoding: str | None,
    notes: list[str],
) -> Rows:
    """Read the table of one kind of element."""
    known = attributes_of(kind) | by_key(*(*END_ATTRIBUTES, *NODE_ATTRIBUTES) * (kind != "Node"))
    is_known = partial(headers.is_known, known)
    table = load(
        source, KINDS[kind][1], is_known, required_columns(kind), max_size, encoding, notes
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
    refuse_unlikely(cells)
    rows = cells.values.assign(kind=each)
    if kind != "Node":
        return Rows(cells, ends.with_ends(cells, rows, snap) if len(rows) else rows)
    if not len(table):
        raise GasError(f"{table.path} has no rows. Give one for each node.")
    require_column(cells, rows, "name")
    if "id" in rows and rows["id"].is_unique and rows["id"].all():
        named = rows["name"].where(
            ~rows["name"].duplicated(keep=False), rows["name"] + " (" + rows["id"] + ")"
        )
        rows["name"] = named.where(rows["name"] != "", rows["id"])
    cells.refuse("name", rows.index[rows["name"] == ""], "Give each row a name.")
    cells.refuse("name", rows.index[rows["name"].duplicated()], "So is an earlier row. Rename one.")
    return Rows(cells, rows)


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
