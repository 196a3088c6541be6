"""The nonlinear laws as they are, for an interior-point solver started from the envelope."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_gas.optimization.methods.switching import solve_exactly
from pypsa_gas.optimization.scaled_model import ScaledModel
from pypsa_gas.optimization.slp.loop import Iterate, Slp
from pypsa_gas.solvers.presolve import InfeasibleLimits, presolve
from pypsa_gas.solvers.program import QuadraticProgram, Solution, optimality_errors

# The share of the cost that the returned duals may leave unproven at a local optimum.
UNPROVEN = 1e-4


def solve(model: ScaledModel) -> Solution:
    return solve_exactly(model, interior_point)


def interior_point(
    model: ScaledModel, program: QuadraticProgram, point: Iterate
) -> tuple[Solution, Iterate]:
    solver, laws = model.solver, model.laws
    try:
        reduction = presolve(program)
    except InfeasibleLimits:
        return Solution("infeasible"), point
    if not len(laws) or not reduction.program.columns:
        return Slp.of(model, program).run(point)
    start = np.clip(point.x, program.low, program.high)
    assert solver.abilities.nonlinear is not None
    with solver.timed():
        found = solver.abilities.nonlinear(reduction, laws, start, solver.remaining, solver.options)
    y, of_laws = np.split(found.duals[0], [reduction.program.rows])
    solution = reduction.restore(replace(found, row_duals=y))
    tangents, (y, z) = laws.jacobian(solution.x), solution.duals
    # Presolve gave the columns that it removed their duals without knowing of the laws.
    removed = ~np.isin(np.arange(program.columns), reduction.columns)
    solution = replace(solution, column_duals=z - removed * (tangents.T @ of_laws))

    exact = Slp.of(model, program).exact(solution)
    if exact is None:
        failed = Solution("not_converged", iterations=found.iterations, message=found.message)
        return failed, Iterate(solution.x)
    level = tangents @ solution.x - laws.residual(solution.x)
    linearised = program.with_rows(tangents, level, level)
    _, gap = optimality_errors(linearised, replace(solution, row_duals=np.append(y, of_laws)))
    stationary = found.status == "optimal" and gap <= UNPROVEN * (1 + abs(exact.cost))
    if stationary:
        exact = replace(exact, message="")
    else:
        doubt = (
            f"the schedule meets the physics, but is not proven a local optimum ({found.message}). "
            "Judge its cost by lower_bound, and do not rely on its prices"
        )
        exact = replace(exact, status="feasible", message=doubt)
        exact = Slp.of(model, program).at_the_bound(exact) or exact
    return model.report(f"{solver.name}, {found.iterations} iterations", exact), Iterate(
        exact.x, of_laws
    )
