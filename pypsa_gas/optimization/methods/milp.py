"""Tangents for each flow direction: a lower bound, by branch and bound."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_gas.optimization.methods.directions import Split
from pypsa_gas.optimization.scaled_model import ScaledModel
from pypsa_gas.solvers.program import Solution


def solve(model: ScaledModel) -> Solution:
    split, program = Split(model), model.relaxation
    pelp = split.of_pelp()
    if pelp.status == "infeasible":
        return pelp
    first = split.first_incumbent(pelp, lambda x: model.solver.convex(split.directed(program, x)))
    solution = model.report("milp", model.solver.mixed(program, model.options.mip_gap, first))
    return replace(solution, bound=np.fmin(np.fmax(solution.bound, pelp.bound), solution.cost))
