"""Stepping through time, from a steady state, a given state, or the end of the same horizon."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import optimize

from pypsa_gas.components.arrays.flows import Flows
from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.components.arrays.mix import Mix
from pypsa_gas.components.state import State, on_grid, point_pressures, state_at, with_mix
from pypsa_gas.model.history import FLOW_MODELS
from pypsa_gas.physics.constants import LOWEST_PRESSURE
from pypsa_gas.simulation.blending import Blending
from pypsa_gas.simulation.injections import when
from pypsa_gas.simulation.medium import Carried
from pypsa_gas.simulation.newton import Past, StepSolution
from pypsa_gas.simulation.schedule import Schedule
from pypsa_gas.simulation.settings import (
    AUTO,
    BACKWARD,
    CHECK,
    CLOSED,
    FORWARD,
    LEAST,
    MOST,
    OPEN,
    SHUT,
)
from pypsa_gas.simulation.stepper import Stepper, Unsolved

# The search for a cycle gives up after this many passes through the horizon.
MAX_PASSES = 100
# A cycle must close to within this share of the pressure and of the largest flow.
CYCLE_TOLERANCE = 1e-8
# Where no fixed pressure makes up for it, linepack may change by this share in each cycle.
CYCLE_IMBALANCE = 1e-5


@dataclass
class Trajectory:
    """The pressures, flows and modes of a simulation.

    Arrays are steps by points, segments or switches, with NaN in the steps that were not reached.
    In a blend the flows are volumes, apart from `flow_before`.
    """

    schedule: Schedule
    model: str
    pressure: np.ndarray
    flow: np.ndarray
    switch_flow: np.ndarray
    modes: np.ndarray
    intake: np.ndarray  # kg/s that fixed and anchored points add to their injections
    anchored: np.ndarray
    pressure_before: np.ndarray  # chains by points, before the first step
    flow_before: np.ndarray
    held: np.ndarray  # the pressure in closed segments, and NaN in the others
    held_before: np.ndarray
    iterations: int = 0
    failure: Unsolved | None = None
    carried: list[Carried] = field(default_factory=list)  # of each step that was reached
    shares_before: list[np.ndarray] = field(default_factory=list)  # of each chain, by segment

    def injected(self, name: str) -> np.ndarray:
        """Return one array of `Carried` for all steps, as gases by steps by places."""
        if not self.carried:
            return np.empty((0, 1, 1))
        return np.stack([getattr(step, name) for step in self.carried], axis=1)

    @property
    def mix(self) -> Mix | None:
        grid, ports = self.schedule.grid, self.schedule.injections.ports
        if not len(names := grid.blend.injections.index):
            return None
        ports = ports.query("component == 'Link' and port == '1'")
        ports = ports.index[pd.Index(ports.element).get_indexer(names)]
        energy = grid.energy[grid.blend.injections.node.to_numpy()]
        places = {"at_nodes": len(grid.nodes), "in_segments": len(grid.segments)}
        at_nodes, in_segments, opening, closing = (
            self.injected(name)
            if self.carried
            else np.empty((0, len(self.flow), places.get(name, 0)))
            for name in (*places, "in_tanks_before", "in_tanks")
        )
        delivered = energy.mw(self.schedule.injections.flow[:, ports])
        return Mix(at_nodes, in_segments, opening, closing, self.flow, delivered)

    @property
    def initial(self) -> State:
        chains = np.arange(len(self.flow_before))
        grid, mix = self.schedule.grid, self.mix
        state = state_at(grid, self.flow_before, self.pressure_before, chains, self.held_before)
        if mix is not None and self.carried:
            mix = replace(mix, in_segments=np.stack(self.shares_before, axis=1))
        return with_mix(state, grid, mix, chains, opening=True)


def march(
    schedule: Schedule, model: str, start: str | State, near: State | None = None
) -> Trajectory:
    """Simulate until the end, or until the first step without a solution.

    With a cyclic start, the search for the cycle begins at the state `near`. Unless `start` is a
    state, that also gives the mix in storage.
    """
    grid = schedule.grid
    timeline, points, segments = grid.timeline, len(grid.node_of), len(grid.segments)
    steps, chains, switches = len(timeline), timeline.first.sum(), len(schedule.settings.node0)
    run = Trajectory(
        schedule,
        model,
        pressure=np.full((steps, points), np.nan),
        flow=np.full((steps, segments), np.nan),
        switch_flow=np.full((steps, switches), np.nan),
        modes=np.full((steps, switches), np.nan),
        intake=np.full((steps, points), np.nan),
        anchored=np.zeros((steps, points), dtype=bool),
        pressure_before=np.full((chains, points), np.nan),
        flow_before=np.full((chains, segments), np.nan),
        held=np.full((steps, segments), np.nan),
        held_before=np.full((chains, segments), np.nan),
    )
    stepper, has_storage = Stepper(schedule), FLOW_MODELS[model][0]
    state = start if isinstance(start, State) else near if start == "cyclic" else None
    of_tanks = start if isinstance(start, State) else near
    state = on_grid(state, grid) if state is not None and has_storage and len(grid.pipes) else None
    try:
        for chain in range(chains):
            own = np.flatnonzero(timeline.chain == chain)
            point, past = opening(schedule, model, own[0], state, of_tanks)
            if start == "cyclic" and has_storage and len(grid.pipes):
                point, past = _cycle(run, stepper, own, point, past)
            _advance(run, stepper, own, point, past)
    except Unsolved as failure:
        run.failure = failure
    run.iterations = stepper.iterations
    return run


def opening(
    schedule: Schedule, model: str, step: int, state: State | None, of_tanks: State | None
) -> tuple[StepSolution, Past | None]:
    """Return the point from which to solve a chain's first step, and what came before it."""
    grid = schedule.grid
    s, pressure = grid.segments, schedule.guess(step)
    flow, past = np.zeros(len(s)), None
    if state is not None:
        chain, pipes = grid.timeline.chain[step], len(state.pipes)
        mean = np.pad(state.pressure[chain], (0, len(grid.drags)))
        flow[:pipes] = state.flow[chain]
        known = point_pressures(state, grid)[chain]
        pressure = np.where(np.isnan(known), pressure, known)
        past = Past(mean, flow, bool(FLOW_MODELS[model][1]))
    contents = Blending(schedule).opening(step, state, of_tanks) if len(grid.blend) else None
    return StepSolution(pressure, flow, np.zeros(0), np.zeros(0), contents=contents), past


