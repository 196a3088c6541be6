"""Tangents for each flow direction: a lower bound, by branch and bound."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_gas.solve.directions import Split
from pypsa_gas.solve.problem import Answer
from pypsa_gas.solve.task import Task


def solve(task: Task) -> Answer:
    split, problem = Split(task), task.matrices.relaxation
    pelp = split.of_pelp()
    if pelp.status == "infeasible":
        return pelp
    first = split.first_incumbent(pelp, lambda x: task.solver.convex(split.directed(problem, x)))
    answer = task.report("milp", task.solver.mixed(problem, task.options.mip_gap, first))
    return replace(answer, bound=np.fmin(np.fmax(answer.bound, pelp.bound), answer.cost))
