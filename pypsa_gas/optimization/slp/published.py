"""SLP exactly as Raheli, Werner and Kazempour publish it, to compare with."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from pypsa_gas.optimization.scaled_model import ScaledModel
from pypsa_gas.optimization.scaling.units import PRESSURE_UNITS
from pypsa_gas.optimization.slp.loop import Iterate
from pypsa_gas.physics.metrics import EXACT
from pypsa_gas.solvers.program import QuadraticProgram, Solution
from pypsa_gas.solvers.sparse import scaled_rows

# The paper's δ runs between these, on costs that are counted in the base below.
FIRST_PENALTY, LAST_PENALTY = 1e-3, 1e3
COST_BASE = 1000.0


def published_slp(
    model: ScaledModel, program: QuadraticProgram, point: Iterate
) -> tuple[Solution, Iterate]:
    """Repeat γ = T(r), the paper's (15), with δ·‖x − x_last‖² on m and p and δ doubling."""
    friction, x, penalty = model.friction, point.x, FIRST_PENALTY
    # Per unit of the highest pressure, and of the flow that the widest pressure drop then drives.
    pressure_base = friction.unit * PRESSURE_UNITS
    drop = np.maximum(friction.scale_forward, friction.scale_backward)
    flow_base = np.sqrt(drop * pressure_base / friction.resistance)
    per_unit = sparse.vstack(
        [
            scaled_rows(1 / flow_base, friction.flow),
            scaled_rows(1 / pressure_base, friction.pressure),
        ]
    )
    distance = sparse.csr_array(per_unit.T @ per_unit) * (COST_BASE / model.cost_unit)
    for rounds in range(1, model.options.max_iterations + 1):
        pull = 2 * penalty * distance
        near = replace(program, Q=program.Q + pull, c=program.c - pull @ x, offset=x @ pull @ x / 2)
        solution = model.solver.convex(near.with_rows(friction.jacobian(x), 0.0, 0.0))
        if not solution.solved:
            message = f"round {rounds} had no solution; the default SLP copes with that"
            return Solution("not_converged", iterations=rounds, message=message), Iterate(x)
        x, (y, _) = solution.x, solution.duals
        solution = replace(
            solution,
            row_duals=y[: program.rows],
            cost=program.cost(x),
            iterations=rounds,
            message="",
        )
        model.report(f"round {rounds}", solution)
        if friction.error(x) < EXACT:
            return solution, Iterate(x, y[program.rows :])
        if model.solver.remaining <= 0:
            break
        penalty = min(2 * penalty, LAST_PENALTY)
    message = "the friction error was still too large at the limit on time or rounds"
    return Solution("not_converged", iterations=rounds, message=message), Iterate(x)
