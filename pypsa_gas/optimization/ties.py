"""One schedule among all that cost the same, so that no solver's whim shows in the result.

The duals say what the cost depends on, and that is held as it is. What remains free goes to the
least compression, then to the least swing of linepack, and then to the highest pressures. The
duals stay valid for every such schedule, so no price moves.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from pypsa_gas.model.linear import ABSENT
from pypsa_gas.model.units import pressure_units
from pypsa_gas.optimization.methods.newton import make_exact
from pypsa_gas.optimization.methods.slp import (
    MANY_EQUATIONS,
    Iterate,
    Slp,
    cost_size,
    damped,
    with_tangents,
)
from pypsa_gas.optimization.scaled_problem import ScaledProblem
from pypsa_gas.solvers.program import QuadraticProgram, Solution

# The weights of the three aims, for pressures in the solver's units. That of the level is for a
# whole chain of steps, and falls with their number, or else it would buy a swing.
COMPRESSION, SWING, LEVEL = 100.0, 1.0, 0.05
# Duals below a threshold count as 0, and the other laws are held this firmly. If the first attempt
# lets the cost rise beyond the tolerance to which it is known, the second is made. With that, it
# may rise by the third figure.
ATTEMPTS = ((1e-4, 1.0, 0.0), (1e-7, 20.0, 1e-5))
# A law that has a price is held by its curvature, with this multiple of its dual up to a limit.
STIFFNESS, MAX_STIFFNESS = 1e4, 1e6
# Rounds end at this error in the laws, or twenty times that in a large problem or a blend. Newton's
# steps do the rest.
SETTLED, MAX_ROUNDS = 1e-4, 10
# The cost of missing a tangent, and the least damping in the first rounds.
PENALTY, DAMPING = 1e5, 1e-3


def with_ties_broken(
    model: ScaledProblem, solution: Solution, near: np.ndarray | None = None
) -> Solution:
    """Return the preferred schedule of the same cost. The search for it begins at `near`."""
    if solution.status != "optimal" or solution.law_duals is None or not len(model.friction):
        return solution
    if not model.options.breaks_ties:
        return solution
    program = model.program.fixing_integers(solution.x)
    c, Q = _preference(model, solution.x)
    tolerance = Slp.of(model, program).tolerance
    preferring = replace(program, c=c, Q=Q, offset=0.0)
    for threshold, firmness, rise in ATTEMPTS:
        face = _at_the_same_cost(model, preferring, solution, threshold, firmness)
        x = _preferred(
            model, face, Iterate(solution.x if near is None else near, smoothing=solution.smoothing)
        )
        if x is None or (x := make_exact(face, model.laws, x)) is None:
            break
        if (cost := program.cost(x)) <= solution.cost + max(tolerance, rise) * cost_size(
            program, x
        ):
            return replace(solution, x=x, cost=cost)
    return solution


def _preference(model: ScaledProblem, x: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
    """Return the linear and the quadratic part of what is minimised."""
    gas, scaling, steps = model.gas, model.scaling, model.scaling.steps
    grid, s, timeline = gas.grid, gas.grid.segments, scaling.timeline
    pressure, hours = (
        gas.pressure[steps] / pressure_units(grid),
        timeline.hours / timeline.hours.mean(),
    )
    values = np.nan_to_num(scaling.values(x))

    count = np.bincount(timeline.chain)[timeline.chain] if gas.history.model != "steady" else 1
    level = (
        pressure[:, : len(grid.nodes)] * (-LEVEL * hours / count / np.minimum(count, 100))[:, None]
    )
    c = scaling.operator(level[level.exists]).sum(axis=0)
    if "Compressor" in gas.switches:
        compressors = grid.switches["Compressor"]
        running = dict(gas.switches["Compressor"].chosen)["active"][steps].value(values) > 0.5
        lift = (
            pressure[:, compressors.node1]
            - compressors["ratio_min"][steps] * pressure[:, compressors.node0]
        )
        c = c + scaling.operator((COMPRESSION * hours[:, None] * lift)[running]).sum(axis=0)

    holds = (scaling.columns(gas.pipes.flow[steps]) != ABSENT) & (s.capacity > 0)
    if gas.history.model == "steady" or not holds.any():
        return c, sparse.csr_array((len(x), len(x)))
    # Σ capacity·(Δp)²/Δt. For one store, its least value also gives the least Σ |Δh|.
    size = np.sqrt(
        np.maximum(s.capacity, 1e-30) * s.capacity[s.capacity > 0].mean() * hours[:, None]
    )
    change = (gas.pipes.charge[steps] * (timeline.seconds / size / pressure_units(grid)[s.i]))[
        holds
    ]
    slopes = scaling.operator(change)
    constant = change.value(values) - slopes @ x
    return c + 2 * SWING * slopes.T @ constant, sparse.csr_array(2 * SWING * slopes.T @ slopes)


def _at_the_same_cost(
    model: ScaledProblem,
    program: QuadraticProgram,
    solution: Solution,
    threshold: float,
    firmness: float,
) -> QuadraticProgram:
    """Hold every limit and every law that has a price, and whatever has a quadratic cost."""
    x, (y, z) = solution.x, solution.duals

    def binds(dual: np.ndarray, value: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return np.abs(dual) > np.maximum(threshold, np.abs(value - np.where(dual > 0, low, high)))

    assert solution.law_duals is not None
    price = np.abs(solution.law_duals) * (np.abs(solution.law_duals) > 10 * threshold)
    # Beside laws with a price, holding these exactly would leave the laws' curvature no way out.
    is_quadratic = model.program.Q.diagonal() > 0
    spring = STIFFNESS * is_quadratic * price.any()
    columns = binds(z, x, program.low, program.high) | (is_quadratic & (spring == 0))
    rows = binds(y, activity := program.A @ x, program.row_low, program.row_high)
    rows &= program.row_low < program.row_high
    program = replace(
        program.fixing(columns, x[columns]).with_proximal_term(x, spring),
        row_low=np.where(rows, activity, program.row_low),
        row_high=np.where(rows, activity, program.row_high),
    )
    weight = np.minimum(firmness * STIFFNESS * price, MAX_STIFFNESS)
    return damped(program, model.laws.smoothed(solution.smoothing), x, weight)


def _preferred(model: ScaledProblem, face: QuadraticProgram, point: Iterate) -> np.ndarray | None:
    """Run rounds of SLP, with a damping that rises until they settle."""
    laws, solver = model.laws.smoothed(point.smoothing or 0.0), model.solver.default()
    for number in range(MAX_ROUNDS):
        curvature = point.multipliers * laws.concavity(point.x)
        weight = np.maximum(curvature, 0.3 * np.abs(point.multipliers)) + DAMPING * 10 ** max(
            number - 3, 0
        )
        program = with_tangents(damped(face, laws, point.x, weight), laws, point, PENALTY)
        if not (found := solver.convex(program, rough=True)).solved:
            return None
        point = Iterate(
            found.x[: face.columns], found.duals[0][face.rows :], point.x, point.smoothing
        )
        model.report(
            f"ties, round {number + 1}", replace(found, x=point.x, cost=model.program.cost(point.x))
        )
        is_rough = model.equations > MANY_EQUATIONS or laws.is_nonsmooth
        if laws.error(point.x) <= SETTLED * (20 if is_rough else 1):
            break
    return point.x
