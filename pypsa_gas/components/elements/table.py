"""The kinds of switch. A new one needs a file here, and a row in this table."""

from __future__ import annotations

from pypsa_gas.components.arcs import Arcs
from pypsa_gas.components.elements.compressor import COMPRESSOR
from pypsa_gas.components.elements.modes import Mode
from pypsa_gas.components.elements.regulator import REGULATOR
from pypsa_gas.components.elements.resistor import RESISTOR
from pypsa_gas.components.elements.short_pipe import SHORT_PIPE
from pypsa_gas.components.elements.valve import VALVE

SWITCHES = {
    "Compressor": COMPRESSOR,
    "Valve": VALVE,
    "Regulator": REGULATOR,
    "Resistor": RESISTOR,
    "ShortPipe": SHORT_PIPE,
}


def modes_of(arcs: Arcs) -> list[Mode]:
    return SWITCHES[arcs.kind].modes(arcs)
