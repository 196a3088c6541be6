"""Settings for hundreds of free switches, where branch and bound finds nothing.

Each switch may at first do anything, and pays for its distance from the nearest of its modes.
That is complementarity as a penalty. Every round solves one linearised program, and then raises
the price of each mode that a switch is pursuing in vain, so that it turns to another. On the way,
settings are read off by closing whatever has not found a mode yet.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pypsa_gas.optimization.methods.disjunctions import Disjunctions
from pypsa_gas.optimization.methods.slp import Iterate, cost_size, damped, with_tangents
from pypsa_gas.optimization.scaled_problem import ScaledProblem
from pypsa_gas.solvers.program import QuadraticProgram, Solution

logger = logging.getLogger(__name__)

# The first price of a unit of distance, as a share of the dearest variable's, and its growth.
FIRST_PRICE, GROWTH = 1e-3, 1.7
# Once all switches have a mode, the prices fall to at most this share, for a new attempt.
REHEATED_PRICE = 0.03
# A switch within this distance of a mode has found it.
SETTLED = 1e-5
# The laws' steps are damped by this share of the cost.
DAMPING = 3e-4
# There is a round for every two switches, within these limits.
MIN_ROUNDS, MAX_ROUNDS = 40, 250
# The first rounds only bring the flows near to physics.
FREE_ROUNDS = 2


def penalty_heuristic(
    model: ScaledProblem, disjunctions: Disjunctions, root: Solution
) -> Iterator[tuple[float, Iterate]]:
    """Yield points whose binaries are settings, each with an estimate of its cost."""
    program, solver = model.program, model.solver
    max_cost = np.abs(program.c + program.Q @ root.x).max(initial=1.0)
    prices = np.full(len(disjunctions.binary), FIRST_PRICE * max_cost)
    point = Iterate(model.laws.start(root.x), np.zeros(len(model.laws)))
    # The exact solves that follow need time too.
    reserve = solver.remaining / 4 if np.isfinite(solver.remaining) else 0.0
    for number in range(int(np.clip(len(disjunctions) // 2, MIN_ROUNDS, MAX_ROUNDS))):
        distances = disjunctions.distances(point.x)
        nearest = np.flatnonzero(
            disjunctions.choosing(point.x, prices * distances, solver)[disjunctions.binary]
        )
        unsettled = distances[nearest] > SETTLED
        if number > FREE_ROUNDS and (number % 2 or not unsettled.any()):
            closing = disjunctions.loosest & unsettled[disjunctions.group]
            values = np.where(closing, -1e-9, prices * distances)
            setting = replace(point, x=disjunctions.choosing(point.x, values, solver))
            yield (cost := _estimated_cost(model, setting, 100 * max_cost)), Iterate(setting.x)
            logger.info(
                "%spenalty round %d: %d switches unsettled, cost about %s",
                *(model.stage, number, unsettled.sum(), f"{cost * model.cost_unit:,.2f}"),
            )
            at_bound = cost - root.bound <= model.options.mip_gap * abs(cost)
            if (at_bound and model.laws.error(point.x) < 1e-2) or solver.remaining <= reserve:
                break
            if not unsettled.any() and not at_bound:
                prices = np.minimum(prices, REHEATED_PRICE * max_cost)
        prices[nearest[unsettled]] *= GROWTH if number >= FREE_ROUNDS else 1.0
        weights = _weights(disjunctions, prices, distances, nearest) * (
            1.0 if number >= FREE_ROUNDS else 0.01
        )
        penalised = _linearised(model, point, max(10 * max_cost, prices.max()))
        solution = solver.convex(
            disjunctions.priced(penalised, weights), 1e-5, thorough=False, rough=True
        )
        if solution.solved:
            of_laws = solution.duals[0][program.rows : penalised.rows]
            point = Iterate(solution.x[: program.columns], of_laws, point.x)
        else:
            prices = np.minimum(prices, REHEATED_PRICE * max_cost)


def _weights(
    disjunctions: Disjunctions, prices: np.ndarray, distances: np.ndarray, nearest: np.ndarray
) -> np.ndarray:
    """Share out each switch's penalty among its modes, mostly to the one that is nearest."""
    closeness = 1 / (prices * (distances + SETTLED / 100))
    # What is nearer still does not go together with the other switches.
    closeness = np.where(closeness > closeness[nearest][disjunctions.group], 0.0, closeness)
    share = closeness / np.bincount(disjunctions.group, closeness)[disjunctions.group]
    return prices * share + 1e-4 * prices.min()


def _linearised(model: ScaledProblem, point: Iterate, penalty: float) -> QuadraticProgram:
    program, laws = model.program.relaxed(), model.laws
    weight = DAMPING * cost_size(program, point.x) / max(len(laws), 1) + np.abs(point.multipliers)
    return with_tangents(damped(program, laws, point.x, weight), laws, point, penalty)


def _estimated_cost(model: ScaledProblem, setting: Iterate, penalty: float) -> float:
    binaries = model.program.integer & (setting.x == np.round(setting.x))
    fixed = model.program.fixing(binaries, setting.x[binaries])
    linearised = with_tangents(fixed, model.laws, Iterate(setting.x), penalty)
    solution = model.solver.convex(linearised, 1e-6, thorough=False, rough=True)
    return solution.cost if solution.solved else np.inf
