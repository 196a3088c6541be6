"""The problem of power and gas together: check, build, cut, solve and write back.

PyPSA's model is built once, and the user's `extra_functionality` is called once. A warm-up only
states our own equations anew inside that model, and a correction only changes its matrices.
"""

from __future__ import annotations

import inspect
import logging
import math
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import psutil
import pypsa
from pypsa.optimization.optimize import OptimizationAccessor

from pypsa_gas.components.arrays.demand import check_islands_have_supply
from pypsa_gas.components.arrays.grid import Grid, build_grid
from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.attributes import KIND_COLUMN
from pypsa_gas.components.editing.checks import check_network
from pypsa_gas.components.editing.pypsa_attributes import refuse_unsupported
from pypsa_gas.components.state import State, of_chain, on_grid, sections_on_grid, starting_from
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.record import transaction
from pypsa_gas.components.stored.transport import resize_transport
from pypsa_gas.errors import GasError, GasWarning, require_choice, require_number, suggest
from pypsa_gas.features import all_features
from pypsa_gas.model.builder import Builder
from pypsa_gas.model.gas import GasModel, add_gas
from pypsa_gas.model.history import History
from pypsa_gas.optimization.correction.loop import Correction
from pypsa_gas.optimization.correction.replay import Replayer
from pypsa_gas.optimization.measured_start import Measured, fitted_start
from pypsa_gas.optimization.methods.catalogue import (
    METHODS,
    check_method,
    require_laws,
    solver_name,
    with_solvers_limits,
)
from pypsa_gas.optimization.options import TRANSPORT, Hook, Options
from pypsa_gas.optimization.prices import with_settled_prices
from pypsa_gas.optimization.rules import remembered_rules
from pypsa_gas.optimization.scaled_problem import Part, ScaledProblem
from pypsa_gas.optimization.scaling import ModelSolution, Scaling
from pypsa_gas.optimization.shared_past import shared, with_shared_past, with_shared_prices
from pypsa_gas.optimization.solving import checked_solution, solve
from pypsa_gas.optimization.write import warn_if_unphysical, write_solution
from pypsa_gas.patches import copy_sharing_series, quiet_pypsa, up_to_date
from pypsa_gas.physics.friction import friction_law
from pypsa_gas.result import Result, save_result
from pypsa_gas.solvers.presolve import InfeasibleLimits
from pypsa_gas.solvers.solver import Solver

if TYPE_CHECKING:
    from pypsa import Network

logger = logging.getLogger(__name__)

# The variables of each component in one step, and what each takes at the peak of a solve at least.
VARIABLES = {"Generator": 1, "Link": 1, "Line": 1, "Store": 2, "StorageUnit": 3}
BYTES_PER_VARIABLE = 2500


def optimize(
    n: Network,
    snapshots: Any = None,
    *,
    method: str = "slp",
    model: str = "dynamic",
    segment_length: float = 50,
    start: str | State | Mapping[str, float] | pd.Series = "cyclic",
    solver_name: str | None = None,
    solver_options: dict[str, Any] | None = None,
    extra_functionality: Hook | None = None,
    time_limit: float | None = None,
    corridors: bool | Mapping[str, Any] = False,
    refine: bool = True,
    **options: Any,
) -> Result:
    """See `GasAccessor.optimize`."""
    given = {
        key: value for key, value in locals().items() if key not in ("n", "snapshots", "options")
    }
    started = time.perf_counter()
    problem = Problem.checked(n, Timeline.of(n, snapshots), checked_options(**given, **options))
    with transaction(n):
        if frames.has_gas(n):
            resize_transport(n)
        problem.build()
        result = problem.write(problem.solve())
        seconds = time.perf_counter() - started
        # Checking the network counts as building.
        build = seconds - result.timings["solve"] - result.timings["write"]
        result = replace(result, seconds=seconds, timings=result.timings | {"build": build})
        rules = remembered_rules(n, problem.options)
        save_result(n, result, problem.grid.timeline, rules=rules, **problem.temporary)
    warn_if_unphysical(result)
    return result


def optimize_and_refine(
    n: Network, snapshots: Any = None, *, finest: float = 5, **options: Any
) -> Result:
    """See `GasAccessor.optimize_and_refine`."""
    require_number("finest", finest, "a length in km above 0")
    if not checked_options(**options).refine:
        raise GasError(
            "Only 'slp' and 'nlp' can be refined. Choose one of those methods, and leave out "
            "published and refine."
        )
    return optimize(n, snapshots, finest=finest, **options)


