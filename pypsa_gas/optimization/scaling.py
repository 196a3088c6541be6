"""From the linopy model to a well-scaled program, and from its solution back."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pypsa_gas.components.arrays.flows import Flows
from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.state import State, with_pipes_of
from pypsa_gas.errors import GasError
from pypsa_gas.model.gas import GasModel
from pypsa_gas.model.linear import ABSENT, Linear
from pypsa_gas.model.units import FLOW_UNITS
from pypsa_gas.optimization.labels import NO_STEP, Labels
from pypsa_gas.simulation.trajectory import Trajectory
from pypsa_gas.solvers.dissection import needs_dissection
from pypsa_gas.solvers.presolve import Restore, merge_rows
from pypsa_gas.solvers.program import QuadraticProgram, Solution, row_maxima, scaled_rows

# PyPSA's variables for what storage holds, or can hold.
LEVELS = "^(?:Store-e|Store-e_nom|StorageUnit-state_of_charge)$"


def column_units(gas: GasModel, program: QuadraticProgram, column: np.ndarray) -> np.ndarray:
    """Return the unit of each of `program`'s columns. `column` gives the column of each label."""
    power = _power_unit(program, gas.grid.energy.mw(gas.build.units.flow))
    # The last entry takes the variables that are absent.
    unit = np.full(program.columns + 1, power)
    for labels, own in gas.build.declared.units:
        unit[column[labels]] = own(power) if callable(own) else own
    unit = unit[:-1]
    unit[program.integer | ((program.low == 0) & (program.high == 1))] = 1.0
    return unit


def _power_unit(program: QuadraticProgram, of_gas: np.ndarray) -> float:
    """Return the unit of PyPSA's own columns: that of the gas, unless the loads are much larger."""
    loads = np.abs(program.row_low[(program.row_low == program.row_high) & (program.row_low != 0)])
    return (
        max(
            float(of_gas.max(initial=0.0)),
            float(np.median(loads)) / FLOW_UNITS if len(loads) else 0.0,
        )
        or 1.0
    )


def cost_unit(c: np.ndarray, curvature: np.ndarray) -> float:
    """Take a cost that is typical of the cheaper variables, as the dear ones are mostly idle."""
    slopes = np.abs(c) + curvature * FLOW_UNITS / 10
    slopes = slopes[slopes > 0]
    if not len(slopes):
        return 1.0
    return float(max(np.quantile(slopes, 0.02), np.median(slopes) / 300, slopes.max() / 1e6))


@dataclass(frozen=True)
class ModelSolution:
    """A solution in MW, bar, kg/s and currency, with its arrays indexed by linopy's labels."""

    status: str
    message: str = ""
    iterations: int = 0
    cost: float = math.nan
    bound: float = math.nan
    solver: str = ""
    remarks: tuple[str, ...] = ()  # unlike `message`, the user is told these of any solution
    gas: GasModel | None = None  # None if there is no solution
    values: np.ndarray = field(default_factory=lambda: np.empty(0))
    row_duals: np.ndarray | None = None
    column_duals: np.ndarray | None = None
    steps: slice = field(default_factory=lambda: slice(None))  # of the model, that it covers
    ray_gap: float = math.nan
    scaling: Scaling | None = None  # in which it was solved
    x: np.ndarray = field(default_factory=lambda: np.empty(0))  # there, and so scaled
    replays: int = 0
    run: Trajectory | None = None  # the last of those
    states: tuple[State, State] | None = None  # of the pipes in that run, before and after `steps`

    @property
    def solved(self) -> bool:
        return self.gas is not None

    @cached_property
    def all_flows(self) -> Flows:
        """The flows in every step of the model. Those that it does not cover may have NaN."""
        assert self.gas is not None
        return self.gas.flows(self.values, self.scaling.failed if self.scaling else ())

    @cached_property
    def flows(self) -> Flows:
        flows = self.all_flows.over(self.steps)
        if self.states is None:
            return flows
        return replace(
            flows, initial=with_pipes_of(flows.initial, self.states[0]), final=self.states[1]
        )

    @property
    def state(self) -> State:
        return self.flows.state


