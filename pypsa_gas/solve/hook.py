"""Gas physics inside the user's own `n.optimize`."""

from __future__ import annotations

import logging
import math
import time
import warnings
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pypsa_gas.components.grid import Grid
from pypsa_gas.components.state import State
from pypsa_gas.components.timeline import Timeline
from pypsa_gas.errors import GasError, GasWarning, listed
from pypsa_gas.model.costs import linearise_quadratic_costs
from pypsa_gas.model.gas import GasModel
from pypsa_gas.model.history import History
from pypsa_gas.patches import attach_to_model, copy_without_model, uses_periods
from pypsa_gas.solve.formulation import checked_grid, formulate
from pypsa_gas.solve.matrices import read_problem
from pypsa_gas.solve.options import LINOPY_METHODS, Options, require_count, split_options
from pypsa_gas.solve.problem import TOLERANCE, Answer
from pypsa_gas.solve.ray_duals import most_saving
from pypsa_gas.solve.rays import enclosing_bound, first_count
from pypsa_gas.solve.result import save_result
from pypsa_gas.solve.run import Hook, Run
from pypsa_gas.solve.write import bare_result, clear_solution, warn_if_unphysical, write_gas

if TYPE_CHECKING:
    from pypsa import Network

logger = logging.getLogger(__name__)

# Segments times steps from which HiGHS stalls with PyPSA's defaults, by the objective's kind.
STALLS_FROM = {"linear": 2000, "quadratic": 500}

_OPTIONS = ("keep_linepack", "planes", "overestimator", "pwl_grid", "max_segment_steps", "rays")

# Up to this many variables, a bound that the duals leave weak is worth a solve of our own.
QUICK_TO_ENCLOSE = 100_000


def extra_functionality(
    method: str = "pelp",
    model: str = "dynamic",
    segment_length: float = 50,
    start: str | State = "cyclic",
    *,
    cost_pieces: int | None = 50,
    **options: Any,
) -> Hook:
    """A hook for `n.optimize(extra_functionality=...)`, after which the gas tables are filled.

    It is called as `hook(n, snapshots)` and ignores further arguments, such as PyPSA-Eur's
    `snakemake`. linopy holds no nonlinear equation, so exact physics needs `n.gas.optimize`.

    Args:
        method: `"pelp"`, `"milp"` or `"pwl"`.
        model: As in `n.gas.optimize`, like `segment_length` and `start`.
        cost_pieces: HiGHS takes no quadratic costs with integers, so a model with both gets each
            square as this many straight pieces. None keeps the squares, for Gurobi or SCIP.
        **options: `keep_linepack`, `planes`, `overestimator`, `pwl_grid`, `max_segment_steps` or
            `rays`.
    """
    if not isinstance(method, str) and hasattr(method, "snapshots"):
        raise GasError("Call it to get the hook: pypsa_gas.extra_functionality(method='pelp').")
    if method in ("slp", "nlp", "misocp", "nqp"):
        raise GasError(
            f"linopy cannot hold method {method!r}. Choose from {listed(LINOPY_METHODS)}, or call "
            f"n.gas.optimize(method={method!r}), which takes your own extra_functionality too."
        )
    given = {"method": method, "model": model, "segment_length": segment_length, "start": start}
    checked, _ = split_options(given | options)
    if foreign := options.keys() - set(_OPTIONS):
        raise GasError(
            f"{listed(sorted(foreign))} is no option of the hook. Give it to n.optimize."
        )
    if cost_pieces is not None:
        require_count("cost_pieces", cost_pieces, 1)
    return _Hook(checked, cost_pieces)


