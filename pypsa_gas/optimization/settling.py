"""From any optimum that a local method found to the one that is returned."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pypsa_gas.optimization.circulation import without_circulation
from pypsa_gas.optimization.methods.exact import run_slp
from pypsa_gas.optimization.methods.slp import Iterate
from pypsa_gas.optimization.scaled_problem import ScaledProblem
from pypsa_gas.optimization.search.switching import with_leaps
from pypsa_gas.optimization.small_flows import rescaled_for_light_loops
from pypsa_gas.optimization.ties import with_ties_broken
from pypsa_gas.solvers.program import Solution


def unique_optimum(model: ScaledProblem, solution: Solution) -> Solution:
    """Return the solution with its ties broken, and with its lightly loaded loops resolved."""
    solution = canonical_solution(model, solution)
    if not solution.solved or (rescaled := rescaled_for_light_loops(model, solution.x)) is None:
        return solution
    found = solved_again(rescaled.model, rescaled.into(solution))
    if not found.solved and model.solver.remaining <= 0:
        return replace(solution, status="feasible", message="the time limit was reached")
    return replace(rescaled.back(found, model), bound=solution.bound)


def canonical_solution(
    model: ScaledProblem, solution: Solution, near: np.ndarray | None = None
) -> Solution:
    return without_circulation(model, with_ties_broken(model, solution, near))


def solved_again(model: ScaledProblem, last: Solution, has_ties: bool = True) -> Solution:
    """Return the optimum of a changed problem, with the integers and from the point of the last."""
    start = Iterate(
        last.x, 0.0 if last.law_duals is None else last.law_duals, smoothing=last.smoothing
    )
    found = with_leaps(run_slp, model, model.program.fixing_integers(last.x), start)
    rounds = last.iterations + found.iterations
    found = replace(found, solver=last.solver, bound=math.nan, iterations=rounds)
    return (
        canonical_solution(model, found, last.x) if has_ties else without_circulation(model, found)
    )
