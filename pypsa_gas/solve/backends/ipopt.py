"""POUNCE and Ipopt, which share one interface, given exact sparse derivatives."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import sparse

from pypsa_gas.errors import GasError, require_package
from pypsa_gas.solve.backends import OPTIONAL
from pypsa_gas.solve.friction import Friction
from pypsa_gas.solve.presolve import Reduction
from pypsa_gas.solve.problem import Answer


class Callbacks:
    """The reduced problem with the friction laws as its last rows."""

    def __init__(self, reduction: Reduction, friction: Friction, whole: np.ndarray) -> None:
        self._problem, self._columns = reduction.problem, reduction.columns
        self._friction, self._whole = friction, whole.copy()
        self.iterations = 0
        pair = (abs(friction.flow) + abs(friction.pressure))[:, self._columns]
        self._in_laws = (pair + abs(friction.loss)[:, self._columns]).nonzero()
        self._in_hessian = sparse.tril(abs(self._problem.Q) + pair.T @ pair).nonzero()
        self._linear = self._problem.A.tocoo()

    def whole(self, x: np.ndarray) -> np.ndarray:
        self._whole[self._columns] = x
        return self._whole

    def objective(self, x: np.ndarray) -> float:
        return self._problem.cost(x)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self._problem.c + self._problem.Q @ x

    def constraints(self, x: np.ndarray) -> np.ndarray:
        return np.append(self._problem.A @ x, self._friction.residual(self.whole(x)))

    def jacobianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = self._in_laws
        return np.append(self._linear.row, rows + self._problem.rows), np.append(
            self._linear.col, columns
        )

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        laws = self._friction.tangents(self.whole(x))[:, self._columns]
        return np.append(self._linear.data, _entries(laws, self._in_laws))

    def hessianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return self._in_hessian

    def hessian(self, x: np.ndarray, multipliers: np.ndarray, of_cost: float) -> np.ndarray:
        whole = self.whole(x)
        weight = -multipliers[self._problem.rows :] * np.sign(self._friction.flow @ whole)
        curvature = self._friction.curvature(whole, weight)[self._columns][:, self._columns]
        return _entries(of_cost * self._problem.Q + curvature, self._in_hessian)

    def intermediate(self, *progress: Any, **named: Any) -> bool:
        self.iterations = int(named["iter_count"] if named else progress[1])
        return True


def _entries(matrix: sparse.csr_array, where: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    return matrix[where] if len(where[0]) else np.empty(0)


def solve(
    name: str,
    reduction: Reduction,
    friction: Friction,
    start: np.ndarray,
    seconds: float,
    options: dict[str, Any],
) -> Answer:
    """The answer is in the reduced columns, and its duals end with the friction laws'."""
    package = require_package(*OPTIONAL[name], "method='nlp'")
    problem, callbacks = reduction.problem, Callbacks(reduction, friction, start)
    zeros = np.zeros(len(friction))
    nlp = package.Problem(
        n=problem.columns,
        m=problem.rows + len(friction),
        problem_obj=callbacks,
        lb=problem.low,
        ub=problem.high,
        cl=np.append(problem.row_low, zeros),
        cu=np.append(problem.row_high, zeros),
    )
    settings: dict[str, Any] = {
        "print_level": 0,
        "sb": "yes",
        "tol": 1e-7,
        "constr_viol_tol": 1e-8,
        "bound_relax_factor": 1e-10,
        "mu_strategy": "adaptive",
        "max_iter": 1000,
    }
    settings |= {"max_wall_time": max(seconds, 1e-3)} if math.isfinite(seconds) else {}
    for option, value in (settings | options).items():
        try:
            nlp.add_option(option, value)
        except (TypeError, ValueError, RuntimeError) as error:
            raise GasError(f"solver_options: {name} does not take {option}={value!r}.") from error
    x, info = nlp.solve(start[reduction.columns])
    message = info["status_msg"]
    return Answer(
        "optimal" if info["status"] in (0, 1) else "feasible",
        np.array(x),
        -np.array(info["mult_g"]),
        np.array(info["mult_x_L"]) - np.array(info["mult_x_U"]),
        iterations=callbacks.iterations,
        message=message.decode() if isinstance(message, bytes) else message,
    )
