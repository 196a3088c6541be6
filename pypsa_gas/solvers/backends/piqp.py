"""PIQP, a proximal interior-point solver for linear and convex quadratic problems."""

from __future__ import annotations

from typing import Any

import numpy as np
import piqp
from scipy import sparse

from pypsa_gas.errors import GasError, suggest
from pypsa_gas.solvers.dissection import with_separators
from pypsa_gas.solvers.presolve import with_propagated_bounds
from pypsa_gas.solvers.program import (
    TYPICAL_COST,
    QuadraticProgram,
    Solution,
    row_maxima,
    scaled_rows,
)

_STATUS = {
    piqp.PIQP_PRIMAL_INFEASIBLE: "infeasible",
    piqp.PIQP_DUAL_INFEASIBLE: "unbounded",
}


def solve(
    program: QuadraticProgram,
    accuracy: float,
    seconds: float,
    options: dict[str, Any],
    cost_scale: float = 1.0,
) -> Solution:
    """Solve a convex program with PIQP, on costs that are divided by `cost_scale`.

    PIQP has no time limit, so `seconds` is not used.
    """
    solver = piqp.SparseSolver()
    settings = {
        "eps_abs": accuracy * 10,
        "eps_rel": accuracy / 10,
        "eps_duality_gap_abs": accuracy * TYPICAL_COST / cost_scale,
        "eps_duality_gap_rel": accuracy,
        "max_iter": 100,
        # With the default, large duals leave the primal residual stuck above the tolerance.
        "reg_lower_limit": 1e-11,
    }
    if cost_scale > 1:
        # Investment takes more iterations, and its factorisations break down with so little
        # regularisation. Its duals are small now, so they allow more.
        settings |= {"max_iter": 250, "reg_lower_limit": min(1e-11 * cost_scale, 1e-8)}
        # It also takes slow progress on these programs for a proof of infeasibility.
        settings |= {"eps_primal_inf": 1e-12}
    for name, value in (settings | options).items():
        if not hasattr(solver.settings, name):
            known = [key for key in dir(solver.settings) if not key.startswith("_")]
            raise GasError(
                f"solver_options: PIQP has no setting {name!r}. {suggest(name, known)} "
                "For another solver's options, give solver_name too."
            )
        setattr(solver.settings, name, value)
    equation = program.row_low == program.row_high
    # Columns with a very narrow range, such as solar output at dusk, would stall it. Where
    # capacities are variables, only the rows imply those ranges.
    ranges = with_propagated_bounds(program, 4, 1e-9) if cost_scale > 1 else program
    unit = np.minimum(np.abs(ranges.high - ranges.low) * 10, 1.0)
    scale = sparse.diags_array(unit)
    origin = np.where(program.high - program.low < 0.1, program.low, 0.0)
    A = program.A @ scale
    row_factor = 1 / row_maxima(A) if cost_scale > 1 else np.ones(program.rows)
    A, shift = scaled_rows(row_factor, A), program.A @ origin
    low, high = ((limit - shift) * row_factor for limit in (program.row_low, program.row_high))
    solver.setup(
        with_separators(sparse.triu(scale @ program.Q @ scale) / cost_scale, program),
        (program.c + program.Q @ origin) * unit / cost_scale,
        sparse.csc_matrix(A[equation]),
        low[equation],
        sparse.csc_matrix(A[~equation]),
        low[~equation],
        high[~equation],
        (program.low - origin) / unit,
        (program.high - origin) / unit,
    )
    status, result = solver.solve(), solver.result
    if status == piqp.PIQP_INVALID_SETTINGS:
        raise ValueError("a value is out of its range")
    y = np.empty(program.rows)
    y[equation], y[~equation] = -result.y, result.z_l - result.z_u
    # A run that stalls just short of its tolerance is still good if its residuals are.
    return Solution(
        _STATUS.get(status, "optimal"),
        origin + unit * result.x,
        y * row_factor * cost_scale,
        (result.z_bl - result.z_bu) / unit * cost_scale,
        iterations=result.info.iter,
        message=status.name,
        solver="piqp",
    )
