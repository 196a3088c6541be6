"""POUNCE and Ipopt, which share one interface, given exact sparse derivatives."""

from __future__ import annotations

import math
import re
from importlib import import_module
from typing import Any

import numpy as np
from scipy import sparse

from pypsa_gas.errors import GasError
from pypsa_gas.solvers.background import deferring_ctrl_c
from pypsa_gas.solvers.laws import NonlinearLaw
from pypsa_gas.solvers.presolve import Reduction
from pypsa_gas.solvers.program import Solution


class Callbacks:
    """Ipopt's callbacks for the presolved program, with the nonlinear laws as its last rows."""

    def __init__(self, reduction: Reduction, laws: NonlinearLaw, whole: np.ndarray) -> None:
        self._program, self._columns = reduction.program, reduction.columns
        self._laws, self._whole = laws, whole.copy()
        self.iterations, self.interrupts = 0, list[int]()
        every, nonlinear = (pattern[:, self._columns] for pattern in laws.sparsity())
        self._in_laws = every.nonzero()
        self._in_hessian = sparse.tril(abs(self._program.Q) + nonlinear.T @ nonlinear).nonzero()
        self._linear = self._program.A.tocoo()

    def whole(self, x: np.ndarray) -> np.ndarray:
        """Return the point in the original columns, given x in the presolved ones."""
        self._whole[self._columns] = x
        return self._whole

    def objective(self, x: np.ndarray) -> float:
        return self._program.cost(x)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self._program.c + self._program.Q @ x

    def constraints(self, x: np.ndarray) -> np.ndarray:
        return np.append(self._program.A @ x, self._laws.residual(self.whole(x)))

    def jacobianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = self._in_laws
        return np.append(self._linear.row, rows + self._program.rows), np.append(
            self._linear.col, columns
        )

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        laws = self._laws.jacobian(self.whole(x))[:, self._columns]
        return np.append(self._linear.data, _entries(laws, self._in_laws))

    def hessianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return self._in_hessian

    def hessian(self, x: np.ndarray, multipliers: np.ndarray, of_cost: float) -> np.ndarray:
        of_laws = self._laws.hessian(self.whole(x), multipliers[self._program.rows :])
        curvature = of_laws[self._columns][:, self._columns]
        return _entries(of_cost * self._program.Q + curvature, self._in_hessian)

    def intermediate(self, *progress: Any, **named: Any) -> bool:
        """Count the iterations, and return whether to go on."""
        self.iterations = int(named["iter_count"] if named else progress[1])
        return not self.interrupts


def _entries(matrix: sparse.csr_array, where: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    return matrix[where] if len(where[0]) else np.empty(0)


def solve(
    name: str,
    reduction: Reduction,
    laws: NonlinearLaw,
    start: np.ndarray,
    seconds: float,
    options: dict[str, Any],
) -> Solution:
    """Find a local optimum of the presolved program and the laws, with the module `name`.

    The duals of the laws come after those of the rows.
    """
    package = import_module(name)
    program, callbacks = reduction.program, Callbacks(reduction, laws, start)
    zeros = np.zeros(len(laws))
    nlp = package.Problem(
        n=program.columns,
        m=program.rows + len(laws),
        problem_obj=callbacks,
        lb=program.low,
        ub=program.high,
        cl=np.append(program.row_low, zeros),
        cu=np.append(program.row_high, zeros),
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
    if math.isfinite(seconds):
        # Debian ships an Ipopt that can only limit its processor time.
        is_old = name == "cyipopt" and package.IPOPT_VERSION < (3, 14)
        settings["max_cpu_time" if is_old else "max_wall_time"] = max(seconds, 1e-3)
    for option, value in (settings | options).items():
        try:
            nlp.add_option(option, value)
        except (TypeError, ValueError, RuntimeError) as error:
            raise GasError(f"solver_options: {name} does not take {option}={value!r}.") from error
    with deferring_ctrl_c() as callbacks.interrupts:
        try:
            x, info = nlp.solve(start[reduction.columns])
        except RuntimeError as error:
            # POUNCE reads its options only now.
            if not (found := re.match("option (.*?): .*OPTION_INVALID", str(error))):
                raise
            raise GasError(f"solver_options: {name} does not take {found[1]}.") from error
    message = info["status_msg"]
    return Solution(
        "optimal" if info["status"] in (0, 1) else "feasible",
        np.array(x),
        -np.array(info["mult_g"]),
        np.array(info["mult_x_L"]) - np.array(info["mult_x_U"]),
        iterations=callbacks.iterations,
        message=message.decode() if isinstance(message, bytes) else message,
        solver=name.removeprefix("cy"),
    )
