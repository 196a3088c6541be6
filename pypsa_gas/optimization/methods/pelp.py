"""The polyhedral envelope: one convex solve, and a lower bound."""

from __future__ import annotations

from pypsa_gas.optimization.scaled_model import ScaledModel
from pypsa_gas.solvers.program import Solution


def solve(model: ScaledModel) -> Solution:
    if not model.relaxation.has_free_integers:
        return model.report("pelp", model.solve_root())
    return model.report("pelp", model.solver.mixed(model.relaxation, model.options.mip_gap))