def stored(grid: Grid, step: int, point: StepSolution, before: np.ndarray | None) -> np.ndarray:
    """Return each segment's mean pressure. A closed pipe keeps the gas that it had `before`."""
    s = grid.segments
    mean = s.mean(point.pressure)
    if not grid.closed[step].any():
        return mean
    before = grid.working_pressure[s.element] if before is None else before
    return np.where(grid.closed[step], s.total(before / s.count)[s.element], mean)


def _past(run: Trajectory, mean: np.ndarray, point: StepSolution) -> Past | None:
    storage, inertia = FLOW_MODELS[run.model]
    return Past(mean, point.mass_flow, bool(inertia)) if storage else None


def _advance(
    run: Trajectory, stepper: Stepper, steps: np.ndarray, point: StepSolution, past: Past | None
) -> None:
    grid = run.schedule.grid
    chain = grid.timeline.chain[steps[0]]
    run.pressure_before[chain], run.flow_before[chain] = point.pressure, point.mass_flow
    mean = None if past is None else past.pressure
    if mean is not None:
        apart = ~np.isclose(mean, grid.segments.mean(point.pressure), rtol=1e-9, atol=0.0)
        run.held_before[chain] = np.where(apart & grid.closed[steps].any(axis=0), mean, np.nan)
    if point.contents is not None and mean is not None:
        s = grid.segments
        run.shares_before.append(point.contents.parcels.divided(s.element, s.capacity * mean).T)
    for step in steps:
        point, run.modes[step], layout = stepper.solve(step, past, point)
        run.pressure[step], run.flow[step] = np.maximum(point.pressure, 0.0), point.flow
        run.switch_flow[step], run.intake[step] = point.switch_flow, point.intake
        run.anchored[step, layout.anchors] = True
        if point.contents is not None and point.contents.carried is not None:
            run.carried.append(point.contents.carried)
        mean = stored(grid, step, point, mean)
        run.held[step] = np.where(grid.closed[step], mean, np.nan)
        if point.pressure.min() <= LOWEST_PRESSURE:
            raise Unsolved("infeasible", _collapse(run.schedule, step, point.pressure))
        if past is None and step == steps[0]:
            run.pressure_before[chain], run.flow_before[chain] = point.pressure, point.mass_flow
            run.held_before[chain] = run.held[step]
            run.shares_before += [carried.in_segments for carried in run.carried[-1:]]
        past = _past(run, mean, point)


