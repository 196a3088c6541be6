"""Sequential linear programming: friction as its tangent at the last point, repeated.

Three things set this loop apart from the published one. Each tangent may be missed at a price,
so no round is infeasible unless the problem is. The step is damped by friction's own curvature,
weighted with the duals, so the damping is Newton's and leaves the prices true. And Newton steps
finish the physics once the cost has settled.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pypsa_gas.solve.friction import Friction
from pypsa_gas.solve.newton import make_exact
from pypsa_gas.solve.problem import TYPICAL_COST, Answer, Problem
from pypsa_gas.solve.solver import Solver

logger = logging.getLogger(__name__)

# In shares of the cost per law.
FIRST_DAMPING, LEAST_DAMPING, MOST_DAMPING = 3e-5, 1e-7, 1e3
PATIENCE = 6  # rounds, after which reaching the bound is enough
NOISE = 1e-8  # of a solver, in the units of a friction row
MISSED = 1e-7  # a tangent missed by less than this counts as met


@dataclass(frozen=True)
class Point:
    """Where the loop stands: the variables, and the dual of each friction law."""

    x: np.ndarray
    multipliers: np.ndarray | float = 0.0


class _Damping:
    """How strongly each law's step is held back."""

    def __init__(self) -> None:
        self.level, self._least = FIRST_DAMPING, LEAST_DAMPING
        self._failures = 0
        self._memory = 0.0
        self._weights: np.ndarray | float = 0.0

    def weights(self, curvature: np.ndarray) -> np.ndarray:
        """The Lagrangian's curvature; where that is negative, a share of its magnitude."""
        concave = min(0.3 * self.level / FIRST_DAMPING, 1.0)
        now = np.maximum(curvature, -concave * curvature)
        self._weights = weights = np.maximum(now, self._memory * self._weights)
        return weights

    def after_round(self, improved: bool) -> None:
        if improved:
            self.level, self._least = (
                max(self.level / 4, self._least),
                max(self._least / 1.5, LEAST_DAMPING),
            )
            return
        # Rounds can cycle as limits bind and let go. So remember the laws that mattered, and do
        # not soon return to a level that has failed.
        self._memory = min(self._memory + 0.3, 0.8)
        self._least = min(max(3 * self.level, FIRST_DAMPING), MOST_DAMPING)
        self.level = min(max(10 * self.level, self._least), MOST_DAMPING)

    def after_failure(self) -> bool:
        """More curvature makes a round easier to solve. False once that has been tried enough."""
        self._failures += 1
        self.level = min(100 * self.level, MOST_DAMPING)
        return self._failures < 4


class _Price:
    """Of missing a tangent."""

    def __init__(self, first: float) -> None:
        self.level, self._highest, self._missed = first, first * 1e4, np.inf

    def after_miss(self, missed: float, settled: bool) -> bool:
        """Rise unless the misses are shrinking. False if even the highest price does not help."""
        before, self._missed = self._missed, missed
        if settled or missed > before / 2:
            if self.level >= self._highest and missed > 0.999 * before:
                return False
            self.level = min(10 * self.level, self._highest)
        return True


