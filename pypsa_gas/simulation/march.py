"""Stepping through time, from a steady state, a given state, or the end of the same horizon."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from pypsa_gas.components.state import State, on_grid, state_at
from pypsa_gas.model.history import FLOW_MODELS
from pypsa_gas.physics.constants import LOWEST_PRESSURE
from pypsa_gas.simulation.injections import when
from pypsa_gas.simulation.newton import Past, StepSolution
from pypsa_gas.simulation.schedule import Schedule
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
    iterations: int = 0
    failure: Unsolved | None = None

    @property
    def initial(self) -> State:
        chains = np.arange(len(self.flow_before))
        return state_at(self.schedule.grid, self.flow_before, self.pressure_before, chains)


def march(
    schedule: Schedule, model: str, start: str | State, near: State | None = None
) -> Trajectory:
    """Simulate until the end, or until the first step without a solution.

    With a cyclic start, the search for the cycle begins at the state `near`.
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
    )
    stepper, has_storage = Stepper(schedule), FLOW_MODELS[model][0]
    state = start if isinstance(start, State) else near if start == "cyclic" else None
    state = on_grid(state, grid) if state is not None and has_storage and len(grid.pipes) else None
    try:
        for chain in range(chains):
            own = np.flatnonzero(timeline.chain == chain)
            point, past = _opening(run, own[0], state)
            if start == "cyclic" and has_storage and len(grid.pipes):
                point, past = _cycle(run, stepper, own, point, past)
            _advance(run, stepper, own, point, past)
    except Unsolved as failure:
        run.failure = failure
    run.iterations = stepper.iterations
    return run


def _opening(run: Trajectory, step: int, state: State | None) -> tuple[StepSolution, Past | None]:
    schedule, grid = run.schedule, run.schedule.grid
    s, pressure = grid.segments, schedule.guess(step)
    flow, past = np.zeros(len(s)), None
    if state is not None:
        chain, pipes = grid.timeline.chain[step], len(state.pipes)
        mean = np.pad(state.pressure[chain], (0, len(grid.drags)))
        flow[:pipes] = state.flow[chain]
        pressure[s.j[:pipes]] = state.pressure_to[chain]
        pressure[s.i[:pipes]] = state.pressure_from[chain]
        past = Past(mean, flow, bool(FLOW_MODELS[run.model][1]))
    return StepSolution(pressure, flow, np.zeros(0), np.zeros(0)), past


def _past(run: Trajectory, point: StepSolution) -> Past | None:
    storage, inertia = FLOW_MODELS[run.model]
    mean = run.schedule.grid.segments.mean(point.pressure)
    return Past(mean, point.flow, bool(inertia)) if storage else None


def _advance(
    run: Trajectory, stepper: Stepper, steps: np.ndarray, point: StepSolution, past: Past | None
) -> None:
    grid = run.schedule.grid
    chain = grid.timeline.chain[steps[0]]
    run.pressure_before[chain], run.flow_before[chain] = point.pressure, point.flow
    for step in steps:
        point, run.modes[step], layout = stepper.solve(step, past, point)
        run.pressure[step], run.flow[step] = np.maximum(point.pressure, 0.0), point.flow
        run.switch_flow[step], run.intake[step] = point.switch_flow, point.intake
        run.anchored[step, layout.anchors] = True
        if point.pressure.min() <= LOWEST_PRESSURE:
            raise Unsolved("infeasible", _collapse(run.schedule, step, point.pressure))
        if past is None and step == steps[0]:
            run.pressure_before[chain], run.flow_before[chain] = point.pressure, point.flow
        past = _past(run, point)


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
    points = len(point.pressure)
    scale = np.append(
        np.maximum(point.pressure, 1.0), np.full(len(point.flow), np.abs(point.flow).max() + 1.0)
    )

    def unpacked(x: np.ndarray) -> StepSolution:
        return replace(point, pressure=(x * scale)[:points], flow=(x * scale)[points:])

    island = grid.island[grid.node_of]
    floats = ~np.isin(island, island[(~np.isnan(schedule.fixed[steps])).any(axis=0)])
    stored = grid.segments.capacity * grid.active[steps[0]] * floats[grid.segments.i]

    def linepack(at: StepSolution) -> np.ndarray:
        amounts = stored * grid.segments.mean(at.pressure)
        return np.bincount(island[grid.segments.i], amounts, island.max() + 1)

    target, surplus = linepack(point), np.zeros(island.max() + 1)

    def mismatch(x: np.ndarray) -> np.ndarray:
        end = begin = unpacked(x)
        for step in steps:
            end = stepper.solve(step, _past(run, end), end)[0]
        # Without a fixed pressure every level has its cycle: keep to the one we began at.
        surplus[:] = linepack(end) - linepack(begin)
        level = np.divide(target, linepack(end), out=np.ones(len(target)), where=target > 0)
        return np.append(end.pressure * level[island], end.flow) / scale - x

    options = {"alpha": 1.0, "M": 12, "w0": 1e-4, "line_search": None, "maxiter": MAX_PASSES}
    first = np.append(point.pressure, point.flow) / scale
    try:
        with np.errstate(invalid="ignore"):  # SciPy's stopping test divides infinities
            point = unpacked(optimize.anderson(mismatch, first, f_tol=CYCLE_TOLERANCE, **options))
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
    return point, _past(run, point)
