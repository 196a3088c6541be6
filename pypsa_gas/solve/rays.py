"""How many rays the corridors need, and a bound that holds for the cone itself.

Mixes of rays lie inside the cone, so their cost is too high to be a bound. The same rays with
friction and power lowered enclose the cone, and give one. While the gap between the two is too
wide, more rays are added around the flow of each section in each step.
"""

from __future__ import annotations

import logging
import math
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import numpy as np

from pypsa_gas.components.grid import Grid
from pypsa_gas.errors import GasError
from pypsa_gas.model.gas import GasModel
from pypsa_gas.model.rays import power_deficit, pressure_excess
from pypsa_gas.physics.corridors import Rays
from pypsa_gas.solve.background import in_background
from pypsa_gas.solve.matrices import Matrices
from pypsa_gas.solve.options import Options
from pypsa_gas.solve.presolve import Contradiction
from pypsa_gas.solve.problem import TOLERANCE, TYPICAL_COST, Answer, Problem
from pypsa_gas.solve.solver import SMALL, Solver
from pypsa_gas.solve.switching import NODES, SECONDS
from pypsa_gas.solve.task import Task

logger = logging.getLogger(__name__)

FEWEST_RAYS, MOST_FIRST_RAYS = 17, 129
# The first refinement reaches about as far as the fewest rays lie apart, and each later one less.
FIRST_WIDTH, NARROWING, MOST_REFINEMENTS = 0.2, 0.45, 10
# Up to this many weights cost little time, so a small model starts with many rays.
CHEAP_WEIGHTS = 20_000
# Of a large enclosing problem. What it leaves unproven is taken off the bound.
BOUND_ACCURACY = 1e-6


def first_count(grid: Grid) -> int:
    affordable = CHEAP_WEIGHTS // max(int(grid.corridors.section_active.sum()), 1)
    return min(max(affordable, FEWEST_RAYS), MOST_FIRST_RAYS) | 1


def refined(task: Task) -> tuple[Task, Answer, float]:
    """The task with enough rays and its envelope solved, the enclosing answer, and their gap."""
    options, solver = task.options, task.solver
    cone, first = task.matrices.gas.grid.corridors.cone, len(_rays(task))
    task, outer, gap = _bracketed(task)
    for refinement in range(0 if options.rays else MOST_REFINEMENTS):
        if not gap > options.ray_gap or solver.remaining <= 0:
            break
        rays, solved = _rays(task), task.root is not None and task.root.solved
        around = _ratio(task.matrices, task.root if task.root and solved else outer)
        width = FIRST_WIDTH * FEWEST_RAYS / first * NARROWING**refinement
        finer = _bracketed(_with_rays(task, cone.refined(rays, around, width)))
        if math.isnan(finer[2]) and solved:
            # The solvers failed or the time is up, and the earlier answer is still good.
            return replace(_with_rays(task, rays), root=task.root), outer, gap
        task, outer, gap = finer
    return task, outer, gap


def _rays(task: Task) -> Rays:
    assert task.matrices.gas.mix is not None
    return task.matrices.gas.mix.rays


def _ratio(matrices: Matrices, answer: Answer) -> np.ndarray:
    """The mean r of each mix. Where nothing is built, the solver's noise leans to the best r."""
    mix = matrices.gas.mix
    assert mix is not None
    weight = np.maximum(mix.weight.value(matrices.by_label(replace(answer, y=None)).x), 1e-30)
    return (weight * mix.rays.ratio).sum(axis=-1) / weight.sum(axis=-1)


def _with_rays(task: Task, rays: Rays) -> Task:
    formulation = replace(task.formulation, gas=task.formulation.gas.with_rays(rays))
    matrices = Matrices(formulation.gas, formulation.planes)
    return replace(task.with_matrices(matrices), formulation=formulation)


def _bracketed(task: Task) -> tuple[Task, Answer, float]:
    """Solve the envelope inside the cones and around them, side by side."""
    matrices, solver = task.matrices, task.solver
    # The ceiling on fuel lies so close to its floor that it stalls the solver, and it binds
    # only where power has a negative price.
    enclosing = enclosed(matrices, matrices.relaxation, ceiling=False)
    large = enclosing.columns > SMALL
    accuracy = BOUND_ACCURACY if large else None
    later = nullcontext(partial(solver.convex, enclosing))
    with in_background(solver, enclosing, accuracy) if large else later as wait:
        inner, outer = solver.convex(matrices.relaxation), wait()
    if outer.status != "infeasible" and not _gap(inner, outer) <= task.options.ray_gap:
        capped = enclosed(matrices, matrices.relaxation)
        if not outer.solved or capped.violation(outer.x) > 100 * BOUND_ACCURACY:
            again = solver.convex(capped, accuracy)
            outer = again if again.status != "not_converged" else outer
    gap = _gap(inner, outer)
    logger.info("%d rays: they leave a gap of %.3f %%", len(_rays(task)), 100 * gap)
    return replace(task, root=inner), outer, gap


def _gap(inner: Answer, outer: Answer) -> float:
    """Infinite if only the enclosing problem is feasible; NaN if more rays would not help."""
    if not outer.solved or not inner.solved:
        return math.inf if outer.solved and inner.status == "infeasible" else math.nan
    excess = inner.cost - outer.cost
    return excess / abs(inner.cost) if excess > TOLERANCE * TYPICAL_COST else 0.0


def enclosed(matrices: Matrices, problem: Problem, ceiling: bool = True) -> Problem:
    """`problem` with rows that every point of the cones meets, in place of those of the rays."""
    gas, c = matrices.gas, matrices.gas.grid.corridors
    model, mix = gas.corridors, gas.mix
    assert model is not None and mix is not None
    lowered = c.cone.lowered(mix.rays)
    replaced = [mix.rows[name] for name in ("pressure_max", "pressure_min", "power")]
    problem = problem.only_rows(~matrices.has_label(problem, replaced))
    for excess in pressure_excess(c, model, mix.weight, lowered):
        problem = matrices.with_limit(problem, excess[c.section_active])
    every = np.ones(c.active.shape, dtype=bool)
    problem = matrices.with_limit(problem, power_deficit(c, model, mix.weight, lowered)[every])
    if not ceiling:
        return problem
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


def enclosing_bound(gas: GasModel, options: Options) -> float:
    """A bound for a model that another solver has solved; NaN if ours cannot take it."""
    try:
        matrices = Matrices(gas, np.empty(0))
        solver = Solver(price_level=matrices.price_level)
        for ceiling in (False, True):
            enclosing = enclosed(matrices, matrices.problem, ceiling)
            if (outer := solver.mixed(enclosing, options.mip_gap, None, NODES, SECONDS)).solved:
                break
    except (GasError, Contradiction):
        return math.nan
    return outer.bound * matrices.cost_unit
