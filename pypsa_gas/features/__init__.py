"""The features of a gas network, and the interface through which the package uses them.

Each folder has its `KINDS` of element in `__init__.py`, their attributes in `attributes.csv`, and
its `FEATURE` in `feature.py`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd
    from pypsa import Network

    from pypsa_gas.components.arrays.flows import Flows
    from pypsa_gas.components.arrays.grid import Grid
    from pypsa_gas.components.editing.inputs import Elements
    from pypsa_gas.components.modes import Switch
    from pypsa_gas.components.stored.outputs import Output
    from pypsa_gas.model.duals import Duals
    from pypsa_gas.model.gas import GasModel
    from pypsa_gas.model.linear import Linear
    from pypsa_gas.optimization.correction.terms import Term
    from pypsa_gas.optimization.options import Options
    from pypsa_gas.optimization.scaled_problem import ScaledProblem
    from pypsa_gas.optimization.scaling import ModelSolution, Scaling
    from pypsa_gas.simulation.trajectory import Trajectory
    from pypsa_gas.solvers.laws import NonlinearLaw
    from pypsa_gas.solvers.program import QuadraticProgram, Solution

    Solve = Callable[[ScaledProblem], Solution]

# In the order in which they enter the model.
FOLDERS = (
    "pipes",
    "compressors",
    "valves",
    "corridors",
    "storages",
    "blends",
    "candidates",
    "plants",
)


@cache
def all_features() -> tuple[Feature, ...]:
    """Return the feature of each folder. They are imported late, since they use all the rest."""
    return tuple(import_module(f"{__name__}.{folder}.feature").FEATURE for folder in FOLDERS)


class Feature:
    """What the package asks of each feature, in the order of a solve. Override what applies.

    Units, simple duals, state and modes need no method: `Builder` records them.
    """

    # Its kinds of element that are in one of a few modes.
    switches: ClassVar[Mapping[str, Switch]] = {}
    # `explain` ranks each output `mu_x` by the input `x`. These duals have no such input.
    limits_in_words: ClassVar[Mapping[str, str]] = {}

    # The network

    def with_defaults(
        self, n: Network, kind: str, static: pd.DataFrame, given: pd.Index
    ) -> pd.DataFrame:
        """Return new elements of any kind with the defaults that follow from what was `given`."""
        return static

    def with_implied(self, n: Network, kind: str, changes: pd.DataFrame) -> pd.DataFrame:
        """Return the `changes` to elements of any kind, with those that they imply."""
        return changes

    def view(self, n: Network, options: Options) -> tuple[Network, dict[str, Any]] | None:
        """Return a copy with elements for this solve alone, and what to keep with the result."""
        return None

    def view_of(self, n: Network, kept: Mapping[str, Any]) -> Network:
        """Return the copy that `view` made, from what was `kept`, or else the network itself."""
        return n

    def fix_sizes(self, n: Network) -> None:
        """Change the inputs that go with an extendable size, just before PyPSA fixes that."""

    def meters(self, n: Network, grid: Grid) -> Iterable[tuple[str, pd.DataFrame]]:
        """Yield a mark of its own, with the rows of Generators that show what its drives draw."""
        return ()

    def check(self, n: Network, elements: Elements) -> None:
        """Refuse bad elements of any kind, beyond the rules in `attributes.csv`."""

    def check_network(self, n: Network) -> None:
        """Refuse what is wrong in PyPSA's own tables."""

    def check_grid(self, n: Network, grid: Grid) -> None:
        """Refuse what cannot be solved."""

    def nonlinear_inputs(self, grid: Grid) -> Iterable[str]:
        """Name the inputs that bring a nonlinear law other than friction."""
        return ()

    def variables_per_step(self, grid: Grid, options: Options) -> int:
        """Estimate how many variables it adds in each step."""
        return 0

    # The model

    def define(self, n: Network, gas: GasModel) -> None:
        """Add its variables and constraints."""
        for kind in self.switches:
            gas.add_switches(kind)

    def connect(self, n: Network, gas: GasModel) -> None:
        """Add the constraints that need the variables of later features."""

    def approximate(self, gas: GasModel) -> None:
        """Add the linear stand-in for its physics that the method or the options choose."""

    def drives(self, gas: GasModel) -> Iterable[tuple[pd.Index, Linear]]:
        """Yield the Generators that show what its drives draw, each with those MW."""
        return ()

    def laws(self, scaling: Scaling) -> Iterable[NonlinearLaw]:
        """Yield its nonlinear equations, over the columns of the scaled model."""
        return ()

    # The solve

    def refine(self, problem: ScaledProblem) -> tuple[ScaledProblem, Refinement] | None:
        """Return the problem with a closer stand-in, if its own lies inside the true physics."""
        return None

    def refines_model(self, grid: Grid, options: Options) -> bool:
        """Return whether `refine` may change the linopy model."""
        return False

    def restate(self, gas: GasModel) -> GasModel:
        """Return the model with the stand-in of `gas` again, after `refine` has replaced it."""
        return gas

    def search(self, problem: ScaledProblem, solve: Solve) -> Solution:
        """Return the best solution over its own decisions. `solve` takes them as they are fixed."""
        return solve(problem)

    def simplified(self, problem: ScaledProblem) -> ScaledProblem | None:
        """Return an easier problem, whose settings of the switches are a good first guess."""
        return None

    def leaps(self, scaling: Scaling, values: np.ndarray) -> Iterable[tuple[Linear, np.ndarray]]:
        """Yield variables with cheaper values to which no small step leads, or NaN to stay."""
        return ()

    def tightened_bound(
        self, problem: ScaledProblem, program: QuadraticProgram, exact: Solution
    ) -> float:
        """Return a bound that is at least that of `exact`. `program` allows every true schedule."""
        return exact.bound

    def global_optimum(
        self, problem: ScaledProblem, program: QuadraticProgram, known: float, seconds: float
    ) -> Solution | None:
        """Return a bound for steady flow, and any good point, given the `known` cost."""
        return None

    def with_true_bound(
        self, answer: ModelSolution, program: QuadraticProgram, labels: np.ndarray
    ) -> ModelSolution:
        """Return the hook's answer with a bound that holds without the stand-in.

        `program` is the unscaled model, and `labels` are those of its columns.
        """
        return answer

    # The correction by replay

    def differences(
        self, solved: Flows, run: Trajectory
    ) -> Iterable[tuple[np.ndarray, np.ndarray | float, str]]:
        """Yield by how much the solution and its replay differ, what is allowed, and the unit."""
        return ()

    def correction_terms(self, gas: GasModel, steps: slice, run: Trajectory) -> Iterable[Term]:
        """Yield the values that make its equations agree with a replay."""
        return ()

    def margin(self, run: Trajectory, last: Any, cyclic: bool) -> Margin | None:
        """Return the room to leave at its limits, given the `last` one that it returned."""
        return None

    def in_replay(self, gas: GasModel, run: Trajectory) -> Iterable[tuple[Linear, np.ndarray]]:
        """Yield its variables, each with the values that it has in a replay."""
        return ()

    def with_replay(self, answer: ModelSolution, run: Trajectory) -> ModelSolution:
        """Return the final answer with what only its replay knows."""
        return answer

    # A simulation

    def set_points(self, n: Network, grid: Grid) -> Iterable[tuple[pd.Index, np.ndarray]]:
        """Yield some of its `meters`, with the MW that follow from the user's set points."""
        return ()

    def simulated(self, n: Network, grid: Grid) -> tuple[list[Output], list[str]]:
        """Return what follows from the set points, and a sentence on each broken limit."""
        return [], []

    # The results

    def needed(self, gas: GasModel, values: np.ndarray) -> Iterable[tuple[Linear, np.ndarray]]:
        """Yield the variables for what its drives draw, each with the least that the flows need."""
        return ()

    def flows(self, gas: GasModel, values: np.ndarray, known: Mapping[str, Any]) -> dict[str, Any]:
        """Return its fields of `Flows`, from the variables' `values` and the `known` fields."""
        return {}

    def outputs(self, flows: Flows) -> Iterable[Output]:
        """Yield the outputs that follow from the flows of a solve or a simulation."""
        return ()

    def assign_solution(
        self, gas: GasModel, values: np.ndarray, flows: Flows, duals: Duals | None
    ) -> Iterable[Output]:
        """Yield the outputs that only a solve has."""
        return ()

    def open_ports(self, n: Network, grid: Grid) -> None:
        """Give PyPSA's Links the further ports that `write_ports` will need."""

    def write_ports(self, n: Network, gas: GasModel, values: np.ndarray) -> None:
        """Correct the flows that PyPSA has assigned to its own components."""

    def remarks(self, flows: Flows) -> Iterable[str]:
        """Yield a sentence on each thing in a solve or a simulation that may surprise."""
        return ()

    def summary(
        self, n: Network, answer: ModelSolution, options: Options
    ) -> tuple[dict, list[str]]:
        """Return its fields of a solve's `Result`, and further sentences for the message."""
        return {}, []

    def binding_stand_in(self, n: Network, flows: Flows) -> str:
        """Return a sentence on a size that only stands for no limit and yet binds, or nothing."""
        return ""


class Refinement(Protocol):
    """What is known of the true physics around a stand-in that lies inside it."""

    @property
    def gap(self) -> float:
        """The share of the cost that the stand-in may add."""

    def enclosed(self, problem: ScaledProblem) -> QuadraticProgram:
        """Return the problem's program with rows that the true physics meets in its place."""

    def bounded(self, problem: ScaledProblem, solution: Solution) -> Solution:
        """Return the solution with a bound, or a proof of infeasibility, for the true physics."""


class Margin(Protocol):
    """Room that a solve leaves at some limits, for what happens within a snapshot."""

    def applied(self, scaling: Scaling) -> Scaling:
        """Return the model with that room."""

    def nearer(self, answer: ModelSolution, share: float) -> Margin:
        """Return the margin that goes only this share of the way from the answer."""

    def priced(self, answer: ModelSolution, plain: Scaling) -> ModelSolution:
        """Return the answer with the margin's duals counted as those of the limits."""
