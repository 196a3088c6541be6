"""`n.gas.explain`: why a problem has no solution, or why its solution sheds load."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_gas.analysis.limits import COLUMNS, binding_limits, minimal_violations
from pypsa_gas.analysis.settings import with_last_options
from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.editing.temporary import as_solved
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.shedding import least_shedding, shedders
from pypsa_gas.features.blends.arrays import QUALITY_LIMITS
from pypsa_gas.optimization.problem import optimize
from pypsa_gas.optimization.rules import with_rules
from pypsa_gas.optimization.write import without_advice
from pypsa_gas.patches import copy_without_model
from pypsa_gas.result import Result, saved_result

if TYPE_CHECKING:
    from pypsa import Network

# The text lists up to this many conflicts or limits.
MAX_SHOWN = 8

_NEEDS = {
    "pressure_min": "would need {amount} below its minimum",
    "pressure_max": "would need {amount} above its maximum",
    "pressure_set": "would need to be {amount} off its set point",
    "supply": "would need {amount} more supply",
    "offtake": "would need to get rid of {amount}",
}


@dataclass(frozen=True, eq=False)
class Explanation:
    """What `n.gas.explain` found. Printing it gives the same in sentences.

    Attributes:
        finding: `"infeasible"` (proven), `"not_converged"`, `"shedding"` or `"served"`.
        conflicts: Without a solution, each limit that would have to give way: its `kind`, `name`
            and `limit`, the largest `amount` and its `unit`, and the `first` and `last` snapshot.
        limits: The limits that force those conflicts or the shedding, the strongest first.
            `saving` is what easing each by 1 % would save, in currency for shedding. If all
            demand is served, they are the limits on the mix that hold an injected gas back.
        text: The sentences.
    """

    finding: str
    text: str
    conflicts: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=COLUMNS))
    limits: pd.DataFrame = field(default_factory=pd.DataFrame)

    def __repr__(self) -> str:
        return self.text


def explain(n: Network, **options: Any) -> Explanation:
    """Name the limits behind a failure or shedding. See `GasAccessor.explain`."""
    n = n if "corridors" in options else as_solved(n)
    result, asked = saved_result(n), options.keys() - {"extra_functionality"}
    options = with_last_options(n, "explain", options)
    has_duals = not frames.series(n, "Node", "mu_pressure_min").empty or (
        frames.series(n, "Node", "pressure").empty
        and not frames.series(n, "Corridor", "mu_pressure_min").empty
    )
    if result is None or asked or (result.solved and not has_duals):
        options, n = with_rules(n, "explain", options), copy_without_model(n)
        result = optimize(n, **options)
    timeline = Timeline.of(n, options.get("snapshots"))
    return (
        _explain_shedding(n, timeline, result)
        if result.solved
        else _explain_failure(n, timeline, result, with_rules(n, "explain", options))
    )


def _explain_failure(
    n: Network, timeline: Timeline, result: Result, options: dict[str, Any]
) -> Explanation:
    """Explain a solve without a solution, by the smallest violations that would allow one."""
    lines = [
        "The problem is proven infeasible."
        if result.status == "infeasible"
        else "The solve did not converge, which does not prove it infeasible. "
        + without_advice(result.message)
    ]
    if (found := minimal_violations(n, options)) is None:
        lines.append(
            "It has no solution even with wide pressure limits and free supply at every bus. Look "
            "at flow limits, switch states, set points, ramps, and constraints of your own."
        )
        return Explanation(result.status, "\n".join(lines))
    conflicts, limits = found
    if conflicts.empty:
        lines.append(
            "No limit on a node's pressure or on supply needs to give way. Allow more time or "
            "iterations, or try method='nlp'."
        )
    for row in conflicts.head(MAX_SHOWN).itertuples():
        needs = _NEEDS[row.limit].format(
            amount=f"{row.amount:.{3 if row.amount < 1000 else 6}g} {row.unit}"
        )
        lines.append(f"  {row.kind} {row.name!r} {needs} {when(timeline, row.first, row.last)}.")
    if len(conflicts) > MAX_SHOWN:
        lines.append(f"  … and {len(conflicts) - MAX_SHOWN} more, in .conflicts.")
    if len(limits):
        lines.append("That is in conflict with:")
        lines += [
            f"  the {r.limit} of {r.kind} {r.name!r}" for r in limits.head(MAX_SHOWN).itertuples()
        ]
    return Explanation(result.status, "\n".join(lines), conflicts, limits)


def _explain_shedding(n: Network, timeline: Timeline, result: Result) -> Explanation:
    """Explain a solution by the limits that make it shed load, if it sheds any."""
    own = shedders(n)
    output, price = (
        timeline.of_component(n, "Generator", a)[own.index] for a in ("p", "marginal_cost")
    )
    if not (output * own.sign > least_shedding(n, own.bus)).any(axis=None):
        return _explain_served(n, timeline, result)
    cost = float(
        n.snapshot_weightings["objective"].to_numpy()[timeline.rows] @ (output * price).sum(axis=1)
    )
    limits = binding_limits(n, timeline)
    limits = limits[limits.saving > max(1e-5 * cost, 1e-3 * limits.saving.max())]
    lines = [
        f"{result.power_shed_mwh:,.6g} MWh of power and {result.gas_shed_t:,.6g} t of gas are shed."
    ]
    lines.append(
        "Easing each of these limits by 1 % would save, at the margin:"
        if len(limits)
        else "No limit of the gas network binds: look at power plants, lines and closed switches."
    )
    return Explanation("shedding", "\n".join(lines + _ranking(timeline, limits)), limits=limits)


def _explain_served(n: Network, timeline: Timeline, result: Result) -> Explanation:
    """Explain a solution that sheds nothing, by the limits that hold an injected gas back."""
    text = "All demand is served."
    if math.isnan(result.admixture):
        return Explanation("served", text)
    limits = binding_limits(n, timeline)
    limits = limits[limits.limit.isin(QUALITY_LIMITS)]
    least = max(1e-8 * abs(result.objective), 1e-3 * np.max(limits.saving.to_numpy(), initial=0.0))
    if (limits := limits[limits.saving > least].reset_index(drop=True)).empty:
        return Explanation("served", f"{text} No limit on the mix binds.")
    text += " Easing each of these limits on the mix by 1 % would save, at the margin:"
    return Explanation("served", "\n".join([text, *_ranking(timeline, limits)]), limits=limits)


def _ranking(timeline: Timeline, limits: pd.DataFrame) -> list[str]:
    """Return a line of text for each of the strongest limits."""
    return [
        f"  {row.saving:>12,.0f}  the {row.limit} of {row.kind} {row.name!r}, "
        + when(timeline, row.first, row.last)
        for row in limits.head(MAX_SHOWN).itertuples()
    ]


def when(timeline: Timeline, first: Any, last: Any) -> str:
    """Return words for the time from the start of one snapshot to the end of another."""
    if not isinstance(first, pd.Timestamp):
        return f"in snapshot {first}" if first == last else f"from snapshot {first} to {last}"
    end = last + pd.Timedelta(hours=timeline.hours[timeline.snapshots.get_loc(last)])
    one_day = timeline.snapshots[0].date() == timeline.snapshots[-1].date()
    layout = "%H:%M" if one_day else "%Y-%m-%d %H:%M"
    ends_the_day = one_day and end == first.normalize() + pd.Timedelta(days=1)
    return f"from {first:{layout}} to {'24:00' if ends_the_day else format(end, layout)}"
