"""GasLib's XML elements, and their quantities in our units."""

from __future__ import annotations

import codecs
import math
import re
from collections import Counter
from collections.abc import Iterable
from typing import TYPE_CHECKING

from defusedxml import DefusedXmlException, ElementTree

from pypsa_gas.errors import GasError, listed, suggest
from pypsa_gas.files.limits import check_count
from pypsa_gas.files.text import ENCODING_REMEDY, decode, normalise_name
from pypsa_gas.physics.constants import NORM_PRESSURE

if TYPE_CHECKING:
    from xml.etree.ElementTree import Element as Xml

# Each takes some hundred bytes once it is parsed. GasLib-4197 has 190,000.
MAX_TAGS = 2_000_000

# For each unit the factor and the offset to ours. The first unit is the schema's default.
Units = dict[str, tuple[float, float]]
PRESSURE: Units = {"barg": (1, NORM_PRESSURE), "bar": (1, 0), "Pa": (1e-5, 0)}
DIFFERENCE: Units = {"bar": (1, 0), "barg": (1, 0), "Pa": (1e-5, 0)}
METRES: Units = {"m": (1, 0), "mm": (1e-3, 0), "cm": (1e-2, 0), "km": (1e3, 0)}
NET_FLOW: Units = {  # to m³/s
    "1000m_cube_per_hour": (1 / 3.6, 0),
    "m_cube_per_hour": (1 / 3600, 0),
    "m_cube_per_s": (1, 0),
}
SCN_FLOW: Units = dict(reversed(NET_FLOW.items()))
POWER: Units = {"kW": (1e-3, 0), "W": (1e-6, 0), "MW": (1, 0), "mW": (1e-9, 0)}
KELVIN: Units = {"K": (1, 0), "Celsius": (1, 273.15), "Fahrenheit": (5 / 9, 459.67 * 5 / 9)}
DIMENSIONLESS: Units = {"": (1, 0)}

GAS_PROPERTIES: dict[str, Units] = {
    "normDensity": {"kg_per_m_cube": (1, 0)},
    "calorificValue": {"MJ_per_m_cube": (1, 0)},
    "molarMass": {"kg_per_kmol": (1, 0)},
    "gasTemperature": KELVIN,
    "pseudocriticalPressure": PRESSURE,
    "pseudocriticalTemperature": KELVIN,
}

_SPELT_OUT = {"kelvin": "K", "pascal": "Pa"} | {
    prefix + word: f"{prefix[:1]}m"
    for prefix in ("", "milli", "centi", "kilo")
    for word in ("meter", "metre", "meters", "metres")
}
_BYTE_ORDER_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_LATE_DECLARATION = re.compile(rb"\A(\s+)(<\?xml[^>]*\?>)")


def parse(raw: bytes, file: str, root: str, max_size: float, encoding: str | None) -> Element:
    """Return the root element of an XML file, whose tag must be `root`."""

    def refuse_defaults(*_: object) -> None:
        raise GasError(
            f"{file} declares default attributes, which are not read. Remove its DOCTYPE."
        )

    tags = raw.count(b"<") + raw.count(b"=")
    check_count(file, tags, "XML tags and attributes", max_size, MAX_TAGS)
    if encoding is not None:
        raw = decode(raw, file, encoding)[0].encode()
    # An editor that saves in another encoding leaves the declaration as it was. A parser that is
    # told UTF-8 ignores the declaration, but still follows a byte-order mark.
    overruled = encoding is not None or raw.startswith(_BYTE_ORDER_MARKS)
    parser = ElementTree.XMLParser(encoding="utf-8" if overruled else None)
    parser.parser.AttlistDeclHandler = refuse_defaults
    try:
        parser.feed(_LATE_DECLARATION.sub(rb"\2\1", raw))
        xml = parser.close()
    except ElementTree.ParseError as error:
        raise GasError(
            f"{file} is broken XML: {error}. Correct it there, or give encoding= if it is not in "
            "the encoding that it declares."
        ) from None
    except DefusedXmlException:
        raise GasError(
            f"{file} declares XML entities, which are never expanded. Remove its DOCTYPE."
        ) from None
    except GasError:
        raise
    except (LookupError, ValueError):
        raise GasError(f"{file} declares an encoding that is not read. {ENCODING_REMEDY}") from None
    element = Element(xml, file)
    if element.tag != root:
        raise GasError(f"{file} begins with <{element.tag}>. Give a GasLib file with <{root}>.")
    return element


