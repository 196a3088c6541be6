"""How pandapipes counts pressure, density and friction."""

from __future__ import annotations

import math
from functools import cache
from importlib import metadata

import numpy as np

from pypsa_gas.physics.constants import (
    GAS_CONSTANT,
    NORM_PRESSURE,
    NORM_TEMPERATURE,
    PASCAL_PER_BAR,
)

MJ_PER_KWH = 3.6
# It treats gas as ideal at norm conditions, so this turns a norm density into a molar mass.
NORM_VOLUME = GAS_CONSTANT * NORM_TEMPERATURE / (NORM_PRESSURE * PASCAL_PER_BAR)  # m³/kmol


def ambient(height: np.ndarray) -> np.ndarray:
    """Return the standard atmosphere in bar, above which pandapipes counts its pressures."""
    return NORM_PRESSURE * (1 - 0.0065 * height / 288.15) ** 5.255


def mean_pressure(p0: np.ndarray, p1: np.ndarray) -> np.ndarray:
    """Return a pipe's mean pressure in steady flow, at which pandapipes takes compressibility."""
    return 2 / 3 * (p0 + p1 - p0 * p1 / (p0 + p1))


@cache
def rough_wall_constant() -> float:
    """Return C of Nikuradse's 1/√λ = C − 2·log₁₀(k/D) in the installed pandapipes, or the newest.

    The releases without a module of friction factor models round it, for gases alone.
    """
    try:
        files = metadata.files("pandapipes") or []
    except metadata.PackageNotFoundError:
        files = []
    names = {file.name for file in files}
    rounds = "pipeflow.py" in names and "friction_factor_model.py" not in names
    return 1.14 if rounds else 2 * math.log10(3.71)


def roughness_for(factor: np.ndarray, diameter: np.ndarray) -> np.ndarray:
    """Return the roughness in mm at which pandapipes' fully turbulent Darcy factor is `factor`."""
    return 1000 * diameter * 10 ** ((rough_wall_constant() - factor**-0.5) / 2)
