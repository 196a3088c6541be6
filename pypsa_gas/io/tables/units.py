"""The units in which people state each attribute, and the conversion to ours."""

from __future__ import annotations

import re
import unicodedata
from functools import cache
from typing import NamedTuple

from pypsa_gas.components.attributes import Attribute
from pypsa_gas.physics.constants import MW_PER_HORSEPOWER, NORM_PRESSURE

METRES = {"m": 1.0, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "µm": 1e-6}
METRES |= {"in": 0.0254, "ft": 0.3048, "yd": 0.9144, "mi": 1609.344}
NOMINAL = {"DN": "mm", "NPS": "in"}
BARS = {"bar": 1.0, "mbar": 1e-3, "Pa": 1e-5, "hPa": 1e-3, "kPa": 1e-2, "MPa": 10.0}
BARS |= {"psi": 0.06894757293168, "atm": NORM_PRESSURE}
SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": 86_400.0}
MEGAWATTS = {"MW": 1.0, "W": 1e-6, "kW": 1e-3, "GW": 1e3, "hp": MW_PER_HORSEPOWER}


def _per_time(amounts: dict[str, float], seconds: float = 1.0) -> dict[str, float]:
    """Return each amount per second, minute, hour and day, with its size per `seconds`."""
    return {
        f"{amount}/{time}": size * seconds / length
        for amount, size in amounts.items()
        for time, length in SECONDS.items()
    }


MEGAWATTS |= _per_time({"MWh": 3600.0, "kWh": 3.6, "GWh": 3.6e6, "MJ": 1.0, "GJ": 1e3})
FLOWS = _per_time({"kg": 1.0, "t": 1e3})
VOLUMES = _per_time({"Nm³": 1.0, "1000 Nm³": 1e3, "Mio Nm³": 1e6})
RATES = _per_time(BARS, 3600.0)
HEAT = {
    f"{unit}/{volume}": size
    for unit, size in (("MJ", 1.0), ("kWh", 3.6), ("kJ", 1e-3))
    for volume in ("m³", "Nm³")
}
MONEY = {
    f"{prefix}{name}": size
    for name in ("currency", "EUR", "€", "USD", "$", "GBP", "£")
    for prefix, size in (("", 1.0), ("k", 1e3), ("M", 1e6), ("million ", 1e6))
}
SHARES = {"-": 1.0, "1": 1.0, "pu": 1.0, "MW/MW": 1.0, "%": 0.01, "vol%": 0.01, "‰": 1e-3}
POSITIONS = {"deg": 1.0, "°": 1.0, "m": 1.0, "km": 1.0}
FAMILIES = METRES, BARS, FLOWS, MEGAWATTS, RATES, HEAT, MONEY

_SPELT_OUT = {"inch": "in", "inches": "in", "feet": "ft", "foot": "ft", "um": "μm", "zoll": "in"}
_SPELT_OUT |= dict.fromkeys(['"', "''", "′′", "”"], "in")
_SPELT_OUT |= {
    "mile": "mi",
    "miles": "mi",
    "degree": "deg",
    "degrees": "deg",
    "percent": "%",
    "pct": "%",
}
_SPELT_OUT |= {
    prefix + word: f"{prefix[:1]}m"
    for prefix in ("", "milli", "centi", "kilo")
    for word in ("meter", "metre", "meters", "metres")
}


class Conversion(NamedTuple):
    """The factor and the offset that turn a number into our unit."""

    factor: float = 1.0
    offset: float = 0.0
    basis: str = ""  # a flow as "volume" in norm m³/s or as "energy" in MW, which needs the fluid


def units_of(attribute: Attribute) -> dict[str, Conversion]:
    """Return the conversion from each unit that suits an attribute to its own."""
    family = POSITIONS if re.fullmatch("[xy][01]?", attribute.name) else SHARES
    if attribute.unit not in ("", *SHARES):
        families = (units for units in FAMILIES if attribute.unit in units)
        family = next(families, {attribute.unit: 1.0})
    own = family.get(attribute.unit, 1.0)
    units = {unit: Conversion(size / own) for unit, size in family.items()}
    if attribute.name == "diameter":
        units |= {name: units[unit] for name, unit in NOMINAL.items()}
    if family is BARS:
        # A difference of pressures is the same in gauge and in absolute terms.
        air = NORM_PRESSURE if attribute.rule == "pressure" else 0.0
        for unit, size in BARS.items():
            units |= {f"{unit}g": Conversion(size, air), f"{unit}a": Conversion(size)}
    if family is FLOWS:
        for basis, sizes in (("volume", VOLUMES), ("energy", MEGAWATTS)):
            units |= {unit: Conversion(size, 0.0, basis) for unit, size in sizes.items()}
    return units


def conversion(attribute: Attribute, unit: str) -> Conversion | None:
    """Return the conversion from a unit as people spell it, or None if it is unknown."""
    return _conversions_by_spelling(attribute).get(normalise_unit(unit)) if unit else Conversion()


@cache
def _conversions_by_spelling(attribute: Attribute) -> dict[str, Conversion]:
    return {normalise_unit(name): value for name, value in units_of(attribute).items()}


def normalise_unit(unit: str) -> str:
    """Return a unit without its letter case, punctuation and long spellings."""
    unit = re.sub(r"[\s()\[\]._,^]", "", unicodedata.normalize("NFKC", unit)).casefold()
    unit = re.sub(r"abs(olute)?$", "a", re.sub(r"(gauge|ü)$", "g", unit))
    unit = re.sub(r"/(hr|hour|day)$", lambda match: f"/{match[1][0]}", unit)
    return _SPELT_OUT.get(unit, unit)


_ALL_UNITS = {
    normalise_unit(unit) for family in (*FAMILIES, VOLUMES, SHARES, POSITIONS) for unit in family
}
_ALL_UNITS |= {normalise_unit(unit + end) for unit in BARS for end in "ga"}


def is_unit(text: str) -> bool:
    """Tell whether text is a unit of any attribute."""
    return normalise_unit(text) in _ALL_UNITS - {"-", "1"}
