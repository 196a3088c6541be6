"""The values in a table's cells, however they are written."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pypsa_gas.components.attributes import Attribute
from pypsa_gas.errors import listed
from pypsa_gas.files.text import ExactNumber, Table, is_blank, is_error
from pypsa_gas.io.tables.footnotes import without_mark
from pypsa_gas.io.tables.headers import Column
from pypsa_gas.io.tables.units import NOMINAL, Conversion, conversion, units_of

_FLAGS = dict.fromkeys(["true", "yes", "y", "1", "1.0", "wahr", "vrai"], True)
_FLAGS |= dict.fromkeys(["false", "no", "n", "0", "0.0", "falsch", "faux"], False)
_INFINITE = {"inf", "infinity", "∞"}
_NOMINAL = re.compile(r"(DN|NPS)[\s-]*(.+)", re.IGNORECASE)
_WITH_UNIT = re.compile(r"(.*?[\d¼-¾⅐-⅞])\s*((?![eE][+-]?\d)[^\d\s.,/⁄¼-¾⅐-⅞+;&–-]\D*(?:3\D*)?)")
# A half, a quarter or an eighth. Any other pair, such as 24/36, is two sizes.
_FRACTION = re.compile(r"(?:(\d+)[\s-]+)?(\d+)[/⁄](2|4|8|16|32)")
_SEVERAL = re.compile(
    r"\d\W?\s*(,\s|[;/&+–-]|to|and|or)\s*\d|(\d{1,2},){2}\d{1,2}(?!\d)", re.IGNORECASE
)


@dataclass(frozen=True)
class Cells:
    """A table, with its values by attribute and in our units. Flows may still need their fluid."""

    table: Table
    columns: dict[str, Column]
    values: pd.DataFrame  # its index is the position in `table`
    units: pd.DataFrame  # of each number, as stated

    def refuse(self, name: str, wrong: Any, remedy: str) -> None:
        """Raise a GasError for the first cell of a column whose position is in `wrong`."""
        own = _single_column(self.table, self.columns[name])
        own.refuse(np.isin(np.arange(len(own)), wrong), own.header[0], remedy)


def read_cells(table: Table, found: dict[str, Column], notes: list[str]) -> Cells:
    """Return the values of the `found` columns, converted to our units."""
    values: dict[str, Any] = {}
    for name, column in found.items():
        own = _single_column(table, column)
        errors = np.array([is_error(cell) for (cell,) in own.rows])
        own.refuse(errors, own.header[0], "That is a spreadsheet's error. Mend the cell there.")
        if column.attribute.type == "flag":
            values[name] = parse_choices(own, _FLAGS, "Give true or false.")
        elif column.attribute.type != "number":
            values[name] = _without_points([normalise_text(cell) for (cell,) in own.rows])
    # Names such as 1.2 must not count as evidence of the file's decimal mark.
    numeric = {name: column for name, column in found.items() if column.attribute.type == "number"}
    parts = {
        name: _numbers_and_units(_single_column(table, column), column, notes)
        for name, column in numeric.items()
    }
    bare = [[own[row][0] for own in parts.values()] for row in range(len(table))]
    numbers = replace(table, header=[table.header[c.position] for c in numeric.values()], rows=bare)
    units = {name: [unit for _, unit, _ in own] for name, own in parts.items()}
    for header, (name, column) in zip(numbers.header, numeric.items(), strict=True):
        signs = np.array([sign for *_, sign in parts[name]])
        given = np.where(signs, np.copysign(np.inf, signs), numbers.numbers(header, needed=False))
        changes = [conversion(column.attribute, unit) or Conversion() for unit in units[name]]
        values[name] = given * [c.factor for c in changes] + [c.offset for c in changes]
    index = pd.RangeIndex(len(table))
    return Cells(table, found, pd.DataFrame(values, index), pd.DataFrame(units, index))


def normalise_text(cell: str) -> str:
    """Return text with single spaces, and with its accents in composed form."""
    return " ".join(unicodedata.normalize("NFC", cell).split())


def _without_points(names: list[str]) -> list[str]:
    """Return 7.0 as 7 if the whole column is so, as pandas saves whole numbers beside a gap."""
    are_whole = all(re.fullmatch(r"\d+[.,]0", name) for name in names if name)
    return [name[:-2] for name in names] if are_whole else names


def _single_column(table: Table, column: Column) -> Table:
    """Return a table of just this column, so that a message can name its lines."""
    header = table.header[column.position] or column.attribute.name
    return replace(table, header=[header], rows=[[row[column.position]] for row in table.rows])


def _numbers_and_units(own: Table, column: Column, notes: list[str]) -> list[tuple[str, str, int]]:
    """Return each cell's bare number, its unit, and its sign if it is infinite."""
    attribute, found = column.attribute, []
    if attribute.name == "diameter":
        cells = [cell for (cell,) in own.rows]
        shown = {getattr(cell, "unit", "").upper() for cell in cells} | {column.unit.upper()}
        if shown & NOMINAL.keys() or any(map(_NOMINAL.fullmatch, cells)):
            notes.append(f"The nominal sizes in {own.path.name} are taken as inner diameters.")
        if not column.unit and any(_fraction(without_mark(cell)) for cell in cells):
            notes.append(f"The diameters in {own.path.name} have fractions, and so are in inches.")
            column = replace(column, unit="in")
    for position, (cell,) in enumerate(own.rows):
        text, unit = split_unit(cell, attribute)
        remedy = ""
        if not isinstance(text, ExactNumber) and _SEVERAL.search(re.sub(r"[eE][+-]", "", text)):
            remedy = "It holds several values. Give one, or a row for each."
        elif unit and conversion(attribute, unit) is None:
            remedy = f"Give a number, bare or in {listed(units_of(attribute), 10)}."
        if remedy:
            own.refuse(np.arange(len(own)) == position, own.header[0], remedy)
        sign = (-1 if text[0] == "-" else 1) if text.lower().lstrip("+-") in _INFINITE else 0
        found.append((ExactNumber("0") if sign else text, _cell_unit(unit, column), sign))
    return found


