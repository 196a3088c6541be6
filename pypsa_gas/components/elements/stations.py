"""What compressors and regulators share: they are active in one direction, bypassed, or closed."""

from __future__ import annotations

import numpy as np

from pypsa_gas.components.arcs import Arcs
from pypsa_gas.components.attributes import STATE_CODES
from pypsa_gas.components.elements.modes import EQUAL_PRESSURES, Condition, Mode, allows


def station_modes(stations: Arcs, conditions: list[Condition], bypass_link: str = "") -> list[Mode]:
    """Return a station's three modes: active, bypassed and closed.

    While it is active, flow ≥ 0 (the paper's 28e) and `conditions` hold.
    """
    may_bypass = (stations["state"] == STATE_CODES["bypass"]) | (
        allows(stations, "bypass") & stations["can_bypass"]
    )
    flow_min, flow_max = stations["flow_min"], stations["flow_max"]
    limits = [
        Condition(1.0, 0.0, low=stations["pressure_in_min"]),
        Condition(0.0, 1.0, high=stations["pressure_out_max"]),
        Condition(0.0, 1.0, stations["pressure_out_set"], stations["pressure_out_set"]),
    ]
    forward = np.maximum(flow_min, 0.0)
    return [
        Mode("active", allows(stations, "active"), forward, flow_max, conditions + limits),
        Mode("bypass", may_bypass, flow_min, flow_max, [EQUAL_PRESSURES], bypass_link),
        Mode("closed", allows(stations, "closed")),
    ]
