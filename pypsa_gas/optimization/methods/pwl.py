"""The piecewise linear surface: an approximation, by branch and bound. It proves no bound."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pypsa_gas.model.friction.pwl import Surface
from pypsa_gas.optimization.scaled_model import ScaledModel
from pypsa_gas.optimization.slp.loop import Iterate, Slp
from pypsa_gas.solvers.program import Solution

MOST_NEWTON_STEPS = 12


def solve(model: ScaledModel) -> Solution:
    first = model.report("first incumbent", _first_incumbent(model))
    solution = model.solver.mixed(model.relaxation, model.options.mip_gap, first)
    if solution.status == "infeasible":
        message = "the piecewise linear surface allows no schedule, though exact physics may"
        solution = replace(solution, message=message)
    return replace(model.report("pwl", solution), bound=math.nan)


def _first_incumbent(model: ScaledModel) -> Solution:
    """Run Newton's method on the surface, with the plane of each triangle that holds x."""
    surface, solver = model.gas.surface, model.solver
    assert isinstance(surface, Surface)
    friction, active = model.friction, model.gas.grid.active
    bits = model.scaling.columns(surface.bits)[active]
    flow, pressure, loss = (a[active] for a in (surface.flow, surface.pressure, surface.loss))
    # Barycentric weights are linear in (m, p, 1); pinv copes with triangles of no area.
    to_weights = np.linalg.pinv(np.stack([flow, pressure, np.ones_like(flow)], axis=-2))
    integer = model.program.integer.copy()
    integer[bits] = False
    point = solver.mixed(
        replace(model.program, integer=integer),
        model.options.mip_gap,
        seconds=solver.remaining / 3,
    )
    if not point.solved:
        return point
    convex = replace(model.program, integer=integer).fixing_integers(point.x)
    x = Slp.of(model, convex).run(Iterate(point.x), finish=False)[1].x
    best, laws, tried = Solution("not_converged"), np.arange(len(friction)), set()
    for _ in range(MOST_NEWTON_STEPS):
        at = np.stack([friction.flow @ x, friction.pressure @ x, np.ones(len(laws))], axis=-1)
        weights = np.einsum("ltcv,lv->ltc", to_weights, at)
        off = np.abs((weights * flow).sum(axis=-1) - at[:, :1])
        triangle = (weights.min(axis=-1) - off).argmax(axis=-1)
        if triangle.tobytes() in tried or solver.remaining <= 0:
            break
        tried.add(triangle.tobytes())
        solution = solver.convex(convex.fixing(bits, surface.code[triangle]), thorough=False)
        if solution.solved and not best.cost <= solution.cost:
            best = solution
        plane = np.einsum("lc,lcv->vl", loss[laws, triangle], to_weights[laws, triangle])
        height = plane[2] / friction.unit
        step = solver.convex(
            convex.with_rows(friction.rows(*plane[:2]), height, height), thorough=False
        )
        if not step.solved:
            break
        x = step.x
    return best
