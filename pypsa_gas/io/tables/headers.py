"""Which attribute each column holds, in which unit, and the conversion to ours."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pypsa_gas.components.attributes import Attribute, inputs, outputs
from pypsa_gas.errors import GasError, listed, suggest
from pypsa_gas.files.text import Table, key
from pypsa_gas.physics.constants import NORM_PRESSURE

METRES = {"m": 1.0, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "µm": 1e-6}
METRES |= {"in": 0.0254, "ft": 0.3048, "mi": 1609.344}
BARS = {"bar": 1.0, "mbar": 1e-3, "Pa": 1e-5, "hPa": 1e-3, "kPa": 1e-2, "MPa": 10.0}
BARS |= {"psi": 0.06894757293168, "atm": NORM_PRESSURE}
FLOWS = {"kg/s": 1.0, "kg/h": 1 / 3600, "t/h": 1 / 3.6, "t/d": 1 / 86.4}
SHARES = {"-": 1.0, "1": 1.0, "pu": 1.0, "MW/MW": 1.0, "%": 0.01}
POSITIONS = {"deg": 1.0, "°": 1.0, "m": 1.0, "km": 1.0}

_SPELT_OUT = {"inch": "in", "inches": "in", '"': "in", "feet": "ft", "foot": "ft", "um": "μm"}
_SPELT_OUT |= {"mile": "mi", "miles": "mi", "degree": "deg", "degrees": "deg", "percent": "%"}
_SPELT_OUT |= {
    prefix + word: f"{prefix[:1]}m"
    for prefix in ("", "milli", "centi", "kilo")
    for word in ("meter", "metre", "meters", "metres")
}


def units_of(attribute: Attribute) -> dict[str, tuple[float, float]]:
    """Return the factor and the offset from each unit that suits an attribute to its own."""
    family = POSITIONS if attribute.name in ("x", "y") else SHARES
    if attribute.unit not in ("", *SHARES):
        families = (units for units in (METRES, BARS, FLOWS) if attribute.unit in units)
        family = next(families, {attribute.unit: 1.0})
    own = family.get(attribute.unit, 1.0)
    units = {unit: (size / own, 0.0) for unit, size in family.items()}
    if family is BARS:
        # A difference of pressures is the same in gauge and in absolute terms.
        air = NORM_PRESSURE if attribute.rule == "pressure" else 0.0
        for unit, size in BARS.items():
            units |= {f"{unit}g": (size, air), f"{unit}a": (size, 0.0)}
    return units


def conversion(attribute: Attribute, unit: str) -> tuple[float, float] | None:
    """Return the factor and the offset for a unit as people spell it, or None if it is unknown."""
    known = {_plain(name): value for name, value in units_of(attribute).items()}
    return known.get(_plain(unit)) if unit else (1.0, 0.0)


def _plain(unit: str) -> str:
    unit = re.sub(r"[\s()._,]", "", unicodedata.normalize("NFKC", unit)).casefold()
    unit = re.sub(r"abs(olute)?$", "a", re.sub(r"(gauge|ü)$", "g", unit))
    return _SPELT_OUT.get(unit, unit)


NAME = Attribute("name", "text", "", "", False, "input", "", "")
# These stand in for an attribute that no column names.
_ALIASES = {"id": "name", "from": "bus0", "to": "bus1"}
_BRACKETS = re.compile(r"(.+?)\s*(?:\[(.*)\]|\((.*)\))", re.DOTALL)
_SEPARATOR = re.compile(r"\s+in\s+|\s*[/,]\s*|[\s_]+", re.IGNORECASE)


@dataclass(frozen=True)
class Column:
    position: int
    attribute: Attribute
    factor: float
    offset: float


def attributes_of(kind: str) -> dict[str, Attribute]:
    return {key(name): one for name, one in ({"name": NAME} | inputs(kind)).items()}


def _split(header: str) -> tuple[str, str]:
    """Return a header without the unit in its brackets, and that unit."""
    match = _BRACKETS.fullmatch(header)
    return (match[1], (match[2] or match[3] or "").strip()) if match else (header, "")


def _meaning(header: str, known: Mapping[str, Attribute]) -> tuple[Attribute, str] | None:
    """Return the attribute and the unit in `diameter [mm]`, `diameter_mm` or `diameter in mm`."""
    name, unit = _split(header)
    if key(name) in known:
        return known[key(name)], unit or "%" * name.endswith("%")
    for gap in _SEPARATOR.finditer(header[:80]):
        attribute, unit = known.get(key(header[: gap.start()])), header[gap.end() :]
        if attribute and attribute.type == "number" and unit and conversion(attribute, unit):
            return attribute, unit
    return None


class Headers:
    """The reading of headers, with the user's `columns`."""

    def __init__(self, columns: Any, kinds: list[str]) -> None:
        if not isinstance(columns, Mapping | None):
            raise GasError(
                f"columns is {columns!r}. Give a dict such as {{'DN': 'diameter [mm]'}}."
            )
        known = {name: one for kind in kinds for name, one in attributes_of(kind).items()}
        self._renamed: dict[str, str | None] = {}
        self._unused: dict[str, str] = {}
        for given, wanted in (columns or {}).items():
            theirs, ours = str(given), None if wanted is None else str(wanted)
            if ours is not None and not _meaning(ours, known):
                if not _meaning(theirs, known):
                    choices = [one.name for one in known.values()]
                    raise GasError(
                        f"columns turns {theirs!r} into {ours!r}, which is no attribute of these "
                        f"tables. {suggest(_split(ours)[0], choices)}"
                    )
                theirs, ours = ours, theirs
            self._renamed[key(theirs) or theirs], self._unused[key(theirs) or theirs] = ours, theirs

    def _entry(self, header: str) -> str | None:
        names = (key(header) or header, key(_split(header)[0]))
        return next((name for name in names if name in self._renamed), None)

    def is_known(self, kind: str, header: str) -> bool:
        return bool(
            self._entry(header) or key(header) in _ALIASES or _meaning(header, attributes_of(kind))
        )

    def refuse_unused(self) -> None:
        if self._unused:
            raise GasError(
                f"columns names {listed(self._unused.values())}, but no table has such a column "
                "for that attribute. Spell it as in the header, or leave it out."
            )

    def read(self, kind: str, table: Table, notes: list[str]) -> dict[str, Column]:
        """Return the columns that hold attributes, by attribute, and note the others."""
        known, unread = attributes_of(kind), {}
        found: dict[str, Column] = {}
        for position, header in enumerate(table.header):
            entry = self._entry(header)
            ours = header if entry is None else self._renamed[entry]
            meaning = _meaning(ours, known) if ours else None
            if entry is not None and (meaning or ours is None):
                self._unused.pop(entry, None)
            elif entry is not None:
                meaning = _meaning(header, known)
            if meaning is None:
                if ours is not None and any(row[position] for row in table.rows):
                    unread[position] = header
                continue
            column = _column(table, position, *meaning)
            if (first := found.setdefault(column.attribute.name, column)) is not column:
                raise GasError(
                    f"{table.path}: both {table.header[first.position]!r} and {header!r} give "
                    f"{column.attribute.name}. Keep one, or map the other to None in columns."
                )
        # A saved DataFrame has its index in a first column without a header.
        aliases = _ALIASES | {key(kind): "name"}
        for position in sorted(unread, key=lambda at: not unread[at]):
            name = aliases.get(
                key(unread[position]), "" if unread[position] or position else "name"
            )
            if name in known and name not in found:
                found[name] = Column(position, known[name], 1.0, 0.0)
                del unread[position]
        _refuse_misspelt(kind, table, list(unread.values()), found)
        if unread:
            names = (header or f"column {position + 1}" for position, header in unread.items())
            notes.append(f"Not read from {table.path.name}: {listed(names, 24)} (columns).")
        return found


