"""From the linopy model to a well-scaled Problem, and from its answer back."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from linopy.constants import Result, Solution, Status
from scipy import sparse

from pypsa_gas.errors import GasError
from pypsa_gas.model.builder import PREFIX, STEP
from pypsa_gas.model.gas import GasModel
from pypsa_gas.model.linear import ABSENT, Linear
from pypsa_gas.patches import quiet_pypsa
from pypsa_gas.solve.friction import Friction
from pypsa_gas.solve.presolve import merge_rows
from pypsa_gas.solve.problem import Answer, Problem, row_maxima, scaled_rows

# Solvers do best when the largest flows are about this many units, and pressures about this many.
FLOW_UNITS = 200.0
PRESSURE_UNITS = 8.0


class Matrices:
    """The model's columns in their order, and its rows with the limits made bounds.

    `problem` leaves out the rows that relax friction, and `relaxation` has them last.
    """

    def __init__(self, gas: GasModel, relaxing_rows: np.ndarray) -> None:
        self.gas, self.model = gas, gas.build.model
        self._matrices = matrices = self.model.matrices
        _refuse_unsupported(self.model, matrices)
        self._column = np.full(self.model.shape[1] + 1, ABSENT)
        self._column[matrices.vlabels] = np.arange(len(matrices.vlabels))

        whole = read_problem(matrices)
        self.unit = self._column_units(whole)
        A = whole.A @ sparse.diags_array(self.unit)
        self._row_factor = 1 / row_maxima(A)
        Q = sparse.diags_array(self.unit) @ whole.Q @ sparse.diags_array(self.unit)
        self.cost_unit = _cost_unit(whole.c * self.unit, Q.diagonal())
        whole = Problem(
            whole.c * self.unit / self.cost_unit,
            sparse.csr_array(Q / self.cost_unit),
            scaled_rows(self._row_factor, A),
            whole.row_low * self._row_factor,
            whole.row_high * self._row_factor,
            whole.low / self.unit,
            whole.high / self.unit,
            whole.integer,
        )
        self._relaxing = np.isin(matrices.clabels, relaxing_rows)
        self.problem, origin, self._unmerge = merge_rows(whole.only_rows(~self._relaxing))
        self._row_labels = matrices.clabels[~self._relaxing][origin]
        planes = whole.only_rows(self._relaxing)
        self.relaxation = self.problem.with_rows(planes.A, planes.row_low, planes.row_high)

    def _column_units(self, whole: Problem) -> np.ndarray:
        gas, grid = self.gas, self.gas.grid
        flow_unit = np.maximum(gas.typical_flow / FLOW_UNITS, self._least_flow_unit())[grid.node_of]
        unit = np.full(whole.columns + 1, _power_unit(whole, flow_unit * grid.heating_value))
        at_segments = grid.segments.i
        by_variable = {
            "flow": flow_unit[at_segments],
            "friction": self.pressure_unit[at_segments],
            "weight": np.ones(1),
        }
        for name, variable in self.model.variables.items():
            kind = name.removeprefix(PREFIX).split("_")[0] if name.startswith(PREFIX) else ""
            if kind in by_variable:
                unit[self._column[variable.labels.to_numpy()]] = by_variable[kind]
        unit[self._column[gas.pressure.label]] = self.pressure_unit
        for arcs in grid.arcs:
            link = gas.build.of_pypsa("Link-p", arcs.names).label
            unit[self._column[link]] = (flow_unit * grid.heating_value)[arcs.node0]
        if gas.corridors is not None and gas.mix is not None:
            c = grid.corridors
            unit[self._column[gas.corridors.flow.label]] = (
                unit[-1] / c.heating_value[c.sections.element]
            )
            pressure_unit = c.cone.pressure_max / PRESSURE_UNITS
            unit[self._column[gas.corridors.pressure.label]] = pressure_unit
            unit[self._column[gas.mix.weight.label]] = pressure_unit[:, None]
        unit = unit[:-1]
        unit[whole.integer | ((whole.low == 0) & (whole.high == 1))] = 1.0
        return unit

    def _least_flow_unit(self) -> np.ndarray | float:
        """By node. Where demand is tiny beside linepack, noise in pressure must not swamp it."""
        grid, s = self.gas.grid, self.gas.grid.segments
        if self.gas.history.model == "steady":
            return 0.0
        rate = pd.Series(s.capacity * self.pressure_unit[s.i] / grid.timeline.seconds.min())
        by_island = rate.groupby(grid.island[grid.node_of[s.i]]).median()
        return by_island.reindex(grid.island, fill_value=0.0).to_numpy() / FLOW_UNITS

    @cached_property
    def pressure_unit(self) -> np.ndarray:
        """Bar per unit at each point."""
        grid = self.gas.grid
        island = grid.island[grid.node_of]
        highest = np.zeros(island.max() + 1)
        np.maximum.at(highest, island, grid.pressure_range[1].max(axis=0))
        return highest[island] / PRESSURE_UNITS

    @cached_property
    def price_level(self) -> float:
        """Roughly how far the prices of a planning model lie above the unit of cost.

        That unit suits the cheapest running costs, but here the cost of capacity sets the prices.
        """
        steps = _in_time(self.model.variables, self._matrices.vlabels)[0]
        invested = (steps < 0) & (self.problem.c > 0) & (self.problem.low < self.problem.high)
        if not invested.any():
            return 1.0
        per_step = np.median(self.problem.c[invested]) / len(self.gas.grid.timeline)
        return max(10 * float(per_step), 1.0)

    def with_problems(self, problem: Problem, relaxation: Problem, friction: Friction) -> Matrices:
        """Other problems in the same units, to solve on the way to this one."""
        other = copy.copy(self)
        other.problem, other.relaxation, other.friction = problem, relaxation, friction
        return other

    def columns(self, variable: Linear) -> np.ndarray:
        return self._column[variable.label]

    def operator(self, expression: Linear) -> sparse.csr_array:
        """The matrix that gives a flat array of expressions, less their constants, from x."""
        columns = self._column[expression.labels]
        present = columns != ABSENT
        data = (expression.coefficients * self.unit[columns])[present]
        pointers = np.append(0, np.cumsum(present.sum(axis=-1)))
        shape = (len(columns), len(self.unit))
        return sparse.csr_array((data, columns[present], pointers), shape=shape)

    def has_label(self, problem: Problem, labels: list[np.ndarray]) -> np.ndarray:
        """Which rows of `problem`, whose first ones are `self.problem`'s, have these labels."""
        found = np.isin(self._row_labels, np.concatenate([rows.ravel() for rows in labels]))
        return np.pad(found, (0, problem.rows - len(found)))

    def with_limit(self, problem: Problem, excess: Linear) -> Problem:
        """`problem` with the rows excess ≤ 0, for a flat array of expressions."""
        A = self.operator(excess)
        A.sum_duplicates()
        A.eliminate_zeros()
        factor = 1 / row_maxima(A)
        return problem.with_rows(scaled_rows(factor, A), -np.inf, -excess.constant * factor)

    def friction_of(self, flow: Linear, loss: Linear) -> Friction:
        grid = self.gas.grid
        step, segment = np.nonzero(grid.active)
        return Friction(
            self.operator(flow[grid.active]),
            self.operator(self.gas.pipes.pressure[grid.active]),
            self.operator(loss[grid.active]),
            grid.segments.resistance[segment],
            grid.error_scales[0][grid.active],
            grid.error_scales[1][grid.active],
            self.pressure_unit[grid.segments.i[segment]],
            step,
            segment,
        )

    @cached_property
    def friction(self) -> Friction:
        return self.friction_of(self.gas.pipes.flow, self.gas.pipes.loss)

    def time_structure(self) -> tuple[tuple[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]:
        """For the columns and for `problem`'s rows: the step, and the series through time."""
        columns = _in_time(self.model.variables, self._matrices.vlabels)
        return columns, _in_time(self.model.constraints, self._row_labels)

    def by_label(self, answer: Answer) -> Answer:
        """`answer` to `problem` or `relaxation` in the model's units, indexed by its labels."""
        m = self._matrices
        x = np.full(self.model.shape[1], np.nan)
        x[m.vlabels] = answer.x * self.unit
        unscaled = replace(answer, x=x, cost=answer.cost * self.cost_unit)
        if answer.y is None:
            return unscaled
        merged = self._unmerge(replace(answer, y=answer.y[: self.problem.rows]))
        duals = np.zeros(len(m.clabels))
        duals[~self._relaxing] = merged.y
        if len(answer.y) >= self.relaxation.rows:
            duals[self._relaxing] = answer.y[self.problem.rows : self.relaxation.rows]
        y, z = np.full(self.model.shape[0], np.nan), np.zeros(self.model.shape[1])
        y[m.clabels] = duals * self._row_factor * self.cost_unit
        z[m.vlabels] = merged.duals[1] / self.unit * self.cost_unit
        return replace(unscaled, y=y, z=z)

    def cost_before(self, by_label: Answer, step: int) -> float:
        """The cost of the variables of the steps before `step`."""
        labels = self._matrices.vlabels
        earlier = _in_time(self.model.variables, labels)[0] < step
        return self.problem.cost(earlier * by_label.x[labels] / self.unit) * self.cost_unit

    def assign(self, by_label: Answer) -> None:
        """Hand an answer to the linopy model, as its own solvers do."""
        duals = np.empty(0) if by_label.y is None else by_label.y
        solution = Solution(by_label.x, duals, by_label.cost)
        with quiet_pypsa():
            self.model.assign_result(Result(Status.from_termination_condition("optimal"), solution))


def read_problem(m: Any) -> Problem:
    """linopy's `model.matrices`, as they are."""
    n = len(m.vlabels)
    A = sparse.csr_array(m.A if m.A is not None else (0, n))
    A.sum_duplicates()
    A.eliminate_zeros()
    return Problem(
        m.c,
        sparse.csr_array(m.Q if m.Q is not None else (n, n)),
        A,
        np.where(m.sense == "<", -np.inf, m.b),
        np.where(m.sense == ">", np.inf, m.b),
        np.where(np.isnan(m.lb), -np.inf, m.lb),
        np.where(np.isnan(m.ub), np.inf, m.ub),
        m.vtypes != "C",
    )


def _refuse_unsupported(model: Any, matrices: Any) -> None:
    found = {
        "a maximised objective": model.sense != "min",
        "semi-continuous variables": (matrices.vtypes == "S").any(),
        "indicator constraints": matrices.indicator_A is not None,
        "SOS constraints": len(model.variables.sos) > 0,
        "linopy's own variable or objective scaling": (matrices.var_scaling != 1).any()
        or model.objective.scaling != 1,
    }
    for what, present in found.items():
        if present:
            raise GasError(
                f"The model has {what}, which n.gas.optimize cannot take. Write it another way, "
                "or use n.optimize(extra_functionality=pypsa_gas.extra_functionality(...))."
            )


def _power_unit(whole: Problem, of_gas: np.ndarray) -> float:
    """MW per unit of PyPSA's own columns: that of the gas, unless the loads are much larger."""
    loads = np.abs(whole.row_low[(whole.row_low == whole.row_high) & (whole.row_low != 0)])
    return max(float(of_gas.max()), float(np.median(loads)) / FLOW_UNITS if len(loads) else 0.0)


def _cost_unit(c: np.ndarray, curvature: np.ndarray) -> float:
    """A cost that is typical of the cheaper variables, since the dear ones are mostly idle."""
    slopes = np.abs(c) + curvature * FLOW_UNITS / 10
    slopes = slopes[slopes > 0]
    if not len(slopes):
        return 1.0
    return float(max(np.quantile(slopes, 0.02), np.median(slopes) / 300, slopes.max() / 1e6))


def _in_time(container: Any, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The step of each label (−1 if it has none), and the first label of its series."""
    size = max(item.range[1] for _, item in container.items())
    step, series = np.full(size, -1), np.arange(size)
    for _, item in container.items():
        own = item.labels
        time = [dim for dim in ("scenario", "snapshot", STEP) if dim in own.dims]
        if set(time) - {"scenario"} and own.size:
            by_step = np.arange(*item.range).reshape(own.shape)
            by_step = np.moveaxis(by_step, own.get_axis_num(time), range(len(time)))
            by_step = by_step.reshape(np.prod(by_step.shape[: len(time)]), -1)
            step[by_step] = np.arange(len(by_step))[:, None]
            series[by_step] = by_step[0]
    return step[labels], series[labels]
