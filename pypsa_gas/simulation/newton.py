"""Newton's method on the equations of one step.

The unknowns are the points' pressures, the segments' flows, the ties' flows, and a potential at
each tied point. A tie's flow departs from its solved one by the difference in potential, which
shares flow around a loop of ties as equal resistances would.

Momentum is multiplied by the mean pressure, which makes it Weymouth's equation in p²/2. That
parabola is continued by its tangent below the lowest pressure, so the equations have a solution
even where the pipes cannot deliver, and the solution shows where that is.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pypsa_gas.components.arrays.friction import relative_compressibility
from pypsa_gas.physics.constants import LOWEST_PRESSURE
from pypsa_gas.simulation.layout import Layout, law
from pypsa_gas.simulation.medium import Contents, Medium
from pypsa_gas.simulation.schedule import Schedule
from pypsa_gas.simulation.settings import ACTIVE, SHUT, Settings

# Newton's method gives up on a step after this many iterations.
MAX_ITERATIONS = 100
# A residual may be this share of its equation's largest terms. The looser tolerance holds when
# rounding stops further progress.
TOLERANCE, STALLED_TOLERANCE = 1e-13, 1e-10
# The fuel of a map has no slopes, and is too small to need them. It may jump between
# configurations, so it follows the flows for this many iterations only.
FOLLOWING = 30


@dataclass(frozen=True)
class Past:
    """The mean pressure and the mass flow of each segment one step earlier."""

    pressure: np.ndarray
    flow: np.ndarray
    has_inertia: bool


@dataclass(frozen=True)
class StepSolution:
    """The pressures and flows in one step, and how well they solve its equations.

    In a blend, the flows are volumes.
    """

    pressure: np.ndarray
    flow: np.ndarray
    switch_flow: np.ndarray
    intake: np.ndarray  # kg/s that each held point adds to its injection
    iterations: int = 0
    residual: float = 0.0
    contents: Contents | None = None

    @property
    def mass_flow(self) -> np.ndarray:
        return self.flow if self.contents is None else self.flow - self.contents.medium.missing_mass

    @property
    def converged(self) -> bool:
        return self.residual <= STALLED_TOLERANCE


def solve_step(
    schedule: Schedule,
    step: int,
    layout: Layout,
    modes: np.ndarray,
    levels: np.ndarray,
    past: Past | None,
    start: StepSolution,
    medium: Medium,
) -> StepSolution:
    """Solve one step, with the `layout.held` points at the pressures `levels`.

    Without a `past`, the step is solved in steady state.
    """
    points, segments = len(start.pressure), len(start.flow)
    linear, right = _linear_part(schedule, step, layout, modes, levels, past, medium)
    x = np.zeros(len(right))
    x[: points + segments] = np.append(start.pressure, start.flow * schedule.grid.active[step])
    x[layout.held] = levels
    p, m = x[:points], x[points : points + segments]
    s, own = schedule.grid.segments, points + np.arange(segments)
    settings = schedule.settings
    burning = np.flatnonzero((settings.per_shaft_power > 0) & (settings.state[step] == ACTIVE))
    of_drives = np.stack(
        [points + segments + burning, settings.node0[burning], settings.node1[burning]]
    )
    drawing = (settings.per_drawn > 0) & (settings.state[step] == ACTIVE) & (modes != SHUT)
    per_drawn = settings.per_drawn * (1 + medium.more_per_drawn)
    drawn: np.ndarray = np.zeros(len(x))
    pattern = (
        np.concatenate([linear.row, own, own, own, np.tile(settings.fuel_node[burning], 3)]),
        np.concatenate([linear.col, s.i, s.j, own, of_drives.ravel()]),
    )

    # Making a sparse matrix takes longer than factorising a small one, so this one is refilled.
    places, place = np.unique(pattern[1].astype(int) * len(x) + pattern[0], return_inverse=True)
    pointers = np.searchsorted(places, len(x) * np.arange(len(x) + 1))
    jacobian = sparse.csc_array((np.zeros(len(places)), places % len(x), pointers), linear.shape)

    error = last_error = np.inf
    for iteration in range(MAX_ITERATIONS + 1):
        terms = linear.data * x[linear.col]
        residual = np.bincount(linear.row, terms, len(x)) - right
        scale = np.bincount(linear.row, np.abs(terms), len(x)) + np.abs(right)
        scale += np.abs(x[points:]).max(initial=1e-6)
        residual[own], scale[own], slopes = _momentum(schedule, step, past, medium, p, m)
        if len(burning):
            burnt, by_drives = _turbines(settings, medium, burning, *x[of_drives])
            residual -= np.bincount(settings.fuel_node[burning], burnt, len(x))
            slopes = np.append(slopes, -by_drives)
        if drawing.any() and iteration <= FOLLOWING:
            mw = settings.drawn(step, x[points + segments :][: len(modes)], p)
            drawn = np.bincount(settings.fuel_node[drawing], (mw * per_drawn)[drawing], len(x))
        residual -= drawn
        last_error, error = error, np.abs(residual / scale).max()
        stalled = error <= STALLED_TOLERANCE and error > last_error / 2
        if error <= TOLERANCE or stalled or not np.isfinite(error) or iteration == MAX_ITERATIONS:
            break
        jacobian.data[:] = np.bincount(place, np.append(linear.data, slopes))
        try:
            change = splu(jacobian).solve(-residual)
        except RuntimeError:  # singular
            error = np.inf
            break
        # A rise is taken in p², where it cannot overshoot from a low pressure.
        rise = _pressure(_head(p) + np.maximum(p, LOWEST_PRESSURE) * change[:points])
        change[:points] = np.where(change[:points] > 1e-2 * np.abs(p), rise - p, change[:points])
        x += change

    ties = x[points + segments :][: len(layout.tail)]
    intake = np.zeros(points)
    intake[layout.held] = ties[len(modes) :]
    return StepSolution(
        p, m, ties[: len(modes)], intake, iteration, float(np.nan_to_num(error, nan=np.inf))
    )


def _turbines(
    settings: Settings,
    medium: Medium,
    which: np.ndarray,
    flow: np.ndarray,
    inlet: np.ndarray,
    outlet: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the kg/s that these drives burn, and the slopes by their flow, inlet and outlet."""
    # The law has no meaning where the pressure has collapsed.
    sound = np.minimum(inlet, outlet) > LOWEST_PRESSURE
    pressures = (np.where(sound, pressure, 1.0) for pressure in (inlet, outlet))
    slopes = settings.compression[which].gradient(flow, *pressures)
    slopes = slopes * (settings.per_shaft_power * (1 + medium.more_per_power))[which] * sound
    return slopes[0] * flow, slopes


