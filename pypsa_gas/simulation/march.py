"""Stepping through time, from a steady state, a given state, or the end of the same horizon."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import optimize

from pypsa_gas.components.state import State, for_each_chain, in_segments, point_pressures
from pypsa_gas.features.blends.simulation.blending import SHORT_TOLERANCE, Blending
from pypsa_gas.model.history import FLOW_MODELS
from pypsa_gas.physics.constants import LOWEST_PRESSURE
from pypsa_gas.simulation.injections import when
from pypsa_gas.simulation.refinement import on_fine_segments, segment_error
from pypsa_gas.simulation.schedule import Schedule
from pypsa_gas.simulation.step import StepHistory, StepSolution
from pypsa_gas.simulation.stepper import Stepper, Unsolved
from pypsa_gas.simulation.substeps import integrate_snapshot
from pypsa_gas.simulation.trajectory import Trajectory

# The search for a cycle gives up after this many passes through the horizon.
MAX_PASSES = 100
# A cycle must close to within the first share of the pressure and of the largest flow, or to within
# the second where the steps adapt, and so differ from pass to pass.
CYCLE_TOLERANCE, ADAPTIVE_CYCLE_TOLERANCE = 1e-8, 3e-5
# Where no fixed pressure makes up for it, linepack may change by this share in each cycle.
CYCLE_IMBALANCE = 1e-4


def march_adaptively(
    schedule: Schedule,
    model: str,
    start: str | State,
    near: State | None = None,
    longest: float = math.inf,
) -> Trajectory:
    """Simulate with adaptive steps and segments, and return the run on the given ones."""
    return on_fine_segments(
        schedule, partial(march, model=model, start=start, near=near, longest=longest)
    )


def march(
    schedule: Schedule,
    model: str,
    start: str | State,
    near: State | None = None,
    longest: float | None = None,
) -> Trajectory:
    """Simulate until the end, or until the first step without a solution.

    With a cyclic start, the search for the cycle begins at the state `near`. Unless `start` is a
    state, that also gives the mix in storage, and the gas in closed pipes. Each snapshot is one
    step, or else is cut into steps of at most `longest` seconds.
    """
    grid, run, stepper = schedule.grid, Trajectory.empty(schedule, model), Stepper(schedule)
    has_linepack = FLOW_MODELS[model][0] and len(grid.pipes)
    state = start if isinstance(start, State) else near
    run.start = for_each_chain(start, grid) if isinstance(start, State) and has_linepack else None
    try:
        for chain in range(grid.timeline.first.sum()):
            steps = np.flatnonzero(grid.timeline.chain == chain)
            point = opening(schedule, steps[0], state if len(grid.pipes) else None, state)
            if has_linepack and start == "cyclic":
                point = _periodic_state(stepper, model, steps, point, near is None, longest)
            if not (from_steady := not has_linepack or start == "steady"):
                run.record_start(chain, point)
            _advance(run, stepper, steps, point, from_steady, longest)
    except Unsolved as failure:
        run.failure = failure
    run.iterations = stepper.iterations
    return run


def opening(
    schedule: Schedule, step: int, state: State | None, of_tanks: State | None
) -> StepSolution:
    """Return the solution before a chain's first step, or a guess at it if there is no `state`."""
    grid = schedule.grid
    s, pressure, chain = grid.segments, schedule.guess(step), grid.timeline.chain[step]
    packing, flow = grid.working_pressure[s.element], np.zeros(len(s))
    if state is not None:
        packing, flow = (values[chain] for values in in_segments(state, grid))
        known = point_pressures(state, grid)[chain]
        pressure = np.where(np.isnan(known), pressure, known)
    contents = Blending(schedule).opening(step, state, of_tanks) if len(grid.blend) else None
    switch_flow, intake = np.zeros(len(schedule.settings.node0)), np.zeros(len(pressure))
    return StepSolution(pressure, flow, switch_flow, intake, packing, contents=contents)


def history_after(point: StepSolution, model: str) -> StepHistory | None:
    """Return the initial values of a step that follows `point`, or None in steady flow."""
    storage, inertia = FLOW_MODELS[model]
    return StepHistory(point.packing, point.mass_flow, bool(inertia)) if storage else None


