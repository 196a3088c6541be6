"""The state of the pipes at one instant, from which a run can start."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.errors import GasError, listed
from pypsa_gas.features.blends.composition import Mix
from pypsa_gas.features.blends.parcels import Parcels
from pypsa_gas.features.corridors.flows import CorridorFlows
from pypsa_gas.physics.fluids import Compressibility

_ARRAYS = ("flow", "pressure_from", "pressure_to")
_SECTION_ARRAYS = ("section_flow", "section_pressure")
_OF_BLENDS = ("fluids", "shares", "tanks", "tank_shares")
_NAMES = ("pipes", "corridors", "nodes", "fluids", "tanks")


@dataclass(frozen=True, eq=False)
class State:
    """Flow and pressure in every pipe segment. Pass `result.state` as `start=`.

    Attributes:
        pipes: The pipe that each segment belongs to, in order from `bus0` to `bus1`.
        flow: Mean flow in kg/s, with one row for each scenario and investment period.
        pressure_from: Pressure in bar at the segment's `bus0` end, in the same shape.
        pressure_to: Pressure in bar at its `bus1` end.
        corridors: The corridor that each section belongs to, in order from `bus0` to `bus1`.
        section_flow: Mean flow in kg/s in one pipe of each section, with the same rows.
        section_pressure: Mean pressure in bar. A corridor that is not built has the middle of
            its range.
        nodes: The gas nodes.
        node_pressure: Their pressure in bar, with the same rows.
        fluids: The injected gases, if there are any.
        shares: Their shares by volume, as rows by segments by fluids.
        tanks: The storage that holds a blend, such as `"Store cavern"`.
        tank_shares: The shares in it, as rows by tanks by fluids.
        carried: Any further variables that last from step to step, each as rows by elements.
    """

    pipes: pd.Index
    flow: np.ndarray
    pressure_from: np.ndarray
    pressure_to: np.ndarray
    corridors: pd.Index = field(default_factory=lambda: pd.Index([], dtype=object))
    section_flow: np.ndarray = field(default_factory=lambda: np.empty((1, 0)))
    section_pressure: np.ndarray = field(default_factory=lambda: np.empty((1, 0)))
    nodes: pd.Index = field(default_factory=lambda: pd.Index([], dtype=object))
    node_pressure: np.ndarray = field(default_factory=lambda: np.empty((1, 0)))
    fluids: pd.Index = field(default_factory=lambda: pd.Index([], dtype=object))
    shares: np.ndarray = field(default_factory=lambda: np.empty((1, 0, 0)))
    tanks: pd.Index = field(default_factory=lambda: pd.Index([], dtype=object))
    tank_shares: np.ndarray = field(default_factory=lambda: np.empty((1, 0, 0)))
    carried: dict[str, pd.DataFrame] = field(default_factory=dict)
    # A simulation's own, with positions in `pipes.unique()`. Files keep only the segments' shares.
    _parcels: Parcels | None = None

    @property
    def pressure(self) -> np.ndarray:
        """The mean pressure of each segment in bar."""
        return (self.pressure_from + self.pressure_to) / 2

    def __repr__(self) -> str:
        text = f"State of {self.pipes.nunique()} pipes in {len(self.pipes)} segments"
        return text + f", and {self.corridors.nunique()} corridors" * (len(self.corridors) > 0)


def state_at(grid: Grid, flow: np.ndarray, pressure: np.ndarray, held: np.ndarray) -> State:
    """Return a state, from rows of flows by segment and of pressures by point.

    `held` is the pressure in the segments that are cut off from their ends, and NaN in the others.
    """
    s = grid.segments
    pipe = s.element < len(grid.pipes)
    return State(
        grid.elements[s.element[pipe]],
        flow[:, pipe],
        np.where(np.isnan(held), pressure[:, s.i], held)[:, pipe],
        np.where(np.isnan(held), pressure[:, s.j], held)[:, pipe],
        nodes=grid.nodes.index,
        node_pressure=pressure[:, : len(grid.nodes)],
    )


def held_pressure(grid: Grid, packing: np.ndarray, steps: np.ndarray | slice) -> np.ndarray:
    """Return `held` for `state_at`. A candidate that is not built is empty."""
    held = np.where(grid.closed[steps], grid.compressibility.pressure(packing[steps]), np.nan)
    return np.where(grid.candidate & ~grid.filled[steps], 0.0, held)


def with_pipes_of(state: State, finer: State) -> State:
    """Return `finer` with all that `state` has beside its pipes, and with its empty candidates."""
    sections = {name: getattr(state, name) for name in ("corridors", *_SECTION_ARRAYS, "carried")}
    return replace(_with_empty(finer, state.pipes.difference(finer.pipes)), **sections)


def in_segments(state: State, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Return the packing and the flow of the grid's segments, as chains by segments.

    Each segment gets the gas that the state has along its length. Resistors hold none.
    """
    s, fitted = grid.segments, on_grid(state, grid)
    flow, pressure = (
        np.pad(v, [(0, 0), (0, len(grid.drags))]) for v in (fitted.flow, fitted.pressure)
    )
    packing = grid.compressibility.packing(pressure)
    if fitted.pipes.equals(state.pipes):
        return packing, flow
    element = grid.elements.get_indexer(state.pipes)
    own = np.flatnonzero(element >= 0)[np.argsort(element[element >= 0], kind="stable")]
    element = element[own]
    count = np.bincount(element, minlength=len(grid.elements))
    # Along all pipes in turn, each has the length 1.
    ends = (
        element + (np.arange(len(own)) + 1 - (np.cumsum(count) - count)[element]) / count[element]
    )
    gas = Compressibility(grid.compressibility.terms[:, s.first][:, element])

    def averaged(values: np.ndarray) -> np.ndarray:
        at = np.column_stack([ends - 1 / count[element], ends]).ravel()
        sums = np.cumsum(np.pad(values / count[element], [(0, 0), (1, 0)]), axis=1)
        sums = sums.repeat(2, axis=1)[:, 1:-1]
        edges = s.element + np.array([s.position, s.position + 1]) / s.count
        return np.array([np.diff(np.interp(edges, at, row), axis=0)[0] for row in sums]) * s.count

    if not (finer := count[s.element] >= s.count).any():
        return packing, flow
    return (
        np.where(finer, averaged(gas.packing(state.pressure[:, own])), packing),
        np.where(finer, averaged(state.flow[:, own]), flow),
    )


