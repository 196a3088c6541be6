"""The relaxation, and the methods with a binary for each flow direction: milp, misocp and nqp."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pypsa_gas.optimization.methods.exact import run_slp
from pypsa_gas.optimization.methods.slp import Iterate, Slp
from pypsa_gas.optimization.scaled_problem import ScaledProblem
from pypsa_gas.optimization.search.switching import solve_exactly
from pypsa_gas.solvers.program import QuadraticProgram, SearchLimits, Solution, best_incumbent
from pypsa_gas.solvers.solver import SEARCH_SHARE


class Split:
    """The columns of the direction binaries, and the friction law of each direction's part."""

    def __init__(self, model: ScaledProblem) -> None:
        directions = model.gas.friction.directions
        assert directions is not None
        self.model = model
        self.binaries = model.scaling.columns(directions.forward)[model.carrying]
        self.parts = [
            model.friction.of(model.scaling, model.options.planes, part)
            for part in zip(directions.flows, directions.losses, strict=True)
        ]

    def undirected(self) -> ScaledProblem:
        """Return the model as SLP has it: the split has no effect, and PELP is the relaxation."""
        model = self.model
        integer = model.program.integer.copy()
        integer[self.binaries] = False
        return model.with_program(replace(model.program, integer=integer), model.laws)

    def directed(self, program: QuadraticProgram, x: np.ndarray) -> QuadraticProgram:
        """Fix the flow directions, and any other integers, to those of x."""
        x = x.copy()
        x[self.binaries] = self.model.friction.flow @ x >= 0
        return program.fixing_integers(x)

    def of_pelp(self) -> Solution:
        model = self.undirected()
        solution = model.solver.mixed_integer(
            model.relaxation, model.options.mip_gap, seconds=model.solver.remaining / 3
        )
        return model.report("pelp", solution)

    def first_incumbent(self, pelp: Solution, convex: Callable[[np.ndarray], Solution]) -> Solution:
        """Solve with PELP's directions and with the exact ones, and return the better."""
        if not pelp.solved:
            return pelp
        best = self.model.report("with pelp's directions", convex(pelp.x))
        local = self.undirected()
        local = replace(local, solver=local.solver.default())
        slp = replace(
            Slp.of(local, local.program.fixing_integers(pelp.x)), tolerance=1e-5, max_rounds=8
        )
        _, point = slp.run(Iterate(pelp.x), finish=False)
        if self.model.solver.remaining <= 0:
            return best
        other = self.model.report("with the exact directions", convex(point.x))
        return other if other.solved and not best.cost <= other.cost else best

    def search(self, exact: bool, start: Solution) -> Solution:
        """Run branch and bound over γ·p ≥ m², or γ·p = m² if `exact`."""
        solver = self.model.solver
        if solver.remaining <= 0:
            return Solution("not_converged", message="time limit reached")
        limits = SearchLimits(self.model.options.mip_gap, solver.remaining * SEARCH_SHARE)
        cones = [part.cones(exact) for part in self.parts]
        x = start.x if start.solved else None
        with solver.timed():
            assert solver.abilities.conic is not None
            return solver.abilities.conic(self.model.relaxation, cones, limits, x, solver.options)


def solve_milp(model: ScaledProblem) -> Solution:
    split, program = Split(model), model.relaxation
    pelp = split.of_pelp()
    if pelp.status == "infeasible":
        return pelp
    first = split.first_incumbent(pelp, lambda x: model.solver.convex(split.directed(program, x)))
    solution = model.report(
        "milp", model.solver.mixed_integer(program, model.options.mip_gap, first)
    )
    return replace(solution, bound=float(np.fmax(solution.bound, pelp.bound)))


# A point may lie this far outside a cone, in the units of the friction law's residual.
OUTSIDE = 1e-8
MAX_ROUNDS = 40


def solve_misocp(model: ScaledProblem) -> Solution:
    split = Split(model)
    pelp = split.of_pelp()
    if pelp.status == "infeasible":
        return pelp
    first = split.first_incumbent(pelp, partial(_with_directions_of, split))
    found = split.search(exact=False, start=first)
    new = found
    if found.solved:
        same = first.solved and model.program.cost(found.x) >= first.cost * (1 - 1e-9)
        new = first if same else _with_directions_of(split, found.x, rounded=True)
    solution = model.report("misocp", best_incumbent(first, new, found))
    return replace(solution, bound=float(np.fmax(solution.bound, pelp.bound)))


