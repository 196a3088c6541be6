"""How valves, regulators, resistors and short pipes take part in checks and the model."""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar

from pypsa_gas.components.editing.inputs import Elements
from pypsa_gas.features import Feature
from pypsa_gas.features.valves.combinations import demands
from pypsa_gas.features.valves.equations import add_combinations
from pypsa_gas.features.valves.modes import REGULATOR, RESISTOR, SHORT_PIPE, VALVE
from pypsa_gas.model.gas import GasModel

if TYPE_CHECKING:
    from pypsa import Network


class ValveFeature(Feature):
    switches: ClassVar = {
        "Valve": VALVE,
        "Regulator": REGULATOR,
        "Resistor": RESISTOR,
        "ShortPipe": SHORT_PIPE,
    }

    def check(self, n: Network, elements: Elements) -> None:
        if "combinations" in elements.static:
            demands(elements.kind, elements.static)

    def define(self, n: Network, gas: GasModel) -> None:
        super().define(n, gas)
        add_combinations(gas.build, gas.grid, gas.switches, gas.widest_flow)


FEATURE = ValveFeature()