def of_chain(state: State, chain: int) -> State:
    """Return the state of one scenario or investment period."""
    arrays: dict[str, Any] = {
        k: v[[chain]] for k, v in vars(state).items() if isinstance(v, np.ndarray) and len(v) > 1
    }
    carried = {name: own.iloc[[chain * (len(own) > 1)]] for name, own in state.carried.items()}
    return replace(state, carried=carried, **arrays)


def for_each_chain(state: State, grid: Grid) -> State:
    """Return the state with a row for each scenario and investment period of the grid."""
    chains = _chains(state.flow, grid)
    arrays: dict[str, Any] = {
        name: np.broadcast_to(values, (chains, *values.shape[1:]))
        for name, values in vars(state).items()
        if isinstance(values, np.ndarray)
    }
    return replace(state, **arrays)


def point_pressures(state: State, grid: Grid) -> np.ndarray:
    """Return the state's pressures as chains by points, with NaN where it has none."""
    s, fitted = grid.segments, on_grid(state, grid)
    pressure = np.full((int(grid.timeline.first.sum()), len(grid.node_of)), np.nan)
    pressure[:, s.j[: len(fitted.pipes)]] = fitted.pressure_to
    pressure[:, s.i[: len(fitted.pipes)]] = fitted.pressure_from
    pressure[pressure == 0] = np.nan
    known = grid.nodes.index.get_indexer(state.nodes)
    pressure[:, known[known >= 0]] = state.node_pressure[:, known >= 0]
    return pressure


def with_sections(state: State, flows: CorridorFlows | None, steps: np.ndarray) -> State:
    """Return `state` with the corridors' flows and pressures after `steps` added to it."""
    if flows is None:
        return state
    c = flows.corridors
    middle = (c.cone.pressure_min + c.cone.pressure_max) / 2
    pressure = np.where(flows.built, flows.pressure, middle)[steps]
    return replace(
        state,
        corridors=c.names[c.sections.element],
        section_flow=flows.ratio[steps] * pressure,
        section_pressure=pressure,
    )


def with_carried(state: State, carried: dict[str, pd.DataFrame], steps: np.ndarray) -> State:
    """Return `state` with the values that the declared variables have after `steps`."""
    return replace(state, carried={name: values.iloc[steps] for name, values in carried.items()})


def carried_values(state: State, name: str, elements: pd.Index, grid: Grid) -> np.ndarray:
    """Return a declared variable's values in the state, as steps by `elements`."""
    values = state.carried.get(name, pd.DataFrame())
    if len(missing := elements.difference(values.columns)):
        raise GasError(f"start: the state has no {name} of {listed(missing)}. Use a solve's state.")
    shape = _chains(values.to_numpy(), grid), len(elements)
    return np.broadcast_to(values[elements].to_numpy(), shape)[grid.timeline.chain]


