"""Lightly loaded loops, scaled by the flows that they carry.

Friction alone splits the gas around a loop. At a thousandth of a pipe's capacity it takes a
millionth of the pressure, which no solver sees beside the pressure itself. So there, friction gets
a unit of its own size, and each row on a difference of pressures is stated once more for a
potential φ in that unit. Every true schedule meets those rows, with φ = p less a constant.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pypsa_gas.model.gas import GasModel
from pypsa_gas.model.linear import ABSENT
from pypsa_gas.model.units import PRESSURE_UNITS
from pypsa_gas.optimization.scaled_problem import ScaledProblem, laws_of
from pypsa_gas.optimization.scaling import Scaling
from pypsa_gas.solvers.laws import Laws
from pypsa_gas.solvers.program import TOLERANCE, Solution, row_maxima, scaled_rows

# A pipe is lightly loaded while its friction stays below this share of its range.
LIGHT = 1e-4
# Beside the pressure itself, the friction of this share of a capacity is lost.
UNSEEN = 3e-4
# A loop counts as carrying at least this share of what its island does.
MIN_FLOW = 1e-2
# A limit on a difference that is further away than this many units of φ cannot bind.
FAR = 1e4


@dataclass(frozen=True)
class Rescaled:
    """A problem in other units and with more rows, whose solutions are those of `plain`."""

    plain: ScaledProblem
    model: ScaledProblem

    def into(self, solution: Solution) -> Solution:
        """Return a solution of the plain problem as a point to start from."""
        x = solution.x * self.plain.scaling.unit / self.model.scaling.unit[: len(solution.x)]
        x = np.pad(x, (0, self.model.program.columns - len(x)))
        return replace(solution, x=x, row_duals=None, column_duals=None, law_duals=None)

    def back(self, solution: Solution, model: ScaledProblem) -> Solution:
        """Return the solution in the plain units, for a `model` that begins with the plain rows."""
        if not solution.solved:
            return solution
        count, own_rows = self.plain.program.columns, self.plain.program.rows
        factor = self.model.scaling.unit[:count] / self.plain.scaling.unit
        solution = replace(solution, x=solution.x[:count] * factor, law_duals=None)
        if solution.row_duals is None:
            return solution
        y, z = solution.duals
        return replace(
            solution,
            row_duals=np.pad(y[:own_rows], (0, model.program.rows - own_rows)),
            column_duals=z[:count] / factor,
        )


def rescaled_for_light_loops(plain: ScaledProblem, x: np.ndarray) -> Rescaled | None:
    """Return the problem with the integers of x, or None if x loads no loop lightly."""
    scaling, gas, law = plain.scaling, plain.gas, plain.friction
    grid, s = gas.grid, gas.grid.segments
    flow, pressure = np.zeros((2, len(s)))
    np.maximum.at(flow, law.segment, np.abs(law.flow @ x))
    np.maximum.at(pressure, law.segment, law.pressure_at(x))
    most = np.maximum(law.scale_forward, law.scale_backward)
    light = (
        np.bincount(
            law.segment,
            law.resistance * flow[law.segment] ** 2 / law.pressure_at(x) > LIGHT * most,
            len(s),
        )
        == 0
    )
    light &= (pressure > 0) & ~_cannot_rescale(gas)
    if (group := _groups_with_loops(plain, light)) is None:
        return None

    # Each group has one unit, from the most that any of its pipes carries.
    own, carried = group[s.i], np.zeros(group.max() + 1)
    light &= own >= 0
    np.maximum.at(
        carried,
        own[light],
        np.maximum(flow, MIN_FLOW * gas.typical_flow[grid.node_of[s.i]])[light],
    )
    flow = carried[own]
    friction = s.resistance * flow**2 / np.maximum(pressure, 1e-9)
    of_group = np.zeros(len(carried))
    np.maximum.at(of_group, own[light], friction[light])
    of_losses = np.where(light, friction / PRESSURE_UNITS, np.nan)

    small = [(v, of_losses) for v in (gas.pipes.loss, gas.pipes.corrections[1])]
    if len(gas.mixing):
        sizes = gas.mixing.share_size[:, s.i]
        small += [
            (v, of_losses * size) for v, size in zip(gas.pipes.injected.loss, sizes, strict=False)
        ]
    unit = np.append(scaling.unit, np.nan)
    for variable, own_unit in small:
        unit[scaling.columns(variable)] = own_unit
    scaling = _in_units(scaling, np.where(np.isnan(unit[:-1]), scaling.unit, unit[:-1]))
    scaling = _with_potentials(
        scaling, x, light, np.where(group >= 0, of_group[group] / PRESSURE_UNITS, 0.0)
    )

    first, *others = laws_of(scaling).parts
    assert isinstance(first, type(law))
    here, size = light[law.segment], friction[law.segment]
    ratio = (flow / np.maximum(pressure, 1e-9))[law.segment]
    new = {
        "unit": size / PRESSURE_UNITS,
        "scale_forward": size,
        "scale_backward": size,
        "ratio_min": -ratio,
        "ratio_max": ratio,
    }
    first = replace(
        first, **{name: np.where(here, value, getattr(first, name)) for name, value in new.items()}
    )
    program = scaling.program
    laws = Laws((first, *others))
    return Rescaled(
        plain,
        replace(plain, program=program, relaxation=program, laws=laws, scaling=scaling, root=None),
    )


def unresolved_flow(gas: GasModel, is_light: bool) -> float:
    """Return the kg/s by which flows may still be off, through the solvers' tolerances alone.

    A station's setting is read from the pressures, whose last digit drives gas round a light loop.
    """
    bounds = gas.grid.bounds
    capacity = np.maximum(bounds.flow_max, -bounds.flow_min).max(axis=0)
    has_stations = any(len(gas.grid.switches[kind]) for kind in ("Compressor", "Regulator"))
    unseen = _cannot_rescale(gas) | (is_light and has_stations)
    lost = 10 * _lost_in_linepack(gas) + UNSEEN * capacity * unseen
    return float(lost.max() + TOLERANCE * gas.typical_flow.max())


def _cannot_rescale(gas: GasModel) -> np.ndarray:
    """Return where the gas's weight or its linepack is uncertain by more than a small friction."""
    grid, s = gas.grid, gas.grid.segments
    return (s.rise != 0) | (gas.typical_flow[grid.node_of[s.i]] < 10 * _lost_in_linepack(gas))


