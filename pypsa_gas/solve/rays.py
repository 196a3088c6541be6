"""How many rays the corridors need, and a bound that holds for the cone itself.

Mixes of rays lie inside the cone, so their cost is too high to be a bound. The same rays with
friction and power lowered enclose the cone, and give one. The gap between the two falls with the
square of the number of rays.
"""

from __future__ import annotations

import logging
import math
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import numpy as np

from pypsa_gas.components.grid import Grid
from pypsa_gas.model.rays import power_deficit, pressure_excess
from pypsa_gas.solve.background import in_background
from pypsa_gas.solve.matrices import Matrices
from pypsa_gas.solve.problem import TOLERANCE, TYPICAL_COST, Answer, Problem
from pypsa_gas.solve.solver import SMALL
from pypsa_gas.solve.switching import NODES, SECONDS
from pypsa_gas.solve.task import Task

logger = logging.getLogger(__name__)

FEWEST_RAYS, MOST_FIRST_RAYS, MOST_RAYS = 17, 129, 513
# Up to this many weights cost little time, so a small model starts with many rays.
CHEAP_WEIGHTS = 20_000


def first_count(grid: Grid, fewest: int = FEWEST_RAYS) -> int:
    affordable = CHEAP_WEIGHTS // max(int(grid.corridors.section_active.sum()), 1)
    return min(max(affordable, fewest), MOST_FIRST_RAYS) | 1


def refined(task: Task) -> tuple[Task, Answer, float]:
    """The task with enough rays and its envelope solved, the enclosing answer, and their gap."""
    options, solver = task.options, task.solver
    while True:
        matrices, gas = task.matrices, task.formulation.gas
        enclosing = enclosed(matrices, matrices.relaxation)
        later = nullcontext(partial(solver.convex, enclosing))
        with in_background(solver, enclosing) if enclosing.columns > SMALL else later as wait:
            inner, outer = solver.convex(matrices.relaxation), wait()
        task, gap = replace(task, root=inner), _gap(inner, outer)
        assert gas.mix is not None
        count = gas.mix.rays.ratio.shape[-1]
        logger.info("%d rays: they leave a gap of %.3f %%", count, 100 * gap)
        if not gap > options.ray_gap or options.rays or count >= MOST_RAYS or solver.remaining <= 0:
            return task, outer, gap
        factor = min(1.5 * math.sqrt(gap / options.ray_gap), 4.0)
        gas = gas.with_rays(min(int(count * factor) | 1, MOST_RAYS))
        formulation = replace(task.formulation, gas=gas)
        task = replace(task, formulation=formulation, matrices=Matrices(gas, formulation.planes))


def _gap(inner: Answer, outer: Answer) -> float:
    """Infinite if only the enclosing problem is feasible; NaN if more rays would not help."""
    if not outer.solved or not inner.solved:
        return math.inf if outer.solved and inner.status == "infeasible" else math.nan
    excess = inner.cost - outer.cost
    return excess / abs(inner.cost) if excess > TOLERANCE * TYPICAL_COST else 0.0


def enclosed(matrices: Matrices, problem: Problem) -> Problem:
    """`problem` with rows that every point of the cones meets, in place of those of the rays."""
    gas, c = matrices.gas, matrices.gas.grid.corridors
    model, mix = gas.corridors, gas.mix
    assert model is not None and mix is not None
    lowered = c.cone.lowered(mix.rays)
    replaced = [mix.rows[name] for name in ("pressure_max", "pressure_min", "power")]
    problem = problem.only_rows(~matrices.has_label(problem, replaced))
    for excess in pressure_excess(c, model, mix.weight, lowered):
        problem = matrices.with_limit(problem, excess[c.section_active])
    # Power may have a negative price, so the fuel has both a floor and a ceiling.
    every = np.ones(c.active.shape, dtype=bool)
    problem = matrices.with_limit(problem, power_deficit(c, model, mix.weight, lowered)[every])
    return matrices.with_limit(problem, -power_deficit(c, model, mix.weight, mix.rays)[every])


def for_the_cone(task: Task, answer: Answer, outer: Answer) -> Answer:
    """`answer`, with its bound or its proof of infeasibility made to hold without the rays."""
    relaxation, solver = task.matrices.relaxation, task.solver
    if task.options.method == "pwl":
        return answer
    bound = outer.bound
    wanted = answer.status == "infeasible" or (answer.solved and task.needs_bound)
    if relaxation.has_choices and outer.solved and wanted and solver.remaining > 0:
        enclosing = enclosed(task.matrices, relaxation)
        outer = solver.mixed(enclosing, task.options.mip_gap, answer, NODES, SECONDS)
        bound = float(np.fmax(bound, outer.bound))
    if answer.status == "infeasible" and outer.status != "infeasible":
        message = "no mix of the corridors' rays is feasible, though more rays might be"
        return Answer("not_converged", message=message)
    return replace(answer, bound=bound)