def measured_state(n: Network, snapshots: Any, measured: Measured, **options: Any) -> State:
    """Return the steady state that fits measured pressures best, for a simulation."""
    timeline, checked = Timeline.of(n, snapshots), checked_options(**options)
    state, note = fitted_start(n, timeline, measured, checked, Problem.checked)
    logger.info(note)
    return state


def checked_options(**given: Any) -> Options:
    """Sort a user's keywords into our options and PyPSA's, and refuse the rest."""
    ours = [
        f.name for f in fields(Options) if f.name not in ("of_pypsa", "measured", "breaks_ties")
    ]
    of_model = inspect.signature(OptimizationAccessor.create_model).parameters
    theirs = [name for name in of_model if name not in ("self", "snapshots", "kwargs")]
    theirs += ["assign_all_duals", "model_kwargs"]
    for name in given.keys() - {*ours, *theirs}:
        raise GasError(f"Unknown option {name!r}. {suggest(name, ours + theirs)}")
    require_choice("method", method := given.get("method", "slp"), METHODS)
    refine = given.get("refine", True)
    # The other methods are there to solve the plain equations.
    refine = refine if METHODS[method].takes_laws and not given.get("published") else False
    if given.get("model") == TRANSPORT:
        refine, given = False, given | {"friction": None, "start": "cyclic", "corridors": False}
    given |= {"refine": refine, "friction": friction_law(given.get("friction"), refine)}
    measured = None
    if isinstance(given.get("start"), Mapping | pd.Series):
        measured, given = dict(given["start"].items()), given | {"start": "steady"}
    options = Options(
        measured=measured,
        **{name: value for name, value in given.items() if name in ours},
        of_pypsa={name: value for name, value in given.items() if name in theirs},
    )
    options = with_solvers_limits(options, "mip_gap" in given)
    check_method(options)
    return options


