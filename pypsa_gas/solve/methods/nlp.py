"""Friction as it is, for an interior-point solver started from the envelope."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_gas.solve.backends import ipopt
from pypsa_gas.solve.presolve import Contradiction, presolve
from pypsa_gas.solve.problem import Answer, Problem, optimality_errors
from pypsa_gas.solve.slp import Point
from pypsa_gas.solve.switching import solve_exactly
from pypsa_gas.solve.task import Task

# The share of the cost that the returned duals may leave unproven at a local optimum.
UNPROVEN = 1e-4


def solve(task: Task) -> Answer:
    return solve_exactly(task, _interior_point)


def _interior_point(task: Task, problem: Problem, point: Point) -> tuple[Answer, Point]:
    solver, friction = task.solver, task.matrices.friction
    try:
        reduction = presolve(problem)
    except Contradiction:
        return Answer("infeasible"), point
    if not len(friction) or not reduction.problem.columns:
        return task.slp(problem).run(point)
    start = np.clip(point.x, problem.low, problem.high)
    with solver.timed():
        found = ipopt.solve(
            str(solver.name), reduction, friction, start, solver.remaining, solver.options
        )
    y, of_laws = np.split(found.duals[0], [reduction.problem.rows])
    answer = reduction.restore(replace(found, y=y))
    tangents, (y, z) = friction.tangents(answer.x), answer.duals
    # Presolve gave the columns that it removed their duals without knowing of friction.
    removed = ~np.isin(np.arange(problem.columns), reduction.columns)
    answer = replace(answer, z=z - removed * (tangents.T @ of_laws))

    exact = task.slp(problem).exact(answer)
    if exact is None:
        failed = Answer("not_converged", iterations=found.iterations, message=found.message)
        return failed, Point(answer.x)
    linearised = problem.with_rows(tangents, 0.0, 0.0)
    _, gap = optimality_errors(linearised, replace(answer, y=np.append(y, of_laws)))
    stationary = found.status == "optimal" and gap <= UNPROVEN * (1 + abs(exact.cost))
    exact = replace(exact, message="") if stationary else replace(exact, status="feasible")
    return task.report(f"{solver.name}, {found.iterations} iterations", exact), Point(
        exact.x, of_laws
    )
