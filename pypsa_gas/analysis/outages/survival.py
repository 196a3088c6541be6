"""How long a schedule lasts after an outage, if nobody changes it.

Offtakes keep to the schedule, and stations hold their solved outlet pressures as far as they can.
A supply gives no more than its schedule, and backs off rather than exceed its highest pressure.
Corridors keep to their flows here: see `bridging`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from pypsa_gas.analysis.outages.elements import Contingency
from pypsa_gas.analysis.outages.stations import within_their_limits
from pypsa_gas.components.arrays.grid import Grid, islands
from pypsa_gas.components.attributes import STATE_CODES
from pypsa_gas.components.state import State
from pypsa_gas.physics.constants import NO_FLOW
from pypsa_gas.simulation.injections import Injections, values_of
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


def lost_ports(injections: Injections, case: Contingency) -> np.ndarray:
    """Return which ports belong to what fails."""
    ports = zip(injections.ports.component, injections.ports.element, strict=True)
    return np.array([element in case.parts(of) for of, element in ports], dtype=bool)


def buffered_islands(grid: Grid) -> np.ndarray:
    """Return, for each node whose only linepack is that of corridors, a node where one ends.

    The others have −1.
    """
    ends, inlet = np.append(grid.corridors.node0, grid.corridors.node1), np.full(grid.islands, -1)
    inlet[grid.island[ends]] = ends
    inlet[grid.island[grid.pipes.node0]] = -1
    return inlet[grid.island]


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
        for step, (_, now) in enumerate(self._pressures(Contingency(), 0)):
            self._low[step], self._high[step] = (
                np.fmin(self._low[step], now),
                np.fmax(self._high[step], now),
            )

    def after(self, case: Contingency, until: int) -> Failure:
        """Return the first violation of a pressure limit, if it lasts to the snapshot `until`."""
        grid, hours = self._schedule.grid, self._schedule.grid.timeline.hours
        is_bridged = (buffered_islands(grid) >= 0) & (not case.names("Compressor") or grid.is_hub)
        for step, (before, now) in enumerate(self._pressures(case, until)):
            elapsed, now = float(hours[:step].sum()), np.where(is_bridged, self._low[step], now)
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

    def _without(self, case: Contingency, is_out: np.ndarray) -> tuple[Schedule, np.ndarray]:
        """Return the schedule and the supplies' spare kg/s. `is_out` is a column of steps."""
        schedule = self._schedule
        grid, settings, injections = schedule.grid, schedule.settings, schedule.injections
        if (closed := grid.pipes.names.isin(case.names("Pipe")) & is_out).any():
            state = np.where(closed, STATE_CODES["closed"], grid.pipes["state"])
            pipes = replace(grid.pipes, varying=grid.pipes.varying | {"state": state})
            grid = replace(grid, pipes=pipes)
        for outage in (own for own in case.outages if own.kind == "Compressor"):
            which = (settings.labels == f"Compressor {outage.name!r}") & is_out
            settings = _tripped(settings, which, outage.keeps_bypass)
        kept = ~(lost_ports(injections, case) & is_out)
        injections = replace(injections, flow=injections.flow * kept)
        injection = np.pad(injections.by_node(), [(0, 0), (0, len(grid.node_of) - len(grid.nodes))])
        schedule = replace(schedule, injections=injections, injection=injection)
        return replace(schedule, grid=grid, settings=settings), self._spare * kept

    def _pressures(self, case: Contingency, until: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the nodes' pressures before and after each step. NaN marks those cut off."""
        is_out = self._schedule.grid.timeline.rows[:, None] < until
        schedule, spare = self._without(case, is_out)
        tripped = [f"Compressor {name!r}" for name in case.names("Compressor")]
        runs, buffered = ~(np.isin(schedule.settings.labels, tripped) & is_out), _buffered(schedule)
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
            solve = partial(
                _solve_step, stepper, step, past, now, ceiling[step], supplied[step] > 0, outlet
            )
            try:
                now = within_their_limits(schedule.settings, step, runs[step], buffered, solve)
            except Unsolved:
                yield before, _cut_off(schedule, step, before)
                return
            point = now.point
            stranded = np.isnan(schedule.fixed[step, :nodes]) & (point.intake[:nodes] > NO_FLOW)
            yield before, np.where(stranded, np.nan, point.pressure[:nodes])
            past = past.after(point)


def _buffered(schedule: Schedule) -> np.ndarray:
    """Return whether each switch has a pipe behind its outlet."""
    grid = schedule.grid
    zone = islands(len(grid.nodes), [arcs for arcs in grid.arcs if arcs.kind != "Compressor"])
    return np.isin(zone[schedule.settings.node1], zone[grid.pipes.node0])


def _tripped(settings: Settings, which: np.ndarray, keeps_bypass: bool) -> Settings:
    """Return the settings with `which` compressors closed, or bypassed if `keeps_bypass`.

    The bypass of a machine that was running has a check valve, as if its ratio were 1.
    """
    if not keeps_bypass:
        return replace(settings, state=np.where(which, CLOSED, settings.state))
    burns = ~which.all(axis=0)
    return replace(
        settings,
        gain=np.where(which, 1.0, settings.gain),
        offset=np.where(which, 0.0, settings.offset),
        fixed_flow=np.where(which, np.nan, settings.fixed_flow),
        fuel_share=settings.fuel_share * burns,
        per_shaft_power=settings.per_shaft_power * burns,
        per_drawn=settings.per_drawn * burns,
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
) -> tuple[_StepState, StepSolution]:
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
    return replace(now, starved=settings.gain[HOLD, step] != gain), now.point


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
