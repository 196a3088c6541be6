"""The gas limits that hold a solution back, and those that make a problem infeasible."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.demand import typical_flow
from pypsa_gas.components.arrays.grid import Grid, build_grid
from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.attributes import KINDS, LINKS, host, inputs, outputs
from pypsa_gas.components.editing import edit
from pypsa_gas.components.modes import switch_kinds
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.shedding import shedders
from pypsa_gas.features import all_features
from pypsa_gas.optimization.problem import optimize
from pypsa_gas.patches import quiet_pypsa

if TYPE_CHECKING:
    from pypsa import Network

# Limits are ranked by what easing each by this share would save.
EASED_BY = 0.01
# A node's limits that count at its solved pressure, since they also bound its pipes.
_ON_PRESSURE = ("pressure_min", "pressure_max", "pressure_set")


def binding_limits(n: Network, timeline: Timeline, with_costs: bool = True) -> pd.DataFrame:
    """Return, for each limit, what easing it by 1 % would save, and when it binds.

    A common share makes bar, kg/s and MW comparable.
    """
    weight = n.snapshot_weightings["objective"].to_numpy()[timeline.rows, None]
    rows = []
    for kind, limit, rate in _rates(n, timeline, with_costs):
        saving = rate.fillna(0.0) * weight * EASED_BY
        for name in saving.columns[saving.sum() > 0]:
            binds = saving.index[saving[name] > 1e-3 * saving[name].max()]
            rows.append((kind, name, limit, saving[name].sum(), binds[0], binds[-1]))
    table = pd.DataFrame(rows, columns=["kind", "name", "limit", "saving", "first", "last"])
    return table.sort_values("saving", ascending=False, ignore_index=True)


def _rates(
    n: Network, timeline: Timeline, with_costs: bool
) -> Iterator[tuple[str, str, pd.DataFrame]]:
    """Yield each limit's kind and name, and its dual times its level, per hour."""

    def solved(kind: str, attribute: str) -> pd.DataFrame:
        return frames.series(n, kind, attribute).iloc[timeline.rows]

    pressure = solved("Node", "pressure")
    for limit in _ON_PRESSURE:
        yield "Node", limit, solved("Node", f"mu_{limit}").abs() * pressure
    for kind in LINKS:
        yield kind, "flow limit", solved(kind, "mu_flow") * solved(kind, "mass_flow").abs()
    for kind, limit in (
        (kind, switch.limit) for kind, switch in switch_kinds().items() if switch.limit
    ):
        dual = solved(kind, "mu_setting")
        yield kind, limit, dual * pressure[frames.table(n, kind).bus1[dual.columns]].to_numpy()

    in_words = {key: text for own in all_features() for key, text in own.limits_in_words.items()}
    for kind, dual in ((own, name) for own in KINDS for name in outputs(own)):
        limit = dual.removeprefix("mu_")
        if dual in in_words:
            yield kind, in_words[dual], solved(kind, dual)
        elif (
            limit != dual
            and limit in inputs(kind)
            and (kind != "Node" or limit not in _ON_PRESSURE)
        ):
            rate = solved(kind, dual)
            level = timeline.of_component(n, host(kind), limit, rate.columns).to_numpy(dtype=float)
            yield kind, limit, rate * np.where(np.isfinite(level), level, 0.0)

    generators = n.components["Generator"].static.drop(shedders(n).index)
    supplies = generators[generators.bus.isin(list(pressure.columns)) & (generators.sign > 0)]

    def of_supplies(attribute: str) -> pd.DataFrame:
        values = timeline.of_component(n, "Generator", attribute)[supplies.index]
        return values.set_axis(timeline.snapshots)

    output = of_supplies("p")
    cost = of_supplies("marginal_cost") + 2 * of_supplies("marginal_cost_quadratic") * output
    price = timeline.of_component(n, "Bus", "marginal_price")[supplies.bus].to_numpy()
    full = output >= of_supplies("p_max_pu") * supplies.p_nom_opt * (1 - 1e-5)
    yield "Generator", "capacity", np.maximum(price - cost * with_costs, 0.0) * output * full


COLUMNS = ["kind", "name", "limit", "amount", "unit", "first", "last"]
SHORTFALL, SURPLUS = " (shortfall)", " (surplus)"

# Violations are weighed against a bar below a minimum. A maximum is a matter of safety, and a
# balance gives way only where no pressure can help.
ABOVE_MAXIMUM, OFF_SET_POINT, WHOLE_DEMAND = 20.0, 20.0, 2000.0


