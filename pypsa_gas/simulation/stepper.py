"""One step, in which switches change their modes until all agree with the solution."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import networkx as nx
import numpy as np

from pypsa_gas.errors import listed
from pypsa_gas.features.blends.simulation.blending import Blending
from pypsa_gas.physics.constants import LOWEST_PRESSURE
from pypsa_gas.simulation.injections import when
from pypsa_gas.simulation.layout import Layout, Layouts, law
from pypsa_gas.simulation.medium import BlendCorrections
from pypsa_gas.simulation.newton import Equations
from pypsa_gas.simulation.schedule import Schedule
from pypsa_gas.simulation.settings import ACTIVE, AT_MAX, AT_MIN, HOLD, SHUT
from pypsa_gas.simulation.step import StepHistory, StepSolution

# A step fails if its switches still change their modes after this many solves.
MAX_ROUNDS = 40


class Unsolved(Exception):
    """The error for a step without a solution.

    The status is a Result's, or "refused" for bad input.
    """

    def __init__(self, status: str, message: str) -> None:
        super().__init__(message)
        self.status = status


class Stepper:
    """A solver of single time steps, which also finds the switches' modes and the mix."""

    def __init__(self, schedule: Schedule) -> None:
        self.schedule = schedule
        self.iterations = 0
        self.blending = Blending(schedule)
        self._layouts = Layouts(schedule)
        self._equations: Equations | None = None  # the last that were solved

    def solve(
        self,
        step: int,
        past: StepHistory | None,
        start: StepSolution,
        guess: np.ndarray | None = None,
        *,
        onwards: bool = False,
        rough: bool = False,
    ) -> tuple[StepSolution, np.ndarray, Layout]:
        """Return the step's solution, whose pressures may have collapsed, its modes and layout.

        `guess` has the modes to try first for the stations that are running. With `onwards`, the
        last call was for the same snapshot, and its modes are tried first. In a blend, `start` must
        have the contents that the step before left.
        """
        settings = self.schedule.settings
        if onwards and self._equations is not None:
            modes = self._equations.modes
        else:
            self._equations, modes = None, settings.first_modes(step)
            running = (settings.state[step] == ACTIVE) & np.isnan(settings.fixed_flow[step])
            modes = modes if guess is None else np.where(running, guess, modes)
        if (before := start.contents) is None:
            return self._solve_with_modes(step, past, start, modes, self.schedule.own_gas, rough)
        found: list[Any] = [(start,)]

        def flowing(medium: BlendCorrections) -> tuple[StepSolution, np.ndarray]:
            last = found[0][0] if found[0][0].pressure.min() > LOWEST_PRESSURE else start
            if past is not None:
                extra = past.at_the_end(medium.extra_volume, before.medium.extra_volume)
                medium = replace(medium, extra_volume=extra)
            found[0] = self._solve_with_modes(step, past, last, modes, medium, rough)
            return found[0][:2]

        contents = self.blending.solve(step, past, before, flowing, onwards or rough)
        point, modes, layout = found[0]
        if contents is None:
            raise Unsolved(
                "not_converged",
                f"The flows and the mix did not agree at {when(self.schedule.grid, step)}. "
                "Use shorter steps, or a flow model with linepack.",
            )
        return replace(point, contents=contents), modes, layout

    def _equations_of(
        self, step: int, modes: np.ndarray, storage: bool, medium: BlendCorrections
    ) -> Equations:
        """Return the equations for these modes and this mix, reusing the last if they fit."""
        last = self._equations
        if last is None or last.medium is not medium or (last.modes != modes).any():
            layout = self._layouts.of(step, modes, storage)
            self._equations = last = Equations(self.schedule, step, layout, modes, medium)
        return last

    def _solve_with_modes(
        self,
        step: int,
        past: StepHistory | None,
        start: StepSolution,
        modes: np.ndarray,
        medium: BlendCorrections,
        rough: bool,
    ) -> tuple[StepSolution, np.ndarray, Layout]:
        """Solve a step for one mix, changing the modes until they agree with the solution."""
        schedule, modes, point = self.schedule, modes.copy(), start
        fixed = schedule.fixed[step]
        given = np.where(np.isnan(fixed), schedule.solved[step], fixed)
        for attempt in range(MAX_ROUNDS):
            equations = self._equations_of(step, modes, past is not None, medium)
            levels, layout = np.where(np.isnan(given), point.pressure, given), equations.layout
            # Modes that a rough solution changes could change back for ever.
            point = equations.solve(levels[layout.held], past, point, rough and attempt < 2)
            self.iterations += point.iterations
            if not point.converged:
                self._check_slack_nodes(
                    step, layout, modes, replace(point, intake=0 * point.intake)
                )
                raise Unsolved(
                    "not_converged",
                    f"The equations were not solved at {when(schedule.grid, step)}. Look for set "
                    "pressures, ratios and flows that contradict each other or leave a flow open.",
                )
            wanted = next_modes(schedule, step, layout, modes, point)
            if not len(changed := np.flatnonzero(wanted != modes)):
                self._check_loops(step, layout, modes, point)
                self._check_slack_nodes(step, layout, modes, point)
                return point, modes, layout
            # Changing all at once is quick, but can go round in a circle.
            changed = changed if attempt < 6 else changed[[attempt % len(changed)]]
            modes[changed] = wanted[changed]
            point = point if point.pressure.min() > LOWEST_PRESSURE else start
        raise Unsolved(
            "not_converged",
            f"{schedule.settings.labels[changed[0]]} keeps opening and closing at "
            f"{when(schedule.grid, step)}. Check its setting against the pressures that are set "
            "around it, or close it.",
        )

    def _check_loops(
        self, step: int, layout: Layout, modes: np.ndarray, point: StepSolution
    ) -> None:
        """Refuse settings that contradict each other around a loop without resistance."""
        if not layout.unused.any():
            return
        grid, settings = self.schedule.grid, self.schedule.settings
        gain, offset = law(self.schedule, step, modes)
        outlet = point.pressure[settings.node1]
        wanted = gain * point.pressure[settings.node0] + offset
        wrong = layout.unused & (np.abs(outlet - wanted) > LOOP_TOLERANCE * np.abs(outlet))
        # A station whose setting was only solved for takes any other that its loop asks of it.
        least, most = (
            settings.gain[mode, step] * point.pressure[settings.node0] + settings.offset[mode, step]
            for mode in (AT_MIN, AT_MAX)
        )
        may = (settings.state[step] == ACTIVE) & (gain != 0) & (least < outlet) & (outlet < most)
        for k in np.flatnonzero(wrong & ~may & (outlet > LOWEST_PRESSURE)):
            raise Unsolved(
                "refused",
                f"{settings.labels[k]} at {when(grid, step)}: it would put Node "
                f"{grid.nodes.index[settings.node1[k]]!r} at {wanted[k]:.6g} bar, but fixed "
                f"pressures or other elements without resistance hold it at {outlet[k]:.6g} bar. "
                "Close one of them, or make their settings agree.",
            )

    def _check_slack_nodes(
        self, step: int, layout: Layout, modes: np.ndarray, point: StepSolution
    ) -> None:
        """Refuse a zone that gas enters or leaves while nothing gives its pressure.

        A slack node without a solved pressure may only hold a zone at rest.
        """
        schedule, grid, settings = self.schedule, self.schedule.grid, self.schedule.settings
        unknown = layout.slack_nodes[np.isnan(schedule.solved[step, layout.slack_nodes])]
        if not len(unknown):
            return
        busy = schedule.injection[step] != 0
        if point.converged:
            noise = flow_noise(schedule, step, point)
            busy = (np.abs(schedule.injection[step]) > noise) | (np.abs(point.intake) > noise)
        for slack_node in unknown[np.isin(layout.zone[unknown], layout.zone[busy])]:
            inside = layout.zone == layout.zone[slack_node]
            nodes = f"Node {listed(grid.nodes.index[inside[: len(grid.nodes)]])}"
            blocking = (modes == SHUT) & (settings.state[step] == ACTIVE)
            for k in np.flatnonzero(blocking & (inside[settings.node0] != inside[settings.node1])):
                raise Unsolved(
                    "infeasible",
                    f"{settings.labels[k]} would have to pass gas backwards at {when(grid, step)} "
                    f"to balance {nodes}. Bypass it, or change the injections there.",
                )
            raise Unsolved(
                "refused",
                f"{nodes} at {when(grid, step)}: gas enters or leaves this part of the network, "
                "but nothing sets its pressure. Give one of its nodes a pressure_set, open a way "
                "to a node that has one, or pass a state as start= to a dynamic model.",
            )


