"""Conversion between mass and energy: kg/s and kg in pipes, and MW and MWh in PyPSA."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pypsa_gas.physics.constants import SECONDS_PER_HOUR


@dataclass(frozen=True)
class Energy:
    """A converter between mass and energy, by the heating value at some places.

    The places run along the last axis of what is converted.
    """

    heating_value: Any  # MJ/kg: a number, an array or a Series

    def __getitem__(self, places: Any) -> Energy:
        return Energy(self.heating_value[places])

    def mw(self, kg_per_s: Any) -> Any:
        return kg_per_s * self.heating_value

    def kg_per_s(self, mw: Any) -> Any:
        return mw / self.heating_value

    def mwh(self, kg: Any) -> Any:
        return self.mw(kg) / SECONDS_PER_HOUR

    def kg(self, mwh: Any) -> Any:
        return self.kg_per_s(mwh) * SECONDS_PER_HOUR

    # A price converts the other way round from its quantity.
    price_per_mw, price_per_kg_per_s = kg_per_s, mw
