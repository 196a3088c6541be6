"""How pandapipes counts pressure and friction, and its fluids as the attributes of ours."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import wrightomega

from pypsa_gas.errors import GasError, suggest
from pypsa_gas.features.pipes.friction_factors import FrictionFactors
from pypsa_gas.physics.constants import (
    GAS_CONSTANT,
    NORM_PRESSURE,
    NORM_TEMPERATURE,
    PASCAL_PER_BAR,
)
from pypsa_gas.physics.fluids import PRESETS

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


# The two turbulent laws lose their meaning as the flow comes to rest.
_MIN_REYNOLDS = 100.0


def _nikuradse(reynolds: np.ndarray, roughness: np.ndarray) -> np.ndarray:
    """Return the Darcy factor of a rough wall plus the laminar one, as pandapipes does."""
    return 64 / reynolds + (rough_wall_constant() - 2 * np.log10(roughness)) ** -2.0


def _colebrook(reynolds: np.ndarray, roughness: np.ndarray) -> np.ndarray:
    """Return Colebrook's Darcy factor in closed form, without a laminar range as in pandapipes."""
    scale = 2 / np.log(10) * 2.51 / np.maximum(reynolds, _MIN_REYNOLDS)
    inner = scale * wrightomega(roughness / 3.71 / scale - np.log(scale)).real
    return (2 * np.log10(inner)) ** -2.0


def _swamee_jain(reynolds: np.ndarray, roughness: np.ndarray) -> np.ndarray:
    """Return the Darcy factor by the formula of Swamee and Jain."""
    viscous = 5.74 / np.maximum(reynolds, _MIN_REYNOLDS) ** 0.9
    return (2 * np.log10(roughness / 3.7 + viscous)) ** -2.0


LAWS = {"nikuradse": _nikuradse, "colebrook": _colebrook, "swamee-jain": _swamee_jain}
# Newer releases take an object in place of the name, and save it as its `repr`.
_CLASSES = {"Nikuradse": "nikuradse", "Colebrook": "colebrook", "SwameeJain": "swamee-jain"}


def friction_model(options: Mapping[str, Any]) -> str:
    """Return the key in `LAWS` of the friction model that a net's options choose."""
    model = options.get("friction_model", "nikuradse")
    kind, bracket, _ = str(model).partition("(")
    model = _CLASSES.get(kind, model) if bracket else model
    if not isinstance(model, str) or model not in LAWS:
        raise GasError(f"the option friction_model is {model!r}. {suggest(model, LAWS)}")
    return model


@dataclass(frozen=True)
class PandapipesFriction(FrictionFactors):
    """Friction factors that follow one of pandapipes' laws."""

    law: Callable[[np.ndarray, np.ndarray], np.ndarray]

    def at(self, flow: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        reynolds = np.maximum(np.abs(flow[..., self.varies]) * self.reynolds_per_flow, 1e-12)
        factor, nudge = self.law(reynolds, self.roughness), 1e-4
        elasticity = np.log(self.law(reynolds * np.exp(nudge), self.roughness) / factor) / nudge
        resistance = np.broadcast_to(self.constant, flow.shape).copy()
        marginal = resistance.copy()
        resistance[..., self.varies] += self.per_factor * factor
        marginal[..., self.varies] += self.per_factor * factor * (1 + elasticity / 2)
        return resistance, marginal


# A gas with a lower molar mass than this is taken to be hydrogen.
_HYDROGEN_BELOW = 3.0  # kg/kmol


def read_fluid(
    fluid: Any, temperature: float, pressure: float, notes: list[str]
) -> tuple[str, dict[str, Any]]:
    """Return the carrier's name and the fluid's attributes.

    The compressibility factor Z is taken as a line through its values at 1 bar and at `pressure`.
    """
    entries = fluid if isinstance(fluid, Mapping) else getattr(fluid, "__dict__", {})
    properties, name = entries.get("all_properties"), entries.get("name")
    if not isinstance(properties, Mapping):
        raise GasError("there is no fluid. Add one with pandapipes.create_fluid_from_lib.")
    if str(entries.get("is_gas", entries.get("fluid_type") == "gas")).lower() != "true":
        raise GasError(f"the fluid {name!r} is not a gas. Only gas networks can be read.")

    def value(key: str, at: float) -> float:
        try:
            found = float(np.squeeze(_evaluate_property(properties[key], at)))
        except (AttributeError, KeyError, TypeError, ValueError):
            found = np.nan
        if not 0 < found < np.inf:
            raise GasError(
                f"the fluid {name!r} has no {key} above 0 that can be read. Give it as a constant, "
                "a line or a table."
            )
        return found

    pressure = max(pressure, 2 * NORM_PRESSURE)
    low, high = value("compressibility", NORM_PRESSURE), value("compressibility", pressure)
    slope = (high - low) / (pressure - NORM_PRESSURE)
    middle = value("compressibility", (NORM_PRESSURE + pressure) / 2)
    if (bend := abs((low + high) / 2 / middle - 1)) > 1e-3:
        notes.append(
            f"The compressibility of {name!r} is taken as a straight line up to {pressure:.3g} "
            f"bar. Half way, that and the pressure drops are {100 * bend:.2g} % off."
        )
    offset, density = low - slope * NORM_PRESSURE, value("density", NORM_TEMPERATURE)
    carrier = "H2" if density * NORM_VOLUME < _HYDROGEN_BELOW else "gas"
    attributes: dict[str, Any] = {
        "compressibility": "linear",
        # Our line starts at Z = 1, so any other start goes into the molar mass.
        "compressibility_slope": slope / offset,
        "molar_mass": density * NORM_VOLUME / offset,
        "norm_density": density,
        "temperature": temperature,
        "viscosity": value("viscosity", temperature),
        "heating_value": PRESETS[carrier]["heating_value"],
    }
    if "lhv" in properties:
        attributes["heating_value"] = value("lhv", temperature) * MJ_PER_KWH
    else:
        notes.append(
            f"The fluid {name!r} has no lower heating value: {attributes['heating_value']:g} MJ/kg "
            "turns kg/s into MW."
        )
    return carrier, attributes


def _evaluate_property(law: Any, at: float) -> Any:
    """Return a fluid's property, live or saved, at one temperature or pressure."""
    if not isinstance(law, Mapping):
        return law.get_at_value(np.array([at]))
    if "value" in law:
        return law["value"]
    if "slope" in law:
        return float(law["offset"]) + float(law["slope"]) * at
    if "t_sutherland" in law:
        t0, shift = float(law["t0"]), float(law["t_sutherland"])
        return float(law["eta0"]) * (at / t0) ** 1.5 * (t0 + shift) / (at + shift)
    x, y = np.array(law["x"], dtype=float), np.array(law["y"], dtype=float)
    return make_interp_spline(np.sort(x), y[np.argsort(x)], k=1)(at)
