"""`n.gas.verify`: a check that a schedule holds when it is simulated finely."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_gas.analysis.replay.pipes import NO_VIOLATIONS, Replay, replay
from pypsa_gas.analysis.replay.sections import lumping_errors, replay_sections, true_sections
from pypsa_gas.components.arrays.timeline import Timeline, step_seconds
from pypsa_gas.components.editing.temporary import as_solved
from pypsa_gas.components.stored import frames
from pypsa_gas.errors import GasError, require_number
from pypsa_gas.optimization.methods.catalogue import EXACT_METHODS
from pypsa_gas.physics.metrics import EXACT
from pypsa_gas.result import SIMULATION, Result, saved_result
from pypsa_gas.simulation.injections import when
from pypsa_gas.simulation.limits import limit_violations
from pypsa_gas.simulation.run import checked_grid

if TYPE_CHECKING:
    from pypsa import Network

# A flow may pass its limit by this share of the largest flow in the network.
FLOW_TOLERANCE = 0.01
# Nodes that hold a pressure may depart from the schedule by this share of the scheduled gas.
UNSCHEDULED_TOLERANCE = 0.05
# Shaft power, the rate of pressure and the admixture may pass their limits by this share.
OTHER_TOLERANCE = 0.02
# A pressure that leaves its range by less than this share of it is a narrow miss.
NARROW_MISS = 0.02
MAX_STEPS = 200_000
_SECTION_ADVICE = (
    "A corridor keeps room for each change of flow that the solve can foresee. It cannot for the "
    "first moments after a given state, or after a seam without overlap. Solve those snapshots "
    "together with the earlier ones, or give the rolling horizon an overlap."
)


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
        step_minutes: The longest that a step could be. Both are cut as their error asks for.
        message: What went wrong, where and when; empty if `ok`.
        advice: What to change; empty if `ok`.
        pressure_violation_share: The largest violation as a share of its node's range.
        narrow_miss: Whether the only fault is a pressure that leaves its range by less than 2 %.
        lumping_error_bar: The most by which the highest or lowest pressure of a lumped corridor
            differs from that in the replay, at the end of a snapshot. NaN if none is lumped.
        lumping_error_power: The share by which its true sections need more shaft power in all.
        admixture: The highest share of injected gases that passes any node at any moment. NaN
            without a blend.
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
        rows = {"worst violation": f"{self.pressure_violation_bar:.3f} bar"}
        if self.pressure_violation_bar >= 5e-4:
            rows["worst violation"] += (
                f", and {self.pressure_violation_share:.1%} of a range at most"
            )
        if not math.isnan(self.linepack_drift_t):
            rows["linepack drift"] = f"{round(self.linepack_drift_t, 1) + 0.0:+,.1f} t"
            rows["unscheduled gas"] = f"{self.unscheduled_t:,.1f} t"
        if not math.isnan(self.admixture):
            rows["admixture"] = f"up to {self.admixture:.2%} by moles"
        if not math.isnan(self.lumping_error_bar):
            rows["lumping"] = (
                f"the true sections are up to {self.lumping_error_bar:.2f} bar off, and need "
                f"{self.lumping_error_power:+.1%} of shaft power"
            )
        lines = [f"The schedule {verdict} in a fine simulation"]
        lines += [f"  {label:<16}{text}" for label, text in rows.items()]
        return "\n".join(filter(None, [*lines, self.message, self.advice]))


def verify(
    n: Network, segment_length: float = 5, step: Any = None, *, tolerance: float = 1e-3
) -> Verification:
    """Replay the solved schedule in a fine simulation. See `GasAccessor.verify`."""
    seconds = math.inf if step is None else step_seconds(step)
    require_number("tolerance", tolerance, "a share of the limit, such as 0.001", zero=True)
    n = as_solved(n)
    result, rows = saved_result(n), frames.solved_rows(n)
    if result is None or not result.solved or not len(rows):
        raise GasError(
            "The network holds no gas solution to verify, or has changed since. Run "
            "n.gas.optimize() first."
        )
    timeline = Timeline.of(n, n.snapshots[rows])
    grid = checked_grid(n, timeline, segment_length)
    if (steps := timeline.seconds.sum() / seconds) > MAX_STEPS and result.model != "steady":
        raise GasError(f"step makes {steps:,.0f} steps. Give a longer one.")
    replays, faults, advice, admixture = [], [], [], math.nan
    if not grid.is_hub.all():
        replays.append(fine := replay(n, result, timeline, segment_length, seconds))
        if faults := _faults(fine, tolerance):
            advice.append(_advice(result))
        if fine.run.carried:
            admixture = float(np.nan_to_num(fine.run.injected("worst")[0]).max())
    drift = sum(replayed.linepack_drift for replayed in replays)
    true = true_sections(n, grid, result) if result.corridors else None
    sections = replay_sections(n, true, result, segment_length, seconds) if true else None
    lumping = (math.nan, math.nan) if true is None else lumping_errors(n, true, sections)
    if sections:
        replays.append(sections)
        if of_sections := _faults(sections, tolerance):
            faults += [
                text.replace("Nodes", "Ends").replace("Node", "Corridor") for text in of_sections
            ]
            advice.append(_SECTION_ADVICE)
    every = pd.concat([replayed.violations for replayed in replays] or [NO_VIOLATIONS])
    every = every.sort_values("violation_bar", ascending=False, kind="stable")
    share = float(every.share.to_numpy().max(initial=0.0))
    return Verification(
        ok=not faults,
        pressure_violation_bar=float(every.violation_bar.to_numpy().max(initial=0.0)),
        violations=_labelled(_beyond_tolerance(every, tolerance), timeline),
        linepack_drift_t=drift / 1000,
        unscheduled_t=sum(replayed.unscheduled[0] for replayed in replays) / 1000,
        segment_length=float(segment_length),
        step_minutes=float(min(timeline.seconds.max(), seconds) / 60),
        message="\n".join(faults),
        advice="\n".join(dict.fromkeys(advice)),
        pressure_violation_share=share,
        narrow_miss=bool(faults)
        and share < NARROW_MISS
        and not any(_faults(r, 1.0) for r in replays),
        lumping_error_bar=lumping[0],
        lumping_error_power=lumping[1],
        admixture=admixture,
    )


def _beyond_tolerance(table: pd.DataFrame, tolerance: float) -> pd.DataFrame:
    """Return the violations that exceed `tolerance`, as a share of their limit."""
    return table[table.violation_bar > tolerance * table.limit].reset_index(drop=True)


def _labelled(table: pd.DataFrame, timeline: Timeline) -> pd.DataFrame:
    """Return the violations with their snapshot, period and scenario in place of the step."""
    scenario, row = np.divmod(table.step.to_numpy(), len(timeline.rows))
    table, snapshots = table.drop(columns="step"), timeline.snapshots[row]
    table.insert(1, "snapshot", snapshots.get_level_values(-1))
    if snapshots.nlevels > 1:
        table.insert(1, "period", snapshots.get_level_values(0))
    if timeline.scenarios is not None:
        table.insert(1, "scenario", timeline.scenarios[scenario])
    return table


def _faults(replayed: Replay, tolerance: float) -> list[str]:
    """Return a sentence for each way in which the replay fails to keep the schedule."""
    run, grid = replayed.run, replayed.run.schedule.grid
    if run.failure is not None:
        return [str(run.failure)]
    faults = []
    if len(table := _beyond_tolerance(replayed.violations, tolerance)):
        worst = table.iloc[0]
        side = "below its minimum" if worst.side == "min" else "above its maximum"
        faults.append(
            f"Node {worst.node!r} is {worst.violation_bar:.3g} bar {side} of {worst.limit:.4g} bar "
            f"at {when(grid, worst.step)}, which is {worst.share:.1%} of "
            "its range. Nodes outside their limits: "
            f"{table.node.nunique()}, in {table.step.nunique()} of {len(grid.timeline)} steps."
        )
    faults += limit_violations(run, FLOW_TOLERANCE, OTHER_TOLERANCE)
    unscheduled, scheduled = replayed.unscheduled
    if unscheduled > UNSCHEDULED_TOLERANCE * scheduled + 1e-3:
        node = grid.nodes.index[np.abs(run.intake[:, : len(grid.nodes)]).sum(axis=0).argmax()]
        faults.append(
            f"To hold their pressures, nodes depart from the {scheduled / 1000:,.4g} t scheduled "
            f"by {unscheduled / 1000:,.4g} t, most of all Node {node!r}."
        )
    return faults


def _advice(result: Result) -> str:
    """Return the likely cause of a failed replay and its remedy, by how it was solved."""
    if result.method == SIMULATION:
        return "The simulation itself leaves the limits: change its injections or settings."
    if result.refined:
        return "It held when it was solved, so the tables were probably changed since. Solve again."
    if result.method in EXACT_METHODS:
        return (
            "The cause is the plain equations, which take each snapshot as one step, on long "
            "segments with constant coefficients. Solve with n.gas.optimize() as it comes."
        )
    error = f", and left a friction error of {result.friction_error_max:.1%}"
    return (
        f"The cause is the method: {result.method!r} only approximates the physics"
        f"{error * (result.friction_error_max > EXACT)}. Solve with method='slp'."
    )
