"""The search over integers: one incumbent, one bound and one budget.

A *setting* gives each integer a value. Heuristics propose settings, and the physics is solved
exactly for each. That goes on until no setting that is left could beat the best, or until the
heuristics or the budget are at their end. The budget counts the solver's rounds and reads no clock.
Only with a time limit do the heuristics start again, with more effort each time.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pypsa_gas.optimization.methods.slp import Iterate
from pypsa_gas.optimization.scaled_problem import ScaledProblem
from pypsa_gas.optimization.search.disjunctions import Disjunctions
from pypsa_gas.solvers.program import QuadraticProgram, Solution, allowed_gap

# Yields points whose integers are settings. Each is tried before the next is asked for.
Heuristic = Callable[["Search"], Iterable[Iterate]]
Heuristics = Mapping[str, Heuristic]
# Solves the physics from a point, with the searched integers fixed as they are there.
Evaluate = Callable[["Search", Iterate], Solution]

# Each further pass over the heuristics has this many times the effort.
HARDER = 3
# A gap below this is mostly the bound's doing.
WIDE_GAP = 0.02
# A fall in cost by this share is worth going on for.
WORTHWHILE = 0.01


class Search:
    """A search over some integer `columns`. Any others are left to `evaluate`."""

    def __init__(
        self, model: ScaledProblem, columns: np.ndarray, evaluate: Evaluate, rounds: float
    ) -> None:
        """It may take so many `rounds`, but no more than a search further out has left."""
        solver, outer = model.solver, model.last_round
        self.goes_on = outer is None and math.isfinite(solver.deadline)
        self.last_round = min(solver.rounds + rounds, math.inf if outer is None else outer)
        self.model, self.columns, self._evaluate = model, columns, evaluate
        self.best = Solution("not_converged", message="no setting of the integers gave a schedule")
        self.tried: dict[bytes, Solution] = {}  # each with a bound for that setting
        self.bound = -math.inf  # of the settings that are not among those
        self.latest: np.ndarray | None = None  # where the last try ended
        self.effort = 1
        self.is_exhaustive = False  # whether every setting gets its try, whatever the budget

    @cached_property
    def root(self) -> Solution:
        return self.model.solve_root()

    @cached_property
    def disjunctions(self) -> Disjunctions:
        return Disjunctions.of(self.model)

    def is_wide(self, cost: float) -> bool:
        """Return whether a cost is so far above the bound that a long heuristic is worth it."""
        share = WIDE_GAP if self.effort == 1 else self.model.options.mip_gap
        return not cost - self.bound <= allowed_gap(cost, share) < math.inf

    @property
    def inner(self) -> ScaledProblem:
        """The problem as searches within this one get it, with the same budget."""
        return replace(self.model, last_round=self.last_round, hint=None)

    @property
    def cutoff(self) -> float:
        """The cost that a setting must be able to beat."""
        if not self.best.solved:
            return math.inf
        # The last hundredth is for the noise of what follows the search.
        return self.best.cost - allowed_gap(self.best.cost, 0.99 * self.model.options.mip_gap)

    @property
    def is_proven(self) -> bool:
        return self.bound >= self.cutoff

    @property
    def rounds_left(self) -> float:
        return self.last_round - self.model.solver.rounds

    @property
    def done(self) -> bool:
        """Whether to stop. Without any schedule, the budget does not count."""
        is_spent = self.rounds_left <= 0 and self.best.solved and not self.is_exhaustive
        return self.is_proven or is_spent or self.model.solver.remaining <= 0

    def run(self, heuristics: Heuristics) -> Solution:
        """Try what the heuristics propose, one after the other, and return the best."""
        solver = self.model.solver
        while True:
            began = solver.rounds
            for name, heuristic in heuristics.items():
                self._follow(name, heuristic)
            if (
                not self.goes_on
                or self.is_proven
                or solver.remaining <= 0
                or solver.rounds == began
            ):
                return self.answer()
            self.effort, self.last_round = HARDER * self.effort, math.inf

    def _follow(self, name: str, heuristic: Heuristic) -> None:
        for point in () if self.done else heuristic(self):
            self.try_setting(point, name)
            if self.done:
                return

    def gains(self, before: float, now: float) -> bool:
        """Return whether a fall in cost is worth going on for."""
        return not math.isnan(now) and not before - now <= allowed_gap(now, WORTHWHILE)

    def try_setting(self, point: Iterate, source: str) -> None:
        """Solve the physics for the point's setting, unless that has been tried."""
        if (key := self.key(point.x)) in self.tried:
            return
        found = self._evaluate(self, point)
        floor = math.inf if found.status == "infeasible" else found.bound
        self.tried[key] = replace(found, bound=float(np.fmax(floor, self.bound)))
        self.latest = found.x if found.x.size else point.x
        self.model.report(f"setting {len(self.tried)}, from {source}", found)
        if found.solved and not (self.best.solved and self.best.cost <= found.cost):
            self.best = found

    def is_new(self, x: np.ndarray) -> bool:
        return self.key(x) not in self.tried

    def key(self, x: np.ndarray) -> bytes:
        return np.rint(x[self.columns]).astype(np.int32).tobytes()

    @property
    def settings(self) -> np.ndarray:
        """The settings that have been tried, one in each row."""
        flat = np.frombuffer(b"".join(self.tried), dtype=np.int32)
        return flat.reshape(len(self.tried), len(self.columns))

    def raise_bound(self, bound: float, keys: Iterable[bytes] = ()) -> None:
        """Record a bound for the settings that are left, and for the tried ones with these keys."""
        self.bound = float(np.fmax(self.bound, bound))
        for key in keys:
            self.raise_bound_of(key, bound)

    def raise_bound_of(self, key: bytes, bound: float) -> None:
        known = self.tried[key]
        self.tried[key] = replace(known, bound=float(np.fmax(known.bound, bound)))

    def cheapest_untried(self, program: QuadraticProgram, nodes: int) -> np.ndarray | None:
        """Return the point of the cheapest setting that is new and may beat the best, if any.

        The searched columns must be binaries. `program` must be a relaxation, since what it proves
        of these settings raises the bound.
        """
        if self.tried:
            settings = self.settings
            rows = sparse.lil_array((len(settings), program.columns))
            rows[:, self.columns] = 1 - 2 * settings
            program = program.with_rows(rows.tocsr(), 1.0 - settings.sum(axis=1), np.inf)
        if self.best.solved:
            x = np.pad(self.best.x, (0, program.columns - len(self.best.x)))
            slopes = sparse.csr_array((program.c + program.Q @ x)[None, :])
            most = slopes @ x + self.cutoff - self.best.cost
            program = program.with_scaled_rows(slopes, -np.inf, most)
        found = self.model.solver.mixed_integer(
            program, self.model.options.mip_gap / 2, None, nodes
        )
        proven = math.inf if found.status == "infeasible" else found.bound
        self.raise_bound(float(np.minimum(proven, self.cutoff)))
        # A setting that fails once it is rounded is tried too, or it would come again and again.
        return found.x if found.x.size else None

    def answer(self) -> Solution:
        """Return the best schedule with the bound of all settings, and why any are left."""
        tried = sorted((own for own in self.tried.values() if own.solved), key=lambda s: s.cost)
        bound = min([self.bound, *(own.bound for own in self.tried.values())])
        rounds = sum(own.iterations for own in self.tried.values())
        if not self.best.solved and bound == math.inf:
            return Solution("infeasible")
        reason = self._reason(bound)
        if not self.best.solved and self.model.solver.remaining <= 0:
            return Solution("not_converged", bound=bound, iterations=rounds, message=reason)
        # The same schedule under other settings is no rival.
        gap = allowed_gap(self.best.cost, self.model.options.mip_gap)
        rivals = [b for a, b in itertools.pairwise(tried) if b.cost - a.cost > gap]
        return replace(
            self.best,
            bound=bound,
            iterations=rounds,
            unsearched=reason,
            rivals=tuple(rivals) if self.is_exhaustive else None,
        )

    def _reason(self, bound: float) -> str:
        """Return why settings are left, which matters unless the final gap is closed."""
        if self.is_proven and bound >= self.cutoff and not self.is_exhaustive:
            return "the search had closed its gap, but the correction by replay opened it again"
        if self.is_proven:
            within = (own.unsearched for own in self.tried.values() if own.bound < self.cutoff)
            return next(filter(None, within), "")
        if self.model.solver.remaining <= 0:
            return "the time limit was reached before the search had tried every setting"
        cause = "its budget was spent" if self.rounds_left <= 0 else "it found no better one"
        count = f"{len(self.tried)} setting{'s' * (len(self.tried) != 1)}"
        return (
            f"the search stopped after {count} of the integers, since {cause}. "
            "A cheaper one may exist, and with a time_limit the search goes on for that long"
        )
