"""The data of a blend in one step: its effect on the equations, and where its gases are."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pypsa_gas.features.blends.arrays import QUALITY_LIMITS
from pypsa_gas.features.blends.gases import Gases
from pypsa_gas.features.blends.parcels import Parcels


@dataclass(frozen=True)
class BlendCorrections:
    """The corrections by which a blend differs from the own gas in the equations of a step.

    The equations count volumes, in kg/s of the own gas.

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
    swelling: np.ndarray  # by segment: its true volume for each that is counted, less 1

    @classmethod
    def own_gas(cls, segments: int, points: int, switches: int, links: int) -> BlendCorrections:
        """Return the corrections of the own gas, which are all zero."""
        return cls(*map(np.zeros, (segments, segments, points, *[switches] * 4, links, segments)))


@dataclass(frozen=True)
class InjectedGases:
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

    @classmethod
    def joined(
        cls, steps: Sequence[InjectedGases], weights: np.ndarray, gases: Gases
    ) -> InjectedGases:
        """Return the aggregate of consecutive steps, whose shares of the time are `weights`.

        A node's mix is that of all the gas which a constant demand for energy takes there.
        """
        means = {
            name: np.tensordot(weights, [getattr(step, name) for step in steps], 1)
            for name in ("inflow", "outflow", "through_switches", "intake")
        }
        x = np.stack([step.at_nodes for step in steps], axis=1)
        volume = weights[:, None] / gases.energy(1.0, x)
        means["at_nodes"] = (x * volume).sum(axis=1) / volume.sum(axis=0)
        every = np.array([step.worst for step in steps])
        is_upper = np.array([name.endswith("max") for name in QUALITY_LIMITS])[:, None]
        highest, lowest = np.fmax.reduce(every, axis=0), np.fmin.reduce(every, axis=0)
        means["worst"] = np.where(is_upper, np.asarray(highest), np.asarray(lowest))
        return replace(steps[-1], in_tanks_before=steps[0].in_tanks_before, **means)


@dataclass(frozen=True)
class BlendState:
    """The state of a blend that one step hands to the next."""

    parcels: Parcels
    in_tanks: np.ndarray
    medium: BlendCorrections
    carried: InjectedGases | None = None  # None before the first step
    step: int = -1  # the snapshot that this is in
    elapsed: float = 0.0  # the seconds since that began
