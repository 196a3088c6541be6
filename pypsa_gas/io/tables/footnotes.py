"""What a published table has beside its data: footnotes, totals, and a row of units."""

from __future__ import annotations

import re
from dataclasses import replace

from pypsa_gas.errors import GasError, listed
from pypsa_gas.files.text import FOOTNOTE_MARK, Table, holds_numbers, is_footnote, normalise_name
from pypsa_gas.io.tables.units import is_unit, normalise_unit

_BARE = r"(?:[*†‡§]+\)?|(?<![mM])[⁰¹²³⁴⁵⁶⁷⁸⁹ᵃᵇᶜᵈᵉ]+[⁾)]?)"
_MARKS = {
    False: re.compile(rf"\s*{_BARE}$"),
    True: re.compile(
        rf"\s*(?:{_BARE}|\[(?:\d{{1,2}}|[a-fA-F])\]|\((?:\d|[a-f])\)|(?<=\s)[a-f\d]\))$"
    ),
}
_TOTALS = ("total", "totals", "sum", "summe", "gesamt")


def without_mark(text: str, bracketed: bool = True) -> str:
    """Return text without a footnote's mark at its end, such as *, ¹, or with `bracketed` [1]."""
    return _MARKS[bracketed].sub("", text)


def with_units(table: Table) -> Table:
    """Move a row of units from just below or above the header into it."""
    below = bool(table.rows) and _is_unit_row(table.rows[0])
    if not below and not _is_unit_row(table.above):
        return table
    units, header = table.rows[0] if below else table.above, list(table.header)
    for position, unit in enumerate(map(_bare_unit, units[: len(header)])):
        # The first cell may label the row.
        if not normalise_unit(unit).strip("-–—") or (not position and not is_unit(unit)):
            continue
        stated = re.search(r"[\[(](.*)[\])]$", header[position])
        if stated and is_unit(stated[1]) and normalise_unit(stated[1]) != normalise_unit(unit):
            raise GasError(
                f"{table.path}: the column {header[position]!r} has {unit!r} in the row of units. "
                "Correct one."
            )
        if not stated or not is_unit(stated[1]):
            header[position] = f"{without_mark(header[position])} [{unit}]"
    return replace(table.take(range(below, len(table))), header=header)


def _bare_unit(cell: str) -> str:
    """Return a unit without its brackets, or a leading "in" or #."""
    cell = re.sub(r"^#?\s*(in\s+)?", "", cell)
    return cell[1:-1] if cell[:1] == "(" else cell.strip("[]")


def _is_unit_row(row: list[str]) -> bool:
    """Tell whether a row holds units. A first cell such as "m" may be a node's name."""
    row = list(map(_bare_unit, row))
    cells = [cell for cell in row if cell and normalise_unit(cell) != "1"]
    units = [cell for cell in row[1:] if is_unit(cell)] or [
        c for c in row[:1] if is_unit(c) and len(c) > 1
    ]
    return bool(units) and not any(re.match(r"[+-]?\.?\d[\d.,]*$", cell) for cell in cells)


def without_footnotes(table: Table, of_links: bool, notes: list[str]) -> Table:
    """Leave out footnotes, subheadings and totals, and take the footnotes' marks off the cells."""

    def is_text(row: list[str]) -> bool:
        cells = [cell for cell in row if cell]
        # A connection has two ends, or a name beside the cell that holds both.
        alone = of_links and len(cells) == 1 and len(table.header) > 1 and cells[0] == row[0]
        is_apart = not all(row[1:3]) if of_links else row is table.rows[-1]
        total = normalise_name(row[0]) in _TOTALS and is_apart and holds_numbers(row)
        return is_footnote(row) or total or (alone and " " in row[0] and "(" not in row[0][:18])

    text = [position for position, row in enumerate(table.rows) if is_text(row)]
    if not text:
        return table
    said = [" ".join(filter(None, table.rows[k]))[:70] for k in text]
    notes.append(f"Left out of {table.path.name}, as no element: {listed(said)}.")
    marks = tuple(found[0] for k in text if (found := FOOTNOTE_MARK.match(table.rows[k][0])))
    table = table.take(k for k in range(len(table)) if k not in text)

    def bare(cell: str) -> str:
        return without_mark(cell) if marks and cell.endswith(marks) else cell

    return replace(
        table,
        header=list(map(bare, table.header)),
        rows=[list(map(bare, row)) for row in table.rows],
    )
