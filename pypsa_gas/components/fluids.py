"""The properties of a network's fluids at a given pressure."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pypsa_gas.errors import GasError
from pypsa_gas.physics.fluids import compressibility_factor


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
    if (wrong := z < 0.3).any():
        where = tuple(np.argwhere(wrong)[0])
        raise GasError(
            f"Fluid {fluids.index[where[-1]]!r}: its compressibility is {z[where]:.2f} at "
            f"{pressure[where]:g} bar, outside the correlation's range. Check its data, or give "
            "speed_of_sound."
        )
    return fluids.speed_of_sound.to_numpy() * np.sqrt(z)
