"""Small cases that differ only in their Generators and Loads, solved from one model.

PyPSA takes as long to build sixteen scenarios of a small network as to build one. So such cases
become the scenarios of one network, and each is solved from its own part of that model.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.grid import build_grid
from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.stored.outputs import write_steps
from pypsa_gas.components.stored.transport import resize_transport
from pypsa_gas.features.plants.links import coupled_plants
from pypsa_gas.optimization.problem import Problem, variables_per_step
from pypsa_gas.optimization.scaling import ModelSolution, Scaling
from pypsa_gas.optimization.write import summary
from pypsa_gas.patches import copy_without_model
from pypsa_gas.result import Result

if TYPE_CHECKING:
    from pypsa import Network

# At most so many cases share a model, and only while it has no more than so many variables.
MAX_CASES, MAX_VARIABLES = 32, 100_000
# They share their units too, so their demands may differ by no more than this factor.
MAX_DEMAND_RATIO = 8.0
VARYING = ("Generator", "Load")
_UNBATCHABLE_COLUMNS = "_extendable$|^committable$|^maintainable$"


def batch_size(case: Problem) -> int:
    """Return how many cases like this checked one fit into a model."""
    n, options = case.n, case.options
    batchable = not (
        options.extra_functionality
        or options.of_pypsa
        or len(case.grid.corridors)
        or len(case.grid.storages)
    )
    batchable &= options.start != "warmup" and not case.notes
    batchable &= not (n.has_scenarios or n.has_periods or len(coupled_plants(n)))
    for c in n.components:
        batchable &= not c.static.filter(regex=_UNBATCHABLE_COLUMNS).any(axis=None)
        batchable &= all(curves.empty for curves in getattr(c, "piecewise", {}).values())
    size = variables_per_step(n, case.grid, options) * len(case.grid.timeline)
    return min(MAX_CASES, MAX_VARIABLES // max(size, 1)) if batchable else 1


def can_share_model(one: Network, other: Network) -> bool:
    """Tell whether two networks differ only in the numbers of their Generators and Loads."""
    if not one.snapshot_weightings.equals(other.snapshot_weightings):
        return False
    for name in sorted(one.all_components - one.standard_type_components):
        ours, theirs = one.components[name], other.components[name]
        series = ({key: f for key, f in c.dynamic.items() if not f.empty} for c in (ours, theirs))
        tables = [{"": c.static} | own for c, own in zip((ours, theirs), series, strict=True)]
        if tables[0].keys() != tables[1].keys():
            return False
        if not all(
            _tables_match(f, tables[1][key], name in VARYING) for key, f in tables[0].items()
        ):
            return False
    lower, upper = sorted(
        Timeline.of(n).of_component(n, "Load", "p_set").abs().sum(axis=1).max()
        for n in (one, other)
    )
    return bool(upper <= MAX_DEMAND_RATIO * lower)


def _tables_match(one: pd.DataFrame, other: pd.DataFrame, numbers_may_differ: bool) -> bool:
    """Tell whether two tables are equal, but for rounding or with `numbers_may_differ`."""
    if not (one.index.equals(other.index) and one.dtypes.equals(other.dtypes)):
        return False
    numbers = (one.dtypes == np.dtype(float)).to_numpy()
    # A reader that averages its gas leaves rounding in all that follows from it.
    return one.loc[:, ~numbers].equals(other.loc[:, ~numbers]) and (
        numbers_may_differ
        or np.allclose(one.loc[:, numbers], other.loc[:, numbers], 1e-12, 0, equal_nan=True)
    )


def solve_batch(cases: Sequence[Problem]) -> Iterator[Result | None]:
    """Yield the result of each checked case, or None if it has to be solved by itself."""
    started, options, own = time.perf_counter(), cases[0].options, cases[0].grid.timeline
    n = _as_scenarios([case.n for case in cases])
    grid = build_grid(n, Timeline.of(n, own.snapshots), options.segment_length, math.inf)
    (problem := Problem(n, replace(grid, friction=options.friction), options)).build()
    problem.settles_prices, building = False, (time.perf_counter() - started) / len(cases)
    for number, case in enumerate(cases):
        started = time.perf_counter()
        problem.deadline = started + (options.time_limit or math.inf)
        problem.part = partial(_scenario_problem, slice(number * len(own), (number + 1) * len(own)))
        if not (answer := problem.solve()).solved:
            yield None
            continue
        result = replace(_summary(case.n, answer, problem), segments=len(grid.segments))
        yield replace(result, seconds=building + time.perf_counter() - started)


def _as_scenarios(networks: list[Network]) -> Network:
    """Return one network that has each of these as a scenario."""
    n, names = copy_without_model(networks[0]), [str(k) for k in range(len(networks))]
    resize_transport(n)
    n.set_scenarios(names)
    for component in VARYING:
        c, each = n.components[component], [one.components[component] for one in networks]
        static = pd.concat([own.static for own in each], keys=names, names=["scenario", "name"])
        static = static.drop(
            columns=c.defaults.index[c.defaults.status == "Output"], errors="ignore"
        )
        c.static.loc[static.index, static.columns] = static
        for key in (key for key, series in each[0].dynamic.items() if not series.empty):
            series = [own.dynamic[key] for own in each]
            c.dynamic[key] = pd.concat(series, axis=1, keys=names, names=["scenario", "name"])
    return n


def _scenario_problem(steps: slice, whole: Scaling) -> Scaling:
    """Return the rows and columns of the scaled problem that belong to these steps."""
    step = whole.columns_in_time[0]
    own = (steps.start <= step) & (step < steps.stop)
    part = whole.only_rows(abs(whole.unmerged.A) @ own > 0)
    part = part.only_columns(own, np.full(len(own), np.nan), steps)
    return replace(part, cost_unit=whole.cost_unit * len(whole.timeline) / len(part.timeline))


def _summary(n: Network, answer: ModelSolution, problem: Problem) -> Result:
    """Return the result of one case. Only its Generators' output is written, for the summary."""
    names, timeline = n.components["Generator"].static.index, answer.flows.grid.timeline
    output = problem.gas.build.of_pypsa("Generator-p", names).value(answer.values)[answer.steps]
    write_steps(n, timeline, "Generator", "p", timeline.frame(output, names))
    return summary(n, answer, problem.options)
