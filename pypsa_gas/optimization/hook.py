"""Gas physics inside the user's own `n.optimize`."""

from __future__ import annotations

import logging
import math
import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.state import State
from pypsa_gas.components.stored.record import clear_solution, forget_results
from pypsa_gas.errors import GasError, GasWarning, listed, require_count
from pypsa_gas.features import all_features
from pypsa_gas.model.gas import GasModel
from pypsa_gas.model.pypsa_rows import replace_squares, rules_on_drives
from pypsa_gas.model.units import FLOW_UNITS
from pypsa_gas.optimization.methods.catalogue import METHODS
from pypsa_gas.optimization.options import Hook, Options
from pypsa_gas.optimization.problem import Problem, checked_options
from pypsa_gas.optimization.rules import remembered_rules
from pypsa_gas.optimization.scaling import (
    ModelSolution,
    column_scaling,
    column_units,
    read_program,
    refuse_concave,
)
from pypsa_gas.optimization.verification import verified
from pypsa_gas.optimization.waste import without_waste, write_dispatch
from pypsa_gas.optimization.write import bare_result, warn_if_unphysical, write_gas, write_ports
from pypsa_gas.patches import (
    attach_to_model,
    copy_without_model,
    in_mga,
    in_rolling_horizon,
    require_wrapped,
    set_objective,
    uses_periods,
)
from pypsa_gas.result import save_result
from pypsa_gas.solvers.backends.highs import HIPO
from pypsa_gas.solvers.cost_cuts import CostCuts
from pypsa_gas.solvers.presolve import with_propagated_bounds
from pypsa_gas.solvers.program import QuadraticProgram, Solution, gap_from_duals

if TYPE_CHECKING:
    from pypsa import Network

logger = logging.getLogger(__name__)

# Segments times steps from which HiGHS stalls with PyPSA's defaults, by the objective's kind.
STALLS_FROM = {"linear": 2000, "quadratic": 500}

OPTIONS = ("keep_linepack", "planes", "overestimator", "pwl_grid", "max_segment_steps", "rays")

# Tangents may miss this share of the cost, and duals may leave it unproven.
UNPROVEN = 0.01
# Workflows stop their solvers early. An answer that breaks a constraint by more is discarded.
WORST_VIOLATION = 1e-3
_MGA_NOTE = "MGA's objective is no cost, so there is no cost or bound here. See n.statistics."


def extra_functionality(
    method: str | None = None,
    model: str = "dynamic",
    segment_length: float = 50,
    start: str | State = "cyclic",
    *,
    corridors: bool | Mapping[str, Any] = False,
    cost_pieces: int | None = 50,
    **options: Any,
) -> Hook:
    """Return a hook for `n.optimize(extra_functionality=...)` that also fills the gas tables.

    It is called as `hook(n, snapshots)` and ignores further arguments, such as PyPSA-Eur's
    `snakemake`. linopy holds no nonlinear equation, so exact physics needs `n.gas.optimize`.

    Args:
        method: The stand-in for the physics of pipes: `"pelp"`, `"milp"` or `"pwl"`. Corridors
            need none.
        model: As in `n.gas.optimize`, like `segment_length` and `start`.
        corridors: True treats the pipeline Links as corridors for this solve, as in
            `n.gas.optimize`. A dict gives keywords of `n.gas.convert_to_corridors`.
        cost_pieces: HiGHS takes no quadratic costs with integers, so a model with both gets each
            square as this many straight pieces. None keeps the squares, for Gurobi or SCIP.
        **options: `keep_linepack`, `planes`, `overestimator`, `pwl_grid`, `max_segment_steps` or
            `rays`.
    """
    if not isinstance(method, str) and hasattr(method, "snapshots"):
        raise GasError("Call it to get the hook: pypsa_gas.extra_functionality(method='pelp').")
    held = [name for name, known in METHODS.items() if known.in_linopy]
    if isinstance(method, str) and method in METHODS and method not in held:
        raise GasError(
            f"linopy cannot hold method {method!r}. Choose from {listed(held)}, or call "
            f"n.gas.optimize(method={method!r}), which takes your own extra_functionality too."
        )
    given = {"model": model, "segment_length": segment_length, "start": start}
    named = "pelp" if method is None else method
    checked = checked_options(**given | options, method=named, corridors=corridors)
    if checked.measured is not None:
        raise GasError("The hook cannot fit a start to measurements. Give it a state.")
    if foreign := options.keys() - set(OPTIONS):
        raise GasError(
            f"{listed(sorted(foreign))} is no option of the hook. Give it to n.optimize."
        )
    if cost_pieces is not None:
        require_count("cost_pieces", cost_pieces, 1)
    return _Hook(checked, cost_pieces, method is not None)


