"""A name for each connection, and the two nodes that it joins."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from pypsa_gas.errors import GasError, listed, suggest
from pypsa_gas.files.text import is_blank, normalise_name
from pypsa_gas.io.tables import ends
from pypsa_gas.io.tables.rows import Rows, require_column


def resolve_connections(
    tables: list[Rows], nodes: Rows | None, snap: float, notes: list[str]
) -> list[Rows]:
    """Give every connection a name of its own, and the names of two different nodes."""
    if not tables:
        return []
    tables = [_with_named_ends(table, nodes) for table in tables]
    links = pd.concat([table.rows for table in tables], keys=range(len(tables)))
    links = links.reindex(columns=links.columns.union(["name", "bus0", "bus1"], sort=False))
    links = links.assign(name=(names := _unique_names(links, notes)), whole=names, share=1.0)
    if (unnamed := links.bus0.isna()).any():
        if nodes is None and not unnamed.all():
            raise GasError(
                "Some tables name their ends, and others only place them. Give all bus0 and "
                "bus1, or add a table of nodes with x and y."
            )
        placed = ends.in_pieces(links[unnamed], snap, notes)
        found = ends.snap_ends(placed, nodes and nodes.rows, snap, notes)
        links = pd.concat([links[~unnamed], placed.assign(bus0=found[:, 0], bus1=found[:, 1])])
        links["name"] = _unique_names(links, [])
    if (loops := links.bus0 == links.bus1).any():
        notes.append(f"Left out, since each ends where it begins: {listed(links['name'][loops])}.")
    links, changed = links[~loops], ["name", "bus0", "bus1", "whole", "share"]
    return [
        Rows(
            table.cells, links.loc[own, table.rows.columns.union(changed, sort=False)].droplevel(0)
        )
        for k, table in enumerate(tables)
        if (own := links.index.get_level_values(0) == k).any()
    ]


def _with_named_ends(table: Rows, nodes: Rows | None) -> Rows:
    """Return the table with each end as a node's name. Refuse one that is blank or unknown."""
    rows, cells = table.rows, table.cells
    if "x0" in rows and "bus0" not in rows:
        return table
    for end in ("bus0", "bus1"):
        require_column(cells, rows, end)
    columns = {end: end if end in cells.columns else "ends" for end in ("bus0", "bus1")}
    if nodes is None:
        for end, column in columns.items():
            is_missing = rows[end].map(lambda name: is_blank(name) and not name.isalpha())
            cells.refuse(column, rows.index[is_missing], "Give the name of a node.")
        return table
    names, given = nodes.rows["name"], rows[list(columns)]
    choices = [names]
    if "id" in nodes.rows and nodes.rows["id"].is_unique:
        # Where both fit, the header tells which is meant.
        header = normalise_name(cells.table.header[cells.columns[columns["bus0"]].position])
        choices.insert(int("id" not in header), nodes.rows["id"])
    keys = max(choices, key=lambda own: given.isin(set(own)).to_numpy().sum())
    for end, column in columns.items():
        for row, key in rows[end][~rows[end].isin(keys)].items():
            cells.refuse(column, row, f"There is no such node. {suggest(key, keys)}")
    named = given.apply(lambda own: own.map(dict(zip(keys, names, strict=True))))
    return replace(table, rows=rows.assign(**named))


def _unique_names(links: pd.DataFrame, notes: list[str]) -> list[str]:
    """Return a name for each connection, numbering those that are missing or repeated."""
    given = links["name"].astype(object).fillna("")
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
