"""A blend in a simulation: the mix follows the flows, and the flows follow the mix.

Demands and supplies are given as energy. So each step is solved for a guess of the mix, the gases
are moved along its flows, and that is repeated until the two agree.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize

from pypsa_gas.components.state import State, parcels_of, tank_shares
from pypsa_gas.features.blends.arrays import worst_quality
from pypsa_gas.features.blends.parcels import Parcels
from pypsa_gas.features.blends.simulation.transport import Advection, Conduits, advect
from pypsa_gas.features.compressors.compression import Compression
from pypsa_gas.features.compressors.drives import compression_of
from pypsa_gas.physics.constants import LOWEST_PRESSURE, NO_FLOW
from pypsa_gas.simulation.injections import FlowsByRole
from pypsa_gas.simulation.medium import BlendCorrections, BlendState, InjectedGases
from pypsa_gas.simulation.schedule import Schedule
from pypsa_gas.simulation.settings import ACTIVE, SHUT
from pypsa_gas.simulation.step import StepHistory, StepSolution

# Within a step, a front's arrival is known to a minute, or to one of so many moments.
MAX_MOMENTS = 12
# Mix and flows must agree to the first share of each within so many solves, or to the second in the
# short steps within a snapshot.
TOLERANCE, SHORT_TOLERANCE, MAX_SOLVES = 1e-9, 5e-4, 200
# The search for a cycle keeps this many parcels of each segment.
CYCLE_PARCELS = 8

Flowing = Callable[[BlendCorrections], tuple[StepSolution, np.ndarray]]


@dataclass(frozen=True)
class Blending:
    """The transport of a blend's gases through the steps of a schedule."""

    schedule: Schedule

    def opening(self, step: int, state: State | None, of_tanks: State | None) -> BlendState:
        """Return what pipes and tanks hold before a chain. Without a state, that is the own gas."""
        grid, s = self.schedule.grid, self.schedule.grid.segments
        chain, pipe = grid.timeline.chain[step], s.element[s.capacity > 0]
        parcels = Parcels(pipe, np.ones(len(pipe)), np.zeros((len(pipe), len(grid.blend))))
        if state is not None:
            parcels = parcels_of(state, grid, chain)
        in_tanks = np.zeros((len(grid.blend), len(grid.blend.tanks)))
        if of_tanks is not None:
            in_tanks = np.nan_to_num(tank_shares(of_tanks, grid, grid.blend.tanks.index)[:, chain])
        return BlendState(parcels, in_tanks, self.schedule.own_gas)

    def packed(self, contents: BlendState) -> np.ndarray:
        """Return the state of the blend as a vector of fixed length, for the search for a cycle."""
        pipe = self._cycle_pipes
        return np.append(contents.parcels.divided(pipe, np.ones(len(pipe))), contents.in_tanks)

    def unpacked(self, shares: np.ndarray, like: BlendState) -> BlendState:
        """Return the state of the blend from a vector that `packed` made."""
        pipe, gases = self._cycle_pipes, len(like.in_tanks)
        in_pipes, in_tanks = np.split(shares.clip(0.0, 1.0), [len(pipe) * gases])
        parcels = Parcels(pipe, np.ones(len(pipe)), in_pipes.reshape(-1, gases))
        return BlendState(parcels, in_tanks.reshape(gases, -1), self.schedule.own_gas)

    @cached_property
    def _cycle_pipes(self) -> np.ndarray:
        s = self.schedule.grid.segments
        return s.element[s.capacity > 0].repeat(CYCLE_PARCELS)

    def solve(
        self, step: int, past: StepHistory | None, before: BlendState, flowing: Flowing, short: bool
    ) -> BlendState | None:
        """Iterate flows and mix until they agree, and return the state after the step, or None.

        `flowing` solves the flows for a guess of the mix. Its last call gives the step's solution.
        """
        arrays = list(vars(before.medium).values())
        scale = np.abs(self.schedule.injection).max() + 1e-3
        splits = np.cumsum([len(array) for array in arrays])[:-1]
        units = np.concatenate(
            [np.full(len(a), scale if k in (1, 2) else 1.0) for k, a in enumerate(arrays)]
        )
        found = [before]

        def mismatch(x: np.ndarray) -> np.ndarray:
            medium = BlendCorrections(*np.split(x * units, splits))
            # No guess may leave a gas without weight.
            medium = replace(medium, lighter=np.minimum(medium.lighter, 0.99))
            point, modes = flowing(medium)
            found[0] = self._state_after(step, past, before, medium, point, modes)
            return np.concatenate(list(vars(found[0].medium).values())) / units - x

        options = {"alpha": 1.0, "M": 8, "w0": 1e-6, "line_search": None, "maxiter": MAX_SOLVES}
        tolerance = SHORT_TOLERANCE if short else TOLERANCE
        try:
            with np.errstate(invalid="ignore"):  # SciPy's stopping test divides infinities
                optimize.anderson(
                    mismatch, np.concatenate(arrays) / units, f_tol=tolerance, **options
                )
        except (optimize.NoConvergence, ValueError):
            return None
        return found[0]

    def _state_after(
        self,
        step: int,
        past: StepHistory | None,
        before: BlendState,
        medium: BlendCorrections,
        point: StepSolution,
        modes: np.ndarray,
    ) -> BlendState:
        """Move the gases along the flows of `point`, and return the state after the step."""
        schedule, grid, settings = self.schedule, self.schedule.grid, self.schedule.settings
        s, nodes, seconds = grid.segments, len(grid.nodes), float(grid.timeline.seconds[step, 0])
        if past is not None:
            mean, seconds = past.means(point), past.seconds
            point = replace(point, flow=mean.flow, switch_flow=mean.switch_flow, intake=mean.intake)
        gases, tanks, of_links = grid.gases[:nodes], schedule.tanks, self._link_ends
        links = of_links.shape[1]
        roles = schedule.injections.roles(step, len(grid.blend), len(tanks.node), links)

        now = s.capacity * np.maximum(point.packing, LOWEST_PRESSURE)
        held = now if past is None else s.capacity * np.maximum(past.packing, LOWEST_PRESSURE)
        now = np.where(grid.active[step], now, held)
        half = (now - held) / seconds / 2
        parcels = before.parcels.scaled_to(s.total(held) * (past is not None))
        parcels = parcels.fully_mixed(grid.closed[step, s.first])

        # A Link's volume follows from its energy and the last guess of its source's mix.
        last = np.zeros(gases.density.shape) if before.carried is None else before.carried.at_nodes
        link_flow = -roles.links * (1 + medium.thinner_in_links)
        conduits = Conduits(
            np.hstack([[s.i[s.first], s.j[s.last]], [settings.node0, settings.node1], of_links]),
            seconds
            * np.hstack(
                [
                    [(point.flow + half)[s.first], -(point.flow - half)[s.last]],
                    [point.switch_flow, -point.switch_flow],
                    link_flow,
                ]
            ),
            np.concatenate([grid.active[step, s.first], modes != SHUT, np.zeros(links, bool)]),
        )

        elapsed = before.elapsed if before.step == step else 0.0
        in_tanks, level = tanks.before(step, elapsed, before.in_tanks, gases[tanks.node])
        given = np.maximum(roles.tanks, 0.0) / gases[tanks.node].energy(1.0, in_tanks)
        injected = roles.injected / gases.energy_density
        own = schedule.injection[step, :nodes] - roles.all_but_own + point.intake[:nodes]
        fed = np.maximum(own, 0.0) + injected.sum(axis=0) + np.bincount(tanks.node, given, nodes)
        np.add.at(injected.T, tanks.node, (given * in_tanks).T)
        moments = 1 if past is None else min(math.ceil(seconds / 60), MAX_MOMENTS)
        volumes = fed * seconds, injected.T * seconds
        moved = advect(parcels, conduits, *volumes, last.T, moments, NO_FLOW * seconds)

        x = moved.shares.mean(axis=1).T
        thinner = 1 / gases.energy(1.0, x) - 1
        taken = np.maximum(-roles.tanks, 0.0) * (1 + thinner[tanks.node]) * seconds
        full = np.where(taken > 0, level + taken, 1.0)
        after = in_tanks + (x[:, tanks.node] - in_tanks) * taken / full
        parcels, y, inflow, outflow = self._in_segments(
            step, parcels, moved, point, held, now, x, past
        )
        through = moved.inflow[0, len(grid.elements) :][: len(modes)].T / seconds
        worst = np.where(moved.flowing, worst_quality(grid.quality, moved.shares.T), np.nan)
        spare = np.minimum(own, 0.0) * x
        carried = InjectedGases(
            x, y, before.in_tanks, after, inflow, outflow, through, spare, worst
        )
        medium = self._medium(step, point, carried, roles, given - taken / seconds)
        return BlendState(parcels, after, medium, carried, step, elapsed + seconds)

    def _medium(
        self,
        step: int,
        point: StepSolution,
        carried: InjectedGases,
        roles: FlowsByRole,
        of_tanks: np.ndarray,
    ) -> BlendCorrections:
        """Return the corrections that a mix makes to the equations.

        `of_tanks` is the volume that each tank gives.
        """
        grid, settings, x = self.schedule.grid, self.schedule.settings, carried.at_nodes
        nodes, of_links, s = len(grid.nodes), self._link_ends, grid.segments
        gases, of_segments = grid.gases[:nodes], grid.gases[s.i]
        thinner = 1 / gases.energy(1.0, x) - 1
        in_links = thinner[np.where(roles.links[0] > 0, of_links[1], of_links[0])]
        extra = (roles.injected / gases.energy_density - roles.injected).sum(axis=0)
        extra -= roles.offtake * thinner
        extra += np.bincount(self.schedule.tanks.node, of_tanks - roles.tanks, nodes)
        extra += np.bincount(of_links.ravel(), (roles.links * in_links).ravel(), nodes)
        upstream = np.where(point.switch_flow < -_noise(point), settings.node1, settings.node0)
        at_the_drive = 1 + thinner[settings.fuel_node]
        return BlendCorrections(
            1 - of_segments.mass(1.0, carried.in_segments),
            -of_segments.mass(np.zeros(len(point.flow)), (carried.inflow + carried.outflow) / 2),
            np.append(extra, np.zeros(len(grid.node_of) - nodes)),
            1 - gases.mass(1.0, x)[upstream],
            at_the_drive / (1 + thinner[settings.node0]) - 1,
            at_the_drive * self._relative_power(step, point, x) - 1,
            at_the_drive - 1,
            in_links,
            grid.swelling(s.i, carried.in_segments, s.mean(point.pressure))[0],
        )

    def _in_segments(
        self,
        step: int,
        earlier: Parcels,
        moved: Advection,
        point: StepSolution,
        held: np.ndarray,
        now: np.ndarray,
        x: np.ndarray,
        past: StepHistory | None,
    ) -> tuple[Parcels, np.ndarray, np.ndarray, np.ndarray]:
        """Return the parcels, and the shares, inflows and outflows of the segments."""
        grid, s = self.schedule.grid, self.schedule.grid.segments
        ends = s.i[s.first][s.element], s.j[s.last][s.element]
        # In steady flow a pipe holds the gas of its source, and at rest the mean of its ends.
        forward = np.sign(point.flow) * (np.abs(point.flow) > _noise(point))
        steady = (
            (x[:, ends[0]] * (1 + forward) + x[:, ends[1]] * (1 - forward)) / 2 * grid.active[step]
        )
        holds = s.capacity > 0
        if past is None:
            parcels = Parcels(s.element[holds], now[holds], steady.T[holds])
            return parcels, steady, steady * point.flow, steady * point.flow
        seconds = past.seconds
        y = np.where(holds, moved.parcels.divided(s.element, now).T, steady)
        charge = (y * now - earlier.divided(s.element, held).T * held) / seconds
        so_far = np.cumsum(charge, axis=1)
        outflow = moved.inflow[0, s.element].T / seconds - so_far
        outflow += (so_far - charge)[:, np.flatnonzero(s.first)[s.element]]
        return moved.parcels, y, outflow + charge, outflow

    def _relative_power(self, step: int, point: StepSolution, x: np.ndarray) -> np.ndarray:
        """Return the power that a volume of each switch's mix takes, over that of the own gas."""
        grid, settings = self.schedule.grid, self.schedule.settings
        compressors = grid.switches["Compressor"]
        ratios = np.ones(len(settings.node0))
        if (settings.per_shaft_power * (settings.state[step] == ACTIVE)).any():
            at = compressors.node0
            inlet = np.maximum(point.pressure[at], LOWEST_PRESSURE)
            outlet = np.maximum(point.pressure[compressors.node1], inlet * (1 + 1e-6))
            heads = np.array([law.head(inlet, outlet) for law in self._compression])
            per_volume = heads[1:] / heads[0] * grid.gases[at].density
            # The compressors are the first of the switches.
            ratios[: len(compressors)] += ((per_volume - 1) * x[:, at]).sum(axis=0)
            ratios[: len(compressors)] += grid.swelling(at, x[:, at], inlet)[1]
        return ratios

    @cached_property
    def _link_ends(self) -> np.ndarray:
        links = self.schedule.grid.blend.links
        return np.array([links.node0, links.node1], dtype=int).reshape(2, -1)

    @cached_property
    def _compression(self) -> list[Compression]:
        return compression_of(self.schedule.grid, self.schedule.grid.switches["Compressor"])


def _noise(point: StepSolution) -> float:
    """Return the flow below which its direction is the solver's noise."""
    return float(1e-7 * np.abs(np.append(point.flow, point.switch_flow)).max(initial=0.0) + 1e-12)
