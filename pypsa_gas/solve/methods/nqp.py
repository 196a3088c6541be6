"""The friction law for each flow direction: the global optimum, by spatial branch and bound."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pypsa_gas.solve.directions import Split
from pypsa_gas.solve.methods.slp import iterate
from pypsa_gas.solve.problem import Answer, better
from pypsa_gas.solve.slp import Point
from pypsa_gas.solve.switching import solve_exactly
from pypsa_gas.solve.task import Task


def solve(task: Task) -> Answer:
    split = Split(task)
    # The global solver is named for the search alone; SLP keeps its own.
    local = replace(split.undirected(), solver=replace(task.solver, name=None, options={}))
    first = solve_exactly(local, iterate)
    if first.status == "infeasible":
        return first
    found = split.search(exact=True, start=_with_split(split, first))
    new = found
    if found.solved:
        # SLP from the search's answer removes the solver's tolerance and adds prices.
        local.solver.deadline = math.inf
        problem = local.matrices.problem.fixing_integers(found.x)
        same = first.solved and problem.cost(found.x) >= first.cost * (1 - 1e-9)
        new = first if same else iterate(local, problem, Point(found.x))[0]
    answer = task.report("nqp", better(_with_split(split, first), _with_split(split, new), found))
    return replace(answer, bound=np.fmin(np.fmax(answer.bound, first.bound), answer.cost))


def _with_split(split: Split, answer: Answer) -> Answer:
    """An exact answer, with its flows and losses put into the part of their direction."""
    if not answer.solved:
        return answer
    x, whole = answer.x.copy(), split.task.matrices.friction
    flow, loss = whole.flow @ x, whole.loss @ x
    x[split.binaries] = flow >= 0
    for part, sign in zip(split.parts, (1.0, -1.0), strict=True):
        for matrix, values in ((part.flow, flow), (part.loss, loss)):
            x[matrix.indices] = np.maximum(sign * values, 0.0) / matrix.data
    return replace(answer, x=x)
