"""A cone for each flow direction: a lower bound, by branch and bound."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from pypsa_gas.solve.directions import Split
from pypsa_gas.solve.problem import Answer, better
from pypsa_gas.solve.task import Task

OUTSIDE = 1e-8  # how far a point may lie outside a cone, in the units of a friction row
MOST_ROUNDS = 40


def solve(task: Task) -> Answer:
    split = Split(task)
    pelp = split.of_pelp()
    if pelp.status == "infeasible":
        return pelp
    first = split.first_incumbent(pelp, partial(_with_directions_of, split))
    found = split.search(exact=False, start=first)
    new = found
    if found.solved:
        same = first.solved and task.matrices.problem.cost(found.x) >= first.cost * (1 - 1e-9)
        new = first if same else _with_directions_of(split, found.x, rounded=True)
    answer = task.report("misocp", better(first, new, found))
    return replace(answer, bound=np.fmin(np.fmax(answer.bound, pelp.bound), answer.cost))


def _with_directions_of(split: Split, x: np.ndarray, rounded: bool = False) -> Answer:
    """The convex problem that is left. Tangents stand in for the cones, and so give prices."""
    task = split.task
    relaxation = task.matrices.relaxation
    problem = relaxation.fixing_integers(x) if rounded else split.directed(relaxation, x)
    solver = replace(task.solver, name=None, options={}, deadline=math.inf)
    for part in split.parts:
        problem = problem.with_rows(part.tangents(x), 0.0, np.inf)
    for _ in range(MOST_ROUNDS):
        if not (answer := solver.convex(problem)).solved:
            return answer
        rows = problem.rows
        for part in split.parts:
            outside = part.where(part.residual(answer.x) < -OUTSIDE)
            problem = problem.with_rows(outside.tangents(answer.x), 0.0, np.inf)
        if problem.rows == rows:
            return answer
    return Answer("not_converged", message="the tangents did not close in on the cones")
