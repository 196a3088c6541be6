"""The shares of the injected gases in a solution."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np


@dataclass(frozen=True)
class Mix:
    """The composition of a blend in a solution.

    Shares are by volume, as gases by steps by places. The other arrays are steps by places.
    """

    at_nodes: np.ndarray  # NaN where a relaxation has none
    in_segments: np.ndarray
    in_tanks_before: np.ndarray  # as each step begins
    in_tanks: np.ndarray
    volume: np.ndarray  # each segment's mean flow, in kg/s of its own gas
    delivered: np.ndarray  # MW, by injection
    tracked: bool = True  # or else each gas is only conserved

    def over(self, steps: slice) -> Mix:
        arrays = (f.name for f in fields(self) if f.name != "tracked")
        return replace(self, **{name: getattr(self, name)[..., steps, :] for name in arrays})
