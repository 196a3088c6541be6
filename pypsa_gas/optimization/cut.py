"""What every method is given: the model as programs and laws, with the means to solve them."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.blend import OWN_GAS
from pypsa_gas.components.attributes import BYPASS, LINEPACK
from pypsa_gas.model.gas import GasModel
from pypsa_gas.model.linear import ABSENT
from pypsa_gas.optimization.friction_law import FrictionLaw
from pypsa_gas.optimization.mixing_law import MixingLaw
from pypsa_gas.optimization.options import Options
from pypsa_gas.optimization.parts import OF_GAS
from pypsa_gas.optimization.power_law import PowerLaw
from pypsa_gas.optimization.scaling import Scaling
from pypsa_gas.solvers.laws import Laws, NonlinearLaw
from pypsa_gas.solvers.program import QuadraticProgram, Solution
from pypsa_gas.solvers.solver import Solver

logger = logging.getLogger(__name__)

# Cuts a window or an outage from the whole model.
Part = Callable[[Scaling], Scaling]


@dataclass(frozen=True)
class Cut:
    """The exact problem is `program` with `laws`. In `relaxation`, linear rows stand for those."""

    program: QuadraticProgram
    laws: Laws
    relaxation: QuadraticProgram
    scaling: Scaling
    options: Options
    solver: Solver
    part: Part | None = None  # how it was cut, unless it is the whole model
    root: Solution | None = None  # of `relaxation` with its integers relaxed, once it is known
    hint: Solution | None = None  # integers to try first, and a bound, from a search further out
    stage: str = ""  # put before each line of progress
    quiet: bool = False  # whether to leave those lines out

    @classmethod
    def of(cls, whole: Scaling, options: Options, solver: Solver, part: Part | None = None) -> Cut:
        scaling = whole if part is None else part(whole)
        laws = laws_of(scaling, options.planes)
        solver = replace(solver, price_level=scaling.price_level)
        return cls(scaling.program, laws, scaling.relaxation, scaling, options, solver, part)

    @property
    def gas(self) -> GasModel:
        return self.scaling.gas

    @property
    def cost_unit(self) -> float:
        return self.scaling.cost_unit

    @property
    def friction(self) -> FrictionLaw:
        friction = self.laws.parts[0]
        assert isinstance(friction, FrictionLaw)
        return friction

    @property
    def equations(self) -> int:
        """The size of the network over time, as its laws of friction and power count it."""
        return sum(len(law) for law in self.laws.parts if not isinstance(law, MixingLaw))

    @property
    def maps(self) -> list[PowerLaw]:
        return [law for law in self.laws.parts if isinstance(law, PowerLaw) and law.is_on_a_map]

    def with_maps_enclosed(self) -> Cut:
        """Return the problem in which to choose configurations: one at rest has no tangent."""
        if not (maps := self.maps):
            return self
        others = tuple(law for law in self.laws.parts if all(law is not own for own in maps))
        return replace(self, program=Laws(tuple(maps)).relaxed(self.program), laws=Laws(others))

    def hides_friction(self, x: np.ndarray) -> bool:
        """In a tree the demands fix every flow, however small. In a loop, only friction does."""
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

    def with_program(self, program: QuadraticProgram, laws: Laws) -> Cut:
        """Return another problem in the same units, to solve on the way to this one."""
        relaxation = laws.relaxed(program)
        return replace(
            self, program=program, laws=laws, relaxation=relaxation, root=None, hint=None
        )

    def unblended(self) -> Cut:
        """Return the problem without any injected gas, and so without the law of mixing."""
        blend, held = self.gas.blend, np.zeros(self.program.columns + 1, dtype=bool)
        assert blend is not None
        foreign = self.gas.grid.blend.injections.gas.to_numpy() != OWN_GAS
        parts = [part for parts, *_ in blend.mixing.measures for part in parts]
        for variable in (blend.delivered[:, foreign], *parts):
            held[self.scaling.columns(variable)] = True
        held = held[:ABSENT]

        def without_them(program: QuadraticProgram) -> QuadraticProgram:
            # Their own balances go too, so that what the pipes begin with counts as the own gas.
            others = abs(program.A) @ ~held > 0
            return program.only_rows(others).fixing(held, np.zeros(held.sum()))

        return replace(
            self,
            program=without_them(self.program),
            relaxation=without_them(self.relaxation),
            laws=Laws(tuple(law for law in self.laws.parts if not isinstance(law, MixingLaw))),
            root=None,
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


def laws_of(scaling: Scaling, planes: int) -> Laws:
    """Friction comes first, which is where the methods that write it their own way look."""
    gas = scaling.gas
    laws: list[NonlinearLaw] = [FrictionLaw.of(scaling, planes)]
    if (drives := gas.drives) is not None:
        works = (work for work in drives.works if (scaling.columns(work.power) != ABSENT).any())
        laws += [PowerLaw.of(scaling, work) for work in works]
    if gas.blend is not None and gas.blend.mixing.products:
        laws.append(MixingLaw.of(scaling, gas.blend.mixing))
    return Laws(tuple(laws))
