"""A Darcy factor that depends on the flow."""

from __future__ import annotations

import numpy as np

# Colebrook's equation blows up towards zero flow; here the laminar law is far above it.
_LOWEST_REYNOLDS = 100.0
_TWO_BY_LN10 = 2 / np.log(10)


def reynolds_per_flow(diameter: np.ndarray, area: np.ndarray, viscosity: np.ndarray) -> np.ndarray:
    """Return the Reynolds number of a flow of 1 kg/s.

    The diameter is in m, the area in m² and the viscosity in Pa·s.
    """
    return diameter / (area * viscosity)


def colebrook(reynolds: np.ndarray, roughness: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the Darcy friction factor λ, and its elasticity d ln λ / d ln Re.

    `roughness` is the wall's roughness divided by the diameter. The factor is the larger of
    Colebrook and White's and the laminar 64 / Re, so that the pressure loss rises with the flow
    without a jump.
    """
    wall, viscous = roughness / 3.71, 2.51 / np.maximum(reynolds, _LOWEST_REYNOLDS)
    x = -_TWO_BY_LN10 * np.log(wall + 5 * viscous)  # 1 / √λ
    for _ in range(4):
        inner = wall + viscous * x
        slope = _TWO_BY_LN10 * viscous / inner
        x = x - (x + _TWO_BY_LN10 * np.log(inner)) / (1 + slope)
    turbulent, laminar = x**-2.0, 64 / reynolds
    return np.maximum(turbulent, laminar), np.where(
        laminar > turbulent, -1, -2 * slope / (1 + slope)
    )
