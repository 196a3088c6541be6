"""`read_tables`: a network from tables of nodes, pipes and stations."""

from __future__ import annotations

import os
import unicodedata
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_gas.components.attributes import KINDS, Attribute, inputs
from pypsa_gas.components.editing import edit
from pypsa_gas.errors import GasError, listed, suggest
from pypsa_gas.files.limits import MAX_SIZE, check_limit
from pypsa_gas.files.text import Exact, Table, is_error
from pypsa_gas.io.reading import report
from pypsa_gas.io.tables.headers import Column, Headers
from pypsa_gas.io.tables.sources import load
from pypsa_gas.patches import quiet_pypsa

Source: TypeAlias = pd.DataFrame | str | os.PathLike[str] | tuple[str | os.PathLike[str], str]

_FLAGS = dict.fromkeys(["true", "yes", "y", "1", "1.0", "wahr", "vrai"], True)
_FLAGS |= dict.fromkeys(["false", "no", "n", "0", "0.0", "falsch", "faux"], False)
_INFINITE = {"inf", "infinity", "∞"}


def read_tables(
    nodes: Source,
    pipes: Source,
    *,
    compressors: Source | None = None,
    regulators: Source | None = None,
    valves: Source | None = None,
    columns: Mapping[str, str | None] | None = None,
    max_size: float = MAX_SIZE,
) -> Network:
    """Read a network from tables that have a row for each element.

    Each table is a DataFrame, a CSV file, an Excel workbook, or `(workbook, sheet)`. By default
    the sheet is the one named like the argument, or the only one that fits. Headers are `name` and
    the attributes of `n.gas.add`, in our units unless they state another, as `diameter [mm]` does.
    Columns that are not read, and empty cells that take a default, are logged once and kept in
    `n.meta["pypsa_gas"]["tables"]["notes"]`.

    Args:
        nodes: Needs `name`, for which a DataFrame's index can stand.
        pipes: Needs `bus0`, `bus1`, `length`, `diameter`, and `friction` or `roughness`.
        compressors: Needs `bus0` and `bus1`.
        regulators: Needs `bus0` and `bus1`.
        valves: Needs `bus0` and `bus1`.
        columns: Your headers and what they mean, such as `{"DN": "diameter [mm]"}`. A header
            that is mapped to None is left out.
        max_size: The most MB that a file may hold, unpacked.

    Returns:
        The network, to which you add supplies and demands with `n.add`.

    Raises:
        GasError: A file, column, unit or value is missing, unclear or wrong.
    """
    check_limit(max_size)
    others = {"Compressor": compressors, "Regulator": regulators, "Valve": valves}
    sources = {"Node": nodes, "Pipe": pipes} | {k: v for k, v in others.items() if v is not None}
    headers, tables = Headers(columns, list(sources)), {}
    notes: list[str] = []
    for kind, source in sources.items():
        is_known = partial(headers.is_known, kind)
        table = load(source, KINDS[kind][1], is_known, _needed(kind), max_size, notes)
        tables[kind] = table, headers.read(kind, table, notes)
    headers.refuse_unused()
    n = Network()
    with quiet_pypsa():
        for kind, (table, found) in tables.items():
            _add(n, kind, table, found, notes)
    if len(
        alone := n.c.buses.static.index.difference(
            [*n.c.links.static.bus0, *n.c.links.static.bus1], sort=False
        )
    ):
        notes.append(f"Nothing is connected to {listed(alone)}.")
    report(n, "tables", "the tables", notes)
    return n


def _needed(kind: str) -> list[str]:
    required = [name for name, attribute in inputs(kind).items() if attribute.role == "required"]
    return required or ["name"]


