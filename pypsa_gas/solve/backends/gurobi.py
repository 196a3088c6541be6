"""Gurobi, for integers with cones or with the friction law itself."""

from __future__ import annotations

import math
from typing import Any

import gurobipy
import numpy as np
from gurobipy import GRB

from pypsa_gas.errors import GasError
from pypsa_gas.solve.friction import Cones
from pypsa_gas.solve.problem import Answer, Limits, Problem


def solve(
    problem: Problem,
    cones: list[Cones],
    limits: Limits,
    start: np.ndarray | None,
    options: dict[str, Any],
) -> Answer:
    settings = {"MIPGap": limits.gap, "TimeLimit": max(limits.seconds, 0.0), "DualReductions": 0}
    settings |= {} if limits.nodes is None else {"NodeLimit": limits.nodes}
    try:
        # Licence keys among the options only count when they are given to the environment.
        with (
            gurobipy.Env(params={"OutputFlag": 0} | settings | options) as env,
            gurobipy.Model(env=env) as model,
        ):
            x = _load(model, problem, cones)
            if start is not None:
                x.Start = start
            model.optimize()
            return _answer(model, x)
    except gurobipy.GurobiError as error:
        raise GasError(
            f"Gurobi refused the problem: {error} Use solver_name='scip' (pip install pyscipopt), "
            "which has no limit on size."
        ) from error


def _load(model: Any, problem: Problem, cones: list[Cones]) -> Any:
    kinds = np.where(problem.integer, GRB.INTEGER, GRB.CONTINUOUS)
    x = model.addMVar(problem.columns, lb=problem.low, ub=problem.high, vtype=kinds)
    model.setMObjective(problem.Q / 2 if problem.Q.nnz else None, problem.c, problem.offset)
    equation = problem.row_low == problem.row_high
    for sign, limit, rows in (
        ("=", problem.row_low, equation),
        (">", problem.row_low, ~equation & np.isfinite(problem.row_low)),
        ("<", problem.row_high, ~equation & np.isfinite(problem.row_high)),
    ):
        model.addMConstr(problem.A[rows], x, sign, limit[rows])
    for cone in cones:
        p = model.addMVar(cone.pressure.shape[0])
        model.addConstr(p == cone.pressure @ x)
        excess = (cone.flow @ x) * (cone.flow @ x) - (cone.loss @ x) * p
        model.addConstr(excess == 0 if cone.exact else excess <= 0)
    return x


def _answer(model: Any, x: Any) -> Answer:
    if model.Status == GRB.INTERRUPTED:
        raise KeyboardInterrupt
    if model.Status in (GRB.INFEASIBLE, GRB.UNBOUNDED):
        return Answer("infeasible" if model.Status == GRB.INFEASIBLE else "unbounded")
    bound = model.ObjBound if abs(model.ObjBound) < GRB.INFINITY else math.nan
    message = "time limit reached" if model.Status == GRB.TIME_LIMIT else f"status {model.Status}"
    if not model.SolCount:
        return Answer("not_converged", bound=bound, message=message)
    status = "optimal" if model.Status == GRB.OPTIMAL else "feasible"
    return Answer(
        status, np.array(x.X), bound=bound, iterations=int(model.NodeCount), message=message
    )
