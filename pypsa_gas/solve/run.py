"""One solve, from a checked grid to an answer, without writing to the network's tables."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import TYPE_CHECKING, Any

import pypsa

from pypsa_gas.components.flows import Flows
from pypsa_gas.components.grid import Grid
from pypsa_gas.components.state import State
from pypsa_gas.errors import GasError
from pypsa_gas.model.history import History
from pypsa_gas.patches import quiet_pypsa
from pypsa_gas.physics.metrics import EXACT
from pypsa_gas.solve.formulation import formulate
from pypsa_gas.solve.matrices import Matrices
from pypsa_gas.solve.options import EXACT_METHODS, Options
from pypsa_gas.solve.presolve import Contradiction
from pypsa_gas.solve.problem import TOLERANCE, TYPICAL_COST, Answer
from pypsa_gas.solve.rays import enclosed, first_count, for_the_cone, refined
from pypsa_gas.solve.solver import Solver
from pypsa_gas.solve.task import Task
from pypsa_gas.solve.tighten import tightened_bound

if TYPE_CHECKING:
    from pypsa import Network

Hook = Callable[..., Any]


@dataclass(frozen=True)
class Outcome:
    answer: Answer  # in the model's units, by label
    matrices: Matrices | None = None
    flows: Flows | None = None
    timings: dict[str, float] = field(default_factory=dict)
    ray_gap: float = math.nan


@dataclass(frozen=True)
class Run:
    """What stays the same from a warm-up to its main run, and from one window to the next."""

    options: Options
    hook: Hook | None = None
    pypsa_options: dict[str, Any] = field(default_factory=dict)
    deadline: float = math.inf
    needs_bound: bool = True

    def solve(self, n: Network, grid: Grid, end: State | None = None) -> Outcome:
        """`end` is the linepack to keep, if not that of the start."""
        options, start = self.options, self.options.start
        if options.model == "steady":
            start = "steady"
        if start == "warmup":
            warm = self.warm_up(n, grid)
            if isinstance(warm, Answer):
                return Outcome(warm)
            start = warm
        started = time.perf_counter()
        self._create_model(n, grid)
        history = History(options.model, start, options.keep_linepack, end)
        formulation = formulate(n, grid, history, options, options.rays or first_count(grid))
        if self.hook is not None:
            self.hook(n, grid.timeline.snapshots)
        try:
            matrices = Matrices(formulation.gas, formulation.planes)
        except Contradiction:
            return Outcome(Answer("infeasible"))
        built = time.perf_counter()
        solver = Solver(
            options.solver, dict(options.solver_options or {}), self.deadline, matrices.price_level
        )
        task = Task(formulation, matrices, options, solver, self.needs_bound)
        task, answer, ray_gap = _solved(task)
        matrices = task.matrices
        timings = {
            "build": built - started,
            "solve": time.perf_counter() - built,
            "solver": solver.seconds,
        }
        answer = replace(answer, bound=_settled_bound(answer) * matrices.cost_unit)
        if not answer.solved:
            return Outcome(answer, timings=timings)
        answer = matrices.by_label(answer)
        return Outcome(answer, matrices, matrices.gas.flows(answer.x), timings, ray_gap)

    def warm_up(self, n: Network, grid: Grid) -> State | Answer:
        """The state after two exact dynamic runs of the horizon, or the answer that failed."""
        options = Options(segment_length=self.options.segment_length, start="steady")
        if self.options.method in ("slp", "pelp"):
            own = self.options
            options = replace(
                options, solver_name=own.solver_name, solver_options=own.solver_options
            )
        for _ in range(2):
            outcome = replace(self, options=options, needs_bound=False).solve(n, grid)
            if outcome.flows is None:
                reason = outcome.answer.message or outcome.answer.status
                return Answer("not_converged", message=f"the warm-up has no solution ({reason})")
            state = outcome.flows.state_after(grid.timeline.last)
            options = replace(options, start=state)
        return state

    def _create_model(self, n: Network, grid: Grid) -> None:
        given = dict(self.pypsa_options)
        given.pop("assign_all_duals", None)
        given |= given.pop("model_kwargs", None) or pypsa.options.params.optimize.model_kwargs
        with quiet_pypsa():
            try:
                if given.pop("consistency_check", True):
                    n.consistency_check(strict=["unknown_buses"])
                n.optimize.create_model(grid.timeline.snapshots, consistency_check=False, **given)
            except ValueError as error:
                raise GasError(f"PyPSA cannot build the model: {error}") from error


def _solved(task: Task) -> tuple[Task, Answer, float]:
    """The task with its final rays, its checked answer, and the gap that the rays leave."""
    options, matrices, outer, ray_gap = task.options, task.matrices, None, math.nan
    if matrices.gas.mix is not None:
        task, outer, ray_gap = refined(task)
        matrices = task.matrices
    method = import_module(f"pypsa_gas.solve.methods.{options.method}")
    answer = _verified(task, method.solve(task))
    if outer is not None:
        answer = for_the_cone(task, answer, outer)
    if options.tighten and answer.solved:
        problem = matrices.problem if outer is None else enclosed(matrices, matrices.problem)
        answer = replace(answer, bound=tightened_bound(task, problem, answer))
    return task, answer, ray_gap


def _settled_bound(answer: Answer) -> float:
    """The bound and the cost come from two solves, so a tight bound may land just beside it."""
    excess, noise = answer.bound - answer.cost, TOLERANCE * TYPICAL_COST
    above = 0 < excess <= noise + 10 * TOLERANCE * abs(answer.cost)
    both_zero = max(abs(answer.bound), abs(answer.cost)) <= noise
    return answer.cost if math.isfinite(excess) and (above or both_zero) else answer.bound


def _verified(task: Task, answer: Answer) -> Answer:
    """The last check: of the returned point itself, against the model's own rows."""
    if answer.status == "unbounded":
        return Answer("not_converged", message="the cost has no lower limit; check the capacities")
    if not answer.solved:
        return answer
    exact, matrices = task.options.method in EXACT_METHODS, task.matrices
    violation = (matrices.problem if exact else matrices.relaxation).violation(answer.x)
    if violation > 10 * TOLERANCE or (exact and matrices.friction.error(answer.x) >= EXACT):
        message = "the solver's answer failed the check of its residuals"
        return Answer("not_converged", iterations=answer.iterations, message=message)
    return answer
