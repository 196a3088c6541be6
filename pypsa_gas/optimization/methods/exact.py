"""The local method with exact physics: SLP, and the interior-point solver where that stalls."""

from __future__ import annotations

import math
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import numpy as np

from pypsa_gas.errors import listed
from pypsa_gas.optimization.methods.coarse import coarse_start, coarsening_pays
from pypsa_gas.optimization.methods.slp import (
    MODERATE,
    PATIENCE,
    Iterate,
    Slp,
    cost_size,
    published_slp,
    saved_by_errors,
)
from pypsa_gas.optimization.scaled_problem import ScaledProblem
from pypsa_gas.optimization.search.switching import solve_exactly, with_leaps
from pypsa_gas.physics.metrics import EXACT
from pypsa_gas.solvers.abilities import solvers_with
from pypsa_gas.solvers.presolve import InfeasibleLimits, presolve
from pypsa_gas.solvers.program import QuadraticProgram, Solution, optimality_errors

# SLP mostly settles within ten rounds. After this many, the interior-point solver is the quicker.
STALLED_AFTER = 20
MAX_NLP_ITERATIONS = 400
# Its options while kinks are still to be narrowed, and for starting from the last such solution.
ROUGHLY = {"tol": 1e-3, "constr_viol_tol": 1e-3, "max_iter": 100}
NEARBY = dict.fromkeys(
    ("mu_init", "bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac"), 1e-4
)


def solve_slp(model: ScaledProblem) -> Solution:
    if model.options.published:
        return solve_exactly(model, published_slp)
    if model.program.has_free_integers or model.root or not coarsening_pays(model):
        return solve_exactly(model, run_slp)
    return _from_coarse_start(model)


def solve_nlp(model: ScaledProblem) -> Solution:
    return solve_exactly(model, interior_point)


def run_slp(
    model: ScaledProblem, program: QuadraticProgram, start: Iterate
) -> tuple[Solution, Iterate]:
    slp = Slp.of(model, program)
    if not model.laws.is_nonsmooth:
        return _until_settled(slp, start)
    return _off_the_smoothing(slp, *_loosely_first(slp, start))


def _off_the_smoothing(slp: Slp, found: Solution, point: Iterate) -> tuple[Solution, Iterate]:
    """Return a cheaper optimum, if only the smoothing of kinks has kept the solve from one."""
    model, program, laws = slp.model, slp.program, slp.model.laws
    for _ in range(MAX_PASSES):
        if not found.solved or not point.smoothing:
            break
        worth = 10 * _with_loose_tolerance(slp).tolerance * cost_size(program, found.x)
        duals = np.broadcast_to(point.multipliers, len(laws))
        held, laws = laws.smoothed(point.smoothing).on_its_kinks(program, point.x, duals, worth)
        if held is program:
            break
        own = Slp.of(replace(model, laws=laws.smoothed(0.0), root=None), program := held)
        again, further = replace(_with_loose_tolerance(own), max_rounds=MAX_ROUNDS).run(
            replace(point, multipliers=0.0, before=None)
        )
        if again.status != "optimal" or again.cost > found.cost - worth / 10:
            break
        rounds, y = found.iterations + again.iterations, again.duals[0][: slp.program.rows]
        found, point = replace(again, row_duals=y, iterations=rounds), further
    return found, point


def _loosely_first(slp: Slp, start: Iterate) -> tuple[Solution, Iterate]:
    if (lenient := _with_loose_tolerance(slp)).tolerance == slp.tolerance:
        return _until_settled(slp, start)
    found, point = _until_settled(lenient, start)
    if found.status != "optimal" or found.iterations >= slp.max_rounds:
        return found, point
    finer, further = replace(slp, max_rounds=PATIENCE).run(point)
    rounds = found.iterations + finer.iterations
    if finer.status == "optimal" and finer.cost <= found.cost + lenient.tolerance * abs(found.cost):
        found, point = finer, further
    return replace(found, iterations=rounds), point


