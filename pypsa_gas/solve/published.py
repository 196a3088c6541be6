"""SLP exactly as Raheli, Werner and Kazempour publish it, to compare with."""

from __future__ import annotations

from dataclasses import replace

from scipy import sparse

from pypsa_gas.physics.metrics import EXACT
from pypsa_gas.solve.problem import Answer, Problem
from pypsa_gas.solve.slp import Point
from pypsa_gas.solve.task import Task

FIRST_PENALTY, LAST_PENALTY = 1e-3, 1e3

# The bases of the per-unit values in the penalty.
COST_BASE = 1000.0
FLOW_BASE = 1.0  # kg/s
PRESSURE_BASE = 10.0  # bar


def published_slp(task: Task, problem: Problem, point: Point) -> tuple[Answer, Point]:
    """γ = T(r) at the last point, with δ·‖x − x_last‖² on m and p, and δ doubling each round."""
    friction, x, penalty = task.matrices.friction, point.x, FIRST_PENALTY
    per_unit = sparse.vstack([friction.flow / FLOW_BASE, friction.pressure / PRESSURE_BASE])
    distance = sparse.csr_array(per_unit.T @ per_unit) * (COST_BASE / task.matrices.cost_unit)
    for rounds in range(1, task.options.max_iterations + 1):
        pull = 2 * penalty * distance
        near = replace(problem, Q=problem.Q + pull, c=problem.c - pull @ x, offset=x @ pull @ x / 2)
        answer = task.solver.convex(near.with_rows(friction.tangents(x), 0.0, 0.0))
        if not answer.solved:
            message = f"round {rounds} had no solution; the default SLP copes with that"
            return Answer("not_converged", iterations=rounds, message=message), Point(x)
        x, (y, _) = answer.x, answer.duals
        answer = replace(
            answer, y=y[: problem.rows], cost=problem.cost(x), iterations=rounds, message=""
        )
        task.report(f"round {rounds}", answer)
        if friction.error(x) < EXACT:
            return answer, Point(x, y[problem.rows :])
        if task.solver.remaining <= 0:
            break
        penalty = min(2 * penalty, LAST_PENALTY)
    message = "the friction error was still too large at the limit on time or rounds"
    return Answer("not_converged", iterations=rounds, message=message), Point(x)
