"""A long horizon as a series of windows, each starting where the last one was left."""

from __future__ import annotations

import logging
import math
import time
import warnings
from collections import defaultdict
from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.grid import Grid, build_grid
from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.stored import frames, record
from pypsa_gas.components.stored.borrowed import with_corridors
from pypsa_gas.components.stored.record import clear_solution, forget_results, transaction
from pypsa_gas.components.stored.shedding import shed_totals
from pypsa_gas.components.stored.transport import (
    resize_transport,
    write_optimal_sizes,
    write_peak_flows,
)
from pypsa_gas.errors import GasError, GasWarning, listed, require_count
from pypsa_gas.optimization.options import Hook, Options
from pypsa_gas.optimization.problem import Problem, checked_options
from pypsa_gas.optimization.scaling import Answer
from pypsa_gas.optimization.true_ports import placed_draws
from pypsa_gas.optimization.write import warn_if_unphysical
from pypsa_gas.patches import copy_without_model, quiet_pypsa, set_objective
from pypsa_gas.physics.metrics import flow_reversals
from pypsa_gas.result import Result, save_result

if TYPE_CHECKING:
    from pypsa import Network

logger = logging.getLogger(__name__)

# Attributes with which PyPSA plans over one solve, and has no way to hand a state to the next.
_ACROSS_WINDOWS = {
    "^maintainable$": (
        "is maintainable, and each window would maintain it again. Give the outage as a series of "
        "p_max_pu or state, or use n.gas.optimize."
    ),
    r"^delay\d*$": (
        "has a delay, and what is under way would be lost between windows. Set it to 0, or use "
        "n.gas.optimize."
    ),
}


def optimize_with_rolling_horizon(
    n: Network,
    horizon: int = 24,
    overlap: int = 0,
    *,
    snapshots: Any = None,
    extra_functionality: Hook | None = None,
    **options: Any,
) -> Result:
    """See `GasAccessor.optimize_with_rolling_horizon`."""
    started = time.perf_counter()
    require_count("horizon", horizon, 1)
    require_count("overlap", overlap, 0)
    if overlap >= horizon:
        raise GasError(f"overlap is {overlap} and horizon {horizon}. Keep overlap below horizon.")
    checked = checked_options(extra_functionality=extra_functionality, **options)
    timeline = Timeline.of(n, snapshots)
    _check(n)
    opening = Problem.checked(n, Timeline.of(n, timeline.snapshots[:horizon]), checked)
    grid, borrowed = opening.grid, opening.borrowed
    with transaction(n):
        if frames.has_gas(n):
            resize_transport(n)
        forget_results(n)
        # The windows hand back time series alone, so any spare ports must be there before them.
        if len(grid.corridors):
            placed_draws(n, grid.corridors, grid.timeline)
        windows = Windows(
            n, with_corridors(n, grid.corridors.table[grid.corridors.borrowed]) if borrowed else n
        )
        parts = _solve_windows(windows, checked, grid, timeline.rows, horizon, overlap)
        clear_solution(n, Timeline.of(n))
        windows.write_back()
        if parts[0][0].solved:
            write_optimal_sizes(n, grid)
            write_peak_flows(n)
        result = _total(parts, shed_totals(n, timeline, grid), time.perf_counter() - started)
        set_objective(n, result.objective if result.solved else None)
        save_result(n, result, timeline, **borrowed)
    warn_if_unphysical(result)
    return result


def _check(n: Network) -> None:
    for what, present in (("scenarios", n.has_scenarios), ("investment periods", n.has_periods)):
        if present:
            raise GasError(f"A rolling horizon cannot take {what}. Use n.gas.optimize.")
    for c in n.components:
        extendable = c.static.filter(like="_nom_extendable").any(axis=1)
        if extendable.any():
            raise GasError(
                f"{c.name} {listed(c.static.index[extendable])} is extendable, and each window "
                "would build its own capacity. Call n.optimize.fix_optimal_capacities() first."
            )
        for pattern, reason in _ACROSS_WINDOWS.items():
            given = c.static.filter(regex=pattern).fillna(0).astype(bool).any(axis=1)
            if (given := given & c.static.get("active", True)).any():
                raise GasError(f"{c.name} {listed(c.static.index[given])} {reason}")
    sums = n.components["Generator"].static[["e_sum_min", "e_sum_max"]].to_numpy(dtype=float)
    if len(n.components["GlobalConstraint"].static) or np.isfinite(sums).any():
        warnings.warn(
            "Global constraints and e_sum limits hold in each window, not over the whole horizon.",
            GasWarning,
            stacklevel=3,
        )


