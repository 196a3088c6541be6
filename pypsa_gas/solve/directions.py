"""What the methods with a binary for each flow direction share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pypsa_gas.model.friction.directions import Directions
from pypsa_gas.solve.backends import branching_backend
from pypsa_gas.solve.friction import Friction, with_envelope
from pypsa_gas.solve.problem import Answer, Limits, Problem
from pypsa_gas.solve.slp import Point
from pypsa_gas.solve.solver import SEARCH_SHARE
from pypsa_gas.solve.task import Task


class Split:
    """The columns of the direction binaries, and the friction law of each direction's part."""

    def __init__(self, task: Task) -> None:
        directions = task.formulation.directions
        assert isinstance(directions, Directions)
        self.task, matrices = task, task.matrices
        active = task.formulation.gas.grid.active
        self.binaries = matrices.columns(directions.forward)[active]
        self.parts: list[Friction] = [
            matrices.friction_of(flow, loss)
            for flow, loss in zip(directions.flows, directions.losses, strict=True)
        ]

    def undirected(self) -> Task:
        """The task as SLP would have it: the split has no effect, and PELP is the relaxation."""
        task, bounds = self.task, self.task.formulation.gas.grid.bounds
        active = task.formulation.gas.grid.active
        integer = task.matrices.problem.integer.copy()
        integer[self.binaries] = False
        problem = replace(task.matrices.problem, integer=integer)
        a, b = bounds.ratio_min[active], bounds.ratio_max[active]
        relaxation = with_envelope(problem, task.matrices.friction, a, b, task.options.planes)
        matrices = task.matrices.with_problems(problem, relaxation, task.matrices.friction)
        return task.with_matrices(matrices)

    def directed(self, problem: Problem, x: np.ndarray) -> Problem:
        """`problem` with the flow directions, and any other integers, of x."""
        x = x.copy()
        x[self.binaries] = self.task.matrices.friction.flow @ x >= 0
        return problem.fixing_integers(x)

    def of_pelp(self) -> Answer:
        task = self.undirected()
        answer = task.solver.mixed(
            task.matrices.relaxation, task.options.mip_gap, seconds=task.solver.remaining / 3
        )
        return task.report("pelp", answer)

    def first_incumbent(self, pelp: Answer, convex: Callable[[np.ndarray], Answer]) -> Answer:
        """The better of the convex problems left by PELP's directions and by the exact ones."""
        if not pelp.solved:
            return pelp
        best = self.task.report("with pelp's directions", convex(pelp.x))
        local = self.undirected()
        local = replace(local, solver=replace(local.solver, name=None, options={}))
        slp = replace(
            local.slp(local.matrices.problem.fixing_integers(pelp.x)), tolerance=1e-5, most_rounds=8
        )
        _, point = slp.run(Point(pelp.x), finish=False)
        if self.task.solver.remaining <= 0:
            return best
        other = self.task.report("with the exact directions", convex(point.x))
        return other if other.solved and not best.cost <= other.cost else best

    def search(self, exact: bool, start: Answer) -> Answer:
        """Branch and bound over γ·p ≥ m², or γ·p = m² if `exact`."""
        solver = self.task.solver
        if solver.remaining <= 0:
            return Answer("not_converged", message="time limit reached")
        limits = Limits(self.task.options.mip_gap, solver.remaining * SEARCH_SHARE)
        cones = [part.cones(exact) for part in self.parts]
        x = start.x if start.solved else None
        with solver.timed():
            search = branching_backend(str(solver.name))
            return search(self.task.matrices.relaxation, cones, limits, x, solver.options)
