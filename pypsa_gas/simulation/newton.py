"""Newton's method on the equations of one step.

The unknowns are the points' pressures, the segments' flows, the ties' flows, and a potential at
each tied point. A tie's flow departs from its solved one by the difference in potential, which
shares flow around a loop of ties as equal resistances would.

Momentum is multiplied by the mean pressure, which makes it Weymouth's equation in p²/2. That
parabola is continued by its tangent below the lowest pressure, so the equations have a solution
even where the pipes cannot deliver, and the solution shows where that is.
"""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np

from pypsa_gas.physics.constants import LOWEST_PRESSURE
from pypsa_gas.simulation.factorisation import SparsityPattern
from pypsa_gas.simulation.layout import Layout, law
from pypsa_gas.simulation.medium import BlendCorrections
from pypsa_gas.simulation.schedule import Schedule
from pypsa_gas.simulation.settings import ACTIVE, SHUT, Settings
from pypsa_gas.simulation.step import StepHistory, StepSolution

# Newton's method gives up on a step after this many iterations.
MAX_ITERATIONS = 100
# A residual may be this share of its equation's largest terms. The looser tolerance holds when
# rounding stops further progress.
TOLERANCE, STALLED_TOLERANCE = 1e-13, 1e-10
# The last change in the flows must also be below this share of the largest, for so many iterations.
SETTLED_FLOW, MAX_FLOW_ITERATIONS = 1e-4, 20
# A rough solve ends once its last change can have left no more than the first share of a pressure,
# and was below the second share of the largest flow.
ROUGH_PRESSURE, ROUGH_FLOW = 1e-5, 0.03
# The fuel of a map has no slopes, and is too small to need them. It may jump between
# configurations, so it follows the flows for this many iterations only.
MAP_FUEL_ITERATIONS = 30

_PATTERNS: WeakKeyDictionary[Layout, SparsityPattern] = WeakKeyDictionary()