def with_mix(
    state: State, grid: Grid, mix: Mix | None, steps: np.ndarray, opening: bool = False
) -> State:
    """Return `state` with the shares after `steps`. With `opening`, the tanks' are their first."""
    if mix is None or not len(grid.blend):
        return state
    in_tanks = mix.in_tanks_before[:, grid.timeline.first] if opening else mix.in_tanks[:, steps]
    return replace(
        state,
        fluids=grid.blend.fluids.index,
        shares=np.moveaxis(mix.in_segments[:, steps, : len(state.pipes)], 0, -1),
        tanks=grid.blend.tanks.index,
        tank_shares=np.moveaxis(in_tanks, 0, -1),
    )


def _of_injected_gases(state: State, shares: np.ndarray, places: int, grid: Grid) -> np.ndarray:
    """Return some of the state's shares as chains by places by the gases of `grid`."""
    fluids = grid.blend.fluids.index
    found = np.zeros((_chains(state.flow, grid), places, len(fluids) + 1))
    if shares.size:
        found[..., fluids.get_indexer(state.fluids)] = shares
        unknown = ~state.fluids.isin(fluids) & shares.any(axis=(0, 1))
        if unknown.any():
            raise GasError(
                f"start: the state holds {listed(state.fluids[unknown])}, which no Injection of "
                "this network brings. Keep that Injection with p_nom=0, or use another state."
            )
    return found[..., :-1]


def parcels_of(state: State, grid: Grid, chain: int) -> Parcels:
    """Return the gas in the grid's pipes, as finely as the state knows it."""
    names, row = state.pipes.unique(), chain * (len(state.flow) > 1)
    shares = state.shares[row] if state.shares.size else np.zeros((len(state.pipes), 0))
    own = state._parcels or Parcels(names.get_indexer(state.pipes), state.pressure[row], shares)
    shares = _of_injected_gases(state, own.shares[None], len(own.pipe), grid)[0]
    pipe = grid.pipes.names.get_indexer(names)[own.pipe]
    kept = (pipe >= 0) & (own.volume > 0)
    # A candidate that was not built gets the own gas.
    new = np.setdiff1d(np.arange(len(grid.pipes)), pipe[kept])
    order = np.argsort(pipe := np.append(pipe[kept], new), kind="stable")
    volume = np.append(own.volume[kept], np.ones(len(new)))
    return Parcels(pipe[order], volume[order], np.pad(shares[kept], [(0, len(new)), (0, 0)])[order])


def tank_shares(state: State, grid: Grid, tanks: pd.Index) -> np.ndarray:
    """Return the shares as gases by chains by `tanks`, with NaN for one that the state lacks."""
    shares = _of_injected_gases(state, state.tank_shares, len(state.tanks), grid)
    shares = np.pad(shares, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan)
    return np.moveaxis(shares[:, state.tanks.get_indexer(tanks)], -1, 0)


def starting_from(state: State, grid: Grid) -> Grid:
    """Return the grid with room for the state's shares, which may lie beyond today's limits."""
    if not len(grid.blend):
        return grid
    in_tanks = np.nan_to_num(tank_shares(state, grid, state.tanks)).max(axis=(1, 2), initial=0.0)
    most = np.maximum(on_grid(state, grid).shares.max(axis=(0, 1), initial=0.0), in_tanks)
    return replace(grid, blend=replace(grid.blend, initial_most=most))


def sections_on_grid(state: State, grid: Grid) -> State:
    """Return `state` arranged for the corridors and chains of `grid`."""
    c, s = grid.corridors, grid.corridors.sections
    had = state.corridors.value_counts().reindex(c.names, fill_value=0).to_numpy()
    has = s.count[s.first]
    # A lumped corridor gives each section its one state, or takes their mean.
    if (wrong := (had == 0) | ((had != has) & (had != 1) & ~c["lumped"])).any():
        raise GasError(
            f"start: the state has no corridor {listed(c.names[wrong])} with these sections. Use "
            "a state from this network."
        )
    first = np.flatnonzero(~state.corridors.duplicated())
    own = state.corridors[first].get_indexer(c.names)[s.element]
    alike, shape = (had == has)[s.element], (_chains(state.section_flow, grid), len(s))

    def fitted(values: np.ndarray) -> np.ndarray:
        if not len(s):
            return np.empty(shape)
        mean = np.add.reduceat(values, first, axis=1)[:, own] / had[s.element]
        return np.broadcast_to(
            np.where(alike, values[:, first[own] + s.position * alike], mean), shape
        )

    arrays: dict[str, Any] = {name: fitted(getattr(state, name)) for name in _SECTION_ARRAYS}
    return replace(state, corridors=c.names[s.element], **arrays)


