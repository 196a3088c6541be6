"""A bound for the corridors' cones from the duals of one solve, which is all that the hook has."""

from __future__ import annotations

import numpy as np

from pypsa_gas.model.gas import GasModel
from pypsa_gas.model.linear import ABSENT
from pypsa_gas.model.rays import FLOW_ROWS
from pypsa_gas.optimization.model_solution import ModelSolution
from pypsa_gas.solvers.presolve import merge_rows
from pypsa_gas.solvers.program import QuadraticProgram

# The reduced costs are taken at this many rays, which stand for the whole cone.
PRICED_RAYS = 513


def most_saving(solution: ModelSolution, program: QuadraticProgram, labels: np.ndarray) -> float:
    """Return the most that the rays which the model lacks could save. It may be infinite.

    A ray's weight is at most N·pressure_max, so the saving is at most that times the most
    negative reduced cost. `labels` are those of `program`'s columns.
    """
    gas = solution.gas
    assert gas is not None and gas.corridors is not None
    if solution.row_duals is None:
        return np.inf
    c, parallel = gas.grid.corridors, gas.corridors.parallel
    per_pipe = c.sections.total(_shortfall(gas, solution.row_duals) * c.cone.pressure_max)
    saving = float((per_pipe * parallel.constant).sum())
    per_megawatt = (per_pipe * parallel.coefficients[..., 0]).sum(axis=0)
    if not (chosen := (parallel.label[0] != ABSENT) & (per_megawatt > 0)).any():
        return saving
    columns = np.searchsorted(labels, parallel.label[0][chosen])
    return saving + _largest_total(
        merge_rows(program)[0], solution.cost, columns, per_megawatt[chosen]
    )


def _shortfall(gas: GasModel, y: np.ndarray) -> np.ndarray:
    """Return how far the best ray's reduced cost is below zero, as steps by sections."""
    assert gas.mix is not None
    c = gas.grid.corridors
    dual = {name: np.where(rows == ABSENT, 0.0, y[rows]) for name, rows in gas.mix.rows.items()}
    of_drop = np.minimum(dual["pressure_max"] + dual["pressure_min"], 0.0)
    of_flow = sum(dual[name] for name in FLOW_ROWS)
    of_power = dual["power"][:, c.sections.element]
    rays = c.cone.rays(PRICED_RAYS)
    lowered, most = c.cone.lowered(rays), np.zeros(of_drop.shape)
    for k in range(PRICED_RAYS):
        power = np.where(of_power < 0, lowered.power[:, k], rays.power[:, k])
        gain = dual["mix_pressure"] + of_flow * rays.ratio[:, k]
        most = np.maximum(most, gain + of_drop * lowered.half_drop[:, k] + of_power * power)
    return most * c.section_active


def _largest_total(
    program: QuadraticProgram, cost: float, columns: np.ndarray, gain: np.ndarray
) -> float:
    """Return the most that Σ gain·x over `columns` can be in a solution below `cost`.

    Even if everything else cost its least, only so much would be left to build corridors with.
    """
    paid = program.c != 0
    least = np.minimum(program.c[paid] * program.low[paid], program.c[paid] * program.high[paid])
    price, low, high = program.c[columns], program.low[columns], program.high[columns]
    limited_by_cost = (price > 0) & np.isfinite(least.sum())
    most = gain @ np.where(limited_by_cost, low, high)
    gain, price, room = (values[limited_by_cost] for values in (gain, price, high - low))
    order = np.argsort(-gain / price)
    spent = np.minimum(np.cumsum((price * room)[order]), max(cost - least.sum(), 0.0))
    return float(most + (gain / price)[order] @ np.diff(spent, prepend=0.0))
