"""A cone for each flow direction: a lower bound, by branch and bound."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from pypsa_gas.optimization.methods.directions import Split
from pypsa_gas.optimization.scaled_model import ScaledModel
from pypsa_gas.solvers.program import Solution, better

# A point may lie this far outside a cone, in the units of the friction law's residual.
OUTSIDE = 1e-8
MOST_ROUNDS = 40


def solve(model: ScaledModel) -> Solution:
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
    solution = model.report("misocp", better(first, new, found))
    return replace(solution, bound=np.fmin(np.fmax(solution.bound, pelp.bound), solution.cost))


def _with_directions_of(split: Split, x: np.ndarray, rounded: bool = False) -> Solution:
    """Solve the convex rest. Tangents stand in for the cones (17b), and so give prices."""
    model = split.model
    relaxation = model.relaxation
    program = relaxation.fixing_integers(x) if rounded else split.directed(relaxation, x)
    solver = replace(model.solver.default(), deadline=math.inf)
    for part in split.parts:
        program = program.with_rows(part.jacobian(x), 0.0, np.inf)
    for _ in range(MOST_ROUNDS):
        if not (solution := solver.convex(program)).solved:
            return solution
        rows = program.rows
        for part in split.parts:
            outside = part.where(part.residual(solution.x) < -OUTSIDE)
            program = program.with_rows(outside.jacobian(solution.x), 0.0, np.inf)
        if program.rows == rows:
            return solution
    return Solution("not_converged", message="the tangents did not close in on the cones")
