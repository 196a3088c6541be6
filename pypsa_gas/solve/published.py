"""SLP exactly as Raheli, Werner and Kazempour publish it, to compare with."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from pypsa_gas.physics.metrics import EXACT
from pypsa_gas.solve.matrices import PRESSURE_UNITS
from pypsa_gas.solve.problem import Answer, Problem, scaled_rows
from pypsa_gas.solve.slp import Point
from pypsa_gas.solve.task import Task

FIRST_PENALTY, LAST_PENALTY = 1e-3, 1e3

COST_BASE = 1000.0


def published_slp(task: Task, problem: Problem, point: Point) -> tuple[Answer, Point]:
    """γ = T(r) at the last point, with δ·‖x − x_last‖² on m and p, and δ doubling each round."""
    friction, x, penalty = task.matrices.friction, point.x, FIRST_PENALTY
    # Per unit of the highest pressure, and of the flow that the widest pressure drop then drives.
    pressure_base = friction.unit * PRESSURE_UNITS
    drop = np.maximum(friction.scale_forward, friction.scale_backward)
    flow_base = np.sqrt(drop * pressure_base / friction.resistance)
    per_unit = sparse.vstack(
        [
            scaled_rows(1 / flow_base, friction.flow),
            scaled_rows(1 / pressure_base, friction.pressure),
        ]
    )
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
