"""Clarabel, an interior-point solver that is slower than PIQP, and copes with worse scaling.

With MKL's PARDISO it orders its matrices by nested dissection, and factorises on all cores.
"""

from __future__ import annotations

import ctypes
import os
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from pypsa_gas.errors import GasError, suggest
from pypsa_gas.solvers.background import Progress, deferring_ctrl_c
from pypsa_gas.solvers.dissection import needs_dissection, with_separators
from pypsa_gas.solvers.program import TYPICAL_COST, QuadraticProgram, Solution

_STATUS = {"PrimalInfeasible": "infeasible", "DualInfeasible": "unbounded"}
MKL_PATH = "MKL_PARDISO_PATH"
# By MKL's numbers: no refinement, no perturbed pivots, no 2-by-2 pivots, and both the factorisation
# and the solves in parallel. These matrices need no pivoting, and refining doubles the time. MKL
# offers its improved two-level factorisation for unsymmetric matrices, but it saves a quarter here.
IPARM, UNSET = {7: 0, 9: 30, 20: 2, 23: 10, 24: 2}, -(2**31)
WITH_PARDISO = {
    "direct_solve_method": "mkl",
    "iterative_refinement_enable": False,
    # With the default, a factorisation without pivoting breaks down just before the end.
    "static_regularization_constant": 1e-7,
    "pardiso_iparm": [IPARM.get(k, UNSET) for k in range(64)],
}


def solve(
    program: QuadraticProgram,
    accuracy: float,
    seconds: float,
    options: dict[str, Any],
    cost_scale: float = 1.0,
) -> Solution:
    """Solve a convex program with Clarabel, on costs that are divided by `cost_scale`.

    Clarabel takes the rows and bounds as A·x + s = b, with s = 0 or s ≥ 0.
    """
    limited = sparse.vstack([program.A, sparse.eye_array(program.columns)], format="csr")
    low, high = np.append(program.row_low, program.low), np.append(program.row_high, program.high)
    equation = low == high
    kinds = equation, ~equation & np.isfinite(high), ~equation & np.isfinite(low)
    rows = np.concatenate([np.flatnonzero(kind) for kind in kinds])
    sign = np.repeat([1.0, 1.0, -1.0], [kind.sum() for kind in kinds])
    if needs_dissection(program) and not options.keys() & {"direct_solve_method", "max_threads"}:
        factorising = WITH_PARDISO if has_pardiso() else {"direct_solve_method": "faer"}
        # It measures residuals against the largest variable, and we against each row's own terms.
        options = factorising | {"max_iter": 400, "tol_feas": max(accuracy / 30, 1e-9)} | options
    settings, Q = _settings(accuracy, seconds, cost_scale, options), sparse.triu(program.Q)
    needs_separators = settings.direct_solve_method == "qdldl"
    solver = clarabel.DefaultSolver(
        (with_separators(Q, program) if needs_separators else sparse.csc_matrix(Q)) / cost_scale,
        program.c / cost_scale,
        sparse.csc_matrix(sparse.diags_array(sign) @ limited[rows]),
        np.where(sign > 0, high[rows], -low[rows]),
        [clarabel.ZeroConeT(equation.sum()), clarabel.NonnegativeConeT(len(rows) - equation.sum())],
        settings,
    )
    progress = Progress("clarabel")

    def stops(info: Any) -> bool:
        progress(info.iterations, info.gap_rel)
        return bool(interrupts)

    solver.set_termination_callback(stops)
    with deferring_ctrl_c() as interrupts:
        found = solver.solve()
    duals = np.bincount(rows, -sign * np.array(found.z) * cost_scale, len(low))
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


def _settings(accuracy: float, seconds: float, cost_scale: float, options: dict[str, Any]) -> Any:
    """Return Clarabel's settings: ours, overridden by the user's checked `options`."""
    settings = clarabel.DefaultSettings()
    ours = {
        "verbose": False,
        "time_limit": max(seconds, 0.0),
        "tol_feas": min(accuracy, 1e-8),
        "tol_gap_rel": accuracy,
        "tol_gap_abs": accuracy * TYPICAL_COST / cost_scale,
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
    # Clarabel sets the threads after PARDISO has planned for them, which corrupts its memory.
    if settings.direct_solve_method == "mkl" and (settings.max_threads or not has_pardiso()):
        raise GasError(
            "solver_options: direct_solve_method='mkl' needs pip install 'pypsa-gas[mkl]', and "
            "takes its threads from the variable MKL_NUM_THREADS, not from max_threads."
        )
    return settings


@cache
def has_pardiso() -> bool:
    """Load the MKL of this environment, if it has one, and return whether Clarabel can use it."""
    found = sorted(Path(sys.prefix).glob("lib/libmkl_rt.so*"))
    with tempfile.TemporaryDirectory() as folder, suppress(Exception):
        if found and MKL_PATH not in os.environ:
            # Clarabel looks, once, for a name without the version that the wheel gives it.
            ctypes.CDLL(str(found[-1]))
            Path(folder, "libmkl_rt.so").symlink_to(found[-1])
            os.environ[MKL_PATH] = folder
        try:
            settings, one = clarabel.DefaultSettings(), sparse.csc_matrix([[1.0]])
            settings.direct_solve_method, cones = "mkl", [clarabel.ZeroConeT(1)]
            return bool(clarabel.DefaultSolver(one, np.ones(1), one, np.ones(1), cones, settings))
        finally:
            if os.environ.get(MKL_PATH) == folder:
                del os.environ[MKL_PATH]
    return False
