"""The state of the pipes at one instant, from which a run can start."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pypsa_gas.components.grid import Grid
from pypsa_gas.errors import GasError, listed

_ARRAYS = ("flow", "pressure_from", "pressure_to")


@dataclass(frozen=True, eq=False)
class State:
    """Flow and pressure in every pipe segment. Pass `result.state` as `start=`.

    Attributes:
        pipes: The pipe that each segment belongs to, in order from `bus0` to `bus1`.
        flow: Mean flow in kg/s, with one row for each scenario and investment period.
        pressure_from: Pressure in bar at the segment's `bus0` end, in the same shape.
        pressure_to: Pressure in bar at its `bus1` end.
    """

    pipes: pd.Index
    flow: np.ndarray
    pressure_from: np.ndarray
    pressure_to: np.ndarray

    @property
    def pressure(self) -> np.ndarray:
        """Mean pressure of each segment in bar."""
        return (self.pressure_from + self.pressure_to) / 2

    def __repr__(self) -> str:
        return f"State of {self.pipes.nunique()} pipes in {len(self.pipes)} segments"


def state_at(grid: Grid, flow: np.ndarray, pressure: np.ndarray, steps: np.ndarray) -> State:
    """The state after `steps`, from flows by segment and pressures by point."""
    s = grid.segments
    pipe = s.element < len(grid.pipes)
    at_points = pressure[steps]
    return State(
        grid.elements[s.element[pipe]],
        flow[steps][:, pipe],
        at_points[:, s.i[pipe]],
        at_points[:, s.j[pipe]],
    )


def on_grid(state: State, grid: Grid) -> State:
    """`state` for the pipes, segments and chains of `grid`. Each pipe keeps its linepack."""
    s, chains = grid.segments, int(grid.timeline.first.sum())
    pipe = s.element < len(grid.pipes)
    element, position, count = s.element[pipe], s.position[pipe], s.count[pipe]
    if len(missing := grid.pipes.names.difference(state.pipes)):
        raise GasError(
            f"start: the state has no pipe {listed(missing)}. Use a state from this network."
        )
    if len(state.flow) not in (1, chains):
        raise GasError(
            f"start: the state has {len(state.flow)} scenarios or periods, and this run has "
            f"{chains}. Use a state from a run with the same ones."
        )
    flow, p_from, p_to = (
        np.broadcast_to(getattr(state, name), (chains, len(state.pipes))) for name in _ARRAYS
    )
    pipes = grid.elements[element]
    if pipes.equals(state.pipes):
        return State(pipes, flow, p_from, p_to)

    names = state.pipes.unique()
    sizes = np.bincount(names.get_indexer(state.pipes))
    offsets = np.cumsum(sizes) - sizes
    old = names.get_indexer(pipes)

    def locate(share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        along = share * sizes[old]
        within = np.minimum(along.astype(int), sizes[old] - 1)
        return offsets[old] + within, along - within

    def pressure_at(share: np.ndarray) -> np.ndarray:
        # In steady flow the square of pressure is linear along a pipe.
        k, weight = locate(share)
        return np.sqrt((1 - weight) * p_from[:, k] ** 2 + weight * p_to[:, k] ** 2)

    new_from, new_to = pressure_at(position / count), pressure_at((position + 1) / count)
    old_mean = np.add.reduceat(p_from + p_to, offsets, axis=1)[:, old] / sizes[old]
    starts = np.flatnonzero(position == 0)
    new_mean = np.add.reduceat(new_from + new_to, starts, axis=1)[:, element] / count
    factor = old_mean / new_mean
    middle, _ = locate((position + 0.5) / count)
    return State(pipes, flow[:, middle], new_from * factor, new_to * factor)


def state_to_json(state: State) -> dict[str, Any]:
    return {"pipes": state.pipes.tolist()} | {k: getattr(state, k).tolist() for k in _ARRAYS}


def state_from_json(saved: dict[str, Any]) -> State:
    return State(pd.Index(saved["pipes"]), *(np.array(saved[k], dtype=float) for k in _ARRAYS))
