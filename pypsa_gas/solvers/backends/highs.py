"""HiGHS: HiPO for continuous problems, branch and bound for linear ones with integers."""

from __future__ import annotations

import math
import re
from dataclasses import replace
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from pypsa_gas.errors import GasError
from pypsa_gas.solvers.background import Progress
from pypsa_gas.solvers.dissection import needs_dissection
from pypsa_gas.solvers.program import QuadraticProgram, SearchLimits, Solution

_STATUS = {
    highspy.HighsModelStatus.kInfeasible: "infeasible",
    highspy.HighsModelStatus.kUnbounded: "unbounded",
}

# A line of HiPO's log has the iteration, two costs, two residuals and the gap.
_ITERATION = re.compile(r"\s*(\d+)(?:\s+\S+e[+-]\d+){4}\s+(\S+e[+-]\d+)")


class _QuietHighs(highspy.Highs):
    """HiGHS without the banner that it prints on starting."""

    def enableCallbacks(self) -> None:
        # The constructor calls this, and it prints a banner before any option could be set.
        self.setOptionValue("output_flag", False)
        super().enableCallbacks()


# HiPO on matrices that are ordered by nested dissection, which keeps the time of an iteration in
# proportion to the number of steps.
HIPO: dict[str, Any] = {"solver": "hipo", "hipo_system": "augmented", "hipo_ordering": "metis"}
# On switches, smaller searches within the search take most of the time, and find no more.
PLAIN_TREE: dict[str, Any] = {
    **{f"mip_heuristic_run_{name}": False for name in ("rins", "rens", "root_reduced_cost")},
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_effort": 0.0,
    "mip_pscost_minreliable": 0,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_allow_restart": False,
}


def solve(
    program: QuadraticProgram,
    accuracy: float,
    seconds: float,
    options: dict[str, Any],
    cost_scale: float = 1.0,
) -> Solution:
    """Solve a convex program with HiPO, on costs that are divided by `cost_scale`."""
    # HiGHS restores wrong duals after presolve unless it has a basis.
    settings = HIPO | {"run_crossover": "off", "presolve": "off"}
    settings |= {"ipm_optimality_tolerance": accuracy, "ipm_iteration_limit": 150}
    if cost_scale > 1:
        # Investment takes more iterations.
        settings["ipm_iteration_limit"] = 400
    if needs_dissection(program):
        # The last digit of the gap is slow here, and the checks on the answer do not need it.
        settings["ipm_optimality_tolerance"] = 3 * accuracy
    costs = {name: getattr(program, name) / cost_scale for name in ("c", "Q", "offset")}
    found = _continuous(replace(program, **costs), settings | options, seconds)
    if not found.solved:
        return found
    y, z = found.duals
    return replace(found, row_duals=y * cost_scale, column_duals=z * cost_scale)


def solve_by_simplex(
    program: QuadraticProgram, accuracy: float, seconds: float, *unused: Any
) -> Solution:
    """Solve a linear program by simplex.

    Simplex is slow on large models, but its verdict on feasibility is the most reliable.
    """
    return _continuous(program, {}, seconds)


def _continuous(program: QuadraticProgram, settings: dict[str, Any], seconds: float) -> Solution:
    """Run HiGHS on a continuous program with these settings, and log its progress."""
    quiet = {"time_limit": seconds, "log_to_console": False, "output_flag": True}
    highs, progress = load_program(program, quiet | settings), Progress("highs")

    pieces: list[str] = []

    def logged(event: Any) -> None:
        pieces.append(event.message)
        if event.message.endswith("\n"):
            if line := _ITERATION.match("".join(pieces)):
                progress(int(line[1]), float(line[2]))
            pieces.clear()

    highs.cbLogging += logged
    _run(highs)
    status, values = highs.getModelStatus(), highs.getSolution()
    if status in _STATUS or not (values.value_valid and values.dual_valid):
        return Solution(
            _STATUS.get(status, "not_converged"), message=highs.modelStatusToString(status)
        )
    return Solution(
        "optimal",
        np.array(values.col_value),
        np.array(values.row_dual),
        np.array(values.col_dual),
        iterations=max(highs.getInfo().ipm_iteration_count, 0),
        message=highs.modelStatusToString(status),
        solver="highs",
    )