def _solve_windows(
    windows: Windows, options: Options, opening: Grid, rows: np.ndarray, horizon: int, overlap: int
) -> list[tuple[Result, int]]:
    """Return each window's result and its number of kept snapshots, up to the first failure."""
    n, stride, own_hook = windows.network, horizon - overlap, options.extra_functionality
    firsts = range(0, max(len(rows) - overlap, 1), stride)

    def hook(n: Network, snapshots: pd.Index) -> None:
        windows.refill_cyclic_storage(n, snapshots)
        if own_hook is not None:
            own_hook(n, snapshots)

    options = replace(options, extra_functionality=hook, bound=options.bound and len(firsts) == 1)
    parts: list[tuple[Result, int]] = []
    end, direction, working = None, None, opening.working_pressure
    for number, first in enumerate(firsts, start=1):
        snapshots = windows.move_to(rows[first : first + horizon], rows[:first])
        logger.info("window %d of %d: from %s", number, len(firsts), snapshots[0])
        timeline = Timeline.of(n, snapshots)
        grid = build_grid(n, timeline, options.segment_length, math.inf)
        grid = replace(grid.at_working_pressure(working), friction=options.friction)
        (problem := Problem(n, grid, options, end)).build()
        solution = problem.solve()
        windows.drop_earlier_results()
        result = problem.write(solution)
        if not solution.solved:
            message = (
                f"The window from {snapshots[0]} failed; the {first} snapshots before it are kept."
            )
            return [*parts, (replace(result, message=f"{message} {result.message}"), 0)]
        kept = len(snapshots) if number == len(firsts) else stride
        windows.keep(snapshots[:kept])
        flow = solution.flows.with_sections("flow")[:kept]
        across = flow if direction is None else np.vstack([direction, flow])
        reversals = flow_reversals(across, np.arange(len(across)) == 0)
        result = replace(_over_first(result, solution, kept), flow_reversals=reversals)
        parts.append((result, kept))
        end, direction = end or solution.flows.initial, flow[-1:]
        working = solution.flows.grid.working_pressure
        checked_once = options.of_pypsa | {"consistency_check": False}
        options = replace(options, start=result.state or options.start, of_pypsa=checked_once)
    return parts


def _over_first(result: Result, solution: Answer, steps: int) -> Result:
    flows = solution.flows
    error = flows.friction_error[:steps]
    whole = steps == len(flows.flow)
    return replace(
        result,
        objective=result.objective if whole else float(solution.cost_by_step[:steps].sum()),
        friction_error_max=float(np.abs(error).max(initial=0.0)),
        friction_error_rms=float(np.sqrt((error**2).sum() / max(error.size, 1))),
        linepack_swing_t=float(flows.linepack_swing[:steps].sum() / 1000),
        inertia_share=float(flows.inertia_matters[:steps].sum() / max(error.size, 1)),
        state=flows.state_after(np.array([steps - 1])),
        _flows=None,
    )


def _total(parts: list[tuple[Result, int]], shed: tuple[float, float], seconds: float) -> Result:
    first, last = parts[0][0], parts[-1][0]
    solved = [(result, steps) for result, steps in parts if result.solved]
    if not solved:
        return replace(last, seconds=seconds)

    def each(name: str) -> np.ndarray:
        return np.array([getattr(result, name) for result, _ in solved])

    share = np.array([steps for _, steps in solved]) / sum(steps for _, steps in solved)
    worst = next((result for result, _ in reversed(parts) if result.status != "optimal"), last)
    notes = (result.message for result, _ in parts)
    return replace(
        first,
        status=worst.status,
        message=worst.message if worst.status != "optimal" else next(filter(None, notes), ""),
        objective=float(each("objective").sum()) if last.solved else math.nan,
        lower_bound=first.lower_bound if len(parts) == 1 else math.nan,
        friction_error_max=float(each("friction_error_max").max()),
        friction_error_rms=float(np.sqrt(share @ each("friction_error_rms") ** 2)),
        linepack_swing_t=float(each("linepack_swing_t").sum()),
        flow_reversals=int(each("flow_reversals").sum()),
        inertia_share=float(share @ each("inertia_share")),
        shaft_power_mw=float(share @ each("shaft_power_mw")),
        lift_power_mw=float(share @ each("lift_power_mw")),
        power_shed_mwh=shed[0],
        gas_shed_t=shed[1],
        iterations=int(each("iterations").sum()),
        rays=int(each("rays").max()),
        ray_gap=float(each("ray_gap").max()),
        seconds=seconds,
        timings={key: sum(r.timings.get(key, 0.0) for r, _ in parts) for key in first.timings},
        state=solved[-1][0].state,
    )


_COMMITTABLE = ("Generator", "Link", "Process")
# Ramps and commitment look back on these series.
_LOOKED_BACK_ON = set(product(_COMMITTABLE, ("p", "p0", "status", "start_up", "shut_down")))


def output_series(n: Network) -> list[tuple[str, str]]:
    """Return the component and name of every time series that a solve may write."""
    ours = record.output_series(n)
    for c in n.components:
        written = c.defaults.status.str.startswith("Output") & c.defaults.varying
        ours |= {(c.name, name) for name in c.defaults.index[written]}
    return sorted(ours)


