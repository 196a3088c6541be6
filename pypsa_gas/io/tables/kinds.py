"""A column that says what kind of element each row of the pipes' table is."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pypsa_gas.components.attributes import ARCS
from pypsa_gas.errors import GasError, listed, require_choice
from pypsa_gas.files.text import Table, normalise_name
from pypsa_gas.io.tables.headers import Headers

_WORDS = {normalise_name(kind): kind for kind in ARCS} | {
    word: kind
    for kind, words in {
        "Pipe": "p pipeline",
        "ShortPipe": "s short shortcut",
        "Compressor": "c cs compressorstation",
        "Valve": "v",
        "Regulator": "cv controlvalve",
    }.items()
    for word in words.split()
}


def split_kinds(table: Table, headers: Headers, given: Any) -> tuple[Table, np.ndarray]:
    """Return the table without that column, and each row's kind, or "" for one to leave out."""
    if not isinstance(given, Mapping | None):
        raise GasError(f"kinds is {given!r}. Give a dict such as {{'R': 'Resistor'}}.")
    for kind in filter(None, (given or {}).values()):
        require_choice("kind in kinds", kind, ARCS)
    meanings = (
        _WORDS
        | {"": "Pipe"}
        | {normalise_name(str(word)): kind or "" for word, kind in (given or {}).items()}
    )
    for position, is_mapped in headers.of_kinds(table):
        kinds = np.array(
            [meanings.get(normalise_name(row[position]), "?") for row in table.rows], dtype=object
        )
        # A column of types may just as well tell a main from a spur.
        if (
            not is_mapped
            and not given
            and set(kinds) <= {"Pipe", "?"}
            and not _are_letters(table, position)
        ):
            continue
        header = table.header[position]
        for row in np.flatnonzero(kinds == "?")[:1]:
            remedy = (
                f"Say which of {listed(ARCS, 9)} that is, as in "
                f"kinds={{{table.rows[row][position]!r}: 'Pipe'}}, "
                f"or leave the column out with columns={{{header!r}: None}}."
            )
            table.refuse(kinds == "?", header, remedy)
        rest = [row[:position] + row[position + 1 :] for row in (table.header, *table.rows)]
        return replace(table, header=rest[0], rows=rest[1:]), kinds
    if given:
        raise GasError(
            f"kinds is given, but {table.path} has no column of them. Say which it is, with "
            "columns={'your header': 'kind'}."
        )
    return table, np.full(len(table), "Pipe", dtype=object)


def _are_letters(table: Table, position: int) -> bool:
    """Tell whether a column holds single letters, with P for a pipe among them."""
    cells = {row[position] for row in table.rows}
    return "P" in cells and all(len(cell) == 1 for cell in cells)
