"""Choosing a solver for each problem, and checking what it returns."""

from __future__ import annotations

import logging
import math
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from pypsa_gas.errors import listed
from pypsa_gas.solvers.abilities import SOLVERS, Abilities, Backend
from pypsa_gas.solvers.backends import clarabel, highs, piqp
from pypsa_gas.solvers.background import TIME_IS_UP, in_background
from pypsa_gas.solvers.cost_cuts import CostCuts
from pypsa_gas.solvers.dissection import needs_dissection
from pypsa_gas.solvers.presolve import InfeasibleLimits, presolve
from pypsa_gas.solvers.program import (
    TOLERANCE,
    TYPICAL_COST,
    QuadraticProgram,
    SearchLimits,
    Solution,
    best_incumbent,
    optimality_errors,
)

logger = logging.getLogger(__name__)

# The relative duality gap that a convex solve aims for.
ACCURACY = 1e-8
# A long plan takes fifteen iterations for each further digit.
LONG_PLAN_ACCURACY = 3e-6
# A search gets this share of the time left. The rest is for completing its solution.
SEARCH_SHARE = 0.93
# So many steps of simplex take about as long as a convex solve, and so many nodes where a solver
# does not count its steps.
STEPS, NODES = 250, 20
# Tangents to quadratic costs are added at most this often in one search.
MAX_CUT_ROUNDS = 12
# The tolerance of a second search, where the first one had trickle flow.
STRICT_INTEGERS = 1e-9


# Up to this many columns, simplex is quick and a failed attempt costs next to nothing.
TINY = 3000
# Up to this many, the last digit is still cheap.
SMALL = 10_000
# Above this many, PIQP takes seconds, and so runs in a process that can be stopped.
STOPPABLE = 40_000


@dataclass(frozen=True)
class Attempt:
    """One solver with its options, to be tried on a convex program."""

    solver: str
    backend: Backend
    options: dict[str, Any] = field(default_factory=dict)

    def run(
        self, program: QuadraticProgram, accuracy: float, seconds: float, cost_scale: float
    ) -> Solution:
        """Solve the program. PIQP gets a large one in a process that can be stopped."""
        solve = partial(self.backend, program, accuracy, seconds, self.options, cost_scale)
        if self.solver != "piqp" or program.columns <= STOPPABLE:
            return solve()
        with in_background(solve) as wait:
            return wait(seconds)


