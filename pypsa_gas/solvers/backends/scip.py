"""SCIP, for integers with cones, and for the global optimum of nonlinear equations."""

from __future__ import annotations

import math
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyscipopt
from scipy import sparse

from pypsa_gas.errors import GasError
from pypsa_gas.solvers.laws import Cones, Formulas
from pypsa_gas.solvers.program import QuadraticProgram, SearchLimits, Solution, allowed_gap

# A global search also looks at points that are this share dearer than the known one.
ROOM = 0.02
# It gets this share of the time. Then each further search tries to close the second of the gap.
FIRST, RUNG = 0.25, 0.25
NARROWING = {
    "constraints/nonlinear/sepafreq": 1,
    "propagating/obbt/freq": 1,
    "propagating/obbt/itlimitfactor": -1.0,
}


def solve(
    program: QuadraticProgram,
    cones: list[Cones],
    limits: SearchLimits,
    start: np.ndarray | None,
    options: dict[str, Any],
) -> Solution:
    """Solve a mixed-integer program with cones, from `start` if there is one."""
    at = np.zeros(program.columns) if start is None else start
    model, x, extra = _model_of(program, at)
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
    return _run(model, x, limits, options)


def solve_globally(
    program: QuadraticProgram,
    equations: list[Formulas],
    signed_squares: tuple[np.ndarray, np.ndarray],
    limits: SearchLimits,
    known: float,
    options: dict[str, Any],
) -> Solution:
    """Search by spatial branching for the best point, given the cost of one that is `known`.

    The `signed_squares` are the columns of y and of x in equations y = x·|x|.
    """
    model, x, _ = _model_of(program, np.zeros(program.columns))
    for own in (own for own in equations if own.value.shape[0]):
        values = own.function(*(_symbols(_rows(matrix, x)) for matrix in own.arguments))
        slacks = np.broadcast_to(own.slack, len(values)).tolist()
        for left, right, slack in zip(_rows(own.value, x), values, slacks, strict=True):
            model.addCons(-slack <= (left - right <= slack) if slack else left == right)
    model, x = _with_signed_squares(model, x, *signed_squares)
    if not math.isfinite(known):
        return _run(model, x, limits, options)
    # Rounding errors can make SCIP cut off everything. The known point shows that, given some room.
    model.setObjlimit(known + allowed_gap(known, ROOM))
    enough = {"limits/dual": known - allowed_gap(known, limits.gap)}
    deadline, first = time.perf_counter() + limits.seconds, FIRST * limits.seconds
    found = _run(model, x, replace(limits, seconds=first), enough | options)
    if found.status == "infeasible" or found.bound > known + allowed_gap(known, ROOM / 2):
        return replace(found, status="not_converged", bound=math.nan)
    while model.getStatus() in ("timelimit", "infeasible") and math.isfinite(found.bound):
        gap, seconds = np.fmin(known, found.cost) - found.bound, deadline - time.perf_counter()
        if gap <= allowed_gap(known, limits.gap) or seconds <= 0:
            break
        found = _excluding(model, x, found, RUNG * gap, replace(limits, seconds=seconds), options)
    return found


def _excluding(
    model: Any,
    x: list[Any],
    last: Solution,
    rise: float,
    limits: SearchLimits,
    options: dict[str, Any],
) -> Solution:
    """Try to raise the `last` bound by `rise`, by showing that no point is so cheap.

    So low a limit on the cost leaves the flows little room, and narrowing their ranges at every
    node then ends a search that would otherwise stall.
    """
    model.freeTransform()
    model.setObjlimit(ceiling := last.bound + rise)
    model.setHeuristics(pyscipopt.SCIP_PARAMSETTING.OFF)
    model.setSeparating(pyscipopt.SCIP_PARAMSETTING.OFF)
    found = _run(model, x, limits, NARROWING | options)
    if found.status == "infeasible":
        return replace(last, bound=ceiling)
    bound = float(np.fmax(last.bound, np.minimum(found.bound, ceiling)))
    return replace(found if found.solved else last, bound=bound)


def _with_signed_squares(
    model: Any, x: list[Any], values: np.ndarray, arguments: np.ndarray
) -> tuple[Any, list[Any]]:
    """Return a copy with y = x·|x| as SCIP's own curve, which only its files can name.

    As a product it has a far weaker relaxation.
    """
    curves = "".join(
        f"  [nonlinear] <square{k}>: <{x[value].name}>-signpower(<{x[argument].name}>,2) == 0;\n"
        for k, (value, argument) in enumerate(zip(values, arguments, strict=True))
    )
    copy = pyscipopt.Model()
    copy.hideOutput()
    with tempfile.TemporaryDirectory() as folder:
        model.writeProblem(str(file := Path(folder, "model.cip")), verbose=False)
        text = file.read_text(encoding="ascii")
        file.write_text(text.replace("\nEND", f"\n{curves}END"), encoding="ascii")
        copy.readProblem(str(file))
    by_name = {variable.name: variable for variable in copy.getVars()}
    return copy, [by_name[variable.name] for variable in x]


def _model_of(
    program: QuadraticProgram, at: np.ndarray
) -> tuple[Any, list[Any], list[tuple[Any, float]]]:
    """Return SCIP's model, the program's columns in it, and its others with their values `at`."""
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
        if math.isfinite(low) or math.isfinite(high):
            model.addCons(pyscipopt.ExprCons(row, _finite(low), _finite(high)))
    # SCIP's objective is linear, and it sees cones only in products of single variables.
    extra: list[tuple[Any, float]] = []
    for square, value in _squares(program, x, at):
        extra.append((model.addVar(lb=0.0, obj=1.0), value))
        model.addCons(square <= extra[-1][0])
    return model, x, extra


def _run(model: Any, x: list[Any], limits: SearchLimits, options: dict[str, Any]) -> Solution:
    settings = {"limits/gap": limits.gap, "limits/time": min(max(limits.seconds, 0.0), 1e20)}
    # With its default, the LP solver prints a complaint at each retry.
    settings["propagating/obbt/dualfeastol"] = 1e-7
    settings |= {} if limits.nodes is None else {"limits/nodes": limits.nodes}
    for name, value in (settings | options).items():
        try:
            model.setParam(name, value)
        except (KeyError, ValueError, TypeError) as error:
            raise GasError(f"solver_options: SCIP does not take {name}={value!r}.") from error
    model.optimize()
    return _solution(model, x)


def _symbols(expressions: list[Any]) -> np.ndarray:
    """Return the expressions as an array, which NumPy must not take apart."""
    return np.fromiter(expressions, dtype=object, count=len(expressions))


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
        cost=model.getSolObjVal(values),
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
