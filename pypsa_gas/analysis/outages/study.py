"""`n.gas.contingencies`: each element out of service in turn, into one table."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_gas.analysis.outages.bridging import bridged
from pypsa_gas.analysis.outages.elements import Contingency, contingencies_of
from pypsa_gas.analysis.outages.model import can_share_a_model
from pypsa_gas.analysis.outages.redispatch import Redispatch
from pypsa_gas.analysis.outages.shedding import CURTAILED
from pypsa_gas.analysis.outages.survival import Survival
from pypsa_gas.analysis.settings import exact_result, with_last_options
from pypsa_gas.analysis.sweep import run_cases
from pypsa_gas.analysis.sweeping.case import Job, Row, error_row
from pypsa_gas.components.arrays.timeline import (
    Timeline,
    snapshot_position,
    step_seconds,
    steps_of_period,
)
from pypsa_gas.components.attributes import SECTION_PRESSURE
from pypsa_gas.components.editing.temporary import as_solved
from pypsa_gas.components.state import State, of_chain
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.digest import input_digest
from pypsa_gas.errors import GasError
from pypsa_gas.optimization.options import Options
from pypsa_gas.optimization.problem import checked_options
from pypsa_gas.optimization.rules import with_rules
from pypsa_gas.patches import copy_without_model, quiet_pypsa
from pypsa_gas.result import Result
from pypsa_gas.simulation.injections import Injections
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
    duration: Any = None,
    step: Any = "5min",
    progress: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """Take out each element in turn, and return a row for each. See `GasAccessor.contingencies`."""
    n = as_solved(n)
    seconds, last = step_seconds(step), with_last_options(n, "contingencies", {})
    result, chosen = exact_result(n), options.get("keep_linepack", False)
    options = with_rules(n, "contingencies", options) | {"keep_linepack": chosen}
    solved = Timeline.of(n, n.snapshots[frames.solved_rows(n)])
    first = 0 if snapshot is None else snapshot_position(solved, "snapshot", snapshot)
    steps, during = (steps_of_period(solved, first, own) for own in (None, duration))
    timeline = Timeline.of(n, solved.snapshots[steps])
    cases = [*contingencies_of(n, elements, during.stop < steps.stop), Contingency()]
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
    ours = {"snapshots": timeline.snapshots, "model": model, "start": start}
    given: dict[str, Any] = last | ours | {"bound": False} | options
    checked = checked_options(**{key: v for key, v in given.items() if key != "snapshots"})
    until = snapshot_position(solved, "snapshots", Timeline.of(n, given["snapshots"]).snapshots[-1])
    steps = slice(first, min(max(until, first) + 1, steps.stop))
    sharing = [case for case in cases if can_share_a_model(case, grid)]
    flow = schedule.injections.flow[np.unique(grid.timeline.rows, return_index=True)[1]]
    survival, scheduled = (
        Survival(base, schedule, model, start),
        replace(schedule.injections, flow=flow),
    )
    study = _Study(base, solved, steps, during, checked, survival, scheduled, sharing)
    schedule_is = input_digest(n), result.objective, result.method, seconds, during
    job = Job(None, None, given, study, shared=str(schedule_is))
    rows = run_cases(job, dict(enumerate(cases)), progress, **of_sweep)

    return _table(cases, rows)


def _table(cases: list[Contingency], rows: list[Row]) -> pd.DataFrame:
    """Return the most urgent first, and the intact network last, as it is among the `cases`."""
    table = pd.DataFrame(rows, pd.Index([case.name for case in cases], name="name"))
    carriers = sorted(set(table.filter(like="_shed_")) - {*_FIRST})
    table = table.reindex(columns=[*_FIRST, *carriers, *_LAST])
    # Only a last resort can shed at a bus without a Load.
    table[carriers] = table[carriers].fillna(0.0).where(table.gas_shed_t.notna(), axis=0)
    for column in table.filter(like="_shed_"):
        added = (table[column] - table[column].iloc[-1]).clip(lower=0.0)
        table.insert(len(table.T) - len(_LAST), column.replace("_shed_", "_added_"), added)
    table.insert(0, "kind", [case.kind for case in cases])
    urgent = table[:-1].sort_values(["hours", "gas_shed_t"], ascending=[True, False], kind="stable")
    return pd.concat([urgent, table[-1:]])


@dataclass(frozen=True)
class _Study:
    """A function from a contingency to its row: the time to a violation, and the shedding."""

    n: Network
    timeline: Timeline
    steps: slice
    during: slice
    options: Options
    survival: Survival
    scheduled: Injections  # by snapshot
    sharing: list[Contingency]  # those that are cut from one model

    def _model(self, cases: list[Contingency]) -> Redispatch:
        return Redispatch(self.n, self.timeline, self.steps, self.during, self.options, cases)

    @cached_property
    def _shared(self) -> Redispatch:
        return self._model(self.sharing)

    def __call__(self, case: Contingency) -> Row:
        failure, row = self.survival.after(case, self.timeline.rows[self.during][-1] + 1), {}
        try:
            model = self._shared if case in self.sharing else self._model([case])
            row = vars(
                min(failure, bridged(model, case, self.scheduled), key=lambda own: own.hours)
            )
            return row | model.after(case)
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