@dataclass
class Solver:
    """The interface to all solvers, with the user's choice, the deadline and the time spent."""

    name: str | None = None
    options: dict[str, Any] = field(default_factory=dict)
    deadline: float = math.inf
    cost_scale: float = 1.0  # by which the cost is divided, so that the duals stay small
    # Copies of a solver share these, and so count too.
    remarks: list[str] = field(default_factory=list)
    _spent: list[float] = field(default_factory=list)
    _rounds: list[float] = field(default_factory=lambda: [0.0])
    _score: Counter[str] = field(default_factory=Counter)  # successes less failures, by solver

    @property
    def abilities(self) -> Abilities:
        return SOLVERS[self.name or "piqp"]

    def default(self) -> Solver:
        """Return the default solvers for other problems, with this deadline and time spent."""
        return replace(self, name=None, options={}, _score=Counter())

    def keeping(self, share: float) -> Solver:
        """Return the solver with a deadline that leaves this share of the time that is left."""
        spare = share * max(self.remaining, 0.0) if math.isfinite(self.deadline) else 0.0
        return replace(self, deadline=self.deadline - spare)

    @property
    def seconds(self) -> float:
        """The time spent inside solvers."""
        return sum(self._spent)

    @property
    def rounds(self) -> float:
        """The work done so far. A round is a convex solve, or a part of a branch and bound."""
        return self._rounds[0]

    @property
    def remaining(self) -> float:
        """The seconds until the deadline."""
        return self.deadline - time.perf_counter()

    @contextmanager
    def timed(self) -> Iterator[None]:
        """Count the enclosed code as time spent inside solvers."""
        started = time.perf_counter()
        try:
            yield
        finally:
            self._spent.append(time.perf_counter() - started)

    def convex(
        self,
        program: QuadraticProgram,
        accuracy: float | None = None,
        thorough: bool = True,
        rough: bool = False,
    ) -> Solution:
        """Solve with integers relaxed.

        Unless `thorough`, one solver's failure is final. With `rough`, a point that meets the
        constraints is returned as feasible if no solver proves one optimal.
        """
        self._rounds[0] += 1
        try:
            reduction = presolve(program.relaxed())
        except InfeasibleLimits:
            return Solution("infeasible", message="two limits contradict each other")
        reduced, empty = reduction.program, np.empty(0)
        if not reduced.columns:
            cost = reduced.offset
            return reduction.restore(Solution("optimal", empty, empty, empty, cost, cost))
        usual = ACCURACY if reduced.columns <= SMALL else 10 * ACCURACY
        accuracy = accuracy or (LONG_PLAN_ACCURACY if needs_dissection(reduced) else usual)
        return reduction.restore(self._try_solvers(reduced, accuracy, thorough, rough))

    @contextmanager
    def convex_in_background(
        self, program: QuadraticProgram, accuracy: float | None = None
    ) -> Iterator[Callable[[], Solution]]:
        """Yield a function that waits for the solution of `program`, begun on another core."""
        later = partial(self.convex, program, accuracy)
        # The other solvers use threads, which fill the cores and do not survive a fork.
        if self._attempts(program, False)[0].solver != "piqp":
            yield later
            return
        with in_background(partial(later, thorough=False)) as wait:

            def solution() -> Solution:
                with self.timed():
                    found = wait(self.remaining)
                return found if found.solved or found is TIME_IS_UP else later()

            yield solution

    def _try_solvers(
        self, program: QuadraticProgram, accuracy: float, thorough: bool, rough: bool
    ) -> Solution:
        """Try one solver after another, until an answer passes the checks.

        The program counts as infeasible only if two different solvers say so.
        """
        attempts, level = self._attempts(program, rough), self.cost_scale
        claims, unproven, failure = set(), None, Solution("not_converged")
        for number, attempt in enumerate(attempts if thorough else attempts[:1]):
            with self.timed():
                found = attempt.run(program, accuracy, self.remaining, level)
            solution = _verified(program, found, accuracy, self.cost_scale)
            if solution.status == "optimal":
                self._score.subtract(failed.solver for failed in attempts[:number])
                self._score[attempt.solver] += 1
                if number and self.abilities.convex and (self.name or self.options):
                    self._note_fallback(attempts[0], attempt)
                return solution
            logger.debug("%s ended %s: %s", attempt.solver, solution.status, solution.message)
            if not number:
                level = _next_cost_scale(program, found, level)
            unproven = unproven or (solution if solution.solved else None)
            # Two runs of one solver may well be wrong in the same way.
            claims |= {attempt.solver} if solution.status == "infeasible" else set()
            if len(claims) >= 2 and unproven is None:
                return solution
            if self.remaining <= 0:
                return TIME_IS_UP
            if solution.status == "unbounded" or failure.status != "unbounded":
                status = "unbounded" if solution.status == "unbounded" else "not_converged"
                failure = Solution(status, message=f"{attempt.solver}: {solution.message}")
        return unproven if rough and unproven is not None else failure

    def _note_fallback(self, first: Attempt, attempt: Attempt) -> None:
        """Tell the user, once, that a default solver took over from the one that they chose."""
        given = f" with the solver_options {listed(self.options, 10)}" * bool(self.options)
        if not self.remarks:
            self.remarks.append(
                f"The answers of {first.solver}{given} were at times too rough to pass our checks, "
                f"so {attempt.solver} with its default settings took those steps."
            )

    def mixed_integer(
        self,
        program: QuadraticProgram,
        gap: float,
        start: Solution | None = None,
        nodes: int | None = None,
        seconds: float = math.inf,
        plain: bool = False,
    ) -> Solution:
        """Solve a mixed-integer program by branch and bound, from `start` if there is one.

        The solution is that of the convex problem left by its integers, so it is checked and has
        duals.
        """
        if not program.has_free_integers:
            return self.convex(program)
        limits = SearchLimits(gap, min(seconds, self.remaining * SEARCH_SHARE), nodes, plain)
        best = start if start is not None and start.solved else None
        if (search := self.abilities.mixed_integer) is None:
            return self._mixed_integer_on_highs(program, limits, best)
        with self.timed():
            found = self._counted(search(program, limits, best.x if best else None, self.options))
        return _best_incumbent(program, best, self.with_fixed_integers(program, found), found, gap)

    def _mixed_integer_on_highs(
        self, program: QuadraticProgram, limits: SearchLimits, best: Solution | None
    ) -> Solution:
        """Solve a mixed-integer program on HiGHS, with quadratic costs by outer approximation.

        HiGHS takes no squares with integers, so each round adds more of their tangents.
        """
        deadline = time.perf_counter() + limits.seconds
        options = self.options if self.name == "highs" else {}
        cuts, quadratic = CostCuts(program), program.Q.count_nonzero() > 0
        if quadratic:
            guess = best or self.convex(program)
            if not guess.solved and guess.status != "not_converged":
                return guess
            cuts.add_around(guess.x if guess.solved else np.zeros(program.columns))
        bound = -math.inf
        for _ in range(MAX_CUT_ROUNDS):
            seconds = deadline - time.perf_counter()
            now = replace(limits, gap=limits.gap / (1 + quadratic), seconds=seconds)
            with self.timed():
                start = cuts.extended(best.x) if best else None
                found = self._counted(highs.solve_mixed(cuts.program, now, start, options))
            bound, rounded = (
                float(np.fmax(bound, found.bound)),
                self.with_fixed_integers(program, found),
            )
            if _has_trickle_flow(program, found, rounded, limits.gap):
                # So strict a search is less reliable, and its bound is not used.
                now = replace(now, seconds=deadline - time.perf_counter())
                with self.timed():
                    strict = highs.solve_mixed(cuts.program, now, start, _strict(program) | options)
                rounded = best_incumbent(rounded, self.with_fixed_integers(program, strict), found)
            best = _best_incumbent(program, best, rounded, replace(found, bound=bound), limits.gap)
            closed = best.cost - bound <= limits.gap * abs(best.cost) + 1e-6
            if best.status != "optimal" or not quadratic or closed:
                return best
            cuts.add_around(found.x, ())
            cuts.add_around(best.x, (0.003,))
        assert best is not None
        message = "the gap did not close on the quadratic costs"
        return replace(best, status="feasible", message=message)

    def _counted(self, search: Solution) -> Solution:
        self._rounds[0] += 1 + max(search.simplex_steps / STEPS, search.iterations / NODES)
        return search

    def with_fixed_integers(self, program: QuadraticProgram, found: Solution) -> Solution:
        """Return the best continuous values for the integers that a search found."""
        if not found.solved:
            return found
        return replace(self, deadline=math.inf).convex(program.fixing_integers(found.x))

    def _attempts(self, program: QuadraticProgram, rough: bool) -> list[Attempt]:
        """Return the solvers to try in turn. The user's choice and options come first."""
        simplex = program.columns <= SMALL and not program.Q.nnz
        attempts = [
            Attempt("piqp", piqp.solve),
            Attempt("clarabel", clarabel.solve),
            Attempt("highs", highs.solve_by_simplex if simplex else highs.solve),
        ]
        # On the rounds of SLP in a planning model, PIQP mostly runs out of iterations.
        handicap = 2 * (rough and self.cost_scale > 1)
        if needs_dissection(program):
            # PIQP cannot be given an ordering, and would take hours.
            attempts = [attempts[1], attempts[2]][:: 1 if clarabel.has_pardiso() else -1]
        elif program.columns <= TINY:
            attempts[1:] = attempts[:0:-1] if simplex else attempts[1:]
        elif self._score["piqp"] - handicap < self._score["clarabel"] - 1:
            attempts[:2] = attempts[1::-1]
        if rough and not simplex and not needs_dissection(program):
            # HiPO seldom solves a round that both others failed on, and can abort the process.
            attempts.pop()
        if self.abilities.convex is None or not (self.name or self.options):
            return attempts
        return [Attempt(self.name or "piqp", self.abilities.convex, self.options), *attempts]


