"""The units that a header may state, and their conversion to ours."""

from __future__ import annotations

import re
import unicodedata

from pypsa_gas.components.attributes import Attribute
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
