"""Solve, replay and correct, until the schedule holds and its tables are those of the replay."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pypsa_gas.features import all_features
from pypsa_gas.optimization.correction.agreement import OF_PRESSURE, broken_limits, disagreement
from pypsa_gas.optimization.correction.equations import (
    bound_by_duals,
    corrected,
    enclosed,
    optimistic_terms,
    with_proximal_term,
    without_switching,
)
from pypsa_gas.optimization.correction.lag import with_lag
from pypsa_gas.optimization.correction.margins import Margins
from pypsa_gas.optimization.correction.replay import Replayer
from pypsa_gas.optimization.correction.restriction import at_the_run, in_the_modes_of
from pypsa_gas.optimization.correction.terms import Terms, terms_of
from pypsa_gas.optimization.methods.newton import make_exact
from pypsa_gas.optimization.methods.slp import MANY_EQUATIONS, cost_size
from pypsa_gas.optimization.scaled_problem import ScaledProblem
from pypsa_gas.optimization.scaling import ModelSolution
from pypsa_gas.optimization.search.branching import is_large, part_of_the_gap
from pypsa_gas.optimization.settling import canonical_solution, solved_again
from pypsa_gas.optimization.small_flows import rescaled_for_light_loops, unresolved_flow
from pypsa_gas.simulation.limits import pressure_violations
from pypsa_gas.simulation.trajectory import Trajectory
from pypsa_gas.solvers.presolve import InfeasibleLimits
from pypsa_gas.solvers.program import Solution, allowed_gap, complementarity

logger = logging.getLogger(__name__)

MAX_REPLAYS = 25
# A search over integers leaves this share of a time limit for correcting its schedule.
FOR_CORRECTING = 0.2
# If a correction leaves no schedule, it goes only part of the way.
SHARES = (1.0, 0.4)
# After each replay, Newton's steps alone follow a correction if that loses less than this share of
# the cost. It grows, so that optima of nearly the same cost cannot take turns.
FREE = (1e-5, 1e-5, 1e-4, 3e-4, 1e-3, 1e-3, 1e-3, 2e-3, 2e-3, 5e-3, 5e-3, 1e-2)
# In a tight corner they can take a long way round, of more than this multiple of the correction.
FURTHEST = 4.0
# A correction is good only near its run. If a replay's disagreement has not fallen to this share of
# the last, and in any case after so many replays, the next solves are held ever closer to that.
PROGRESS, PATIENT = 0.7, 5
MIN_STIFFNESS, STIFFER = 1e-4, 4.0
# Below this share of the cost, the duals of the pipes are the damping's doing.
UNCONGESTED = 3e-4
# The slopes of the lag make each round several times as slow, so only so many equations get them.
MAX_WITH_LAG = 600
# With more, the solves are held near the run from the start. A blend's peaks need that the most.
WITHOUT_LAG, BLEND_WITHOUT_LAG = 1e-3, 5e-2
# A schedule that keeps its limits and converges slowly is accepted within the first multiple of the
# agreement asked for, and is "feasible" within the second.
ENOUGH, ROUGHLY = 2.0, 10.0
# The integers are chosen again at most this often.
MAX_SEARCHES, MAX_RIVALS = 4, 8
_NO_SWITCHING = (
    "no schedule that switches was found to hold in a fine simulation, so each free switch keeps "
    "one state throughout. Shorter snapshots may find a cheaper one"
)
_REMEDY = (
    "Shorter snapshots may help. refine=False gives the plain equations' schedule, which does not "
    "hold"
)


@dataclass(frozen=True)
class Outcome:
    model: ScaledProblem
    solution: Solution
    run: Trajectory | None = None
    terms: Terms | None = None
    margins: Margins | None = None
    # Makes `model` of the plain problem, in whatever units that is.
    correct: Callable[[ScaledProblem], ScaledProblem] = lambda plain: plain

    def completed(self, answer: ModelSolution, plain: ScaledProblem, replays: int) -> ModelSolution:
        """Return the answer of this outcome with what only its replay knows."""
        answer, run = replace(answer, replays=replays), self.run
        if run is None or not answer.solved:
            return answer
        if len(run.schedule.grid.pipes):
            states = run.initial, run.state_after(run.schedule.grid.timeline.last)
            answer = replace(answer, run=run, states=states)
        for margin in self.margins.of_features.values() if self.margins else ():
            answer = margin.priced(answer, plain.scaling)
        for feature in all_features():
            answer = feature.with_replay(answer, run)
        return answer


@dataclass
class Correction:
    plain: ScaledProblem
    replay: Replayer
    solve: Callable[[ScaledProblem], Solution]  # the method, with its search over any integers
    goes_on: bool = False  # whether a later window begins where this solve ends

    def search(self, model: ScaledProblem) -> Solution:
        """Run the method. A search over integers leaves time for correcting its schedule."""
        share = FOR_CORRECTING * model.program.has_free_integers
        return self.solve(replace(model, solver=model.solver.keeping(share)))

    def of(self, first: Solution) -> Outcome:
        """Return a schedule that holds, given the plain equations' own."""
        if first.status == "infeasible" and not self.plain.gas.grid.compressibility.is_constant:
            return self._retry_with_real_gas(first)
        if not first.solved:
            return Outcome(self.plain, first)
        return self._bounded(self.with_fixed_integers(Outcome(self.plain, first)), first)

    def _retry_with_real_gas(self, infeasible: Solution) -> Outcome:
        """Try an infeasible problem again with the most favourable compressibility.

        The plain equations' one compressibility may be all that stands in the way.
        """
        generous = Outcome(self.plain, infeasible, terms=optimistic_terms(self.plain))
        if (first := self._searched(generous)).solution.solved:
            found = self._bounded(self.with_fixed_integers(first), first.solution)
            if found.solution.solved:
                return found
        return Outcome(self.plain, infeasible)

    def _searched(self, last: Outcome, switching: bool = True) -> Outcome:
        """Run the whole method on the problem with the `last` correction."""
        terms, margins, hint = last.terms, last.margins, replace(last.solution, bound=math.nan)
        if terms is None:
            return last
        if not hint.solved:
            # What belongs to the modes and the flows of a failed schedule would bar others too.
            terms = replace(terms, others=[term for term in terms.others if term.is_limit])
            margins = margins and replace(margins, of_features={})
        model = enclosed((correct := partial(corrected, terms=terms, margins=margins))(self.plain))
        searched = model if switching else enclosed(without_switching(model))
        solution = self.search(replace(searched, hint=hint if hint.x.size else None))
        solution = solution if switching else replace(solution, row_duals=None, law_duals=None)
        return Outcome(model, solution, terms=terms, margins=margins, correct=correct)

    def with_fixed_integers(self, now: Outcome) -> Outcome:
        """Correct the equations for the integers of `now`."""
        now = replace(now, solution=canonical_solution(now.model, now.solution))
        if (rescaled := rescaled_for_light_loops(self.plain, now.solution.x)) is None:
            return self._corrected(self.plain, now)
        model = now.correct(rescaled.model)
        solution = replace(
            solved_again(model, rescaled.into(now.solution)), bound=now.solution.bound
        )
        if not solution.solved:
            return replace(now, solution=solution)
        found = self._corrected(rescaled.model, replace(now, model=model, solution=solution))
        model = found.correct(self.plain)
        return replace(found, model=model, solution=rescaled.back(found.solution, model))

    def _corrected(self, plain: ScaledProblem, now: Outcome) -> Outcome:
        earlier, fallback, doubt, x = now.terms, None, "", now.solution.x
        noise = unresolved_flow(plain.gas, is_light=plain is not self.plain)
        stiffness, last_off = _first_stiffness(plain), math.inf
        # Where solves are long, they do not polish what a search has left far from its bound.
        is_rough = is_large(plain) and now.solution.unsearched
        leeway = part_of_the_gap(now.solution.cost, now.solution.bound) if is_rough else 0.0
        for number in range(MAX_REPLAYS):
            answer = now.model.scaling.unscaled(now.solution)
            if (run := self.replay(answer)).failure is not None:
                doubt = str(run.failure)
                break
            off, by = disagreement(answer.flows, run, noise)
            broken = broken_limits(run, noise)
            logger.info("replay %d: differs by %s. %s", number + 1, by, " ".join(broken))
            if not broken and off <= (1 if number < PATIENT else ENOUGH):
                return replace(now, run=run)
            doubt = " ".join(broken) or f"The tables still differ from it by {by}."
            if not broken and off <= ROUGHLY:
                message = f"the schedule holds in a fine simulation, but its tables are {by} off"
                fallback = replace(
                    now, solution=replace(now.solution, status="feasible", message=message), run=run
                )
            if plain.solver.remaining <= 0:
                doubt = f"{doubt} The time limit was reached."
                break
            terms = terms_of(answer, run).beside(earlier, run)
            margins = Margins.of(run, now.margins, self.replay.start == "cyclic", self.goes_on)
            terms = replace(terms, others=[*terms.others, *margins.terms(plain.scaling)])
            if off > max(PROGRESS * last_off, 1.0) or number >= PATIENT:
                stiffness = min(max(STIFFER * stiffness, MIN_STIFFNESS), 1.0)
            now, last_off = replace(now, run=run, terms=terms, margins=margins), off
            free = float(np.fmax(FREE[min(number, len(FREE) - 1)], leeway))
            now = _next(plain, now, answer, number == 0, free, stiffness)
            if not now.solution.solved:
                doubt = f"{doubt} With that corrected, the solve finds none."
                break
        message = f"no schedule was found that holds in a fine simulation. {doubt} {_REMEDY}"
        failed = Solution("not_converged", x, iterations=now.solution.iterations, message=message)
        return fallback or replace(now, solution=failed)

    def _bounded(self, best: Outcome, first: Solution) -> Outcome:
        """Give the outcome its bound. With integers, that may show better ones."""
        plain, solution = self.plain, best.solution
        if best.terms is None or best.terms.are_void(plain.gas):
            if plain.program.has_free_integers:
                return _with_bound_of(first, best)
            if math.isfinite(first.bound):
                return _with_bound_of(replace(first, status="optimal"), best)
        elif plain.program.has_free_integers:
            gap, change = first.cost - first.bound, abs(solution.cost - first.cost)
            closed = allowed_gap(first.cost, plain.options.mip_gap)
            if solution.cost - first.bound <= 2 * closed and (
                solution.cost - (bound := self._relaxed_bound(best)) <= closed
            ):
                return _with_bound_of(replace(first, bound=bound), best)
            if first.rivals is not None:
                best = self._against_rivals(best, first)
            # A search that left a wider gap than the correction is worth has nothing new to find.
            is_settled = first.rivals is not None or gap > max(2 * closed, change)
            if not (solution := best.solution).solved or not is_settled:
                return self._with_best_integers(best, first)
            best = _with_bound_of(replace(first, bound=math.nan), best)
        if not solution.solved or not plain.options.bound:
            return best
        bound = bound_by_duals(plain, solution)
        if plain.equations <= MANY_EQUATIONS or _is_congested(plain, solution):
            bound = self._relaxed_bound(best)
        return replace(best, solution=replace(best.solution, bound=min(bound, solution.cost)))

    def _against_rivals(self, best: Outcome, first: Solution) -> Outcome:
        """Correct the next best settings too, as long as that could put one of them ahead."""
        change = abs(best.solution.cost - first.cost)
        for rival in (first.rivals or ())[:MAX_RIVALS]:
            if rival.cost - change >= best.solution.cost or self.plain.solver.remaining <= 0:
                break
            other = self.with_fixed_integers(Outcome(self.plain, rival))
            if other.solution.solved:
                change = np.fmax(change, abs(other.solution.cost - rival.cost))
                best = best if best.solution.cost <= other.solution.cost else other
        return best

    def _relaxed_bound(self, best: Outcome) -> float:
        model = enclosed(corrected(self.plain, best.terms, None)) if best.terms else self.plain
        return model.report("lower bound", model.solver.convex(model.relaxation)).bound

    def _with_best_integers(self, best: Outcome, first: Solution) -> Outcome:
        """Search the corrected problem for other integers, and correct for any that cost less."""
        options, integer = self.plain.options, self.plain.program.integer
        tried, last = {np.rint(first.x[integer]).astype(int).tobytes()}, best
        for _ in range(MAX_SEARCHES):
            found = (searched := self._searched(last)).solution
            if last is best:
                best = last = _with_bound_of(found, best)
            if not found.solved:
                break
            saves = best.solution.cost - found.cost > options.mip_gap * abs(found.cost)
            key = np.rint(found.x[integer]).astype(int).tobytes()
            if key in tried or (best.solution.solved and not saves):
                break
            tried.add(key)
            last = self.with_fixed_integers(searched)
            if last.solution.solved and not best.solution.cost <= last.solution.cost:
                best = last = _with_bound_of(replace(found, bound=math.nan), last)
        return best if best.solution.solved else self._without_switching(best)

    def _without_switching(self, failed: Outcome) -> Outcome:
        """Look for a schedule in which each free switch keeps one state.

        A switch sends a surge through the pipes, so a schedule without any may still hold.
        """
        if self.plain.solver.remaining <= 0 or len(self.plain.scaling.timeline) == 1:
            return failed
        if not (calm := self._searched(failed, switching=False)).solution.solved:
            return failed
        calm = self.with_fixed_integers(
            replace(calm, solution=solved_again(calm.model, calm.solution))
        )
        doubt = Solution("feasible", message=_NO_SWITCHING)
        return _with_bound_of(doubt, calm) if calm.solution.solved else failed


