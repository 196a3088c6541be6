"""The kinds of switch. A new one needs its modes beside this file, and a row here."""

from __future__ import annotations

from pypsa_gas.components.arrays.arcs import Arcs
from pypsa_gas.components.elements.fittings import RESISTOR, SHORT_PIPE, VALVE
from pypsa_gas.components.elements.modes import Mode
from pypsa_gas.components.elements.stations import COMPRESSOR, REGULATOR

SWITCHES = {
    "Compressor": COMPRESSOR,
    "Valve": VALVE,
    "Regulator": REGULATOR,
    "Resistor": RESISTOR,
    "ShortPipe": SHORT_PIPE,
}


def modes_of(arcs: Arcs) -> list[Mode]:
    return SWITCHES[arcs.kind].modes(arcs)
