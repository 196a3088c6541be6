"""A compressor raises the pressure, and burns a share of its flow at its Link's third port."""

from __future__ import annotations

import numpy as np

from pypsa_gas.components.arcs import Arcs
from pypsa_gas.components.attributes import BYPASS, STATE_CODES
from pypsa_gas.components.elements.modes import Condition, Mode, Switch
from pypsa_gas.components.elements.stations import station_modes
from pypsa_gas.components.flows import Flows
from pypsa_gas.components.fluids import speed_of_sound
from pypsa_gas.physics.fluids import shaft_power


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


def _outputs(flows: Flows, compressors: Arcs) -> dict[str, np.ndarray]:
    fluids = flows.grid.fluids.iloc[compressors.node0]
    inlet = flows.pressure[:, compressors.node0]
    ratio = flows.pressure[:, compressors.node1] / inlet
    running = flows.switch_state["Compressor"] == STATE_CODES["active"]
    compressed = np.where(running, np.maximum(flows.switch_flow["Compressor"], 0.0), 0.0)
    return {
        "ratio": ratio,
        "shaft_power": shaft_power(
            compressed,
            ratio,
            speed_of_sound(fluids, inlet),
            fluids.isentropic_exponent.to_numpy(),
            compressors["isentropic_efficiency"],
        ),
        "fuel": compressed * fluids.heating_value.to_numpy() * compressors["fuel_fraction"],
    }


COMPRESSOR = Switch(
    _modes,
    outputs=_outputs,
    limit="ratio or pressure limit",
    settings="ratio_set or pressure_out_set",
)
