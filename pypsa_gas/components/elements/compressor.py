"""A compressor raises the pressure, and draws its shaft power or burns a share of its flow."""

from __future__ import annotations

import numpy as np

from pypsa_gas.components.arcs import Arcs
from pypsa_gas.components.attributes import BYPASS, STATE_CODES
from pypsa_gas.components.drives import compression_of, has_drive
from pypsa_gas.components.elements.modes import Condition, Mode, Switch
from pypsa_gas.components.elements.stations import station_modes
from pypsa_gas.components.flows import Flows
from pypsa_gas.components.inputs import Elements


def _modes(compressors: Arcs) -> list[Mode]:
    """Return a compressor's modes.

    While it is active, ratio_min · p_in ≤ p_out ≤ ratio_max · p_in: the paper's (28f).
    """
    ratio_min, ratio_max = compressors["ratio_min"], compressors["ratio_max"]
    fixed = np.where(ratio_min == ratio_max, ratio_min, compressors["ratio_set"])
    conditions = [
        Condition(-np.where(np.isnan(fixed), ratio_min, np.nan), 1.0, low=0.0),
        Condition(-np.where(np.isnan(fixed), ratio_max, np.nan), 1.0, high=0.0),
        Condition(-fixed, 1.0, 0.0, 0.0),
    ]
    return station_modes(compressors, conditions, BYPASS)


def _check(compressors: Elements) -> None:
    static = compressors.static
    driven = static.drive_efficiency.notna().to_numpy()
    twice = driven & (static.fuel_fraction != 0).to_numpy()
    remedy = "Both would draw the fuel. Set fuel_fraction to 0."
    compressors.refuse(twice, remedy, "drive_efficiency", "fuel_fraction")
    powered = driven | np.isfinite(compressors.values("power_max")).any(axis=0)
    remedy = "With drive_efficiency or power_max, give 1 or more. A Regulator lowers the pressure."
    compressors.refuse(powered & (compressors.values("ratio_min") < 1), remedy, "ratio_min")


def _outputs(flows: Flows, compressors: Arcs) -> dict[str, np.ndarray]:
    inlet, outlet = flows.pressure[:, compressors.node0], flows.pressure[:, compressors.node1]
    running = flows.switch_state["Compressor"] == STATE_CODES["active"]
    compressed = np.where(running, np.maximum(flows.switch_flow["Compressor"], 0.0), 0.0)
    head = compression_of(flows.grid, compressors).head(inlet, np.maximum(outlet, inlet))
    flat = compressed * flows.grid.heating_value[compressors.node0] * compressors["fuel_fraction"]
    paid_for = compressed * head if flows.drive_power is None else flows.drive_power
    return {
        "ratio": outlet / inlet,
        "shaft_power": compressed * head,
        "fuel": np.where(has_drive(compressors), paid_for / compressors["drive_efficiency"], flat),
    }


COMPRESSOR = Switch(
    _modes,
    check=_check,
    outputs=_outputs,
    limit="ratio or pressure limit",
    settings="ratio_set or pressure_out_set",
)
