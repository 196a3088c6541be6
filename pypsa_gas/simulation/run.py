"""`n.gas.simulate`: check, run, and write back."""

from __future__ import annotations

import time
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from pypsa_gas.components.arrays.flows import Flows
from pypsa_gas.components.arrays.grid import Grid, build_grid
from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.editing.checks import check_network
from pypsa_gas.components.editing.remarks import remarks
from pypsa_gas.components.state import State
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.outputs import physical_outputs, write_outputs
from pypsa_gas.components.stored.record import forget_results, last_solve, transaction
from pypsa_gas.errors import GasError, GasWarning, listed, require_choice, require_number
from pypsa_gas.features import all_features
from pypsa_gas.features.blends.checks import (
    refuse_silent_conversion,
    refuse_untraceable_gas,
)
from pypsa_gas.features.plants.links import follow_plants
from pypsa_gas.model.history import FLOW_MODELS
from pypsa_gas.physics.friction import friction_law
from pypsa_gas.result import SIMULATION, Result, last_result, measured, save_result
from pypsa_gas.simulation.dispatch import clear_transport_flows, write_dispatch
from pypsa_gas.simulation.injections import ONE_PORTS, when
from pypsa_gas.simulation.limits import limit_violations, pressure_violations
from pypsa_gas.simulation.march import march, march_adaptively
from pypsa_gas.simulation.schedule import Schedule
from pypsa_gas.simulation.trajectory import Trajectory
from pypsa_gas.solved_start import solved_start

if TYPE_CHECKING:
    from pypsa import Network

# A simulation keeps some 300 bytes for each segment in each step.
MAX_SEGMENT_STEPS = 20_000_000
# Violations and imbalances are reported above this share of the pressure or of the largest flow.
_NOTICEABLE = 1e-4


def simulate(
    n: Network,
    snapshots: Any = None,
    *,
    model: str = "dynamic",
    segment_length: float = 50,
    start: Any = None,
    friction: str | None = None,
    refine: bool = True,
) -> Result:
    """Compute pressures and flows, and fill the gas tables. See `GasAccessor.simulate`."""
    began = time.perf_counter()
    require_choice("model", model, FLOW_MODELS)
    friction = friction_law(friction, refine)
    if isinstance(start, Result):
        raise GasError("start is a result. Give its state: start=result.state.")
    if start is not None and not isinstance(start, State):
        require_choice("start", start, ("steady", "cyclic"))
    timeline = Timeline.of(n, snapshots)
    follow_plants(n)
    grid = checked_grid(n, timeline, segment_length)
    if model != "steady":
        timeline.check_step_lengths()
    schedule = Schedule.of(n, grid, friction)
    earlier = _earlier_start(n, snapshots, is_needed=start is None and model != "steady")
    last = last_result(n)
    start = start or (None if last and last.model == "steady" else earlier) or "steady"
    built = time.perf_counter()

    run = (march_adaptively if refine else march)(schedule, model, start, near=earlier)
    if run.failure is not None and run.failure.status == "refused":
        raise GasError(str(run.failure))
    solved = time.perf_counter()

    fields: dict[str, Any] = {"segments": len(grid.segments), "message": str(run.failure)}
    assumptions = _assumptions(run) if run.failure is None else [fields["message"]]
    with transaction(n, ("Bus", "Link", *ONE_PORTS)):
        forget_results(n)
        clear_transport_flows(n)
        if run.failure is None:
            flows = run.flows
            found, notes = physical_outputs(flows), assumptions + _limit_messages(run, flows)
            for own, sentences in (feature.simulated(n, grid) for feature in all_features()):
                found, notes = found + own, notes + sentences
            fields = measured(flows) | {"message": "\n".join(notes)}
            write_outputs(n, timeline, found)
            write_dispatch(n, run, flows)
        ended = time.perf_counter()
        result = Result(
            "optimal" if run.failure is None else run.failure.status,
            SIMULATION,
            model,
            "state" if isinstance(start, State) else start,
            float(segment_length),
            iterations=run.iterations,
            seconds=ended - began,
            timings={"build": built - began, "solve": solved - built, "write": ended - solved},
            friction=friction,
            refined=refine,
            **fields,
        )
        save_result(n, result, rules=last_solve(n).get("rules"))
    if assumptions:
        warnings.warn("\n".join(assumptions), GasWarning, stacklevel=2)
    return result


