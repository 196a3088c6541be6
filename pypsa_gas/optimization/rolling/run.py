"""`n.gas.optimize_with_rolling_horizon`: from stretch to stretch, into the user's network."""

from __future__ import annotations

import gc
import logging
import time
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.stored import frames, record
from pypsa_gas.components.stored.record import clear_solution, forget_results, transaction
from pypsa_gas.components.stored.shedding import shed_totals
from pypsa_gas.components.stored.transport import (
    resize_transport,
    write_optimal_sizes,
    write_peak_flows,
)
from pypsa_gas.errors import GasError, listed, require_choice, require_count
from pypsa_gas.features import all_features
from pypsa_gas.optimization.options import Hook, Options
from pypsa_gas.optimization.problem import Problem, checked_options, optimize, variables_per_step
from pypsa_gas.optimization.rolling.stretch import Stretch, reach
from pypsa_gas.optimization.rolling.totals import RunTotals
from pypsa_gas.optimization.rules import remembered_rules
from pypsa_gas.optimization.write import warn_if_unphysical
from pypsa_gas.patches import copy_without_model, quiet_pypsa, set_objective
from pypsa_gas.result import Result, save_result

if TYPE_CHECKING:
    from pypsa import Network

logger = logging.getLogger(__name__)

# A stretch has about this many variables, at which building them takes as long as PyPSA's start.
STRETCH_VARIABLES = 250_000


def optimize_with_rolling_horizon(
    n: Network,
    horizon: int = 24,
    overlap: int | None = None,
    *,
    snapshots: Any = None,
    extra_functionality: Hook | None = None,
    pace: Any = "even",
    **options: Any,
) -> Result:
    """See `GasAccessor.optimize_with_rolling_horizon`."""
    started = time.perf_counter()
    require_count("horizon", horizon, 1)
    overlap = horizon // 3 if overlap is None else overlap
    require_count("overlap", overlap, 0)
    if overlap >= horizon:
        raise GasError(f"overlap is {overlap} and horizon {horizon}. Keep overlap below horizon.")
    checked = checked_options(extra_functionality=extra_functionality, **options)
    timeline = Timeline.of(n, snapshots)
    _check(n)
    due = _due(n, timeline, pace)
    if len(timeline) <= horizon:
        return optimize(n, snapshots, extra_functionality=extra_functionality, **options)
    opening = Problem.checked(n, Timeline.of(n, timeline.snapshots[:horizon]), checked)
    grid, temporary, checked = opening.grid, opening.temporary, opening.options
    with transaction(n):
        if frames.has_gas(n):
            resize_transport(n)
        forget_results(n)
        # The stretches hand back time series alone, so any spare ports must be there before them.
        view = n
        for feature in all_features():
            feature.open_ports(n, grid)
            view = feature.view_of(view, temporary)
        excerpt = SnapshotWindow(n, view, timeline)
        plan = Plan.of(n, grid, checked, len(timeline), horizon, overlap)
        tally = _solve_stretches(excerpt, plan, replace(checked, bound=False), due)
        clear_solution(n, Timeline.of(n))
        excerpt.write_back()
        if tally.parts:
            write_optimal_sizes(n, grid)
            write_peak_flows(n)
        result = tally.total(shed_totals(n, timeline), time.perf_counter() - started)
        result = replace(result, message=" ".join(filter(None, [result.message, *opening.notes])))
        set_objective(n, result.objective if result.solved else None)
        save_result(n, result, timeline, rules=remembered_rules(n, checked), **temporary)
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
                f"{c.name} {listed(c.static.index[extendable])} is extendable or a candidate, "
                "and each window would build its own capacity. Call "
                "n.optimize.fix_optimal_capacities() first."
            )


def _due(n: Network, timeline: Timeline, pace: Any) -> np.ndarray | None:
    """Return the sum of the pace's weights before each step, and with it."""
    if isinstance(pace, str):
        require_choice("pace", pace, ("even", "greedy"))
        if pace == "greedy":
            return None
        pace = timeline.weights(n, "generators")
    given = pace.reindex(timeline.snapshots) if isinstance(pace, pd.Series) else pace
    if np.shape(given) != (len(timeline),):
        raise GasError(
            f"pace has the shape {np.shape(given)}. Give 'even', 'greedy', or a weight for each of "
            f"the {len(timeline)} snapshots."
        )
    weights = pd.to_numeric(pd.Series(np.asarray(given)), errors="coerce").to_numpy(dtype=float)
    for step in np.flatnonzero(~(np.isfinite(weights) & (weights >= 0))):
        raise GasError(
            f"pace is {np.asarray(given)[step]} at snapshot {timeline.snapshots[step]}. Give a "
            "weight of 0 or more for each snapshot."
        )
    return np.array([np.cumsum(weights) - weights, np.cumsum(weights)])


