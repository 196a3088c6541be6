"""A resistor with a fixed loss. One with a drag factor is a segment without volume."""

from __future__ import annotations

import numpy as np

from pypsa_gas.components.arcs import Arcs
from pypsa_gas.components.elements.modes import Condition, Mode, Switch, open_mode
from pypsa_gas.components.inputs import Elements


def _modes(resistors: Arcs) -> list[Mode]:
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


def _check(elements: Elements) -> None:
    resistors = elements.static
    unclear = (resistors.drag_factor.isna() == resistors.pressure_loss.isna()).to_numpy()
    elements.refuse(unclear, "Give exactly one of the two.", "drag_factor", "pressure_loss")
    lacking = ((resistors.drag_factor > 0) & resistors.diameter.isna()).to_numpy()
    elements.refuse(lacking, "A drag factor needs it, in m.", "diameter")


RESISTOR = Switch(_modes, check=_check)
