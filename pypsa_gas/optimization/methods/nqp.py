"""The friction law for each flow direction: the global optimum, by spatial branch and bound."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pypsa_gas.optimization.methods.directions import Split
from pypsa_gas.optimization.methods.slp import iterate
from pypsa_gas.optimization.methods.switching import solve_exactly
from pypsa_gas.optimization.scaled_model import ScaledModel
from pypsa_gas.optimization.slp.loop import Iterate
from pypsa_gas.solvers.program import Solution, better


def solve(model: ScaledModel) -> Solution:
    split = Split(model)
    # The global solver is named for the search alone; SLP keeps its own.
    local = replace(split.undirected(), solver=model.solver.default())
    first = solve_exactly(local, iterate)
    if first.status == "infeasible":
        return first
    found = split.search(exact=True, start=_with_split(split, first))
    new = found
    if found.solved:
        # SLP from the search's answer removes the solver's tolerance and adds prices.
        local.solver.deadline = math.inf
        program = local.program.fixing_integers(found.x)
        same = first.solved and program.cost(found.x) >= first.cost * (1 - 1e-9)
        new = first if same else iterate(local, program, Iterate(found.x))[0]
    solution = model.report(
        "nqp", better(_with_split(split, first), _with_split(split, new), found)
    )
    return replace(solution, bound=np.fmin(np.fmax(solution.bound, first.bound), solution.cost))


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
