"""The corrected problem, and the relaxation that bounds its cost."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from pypsa_gas.model.linear import ABSENT
from pypsa_gas.model.units import PRESSURE_UNITS
from pypsa_gas.optimization.correction.margins import Margins
from pypsa_gas.optimization.correction.terms import Term, Terms, if_built, with_terms
from pypsa_gas.optimization.methods.slp import cost_size
from pypsa_gas.optimization.scaled_problem import ScaledProblem
from pypsa_gas.solvers.laws import Laws
from pypsa_gas.solvers.program import Solution, gap_from_duals

# The bounds on friction keep this factor clear of what the pressure limits imply.
CLEARANCE = 1.1
# No correction widens them more than this.
WIDEST = 3.0
# A large move of a pressure, as a share of its range.
MOVE = 0.03
# Around a loop, the segments' weights of gas cancel only to this share. That drives a trickle, and
# leaves no schedule if a station bars its way. So in a large network, τ_p gets that much play.
OF_THE_WEIGHT, MANY_SEGMENTS = 1e-4, 600


def corrected(plain: ScaledProblem, terms: Terms, margins: Margins | None) -> ScaledProblem:
    """Return the problem with the terms τ, and with bounds on flow and friction wide enough.

    It has no relaxation yet: see `enclosed`.
    """
    gas, steps, law = plain.gas, plain.scaling.steps, plain.friction
    if len(law) > MANY_SEGMENTS:
        s = gas.grid.segments
        play = OF_THE_WEIGHT * np.abs(s.incline) * gas.grid.working_pressure[s.element]
        terms = replace(terms, friction=replace(terms.friction, play=play))
    scaling = with_terms(plain.scaling, terms)
    scaling = scaling if margins is None else margins.applied(scaling)

    at = law.step, law.segment
    most = np.maximum(law.scale_forward, law.scale_backward)
    wider = CLEARANCE * np.maximum(
        (1 + np.abs(terms.friction_rest[at]) / most) / terms.friction_factor[at], 1.0
    )
    low, high = scaling.unmerged.low.copy(), scaling.unmerged.high.copy()
    for variable, factor in ((gas.pipes.flow, np.sqrt(wider)), (gas.pipes.loss, wider)):
        columns = scaling.columns(variable[steps])[at]
        low[columns], high[columns] = (
            np.minimum(low[columns] * factor, low[columns]),
            np.maximum(high[columns] * factor, high[columns]),
        )
    scaling = scaling.with_program(replace(scaling.unmerged, low=low, high=high))
    law = replace(
        law, ratio_min=law.ratio_min * np.sqrt(wider), ratio_max=law.ratio_max * np.sqrt(wider)
    )
    laws, program = Laws((law, *plain.laws.parts[1:])), scaling.program
    return replace(
        plain, program=program, relaxation=program, laws=laws, scaling=scaling, root=None, hint=None
    )


def enclosed(model: ScaledProblem) -> ScaledProblem:
    """Return a corrected problem with its relaxation, whose planes span the wider bounds."""
    scaling, planes = model.scaling, model.gas.friction.plane_rows
    assert planes is not None
    others = scaling.only_rows(~np.isin(scaling.row_labels, np.setdiff1d(planes, ABSENT)))
    return replace(model, relaxation=model.friction.relaxed(others.relaxation))


def with_proximal_term(model: ScaledProblem, x: np.ndarray, share: float) -> ScaledProblem:
    """Return the problem in which all pressures moving `MOVE` from x add this share of cost."""
    program, scaling = model.program, model.scaling
    columns = np.setdiff1d(scaling.columns(model.gas.pressure[scaling.steps]), ABSENT)
    span = (program.high - program.low)[columns]
    columns, span, weight = columns[span > 0], span[span > 0], np.zeros(program.columns)
    weight[columns] = 2 * share * cost_size(program, x) / (MOVE * span) ** 2 / len(columns)
    program = program.with_proximal_term(x, weight)
    return replace(model, program=program, relaxation=program)


def without_switching(model: ScaledProblem) -> ScaledProblem:
    """Return a corrected problem in which each free switch keeps one state in all steps."""
    scaling, program = model.scaling, model.program
    chosen = [c for own in model.gas.switches.values() for _, c in own.chosen]
    columns = np.hstack(
        [scaling.columns(c[scaling.steps]) for c in chosen] or [np.empty((1, 0), int)]
    )
    is_free = (columns != ABSENT) & (program.low < program.high)[columns]
    both = is_free[1:] & is_free[:-1]
    identity = sparse.eye_array(program.columns, format="csr")
    same = identity[columns[1:][both]] - identity[columns[:-1][both]]
    scaling = scaling.with_program(scaling.unmerged.with_rows(same, 0.0, 0.0))
    return replace(model, program=scaling.program, relaxation=scaling.program, scaling=scaling)


def bound_by_duals(plain: ScaledProblem, solution: Solution) -> float:
    """Return the bound that the solution's duals give without any law, and whatever the terms are.

    It is close only where the pipes hold nothing back.
    """
    if solution.row_duals is None:
        return -math.inf
    program, scaling, pipes = plain.program, plain.scaling, plain.gas.pipes
    is_term = scaling.variables.marked("_correction$")[scaling.column_labels]
    is_wider = np.isin(scaling.column_labels, [pipes.flow.label, pipes.loss.label])
    is_wider &= scaling.column_labels != ABSENT
    x, reach = solution.x, np.abs(solution.x) + PRESSURE_UNITS
    low = np.where(is_term, -reach, np.where(is_wider, WIDEST * program.low, program.low))
    high = np.where(is_term, reach, np.where(is_wider, WIDEST * program.high, program.high))
    program = replace(program, low=low, high=high)
    return solution.cost - gap_from_duals(
        program, x, solution.row_duals[: program.rows], np.ones(len(x))
    )


def optimistic_terms(plain: ScaledProblem) -> Terms:
    """Return terms that give each pipe the compressibility with which it does the most."""
    gas, steps = plain.gas, plain.scaling.steps
    grid, pipes = gas.grid, gas.pipes
    limits = grid.segments.mean(np.array(grid.pressure_range)[:, steps])
    least = np.minimum(grid.compressibility.at(limits)[0].min(axis=0), 1.0)
    steepest = np.maximum(grid.compressibility.packing_slope(limits).max(axis=0), 1.0)
    working = grid.working_pressure[grid.segments.element]
    more = (steepest - 1) * (pipes.pressure[steps] - if_built(gas, steps, working + 0 * least))
    linepack = Term(pipes.corrections[0][steps], 0 * least, more)
    friction = Term(pipes.corrections[1][steps], 0 * least, (least - 1) * pipes.friction[steps])
    return Terms(linepack, friction, [], least, 0 * least)
