"""Checking an answer by its own residuals, whichever solver gave it."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pypsa_gas.optimization.methods.coarse import TOLERANCE
from pypsa_gas.physics.metrics import EXACT
from pypsa_gas.solvers.laws import NonlinearLaw
from pypsa_gas.solvers.program import TYPICAL_COST, QuadraticProgram, Solution

# An answer may break a constraint by this share of its size without a word.
EXACT_ENOUGH = 10 * TOLERANCE


def verified(
    solution: Solution,
    program: QuadraticProgram,
    laws: NonlinearLaw | None = None,
    unit: np.ndarray | None = None,
    allowed: float = EXACT_ENOUGH,
) -> Solution:
    """Return the solution if it meets the rows, the bounds and the `laws`, or else a failure.

    A program that is not scaled needs the `unit` of each column. A violation beyond the usual
    tolerance that is still `allowed` gets a remark.
    """
    if solution.status == "unbounded":
        return Solution(
            "not_converged", message="the cost has no lower limit; check the capacities"
        )
    if not solution.solved:
        return solution
    violation, error = program.violation(solution.x, unit), laws.error(solution.x) if laws else 0.0
    if violation > allowed or error >= EXACT:
        message = f"the solver's answer breaks the constraints by {max(violation, error):.0e}"
        return Solution("not_converged", iterations=solution.iterations, message=message)
    if violation > EXACT_ENOUGH:
        remark = (
            f"The solver's tolerances leave a constraint broken by {violation:.0e} of its size."
        )
        return replace(solution, remark=remark)
    return solution


def with_consistent_bound(solution: Solution, remarks: list[str]) -> Solution:
    """Return the solution with a bound that is not above its cost.

    The bound and the cost come from two solves, so a tight bound may land just above the cost.

    If that shows in five digits, the user is told. Beyond the solvers' tolerance, one is wrong.
    """
    cost, excess = solution.cost, solution.bound - solution.cost
    noise = TOLERANCE * TYPICAL_COST
    if max(abs(solution.bound), abs(cost)) <= noise and math.isfinite(excess):
        return replace(solution, bound=cost)
    if not excess > 0:
        return solution
    share = excess / max(abs(cost), excess)
    said = f"bound came out {share:.1e} of the cost above it, so one of the two is off by that much"
    if excess > noise + 10 * TOLERANCE * abs(cost):
        return replace(solution, status="feasible", bound=math.nan, message=f"the {said}")
    if share > 10 * TOLERANCE:
        remarks.append(f"The {said}.")
    return replace(solution, bound=cost)
