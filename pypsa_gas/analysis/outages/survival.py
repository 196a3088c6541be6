"""How long a schedule lasts after an outage, if nobody changes it.

Offtakes keep to the schedule, and stations hold their solved outlet pressures as far as they can.
A supply gives no more than its schedule, and backs off rather than exceed its highest pressure.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from pypsa_gas.analysis.outages.elements import Outage
from pypsa_gas.components.attributes import STATE_CODES
from pypsa_gas.components.state import State
from pypsa_gas.physics.constants import NO_FLOW
from pypsa_gas.simulation.injections import values_of
from pypsa_gas.simulation.march import history_after, opening
from pypsa_gas.simulation.schedule import Schedule
from pypsa_gas.simulation.settings import ACTIVE, CLOSED, HOLD, Settings
from pypsa_gas.simulation.step import StepHistory, StepSolution
from pypsa_gas.simulation.stepper import Stepper, Unsolved

if TYPE_CHECKING:
    from pypsa import Network

# A limit counts as broken by more than this share of it.
TOLERANCE = 1e-3
# The supplies of one step change between holding a pressure and a flow at most this often.
MAX_SUPPLY_CHANGES = 12


@dataclass(frozen=True)
class Failure:
    """The first limit that is violated after an outage, with its time and its node."""

    hours: float = math.inf
    node: str = ""
    limit: str = ""


class Survival:
    """A simulation of the unchanged schedule from the moment of an outage on, in short steps."""

    def __init__(self, n: Network, schedule: Schedule, model: str, start: State) -> None:
        self._schedule, self._model, self._start = _holding_outlets(schedule), model, start
        grid, ports = schedule.grid, schedule.injections.ports
        # At a set pressure, a supply gives whatever it takes, up to its capacity.
        supply, names = ports.supply.to_numpy(), ports.element[ports.supply]
        size, share = (values_of(n, grid, "Generator", a, names) for a in ("p_nom", "p_max_pu"))
        node = ports.node.to_numpy()[supply]
        self._spare = np.zeros(schedule.injections.flow.shape)
        capacity = np.nan_to_num(grid.energy[node].kg_per_s(size * share), posinf=1e9)
        spare = (capacity - schedule.injections.flow[:, supply]).clip(min=0.0)
        self._spare[:, supply] = spare * ~np.isnan(schedule.fixed[:, node])
        # A finer step may itself pass a limit that the schedule only touches.
        nodes = len(grid.nodes)
        self._low, self._high = grid.p_min[:, :nodes].copy(), grid.p_max[:, :nodes].copy()
        for step, (_, now) in enumerate(self._pressures(self._schedule, self._spare)):
            self._low[step], self._high[step] = (
                np.fmin(self._low[step], now),
                np.fmax(self._high[step], now),
            )

    def after(self, outage: Outage) -> Failure:
        """Simulate an outage, and return the first violation of a pressure limit."""
        grid, hours = self._schedule.grid, self._schedule.grid.timeline.hours
        for step, (before, now) in enumerate(self._pressures(*self._without(outage))):
            elapsed = float(hours[:step].sum())
            if np.isnan(now).any():
                return Failure(elapsed, grid.nodes.index[np.isnan(now)][0], "cut off")
            failures = []
            for label, sign, limit in (
                ("pressure_min", -1, self._low[step]),
                ("pressure_max", 1, self._high[step]),
            ):
                was, beyond = (sign * (p - limit) - TOLERANCE * limit for p in (before, now))
                for node in np.flatnonzero((beyond > 0) & ~grid.is_hub):
                    within = was[node] / (was[node] - beyond[node]) if was[node] < 0 else 0.0
                    at = elapsed + float(hours[step] * within)
                    failures.append(Failure(at, grid.nodes.index[node], label))
            if failures:
                return min(failures, key=lambda failure: failure.hours)
        return Failure()

    def _without(self, outage: Outage) -> tuple[Schedule, np.ndarray]:
        """Return the schedule and the supplies' spare kg/s, without the failed element."""
        schedule, spare, kind, name = self._schedule, self._spare, outage.kind, outage.name
        grid, settings, injections = schedule.grid, schedule.settings, schedule.injections
        if kind == "Pipe":
            state = np.where(grid.pipes.names == name, STATE_CODES["closed"], grid.pipes["state"])
            pipes = replace(grid.pipes, varying=grid.pipes.varying | {"state": state})
            return replace(schedule, grid=replace(grid, pipes=pipes)), spare
        if kind == "Compressor":
            tripped = _tripped(settings, settings.labels == f"{kind} {name!r}", outage.keeps_bypass)
            return replace(schedule, settings=tripped), spare
        ports = zip(injections.ports.component, injections.ports.element, strict=True)
        kept = np.array([element not in outage.parts.get(of, ()) for of, element in ports])
        injections = replace(injections, flow=injections.flow * kept)
        inner = [(0, 0), (0, len(grid.node_of) - len(grid.nodes))]
        injection = np.pad(injections.by_node(), inner)
        return replace(schedule, injections=injections, injection=injection), spare * kept

    def _pressures(
        self, schedule: Schedule, spare: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the nodes' pressures before and after each step. NaN marks those cut off."""
        grid, nodes, given = schedule.grid, len(schedule.grid.nodes), schedule.injections
        more = replace(given, flow=spare).by_node()
        supplied = replace(given, flow=given.flow * given.ports.supply.to_numpy()).by_node() + more
        set_points = schedule.fixed[:, :nodes].copy()
        ceiling = np.where(np.isnan(set_points), grid.p_max[:, :nodes], set_points)
        injection = schedule.injection + np.pad(more, [(0, 0), (0, len(grid.node_of) - nodes)])
        schedule = replace(schedule, injection=injection, settings=deepcopy(schedule.settings))
        stepper, point = Stepper(schedule), opening(schedule, 0, self._start, self._start)
        past, rows = history_after(point, self._model), grid.timeline.rows
        assert past is not None
        held = point.pressure[:nodes] >= ceiling[0] * (1 - 1e-9)
        now = _StepState(point, held, None, np.zeros(len(schedule.settings.labels), dtype=bool))
        for step in range(len(grid.timeline)):
            before, seconds = point.pressure[:nodes], float(grid.timeline.seconds[step, 0])
            is_smooth = step >= 2 and rows[step - 2] == rows[step]
            past = past.bdf2(seconds) if is_smooth else past.euler(seconds)
            # A set pressure stays where it takes gas out of the network, as an outlet.
            outlet = ~np.isnan(set_points[step]) & (self._schedule.injection[step, :nodes] <= 0)
            try:
                now = _solve_step(
                    stepper, step, past, now, ceiling[step], supplied[step] > 0, outlet
                )
            except Unsolved:
                yield before, _cut_off(schedule, step, before)
                return
            point = now.point
            stranded = np.isnan(schedule.fixed[step, :nodes]) & (point.intake[:nodes] > NO_FLOW)
            yield before, np.where(stranded, np.nan, point.pressure[:nodes])
            past = past.after(point)


def _tripped(settings: Settings, which: np.ndarray, keeps_bypass: bool) -> Settings:
    """Return the settings with `which` compressors closed, or bypassed if `keeps_bypass`.

    The bypass of a machine that was running has a check valve, as if its ratio were 1.
    """
    if not keeps_bypass:
        return replace(settings, state=np.where(which, CLOSED, settings.state))
    return replace(
        settings,
        gain=np.where(which, 1.0, settings.gain),
        offset=np.where(which, 0.0, settings.offset),
        fixed_flow=np.where(which, np.nan, settings.fixed_flow),
        fuel_share=settings.fuel_share * ~which,
        per_shaft_power=settings.per_shaft_power * ~which,
        per_drawn=settings.per_drawn * ~which,
    )


@dataclass(frozen=True)
class _StepState:
    """A step's solution, with the modes from which the next step starts."""

    point: StepSolution
    held: np.ndarray  # the supplies that are at their highest pressure
    modes: np.ndarray | None
    starved: np.ndarray  # the stations that get too little gas to hold their outlet


def _solve_step(
    stepper: Stepper, step: int, past: StepHistory, before: _StepState, *limits: np.ndarray
) -> _StepState:
    """Solve one step, at first as if the stations that were starved still were."""
    settings = stepper.schedule.settings
    gain, offset = settings.gain[HOLD, step].copy(), settings.offset[HOLD, step].copy()
    presumed, now = before.starved & (gain == 0) & (settings.state[step] == ACTIVE), None
    if presumed.any():
        _at_solved_ratio(stepper.schedule, step, presumed)
        with suppress(Unsolved):
            now = _solve_with_supply_limits(stepper, step, past, before, *limits)
    if now is not None:
        dry = np.isnan(stepper.schedule.fixed[step]) & (now.point.intake > NO_FLOW)
        if dry.any() or (now.point.pressure[settings.node1] > offset)[presumed].any():
            now = None
    if now is None:
        settings.gain[HOLD, step], settings.offset[HOLD, step] = gain, offset
        now = _solve_with_supply_limits(stepper, step, past, before, *limits)
    return replace(now, starved=settings.gain[HOLD, step] != gain)


def _solve_with_supply_limits(
    stepper: Stepper,
    step: int,
    past: StepHistory,
    before: _StepState,
    ceiling: np.ndarray,
    supplies: np.ndarray,
    outlet: np.ndarray,
) -> _StepState:
    """Solve one step, with each supply either at its highest pressure or at its full flow."""
    fixed, settings, nodes = stepper.schedule.fixed, stepper.schedule.settings, len(ceiling)
    start, held, modes = before.point, before.held, before.modes
    held = outlet | (supplies & held)
    for _ in range(MAX_SUPPLY_CHANGES):
        fixed[step, :nodes] = np.where(held, ceiling, np.nan)
        point, modes, layout = stepper.solve(step, past, start, modes)
        dry = layout.zone[layout.slack_nodes[point.intake[layout.slack_nodes] > NO_FLOW]]
        starved = np.isin(layout.zone[settings.node0], dry) & (settings.state[step] == ACTIVE)
        if (starved := starved & (settings.gain[HOLD, step] == 0)).any():
            _limit_to_supply(stepper.schedule, step, starved, layout.zone, supplies)
            continue
        over = (point.pressure[:nodes] > ceiling * (1 + 1e-9)) | (point.intake[:nodes] < -NO_FLOW)
        wanted = outlet | (supplies & np.where(held, point.intake[:nodes] <= NO_FLOW, over))
        if (wanted == held).all():
            break
        held = wanted
    return replace(before, point=point, held=held, modes=modes)


def _limit_to_supply(
    schedule: Schedule, step: int, starved: np.ndarray, zone: np.ndarray, supplies: np.ndarray
) -> None:
    """Put starved stations at their solved ratio, and close those without a supply behind them.

    A station with no linepack behind it can pass only what is supplied.
    """
    settings = schedule.settings
    _at_solved_ratio(schedule, step, starved)
    unsupplied = ~np.isin(zone[settings.node0], zone[: len(supplies)][supplies])
    settings.state[step:, starved & unsupplied] = CLOSED


def _at_solved_ratio(schedule: Schedule, step: int, which: np.ndarray) -> None:
    """Make these stations hold their solved ratio in one step, instead of their outlet pressure."""
    settings = schedule.settings
    inlet, outlet = schedule.solved[step, settings.node0], schedule.solved[step, settings.node1]
    settings.gain[HOLD, step, which] = (outlet / inlet)[which]
    settings.offset[HOLD, step, which] = 0.0


def _cut_off(schedule: Schedule, step: int, pressure: np.ndarray) -> np.ndarray:
    """Return the pressures with NaN at the node that draws the most, for a step that fails."""
    blamed = np.arange(len(pressure)) == schedule.injection[step, : len(pressure)].argmin()
    return np.where(blamed, np.nan, pressure)


def _holding_outlets(schedule: Schedule) -> Schedule:
    """Return the schedule with each running station that has a range set to its solved outlet."""
    settings = schedule.settings
    outlet = schedule.solved[:, settings.node1]
    ranged = (settings.gain[1] != settings.gain[2]) | (settings.offset[1] != settings.offset[2])
    holds = (settings.state == ACTIVE) & ranged & (settings.gain[HOLD] != 0) & ~np.isnan(outlet)
    gain, offset = settings.gain.copy(), settings.offset.copy()
    gain[HOLD][holds], offset[HOLD][holds] = 0.0, outlet[holds]
    return replace(schedule, settings=replace(settings, gain=gain, offset=offset))
