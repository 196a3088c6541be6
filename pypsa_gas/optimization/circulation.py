"""Gas that goes round a loop of switches costs nothing, so a solver may send any amount."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.optimization.scaled_problem import ScaledProblem
from pypsa_gas.physics.metrics import EXACT
from pypsa_gas.solvers.program import QuadraticProgram, Solution


def without_circulation(model: ScaledProblem, solution: Solution) -> Solution:
    """Return the solution with the least squares of flow in its switches that leave all else as is.

    It costs the same, so the duals are its own too.
    """
    if not solution.solved or not _has_loops(model.gas.grid):
        return solution
    program, x, free = model.program, solution.x, model.switch_flows
    free = free[(program.c[free] == 0) & (program.Q.diagonal()[free] == 0)]
    # Each law is linear in these flows. A compressor that lifts nothing needs no power for them.
    slopes = model.laws.jacobian(x)[:, free]
    slopes.data[np.abs(slopes.data) < EXACT / 100] = 0.0
    activity, count = program.A @ x, len(free)
    equal = program.row_low == program.row_high
    change = QuadraticProgram(
        x[free],
        sparse.eye_array(count, format="csr"),
        program.A[:, free],
        np.minimum(program.row_low - activity, 0.0) * ~equal,
        np.maximum(program.row_high - activity, 0.0) * ~equal,
        np.minimum(program.low - x, 0.0)[free],
        np.maximum(program.high - x, 0.0)[free],
        np.zeros(count, dtype=bool),
    ).with_rows(slopes, 0.0, 0.0)
    change.A.eliminate_zeros()
    if not (found := replace(model.solver.default(), deadline=np.inf).convex(change)).solved:
        return solution
    new = x + np.bincount(free, found.x, len(x))
    errors = [max(10 * program.violation(v), model.laws.error(v), EXACT / 10) for v in (x, new)]
    return replace(solution, x=new) if errors[1] <= 1.01 * errors[0] else solution


def _has_loops(grid: Grid) -> bool:
    ends = np.hstack([[arcs.node0, arcs.node1] for arcs in grid.switches.values()])
    nodes, switches = len(grid.nodes), ends.shape[1]
    graph = sparse.coo_array((np.ones(switches), tuple(ends)), shape=(nodes, nodes))
    return bool(switches > nodes - connected_components(graph, directed=False)[0])