class Element:
    """An XML element that remembers which of its children were never asked for."""

    def __init__(self, xml: Xml, file: str, parent: Element | None = None) -> None:
        self._xml, self.file, self._parent = xml, file, parent
        self.tag = _local_tag(xml)
        self.id = self.get("id")
        self._asked: set[str] = set()
        self._by_tag: dict[str, list[Xml]] = {}
        for child in xml:
            self._by_tag.setdefault(_local_tag(child), []).append(child)

    def error(self, message: str) -> GasError:
        """Return a GasError that names the file and this element."""
        owner = self._parent if self._parent and not self.id else self
        place = f"{owner.tag} {owner.id!r}" if owner.id else owner.tag
        return GasError(f"{self.file}, {place}: {message}")

    def get(self, attribute: str) -> str:
        return self._xml.get(attribute, "").strip()

    def choice(self, attribute: str, choices: Iterable[str], default: str = "") -> str:
        """Return an attribute in lower case, and refuse one that is not among `choices`."""
        value = self.get(attribute).lower() or default
        if value not in choices:
            raise self.error(f"{attribute} is {self.get(attribute)!r}. {suggest(value, choices)}")
        return value

    def flag(self, attribute: str, default: bool) -> bool:
        value = self.choice(attribute, ["0", "1", "false", "true"], str(int(default)))
        return value in ("1", "true")

    def number(self, attribute: str) -> float:
        try:
            value = float(self.get(attribute))
        except ValueError:
            value = math.nan
        if math.isnan(value):
            what = self.tag if attribute == "value" else attribute
            raise self.error(f"{what} is {self.get(attribute)!r}. Give a number such as 1234.5.")
        return value

    def children(self, tag: str | None = None) -> list[Element]:
        """Return the children with this tag, or all, and mark them as read."""
        self._asked.update(self._by_tag if tag is None else [tag])
        found = self._xml if tag is None else self._by_tag.get(tag, [])
        return [Element(xml, self.file, self) for xml in found]

    def child(self, tag: str) -> Element:
        """Return the one child with this tag."""
        found = self.children(tag)
        if len(found) != 1:
            raise self.error(f"it has {len(found)} <{tag}> elements. Give exactly one.")
        return found[0]

    def quantity(self, units: Units) -> float:
        """Return this element's `value`, converted from its `unit` to ours."""
        unit = self.get("unit") or next(iter(units))
        if unit not in units:
            # Letter case is forgiven unless it tells two units apart, as in mW and MW.
            alike = [
                u
                for u in units
                if normalise_name(u) == normalise_name(_SPELT_OUT.get(unit.lower(), unit))
            ]
            if len(alike) != 1:
                raise self.error(f"{self.tag} has the unknown unit {unit!r}. Use {listed(units)}.")
            unit = alike[0]
        factor, offset = units[unit]
        return self.number("value") * factor + offset

    def value(self, tag: str, units: Units, default: float | None = None) -> float:
        """Return the quantity in a child, which must be there unless there is a default."""
        if default is not None and tag not in self._by_tag:
            return default
        return self.child(tag).quantity(units)

    def bounds(self, tag: str, units: Units) -> tuple[float, float]:
        """Return the lower and the upper bound, or NaN where there is none."""
        found: dict[str, float] = {}
        for child in self.children(tag):
            bound = child.choice("bound", ["lower", "upper", "both"])
            for side in ("lower", "upper") if bound == "both" else (bound,):
                if side in found:
                    raise self.error(f"{tag} has two {side} bounds. Keep one.")
                found[side] = child.quantity(units)
        low, high = found.get("lower", math.nan), found.get("upper", math.nan)
        if low > high:
            raise self.error(f"the lower bound of {tag} is above the upper. Correct one.")
        return low, high

    def unread(self) -> set[str]:
        """Return the tags of the children that were never asked for."""
        return self._by_tag.keys() - self._asked


def _local_tag(xml: Xml) -> str:
    """Return a tag without its namespace."""
    return xml.tag.rpartition("}")[2]


def by_id(elements: Iterable[Element]) -> dict[str, Element]:
    """Return elements by their id, and refuse a missing or repeated one."""
    found: dict[str, Element] = {}
    for element in elements:
        if not element.id:
            raise element.error(f"a <{element.tag}> has no id. Give it one.")
        if found.setdefault(element.id, element) is not element:
            raise element.error("that id is used twice. Give each element its own.")
    return found


def count_unread(elements: Iterable[Element]) -> Counter[str]:
    """Count the tags that were never asked for, over all these elements."""
    return Counter(tag for element in elements for tag in element.unread())
