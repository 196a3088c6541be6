"""`n.gas.optimize`: check, build, solve, write."""

from __future__ import annotations

import math
import time
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from pypsa_gas.components.state import State
from pypsa_gas.components.timeline import Timeline
from pypsa_gas.components.transaction import transaction
from pypsa_gas.components.transport import resize_transport
from pypsa_gas.errors import GasError
from pypsa_gas.solve.formulation import checked_grid
from pypsa_gas.solve.options import split_options
from pypsa_gas.solve.result import Result, save_result
from pypsa_gas.solve.run import Hook, Run
from pypsa_gas.solve.write import warn_if_unphysical, write_outcome

if TYPE_CHECKING:
    from pypsa import Network


def optimize(
    n: Network,
    snapshots: Any = None,
    *,
    method: str = "slp",
    model: str = "dynamic",
    segment_length: float = 50,
    start: str | State = "cyclic",
    solver_name: str | None = None,
    solver_options: dict[str, Any] | None = None,
    extra_functionality: Hook | None = None,
    time_limit: float | None = None,
    **options: Any,
) -> Result:
    """Solve power and gas together, and fill the network as `n.optimize` does.

    A solve that finds no solution clears the earlier one. An error or Ctrl-C leaves the network
    as it was.

    Args:
        snapshots: The snapshots to solve; by default all.
        method: `"slp"` or `"nlp"` (exact physics), `"nqp"` (exact and global), `"pelp"`,
            `"milp"` or `"misocp"` (relaxations), or `"pwl"` (an approximation).
        model: `"dynamic"`, `"quasi-dynamic"` (no inertia) or `"steady"` (no linepack either).
        segment_length: Pipes are cut into equal segments of at most this many km; `math.inf`
            leaves them whole.
        start: `"cyclic"`, `"steady"`, `"warmup"`, or the `state` of an earlier result.
        solver_name: By default PIQP, then HiGHS if that fails; POUNCE for nlp, and SCIP for
            misocp and nqp. Any solver that linopy knows can be named.
        solver_options: For the named solver, or for the method's first default.
        extra_functionality: Called once as `f(n, snapshots)` after the gas equations are added,
            so it can use `n.model["Bus-pressure"]` in bar.
        time_limit: Seconds, building included, after which the best solution so far is
            returned. A convex solve that has begun is not interrupted.
        **options: Those below, and those of PyPSA's `create_model` (such as
            `multi_investment_periods`), `model_kwargs` and `assign_all_duals`.

    Keyword Args:
        keep_linepack (bool): Whether each segment must end with at least the gas it started with.
            True by default.
        mip_gap (float): The relative gap at which branch and bound stops; 1e-4.
        planes (int): Planes on each side of the envelope, for the bound, pelp and milp; 3.
        overestimator (bool): Whether milp and misocp also limit friction from above; True.
        pwl_grid (tuple[int, int]): Points along flow (odd) and along pressure; (9, 2).
        published (bool): Run SLP exactly as published, to compare with; False.
        tighten (float): Seconds to spend on a better `lower_bound` after an exact solve; 0.
        tolerance (float): SLP stops when its last step was worth less than this share of the
            cost; 1e-7, or 1e-4 above 2,500 segment-steps.
        max_iterations (int): The most rounds of SLP; 100.
        max_segment_steps (float): The largest grid to accept, as segments times steps; 1,000,000.
        ray_gap (float): The corridors get more rays until those leave less than this share of
            the cost unproven; 0.001.
        rays (int): Use exactly this many rays for each section of a corridor instead.
    """
    started = time.perf_counter()
    run = prepare_run(
        extra_functionality,
        method=method,
        model=model,
        segment_length=segment_length,
        start=start,
        solver_name=solver_name,
        solver_options=solver_options,
        time_limit=time_limit,
        **options,
    )
    timeline = Timeline.of(n, snapshots)
    grid = checked_grid(n, timeline, run.options)
    with transaction(n):
        resize_transport(n)
        outcome = run.solve(n, grid)
        solved = time.perf_counter()
        all_duals = run.pypsa_options.get("assign_all_duals", False)
        result = write_outcome(n, timeline, outcome, run.options, all_duals)
        ended = time.perf_counter()
        timings = {"solve": 0.0, "solver": 0.0} | result.timings | {"write": ended - solved}
        timings["build"] = solved - started - timings["solve"]
        result = replace(
            result, segments=len(grid.segments), seconds=ended - started, timings=timings
        )
        save_result(n, result, timeline)
    warn_if_unphysical(result)
    return result


def prepare_run(hook: Hook | None, **given: Any) -> Run:
    """Check the options, and start the clock of the time limit."""
    options, pypsa_options = split_options(given)
    if hook is not None and not callable(hook):
        raise GasError(f"extra_functionality is {hook!r}. Give a function of (n, snapshots).")
    deadline = time.perf_counter() + (options.time_limit or math.inf)
    return Run(options, hook, pypsa_options, deadline)