@dataclass(frozen=True)
class Slp:
    problem: Problem  # without friction, and with any integers fixed
    friction: Friction
    solver: Solver
    cost_unit: float
    tolerance: float  # the share of the cost that the last step may still be worth
    most_rounds: int
    label: str = "round"
    relaxed: Answer | None = None  # of the envelope, if that is known

    def run(self, point: Point, finish: bool = True) -> tuple[Answer, Point]:
        """Iterate from `point`. Unless `finish`, stop without making the physics exact."""
        if not len(self.friction):
            answer = self.relaxed or self.solver.convex(self.problem)
            return replace(answer, iterations=1, message=""), Point(
                answer.x
            ) if answer.solved else point
        friction, damping, price = self.friction, _Damping(), _Price(self.first_price(point))
        last, stop, rounds = None, f"{self.most_rounds} rounds did not settle the cost", 0
        while rounds < self.most_rounds:
            if self.solver.remaining <= 0:
                stop = "the time limit was reached"
                break
            rounds += 1
            size = self._size(point.x)
            floor = damping.level * size / max(len(friction), 1)
            weight = floor + damping.weights(point.multipliers * np.sign(friction.flow @ point.x))
            answer = self._subproblem(point.x, weight, price.level)
            if not answer.solved:
                logger.info("%s %d: no answer", self.label, rounds)
                if damping.after_failure():
                    continue
                stop = f"the solvers failed on a round ({answer.message})"
                break
            last, new, miss = self._split(answer)
            cost = f"{last.cost * self.cost_unit:,.2f}"
            logger.info(
                "%s %d: cost %s, friction error %.1e",
                self.label,
                rounds,
                cost,
                friction.error(new.x),
            )

            # What linearising got wrong, at its price, is what the step was worth. A heavily
            # damped step is worth little even far from the optimum, and so must be worth less.
            at_stake = np.maximum(weight, np.abs(new.multipliers))
            wrong = np.maximum(np.abs(friction.residual(new.x) - miss) - NOISE, 0.0)
            worth = float(at_stake @ wrong) / size
            settled = worth <= self.tolerance and worth * damping.level <= 100 * self.tolerance**2
            settled &= answer.status == "optimal"
            improved = self._improves(point.x, new, floor, price.level)
            point = new
            if np.abs(miss).max(initial=0.0) > MISSED:
                if not price.after_miss(float(np.abs(miss).sum()), settled):
                    stop = "no nearby schedule meets the friction law, so there may be none at all"
                    break
            elif settled:
                done = self.exact(last) if finish else last
                if done is not None and abs(done.cost - last.cost) <= 10 * self.tolerance * size:
                    return replace(done, iterations=rounds), point
                # The cost is settled but the physics is not: shorter steps bring it closer.
                improved = False
            if rounds >= PATIENCE and finish and (done := self._at_the_bound(last, size)):
                return replace(done, iterations=rounds), point
            damping.after_round(improved)
        exact = self.exact(last) if last is not None and finish else None
        if exact is None:
            return Answer("not_converged", point.x, iterations=rounds, message=stop), point
        return replace(exact, status="feasible", iterations=rounds, message=stop), point

    def _at_the_bound(self, last: Answer, size: float) -> Answer | None:
        """Near zero flow the duals settle slowly, but a schedule that costs the bound is optimal.

        The envelope's duals are then those of the exact problem too.
        """
        if self.relaxed is None:
            return None
        most = self.relaxed.cost + 10 * self.tolerance * size
        done = self.exact(last) if last.cost <= most else None
        if done is None or done.cost > most:
            return None
        y, z = self.relaxed.duals
        return replace(done, y=y[: self.problem.rows], z=z)

    def exact(self, answer: Answer) -> Answer | None:
        """`answer` moved onto the friction law, if that is within reach of Newton steps."""
        with self.solver.timed():
            x = make_exact(self.problem, self.friction, answer.x)
        return None if x is None else replace(answer, x=x, cost=self.problem.cost(x))

    def _size(self, x: np.ndarray) -> float:
        """The cost that tolerances refer to: one in which gains and losses do not cancel."""
        return float(np.abs(x) @ np.abs(self.problem.c + self.problem.Q @ x / 2)) + TYPICAL_COST

    def first_price(self, point: Point) -> float:
        """Of missing a tangent: more than meeting it would cost with the dearest variable."""
        dearest = np.abs(self.problem.c + self.problem.Q @ point.x).max(initial=1.0)
        known = np.abs(point.multipliers).max(initial=0.0)
        return max(3 * dearest, 10 * known) if known else 100 * dearest

    def linearised(self, x: np.ndarray, price: float) -> Problem:
        """The problem with friction as its tangents at x, which may be missed at `price`."""
        laws, identity = len(self.friction), sparse.eye_array(len(self.friction))
        elastic = self.problem.with_columns(np.full(2 * laws, price), 0.0, np.inf)
        rows = sparse.hstack([self.friction.linearised(x), -identity, identity], format="csr")
        return elastic.with_rows(rows, 0.0, 0.0)

    def _subproblem(self, x: np.ndarray, weight: np.ndarray, price: float) -> Answer:
        # Friction is linear along a ray, so neither its tangent nor its curvature has a constant.
        curved = replace(self.problem, Q=self.problem.Q + self.friction.curvature(x, weight))
        subproblem = replace(self, problem=curved).linearised(x, price)
        return self.solver.convex(subproblem, min(self.tolerance / 10, 1e-6), rough=True)

    def _split(self, answer: Answer) -> tuple[Answer, Point, np.ndarray]:
        """The answer to `problem`, the next point, and by how much each tangent was missed."""
        columns, rows, (y, z) = self.problem.columns, self.problem.rows, answer.duals
        x, (over, under) = answer.x[:columns], answer.x[columns:].reshape(2, -1)
        own = Answer("optimal", x, y[:rows], z[:columns], self.problem.cost(x))
        return own, Point(x, y[rows:]), over - under

    def _improves(self, old: np.ndarray, new: Point, floor: float, price: float) -> bool:
        """By the exact penalty function that the new duals define."""
        penalty = np.minimum(1.1 * np.abs(new.multipliers) + floor, price)
        before, after = (
            self.problem.cost(x) + penalty @ np.abs(self.friction.residual(x)) for x in (old, new.x)
        )
        return bool(after < before)
