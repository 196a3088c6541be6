"""One solve, from a checked grid to a solution, without writing to the network's tables."""

from __future__ import annotations

import inspect
import math
import time
from contextlib import suppress
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

import pypsa
from pypsa.optimization.optimize import OptimizationAccessor

from pypsa_gas.components.grid import Grid
from pypsa_gas.components.state import State
from pypsa_gas.errors import GasError, suggest
from pypsa_gas.model.history import History
from pypsa_gas.optimization.bounds.rays import enclosed, for_the_cone, refined
from pypsa_gas.optimization.bounds.tighten import tightened_bound
from pypsa_gas.optimization.colebrook import (
    MOST_REBUILDS,
    bound_with_solved_factors,
    following_grid,
    solve_with_colebrook,
)
from pypsa_gas.optimization.formulation import formulate
from pypsa_gas.optimization.methods.table import METHODS, check_method, solver_name
from pypsa_gas.optimization.model_solution import ModelSolution
from pypsa_gas.optimization.open_prices import with_settled_prices
from pypsa_gas.optimization.options import Options
from pypsa_gas.optimization.scaled_model import ScaledModel
from pypsa_gas.patches import quiet_pypsa, up_to_date
from pypsa_gas.physics.metrics import EXACT
from pypsa_gas.solvers.presolve import InfeasibleLimits
from pypsa_gas.solvers.program import TOLERANCE, TYPICAL_COST, Solution
from pypsa_gas.solvers.solver import Solver

if TYPE_CHECKING:
    from pypsa import Network


def checked_options(**given: Any) -> Options:
    """Sort a user's keywords into our options and PyPSA's, and refuse the rest."""
    ours = [f.name for f in fields(Options) if f.name != "of_pypsa"]
    of_model = inspect.signature(OptimizationAccessor.create_model).parameters
    theirs = [name for name in of_model if name not in ("self", "snapshots", "kwargs")]
    theirs += ["assign_all_duals", "model_kwargs"]
    for name in given.keys() - {*ours, *theirs}:
        raise GasError(f"Unknown option {name!r}. {suggest(name, ours + theirs)}")
    options = Options(
        **{name: value for name, value in given.items() if name in ours},
        of_pypsa={name: value for name, value in given.items() if name in theirs},
    )
    check_method(options)
    return options


def solve(
    n: Network, grid: Grid, options: Options, deadline: float, end: State | None = None
) -> ModelSolution:
    """Build the model and solve it. `end` is the linepack to keep, if not that of the start."""
    start = "steady" if options.model == "steady" else options.start
    if start == "warmup":
        warm = warm_up(n, grid, options, deadline)
        if not warm.solved:
            return warm
        start = warm.flows.state_after(grid.timeline.last)
    history = History(options.model, start, options.keep_linepack, end)
    found = _build_and_solve(n, grid, history, options, deadline)
    # A later window must keep the compressibility of the first, or gas would appear at the seam.
    for _ in range(MOST_REBUILDS if options.friction != "constant" and end is None else 0):
        if not found.solved or time.perf_counter() >= deadline:
            break
        if (moved := following_grid(found.flows, options.model)) is None:
            break
        again = _build_and_solve(n, moved, history, options, deadline)
        spent = {key: found.timings[key] + value for key, value in again.timings.items()}
        found = replace(again, timings=spent, iterations=found.iterations + again.iterations)
    return found


def _build_and_solve(
    n: Network, grid: Grid, history: History, options: Options, deadline: float
) -> ModelSolution:
    started = time.perf_counter()
    _create_model(n, grid, options)
    gas = formulate(n, grid, history, options)
    if options.extra_functionality is not None:
        options.extra_functionality(n, grid.timeline.snapshots)
    gas.apply_rules_on_drives()
    solver = Solver(solver_name(options), dict(options.solver_options or {}), deadline)
    try:
        model = ScaledModel.of(gas, options, solver)
    except InfeasibleLimits:
        return ModelSolution("infeasible")
    built = time.perf_counter()
    found = _solve_scaled(model)
    solving = time.perf_counter() - built
    timings = {"build": built - started, "solve": solving, "solver": solver.seconds}
    return replace(found, timings=timings)


