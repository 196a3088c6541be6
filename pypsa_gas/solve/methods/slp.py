"""The default method: SLP for exact physics, and the envelope for its bound."""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import replace
from functools import partial

from pypsa_gas.solve.background import in_background
from pypsa_gas.solve.coarse import coarse_start, worth_coarsening
from pypsa_gas.solve.problem import Answer, Problem
from pypsa_gas.solve.published import published_slp
from pypsa_gas.solve.slp import Point
from pypsa_gas.solve.switching import solve_exactly
from pypsa_gas.solve.task import Task


def solve(task: Task) -> Answer:
    if task.options.published:
        return solve_exactly(task, published_slp)
    if task.matrices.problem.has_choices or task.root or not worth_coarsening(task):
        return solve_exactly(task, iterate)
    return _from_coarse_start(task)


def iterate(task: Task, problem: Problem, point: Point) -> tuple[Answer, Point]:
    return task.slp(problem).run(point)


def _from_coarse_start(task: Task) -> Answer:
    """With a start of its own, SLP need not wait for the envelope."""
    problem, solver, relaxation = task.matrices.problem, task.solver, task.matrices.relaxation
    later = nullcontext(partial(solver.convex, relaxation))
    with in_background(solver, relaxation) if task.needs_bound else later as envelope:
        point = coarse_start(task)
        answer = Answer("not_converged") if point is None else iterate(task, problem, point)[0]
        if answer.solved and not task.needs_bound:
            return answer
        relaxed = task.report("lower bound", envelope())
    if not answer.solved:
        if not relaxed.solved:
            return relaxed
        answer, _ = iterate(replace(task, relaxed=relaxed), problem, Point(relaxed.x))
    return replace(answer, bound=relaxed.bound)
