"""The options of a solve, checked before anything is built."""

from __future__ import annotations

import inspect
import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import linopy
from pypsa.optimization.optimize import OptimizationAccessor

from pypsa_gas.components.grid import MAX_SEGMENT_STEPS
from pypsa_gas.components.state import State
from pypsa_gas.errors import GasError, listed, require_choice, require_package, suggest
from pypsa_gas.model.history import FLOW_MODELS
from pypsa_gas.solve.backends import OPTIONAL

METHODS = ("slp", "nlp", "pelp", "milp", "misocp", "nqp", "pwl")
EXACT_METHODS = ("slp", "nlp", "nqp")
LINOPY_METHODS = ("pelp", "milp", "pwl")
STARTS = ("cyclic", "steady", "warmup")

# The solvers of the methods that only a few can take; the first is the default.
SPECIAL_SOLVERS = {
    "nlp": ("pounce", "ipopt"),
    "misocp": ("scip", "gurobi"),
    "nqp": ("scip", "gurobi"),
}


@dataclass(frozen=True)
class Options:
    """See `optimize` for the meaning of each."""

    method: str = "slp"
    model: str = "dynamic"
    segment_length: float = 50.0
    start: str | State = "cyclic"
    keep_linepack: bool = True
    solver_name: str | None = None
    solver_options: dict[str, Any] | None = None
    time_limit: float | None = None
    mip_gap: float = 1e-4
    planes: int = 3
    overestimator: bool = True
    pwl_grid: tuple[int, int] = (9, 2)
    published: bool = False
    tighten: float = 0.0
    tolerance: float | None = None
    max_iterations: int = 100
    max_segment_steps: float = MAX_SEGMENT_STEPS
    rays: int | None = None
    ray_gap: float = 1e-3

    def __post_init__(self) -> None:
        require_choice("method", self.method, METHODS)
        require_choice("model", self.model, FLOW_MODELS)
        if not isinstance(self.start, State):
            if hasattr(self.start, "state"):
                raise GasError("start is a result. Give its state: start=result.state.")
            require_choice("start", self.start, STARTS)
        require_number("segment_length", self.segment_length, "a length in km above 0, or inf")
        require_number("max_segment_steps", self.max_segment_steps, "a number above 0")
        if self.time_limit is not None:
            require_number("time_limit", self.time_limit, "seconds above 0, or None")
        require_number("mip_gap", self.mip_gap, "a fraction, such as 0.001", zero=True)
        if isinstance(self.tighten, bool):
            raise GasError(f"tighten is {self.tighten}. Give the seconds to spend, such as 30.")
        require_number("tighten", self.tighten, "the seconds to spend, 0 or more", zero=True)
        if self.tolerance is not None:
            require_number("tolerance", self.tolerance, "a fraction above 0, such as 1e-6")
        require_count("planes", self.planes, 1)
        require_count("max_iterations", self.max_iterations, 1)
        require_number("ray_gap", self.ray_gap, "a fraction above 0, such as 0.001")
        if self.rays is not None:
            require_count("rays", self.rays, 5)
            if not self.rays % 2:
                raise GasError(f"rays is {self.rays}. Give an odd number, so that one is at rest.")
        self._check_pwl_grid()
        if self.tighten and self.method not in EXACT_METHODS:
            raise GasError(f"tighten needs an exact cost. Use it with {listed(EXACT_METHODS)}.")
        if self.published and self.method != "slp":
            raise GasError(
                f"published is an option of 'slp', not of {self.method!r}. Leave it out."
            )
        if not isinstance(self.solver_options or {}, dict):
            raise GasError(f"solver_options is {self.solver_options!r}. Give a dict.")
        self._check_solver()

    @property
    def solver(self) -> str | None:
        return self.solver_name or SPECIAL_SOLVERS.get(self.method, (None,))[0]

    @property
    def start_name(self) -> str:
        return self.start if isinstance(self.start, str) else "state"

    def _check_pwl_grid(self) -> None:
        grid = self.pwl_grid
        pair = isinstance(grid, tuple | list) and len(grid) == 2
        if not (pair and all(isinstance(k, Integral) and k >= 2 for k in grid) and grid[0] % 2):
            raise GasError(
                f"pwl_grid is {grid!r}. Give the number of points along flow, which is odd so "
                "that one is at zero, and along pressure, 2 or more: for example (9, 2)."
            )

    def _check_solver(self) -> None:
        name = self.solver
        if name is None:
            return
        known = [solver.value for solver in linopy.solvers.SolverName]
        choices = SPECIAL_SOLVERS.get(self.method, ("piqp", *known))
        if name not in choices:
            raise GasError(
                f"Method {self.method!r} has no solver {name!r}. {suggest(name, choices)}"
            )
        if name in OPTIONAL:
            require_package(*OPTIONAL[name], f"Method {self.method!r} on {name}")
        elif name not in ("piqp", "highs") and name not in linopy.available_solvers:
            raise GasError(
                f"The solver {name!r} is not installed. Install it (for most: pip install {name}), "
                f"or choose from {listed(['piqp', *linopy.available_solvers], 12)}."
            )


def require_number(name: str, value: Any, wanted: str, zero: bool = False) -> None:
    number = isinstance(value, Real) and not isinstance(value, bool) and not math.isnan(value)
    if not number or value < 0 or (value == 0 and not zero):
        raise GasError(f"{name} is {value!r}. Give {wanted}.")


def require_count(name: str, value: Any, least: int) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or value < least:
        raise GasError(f"{name} is {value!r}. Give a whole number, {least} or more.")


def split_options(given: dict[str, Any]) -> tuple[Options, dict[str, Any]]:
    """Our options, and those that are PyPSA's own."""
    ours = list(inspect.signature(Options).parameters)
    of_model = inspect.signature(OptimizationAccessor.create_model).parameters
    theirs = [name for name in of_model if name not in ("self", "snapshots", "kwargs")]
    theirs += ["assign_all_duals", "model_kwargs"]
    for name in given.keys() - {*ours, *theirs}:
        raise GasError(f"Unknown option {name!r}. {suggest(name, ours + theirs)}")
    return (
        Options(**{name: value for name, value in given.items() if name in ours}),
        {name: value for name, value in given.items() if name in theirs},
    )
