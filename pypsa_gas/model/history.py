"""The flow models, and what comes before the first step and after the last."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.components.state import State, on_grid
from pypsa_gas.model.builder import Builder
from pypsa_gas.model.linear import Linear

# The paper's switches S (linepack) and I (inertia).
FLOW_MODELS = {"dynamic": (1, 1), "quasi-dynamic": (1, 0), "steady": (0, 0)}

# Gives the values that a variable has in a state, in the shape of that variable.
InState = Callable[[State], Linear | np.ndarray]


@dataclass(frozen=True)
class History:
    model: str
    start: str | State  # "cyclic", "steady", or the state before the first step
    keep_linepack: bool = True
    # For the later windows of a rolling horizon: each island keeps the linepack of this state
    # instead, and the first window may have been cyclic.
    end: State | None = None
    refilled: bool = False

    def ends(self, grid: Grid) -> np.ndarray:
        """Return, as a column, the steps that may be the last. A window picks its own."""
        return grid.timeline.last[:, None] | (self.end is not None)

    def change(self, grid: Grid, values: Linear, in_state: InState) -> Linear:
        """Return the change v_t − v_{t−1} of `values` in each step."""
        timeline = grid.timeline
        before = np.arange(len(timeline)) - 1
        before[timeline.first] = np.flatnonzero(timeline.last)
        first = timeline.first[:, None]
        if isinstance(self.start, State):
            return values - values[before] * ~first - first * in_state(self.start)
        still = first if self.start == "steady" else first & timeline.last[:, None]
        return (values - values[before]) * ~still

    def final_floor(
        self, grid: Grid, pressure: Linear, in_state: InState
    ) -> Linear | np.ndarray | None:
        """Return the mean pressure, and so the linepack, that each segment must end with."""
        if not self.keep_linepack or self.start == "cyclic" or self.model == "steady":
            return None
        state = self.end or self.start
        if isinstance(state, State):
            return in_state(state)
        return pressure[np.flatnonzero(grid.timeline.first)[grid.timeline.chain]]

    def keep(
        self,
        build: Builder,
        name: str,
        surplus: Linear,
        at_end: np.ndarray,
        capacity: np.ndarray,
        island: np.ndarray,
    ) -> None:
        """Keep the pressure's `surplus` over its floor at 0 or more, by segment or by island."""
        timeline = build.timeline
        if not isinstance(self.end or self.start, State):
            at_end = at_end & ~timeline.first[:, None]
        if self.end is None:
            build.constrain(name, surplus, ">=", 0.0, at_end)
            return
        # A window ends at any time of day, when gas must lie elsewhere than it did at the start.
        # Each island's constraint bears the name of its first element.
        holding = np.flatnonzero(capacity > 0)
        islands, first = np.unique(island[holding], return_index=True)
        share = capacity * (islands[:, None] == island)
        mean = (surplus * at_end)[:, None] * (share / share.sum(axis=1)[:, None])
        names = build.axes["name"][build.cells[0][holding[first]]]
        build.along(names).constrain(name, mean.sum(), ">=", 0.0)


def of_segments(grid: Grid, quantity: str) -> InState:
    """Return a function that reads `quantity` from a state, as steps by segments.

    Resistors hold no state, and get zeros.
    """

    def read(state: State) -> np.ndarray:
        values = getattr(on_grid(state, grid), quantity)[grid.timeline.chain]
        return np.pad(values, [(0, 0), (0, len(grid.drags))])

    return read
