"""Exact physics with free switches and unit commitment, and the order of the heuristics."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from pypsa_gas.features import all_features
from pypsa_gas.model.linear import ABSENT, Linear
from pypsa_gas.optimization.circulation import without_circulation
from pypsa_gas.optimization.methods.coarse import Coarse
from pypsa_gas.optimization.methods.slp import Iterate
from pypsa_gas.optimization.scaled_problem import ScaledProblem
from pypsa_gas.optimization.search.branching import (
    branched,
    is_large,
    next_cheapest,
    on_relaxation,
)
from pypsa_gas.optimization.search.enumeration import every_setting
from pypsa_gas.optimization.search.rounding import by_rounding
from pypsa_gas.optimization.search.search import Heuristics, Search
from pypsa_gas.optimization.search.tangents import on_tangents
from pypsa_gas.solvers.program import QuadraticProgram, Solution

# Solves the physics from a point, for a problem whose integers are fixed.
Local = Callable[[ScaledProblem, QuadraticProgram, Iterate], tuple[Solution, Iterate]]

# The budget has the first number of rounds, or the second for each integer. It has at most the
# third over the columns.
ROUNDS, PER_INTEGER, WORK = 300, 3, 1.3e7
# While it searches, SLP gets this many rounds for a setting.
BRIEF = 15


def heuristics(local: Local) -> Heuristics:
    """Return the heuristics by name, in the order in which they run."""
    return {
        "the hint": _hinted,
        "enumeration": every_setting,
        "a simpler problem": partial(_simplified, local=local),
        "the average step": partial(_constant, local=local),
        "rounding": by_rounding,
        "the relaxation": on_relaxation,
        "tangents": on_tangents,
        "the next cheapest": next_cheapest,
    }


def solve_exactly(model: ScaledProblem, local: Local) -> Solution:
    """Return the best schedule that is found, with a bound. `local` solves one setting."""
    root = model.report("lower bound", model.solve_root())
    if not root.solved:
        return root
    model, program = replace(model, root=root), model.program
    if not program.has_free_integers:
        found = with_leaps(local, model, program.relaxed(), Iterate(root.x))
        return replace(found, bound=root.bound)

    rounds = min(model.options.max_iterations, BRIEF)
    brief = replace(model, options=replace(model.options, max_iterations=rounds))

    def evaluate(search: Search, point: Iterate) -> Solution:
        own = model if search.is_exhaustive else brief
        found = with_leaps(local, own, program.fixing_integers(point.x), point)
        return replace(found, bound=math.nan)

    free = np.flatnonzero(program.integer & (program.low < program.high))
    budget = min(max(ROUNDS, PER_INTEGER * len(free)), WORK / program.columns)
    search = Search(model, free, evaluate, budget)
    search.raise_bound(root.bound)
    return _finished(search, search.run(heuristics(local)), local)


def _finished(search: Search, best: Solution, local: Local) -> Solution:
    """Give the best setting, or else the last, all the rounds of a solve without integers."""
    model, x = search.model, best.x if best.solved else search.latest
    is_final = search.is_exhaustive or best.status in ("optimal", "infeasible")
    if is_final or x is None or model.solver.remaining <= 0:
        return best
    if not (found := with_leaps(local, model, model.program.fixing_integers(x), Iterate(x))).solved:
        return best
    return replace(found, bound=best.bound, unsearched=best.unsearched)


def with_leaps(
    local: Local, model: ScaledProblem, program: QuadraticProgram, start: Iterate
) -> Solution:
    """Return the local optimum, or one that a leap from it leads to.

    Where gas is in the way, a solve goes back to burning it for nothing. So a second leap is held.
    """
    best, point = local(model, program, start)
    if not (best.solved and model.switched_laws) or model.stage:
        return best
    rounds = best.iterations
    for is_held in (False, True):
        # Gas that goes round a station hides that its machines recycle.
        here = without_circulation(model, best).x
        if model.solver.remaining <= 0 or (x := model.leapt(here)) is None:
            break
        own = replace(program, high=np.where(is_held & (x < here), x, program.high))
        again = local(model, own, replace(point, x=x, before=None))[0]
        rounds += again.iterations
        if again.status not in ("optimal", best.status):
            continue
        if is_held:
            # The held machines have one point left, which leaves the duals undetermined.
            best = replace(best, x=again.x, cost=again.cost)
        elif again.cost < best.cost:
            best = again
    return replace(best, iterations=rounds)


def _hinted(search: Search) -> Iterator[Iterate]:
    """Propose what a search further out has found."""
    if (hint := search.model.hint) is not None:
        search.raise_bound(hint.bound)
        # A correction adds columns of its own at the end.
        columns = search.model.program.columns
        yield Iterate(np.pad(hint.x, (0, columns))[:columns])


def _simplified(search: Search, local: Local) -> Iterator[Iterate]:
    """Propose the best setting of each feature's easier problem."""
    for feature in all_features() if not search.model.stage and search.effort == 1 else ():
        simpler = feature.simplified(search.inner)
        if simpler is not None and (found := solve_exactly(simpler, local)).solved:
            yield Iterate(found.x)


def _constant(search: Search, local: Local) -> Iterator[Iterate]:
    """Propose the states that suit the average step, by a search as small as one step's."""
    model, timeline = search.inner, search.model.scaling.timeline
    if search.tried or model.stage or not is_large(model) or timeline.first.all():
        return
    switches = np.zeros(model.program.columns + 1, dtype=bool)
    for chosen in (z for kind in model.gas.switches.values() for _, z in kind.chosen):
        switches[model.scaling.columns(Linear.of(chosen.labels))] = True
    if not (switches := switches[:ABSENT]).any():
        return
    coarse = Coarse(model, timeline.chain, switches)
    if not (average := solve_exactly(coarse.model, local)).solved:
        return
    point = coarse.refined(Iterate(average.x))
    held = model.relaxation.fixing(switches, np.round(point.x[switches]))
    if not held.has_free_integers:
        yield point
    elif (committed := branched(search, held, None)).solved:
        yield Iterate(committed.x)