@dataclass(frozen=True)
class Plan:
    """Which steps of the horizon each window and each stretch has."""

    windows: list[slice]
    per_stretch: int
    reach: int
    whole: bool  # whether every stretch has all steps

    @classmethod
    def of(
        cls, n: Network, grid: Grid, options: Options, steps: int, horizon: int, overlap: int
    ) -> Plan:
        firsts = range(0, steps - overlap, stride := horizon - overlap)
        affordable = STRETCH_VARIABLES // variables_per_step(n, grid, options)
        # What is refined is stated anew for the whole stretch, so that had better be short.
        refines = any(feature.refines_model(grid, options) for feature in all_features())
        count = 1 if refines else max((affordable - overlap) // stride, 1)
        # A user's rule may name any snapshot.
        whole = options.extra_functionality is not None and steps <= affordable
        return cls([slice(k, min(k + horizon, steps)) for k in firsts], count, reach(n), whole)

    def from_window(self, number: int) -> tuple[range, np.ndarray]:
        """Return the windows of the stretch that begins with this one, and its steps."""
        steps, count = np.arange(self.windows[-1].stop), len(self.windows)
        stop = min(number + (count if self.whole else self.per_stretch), count) if number else 1
        first, last = self.windows[number].start, self.windows[stop - 1].stop
        near = (first - self.reach <= steps) & (steps < last + self.reach)
        at_the_ends = np.minimum(steps, steps[::-1]) < self.reach
        return range(number, stop), steps[near | at_the_ends | self.whole]

    def kept(self, number: int) -> int:
        later = self.windows[number + 1 :]
        return (later[0].start if later else self.windows[-1].stop) - self.windows[number].start


def _solve_stretches(
    excerpt: SnapshotWindow, plan: Plan, options: Options, due: np.ndarray | None
) -> RunTotals:
    """Solve up to the first window that fails."""
    snapshots = excerpt.timeline.snapshots
    tally, number, before = RunTotals(options, snapshots, due is not None), 0, None
    while True:
        numbers, positions = plan.from_window(number)
        n = excerpt.holding(positions)
        stretch = Stretch(n, options, positions, plan.windows[number], due, before)
        if (
            not number
            and len(positions) < len(snapshots)
            and stretch.needs_whole_horizon(plan.reach)
        ):
            return _solve_stretches(excerpt, replace(plan, whole=True), options, due)
        for number in numbers:
            window = plan.windows[number]
            logger.info(
                "window %d of %d: from %s", number + 1, len(plan.windows), snapshots[window.start]
            )
            goes_on, is_foreseen = (
                number + 1 < len(plan.windows),
                plan.windows[number - 1].stop > window.start,
            )
            found = stretch.solve(window, plan.kept(number), goes_on, is_foreseen)
            if not tally.add_window(window.start, found):
                break
        if stretch.kept.stop == stretch.kept.start:
            return tally
        result, answer = stretch.write()
        tally.add_stretch(positions[stretch.kept][0], result, answer, stretch.paced)
        excerpt.keep(stretch.kept)
        if tally.failure is not None or (number := numbers.stop) == len(plan.windows):
            return tally
        before = stretch.carried(answer, plan.from_window(number)[1])
        # A linopy model refers to itself, so it would outlive the building of the next.
        del stretch, answer, result, n.model
        gc.collect()


def _output_series(n: Network) -> list[tuple[str, str]]:
    """Return the component and name of every time series that a solve may write."""
    ours = record.output_series(n)
    for c in n.components:
        written = c.defaults.status.str.startswith("Output") & c.defaults.varying
        ours |= {(c.name, name) for name in c.defaults.index[written]}
    return sorted(ours)


class SnapshotWindow:
    """A copy of the network that holds some of its snapshots, since PyPSA's work grows with all."""

    def __init__(self, n: Network, view: Network, timeline: Timeline) -> None:
        """Cut the excerpts from `view`, which is `n` or its view with temporary corridors."""
        self._whole, self._network, self.timeline = n, copy_without_model(view), timeline
        self._outputs = _output_series(n)
        self._kept: dict[tuple[str, str], list[pd.DataFrame]] = defaultdict(list)

    def holding(self, positions: np.ndarray) -> Network:
        """Return the copy with the inputs of these steps, and without results."""
        n, whole, held = self._network, self._whole, self.timeline.rows[positions]
        for c in n.components:
            c.dynamic.update({name: f.iloc[:, :0].iloc[:0] for name, f in c.dynamic.items()})
        with quiet_pypsa():
            n.set_snapshots(whole.snapshots[held])
        n.snapshot_weightings = whole.snapshot_weightings.iloc[held]
        for c in whole.components:
            for name, frame in c.dynamic.items():
                if not frame.empty and (c.name, name) not in self._outputs:
                    n.components[c.name].dynamic[name] = frame.iloc[held].copy()
        return n

    def keep(self, steps: slice) -> None:
        """Keep the results of these steps of the copy."""
        for component, name in _output_series(self._network):
            frame = self._network.components[component].dynamic.get(name)
            if frame is not None and not frame.empty:
                self._kept[component, name].append(frame.iloc[steps].copy())

    def write_back(self) -> None:
        """Put everything kept into the long network; other snapshots get NaN."""
        whole = self._whole
        for (component, name), parts in self._kept.items():
            whole.components[component].dynamic[name] = pd.concat(parts).reindex(whole.snapshots)
        for c in whole.components if self._kept else ():
            for column in c.static.columns[c.static.columns.str.endswith("_nom_opt")]:
                c.static[column] = self._network.components[c.name].static[column]
