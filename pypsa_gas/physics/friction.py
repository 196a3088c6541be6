"""The friction law, its tangent, and the Darcy factor of a rough pipe.

Throughout the package the paper's γ = m·|m| / p is kept multiplied by the segment's
`resistance`, which makes it the pressure in bar that friction takes along the segment.
"""

from __future__ import annotations

import numpy as np


def nikuradse(diameter: np.ndarray, roughness: np.ndarray) -> np.ndarray:
    """Return the Darcy friction factor in fully turbulent flow.

    The diameter is in m and the roughness in mm.
    """
    return (2 * np.log10(3.71 * diameter / (roughness / 1000))) ** -2.0


def friction_loss(resistance: np.ndarray, flow: np.ndarray, pressure: np.ndarray) -> np.ndarray:
    """Return the bar lost to friction, resistance · m·|m| / p: the paper's (12), scaled."""
    return resistance * flow * np.abs(flow) / pressure


def tangent(resistance: np.ndarray, ratio: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients of m and of p in the tangent to friction, the paper's (15).

    The tangent at r = m / p is T(r) = 2·|r|·m − r·|r|·p, here multiplied by `resistance`.
    """
    return 2 * resistance * np.abs(ratio), -resistance * ratio * np.abs(ratio)
