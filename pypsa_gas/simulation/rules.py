"""The conditions of one mode, solved for the outlet pressure: p_out = gain · p_in + offset."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_gas.components.arcs import Arcs
from pypsa_gas.components.elements.table import modes_of


@dataclass(frozen=True)
class Rules:
    """What one mode demands of an element's pressures.

    Arrays are steps by elements, and NaN where the mode has no such rule.
    """

    # These three have the gain and the offset on a further first axis.
    least: np.ndarray
    most: np.ndarray
    fixed: np.ndarray  # where the two are the same
    outlet_set: np.ndarray
    outlet_max: np.ndarray
    inlet_min: np.ndarray

    @classmethod
    def of(cls, arcs: Arcs, state: str) -> Rules:
        shape = arcs.active.shape
        least, most = np.full((2, 2, *shape), np.nan)
        outlet_set, outlet_max, inlet_min = np.full((3, *shape), np.nan)
        for condition in (c for m in modes_of(arcs) if m.state == state for c in m.conditions):
            inlet, outlet, low, high = (np.broadcast_to(v, shape) for v in vars(condition).values())
            applies = ~(np.isnan(inlet) | np.isnan(outlet) | np.isnan(low) | np.isnan(high))
            if not outlet.any():
                inlet_min = np.where(applies, low / inlet, inlet_min)
                continue
            gain, (low, high) = -inlet / outlet, np.sort([low / outlet, high / outlet], axis=0)
            if not inlet.any():
                outlet_set = np.where(applies & (low == high), low, outlet_set)
                outlet_max = np.where(applies & (low < high), high, outlet_max)
                continue
            # An open side counts only until another condition closes it.
            least = np.where(applies & (np.isfinite(low) | np.isnan(least[0])), [gain, low], least)
            most = np.where(applies & (np.isfinite(high) | np.isnan(most[0])), [gain, high], most)
        fixed = np.where((least == most).all(axis=0), least, np.nan)
        return cls(least, most, fixed, outlet_set, outlet_max, inlet_min)

    @property
    def sets_gain(self) -> np.ndarray:
        """Whether the element chooses a ratio, as a compressor does, or else a difference."""
        return self.least[0] != self.most[0]

    def through(self, inlet: np.ndarray, outlet: np.ndarray) -> np.ndarray:
        """Return the gain and the offset that lead from the inlet to the outlet pressures."""
        gain, offset = self.least
        with np.errstate(invalid="ignore"):
            by_gain, by_offset = [(outlet - offset) / inlet, offset], [gain, outlet - gain * inlet]
        return np.where(self.sets_gain, by_gain, by_offset)
