"""The results of a simulation by snapshot, and their restriction to longer segments."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.flows import Flows
from pypsa_gas.components.state import State, held_pressure, state_at, with_mix
from pypsa_gas.features.blends.composition import Mix
from pypsa_gas.features.blends.parcels import Parcels
from pypsa_gas.features.compressors.drives import has_envelope
from pypsa_gas.model.history import FLOW_MODELS
from pypsa_gas.physics.constants import LOWEST_PRESSURE
from pypsa_gas.simulation.layout import law
from pypsa_gas.simulation.medium import InjectedGases
from pypsa_gas.simulation.schedule import Schedule
from pypsa_gas.simulation.settings import (
    AT_MAX,
    AT_MIN,
    AUTO,
    BACKWARD,
    CHECK,
    CLOSED,
    FORWARD,
    OPEN,
    SHUT,
)
from pypsa_gas.simulation.step import StepSolution
from pypsa_gas.simulation.stepper import Unsolved
from pypsa_gas.simulation.substeps import SnapshotSteps

_BY_POINT = ("pressure", "intake", "is_slack", "pressure_before")
_BY_SEGMENT = ("packing", "packing_before", "last_flow", "flow_before")


@dataclass
class Trajectory:
    """The pressures, flows and modes of a simulation.

    Arrays are steps by points, segments or switches, with NaN in the steps that were not reached.
    Pressures are those at the end of a snapshot, and flows are its means. In a blend the flows are
    volumes, apart from `last_flow` and `flow_before`.
    """

    schedule: Schedule
    model: str
    pressure: np.ndarray
    lowest: np.ndarray  # by node, at any time in the snapshot
    highest: np.ndarray
    extreme_at: np.ndarray  # for each of the two, the share of the snapshot that had passed
    packing: np.ndarray
    flow: np.ndarray
    last_flow: np.ndarray  # at the end of the snapshot
    charge: np.ndarray
    residual: np.ndarray  # of momentum, in bar
    switch_flow: np.ndarray
    modes: np.ndarray
    outlet_excess: np.ndarray  # as in `Flows`
    unsteady_power: np.ndarray  # as in `Flows`
    intake: np.ndarray  # kg/s that fixed points and slack nodes add to their injections
    is_slack: np.ndarray
    pressure_before: np.ndarray  # chains by points, before the first step
    packing_before: np.ndarray
    flow_before: np.ndarray
    iterations: int = 0
    failure: Unsolved | None = None
    carried: list[InjectedGases] = field(default_factory=list)  # of each step that was reached
    parcels: list[Parcels] = field(default_factory=list)  # likewise
    shares_before: list[np.ndarray] = field(default_factory=list)  # of each chain, by segment
    segment_error: np.ndarray | float = 0.0  # by element, as a share of the pressure
    start: State | None = None  # if it was given
    fine: Trajectory | None = None  # the run on shorter segments that this one sums up

    @classmethod
    def empty(cls, schedule: Schedule, model: str) -> Trajectory:
        """Return a trajectory in which no step has been reached."""
        grid = schedule.grid
        steps, chains = len(grid.timeline), int(grid.timeline.first.sum())
        points, segments, switches = (
            len(grid.node_of),
            len(grid.segments),
            len(schedule.settings.node0),
        )
        sizes = [
            (("pressure", "intake"), (steps, points)),
            (("lowest", "highest"), (steps, len(grid.nodes))),
            (("extreme_at",), (2, steps, len(grid.nodes))),
            (("packing", "flow", "last_flow", "charge", "residual"), (steps, segments)),
            (("switch_flow", "modes", "outlet_excess"), (steps, switches)),
            (("pressure_before",), (chains, points)),
            (("packing_before", "flow_before"), (chains, segments)),
        ]
        arrays: dict[str, Any] = {
            name: np.full(shape, np.nan) for names, shape in sizes for name in names
        }
        arrays["is_slack"] = np.zeros((steps, points), dtype=bool)
        arrays["unsteady_power"] = np.zeros((2, steps, len(grid.switches["Compressor"])))
        return cls(schedule, model, **arrays)

    def record_start(self, chain: int, point: StepSolution) -> None:
        """Record the state before a chain's first step."""
        self.pressure_before[chain], self.flow_before[chain] = point.pressure, point.mass_flow
        self.packing_before[chain] = point.packing
        if point.contents is not None:
            s, carried = self.schedule.grid.segments, point.contents.carried
            shares = point.contents.parcels.divided(s.element, s.capacity * point.packing).T
            self.shares_before.append(shares if carried is None else carried.in_segments)

    def record(self, step: int, solved_steps: SnapshotSteps) -> None:
        """Record the end pressures, the extremes and the mean flows of one snapshot."""
        grid, end, shares = self.schedule.grid, solved_steps.end, solved_steps.shares
        flow, switch_flow, intake, rate, _ = map(np.array, zip(*solved_steps.means(), strict=True))
        self.pressure[step], self.packing[step] = np.maximum(end.pressure, 0.0), end.packing
        extremes, self.extreme_at[:, step] = solved_steps.extremes(len(grid.nodes))
        self.lowest[step], self.highest[step] = np.maximum(extremes, 0.0)
        self.flow[step], self.last_flow[step] = shares @ flow, end.mass_flow
        self.charge[step] = grid.segments.capacity * grid.active[step] * (shares @ rate)
        self.residual[step] = end.residual * grid.active[step]
        self.switch_flow[step], self.intake[step] = shares @ switch_flow, shares @ intake
        self.modes[step], settings = solved_steps.modes, self.schedule.settings
        gain, offset = law(self.schedule, step, solved_steps.modes)
        with np.errstate(invalid="ignore"):
            excess = end.pressure[settings.node1] - gain * end.pressure[settings.node0] - offset
        has_shut = (solved_steps.substeps[-1].modes == SHUT) & (settings.state[step] != CLOSED)
        self.outlet_excess[step] = np.where(has_shut & np.isfinite(excess), excess, 0.0)
        self.is_slack[step, solved_steps.substeps[-1].layout.slack_nodes] = True
        if end.contents is not None:
            self.carried.append(solved_steps.carried(grid.gases[: len(grid.nodes)]))
            self.parcels.append(end.contents.parcels)
        if len(shares) > 1 and self.unsteady_power.size:
            # The last row is what the tables alone would give.
            pressures = np.array(
                [*(own.point.pressure for own in solved_steps.substeps), end.pressure]
            )
            flows = np.vstack([switch_flow, self.switch_flow[step]])
            power = self.schedule.settings.power(step, flows, pressures)
            self.unsteady_power[:, step] = np.append(shares, -1.0) @ power
        if end.contents is not None and self.unsteady_power.size:
            # The tables add each gas's own power, and so lack that of the volume that mixing adds.
            at = (c := grid.switches["Compressor"]).node0
            more = grid.swelling(at, self.carried[-1].at_nodes[:, at], end.pressure[at])[1]
            power = settings.power(step, self.switch_flow[step], end.pressure)
            self.unsteady_power[:, step] += more * power * ~has_envelope(c)

    def injected(self, name: str) -> np.ndarray:
        """Return one array of `InjectedGases` for all steps, as gases by steps by places."""
        if not self.carried:
            return np.empty((0, 1, 1))
        return np.stack([getattr(step, name) for step in self.carried], axis=1)

    @cached_property
    def mix(self) -> Mix | None:
        """The shares of the injected gases, or None if the network has no Injection."""
        grid, ports = self.schedule.grid, self.schedule.injections.ports
        if not len(names := grid.blend.injections.index):
            return None
        ports = ports.query("component == 'Link' and port == '1'")
        ports = ports.index[pd.Index(ports.element).get_indexer(names)]
        energy = grid.energy[grid.blend.injections.node.to_numpy()]
        places = {"at_nodes": len(grid.nodes), "in_segments": len(grid.segments)}
        at_nodes, in_segments, opening, closing = (
            self.injected(name)
            if self.carried
            else np.empty((0, len(self.flow), places.get(name, 0)))
            for name in (*places, "in_tanks_before", "in_tanks")
        )
        delivered = energy.mw(self.schedule.injections.flow[:, ports])
        return Mix(at_nodes, in_segments, opening, closing, self.flow, delivered)

    @cached_property
    def initial(self) -> State:
        """The state before the first step of each chain."""
        if self.fine is not None:
            return self.fine.initial
        grid, mix = self.schedule.grid, self.mix
        if self.start is not None:
            return self.start
        # A pipe that the pressures at its points say nothing of was closed before the first step.
        own = grid.compressibility.pressure(self.packing_before)
        apart = ~np.isclose(own, grid.segments.mean(self.pressure_before), rtol=1e-9, atol=0.0)
        held = np.where(apart, own, held_pressure(grid, self.packing, grid.timeline.first))
        state = state_at(grid, self.flow_before, self.pressure_before, held)
        if mix is not None and self.carried:
            mix = replace(mix, in_segments=np.stack(self.shares_before, axis=1))
        return with_mix(state, grid, mix, np.arange(len(own)), opening=True)

    def state_after(self, steps: np.ndarray) -> State:
        """Return the state at the end of these steps."""
        if self.fine is not None:
            return self.fine.state_after(steps)
        grid = self.schedule.grid
        held = held_pressure(grid, self.packing, steps)
        state = state_at(grid, self.last_flow[steps], self.pressure[steps], held)
        steps = np.arange(len(self.flow))[steps]
        parcels = self.parcels[steps[0]] if self.parcels and len(steps) == 1 else None
        return replace(with_mix(state, grid, self.mix, steps), _parcels=parcels)

    def restricted(self, schedule: Schedule) -> Trajectory:
        """Return the run on the longer segments of `schedule`, each of which is some of its own."""
        coarse, s = schedule.grid.segments, self.schedule.grid.segments
        if not len(s):
            return self
        parts = s.count[s.first][coarse.element] // coarse.count
        first = np.cumsum(parts) - parts
        last = first + parts - 1
        points = np.append(np.arange(len(schedule.grid.nodes)), s.j[last][~coarse.last])

        def total(values: np.ndarray) -> np.ndarray:
            return np.add.reduceat(values, first, axis=-1)

        def shares(of_fine: np.ndarray, packing: np.ndarray) -> np.ndarray:
            packing = np.maximum(packing, LOWEST_PRESSURE)
            return total(of_fine * packing) / total(packing)

        entering, leaving = self.flow + self.charge / 2, self.flow - self.charge / 2
        carried = [
            replace(
                own,
                in_segments=shares(own.in_segments, packing),
                inflow=own.inflow[:, first],
                outflow=own.outflow[:, last],
            )
            for own, packing in zip(self.carried, self.packing, strict=False)
        ]
        return replace(
            self,
            schedule=schedule,
            flow=(entering[:, first] + leaving[:, last]) / 2,
            charge=total(self.charge),
            residual=total(self.residual),
            carried=carried,
            shares_before=list(map(shares, self.shares_before, self.packing_before)),
            fine=self,
            **{name: getattr(self, name)[:, points] for name in _BY_POINT},
            **{name: total(getattr(self, name)) / parts for name in _BY_SEGMENT},
        )

    @cached_property
    def flows(self) -> Flows:
        """The run as `Flows`, the form that an optimised solution has too."""
        grid, settings, s = self.schedule.grid, self.schedule.settings, self.schedule.grid.segments
        gases, inflow, outflow = grid.gases[s.i], self.injected("inflow"), self.injected("outflow")
        flow = gases.mass(self.flow, (inflow + outflow) / 2)
        earlier = np.roll(self.last_flow, 1, axis=0)
        earlier[grid.timeline.first] = self.flow_before
        acceleration = grid.active * (self.last_flow - earlier) / grid.timeline.seconds
        climbing = s.incline * self.packing * gases.mass(1.0, self.injected("in_segments"))
        loss = self.pressure[:, s.i] - self.pressure[:, s.j] - climbing
        loss = grid.active * (loss - FLOW_MODELS[self.model][1] * s.inertia * acceleration)
        through = grid.gases[settings.node0].mass(
            self.switch_flow, self.injected("through_switches")
        )
        return Flows(
            grid,
            self.pressure,
            flow,
            loss,
            gases.mass(self.charge, inflow - outflow),
            acceleration,
            self.by_kind(through),
            self.by_kind(self._switch_states()),
            self.initial,
            packing=self.packing,
            outlet_excess=self.by_kind(self.outlet_excess),
            friction_error=-self.residual
            / np.where(flow >= 0, grid.error_scales[0], -grid.error_scales[1]),
            final=self.state_after(grid.timeline.last),
            unsteady_power=self.unsteady_power,
            mix=self.mix,
            on_maps=settings.on_maps if len(settings.machines) else None,
        )

    def _switch_states(self) -> np.ndarray:
        """Return the code of the state that each switch took in each step."""
        settings, modes = self.schedule.settings, self.modes
        is_closed = (modes == SHUT) & ~settings.idles
        state = np.select(
            [is_closed, *(settings.is_loss & (modes == mode) for mode in (AT_MIN, AT_MAX))],
            [CLOSED, FORWARD, BACKWARD],
            settings.state,
        )
        given = settings.given_state
        wide_open = (given == CHECK) | ((given == AUTO) & (modes == AT_MAX))
        return np.where(wide_open & (modes != SHUT), OPEN, state)

    def by_kind(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Split steps by switches into one array for each kind of switch."""
        switches = self.schedule.grid.switches
        splits = np.cumsum([len(arcs) for arcs in switches.values()])[:-1]
        return dict(zip(switches, np.hsplit(values, splits), strict=True))
