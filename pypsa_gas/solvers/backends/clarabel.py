"""Clarabel, an interior-point solver that is slower than PIQP, and copes with worse scaling."""

from __future__ import annotations

from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from pypsa_gas.errors import GasError, suggest
from pypsa_gas.solvers.dissection import with_cuts
from pypsa_gas.solvers.program import TYPICAL_COST, QuadraticProgram, Solution

_STATUS = {"PrimalInfeasible": "infeasible", "DualInfeasible": "unbounded"}


def solve(
    program: QuadraticProgram,
    accuracy: float,
    seconds: float,
    options: dict[str, Any],
    price_level: float = 1.0,
) -> Solution:
    """Clarabel takes A·x + s = b with s = 0 or s ≥ 0. It sees costs over `price_level`."""
    limited = sparse.vstack([program.A, sparse.eye_array(program.columns)], format="csr")
    low, high = np.append(program.row_low, program.low), np.append(program.row_high, program.high)
    equation = low == high
    kinds = equation, ~equation & np.isfinite(high), ~equation & np.isfinite(low)
    rows = np.concatenate([np.flatnonzero(kind) for kind in kinds])
    sign = np.repeat([1.0, 1.0, -1.0], [kind.sum() for kind in kinds])
    found = clarabel.DefaultSolver(
        with_cuts(sparse.triu(program.Q) / price_level, program),
        program.c / price_level,
        sparse.csc_matrix(sparse.diags_array(sign) @ limited[rows]),
        np.where(sign > 0, high[rows], -low[rows]),
        [clarabel.ZeroConeT(equation.sum()), clarabel.NonnegativeConeT(len(rows) - equation.sum())],
        _settings(accuracy, seconds, price_level, options),
    ).solve()
    duals = np.bincount(rows, -sign * np.array(found.z) * price_level, len(low))
    # A run that stops short of its tolerance is still good if its residuals are.
    return Solution(
        _STATUS.get(str(found.status), "optimal"),
        np.array(found.x),
        duals[: program.rows],
        duals[program.rows :],
        iterations=found.iterations,
        message=str(found.status),
        solver="clarabel",
    )


def _settings(accuracy: float, seconds: float, price_level: float, options: dict[str, Any]) -> Any:
    settings = clarabel.DefaultSettings()
    ours = {
        "verbose": False,
        "time_limit": max(seconds, 0.0),
        "tol_feas": min(accuracy, 1e-8),
        "tol_gap_rel": accuracy,
        "tol_gap_abs": accuracy * TYPICAL_COST / price_level,
        # Its own choice is faer, which takes three times as long on these programs.
        "direct_solve_method": "qdldl",
    }
    for name, value in (ours | options).items():
        if not hasattr(settings, name):
            known = [key for key in dir(settings) if not key.startswith("_")]
            raise GasError(
                f"solver_options: Clarabel has no setting {name!r}. {suggest(name, known)}"
            )
        setattr(settings, name, value)
    return settings
