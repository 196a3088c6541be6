"""A valve is open or closed."""

from __future__ import annotations

from pypsa_gas.components.arcs import Arcs
from pypsa_gas.components.elements.modes import Condition, Mode, Switch, allows, open_mode


def _modes(valves: Arcs) -> list[Mode]:
    """Return a valve's modes.

    When it is open, p_in = p_out. When it is closed, nothing flows and |p_in − p_out| ≤ drop_max.
    """
    held = Condition(1.0, -1.0, -valves["drop_max"], valves["drop_max"])
    return [
        open_mode(valves, allows(valves, "open")),
        Mode("closed", allows(valves, "closed"), conditions=[held]),
    ]


VALVE = Switch(_modes)
