"""The properties of a network's fluids at a given pressure."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components.stored import frames
from pypsa_gas.errors import GasError
from pypsa_gas.physics import ratings
from pypsa_gas.physics.energy import Energy
from pypsa_gas.physics.fluids import MIN_Z, PRESETS, compressibility_factor

if TYPE_CHECKING:
    from pypsa import Network


def speed_of_sound(fluids: pd.DataFrame, pressure: np.ndarray) -> np.ndarray:
    """Return the speed of sound in m/s for each row of `fluids`.

    `pressure` is in bar, and its last axis runs over those rows.
    """
    z = compressibility_factor(
        fluids.compressibility.to_numpy(dtype=object),
        pressure,
        fluids.temperature.to_numpy(),
        fluids.pseudocritical_pressure.to_numpy(),
        fluids.pseudocritical_temperature.to_numpy(),
        fluids.compressibility_slope.to_numpy(),
    )
    if (wrong := z < MIN_Z).any():
        where = tuple(np.argwhere(wrong)[0])
        raise GasError(
            f"Fluid {fluids.index[where[-1]]!r}: its compressibility is {z[where]:.2f} at "
            f"{pressure[where]:g} bar, outside the correlation's range. Check its data, or give "
            "speed_of_sound."
        )
    return fluids.speed_of_sound.to_numpy() * np.sqrt(z)


def squared_speed_of_sound(fluids: pd.DataFrame) -> np.ndarray:
    """Return a₀, a₁ and a₂ of c² = a₀ + a₁·p + a₂·p², as three rows.

    Every correlation is a parabola at most, so three pressures give it exactly.
    """
    at = np.array([0.0, 5.0, 10.0])
    squares = speed_of_sound(fluids, np.repeat(at[:, None], len(fluids), axis=1)) ** 2
    first, second = (squares[1] - squares[0]) / 5, (squares[2] - 2 * squares[1] + squares[0]) / 50
    return np.array([squares[0], first - 5 * second, second])


def relative_capacity(fluids: pd.DataFrame, pressure: np.ndarray) -> np.ndarray:
    """Return the MW that a pipe carries of each fluid, for each MW of its rating.

    Ratings are for natural gas, so they hold for that preset at any pressure.
    """
    natural_gas = pd.Series(PRESETS["gas"])
    sound = speed_of_sound(fluids, pressure)
    relative = ratings.relative_capacity(fluids.heating_value.to_numpy(), sound)
    return np.where((fluids[natural_gas.index] == natural_gas).all(axis=1), 1.0, relative)


def energy_of(n: Network, fluids: pd.Series) -> Energy:
    """Return the energy of the fluids with these names, under the same index."""
    return Energy(fluids.map(frames.table(n, "Fluid").heating_value).astype(float))
