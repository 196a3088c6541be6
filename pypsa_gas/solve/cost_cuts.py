"""Integers with quadratic costs on HiGHS, which takes only linear ones.

Each square is replaced by its tangents. They lie below it, so the search's bound holds for the
true cost, and more are added until that bound is close enough.
"""

from __future__ import annotations

import math
import time
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from pypsa_gas.errors import GasError
from pypsa_gas.solve.backends import highs
from pypsa_gas.solve.problem import Answer, Limits, Problem, better

if TYPE_CHECKING:
    from pypsa_gas.solve.solver import Solver

MOST_REFINEMENTS = 12


class CostCuts:
    """`problem` with linear costs: one more column for each square, above its tangents."""

    def __init__(self, problem: Problem) -> None:
        diagonal = problem.Q.diagonal()
        self._squared = np.flatnonzero(diagonal)
        if problem.Q.count_nonzero() > len(self._squared) or (diagonal < 0).any():
            raise GasError(
                "The objective multiplies different variables or is not convex, and HiGHS cannot "
                "take that here. Use solver_name='scip' (pip install pyscipopt) or 'gurobi'."
            )
        self._curvature = diagonal[self._squared]
        self._low, self._high = problem.low[self._squared], problem.high[self._squared]
        linear = replace(problem, Q=sparse.csr_array(problem.Q.shape))
        self.problem = linear.with_columns(np.ones(len(self._squared)), 0.0, np.inf)

    def add_around(
        self, x: np.ndarray, spreads: tuple[float, ...] = (0.01, 0.04, 0.15, 0.5)
    ) -> None:
        """Tangents at x, and at these shares of each column's range on both sides of it."""
        centre = x[self._squared]
        reach = np.minimum(self._high - self._low, 4 * np.abs(centre) + 10)
        rows = np.arange(len(centre))
        values = self.problem.columns - len(centre) + rows
        added: list[np.ndarray] = []
        for share in (0.0, *spreads, *(-s for s in spreads)):
            at = np.clip(centre + share * reach, self._low, self._high)
            new = np.all([at != earlier for earlier in added] + [at != 0], axis=0)
            added.append(at)
            slope = self._curvature * at
            entries = (
                np.append(np.ones(len(rows)), -slope),
                (np.tile(rows, 2), np.append(values, self._squared)),
            )
            cuts = sparse.csr_array(entries, shape=(len(rows), self.problem.columns))
            self.problem = self.problem.with_rows(cuts[new], (-slope * at / 2)[new], np.inf)

    def extended(self, x: np.ndarray) -> np.ndarray:
        return np.append(x, self._curvature * x[self._squared] ** 2 / 2)


def solve_with_cuts(
    problem: Problem, solver: Solver, limits: Limits, best: Answer | None, options: dict[str, Any]
) -> Answer:
    deadline = time.perf_counter() + limits.seconds
    cuts, quadratic = CostCuts(problem), problem.Q.count_nonzero() > 0
    if quadratic:
        guess = best or solver.convex(problem)
        if not guess.solved:
            return guess
        cuts.add_around(guess.x)
    bound = -math.inf
    for _ in range(MOST_REFINEMENTS):
        now = Limits(limits.gap / (1 + quadratic), deadline - time.perf_counter(), limits.nodes)
        with solver.timed():
            found = highs.solve_mixed(
                cuts.problem, now, cuts.extended(best.x) if best else None, options
            )
        bound = float(np.fmax(bound, found.bound))
        best = better(best, solver.completed(problem, found), replace(found, bound=bound))
        if (
            best.status != "optimal"
            or not quadratic
            or best.cost - bound <= limits.gap * abs(best.cost) + 1e-6
        ):
            return best
        cuts.add_around(found.x, ())
        cuts.add_around(best.x, (0.003,))
    assert best is not None
    return replace(best, status="feasible", message="the gap did not close on the quadratic costs")
