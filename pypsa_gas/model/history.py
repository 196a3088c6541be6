"""The flow models, and what comes before the first step and after the last."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_gas.components.grid import Grid
from pypsa_gas.components.state import State, on_grid
from pypsa_gas.model.linear import Linear

# The paper's switches S (linepack) and I (inertia).
FLOW_MODELS = {"dynamic": (1, 1), "quasi-dynamic": (1, 0), "steady": (0, 0)}


@dataclass(frozen=True)
class History:
    model: str
    start: str | State  # "cyclic", "steady", or the state before the first step
    keep_linepack: bool = True
    end: State | None = None  # if given, each island keeps this state's linepack instead

    def change(self, grid: Grid, values: Linear, of_state: str) -> Linear:
        """v_t − v_{t−1} by segment. `of_state` names the same quantity in a State."""
        timeline = grid.timeline
        before = np.arange(len(timeline)) - 1
        before[timeline.first] = np.flatnonzero(timeline.last)
        first = timeline.first[:, None]
        if isinstance(self.start, State):
            return values - values[before] * ~first - first * given(grid, self.start, of_state)
        still = first if self.start == "steady" else first & timeline.last[:, None]
        return (values - values[before]) * ~still

    def final_floor(self, grid: Grid, pressure: Linear) -> Linear | np.ndarray | None:
        """The mean pressure, and so the linepack, that each segment must end on or above."""
        if not self.keep_linepack or self.start == "cyclic" or self.model == "steady":
            return None
        state = self.end or self.start
        if isinstance(state, State):
            return given(grid, state, "pressure")
        return pressure[np.flatnonzero(grid.timeline.first)[grid.timeline.chain]]


def given(grid: Grid, state: State, quantity: str) -> np.ndarray:
    """A state's values as steps by segments; resistors hold no state, and get zeros."""
    values = getattr(on_grid(state, grid), quantity)[grid.timeline.chain]
    return np.pad(values, [(0, 0), (0, len(grid.drags))])
