"""The gas network added to PyPSA's model, with friction still to be written by a method."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.corridor_flows import CorridorFlows
from pypsa_gas.components.arrays.demand import most_throughput, typical_flow
from pypsa_gas.components.arrays.drives import driven, is_metered, is_powered
from pypsa_gas.components.arrays.flows import Flows
from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.components.arrays.machines import Machines
from pypsa_gas.components.attributes import BYPASS, DRIVE, LINEPACK, STATE_CODES
from pypsa_gas.components.elements.switches import modes_of
from pypsa_gas.components.state import (
    State,
    held_pressure,
    on_grid,
    sections_on_grid,
    state_at,
    with_mix,
    with_new_pipes,
    with_sections,
)
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.companions import refuse_edited_companions
from pypsa_gas.components.stored.transport import UNLIMITED_FLOW, bypassed, limited_by_user
from pypsa_gas.errors import GasError, listed
from pypsa_gas.model.blend.mixing import Mixing
from pypsa_gas.model.blend.nodes import add_node_shares
from pypsa_gas.model.blend.whole import BlendModel, add_blend
from pypsa_gas.model.builder import Builder
from pypsa_gas.model.combinations import add_combinations
from pypsa_gas.model.corridors import CorridorModel, RayMix, add_corridors, add_rays
from pypsa_gas.model.drives import Drives, add_drives
from pypsa_gas.model.emissions import count_linepack
from pypsa_gas.model.friction import Directions, Surface
from pypsa_gas.model.history import History
from pypsa_gas.model.linear import Linear
from pypsa_gas.model.pipes import Pipes, add_pipes, add_pressures, add_within_steps, limit_swing
from pypsa_gas.model.pypsa_rows import lift, missing_in_pypsa, stand_for_drives
from pypsa_gas.model.switches import Switches, add_switches
from pypsa_gas.physics.corridors import Rays
from pypsa_gas.physics.metrics import friction_error

if TYPE_CHECKING:
    from pypsa import Network


@dataclass(frozen=True)
class GasModel:
    build: Builder
    grid: Grid
    history: History
    typical_flow: np.ndarray  # by node
    pressure: Linear  # by point
    pressure_room: list[Linear]  # by node, what a replay leaves to its two limits within a step
    pressure_lag: Linear  # by point, how far a step's mean pressure stays behind its last
    swing_rows: list[np.ndarray]  # labels of the limits on its rate, by point
    pipes: Pipes
    switches: dict[str, Switches]  # of the kinds that the network has
    corridors: CorridorModel | None
    drives: Drives | None
    blend: BlendModel | None
    mix: RayMix | None = None
    # What the method adds for friction.
    directions: Directions | None = None
    surface: Surface | None = None
    envelope_rows: np.ndarray | None = None  # labels of the planes around friction
    relaxing_rows: tuple[np.ndarray, ...] = ()  # labels of the rows that exact methods leave out

    def with_rays(self, rays: Rays) -> GasModel:
        """Return the same model with each corridor's cone spanned by these rays."""
        if self.corridors is None:
            return self
        return replace(self, mix=add_rays(self.build, self.grid.corridors, self.corridors, rays))

    @cached_property
    def metered(self) -> tuple[pd.Index, Linear]:
        """The Generators that show what drives draw, and those draws as steps by Generators."""
        names, drawn = (
            pd.Index([], dtype=object),
            [Linear.of(np.empty((len(self.grid.timeline), 0), int))],
        )
        if self.corridors is not None:
            own = self.grid.corridors.drives.query("not borrowed")
            names = names.append(own.index)
            drawn.append(self.corridors.fuel_at_each_bus[:, own.corridor.to_numpy()])
        if self.drives is not None:
            compressors = self.grid.switches["Compressor"]
            names = names.append(compressors.names[is_metered(compressors)] + DRIVE)
            drawn.append(self.drives.fuel[:, is_metered(compressors)])
        return names, Linear.side_by_side(drawn)

    @cached_property
    def candidates(self) -> pd.Index:
        of_kinds = [arcs.names[arcs.candidate] for arcs in self.grid.arcs]
        return pd.Index([], dtype=object).append(of_kinds)

    @cached_property
    def decisions(self) -> Linear:
        """Whether each candidate is built, as steps by candidates."""
        return self.build.decision("Link-n_mod", self.candidates)

    def apply_rules_on_drives(self) -> None:
        """Let the costs and constraints on the drives' Generators hold for what the drives draw."""
        names, drawn = self.metered
        if len(names):
            resting = self.build.of_pypsa("Generator-p", names)
            stand_for_drives(self.build.model, resting.label, drawn.label)

    def flows(self, solution: np.ndarray, failed: tuple[str, ...] = ()) -> Flows:
        """Return the pressures and flows, given every variable's value by label."""
        unbuilt, pipes = self.candidates[self.decisions.value(solution)[0] < 0.5], self.pipes
        absent = unbuilt.append(pd.Index(failed, dtype=object))
        grid = self.grid.without(absent) if len(absent) else self.grid
        gases, injected, mix = grid.gases[grid.segments.i], pipes.injected, None
        pressure = self.pressure.value(solution)
        flow = gases.mass(pipes.flow, injected.flow).value(solution)
        none = np.zeros((len(grid.timeline), 0))
        switch_flow, switch_state, excess = (dict.fromkeys(grid.switches, none) for _ in range(3))
        for kind, switches in self.switches.items():
            switch_flow[kind] = switches.flow.value(solution)
            excess[kind] = switches.outlet_excess.value(solution)
            switch_state[kind] = np.sum(
                [STATE_CODES[k] * (z.value(solution) > 0.5) for k, z in switches.chosen], 0
            )
        if self.blend is not None:
            steady = self.history.model == "steady"
            mix = self.blend.mix(solution, pipes, steady, self.typical_flow, switch_state)
        start, sections = self.history.start, self._corridor_flows(solution)
        packing = pipes.packing.value(solution)

        def state(steps: np.ndarray) -> State:
            return state_at(grid, flow[steps], pressure[steps], held_pressure(grid, packing, steps))

        if isinstance(start, State):
            initial = sections_on_grid(on_grid(start, grid), grid)
            if grid.candidate.any():
                initial = with_new_pipes(initial, state(grid.timeline.first))
        else:
            before = grid.timeline.last if start == "cyclic" else grid.timeline.first
            of_pipes = state(before)
            initial = with_sections(of_pipes, sections, before)
            initial = with_mix(initial, grid, mix, before, opening=True)
        s, friction = grid.segments, pipes.friction.value(solution)
        density = 1.0 if mix is None else gases.mass(1.0, mix.in_segments)
        law = s.resistance * density, pipes.flow.value(solution), s.mean(pressure), friction
        unsteady = np.zeros((2, *switch_flow["Compressor"].shape))
        if self.drives is not None:
            unsteady = np.array([own.value(solution) for own in self.drives.corrections])
        maps = None if self.drives is None else self.drives.maps
        return Flows(
            grid,
            pressure,
            flow,
            friction + pipes.corrections[1].value(solution),
            gases.mass(pipes.charge, injected.charge).value(solution),
            pipes.acceleration.value(solution),
            switch_flow,
            switch_state,
            initial,
            sections=sections,
            packing=packing,
            outlet_excess=excess,
            friction_error=np.where(grid.active, friction_error(*law, grid.error_scales), 0.0),
            unsteady_power=unsteady,
            mix=mix,
            drive_power=None if self.drives is None else self.drives.power.value(solution),
            drawn=None if self.drives is None else self.drives.fuel.value(solution),
            on_maps=None if maps is None else maps.points(solution),
        )

    def _corridor_flows(self, solution: np.ndarray) -> CorridorFlows | None:
        model = self.corridors
        if model is None or self.mix is None:
            return None
        parts = (model.parallel, model.pressure, model.flow, model.charge, model.fuel)
        N, P, M, charge, fuel = (part.value(solution) for part in parts)
        return CorridorFlows(self.grid.corridors, N, P, M, charge, fuel, self.mix.rays)


