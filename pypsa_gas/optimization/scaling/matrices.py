"""Reading a linopy model as sparse matrices."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from pypsa_gas.errors import GasError
from pypsa_gas.solvers.program import QuadraticProgram


def read_program(m: Any) -> QuadraticProgram:
    """Return linopy's `model.matrices` as they are."""
    n = len(m.vlabels)
    A = sparse.csr_array(m.A if m.A is not None else (0, n))
    A.sum_duplicates()
    A.eliminate_zeros()
    return QuadraticProgram(
        m.c,
        sparse.csr_array(m.Q if m.Q is not None else (n, n)),
        A,
        np.where(m.sense == "<", -np.inf, m.b),
        np.where(m.sense == ">", np.inf, m.b),
        np.where(np.isnan(m.lb), -np.inf, m.lb),
        np.where(np.isnan(m.ub), np.inf, m.ub),
        m.vtypes != "C",
    )


def column_scaling(matrices: Any) -> np.ndarray | float:
    """Return the factors by which linopy scales the variables, which it does from version 0.9."""
    return getattr(matrices, "var_scaling", 1.0)


def refuse_unsupported(model: Any, matrices: Any) -> None:
    found = {
        "a maximised objective": model.sense != "min",
        "semi-continuous variables": (matrices.vtypes == "S").any(),
        "indicator constraints": matrices.indicator_A is not None,
        "SOS constraints": len(model.variables.sos) > 0,
        "linopy's own variable or objective scaling": np.any(column_scaling(matrices) != 1)
        or getattr(model.objective, "scaling", 1) != 1,
    }
    for what, present in found.items():
        if present:
            raise GasError(
                f"The model has {what}, which n.gas.optimize cannot take. Write it another way, "
                "or use n.optimize(extra_functionality=pypsa_gas.extra_functionality(...))."
            )


def refuse_concave(model: Any, program: QuadraticProgram) -> None:
    """Convex solvers take a concave cost without complaint, and prove a bound that is false."""
    if program.is_convex:
        return
    column = int(program.Q.diagonal().argmin())
    place = "The objective"
    if program.Q[column, column] < 0:
        variable, coords = model.variables.get_label_position(int(model.matrices.vlabels[column]))
        place = f"The quadratic cost of {variable} {coords.get('name', '')!r}"
    raise GasError(
        f"{place} is not convex, so no solver here can prove an optimum. Keep "
        "marginal_cost_quadratic at 0 or more, and write a falling cost with integers."
    )


def steps_and_series(container: Any, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the step of each label (−1 if it has none), and the first label of its series."""
    size = max(item.range[1] for _, item in container.items())
    step, series = np.full(size, -1), np.arange(size)
    for _, item in container.items():
        own = item.labels
        time = [dim for dim in ("scenario", "snapshot") if dim in own.dims]
        if set(time) - {"scenario"} and own.size:
            by_step = np.arange(*item.range).reshape(own.shape)
            by_step = np.moveaxis(by_step, own.get_axis_num(time), range(len(time)))
            by_step = by_step.reshape(np.prod(by_step.shape[: len(time)]), -1)
            step[by_step] = np.arange(len(by_step))[:, None]
            series[by_step] = by_step[0]
    return step[labels], series[labels]