def _head(p: np.ndarray) -> np.ndarray:
    above = np.maximum(p, LOWEST_PRESSURE)
    return above * (p - above / 2)


def _pressure(head: np.ndarray) -> np.ndarray:
    above = np.sqrt(np.maximum(2 * head, LOWEST_PRESSURE**2))
    return head / above + above / 2


def _momentum(
    schedule: Schedule, step: int, past: Past | None, medium: Medium, p: np.ndarray, m: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return momentum's residual in bar, its scale, and its slopes by p_i, p_j and m."""
    grid = schedule.grid
    s, active = grid.segments, grid.active[step]
    above, head = np.maximum(p, LOWEST_PRESSURE), _head(p)
    mean, density = s.mean(above), 1 - medium.lighter
    incline = s.incline * density
    inertia, push = 0.0, 0.0
    if past is not None and past.has_inertia:
        inertia = s.inertia / grid.timeline.seconds[step]
        push = inertia * (m - medium.missing_mass - past.flow)
    drive = head[s.i] - head[s.j] - mean * (incline * mean + push)
    z, z_slope = (density * v for v in relative_compressibility(schedule.compressibility, mean))
    resistance = schedule.friction.at(m)[0] * z
    residual = resistance * m * np.abs(m) - drive

    # The tangent has no slope at zero flow. The secant to the flow that the pressures would
    # drive has one, and becomes the tangent at the solution.
    driven = np.sqrt(np.abs(drive) / resistance)
    between = np.maximum((np.abs(m) + driven) / 2, 1e-8 * mean / np.sqrt(s.resistance))
    by_flow = 2 * schedule.friction.at(between)[1] * z * between + mean * inertia
    by_mean = incline * mean + push / 2 + resistance * z_slope / z * m * np.abs(m) / 2
    by_ends = (
        by_mean * (p[s.i] > LOWEST_PRESSURE) - above[s.i],
        by_mean * (p[s.j] > LOWEST_PRESSURE) + above[s.j],
    )
    slopes = [*(slope * active / mean for slope in by_ends), np.where(active, by_flow / mean, 1.0)]
    scale = mean + (np.abs(head[s.i]) + np.abs(head[s.j])) / mean
    return np.where(active, residual / mean, m), scale, np.concatenate(slopes)


def _linear_part(
    schedule: Schedule,
    step: int,
    layout: Layout,
    modes: np.ndarray,
    levels: np.ndarray,
    past: Past | None,
    medium: Medium,
) -> tuple[sparse.coo_array, np.ndarray]:
    """Return the matrix and right-hand side of all equations but momentum, whose rows are empty."""
    grid, settings, s = schedule.grid, schedule.settings, schedule.grid.segments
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
    if past is not None:
        half = s.capacity * grid.active[step] / grid.timeline.seconds[step] / 2
        for end in (s.i, s.j):
            entries += [(end, s.i, -half / 2), (end, s.j, -half / 2)]
            right[:points] -= np.bincount(end, half * past.pressure, points)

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
    gain = np.append(gain, np.zeros(len(levels)))[leading]
    entries += [(extra, layout.head[leading], 1.0), (extra, tail, -gain)]
    right[extra] = np.append(offset, levels)[leading]

    row, column = (np.concatenate([entry[k] for entry in entries]) for k in (0, 1))
    value = np.concatenate([np.broadcast_to(v, len(r)) for r, _, v in entries])
    kept = (row >= 0) & (column >= 0)
    where = row[kept], column[kept]
    return sparse.coo_array((value[kept], where), shape=(len(right), len(right))), right