def add_gas(n: Network, build: Builder, grid: Grid, history: History, exact: bool) -> GasModel:
    """Add pressures, mass, momentum and the switching elements to `n.model`.

    `exact` says whether the method will meet the nonlinear laws.
    """
    refuse_edited_companions(n)
    _replace_transport_limits(n, build, grid)
    typical = typical_flow(n, grid)
    pressure = add_pressures(build, grid)
    room, lag = add_within_steps(build, grid, history)
    swing_rows = limit_swing(build, grid, pressure, history)
    add_node_shares(mixing := Mixing(grid), build)
    pipes = add_pipes(build, grid, pressure, history, mixing)
    machines = Machines.of(grid)
    free = (machines.count > 1).any() or any(
        np.sum([mode.allowed for mode in modes_of(arcs)], axis=0).max(initial=0) > 1
        for arcs in grid.switches.values()
    )
    widest = _widest_flow(n, grid, history, typical) if free else np.zeros(len(grid.nodes))
    switches = {
        kind: add_switches(
            build,
            grid,
            pressure,
            arcs,
            widest[arcs.node0],
            mixing,
            machines if kind == "Compressor" else None,
        )
        for kind, arcs in grid.switches.items()
        if len(arcs)
    }
    add_combinations(build, grid, switches, machines, widest)
    corridors = add_corridors(n, build, grid, history) if len(grid.corridors) else None
    count_linepack(n, build, grid, history, pipes, corridors)
    drives = None
    if len(machines) or (is_powered(machines.compressors) | is_metered(machines.compressors)).any():
        drives = add_drives(build, grid, pressure, switches["Compressor"], mixing, machines)
    blend = add_blend(n, mixing, build, history, exact)
    relaxing = (*(drives.plane_rows if drives else []), *mixing.relaxing_rows)
    parts = pipes, switches, corridors, drives, blend
    return GasModel(
        build,
        grid,
        history,
        typical,
        pressure,
        room,
        lag,
        swing_rows,
        *parts,
        relaxing_rows=relaxing,
    )


