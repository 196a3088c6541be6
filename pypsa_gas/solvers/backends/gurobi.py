"""Gurobi, for integers with cones, which may have to hold with equality."""

from __future__ import annotations

import math
from typing import Any

import gurobipy
import numpy as np
from gurobipy import GRB

from pypsa_gas.errors import GasError
from pypsa_gas.solvers.laws import Cones
from pypsa_gas.solvers.program import QuadraticProgram, SearchLimits, Solution


def solve(
    program: QuadraticProgram,
    cones: list[Cones],
    limits: SearchLimits,
    start: np.ndarray | None,
    options: dict[str, Any],
) -> Solution:
    """Solve a mixed-integer program with cones, from `start` if there is one."""
    settings = {"MIPGap": limits.gap, "TimeLimit": max(limits.seconds, 0.0), "DualReductions": 0}
    settings |= {} if limits.nodes is None else {"NodeLimit": limits.nodes}
    try:
        # Licence keys among the options only count when they are given to the environment.
        with (
            gurobipy.Env(params={"OutputFlag": 0} | settings | options) as env,
            gurobipy.Model(env=env) as model,
        ):
            x = _load(model, program, cones)
            if start is not None:
                x.Start = start
            model.optimize()
            return _solution(model, x)
    except gurobipy.GurobiError as error:
        raise GasError(
            f"Gurobi refused the problem: {error} Use solver_name='scip', which takes any size."
        ) from error


def _load(model: Any, program: QuadraticProgram, cones: list[Cones]) -> Any:
    """Add the program and the cones to Gurobi's model, and return its variables."""
    kinds = np.where(program.integer, GRB.INTEGER, GRB.CONTINUOUS)
    x = model.addMVar(program.columns, lb=program.low, ub=program.high, vtype=kinds)
    model.setMObjective(program.Q / 2 if program.Q.nnz else None, program.c, program.offset)
    equation = program.row_low == program.row_high
    for sign, limit, rows in (
        ("=", program.row_low, equation),
        (">", program.row_low, ~equation & np.isfinite(program.row_low)),
        ("<", program.row_high, ~equation & np.isfinite(program.row_high)),
    ):
        model.addMConstr(program.A[rows], x, sign, limit[rows])
    for cone in cones:
        p = model.addMVar(cone.second.shape[0])
        model.addConstr(p == cone.second @ x)
        excess = (cone.root @ x) * (cone.root @ x) - (cone.first @ x) * p
        model.addConstr(excess == 0 if cone.exact else excess <= 0)
    return x


def _solution(model: Any, x: Any) -> Solution:
    """Return the status, the best point and the bound of a model that has been run."""
    if model.Status == GRB.INTERRUPTED:
        raise KeyboardInterrupt
    if model.Status in (GRB.INFEASIBLE, GRB.UNBOUNDED):
        return Solution("infeasible" if model.Status == GRB.INFEASIBLE else "unbounded")
    bound = model.ObjBound if abs(model.ObjBound) < GRB.INFINITY else math.nan
    message = "time limit reached" if model.Status == GRB.TIME_LIMIT else f"status {model.Status}"
    if not model.SolCount:
        return Solution("not_converged", bound=bound, message=message)
    status = "optimal" if model.Status == GRB.OPTIMAL else "feasible"
    return Solution(
        status, np.array(x.X), bound=bound, iterations=int(model.NodeCount), message=message
    )
