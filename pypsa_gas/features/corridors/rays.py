"""How many rays the corridors need, and a bound that holds for the cone itself.

The rays span less than the cone, so their cost is too high to be a bound. The same rays with
friction and power lowered enclose the cone, and give one. So do the duals, which say what any other
ray could save. While the gap is too wide, the rays move to the flow of each section in each step.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.errors import GasError
from pypsa_gas.features.corridors.combination import (
    FLOW_ROWS,
    MAX_ROWS,
    MIN_ROWS,
    RATIO_ROWS,
    RayCombination,
    add_rays,
    busiest_share,
    power_deficit,
    pressure_excess,
)
from pypsa_gas.features.corridors.cone import Rays
from pypsa_gas.features.corridors.equations import CorridorModel
from pypsa_gas.model.gas import GasModel
from pypsa_gas.model.linear import ABSENT, Linear
from pypsa_gas.optimization.options import RAY_GAP, Options
from pypsa_gas.optimization.scaled_problem import ScaledProblem
from pypsa_gas.optimization.scaling import ModelSolution, Scaling
from pypsa_gas.optimization.search.branching import NODES
from pypsa_gas.solvers.dissection import needs_dissection
from pypsa_gas.solvers.presolve import InfeasibleLimits, merge_rows
from pypsa_gas.solvers.program import (
    TOLERANCE,
    TYPICAL_COST,
    QuadraticProgram,
    Solution,
    optimality_errors,
)
from pypsa_gas.solvers.solver import SMALL, Solver

# The first solve has this many rays for each section, by the size of the model.
MIN_RAYS, MAX_FIRST_RAYS, LUMPED_RAYS = 9, 65, 7
# The first move reaches about as far as the fewest rays lie apart, and each later one less.
FIRST_WIDTH, NARROWING, MAX_MOVES = 0.2, 0.45, 10
# The rays stay once a move closes less than this share of the gap.
MIN_GAIN = 0.1
UNKNOWN = Solution("not_converged")
# Up to this many weights cost little time, so a small model starts with many rays.
CHEAP_WEIGHTS = 10_000
# A large enclosing program is solved only to this share of the wanted gap, since a pipe that cannot
# flow leaves it no interior and stalls the last digits. What is unproven comes off the bound.
BOUND_SHARE = 0.3
# Its duals must be right to this share all the same, and its fuel below the ceiling.
BOUND_TOLERANCE = 1e-4


def first_count(grid: Grid) -> int:
    if grid.corridors["lumped"].all():
        return LUMPED_RAYS
    affordable = CHEAP_WEIGHTS // max(int(grid.corridors.section_active.sum()), 1)
    return min(max(affordable, MIN_RAYS), MAX_FIRST_RAYS)


def may_move(grid: Grid, options: Options) -> bool:
    """Return whether the solve may move the rays.

    Lumping is coarser than its few rays, so those are moved only on request.
    """
    wanted = ~grid.corridors["lumped"].astype(bool) | (options.ray_gap is not None)
    return not options.rays and bool(wanted.any())


def refined(model: ScaledProblem) -> tuple[ScaledProblem, Solution, float]:
    """Return the model with good rays, a solution whose bound holds for the cones, and the gap."""
    options, solver, cone = model.options, model.solver, model.gas.grid.corridors.cone
    # Over a long horizon a second solve would double the time, so the duals must do.
    encloses = not needs_dissection(model.relaxation)
    with _enclosing(model, ceiling=False) if encloses else nullcontext(lambda: UNKNOWN) as wait:
        model, outer, best = _priced(model)
        outer = _higher(outer, wait())
    width = FIRST_WIDTH * MIN_RAYS / len(_rays(model))
    settled = not may_move(model.gas.grid, options)
    for _ in range(0 if settled else MAX_MOVES):
        inner, gap = model.solve_root(), _gap(model, outer)
        if not gap > options.wanted_ray_gap or solver.remaining <= 0:
            break
        rays, now = _rays(model), _working_points(model.scaling, inner if inner.solved else outer)
        ratio, flow = np.stack([now, now if best is None else best], axis=1)
        moved = cone.moved(ratio, flow, width)
        finer, bound, best = _priced(_problem_with(model, moved))
        if inner.solved and not finer.solve_root().solved:
            # The solvers failed or the time is up, so go back to the rays that worked.
            model = replace(_problem_with(model, rays), root=inner)
            break
        if not inner.solved:
            with _enclosing(finer) as wait:
                outer = wait()
        model, outer, width = finer, _higher(bound, outer), width * NARROWING
        if inner.solved and _gap(model, outer) > (1 - MIN_GAIN) * gap:
            break
    wanted = not outer.solved or (encloses and _gap(model, outer) > options.wanted_ray_gap)
    if wanted and outer.status != "infeasible" and (not settled or _needs_ceiling(model, outer)):
        with _enclosing(model) as wait:
            outer = _higher(wait(), outer)
    return model, outer, _gap(model, outer)


def with_rays(gas: GasModel, rays: Rays) -> GasModel:
    """Return the same model with each corridor's cone spanned by these rays."""
    return gas.with_part(add_rays(gas.build, gas.grid.corridors, gas[CorridorModel], rays))


