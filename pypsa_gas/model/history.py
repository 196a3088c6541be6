"""The flow models, and what comes before the first step and after the last."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.components.state import State, carried_values, in_segments, on_grid
from pypsa_gas.model.builder import Builder
from pypsa_gas.model.linear import Linear

# The paper's switches S (linepack) and I (inertia).
FLOW_MODELS = {"dynamic": (1, 1), "quasi-dynamic": (1, 0), "steady": (0, 0)}

# A window could save fuel by leaving gas upstream of its compressors, which the next would have to
# burn. So for what a zone ends short, its island must hold this share more.
SURCHARGE = 0.05
MAX_SHORT = 250.0  # bar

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
    tanks: State | None = None  # gives the mix in storage, which the steady model needs too
    # By segment, in the history of pipes that may be candidates: see `of_candidates`.
    built: Linear | float = 1.0
    candidate: np.ndarray | np.bool_ = np.False_
    new: np.ndarray | np.bool_ = np.False_

    def of_candidates(self, grid: Grid, built: Linear) -> History:
        """Return the history of the segments, of which the candidates get no gas for free.

        They hold what the state says only if they are built. One that is empty there begins in a
        steady state. Each must end with the gas that it began with.
        """
        new = grid.candidate
        if isinstance(self.start, State):
            new = new & (packing_in_state(grid)(self.start) == 0)
        return replace(self, built=built, candidate=grid.candidate, new=new)

    def ends(self, grid: Grid) -> np.ndarray:
        """Return, as a column, the steps that may be the last. A window picks its own."""
        timeline = grid.timeline
        if self.start == "cyclic" and self.end is None:
            # A chain that closes its own cycle needs no floor.
            return (timeline.last & ~np.isin(np.arange(len(timeline)), timeline.before_cycle))[
                :, None
            ]
        return timeline.last[:, None] | (self.end is not None)

    def if_built(self, values: Linear | np.ndarray) -> Linear | np.ndarray:
        return values if isinstance(values, Linear) else self.built * values

    def change(self, grid: Grid, values: Linear, in_state: InState) -> Linear:
        """Return the change v_t − v_{t−1} of `values` in each step."""
        timeline = grid.timeline
        before = np.arange(len(timeline)) - 1
        before[timeline.first] = timeline.before_cycle
        first = timeline.first[:, None]
        if isinstance(self.start, State):
            given = self.if_built(in_state(self.start))
            return (values - values[before] * ~first - given * first) * ~(first & self.new)
        still = first if self.start == "steady" else first & timeline.last[:, None]
        return (values - values[before]) * ~still

    def change_of(self, build: Builder, grid: Grid, name: str) -> Linear:
        """Return the change in each step of the variable that was added with `state=True`."""
        elements, variable = build.declared.states[name]
        return self.change(
            grid, variable, lambda state: carried_values(state, name, elements, grid)
        )

    def final_floor(
        self, grid: Grid, pressure: Linear, in_state: InState
    ) -> Linear | np.ndarray | None:
        """Return the mean pressure, and so the linepack, that each segment must end with."""
        if not self._keeps.any() or self.model == "steady":
            return None
        if self.start == "cyclic":
            is_shared = grid.timeline.begins_as is not None
            return pressure[grid.timeline.before_cycle[grid.timeline.chain]] if is_shared else None
        state = self.end or self.start
        opening = pressure[np.flatnonzero(grid.timeline.first)[grid.timeline.chain]]
        if not isinstance(state, State):
            return opening
        given = self.if_built(in_state(state))
        return given + opening * np.asarray(self.new) if self.new.any() else given

    @property
    def _keeps(self) -> np.ndarray | np.bool_:
        return self.candidate | self.keep_linepack

    def keep(
        self,
        build: Builder,
        name: str,
        surplus: Linear,
        at_end: np.ndarray,
        capacity: np.ndarray,
        island: np.ndarray,
        zone: np.ndarray | None = None,
    ) -> None:
        """Keep the pressure's `surplus` over its floor at 0 or more, by segment or by island.

        A `zone` is a part of an island that ends at its compressors.
        """
        timeline, at_end = build.timeline, at_end & self._keeps
        if not isinstance(self.end or self.start, State):
            at_end = at_end & ~timeline.first[:, None]
        if self.end is None:
            build.constrain(name, surplus, ">=", 0.0, at_end)
            return
        # A window ends at any time of day, when gas must lie elsewhere than it did at the start.
        holding, surplus = np.flatnonzero(capacity > 0), surplus * at_end

        def means(group: np.ndarray) -> tuple[Builder, np.ndarray]:
            """Return a builder over the groups, named as their first elements, and weights."""
            groups, first = np.unique(group[holding], return_index=True)
            share = capacity * (groups[:, None] == group)
            names = build.axes["name"][build.cells[0][holding[first]]]
            return build.along(names), share / share.sum(axis=1)[:, None]

        by_island, of_islands = means(island)
        mean = (surplus[:, None] * of_islands).sum()
        if zone is not None and len(of_zones := (found := means(zone))[1]) > len(of_islands):
            everywhere = np.ones((len(timeline), len(of_zones)), dtype=bool)
            short = found[0].variable("linepack_shortfall", 0.0, 1.0, everywhere) * MAX_SHORT
            zonal = (surplus[:, None] * of_zones).sum()
            found[0].constrain(f"zonal_{name}", zonal + short, ">=", 0.0)
            mean = mean - (short[:, None] * (SURCHARGE * of_islands @ (of_zones > 0).T)).sum()
        by_island.constrain(name, mean, ">=", 0.0)


def packing_in_state(grid: Grid) -> InState:
    """Return a function that reads the packing from a state, as steps by segments."""
    return lambda state: in_segments(state, grid)[0][grid.timeline.chain]


def flow_in_state(grid: Grid) -> InState:
    return lambda state: in_segments(state, grid)[1][grid.timeline.chain]


def partial_pressure(grid: Grid, gas: int) -> InState:
    """Return a function that reads p·y of one injected gas from a state, as steps by segments."""

    def read(state: State) -> np.ndarray:
        shares = np.pad(on_grid(state, grid).shares[..., gas], [(0, 0), (0, len(grid.drags))])
        return (in_segments(state, grid)[0] * shares)[grid.timeline.chain]

    return read


def stored_pressure(
    grid: Grid, p: Linear, history: History, in_state: InState, unopened: np.ndarray | float
) -> Linear:
    """Return the pressure that gives each segment's linepack.

    In an open pipe that is p. In a closed one it is the pipe's mean in its last open step. One that
    is closed from a steady start holds what it has when it opens, and one that never opens is at
    the `unopened` pressure.
    """
    if not grid.closed.any():
        return p
    timeline, s, start = grid.timeline, grid.segments, history.start
    open_steps = np.where(grid.active, np.arange(len(timeline))[:, None], np.nan)
    openings = np.flatnonzero(timeline.first)
    source = np.fmax.accumulate(open_steps, axis=0)
    source[source < openings[timeline.chain, None]] = np.nan
    given = np.broadcast_to(unopened, source.shape)
    if isinstance(start, State):
        pressure = np.asarray(in_state(start))
        given = s.total(pressure / s.count)[:, s.element]
    else:
        pick = np.fmax if start == "cyclic" else np.fmin
        source = np.where(
            np.isnan(source), pick.reduceat(open_steps, openings)[timeline.chain], source
        )
    known = ~np.isnan(source)
    earlier = (p / s.count).total(s)[np.nan_to_num(source).astype(int), s.element]
    at_start = history.if_built(given * (grid.closed & ~known))
    return p * ~grid.closed + earlier * (grid.closed & known) + at_start