def _column(table: Table, position: int, attribute: Attribute, unit: str) -> Column:
    header = table.header[position]
    if attribute.type != "number":
        return Column(position, attribute, 1.0, 0.0)
    own = _split(header)[1]
    change = conversion(attribute, unit or own)
    if change is None:
        raise GasError(
            f"{table.path}: the column {header!r} gives {attribute.name} in the unknown unit "
            f"{unit or own!r}. Use {listed(units_of(attribute), 10)}."
        )
    if own and conversion(attribute, own) not in (None, change):
        raise GasError(
            f"{table.path}: the column {header!r} is in {own}, but columns says {unit}. "
            "Correct one."
        )
    return Column(position, attribute, *change)


def _refuse_misspelt(kind: str, table: Table, unread: list[str], found: dict[str, Column]) -> None:
    """Refuse a header that is nearly an absent attribute, whose default would silently hold."""
    absent = {name: one.name for name, one in attributes_of(kind).items() if one.name not in found}
    for header in unread:
        name = key(_split(header)[0])
        near = difflib.get_close_matches(name, absent, n=1, cutoff=0.86)
        words = sorted(re.findall(r"[^\W_]+", _split(header)[0].lower()))
        near += [k for k, full in absent.items() if sorted(full.split("_")) == words]
        near += [k for k, full in absent.items() if "_" in full and name.startswith(k)]
        if near and name not in map(key, outputs(kind)):
            raise GasError(
                f"{table.path}: the column {header!r} is no attribute of a {kind}, or its unit is "
                f"unknown. Did you mean {absent[near[0]]!r}? Rename it, or leave it out with "
                f"columns={{{header!r}: None}}."
            )