def highs_options(n: Network) -> dict[str, Any]:
    """Return `solver_options` with which HiGHS solves large continuous gas models.

    PyPSA's defaults leave HiGHS to choose simplex or its active-set method, and both stall on
    them. These select its interior-point solver HiPO, and let HiGHS finish with crossover and
    simplex only where HiPO's own answer is not accurate enough.

    Args:
        n: The network, whose typical load and running cost are scaled to about 1. A planning
            model needs that, or HiPO ends far from its optimum.
    """
    options: dict[str, Any] = HIPO | {"run_crossover": "choose"}
    timeline = Timeline.of(n)
    loads = timeline.of_component(n, "Load", "p_set").abs().max()
    costs = timeline.of_component(n, "Generator", "marginal_cost").abs().max()
    costs = costs[costs >= 1] * n.snapshot_weightings.objective.mean()
    for option, sizes in (("user_bound_scale", loads), ("user_objective_scale", costs)):
        if (typical := sizes[sizes > 0].median()) > 1:
            options[option] = -round(math.log2(typical))
    return options


@dataclass(frozen=True)
class _Hook:
    options: Options
    cost_pieces: int | None
    has_named_method: bool

    def __call__(self, n: Network, snapshots: Any = None, *ignored: Any, **named: Any) -> None:
        started, options, model = time.perf_counter(), self.options, n.model
        require_wrapped(
            "post_processing", "The hook cannot fill the gas tables. Use n.gas.optimize."
        )
        problem = Problem.checked(n, Timeline.of(n, snapshots), options)
        _refuse_pypsas_windows(n, grid := problem.grid, options)
        if len(grid.segments) and not self.has_named_method:
            raise GasError(
                f"n.optimize cannot hold the true friction of {listed(grid.elements)}. Call "
                "n.gas.optimize(), which takes your own extra_functionality too. For a relaxation, "
                "which overstates what pipes can do, give the hook method='pelp'."
            )
        problem.add_physics(self._start(n, grid))
        forget_results(n)
        (gas := problem.gas).apply_rules_on_drives()
        quadratic = None
        if len(model.binaries) + len(model.integers):
            if model.is_quadratic and self.cost_pieces is not None:
                quadratic = model.matrices.vlabels, read_program(model.matrices)
                refuse_concave(model, quadratic[1])
                replace_squares(model, _with_tangents(quadratic[1], self.cost_pieces))
        elif (
            grid.active.sum() + grid.corridors.section_active.sum()
            >= STALLS_FROM["quadratic" if model.is_quadratic else "linear"]
        ):
            logger.warning(
                "With %d segments over %d steps, HiGHS may stall on PyPSA's default settings. "
                "Unless you have, pass solver_options=pypsa_gas.highs_options(n) to n.optimize, "
                "or call n.gas.optimize(method='pelp').",
                len(grid.segments) + len(grid.corridors.sections),
                len(grid.timeline),
            )
        attach_to_model(
            n, _WriteBack(gas, options, started, quadratic, in_mga(), problem.temporary)
        )

    def _start(self, n: Network, grid: Grid) -> str | State:
        if self.options.start != "warmup" or self.options.model == "steady":
            return self.options.start
        options = replace(self.options, of_pypsa={"multi_investment_periods": uses_periods(n)})
        (problem := Problem(copy_without_model(n), grid, options)).build()
        if not (warm := problem.warm_up()).solved:
            raise GasError(f"start='warmup': {warm.message}. Choose another start.")
        return warm.state


