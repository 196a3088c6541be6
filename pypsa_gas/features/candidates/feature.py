"""How candidates take part in the solve. Their decisions are part of every PyPSA model."""

from __future__ import annotations

from collections.abc import Callable

from pypsa_gas.features import Feature
from pypsa_gas.features.candidates.search import with_candidates
from pypsa_gas.optimization.scaled_problem import ScaledProblem
from pypsa_gas.solvers.program import Solution


class CandidateFeature(Feature):
    def search(
        self, problem: ScaledProblem, solve: Callable[[ScaledProblem], Solution]
    ) -> Solution:
        return with_candidates(problem, solve)


FEATURE = CandidateFeature()