def _lost_in_linepack(gas: GasModel) -> np.ndarray:
    """Return, by segment, the kg/s that its island's linepack hides in the solvers' tolerance."""
    grid, s = gas.grid, gas.grid.segments
    island, largest = grid.island[grid.node_of[s.i]], np.zeros(grid.islands)
    if gas.pipes.charge.coefficients.any():
        np.maximum.at(largest, island, s.capacity * s.mean(grid.pressure_range[1]).max(axis=0))
    return TOLERANCE * largest[island] / grid.timeline.seconds.min()


def _groups_with_loops(plain: ScaledProblem, light: np.ndarray) -> np.ndarray | None:
    """Number the points that light pipes and switches join, or give −1 where those form no loop."""
    grid, s = plain.gas.grid, plain.gas.grid.segments
    points, switches = len(grid.node_of), list(grid.switches.values())
    tail = np.concatenate([s.i[light], *(arcs.node0 for arcs in switches)])
    head = np.concatenate([s.j[light], *(arcs.node1 for arcs in switches)])
    count, group = connected_components(
        sparse.coo_array((np.ones(len(tail)), (tail, head)), (points,) * 2), directed=False
    )
    # A second set pressure closes a loop too.
    held = np.bincount(group, ~np.isnan(grid.p_set).all(axis=0), count)
    loops = np.bincount(group[tail], minlength=count) + np.maximum(held - 1, 0) >= np.bincount(
        group
    )
    loops &= np.bincount(group[s.i[light]], minlength=count) > 0
    return np.where(loops[group], group, -1) if loops.any() else None


def _in_units(scaling: Scaling, unit: np.ndarray) -> Scaling:
    """Return the model with other units for its columns, and no bounds on those.

    The columns that change are only ever implied, so their bounds would be far away.
    """
    program, factor = scaling.unmerged, unit / scaling.unit
    free = (factor != 1) & (program.low < program.high)
    program = replace(
        program,
        A=sparse.csr_array(program.A @ sparse.diags_array(factor)),
        low=np.where(free, -np.inf, program.low / factor),
        high=np.where(free, np.inf, program.high / factor),
    )
    return replace(scaling, unmerged=program, unit=unit)


def _with_potentials(
    scaling: Scaling, x: np.ndarray, light: np.ndarray, unit: np.ndarray
) -> Scaling:
    """Add φ at each point that has a `unit`, and repeat for it the rows on differences alone."""
    gas, program = scaling.gas, scaling.unmerged.fixing_integers(x)
    columns = scaling.columns(gas.pressure[scaling.steps])
    here = (columns != ABSENT) & (unit > 0)
    columns, (step, point) = columns[here], np.nonzero(here)
    of_pressures = program.A[:, columns] @ sparse.diags_array(1 / scaling.unit[columns])

    # A switch's conditions hold its binary and its τ too.
    fixed = scaling.unmerged.integer.copy()
    for switches in gas.switches.values():
        fixed[np.setdiff1d(scaling.columns(switches.outlet_excess), ABSENT)] = True
    others = ~fixed
    others[columns] = False
    size = abs(of_pressures).sum(axis=1)
    is_difference = (size > 0) & (np.abs(of_pressures.sum(axis=1)) <= 1e-12 * size)
    in_one_step = np.abs(of_pressures @ step) <= 1e-9 * size
    is_light = np.isin(scaling.row_labels, np.setdiff1d(gas.pipes.momentum_rows[:, light], ABSENT))
    rows = is_difference & in_one_step & (is_light | (abs(program.A) @ others == 0))

    A = sparse.hstack(
        [
            program.A[rows] @ sparse.diags_array(others * 1.0),
            of_pressures[rows] @ sparse.diags_array(unit[point]),
        ],
        format="csr",
    )
    A.eliminate_zeros()
    factor, shift = 1 / row_maxima(A), program.A[rows] @ np.where(fixed, program.low, 0.0)
    low, high = ((limit[rows] - shift) * factor for limit in (program.row_low, program.row_high))
    near = (np.abs(low) < FAR) | (np.abs(high) < FAR)
    low, high = (
        np.where(np.abs(low) < FAR, low, -np.inf),
        np.where(np.abs(high) < FAR, high, np.inf),
    )

    # Set pressures keep their differences.
    level = np.where(program.low == program.high, program.low * scaling.unit, np.nan)[columns]
    level = (
        level - pd.Series(level).groupby([step, unit[point]]).transform("first").to_numpy()
    ) / unit[point]
    wider = scaling.unmerged.with_columns(np.zeros(len(columns)), -np.inf, np.inf)
    is_set = np.flatnonzero(np.abs(level) < FAR)
    wider = wider.fixing(len(x) + is_set, level[is_set])
    return scaling.with_program(
        wider.with_rows(scaled_rows(factor, A)[near], low[near], high[near])
    )
