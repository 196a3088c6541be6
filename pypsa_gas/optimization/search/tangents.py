"""Better settings from branch and bound on the laws' tangents at a schedule.

The tangents are good only near their point. So with few switches, a proposal that fails halves the
number that may change. With many, only a neighbourhood is free: those whose duals promise most, and
those beside them.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from pypsa_gas.optimization.methods.slp import Iterate, first_penalty, with_tangents
from pypsa_gas.optimization.scaled_problem import ScaledProblem
from pypsa_gas.optimization.search.branching import (
    MIN_NODES,
    affordable_nodes,
    branched,
    worthwhile_gap,
)
from pypsa_gas.optimization.search.disjunctions import Disjunctions
from pypsa_gas.optimization.search.search import Search
from pypsa_gas.solvers.program import QuadraticProgram, Solution, allowed_gap

# A neighbourhood has about this many switches, and reaches this many beyond each of its centres.
SIZE, REACH = 25, 2
# The search ends after this many tries in a row that gain nothing, or more with many switches.
MIN_PATIENCE, MAX_PATIENCE = 3, 15
# After a gain, this many switches may change next. The radius is given up after so many failures.
NEAR, MAX_FAILURES = 4, 5


def on_tangents(search: Search) -> Iterator[Iterate]:
    """Propose settings for as long as they gain."""
    switches, size = len(search.disjunctions), SIZE * math.sqrt(search.effort)
    if switches and affordable_nodes(search) < MIN_NODES and search.best.solved:
        return
    if switches > 2 * size:
        yield from _by_neighbourhoods(search, int(size))
        return
    yield from _towards_a_schedule(search)
    yield from _within_a_radius(search)


def _towards_a_schedule(search: Search) -> Iterator[Iterate]:
    """While no setting has given a schedule, go on from where the last try ended."""
    for _ in range(MIN_PATIENCE * search.effort):
        if search.best.solved or (x := search.latest) is None:
            return
        found = branched(search, *_linearised(search.model, x))
        if not (found.solved and search.is_new(found.x)):
            return
        yield Iterate(found.x[: len(x)])


def _within_a_radius(search: Search) -> Iterator[Iterate]:
    disjunctions, failures = search.disjunctions, 0
    radius = len(disjunctions)
    while (before := search.best).solved and not search.done:
        program, start = _linearised(search.model, before.x)
        found = branched(search, _within(program, disjunctions, before.x, radius), start)
        if is_tried := _promises(search, start, found):
            yield Iterate(found.x[: len(before.x)])
        if search.gains(before.cost, search.best.cost):
            radius = min(radius, max(disjunctions.changed(before.x, found.x), NEAR))
            continue
        is_small = not start.cost - found.cost > allowed_gap(found.cost, worthwhile_gap(search))
        if search.best is before and is_small and found.status == "optimal":
            return
        if search.best is before or is_small:
            radius = (disjunctions.changed(before.x, found.x) if is_tried else radius) // 2
        failures += 1
        if (len(disjunctions) and not radius) or failures >= MAX_FAILURES:
            return


def _by_neighbourhoods(search: Search, size: int) -> Iterator[Iterate]:
    """A proposal that fails gets a second try from its own point."""
    model, disjunctions = search.model, search.disjunctions
    rng, visits = np.random.default_rng(search.effort), np.zeros(len(disjunctions))
    steps = 1 if model.stage else len(model.scaling.timeline)
    patience = np.clip(len(disjunctions) / steps / SIZE, MIN_PATIENCE, MAX_PATIENCE)
    x, fruitless = search.best.x if search.best.solved else search.latest, 0
    while x is not None and fruitless < patience * search.effort and not search.done:
        if not search.is_wide((before := search.best).cost):
            return
        program, start = _linearised(model, x)
        if start.solved:
            weight = 0.1**visits * rng.uniform(0.3, 1.0, len(visits))
            visits += (near := _neighbourhood(disjunctions, start, weight, size))
            held = disjunctions.binary[~near[disjunctions.group]]
            program = program.fixing(held, np.round(x[held]))
        found = branched(search, program, start)
        if is_tried := _promises(search, start, found):
            yield Iterate(found.x[: len(x)])
        fruitless = 0 if search.gains(before.cost, search.best.cost) else fruitless + 1
        goes_on = is_tried and search.best is before and x is before.x
        x = search.latest if goes_on or not search.best.solved else search.best.x


def _promises(search: Search, start: Solution, found: Solution) -> bool:
    """Return whether a setting is new, and on the tangents cheaper than the `start`."""
    least = allowed_gap(found.cost, search.model.options.mip_gap / 2)
    return found.solved and search.is_new(found.x) and not start.cost - found.cost <= least


def _within(
    program: QuadraticProgram, disjunctions: Disjunctions, x: np.ndarray, radius: int
) -> QuadraticProgram:
    """Return the program in which at most `radius` switches leave the modes that they have in x."""
    if radius >= len(disjunctions):
        return program
    kept = np.zeros((1, program.columns))
    kept[0, disjunctions.binary] = np.round(x[disjunctions.binary])
    return program.with_rows(sparse.csr_array(kept), len(disjunctions) - radius, np.inf)


def _linearised(model: ScaledProblem, x: np.ndarray) -> tuple[QuadraticProgram, Solution]:
    """Return the program with tangents at x, and its solution with the integers of x.

    Machines that are at rest have planes instead.
    """
    enclosed, point = model.with_switched_laws_relaxed(), Iterate(x)
    program = enclosed.program
    for law in model.switched_laws:
        program = program.with_rows(law.floors(x), 0.0, np.inf)
    program = with_tangents(program, enclosed.laws, point, first_penalty(program, point))
    fixed = program.fixing_integers(np.pad(x, (0, program.columns - len(x))))
    return program, model.solver.convex(fixed, 1e-6, rough=True)


def _neighbourhood(
    disjunctions: Disjunctions, fixed: Solution, weight: np.ndarray, size: int
) -> np.ndarray:
    """Return which switches are near those that hold up the cost of a solve with `fixed` modes."""
    duals, chosen = fixed.duals[1][disjunctions.binary], fixed.x[disjunctions.binary]
    gain = np.bincount(disjunctions.group, duals * chosen) - duals[disjunctions.least(duals)]
    # Each switch gets the rank of the best centre within its reach.
    rank = np.argsort(np.argsort(gain * weight)) + 1.0
    for _ in range(REACH):
        rank = (disjunctions.neighbours * rank).max(axis=1).toarray().ravel()
    return np.asarray(rank >= np.sort(rank)[-size])