class Problem:
    """A network's gas physics on a grid, and the steps from there to a filled network."""

    gas: GasModel  # once it is built

    def __init__(
        self,
        n: Network,
        grid: Grid,
        options: Options,
        end: State | None = None,
        refilled: bool = False,
    ) -> None:
        """See `History` for `end` and `refilled`. The time limit runs from now."""
        self.n, self.grid, self.options, self.end, self.refilled = n, grid, options, end, refilled
        self.deadline = time.perf_counter() + (options.time_limit or math.inf)
        self.part: Part | None = None  # what to cut from the model, if not all of it
        # Of a window: the state that it begins in, unless that is the model's own start, and
        # whether another window follows.
        self.opening: State | None = None
        self.goes_on = False
        self.users_own: set[str] = set()  # the names that `extra_functionality` has added
        self.settles_prices = True
        self.notes: list[str] = []  # on the options, for the result's message
        self._scaling: Scaling | None = None
        self.temporary: dict[str, Any] = {}  # what to keep with the result of temporary corridors
        self._seconds = dict.fromkeys(("build", "solve", "solver", "write"), 0.0)

    @classmethod
    def checked(cls, n: Network, timeline: Timeline, options: Options) -> Problem:
        """Return the problem of a network that has passed every check. It is not changed."""
        notes: list[str] = []
        if options.shared_until is not None:
            timeline, notes = with_shared_past(n, timeline, options.shared_until)
            for note in notes:
                warnings.warn(note, GasWarning, stacklevel=2)
        if options.measured is not None:
            start, note = fitted_start(n, timeline, options.measured, options, cls.checked)
            options, notes = replace(options, start=start, measured=None), [*notes, note]
        problem = cls._checked(n, timeline, options)
        problem.notes, problem.part = notes, None if timeline.leader is None else shared
        return problem

    @classmethod
    def _checked(cls, n: Network, timeline: Timeline, options: Options) -> Problem:
        if options.model == TRANSPORT:
            return cls(n, build_grid(_without_gas(n), timeline, math.inf), options)
        view, temporary = n, dict[str, Any]()
        for feature in all_features():
            view, kept = feature.view(view, options) or (view, {})
            temporary |= kept
        if view is n and not frames.has_gas(n):
            raise GasError(
                "The network has no gas nodes. Add some with n.gas.add('Node', ...), give "
                "corridors=True for its pipeline Links, or convert them with "
                "n.gas.convert_to_corridors() or n.gas.convert_links()."
            )
        problem = cls(n, _checked_grid(view, timeline, options), options)
        problem.temporary = temporary
        return problem

    def build(self) -> None:
        """Build PyPSA's model, and add the gas equations and the user's own."""
        _require_memory(self.n, self.grid, self.options)
        with self._timed("build"):
            _create_model(self.n, self.grid.timeline, self.options.of_pypsa)
            self.add_physics(self.options.start)
            if self.options.extra_functionality is not None:
                before = {*self.n.model.variables, *self.n.model.constraints}
                self.options.extra_functionality(self.n, self.grid.timeline.snapshots)
                self.users_own = {*self.n.model.variables, *self.n.model.constraints} - before
            self.gas.apply_rules_on_drives()

    def add_physics(self, start: str | State) -> None:
        """Add the gas network to `n.model`: the paper's (28) and (30), with a method's (13)."""
        if any(
            name in self.n.model.variables
            for name in ("Bus-pressure", "gas_corridor_flow", "gas_storage_fuel")
        ):
            raise GasError(
                "This model already has gas physics. Use n.gas.optimize or "
                "pypsa_gas.extra_functionality, and only once."
            )
        build = replace(
            Builder.of(self.n.model, self.grid.timeline), corrected=self.options.replays
        )
        self._state(build, self.grid, self.options, start)

    @property
    def scaling(self) -> Scaling:
        """The whole model as it now stands."""
        if self._scaling is None or self._scaling.gas is not self.gas:
            self._scaling = Scaling.of(self.gas)
        return self._scaling

    def scaled(self, options: Options) -> ScaledProblem:
        """Return the model as it now stands, as scaled matrices and laws with their solver."""
        solver = Solver(solver_name(options), dict(options.solver_options or {}), self.deadline)
        return ScaledProblem.of(self.scaling, options, solver, self.part)

    def solve(self) -> ModelSolution:
        """Solve the built problem, after its warm-up if it has one. The network is not changed."""
        if self.options.start == "warmup" and self.options.model != "steady":
            if not (warm := self.warm_up()).solved:
                return warm
            self._restate(self.grid, self.options, warm.state)
        return self._solve_with(self.options)

    def write(self, answer: ModelSolution) -> Result:
        """Fill the network as `n.optimize` does, or clear it of an earlier solution."""
        answer = replace(answer, remarks=(*answer.remarks, *self.notes))
        with self._timed("write"):
            result = write_solution(self.n, self.grid.timeline, answer, self.options)
        return replace(result, segments=len(self.grid.segments), timings=dict(self._seconds))

    def warm_up(self) -> ModelSolution:
        """Run the horizon twice with exact dynamic physics, and return the second run."""
        main = self.options
        start: str | State = "steady"
        options = Options(
            segment_length=main.segment_length,
            friction=main.friction,
            refine=main.refine,
            bound=False,
        )
        # The solver of an integer or nonlinear method may not suit SLP.
        if main.method in ("slp", "pelp"):
            options = replace(
                options, solver_name=main.solver_name, solver_options=main.solver_options
            )
        for _ in range(2):
            self._restate(self.grid, options, start)
            if not (found := self._solve_with(options)).solved:
                reason = found.message or found.status
                return ModelSolution("not_converged", f"the warm-up has no solution ({reason})")
            start = found.state
        return found

    def _state(self, build: Builder, grid: Grid, options: Options, start: str | State) -> None:
        state = start if isinstance(start, State) else None
        grid = grid if state is None else starting_from(state, grid)
        # Until a warm-up has given its state, a steady start stands in for it.
        start = "steady" if options.model == "steady" or start == "warmup" else start
        with quiet_pypsa():
            n, model = self.n, options.model
            if model == TRANSPORT:
                n, model = _without_gas(n), "steady"
            history = History(model, start, options.keep_linepack, self.end, self.refilled, state)
            method = METHODS[options.method]
            self.gas = add_gas(n, build, grid, history, options, method.formulation, method.exact)

    def _restate(self, grid: Grid, options: Options, start: str | State) -> None:
        with self._timed("build"):
            self._state(self.gas.build.anew(), grid, options, start)

    def _solve_with(self, options: Options) -> ModelSolution:
        try:
            with self._timed("build"):
                scaled = self.scaled(options)
        except InfeasibleLimits:
            return ModelSolution("infeasible")
        with self._timed("solve"):
            scaled, found = solve(scaled, self._correction(scaled))
            found = with_settled_prices(scaled, found) if self.settles_prices else found
            found = with_shared_prices(self.n, found) if self.part is shared else found
        self._seconds["solver"] += scaled.solver.seconds
        return found

    def _correction(self, scaled: ScaledProblem) -> partial[Correction] | None:
        """Return the correction by replay, or None if it is off or there are no pipes."""
        options, start, grid = scaled.options, self.opening or self.gas.history.start, self.gas.grid
        if not options.replays or not len(grid.segments):
            return None
        if isinstance(start, State) and len(scaled.scaling.timeline) < len(grid.timeline):
            start = of_chain(start, int(grid.timeline.chain[scaled.scaling.steps.start]))
        start = self.gas.history.tanks or start if options.model == "steady" else start
        replay = Replayer(self.n, options.model, start, options.refine, options.finest)
        return partial(Correction, replay=replay, solve=checked_solution, goes_on=self.goes_on)

    @contextmanager
    def _timed(self, step: str) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self._seconds[step] += time.perf_counter() - started


