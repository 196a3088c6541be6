"""A regulator lowers the pressure."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_gas.components.arcs import Arcs
from pypsa_gas.components.attributes import STATE_CODES
from pypsa_gas.components.elements.modes import Condition, Mode, Switch, has_state
from pypsa_gas.components.elements.stations import station_modes
from pypsa_gas.components.inputs import Elements


def _modes(regulators: Arcs) -> list[Mode]:
    """Return a regulator's modes. While it is active, drop_min ≤ p_in − p_out ≤ drop_max.

    One that acts by itself is in whichever of these holds:

        active   p_out = set point
        closed   p_out ≥ set point
        open     p_out ≤ set point,  p_out = p_in − drop_min
        closed   p_out ≤ set point,  p_out ≥ p_in − drop_min, since gas cannot flow back
    """
    least, auto = regulators["drop_min"], has_state(regulators, "auto")
    drop = Condition(1.0, -1.0, least, regulators["drop_max"])
    active, bypass, closed = station_modes(regulators, [drop])
    set_point = np.where(auto, regulators["pressure_out_set"], np.nan)
    below, above = Condition(0.0, 1.0, high=set_point), Condition(0.0, 1.0, low=set_point)
    wide_open, starved = Condition(1.0, -1.0, least, least), Condition(1.0, -1.0, high=least)
    return [
        replace(active, allowed=active.allowed | auto),
        bypass,
        replace(closed, allowed=closed.allowed | auto, conditions=[above]),
        Mode("open", auto, active.flow_min, active.flow_max, [below, wide_open]),
        Mode("closed", auto, conditions=[below, starved], variant="_starved"),
    ]


def _check(regulators: Elements) -> None:
    auto = regulators.values("state") == STATE_CODES["auto"]
    lacking = auto & np.isnan(regulators.values("pressure_out_set"))
    regulators.refuse(lacking, "Give the pressure to hold, in bar.", "state", "pressure_out_set")


REGULATOR = Switch(_modes, check=_check, limit="pressure limit", settings="pressure_out_set")
