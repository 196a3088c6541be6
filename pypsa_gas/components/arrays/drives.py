"""The compressors whose shaft power takes part in a solve, through a drive or a limit."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.arcs import Arcs
from pypsa_gas.components.arrays.fluids import squared_speed_of_sound
from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.physics.compression import Compression


def has_drive(compressors: Arcs) -> np.ndarray:
    return ~np.isnan(compressors["drive_efficiency"])


def has_envelope(compressors: Arcs) -> np.ndarray:
    return np.asarray(compressors["envelope"] != "", dtype=bool)


def is_powered(compressors: Arcs) -> np.ndarray:
    return has_drive(compressors) | np.isfinite(compressors["power_max"]).any(axis=0)


def is_metered(compressors: Arcs) -> np.ndarray:
    """Return whether each may draw anything but the fuel_fraction of its flow."""
    recycles = has_envelope(compressors) & (compressors["fuel_fraction"] > 0)
    return has_drive(compressors) | (compressors["fuel_no_load"] > 0) | recycles


def driven(grid: Grid) -> Arcs:
    """Return the compressors that draw through a Generator."""
    compressors = grid.switches["Compressor"]
    return compressors.where(is_metered(compressors))


def compression_of(grid: Grid, compressors: Arcs) -> list[Compression]:
    """Return that of the own gas at each inlet, and then that of each injected gas."""
    every = grid.blend.beside(grid.fluids.iloc[compressors.node0])
    return [_compression(fluids, compressors) for fluids in every]


def _compression(fluids: pd.DataFrame, compressors: Arcs) -> Compression:
    exponent = 1 - 1 / fluids.isentropic_exponent.to_numpy()
    divisor = exponent * compressors["isentropic_efficiency"] * 1e6
    return Compression(squared_speed_of_sound(fluids) / divisor, exponent)