def _advance(
    run: Trajectory,
    stepper: Stepper,
    steps: np.ndarray,
    point: StepSolution,
    from_steady: bool,
    longest: float | None,
) -> None:
    """Simulate the `steps` of one chain from `point`, and record them in `run`."""
    schedule = run.schedule
    for step in steps:
        is_steady = from_steady and step == steps[0]
        past = None if is_steady else history_after(point, run.model)
        solved_steps = integrate_snapshot(stepper, step, past, point, longest)
        point = solved_steps.end
        run.record(step, solved_steps)
        if longest is not None:
            run.segment_error = np.maximum(run.segment_error, segment_error(schedule, solved_steps))
        if is_steady:
            run.record_start(schedule.grid.timeline.chain[step], point)
        if point.pressure.min() <= LOWEST_PRESSURE:
            raise Unsolved("infeasible", _collapse_message(schedule, step, point.pressure))


def _collapse_message(schedule: Schedule, step: int, pressure: np.ndarray) -> str:
    """Return the message that says where and when the pressure collapses."""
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


def _periodic_state(
    stepper: Stepper,
    model: str,
    steps: np.ndarray,
    point: StepSolution,
    is_guess: bool,
    longest: float | None,
) -> StepSolution:
    """Return the periodic state, which the steps lead back to, by Anderson acceleration.

    The pressure may collapse in passes on the way there, which is no failure.
    """
    schedule, grid = stepper.schedule, stepper.schedule.grid
    if is_guess:
        # The first step alone may ask for more than a steady flow can give.
        mean = np.average(schedule.injection[steps], axis=0, weights=grid.timeline.hours[steps])
        even = replace(schedule, injection=np.broadcast_to(mean, schedule.injection.shape))
        point = Stepper(even).solve(steps[0], None, point)[0]
    s, points, shut = grid.segments, len(point.pressure), np.flatnonzero(grid.closed[steps[-1]])

    def packed(at: StepSolution) -> np.ndarray:
        shares = np.empty(0) if at.contents is None else stepper.blending.packed(at.contents)
        return np.concatenate([at.pressure, at.packing[shut], at.mass_flow, shares])

    scale = np.maximum(packed(point), 1.0)
    splits = np.cumsum([points, len(shut), len(s)])
    scale[splits[1] : splits[2]] = np.abs(point.flow).max() + 1.0
    tolerance = CYCLE_TOLERANCE if longest is None else ADAPTIVE_CYCLE_TOLERANCE
    if longest is not None:
        # The mix cannot close better than each short step settles it.
        scale[splits[2] :] = SHORT_TOLERANCE / tolerance

    def unpacked(x: np.ndarray) -> StepSolution:
        pressure, held, flow, shares = np.split(x * scale, splits)
        contents = point.contents and stepper.blending.unpacked(shares, point.contents)
        packing = grid.compressibility.packing(s.mean(pressure))
        packing[shut] = held
        return replace(point, pressure=pressure, flow=flow, packing=packing, contents=contents)

    island = grid.island[grid.node_of]
    floats = ~np.isin(island, island[(~np.isnan(schedule.fixed[steps])).any(axis=0)])
    capacity = s.capacity * grid.active[steps].any(axis=0) * floats[s.i]

    def linepack(at: StepSolution) -> np.ndarray:
        return np.bincount(island[s.i], capacity * at.packing, island.max() + 1)

    target, surplus = linepack(point), np.zeros(island.max() + 1)
    ever_open = grid.active[steps].any(axis=0)

    def mismatch(x: np.ndarray) -> np.ndarray:
        began = end = unpacked(x)
        for step in steps:
            end = integrate_snapshot(stepper, step, history_after(end, model), end, longest).end
        # Without a fixed pressure every level has its cycle: keep to the one we began at.
        surplus[:] = linepack(end) - linepack(began)
        level = np.divide(target, linepack(end), out=np.ones(len(target)), where=target > 0)
        packing = end.packing * np.where(ever_open, level[island[s.i]], 1.0)
        return (
            packed(replace(end, pressure=end.pressure * level[island], packing=packing)) / scale - x
        )

    options = {"alpha": 1.0, "M": 12, "w0": 1e-4, "line_search": None, "maxiter": MAX_PASSES}
    try:
        with np.errstate(invalid="ignore"):  # SciPy's stopping test divides infinities
            found = optimize.anderson(mismatch, packed(point) / scale, f_tol=tolerance, **options)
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
    return unpacked(found)
