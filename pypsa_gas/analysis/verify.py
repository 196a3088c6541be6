"""Whether a schedule holds when it is simulated on a finer grid, and refining until it does."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_gas.analysis.replay.pipes import NO_VIOLATIONS, Replay, replay
from pypsa_gas.analysis.replay.sections import lumping_errors, replay_sections, true_sections
from pypsa_gas.components.arrays.timeline import Timeline, step_seconds
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.borrowed import as_solved
from pypsa_gas.components.stored.record import transaction
from pypsa_gas.errors import GasError, listed, require_number
from pypsa_gas.optimization.methods.catalogue import EXACT_METHODS
from pypsa_gas.optimization.problem import optimize
from pypsa_gas.physics.metrics import EXACT
from pypsa_gas.result import Result, save_result, saved_result
from pypsa_gas.simulation.injections import when
from pypsa_gas.simulation.run import METHOD, checked_grid

if TYPE_CHECKING:
    from pypsa import Network

# A flow may pass its limit by this share of the largest flow in the network.
FLOW_TOLERANCE = 0.01
# Nodes that hold a pressure may depart from the schedule by this share of the scheduled gas.
UNSCHEDULED_TOLERANCE = 0.05
# A pressure that leaves its range by less than this share of it is a narrow miss.
NARROW = 0.02
# The advice tries these segment lengths, and names the longest that shows the fault.
_ADVISED_LENGTHS = (100.0, 50.0, 25.0, 15.0, 10.0, 5.0, 2.0)  # km
# The verdict is also tried on steps of this many minutes, or on longer ones if there would be more
# than the second number.
SHORT_STEP, MOST_SHORT_STEPS = 5, 600
_SECTION_ADVICE = (
    "The optimiser sees each section of a corridor as one segment. To leave room for what that "
    "misses, narrow the corridor's pressure limits by the worst violation, or give it a "
    "pressure_rate_max."
)
_FRONT_ADVICE = (
    "The optimiser mixes the gas evenly in each segment and each step, which smears a front. Solve "
    "on shorter segments and steps, or tighten that limit by the excess."
)
_UNTRACKED_ADVICE = "This method does not track the mix. Solve with method='slp' for exact physics."
_LUMPED_ADVICE = " Solving with lumped=False gives each section its own pressure."


@dataclass(frozen=True, eq=False)
class Verification:
    """The verdict of a replay.

    Attributes:
        ok: Whether the schedule holds: no collapse, no limit broken beyond the tolerance, and
            fixed-pressure nodes close to their scheduled flows.
        pressure_violation_bar: The most by which a node leaves its limits, however little.
            A collapse counts as 0 bar of pressure.
        violations: A row for each `node` and `snapshot` beyond the tolerance, worst first, with
            the `side` (min or max), `pressure`, `limit`, `violation_bar`, and that as a `share` of
            the node's range. It has `period` and `scenario` too if the network does. The ends
            of a corridor's sections count as nodes, such as `"north section 2 end"`.
        linepack_drift_t: Linepack at the end, less the scheduled one. NaN if the replay stopped.
        unscheduled_t: By how much the nodes that hold a pressure depart from their scheduled
            flows, summed in magnitude over nodes and snapshots.
        segment_length: The longest that a segment could be in the replay, in km.
        step_minutes: Its longest step.
        message: What went wrong, where and when; empty if `ok`.
        advice: What to change; empty if `ok`.
        pressure_violation_share: The largest violation as a share of its node's range.
        narrow_miss: Whether the only fault is a pressure that leaves its range by less than 2 %.
        lumping_error_bar: The most by which the highest or lowest pressure of a lumped corridor
            differs from that of its true sections. NaN if none is lumped.
        lumping_error_power: The share by which those sections need more shaft power in all.
        admixture: The highest share of injected gases that passes any node at any moment. NaN
            without a blend.
        caveat: What a replay on shorter steps finds, if its verdict is the other one. It is only
            looked for if no `step` is given.
    """

    ok: bool
    pressure_violation_bar: float
    violations: pd.DataFrame
    linepack_drift_t: float
    unscheduled_t: float
    segment_length: float
    step_minutes: float
    message: str
    advice: str
    pressure_violation_share: float = 0.0
    narrow_miss: bool = False
    lumping_error_bar: float = math.nan
    lumping_error_power: float = math.nan
    admixture: float = math.nan
    caveat: str = ""

    def to_dict(self) -> dict[str, Any]:
        """Return the scalars for JSON: `violations` is a count, and NaN and infinity are None."""
        scalars = {f.name: getattr(self, f.name) for f in fields(self)}
        scalars["violations"] = len(self.violations)
        return {
            name: None if isinstance(value, float) and not math.isfinite(value) else value
            for name, value in scalars.items()
        }

    def __repr__(self) -> str:
        verdict = "holds" if self.ok else "does not hold"
        grid = f"{_segments(self.segment_length)} and {self.step_minutes:g} min steps"
        rows = {"worst violation": f"{self.pressure_violation_bar:.3f} bar"}
        if self.pressure_violation_bar >= 5e-4:
            rows["worst violation"] += (
                f", and {self.pressure_violation_share:.1%} of a range at most"
            )
        if not math.isnan(self.linepack_drift_t):
            rows["linepack drift"] = f"{round(self.linepack_drift_t, 1) + 0.0:+,.1f} t"
            rows["unscheduled gas"] = f"{self.unscheduled_t:,.1f} t"
        if not math.isnan(self.admixture):
            rows["admixture"] = f"up to {self.admixture:.2%} by volume"
        if not math.isnan(self.lumping_error_bar):
            rows["lumping"] = (
                f"the true sections are up to {self.lumping_error_bar:.2f} bar off, and need "
                f"{self.lumping_error_power:+.1%} of shaft power"
            )
        lines = [f"The schedule {verdict} when replayed on {grid}"]
        lines += [f"  {label:<16}{text}" for label, text in rows.items()]
        return "\n".join(filter(None, [*lines, self.message, self.advice, self.caveat]))


def verify(
    n: Network, segment_length: float = 5, step: Any = None, *, tolerance: float = 1e-3
) -> Verification:
    """See `GasAccessor.verify`."""
    seconds = math.inf if step is None else step_seconds(step)
    require_number("tolerance", tolerance, "a share of the limit, such as 0.001", zero=True)
    return _verified(n, segment_length, seconds, tolerance, with_caveat=step is None)


def _verified(
    n: Network,
    segment_length: float,
    seconds: float = math.inf,
    tolerance: float = 1e-3,
    with_caveat: bool = False,
) -> Verification:
    n = as_solved(n)
    result, rows = saved_result(n), frames.solved_rows(n)
    if result is None or not result.solved or not len(rows):
        raise GasError(
            "The network holds no gas solution to verify, or has changed since. Run "
            "n.gas.optimize() first."
        )
    timeline = Timeline.of(n, n.snapshots[rows])
    grid = checked_grid(n, timeline, segment_length)
    replays, faults, advice, admixture = [], [], [], math.nan
    caveat = ""
    if not grid.is_hub.all():
        on_grid = partial(replay, n, result, timeline)
        replays.append(fine := on_grid(segment_length, seconds))
        if faults := _faults(fine, tolerance):
            longest = frames.table(n, "Pipe").length.to_numpy().max(initial=0.0)
            asked = float(segment_length), seconds
            advice.append(_advice(result, cache(on_grid), fine, asked, longest, tolerance))
        if fine.of_quality:
            faults += fine.of_quality
            advice += [_quality_advice(result)]
        if with_caveat and result.model != "steady":
            caveat = _on_shorter_steps(
                partial(on_grid, segment_length), timeline, not faults, tolerance
            )
        if fine.run.carried:
            admixture = float(np.nan_to_num(fine.run.injected("worst")[0]).max())
    drift = sum(replayed.linepack_drift for replayed in replays)
    true = true_sections(n, grid, result) if result.corridors else None
    lumping = (math.nan, math.nan) if true is None else lumping_errors(n, true)
    if true and (sections := replay_sections(n, true, result, segment_length, seconds)):
        replays.append(sections)
        if of_sections := _faults(sections, tolerance):
            faults += [
                text.replace("Nodes", "Ends").replace("Node", "Corridor") for text in of_sections
            ]
            advice.append(_SECTION_ADVICE + _LUMPED_ADVICE * (result.lumped > 0))
    every = pd.concat([replayed.violations for replayed in replays] or [NO_VIOLATIONS])
    every = every.sort_values("violation_bar", ascending=False, kind="stable")
    steps = [replayed.run.schedule.grid.timeline for replayed in replays] or [timeline]
    share = float(every.share.to_numpy().max(initial=0.0))
    return Verification(
        ok=not faults,
        pressure_violation_bar=float(every.violation_bar.to_numpy().max(initial=0.0)),
        violations=_labelled(_beyond(every, tolerance), timeline),
        linepack_drift_t=drift / 1000,
        unscheduled_t=sum(replayed.unscheduled[0] for replayed in replays) / 1000,
        segment_length=float(segment_length),
        step_minutes=float(steps[0].hours.max() * 60),
        message="\n".join(faults),
        advice="\n".join(dict.fromkeys(advice)),
        pressure_violation_share=share,
        narrow_miss=bool(faults)
        and share < NARROW
        and not any(_faults(r, 1.0) or r.of_quality for r in replays),
        lumping_error_bar=lumping[0],
        lumping_error_power=lumping[1],
        admixture=admixture,
        caveat=caveat,
    )


def _on_shorter_steps(
    on_steps: Callable[[float], Replay], timeline: Timeline, holds: bool, tolerance: float
) -> str:
    """A long step smooths a swing in the replay just as it did in the solve."""
    longest = timeline.hours.max() * 60
    minutes = max(SHORT_STEP, math.ceil(longest / max(MOST_SHORT_STEPS // len(timeline), 3)))
    if minutes >= longest or timeline.hours.sum() * 60 / minutes > 10 * MOST_SHORT_STEPS:
        return (
            ""
            if minutes >= longest
            else "The horizon is too long to try shorter steps unasked: give step."
        )
    shorter = on_steps(60 * minutes)
    faults = [*_faults(shorter, tolerance), *shorter.of_quality]
    if holds == (not faults):
        return ""
    found = f"it does not hold. {faults[0]}" if faults else "it holds."
    return f"Shorter steps change this verdict: with step='{minutes:g}min', {found}"


def _beyond(table: pd.DataFrame, tolerance: float) -> pd.DataFrame:
    return table[table.violation_bar > tolerance * table.limit].reset_index(drop=True)


def _labelled(table: pd.DataFrame, timeline: Timeline) -> pd.DataFrame:
    scenario, row = np.divmod(table.step.to_numpy(), len(timeline.rows))
    table, snapshots = table.drop(columns="step"), timeline.snapshots[row]
    table.insert(1, "snapshot", snapshots.get_level_values(-1))
    if snapshots.nlevels > 1:
        table.insert(1, "period", snapshots.get_level_values(0))
    if timeline.scenarios is not None:
        table.insert(1, "scenario", timeline.scenarios[scenario])
    return table


def _faults(replayed: Replay, tolerance: float) -> list[str]:
    run, grid = replayed.run, replayed.run.schedule.grid
    if run.failure is not None:
        return [str(run.failure)]
    faults = []
    if len(table := _beyond(replayed.violations, tolerance)):
        worst = table.iloc[0]
        side = "below its minimum" if worst.side == "min" else "above its maximum"
        faults.append(
            f"Node {worst.node!r} is {worst.violation_bar:.3g} bar {side} of {worst.limit:.4g} bar "
            f"at {when(grid, replayed.parts[: worst.step].sum())}, which is {worst.share:.1%} of "
            "its range. Nodes outside their limits: "
            f"{table.node.nunique()}, in {table.step.nunique()} of {len(replayed.parts)} steps."
        )
    if (excess := replayed.excess).share > FLOW_TOLERANCE:
        faults.append(
            f"{excess.label} is {excess.amount:.3g} kg/s beyond its flow limit at "
            f"{when(grid, excess.step)}."
        )
    faults += replayed.breaches
    unscheduled, scheduled = replayed.unscheduled
    if unscheduled > UNSCHEDULED_TOLERANCE * scheduled + 1e-3:
        node = grid.nodes.index[np.abs(run.intake[:, : len(grid.nodes)]).sum(axis=0).argmax()]
        faults.append(
            f"To hold their pressures, nodes depart from the {scheduled / 1000:,.4g} t scheduled "
            f"by {unscheduled / 1000:,.4g} t, most of all Node {node!r}."
        )
    return faults


def _advice(
    result: Result,
    on_grid: Callable[[float, float], Replay],
    fine: Replay,
    asked: tuple[float, float],
    longest_pipe: float,
    tolerance: float,
) -> str:
    """Find the cause by replaying on the solve's own grid, and on grids between the two."""
    (length, seconds), own = asked, result.segment_length
    if _faults(on_grid(own, math.inf), tolerance):
        if result.method == METHOD:
            return "The simulation itself leaves the limits: change its injections or settings."
        if result.method not in EXACT_METHODS and on_grid(own, math.inf).breaches:
            return (
                f"The cause is the method: {result.method!r} only encloses the laws of friction "
                "and power. Solve with method='slp' for exact physics."
            )
        if result.friction_error_max > EXACT:
            return (
                f"The cause is the method: {result.method!r} left a friction error of "
                f"{result.friction_error_max:.1%}. Solve with method='slp' for exact physics."
            )
        if result.admixture > 0:
            return _FRONT_ADVICE
        return (
            "It fails on the grid of the solve too, so the network's tables were probably changed "
            "after the solve. Solve again."
        )
    if length > own and fine.parts.max() == 1:
        return f"The replay is coarser than the solve. Verify with segment_length={own:g} or less."

    def agrees(other: Replay) -> bool:
        if other.run.failure is not None or fine.run.failure is not None:
            return False
        close = np.allclose(other.extremes, fine.extremes, rtol=tolerance / 2, atol=0.0)
        return close and bool(_faults(other, tolerance))

    changes = []
    if length < own and not agrees(on_grid(own, seconds)):
        coarser = (x for x in _ADVISED_LENGTHS if length < x < min(own, longest_pipe))
        length = next((x for x in coarser if agrees(on_grid(x, seconds))), length)
        changes.append(f"segment_length={length:g}")
    if fine.parts.max() > 1 and not (changes and agrees(on_grid(length, math.inf))):
        changes.append(f"snapshots of {seconds / 60:g} min")
    remedy = "Use n.gas.optimize_and_refine(), or solve" if length < own else "Solve"
    return (
        f"The cause is the grid: the schedule holds on the {_segments(own)} and the steps that it "
        f"was solved on. {remedy} again with {' and '.join(changes)}."
    )


