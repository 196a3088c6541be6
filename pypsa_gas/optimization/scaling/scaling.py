"""From the linopy model to a well-scaled program, and from its solution back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from pypsa_gas.model.gas import GasModel
from pypsa_gas.model.linear import ABSENT, Linear
from pypsa_gas.optimization.model_solution import ModelSolution
from pypsa_gas.optimization.scaling.matrices import (
    read_program,
    refuse_concave,
    refuse_unsupported,
    steps_and_series,
)
from pypsa_gas.optimization.scaling.units import column_units, cost_unit
from pypsa_gas.solvers.presolve import merge_rows
from pypsa_gas.solvers.program import QuadraticProgram, Solution
from pypsa_gas.solvers.sparse import row_maxima, scaled_rows


class Scaling:
    """The programs have the model's columns in their order, and its limits as bounds.

    `program` leaves out the rows that relax the nonlinear laws, and `relaxation` has them last.
    `unmerged` has every row of the model, in its order.
    """

    def __init__(self, gas: GasModel) -> None:
        self.gas, self._model = gas, gas.build.model
        self._matrices = matrices = self._model.matrices
        refuse_unsupported(self._model, matrices)
        self._column = np.full(self._model.shape[1] + 1, ABSENT)
        self._column[matrices.vlabels] = np.arange(len(matrices.vlabels))

        whole = read_program(matrices)
        refuse_concave(self._model, whole)
        self._unit = unit = column_units(gas, whole, self._column)
        A = whole.A @ sparse.diags_array(unit)
        self._row_factor = 1 / row_maxima(A)
        Q = sparse.diags_array(unit) @ whole.Q @ sparse.diags_array(unit)
        self.cost_unit = cost_unit(whole.c * unit, Q.diagonal())
        whole = QuadraticProgram(
            whole.c * unit / self.cost_unit,
            sparse.csr_array(Q / self.cost_unit),
            scaled_rows(self._row_factor, A),
            whole.row_low * self._row_factor,
            whole.row_high * self._row_factor,
            whole.low / unit,
            whole.high / unit,
            whole.integer,
            steps=self.columns_in_time[0],
        )
        self.relaxing = np.isin(matrices.clabels, _flat(gas.relaxing_rows))
        self.unmerged = whole
        self.program, origin, self._unmerge = merge_rows(whole.only_rows(~self.relaxing))
        self._row_labels = matrices.clabels[~self.relaxing][origin]
        planes = whole.only_rows(self.relaxing)
        self.relaxation = self.program.with_rows(planes.A, planes.row_low, planes.row_high)

    @cached_property
    def columns_in_time(self) -> tuple[np.ndarray, np.ndarray]:
        """The step of each column, and its series through time."""
        return steps_and_series(self._model.variables, self._matrices.vlabels)

    @cached_property
    def rows_in_time(self) -> tuple[np.ndarray, np.ndarray]:
        """The same for the rows of `program`."""
        return steps_and_series(self._model.constraints, self._row_labels)

    @cached_property
    def price_level(self) -> float:
        """Roughly how far the prices of a planning model lie above the unit of cost.

        That unit suits the cheapest running costs, but here the cost of capacity sets the prices.
        """
        program = self.program
        invested = (self.columns_in_time[0] < 0) & (program.c > 0) & (program.low < program.high)
        if not invested.any():
            return 1.0
        per_step = np.median(program.c[invested]) / len(self.gas.grid.timeline)
        return max(10 * float(per_step), 1.0)

    def columns(self, variable: Linear) -> np.ndarray:
        return self._column[variable.label]

    def operator(self, expression: Linear) -> sparse.csr_array:
        """Return the matrix that turns x into a flat array of expressions, less their constants."""
        columns = self._column[expression.labels]
        present = columns != ABSENT
        data = (expression.coefficients * self._unit[columns])[present]
        pointers = np.append(0, np.cumsum(present.sum(axis=-1)))
        shape = (len(columns), len(self._unit))
        return sparse.csr_array((data, columns[present], pointers), shape=shape)

    def has_label(self, program: QuadraticProgram, labels: list[np.ndarray]) -> np.ndarray:
        """Return which rows have these labels. `program` must begin with our own one's rows."""
        found = np.isin(self._row_labels, _flat(labels))
        return np.pad(found, (0, program.rows - len(found)))

    def with_limit(self, program: QuadraticProgram, excess: Linear) -> QuadraticProgram:
        """Return `program` with the rows excess ≤ 0, for a flat array of expressions."""
        A = self.operator(excess)
        A.sum_duplicates()
        A.eliminate_zeros()
        factor = 1 / row_maxima(A)
        return program.with_rows(scaled_rows(factor, A), -np.inf, -excess.constant * factor)

    def values(self, x: np.ndarray) -> np.ndarray:
        """Return x in the model's units, indexed by its labels."""
        values = np.full(self._model.shape[1], np.nan)
        values[self._matrices.vlabels] = x * self._unit
        return values

    def unscaled(self, solution: Solution) -> ModelSolution:
        """Take a solution of `program` or of `relaxation` back to the model."""
        cost, bound = solution.cost * self.cost_unit, solution.bound * self.cost_unit
        found = ModelSolution(
            solution.status, solution.message, solution.iterations, cost, bound, solution.solver
        )
        if not solution.solved:
            return found
        x, program = solution.x, self.program
        by_column = x * (program.c + program.Q @ x / 2) * self.cost_unit
        by_step = np.bincount(np.maximum(self.columns_in_time[0], 0), by_column)
        found = replace(
            found, gas=self.gas, values=self.values(x), cost_by_step=by_step, remark=solution.remark
        )
        if (y := solution.row_duals) is None:
            return found
        of_rows, of_columns = self._unmerge(replace(solution, row_duals=y[: program.rows])).duals
        duals = np.zeros(len(self.relaxing))
        duals[~self.relaxing] = of_rows
        if len(y) >= self.relaxation.rows:
            duals[self.relaxing] = y[program.rows : self.relaxation.rows]
        row_duals, column_duals = np.full(self._model.shape[0], np.nan), np.zeros(len(found.values))
        row_duals[self._matrices.clabels] = self.unscaled_duals(slice(None), duals)
        column_duals[self._matrices.vlabels] = of_columns / self._unit * self.cost_unit
        return replace(found, row_duals=row_duals, column_duals=column_duals)

    def unscaled_duals(self, rows: np.ndarray | slice, duals: np.ndarray) -> np.ndarray:
        """Return the duals of some rows of the `unmerged` program in the model's units."""
        return duals * self._row_factor[rows] * self.cost_unit

    def dearest(self, slopes: np.ndarray) -> float:
        """Return the largest of the cost's scaled `slopes`, in the model's units."""
        return float(np.abs(slopes / self._unit).max(initial=0.0) * self.cost_unit)

    def rows(self, labels: np.ndarray) -> np.ndarray:
        """Return the positions of these constraints in the `unmerged` program."""
        return pd.Index(self._matrices.clabels).get_indexer(labels)


def _flat(labels: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.empty(0, dtype=int), *(rows.ravel() for rows in labels)])
