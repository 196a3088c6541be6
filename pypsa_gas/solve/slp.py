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
from pypsa_gas.solve.problem import Answer, Problem
from pypsa_gas.solve.solver import Solver

logger = logging.getLogger(__name__)

FIRST_DAMPING, LEAST_DAMPING = 3e-5, 1e-7  # in shares of the cost per law
MISSED = 1e-7  # a tangent missed by less than this counts as met


@dataclass(frozen=True)
class Point:
    """Where the loop stands: the variables, and the dual of each friction law."""

    x: np.ndarray
    multipliers: np.ndarray | float = 0.0


@dataclass(frozen=True)
class Slp:
    problem: Problem  # without friction, and with any integers fixed
    friction: Friction
    solver: Solver
    cost_unit: float
    tolerance: float  # the share of the cost that the last step may still be worth
    most_rounds: int
    label: str = "round"

    def run(self, point: Point, finish: bool = True) -> tuple[Answer, Point]:
        """Iterate from `point`. Unless `finish`, stop without making the physics exact."""
        problem, friction = self.problem, self.friction
        damping, price = FIRST_DAMPING, self.first_price(point)
        highest_price, missed_before = price * 1e4, np.inf
        last, stop, rounds = None, f"{self.most_rounds} rounds did not settle the cost", 0
        while rounds < self.most_rounds:
            if self.solver.remaining <= 0:
                stop = "the time limit was reached"
                break
            rounds += 1
            size = self._size(point.x)
            floor = damping * size / max(len(friction), 1)
            weight = self._weights(point, damping) + floor
            answer = self._subproblem(point.x, weight, price)
            if not answer.solved:
                if damping >= 1e3:
                    stop = f"the solvers failed on a round ({answer.message})"
                    break
                damping *= 100
                continue
            last, new, miss = self._split(answer)
            error = friction.error(new.x)
            logger.info(
                "%s %d: cost %s, friction error %.1e",
                self.label,
                rounds,
                f"{last.cost * self.cost_unit:,.2f}",
                error,
            )
            missed = float(np.abs(miss).sum()) if np.abs(miss).max(initial=0.0) > MISSED else 0.0
            # What the step cost in damping is what linearising may have got wrong.
            at_stake = np.maximum(weight, np.abs(new.multipliers))
            worth = float(at_stake @ np.abs(friction.residual(new.x) - miss)) / size
            settled = worth <= self.tolerance and worth * damping <= 100 * self.tolerance**2 + 1e-12
            logger.debug(
                "worth %.1e damping %.0e price %.0e missed %.1e its %d",
                worth,
                damping,
                price,
                missed,
                answer.iterations,
            )
            if settled and not missed:
                if not finish:
                    return replace(last, iterations=rounds), new
                if (exact := self.exact(last)) is not None and (
                    abs(exact.cost - last.cost) <= 10 * self.tolerance * size
                ):
                    return replace(exact, iterations=rounds), new
            if missed and (settled or missed > missed_before / 2):
                if price >= highest_price and missed > 0.999 * missed_before:
                    stop = "no nearby schedule meets the friction law, so there may be none at all"
                    point = new
                    break
                price = min(price * 10, highest_price)
            improved = self._improves(point.x, new, floor, price)
            damping = max(damping / 4, LEAST_DAMPING) if improved else damping * 10
            if settled and not missed:
                damping = max(damping, FIRST_DAMPING) * 3 if worth * damping <= 1e-12 else damping
            point, missed_before = new, missed or np.inf
        exact = self.exact(last) if last is not None and finish else None
        if exact is None:
            return Answer("not_converged", point.x, iterations=rounds, message=stop), point
        return replace(exact, status="feasible", iterations=rounds, message=stop), point

    def exact(self, answer: Answer) -> Answer | None:
        """`answer` moved onto the friction law, if that is within reach of Newton steps."""
        with self.solver.timed():
            x = make_exact(self.problem, self.friction, answer.x)
        return None if x is None else replace(answer, x=x, cost=self.problem.cost(x))

    def _size(self, x: np.ndarray) -> float:
        """The cost that tolerances refer to: one in which gains and losses do not cancel."""
        return float(np.abs(x) @ np.abs(self.problem.c + self.problem.Q @ x / 2)) + 1.0

    def first_price(self, point: Point) -> float:
        """Of missing a tangent: more than meeting it would cost with the dearest variable."""
        dearest = np.abs(self.problem.c + self.problem.Q @ point.x).max(initial=1.0)
        known = np.abs(point.multipliers).max(initial=0.0)
        return max(3 * dearest, 10 * known) if known else 100 * dearest

    def _weights(self, point: Point, damping: float) -> np.ndarray:
        """The Lagrangian's curvature; where that is negative, a share of its magnitude."""
        signed = point.multipliers * np.sign(self.friction.flow @ point.x)
        return np.maximum(signed, -min(CONCAVE * damping / FIRST_DAMPING, 1.0) * signed)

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
        return self.solver.convex(subproblem, min(self.tolerance / 10, 1e-6))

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


CONCAVE = 0.3
