"""The properties of a network's fluids at a given pressure."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components.stored import frames
from pypsa_gas.errors import GasError
from pypsa_gas.physics import ratings
from pypsa_gas.physics.constants import PASCAL_PER_BAR
from pypsa_gas.physics.energy import Energy
from pypsa_gas.physics.fluids import (
    CRITICAL_POINT_OF_CO2,
    LIQUID,
    LIQUID_PRESSURES,
    MIN_Z,
    PRESET_ALIASES,
    PRESETS,
    compressibility_factor,
    highest_valid_pressure,
    liquid_density,
)

if TYPE_CHECKING:
    from pypsa import Network


HYDROGEN_FEED_PRESSURE = 30.0  # bar, as electrolysers and reformers give it


def speed_of_sound(fluids: pd.DataFrame, pressure: np.ndarray) -> np.ndarray:
    """Return the speed of sound in m/s for each row of `fluids`.

    `pressure` is in bar, and its last axis runs over those rows.
    """
    z = compressibility_factor(
        fluids.compressibility.to_numpy(dtype=object),
        pressure,
        temperature := fluids.temperature.to_numpy(),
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
    # A liquid's gives its density at this pressure alone.
    of_liquid = (
        pressure
        * PASCAL_PER_BAR
        / liquid_density(np.clip(pressure, *LIQUID_PRESSURES), temperature)
    )
    return np.where(
        is_liquid(fluids), np.sqrt(np.abs(of_liquid)), fluids.speed_of_sound.to_numpy() * np.sqrt(z)
    )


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


def is_liquid(fluids: pd.DataFrame) -> np.ndarray:
    return fluids.compressibility.to_numpy(dtype=object) == LIQUID


def usual_feed_pressure(fluids: pd.DataFrame, of_grid: np.ndarray | float) -> np.ndarray:
    """Return the bar at which each fluid is supplied.

    Hydrogen is made at a low pressure. Other gases arrive at the pressure of their grid.
    """
    names = fluids.index.astype(str).str.lower().map(PRESET_ALIASES)
    return np.where((names == "H2") | (fluids.molar_mass < 2.1), HYDROGEN_FEED_PRESSURE, of_grid)


def refuse_beyond_range(fluids: pd.DataFrame, pressure: np.ndarray, places: pd.Index) -> None:
    """Refuse a gas whose equation of state fails below the highest `pressure` of its place."""
    critical = fluids[["pseudocritical_pressure", "pseudocritical_temperature"]].to_numpy()
    is_co2 = fluids.index.astype(str).str.lower().map(PRESET_ALIASES) == "CO2"
    correlation = fluids.compressibility.to_numpy(dtype=object)
    critical = np.where(np.isin(correlation, ["papay", "aga"])[:, None], critical, np.nan)
    critical = np.where(is_co2[:, None], CRITICAL_POINT_OF_CO2, critical)
    highest = highest_valid_pressure(correlation, fluids.temperature.to_numpy(), *critical.T)
    for k in np.flatnonzero(pressure > highest):
        raise GasError(
            f"{places[k]}: its pressure may reach {pressure[k]:g} bar, but at "
            f"{fluids.temperature.iloc[k]:g} K the equation of state of {fluids.index[k]!r} holds "
            f"only up to {highest[k]:.0f} bar. Give a lower pressure_max. For dense CO2, use a "
            "Corridor with the preset 'CO2'."
        )


def energy_of(n: Network, fluids: pd.Series) -> Energy:
    """Return the energy of the fluids with these names, under the same index."""
    return Energy(fluids.map(frames.table(n, "Fluid").heating_value).astype(float))
