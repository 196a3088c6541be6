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

from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.errors import GasError
from pypsa_gas.model.corridors import FLOW_ROWS, power_deficit, pressure_excess
from pypsa_gas.model.gas import GasModel
from pypsa_gas.model.linear import ABSENT
from pypsa_gas.optimization.cut import Cut
from pypsa_gas.optimization.methods.switching import NODES, SECONDS
from pypsa_gas.optimization.options import Options
from pypsa_gas.optimization.scaling import Answer, Scaling
from pypsa_gas.physics.corridors import Rays
from pypsa_gas.solvers.background import in_background
from pypsa_gas.solvers.presolve import InfeasibleLimits, merge_rows
from pypsa_gas.solvers.program import TOLERANCE, TYPICAL_COST, QuadraticProgram, Solution
from pypsa_gas.solvers.solver import SMALL, Solver

logger = logging.getLogger(__name__)

# The first solve has this many rays for each section, by the size of the model.
FEWEST_RAYS, MOST_FIRST_RAYS, LUMPED_RAYS = 17, 129, 7
# The first refinement reaches about as far as the fewest rays lie apart, and each later one less.
FIRST_WIDTH, NARROWING, MOST_REFINEMENTS = 0.2, 0.45, 10
# Up to this many weights cost little time, so a small model starts with many rays.
CHEAP_WEIGHTS = 20_000
# A large enclosing program is solved only this far. What is unproven comes off the bound.
BOUND_ACCURACY = 1e-6


def first_count(grid: Grid) -> int:
    if grid.corridors["lumped"].all():
        return LUMPED_RAYS
    affordable = CHEAP_WEIGHTS // max(int(grid.corridors.section_active.sum()), 1)
    return min(max(affordable, FEWEST_RAYS), MOST_FIRST_RAYS) | 1


def refined(model: Cut) -> tuple[Cut, Solution, float]:
    """Return the model with enough rays, the solution of the enclosing program, and their gap."""
    options, solver = model.options, model.solver
    cone, first = model.gas.grid.corridors.cone, len(_rays(model))
    model, outer, gap = _bracketed(model)
    # Lumping is coarser than its few rays, so those are refined only on request.
    settled = options.rays or (options.ray_gap is None and np.all(cone.lumped))
    for refinement in range(0 if settled else MOST_REFINEMENTS):
        if not gap > options.wanted_ray_gap or solver.remaining <= 0:
            break
        rays, solved = _rays(model), model.root is not None and model.root.solved
        around = _ratio(model.scaling, model.root if model.root and solved else outer)
        width = FIRST_WIDTH * FEWEST_RAYS / first * NARROWING**refinement
        finer = _bracketed(_with_rays(model, cone.refined(rays, around, width)))
        if math.isnan(finer[2]) and solved:
            # The solvers failed or the time is up, so go back to the rays that worked.
            return _with_rays(model, rays), outer, gap
        model, outer, gap = finer
    return model, outer, gap


def _rays(model: Cut) -> Rays:
    assert model.gas.mix is not None
    return model.gas.mix.rays


def _ratio(scaling: Scaling, solution: Solution) -> np.ndarray:
    """Return each mix's mean r. Where nothing is built, the solver's noise leans to the best r."""
    mix = scaling.gas.mix
    assert mix is not None
    weight = np.maximum(mix.weight.value(scaling.values(solution.x)), 1e-30)
    return (weight * mix.rays.ratio).sum(axis=-1) / weight.sum(axis=-1)


def _with_rays(model: Cut, rays: Rays) -> Cut:
    return Cut.of(model.gas.with_rays(rays), model.options, model.solver)


def _bracketed(model: Cut) -> tuple[Cut, Solution, float]:
    """Solve the envelope inside the cones and around them, side by side."""
    scaling, solver = model.scaling, model.solver
    # The ceiling on fuel lies so close to its floor that it stalls the solver, and it binds
    # only where power has a negative price.
    enclosing = enclosed(scaling, scaling.relaxation, ceiling=False)
    large = enclosing.columns > SMALL
    accuracy = BOUND_ACCURACY if large else None
    later = nullcontext(partial(solver.convex, enclosing))
    with in_background(solver, enclosing, accuracy) if large else later as wait:
        inner, outer = solver.convex(scaling.relaxation), wait()
    if outer.status != "infeasible" and not _gap(inner, outer) <= model.options.wanted_ray_gap:
        capped = enclosed(scaling, scaling.relaxation)
        if not outer.solved or capped.violation(outer.x) > 100 * BOUND_ACCURACY:
            again = solver.convex(capped, accuracy)
            outer = again if again.status != "not_converged" else outer
    gap = _gap(inner, outer)
    logger.info("%d rays: they leave a gap of %.3f %%", len(_rays(model)), 100 * gap)
    return replace(model, root=inner), outer, gap


def _gap(inner: Solution, outer: Solution) -> float:
    """The gap is infinite if only the outer program is feasible, and NaN if rays cannot help."""
    if not outer.solved or not inner.solved:
        return math.inf if outer.solved and inner.status == "infeasible" else math.nan
    excess = inner.cost - outer.cost
    return excess / abs(inner.cost) if excess > TOLERANCE * TYPICAL_COST else 0.0


