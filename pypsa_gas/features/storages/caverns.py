"""A store of one volume, whose fill is the gas between two pressures."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.fluids import speed_of_sound
from pypsa_gas.physics.constants import PASCAL_PER_BAR
from pypsa_gas.physics.fluids import ideal_speed_of_sound, shaft_power, stages

# Each curve is sampled at this many pressures.
SAMPLES = 129
# A second line is worth its rows if the first gives away more than this share of the rate.
CLOSE_ENOUGH = 0.01


@dataclass(frozen=True)
class Caverns:
    """The gas in stores with pressures. The last axis of each array runs over them."""

    table: pd.DataFrame
    fluids: pd.DataFrame

    def density(self, pressure: np.ndarray) -> np.ndarray:
        """Return the kg/m³ at the cavern's temperature. A given speed of sound holds there too."""
        fluids, temperature = self.fluids, self.table.temperature.to_numpy()
        ideal = ideal_speed_of_sound(fluids.molar_mass.to_numpy(), temperature)
        sound = fluids.speed_of_sound.where(fluids.compressibility == "constant", ideal)
        warm = fluids.assign(temperature=temperature, speed_of_sound=sound.to_numpy())
        return pressure * PASCAL_PER_BAR / speed_of_sound(warm, pressure) ** 2

    @cached_property
    def _pressures(self) -> np.ndarray:
        return np.linspace(self.table.pressure_min, self.table.pressure_max, SAMPLES)

    def fill(self, pressure: np.ndarray) -> np.ndarray:
        empty, full = self.density(self._pressures[[0, -1]])
        return (self.density(pressure) - empty) / (full - empty)

    def pressure(self, fill: np.ndarray) -> np.ndarray:
        """Return the bar at which each has this fill. Density is almost linear in pressure."""
        low, high = self._pressures[[0, -1]]
        pressure = low + fill * (high - low)
        for _ in range(20):
            pressure = pressure + (fill - self.fill(pressure)) * (high - low)
        return pressure

    def fill_per_bar(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a and b of two lines a + b·fill, the least of which is just below dfill/dp.

        Where one line will do, both are the same.
        """
        fill, middle = self.fill(self._pressures), SAMPLES // 2
        slope = np.gradient(fill, axis=0, edge_order=2) / (self._pressures[1] - self._pressures[0])
        chord = slope[0] + (slope[-1] - slope[0]) * fill[middle]
        knee = np.where(slope[middle] > chord * (1 + CLOSE_ENOUGH), slope[middle], chord)
        b = np.array([(knee - slope[0]) / fill[middle], (slope[-1] - knee) / (1 - fill[middle])])
        a = knee - b * fill[middle]
        below = (slope / (a[:, None] + b[:, None] * fill).min(axis=0)).min(axis=0)
        return a * below, b * below

    def work(self, feed: np.ndarray) -> np.ndarray:
        """Return the MW of shaft power for each kg/s, as a mean over a whole filling.

        `feed` is in bar, as steps by caverns. The stages are cooled in between.
        """
        feed = feed[:1] if (feed == feed[0]).all() else feed
        pressure, fill = self._pressures[:, None], self.fill(self._pressures)[:, None]
        count = stages(self._pressures[-1] / feed)
        work = count * shaft_power(
            np.ones(1),
            (pressure / feed) ** (1 / count),
            speed_of_sound(self.fluids, np.sqrt(pressure * feed)),
            self.fluids.isentropic_exponent.to_numpy(),
            self.table.isentropic_efficiency.to_numpy(),
        )
        return ((work[1:] + work[:-1]) / 2 * np.diff(fill, axis=0)).sum(axis=0)
