"""The kinds of gas element, and their attributes as each `attributes.csv` declares them."""

from __future__ import annotations

import csv
import math
from dataclasses import dataclass
from functools import cache
from importlib import import_module, resources

from pypsa_gas.features import FOLDERS

# The PyPSA component that holds each kind, and the name of its table under `n.gas`.
KINDS = {"Fluid": ("Carrier", "fluids"), "Node": ("Bus", "nodes")}
_FEATURES = [f"pypsa_gas.features.{folder}" for folder in FOLDERS]
KINDS |= dict(row for own in _FEATURES for row in getattr(import_module(own), "KINDS", {}).items())
# These join two nodes of one fluid.
LINKS = tuple(kind for kind, (host, _) in KINDS.items() if host == "Link" and kind != "Injection")
# These take every input of the PyPSA component that holds them.
IN_FULL = ("Corridor", "Injection", "Storage")
# These are handled like the user's own components, whose dispatch the gas network must follow.
LIKE_THE_USERS = ("Injection", "Storage")
# An arc ties the pressures of its two nodes together. A corridor's stations keep them apart.
ARCS = tuple(kind for kind in LINKS if kind != "Corridor")
BUILDABLE = ("Pipe", "Compressor")
GROUPS = {
    "Link": LINKS,
    "Arc": ARCS,
    "Station": ("Compressor", "Regulator"),
    "Buildable": BUILDABLE,
    "Switch": ("Compressor", "Regulator", "Valve"),
}

# Attributes with a structure of their own, which PyPSA's files hold as text.
IN_JSON = ("envelope", "combinations", "withdrawal_curve", "injection_curve")

# Prefix of the copies of the limits that we gave a Link. A limit that differs from its copy is
# the user's, and holds under gas physics too.
GIVEN = "gas_"
KIND_COLUMN = "gas_kind"
# Is 1 for a Fluid that was given co2_emissions, which tells a stated 0 from PyPSA's default.
STATED_CO2 = "gas_co2_stated"
# Marks the Links that are corridors for one solve alone. The user's network never has this column.
TEMPORARY_COLUMN = "gas_temporary"

# What is added to an element's name for the PyPSA components that belong to it.
LINEPACK, BYPASS, DRIVE = " linepack", " bypass", " drive"
SECOND_DRIVE, LIFT, EXHAUST = " second drive", " lift", " exhaust"
# A coupled plant names its gas node in this column, and draws through the Link with this suffix.
COUPLED_NODE, FUEL, IDLING = "gas_node", " fuel", " idling"
# What a coupled plant burns whatever it makes: MW while it is on, and MWh for each start.
FIXED_FUEL = ("fuel_no_load", "fuel_start_up")
# With a number, the Link series that holds the mean pressure in that section of each corridor.
SECTION_PRESSURE = "gas_section_pressure_"

# PyPSA's time series hold numbers, so saved networks depend on these codes.
STATE_CODES = {
    "closed": 0,
    "open": 1,
    "active": 2,
    "bypass": 3,
    "free": 4,
    "forward": 5,
    "backward": 6,
    "check": 7,
    "auto": 8,
}
STATE_NAMES = {float(code): name for name, code in STATE_CODES.items()}


@dataclass(frozen=True)
class Attribute:
    name: str
    type: str  # number, text, flag or state
    unit: str
    default: float | str | bool
    varies: bool
    role: str  # required, input or output
    rule: str  # a name in `checks.RULES`, or choices separated by |
    meaning: str


def _default(row: dict[str, str]) -> float | str | bool:
    if row["type"] == "number":
        return float(row["default"]) if row["default"] else math.nan
    return row["default"] == "True" if row["type"] == "flag" else row["default"]


@cache
def _schema() -> list[dict[str, str]]:
    """Return the rows that all kinds share, and then those of each feature."""
    files = (resources.files(own) / "attributes.csv" for own in (__package__, *_FEATURES))
    texts = (file.read_text(encoding="utf-8") for file in files if file.is_file())
    return [row for text in texts for row in csv.DictReader(text.splitlines())]


@cache
def attributes(kind: str) -> dict[str, Attribute]:
    """Return the input and output attributes of one kind of element, by name."""
    return {
        row["attribute"]: Attribute(
            row["attribute"],
            row["type"],
            row["unit"],
            _default(row),
            row["varies"] == "yes",
            row["role"],
            row["rule"],
            row["meaning"],
        )
        for row in _schema()
        if kind in GROUPS.get(row["kind"], (row["kind"],))
    }


@cache
def inputs(kind: str) -> dict[str, Attribute]:
    return {name: a for name, a in attributes(kind).items() if a.role != "output"}


@cache
def outputs(kind: str) -> dict[str, Attribute]:
    return {name: a for name, a in attributes(kind).items() if a.role == "output"}


def host(kind: str) -> str:
    return KINDS[kind][0]
