"""The rated capacity that goes with a pipe's diameter."""

from __future__ import annotations

import numpy as np

# These are the capacities that PyPSA-Eur gives to natural gas pipes.
DIAMETERS = np.array([0.5, 0.6, 0.9, 1.2])  # m
CAPACITIES = np.array([1500.0, 5000.0, 11250.0, 21700.0])  # MW


def relative_capacity(heating_value: np.ndarray, speed_of_sound: np.ndarray) -> np.ndarray:
    """Return the MW of a fluid that pass, between the same pressures, per MW of natural gas."""
    return heating_value / speed_of_sound / (50.0 / 350.0)


def parallel_pipes(capacity: np.ndarray) -> np.ndarray:
    """Return the fewest pipes that carry `capacity` MW of natural gas."""
    return np.maximum(np.ceil(capacity / CAPACITIES[-1]), 1.0)


def diameter_for(capacity: np.ndarray) -> np.ndarray:
    """Return the diameter in m of a pipe that carries `capacity` MW of natural gas.

    It is interpolated between the known points. Beyond them, flow goes with D^2.5.
    """
    nearest = np.clip(capacity, CAPACITIES[0], CAPACITIES[-1])
    return np.interp(nearest, CAPACITIES, DIAMETERS) * (capacity / nearest) ** 0.4


def capacity_of(diameter: np.ndarray) -> np.ndarray:
    """Return the MW of natural gas for a `diameter` in m. This inverts `diameter_for`."""
    nearest = np.clip(diameter, DIAMETERS[0], DIAMETERS[-1])
    return np.interp(nearest, DIAMETERS, CAPACITIES) * (diameter / nearest) ** 2.5


# A pipe for a liquid is rated at the flow that loses 0.3 bar in each km, with a friction of 0.01.
_GRADIENT, _FRICTION = 30.0, 0.01  # Pa/m, and Darcy's factor


def liquid_flow(diameter: np.ndarray | float, density: np.ndarray) -> np.ndarray:
    """Return the kg/s for which a pipe of this `diameter` in m is rated. That goes with D^2.5."""
    return np.pi / 4 * diameter**2.5 * np.sqrt(2 * density * _GRADIENT / _FRICTION)