# Solved settings carry a solver's noise, which must not move a switch. Both are relative.
FLOW_NOISE, PRESSURE_NOISE = 1e-7, 1e-7
# Settings in a loop contradict each other if they differ by more than this share of the pressure.
LOOP_TOLERANCE = 1e-5


def flow_noise(schedule: Schedule, step: int, point: StepSolution) -> float:
    """Return the kg/s below which a flow counts as zero in this step."""
    flows = (schedule.injection[step], point.flow, point.switch_flow)
    return FLOW_NOISE * max(np.abs(flow).max(initial=1e-3) for flow in flows)


def next_modes(
    schedule: Schedule, step: int, layout: Layout, modes: np.ndarray, point: StepSolution
) -> np.ndarray:
    """Return the mode that each switch should take, given the solution with these `modes`."""
    settings = schedule.settings
    station = (settings.state[step] == ACTIVE) & np.isnan(settings.fixed_flow[step])
    loss, shut = settings.is_loss & settings.in_service[step], modes == SHUT
    # Most stations pass gas at a set ratio or drop, and have nothing to decide.
    calm = (modes == HOLD) & (settings.gain[HOLD, step] != 0) & (point.switch_flow >= 0)
    if not (loss | (station & (layout.unused | ~calm))).any():
        return modes
    noise = flow_noise(schedule, step, point)
    inlet, outlet = point.pressure[settings.node0], point.pressure[settings.node1]
    held, least, most = asked = settings.gain[:, step] * inlet + settings.offset[:, step]
    margin, by_outlet = PRESSURE_NOISE * np.abs(outlet), settings.gain[HOLD, step] == 0
    beyond = [by_outlet & (held < least - margin), by_outlet & (held > most + margin)]
    running = np.select(beyond, [AT_MIN, AT_MAX], HOLD)
    sense = np.where(loss & (modes == AT_MAX), -1, 1) * ((station | loss) & ~shut)
    moves = station & ~shut & (running != modes)

    # While a loop contradicts itself, its flows mean nothing.
    surplus = sense * layout.unused * (outlet - np.choose(np.where(shut, HOLD, modes), asked))
    if (contradicted := np.abs(surplus) > LOOP_TOLERANCE * np.abs(outlet)).any():
        outdone = contradicted & (surplus > 0) & ~moves
        if outdone.any() or moves.any():
            return np.select([outdone, moves], [SHUT, running], modes)
        pushing = np.flatnonzero(contradicted)[0]
        return np.where(_first_to_shut(schedule, layout, point, sense, pushing), SHUT, modes)

    # A zone that only its slack node keeps in balance would empty or fill up.
    drift, intake = np.zeros(layout.zone.max() + 1), point.intake[layout.slack_nodes]
    drift[layout.zone[layout.slack_nodes]] = -np.sign(intake) * (np.abs(intake) > 10 * noise)
    pull = drift[layout.zone[settings.node0]] - drift[layout.zone[settings.node1]]
    target = np.where(loss, least, np.choose(running, asked))
    opens = shut & (pull >= 0) & ((outlet < target - margin) | (pull > 0))
    opens_back = shut & (pull <= 0) & ((outlet > most + margin) | (pull < 0))
    return np.select(
        [
            sense * point.switch_flow < -noise,
            moves | (station & opens),
            loss & opens,
            loss & opens_back,
        ],
        [SHUT, running, AT_MIN, AT_MAX],
        modes,
    )


def _first_to_shut(
    schedule: Schedule, layout: Layout, point: StepSolution, sense: np.ndarray, pushing: int
) -> np.ndarray:
    """Mark the switch, if any, that shuts first as `pushing` drives more gas around its loop."""
    forest = nx.Graph()
    for tie in np.flatnonzero(layout.leading):
        forest.add_edge(layout.tail[tie], layout.head[tie], tie=tie)
    tail = layout.tail[pushing] if layout.tied[pushing] else schedule.settings.node0[pushing]
    path = nx.shortest_path(forest, layout.head[pushing], tail)[:: sense[pushing]]
    flow = np.full(len(sense), np.inf)
    for here, there in nx.utils.pairwise(path):
        tie = forest[here][there]["tie"]
        if tie < len(sense) and sense[tie] * (1 if layout.tail[tie] == here else -1) < 0:
            flow[tie] = sense[tie] * point.switch_flow[tie]
    return np.isfinite(flow) & (np.arange(len(flow)) == flow.argmin())