def _strict(program: QuadraticProgram) -> dict[str, float]:
    """Return the tightest tolerance that rounding allows. Below that, simplex stalls for good."""
    bounds = np.abs(np.append(program.low, program.high))
    rounding = 100 * np.finfo(float).eps * bounds.max(initial=0.0, where=np.isfinite(bounds))
    return {"mip_feasibility_tolerance": float(np.clip(rounding, STRICT_INTEGERS, 1e-7))}


def _has_trickle_flow(
    program: QuadraticProgram, found: Solution, rounded: Solution, gap: float
) -> bool:
    """Return whether a search owes its cost to integers that are not quite whole.

    A binary of 1e-6 counts as 0, and yet opens a millionth of its limit. This trickle flow may be
    all the flow there is.
    """
    if not found.solved:
        return False
    promised = program.cost(found.x[: program.columns])
    allowed = gap * abs(promised) + TOLERANCE * (TYPICAL_COST + abs(promised))
    return not rounded.solved or rounded.cost > promised + allowed


def _best_incumbent(
    program: QuadraticProgram,
    best: Solution | None,
    rounded: Solution,
    found: Solution,
    gap: float,
) -> Solution:
    """Return the cheaper of `best` and `rounded`, as only feasible if there is trickle flow."""
    chosen = best_incumbent(best, rounded, found)
    if chosen.status == "optimal" and _has_trickle_flow(program, found, chosen, gap):
        message = "the search's solution costs more once its integers are rounded"
        return replace(chosen, status="feasible", message=message)
    return chosen