def _collapse(schedule: Schedule, step: int, pressure: np.ndarray) -> str:
    grid = schedule.grid
    at_nodes = pressure[: len(grid.nodes)]
    others = int((at_nodes <= LOWEST_PRESSURE).sum()) - 1
    if others >= 0:
        place = f"at Node {grid.nodes.index[at_nodes.argmin()]!r}"
        place += f" and {others} more" if others else ""
    else:
        segment = np.flatnonzero(grid.segments.j == pressure.argmin())[0]
        place = f"in Pipe {grid.elements[grid.segments.element[segment]]!r}"
    return (
        f"The pressure collapses {place} at {when(grid, step)}: the network cannot deliver that "
        "much gas there. Withdraw less, supply more, or raise the pressure upstream."
    )


def _cycle(
    run: Trajectory, stepper: Stepper, steps: np.ndarray, point: StepSolution, past: Past | None
) -> tuple[StepSolution, Past | None]:
    """Find the state that the steps lead back to.

    The pressure may collapse in passes on the way there, which is no failure.
    """
    schedule, grid = run.schedule, run.schedule.grid
    if past is None:
        # The first step alone may ask for more than a steady flow can give.
        mean = np.average(schedule.injection[steps], axis=0, weights=grid.timeline.hours[steps])
        even = replace(schedule, injection=np.broadcast_to(mean, schedule.injection.shape))
        point = Stepper(even).solve(steps[0], None, point)[0]
    s, points, shut = grid.segments, len(point.pressure), np.flatnonzero(grid.closed[steps[-1]])
    mean = stored(grid, steps[-1], point, s.mean(point.pressure) if past is None else past.pressure)

    def packed(at: StepSolution, mean: np.ndarray) -> np.ndarray:
        shares = np.empty(0) if at.contents is None else stepper.blending.packed(at.contents)
        return np.concatenate([at.pressure, mean[shut], at.mass_flow, shares])

    scale = np.maximum(packed(point, mean), 1.0)
    splits = np.cumsum([points, len(shut), len(s)])
    scale[splits[1] : splits[2]] = np.abs(point.flow).max() + 1.0

    def unpacked(x: np.ndarray) -> tuple[StepSolution, np.ndarray]:
        pressure, held, flow, shares = np.split(x * scale, splits)
        contents = point.contents and stepper.blending.unpacked(shares, point.contents)
        mean = s.mean(pressure)
        mean[shut] = held
        return replace(point, pressure=pressure, flow=flow, contents=contents), mean

    island = grid.island[grid.node_of]
    floats = ~np.isin(island, island[(~np.isnan(schedule.fixed[steps])).any(axis=0)])
    capacity = s.capacity * grid.active[steps].any(axis=0) * floats[s.i]

    def linepack(mean: np.ndarray) -> np.ndarray:
        return np.bincount(island[s.i], capacity * mean, island.max() + 1)

    target, surplus = linepack(mean), np.zeros(island.max() + 1)
    ever_open = grid.active[steps].any(axis=0)

    def mismatch(x: np.ndarray) -> np.ndarray:
        end, mean = unpacked(x)
        began = linepack(mean)
        for step in steps:
            end = stepper.solve(step, _past(run, mean, end), end)[0]
            mean = stored(grid, step, end, mean)
        # Without a fixed pressure every level has its cycle: keep to the one we began at.
        surplus[:] = linepack(mean) - began
        level = np.divide(target, linepack(mean), out=np.ones(len(target)), where=target > 0)
        end = replace(end, pressure=end.pressure * level[island])
        return packed(end, mean * np.where(ever_open, level[island[s.i]], 1.0)) / scale - x

    options = {"alpha": 1.0, "M": 12, "w0": 1e-4, "line_search": None, "maxiter": MAX_PASSES}
    first = packed(point, mean) / scale
    try:
        with np.errstate(invalid="ignore"):  # SciPy's stopping test divides infinities
            found = optimize.anderson(mismatch, first, f_tol=CYCLE_TOLERANCE, **options)
    except (optimize.NoConvergence, ValueError):
        raise Unsolved(
            "not_converged",
            f"No cycle was found from {when(grid, steps[0])} in {MAX_PASSES} passes. Use "
            "start='steady', or a state.",
        ) from None
    for part in np.flatnonzero(np.abs(surplus) > CYCLE_IMBALANCE * np.abs(target)):
        raise Unsolved(
            "infeasible",
            f"There is no cycle from {when(grid, steps[0])}: the linepack around Node "
            f"{grid.nodes.index[grid.island == part][0]!r} changes by {surplus[part] / 1000:+,.4g} "
            "t in each pass. Balance the injections, or give a node a pressure_set.",
        )
    point, mean = unpacked(found)
    return point, _past(run, mean, point)


