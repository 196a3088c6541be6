"""What every method is given."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

from pypsa_gas.solve.formulation import Formulation
from pypsa_gas.solve.matrices import Matrices
from pypsa_gas.solve.options import Options
from pypsa_gas.solve.problem import Answer, Problem
from pypsa_gas.solve.slp import Slp
from pypsa_gas.solve.solver import Solver

logger = logging.getLogger(__name__)

# The share of the cost that SLP's last step may still be worth. Small problems can afford more.
TIGHT, LOOSE, MANY_LAWS = 1e-7, 1e-4, 2500


@dataclass(frozen=True)
class Task:
    formulation: Formulation
    matrices: Matrices
    options: Options
    solver: Solver
    needs_bound: bool = True
    relaxed: Answer | None = None  # of the envelope, once it is solved and has no integers
    stage: str = ""  # put before each line of progress
    root: Answer | None = None  # of `matrices.relaxation` with its integers relaxed, if known

    def envelope(self) -> Answer:
        return self.root or self.solver.convex(self.matrices.relaxation)

    def with_matrices(self, matrices: Matrices) -> Task:
        return replace(self, matrices=matrices, root=None)

    def slp(self, problem: Problem) -> Slp:
        matrices, options = self.matrices, self.options
        tolerance = options.tolerance or (LOOSE if len(matrices.friction) > MANY_LAWS else TIGHT)
        return Slp(
            problem,
            matrices.friction,
            self.solver,
            matrices.cost_unit,
            tolerance,
            options.max_iterations,
            f"{self.stage}round",
            self.relaxed,
        )

    def report(self, what: str, answer: Answer) -> Answer:
        """Log a line of progress, and pass the answer on."""
        what = self.stage + what
        if answer.solved:
            cost = f"{answer.cost * self.matrices.cost_unit:,.2f}"
            error = self.matrices.friction.error(answer.x)
            logger.info("%s: cost %s, friction error %.1e", what, cost, error)
        else:
            logger.info("%s: %s", what, answer.status.replace("_", " "))
        return answer