def _quality_advice(result: Result) -> str:
    if result.method == METHOD:
        return "The simulation itself leaves the limits on the mix: change its injections."
    return _FRONT_ADVICE if result.method in EXACT_METHODS else _UNTRACKED_ADVICE


def _segments(length: float) -> str:
    return "whole pipes" if math.isinf(length) else f"{length:g} km segments"


logger = logging.getLogger(__name__)


def optimize_and_refine(
    n: Network, snapshots: Any = None, *, finest: float = 5, **options: Any
) -> Result:
    """See `GasAccessor.optimize_and_refine`."""
    require_number("finest", finest, "a length in km above 0")
    if options.get("method", "slp") not in EXACT_METHODS:
        raise GasError(f"No grid mends a relaxation. Choose a method from {listed(EXACT_METHODS)}.")
    length = options.pop("segment_length", 50)
    with transaction(n):
        while True:
            result = optimize(n, snapshots, segment_length=length, **options)
            if not result.solved:
                return result
            verdict = _verified(n, min(finest, length))
            longest = min(np.max(frames.table(n, "Pipe").length.to_numpy(), initial=0.0), length)
            if verdict.ok or longest <= finest:
                break
            length = max(longest / 2, finest)
            logger.info("the replay fails, so solving again on %g km segments", length)
        holds = "holds" if verdict.ok else "does not hold"
        note = f"The schedule {holds} in a replay on {verdict.segment_length:g} km segments."
        result = replace(
            result, message=" ".join(filter(None, [result.message, note, verdict.message]))
        )
        save_result(n, result, Timeline.of(n, snapshots))
    return result
