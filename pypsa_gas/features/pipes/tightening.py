"""A better bound, from narrower ranges of flow and pressure.

Whatever lies outside the ranges breaks a constraint or costs more than the exact solution, so the
relaxation over them still bounds the optimum. The ranges come first from propagating the
constraints, then from minimising and maximising each variable over the current relaxation.
"""

from __future__ import annotations

import logging
import time
from dataclasses import replace

import numpy as np
from scipy import sparse

from pypsa_gas.features.pipes.law import FrictionLaw
from pypsa_gas.features.pipes.planes import TANGENT_RATIO
from pypsa_gas.optimization.scaled_problem import ScaledProblem
from pypsa_gas.solvers.backends.highs import RangeFinder
from pypsa_gas.solvers.cost_cuts import CostCuts
from pypsa_gas.solvers.laws import Laws
from pypsa_gas.solvers.presolve import with_propagated_bounds
from pypsa_gas.solvers.program import QuadraticProgram, Solution

logger = logging.getLogger(__name__)

# The narrower relaxations have this many planes a side.
PLANES = 5
# Each range keeps this margin beyond what was computed, for the solver's tolerance.
MARGIN = 1e-5
# One pass narrows this share of the equations, those that weigh most in the gap.
BATCH = 0.25


def tightened_bound(model: ScaledProblem, program: QuadraticProgram, exact: Solution) -> float:
    """Return a better bound. `program` has no laws, and allows every true schedule."""
    deadline = min(time.perf_counter() + model.options.tighten, model.solver.deadline)
    friction, program = model.friction, Laws(model.laws.parts[1:]).relaxed(program.relaxed())
    a, b = friction.ratio_min, friction.ratio_max
    bound, visits = exact.bound, np.zeros(len(friction))
    while len(friction) and not exact.cost - bound <= 1e-6 * abs(exact.cost):
        program = with_propagated_bounds(program, 20, MARGIN)
        a, b = _ratio_range(program, friction, a, b)
        relaxation = replace(friction, ratio_min=a, ratio_max=b, planes=PLANES).relaxed(program)
        relaxation = relaxation.with_rows(*_tangents_at(friction, exact.x, a, b))
        started = time.perf_counter()
        relaxed = model.solver.convex(relaxation)
        if not relaxed.solved:
            break
        bound = float(np.fmax(bound, relaxed.bound))
        logger.info("tightened bound: %s", f"{bound * model.cost_unit:,.2f}")
        until = deadline - (time.perf_counter() - started)
        if time.perf_counter() >= until:
            break
        urgency = np.abs(friction.residual(relaxed.x)) + 1e-9
        laws = np.lexsort((-urgency, visits))[: max(int(BATCH * len(friction)), 50)]
        visits[laws] += 1
        with model.solver.timed():
            cut_off = _cheaper_than(relaxation, exact, relaxed)
            a, b = _narrowed(cut_off, friction, laws, a, b, exact.x, until)
    return bound


def _ratio_range(
    program: QuadraticProgram, friction: FrictionLaw, a: np.ndarray, b: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Narrow [a, b] by the bounds of m, γ and p, since r = m/p and r·|r| = γ/p."""
    pressures = np.array([friction.pressure_at(program.low), friction.pressure_at(program.high)])
    ends = []
    for limit, extreme in ((program.low, np.min), (program.high, np.max)):
        squared = extreme((friction.loss @ limit) / pressures, axis=0) / friction.resistance
        by_flow = extreme((friction.flow @ limit) / pressures, axis=0)
        ends.append([by_flow, np.sign(squared) * np.sqrt(np.abs(squared))])
    return np.max([a, *ends[0]], axis=0), np.min([b, *ends[1]], axis=0)


def _tangents_at(
    friction: FrictionLaw, x: np.ndarray, a: np.ndarray, b: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
    """Return the tangents at the exact solution that stay on one side of friction over [a, b]."""
    r = friction.ratio(x)
    below, above = r >= np.maximum(-TANGENT_RATIO * a, 0), r <= np.minimum(-TANGENT_RATIO * b, 0)
    valid = below | above
    rows = friction.where(valid).jacobian(x)
    return rows, np.where(below, 0.0, -np.inf)[valid], np.where(below, np.inf, 0.0)[valid]


def _cheaper_than(
    relaxation: QuadraticProgram, exact: Solution, relaxed: Solution
) -> QuadraticProgram:
    cuts = CostCuts(relaxation)
    cuts.add_around(exact.x, (0.03, 0.1, 0.3))
    cuts.add_around(relaxed.x, ())
    linear = cuts.program
    most = exact.cost + 1e-7 * (1 + abs(exact.cost)) - linear.offset
    return linear.with_rows(sparse.csr_array(linear.c[None, :]), -np.inf, most)


def _narrowed(
    program: QuadraticProgram,
    friction: FrictionLaw,
    laws: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    x: np.ndarray,
    deadline: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Bound r = m/p itself, which is all that the relaxation depends on.

    If m − r₀·p is at most d, then r is at most r₀ + d/p, with the least favourable p.
    """
    finder, ends = RangeFinder(program), {-1.0: a.copy(), 1.0: b.copy()}
    columns = len(x)
    p_low, p_high = (friction.pressure_at(limit[:columns]) for limit in (program.low, program.high))
    ratio = friction.ratio(x)
    for sign, end in ends.items():
        # Neighbours in time have nearly the same optimal basis.
        for law in laws[np.lexsort((friction.step[laws], friction.segment[laws]))]:
            guess = (end[law] + ratio[law]) / 2
            for _ in range(2):
                direction = sign * (friction.flow[[law]] - guess * friction.pressure[[law]])
                found = finder.maximum(direction, deadline - time.perf_counter())
                if found is None:
                    break
                most, at = found[0] + MARGIN * np.abs(direction.data).max(), found[1][:columns]
                limit = guess + sign * most / (p_low[law] if most > 0 else p_high[law])
                end[law] = sign * min(sign * end[law], sign * limit)
                guess = friction.ratio(at)[law]
    return ends[-1.0], ends[1.0]
