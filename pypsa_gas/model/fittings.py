"""Valves, short pipes, and resistors with a fixed loss."""

from __future__ import annotations

import numpy as np

from pypsa_gas.components.grid import Arcs
from pypsa_gas.model.modes import EQUAL_PRESSURES, Condition, Mode, allows


def valve_modes(valves: Arcs) -> list[Mode]:
    held = Condition(1.0, -1.0, -valves["drop_max"], valves["drop_max"])
    return [
        _open(valves, allows(valves, "open")),
        Mode("closed", allows(valves, "closed"), conditions=[held]),
    ]


def short_pipe_modes(short_pipes: Arcs) -> list[Mode]:
    return [_open(short_pipes, short_pipes.active)]


def resistor_modes(resistors: Arcs) -> list[Mode]:
    """The loss has the sign of the flow; a smaller difference in pressure moves no gas."""
    loss = np.nan_to_num(resistors["pressure_loss"])
    low, high = resistors["flow_min"], resistors["flow_max"]
    lossy = resistors.active & (loss > 0)
    forward, backward = Condition(1.0, -1.0, loss, loss), Condition(-1.0, 1.0, loss, loss)
    still = Condition(1.0, -1.0, -loss, loss)
    return [
        _open(resistors, ~lossy),
        Mode("forward", lossy & (high > 0), np.maximum(low, 0.0), high, [forward]),
        Mode("backward", lossy & (low < 0), low, np.minimum(high, 0.0), [backward]),
        Mode("closed", lossy & (low <= 0) & (high >= 0), conditions=[still]),
    ]


def _open(arcs: Arcs, allowed: np.ndarray) -> Mode:
    return Mode("open", allowed, arcs["flow_min"], arcs["flow_max"], [EQUAL_PRESSURES])