class Windows:
    def __init__(self, n: Network, view: Network) -> None:
        """`view` is `n` itself, or its view with borrowed corridors."""
        self._whole, self.network = n, copy_without_model(view)
        self._outputs = output_series(n)
        self._kept: dict[tuple[str, str], list[pd.DataFrame]] = defaultdict(list)
        self._levels: dict[str, pd.Series] = {}
        self._final_levels: dict[str, pd.Series] = {}
        # Ramps and commitment look back on the snapshots before a window.
        times = [
            n.components[c].static.filter(like="min_").filter(like="_time") for c in _COMMITTABLE
        ]
        self._lookback = 1 + int(max(t.to_numpy().max(initial=0) for t in times))

    def move_to(self, rows: np.ndarray, solved_before: np.ndarray) -> pd.Index:
        """Hold the inputs of `rows` and the results just before them. Returns their snapshots."""
        n, whole = self.network, self._whole
        held = np.append(solved_before[-self._lookback :], rows).astype(int)
        for c in n.components:
            c.dynamic.update(
                {name: frame.iloc[:, :0].iloc[:0] for name, frame in c.dynamic.items()}
            )
        with quiet_pypsa():
            n.set_snapshots(whole.snapshots[held])
        n.snapshot_weightings = whole.snapshot_weightings.iloc[held]
        for c in whole.components:
            for name, frame in c.dynamic.items():
                if (c.name, name) in self._outputs:
                    continue
                if not frame.empty:
                    n.components[c.name].dynamic[name] = frame.iloc[held].copy()
        for component, name in self._kept.keys() & _LOOKED_BACK_ON:
            earlier = pd.concat(self._kept[component, name][-self._lookback :])
            n.components[component].dynamic[name] = earlier.reindex(n.snapshots, fill_value=0.0)
        for component, levels in self._levels.items():
            start_storage(n, component, levels, whole.snapshots[rows[0]])
        return whole.snapshots[rows]

    def drop_earlier_results(self) -> None:
        """PyPSA writes an empty series at once, but merges into any other column by column."""
        for component, name in self._kept.keys() & _LOOKED_BACK_ON:
            series = self.network.components[component].dynamic
            series[name] = series[name].iloc[:, :0]

    def keep(self, snapshots: pd.Index) -> None:
        """Keep the results of `snapshots`, and start storage from the last of them next time."""
        n = self.network
        for component, name in output_series(n):
            frame = n.components[component].dynamic.get(name)
            if frame is not None and not frame.empty:
                self._kept[component, name].append(frame.loc[snapshots])
        for component, (level, _, cyclic) in STORAGE.items():
            c = n.components[component]
            own = own_storage(n, component)
            if own.empty:
                continue
            levels = c.dynamic[level][own]
            if component not in self._final_levels:
                self._final_levels[component] = levels.iloc[-1][c.static.loc[own, cyclic]]
            self._levels[component] = levels.loc[snapshots[-1]]

    def refill_cyclic_storage(self, n: Network, snapshots: pd.Index) -> None:
        """Make what was cyclic end every window at least as full as it began the first."""
        for component, levels in self._final_levels.items():
            if len(levels):
                name = f"{component}-{STORAGE[component][0]}"
                final = n.model[name].sel(name=levels.index).isel(snapshot=-1, drop=True)
                n.model.add_constraints(
                    final >= levels.rename_axis("name"), name=f"gas_refill_{component}"
                )

    def write_back(self) -> None:
        """Put everything kept into the long network; other snapshots get NaN."""
        whole = self._whole
        for (component, name), parts in self._kept.items():
            whole.components[component].dynamic[name] = pd.concat(parts).reindex(whole.snapshots)
        for c in whole.components if self._kept else ():
            for column in c.static.columns[c.static.columns.str.endswith("_nom_opt")]:
                c.static[column] = self.network.components[c.name].static[column]


# For each storage component: its level, its initial level and its flag for cyclic operation.
STORAGE = {
    "Store": ("e", "e_initial", "e_cyclic"),
    "StorageUnit": ("state_of_charge", "state_of_charge_initial", "cyclic_state_of_charge"),
}


def own_storage(n: Network, component: str) -> pd.Index:
    """Return the user's active storage. Linepack is carried by the state of the pipes."""
    static = n.components[component].static
    return static.index[static.active].difference(frames.labels(n, component))


def start_storage(n: Network, component: str, levels: pd.Series, snapshot: Any) -> None:
    """Let storage enter `snapshot` with these levels."""
    _, initial, cyclic = STORAGE[component]
    static, step = n.components[component].static, Timeline.of(n, [snapshot])
    # PyPSA takes no standing loss from an initial level.
    loss = step.of_component(n, component, "standing_loss").iloc[0][levels.index]
    static.loc[levels.index, initial] = levels * (1 - loss) ** step.hours[0]
    static.loc[levels.index, [cyclic, f"{cyclic}_per_period"]] = False


def carry_on_from(n: Network, solved: Timeline, first: int) -> None:
    """Let a solved network's storage enter its step `first` as it did in the solution."""
    for component, (level, _, cyclic) in STORAGE.items():
        c, own = n.components[component], own_storage(n, component)
        # The first snapshot follows the last where storage is cyclic, and nothing elsewhere.
        own = own if first else own[c.static.loc[own, cyclic]]
        if len(own):
            levels = c.dynamic[level].loc[solved.snapshots[first - 1], own].fillna(0.0)
            start_storage(n, component, levels, solved.snapshots[first])
