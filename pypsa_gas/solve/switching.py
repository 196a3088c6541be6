"""Exact physics together with integers: free switches, and unit commitment.

The mixed-integer envelope gives the bound and the first settings, and the physics is solved
exactly for those. While that costs more than the bound, friction is linearised at the exact
solution and the integers are chosen again.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from pypsa_gas.solve.problem import Answer, Problem
from pypsa_gas.solve.slp import Point
from pypsa_gas.solve.task import Task

Local = Callable[[Problem, Point], tuple[Answer, Point]]

MOST_SETTINGS = 8
NODES = 200  # of each search; a limit on nodes, unlike one on time, gives the same answer twice


def solve_exactly(task: Task, local: Local) -> Answer:
    """`local` solves the physics from a point, for a problem whose integers are fixed."""
    problem, solver, gap = task.matrices.problem, task.solver, task.options.mip_gap
    relaxed = solver.mixed(task.matrices.relaxation, gap, nodes=NODES, share=0.4)
    task.report("lower bound", relaxed)
    if not relaxed.solved:
        return relaxed
    best, point, tried, rounds = Answer("not_converged"), Point(relaxed.x), set(), 0
    for attempt in range(1, MOST_SETTINGS + 1):
        tried.add(np.round(point.x[problem.integer]).astype(int).tobytes())
        answer, point = local(problem.fixing_integers(point.x), point)
        rounds += answer.iterations
        if not best.solved or answer.cost < best.cost:
            best = answer
        if not problem.has_choices:
            break
        task.report(f"setting {attempt}", answer)
        if best.cost - relaxed.bound <= gap * abs(best.cost) or solver.remaining <= 0:
            break
        point = _other_settings(task, point)
        if np.round(point.x[problem.integer]).astype(int).tobytes() in tried:
            break
    if not best.solved:
        best = replace(best, status="not_converged")
    return replace(best, bound=relaxed.bound, iterations=rounds)


def _other_settings(task: Task, point: Point) -> Point:
    friction, problem = task.matrices.friction, task.matrices.relaxation
    laws, identity = len(friction), sparse.eye_array(len(friction))
    price = task.slp(problem).first_price(point)
    elastic = problem.with_columns(np.full(2 * laws, price), 0.0, np.inf)
    rows = sparse.hstack([friction.linearised(point.x), -identity, identity], format="csr")
    elastic = elastic.with_rows(rows, 0.0, 0.0)
    start = task.solver.convex(
        elastic.fixing_integers(np.append(point.x, np.zeros(2 * laws))), thorough=False
    )
    found = task.solver.mixed(elastic, task.options.mip_gap, start, nodes=NODES, share=0.4)
    return Point(found.x[: problem.columns]) if found.solved else point
