"""The modes of a compressor, which is active in one direction, bypassed or closed."""

from __future__ import annotations

import numpy as np

from pypsa_gas.components.arrays.arcs import Arcs
from pypsa_gas.components.attributes import BYPASS
from pypsa_gas.components.editing.inputs import Elements
from pypsa_gas.components.modes import (
    Condition,
    Mode,
    Switch,
    station_modes,
)
from pypsa_gas.errors import GasError
from pypsa_gas.features.compressors.envelopes import BadEnvelope, configurations
from pypsa_gas.features.compressors.machines import Machines


def _compressor_modes(compressors: Arcs) -> list[Mode]:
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


def _check_compressors(compressors: Elements) -> None:
    static = compressors.static
    driven = static.drive_efficiency.notna().to_numpy()
    twice = driven & (static.fuel_fraction != 0).to_numpy()
    remedy = "Both would draw the fuel. Set fuel_fraction to 0."
    compressors.refuse(twice, remedy, "drive_efficiency", "fuel_fraction")
    powered = driven | np.isfinite(compressors.values("power_max")).any(axis=0)
    remedy = (
        "With a drive or a power_max, give 1 or more. A Regulator lowers the pressure, and so "
        "does an ideal compressor, with fuel_fraction=0."
    )
    compressors.refuse(powered & (compressors.values("ratio_min") < 1), remedy, "ratio_min")
    bare = ((static.envelope == "") & static.envelope_pressure.notna()).to_numpy()
    compressors.refuse(bare, "Give an envelope, or leave that out.", "envelope_pressure")
    for name, station in static[static.envelope != ""].iterrows():
        try:
            configurations(station.envelope, station.isentropic_efficiency)
        except BadEnvelope as error:
            raise GasError(f"Compressor {name!r}, envelope: {error}") from None


COMPRESSOR = Switch(
    _compressor_modes,
    check=_check_compressors,
    configurations=Machines.of,
    limit="ratio or pressure limit",
    settings="ratio_set or pressure_out_set",
)