def _widest_flow(n: Network, grid: Grid, history: History, typical: np.ndarray) -> np.ndarray:
    """Return, by node, the flow limit of a free switch that has none of its own.

    A lower one than any schedule could need would make the bound false. So it allows for all that
    is attached, for what the pipes can circulate and give up, and twice that for the drives' fuel.
    """
    s, (low, high) = grid.segments, grid.pressure_range
    swing = s.capacity * s.mean(high.max(axis=0) - low.min(axis=0)) / grid.timeline.seconds.min()
    stored = np.bincount(
        grid.island[grid.node_of[s.i]], swing * (history.model != "steady"), grid.islands
    )
    forced = sum(
        np.maximum(arcs["flow_min"], -arcs["flow_max"]).clip(min=0).max(axis=0).sum()
        for arcs in grid.switches.values()
    )
    most = 2 * (most_throughput(n, grid) + (grid.island_flow_max + stored)[grid.island] + forced)
    heaviest = grid.density_range[1][: len(grid.nodes)]
    return np.minimum(np.maximum(most, 10 * typical) * heaviest, UNLIMITED_FLOW)


def _replace_transport_limits(n: Network, build: Builder, grid: Grid) -> None:
    """The sizes of our Links and Stores only stand in for physics, so they must not bind."""
    links = frames.plain(frames.pressure_driven(n, "Link"))
    stores = frames.plain(frames.labels(n, "Store", "Linepack"))
    bypasses = pd.Index([]).append([arcs.names + BYPASS for arcs in bypassed(grid)])
    c = grid.corridors
    drives = c.drives.index[~c.drives.borrowed].append(driven(grid).names + DRIVE)
    needed = {
        "Store": (grid.pipes.names.append(c.names[~c.borrowed]) + LINEPACK, stores),
        "Generator": (drives, frames.plain(frames.labels(n, "Generator"))),
        "Link": (bypasses, links),
    }
    for component, (wanted, present) in needed.items():
        if len(missing := wanted.difference(present)):
            raise GasError(
                f"{component} {listed(missing)} belongs to a gas element, and is missing. "
                "n.gas.optimize and n.gas.set put it back."
            )
    if len(links):
        # PyPSA limits a committable Link in other rows, which hold as they are.
        static = frames.first_scenario(n.components["Link"].static).loc[links]
        plain = static[~static.committable.astype(bool)]
        for side, by_user in zip(
            ("lower", "upper"), limited_by_user(n, grid.timeline), strict=True
        ):
            for extendable, own in plain.groupby("p_nom_extendable"):
                name = f"Link-{'ext' if extendable else 'fix'}-p-{side}"
                lift(build, name, "Link-p", ~by_user[own.index])
    if len(stores):
        everywhere = pd.DataFrame(True, index=range(len(grid.timeline)), columns=stores)
        for name in ("Store-fix-e-lower", "Store-fix-e-upper", "Store-energy_balance"):
            lift(build, name, "Store-e", everywhere)
    # Whatever outlived its element, or belongs to one that is never active, must stay idle.
    owners = pd.Index([]).append([arcs.names + BYPASS for arcs in grid.switches.values()])
    orphans = frames.plain(frames.labels(n, "Link", "Bypass")).difference(owners)
    unused = stores.difference(needed["Store"][0])
    if (any(map(len, grid.arcs)) or c.active.any()) and "Link-p" not in build.model.variables:
        raise missing_in_pypsa("variable", "Link-p")
    for variable, names in (("Link-p", orphans), ("Store-p", unused), ("Store-e", unused)):
        name = f"idle_{variable.lower().replace('-', '_')}"
        build.along(names).constrain(name, build.of_pypsa(variable, names), "=", 0.0)