def _verified(
    program: QuadraticProgram, solution: Solution, accuracy: float, cost_scale: float = 1.0
) -> Solution:
    """Return the solution with the status that its residuals prove, whatever its solver says."""
    if not solution.solved:
        return solution
    allowed, message = max(TOLERANCE, 100 * accuracy), f"{solution.message}, with large residuals"
    # It is the clipped point that goes on, and the final check would refuse it without a retry.
    inside = np.clip(solution.x, program.low, program.high)
    clipped_well = program.violation(inside) <= max(allowed, 10 * TOLERANCE)
    if not (program.violation(solution.x) <= allowed and clipped_well):
        return Solution("not_converged", message=message)
    cost, (dual_residual, gap) = (
        program.cost(solution.x),
        optimality_errors(program, solution, cost_scale),
    )
    solution = replace(solution, x=inside, cost=cost)
    size = TYPICAL_COST + abs(cost) + abs(cost - program.offset)
    logger.debug("dual residual %.0e, unproven %.0e", dual_residual, gap / size)
    if dual_residual <= 100 * allowed and gap <= allowed * size:
        return replace(solution, bound=cost - gap)
    return replace(solution, status="feasible", message=message)


def _next_cost_scale(program: QuadraticProgram, failed: Solution, level: float) -> float:
    """Return the scale for the next attempt, in which the last one's larger duals are near 10."""
    if not failed.solved or not program.rows:
        return level
    # The duals of a run that diverged say nothing, and no true price is far above every cost.
    large = float(np.quantile(np.abs(np.nan_to_num(failed.duals[0])), 0.95))
    return max(large / 10, 1.0) if large <= 10 * np.abs(program.c).max() else level
