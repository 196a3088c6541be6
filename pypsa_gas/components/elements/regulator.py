"""A regulator lowers the pressure."""

from __future__ import annotations

from pypsa_gas.components.arcs import Arcs
from pypsa_gas.components.elements.modes import Condition, Mode, Switch
from pypsa_gas.components.elements.stations import station_modes


def _modes(regulators: Arcs) -> list[Mode]:
    """Return a regulator's modes. While it is active, drop_min ≤ p_in − p_out ≤ drop_max."""
    drop = Condition(1.0, -1.0, regulators["drop_min"], regulators["drop_max"])
    return station_modes(regulators, [drop])


REGULATOR = Switch(_modes, limit="pressure limit", settings="pressure_out_set")
