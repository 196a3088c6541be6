"""The heuristics for candidates. A design says which of them are built.

Branch and bound on a relaxation proposes the cheapest design that it has not yet proposed, and that
design is solved exactly by itself. This goes on until the relaxation has none left that could beat
the best. So every design is either solved, or proven to be no better.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pypsa_gas.features.pipes.direction_split import SplitFriction
from pypsa_gas.optimization.methods.slp import Iterate
from pypsa_gas.optimization.scaled_problem import ScaledProblem
from pypsa_gas.optimization.search.search import Search
from pypsa_gas.solvers.program import Solution

Solve = Callable[[ScaledProblem], Solution]

# The budget of the whole search, and the nodes of each branch and bound in it.
ROUNDS, NODES = 8000, 5000
# With up to this many candidates, solving every design is quicker than a search over more than the
# second number of directions.
FEW_CANDIDATES, FEW_DIRECTIONS = 6, 100
# A proposal gets tangents at most this often before it is solved exactly.
MAX_CUT_ROUNDS = 10


def with_candidates(model: ScaledProblem, solve: Solve) -> Solution:
    """Return the best design. `solve` finds the exact schedule of one."""
    columns = model.scaling.columns(model.gas.decisions)[0]
    free = columns[model.program.low[columns] < model.program.high[columns]]
    if not len(free):
        return solve(model)
    search = Search(model, free, partial(_solved, solve=solve), ROUNDS)
    split = _Split(SplitFriction.of(model))
    if len(free) <= FEW_CANDIDATES and len(split.friction.binaries) > FEW_DIRECTIONS:
        search.run({"the relaxation": _on_relaxation})
    else:
        search.run({"the relaxation": split.first, "directions": split.by_directions})
        split.raise_bounds(search)
    best = search.answer()
    doubtful = sum(not own.solved and own.bound < search.cutoff for own in search.tried.values())
    if best.solved and doubtful and search.is_proven:
        reason = (
            f"for {doubtful} cheaper choices of candidates, no schedule was found, but none was "
            "proven not to exist"
        )
        return replace(best, unsearched=reason)
    return best


def _solved(search: Search, point: Iterate, solve: Solve) -> Solution:
    """Return the best schedule of the point's design. Its other integers are tried first."""
    model, design = search.inner, np.round(point.x[search.columns]) + 0.0
    hint = Solution("feasible", point.x[: model.program.columns], bound=search.bound)
    return solve(
        replace(
            model,
            program=model.program.fixing(search.columns, design),
            relaxation=model.relaxation.fixing(search.columns, design),
            root=None,
            hint=hint if np.isfinite(hint.x).all() else None,
        )
    )


def _on_relaxation(search: Search) -> Iterator[Iterate]:
    """Propose one design after another from the plain relaxation."""
    while not search.done:
        if (x := search.cheapest_untried(search.model.relaxation, NODES * search.effort)) is None:
            return
        yield Iterate(x)


@dataclass
class _Split:
    """The heuristics on a relaxation that knows directions, which gains tangents as they go."""

    friction: SplitFriction

    def first(self, search: Search) -> Iterator[Iterate]:
        """Propose the plain relaxation's design, and if that fails, all candidates at once."""
        for point in _on_relaxation(search) if not search.tried else ():
            x = np.pad(point.x, (0, self.friction.program.columns - len(point.x)))
            x[self.friction.binaries] = self.friction.directions(x)
            yield from self._examined(search, x)
            break
        if not search.best.solved and not search.done:
            everything = np.full(search.model.program.columns, np.nan)
            everything[search.columns] = 1.0
            yield Iterate(everything)

    def by_directions(self, search: Search) -> Iterator[Iterate]:
        """Propose the cheapest of all designs that are left, which so gives their bound."""
        while not search.done:
            if (x := search.cheapest_untried(self.friction.program, NODES * search.effort)) is None:
                return
            yield from self._examined(search, x)

    def _examined(self, search: Search, proposal: np.ndarray) -> Iterator[Iterate]:
        """Add the tangents that a proposal breaks, and pass it on if it may still beat the best."""
        x, before = proposal, self.friction
        for _ in range(MAX_CUT_ROUNDS):
            solution = search.model.solver.convex(self.friction.program.fixing_integers(proposal))
            dear = solution.status == "infeasible" or solution.cost > search.cutoff + 1e-6
            # Without a new tangent, the same proposal would come again.
            if dear and self.friction is not before:
                return
            if not solution.solved or (tighter := self.friction.cut_off(x := solution.x)) is None:
                break
            self.friction = tighter
        yield Iterate(x)

    def raise_bounds(self, search: Search) -> None:
        """Raise the bound of each design that was solved.

        A local solve that fails proves nothing of its design, but the relaxation may.
        """
        solver, gap = search.model.solver, search.model.options.mip_gap
        for key, design in zip(search.tried, search.settings, strict=True):
            for _ in range(MAX_CUT_ROUNDS):
                is_over = search.rounds_left <= 0 or solver.remaining <= 0
                if is_over or search.tried[key].bound >= search.cutoff:
                    break
                program = self.friction.program.fixing(search.columns, design)
                found = solver.mixed_integer(program, gap / 2, None, NODES)
                search.raise_bound_of(
                    key, math.inf if found.status == "infeasible" else found.bound
                )
                if search.tried[key].solved or not found.solved:
                    break
                if (tighter := self.friction.cut_off(found.x)) is None:
                    break
                self.friction = tighter