def _chains(values: np.ndarray, grid: Grid) -> int:
    chains = int(grid.timeline.first.sum())
    if len(values) not in (1, chains):
        raise GasError(
            f"start: the state has {len(values)} scenarios or periods, and this run has "
            f"{chains}. Use a state from a run with the same ones."
        )
    return chains


def on_grid(state: State, grid: Grid) -> State:
    """Return `state` fitted to the pipes, segments and chains of `grid`.

    Each pipe keeps its linepack of each gas, even if it is cut into other segments.
    """
    s, chains = grid.segments, _chains(state.flow, grid)
    pipe = s.element < len(grid.pipes)
    element, position, count = s.element[pipe], s.position[pipe], s.count[pipe]
    state = _with_empty(state, grid.pipes.names[grid.pipes.candidate].difference(state.pipes))
    if len(missing := grid.pipes.names.difference(state.pipes)):
        raise GasError(
            f"start: the state has no pipe {listed(missing)}. Use a state from this network."
        )
    flow, p_from, p_to = (
        np.broadcast_to(getattr(state, name), (chains, len(state.pipes))) for name in _ARRAYS
    )
    pipes = grid.elements[element]
    shares = _of_injected_gases(state, state.shares, len(state.pipes), grid)
    in_tanks = _of_injected_gases(state, state.tank_shares, len(state.tanks), grid)
    state = replace(state, fluids=grid.blend.fluids.index, tank_shares=in_tanks, _parcels=None)
    if pipes.equals(state.pipes) or pipes.empty:
        arrays = (a[:, : len(pipes)] for a in (flow, p_from, p_to))
        fitted: dict[str, Any] = dict(zip(_ARRAYS, arrays, strict=True))
        return replace(state, pipes=pipes, shares=shares[:, : len(pipes)], **fitted)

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
    factor = old_mean / np.where(new_mean > 0, new_mean, 1.0)
    middle, _ = locate((position + 0.5) / count)
    new_from, new_to = new_from * factor, new_to * factor
    old_pipe = names.get_indexer(state.pipes)
    shares = np.array(
        [
            Parcels(old_pipe, (p_from + p_to)[c], shares[c]).divided(old, (new_from + new_to)[c])
            for c in range(chains)
        ]
    )
    pressures: dict[str, Any] = {"pressure_from": new_from, "pressure_to": new_to}
    return replace(state, pipes=pipes, flow=flow[:, middle], shares=shares, **pressures)


def with_new_pipes(state: State, first: State) -> State:
    """Fill the empty segments of `state` as they are in the `first` step, where they are steady."""
    empty = state.pressure == 0
    arrays: dict[str, Any] = {
        name: np.where(empty, getattr(first, name), getattr(state, name)) for name in _ARRAYS
    }
    return replace(state, **arrays)


def _with_empty(state: State, pipes: pd.Index) -> State:
    if pipes.empty:
        return state
    more = [(0, 0), (0, len(pipes))]
    arrays: dict[str, Any] = {name: np.pad(getattr(state, name), more) for name in _ARRAYS}
    shares = np.pad(state.shares, [*more, (0, 0)])
    return replace(state, pipes=state.pipes.append(pipes), shares=shares, **arrays)


def state_to_json(state: State) -> dict[str, Any]:
    names = ("pipes", *_ARRAYS, *("corridors", *_SECTION_ARRAYS) * (len(state.corridors) > 0))
    names += ("nodes", "node_pressure") * (len(state.nodes) > 0)
    names += _OF_BLENDS * (len(state.fluids) > 0)
    saved = {name: getattr(state, name).tolist() for name in names}
    carried = {name: values.to_dict("list") for name, values in state.carried.items()}
    return saved | ({"carried": carried} if carried else {})


def state_from_json(saved: dict[str, Any]) -> State:
    values: dict[str, Any] = {
        name: pd.Index(v) if name in _NAMES else np.array(v, dtype=float)
        for name, v in saved.items()
        if name != "carried"
    }
    carried = {name: pd.DataFrame(own) for name, own in saved.get("carried", {}).items()}
    return State(**values, carried=carried)