def warm_up(n: Network, grid: Grid, main: Options, deadline: float) -> ModelSolution:
    """Run the horizon twice with exact dynamic physics, and return the second run."""
    options = Options(
        segment_length=main.segment_length,
        start="steady",
        friction=main.friction,
        extra_functionality=main.extra_functionality,
        of_pypsa=main.of_pypsa,
        bound=False,
    )
    # The solver of an integer or nonlinear method may not suit SLP.
    if main.method in ("slp", "pelp"):
        options = replace(options, solver_name=main.solver_name, solver_options=main.solver_options)
    for _ in range(2):
        found = solve(n, grid, options, deadline)
        if not found.solved:
            reason = found.message or found.status
            return ModelSolution("not_converged", f"the warm-up has no solution ({reason})")
        options = replace(options, start=found.flows.state_after(grid.timeline.last))
    return found


class _Built(Exception):
    """Stops `n.optimize` between building its model and solving it."""


def _stop(n: Network, snapshots: Any) -> None:
    raise _Built


def _create_model(n: Network, grid: Grid, options: Options) -> None:
    """Go through `n.optimize` itself, so that whatever it refuses is refused here too."""
    given, snapshots = dict(options.of_pypsa), grid.timeline.snapshots
    given.pop("assign_all_duals", None)
    of_model = given.pop("model_kwargs", None) or pypsa.options.params.optimize.model_kwargs
    with quiet_pypsa(), up_to_date(n), suppress(_Built):
        try:
            if given.pop("consistency_check", True):
                n.optimize(snapshots, model_kwargs=of_model, extra_functionality=_stop, **given)
            else:
                n.optimize.create_model(snapshots, consistency_check=False, **given, **of_model)
        except (ValueError, NotImplementedError) as error:
            raise GasError(f"PyPSA cannot build the model: {error}") from error


def _solve_scaled(model: ScaledModel) -> ModelSolution:
    options, outer, ray_gap = model.options, None, math.nan
    if model.gas.mix is not None:
        model, outer, ray_gap = refined(model)
    method = METHODS[options.method]
    constant = options.friction == "constant"
    solution = _verified(model, method.solve(model) if constant else solve_with_colebrook(model))
    if outer is not None and method.physics != "approximate" and constant:
        solution = for_the_cone(model, solution, outer)
    if solution.solved and (options.tighten or (options.bound and not constant)):
        program = model.program if outer is None else enclosed(model.scaling, model.program)
        bound = (
            tightened_bound(model, program, solution)
            if constant
            else bound_with_solved_factors(model, program, solution.x)
        )
        solution = replace(solution, bound=bound)
    solution = replace(solution, bound=_settled_bound(solution))
    found = replace(model.scaling.unscaled(solution), ray_gap=ray_gap)
    return with_settled_prices(model, solution.x, found)


def _settled_bound(solution: Solution) -> float:
    """The bound and the cost come from two solves, so a tight bound may land just beside it."""
    excess, noise = solution.bound - solution.cost, TOLERANCE * TYPICAL_COST
    above = 0 < excess <= noise + 10 * TOLERANCE * abs(solution.cost)
    both_zero = max(abs(solution.bound), abs(solution.cost)) <= noise
    return solution.cost if math.isfinite(excess) and (above or both_zero) else solution.bound


def _verified(model: ScaledModel, solution: Solution) -> Solution:
    """Check the returned point itself against the model's own rows and laws."""
    if solution.status == "unbounded":
        return Solution(
            "not_converged", message="the cost has no lower limit; check the capacities"
        )
    if not solution.solved:
        return solution
    exact = METHODS[model.options.method].exact
    violation = (model.program if exact else model.relaxation).violation(solution.x)
    if violation > 10 * TOLERANCE or (exact and model.laws.error(solution.x) >= EXACT):
        message = "the solver's answer failed the check of its residuals"
        return Solution("not_converged", iterations=solution.iterations, message=message)
    return solution
