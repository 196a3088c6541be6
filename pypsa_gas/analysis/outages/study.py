"""`n.gas.contingencies`: each element out of service in turn, into one table."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_gas.analysis.outages.elements import Outage, outages
from pypsa_gas.analysis.outages.redispatch import CURTAILED, Redispatch
from pypsa_gas.analysis.outages.survival import Survival
from pypsa_gas.analysis.settings import snapshot_position, with_last_options
from pypsa_gas.analysis.sweep import run_cases
from pypsa_gas.analysis.sweeping.case import Job, Row, error_row
from pypsa_gas.components.arrays.timeline import Timeline, step_seconds
from pypsa_gas.components.attributes import SECTION_PRESSURE
from pypsa_gas.components.editing.temporary import as_solved
from pypsa_gas.components.modes import may_stop
from pypsa_gas.components.state import State, of_chain
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.digest import input_digest
from pypsa_gas.errors import GasError
from pypsa_gas.optimization.options import Options
from pypsa_gas.optimization.problem import checked_options
from pypsa_gas.patches import copy_without_model, quiet_pypsa
from pypsa_gas.physics.metrics import EXACT
from pypsa_gas.result import SIMULATION, Result, saved_result
from pypsa_gas.simulation.march import march, march_adaptively
from pypsa_gas.simulation.refinement import first_parts
from pypsa_gas.simulation.run import MAX_SEGMENT_STEPS, checked_grid, solved_friction
from pypsa_gas.simulation.schedule import Schedule

if TYPE_CHECKING:
    from pypsa import Network

_SWEEP_OPTIONS = ("workers", "client", "output", "timeout")
_FIRST = ["hours", "node", "limit", "gas_shed_t", "power_shed_mwh"]
_LAST = [CURTAILED, "status", "message"]


def contingencies(
    n: Network,
    snapshot: Any = None,
    elements: Any = None,
    *,
    step: Any = "5min",
    progress: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """Take out each element in turn, and return a row for each. See `GasAccessor.contingencies`."""
    n = as_solved(n)
    seconds, last = step_seconds(step), with_last_options(n, "contingencies", {})
    result = _exact_result(n)
    solved = Timeline.of(n, n.snapshots[frames.solved_rows(n)])
    first = 0 if snapshot is None else snapshot_position(solved, "snapshot", snapshot)
    steps = slice(first, int(np.flatnonzero(solved.chain == solved.chain[first])[-1]) + 1)
    timeline, cases = Timeline.of(n, solved.snapshots[steps]), outages(n, elements)
    start = _state_before(n, result, solved, first)
    # Linepack is what bridges an outage, so it counts even after a steady solve.
    model = "dynamic" if result.model == "steady" else result.model

    base = copy_without_model(n)
    with quiet_pypsa():
        base.optimize.fix_optimal_capacities()
    _set_initial_dispatch(base, solved)
    grid = checked_grid(base, _subdivided(timeline, seconds), result.segment_length)
    grid = grid.subdivided(first_parts(grid)) if result.refined else grid
    schedule = Schedule.of(base, grid, solved_friction(n, result), replay=True)

    of_sweep = {key: options.pop(key) for key in _SWEEP_OPTIONS if key in options}
    ours = {"snapshots": timeline.snapshots, "model": model, "start": start, "keep_linepack": False}
    given: dict[str, Any] = last | ours | {"bound": False} | options
    checked = checked_options(**{key: v for key, v in given.items() if key != "snapshots"})
    until = snapshot_position(solved, "snapshots", Timeline.of(n, given["snapshots"]).snapshots[-1])
    steps = slice(first, min(max(until, first) + 1, steps.stop))
    # A free pressure, or a free state of what PyPSA may stop, would change the other outages too.
    stoppable = grid.switches["Compressor"].names[may_stop(grid.switches["Compressor"])]
    sharing = [
        c for c in cases if not c.freed_nodes and not (c.keeps_bypass and c.name in stoppable)
    ]
    study = _Study(base, solved, steps, checked, Survival(base, schedule, model, start), sharing)
    schedule_is = input_digest(n), result.objective, result.method, seconds
    job = Job(None, None, given, study, shared=str(schedule_is))
    rows = run_cases(job, dict(enumerate(cases)), progress, **of_sweep)

    table = pd.DataFrame(rows, pd.Index([case.name for case in cases], name="name"))
    carriers = sorted(set(table.filter(like="_shed_")) - {*_FIRST})
    table = table.reindex(columns=[*_FIRST, *carriers, *_LAST])
    # Only a last resort can shed at a bus without a Load.
    table[carriers] = table[carriers].fillna(0.0).where(table.gas_shed_t.notna(), axis=0)
    table.insert(0, "kind", [case.kind for case in cases])
    return table.sort_values(["hours", "gas_shed_t"], ascending=[True, False], kind="stable")


@dataclass(frozen=True)
class _Study:
    """A function from an outage to its row: the time to the first violation, and the shedding."""

    n: Network
    timeline: Timeline
    steps: slice
    options: Options
    survival: Survival
    sharing: list[Outage]  # those that are cut from one model

    def _model(self, outages: list[Outage]) -> Redispatch:
        return Redispatch(self.n, self.timeline, self.steps, self.options, outages)

    @cached_property
    def _shared(self) -> Redispatch:
        return self._model(self.sharing)

    def __call__(self, outage: Outage) -> Row:
        row = vars(self.survival.after(outage))
        try:
            model = self._shared if outage in self.sharing else self._model([outage])
            return row | model.after(outage)
        except Exception as error:
            return row | error_row(error)


def _set_initial_dispatch(n: Network, solved: Timeline) -> None:
    """Set each missing `p_init` to the solved dispatch of the first snapshot.

    Nothing else says where a plant stood before it.
    """
    for component, attribute in (("Generator", "p"), ("Link", "p0"), ("Process", "p")):
        static = n.components[component].static
        scheduled = solved.of_component(n, component, attribute).iloc[0]
        static["p_init"] = static.p_init.fillna(scheduled.drop(frames.labels(n, component)))


def _exact_result(n: Network) -> Result:
    """Return the saved result, and refuse one that is not a schedule with exact physics."""
    result = saved_result(n)
    if result is None or not result.solved or result.method == SIMULATION:
        raise GasError(
            "The network holds no schedule to start from, or has changed since. Run "
            "n.gas.optimize() first."
        )
    if result.friction_error_max >= EXACT:
        raise GasError(
            f"The schedule of method {result.method!r} does not follow the friction law, so its "
            "linepack may not exist. Solve with method='slp' first."
        )
    return result


def _state_before(n: Network, result: Result, solved: Timeline, first: int) -> State:
    """Return the state of the pipes and corridors before the step `first`.

    The tables lack the inner points, so the schedule is replayed to find them.
    """
    steady = result.model == "steady"
    if solved.first[first] and result.initial_state is not None and not steady:
        return of_chain(result.initial_state, int(solved.chain[first]))
    grid = checked_grid(n, solved, result.segment_length)
    schedule = Schedule.of(n, grid, solved_friction(n, result), replay=True)
    initial, simulate = result.initial_state, march_adaptively if result.refined else march
    run = simulate(schedule, result.model, "steady" if steady or not initial else initial, initial)
    if run.failure is not None:
        raise GasError(f"The schedule cannot be replayed: {run.failure} Solve again.")
    state = run.state_after(step := np.array([first if steady else first - 1]))
    if len(grid.blend) and not result.refined:
        # A replay's sharp fronts pass limits that the schedule kept, which no redispatch can undo.
        most = grid.max_held_shares[:, grid.segments.i[: len(state.pipes)]].T
        state = replace(state, shares=np.minimum(state.shares, most))
    if not len(c := grid.corridors):
        return state
    by_position = [
        frames.series(n, "Corridor", f"{SECTION_PRESSURE}{k}").reindex(columns=c.names).to_numpy()
        for k in range(c.sections.count.max())
    ]
    pressure = np.array(by_position)[c.sections.position, solved.rows[step], c.sections.element]
    pressure = np.where(np.isnan(pressure), c.cone.pressure_min, pressure)[None]
    names = c.names[c.sections.element]
    return replace(state, corridors=names, section_flow=0 * pressure, section_pressure=pressure)


def _subdivided(timeline: Timeline, seconds: float) -> Timeline:
    """Return a timeline in steps of at most `seconds`, each of which reads its snapshot."""
    parts = np.maximum(np.ceil(timeline.seconds[:, 0] / seconds - 1e-6), 1)
    if parts.sum() > MAX_SEGMENT_STEPS / 100:
        raise GasError(f"step makes {parts.sum():,.0f} steps. Give a longer one.")
    parts = parts.astype(int)
    first = np.zeros(parts.sum(), dtype=bool)
    first[np.cumsum(parts) - parts] = timeline.first
    snapshots, rows = timeline.snapshots.repeat(parts), timeline.rows.repeat(parts)
    return Timeline(snapshots, None, rows, (timeline.hours / parts).repeat(parts), first)
