"""`n.gas.contingencies`: each pipe, compressor and supply out of service in turn."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from pypsa_gas.analysis.replay.pipes import parts_of, replay, subdivided
from pypsa_gas.analysis.replay.survival import Survival
from pypsa_gas.analysis.settings import like_last_solve, snapshot_position
from pypsa_gas.analysis.sweep import sweep
from pypsa_gas.components.arrays.timeline import Timeline, step_seconds
from pypsa_gas.components.attributes import SECTION_PRESSURE
from pypsa_gas.components.editing import edit
from pypsa_gas.components.state import State, state_at
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.borrowed import as_solved
from pypsa_gas.components.stored.columns import set_columns
from pypsa_gas.components.stored.shedding import SHEDDING, shedders
from pypsa_gas.errors import GasError, listed, suggest
from pypsa_gas.optimization.rolling import carry_on_from
from pypsa_gas.patches import copy_without_model, quiet_pypsa
from pypsa_gas.physics.metrics import EXACT
from pypsa_gas.result import Result, saved_result
from pypsa_gas.simulation.run import METHOD, checked_grid, solved_friction
from pypsa_gas.simulation.schedule import Schedule

if TYPE_CHECKING:
    from pypsa import Network

SUPPLY = "Supply"
# A load that the network cannot shed is shed at this multiple of the dearest running cost.
SHEDDING_FACTOR = 100.0
_OF_REDISPATCH = ["gas_shed_t", "power_shed_mwh", "status", "message"]


def contingencies(
    n: Network,
    snapshot: Any = None,
    elements: Any = None,
    *,
    step: Any = "5min",
    progress: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """See `GasAccessor.contingencies`."""
    n = as_solved(n)
    seconds, last = step_seconds(step), like_last_solve(n, "contingencies", {})
    result = _exact_result(n)
    solved = Timeline.of(n, n.snapshots[frames.solved_rows(n)])
    first = 0 if snapshot is None else snapshot_position(solved, "snapshot", snapshot)
    later = (np.arange(len(solved)) >= first) & (solved.chain == solved.chain[first])
    timeline, cases = Timeline.of(n, solved.snapshots[later]), _cases(n, elements)
    start = _state_before(n, result, solved, first)
    # Linepack is what bridges an outage, so it counts even after a steady solve.
    model = "dynamic" if result.model == "steady" else result.model

    base = copy_without_model(n)
    with quiet_pypsa():
        base.optimize.fix_optimal_capacities()
    fine = subdivided(timeline, parts_of(timeline, seconds))
    grid = checked_grid(base, fine, result.segment_length)
    schedule = Schedule.of(base, grid, solved_friction(n, result), replay=True)
    survival = Survival(base, schedule, model, start)
    failures = [survival.after(*case) for case in tqdm(cases, unit="replay", disable=not progress)]

    _prepare_redispatch(base, solved, first)
    ours = {"snapshots": timeline.snapshots, "model": model, "start": start, "keep_linepack": False}
    given: dict[str, Any] = last | ours | {"bound": False} | options
    redispatched = sweep(
        dict(enumerate(cases)), partial(_without, base), progress=progress, **given
    )
    table = pd.DataFrame(map(vars, failures)).join(redispatched.reindex(columns=_OF_REDISPATCH))
    table.insert(0, "kind", [kind for kind, _ in cases])
    table.index = pd.Index([name for _, name in cases], name="name")
    return table.sort_values(["hours", "gas_shed_t"], ascending=[True, False], kind="stable")


def _exact_result(n: Network) -> Result:
    result = saved_result(n)
    if result is None or not result.solved or result.method == METHOD:
        raise GasError(
            "The network holds no schedule to start from, or has changed since. Run "
            "n.gas.optimize() first."
        )
    if result.friction_error_max >= EXACT:
        raise GasError(
            f"The schedule of method {result.method!r} does not follow the friction law, so its "
            "linepack may not exist. Solve with method='slp' first."
        )
    if frames.table(n, "Pipe").empty:
        raise GasError("The network has no pipes. For a corridor's outage, set its p_max_pu to 0.")
    return result


def _supplies(n: Network) -> pd.DataFrame:
    generators = n.components["Generator"].static.drop(shedders(n).index)
    at_nodes = generators.bus.isin(list(frames.names(n, "Node")))
    return generators[at_nodes & (generators.sign > 0) & generators.active]


def _cases(n: Network, elements: Any) -> list[tuple[str, str]]:
    cases = [
        (kind, name)
        for kind in ("Pipe", "Compressor")
        for name in frames.table(n, kind).query("active").index
    ]
    cases += [(SUPPLY, name) for name in _supplies(n).index]
    if elements is None:
        return cases
    wanted, known = pd.Index(np.atleast_1d(elements)), [name for _, name in cases]
    if wanted.empty:
        raise GasError("elements is empty. Give at least one name, or None for all.")
    if len(unknown := wanted.difference(known)):
        raise GasError(
            f"elements: {listed(unknown)} is no active pipe, compressor or gas supply. "
            f"{suggest(unknown[0], known)}"
        )
    return [case for case in cases if case[1] in wanted]


def _state_before(n: Network, result: Result, solved: Timeline, first: int) -> State:
    """The tables lack the inner points, so replay the schedule on its own grid to find them."""
    steady = result.model == "steady"
    if solved.first[first] and result.initial_state is not None and not steady:
        return _of_chain(result.initial_state, int(solved.chain[first]))
    run = replay(n, result, solved, result.segment_length, math.inf).run
    if run.failure is not None:
        raise GasError(f"The schedule cannot be replayed: {run.failure} Solve again.")
    grid, step = run.schedule.grid, np.array([first if steady else first - 1])
    state = state_at(grid, run.flow, run.pressure, step, run.held[step])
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


def _of_chain(state: State, chain: int) -> State:
    arrays: dict[str, Any] = {
        k: v[[chain]] for k, v in vars(state).items() if isinstance(v, np.ndarray) and v.size
    }
    return replace(state, **arrays)


def _prepare_redispatch(n: Network, solved: Timeline, first: int) -> None:
    """Start storage from its solved level, and let every load be shed."""
    carry_on_from(n, solved, first)
    loads, generators = n.components["Load"].static, n.components["Generator"].static
    buses = pd.Index(loads.bus.unique()).difference(shedders(n).bus)
    demand = (
        Timeline.of(n).of_component(n, "Load", "p_set").clip(lower=0).T.groupby(loads.bus).sum()
    )
    costs = solved.of_component(n, "Generator", "marginal_cost").drop(columns=shedders(n).index)
    dearest = max(costs.to_numpy().max(initial=0.0), 1.0)
    names = (buses + " shedding").difference(generators.index, sort=False)
    buses = names.str.removesuffix(" shedding")
    peak = demand.max(axis=1)[buses].clip(lower=1e-9)
    with quiet_pypsa():
        n.add(
            "Generator",
            names,
            bus=buses,
            carrier=SHEDDING,
            p_nom=peak.to_numpy(),
            p_max_pu=(demand.loc[buses].T / peak).set_axis(names, axis=1).set_axis(n.snapshots),
            marginal_cost=SHEDDING_FACTOR * dearest,
        )


def _without(base: Network, case: tuple[str, str]) -> Network:
    (kind, name), n = case, copy_without_model(base)
    if kind != SUPPLY:
        edit.change(n, kind, name, state="closed")
        return n
    supplies = _supplies(n)
    set_columns(n, "Generator", pd.DataFrame({"active": False}, index=[name]))
    if (supplies.bus == supplies.bus[name]).sum() == 1:
        # Nothing is left there to hold a pressure.
        edit.change(n, "Node", supplies.bus[name], pressure_set=np.nan)
    return n