def _with_tangents(program: QuadraticProgram, pieces: int) -> QuadraticProgram:
    """Return the cost with tangents in place of squares. They lie below, so a bound stays one."""
    # PyPSA writes limits as rows.
    bounded, squared = with_propagated_bounds(program, 1, 0.0), program.Q.diagonal() != 0
    if not np.isfinite((bounded.high - bounded.low)[squared]).all():
        raise GasError(
            "A quadratic cost belongs to an extendable component, so the hook cannot make straight "
            "pieces of it. Use n.gas.optimize, or cost_pieces=None with Gurobi or SCIP."
        )
    cuts = CostCuts(bounded.only_rows(np.zeros(program.rows, dtype=bool)))
    cuts.add_throughout(pieces)
    return cuts.program


def _refuse_pypsas_windows(n: Network, grid: Grid, options: Options) -> None:
    holds_gas = options.model != "steady" and len(grid.pipes) + len(grid.corridors) > 0
    if holds_gas and len(grid.timeline.rows) < len(n.snapshots) and in_rolling_horizon():
        raise GasError(
            "PyPSA's rolling horizon carries no linepack from one window to the next, so gas would "
            "appear at each seam. Use n.gas.optimize_with_rolling_horizon, or give the hook "
            "model='steady', which keeps friction and compression and holds no linepack."
        )


