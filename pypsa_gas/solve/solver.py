"""Choosing a solver for each problem, and checking what it returns."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from pypsa_gas.solve.backends import branching_backend, highs, linopy, piqp
from pypsa_gas.solve.cost_cuts import solve_with_cuts
from pypsa_gas.solve.presolve import Contradiction, presolve
from pypsa_gas.solve.problem import (
    TOLERANCE,
    TYPICAL_COST,
    Answer,
    Limits,
    Problem,
    better,
    optimality_errors,
)

logger = logging.getLogger(__name__)

ACCURACY = 1e-8
SEARCH_SHARE = 0.93  # of the time left; the rest is for completing the answer
SMALL = 10_000  # columns, up to which further tries and the last digit are cheap

# Solvers that cannot give the duals of a quadratic problem, and so only take the others.
NOT_FOR_CONVEX = ("scip", "pounce", "ipopt")

Backend = Callable[[Problem, float, float, dict[str, Any]], Answer]


@dataclass
class Solver:
    """The user's choice of solver, the deadline, and the time spent inside solvers."""

    name: str | None = None
    options: dict[str, Any] = field(default_factory=dict)
    deadline: float = math.inf
    price_level: float = 1.0  # by which PIQP's costs are divided, so that its duals stay small
    _spent: list[float] = field(default_factory=list)  # shared with copies, which so count too

    @property
    def seconds(self) -> float:
        return sum(self._spent)

    @property
    def remaining(self) -> float:
        return self.deadline - time.perf_counter()

    @contextmanager
    def timed(self) -> Iterator[None]:
        started = time.perf_counter()
        try:
            yield
        finally:
            self._spent.append(time.perf_counter() - started)

    def convex(
        self,
        problem: Problem,
        accuracy: float | None = None,
        thorough: bool = True,
        rough: bool = False,
    ) -> Answer:
        """Solve with integers relaxed.

        Unless `thorough`, one solver's failure is final. With `rough`, a point that meets the
        constraints is returned as feasible if no solver proves one optimal.
        """
        try:
            reduction = presolve(problem.relaxed())
        except Contradiction:
            return Answer("infeasible", message="two limits contradict each other")
        reduced, empty = reduction.problem, np.empty(0)
        if not reduced.columns:
            cost = reduced.offset
            return reduction.restore(Answer("optimal", empty, empty, empty, cost, cost))
        accuracy = accuracy or (ACCURACY if reduced.columns <= SMALL else 10 * ACCURACY)
        backends = self._convex_backends(reduced)
        claims, unproven = 0, None
        for backend, options in backends if thorough else backends[:1]:
            with self.timed():
                answer = backend(reduced, accuracy, self.remaining, options)
            answer = _checked(reduced, answer, accuracy)
            if answer.status == "optimal":
                return reduction.restore(answer)
            if answer.solved:
                unproven, answer = (
                    unproven or answer,
                    Answer("not_converged", message=answer.message),
                )
            logger.debug("A solver ended %s: %s", answer.status, answer.message)
            claims += answer.status == "infeasible"
            # Two runs of one solver may well be wrong in the same way.
            if claims >= 2 and not isinstance(backend, partial) and unproven is None:
                return answer
            if self.remaining <= 0:
                return Answer("not_converged", message="the time limit was reached")
        if unproven is not None:
            return reduction.restore(unproven) if rough else replace(answer, status="not_converged")
        if thorough and answer.status == "not_converged" and self._has_no_point(reduced):
            return Answer("infeasible")
        return answer

    def mixed(
        self,
        problem: Problem,
        gap: float,
        start: Answer | None = None,
        nodes: int | None = None,
        seconds: float = math.inf,
    ) -> Answer:
        """Branch and bound for at most `seconds`, from `start` if there is one.

        The answer is that of the convex problem left by its integers, so it is checked and has
        duals.
        """
        if not problem.has_choices:
            return self.convex(problem)
        limits = Limits(gap, min(seconds, self.remaining * SEARCH_SHARE), nodes)
        best = start if start is not None and start.solved else None
        if self.name in (None, "highs", "piqp", "pounce", "ipopt"):
            options = self.options if self.name == "highs" else {}
            return solve_with_cuts(problem, self, limits, best, options)
        with self.timed():
            if self.name in ("scip", "gurobi"):
                search = branching_backend(self.name)
                found = search(problem, [], limits, best.x if best else None, self.options)
            else:
                found = linopy.solve(str(self.name), problem, gap, limits.seconds, self.options)
        return better(best, self.completed(problem, found), found)

    def completed(self, problem: Problem, found: Answer) -> Answer:
        """The best continuous values for the integers that a search found."""
        if not found.solved:
            return found
        return replace(self, deadline=math.inf).convex(problem.fixing_integers(found.x))

    def _convex_backends(self, problem: Problem) -> list[tuple[Backend, dict[str, Any]]]:
        small = problem.columns <= SMALL
        last_resort: list[tuple[Backend, dict[str, Any]]] = [(highs.solve_by_simplex, {})]
        last_resort *= small and not problem.Q.nnz
        if self.name == "highs":
            return [(highs.solve, self.options), *last_resort]
        if self.name in (None, "piqp", *NOT_FOR_CONVEX):
            own = {} if self.name in NOT_FOR_CONVEX else self.options
            first = partial(piqp.solve, price_level=self.price_level)
            refined = (first, {"iterative_refinement_always_enabled": True} | own)
            rescaled = [(piqp.solve, own | {"preconditioner_scale_cost": True})] * small
            again = [refined] * (self.price_level > 1)
            return [(first, own), *again, (highs.solve, {}), *rescaled, *last_resort]
        return [(partial(linopy.solve, str(self.name)), self.options)]

    def _has_no_point(self, problem: Problem) -> bool:
        """Interior-point solvers may fail on an infeasible problem without saying why."""
        rows, identity = problem.rows, sparse.eye_array(problem.rows)
        free = replace(problem, c=problem.c * 0, Q=problem.Q * 0, offset=0.0)
        elastic = free.with_columns(np.ones(2 * rows), 0.0, np.inf)
        elastic = replace(elastic, A=sparse.hstack([problem.A, identity, -identity], format="csr"))
        with self.timed():
            answer = _checked(elastic, piqp.solve(elastic, ACCURACY, self.remaining, {}), ACCURACY)
        return answer.solved and answer.bound > 1e-5


def _checked(problem: Problem, answer: Answer, accuracy: float) -> Answer:
    """Optimal only if the answer's own residuals prove it; feasible if it meets the constraints."""
    if not answer.solved:
        return answer
    allowed, message = max(TOLERANCE, 100 * accuracy), f"{answer.message}, with large residuals"
    if not problem.violation(answer.x) <= allowed:
        return Answer("not_converged", message=message)
    cost, (dual_residual, gap) = problem.cost(answer.x), optimality_errors(problem, answer)
    answer = replace(answer, x=np.clip(answer.x, problem.low, problem.high), cost=cost)
    size = TYPICAL_COST + abs(cost) + abs(cost - problem.offset)
    if dual_residual <= 100 * allowed and gap <= allowed * size:
        return replace(answer, bound=cost - gap)
    return replace(answer, status="feasible", message=message)