@dataclass(frozen=True)
class _Hook:
    options: Options
    cost_pieces: int | None

    def __call__(self, n: Network, snapshots: Any = None, *ignored: Any, **named: Any) -> None:
        started, options, model = time.perf_counter(), self.options, n.model
        grid = checked_grid(n, Timeline.of(n, snapshots), options)
        history = History(options.model, self._start(n, grid), options.keep_linepack)
        rays = options.rays or first_count(grid)
        gas = formulate(n, grid, history, options, rays).gas
        if len(model.binaries) + len(model.integers):
            if model.is_quadratic and self.cost_pieces is not None:
                linearise_quadratic_costs(model, self.cost_pieces)
        elif (
            grid.active.sum() + grid.corridors.section_active.sum()
            >= STALLS_FROM["quadratic" if model.is_quadratic else "linear"]
        ):
            logger.warning(
                "With %d segments over %d steps, HiGHS may stall on PyPSA's default settings. "
                "Unless you have, pass solver_options=pypsa_gas.highs_options() to n.optimize, "
                "or call n.gas.optimize(method='pelp').",
                len(grid.segments) + len(grid.corridors.sections),
                len(grid.timeline),
            )
        attach_to_model(n, _WriteBack(gas, options, started))

    def _start(self, n: Network, grid: Grid) -> str | State:
        if self.options.model == "steady":
            return "steady"
        if self.options.start != "warmup":
            return self.options.start
        run = Run(self.options, pypsa_options={"multi_investment_periods": uses_periods(n)})
        warm = run.warm_up(copy_without_model(n), grid)
        if isinstance(warm, Answer):
            raise GasError(f"start='warmup': {warm.message}. Choose another start.")
        return warm


@dataclass(frozen=True)
class _WriteBack:
    gas: GasModel
    options: Options
    started: float

    def __call__(self, n: Network) -> None:
        answer, ray_gap = self._checked_answer(n.model)
        if answer.solved:
            result = write_gas(n, self.gas, self.gas.flows(answer.x), self.options, answer, ray_gap)
        else:
            clear_solution(n, self.gas.grid.timeline)
            result = bare_result(self.options, answer)
            warnings.warn(result.message, GasWarning, stacklevel=2)
        result = replace(result, seconds=time.perf_counter() - self.started)
        save_result(n, result, self.gas.grid.timeline)
        warn_if_unphysical(result)

    def _checked_answer(self, model: Any) -> tuple[Answer, float]:
        """With the gap that any rays leave. PyPSA writes back whatever a solver calls "ok"."""
        matrices, condition = model.matrices, model.termination_condition
        problem = read_problem(matrices)
        violation = problem.violation(matrices.sol * matrices.var_scaling)
        if violation > 100 * TOLERANCE:
            return Answer(
                "not_converged",
                message=f"the solver ended {condition!r} with an answer that breaks the "
                f"constraints by {violation:.0e}, so it was discarded. Use n.gas.optimize",
            ), math.nan
        x, y = np.full(model.shape[1], np.nan), None
        x[matrices.vlabels] = matrices.sol
        cost, proven = float(model.objective.value), condition == "optimal"
        bound = cost if proven else math.nan
        if problem.integer.any():
            reported = getattr(getattr(model.solver, "report", None), "dual_bound", None)
            bound = math.nan if reported is None else reported
        elif all("dual" in constraint.data for _, constraint in model.constraints.items()):
            y = np.zeros(model.shape[0])
            y[matrices.clabels] = matrices.dual
        answer = Answer(
            "optimal" if proven else "feasible",
            x,
            y,
            cost=cost,
            bound=math.nan if self.options.method == "pwl" else bound,
            message=f"the solver ended {condition!r}",
        )
        if self.gas.mix is None:
            return answer, math.nan
        saving = math.nan if y is None else most_saving(self.gas, answer, problem, matrices.vlabels)
        bound, allowed = answer.bound - saving, self.options.ray_gap * abs(cost)
        if (
            proven
            and self.options.method != "pwl"
            and not saving <= allowed
            and problem.columns <= QUICK_TO_ENCLOSE
        ):
            bound = float(np.fmax(bound, enclosing_bound(self.gas, self.options)))
        gap = (answer.bound - bound) / max(abs(cost), 1e-6)
        return replace(answer, bound=bound), max(gap, 0.0) if math.isfinite(gap) else math.nan
