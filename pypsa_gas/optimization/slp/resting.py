"""A last resort for pipes that a loop of stations forces to rest while gas is wanted through them.

The least difference in pressure would drive a flow as large as its square root. So the duals of
such a pipe grow without limit as it comes to rest, and no solver can prove a round optimal. With
its flow held at zero, friction is met exactly and the rest of the problem is an ordinary one.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_gas.errors import listed
from pypsa_gas.optimization.scaled_model import ScaledModel
from pypsa_gas.optimization.slp.loop import Iterate, Slp, cost_size
from pypsa_gas.solvers.program import QuadraticProgram, Solution

# A pipe is taken as forced to rest if its friction is below this multiple of the point's own error,
# and its dual is above this multiple of the dearest variable's cost.
NOISE, STEEP = 10.0, 300.0
# Whatever the error, it must also carry less than this share of its capacity.
CREEPING = 0.02
# Holding some pipes can show that others are forced too.
MOST_PASSES, MOST_ROUNDS = 3, 20
# Beyond what its error explains, holding may add this share to the cost of a known schedule.
DEARER = 1e-3


def with_pipes_at_rest(
    model: ScaledModel, program: QuadraticProgram, known: Solution, point: Iterate
) -> tuple[Solution, Iterate]:
    """Run SLP from where it stalled, with no flow in the pipes that were coming to rest.

    `known` is the solution at that point. If it is truly cheaper, holding them was wrong.
    """
    most = _highest_fair_cost(model, program, known, point) if known.solved else np.inf
    held, solution = np.zeros(len(model.friction), dtype=bool), Solution("not_converged")
    for _ in range(MOST_PASSES):
        forced = _forced_to_rest(model, program, point)
        if solution.status == "optimal" or not (forced & ~held).any():
            break
        held |= forced
        resting = program.with_rows(model.friction.flow[held], 0.0, 0.0)
        # The relaxation's duals lack the added rows, so it cannot stand in for a round's.
        slp = Slp.of(replace(model, root=None), resting)
        solution, point = replace(slp, most_rounds=MOST_ROUNDS).run(Iterate(point.x))
    if solution.status != "optimal" or solution.cost > most:
        return Solution("not_converged"), point
    grid = model.gas.grid
    names = listed(grid.elements[np.unique(grid.segments.element[model.friction.segment[held]])])
    remark = (
        f"At times, stations in a loop leave no pressure to drive gas through {names}, so the flow "
        "there was held at zero. Letting those stations close may lower the cost."
    )
    return replace(solution, row_duals=solution.duals[0][: program.rows], remark=remark), point


def _forced_to_rest(model: ScaledModel, program: QuadraticProgram, point: Iterate) -> np.ndarray:
    law, x = model.friction, point.x
    duals = np.abs(np.broadcast_to(point.multipliers, len(model.laws))[: len(law)])
    dearest = np.abs(program.c + program.Q @ x).max(initial=0.0)
    share = np.abs(law.ratio(x)) / np.maximum(law.ratio_max, -law.ratio_min)
    return (share**2 <= min(NOISE * law.error(x), CREEPING**2)) & (duals > STEEP * dearest)


def _highest_fair_cost(
    model: ScaledModel, program: QuadraticProgram, known: Solution, point: Iterate
) -> float:
    """Return the known cost, and what its errors in the laws and the stations' rows have saved.

    A flow grows as the root of such an error, so it saves twice the error's worth at the duals.
    """
    activity = program.A @ known.x
    breach = activity - np.clip(activity, program.row_low, program.row_high)
    worth = np.abs(known.duals[0] * breach).sum()
    worth += np.abs(point.multipliers * model.laws.residual(known.x)).sum()
    return float(known.cost + 2 * worth + DEARER * cost_size(program, known.x))