def _with_directions_of(split: Split, x: np.ndarray, rounded: bool = False) -> Solution:
    """Solve the convex rest. Tangents stand in for the cones (17b), and so give prices."""
    model = split.model
    relaxation = model.relaxation
    program = relaxation.fixing_integers(x) if rounded else split.directed(relaxation, x)
    solver = replace(model.solver.default(), deadline=math.inf)
    for part in split.parts:
        program = program.with_rows(part.jacobian(x), 0.0, np.inf)
    for _ in range(MAX_ROUNDS):
        if not (solution := solver.convex(program)).solved:
            return solution
        rows = program.rows
        for part in split.parts:
            program = part.with_cone_tangents(program, solution.x, OUTSIDE)
        if program.rows == rows:
            return solution
    return Solution("not_converged", message="the tangents did not close in on the cones")


def solve_nqp(model: ScaledProblem) -> Solution:
    split = Split(model)
    # The global solver is named for the search alone; SLP keeps its own.
    local = replace(split.undirected(), solver=model.solver.default())
    first = solve_exactly(local, run_slp)
    if first.status == "infeasible":
        return first
    found = split.search(exact=True, start=_with_split(split, first))
    new = found
    if found.solved:
        # SLP from the search's answer removes the solver's tolerance and adds prices.
        local.solver.deadline = math.inf
        program = local.program.fixing_integers(found.x)
        same = first.solved and program.cost(found.x) >= first.cost * (1 - 1e-9)
        new = first if same else run_slp(local, program, Iterate(found.x))[0]
    solution = model.report(
        "nqp", best_incumbent(_with_split(split, first), _with_split(split, new), found)
    )
    return replace(solution, bound=float(np.fmax(solution.bound, first.bound)))


def _with_split(split: Split, solution: Solution) -> Solution:
    """Put an exact solution's flows and losses into the part of their direction."""
    if not solution.solved:
        return solution
    x, whole = solution.x.copy(), split.model.friction
    flow, loss = whole.flow @ x, whole.loss @ x
    x[split.binaries] = flow >= 0
    for part, sign in zip(split.parts, (1.0, -1.0), strict=True):
        for matrix, values in ((part.flow, flow), (part.loss, loss)):
            x[matrix.indices] = np.maximum(sign * values, 0.0) / matrix.data
    return replace(solution, x=x)


def solve_pelp(model: ScaledProblem) -> Solution:
    if not model.relaxation.has_free_integers:
        return model.report("pelp", model.solve_root())
    return model.report("pelp", model.solver.mixed_integer(model.relaxation, model.options.mip_gap))


MAX_NEWTON_STEPS = 12


def solve(model: ScaledProblem) -> Solution:
    first = model.report("first incumbent", _first_incumbent(model))
    solution = model.solver.mixed_integer(model.relaxation, model.options.mip_gap, first)
    if solution.status == "infeasible":
        message = "the piecewise linear surface allows no schedule, though exact physics may"
        solution = replace(solution, message=message)
    return replace(model.report("pwl", solution), bound=math.nan)


def _first_incumbent(model: ScaledProblem) -> Solution:
    """Run Newton's method on the surface, with the plane of each triangle that holds x."""
    surface, solver = model.gas.friction.surface, model.solver
    assert surface is not None
    friction, active = model.friction, model.carrying
    bits = model.scaling.columns(surface.bits)[active]
    flow, pressure, loss = (a[active] for a in (surface.flow, surface.pressure, surface.loss))
    # Barycentric weights are linear in (m, p, 1); pinv copes with triangles of no area.
    to_weights = np.linalg.pinv(np.stack([flow, pressure, np.ones_like(flow)], axis=-2))
    integer = model.program.integer.copy()
    integer[bits] = False
    point = solver.mixed_integer(
        replace(model.relaxation, integer=integer),
        model.options.mip_gap,
        seconds=solver.remaining / 3,
    )
    if not point.solved:
        return point
    convex = replace(model.relaxation, integer=integer).fixing_integers(point.x)
    x = Slp.of(model, convex).run(Iterate(point.x), finish=False)[1].x
    best, laws, tried = Solution("not_converged"), np.arange(len(friction)), set()
    for _ in range(MAX_NEWTON_STEPS):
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
