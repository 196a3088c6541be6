"""The units in which solvers count flows and pressures."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.grid import Grid

# Solvers do best when the largest flows are about this many units, and pressures about this many.
FLOW_UNITS = 200.0


PRESSURE_UNITS = 8.0


# Flows are scaled as if the pipes carried at least this share of what they can.
MIN_LOAD = 1e-3


@dataclass(frozen=True)
class Units:
    """The kg/s and the bar per unit, at each point."""

    flow: np.ndarray = field(default_factory=lambda: np.empty(0))
    pressure: np.ndarray = field(default_factory=lambda: np.empty(0))

    @classmethod
    def of(cls, grid: Grid, typical_flow: np.ndarray, model: str) -> Units:
        """Return the units for the `typical_flow` of each node, in the flow `model`."""
        flow = np.maximum(typical_flow / FLOW_UNITS, _least_flow_unit(grid, model))
        return cls(flow[grid.node_of], pressure_units(grid))


def pressure_units(grid: Grid) -> np.ndarray:
    """Return the bar per unit at each point."""
    island = grid.island[grid.node_of]
    highest = np.zeros(grid.islands)
    np.maximum.at(highest, island, grid.pressure_range[1].max(axis=0))
    return highest[island] / PRESSURE_UNITS


def _least_flow_unit(grid: Grid, model: str) -> np.ndarray:
    """Return a unit by node that noise in pressure cannot swamp, however tiny the demand is."""
    s = grid.segments
    if model == "steady":
        carried = grid.segment_flow_max.groupby(level=0).median()
        return carried.reindex(grid.island, fill_value=0.0).to_numpy() * MIN_LOAD / FLOW_UNITS
    rate = pd.Series(s.capacity * pressure_units(grid)[s.i] / grid.timeline.seconds.min())
    by_island = rate.groupby(grid.island[grid.node_of[s.i]]).median()
    return by_island.reindex(grid.island, fill_value=0.0).to_numpy() / FLOW_UNITS
