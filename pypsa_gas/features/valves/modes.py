"""The modes of valves, regulators, resistors with a fixed loss, and short pipes.

A valve is open or closed, as it is told or, for a check valve, as the gas pushes it. A resistor
with a drag factor is no switch but a segment without volume. A short pipe has p_in = p_out.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_gas.components.arrays.arcs import Arcs
from pypsa_gas.components.attributes import STATE_CODES
from pypsa_gas.components.editing.inputs import Elements
from pypsa_gas.components.modes import (
    Condition,
    Mode,
    Switch,
    allows,
    has_state,
    open_mode,
    station_modes,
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


def _regulator_modes(regulators: Arcs) -> list[Mode]:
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


def _check_regulators(regulators: Elements) -> None:
    auto = regulators.values("state") == STATE_CODES["auto"]
    lacking = auto & np.isnan(regulators.values("pressure_out_set"))
    regulators.refuse(lacking, "Give the pressure to hold, in bar.", "state", "pressure_out_set")


REGULATOR = Switch(
    _regulator_modes, check=_check_regulators, limit="pressure limit", settings="pressure_out_set"
)