@dataclass(frozen=True)
class ConeBound:
    """What is known of the cones around the rays."""

    outer: Solution  # has a bound that holds for the cones
    gap: float

    def enclosed(self, problem: ScaledProblem) -> QuadraticProgram:
        return enclosed(problem.scaling, problem.program)

    def bounded(self, problem: ScaledProblem, solution: Solution) -> Solution:
        return for_the_cone(problem, solution, self.outer)


def _rays(model: ScaledProblem) -> Rays:
    return model.gas[RayCombination].rays


def _working_points(scaling: Scaling, solution: Solution) -> np.ndarray:
    """Return each section's r, and the flow in one pipe that sets its pressure limits."""
    model, c = scaling.gas[CorridorModel], scaling.gas.grid.corridors
    parts = model.flow, model.charge, model.pressure, model.parallel[:, c.sections.element]
    M, charge, P, N = (np.nan_to_num(part.value(scaling.values(solution.x))) for part in parts)
    busiest = np.abs(M) + busiest_share(c) * np.abs(charge)
    flow = np.minimum(busiest / np.maximum(N, 1e-30), c.cone.top_flow)
    return np.array(
        [np.minimum(np.abs(M) / np.maximum(P, 1e-30), flow / c.cone.pressure_min), flow]
    )


def _problem_with(model: ScaledProblem, rays: Rays) -> ScaledProblem:
    return ScaledProblem.of(
        Scaling.of(with_rays(model.gas, rays)), model.options, model.solver, model.part
    )


def _priced(model: ScaledProblem) -> tuple[ScaledProblem, Solution, np.ndarray | None]:
    """Solve with the rays. Its duals give a bound for the cones, and each section's best points."""
    scaling, inner = model.scaling, model.solver.convex(model.relaxation)
    model = replace(model, root=model.report(f"{len(_rays(model))} rays", inner))
    if not inner.solved:
        return model, UNKNOWN, None
    answer = scaling.unscaled(inner)
    assert answer.row_duals is not None
    shortfall, best = _shortfall(scaling.gas, answer.row_duals)
    saving, capacities, per_megawatt = _savings(scaling.gas, shortfall / scaling.cost_unit)
    columns = scaling.columns(capacities)
    gain = scaling.operator(capacities * per_megawatt).sum(axis=1)
    saving += _largest_total(scaling.program, inner.cost, columns, gain)
    return model, replace(inner, bound=inner.bound - saving) if saving < np.inf else UNKNOWN, best


@contextmanager
def _enclosing(model: ScaledProblem, ceiling: bool = True) -> Iterator[Callable[[], Solution]]:
    """Start solving the program that encloses the cones, and yield a function that waits for it.

    The ceiling on fuel lies so close to its floor that it slows the solver.
    """
    program, solver = enclosed(model.scaling, model.relaxation, ceiling), model.solver
    if program.columns <= SMALL:
        yield partial(solver.convex, program)
        return

    def checked(found: Solution) -> Solution:
        is_wrong = (
            found.solved
            and optimality_errors(program, found, solver.cost_scale)[0] > BOUND_TOLERANCE
        )
        return UNKNOWN if is_wrong else found

    with solver.convex_in_background(
        program, BOUND_SHARE * min(model.options.wanted_ray_gap, RAY_GAP)
    ) as wait:
        yield lambda: checked(wait())