@dataclass
class _WriteBack:
    gas: GasModel
    options: Options
    started: float
    # Where tangents stand in for squares: the labels of the variables, and their true cost.
    quadratic: tuple[np.ndarray, QuadraticProgram] | None
    mga: bool
    temporary: dict[str, Any]
    # The last solve's values without waste, by label, and the cost that this has saved.
    values: np.ndarray = field(init=False)
    saved: float = field(init=False)

    def write_ports(self, n: Network) -> None:
        values = np.full(n.model.shape[1], np.nan)
        for _, variable in n.model.variables.items():
            values[slice(*variable.range)] = variable.solution.transpose(
                *variable.labels.dims
            ).values.ravel()
        self.values, self.saved = without_waste(n, self.gas, values)
        write_dispatch(n, self.gas, self.values - values)
        write_ports(n, self.gas, self.values)
        resting = self.gas.build.of_pypsa("Generator-p", self.gas.metered[0]).label
        if resting.size and (missed := rules_on_drives(n.model, resting)):
            clear_solution(n, self.gas.grid.timeline)
            raise GasError(
                f"The constraint {listed(missed)} was added after the hook, and so does not limit "
                "what the drives draw. Add it before you call the hook."
            )

    def write_gas(self, n: Network) -> None:
        solution = self._checked_solution(n.model)
        if solution.solved:
            cost = solution.cost - self.saved
            bound = min(solution.bound, cost)
            solution = replace(solution, values=self.values, cost=cost, bound=bound)
            set_objective(n, solution.cost)
            if self.mga:
                solution = replace(solution, row_duals=None, cost=math.nan, bound=math.nan)
            result = write_gas(n, solution, self.options)
            if self.mga:
                result = replace(result, message=f"{_MGA_NOTE} {result.message}".strip())
        else:
            clear_solution(n, self.gas.grid.timeline)
            result = bare_result(self.options, solution)
            warnings.warn(result.message, GasWarning, stacklevel=2)
        result = replace(result, seconds=time.perf_counter() - self.started)
        rules = remembered_rules(n, self.options, through_hook=True)
        save_result(n, result, self.gas.grid.timeline, rules=rules, **self.temporary)
        warn_if_unphysical(result)

    def _checked_solution(self, model: Any) -> ModelSolution:
        """Return the solver's answer, if it passes our checks.

        PyPSA writes back whatever a solver calls "ok".
        """
        matrices, condition = model.matrices, str(model.termination_condition)
        program, column = read_program(matrices), np.full(model.shape[1] + 1, -1)
        column[matrices.vlabels] = np.arange(program.columns)
        x, unit = matrices.sol * column_scaling(matrices), column_units(self.gas, program, column)
        checked = verified(Solution("optimal", x), program, unit=unit, allowed=WORST_VIOLATION)
        if not checked.solved:
            return _discarded(condition, checked.message)
        values, row_duals = np.full(model.shape[1], np.nan), None
        values[matrices.vlabels] = matrices.sol
        cost, bound, at_a_limit = (
            float(model.objective.value),
            math.nan,
            condition.endswith("_limit"),
        )
        if program.integer.any():
            reported = getattr(getattr(model.solver, "report", None), "dual_bound", None)
            bound = math.nan if reported is None else reported
        elif all("dual" in constraint.data for _, constraint in model.constraints.items()):
            row_duals = _duals_by_label(model)
            duals = row_duals[matrices.clabels]
            # A barrier solver that stops early is "optimal" above the optimum.
            if not at_a_limit:
                bound = cost - max(gap_from_duals(program, x, duals, FLOW_UNITS * unit), 0.0)
        solution = ModelSolution(
            "optimal" if condition == "optimal" else "feasible",
            f"the solver ended {condition!r}",
            cost=cost,
            bound=bound,
            solver=str(getattr(model, "solver_name", "")),
            remarks=(checked.remark,),
            gas=self.gas,
            values=values,
            row_duals=row_duals,
        )
        for feature in all_features():
            solution = feature.with_true_bound(solution, program, matrices.vlabels)
        # Without crossover, HiGHS often says "unknown" of an answer that its duals prove.
        proven = cost - np.fmax(bound, solution.bound) <= UNPROVEN * abs(cost)
        if not (condition == "optimal" or at_a_limit or program.integer.any() or proven):
            return _discarded(condition, "nothing shows its answer to be near the optimum")
        if METHODS[self.options.method].physics == "approximate":
            solution = replace(solution, bound=math.nan)
        return self._with_true_cost(model, solution)

    def _with_true_cost(self, model: Any, solution: ModelSolution) -> ModelSolution:
        """Add what the tangents that stood in for quadratic costs have hidden."""
        if self.quadratic is None:
            return solution
        x, true = solution.values[self.quadratic[0]], self.quadratic[1]
        hidden = x @ (true.Q @ x) / 2 - model["gas_cost"].solution.sum().item()
        solution = replace(solution, cost=solution.cost + hidden)
        if hidden <= UNPROVEN * abs(solution.cost):
            return solution
        message = "straight pieces stood in for the quadratic costs; raise cost_pieces"
        return replace(solution, status="feasible", message=message)


def _duals_by_label(model: Any) -> np.ndarray:
    """Return the duals of all constraints.

    In linopy 0.8, `matrices.dual` shifts the duals of a constraint that has masked rows.
    """
    duals = np.zeros(model.shape[0] + 1)
    for _, constraint in model.constraints.items():
        labels = constraint.labels
        duals[labels.values] = np.nan_to_num(constraint.dual.transpose(*labels.dims).values)
    return duals[:-1]


def _discarded(condition: str, fault: str) -> ModelSolution:
    return ModelSolution(
        "not_converged",
        f"the solver ended {condition!r}, but {fault}, so it was discarded. Use "
        "n.gas.optimize, which scales the model and tries several solvers. If HiGHS's HiPO made no "
        "progress, its option solver='ipx' may do too",
    )
