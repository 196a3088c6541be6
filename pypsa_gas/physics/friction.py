"""The friction law, its tangent, and the Darcy factor of a pipe.

Throughout the package the paper's γ = m·|m| / p is kept multiplied by the segment's
`resistance`, which makes it the pressure in bar that friction takes along the segment.
"""

from __future__ import annotations

import numpy as np

from pypsa_gas.errors import GasError, require_choice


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


FRICTION_LAWS = ("auto", "constant", "colebrook")


def friction_law(friction: str | None, refine: bool) -> str:
    """Return the law that a run follows, given its two keywords."""
    if not isinstance(refine, bool):
        raise GasError(f"refine is {refine!r}. Give True or False.")
    if friction is None:
        return "auto" if refine else "constant"
    require_choice("friction", friction, FRICTION_LAWS)
    return friction