def _needs_ceiling(model: ScaledProblem, outer: Solution) -> bool:
    """Return whether the ceiling on fuel binds, as it does where power has a negative price."""
    capped = enclosed(model.scaling, model.relaxation)
    return not outer.solved or capped.violation(outer.x) > BOUND_TOLERANCE


def _higher(one: Solution, other: Solution) -> Solution:
    """Return the one that proves more."""
    return max(
        one, other, key=lambda s: (s.solved, s.bound if s.solved else s.status == "infeasible")
    )


def _gap(model: ScaledProblem, outer: Solution) -> float:
    """Return the share of the cost between the rays and the enclosing program.

    The gap is infinite if only the outer program is feasible, and NaN if rays cannot help.
    """
    inner = model.solve_root()
    if not outer.solved or not inner.solved:
        return math.inf if outer.solved and inner.status == "infeasible" else math.nan
    excess = inner.cost - outer.bound
    return excess / abs(inner.cost) if excess > TOLERANCE * TYPICAL_COST else 0.0


def enclosed(scaling: Scaling, program: QuadraticProgram, ceiling: bool = True) -> QuadraticProgram:
    """Replace the rows of the rays by rows that every point of the cones meets."""
    gas, c = scaling.gas, scaling.gas.grid.corridors
    model, combination = gas[CorridorModel], gas[RayCombination]
    lowered, rows = c.cone.lowered(combination.rays), combination.rows
    limits = list(pressure_excess(c, model, combination, lowered).items())
    limits.append(("power", power_deficit(c, model, combination, lowered)))
    if ceiling:
        limits.append(("power", -power_deficit(c, model, combination, combination.rays)))
    program = program.only_rows(~scaling.has_label(program, [rows[name] for name, _ in limits]))
    leads = c.leader == np.arange(len(c))
    for name, excess in limits:
        own = leads if name == "power" else leads[c.sections.element]
        program = scaling.with_limit(program, excess[own & (scaling.rows(rows[name]) != ABSENT)])
    return program


def for_the_cone(model: ScaledProblem, solution: Solution, outer: Solution) -> Solution:
    """Make the bound, or the proof of infeasibility, hold without the rays."""
    relaxation, solver = model.relaxation, model.solver
    bound = outer.bound
    wanted = solution.status == "infeasible" or (solution.solved and model.options.bound)
    if relaxation.has_free_integers and outer.solved and wanted and solver.remaining > 0:
        enclosing = enclosed(model.scaling, relaxation)
        outer = solver.mixed_integer(enclosing, model.options.mip_gap, solution, NODES)
        bound = float(np.fmax(bound, outer.bound))
    if solution.status == "infeasible" and outer.status != "infeasible":
        message = "no combination of the corridors' rays is feasible, though more rays might be"
        return Solution("not_converged", message=message)
    return replace(solution, bound=bound)


def enclosing_bound(gas: GasModel, options: Options) -> float:
    """Bound a model that another solver has solved. Return NaN if ours cannot take it."""
    try:
        scaling = Scaling.of(gas)
        solver = Solver(cost_scale=scaling.cost_scale)
        for ceiling in (False, True):
            enclosing = enclosed(scaling, scaling.relaxation, ceiling)
            if (outer := solver.mixed_integer(enclosing, options.mip_gap, None, NODES)).solved:
                break
    except (GasError, InfeasibleLimits):
        return math.nan
    return outer.bound * scaling.cost_unit


# The reduced costs are taken at this many rays, which stand for the whole cone.
PRICED_RAYS = 257


