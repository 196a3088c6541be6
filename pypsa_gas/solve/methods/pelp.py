"""The polyhedral envelope: one convex solve, and a lower bound."""

from __future__ import annotations

from pypsa_gas.solve.problem import Answer
from pypsa_gas.solve.task import Task


def solve(task: Task) -> Answer:
    if not task.matrices.relaxation.has_choices:
        return task.report("pelp", task.envelope())
    return task.report("pelp", task.solver.mixed(task.matrices.relaxation, task.options.mip_gap))
