"""What the equations of one step need to know of the gas, and what a step leaves of a blend."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_gas.physics.parcels import Parcels


@dataclass(frozen=True)
class Medium:
    """How a blend differs from the own gas, in whose kg/s the equations count volumes.

    All zeros is the own gas itself.
    """

    lighter: np.ndarray  # by segment: 1 less its relative density
    missing_mass: np.ndarray  # by segment: the volume that flows less its mass
    extra_volume: np.ndarray  # by point: the volume that enters less its energy
    # By switch. The first is as for segments; the others add this share to what its drive burns.
    lighter_in_switches: np.ndarray
    more_per_flow: np.ndarray
    more_per_power: np.ndarray
    more_per_drawn: np.ndarray
    thinner_in_links: np.ndarray  # by the user's Links between nodes: volume per energy, less 1

    @classmethod
    def own_gas(cls, segments: int, points: int, switches: int, links: int) -> Medium:
        return cls(*map(np.zeros, (segments, segments, points, *[switches] * 4, links)))


@dataclass(frozen=True)
class Carried:
    """The injected gases in one step. Arrays are gases by places, and flows are volumes in kg/s."""

    at_nodes: np.ndarray  # the mean shares
    in_segments: np.ndarray  # at its end
    in_tanks_before: np.ndarray
    in_tanks: np.ndarray
    inflow: np.ndarray  # by segment
    outflow: np.ndarray
    through_switches: np.ndarray
    intake: np.ndarray  # by node, what is in the gas that a held pressure takes away, as negatives
    worst: np.ndarray  # by quality limit and node, the step's worst value; NaN where nothing flows


@dataclass(frozen=True)
class Contents:
    """What one step hands to the next."""

    parcels: Parcels
    in_tanks: np.ndarray
    medium: Medium
    carried: Carried | None = None  # None before the first step
