"""`n.gas.optimize`: check, build, solve, write."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from pypsa_gas.components import frames
from pypsa_gas.components.state import State
from pypsa_gas.components.timeline import Timeline
from pypsa_gas.components.transaction import transaction
from pypsa_gas.components.transport import resize_transport
from pypsa_gas.optimization.formulation import checked_grid, with_borrowed_links
from pypsa_gas.optimization.options import Hook
from pypsa_gas.optimization.run import checked_options, solve
from pypsa_gas.optimization.write import warn_if_unphysical, write_solution
from pypsa_gas.result import Result, save_result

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
    corridors: bool | Mapping[str, Any] = False,
    **options: Any,
) -> Result:
    """See `GasAccessor.optimize`."""
    started = time.perf_counter()
    checked = checked_options(
        extra_functionality=extra_functionality,
        method=method,
        model=model,
        segment_length=segment_length,
        start=start,
        solver_name=solver_name,
        solver_options=solver_options,
        time_limit=time_limit,
        corridors=corridors,
        **options,
    )
    deadline, timeline = checked.deadline(), Timeline.of(n, snapshots)
    view, borrowed = with_borrowed_links(n, checked)
    grid = checked_grid(view, timeline, checked)
    with transaction(n):
        if frames.has_gas(n):
            resize_transport(n)
        solution = solve(n, grid, checked, deadline)
        solved = time.perf_counter()
        result = write_solution(n, timeline, solution, checked)
        ended = time.perf_counter()
        timings = {"solve": 0.0, "solver": 0.0} | result.timings | {"write": ended - solved}
        timings["build"] = solved - started - timings["solve"]
        result = replace(
            result, segments=len(grid.segments), seconds=ended - started, timings=timings
        )
        save_result(n, result, timeline, **borrowed)
    warn_if_unphysical(result)
    return result