def _with_bound_of(search: Solution, outcome: Outcome) -> Outcome:
    """Return the outcome with the bound of a search, and with its doubt if it stopped early."""
    if not (solution := outcome.solution).solved:
        return outcome
    bound = min(search.bound, solution.cost)
    solution = replace(solution, bound=bound, unsearched=search.unsearched)
    if search.status == "feasible" and solution.status == "optimal":
        solution = replace(solution, status="feasible", message=search.message)
    return replace(outcome, solution=solution)


def _first_stiffness(plain: ScaledProblem) -> float:
    if plain.equations <= MAX_WITH_LAG:
        return 0.0
    return BLEND_WITHOUT_LAG if len(plain.gas.grid.blend) else WITHOUT_LAG


def _next(
    plain: ScaledProblem,
    last: Outcome,
    answer: ModelSolution,
    is_first: bool,
    free: float,
    stiffness: float,
) -> Outcome:
    """Return the optimum of the corrected problem, from the `last` solution and its run."""
    run, terms, margins = last.run, last.terms, last.margins
    assert run is not None and terms is not None and margins is not None
    start = replace(last.solution, x=in_the_modes_of(run, answer))
    is_small = plain.equations <= MANY_EQUATIONS
    lags = plain.equations <= MAX_WITH_LAG and _is_congested(plain, start)
    lagging = with_lag(terms, plain.gas, answer.steps, run) if lags else terms
    with suppress(InfeasibleLimits):
        model = (correct := partial(corrected, terms=lagging, margins=margins))(plain)
        # From the run, nothing moves that need not. From the solve's own point, what is at a limit
        # stays there. After the first and largest correction, that is worth a further replay
        # where those are quick.
        from_run = [] if is_first and is_small else [at_the_run(run, lagging, answer, start.x)]
        for x in [*from_run, start.x]:
            found = _by_newton_steps(plain, model, start, x, free)
            if found is not None and (is_first or _stays_near(model, found, answer, run)):
                return replace(last, model=model, solution=found, run=None, correct=correct)
    for share in SHARES:
        partly = lagging.nearer(answer, share)
        correct = partial(corrected, terms=partly, margins=margins.nearer(answer, share))
        with suppress(InfeasibleLimits):
            model = correct(plain)
            held = with_proximal_term(model, start.x, stiffness) if stiffness else model
            found = solved_again(held, start, has_ties=not stiffness)
            if found.solved or plain.solver.remaining <= 0:
                found = replace(found, cost=model.program.cost(found.x)) if found.solved else found
                return replace(last, model=model, solution=found, run=None, correct=correct)
    return replace(last, solution=Solution("infeasible", iterations=start.iterations), run=None)


