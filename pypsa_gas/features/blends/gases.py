"""Gases that mix ideally, and how a flow carries their shares along.

An amount of gas counts by its p·V, which is mass·c², so that shares of it are shares by volume. In
the code it is a `volume`, in the kg that the same p·V of the node's own gas would weigh. A pipe
then holds the same volume at the same pressure, whatever its mix.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pypsa_gas.physics.constants import (
    GAS_CONSTANT,
    NORM_PRESSURE,
    NORM_TEMPERATURE,
    PASCAL_PER_BAR,
)

AIR_DENSITY = 1.293  # kg per norm m³
# Gross over lower heating value, for combustion at 25 °C. The first is that of methane.
GROSS_HYDROCARBON, GROSS_HYDROGEN = 1.11, 1.182


def gross_from_lower(heating_value: np.ndarray) -> np.ndarray:
    """Return the gross MJ/kg of hydrogen or a hydrocarbon. Only hydrogen has over 100."""
    return heating_value * np.where(heating_value > 100, GROSS_HYDROGEN, GROSS_HYDROCARBON)


def _weighted(whole: Any, parts: Iterable[Any], ratios: np.ndarray) -> Any:
    """Return the `whole`, in which each of the `parts` counts `ratio` times instead of once."""
    return sum((part * (ratio - 1) for part, ratio in zip(parts, ratios, strict=True)), whole)


@dataclass(frozen=True)
class Gases:
    """The injected gases at some places, relative to the same volume of each place's own gas.

    Arrays are gases by places. `injected` is always the volume of each injected gas within a
    whole. With a whole of 1 those are shares, and mass and energy are those of a unit of volume.
    """

    density: np.ndarray
    energy_density: np.ndarray

    @classmethod
    def of(cls, speed_of_sound: np.ndarray, heating_value: np.ndarray) -> Gases:
        """Return the gases with these properties, whose first row is that of the own gas."""
        density = (speed_of_sound[0] / speed_of_sound[1:]) ** 2
        return cls(density, density * heating_value[1:] / heating_value[0])

    def __getitem__(self, places: Any) -> Gases:
        return Gases(self.density[:, places], self.energy_density[:, places])

    def mass(self, volume: Any, injected: Iterable[Any]) -> Any:
        """Return the mass of a volume."""
        return _weighted(volume, injected, self.density)

    def energy(self, volume: Any, injected: Iterable[Any]) -> Any:
        """Return the energy, as the kg of the own gas that hold as much."""
        return _weighted(volume, injected, self.energy_density)

    def energy_in_mass(self, mass: Any, injected: Iterable[Any]) -> Any:
        """Return `energy` for a whole that is given as a mass."""
        return _weighted(mass, injected, 1 + self.energy_density - self.density)

    def mass_fractions(self, shares: np.ndarray) -> np.ndarray:
        """Return the share by mass of the own gas, and then that of each injected one."""
        injected = shares * self.density[:, None] / self.mass(1.0, shares)
        return np.concatenate([1 - injected.sum(axis=0, keepdims=True), injected])

    def volume(self, energy: Any, injected: Iterable[Any]) -> Any:
        """Return the volume that holds this `energy`."""
        return _weighted(energy, injected, 2 - self.energy_density)


def norm_density(molar_mass: np.ndarray) -> np.ndarray:
    """Return the kg in a norm m³ of an ideal gas."""
    return NORM_PRESSURE * PASCAL_PER_BAR * molar_mass / (GAS_CONSTANT * NORM_TEMPERATURE)


# Σ factor·share ≤ limit, with the gases on the first axis of the factors.
LinearLimit = tuple[np.ndarray, np.ndarray]
# The ranges of the shares and the secant of the Wobbe index narrow each other this often.
TIGHTENING_PASSES = 12


@dataclass(frozen=True)
class Quality:
    """The measures of gas quality at some places. Arrays are gases by steps by places.

    `shares` are the model's, by volume in the line. The standards count the mole fractions y. With
    u = Σ y·richer and q = Σ y·heavier, a mix has the own gas's gross heating value times 1 + u, and
    its Wobbe index times (1 + u)/√(1 + q).
    """

    own_heating_value: np.ndarray  # gross, in MJ/m³ at the reference conditions
    own_wobbe_index: np.ndarray
    richer: np.ndarray  # gases by 1 by places
    heavier: np.ndarray
    moles: np.ndarray  # in a volume of each gas, for each one in that of the own gas
    lower: np.ndarray  # the lower heating value of a norm m³ of the own gas, and then of each other

    @classmethod
    def of(
        cls,
        density: np.ndarray,
        heating_values: np.ndarray,
        gases: Gases,
        reference_temperature: np.ndarray,
    ) -> Quality:
        """Return the measures for gases of this kg per norm m³, and these lower and gross MJ/kg.

        The own gas comes first.
        """
        lower, gross = density * heating_values
        richer, heavier = ((v[1:] / v[0] - 1)[:, None] for v in (gross, density))
        own = gross[0] * NORM_TEMPERATURE / reference_temperature
        moles = gases.density[:, None] / (1 + heavier)
        return cls(own, own / np.sqrt(density[0] / AIR_DENSITY), richer, heavier, moles, lower)

    def mole_fractions(self, shares: np.ndarray) -> np.ndarray:
        return shares * self.moles / _weighted(1.0, shares, self.moles)

    def admixture(self, shares: np.ndarray) -> np.ndarray:
        """Return the mole fraction of all injected gases together."""
        return np.asarray(self.mole_fractions(shares).sum(axis=0))

    def lower_heating_value(self, shares: np.ndarray) -> np.ndarray:
        """Return the mix's lower heating value in MJ per norm m³."""
        return self.lower[0] * _weighted(
            np.ones(shares.shape[1:]), self.mole_fractions(shares), self.lower[1:] / self.lower[0]
        )

    def _u_and_q(self, shares: np.ndarray) -> list[np.ndarray]:
        return [(self.mole_fractions(shares) * v).sum(axis=0) for v in (self.richer, self.heavier)]

    def heating_value(self, shares: np.ndarray) -> np.ndarray:
        """Return the mix's gross heating value in MJ/m³."""
        return self.own_heating_value * (1 + self._u_and_q(shares)[0])

    def wobbe_index(self, shares: np.ndarray) -> np.ndarray:
        u, q = self._u_and_q(shares)
        return self.own_wobbe_index * (1 + u) / np.sqrt(1 + q)

    def wobbe_limit(self, limit: np.ndarray) -> np.ndarray:
        """Return the ω for which the index is at the limit where (1 + u)² = ω·(1 + q)."""
        return (limit / self.own_wobbe_index) ** 2

    def linear_limits(
        self, limits: dict[str, np.ndarray], most: np.ndarray
    ) -> dict[str, LinearLimit]:
        """Return linear constraints on the shares, which every mix within the `limits` meets.

        No share may be above `most`.
        """
        return {
            name: (factor * self.moles - limit * (self.moles - 1), limit)
            for name, (factor, limit) in self.mole_fraction_limits(
                limits, _reweighted_max(most, self.moles)
            ).items()
        }

    def mole_fraction_limits(
        self, limits: dict[str, np.ndarray], most: np.ndarray
    ) -> dict[str, LinearLimit]:
        """Return the constraints of `linear_limits` on the mole fractions.

        For the Wobbe index, the secant and a tangent of u² stand in for it.
        """
        richer, heavier = self.richer * (most > 0), self.heavier * (most > 0)
        low, high = mix_range(richer, most)
        capped = np.isfinite(limits["wobbe_max"])
        least = self.wobbe_limit(limits["wobbe_min"])
        cap = self.wobbe_limit(np.where(capped, limits["wobbe_max"], 0.0))
        return {
            "admixture_max": (np.ones(most.shape), limits["admixture_max"]),
            "heating_value_min": (
                -richer,
                1 - limits["heating_value_min"] / self.own_heating_value,
            ),
            "wobbe_min": (least * heavier - (2 + low + high) * richer, 1 - low * high - least),
            "wobbe_max": (capped * (2 * richer - cap * heavier), capped * (cap - 1)),
        }

    def limit_slopes(self, limits: dict[str, np.ndarray], shares: np.ndarray) -> dict[str, Any]:
        """Return how far a unit of each limit moves its constraint."""
        moles = _weighted(1.0, shares, self.moles)
        per_index = 2 * (1 + self._u_and_q(shares)[1]) * (moles / self.own_wobbe_index) ** 2
        of_indices = {
            name: per_index * np.nan_to_num(limits[name], posinf=0)
            for name in ("wobbe_min", "wobbe_max")
        }
        return {
            "admixture_max": moles,
            "heating_value_min": moles / self.own_heating_value,
        } | of_indices

    def max_shares(self, limits: dict[str, np.ndarray], present: np.ndarray) -> np.ndarray:
        """Return an upper bound on each gas's share in any mix within the `limits`."""
        most = present[:, None] * limits["admixture_max"]
        for _ in range(TIGHTENING_PASSES):
            for factor, limit in self.mole_fraction_limits(limits, most).values():
                # At best, all the rest is the gas that counts least towards this limit.
                best = np.where(present[:, None], factor, 0.0).min(axis=0, initial=0.0)
                room = np.maximum(limit - best, 0.0) / np.maximum(factor - best, 1e-12)
                most = np.where(factor > np.maximum(limit, best), np.minimum(most, room), most)
        return _reweighted_max(most, 1 / self.moles)


def _reweighted_max(most: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return the most that each share can be, once every gas counts with its `weight`."""
    lighter = np.minimum(weight - 1, 0.0) * most
    whole = 1 + (weight - 1) * most + lighter.sum(axis=0) - lighter
    return np.minimum(weight * most / np.maximum(whole, 1e-12), 1.0)


def mix_range(values: np.ndarray, most: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return limits of Σ share·value over the gases, given the most that each share can be."""
    below, above = np.minimum(values, 0.0), np.maximum(values, 0.0)
    return (
        np.maximum((below * most).sum(axis=0), below.min(axis=0, initial=0.0)),
        np.minimum((above * most).sum(axis=0), above.max(axis=0, initial=0.0)),
    )


def smoothed_abs(flow: np.ndarray, width: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return |flow| with a parabola in place of its kink within ±`width`, and two derivatives."""
    inside = np.abs(flow) < width
    width = np.where(inside, width, 1.0)
    return (
        np.where(inside, (flow**2 / width + width) / 2, np.abs(flow)),
        np.where(inside, flow / width, np.sign(flow)),
        inside / width,
    )
