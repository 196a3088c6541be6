"""Any other solver that linopy knows, given the scaled problem as a small linopy model."""

from __future__ import annotations

import contextlib
import math
import sys
import time
from typing import Any

import linopy
import numpy as np
import pandas as pd
import xarray as xr
from linopy.constants import TERM_DIM
from scipy import sparse

from pypsa_gas.errors import GasError
from pypsa_gas.patches import quiet_pypsa
from pypsa_gas.solvers.background import TIME_IS_UP
from pypsa_gas.solvers.limit_names import LIMIT_NAMES, LimitNames
from pypsa_gas.solvers.program import QuadraticProgram, SearchLimits, Solution

_DEFAULTS: dict[str, dict[str, Any]] = {
    "gurobi": {"OutputFlag": 0, "BarConvTol": 1e-10},
    "scip": {"display/verblevel": 0},
}


def solve(
    name: str,
    program: QuadraticProgram,
    gap: float,
    seconds: float,
    options: dict[str, Any],
    cost_scale: float = 1.0,
) -> Solution:
    """Solve a program with the solver that linopy calls `name`.

    These solvers scale costs for themselves, so `cost_scale` is not used.
    """
    return solve_mixed(name, program, SearchLimits(gap, seconds), None, options)


def solve_mixed(
    name: str,
    program: QuadraticProgram,
    limits: SearchLimits,
    start: np.ndarray | None,
    options: dict[str, Any],
) -> Solution:
    """Solve a program that may have integers. linopy takes no `start`."""
    deadline, (model, labels, blocks) = time.perf_counter() + limits.seconds, _as_model(program)
    values = max(limits.seconds, 0.0), *((limits.gap, limits.nodes) * bool(program.integer.any()))
    settings = _DEFAULTS.get(name, {}) | {
        key: value
        for key, value in zip(LIMIT_NAMES.get(name, LimitNames()), values, strict=False)
        if key and value not in (None, math.inf)
    }
    try:
        with quiet_pypsa(), contextlib.redirect_stdout(sys.stderr):
            status, condition = model.solve(name, progress=False, **settings | options)
    except Exception as error:
        # linopy asks some solvers for a solution that they have had no time to find.
        if time.perf_counter() >= deadline:
            return TIME_IS_UP
        raise GasError(
            f"The solver {name!r} refused the problem: {error} Leave solver_name out to use the "
            "default solvers."
        ) from error
    if status != "ok":
        known = condition in ("infeasible", "unbounded")
        return Solution(condition if known else "not_converged", message=condition)
    x = np.empty(program.columns)
    x[np.argsort(labels)] = model.matrices.sol
    if program.integer.any():
        report = getattr(model.solver, "report", None)
        bound = getattr(report, "dual_bound", None)
        bound = math.nan if bound is None else bound + program.offset
        return Solution("optimal" if condition == "optimal" else "feasible", x, bound=bound)
    if not all("dual" in block.data for _, block in blocks):
        return Solution("not_converged", message=f"{name} returned no duals")
    y = np.zeros(program.rows)
    for rows, block in blocks:
        y[rows] += block.dual.to_numpy()
    return Solution(
        "optimal", x, y, program.c + program.Q @ x - program.A.T @ y, message=condition, solver=name
    )


def _as_model(program: QuadraticProgram) -> tuple[Any, np.ndarray, list[tuple[np.ndarray, Any]]]:
    """Return a linopy model, the label of each column, and each constraint with its rows."""
    model, labels = linopy.Model(), np.empty(program.columns, dtype=int)
    for integer in np.unique(program.integer):
        columns = np.flatnonzero(program.integer == integer)
        coords = [pd.RangeIndex(len(columns), name=f"column_{integer}")]
        low, high = (xr.DataArray(a[columns], coords) for a in (program.low, program.high))
        labels[columns] = model.add_variables(low, high, integer=bool(integer)).labels

    def expression(matrix: sparse.csr_array) -> Any:
        counts = np.diff(matrix.indptr)
        filled = np.arange(max(counts.max(), 1)) < counts[:, None]
        coefficients, variables = np.zeros(filled.shape), np.full(filled.shape, -1)
        coefficients[filled], variables[filled] = matrix.data, labels[matrix.indices]
        dims = ("row", TERM_DIM)
        data = {"coeffs": (dims, coefficients), "vars": (dims, variables)}
        return linopy.LinearExpression(xr.Dataset(data, {"row": range(len(counts))}), model)

    equation = program.row_low == program.row_high
    # Rows are padded to one length, so those of very different lengths go apart.
    length = np.log2(np.maximum(np.diff(program.A.indptr), 8)).astype(int)
    blocks = []
    for sign, limit, chosen in (
        ("=", program.row_low, equation),
        (">=", program.row_low, ~equation & np.isfinite(program.row_low)),
        ("<=", program.row_high, ~equation & np.isfinite(program.row_high)),
    ):
        for size in np.unique(length[chosen]):
            rows = np.flatnonzero(chosen & (length == size))
            left = expression(program.A[rows])
            right = xr.DataArray(limit[rows], [left.indexes["row"]])
            blocks.append((rows, model.add_constraints(left, sign, right)))

    everything = np.arange(program.columns)
    costs = sparse.csr_array((program.c, everything, [0, program.columns]))
    objective = expression(costs).sum()
    if program.Q.nnz:
        Q, pick = program.Q.tocoo(), sparse.eye_array(program.columns, format="csr")
        weighted = sparse.diags_array(Q.data / 2) @ pick[Q.row]
        objective = (expression(weighted) * expression(pick[Q.col])).sum() + objective
    model.add_objective(objective)
    return model, labels, blocks
