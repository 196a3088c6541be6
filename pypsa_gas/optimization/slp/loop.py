"""Sequential linear programming: each nonlinear law as its tangent at the last point, repeated.

Three things set this loop apart from the published one. Each tangent may be missed at a penalty,
so no round is infeasible unless the problem is. The step is damped by the laws' own curvature,
weighted with the duals, so the damping is Newton's and leaves the prices true. And Newton steps
finish the physics once the cost has settled.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pypsa_gas.optimization.scaled_model import ScaledModel
from pypsa_gas.optimization.slp.newton import make_exact
from pypsa_gas.optimization.slp.step_control import FIRST_DAMPING, Damping, Penalty
from pypsa_gas.solvers.attempts import SMALL
from pypsa_gas.solvers.laws import NonlinearLaw
from pypsa_gas.solvers.program import TYPICAL_COST, QuadraticProgram, Solution

logger = logging.getLogger(__name__)

# The default `tolerance` is tight where rounds are cheap, moderate where the rest of the model is
# large, and loose above this many equations.
TIGHT, MODERATE, LOOSE, MANY_EQUATIONS = 1e-7, 1e-5, 1e-4, 2500
# After this many rounds, a schedule that costs no more than the bound is enough.
PATIENCE = 6
# A residual below this is the solver's noise.
NOISE = 1e-8
# A tangent that is missed by less than this counts as met.
MISSED = 1e-7
# Tolerances refer to at least this cost, since that of a network at rest is noise.
LEAST_SIZE = TYPICAL_COST / 100


@dataclass(frozen=True)
class Iterate:
    """Where the loop stands: the variables, and the dual of each nonlinear equation."""

    x: np.ndarray
    multipliers: np.ndarray | float = 0.0
    before: np.ndarray | None = None  # the variables one round earlier


def with_tangents(
    program: QuadraticProgram, laws: NonlinearLaw, point: Iterate, penalty: float
) -> QuadraticProgram:
    """Add the laws' tangents at the point, the paper's (15). They may be missed at `penalty`."""
    x = point.x
    slopes, identity = laws.slopes(x, point.before), sparse.eye_array(len(laws))
    elastic = program.with_columns(np.full(2 * len(laws), penalty), 0.0, np.inf)
    level = slopes @ x - laws.residual(x)
    return elastic.with_rows(
        sparse.hstack([slopes, -identity, identity], format="csr"), level, level
    )


def damped(
    program: QuadraticProgram, laws: NonlinearLaw, x: np.ndarray, weight: np.ndarray
) -> QuadraticProgram:
    """Add the laws' curvature around x to the cost, each equation's with its `weight`."""
    curvature = laws.curvature(x, weight)
    return replace(program, Q=program.Q + curvature, c=program.c - curvature @ x)


def cost_size(program: QuadraticProgram, x: np.ndarray) -> float:
    """Return the cost that tolerances refer to, in which gains and losses do not cancel."""
    return float(np.abs(x) @ np.abs(program.c + program.Q @ x / 2)) + LEAST_SIZE


def first_penalty(program: QuadraticProgram, point: Iterate) -> float:
    """Missing a tangent must cost more than meeting it with the dearest variable would."""
    slopes = np.abs(program.c + program.Q @ point.x)
    known = np.abs(point.multipliers).max(initial=0.0)
    # A capacity is paid for once and used in every step, so its cost needs less of a margin.
    running = slopes if program.steps is None else slopes[program.steps >= 0]
    return max(3 * slopes.max(initial=1.0), 10 * known if known else 100 * running.max(initial=1.0))


@dataclass(frozen=True)
class Slp:
    model: ScaledModel
    program: QuadraticProgram  # the model's, with any integers fixed
    tolerance: float  # the share of the cost that the linearisation may still get wrong
    most_rounds: int

    @classmethod
    def of(cls, model: ScaledModel, program: QuadraticProgram) -> Slp:
        default = TIGHT if program.columns + 2 * len(model.laws) <= SMALL else MODERATE
        default = LOOSE if len(model.laws) > MANY_EQUATIONS else default
        return cls(model, program, model.options.tolerance or default, model.options.max_iterations)

    @property
    def _root(self) -> Solution | None:
        """The relaxation's solution, where it is that of this very program."""
        return None if self.model.program.has_free_integers else self.model.root

    def run(self, point: Iterate, finish: bool = True) -> tuple[Solution, Iterate]:
        """Iterate from `point`. Unless `finish`, stop without making the physics exact."""
        laws, solver = self.model.laws, self.model.solver
        if not len(laws):
            solution = replace(self._root or solver.convex(self.program), iterations=1)
            return solution, Iterate(solution.x) if solution.solved else point
        damping, penalty = Damping(), Penalty(first_penalty(self.program, point))
        last, stop, rounds = None, f"{self.most_rounds} rounds did not settle the cost", 0
        while rounds < self.most_rounds:
            if solver.remaining <= 0:
                stop = "the time limit was reached"
                break
            rounds += 1
            size = cost_size(self.program, point.x)
            floor = damping.level * size / len(laws)
            weight = floor + damping.weights(point.multipliers * laws.concavity(point.x))
            solution = self._subproblem(point, weight, penalty.level)
            if solution.status == "feasible":
                # A solver that could not prove its point may have left it anywhere.
                sound = self._improves(point.x, self._split(solution)[1], floor, penalty.level)
                solution = (
                    solution if sound else Solution("not_converged", message=solution.message)
                )
            if not solution.solved:
                logger.info("%sround %d: no answer", self.model.stage, rounds)
                if damping.after_failure():
                    continue
                stop = f"the solvers failed on a round ({solution.message})"
                break
            last, new, miss = self._split(solution)
            self.model.report(f"round {rounds}", last)

            # What linearising got wrong is priced at the duals. A heavily damped step gets
            # little wrong even far from the optimum, and so must meet a stricter limit.
            at_stake = np.maximum(weight, np.abs(new.multipliers))
            wrong = np.maximum(np.abs(laws.residual(new.x) - miss) - NOISE, 0.0)
            linearisation_error = float(at_stake @ wrong) / size
            allowed = self.tolerance * min(1.0, 100 * self.tolerance / damping.level)
            settled = linearisation_error <= allowed and solution.status == "optimal"
            improved = self._improves(point.x, new, floor, penalty.level)
            logger.debug(
                "%s by %s: penalty %.0e, damping %.0e, miss %.0e, linearisation error %.0e",
                solution.status,
                solution.solver,
                penalty.level,
                damping.level,
                np.abs(miss).max(),
                linearisation_error,
            )
            point = replace(new, before=point.x)
            if np.abs(miss).max(initial=0.0) > MISSED:
                if not penalty.after_miss(float(np.abs(miss).sum()), settled):
                    stop = "no schedule near the last one meets the friction law"
                    break
            elif settled:
                done = self.exact(last) if finish else last
                if done is not None and abs(done.cost - last.cost) <= 10 * self.tolerance * size:
                    return replace(done, iterations=rounds), point
                # The cost is settled but the physics is not: shorter steps bring it closer.
                improved = False
            if rounds >= PATIENCE and finish and (done := self.at_the_bound(last)):
                return replace(done, iterations=rounds), point
            damping.after_round(improved)
        exact = self.exact(last) if last is not None and finish else None
        if exact is None:
            return Solution("not_converged", point.x, iterations=rounds, message=stop), point
        exact = replace(exact, status="feasible", iterations=rounds, message=stop)
        # The bound goes first, because its prices are the sharper.
        proven = solver.remaining > 0 and (self.at_its_own_bound(exact) or self.stationary(exact))
        return proven or exact, point

    def at_the_bound(self, last: Solution) -> Solution | None:
        """Near zero flow the duals settle slowly, but a schedule that costs the bound is optimal.

        The relaxation's duals are then those of the exact problem too.
        """
        if (root := self._root) is None:
            return None
        most = root.cost + 10 * self.tolerance * cost_size(self.program, last.x)
        done = self.exact(last) if last.cost <= most else None
        if done is None or done.cost > most:
            return None
        of_rows, of_columns = root.duals
        return replace(
            done,
            status="optimal",
            message="",
            row_duals=of_rows[: self.program.rows],
            column_duals=of_columns,
        )

    def at_its_own_bound(self, known: Solution) -> Solution | None:
        """As `at_the_bound`, but where integers were fixed, first relax those very settings."""
        model = self.model
        if not model.program.has_free_integers or model.options.friction != "constant":
            return self.at_the_bound(known)
        fixed = model.with_program(self.program, model.laws)
        if (root := fixed.solve_root()).status != "optimal":
            return None
        return replace(self, model=replace(fixed, root=root)).at_the_bound(known)

    def stationary(self, known: Solution) -> Solution | None:
        """Prove an exact schedule a local optimum: a round from it, hardly damped, saves nothing.

        The loop cannot always tell. Where pipes are nearly at rest, it takes the solver's noise
        for a poor step and damps ever more. That round's duals are those of the schedule too.
        """
        laws, point = self.model.laws, Iterate(known.x)
        size = cost_size(self.program, known.x)
        weight = np.full(len(laws), FIRST_DAMPING * size / len(laws))
        solution = self._subproblem(point, weight, first_penalty(self.program, point))
        if solution.status != "optimal":
            return None
        probe, _, miss = self._split(solution)
        if np.abs(miss).max() > MISSED or abs(probe.cost - known.cost) > self.tolerance * size:
            return None
        return replace(probe, x=known.x, cost=known.cost, iterations=known.iterations)

    def exact(self, solution: Solution) -> Solution | None:
        """Move `solution` onto the laws, if they are within reach of Newton steps."""
        with self.model.solver.timed():
            x = make_exact(self.program, self.model.laws, solution.x)
        return None if x is None else replace(solution, x=x, cost=self.program.cost(x))

    def _subproblem(self, point: Iterate, weight: np.ndarray, penalty: float) -> Solution:
        laws, accuracy = self.model.laws, min(self.tolerance / 10, 1e-6)
        program = with_tangents(damped(self.program, laws, point.x, weight), laws, point, penalty)
        return self.model.solver.convex(program, accuracy, rough=True)

    def _split(self, solution: Solution) -> tuple[Solution, Iterate, np.ndarray]:
        """Return the solution of `program`, the next point, and the miss of each tangent."""
        columns, rows = self.program.columns, self.program.rows
        of_rows, of_columns = solution.duals
        x, (over, under) = solution.x[:columns], solution.x[columns:].reshape(2, -1)
        own = Solution(
            "optimal",
            x,
            of_rows[:rows],
            of_columns[:columns],
            self.program.cost(x),
            solver=solution.solver,
        )
        return own, Iterate(x, of_rows[rows:]), over - under

    def _improves(self, old: np.ndarray, new: Iterate, floor: float, penalty: float) -> bool:
        """Compare by the exact penalty function that the new duals define."""
        weight = np.minimum(1.1 * np.abs(new.multipliers) + floor, penalty)
        before, after = (
            self.program.cost(x) + weight @ np.abs(self.model.laws.residual(x))
            for x in (old, new.x)
        )
        return bool(after < before)
