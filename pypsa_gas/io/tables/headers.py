"""Which attribute each column holds, and in which unit."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from pypsa_gas.components.attributes import Attribute, inputs, outputs
from pypsa_gas.errors import GasError, listed, suggest
from pypsa_gas.files.text import Table, normalise_name
from pypsa_gas.io.tables.footnotes import without_mark
from pypsa_gas.io.tables.units import conversion, normalise_unit, units_of

Known = Mapping[str, Attribute]  # by normalised name


def _extra_attribute(name: str, kind: str = "text", unit: str = "") -> Attribute:
    """Return an attribute that tables may hold, but that no element has."""
    return Attribute(
        name, kind, unit, "" if kind == "text" else float("nan"), False, "input", "", ""
    )


NAME, ID, KIND = map(_extra_attribute, ("name", "id", "kind"))
# What a table of connections may say of their ends. A list is a cell with one value for each point.
END_ATTRIBUTES = [
    *map(_extra_attribute, ("ends", "geometry", "point0", "point1")),
    *(_extra_attribute(name, "list") for name in ("x", "y")),
    *(_extra_attribute(name, "number") for name in ("x0", "y0", "x1", "y1")),
]
# What it may say of the nodes.
NODE_ATTRIBUTES = [
    _extra_attribute("height_difference", "number", "m"),
    *(
        replace(inputs("Node")[name], default=float("nan"))
        for name in ("pressure_min", "pressure_max")
    ),
]

_AXES = {"x": ("x", "lon", "long", "lng", "longitude"), "y": ("y", "lat", "latitude")}
_SIDES = [
    ("from", "to"),
    ("start", "end"),
    ("source", "target"),
    ("in", "out"),
    ("origin", "destination"),
]
HEIGHT_ALIASES = ("elevation", "altitude")
# These stand in for an attribute that no column names.
_ALIASES = {"id": "name", "nodeid": "ends", "nodeids": "ends", "nodes": "ends", "wkt": "geometry"}
_ALIASES |= {"maxpressure": "pressure_max", "maop": "pressure_max", "minpressure": "pressure_min"}
_ALIASES |= {"pmax": "pressure_max", "pmin": "pressure_min", "pressureout": "pressure_out_set"}
_ALIASES |= dict.fromkeys(HEIGHT_ALIASES, "height")
_ALIASES |= {"etas": "isentropic_efficiency", "etadriver": "drive_efficiency"}
_ALIASES |= {word: axis for axis, words in _AXES.items() for word in words}
_ALIASES |= {
    word + name: name
    for word in ("pipe", "pipeline")
    for name in ("length", "diameter", "roughness")
}
_ALIASES |= dict.fromkeys(("innerdiameter", "dn", "nps"), "diameter")
_ALIASES |= {"frictionfactor": "friction"}
_ALIASES |= {
    both: f"{axis}{end}"
    for axis, words in _AXES.items()
    for word in words
    for pair in (*_SIDES, "01")
    for end, side in enumerate(pair)
    for both in (word + side, side + word)
}
# So do these, but only together, since a source alone is mostly a citation.
_PAIRS = [
    (before + first + after + key, before + second + after + key)
    for key in ("", "id", "name")
    for first, second in (*_SIDES, "01", "12")
    for word in ("", "node", "bus", "junction", "identifier")
    for before, after in ((word, ""), ("", word))
    if word or first.isalpha()
]
_KIND_HEADERS = ("kind", "type", "element", "elementtype", "component")
_BRACKETS = re.compile(r"(.+?)\s*(?:\[(.*)\]|\((.*)\))", re.DOTALL)
_SEPARATOR = re.compile(r"\s+(?i:in)\s+|\s*[/,]\s*|[\s_-]+|(?<=[a-z])(?=[A-Z])")


@dataclass(frozen=True)
class Column:
    """The position, attribute and unit of one column of a table."""

    position: int
    attribute: Attribute
    unit: str = ""  # as stated


def by_key(*attributes: Attribute) -> dict[str, Attribute]:
    """Return attributes by their normalised names."""
    return {normalise_name(one.name): one for one in attributes}


def attributes_of(kind: str) -> dict[str, Attribute]:
    """Return the name and the inputs of one kind of element, by their normalised names."""
    return by_key(NAME, *inputs(kind).values())


def _split_header(header: str) -> tuple[str, str]:
    """Return a header without its footnote and the unit in its brackets, and that unit."""
    header = without_mark(header, bracketed=False)
    match = _BRACKETS.fullmatch(header)
    return (
        (without_mark(match[1], bracketed=False), (match[2] or match[3] or "").strip())
        if match
        else (header, "")
    )


def _split_at_separators(name: str) -> Iterator[tuple[str, str]]:
    """Yield the text before and after each separator in a name."""
    return ((name[: gap.start()], name[gap.end() :]) for gap in _SEPARATOR.finditer(name[:80]))


def _attribute_and_unit(header: str, known: Known) -> tuple[Attribute, str] | None:
    """Return the attribute and the unit in `diameter [mm]`, `diameter_mm` or `diameter in mm`."""
    name, unit = _split_header(header)
    if normalise_name(name) in known:
        return known[normalise_name(name)], unit or "%" * name.endswith("%")
    for before, suffix in (*_split_at_separators(header), *_split_at_separators(name)):
        attribute = known.get(normalise_name(before))
        if attribute and attribute.type == "number" and suffix and conversion(attribute, suffix):
            return attribute, suffix
    return None


def _aliases(known: Known) -> dict[str, Attribute]:
    """Return the known attributes by the other names that they go by."""
    return {
        alias: known[normalise_name(name)]
        for alias, name in _ALIASES.items()
        if normalise_name(name) in known
    }


class Headers:
    """The mapping from headers to attributes, with the user's `columns`."""

    def __init__(self, columns: Any, known: Known) -> None:
        if not isinstance(columns, Mapping | None):
            raise GasError(
                f"columns is {columns!r}. Give a dict such as {{'DN': 'diameter [mm]'}}."
            )
        self._renamed: dict[str, str | None] = {}
        self._unused: dict[str, str] = {}
        for given, wanted in (columns or {}).items():
            theirs, ours = str(given), None if wanted is None else str(wanted)
            ours = "ends" if ours and normalise_name(ours) == "bus0bus1" else ours
            if ours is not None and not _attribute_and_unit(ours, known):
                if not _attribute_and_unit(theirs, known):
                    choices = [one.name for one in known.values()]
                    raise GasError(
                        f"columns turns {theirs!r} into {ours!r}, which is no attribute of these "
                        f"tables. {suggest(_split_header(ours)[0], choices)}"
                    )
                theirs, ours = ours, theirs
            (
                self._renamed[normalise_name(theirs) or theirs],
                self._unused[normalise_name(theirs) or theirs],
            ) = ours, theirs

    def _entry(self, header: str) -> str | None:
        """Return the key under which `columns` maps this header, or None."""
        names = (normalise_name(header) or header, normalise_name(_split_header(header)[0]))
        return next((name for name in names if name in self._renamed), None)

    def is_known(self, known: Known, header: str) -> bool:
        """Tell whether a header names an attribute, directly or through `columns`."""
        name = normalise_name(header)
        paired = "bus0" in known and any(name in pair for pair in _PAIRS)
        return bool(
            self._entry(header)
            or paired
            or name in ("nodename", "pipename")
            or _attribute_and_unit(header, {**_aliases(known), **known})
        )

    def refuse_unused(self) -> None:
        """Refuse entries of `columns` that matched no header."""
        if self._unused:
            raise GasError(
                f"columns names {listed(self._unused.values())}, but no table has such a column "
                "for that attribute. Spell it as in the header, or leave it out."
            )

    def of_kinds(self, table: Table) -> list[tuple[int, bool]]:
        """Return the columns that may say what each row is, and whether `columns` says so."""
        entries = list(map(self._entry, table.header))
        if mapped := [
            k for k, entry in enumerate(entries) if entry and self._renamed[entry] == "kind"
        ]:
            self._unused.pop(entries[mapped[0]] or "", None)
            return [(mapped[0], True)]
        return [
            (k, False)
            for k, header in enumerate(table.header)
            if entries[k] is None and normalise_name(header) in _KIND_HEADERS
        ]

    def read(self, kind: str, known: Known, table: Table, notes: list[str]) -> dict[str, Column]:
        """Return the columns that hold attributes, by attribute, and note the others."""
        unread: dict[int, str] = {}
        found: dict[str, Column] = {}
        for position, header in enumerate(table.header):
            entry = self._entry(header)
            ours = header if entry is None else self._renamed[entry]
            meaning = _attribute_and_unit(ours, known) if ours else None
            if entry is not None and (meaning or ours is None):
                self._unused.pop(entry, None)
            elif entry is not None:
                meaning = _attribute_and_unit(header, known)
            if meaning is None:
                if ours is not None and any(row[position] for row in table.rows):
                    unread[position] = header
                continue
            column = _column(table, position, *meaning)
            if column.unit not in (
                meaning[1],
                _split_header(header)[1],
                header[-len(column.unit) :],
            ):
                notes.append(f"By its header, {header!r} is taken to be in {column.unit}.")
            if (first := found.setdefault(column.attribute.name, column)) is not column:
                raise GasError(
                    f"{table.path}: both {table.header[first.position]!r} and {header!r} give "
                    f"{column.attribute.name}. Keep one, or map the other to None in columns."
                )
        _take_aliases(kind, known, table, unread, found)
        _refuse_misspelt(kind, table, list(unread.values()), found)
        if unread:
            names = (header or f"column {position + 1}" for position, header in unread.items())
            notes.append(f"Not read from {table.path.name}: {listed(names, 24)} (columns).")
        return found


