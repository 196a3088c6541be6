"""The scaled matrices and nonlinear constraints of a model, with the solver for them."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Protocol, cast, runtime_checkable

import numpy as np
import pandas as pd
from scipy import sparse

from pypsa_gas.components.attributes import BYPASS, LINEPACK
from pypsa_gas.features import all_features
from pypsa_gas.model.gas import GasModel
from pypsa_gas.model.linear import ABSENT, Linear
from pypsa_gas.optimization.options import Options
from pypsa_gas.optimization.scaling import Scaling
from pypsa_gas.optimization.spans import OF_GAS
from pypsa_gas.solvers.laws import Laws
from pypsa_gas.solvers.program import QuadraticProgram, Solution
from pypsa_gas.solvers.solver import Solver

if TYPE_CHECKING:
    from pypsa_gas.features.pipes.law import FrictionLaw

logger = logging.getLogger(__name__)

# Cuts a window or an outage from the whole model.
Part = Callable[[Scaling], Scaling]


@runtime_checkable
class SwitchedLaw(Protocol):
    """A nonlinear law that holds only while its binary is 1, and has no tangent otherwise."""

    def floors(self, x: np.ndarray) -> sparse.csr_array:
        """Return its tangents where it holds at x, as rows that are never negative."""


@dataclass(frozen=True)
class ScaledProblem:
    """The scaled matrices and nonlinear constraints of a model.

    The exact problem is `program` with `laws`. In `relaxation`, linear rows stand for those.
    """

    program: QuadraticProgram
    laws: Laws
    relaxation: QuadraticProgram
    scaling: Scaling
    options: Options
    solver: Solver
    disjunctions: np.ndarray  # the columns of each one's binaries, padded with ABSENT
    part: Part | None = None  # how it was cut, unless it is the whole model
    root: Solution | None = None  # of `relaxation` with its integers relaxed, once it is known
    hint: Solution | None = None  # integers to try first, and a bound, from a search further out
    last_round: float | None = None  # of the budget of a search further out, if there is one
    stage: str = ""  # put before each line of progress
    quiet: bool = False  # whether to leave those lines out

    @classmethod
    def of(
        cls, whole: Scaling, options: Options, solver: Solver, part: Part | None = None
    ) -> ScaledProblem:
        scaling = whole if part is None else part(whole)
        laws, disjunctions = laws_of(scaling), _disjunctions(scaling)
        solver = replace(solver, cost_scale=scaling.cost_scale)
        return cls(
            scaling.program, laws, scaling.relaxation, scaling, options, solver, disjunctions, part
        )

    @property
    def gas(self) -> GasModel:
        return self.scaling.gas

    @property
    def cost_unit(self) -> float:
        return self.scaling.cost_unit

    @property
    def friction(self) -> FrictionLaw:
        """The first of the laws, which the paper's methods each treat in their own way."""
        return cast("FrictionLaw", self.laws.parts[0])

    @property
    def equations(self) -> int:
        """The size of the network over time, as its laws of friction and power count it."""
        return sum(len(law) for law in self.laws.parts if not law.is_nonsmooth)

    @property
    def switched_laws(self) -> list[Any]:
        """The laws that are a `SwitchedLaw`."""
        return [law for law in self.laws.parts if isinstance(law, SwitchedLaw)]

    def with_switched_laws_relaxed(self) -> ScaledProblem:
        """Return the problem with planes in place of the switched laws, to choose settings in."""
        if not (maps := self.switched_laws):
            return self
        others = tuple(law for law in self.laws.parts if all(law is not own for own in maps))
        return replace(self, program=Laws(tuple(maps)).relaxed(self.program), laws=Laws(others))

    def leapt(self, x: np.ndarray) -> np.ndarray | None:
        """Return a point beyond the local optimum x from which to go on, if a feature knows one."""
        values = self.scaling.values(x[: len(self.scaling.unit)])
        leaps = [own for feature in all_features() for own in feature.leaps(self.scaling, values)]
        return self.scaling.with_values(x, leaps) if leaps else None

    def has_unresolved_loop(self, x: np.ndarray) -> bool:
        """Return whether the error in friction leaves the flows around a loop open.

        In a tree the demands fix every flow, however small. In a loop, only friction does.
        """
        grid = self.gas.grid
        has_loop = sum(map(len, grid.arcs)) > len(grid.nodes) - grid.islands
        return has_loop and not self.friction.resolves(x)

    @property
    def carrying(self) -> np.ndarray:
        """Where `friction` has an equation, as steps by segments of the whole model."""
        return self.scaling.columns(self.gas.pipes.flow) != ABSENT

    @property
    def switch_flows(self) -> np.ndarray:
        """The columns of the flows through switches and their bypasses."""
        names = pd.Index([]).append([arcs.names for arcs in self.gas.grid.switches.values()])
        columns = self.scaling.columns(
            self.gas.build.of_pypsa("Link-p", names.append(names + BYPASS))
        )
        return columns[columns != ABSENT]

    @property
    def decisions(self) -> np.ndarray:
        """Whether each column is a user's own or PyPSA's, and not one of a gas element."""
        names = pd.Index([]).append([arcs.names for arcs in self.gas.grid.arcs])
        variables, names = self.scaling.variables, names.append([names + BYPASS, names + LINEPACK])
        ours = variables.marked(OF_GAS) | variables.marked("^(?:Link|Store)-", names)
        return ~ours[self.scaling.column_labels] & (self.scaling.column_labels != ABSENT)

    def with_program(self, program: QuadraticProgram, laws: Laws) -> ScaledProblem:
        """Return another problem in the same units, to solve on the way to this one."""
        relaxation = laws.relaxed(program)
        return replace(
            self, program=program, laws=laws, relaxation=relaxation, root=None, hint=None
        )

    def solve_root(self) -> Solution:
        return self.root or self.solver.convex(self.relaxation)

    def report(self, what: str, solution: Solution) -> Solution:
        """Log a line of progress, and pass the solution on."""
        what = self.stage + what
        if self.quiet:
            return solution
        if solution.solved:
            cost = f"{solution.cost * self.cost_unit:,.2f}"
            logger.info("%s: cost %s, friction error %.1e", what, cost, self.laws.error(solution.x))
        else:
            logger.info("%s: %s", what, solution.status.replace("_", " "))
        return solution


def laws_of(scaling: Scaling) -> Laws:
    """Return the nonlinear laws of all features."""
    return Laws(tuple(law for feature in all_features() for law in feature.laws(scaling)))


def _disjunctions(scaling: Scaling) -> np.ndarray:
    declared = scaling.gas.build.declared.disjunctions
    width = max((labels.shape[1] for labels in declared), default=0)
    padded = [
        np.pad(labels, [(0, 0), (0, width - labels.shape[1])], constant_values=ABSENT)
        for labels in declared
    ]
    return scaling.columns(Linear.of(np.vstack([np.empty((0, width), int), *padded])))