def flows_of(run: Trajectory, start: str | State) -> Flows:
    grid, settings = run.schedule.grid, run.schedule.settings
    s, timeline = grid.segments, grid.timeline
    storage, inertia = FLOW_MODELS[run.model]
    # Where a state was cut anew, the ends of its segments do not meet.
    initial = on_grid(start, grid) if isinstance(start, State) and len(grid.pipes) else run.initial

    def rate(values: np.ndarray, before: np.ndarray) -> np.ndarray:
        earlier = np.roll(values, 1, axis=0)
        earlier[timeline.first] = values[timeline.first]
        earlier[timeline.first, : before.shape[1]] = before
        return grid.active * (values - earlier) / timeline.seconds

    mean = np.where(grid.closed, run.held, s.mean(run.pressure))
    mix, gases = run.mix, grid.gases[s.i]
    inflow, outflow = run.injected("inflow"), run.injected("outflow")
    flow = gases.mass(run.flow, (inflow + outflow) / 2)
    acceleration = rate(flow, initial.flow)
    climbing = s.incline * mean * gases.mass(1.0, run.injected("in_segments"))
    # What momentum leaves for friction, so that the friction error measures the residual.
    loss = run.pressure[:, s.i] - run.pressure[:, s.j] - climbing
    loss = grid.active * (loss - inertia * s.inertia * acceleration)
    state = np.select(
        [run.modes == SHUT, *(settings.is_loss & (run.modes == mode) for mode in (LEAST, MOST))],
        [CLOSED, FORWARD, BACKWARD],
        settings.state,
    )
    wide_open = (settings.given_state == CHECK) | (
        (settings.given_state == AUTO) & (run.modes == MOST)
    )
    state = np.where(wide_open & (run.modes != SHUT), OPEN, state)
    splits = np.cumsum([len(arcs) for arcs in grid.switches.values()])[:-1]

    def by_kind(values: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(grid.switches, np.hsplit(values, splits), strict=True))

    return Flows(
        grid,
        run.pressure,
        flow,
        loss,
        gases.mass(storage * s.capacity * rate(mean, initial.pressure), inflow - outflow),
        acceleration,
        by_kind(grid.gases[settings.node0].mass(run.switch_flow, run.injected("through_switches"))),
        by_kind(state),
        initial,
        held=run.held,
        mix=mix,
        on_maps=settings.on_maps if len(settings.machines) else None,
    )