def solve_mixed(
    program: QuadraticProgram,
    limits: SearchLimits,
    start: np.ndarray | None,
    options: dict[str, Any],
) -> Solution:
    """Solve a mixed-integer linear program, from `start` if there is one."""
    settings: dict[str, Any] = {"mip_rel_gap": limits.gap, "time_limit": limits.seconds}
    # A parallel search would depend on the number of cores.
    settings["parallel"] = "off"
    settings |= PLAIN_TREE if limits.plain else {}
    if limits.nodes is not None:
        settings["mip_max_nodes"] = min(limits.nodes, highspy.kHighsIInf)
    highs = load_program(program, settings | options)
    if start is not None:
        values = highspy.HighsSolution()
        values.col_value = start
        highs.setSolution(values)
    _run(highs)
    status, info = highs.getModelStatus(), highs.getInfo()
    ended = Solution(
        _STATUS.get(status, "not_converged"),
        bound=math.nan if status in _STATUS else info.mip_dual_bound,
        iterations=max(info.mip_node_count, 0),
        simplex_steps=max(info.simplex_iteration_count, 0),
        message=highs.modelStatusToString(status),
    )
    if status in _STATUS or info.primal_solution_status != highspy.kSolutionStatusFeasible:
        return ended
    is_optimal = status == highspy.HighsModelStatus.kOptimal
    x = np.array(highs.getSolution().col_value)
    return replace(ended, status="optimal" if is_optimal else "feasible", x=x)


def load_program(program: QuadraticProgram, settings: dict[str, Any]) -> Any:
    """Return an instance of HiGHS that has the program and the settings."""
    highs = _QuietHighs()
    for name, value in settings.items():
        if name == "time_limit":
            value = max(float(value), 0.0) if math.isfinite(value) else highspy.kHighsInf
        if highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
            raise GasError(
                f"solver_options: HiGHS does not take {name}={value!r}. See its list of options."
            )
    A, Q = sparse.csc_array(program.A), sparse.csc_array(sparse.tril(program.Q))
    highs.passModel(
        program.columns,
        program.rows,
        A.nnz,
        Q.nnz,
        int(highspy.MatrixFormat.kColwise),
        int(highspy.HessianFormat.kTriangular),
        int(highspy.ObjSense.kMinimize),
        program.offset,
        program.c,
        program.low,
        program.high,
        program.row_low,
        program.row_high,
        A.indptr,
        A.indices,
        A.data,
        Q.indptr,
        Q.indices,
        Q.data,
        program.integer.astype(np.int32),
    )
    return highs


def _run(highs: Any) -> None:
    """Solve in HiGHS's own thread, so that Ctrl-C is heard."""
    highs.HandleUserInterrupt = True
    thread = highs.startSolve()
    try:
        while thread.is_alive():
            thread.join(0.1)
    except KeyboardInterrupt:
        highs.cancelSolve()
        thread.join()
        raise


class RangeFinder:
    """A maximiser of many linear objectives over one program, for bound tightening.

    Each solve starts from the last one's basis.
    """

    def __init__(self, program: QuadraticProgram) -> None:
        primal_simplex = {"simplex_strategy": 4, "presolve": "off"}
        self._highs = load_program(replace(program, offset=0.0).relaxed(), primal_simplex)
        self._columns = np.arange(program.columns, dtype=np.int32)
        self._warm = False

    def maximum(self, row: sparse.csr_array, seconds: float) -> tuple[float, np.ndarray] | None:
        """Return the most that `row` can be and where, or None unless that is proven in time."""
        if seconds <= 0:
            return None
        highs = self._highs
        highs.setOptionValue("time_limit", highs.getRunTime() + seconds)
        if not self._warm:
            highs.setOptionValue("simplex_strategy", 1)
            highs.run()
            highs.setOptionValue("simplex_strategy", 4)
            self._warm = True
        costs = np.zeros(len(self._columns))
        costs[row.indices] = -row.data
        highs.changeColsCost(len(costs), self._columns, costs)
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        x = np.array(highs.getSolution().col_value)
        return float(-costs @ x), x
