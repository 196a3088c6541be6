"""The report's verdict: who is not served and why, and whether the schedule can be trusted."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_gas.analysis.explain import explain, when
from pypsa_gas.analysis.verify import Verification, verify
from pypsa_gas.optimization.methods.catalogue import EXACT_METHODS
from pypsa_gas.optimization.write import without_advice
from pypsa_gas.physics.metrics import EXACT
from pypsa_gas.plot import tables
from pypsa_gas.plot.charts.described import LIMIT_TOLERANCE
from pypsa_gas.plot.tables import Table, amount
from pypsa_gas.plot.view import View
from pypsa_gas.result import Result, compression_in_words

if TYPE_CHECKING:
    from pypsa import Network

# The report calls a proven gap good up to this share of the cost.
SMALL_GAP = 0.01
NARROW_MISS = "Narrow miss"


@dataclass(frozen=True)
class Finding:
    """One statement of the verdict, with its value and what that means."""

    topic: str
    value: str
    meaning: str
    tone: str = "plain"  # or good, doubt or bad
    details: str = ""
    tables: tuple[Table, ...] = ()


@dataclass(frozen=True)
class Verdict:
    """The headline of a report, and the findings behind it."""

    headline: str
    tone: str
    findings: list[Finding]  # what a reader must know
    of_the_solve: list[Finding] = field(default_factory=list)


def verdict(
    view: View, result: Result | None, replay: bool | Verification, why: dict[str, Any] | None
) -> Verdict:
    """Return the verdict. With the options `why`, it explains shedding and infeasibility."""
    if result is None:
        text = "Slicing or merging a network drops the record of its solve. Solve it again."
        unknown = Finding("Solve", "No record", text, "doubt")
        return Verdict("Nothing is known of how this schedule was found.", "doubt", [unknown])
    if not result.solved:
        proven = result.status == "infeasible"
        headline = "No schedule meets every limit." if proven else "The solve found no schedule."
        status = result.status.replace("_", " ").capitalize()
        found = Finding("Solve", status, without_advice(result.message), "bad")
        return Verdict(headline, "bad", [found, *_causes(view, result, why)])
    physics, replayed = _physics(result), _replay(view.n, replay, result)
    shed, sentence = _shedding(view, result)
    holds = {"good": "holds", "bad": "does not hold"}.get(replayed.tone)
    holds = "misses a limit narrowly" if replayed.value == NARROW_MISS else holds
    parts = [sentence] * bool(sentence)
    parts += [f"The schedule {holds} in a replay." if holds else "The schedule was not replayed."]
    if not result.friction_error_max < EXACT:
        parts.append("It breaks the friction law.")
    if result.lowered_pipes:
        parts.append("Friction is lowered to stand for compressor stations.")
    models = [physics]
    if result.corridors:
        parts.append("The corridors' stations are idealised.")
        models = [physics] * (result.segments > 0) + [_stations(result), _rays(result)]
        models += [_compression(result)] * math.isfinite(result.lift_power_mw)
    models += [_lowered_friction(result)] * (result.lowered_pipes > 0)
    if math.isfinite(result.admixture):
        meaning = "The highest share by moles of injected gases at a node."
        models.append(Finding("Admixture", f"{100 * result.admixture:.3g} %", meaning))
    tones = {physics.tone, replayed.tone, shed.tone}
    tone = next(tone for tone in ("bad", "doubt", "good") if tone in tones)
    causes = _causes(view, result, why) if shed.tone == "bad" else []
    findings = [shed, *causes, *_margin(view), replayed]
    return Verdict(" ".join(parts), tone, findings, [_cost(result), _gap(result), *models])


def _format_cost(amount: float) -> str:
    return f"{amount:z,.{0 if abs(amount) >= 1e4 else 2}f}"


def _cost(result: Result) -> Finding:
    if math.isnan(result.objective):
        return Finding("Cost", "None", "A simulation has no cost.")
    value = _format_cost(result.objective)
    if result.status == "optimal":
        return Finding("Cost", value, "In the network's currency.")
    return Finding("Cost", value, "A cheaper schedule may exist.", "doubt")


def _gap(result: Result) -> Finding:
    if math.isnan(result.optimality_gap):
        return Finding("Proven gap", "None", "No bound on the cost is known.")
    gap, bound = max(result.optimality_gap, 0.0), _format_cost(result.lower_bound)
    model = "this model of stations" if result.corridors else "exact physics"
    model = "these friction factors" if result.lowered_pipes and not result.corridors else model
    grid = "as the replay corrected it" if result.replays else "on this grid"
    meaning = f"No schedule with {model} {grid} costs less than {bound}."
    # A relaxation reaches its own bound, which is no merit.
    good = gap <= SMALL_GAP and result.friction_error_max < EXACT
    return Finding("Proven gap", f"{100 * gap:.2f} %", meaning, "good" if good else "plain")


def _physics(result: Result) -> Finding:
    """Return the finding on how well the friction law holds."""
    error = result.friction_error_max
    if error < EXACT:
        if result.lowered_pipes:
            meaning = "Every pipe obeys the friction law, but not all with their wall's friction."
            return Finding("Physics", "Lowered friction", meaning, "doubt")
        if result.segments and not result.refined:
            meaning = "The friction law holds for whole segments and snapshots, not within them."
            return Finding("Physics", "Plain equations", meaning, "doubt")
        if result.corridors:
            meaning = "Every pipe outside the corridors obeys the friction law."
            return Finding("Physics", "Exact in pipes", meaning, "good")
        return Finding("Physics", "Exact", "Every pipe obeys the friction law.", "good")
    meaning = "The largest friction error. The schedule may use flexibility that does not exist."
    return Finding("Physics", f"{100 * error:.3g} % off", meaning, "doubt")


def _lowered_friction(result: Result) -> Finding:
    meaning = (
        f"The least share of the wall's friction, which is lowered in {result.lowered_pipes:,} of "
        "the pipes. That stands for compressor stations that need no energy; corridors model them."
    )
    return Finding("Friction factor", f"{100 * result.friction_share:.3g} %", meaning, "doubt")


def _stations(result: Result) -> Finding:
    return Finding("Stations", "Idealised", f"In corridors, {result.stations}.")


def _compression(result: Result) -> Finding:
    meaning = f"The corridors need {compression_in_words(result)}."
    return Finding("Compression", f"{result.shaft_power_mw:,.1f} MW", meaning)


def _rays(result: Result) -> Finding:
    meaning = "They approximate friction and power in corridors, on the safe side. " + (
        f"More rays could save at most {100 * result.ray_gap:z.3f} % of the cost."
        if math.isfinite(result.ray_gap)
        else "What more rays could save is not known."
    )
    return Finding("Rays", str(result.rays), meaning)


def _replay(n: Network, replay: bool | Verification, result: Result) -> Finding:
    """Return the finding of a fine simulation, which is run unless it is given or declined."""
    if not isinstance(replay, Verification):
        if not replay:
            return Finding("Replay", "Skipped", "n.gas.verify() runs it.", "doubt")
        try:
            replay = verify(n)
        except Exception as error:  # The rest of the page is still worth having.
            return Finding(
                "Replay", "Could not run", "The reason is below.", "doubt", error_text(error)
            )
    worst = replay.pressure_violation_bar
    place = "node or corridor" if result.corridors else "node"
    meaning = "In a fine simulation, " + (
        f"a {place} leaves its limits by {worst:.3g} bar, and none by more than "
        f"{100 * replay.pressure_violation_share:.2g} % of its range."
        if worst >= 5e-4
        else f"no {place} leaves its limits."
    )
    if math.isfinite(replay.admixture):
        meaning = meaning.replace("its limits", "its pressure limits")
        meaning += f" The admixture reaches {100 * replay.admixture:.3g} %."
    if replay.ok:
        return Finding("Replay", "Holds", meaning, "good")
    value, tone = (NARROW_MISS, "doubt") if replay.narrow_miss else ("Fails", "bad")
    return Finding("Replay", value, meaning, tone, f"{replay.message}\n{replay.advice}".strip())


def _shedding(view: View, result: Result) -> tuple[Finding, str]:
    """Return the finding on demand that is not served, and the headline's sentence on it."""
    if math.isnan(result.gas_shed_t):
        return Finding("Not served", "Unknown", "A simulation does not decide it."), ""
    if (table := tables.who_is_shed(view, shed := tables.shedding(view))) is None:
        return Finding(
            "Not served", "None", "All demand is served.", "good"
        ), "All demand is served."
    amounts = [
        f"{amount(own.mwh.sum())} MWh of {carrier}"
        + f" ({amount(own.tonnes.sum())} t)" * bool(own.tonnes.notna().any())
        for carrier, own in shed.groupby("carrier", sort=False)
    ]
    period = when(tables.timeline_of(view), *_span(view, shed))
    others = f" and {len(shed) - 1:,} more place{'s' * (len(shed) > 2)}" * (len(shed) > 1)
    where = f"at {shed.index[0]}{others}, {period}."
    found = Finding("Not served", ", ".join(amounts), f"It is shed {where}", "bad", tables=(table,))
    return found, f"Load is shed {where}"