def _cell_unit(unit: str, column: Column) -> str:
    """Return a cell's unit, or else its column's. Plain bar is gauge if the column is."""
    of_column = conversion(column.attribute, column.unit)
    if unit and of_column and of_column.offset and conversion(column.attribute, f"{unit}g"):
        return f"{unit}g"
    return unit or column.unit


def split_unit(cell: str, attribute: Attribute) -> tuple[str, str]:
    """Return the number in `DN500`, `8 5/8"`, `0.5%` or `42 km*`, and the unit that it states."""
    if isinstance(cell, ExactNumber):
        return cell, cell.unit
    text, unit = without_mark(cell) or cell, ""
    if is_blank(text):
        return "", ""
    if attribute.name == "diameter":
        text = text.lstrip("Øø⌀ ")
        if nominal := _NOMINAL.fullmatch(text):
            text, unit = nominal[2], NOMINAL[nominal[1].upper()]
            # A DN is whole, so its mark can only set off the thousands.
            text = re.sub(r"^(\d)[.,](\d{3})$", r"\1\2", text) if unit == "mm" else text
    if stated := _WITH_UNIT.fullmatch(text):
        text, unit = stated[1], stated[2]
    return _fraction(text) or text, unit


def _fraction(text: str) -> ExactNumber | None:
    """Return the value of a size such as 8 5/8, or None if it is no such fraction."""
    spelt = re.sub("[¼-¾⅐-⅞]", lambda one: " " + unicodedata.normalize("NFKC", one[0]), text)
    if not (found := _FRACTION.fullmatch(spelt.strip())):
        return None
    whole, above, below = (int(part or 0) for part in found.groups())
    return ExactNumber(whole + above / below) if above % 2 and above < below else None


def parse_choices(own: Table, meanings: Mapping[str, Any], remedy: str) -> np.ndarray:
    """Return the meaning of each word in a table of one column, and refuse unknown words."""
    cells = [
        "" if is_blank(cell) else without_mark(normalise_text(cell)).lower() for (cell,) in own.rows
    ]
    own.refuse(
        np.array([bool(cell) and cell not in meanings for cell in cells]), own.header[0], remedy
    )
    return np.array([meanings.get(cell, np.nan) for cell in cells], dtype=object)


def parse_states(cells: Cells, rows: pd.Index, attribute: Attribute) -> np.ndarray:
    """Return the states in these rows, which hold one kind of element."""
    choices = attribute.rule.split("|")
    meanings = {state: state for state in choices}
    own = _single_column(cells.table, cells.columns["state"]).take(rows)
    if "open" in choices:
        meanings |= {word: "open" if on else "closed" for word, on in _FLAGS.items()}
        meanings |= {"normally open": "open", "normally closed": "closed", "nc": "closed"}
        # On a list of valves, NO is normally open. Only the other cells can tell.
        words = np.array([cell.strip().lower() for (cell,) in own.rows], dtype=str)
        if ("nc" in words) == ("yes" in words):
            remedy = "That may mean normally open, or not open. Write 'open' or 'closed'."
            own.refuse(words == "no", own.header[0], remedy)
        meanings |= {"no": "open"} if "nc" in words else {}
    return parse_choices(own, meanings, f"Choose from {listed(choices, 12)}.")
