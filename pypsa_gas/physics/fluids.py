"""Fluid presets, compressibility, and the work of compression."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pypsa_gas.physics.constants import GAS_CONSTANT

PRESETS: dict[str, dict[str, float | str]] = {
    "gas": {
        "heating_value": 50.0,
        "compressibility": "papay",
        "molar_mass": 17.0,
        "pseudocritical_pressure": 46.0,
        "pseudocritical_temperature": 195.0,
    },
    "H2": {
        "heating_value": 120.0,
        "compressibility": "hydrogen",
        "molar_mass": 2.01588,
        "viscosity": 8.6e-6,
        "isentropic_exponent": 1.41,
    },
    # With 3.6 MJ/kg, a MW is a tonne per hour.
    "CO2": {
        "heating_value": 3.6,
        "compressibility": "dense CO2",
        "molar_mass": 44.01,
        "temperature": 288.15,
    },
}
PRESET_ALIASES = {
    "gas": "gas",
    "natural gas": "gas",
    "methane": "gas",
    "ch4": "gas",
    "h2": "H2",
    "hydrogen": "H2",
    "co2": "CO2",
    "co2 stored": "CO2",
    "co2 dense": "CO2",
    "carbon dioxide": "CO2",
}
LIQUID = "dense CO2"
# In bar and K, where CO2 is safely a liquid and `liquid_density` holds.
LIQUID_PRESSURES, LIQUID_TEMPERATURES = (80.0, 200.0), (273.15, 300.0)
CRITICAL_POINT_OF_CO2 = 73.8, 304.1


def liquid_density(pressure: np.ndarray, temperature: np.ndarray) -> np.ndarray:
    """Return the kg/m³ of dense CO2, by parabolas through CoolProp's near 120 bar and 15 °C."""
    p, t = pressure - 120.0, temperature - 288.15
    return 908.0 + p * (5 / 6 - p / 300) - t * (5.8 + 0.05 * t)


def preset(name: str) -> dict[str, float | str]:
    """Return the preset attributes of the fluid with this name, or an empty dict."""
    return PRESETS.get(PRESET_ALIASES.get(name.lower(), ""), {})


# Hydrogen is far above its critical point, where the natural-gas fits do not hold. Its
# Abel-Noble equation p (v - b) = R T has one constant, the co-volume b.
HYDROGEN_COVOLUME = 0.0150  # m³/kmol


def compressibility_factor(
    correlation: np.ndarray,
    pressure: np.ndarray,
    temperature: np.ndarray,
    critical_pressure: np.ndarray,
    critical_temperature: np.ndarray,
    slope: np.ndarray,
) -> np.ndarray:
    """Return the compressibility factor Z at `pressure` (bar) and `temperature` (K).

    Each entry follows its own correlation.
    """
    p_r, t_r = pressure / critical_pressure, temperature / critical_temperature
    factors = {
        "papay": 1 - 3.52 * p_r * np.exp(-2.26 * t_r) + 0.274 * p_r**2 * np.exp(-1.878 * t_r),
        "aga": 1 + 0.257 * p_r - 0.533 * p_r / t_r,
        "hydrogen": 1 + HYDROGEN_COVOLUME * pressure * 1e5 / (GAS_CONSTANT * temperature),
        "linear": 1 + slope * pressure,
    }
    return np.select([correlation == name for name in factors], list(factors.values()), 1.0)


# No correlation holds beyond these, so Z stays as it is there.
MIN_Z, MAX_CORRELATION_PRESSURE = 0.3, 250.0


@dataclass(frozen=True)
class Compressibility:
    """The ratio of Z(p) to the Z at which each segment's coefficients were taken.

    A segment's linepack is its `capacity` times its packing, which is p divided by that ratio.
    """

    terms: np.ndarray  # of the parabola in p, as three rows by segment

    @cached_property
    def is_constant(self) -> bool:
        return not self.terms[1:].any()

    def at(self, pressure: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the ratio, and its slope by the pressure."""
        (a, b, c), p = self.terms, np.minimum(np.maximum(pressure, 0.0), MAX_CORRELATION_PRESSURE)
        z = a + p * (b + p * c)
        return np.maximum(z, MIN_Z), (b + 2 * c * p) * ((p == pressure) & (z > MIN_Z))

    def packing(self, pressure: np.ndarray) -> np.ndarray:
        """Return the pressure over the ratio, to which linepack is proportional."""
        return pressure if self.is_constant else pressure / self.at(pressure)[0]

    def packing_slope(self, pressure: np.ndarray) -> np.ndarray:
        """Return the derivative of `packing` by the pressure."""
        z, slope = self.at(pressure)
        return (z - pressure * slope) / z**2

    def pressure(self, packing: np.ndarray) -> np.ndarray:
        """Return the pressure that gives this packing."""
        pressure = packing
        for _ in range(0 if self.is_constant else 8):
            pressure = pressure - (self.packing(pressure) - packing) / self.packing_slope(pressure)
        return pressure


def ideal_speed_of_sound(molar_mass: np.ndarray, temperature: np.ndarray) -> np.ndarray:
    """Return the isothermal speed of sound in m/s of an ideal gas, for which Z = 1."""
    return np.sqrt(GAS_CONSTANT * temperature / molar_mass)


def shaft_power(
    flow: np.ndarray,
    ratio: np.ndarray,
    speed_of_sound: np.ndarray,
    isentropic_exponent: np.ndarray,
    efficiency: np.ndarray,
) -> np.ndarray:
    """Return the MW needed to compress `flow` kg/s adiabatically by the pressure `ratio`."""
    exponent = (isentropic_exponent - 1) / isentropic_exponent
    head = speed_of_sound**2 * (np.maximum(ratio, 1.0) ** exponent - 1) / exponent
    return flow * head / efficiency / 1e6


def stages(ratio: np.ndarray) -> np.ndarray:
    """Return the fewest stages of compression that reach `ratio` with at most 2 in each."""
    return np.maximum(np.ceil(np.log2(np.maximum(ratio, 1.0)) - 1e-9), 1.0)


def highest_valid_pressure(
    correlation: np.ndarray,
    temperature: np.ndarray,
    critical_pressure: np.ndarray,
    critical_temperature: np.ndarray,
) -> np.ndarray:
    """Return the bar up to which each correlation of a gas holds.

    Near its critical temperature, a gas follows none of them for long. Below it, the gas condenses
    at about the pressure that Wilson's rule gives for a heavy gas.
    """
    t_r = temperature / critical_temperature
    near_critical = critical_pressure * np.minimum(0.4 * t_r**3, np.exp(6.6 * (1 - 1 / t_r)))
    # AGA's straight line misses the turn that Z takes.
    far = {"aga": 3.5 * critical_pressure, "papay": 5.5 * critical_pressure, "hydrogen": 700.0}
    highest = np.select([correlation == name for name in far], list(far.values()), np.inf)
    return np.where(t_r < 1.25, near_critical, highest)