def _until_settled(slp: Slp, start: Iterate) -> tuple[Solution, Iterate]:
    """Run SLP. Where it stalls, the interior-point solver has a go before SLP goes on."""
    model, program = slp.model, slp.program
    if slp.max_rounds <= STALLED_AFTER:
        return slp.run(start)
    best = stalled = replace(slp, max_rounds=STALLED_AFTER).run(start)
    name, options = solvers_with("nonlinear")[0], {"max_iter": MAX_NLP_ITERATIONS}
    helped = replace(model, solver=replace(model.solver, name=name, options=options))
    rounds = stalled[0].iterations
    fallbacks = (
        lambda: _without_creep(model, program, interior_point(helped, program, start)),
        lambda: with_pipes_at_rest(model, program, *best),
        lambda: replace(_with_loose_tolerance(slp), max_rounds=slp.max_rounds - STALLED_AFTER).run(
            stalled[1]
        ),
    )
    for fallback in fallbacks:
        if best[0].status == "optimal" or model.solver.remaining <= 0:
            break
        found = fallback()
        rounds += found[0].iterations * (found[0].solver != name)
        best = min(found, best, key=_rank) if found[0].x.size else best
    return replace(best[0], iterations=rounds), best[1]


def _without_creep(
    model: ScaledProblem, program: QuadraticProgram, found: tuple[Solution, Iterate]
) -> tuple[Solution, Iterate]:
    """Return an optimum with any pipes held at rest through which only its error lets gas creep."""
    if found[0].status != "optimal":
        return found
    resting = with_pipes_at_rest(model, program, *found)
    return resting if resting[0].solved else found


def _with_loose_tolerance(slp: Slp) -> Slp:
    """Return the loop with a tolerance that is at most moderate.

    The tightest default tolerance is for rounds that come cheap, and not for after a stall.
    """
    return replace(slp, tolerance=slp.model.options.tolerance or max(slp.tolerance, MODERATE))


def _rank(found: tuple[Solution, Iterate]) -> tuple[bool, float]:
    solution = found[0]
    return solution.status != "optimal", solution.cost if solution.solved else math.inf


def _from_coarse_start(model: ScaledProblem) -> Solution:
    """Run SLP from the solution on longer steps, while the relaxation is being solved."""
    program, solver, relaxation = model.program, model.solver, model.relaxation
    later = nullcontext(partial(solver.convex, relaxation))
    with (
        solver.convex_in_background(relaxation) if model.options.bound else later as wait_for_bound
    ):
        point = coarse_start(model)
        solution = (
            Solution("not_converged")
            if point is None
            else with_leaps(run_slp, model, program, point)
        )
        if solution.solved and not model.options.bound:
            return replace(solution, bound=math.nan)
        relaxed = model.report("lower bound", wait_for_bound())
    if not solution.solved:
        if not relaxed.solved:
            return relaxed
        solution = with_leaps(run_slp, replace(model, root=relaxed), program, Iterate(relaxed.x))
    return replace(solution, bound=relaxed.bound)


def interior_point(
    model: ScaledProblem, program: QuadraticProgram, point: Iterate
) -> tuple[Solution, Iterate]:
    solver, laws, slp = model.solver, model.laws, _with_loose_tolerance(Slp.of(model, program))
    try:
        reduction = presolve(program, laws.columns)
    except InfeasibleLimits:
        return Solution("infeasible"), point
    if not len(laws) or not reduction.program.columns:
        return Slp.of(model, program).run(point)
    assert solver.abilities.nonlinear is not None
    point, iterations, warm = point.begun(laws), 0, dict[str, float]()
    while True:
        laws = model.laws.smoothed(point.smoothing or 0.0)
        start = np.clip(point.x, program.low, program.high)
        options = warm | (ROUGHLY if point.is_heavily_smoothed else {})
        with solver.timed():
            found = solver.abilities.nonlinear(
                reduction, laws, start, solver.remaining, options | solver.options
            )
        y, of_laws = np.split(found.duals[0], [reduction.program.rows])
        iterations, warm = iterations + found.iterations, NEARBY
        x = reduction.restore(replace(found, row_duals=None)).x
        point = Iterate(x, of_laws, smoothing=point.smoothing)
        if not slp.needs_less_smoothing(point) or solver.remaining <= 0:
            break
        point = point.less_smoothed()
    # The duals of what presolve removed depend on the laws too, so those go into the cost.
    tangents = laws.jacobian(x)
    priced = presolve(replace(program, c=program.c - tangents.T @ of_laws), laws.columns)
    solution = priced.restore(replace(found, row_duals=y, iterations=iterations))
    y = solution.duals[0]

    level = tangents @ solution.x - laws.residual(solution.x)
    linearised = program.with_rows(tangents, level, level)
    _, gap = optimality_errors(linearised, replace(solution, row_duals=np.append(y, of_laws)))
    proven = found.status == "optimal" and not slp.needs_less_smoothing(point)
    bound = program.cost(solution.x) - gap if proven else math.nan
    doubt = (
        f"the schedule meets the physics, but is not proven a local optimum ({found.message}). "
        "Judge its cost by lower_bound, and do not rely on its prices"
    )
    done = slp.finished(replace(solution, bound=bound), point, doubt)
    done = done if done.solved else replace(done, message=found.message)
    what = f"{solver.name}, {iterations} iterations"
    return model.report(what, done), replace(point, x=done.x)


