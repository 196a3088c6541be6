"""The options of a solve, checked before anything is built."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

from pypsa_gas.components.arrays.grid import MAX_SEGMENT_STEPS
from pypsa_gas.components.state import State
from pypsa_gas.errors import GasError, require_choice, require_count, require_number
from pypsa_gas.model.history import FLOW_MODELS

STARTS = ("cyclic", "steady", "warmup")
RAY_GAP = 1e-3
TRANSPORT = "transport"  # PyPSA's own model, without physics

Hook = Callable[..., Any]


@dataclass(frozen=True)
class Options:
    """See `n.gas.optimize` for the meaning of each."""

    method: str = "slp"
    model: str = "dynamic"
    segment_length: float = 50.0
    start: str | State = "cyclic"
    shared_until: Any = None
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
    ray_gap: float | None = None
    corridors: bool | Mapping[str, Any] | None = None
    bound: bool = True
    friction: str = "constant"
    refine: bool = False
    finest: float = math.inf
    extra_functionality: Hook | None = None
    # The rest is set by the package, not by users.
    measured: Mapping[Any, float] | None = None  # what was given as `start`, until it is fitted
    breaks_ties: bool = True  # a study that reads only the cost need not
    of_pypsa: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        require_choice("model", self.model, [*FLOW_MODELS, TRANSPORT])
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
        if not isinstance(self.corridors, bool | Mapping | None):
            raise GasError(
                f"corridors is {self.corridors!r}. Give True, or a dict of the keywords of "
                "n.gas.convert_to_corridors."
            )
        require_number("ray_gap", self.wanted_ray_gap, "a fraction above 0, such as 0.001")
        if self.rays is not None:
            require_count("rays", self.rays, 5)
        if not isinstance(self.bound, bool):
            raise GasError(f"bound is {self.bound!r}. Give True or False.")
        self._check_pwl_grid()
        if self.published and self.method != "slp":
            raise GasError(
                f"published is an option of 'slp', not of {self.method!r}. Leave it out."
            )
        if not isinstance(self.solver_options or {}, dict):
            raise GasError(f"solver_options is {self.solver_options!r}. Give a dict.")
        if self.extra_functionality is not None and not callable(self.extra_functionality):
            raise GasError(
                f"extra_functionality is {self.extra_functionality!r}. Give a function of "
                "(n, snapshots)."
            )

    @property
    def replays(self) -> bool:
        """Whether a simulation corrects the solve."""
        return self.refine or self.friction != "constant"

    @property
    def wanted_ray_gap(self) -> float:
        return RAY_GAP if self.ray_gap is None else self.ray_gap

    @property
    def has_temporary_corridors(self) -> bool:
        return self.corridors is not None and self.corridors is not False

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
