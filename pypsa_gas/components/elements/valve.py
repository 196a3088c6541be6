"""A valve is open or closed, as it is told or, for a check valve, as the gas pushes it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_gas.components.arcs import Arcs
from pypsa_gas.components.elements.modes import (
    Condition,
    Mode,
    Switch,
    allows,
    has_state,
    open_mode,
)


def _modes(valves: Arcs) -> list[Mode]:
    """Return a valve's modes.

    When it is open, p_in = p_out. When it is closed, nothing flows and |p_in − p_out| ≤ drop_max.
    A check valve is open only to forward flow, and closed only while p_in ≤ p_out.
    """
    check = has_state(valves, "check")
    held = Condition(1.0, -1.0, -valves["drop_max"], np.where(check, 0.0, valves["drop_max"]))
    opened = open_mode(valves, allows(valves, "open") | check)
    return [
        replace(opened, flow_min=np.maximum(opened.flow_min, np.where(check, 0.0, -np.inf))),
        Mode("closed", allows(valves, "closed") | check, conditions=[held]),
    ]


VALVE = Switch(_modes)