def _take_aliases(
    kind: str, known: Known, table: Table, unread: dict[int, str], found: dict[str, Column]
) -> None:
    """Move the columns that stand for an absent attribute from `unread` to `found`."""
    positions = {normalise_name(header): position for position, header in unread.items()}
    for pair in _PAIRS if "bus0" in known else ():
        wanted = {
            end: name for end, name in zip(("bus0", "bus1"), pair, strict=True) if end not in found
        }
        if all(name in positions for name in wanted.values()):
            for end, name in wanted.items():
                found[end] = Column(positions[name], known[end])
                del unread[positions[name]]
    # Names that repeat are no names, if there are identifiers too.
    if "name" in found and "id" in positions and kind != "Node":
        names, keys = (
            {row[k] for row in table.rows} - {""} for k in (found["name"].position, positions["id"])
        )
        if len(names) < len(keys) == len(table):
            position = found.pop("name").position
            unread[position] = table.header[position]
    aliases = _aliases(known) | {normalise_name(kind) + end: NAME for end in ("", "name")}
    aliases |= {"rating": known["powermax"]} if kind == "Compressor" else {}
    ids = [positions[key] for key in _id_headers(kind) if key in positions]
    meanings = {at: _attribute_and_unit(unread[at], aliases) for at in unread if at not in ids}
    # An id names what has no name. A saved DataFrame has its index in a column without a header.
    meanings |= dict.fromkeys(ids + [0] * (unread.get(0) == ""), (NAME, ""))
    for position, meaning in sorted(meanings.items(), key=lambda own: not table.header[own[0]]):
        if meaning and position in unread and meaning[0].name not in found:
            found[meaning[0].name] = _column(table, position, *meaning)
            del unread[position]
    for position in (at for at in ids if kind == "Node" and at in unread and "id" not in found):
        found["id"] = Column(position, ID)
        del unread[position]


