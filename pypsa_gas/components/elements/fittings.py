"""Fittings: valves, resistors with a fixed loss, and short pipes.

A valve is open or closed, as it is told or, for a check valve, as the gas pushes it. A resistor
with a drag factor is no switch but a segment without volume. A short pipe has p_in = p_out.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_gas.components.arrays.arcs import Arcs
from pypsa_gas.components.editing.inputs import Elements
from pypsa_gas.components.elements.modes import (
    Condition,
    Mode,
    Switch,
    allows,
    has_state,
    open_mode,
)


def _valve_modes(valves: Arcs) -> list[Mode]:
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


VALVE = Switch(_valve_modes)


def _resistor_modes(resistors: Arcs) -> list[Mode]:
    """Return the modes of a resistor with a fixed loss of pressure.

    The loss has the sign of the flow, and a smaller difference in pressure moves no gas.
    """
    loss = np.nan_to_num(resistors["pressure_loss"])
    low, high = resistors["flow_min"], resistors["flow_max"]
    lossy = resistors.active & (loss > 0)
    forward, backward = Condition(1.0, -1.0, loss, loss), Condition(-1.0, 1.0, loss, loss)
    still = Condition(1.0, -1.0, -loss, loss)
    return [
        open_mode(resistors, ~lossy),
        Mode("forward", lossy & (high > 0), np.maximum(low, 0.0), high, [forward]),
        Mode("backward", lossy & (low < 0), low, np.minimum(high, 0.0), [backward]),
        Mode("closed", lossy & (low <= 0) & (high >= 0), conditions=[still]),
    ]


def _check_resistors(elements: Elements) -> None:
    resistors = elements.static
    unclear = (resistors.drag_factor.isna() == resistors.pressure_loss.isna()).to_numpy()
    elements.refuse(unclear, "Give exactly one of the two.", "drag_factor", "pressure_loss")
    lacking = ((resistors.drag_factor > 0) & resistors.diameter.isna()).to_numpy()
    elements.refuse(lacking, "A drag factor needs it, in m.", "diameter")


RESISTOR = Switch(_resistor_modes, check=_check_resistors)


SHORT_PIPE = Switch(lambda short_pipes: [open_mode(short_pipes)])