class Equations:
    """The equations of any step within one snapshot, for one mode of each switch and one mix."""

    def __init__(
        self,
        schedule: Schedule,
        step: int,
        layout: Layout,
        modes: np.ndarray,
        medium: BlendCorrections,
    ) -> None:
        self.schedule, self.step, self.layout = schedule, step, layout
        self.modes, self.medium = modes.copy(), medium
        s, settings, points = schedule.grid.segments, schedule.settings, len(layout.zone)
        self._row, self._column, self._entries, self._right = _linear_part(self)
        self._flows = slice(points, points + len(s))
        self._switches = slice(points + len(s), points + len(s) + len(modes))
        self._active = schedule.grid.active[step]
        self._density = 1 - medium.lighter
        self._least_flow = 1e-8 / np.sqrt(s.resistance)

        running = settings.state[step] == ACTIVE
        self._turbines = k = np.flatnonzero(settings.per_shaft_power > 0)
        self._burns = (settings.per_shaft_power * (1 + medium.more_per_power) * running)[k]
        self._of_drives = np.stack([self._switches.start + k, settings.node0[k], settings.node1[k]])
        self._drawing = np.flatnonzero((settings.per_drawn > 0) & running)
        self._curtailable = np.arange(0 if schedule.floor is None else len(schedule.grid.nodes))
        # Each flow follows from its segment's momentum, and so is left out of the matrix.
        self._in_matrix = np.delete(np.arange(len(self._right)), self._flows)
        kept = (self._column < points) | (self._column >= self._flows.stop)
        self._constant = self._entries[kept]
        if layout not in _PATTERNS:
            rows = [self._row[kept], s.i, s.i, s.j, s.j, np.tile(settings.fuel_node[k], 3)]
            columns = [self._column[kept], s.i, s.j, s.i, s.j, self._of_drives.ravel()]
            rows, columns = [*rows, self._curtailable], [*columns, self._curtailable]
            places = (
                np.searchsorted(self._in_matrix, np.concatenate(own)) for own in (rows, columns)
            )
            _PATTERNS[layout] = SparsityPattern(next(places), next(places), len(self._in_matrix))
        self._pattern = _PATTERNS[layout]

    def solve(
        self, levels: np.ndarray, past: StepHistory | None, start: StepSolution, rough: bool = False
    ) -> StepSolution:
        """Solve a step, with the `layout.held` points at the pressures `levels`.

        Without a `past`, the step is solved in steady state.
        """
        x, right, points = np.zeros(len(self._right)), self._right.copy(), self._flows.start
        right[self._levels_at] = levels[self._leading_levels]
        x[:points], x[self._flows] = start.pressure, start.flow * self._active
        x[self._switches], x[self.layout.held] = start.switch_flow, levels
        p, m = x[:points], x[self._flows]

        before, drawn, error = (past or start).packing, np.zeros(1), np.inf
        flows_move = bool(len(m))
        for iteration in range(MAX_ITERATIONS + 1):
            if len(self._drawing) and iteration <= MAP_FUEL_ITERATIONS:
                drawn = self._drawn(x)
            residual, entries, slopes, stiffness = self._linearised(x, right + drawn, past)
            if not rough or iteration > 5:
                last_error, error = error, self._error(x, right, residual, past)
                stalled = error <= STALLED_TOLERANCE and error > last_error / 2
                # The pressures of a lightly loaded loop fit long before its flows do.
                is_done = error <= TOLERANCE or stalled
                if (
                    is_done and not iteration < MAX_FLOW_ITERATIONS * flows_move
                ) or not error < np.inf:
                    break
                if iteration == MAX_ITERATIONS:
                    break
            if (change := self._change(residual, entries, slopes)) is None:
                error = np.inf
                break
            moved = np.abs(change[:points] / np.maximum(p, LOWEST_PRESSURE)).max()
            if moved > 1e-2:
                # A rise is taken in p², where it cannot overshoot from a low pressure.
                rise = (
                    _from_half_square(
                        _half_square(p) + np.maximum(p, LOWEST_PRESSURE) * change[:points]
                    )
                    - p
                )
                change[:points] = np.where(
                    change[:points] > 1e-2 * np.abs(p), rise, change[:points]
                )
            x += change
            flows_move = np.abs(change[self._flows]).max(initial=0.0) > SETTLED_FLOW * np.abs(
                m
            ).max(initial=0.0)
            if rough and self._has_settled(moved, change[self._flows], m, stiffness):
                return self._solution(x, before, iteration + 1, True, 0.0)
        return self._solution(
            x, before, iteration, error <= STALLED_TOLERANCE, residual[self._flows]
        )

    def _change(
        self, residual: np.ndarray, entries: np.ndarray, slopes: list[np.ndarray]
    ) -> np.ndarray | None:
        """Return Newton's step. The `slopes` are each flow's by its two pressures and alone."""
        s, size, (by_i, by_j, alone) = self.schedule.grid.segments, len(residual), slopes
        right = np.bincount(s.i, alone, size) - np.bincount(s.j, alone, size) - residual
        if (found := self._pattern.solve(entries, right[self._in_matrix])) is None:
            return None
        change = np.empty(size)
        change[self._in_matrix], change[self._flows] = (
            found,
            alone + by_i * found[s.i] + by_j * found[s.j],
        )
        return change

    @staticmethod
    def _has_settled(
        moved: float, change: np.ndarray, m: np.ndarray, stiffness: np.ndarray
    ) -> bool:
        """Return whether the last Newton step was small enough for a rough solve to end."""
        left = moved**2 + (stiffness * change**2).max(initial=0.0)
        largest = np.abs(m).max(initial=0.0)
        return left < ROUGH_PRESSURE and np.abs(change).max(initial=0.0) <= ROUGH_FLOW * largest

    def _solution(
        self,
        x: np.ndarray,
        before: np.ndarray,
        iterations: int,
        converged: bool,
        residual: np.ndarray | float,
    ) -> StepSolution:
        """Return the vector of unknowns x as a step's solution."""
        grid, held, s = self.schedule.grid, self.layout.held, self.schedule.grid.segments
        p, intake = x[: self._flows.start], np.zeros(self._flows.start)
        intake[held] = x[self._switches.stop :][: len(held)]
        intake[self._curtailable] += self._unserved(p)[0]
        packing = grid.compressibility.packing(s.mean(p))
        if (closed := grid.closed[self.step]).any():
            packing = np.where(closed, s.total(before / s.count)[s.element], packing)
        flows = x[self._flows], x[self._switches]
        return StepSolution(p, *flows, intake, packing, iterations, bool(converged), residual)

    def _unserved(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the kg/s by which each offtake gives way, and the slope of that.

        Below its floor, an offtake falls with p².
        """
        p, floor = x[self._curtailable], self.schedule.floor
        if floor is None or not (low := p < floor[self.step]).any():
            return 0 * p, 0 * p
        taken = np.maximum(-self.schedule.injection[self.step, self._curtailable], 0.0) * low
        per_half_square = taken / _half_square(floor[self.step])
        return taken - per_half_square * _half_square(p), -per_half_square * np.maximum(
            p, LOWEST_PRESSURE
        )

    def _drawn(self, x: np.ndarray) -> np.ndarray:
        """Return the kg/s that drives burn at no load or on their maps, by equation."""
        settings, k = self.schedule.settings, self._drawing
        mw = settings.drawn(self.step, x[self._switches], x[: self._flows.start])
        burnt = mw * settings.per_drawn * (1 + self.medium.more_per_drawn)
        return np.bincount(settings.fuel_node[k], burnt[k], len(x))

    def _error(
        self, x: np.ndarray, right: np.ndarray, residual: np.ndarray, past: StepHistory | None
    ) -> float:
        """Return the largest residual, as a share of the terms of its equation."""
        s, p = self.schedule.grid.segments, x[: self._flows.start]
        scale = np.bincount(self._row, np.abs(self._entries * x[self._column]), len(x))
        scale += np.abs(right) + np.abs(x[len(p) :]).max(initial=1e-6)
        mean = s.mean(np.maximum(p, LOWEST_PRESSURE))
        scale[self._flows] = mean + 2 * s.mean(np.abs(_half_square(p))) / mean
        if past is not None:
            held = s.capacity * self._active * mean / past.as_euler[2]
            scale += np.bincount(s.i, held, len(x)) + np.bincount(s.j, held, len(x))
        return float(np.abs(residual / scale).max())

    def _linearised(
        self, x: np.ndarray, right: np.ndarray, past: StepHistory | None
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray], np.ndarray]:
        """Return the residuals, the matrix's entries, and the last two results of `_momentum`."""
        grid, s, size = self.schedule.grid, self.schedule.grid.segments, len(x)
        residual = np.bincount(self._row, self._entries * x[self._column], size) - right
        residual[self._flows], slopes, stiffness = self._momentum(x, past)
        by_mean = 0.0 * stiffness
        if past is not None:
            # Each end of a segment gives half of what its linepack gains.
            packing, _, seconds = past.as_euler
            half, mean = s.capacity * self._active / (2 * seconds), (x[s.i] + x[s.j]) / 2
            charge = half * (grid.compressibility.packing(mean) - packing)
            residual -= np.bincount(s.i, charge, size) + np.bincount(s.j, charge, size)
            by_mean = half / -2
            if not grid.compressibility.is_constant:
                by_mean *= grid.compressibility.packing_slope(mean)
        by_i, by_j, _ = slopes
        entries = [self._constant, by_mean - by_i, by_mean - by_j, by_mean + by_i, by_mean + by_j]
        if len(k := self._turbines):
            settings = self.schedule.settings
            burnt, by_drives = _turbines(settings, k, self._burns, *x[self._of_drives])
            residual -= np.bincount(settings.fuel_node[k], burnt, size)
            entries.append(-by_drives.ravel())
        unserved, by_pressure = self._unserved(x)
        residual[self._curtailable] += unserved
        entries.append(by_pressure)
        return residual, np.concatenate(entries), slopes, stiffness

    def _momentum(
        self, x: np.ndarray, past: StepHistory | None
    ) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
        """Return momentum's residual in bar, the slopes of the flow that cancels it, and R / p²."""
        schedule, s = self.schedule, self.schedule.grid.segments
        p_i, p_j, m = x[s.i], x[s.j], x[self._flows]
        above_i, above_j = np.maximum(p_i, LOWEST_PRESSURE), np.maximum(p_j, LOWEST_PRESSURE)
        mean, size = (above_i + above_j) / 2, np.abs(m)
        # The weight of the gas follows its density, and friction the inverse of that.
        swollen, z_slope = 1 + self.medium.swelling, np.zeros(1)
        incline, thinness = s.incline * self._density / swollen, self._density * swollen
        if not schedule.grid.compressibility.is_constant:
            z, z_slope = schedule.grid.compressibility.at(mean)
            incline, thinness, z_slope = incline / z, thinness * z, z_slope / z
        inertia, push = 0.0, 0.0
        if past is not None and past.has_inertia:
            _, flow, seconds = past.as_euler
            inertia = s.inertia / seconds
            push = inertia * (m - self.medium.missing_mass - flow)
        climbing = incline * mean
        drive = above_i * (p_i - above_i / 2) - above_j * (p_j - above_j / 2)
        drive -= mean * (climbing + push)
        resistance, marginal = schedule.friction.at(m * self._density)
        resistance = resistance * thinness
        friction = resistance * m * size

        # The tangent has no slope at zero flow. The secant to the flow that the pressures would
        # drive has one, and becomes the tangent at the solution.
        driven = np.sqrt(np.abs(drive) / resistance)
        between = np.maximum((size + driven) / 2, self._least_flow * mean)
        if len(varies := schedule.friction.varies) and (between > 1.5 * size)[varies].any():
            marginal = schedule.friction.at(between * self._density)[1]
        conductance = self._active / (2 * marginal * thinness * between + inertia * mean)
        by_mean = climbing + (push + z_slope * (friction - climbing * mean)) / 2
        by_i = (above_i - by_mean * (p_i > LOWEST_PRESSURE)) * conductance
        by_j = (-above_j - by_mean * (p_j > LOWEST_PRESSURE)) * conductance
        residual, slopes = (
            (friction - drive) / mean * self._active,
            [by_i, by_j, (drive - friction) * conductance],
        )
        return residual, slopes, resistance / mean**2

    @property
    def _leading_levels(self) -> np.ndarray:
        return self.layout.leading[len(self.modes) :]

    @property
    def _levels_at(self) -> slice:
        """The equations of the held points are the last."""
        return slice(len(self._right) - np.count_nonzero(self._leading_levels), None)


def _turbines(
    settings: Settings,
    which: np.ndarray,
    per_megawatt: np.ndarray,
    flow: np.ndarray,
    inlet: np.ndarray,
    outlet: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the kg/s that these drives burn, and the slopes by their flow, inlet and outlet."""
    # The law has no meaning where the pressure has collapsed.
    sound = np.minimum(inlet, outlet) > LOWEST_PRESSURE
    pressures = (np.where(sound, pressure, 1.0) for pressure in (inlet, outlet))
    slopes = settings.compression[which].gradient(flow, *pressures)
    slopes = slopes * per_megawatt * sound
    return slopes[0] * flow, slopes


def _half_square(p: np.ndarray) -> np.ndarray:
    """Return p²/2, continued by its tangent below the lowest pressure."""
    above = np.maximum(p, LOWEST_PRESSURE)
    return above * (p - above / 2)


def _from_half_square(value: np.ndarray) -> np.ndarray:
    """Return the pressure at which `_half_square` has this value."""
    above = np.sqrt(np.maximum(2 * value, LOWEST_PRESSURE**2))
    return value / above + above / 2


def _linear_part(of: Equations) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows, columns, entries and right-hand side of all but momentum and linepack."""
    schedule, step, layout, modes, medium = of.schedule, of.step, of.layout, of.modes, of.medium
    settings, s = schedule.settings, schedule.grid.segments
    points, switches, ties = len(layout.zone), len(modes), len(layout.tail)
    flow = points + np.arange(len(s))
    tie = points + len(s) + np.arange(ties)
    extra = points + len(s) + ties + np.arange(layout.leading.sum())
    right = np.zeros(points + len(s) + ties + len(extra))
    entries: list[tuple[np.ndarray, np.ndarray, np.ndarray | float]] = []

    # Mass at each point.
    right[:points] = -schedule.injection[step] - medium.extra_volume
    fuel = settings.fuel_share * (1 + medium.more_per_flow) * (settings.state[step] == ACTIVE)
    entries += [(s.i, flow, -1.0), (s.j, flow, 1.0), (layout.head, tie, 1.0)]
    entries += [(settings.node0, tie[:switches], -1.0), (settings.fuel_node, tie[:switches], -fuel)]

    # The flow of each tie.
    given = np.where(np.isnan(settings.fixed_flow), settings.solved_flow, settings.fixed_flow)[step]
    right[tie[:switches]] = np.where(modes == SHUT, 0.0, given / (1 - medium.lighter_in_switches))
    potential = np.zeros(points + 1, dtype=int)
    potential[layout.roots] = -1
    potential[potential == 0] = extra
    tied = np.flatnonzero(layout.tied)
    entries += [(tie, tie, 1.0), (tie[tied], potential[layout.tail[tied]], -1.0)]
    entries += [(tie[tied], potential[layout.head[tied]], 1.0)]

    # The pressure at the head of each leading tie.
    gain, offset = law(schedule, step, modes)
    leading = np.flatnonzero(layout.leading)
    tail = np.where(layout.tail == points, -1, layout.tail)[leading]
    gain, offset = (np.append(v, np.zeros(len(layout.held)))[leading] for v in (gain, offset))
    entries += [(extra, layout.head[leading], 1.0), (extra, tail, -gain)]
    right[extra] = offset

    row, column = (np.concatenate([entry[k] for entry in entries]) for k in (0, 1))
    value = np.concatenate([np.zeros(len(r)) + v for r, _, v in entries])
    kept = (row >= 0) & (column >= 0)
    return row[kept], column[kept], value[kept], right
