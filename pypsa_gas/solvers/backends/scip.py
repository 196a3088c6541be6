"""SCIP, for integers with cones, which may have to hold with equality."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pyscipopt
from scipy import sparse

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
    model = pyscipopt.Model()
    model.hideOutput()
    x = [
        model.addVar(lb=_finite(low), ub=_finite(high), obj=cost, vtype="I" if integer else "C")
        for low, high, cost, integer in zip(
            program.low, program.high, program.c, program.integer, strict=True
        )
    ]
    model.addObjoffset(program.offset)
    for row, low, high in zip(_rows(program.A, x), program.row_low, program.row_high, strict=True):
        model.addCons(pyscipopt.ExprCons(row, _finite(low), _finite(high)))

    # SCIP's objective is linear, and it sees cones only in products of single variables.
    extra: list[tuple[Any, float]] = []
    at = np.zeros(program.columns) if start is None else start
    for square, value in _squares(program, x, at):
        extra.append((model.addVar(lb=0.0, obj=1.0), value))
        model.addCons(square <= extra[-1][0])
    for cone in cones:
        parts = (_rows(matrix, x) for matrix in (cone.root, cone.second, cone.first))
        for root, second, first, value in zip(*parts, cone.second @ at, strict=True):
            p = model.addVar(lb=0.0)
            extra.append((p, value))
            model.addCons(p == second)
            model.addCons(root * root == first * p if cone.exact else root * root <= first * p)
    if start is not None:
        values = model.createSol()
        for variable, value in [*zip(x, start, strict=True), *extra]:
            model.setSolVal(values, variable, value)
        model.addSol(values)

    settings = {"limits/gap": limits.gap, "limits/time": min(max(limits.seconds, 0.0), 1e20)}
    settings |= {} if limits.nodes is None else {"limits/nodes": limits.nodes}
    for name, value in (settings | options).items():
        try:
            model.setParam(name, value)
        except (KeyError, ValueError, TypeError) as error:
            raise GasError(f"solver_options: SCIP does not take {name}={value!r}.") from error
    model.optimize()
    return _solution(model, x)


def _solution(model: Any, x: list[Any]) -> Solution:
    """Return the status, the best point and the bound of a model that has been run."""
    status = model.getStatus()
    if status == "userinterrupt":
        raise KeyboardInterrupt
    if status in ("infeasible", "unbounded"):
        return Solution(status)
    bound = model.getDualbound()
    bound = bound if abs(bound) < model.infinity() else math.nan
    message = status.replace("limit", " limit reached")
    if not model.getNSols():
        return Solution("not_converged", bound=bound, message=message)
    values = model.getBestSol()
    return Solution(
        "optimal" if status in ("optimal", "gaplimit") else "feasible",
        np.array([values[variable] for variable in x]),
        bound=bound,
        iterations=model.getNNodes(),
        message=message,
    )


def _finite(limit: float) -> float | None:
    return float(limit) if math.isfinite(limit) else None


def _rows(matrix: sparse.csr_array, x: list[Any]) -> list[Any]:
    """Return each row of matrix·x as one of SCIP's expressions."""
    terms = [
        value * x[column]
        for value, column in zip(matrix.data.tolist(), matrix.indices, strict=True)
    ]
    ends = zip(matrix.indptr[:-1], matrix.indptr[1:], strict=True)
    return [pyscipopt.quicksum(terms[first:last]) for first, last in ends]


def _squares(program: QuadraticProgram, x: list[Any], at: np.ndarray) -> list[tuple[Any, float]]:
    """Split the quadratic cost into as many convex parts as it has, each with its value `at`."""
    Q = program.Q.tocoo()
    terms = [
        (q / 2 * x[i] * x[j], q / 2 * at[i] * at[j])
        for q, i, j in zip(Q.data.tolist(), Q.row, Q.col, strict=True)
    ]
    if (Q.row == Q.col).all():
        return terms
    return [(pyscipopt.quicksum(term for term, _ in terms), sum(value for _, value in terms))]
