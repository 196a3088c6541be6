"""Quadratic costs as straight pieces, for solvers that take none together with integers."""

from __future__ import annotations

import linopy
import numpy as np
import xarray as xr
from linopy.constants import TERM_DIM

from pypsa_gas.errors import GasError

# Further tangents lie at these shares of a variable's range, a fifth apart.
SMALL_SHARES = 0.8 ** np.arange(5, 65)


def linearise_quadratic_costs(model: linopy.Model, pieces: int) -> None:
    """Replace each square by its tangents. They lie below it, so a bound stays a bound."""
    matrices = model.matrices
    curvature = matrices.Q.diagonal()
    squared = np.flatnonzero(curvature)
    low, high = (limit[squared] for limit in _ranges(matrices))
    if matrices.Q.count_nonzero() > len(squared) or not np.isfinite(high - low).all():
        raise GasError(
            "The quadratic costs multiply different variables or belong to an extendable "
            "component, so the hook cannot make straight pieces of them. Use n.gas.optimize, or "
            "cost_pieces=None with Gurobi or SCIP."
        )

    def expression(coefficients: np.ndarray, labels: np.ndarray, dims: tuple[str, ...]) -> object:
        data = {"coeffs": (dims, coefficients), "vars": (dims, labels)}
        return linopy.LinearExpression(xr.Dataset(data), model)

    dims = ("gas_square", "gas_piece")
    costs = matrices.c
    value = model.add_variables(xr.DataArray(np.zeros(len(squared)), dims=dims[0]), name="gas_cost")
    even = low[:, None] + (high - low)[:, None] * np.linspace(0.0, 1.0, pieces + 1)
    # A capacity may be a huge number that stands for "no limit", with the dispatch far below it.
    ends = [high, low] if (low < 0).any() else [high]
    at = np.hstack([even, *(end[:, None] * SMALL_SHARES for end in ends)])
    slope = curvature[squared, None] * at
    pairs = np.stack([value.labels.to_numpy(), matrices.vlabels[squared]], axis=-1)
    above_tangent = expression(
        np.stack([np.ones_like(slope), -slope], axis=-1),
        np.repeat(pairs[:, None], at.shape[1], axis=1),
        (*dims, TERM_DIM),
    )
    offset = xr.DataArray(-slope * at / 2, dims=dims)
    model.add_constraints(above_tangent, ">=", offset, name="gas_cost_pieces")
    linear = expression(costs[costs != 0], matrices.vlabels[costs != 0], (TERM_DIM,))
    model.add_objective(value.sum() + linear, overwrite=True)


def _ranges(matrices: linopy.matrices.MatrixAccessor) -> tuple[np.ndarray, np.ndarray]:
    """Return each variable's lower and upper limit.

    PyPSA writes them as rows, with a binary in them if the component is committable.
    """
    A, low, high = matrices.A.tocoo(), matrices.lb.copy(), matrices.ub.copy()
    binary = matrices.vtypes[A.col] == "B"
    alone = ~binary & (np.bincount(A.row, ~binary)[A.row] == 1)
    for sense, excluded in ((1.0, ">"), (-1.0, "<")):
        # With the row as Σ a·x ≤ b, the binaries take whichever value leaves most room.
        a = sense * A.data
        room = sense * matrices.b - np.bincount(A.row, binary * np.minimum(a, 0), len(matrices.b))
        holds = alone & (matrices.sense[A.row] != excluded)
        for side, tighter, limit in ((a > 0, np.minimum, high), (a < 0, np.maximum, low)):
            tighter.at(limit, A.col[holds & side], room[A.row[holds & side]] / a[holds & side])
    return low, high