def _id_headers(kind: str) -> list[str]:
    return [normalise_name(kind) + "id", "id", *["fid"] * (kind == "Node")]


def _column(table: Table, position: int, attribute: Attribute, unit: str) -> Column:
    """Return a column with its unit, and refuse an unknown or contradictory one.

    `unit` is the one that came with the attribute's name, in the header or in `columns`.
    """
    header = table.header[position]
    if attribute.type != "number":
        return Column(position, attribute)
    name, own = _split_header(header)
    suffix = next(
        (end for _, end in _split_at_separators(name) if end and conversion(attribute, end)), ""
    )
    # In a header of the user's own, "in" may well mean inner.
    stated = [
        text
        for text in (unit, own, "" if unit and normalise_unit(suffix) == "in" else suffix)
        if text
    ]
    # So the unit in "Miles of pipe" counts, unless one is stated more plainly.
    words = [word for word in _SEPARATOR.split(name[:80]) if word.lower() not in ("", "in", "1")]
    stated = stated or [word for word in words if conversion(attribute, word)][:1]
    if stated and conversion(attribute, stated[0]) is None:
        raise GasError(
            f"{table.path}: the column {header!r} gives {attribute.name} in the unknown unit "
            f"{stated[0]!r}. Use {listed(units_of(attribute), 10)}."
        )
    for other in stated[1:]:
        theirs, ours = conversion(attribute, other), conversion(attribute, stated[0])
        # A header in bar leaves it open whether that is gauge.
        if (
            theirs
            and ours
            and theirs != ours
            and not (other == suffix and normalise_unit(stated[0]) == f"{normalise_unit(other)}g")
        ):
            raise GasError(
                f"{table.path}: the column {header!r} is in {other}, but columns says "
                f"{stated[0]}. Correct one."
            )
    return Column(position, attribute, stated[0] if stated else "")


def _refuse_misspelt(kind: str, table: Table, unread: list[str], found: dict[str, Column]) -> None:
    """Refuse a header that is nearly an absent attribute, whose default would silently hold."""
    absent = {name: one.name for name, one in attributes_of(kind).items() if one.name not in found}
    for header in unread:
        name = normalise_name(_split_header(header)[0])
        near = difflib.get_close_matches(name, absent, n=1, cutoff=0.86)
        words = sorted(re.findall(r"[^\W_]+", _split_header(header)[0].lower()))
        near += [k for k, full in absent.items() if sorted(full.split("_")) == words]
        near += [k for k, full in absent.items() if "_" in full and name.startswith(k)]
        if near and name not in map(normalise_name, outputs(kind)):
            raise GasError(
                f"{table.path}: the column {header!r} is no attribute of a {kind}, or its unit is "
                f"unknown. Did you mean {absent[near[0]]!r}? Rename it, or leave it out with "
                f"columns={{{header!r}: None}}."
            )
