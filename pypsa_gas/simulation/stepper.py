"""One step, in which switches change their modes until all agree with the solution."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_gas.errors import listed
from pypsa_gas.physics.constants import LOWEST_PRESSURE
from pypsa_gas.simulation.injections import when
from pypsa_gas.simulation.layout import Layout, Layouts, law
from pypsa_gas.simulation.modes import CONTRADICTION, flow_noise, next_modes
from pypsa_gas.simulation.newton import Past, StepSolution, solve_step
from pypsa_gas.simulation.schedule import Schedule
from pypsa_gas.simulation.settings import ACTIVE, SHUT

# A step fails if its switches still change their modes after this many solves.
MAX_ROUNDS = 40


class Unsolved(Exception):
    """A step has no solution. The status is a Result's, or "refused" for bad input."""

    def __init__(self, status: str, message: str) -> None:
        super().__init__(message)
        self.status = status


class Stepper:
    def __init__(self, schedule: Schedule) -> None:
        self.schedule = schedule
        self.iterations = 0
        self._layouts = Layouts(schedule)

    def solve(
        self, step: int, past: Past | None, start: StepSolution
    ) -> tuple[StepSolution, np.ndarray, Layout]:
        """Return the step's solution, whose pressures may have collapsed, its modes and layout."""
        schedule = self.schedule
        modes, point = schedule.settings.first_modes(step), start
        given = np.where(
            np.isnan(schedule.fixed[step]), schedule.solved[step], schedule.fixed[step]
        )
        for attempt in range(MAX_ROUNDS):
            levels = np.where(np.isnan(given), point.pressure, given)
            layout = self._layouts.of(step, modes, past is not None)
            point = solve_step(schedule, step, layout, modes, levels[layout.held], past, point)
            self.iterations += point.iterations
            if not point.converged:
                self._check_anchors(step, layout, modes, replace(point, intake=0 * point.intake))
                raise Unsolved(
                    "not_converged",
                    f"The equations were not solved at {when(schedule.grid, step)}. Look for set "
                    "pressures, ratios and flows that contradict each other or leave a flow open.",
                )
            wanted = next_modes(schedule, step, layout, modes, point)
            if not len(changed := np.flatnonzero(wanted != modes)):
                self._check_loops(step, layout, modes, point)
                self._check_anchors(step, layout, modes, point)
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
        grid, settings = self.schedule.grid, self.schedule.settings
        gain, offset = law(self.schedule, step, modes)
        outlet = point.pressure[settings.node1]
        wanted = gain * point.pressure[settings.node0] + offset
        wrong = layout.unused & (np.abs(outlet - wanted) > CONTRADICTION * np.abs(outlet))
        for k in np.flatnonzero(wrong & (outlet > LOWEST_PRESSURE)):
            raise Unsolved(
                "refused",
                f"{settings.labels[k]} at {when(grid, step)}: it would put Node "
                f"{grid.nodes.index[settings.node1[k]]!r} at {wanted[k]:.6g} bar, but fixed "
                f"pressures or other elements without resistance hold it at {outlet[k]:.6g} bar. "
                "Close one of them, or make their settings agree.",
            )

    def _check_anchors(
        self, step: int, layout: Layout, modes: np.ndarray, point: StepSolution
    ) -> None:
        """Refuse a zone that gas enters or leaves while nothing gives its pressure.

        An anchor without a solved pressure may only hold a zone at rest.
        """
        schedule, grid, settings = self.schedule, self.schedule.grid, self.schedule.settings
        blind = layout.anchors[np.isnan(schedule.solved[step, layout.anchors])]
        busy = schedule.injection[step] != 0
        if point.converged:
            noise = flow_noise(schedule, step, point)
            busy = (np.abs(schedule.injection[step]) > noise) | (np.abs(point.intake) > noise)
        for anchor in blind[np.isin(layout.zone[blind], layout.zone[busy])]:
            inside = layout.zone == layout.zone[anchor]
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
