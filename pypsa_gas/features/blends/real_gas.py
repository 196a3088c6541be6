"""The volume of a real blend, beside that which the equations give it.

They compare the gases at one pressure, and add their volumes. But each gas has a compressibility of
its own, and hydrogen keeps the molecules of natural gas from attracting each other:

    Z = Σ y_k·Z_k + EXCESS·y·(1 − y)·(Z_hydrogen − Z_other),   for the mole fraction y of hydrogen
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.fluids import squared_speed_of_sound
from pypsa_gas.physics.fluids import MAX_CORRELATION_PRESSURE

# Fitted to GERG-2008's mixing rule for methane and hydrogen, from 40 to 90 bar.
EXCESS = 0.9


@dataclass(frozen=True)
class RealGases:
    """The own gas and then each injected one. Arrays are gases by places."""

    squares: np.ndarray  # of the speed of sound: the three terms of a parabola in p, by those
    density: np.ndarray  # relative to the own gas, as the equations have it
    is_hydrogen: np.ndarray
    is_real: np.ndarray

    @classmethod
    def of(cls, every: list[pd.DataFrame], density: np.ndarray) -> RealGases:
        kinds = np.array([fluids.compressibility for fluids in every])
        return cls(
            np.stack([squared_speed_of_sound(fluids) for fluids in every], axis=1),
            np.pad(density, [(1, 0), (0, 0)], constant_values=1.0),
            kinds == "hydrogen",
            ~np.isin(kinds, ["constant", "ideal"]),
        )

    def __getitem__(self, places: Any) -> RealGases:
        return RealGases(*(own[..., places] for own in vars(self).values()))

    def swelling(self, shares: np.ndarray, pressure: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return by what share of the equations' volume the mix exceeds it, and mixing's part."""
        (a, b, c), p = self.squares, np.clip(pressure, 0.0, MAX_CORRELATION_PRESSURE)
        squares = a + p * (b + p * c)
        volume = np.vstack([1 - shares.sum(axis=0), shares]) * self.density * squares / squares[0]
        moles = volume / (z := squares / a)
        light = (moles * self.is_hydrogen).sum(axis=0)
        z_light = (z * self.is_hydrogen).max(axis=0)
        others = (moles * (z_light - z) * (self.is_real & ~self.is_hydrogen)).sum(axis=0)
        excess = EXCESS * light * others / moles.sum(axis=0)
        return volume.sum(axis=0) + excess - 1, excess