def checked_grid(n: Network, timeline: Timeline, segment_length: float) -> Grid:
    """Check the network, and return its grid as built, for a simulation."""
    require_number("segment_length", segment_length, "a length in km above 0, or inf")
    if not frames.has_gas(n):
        raise GasError("The network has no gas nodes. Add some with n.gas.add('Node', ...).")
    check_network(n)
    grid = build_grid(n, timeline, segment_length, MAX_SEGMENT_STEPS, as_built=True)
    refuse_untraceable_gas(n, grid)
    refuse_silent_conversion(n, grid)
    return grid


def solved_friction(n: Network, result: Result | None) -> str:
    """Return the friction law of the solution that the network holds."""
    if result is None:
        return "constant"
    # Format version 1 keeps the law of a simulation beside its result.
    return (
        last_solve(n).get("simulated_friction") or result.friction
        if result.method == SIMULATION
        else result.friction
    )


def true_friction(n: Network, result: Result) -> str:
    """Return the friction law by which to verify a solution.

    The constant factors of the plain equations only approximate the default law, so that is taken.
    """
    law = solved_friction(n, result)
    return "auto" if law == "constant" and not result.refined else law


def _earlier_start(n: Network, snapshots: Any, is_needed: bool) -> State | None:
    """Return the solved state before `snapshots`, or None. Errors count only if it `is_needed`."""
    try:
        return solved_start(n, snapshots)
    except GasError:
        if is_needed:
            raise
        return None


def _assumptions(run: Trajectory) -> list[str]:
    """Return a sentence for each thing that the run had to assume."""
    schedule, grid = run.schedule, run.schedule.grid
    nodes, assumptions = grid.nodes.index, []
    ports, injections = schedule.injections.ports, schedule.injections
    held = (~np.isnan(schedule.fixed) | run.is_slack).any(axis=0)[ports.node.to_numpy()]
    # Shedding is expected to rest, and a supply at a held node to take up the balance.
    expected = (ports.component == "Generator") & (~ports.supply | held)
    unknown = ports[~injections.is_known.all(axis=0) & ~expected]
    for component, group in unknown.groupby("component"):
        names = listed(group.element.unique())
        assumptions.append(f"{component} {names}: no p_set and no dispatch, so taken as 0.")
    is_slack = run.is_slack[:, : len(nodes)]
    resting = (is_slack & np.isnan(schedule.solved[:, : len(nodes)])).any(axis=0)
    if resting.any():
        assumptions.append(
            f"Node {listed(nodes[resting])}: cut off from any fixed pressure, with no flow. Its "
            "part keeps its last pressure, or an arbitrary one within this node's limits."
        )
    intake = np.where(is_slack, run.intake[:, : len(nodes)], 0.0)
    step, node = np.unravel_index(np.abs(intake).argmax(), intake.shape)
    if abs(intake[step, node]) > _NOTICEABLE * np.abs(schedule.injection).max() + 1e-9:
        assumptions.append(
            f"Node {nodes[node]!r}: held at its solved pressure, it makes up for injections that "
            f"do not balance, with {intake[step, node]:+.4g} kg/s at {when(grid, int(step))}."
        )
    supplied = np.isin(np.arange(len(nodes)), ports.node[ports.supply])
    taken = np.where(np.isnan(schedule.fixed), 0.0, run.intake)[:, : len(nodes)] * ~supplied
    step, node = np.unravel_index(np.abs(taken).argmax(), taken.shape)
    if abs(taken[step, node]) > _NOTICEABLE * np.abs(schedule.injection).max() + 1e-9:
        assumptions.append(
            f"Node {nodes[node]!r}: its pressure_set takes {taken[step, node]:+.4g} kg/s at "
            f"{when(grid, int(step))}, which nothing there gives or takes. Add a Generator for "
            "that gas, or leave the pressure free."
        )
    return assumptions


def _limit_messages(run: Trajectory, flows: Flows) -> list[str]:
    """Return a sentence for each kind of limit that the run violates, and any remarks."""
    grid, notes = flows.grid, []
    pressure, limit, beyond = pressure_violations(run)
    if (outside := beyond > _NOTICEABLE * pressure).any():
        step, node = np.unravel_index((beyond * outside).argmax(), beyond.shape)
        side = (
            "below its minimum" if pressure[step, node] < limit[step, node] else "above its maximum"
        )
        notes.append(
            f"Node {grid.nodes.index[node]!r} is {beyond[step, node]:.3g} bar {side} at "
            f"{when(grid, int(step))}. Nodes outside their limits: {outside.any(axis=0).sum()}."
        )
    return [*notes, *limit_violations(run, _NOTICEABLE, _NOTICEABLE), *remarks(flows)]