def _span(view: View, shed: pd.DataFrame) -> pd.Index:
    """Return the first and the last snapshot in which anything is shed."""
    rows = view.n.snapshots.get_indexer([*shed["first"], *shed["last"]])
    return view.n.snapshots[[rows.min(), rows.max()]]


def _causes(view: View, result: Result, options: dict[str, Any] | None) -> list[Finding]:
    """Return the finding of `explain`, or the reason why it failed."""
    if options is None:
        return []
    try:
        why = explain(view.n, **options)
    except Exception as error:  # As for the replay.
        return [Finding("Cause", "Not found", "The reason is below.", "doubt", error_text(error))]
    of = (
        ""
        if result.method in EXACT_METHODS
        else f" That is with exact physics, which {result.method} does not have."
    )
    if not (found := tables.causes(view, why)):
        return [Finding("Cause", "No limit of the grid", why.text.splitlines()[-1] + of)]
    where, limit = found[0].rows[0][:2]
    meaning = "binds most" if why.conflicts.empty else "would have to give way"
    return [Finding("Cause", where, f"Its {limit} {meaning}.{of}", "bad", tables=tuple(found))]


def _margin(view: View) -> list[Finding]:
    """Return the finding on the pressure that comes closest to its minimum."""
    low = view.limits[0].where(
        view.setting("Node", "pressure_set").isna() & (view.limits[0] < view.limits[1])
    )
    least = pd.concat(
        [low.add_prefix("Node "), view.corridors.limits[0].add_prefix("Corridor ")], axis=1
    )
    bar = np.hstack([view.pressure, view.corridors.series("pressure_low")])
    if np.isnan(margin := (bar - least.to_numpy())[view.solved]).all():
        return []
    step, k = np.unravel_index(np.nanargmin(margin.round(3)), margin.shape)
    snapshot, limit = view.n.snapshots[view.solved[step]], least.iat[view.solved[step], k]
    period = when(tables.timeline_of(view), snapshot, snapshot)
    meaning = f"{least.columns[k]} is that far above its least pressure of {limit:g} bar, {period}."
    tone = "doubt" if margin[step, k] <= LIMIT_TOLERANCE * limit else "good"
    return [Finding("Tightest margin", f"{margin[step, k]:z.2f} bar", meaning, tone)]


def error_text(error: Exception) -> str:
    return str(error) or type(error).__name__
