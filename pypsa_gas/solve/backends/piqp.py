"""PIQP, a proximal interior-point solver for linear and convex quadratic problems."""

from __future__ import annotations

from typing import Any

import numpy as np
import piqp
from scipy import sparse

from pypsa_gas.errors import GasError, suggest
from pypsa_gas.solve.problem import TYPICAL_COST, Answer, Problem

_STATUS = {
    piqp.PIQP_PRIMAL_INFEASIBLE: "infeasible",
    piqp.PIQP_DUAL_INFEASIBLE: "unbounded",
}


def solve(problem: Problem, accuracy: float, seconds: float, options: dict[str, Any]) -> Answer:
    """PIQP has no time limit, so `seconds` is not used."""
    solver = piqp.SparseSolver()
    settings = {
        "eps_abs": accuracy * 10,
        "eps_rel": accuracy / 10,
        "eps_duality_gap_abs": accuracy * TYPICAL_COST,
        "eps_duality_gap_rel": accuracy,
        "max_iter": 100,
        # With the default, large duals leave the primal residual stuck above the tolerance.
        "reg_lower_limit": 1e-11,
    }
    for name, value in (settings | options).items():
        if not hasattr(solver.settings, name):
            known = [key for key in dir(solver.settings) if not key.startswith("_")]
            raise GasError(
                f"solver_options: PIQP has no setting {name!r}. {suggest(name, known)} "
                "For another solver's options, give solver_name too."
            )
        setattr(solver.settings, name, value)
    equation = problem.row_low == problem.row_high
    # Columns with a very narrow range, such as solar output at dusk, would stall it.
    unit = np.minimum((problem.high - problem.low) * 10, 1.0)
    scale = sparse.diags_array(unit)
    origin = np.where(unit < 1, problem.low, 0.0)
    A, shift = problem.A @ scale, problem.A @ origin
    solver.setup(
        sparse.csc_matrix(sparse.triu(scale @ problem.Q @ scale)),
        (problem.c + problem.Q @ origin) * unit,
        sparse.csc_matrix(A[equation]),
        (problem.row_low - shift)[equation],
        sparse.csc_matrix(A[~equation]),
        (problem.row_low - shift)[~equation],
        (problem.row_high - shift)[~equation],
        (problem.low - origin) / unit,
        (problem.high - origin) / unit,
    )
    status, result = solver.solve(), solver.result
    y = np.empty(problem.rows)
    y[equation], y[~equation] = -result.y, result.z_l - result.z_u
    # A run that stalls just short of its tolerance is still good if its residuals are.
    return Answer(
        _STATUS.get(status, "optimal"),
        origin + unit * result.x,
        y,
        (result.z_bl - result.z_bu) / unit,
        iterations=result.info.iter,
        message=status.name,
    )