def _without_gas(n: Network) -> Network:
    """Return a copy in which the gas elements are the plain components that hold them."""
    plain = copy_sharing_series(n)
    for c in plain.components:
        c.static = c.static.drop(columns=KIND_COLUMN, errors="ignore")
    return plain


def _checked_grid(n: Network, timeline: Timeline, options: Options) -> Grid:
    check_network(n)
    limit = options.max_segment_steps
    if options.method == "pwl":
        # Each grid cell takes about as much memory as a whole segment does in other methods.
        limit /= (options.pwl_grid[0] - 1) * (options.pwl_grid[1] - 1)
    grid = build_grid(n, timeline, options.segment_length, limit / max(options.planes / 10, 1))
    grid = replace(grid, friction=options.friction)
    for feature in all_features() if METHODS[options.method].exact else ():
        for what in feature.nonlinear_inputs(grid):
            require_laws(options, what)
    refuse_unsupported(n, grid)
    for feature in all_features():
        feature.check_grid(n, grid)
    if isinstance(options.start, State):
        sections_on_grid(on_grid(options.start, grid), grid)
    if options.model != "steady":
        timeline.check_step_lengths()
    if options.model == "steady" or options.keep_linepack or options.start == "cyclic":
        check_islands_have_supply(n, grid)
    return grid


def variables_per_step(n: Network, grid: Grid, options: Options) -> int:
    """Return about how many the model will have."""
    per_step = sum(len(frames.first_scenario(n.c[c].static)) * k for c, k in VARIABLES.items())
    return per_step + sum(own.variables_per_step(grid, options) for own in all_features())


def _require_memory(n: Network, grid: Grid, options: Options) -> None:
    """Refuse a model that cannot fit, before the system kills the process for it."""
    per_step = variables_per_step(n, grid, options)
    needed, free = BYTES_PER_VARIABLE * per_step * len(grid.timeline), _free_memory()
    if needed > free:
        raise GasError(
            f"This model has about {per_step * len(grid.timeline):,} variables and needs at least "
            f"{needed / 1e9:.1f} GB of memory, but {free / 1e9:.1f} GB are free. That is enough "
            f"for {int(len(grid.timeline) * free / needed):,} of its {len(grid.timeline):,} steps. "
            "Use fewer or longer snapshots (n.cluster.temporal), longer segments, lumped corridors "
            "or a rolling horizon."
        )


def _free_memory() -> float:
    free = psutil.virtual_memory().available + psutil.swap_memory().free
    # A container may be allowed less than its machine has.
    with suppress(OSError, ValueError):
        allowed = int(Path("/sys/fs/cgroup/memory.max").read_text(encoding="ascii"))
        free = min(free, allowed - psutil.Process().memory_info().rss)
    return max(free, 0)


class _Built(Exception):
    """The exception that stops `n.optimize` between building its model and solving it."""


def _stop(n: Network, snapshots: Any) -> None:
    raise _Built


def _create_model(n: Network, timeline: Timeline, of_pypsa: dict[str, Any]) -> None:
    """Go through `n.optimize` itself, so that whatever it refuses is refused here too."""
    defaults, given = pypsa.options.params.optimize, dict(of_pypsa)
    given.pop("assign_all_duals", None)
    of_model = given.pop("model_kwargs", None) or defaults.model_kwargs
    if given.get("include_objective_constant") is None:
        given["include_objective_constant"] = defaults.include_objective_constant is not False
    with quiet_pypsa(), up_to_date(n), suppress(_Built):
        try:
            if given.pop("consistency_check", True):
                n.optimize(
                    timeline.snapshots, model_kwargs=of_model, extra_functionality=_stop, **given
                )
            else:
                n.optimize.create_model(
                    timeline.snapshots, consistency_check=False, **given, **of_model
                )
        except (ValueError, NotImplementedError) as error:
            raise GasError(f"PyPSA cannot build the model: {error}") from error
