"""Branch and bound within the search, and the bound and setting that the relaxation gives."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pypsa_gas.optimization.methods.slp import Iterate
from pypsa_gas.optimization.scaled_problem import ScaledProblem
from pypsa_gas.optimization.search.commitment import lagrangian_relaxation
from pypsa_gas.optimization.search.search import Search
from pypsa_gas.solvers.program import QuadraticProgram, Solution

NODES, MIN_NODES = 400, 30
# With this gap, a branch and bound stops at its first solution.
ANY_GAP = 1e9
# Up to this many nonlinear equations, branch and bound on the whole is quick.
FEW_EQUATIONS = 300
# A proposal is searched for to this share of the open gap, which counts as at most the second.
OF_THE_GAP, WIDEST = 0.1, 0.1
# The most that the free switches times the nonlinear equations may be.
MAX_SIZE = 150_000


def is_large(model: ScaledProblem) -> bool:
    return model.equations > FEW_EQUATIONS


def on_relaxation(search: Search) -> Iterator[Iterate]:
    """Raise the bound, and propose the relaxation's best setting."""
    model = search.model
    is_hopeless = len(search.disjunctions) * model.equations > MAX_SIZE * search.effort
    if is_hopeless and search.latest is not None:
        return
    found = branched(search, model.relaxation, search.best)
    search.raise_bound(np.inf if found.status == "infeasible" else found.bound, search.tried)
    if found.solved:
        yield Iterate(found.x)


def next_cheapest(search: Search) -> Iterator[Iterate]:
    """With time to spare, propose the relaxation's other settings, which ends in a proof."""
    program = search.model.relaxation
    if search.effort == 1 or (program.high - np.minimum(program.low, 0))[search.columns].max() > 1:
        return
    for _ in range(search.effort):
        if (x := search.cheapest_untried(program, max(affordable_nodes(search), 1))) is None:
            return
        yield Iterate(x)


def part_of_the_gap(cost: float, bound: float) -> float:
    """Return the share of a cost that is small beside its gap to the bound."""
    return OF_THE_GAP * min((cost - bound) / (abs(cost) + 1e-6), WIDEST)


def worthwhile_gap(search: Search) -> float:
    """Return the share of the cost that a proposal may miss."""
    best, gap = search.best, search.model.options.mip_gap
    return (
        max(gap, part_of_the_gap(best.cost, search.bound) / search.effort) if best.solved else gap
    )


def affordable_nodes(search: Search) -> int:
    """Return how many nodes a branch and bound gets. Linepack makes simplex ever slower."""
    model = search.model
    is_coupled = model.options.model != "steady" and not model.stage and is_large(model)
    return int(
        NODES * search.effort * ((FEW_EQUATIONS / model.equations) ** 2 if is_coupled else 1)
    )


def branched(search: Search, program: QuadraticProgram, start: Solution | None) -> Solution:
    """Return the best that branch and bound finds on `program`, with its bound."""
    model, nodes, gap = search.model, affordable_nodes(search), worthwhile_gap(search)
    solver, (start, bound) = model.solver, _committed(search, program, start, gap)
    is_enough = nodes < MIN_NODES or (np.isfinite(bound) and search.effort == 1)
    if start is not None and start.solved and is_enough:
        return replace(start, bound=bound)
    plain = bool(len(search.disjunctions))
    found = solver.mixed_integer(program, gap, start, max(nodes, 1), solver.remaining / 2, plain)
    if found.status == "not_converged" and search.latest is None and solver.remaining > 0:
        # Without any setting there is no answer at all, so go on until the first.
        found = solver.mixed_integer(program, ANY_GAP)
    return replace(found, bound=float(np.fmax(found.bound, bound)))


def _committed(
    search: Search, program: QuadraticProgram, start: Solution | None, gap: float
) -> tuple[Solution | None, float]:
    """Return `start`, or a better commitment at the prices of gas, and the bound that gives."""
    model, solver, nodes = search.model, search.model.solver, NODES * search.effort
    if (
        model.stage
        or not is_large(model)
        or (rest := lagrangian_relaxation(model, program)) is None
    ):
        return start, np.nan
    # Half of the gap is left for what the prices get wrong.
    found = solver.mixed_integer(rest, gap / 2, None, nodes, solver.remaining / 2)
    if not found.solved:
        return start, np.nan
    whole = solver.with_fixed_integers(program, found)
    is_better = whole.solved and not (start and start.cost <= whole.cost)
    return whole if is_better else start, found.bound
