"""The default method: SLP for exact physics, and the envelope for its bound."""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import replace
from functools import partial

from pypsa_gas.optimization.methods.switching import solve_exactly
from pypsa_gas.optimization.scaled_model import ScaledModel
from pypsa_gas.optimization.slp.coarse import coarse_start, coarsening_pays
from pypsa_gas.optimization.slp.loop import Iterate, Slp
from pypsa_gas.optimization.slp.published import published_slp
from pypsa_gas.solvers.background import in_background
from pypsa_gas.solvers.program import QuadraticProgram, Solution


def solve(model: ScaledModel) -> Solution:
    if model.options.published:
        return solve_exactly(model, published_slp)
    if model.program.has_free_integers or model.root or not coarsening_pays(model):
        return solve_exactly(model, iterate)
    return _from_coarse_start(model)


def iterate(
    model: ScaledModel, program: QuadraticProgram, point: Iterate
) -> tuple[Solution, Iterate]:
    return Slp.of(model, program).run(point)


def _from_coarse_start(model: ScaledModel) -> Solution:
    """With a start of its own, SLP need not wait for the envelope."""
    program, solver, relaxation = model.program, model.solver, model.relaxation
    later = nullcontext(partial(solver.convex, relaxation))
    with in_background(solver, relaxation) if model.options.needs_bound else later as envelope:
        point = coarse_start(model)
        solution = Solution("not_converged") if point is None else iterate(model, program, point)[0]
        if solution.solved and not model.options.needs_bound:
            return solution
        relaxed = model.report("lower bound", envelope())
    if not solution.solved:
        if not relaxed.solved:
            return relaxed
        solution, _ = iterate(replace(model, root=relaxed), program, Iterate(relaxed.x))
    return replace(solution, bound=relaxed.bound)
