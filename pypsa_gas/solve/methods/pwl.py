"""The piecewise linear surface: an approximation, by branch and bound. It proves no bound."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pypsa_gas.model.friction.pwl import Surface
from pypsa_gas.solve.problem import Answer
from pypsa_gas.solve.slp import Point
from pypsa_gas.solve.task import Task

MOST_GUESSES = 12


def solve(task: Task) -> Answer:
    first = task.report("first incumbent", _first_incumbent(task))
    answer = task.solver.mixed(task.matrices.relaxation, task.options.mip_gap, first)
    if answer.status == "infeasible":
        message = "the piecewise linear surface allows no schedule, though exact physics may"
        answer = replace(answer, message=message)
    return replace(task.report("pwl", answer), bound=math.nan)


def _first_incumbent(task: Task) -> Answer:
    """Newton's method on the surface: take the plane of each triangle that holds the point."""
    surface, matrices, solver = task.formulation.surface, task.matrices, task.solver
    assert isinstance(surface, Surface)
    friction, active = matrices.friction, task.formulation.gas.grid.active
    bits = matrices.columns(surface.bits)[active]
    flow, pressure, loss = (a[active] for a in (surface.flow, surface.pressure, surface.loss))
    # Barycentric weights are linear in (m, p, 1); pinv copes with triangles of no area.
    to_weights = np.linalg.pinv(np.stack([flow, pressure, np.ones_like(flow)], axis=-2))
    integer = matrices.problem.integer.copy()
    integer[bits] = False
    point = solver.mixed(
        replace(matrices.problem, integer=integer),
        task.options.mip_gap,
        seconds=solver.remaining / 3,
    )
    if not point.solved:
        return point
    convex = replace(matrices.problem, integer=integer).fixing_integers(point.x)
    x = task.slp(convex).run(Point(point.x), finish=False)[1].x
    best, laws, tried = Answer("not_converged"), np.arange(len(friction)), set()
    for _ in range(MOST_GUESSES):
        at = np.stack([friction.flow @ x, friction.pressure @ x, np.ones(len(laws))], axis=-1)
        weights = np.einsum("ltcv,lv->ltc", to_weights, at)
        off = np.abs((weights * flow).sum(axis=-1) - at[:, :1])
        triangle = (weights.min(axis=-1) - off).argmax(axis=-1)
        if triangle.tobytes() in tried or solver.remaining <= 0:
            break
        tried.add(triangle.tobytes())
        answer = solver.convex(convex.fixing(bits, surface.code[triangle]), thorough=False)
        if answer.solved and not best.cost <= answer.cost:
            best = answer
        plane = np.einsum("lc,lcv->vl", loss[laws, triangle], to_weights[laws, triangle])
        height = plane[2] / friction.unit
        step = solver.convex(
            convex.with_rows(friction.rows(*plane[:2]), height, height), thorough=False
        )
        if not step.solved:
            break
        x = step.x
    return best
