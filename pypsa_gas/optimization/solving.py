"""From a scaled problem to its answer: run the method, correct and check it, and add the bound."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from pypsa_gas.features import Refinement, all_features
from pypsa_gas.optimization.circulation import without_circulation
from pypsa_gas.optimization.correction.loop import Correction, Outcome
from pypsa_gas.optimization.methods.catalogue import METHODS
from pypsa_gas.optimization.scaled_problem import ScaledProblem
from pypsa_gas.optimization.scaling import ModelSolution
from pypsa_gas.optimization.settling import solved_again, unique_optimum
from pypsa_gas.optimization.verification import verified, with_consistent_bound
from pypsa_gas.solvers.program import Solution, allowed_gap

UNRESOLVED = (
    "The pipes carry so little that their friction is lost in the solvers' error. So do not rely "
    "on how gas splits around a loop, or on whether a station in a loop holds it back."
)


def solve(
    plain: ScaledProblem, correction: partial[Correction] | None
) -> tuple[ScaledProblem, ModelSolution]:
    """Return the answer, and the problem that it solves, which may be refined and corrected."""
    options, method, refinement = plain.options, METHODS[plain.options.method], None
    for feature in all_features():
        plain, refinement = feature.refine(plain) or (plain, refinement)
    correcting = None if correction is None else correction(plain)
    if correcting is None:
        is_local = method.takes_laws and not options.published
        settle = unique_optimum if is_local else without_circulation
        first = checked_solution(plain)
        outcome = Outcome(plain, replace(settle(plain, first), unsearched=first.unsearched))
    else:
        # The bound that counts is that of the corrected equations.
        first = correcting.search(replace(plain, options=replace(options, bound=False)))
        outcome = correcting.of(first)
    solution = _unless_unresolved(outcome.model, _verified(outcome.model, outcome.solution))
    unsearched = "" if _is_closed(solution, options.mip_gap) else solution.unsearched
    if refinement is not None and method.physics != "approximate":
        solution = refinement.bounded(outcome.model, solution)
    outcome = replace(outcome, solution=solution)
    if options.tighten and options.model == "steady":
        outcome = _proven(plain, outcome, correcting, refinement)
    elif options.tighten and solution.solved:
        program = (
            outcome.model.program if refinement is None else refinement.enclosed(outcome.model)
        )
        for feature in all_features():
            bound = feature.tightened_bound(outcome.model, program, outcome.solution)
            outcome = replace(outcome, solution=replace(outcome.solution, bound=bound))
    scaled, solution = outcome.model, outcome.solution
    remarks = [solution.remark, *scaled.solver.remarks]
    solution = with_consistent_bound(solution, remarks)
    if solution.status == "optimal" and unsearched and not _is_closed(solution, options.mip_gap):
        solution = replace(solution, status="feasible", message=unsearched)
    if solution.solved and method.exact and scaled.has_unresolved_loop(solution.x):
        remarks.append(UNRESOLVED)
    found = replace(
        scaled.scaling.unscaled(solution), ray_gap=refinement.gap if refinement else math.nan
    )
    if correcting is not None:
        found = outcome.completed(found, plain, correcting.replay.count)
    return scaled, replace(found, remarks=(*found.remarks, *remarks))


def _is_closed(solution: Solution, mip_gap: float) -> bool:
    return solution.cost - solution.bound <= allowed_gap(solution.cost, mip_gap)


def _proven(
    plain: ScaledProblem,
    best: Outcome,
    correcting: Correction | None,
    refinement: Refinement | None,
) -> Outcome:
    """Return the outcome with a global solver's bound, and its schedule if that is cheaper."""
    known, options, solver = best.solution, plain.options, plain.solver
    if known.status == "infeasible" or (known.solved and _is_closed(known, options.mip_gap)):
        return best
    program = plain.program if refinement is None else refinement.enclosed(plain)
    cost = known.cost if known.solved else math.inf
    seconds = min(options.tighten, solver.keeping(0.1).remaining)
    searches = (own.global_optimum(plain, program, cost, seconds) for own in all_features())
    found = next(own for own in searches if own is not None)
    if found.status == "infeasible":
        return Outcome(plain, Solution("infeasible"))
    if found.solved:
        first = _verified(plain, solved_again(plain, found))
        better = Outcome(plain, first)
        if first.solved and correcting is not None:
            better = correcting.with_fixed_integers(better)
        new = plain.report("the global solver's", _verified(better.model, better.solution))
        if (
            new.solved
            and not known.cost - allowed_gap(known.cost, options.mip_gap) / 10 <= new.cost
        ):
            best = replace(better, solution=replace(new, unsearched=known.unsearched))
    # A schedule holds within the replay's tolerance, and so may cost a little less than is proven.
    bound = np.fmax(known.bound, found.bound)
    bound = np.minimum(bound, best.solution.cost) if best.solution.solved else bound
    return replace(best, solution=replace(best.solution, bound=float(bound)))


def checked_solution(scaled: ScaledProblem) -> Solution:
    return _verified(scaled, METHODS[scaled.options.method].solve(scaled))


def _verified(scaled: ScaledProblem, solution: Solution) -> Solution:
    """Check a solution against the exact problem, or against the relaxation that it is of."""
    if METHODS[scaled.options.method].exact:
        return verified(solution, scaled.program, scaled.laws)
    return verified(solution, scaled.relaxation)


def _unless_unresolved(scaled: ScaledProblem, solution: Solution) -> Solution:
    """Discard a stalled solution whose friction is lost in its error.

    Where a method has stalled, its error may be what lets the gas flow, and so set the cost.
    """
    stalled = (
        METHODS[scaled.options.method].exact
        and solution.status == "feasible"
        and scaled.solver.remaining > 0
    )
    if stalled and scaled.has_unresolved_loop(solution.x):
        message = "the friction error stayed too large beside the small flows that the pipes carry"
        return Solution("not_converged", iterations=solution.iterations, message=message)
    return solution
