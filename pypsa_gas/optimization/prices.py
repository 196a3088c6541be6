"""Sensible prices at the nodes where the duals leave them open."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from pypsa_gas.model.linear import ABSENT
from pypsa_gas.model.pypsa_rows import balance_rows
from pypsa_gas.optimization.scaled_problem import ScaledProblem
from pypsa_gas.optimization.scaling import ModelSolution
from pypsa_gas.physics.metrics import EXACT
from pypsa_gas.solvers.program import QuadraticProgram
from pypsa_gas.solvers.solver import SMALL

if TYPE_CHECKING:
    pass


# The extra demand that finds the prices, and the flow below which a node rests, in scaled units.
PROBE, AT_REST = 0.05, 1e-4
# Gas that costs this many times the dearest variable cannot be had.
OUT_OF_REACH = 100.0
MAX_PROBES = 6


def with_settled_prices(model: ScaledProblem, found: ModelSolution) -> ModelSolution:
    """Return `found` with its open prices replaced."""
    scaling, gas, x = model.scaling, model.gas, found.x
    # A binary that is fixed for a pipe at rest would bar one direction to the extra demand.
    if found.row_duals is None or gas.friction.has_binaries:
        return found
    labels, mw_per_unit = _balances(model)
    rows, program = scaling.rows(labels), scaling.unmerged
    slopes = program.c + program.Q @ x
    max_cost = scaling.max_cost(slopes)
    price = found.row_duals[labels] / mw_per_unit
    resting = abs(program.A[rows]) @ np.abs(x) < AT_REST
    odd = (price < -1e-6 * max_cost) | (price > max_cost * (1 + 1e-6))
    doubtful = (odd | resting) if program.columns <= SMALL else (odd & resting)
    if not (doubtful & odd).any():
        return found

    rows, labels, row_duals = rows[doubtful], labels[doubtful], found.row_duals.copy()
    limit = OUT_OF_REACH * np.abs(slopes).max(initial=1.0)
    # Extra demands may save together what none saves alone, as on both sides of a ramp. So those
    # whose price stays negative are probed again without the others.
    for _ in range(MAX_PROBES):
        if not (probed := model.solver.convex(_probed(model, x, rows, limit))).solved:
            break
        reachable = probed.x[program.columns :] < PROBE / 100
        row_duals[labels] = reachable * scaling.unscaled_duals(rows, probed.duals[0][rows])
        negative = row_duals[labels] < -1e-6 * max_cost
        if negative.all() or not negative.any():
            break
        rows, labels = rows[negative], labels[negative]
    return replace(found, row_duals=row_duals)


def _balances(model: ScaledProblem) -> tuple[np.ndarray, np.ndarray]:
    """Return the labels of the mass balances at nodes and junctions, and their MW per unit."""
    gas, grid = model.gas, model.gas.grid
    labels = np.hstack([balance_rows(gas.build, grid.nodes.index), gas.pipes.junction_rows])
    per_unit = np.where(np.arange(labels.shape[1]) < len(grid.nodes), 1.0, grid.energy.mw(1.0))
    here = model.scaling.rows(labels) != ABSENT
    return labels[here], np.broadcast_to(per_unit, labels.shape)[here]


def _probed(
    model: ScaledProblem, x: np.ndarray, rows: np.ndarray, limit: float
) -> QuadraticProgram:
    """Linearise at x, and add a little demand to `rows`, which may go unserved at `limit`."""
    program = model.scaling.unmerged.fixing_integers(x)
    # Demands of equal size would share a saving that belongs to the smallest.
    demand = np.bincount(rows, np.linspace(PROBE, PROBE / 2, len(rows)), program.rows)
    low, high = program.row_low + demand, program.row_high + demand
    if model.laws.error(x) < EXACT:
        relaxing, slopes = model.scaling.relaxing, model.laws.slopes(x)
        low, high = np.where(relaxing, -np.inf, low), np.where(relaxing, np.inf, high)
        program = replace(program, row_low=low, row_high=high)
        program = program.with_rows(slopes, slopes @ x, slopes @ x)
    else:
        program = replace(program, row_low=low, row_high=high)
    unserved = sparse.eye_array(program.rows, format="csc")[:, rows]
    return program.with_slacks(unserved, limit, PROBE)
