"""Sensible prices at the nodes where the duals leave them open."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pypsa_gas.model.linear import ABSENT
from pypsa_gas.model.pypsa_rows import balance_rows
from pypsa_gas.optimization.scaled_problem import ScaledProblem
from pypsa_gas.optimization.scaling import ModelSolution
from pypsa_gas.physics.metrics import EXACT
from pypsa_gas.solvers.program import QuadraticProgram, scaled_rows
from pypsa_gas.solvers.solver import SMALL

# The extra demand that finds the prices, and the flow below which a node rests, in scaled units.
PROBE, AT_REST = 0.05, 1e-4
# Gas that costs this many times the dearest variable cannot be had.
OUT_OF_REACH = 100.0
MAX_PROBES = 6
# The rows that tie the components of a plan together, and how far a probe may move those.
SHARED, REACH = "nodal_balance|^GlobalConstraint|^gas_lift", 100.0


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
        probe = _probed(model, x, rows, limit)
        if program.columns > SMALL and scaling.cost_scale > 1:
            probe = _around(model, probe, found, rows)
        if not (probed := model.solver.convex(probe)).solved:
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


def _around(
    model: ScaledProblem, probe: QuadraticProgram, found: ModelSolution, rows: np.ndarray
) -> QuadraticProgram:
    """Return the probe of the components at these `rows`, with other buses at their prices.

    In a plan, the whole probe would take as long as the solve.
    """
    scaling, x = model.scaling, np.pad(found.x, (0, probe.columns - len(found.x)))
    assert found.row_duals is not None
    shared = np.zeros(probe.rows, dtype=bool)
    shared[: len(scaling.row_labels)] = scaling.constraints.marked(SHARED)[scaling.row_labels]
    shared[rows] = False
    y, priced = np.zeros(probe.rows), np.flatnonzero(shared)
    y[priced] = found.row_duals[scaling.row_labels[priced]] / scaling.unscaled_duals(priced, 1.0)
    own = scaled_rows(1.0 * ~shared, probe.A)
    own.eliminate_zeros()
    part = connected_components(sparse.block_array([[None, own], [own.T, None]]), directed=False)[1]
    near_rows, near = np.split(np.isin(part, part[rows]), [probe.rows])
    # What is built just pays for itself at these prices, so nothing else holds it back.
    return replace(
        probe,
        c=probe.c - probe.A.T @ y,
        row_low=np.where(near_rows, probe.row_low, -np.inf),
        row_high=np.where(near_rows, probe.row_high, np.inf),
        low=np.where(near, np.maximum(probe.low, x - REACH), x),
        high=np.where(near, np.minimum(probe.high, x + REACH), x),
    )
