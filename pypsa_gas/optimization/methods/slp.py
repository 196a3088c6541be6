"""The default method: SLP for exact physics, and the envelope for its bound."""

from __future__ import annotations

import math
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

from pypsa_gas.optimization.methods.nlp import interior_point
from pypsa_gas.optimization.methods.switching import solve_exactly
from pypsa_gas.optimization.scaled_model import ScaledModel
from pypsa_gas.optimization.slp.coarse import coarse_start, coarsening_pays
from pypsa_gas.optimization.slp.loop import Iterate, Slp
from pypsa_gas.optimization.slp.published import published_slp
from pypsa_gas.optimization.slp.resting import with_pipes_at_rest
from pypsa_gas.solvers.background import in_background
from pypsa_gas.solvers.program import QuadraticProgram, Solution
from pypsa_gas.solvers.table import solvers_with

# SLP mostly settles within ten rounds. After this many, the interior-point solver is the quicker.
STALLED_AFTER = 20
MOST_NLP_ITERATIONS = 400


def solve(model: ScaledModel) -> Solution:
    if model.options.published:
        return solve_exactly(model, published_slp)
    if model.program.has_free_integers or model.root or not coarsening_pays(model):
        return solve_exactly(model, iterate)
    return _from_coarse_start(model)


def iterate(
    model: ScaledModel, program: QuadraticProgram, point: Iterate
) -> tuple[Solution, Iterate]:
    """Run SLP. Where it stalls, the interior-point solver has a go, and then SLP once more.

    If that fails too, the pipes that seem forced to rest are held there.
    """
    slp = Slp.of(model, program)
    if slp.most_rounds <= STALLED_AFTER:
        return slp.run(point)
    attempts = [replace(slp, most_rounds=STALLED_AFTER).run(point)]

    def open_() -> bool:
        return attempts[-1][0].status != "optimal" and model.solver.remaining > 0

    if open_():
        name, options = solvers_with("nonlinear")[0], {"max_iter": MOST_NLP_ITERATIONS}
        helped = replace(model, solver=replace(model.solver, name=name, options=options))
        attempts.append(interior_point(helped, program, point))
    if open_():
        nearest = attempts[1 if attempts[1][0].solved else 0][1]
        attempts.append(replace(slp, most_rounds=slp.most_rounds - STALLED_AFTER).run(nearest))
    best, point = min(reversed(attempts), key=lambda found: _rank(found[0]))
    rounds = sum(solution.iterations for solution, _ in attempts[::2])
    if open_() and best.solved and (proven := slp.at_its_own_bound(best)):
        return replace(proven, iterations=rounds), point
    if open_() and (rested := with_pipes_at_rest(model, program, best, point))[0].solved:
        best, point = rested
        rounds += best.iterations
    return replace(best, iterations=rounds), point


def _rank(solution: Solution) -> tuple[bool, float]:
    return solution.status != "optimal", solution.cost if solution.solved else math.inf


def _from_coarse_start(model: ScaledModel) -> Solution:
    """With a start of its own, SLP need not wait for the envelope."""
    program, solver, relaxation = model.program, model.solver, model.relaxation
    later = nullcontext(partial(solver.convex, relaxation))
    with in_background(solver, relaxation) if model.options.bound else later as envelope:
        point = coarse_start(model)
        solution = Solution("not_converged") if point is None else iterate(model, program, point)[0]
        if solution.solved and not model.options.bound:
            return solution
        relaxed = model.report("lower bound", envelope())
    if not solution.solved:
        if not relaxed.solved:
            return relaxed
        solution, _ = iterate(replace(model, root=relaxed), program, Iterate(relaxed.x))
    return replace(solution, bound=relaxed.bound)