def minimal_violations(
    n: Network, options: dict[str, Any]
) -> tuple[pd.DataFrame, pd.DataFrame] | None:
    """Return the smallest violations that allow a solution, and the limits that force them.

    Return None if there is no solution even with violations.
    """
    timeline = Timeline.of(n, options.get("snapshots"))
    grid = build_grid(n, Timeline.of(n), math.inf, math.inf, as_built=True)
    elastic = _elastic_copy(n, grid)
    limits = {
        name: values[timeline.rows, : len(grid.nodes)]
        for name, values in (("min", grid.p_min), ("max", grid.p_max), ("set", grid.p_set))
    }
    peak = float(grid.energy[: len(grid.nodes)].mw(typical_flow(n, grid)).max())
    per_megawatt = WHOLE_DEMAND * grid.p_max.max() / peak
    own_hook = options.get("extra_functionality")

    def make_elastic(n: Network, snapshots: pd.Index) -> None:
        if own_hook is not None:
            own_hook(n, snapshots)
        _minimise_violations(n, grid, limits, per_megawatt)

    options = options | {"extra_functionality": make_elastic, "method": "slp"}
    if not optimize(elastic, **options).solved:
        return None
    pressure = frames.series(elastic, "Node", "pressure").iloc[timeline.rows]
    pressure = pressure.reindex(columns=grid.nodes.index)
    output = elastic.components["Generator"].dynamic["p"].iloc[timeline.rows]
    violations = [
        ("Node", "pressure_min", "bar", limits["min"] - pressure, 1e-4),
        ("Node", "pressure_max", "bar", pressure - limits["max"], 1e-4),
        ("Node", "pressure_set", "bar", (pressure - limits["set"]).abs(), 1e-4),
        ("Bus", "supply", "MW", _slack_by_bus(output, SHORTFALL, grid), 1e-6 * peak),
        ("Bus", "offtake", "MW", _slack_by_bus(output, SURPLUS, grid), 1e-6 * peak),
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
        for kind, limit, unit, amounts, noise in violations
        for name in amounts.columns[(amounts > noise).any()]
        for steps in _consecutive_runs(amounts[name].to_numpy() > noise)
    ]
    table = pd.DataFrame(rows, columns=COLUMNS).sort_values(
        ["unit", "amount"], ascending=[True, False]
    )
    return table.reset_index(drop=True), _conflicting_limits(elastic, timeline, table)


def _elastic_copy(n: Network, grid: Grid) -> Network:
    """Return a copy with much wider pressure limits, and a source and a sink at every bus."""
    elastic, nodes = edit.copy_with_same_gas(n), len(grid.nodes)
    edit.change(
        elastic,
        "Node",
        grid.nodes.index,
        pressure_min=grid.p_min[:, :nodes].min(axis=0) / 10,
        pressure_max=np.minimum(grid.p_max[:, :nodes].max(axis=0) * 2, 1000),
        pressure_set=np.nan,
    )
    buses = elastic.components["Bus"].static
    with quiet_pypsa():
        for suffix, sign in ((SHORTFALL, 1), (SURPLUS, -1)):
            elastic.add(
                "Generator",
                buses.index + suffix,
                bus=buses.index,
                sign=sign,
                p_nom=np.inf,
                marginal_cost=1,
            )
    return elastic


def _minimise_violations(
    n: Network, grid: Grid, limits: dict[str, np.ndarray], per_megawatt: float
) -> None:
    """Make the pressure limits elastic, and replace the objective by the weighted violations."""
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
            violation = model.add_variables(like * 0.0, name=f"gas_breach_{name}")
            right = like.copy(data=sign * np.nan_to_num(limit))
            model.add_constraints(
                sign * pressure - violation <= right, name=f"gas_soft_{name}", mask=given
            )
            costs.append(weight * violation.sum())
    buses = n.components["Bus"].static.index
    # Dearer at other buses, so that a shortage of gas is not reported as one of power.
    for group, factor in ((grid.nodes.index, 1.0), (buses.difference(grid.nodes.index), 10.0)):
        if len(group):
            slacks = model["Generator-p"].sel(name=(group + SHORTFALL).append(group + SURPLUS))
            costs.append(factor * per_megawatt * slacks.sum())
    model.add_objective(sum(costs[1:], costs[0]), overwrite=True)


def _conflicting_limits(
    elastic: Network, timeline: Timeline, violations: pd.DataFrame
) -> pd.DataFrame:
    """Return the limits that bind in the elastic problem, apart from those that are violated."""
    dynamic = elastic.components["Bus"].dynamic
    hours = elastic.snapshot_weightings["objective"].to_numpy()[timeline.rows, None]

    def duals(*names: str) -> pd.DataFrame:
        constraints = [
            elastic.model.constraints[f"gas_soft_{k}"]
            for k in names
            if f"gas_soft_{k}" in elastic.model.constraints
        ]
        total = sum(
            np.abs(np.nan_to_num(c.dual.transpose("snapshot", "name"))) for c in constraints
        )
        return timeline.frame(
            np.broadcast_to(total / hours, (len(timeline), len(nodes))), nodes
        ).reindex(elastic.snapshots)

    nodes = frames.names(elastic, "Node")
    dynamic["mu_pressure_min"], dynamic["mu_pressure_max"] = (
        duals("pressure_min"),
        duals("pressure_max"),
    )
    dynamic["mu_pressure_set"] = duals("set_below", "set_above")
    limits = binding_limits(elastic, timeline, with_costs=False)
    key = ["name", "limit"]
    violated = pd.MultiIndex.from_frame(limits[key]).isin(pd.MultiIndex.from_frame(violations[key]))
    matters = (limits.saving > 1e-3 * limits.saving.max()) & ~violated & (len(violations) > 0)
    return limits[matters].reset_index(drop=True)


def _slack_by_bus(output: pd.DataFrame, suffix: str, grid: Grid) -> pd.DataFrame:
    """Return the output of the slack Generators with this `suffix`, by bus.

    Any node of an island could make up for the others, so the one with the most gets it all.
    """
    slacks = output.loc[:, output.columns.str.endswith(suffix)]
    slacks = slacks.rename(columns=lambda name: name.removesuffix(suffix))
    largest = slacks[grid.nodes.index].sum().groupby(grid.island).transform("idxmax")
    return slacks.rename(columns=largest.to_dict()).T.groupby(level=0).sum().T


def _consecutive_runs(violated: np.ndarray) -> list[np.ndarray]:
    """Return the steps of each unbroken run of violations."""
    steps = np.flatnonzero(violated)
    return np.split(steps, np.flatnonzero(np.diff(steps) > 1) + 1)
