"""What the report says first: whether the schedule can be trusted."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from pypsa_gas.analysis.explain import explain
from pypsa_gas.analysis.verify import Verification, verify
from pypsa_gas.optimization.methods.catalogue import EXACT_METHODS
from pypsa_gas.physics.metrics import EXACT
from pypsa_gas.result import Result, compression_in_words

if TYPE_CHECKING:
    from pypsa import Network

# The report calls a proven gap good up to this share of the cost.
SMALL_GAP = 0.01
# Less shedding than this is the solver's noise, and is reported as none.
NO_SHEDDING = 1e-3  # MWh or tonnes
NARROW_MISS = "Narrow miss"


@dataclass(frozen=True)
class Finding:
    """One statement of the verdict, with its value and what that means."""

    topic: str
    value: str
    meaning: str
    tone: str = "plain"  # or good, doubt or bad
    details: str = ""


@dataclass(frozen=True)
class Verdict:
    """The headline of a report, and the findings behind it."""

    headline: str
    tone: str
    findings: list[Finding]


def verdict(n: Network, result: Result | None, replay: bool | Verification, why: bool) -> Verdict:
    """Return the verdict on a solution. With `why`, it explains shedding and infeasibility."""
    if result is None:
        text = "Slicing or merging a network drops the record of its solve. Solve it again."
        unknown = Finding("Solve", "No record", text, "doubt")
        return Verdict("Nothing is known of how this schedule was found.", "doubt", [unknown])
    if not result.solved:
        proven = result.status == "infeasible"
        headline = "No schedule meets every limit." if proven else "The solve found no schedule."
        status = result.status.replace("_", " ").capitalize()
        details = _explanation(n) if why else ""
        return Verdict(headline, "bad", [Finding("Solve", status, result.message, "bad", details)])
    physics, replayed, shed = (
        _physics(result),
        _replay(n, replay, result),
        _shedding(n, result, why),
    )
    holds = {"good": "holds", "bad": "does not hold"}.get(replayed.tone)
    holds = "misses a limit narrowly" if replayed.value == NARROW_MISS else holds
    parts = [f"The schedule {holds} in a replay." if holds else "The schedule was not replayed."]
    if not result.friction_error_max < EXACT:
        parts.append("It breaks the friction law.")
    if result.lowered_pipes:
        parts.append("Friction is lowered to stand for compressor stations.")
    parts += {"good": ["All demand is served."], "bad": ["Load is shed."]}.get(shed.tone, [])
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
    return Verdict(" ".join(parts), tone, [_cost(result), _gap(result), *models, replayed, shed])


def _format_cost(amount: float) -> str:
    return f"{amount:z,.{0 if abs(amount) >= 1e4 else 2}f}"


def _cost(result: Result) -> Finding:
    if math.isnan(result.objective):
        return Finding("Cost", "None", "A simulation has no cost.")
    value = _format_cost(result.objective)
    if result.status == "optimal":
        return Finding("Cost", value, "In the network's currency.", details=result.message)
    return Finding("Cost", value, "A cheaper schedule may exist.", "doubt", result.message)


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
                "Replay", "Could not run", "The reason is below.", "doubt", _error_text(error)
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


def _shedding(n: Network, result: Result, why: bool) -> Finding:
    """Return the finding on demand that is not served."""
    amounts = {"MWh of power": result.power_shed_mwh, "t of gas": result.gas_shed_t}
    if math.isnan(result.gas_shed_t):
        return Finding("Shedding", "Unknown", "A simulation does not decide it.")
    shed = [
        f"{amount:,.{0 if amount >= 100 else 1 if amount >= 1 else 3}f} {unit}"
        for unit, amount in amounts.items()
        if amount >= NO_SHEDDING
    ]
    if not shed:
        return Finding("Shedding", "None", "All demand is served.", "good")
    details = _explanation(n) if why else ""
    if details and result.method not in EXACT_METHODS:
        details = f"With exact physics, which {result.method} does not have:\n{details}"
    return Finding("Shedding", ", ".join(shed), "Demand that is not served.", "bad", details)


def _explanation(n: Network) -> str:
    """Return the text of `explain`, or the reason why it failed."""
    try:
        return explain(n).text
    except Exception as error:  # As for the replay.
        return f"The cause could not be found: {_error_text(error)}"


def _error_text(error: Exception) -> str:
    return str(error) or type(error).__name__
