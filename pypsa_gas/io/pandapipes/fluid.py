"""A pandapipes fluid as the attributes of ours."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline

from pypsa_gas.errors import GasError
from pypsa_gas.io.pandapipes.conventions import MJ_PER_KWH, NORM_VOLUME
from pypsa_gas.physics.constants import NORM_PRESSURE, NORM_TEMPERATURE
from pypsa_gas.physics.fluids import PRESETS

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
            found = float(np.squeeze(_evaluate(properties[key], at)))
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


def _evaluate(law: Any, at: float) -> Any:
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
