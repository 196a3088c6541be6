"""`n.gas.headroom`: how much more gas a node could draw."""

from __future__ import annotations

from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_gas.analysis.settings import snapshot_position, with_last_options
from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.editing.temporary import as_solved
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.shedding import shedders
from pypsa_gas.errors import GasError, listed, suggest
from pypsa_gas.optimization.methods.catalogue import EXACT_METHODS
from pypsa_gas.optimization.problem import optimize
from pypsa_gas.patches import copy_without_model, quiet_pypsa

if TYPE_CHECKING:
    from pypsa import Network

EXTRA = "headroom offtake"
# The extra offtake gets this capacity. If it is reached, the headroom counts as infinite.
NO_LIMIT = 1e7  # MW


def headroom(n: Network, node: str, start: Any, duration: Any, **options: Any) -> float:
    """Return the most MW that a node could draw on top. See `GasAccessor.headroom`."""
    n = as_solved(n)
    nodes = frames.names(n, "Node")
    if node not in nodes:
        raise GasError(f"There is no gas node {node!r}. {suggest(node, nodes)}")
    if options.get("method", "slp") not in EXACT_METHODS:
        raise GasError(
            f"headroom needs exact physics. Choose a method from {listed(EXACT_METHODS)}."
        )
    if "start_state" in options:
        options["start"] = options.pop("start_state")
    options = with_last_options(n, "headroom", options)
    timeline = Timeline.of(n, options.get("snapshots"))
    during = _period(timeline, start, duration)

    n = copy_without_model(n)
    _solve(n, "the network as it is", options)
    n.optimize.fix_optimal_capacities()
    shed = n.components["Generator"].dynamic["p"].loc[timeline.snapshots, shedders(n).index]
    limit = pd.Series(0.0, index=n.snapshots)
    limit.iloc[timeline.rows[during]] = 1.0
    carrier = frames.table(n, "Node").carrier[node]
    with quiet_pypsa():
        n.add(
            "Generator", EXTRA, bus=node, carrier=carrier, sign=-1, p_nom=NO_LIMIT, p_max_pu=limit
        )
    own_hook = options.get("extra_functionality")

    def maximise_offtake(n: Network, snapshots: pd.Index) -> None:
        if own_hook is not None:
            own_hook(n, snapshots)
        model, output = n.model, n.model["Generator-p"]
        extra = model.add_variables(0, name="gas_headroom")
        drawn = output.sel(name=EXTRA, drop=True).isel(snapshot=np.flatnonzero(during))
        model.add_constraints(drawn - extra == 0, name="gas_headroom_steady")
        if not shed.empty:
            of_shedders = output.sel(name=shed.columns)
            most = of_shedders.labels.transpose("snapshot", "name").copy(data=shed.to_numpy())
            model.add_constraints(of_shedders <= most.clip(min=0), name="gas_headroom_served")
        model.add_objective(-1 * extra, overwrite=True)

    most = -_solve(n, "the extra demand", options | {"extra_functionality": maximise_offtake})
    return np.inf if most > 0.999 * NO_LIMIT else max(most, 0.0)


def _solve(n: Network, what: str, options: dict[str, Any]) -> float:
    """Solve and return the objective, or raise a GasError that names `what` failed."""
    result = optimize(n, **options)
    if not result.solved:
        raise GasError(f"headroom: the solve for {what} ended {result.status}. {result.message}")
    return result.objective


def _period(timeline: Timeline, start: Any, duration: Any) -> np.ndarray:
    """Return whether the period covers each step."""
    first = snapshot_position(timeline, "start", start)
    try:
        hours = (
            duration
            if isinstance(duration, Real)
            else pd.Timedelta(duration).total_seconds() / 3600
        )
    except (TypeError, ValueError):
        raise GasError(
            f"duration is {duration!r}. Give hours, or a time such as '90min'."
        ) from None
    reachable = (np.arange(len(timeline)) >= first) & (timeline.chain == timeline.chain[first])
    elapsed = np.cumsum(timeline.hours * reachable)
    if not np.isclose(elapsed[reachable], float(hours)).any():
        raise GasError(
            f"duration is {duration!r}, which from {start} does not end with a step. Give whole "
            f"steps, from {timeline.hours[first]:g} to {elapsed[-1]:g} hours."
        )
    return reachable & (elapsed <= float(hours) * (1 + 1e-6))
