"""Sensible gas prices where the duals leave them open.

At a node that is at rest or cut off, less demand is impossible, so any price below the cost of
one more MW is a valid dual. Interior-point solvers then return an arbitrary one, such as −3,000.
Such prices are replaced by the cost of one more MW, or by 0 where no gas can be had at all.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from pypsa_gas.model.linear import ABSENT
from pypsa_gas.model.pypsa_rows import balance_rows
from pypsa_gas.optimization.model_solution import ModelSolution
from pypsa_gas.optimization.scaled_model import ScaledModel
from pypsa_gas.physics.metrics import EXACT
from pypsa_gas.solvers.attempts import SMALL
from pypsa_gas.solvers.program import QuadraticProgram

# The extra demand that finds the prices, and the flow below which a node rests, in scaled units.
PROBE, AT_REST = 0.05, 1e-4
# Gas that costs this many times the dearest variable cannot be had.
OUT_OF_REACH = 100.0


def with_settled_prices(model: ScaledModel, x: np.ndarray, found: ModelSolution) -> ModelSolution:
    """Return `found` with its open prices replaced. `x` is its scaled form."""
    scaling, gas = model.scaling, model.gas
    # A binary that is fixed for a pipe at rest would bar one direction to the extra demand.
    if found.row_duals is None or gas.directions is not None or gas.surface is not None:
        return found
    labels, heating_value = _balances(model)
    rows, program = scaling.rows(labels), scaling.unmerged
    slopes = program.c + program.Q @ x
    dearest = scaling.dearest(slopes)
    price = found.row_duals[labels] / heating_value
    resting = abs(program.A[rows]) @ np.abs(x) < AT_REST
    odd = (price < -1e-6 * dearest) | (price > dearest * (1 + 1e-6))
    doubtful = (odd | resting) if program.columns <= SMALL else (odd & resting)
    if not (doubtful & odd).any():
        return found

    rows, labels = rows[doubtful], labels[doubtful]
    limit = OUT_OF_REACH * np.abs(slopes).max(initial=1.0)
    probed = model.solver.convex(_probed(model, x, rows, limit))
    if not probed.solved:
        return found
    reachable = probed.x[program.columns :] < PROBE / 100
    row_duals = found.row_duals.copy()
    row_duals[labels] = reachable * scaling.unscaled_duals(rows, probed.duals[0][rows])
    return replace(found, row_duals=row_duals)


def _balances(model: ScaledModel) -> tuple[np.ndarray, np.ndarray]:
    """Return the labels of the mass balances at nodes and junctions, and their MW per unit."""
    gas, grid = model.gas, model.gas.grid
    labels = np.hstack([balance_rows(gas.build, grid.nodes.index), gas.pipes.junction_rows])
    per_unit = np.where(np.arange(labels.shape[1]) < len(grid.nodes), 1.0, grid.heating_value)
    return labels[labels != ABSENT], np.broadcast_to(per_unit, labels.shape)[labels != ABSENT]


def _probed(model: ScaledModel, x: np.ndarray, rows: np.ndarray, limit: float) -> QuadraticProgram:
    """Linearise at x, and add a little demand to `rows`, which may go unserved at `limit`."""
    program = model.scaling.unmerged.fixing_integers(x)
    demand = np.bincount(rows, minlength=program.rows) * PROBE
    low, high = program.row_low + demand, program.row_high + demand
    if model.laws.error(x) < EXACT:
        relaxing, slopes = model.scaling.relaxing, model.laws.slopes(x)
        low, high = np.where(relaxing, -np.inf, low), np.where(relaxing, np.inf, high)
        program = replace(program, row_low=low, row_high=high)
        program = program.with_rows(slopes, slopes @ x, slopes @ x)
    else:
        program = replace(program, row_low=low, row_high=high)
    unserved = sparse.eye_array(program.rows, format="csc")[:, rows]
    elastic = program.with_columns(np.full(len(rows), limit), 0.0, PROBE)
    return replace(elastic, A=sparse.hstack([program.A, unserved], format="csr"))