def enclosed(scaling: Scaling, program: QuadraticProgram, ceiling: bool = True) -> QuadraticProgram:
    """Replace the rows of the rays by rows that every point of the cones meets."""
    gas, c = scaling.gas, scaling.gas.grid.corridors
    model, mix = gas.corridors, gas.mix
    assert model is not None and mix is not None
    lowered = c.cone.lowered(mix.rays)
    replaced = [mix.rows[name] for name in ("pressure_max", "pressure_min", "power")]
    program = program.only_rows(~scaling.has_label(program, replaced))
    for excess in pressure_excess(c, model, mix.weight, lowered):
        program = scaling.with_limit(program, excess[c.section_active])
    every = np.ones(c.active.shape, dtype=bool)
    program = scaling.with_limit(program, power_deficit(c, model, mix.weight, lowered)[every])
    if not ceiling:
        return program
    return scaling.with_limit(program, -power_deficit(c, model, mix.weight, mix.rays)[every])


def for_the_cone(model: Cut, solution: Solution, outer: Solution) -> Solution:
    """Make the bound, or the proof of infeasibility, hold without the rays."""
    relaxation, solver = model.relaxation, model.solver
    bound = outer.bound
    wanted = solution.status == "infeasible" or (solution.solved and model.options.bound)
    if relaxation.has_free_integers and outer.solved and wanted and solver.remaining > 0:
        enclosing = enclosed(model.scaling, relaxation)
        outer = solver.mixed(enclosing, model.options.mip_gap, solution, NODES, SECONDS)
        bound = float(np.fmax(bound, outer.bound))
    if solution.status == "infeasible" and outer.status != "infeasible":
        message = "no mix of the corridors' rays is feasible, though more rays might be"
        return Solution("not_converged", message=message)
    return replace(solution, bound=bound)


def enclosing_bound(gas: GasModel, options: Options) -> float:
    """Bound a model that another solver has solved. Return NaN if ours cannot take it."""
    try:
        scaling = Scaling(gas)
        solver = Solver(price_level=scaling.price_level)
        for ceiling in (False, True):
            enclosing = enclosed(scaling, scaling.relaxation, ceiling)
            if (outer := solver.mixed(enclosing, options.mip_gap, None, NODES, SECONDS)).solved:
                break
    except (GasError, InfeasibleLimits):
        return math.nan
    return outer.bound * scaling.cost_unit


# The reduced costs are taken at this many rays, which stand for the whole cone.
PRICED_RAYS = 513


def most_saving(solution: Answer, program: QuadraticProgram, labels: np.ndarray) -> float:
    """Return the most that the rays which the model lacks could save. It may be infinite.

    A ray's weight is at most N·pressure_max, so the saving is at most that times the most
    negative reduced cost. `labels` are those of `program`'s columns.
    """
    gas = solution.gas
    assert gas is not None and gas.corridors is not None
    if solution.row_duals is None:
        return np.inf
    c, parallel = gas.grid.corridors, gas.corridors.parallel
    per_pipe = c.sections.total(_shortfall(gas, solution.row_duals) * c.cone.pressure_max)
    saving = float((per_pipe * parallel.constant).sum())
    per_megawatt = (per_pipe * parallel.coefficients[..., 0]).sum(axis=0)
    if not (chosen := (parallel.label[0] != ABSENT) & (per_megawatt > 0)).any():
        return saving
    columns = np.searchsorted(labels, parallel.label[0][chosen])
    return saving + _largest_total(
        merge_rows(program)[0], solution.cost, columns, per_megawatt[chosen]
    )


def _shortfall(gas: GasModel, y: np.ndarray) -> np.ndarray:
    """Return how far the best ray's reduced cost is below zero, as steps by sections."""
    assert gas.mix is not None
    c = gas.grid.corridors
    dual = {name: np.where(rows == ABSENT, 0.0, y[rows]) for name, rows in gas.mix.rows.items()}
    of_drop = np.minimum(dual["pressure_max"] + dual["pressure_min"], 0.0)
    of_flow = sum(dual[name] for name in FLOW_ROWS)
    of_power = dual["power"][:, c.sections.element]
    rays = c.cone.rays(PRICED_RAYS)
    lowered, most = c.cone.lowered(rays), np.zeros(of_drop.shape)
    for k in range(PRICED_RAYS):
        power = np.where(of_power < 0, lowered.power[:, k], rays.power[:, k])
        gain = dual["mix_pressure"] + of_flow * rays.ratio[:, k]
        most = np.maximum(most, gain + of_drop * lowered.half_drop[:, k] + of_power * power)
    return most * c.section_active


def _largest_total(
    program: QuadraticProgram, cost: float, columns: np.ndarray, gain: np.ndarray
) -> float:
    """Return the most that Σ gain·x over `columns` can be in a solution below `cost`.

    Even if everything else cost its least, only so much would be left to build corridors with.
    """
    paid = program.c != 0
    least = np.minimum(program.c[paid] * program.low[paid], program.c[paid] * program.high[paid])
    price, low, high = program.c[columns], program.low[columns], program.high[columns]
    limited_by_cost = (price > 0) & np.isfinite(least.sum())
    most = gain @ np.where(limited_by_cost, low, high)
    gain, price, room = (values[limited_by_cost] for values in (gain, price, high - low))
    order = np.argsort(-gain / price)
    spent = np.minimum(np.cumsum((price * room)[order]), max(cost - least.sum(), 0.0))
    return float(most + (gain / price)[order] @ np.diff(spent, prepend=0.0))
