"""What the methods with a binary for each flow direction share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pypsa_gas.model.friction.directions import Directions
from pypsa_gas.optimization.laws.friction import FrictionLaw
from pypsa_gas.optimization.scaled_model import ScaledModel
from pypsa_gas.optimization.slp.loop import Iterate, Slp
from pypsa_gas.solvers.program import QuadraticProgram, SearchLimits, Solution
from pypsa_gas.solvers.solver import SEARCH_SHARE


class Split:
    """The columns of the direction binaries, and the friction law of each direction's part."""

    def __init__(self, model: ScaledModel) -> None:
        directions = model.gas.directions
        assert isinstance(directions, Directions)
        self.model = model
        self.binaries = model.scaling.columns(directions.forward)[model.gas.grid.active]
        self.parts = [
            FrictionLaw.of(model.scaling, model.options.planes, part)
            for part in zip(directions.flows, directions.losses, strict=True)
        ]

    def undirected(self) -> ScaledModel:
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
        solution = model.solver.mixed(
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
            Slp.of(local, local.program.fixing_integers(pelp.x)), tolerance=1e-5, most_rounds=8
        )
        _, point = slp.run(Iterate(pelp.x), finish=False)
        if self.model.solver.remaining <= 0:
            return best
        other = self.model.report("with the exact directions", convex(point.x))
        return other if other.solved and not best.cost <= other.cost else best

    def search(self, exact: bool, start: Solution) -> Solution:
        """Branch and bound over γ·p ≥ m², or γ·p = m² if `exact`."""
        solver = self.model.solver
        if solver.remaining <= 0:
            return Solution("not_converged", message="time limit reached")
        limits = SearchLimits(self.model.options.mip_gap, solver.remaining * SEARCH_SHARE)
        cones = [part.cones(exact) for part in self.parts]
        x = start.x if start.solved else None
        with solver.timed():
            assert solver.abilities.conic is not None
            return solver.abilities.conic(self.model.relaxation, cones, limits, x, solver.options)