@dataclass(frozen=True)
class Scaling:
    """A model, or a part of one, as programs that have its columns in their order.

    `unmerged` has every row, in the model's order. `program` has limits as bounds, and leaves out
    the rows that relax the nonlinear laws. `relaxation` has those last.
    """

    gas: GasModel
    unmerged: QuadraticProgram
    cost_unit: float
    variables: Labels
    constraints: Labels
    # By column and by row. What a part has added to the model has the label ABSENT.
    column_labels: np.ndarray
    unit: np.ndarray
    row_labels: np.ndarray
    row_factor: np.ndarray
    relaxing: np.ndarray
    steps: slice  # of the model's timeline, which the programs cover
    known: np.ndarray | None = None  # by label, the values of the columns that were taken out
    failed: tuple[str, ...] = ()  # the gas elements that an outage has taken out

    @classmethod
    def of(cls, gas: GasModel) -> Scaling:
        model = gas.build.model
        matrices = model.matrices
        refuse_unsupported(model, matrices)
        variables, labels = Labels.of(model.variables, model.shape[1]), matrices.vlabels
        whole = replace(read_program(matrices), steps=variables.in_time[0][labels].astype(int))
        refuse_concave(model, whole)
        column = _positions(labels, variables.size)
        unit = column_units(gas, whole, column)
        if needs_dissection(whole):
            # An interior point starts as far outside every row as the largest variable is large.
            # Seasonal storage is far larger than any flow, and so would leave every row inexact.
            unit[variables.marked(LEVELS)[labels]] *= 2 * math.sqrt(len(gas.grid.timeline))
        A = whole.A @ sparse.diags_array(unit)
        row_factor = 1 / row_maxima(A)
        Q = sparse.diags_array(unit) @ whole.Q @ sparse.diags_array(unit)
        of_cost = cost_unit(whole.c * unit, Q.diagonal())
        whole = QuadraticProgram(
            whole.c * unit / of_cost,
            sparse.csr_array(Q / of_cost),
            scaled_rows(row_factor, A),
            whole.row_low * row_factor,
            whole.row_high * row_factor,
            whole.low / unit,
            whole.high / unit,
            whole.integer,
            steps=whole.steps,
        )
        idle = column[gas.build.idle_variables]
        return cls(
            gas,
            whole.fixing(idle, whole.low[idle]),
            of_cost,
            variables,
            Labels.of(model.constraints, model.shape[0]),
            labels,
            unit,
            matrices.clabels,
            row_factor,
            np.isin(matrices.clabels, _flat(gas.build.declared.relaxing_rows)),
            slice(0, len(gas.grid.timeline)),
        )

    def only_rows(self, rows: np.ndarray) -> Scaling:
        return replace(
            self,
            unmerged=self.unmerged.only_rows(rows),
            row_labels=self.row_labels[rows],
            row_factor=self.row_factor[rows],
            relaxing=self.relaxing[rows],
        )

    def only_columns(self, kept: np.ndarray, x: np.ndarray, steps: slice) -> Scaling:
        """Return the part for some `steps`, with the other columns at x, and without their cost."""
        program = self.unmerged.only_columns(kept, np.where(kept, 0.0, np.nan_to_num(x)))
        return replace(
            self,
            unmerged=replace(program, offset=0.0, steps=_within(steps, self._steps[kept])),
            column_labels=self.column_labels[kept],
            unit=self.unit[kept],
            steps=steps,
            known=self.values(x),
        )

    def with_program(self, program: QuadraticProgram) -> Scaling:
        """Replace `unmerged` by a program that may have more columns and rows at its end."""
        columns, rows = (
            (0, program.columns - len(self.unit)),
            (0, program.rows - len(self.relaxing)),
        )
        return replace(
            self,
            unmerged=program,
            column_labels=np.pad(self.column_labels, columns, constant_values=ABSENT),
            unit=np.pad(self.unit, columns, constant_values=1.0),
            row_labels=np.pad(self.row_labels, rows, constant_values=ABSENT),
            row_factor=np.pad(self.row_factor, rows, constant_values=1.0),
            relaxing=np.pad(self.relaxing, rows),
        )

    @cached_property
    def _merged(self) -> tuple[QuadraticProgram, np.ndarray, Restore]:
        program, origin, unmerge = merge_rows(self.unmerged.only_rows(~self.relaxing))
        return program, self.row_labels[~self.relaxing][origin], unmerge

    @property
    def program(self) -> QuadraticProgram:
        return self._merged[0]

    @cached_property
    def relaxation(self) -> QuadraticProgram:
        planes = self.unmerged.only_rows(self.relaxing)
        return self.program.with_rows(planes.A, planes.row_low, planes.row_high)

    @cached_property
    def timeline(self) -> Timeline:
        return self.gas.grid.timeline.over(self.steps)

    @property
    def _steps(self) -> np.ndarray:
        return self.variables.in_time[0][self.column_labels]

    @cached_property
    def columns_in_time(self) -> tuple[np.ndarray, np.ndarray]:
        """The step of each column within `timeline`, and its series through time."""
        return self._in_time(self.variables, self.column_labels)

    @cached_property
    def rows_in_time(self) -> tuple[np.ndarray, np.ndarray]:
        """The same for the rows of `program`."""
        return self._in_time(self.constraints, self._merged[1])

    def _in_time(self, known: Labels, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        step, series = _within(self.steps, known.in_time[0][labels]), known.in_time[1][labels]
        alone = np.where(labels == ABSENT, known.size + np.arange(len(labels)), labels)
        return step, np.where(step == NO_STEP, alone, series)

    @cached_property
    def _column(self) -> np.ndarray:
        return _positions(self.column_labels, self.variables.size)

    @cached_property
    def cost_scale(self) -> float:
        """The rough factor by which a planning model's prices lie above the unit of cost.

        That unit suits the cheapest running costs, but here the cost of capacity sets the prices.
        """
        program = self.program
        invested = (self.columns_in_time[0] < 0) & (program.c > 0) & (program.low < program.high)
        if not invested.any():
            return 1.0
        per_step = np.median(program.c[invested]) / len(self.timeline)
        return max(10 * float(per_step), 1.0)

    def columns(self, variable: Linear) -> np.ndarray:
        return self._column[variable.label]

    def operator(self, expression: Linear) -> sparse.csr_array:
        """Return the matrix that turns x into a flat array of expressions, less their constants."""
        columns = self._column[expression.labels]
        present = columns != ABSENT
        data = (expression.coefficients * self.unit[columns])[present]
        pointers = np.append(0, np.cumsum(present.sum(axis=-1)))
        shape = (len(columns), len(self.unit))
        return sparse.csr_array((data, columns[present], pointers), shape=shape)

    def has_label(self, program: QuadraticProgram, labels: list[np.ndarray]) -> np.ndarray:
        """Return which rows have these labels. `program` must begin with our own one's rows."""
        found = np.isin(self._merged[1], np.setdiff1d(_flat(labels), ABSENT))
        return np.pad(found, (0, program.rows - len(found)))

    def rows_named(self, program: QuadraticProgram, pattern: str) -> np.ndarray:
        """Return which rows have such a name. `program` must begin with our own one's rows."""
        found = self.constraints.marked(pattern)[self._merged[1]]
        return np.pad(found, (0, program.rows - len(found)))

    def with_limit(self, program: QuadraticProgram, excess: Linear) -> QuadraticProgram:
        """Return `program` with the rows excess ≤ 0, for a flat array of expressions."""
        A = self.operator(excess)
        A.sum_duplicates()
        A.eliminate_zeros()
        factor, here = 1 / row_maxima(A), np.diff(A.indptr) > 0
        # Columns that were taken out count at their known values.
        limit = -excess.value(np.nan_to_num(self.values(np.zeros(len(self.unit))))) * factor
        return program.with_rows(scaled_rows(factor, A)[here], -np.inf, limit[here])

    def values(self, x: np.ndarray) -> np.ndarray:
        """Return x in the model's units, indexed by its labels."""
        return _by_label(self.variables, self.column_labels, x * self.unit, self.known)

    def with_values(self, x: np.ndarray, values: Iterable[tuple[Linear, np.ndarray]]) -> np.ndarray:
        """Return x with these variables at these values in the model's units, unless NaN."""
        x = x.copy()
        for variable, own in values:
            if variable.exists.any():
                columns = self.columns(variable)
                here = (columns != ABSENT) & ~np.isnan(own)
                x[columns[here]] = own[here] / self.unit[columns[here]]
        return x

    def unscaled(self, solution: Solution) -> ModelSolution:
        """Take a solution of `program` or of `relaxation` back to the model."""
        cost, bound = solution.cost * self.cost_unit, solution.bound * self.cost_unit
        found = ModelSolution(
            solution.status, solution.message, solution.iterations, cost, bound, solution.solver
        )
        if not solution.solved:
            return found
        program = self.program
        values = self.values(solution.x)
        found = replace(
            found, gas=self.gas, values=values, steps=self.steps, scaling=self, x=solution.x
        )
        if (y := solution.row_duals) is None:
            return found
        of_rows, of_columns = self._merged[2](replace(solution, row_duals=y[: program.rows])).duals
        duals = np.zeros(len(self.relaxing))
        duals[~self.relaxing] = of_rows
        if len(y) >= self.relaxation.rows:
            duals[self.relaxing] = y[program.rows : self.relaxation.rows]
        duals, of_columns = self.unscaled_duals(slice(None), duals), of_columns / self.unit
        row_duals = _by_label(self.constraints, self.row_labels, duals)
        column_duals = _by_label(
            self.variables, self.column_labels, of_columns * self.cost_unit, 0.0
        )
        return replace(found, row_duals=row_duals, column_duals=column_duals)

    def unscaled_duals(self, rows: np.ndarray | slice, duals: np.ndarray | float) -> np.ndarray:
        """Return the duals of some rows of the `unmerged` program in the model's units."""
        return duals * self.row_factor[rows] * self.cost_unit

    def max_cost(self, slopes: np.ndarray) -> float:
        """Return the largest of the cost's scaled `slopes`, in the model's units."""
        return float(np.abs(slopes / self.unit).max(initial=0.0) * self.cost_unit)

    def rows(self, labels: np.ndarray) -> np.ndarray:
        """Return the positions of these constraints in the `unmerged` program, or ABSENT."""
        return _positions(self.row_labels, self.constraints.size)[labels]


def _positions(labels: np.ndarray, size: int) -> np.ndarray:
    position = np.full(size + 1, ABSENT)
    position[labels] = np.arange(len(labels))
    position[ABSENT] = ABSENT
    return position


def _within(steps: slice, step: np.ndarray) -> np.ndarray:
    return np.where(
        (steps.start <= step) & (step < steps.stop), step - steps.start, NO_STEP
    ).astype(int)


def _by_label(
    known: Labels, labels: np.ndarray, values: np.ndarray, others: np.ndarray | float | None = None
) -> np.ndarray:
    found = np.full(known.size, np.nan if others is None else others)
    found[labels[labels != ABSENT]] = values[labels != ABSENT]
    return found


def _flat(labels: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.empty(0, dtype=int), *(rows.ravel() for rows in labels)])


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
    """Refuse a cost that is not convex.

    Convex solvers take a concave cost without complaint, and prove a bound that is false.
    """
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
