"""The gas in a closed pipe, which stays as it was and spreads evenly along it."""

from __future__ import annotations

import numpy as np

from pypsa_gas.components.grid import Grid
from pypsa_gas.components.state import State
from pypsa_gas.model.history import History, of_segments
from pypsa_gas.model.linear import Linear


def stored_pressure(grid: Grid, p: Linear, history: History) -> Linear:
    """Return the pressure that gives each segment's linepack.

    In an open pipe that is p. In a closed one it is the pipe's mean in its last open step. One that
    is closed from a steady start holds what it has when it opens, and one that never opens is at
    its working pressure.
    """
    if not grid.closed.any():
        return p
    timeline, s, start = grid.timeline, grid.segments, history.start
    open_steps = np.where(grid.active, np.arange(len(timeline))[:, None], np.nan)
    openings = np.flatnonzero(timeline.first)
    source = np.fmax.accumulate(open_steps, axis=0)
    source[source < openings[timeline.chain, None]] = np.nan
    given = np.broadcast_to(grid.working_pressure[s.element], source.shape)
    if isinstance(start, State):
        pressure = np.asarray(of_segments(grid, "pressure")(start))
        given = s.total(pressure / s.count)[:, s.element]
    else:
        pick = np.fmax if start == "cyclic" else np.fmin
        source = np.where(
            np.isnan(source), pick.reduceat(open_steps, openings)[timeline.chain], source
        )
    known = ~np.isnan(source)
    earlier = (p / s.count).total(s)[np.nan_to_num(source).astype(int), s.element]
    return p * ~grid.closed + earlier * (grid.closed & known) + given * (grid.closed & ~known)
