"""Exact physics together with candidates. A design says which of them are built.

Branch and bound on a relaxation proposes the cheapest design that it has not yet proposed, and that
design is solved exactly by itself. This goes on until the relaxation has none left that could beat
the best. So every design is either solved, or proven to be no better.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from pypsa_gas.features.pipes.direction_split import SplitFriction
from pypsa_gas.optimization.scaled_problem import ScaledProblem
from pypsa_gas.solvers.program import QuadraticProgram, Solution, row_maxima, scaled_rows

# Without a time limit, no further design is looked for after this many seconds.
SECONDS = 200.0
# With up to this many candidates, solving every design is quicker than a search over more than the
# second number of directions.
FEW_CANDIDATES, FEW_DIRECTIONS = 6, 100
# A proposal gets tangents at most this often before it is solved exactly.
MAX_CUT_ROUNDS = 10


def with_candidates(model: ScaledProblem, solve: Callable[[ScaledProblem], Solution]) -> Solution:
    """Return the best design. `solve` finds the exact schedule of one."""
    columns = model.scaling.columns(model.gas.decisions)[0]
    free = columns[model.program.low[columns] < model.program.high[columns]]
    return _Search(model, solve, free).run() if len(free) else solve(model)


class _Search:
    def __init__(
        self, model: ScaledProblem, solve: Callable[[ScaledProblem], Solution], columns: np.ndarray
    ) -> None:
        self.model, self.solve, self.columns = model, solve, columns
        self.best = Solution("not_converged", message="no choice of candidates gave a schedule")
        self.floors: dict[tuple[float, ...], float] = {}  # the bound of each design that was solved
        self.failed: set[tuple[float, ...]] = set()  # those among them that gave no schedule
        self.bound = -math.inf  # of all the others
        self.rounds = 0
        solver = model.solver
        # With a time limit, the last design must still be solved within it.
        self.until = solver.deadline - solver.remaining / 10 if model.options.time_limit else 0.0
        self.until = self.until or time.perf_counter() + SECONDS

    @property
    def remaining(self) -> float:
        return self.until - time.perf_counter()

    @property
    def cutoff(self) -> float:
        """The cost that a design must be able to beat."""
        gap = self.model.options.mip_gap * abs(self.best.cost) + 1e-6
        return self.best.cost - gap if self.best.solved else math.inf

    @property
    def done(self) -> bool:
        return self.bound >= self.cutoff or self.remaining <= 0

    def run(self) -> Solution:
        model, split = self.model, SplitFriction.of(self.model)
        first = self._proposal(model.relaxation, self.remaining / 4)
        if len(self.columns) <= FEW_CANDIDATES and len(split.binaries) > FEW_DIRECTIONS:
            while first.solved and self._try(first.x, self.bound) and not self.done:
                first = self._proposal(model.relaxation, self.remaining)
        elif not self.done:
            split = self._keeping_directions(split, first)
            while not self.done and (found := self._proposal(split.program, self.remaining)).solved:
                split = self._examine(split, found, self.bound)
            self._raise_bounds(split)
        return self._answer()

    def _raise_bounds(self, split: SplitFriction) -> None:
        """Raise the lower bound of each design that was solved, with the split relaxation.

        A local solve that fails proves nothing of its design, but the relaxation may.
        """
        for design, floor in self.floors.items():
            for _ in range(MAX_CUT_ROUNDS):
                if floor >= self.cutoff or self.remaining <= 0:
                    break
                program, gap = (
                    split.program.fixing(self.columns, np.array(design)),
                    self.model.options.mip_gap,
                )
                found = self.model.solver.mixed_integer(
                    program, gap / 2, seconds=self.remaining / 2
                )
                floor = float(
                    np.fmax(floor, math.inf if found.status == "infeasible" else found.bound)
                )
                if (
                    design not in self.failed
                    or not found.solved
                    or not (tighter := split.cut_off(found.x))
                ):
                    break
                split = tighter
            self.floors[design] = floor

    def _keeping_directions(self, split: SplitFriction, first: Solution) -> SplitFriction:
        """Find good designs quickly: those in which gas flows the way that it does in the best."""
        if first.solved:
            x = np.append(first.x, np.zeros(split.program.columns - len(first.x)))
            x[split.binaries] = split.directions(x)
            split = self._examine(split, replace(first, x=x), self.bound)
        if not self.best.solved:
            self._try(self.model.program.high)
        reserve = self.remaining / 2
        while self.best.solved and not self.done and self.remaining > reserve:
            kept = split.program.fixing(split.binaries, split.directions(self.best.x))
            found = self._search(kept, (self.remaining - reserve) / 2)
            if not found.solved or found.cost > self.cutoff + 1e-6:
                break
            split = self._examine(split, found, self.bound)
        return split

    def _proposal(self, relaxation: QuadraticProgram, seconds: float) -> Solution:
        """Search a relaxation of all that is left, which so gives its bound."""
        found = self._search(relaxation, seconds)
        proven = math.inf if found.status == "infeasible" else found.bound
        self.bound = float(np.fmax(self.bound, np.minimum(proven, self.cutoff)))
        return found

    def _search(self, program: QuadraticProgram, seconds: float) -> Solution:
        """Return the cheapest design of `program` that is new, and may beat the best."""
        if self.floors:
            designs, rows = (
                np.array(list(self.floors)),
                np.zeros((len(self.floors), program.columns)),
            )
            rows[:, self.columns] = 1 - 2 * designs
            program = program.with_rows(sparse.csr_array(rows), 1 - designs.sum(axis=1), np.inf)
        if self.best.solved:
            x = np.pad(self.best.x, (0, program.columns - len(self.best.x)))
            slopes = sparse.csr_array((program.c + program.Q @ x)[None, :])
            most, factor = slopes @ x + self.cutoff - self.best.cost, 1 / row_maxima(slopes)
            program = program.with_rows(scaled_rows(factor, slopes), -np.inf, most * factor)
        return self.model.solver.mixed_integer(
            program, self.model.options.mip_gap / 2, seconds=seconds
        )

    def _examine(self, split: SplitFriction, found: Solution, bound: float) -> SplitFriction:
        """Add the tangents that a proposal breaks. If it may still beat the best, solve it."""
        x, before = found.x, split
        for _ in range(MAX_CUT_ROUNDS):
            solution = self.model.solver.convex(split.program.fixing_integers(found.x))
            dear = solution.status == "infeasible" or solution.cost > self.cutoff + 1e-6
            # Without a new tangent, the same proposal would come again.
            if dear and split is not before:
                return split
            if not solution.solved or (tighter := split.cut_off(x := solution.x)) is None:
                break
            split = tighter
        self._try(x, bound, hinted=True)
        return split

    def _try(self, x: np.ndarray, bound: float = -math.inf, hinted: bool = False) -> bool:
        """Solve the design of x exactly, if it is new. It is known to cost at least `bound`."""
        model, design = self.model, np.round(x[self.columns]) + 0.0
        if tuple(design) in self.floors:
            return False
        fixed = replace(
            model,
            program=model.program.fixing(self.columns, design),
            relaxation=model.relaxation.fixing(self.columns, design),
            root=None,
            hint=Solution("feasible", x[: model.program.columns], bound=bound) if hinted else None,
        )
        solution = self.solve(fixed)
        self.rounds += solution.iterations
        proven = math.inf if solution.status == "infeasible" else solution.bound
        self.floors[tuple(design)] = float(np.fmax(np.fmax(proven, bound), self.bound))
        self.failed |= set() if solution.solved else {tuple(design)}
        model.report(f"design {len(self.floors)}, with {design.sum():.0f} built", solution)
        if solution.solved and not (self.best.solved and self.best.cost <= solution.cost):
            self.best = solution
        return True

    def _answer(self) -> Solution:
        bound = min([self.bound, *self.floors.values()])
        best = replace(self.best, bound=bound, iterations=self.rounds)
        if not best.solved:
            return Solution("infeasible") if bound == math.inf else best
        if self.bound < self.cutoff:
            message = (
                f"the search over candidates was stopped after {len(self.floors)} designs, so a "
                "cheaper one may exist. With a time_limit, it goes on for that long"
            )
            return replace(best, status="feasible", message=message)
        if doubtful := sum(self.floors[design] < self.cutoff for design in self.failed):
            message = (
                f"for {doubtful} cheaper choices of candidates, no schedule was found, but none "
                "was proven not to exist"
            )
            return replace(best, status="feasible", message=message)
        return best