def _add(n: Network, kind: str, table: Table, found: dict[str, Column], notes: list[str]) -> None:
    if not len(table):
        if kind == "Node":
            raise GasError(f"{table.path} has no rows. Give one for each node.")
        return
    for name in _needed(kind):
        if name not in found:
            raise GasError(
                f"{table.path} has no column {name!r}, only {listed(table.header, 12)}. Add it, or "
                f"say which one it is with columns={{'your header': {name!r}}}."
            )
    values = _values(table, found)
    names = values.pop("name", [f"{kind.lower()} {row + 1}" for row in range(len(table))])
    if "name" in found:
        own = _alone(table, found["name"])
        own.refuse(np.equal(names, ""), own.header[0], "Give each row a name.")
        own.refuse(pd.Index(names).duplicated(), own.header[0], "So is an earlier row. Rename one.")
    for end in values.keys() & {"bus0", "bus1"}:
        own, unknown = (
            _alone(table, found[end]),
            ~pd.Index(values[end]).isin(n.c.buses.static.index),
        )
        for name in values[end][unknown][:1]:
            own.refuse(
                unknown,
                own.header[0],
                f"There is no such node. {suggest(name, n.c.buses.static.index)}",
            )
    for name, column in values.items():
        default = found[name].attribute.default
        if (empty := pd.isna(column) | (column == "")).any() and default == default != "":
            notes.append(
                f"{name} is empty for {listed(np.array(names)[empty])} in {table.path.name}, so "
                f"it is {f'{default} {found[name].attribute.unit}'.strip()}."
            )
    if kind == "Node" and (absent := sorted({"pressure_min", "pressure_max"} - values.keys())):
        limits = " and ".join(f"{name} is {inputs(kind)[name].default:g} bar" for name in absent)
        notes.append(f"For lack of a column in {table.path.name}, {limits}.")
    try:
        edit.add(n, kind, names, **values)
    except GasError as error:
        hint = " Or state the unit in the header, as in 'diameter [mm]'."
        raise GasError(f"{table.path}: {error}{hint * ('That looks like' in str(error))}") from None


def _alone(table: Table, column: Column) -> Table:
    header = table.header[column.position] or column.attribute.name
    return replace(table, header=[header], rows=[[row[column.position]] for row in table.rows])


def _values(table: Table, found: dict[str, Column]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for name, column in found.items():
        own = _alone(table, column)
        errors = np.array([is_error(cell) for (cell,) in own.rows])
        own.refuse(errors, own.header[0], "That is a spreadsheet's error. Mend the cell there.")
        if column.attribute.type != "number":
            values[name] = _words(own, column.attribute)
    # Names such as 1.2 must not count as evidence of the file's decimal mark.
    numeric = [column for column in found.values() if column.attribute.type == "number"]
    signs = np.array([[_infinity(row[c.position]) for c in numeric] for row in table.rows])
    rows = [
        [Exact("0") if sign else row[c.position] for c, sign in zip(numeric, own, strict=True)]
        for row, own in zip(table.rows, signs, strict=True)
    ]
    numbers = replace(table, header=[table.header[c.position] for c in numeric], rows=rows)
    for header, column, sign in zip(numbers.header, numeric, signs.T, strict=True):
        given = numbers.numbers(header, needed=column.attribute.role == "required")
        given = np.where(sign, np.copysign(np.inf, sign), given)
        values[column.attribute.name] = given * column.factor + column.offset
    return values


def _infinity(cell: str) -> int:
    return (-1 if cell[0] == "-" else 1) if cell.lower().lstrip("+-") in _INFINITE else 0


def _words(own: Table, attribute: Attribute) -> np.ndarray:
    cells = [" ".join(unicodedata.normalize("NFC", cell).split()) for (cell,) in own.rows]
    if attribute.type == "text":
        return np.array(cells, dtype=object)
    meanings: Mapping[str, Any] = _FLAGS
    remedy = "Give true or false."
    if attribute.type == "state":
        states = attribute.rule.split("|")
        remedy, meanings = f"Choose from {listed(states, 12)}.", {state: state for state in states}
        if "open" in states:
            meanings = {**meanings, **{k: "open" if on else "closed" for k, on in _FLAGS.items()}}
    unknown = np.array([bool(cell) and cell.lower() not in meanings for cell in cells])
    own.refuse(unknown, own.header[0], remedy)
    return np.array([meanings.get(cell.lower(), np.nan) for cell in cells], dtype=object)
