"""From the linopy model to a well-scaled program, and from its solution back."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pypsa_gas.components.arrays.flows import Flows
from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.errors import GasError
from pypsa_gas.model.drives import Drives
from pypsa_gas.model.gas import GasModel
from pypsa_gas.model.linear import ABSENT, Linear
from pypsa_gas.solvers.presolve import merge_rows
from pypsa_gas.solvers.program import QuadraticProgram, Solution, row_maxima, scaled_rows

# Solvers do best when the largest flows are about this many units, and pressures about this many.
FLOW_UNITS = 200.0
PRESSURE_UNITS = 8.0
# Lifting the largest flows by this ratio takes this many units of shaft power.
TYPICAL_RATIO, TYPICAL_POWER = 1.3, 10.0
# Flows are scaled as if the pipes carried at least this share of what they can.
LEAST_LOAD = 1e-3


def column_units(gas: GasModel, program: QuadraticProgram, column: np.ndarray) -> np.ndarray:
    """Return the unit of each of `program`'s columns. `column` gives the column of each label."""
    grid, at_segments = gas.grid, gas.grid.segments.i
    flow = _flow_units(gas)[grid.node_of]
    power, pressure = _power_unit(program, grid.energy.mw(flow)), pressure_units(grid)
    flows, losses = [gas.pipes.flow], [gas.pipes.loss]
    if gas.directions is not None:
        flows, losses = [*flows, *gas.directions.flows], [*losses, *gas.directions.losses]
    known = [(gas.pressure, pressure)]
    known += [(variable, flow[at_segments]) for variable in flows]
    known += [(variable, pressure[at_segments]) for variable in losses]
    known += [
        (gas.build.of_pypsa("Link-p", arcs.names), grid.energy.mw(flow)[arcs.node0])
        for arcs in grid.arcs
    ]
    if gas.drives is not None:
        of_shafts = shaft_power_units(gas, gas.drives)
        known += [(gas.drives.power, of_shafts), (gas.drives.fuel, of_shafts)]
    if gas.corridors is not None and gas.mix is not None:
        c = grid.corridors
        of_sections = c.cone.pressure_max / PRESSURE_UNITS
        known += [
            (gas.corridors.flow, c.energy[c.sections.element].kg_per_s(power)),
            (gas.corridors.pressure, of_sections),
            (gas.mix.weight, of_sections[:, None]),
        ]
    # The last entry takes the variables that are absent.
    unit = np.full(program.columns + 1, power)
    for variable, own in known:
        unit[column[variable.label]] = own
    unit = unit[:-1]
    unit[program.integer | ((program.low == 0) & (program.high == 1))] = 1.0
    return unit


def _flow_units(gas: GasModel) -> np.ndarray:
    return np.maximum(gas.typical_flow / FLOW_UNITS, _least_flow_unit(gas))


def shaft_power_units(gas: GasModel, drives: Drives) -> np.ndarray:
    """Return the MW per unit of each compressor."""
    inlet = gas.grid.switches["Compressor"].node0
    pressure = gas.grid.p_max[:, inlet].max(axis=0)
    head = drives.compression.head(pressure, TYPICAL_RATIO * pressure)
    return _flow_units(gas)[inlet] * FLOW_UNITS * head / TYPICAL_POWER


def pressure_units(grid: Grid) -> np.ndarray:
    """Return the bar per unit at each point."""
    island = grid.island[grid.node_of]
    highest = np.zeros(grid.islands)
    np.maximum.at(highest, island, grid.pressure_range[1].max(axis=0))
    return highest[island] / PRESSURE_UNITS


def _least_flow_unit(gas: GasModel) -> np.ndarray | float:
    """Where demand is tiny beside linepack or capacity, noise in pressure must not swamp it."""
    grid, s = gas.grid, gas.grid.segments
    if gas.history.model == "steady":
        carried = grid.segment_flow_max.groupby(level=0).median()
        return carried.reindex(grid.island, fill_value=0.0).to_numpy() * LEAST_LOAD / FLOW_UNITS
    rate = pd.Series(s.capacity * pressure_units(grid)[s.i] / grid.timeline.seconds.min())
    by_island = rate.groupby(grid.island[grid.node_of[s.i]]).median()
    return by_island.reindex(grid.island, fill_value=0.0).to_numpy() / FLOW_UNITS


def _power_unit(program: QuadraticProgram, of_gas: np.ndarray) -> float:
    """PyPSA's own columns get the unit of the gas, unless the loads are much larger."""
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
class Answer:
    """It is always in MW, bar, kg/s and currency, and its arrays are indexed by linopy's labels."""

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
    cost_by_step: np.ndarray = field(default_factory=lambda: np.empty(0))
    ray_gap: float = math.nan

    @property
    def solved(self) -> bool:
        return self.gas is not None

    @cached_property
    def flows(self) -> Flows:
        assert self.gas is not None
        return self.gas.flows(self.values)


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
        idle = self._column[gas.build.idle_variables]
        whole = whole.fixing(idle, whole.low[idle])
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

    def unscaled(self, solution: Solution) -> Answer:
        """Take a solution of `program` or of `relaxation` back to the model."""
        cost, bound = solution.cost * self.cost_unit, solution.bound * self.cost_unit
        found = Answer(
            solution.status, solution.message, solution.iterations, cost, bound, solution.solver
        )
        if not solution.solved:
            return found
        x, program = solution.x, self.program
        by_column = x * (program.c + program.Q @ x / 2) * self.cost_unit
        by_step = np.bincount(np.maximum(self.columns_in_time[0], 0), by_column)
        found = replace(found, gas=self.gas, values=self.values(x), cost_by_step=by_step)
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
