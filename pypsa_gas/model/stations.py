"""Compressors and regulators: active in one direction, bypassed, or closed."""

from __future__ import annotations

import numpy as np

from pypsa_gas.components.grid import Arcs
from pypsa_gas.components.transport import BYPASS, may_bypass
from pypsa_gas.model.modes import EQUAL_PRESSURES, Condition, Mode, allows


def compressor_modes(compressors: Arcs) -> list[Mode]:
    """ratio_min · p_in ≤ p_out ≤ ratio_max · p_in. Its Link's third port burns the fuel."""
    ratio_min, ratio_max = compressors["ratio_min"], compressors["ratio_max"]
    fixed = np.where(ratio_min == ratio_max, ratio_min, compressors["ratio_set"])
    conditions = [
        Condition(-np.where(np.isnan(fixed), ratio_min, np.nan), 1.0, low=0.0),
        Condition(-np.where(np.isnan(fixed), ratio_max, np.nan), 1.0, high=0.0),
        Condition(-fixed, 1.0, 0.0, 0.0),
    ]
    return _station_modes(compressors, conditions, BYPASS)


def regulator_modes(regulators: Arcs) -> list[Mode]:
    """drop_min ≤ p_in − p_out ≤ drop_max."""
    drop = Condition(1.0, -1.0, regulators["drop_min"], regulators["drop_max"])
    return _station_modes(regulators, [drop], "")


def _station_modes(stations: Arcs, conditions: list[Condition], bypass_link: str) -> list[Mode]:
    flow_min, flow_max = stations["flow_min"], stations["flow_max"]
    limits = [
        Condition(1.0, 0.0, low=stations["pressure_in_min"]),
        Condition(0.0, 1.0, high=stations["pressure_out_max"]),
        Condition(0.0, 1.0, stations["pressure_out_set"], stations["pressure_out_set"]),
    ]
    forward = np.maximum(flow_min, 0.0)
    return [
        Mode("active", allows(stations, "active"), forward, flow_max, conditions + limits),
        Mode("bypass", may_bypass(stations), flow_min, flow_max, [EQUAL_PRESSURES], bypass_link),
        Mode("closed", allows(stations, "closed")),
    ]
