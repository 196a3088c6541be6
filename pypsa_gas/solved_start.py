"""The state from which a part of a solution begins, for runs on only some of its snapshots."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.grid import Grid, build_grid
from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.state import State, of_chain, on_grid, state_from_json, state_to_json
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.record import keep_solve, last_solve, outline
from pypsa_gas.errors import GasError
from pypsa_gas.result import SIMULATION, last_result

if TYPE_CHECKING:
    from pypsa import Network

# In km, the segments of a state that is told from the tables.
SEGMENT_LENGTH = 10.0
# Each round leaves the share of the error by which the gas is not ideal.
_ROUNDS = 8
_GIVE_START = (
    "Give start='steady', or the state at which a run over the earlier snapshots ends: "
    "start=result.state."
)


def solved_start(n: Network, snapshots: Any = None) -> State | None:
    """Return the state that the network's solution has before the first of `snapshots`.

    Return None if it has no solution there, or one that needs no state.
    """
    timeline, result = Timeline.of(n, snapshots), last_result(n)
    solved, openings = frames.solved_rows(n), _openings(timeline)
    if frames.series(n, "Pipe", "linepack").empty or not np.isin(openings, solved).all():
        return None
    if result is None:
        kept = last_solve(n)
        if "start" not in kept or kept["outline"] != outline(n):
            raise GasError(f"The network holds a solution of unknown start. {_GIVE_START}")
        initial = state_from_json(kept["start"]) if kept["start"] else None
        is_steady, friction = initial is None, kept["friction"]
    else:
        is_steady, initial = result.model == "steady", result.initial_state
        friction = result.friction
        if result.method == SIMULATION and result.start != "state":
            initial = None
    theirs = _openings(Timeline.of(n, n.snapshots[solved]))
    if np.array_equal(openings, theirs):
        return initial
    if is_steady:
        return None
    grid = replace(build_grid(n, timeline, SEGMENT_LENGTH, as_built=True), friction=friction)
    if len(grid.blend):
        raise GasError(f"The tables do not say where in its pipe a blend is. {_GIVE_START}")
    state = _from_tables(n, grid, openings - 1)
    # An investment period that is run from its beginning starts as it did.
    initial = initial if result is None else result.initial_state
    for chain, row in enumerate(np.resize(openings, len(state.flow))):
        if initial is not None and row in theirs:
            own = chain // len(openings) * len(theirs) + int(np.searchsorted(theirs, row))
            fitted = on_grid(of_chain(initial, own), grid)
            for name in ("flow", "pressure_from", "pressure_to"):
                getattr(state, name)[chain] = getattr(fitted, name)[0]
    return state


def _openings(timeline: Timeline) -> np.ndarray:
    return timeline.rows[timeline.first[: len(timeline.rows)]]


def _from_tables(n: Network, grid: Grid, rows: np.ndarray) -> State:
    """Return the state that has each pipe's end pressures, end flows and linepack in `rows`.

    Between the ends, pressure follows the steady curve, with a bulge for the rest of the gas.
    """
    s, timeline = grid.segments, grid.timeline
    pipe = s.element < len(grid.pipes)

    def read(component: str, attribute: str, names: pd.Index) -> np.ndarray:
        table = n.components[component].dynamic[attribute]
        columns = pd.MultiIndex.from_product([n.scenarios, names]) if n.has_scenarios else names
        values = table.reindex(columns=columns).to_numpy(dtype=float)[rows]
        by_scenario = np.nan_to_num(values).reshape(len(rows), -1, len(names))
        return by_scenario.swapaxes(0, 1).reshape(-1, len(names))

    element, pressure = s.element[pipe], read("Bus", "pressure", grid.nodes.index)
    p0, p1 = (pressure[:, ends[element]] for ends in (grid.pipes.node0, grid.pipes.node1))
    linepack, mass_in, mass_out = (
        read("Link", name, grid.pipes.names) for name in ("linepack", "mass_in", "mass_out")
    )
    x = np.array([s.position, s.position + 1])[:, None, pipe] / s.count[pipe]
    is_open = ~grid.closed[timeline.first][:, pipe]
    ends = np.sqrt((1 - x) * p0**2 + x * p1**2) * is_open
    bulge = np.where(is_open & (s.count[pipe] > 1), x * (1 - x), 1.0)
    first, drags = np.flatnonzero(s.first[pipe]), [(0, 0), (0, len(grid.drags))]

    def held(packing: np.ndarray) -> np.ndarray:
        return np.add.reduceat(s.capacity[pipe] * packing, first, axis=1)

    for _ in range(_ROUNDS):
        packing = grid.compressibility.packing(np.pad(ends.mean(axis=0), drags))[:, pipe]
        ends = ends + bulge * ((linepack - held(packing)) / held(bulge.mean(axis=0)))[:, element]
    middle = x.mean(axis=0)
    flow = (1 - middle) * mass_in[:, element] + middle * mass_out[:, element]
    return State(grid.elements[element], flow, *ends)


def keep_start(whole: Network, part: Network) -> None:
    """Note in a `part` of a solved network the state before its first snapshot, if it is known."""
    with suppress(GasError):
        if len(frames.solved_rows(part)) and last_result(part) is None:
            state, solve = solved_start(whole, part.snapshots), last_solve(whole)
            friction = solve.get("result", solve).get("friction", "constant")
            start = state_to_json(state) if state else {}
            keep_solve(part, start=start, friction=friction, outline=outline(part))
