"""The least by which limits must give way for an infeasible problem to have a solution."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_gas.analysis.binding import binding_limits
from pypsa_gas.components import edit, frames
from pypsa_gas.components.demand import typical_flow
from pypsa_gas.components.grid import Grid, build_grid
from pypsa_gas.components.timeline import Timeline
from pypsa_gas.optimization.optimize import optimize
from pypsa_gas.patches import quiet_pypsa

if TYPE_CHECKING:
    from pypsa import Network

COLUMNS = ["kind", "name", "limit", "amount", "unit", "first", "last"]
SHORT, SURPLUS = " (shortfall)", " (surplus)"

# Breaches are weighed against a bar below a minimum. A maximum is a matter of safety, and a
# balance gives way only where no pressure can help.
ABOVE_MAXIMUM, OFF_SET_POINT, WHOLE_DEMAND = 20.0, 20.0, 2000.0


def least_breaches(n: Network, options: dict[str, Any]) -> tuple[pd.DataFrame, pd.DataFrame] | None:
    """Return the least breaches that allow a solution, and the limits that force them.

    Return None if there is no solution even with breaches.
    """
    timeline = Timeline.of(n, options.get("snapshots"))
    grid = build_grid(n, Timeline.of(n), math.inf, math.inf)
    soft = _softened(n, grid)
    limits = {
        name: values[timeline.rows, : len(grid.nodes)]
        for name, values in (("min", grid.p_min), ("max", grid.p_max), ("set", grid.p_set))
    }
    peak = float((typical_flow(n, grid) * grid.heating_value[: len(grid.nodes)]).max())
    per_megawatt = WHOLE_DEMAND * grid.p_max.max() / peak
    own_hook = options.get("extra_functionality")

    def breach_least(n: Network, snapshots: pd.Index) -> None:
        if own_hook is not None:
            own_hook(n, snapshots)
        _minimise_breaches(n, grid, limits, per_megawatt)

    options = options | {"extra_functionality": breach_least, "method": "slp"}
    if not optimize(soft, **options).solved:
        return None
    pressure = frames.series(soft, "Node", "pressure").iloc[timeline.rows]
    pressure = pressure.reindex(columns=grid.nodes.index)
    output = soft.components["Generator"].dynamic["p"].iloc[timeline.rows]
    breaches = [
        ("Node", "pressure_min", "bar", limits["min"] - pressure, 1e-4),
        ("Node", "pressure_max", "bar", pressure - limits["max"], 1e-4),
        ("Node", "pressure_set", "bar", (pressure - limits["set"]).abs(), 1e-4),
        ("Bus", "supply", "MW", _of_slacks(output, SHORT, grid), 1e-6 * peak),
        ("Bus", "offtake", "MW", _of_slacks(output, SURPLUS, grid), 1e-6 * peak),
    ]
    rows = [
        (
            kind,
            name,
            limit,
            amounts[name].iloc[steps].max(),
            unit,
            *timeline.snapshots[steps[[0, -1]]],
        )
        for kind, limit, unit, amounts, noise in breaches
        for name in amounts.columns[(amounts > noise).any()]
        for steps in _spells(amounts[name].to_numpy() > noise)
    ]
    table = pd.DataFrame(rows, columns=COLUMNS).sort_values(
        ["unit", "amount"], ascending=[True, False]
    )
    return table.reset_index(drop=True), _opposing(soft, timeline, table)


def _softened(n: Network, grid: Grid) -> Network:
    """Return a copy with much wider pressure limits, and a source and a sink at every bus."""
    soft, nodes = edit.copy_with_same_gas(n), len(grid.nodes)
    edit.change(
        soft,
        "Node",
        grid.nodes.index,
        pressure_min=grid.p_min[:, :nodes].min(axis=0) / 10,
        pressure_max=np.minimum(grid.p_max[:, :nodes].max(axis=0) * 2, 1000),
        pressure_set=np.nan,
    )
    buses = soft.components["Bus"].static
    with quiet_pypsa():
        for suffix, sign in ((SHORT, 1), (SURPLUS, -1)):
            soft.add(
                "Generator",
                buses.index + suffix,
                bus=buses.index,
                sign=sign,
                p_nom=np.inf,
                marginal_cost=1,
            )
    return soft


def _minimise_breaches(
    n: Network, grid: Grid, limits: dict[str, np.ndarray], per_megawatt: float
) -> None:
    model, costs = n.model, []
    for name, limit, sign, weight in (
        ("pressure_min", limits["min"], -1, 1.0),
        ("pressure_max", limits["max"], 1, ABOVE_MAXIMUM),
        ("set_below", limits["set"], -1, OFF_SET_POINT),
        ("set_above", limits["set"], 1, OFF_SET_POINT),
    ):
        if (limited := ~np.isnan(limit) & ~grid.is_hub).any():
            pressure = model["Bus-pressure"]
            like = pressure.labels.transpose("snapshot", "name")
            given = like.copy(data=limited)
            breach = model.add_variables(like * 0.0, name=f"gas_breach_{name}")
            right = like.copy(data=sign * np.nan_to_num(limit))
            model.add_constraints(
                sign * pressure - breach <= right, name=f"gas_soft_{name}", mask=given
            )
            costs.append(weight * breach.sum())
    buses = n.components["Bus"].static.index
    # Dearer at other buses, so that a shortage of gas is not reported as one of power.
    for group, factor in ((grid.nodes.index, 1.0), (buses.difference(grid.nodes.index), 10.0)):
        if len(group):
            slacks = model["Generator-p"].sel(name=(group + SHORT).append(group + SURPLUS))
            costs.append(factor * per_megawatt * slacks.sum())
    model.add_objective(sum(costs[1:], costs[0]), overwrite=True)


def _opposing(soft: Network, timeline: Timeline, breaches: pd.DataFrame) -> pd.DataFrame:
    """Return the limits that bind in the softened problem, apart from those that gave way."""
    dynamic = soft.components["Bus"].dynamic
    hours = soft.snapshot_weightings["objective"].to_numpy()[timeline.rows, None]

    def duals(*names: str) -> pd.DataFrame:
        constraints = [
            soft.model.constraints[f"gas_soft_{k}"]
            for k in names
            if f"gas_soft_{k}" in soft.model.constraints
        ]
        total = sum(
            np.abs(np.nan_to_num(c.dual.transpose("snapshot", "name"))) for c in constraints
        )
        return timeline.frame(
            np.broadcast_to(total / hours, (len(timeline), len(nodes))), nodes
        ).reindex(soft.snapshots)

    nodes = frames.names(soft, "Node")
    dynamic["mu_pressure_min"], dynamic["mu_pressure_max"] = (
        duals("pressure_min"),
        duals("pressure_max"),
    )
    dynamic["mu_pressure_set"] = duals("set_below", "set_above")
    limits = binding_limits(soft, timeline, with_costs=False)
    key = ["name", "limit"]
    breached = pd.MultiIndex.from_frame(limits[key]).isin(pd.MultiIndex.from_frame(breaches[key]))
    matters = (limits.saving > 1e-3 * limits.saving.max()) & ~breached & (len(breaches) > 0)
    return limits[matters].reset_index(drop=True)


def _of_slacks(output: pd.DataFrame, suffix: str, grid: Grid) -> pd.DataFrame:
    """Return the output of the slack Generators with this `suffix`, by bus.

    Any node of an island could make up for the others, so the one with the most gets it all.
    """
    slacks = output.loc[:, output.columns.str.endswith(suffix)]
    slacks = slacks.rename(columns=lambda name: name.removesuffix(suffix))
    largest = slacks[grid.nodes.index].sum().groupby(grid.island).transform("idxmax")
    return slacks.rename(columns=largest.to_dict()).T.groupby(level=0).sum().T


def _spells(breached: np.ndarray) -> list[np.ndarray]:
    steps = np.flatnonzero(breached)
    return np.split(steps, np.flatnonzero(np.diff(steps) > 1) + 1)
