"""The compressors whose shaft power takes part in a solve, through a drive or a limit."""

from __future__ import annotations

from typing import TypeVar

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.arcs import Arcs
from pypsa_gas.components.arrays.fluids import squared_speed_of_sound
from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.features.compressors.compression import Compression
from pypsa_gas.model.linear import Linear

# Numbers, or the expressions of a model.
Values = TypeVar("Values", np.ndarray, Linear)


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


def drive_draw(compressors: Arcs, power: Values, running: Values) -> Values:
    """Return the MW that drives without an envelope draw: W / drive_efficiency + fuel_no_load."""
    per_power = np.nan_to_num(1 / compressors["drive_efficiency"])
    return power * per_power + running * (compressors["fuel_no_load"] * ~has_envelope(compressors))


def fuel_buses(compressors: Arcs) -> pd.Index:
    """Return the bus at which each draws, which by default is its inlet."""
    given = compressors["fuel_bus"]
    return pd.Index(np.where(given == "", compressors["bus0"], given))