def _stays_near(
    model: ScaledProblem, found: Solution, last: ModelSolution, run: Trajectory
) -> bool:
    """Return whether no pressure has moved much further than the `last` schedule was off."""
    before = last.flows
    beyond = np.maximum(pressure_violations(run)[2], 0.0)
    off = (run.pressure - before.pressure, run.packing - before.packing, beyond)
    moved = model.scaling.unscaled(found).flows.pressure - before.pressure
    sizes = [np.abs(np.nan_to_num(bar)).max(initial=0.0) for bar in (moved, *off)]
    return bool(sizes[0] <= FURTHEST * max(sizes[1:]) + OF_PRESSURE * np.nanmax(run.pressure))


def _is_congested(plain: ScaledProblem, solution: Solution) -> bool:
    """Return whether the pipes' equations have a price, so that their slopes matter."""
    return not solution.cost - bound_by_duals(plain, solution) <= UNCONGESTED * cost_size(
        plain.program, solution.x
    )


def _by_newton_steps(
    plain: ScaledProblem, model: ScaledProblem, last: Solution, x: np.ndarray, free: float
) -> Solution | None:
    """Return where Newton's steps lead from x, if by the last duals next to nothing is lost."""
    program = model.program.fixing_integers(last.x)
    with model.solver.timed():
        exact = make_exact(program, model.laws, x, model.decisions)
    if exact is None or model.leapt(exact) is not None:
        return None
    found = replace(last, x=exact, cost=program.cost(exact), bound=math.nan)
    lost = abs(found.cost - last.cost)
    if last.row_duals is not None:
        # The rows of the terms come last, and nothing is read from their duals.
        rows = plain.program.rows
        found = replace(found, row_duals=np.pad(last.row_duals[:rows], (0, program.rows - rows)))
        lost = max(lost, complementarity(program, found))
    return found if lost <= free * cost_size(program, exact) else None
