"""Which solvers get a convex program, in which order, and with the cost in which scale."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pypsa_gas.solvers.backends import clarabel, highs, piqp
from pypsa_gas.solvers.program import QuadraticProgram, Solution
from pypsa_gas.solvers.table import Backend

# Up to this many columns, simplex is quick and a failed attempt costs next to nothing.
TINY = 3000
# Up to this many, further attempts and the last digit are still cheap.
SMALL = 10_000


@dataclass(frozen=True)
class Attempt:
    name: str
    backend: Backend
    options: dict[str, Any] = field(default_factory=dict)
    rescales: bool = False  # whether the backend takes a level by which to divide the cost

    def run(
        self, program: QuadraticProgram, accuracy: float, seconds: float, price_level: float
    ) -> Solution:
        return self.backend(
            program, accuracy, seconds, self.options, *[price_level] * self.rescales
        )


def by_simplex(program: QuadraticProgram) -> list[Attempt]:
    suits = program.columns <= SMALL and not program.Q.nnz
    return [Attempt("simplex", highs.solve_by_simplex)] * suits


def default_attempts(
    program: QuadraticProgram, of_piqp: dict[str, Any], record: Counter[str], awkward: bool
) -> list[Attempt]:
    """PIQP is the quickest. Clarabel goes first if it has done better, or the program is awkward.

    Awkward are the rounds of SLP on a planning model, on which PIQP mostly runs out of iterations.
    """
    refined = {"iterative_refinement_always_enabled": True} | of_piqp
    scaled = of_piqp | {"preconditioner_scale_cost": True}
    tiny, small = program.columns <= TINY, program.columns <= SMALL
    attempts = [
        Attempt("PIQP", piqp.solve, of_piqp, rescales=True),
        *by_simplex(program) * tiny,
        Attempt("Clarabel", clarabel.solve, rescales=True),
        Attempt("refined PIQP", piqp.solve, refined, rescales=True),
        Attempt("HiPO", highs.solve),
        *by_simplex(program) * (not tiny),
        *[Attempt("scaled PIQP", piqp.solve, scaled)] * small,
    ]
    if not tiny and record["PIQP"] - 2 * awkward < record["Clarabel"] - 1:
        attempts[:2] = attempts[1::-1]
    return attempts


def price_level_of(program: QuadraticProgram, failed: Solution, level: float) -> float:
    """Return the scale for the next attempt, in which the last one's larger duals are near 10."""
    if not failed.solved or not program.rows:
        return level
    # The duals of a run that diverged say nothing, and no true price is far above every cost.
    large = float(np.quantile(np.abs(np.nan_to_num(failed.duals[0])), 0.95))
    return max(large / 10, 1.0) if large <= 10 * np.abs(program.c).max() else level