# A pipe is taken as forced to rest if its friction is below this multiple of the point's own error,
# and its dual is above this multiple of the dearest variable's cost.
NOISE, STEEP = 10.0, 300.0
# Whatever the error, it must also carry less than this share of its capacity.
CREEPING = 0.02
# Holding some pipes can show that others are forced too.
MAX_PASSES, MAX_ROUNDS = 3, 20
# Beyond what its error explains, holding may add this share to the cost of a known schedule.
DEARER = 1e-3


def with_pipes_at_rest(
    model: ScaledProblem, program: QuadraticProgram, known: Solution, point: Iterate
) -> tuple[Solution, Iterate]:
    """Run SLP from where it stalled, with no flow in the pipes that were coming to rest.

    A loop of stations may force a pipe to rest while gas is wanted through it. The least difference
    in pressure would drive a flow as large as its root, so the pipe's duals grow without limit and
    nothing can be proven. If `known`, the stalled solution, is truly cheaper, holding was wrong.
    One whose friction is lost in its error says nothing.
    """
    most = np.inf
    if known.solved and not model.has_unresolved_loop(known.x):
        most = known.cost + saved_by_errors(program, model.laws, known, point)
        most += DEARER * cost_size(program, known.x)
    held, solution = np.zeros(len(model.friction), dtype=bool), Solution("not_converged")
    for _ in range(MAX_PASSES):
        forced = _forced_to_rest(model, program, point)
        if solution.status == "optimal" or not (forced & ~held).any():
            break
        held |= forced
        resting = program.with_rows(model.friction.flow[held], 0.0, 0.0)
        # The relaxation's duals lack the added rows, so it cannot stand in for a round's.
        slp = Slp.of(replace(model, root=None), resting)
        solution, point = replace(slp, max_rounds=MAX_ROUNDS).run(Iterate(point.x))
    if solution.status != "optimal" or solution.cost > most:
        return Solution("not_converged"), point
    grid = model.gas.grid
    names = listed(grid.elements[np.unique(grid.segments.element[model.friction.segment[held]])])
    remark = (
        f"At times, stations in a loop leave no pressure to drive gas through {names}, so the flow "
        "there was held at zero. Letting those stations close may lower the cost."
    )
    return replace(solution, row_duals=solution.duals[0][: program.rows], remark=remark), point


def _forced_to_rest(model: ScaledProblem, program: QuadraticProgram, point: Iterate) -> np.ndarray:
    law, x = model.friction, point.x
    duals = np.abs(np.broadcast_to(point.multipliers, len(model.laws))[: len(law)])
    max_cost = np.abs(program.c + program.Q @ x).max(initial=0.0)
    share = np.abs(law.ratio(x)) / np.maximum(law.ratio_max, -law.ratio_min)
    # Newton's steps shrink the law's error, but not the flow that the rows' error has let through.
    noise = NOISE * max(law.error(x), EXACT)
    return (share**2 <= min(noise, CREEPING**2)) & (duals > STEEP * max_cost)