def max_saving(solution: ModelSolution, program: QuadraticProgram, labels: np.ndarray) -> float:
    """Return the most that the rays which the model lacks could save. It may be infinite.

    `labels` are those of `program`'s columns.
    """
    assert solution.gas is not None
    if solution.row_duals is None:
        return np.inf
    shortfall, _ = _shortfall(solution.gas, solution.row_duals)
    saving, capacities, per_megawatt = _savings(solution.gas, shortfall)
    columns = np.searchsorted(labels, capacities.label)
    return saving + _largest_total(merge_rows(program)[0], solution.cost, columns, per_megawatt)


def _savings(gas: GasModel, shortfall: np.ndarray) -> tuple[float, Linear, np.ndarray]:
    """Return the most that fixed corridors could save, the other capacities, and theirs per MW.

    `shortfall` is what one pipe of each section could save in each step.
    """
    c, parallel = gas.grid.corridors, gas[CorridorModel].parallel
    per_pipe = c.sections.total(shortfall)
    # Any further terms only take pipes away.
    per_megawatt = (per_pipe * parallel.coefficients[..., 0]).sum(axis=0)
    label = parallel.label.max(axis=0)
    chosen = (label != ABSENT) & (per_megawatt > 0)
    fixed = float((per_pipe * np.maximum(parallel.constant, 0.0)).sum())
    return fixed, Linear.of(label[chosen]), per_megawatt[chosen]


def _shortfall(gas: GasModel, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return what the best ray and the best flow could save in one pipe, and where they lie.

    Both are steps by sections. A ray's weight in one pipe is at most pressure_max, and a flow's 1.
    """
    c, y, rows = gas.grid.corridors, np.nan_to_num(y), gas[RayCombination].rows

    def dual(*names: str) -> np.ndarray:
        return np.sum([np.where(rows[name] == ABSENT, 0.0, y[rows[name]]) for name in names], 0)

    of_ratio, of_flow, of_power = (
        dual(*RATIO_ROWS),
        dual(*FLOW_ROWS),
        dual("power")[:, c.sections.element],
    )
    of_rise, of_fall = (np.minimum(dual(*names), 0.0) for names in (MAX_ROWS, MIN_ROWS))
    of_ratio, rays = of_ratio - of_flow, c.cone.rays(PRICED_RAYS)
    low = c.cone.lowered(rays)

    def best(points: np.ndarray, gain: Callable[[int], np.ndarray], row: str) -> np.ndarray:
        most, where = np.zeros((2, *of_flow.shape))
        for k in range(points.shape[-1]):
            own = gain(k)
            most, where = np.maximum(most, own), np.where(own > most, points[:, k], where)
        return np.array([np.maximum(most + dual(row), 0.0), where])

    costs, pays = np.minimum(of_power, 0.0), np.maximum(of_power, 0.0)
    by_ray, ratio = best(
        rays.ratio,
        lambda k: of_ratio * rays.ratio[:, k] + costs * low.power[:, k] + pays * rays.power[:, k],
        "rays_pressure",
    )
    by_flow, flow = best(
        rays.flow,
        lambda k: of_flow * rays.flow[:, k] + of_rise * low.rise[:, k] + of_fall * low.fall[:, k],
        "pipes",
    )
    return (by_ray * c.cone.pressure_max + by_flow) * c.section_active, np.array([ratio, flow])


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


# Up to this many variables, a bound that the duals leave weak is worth a solve of our own.
QUICK_TO_ENCLOSE = 100_000


def with_bound_of_cones(
    gas: GasModel, solution: ModelSolution, program: QuadraticProgram, labels: np.ndarray
) -> ModelSolution:
    """Return another solver's answer, with what more rays could save taken off its bound."""
    cost, of_rays = solution.cost, solution.bound
    bound = of_rays - max_saving(solution, program, labels)
    close = cost - bound <= gas.options.wanted_ray_gap * abs(cost)
    if not close and program.columns <= QUICK_TO_ENCLOSE:
        bound = float(np.fmax(bound, enclosing_bound(gas, gas.options)))
    # With integers, the rest of the gap is the search's.
    gap = ((of_rays if program.integer.any() else cost) - bound) / max(abs(cost), 1e-6)
    return replace(solution, bound=bound, ray_gap=max(gap, 0.0) if gap < np.inf else math.nan)
