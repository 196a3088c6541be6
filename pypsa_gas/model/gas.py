"""The gas network inside PyPSA's model, to which each feature adds its equations."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.demand import typical_flow
from pypsa_gas.components.arrays.flows import Flows
from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.components.attributes import STATE_CODES
from pypsa_gas.components.state import (
    State,
    held_pressure,
    on_grid,
    sections_on_grid,
    state_at,
    with_carried,
    with_mix,
    with_new_pipes,
    with_sections,
)
from pypsa_gas.components.stored.companions import refuse_edited_companions
from pypsa_gas.features import all_features
from pypsa_gas.features.blends.equations.mixing import Mixing
from pypsa_gas.features.blends.equations.nodes import add_node_shares
from pypsa_gas.model.builder import Builder
from pypsa_gas.model.history import History
from pypsa_gas.model.linear import Linear
from pypsa_gas.model.nodes import add_pressures, add_within_steps, limit_swing
from pypsa_gas.model.pypsa_rows import stand_for_drives
from pypsa_gas.model.switches import Switches, add_switches, configurations_of, widest_flow
from pypsa_gas.model.transport_limits import lift_transport_limits
from pypsa_gas.model.units import Units

if TYPE_CHECKING:
    from pypsa import Network

    from pypsa_gas.features.pipes.equations import Pipes
    from pypsa_gas.features.pipes.formulations import Formulation
    from pypsa_gas.optimization.options import Options

Part = TypeVar("Part")


@dataclass(eq=False)
class GasModel:
    """The variables and constraints of a gas network.

    `gas[Drives]` gives the part of that type which a feature has added. The pipes and their
    friction have names of their own, since the paper's methods are ways to solve for those.
    """

    build: Builder
    grid: Grid
    history: History
    options: Options
    formulation: str  # how the method writes friction
    exact: bool  # whether it will meet the nonlinear laws
    typical_flow: np.ndarray  # by node
    widest_flow: np.ndarray  # by node, of a free switch without limits
    pressure: Linear  # by point
    pressure_room: list[Linear]  # by node, what a replay leaves to its two limits within a step
    pressure_lag: Linear  # by point, how far a step's mean pressure stays behind its last
    swing_rows: list[np.ndarray]  # labels of the limits on its rate, by point
    mixing: Mixing  # whatever holds or passes gas says here what it does with injected gases
    switches: dict[str, Switches] = field(default_factory=dict)  # of the kinds that the network has
    parts: dict[type, Any] = field(default_factory=dict)
    pipes: Pipes = field(init=False)
    friction: Formulation = field(init=False)

    def __getitem__(self, kind: type[Part]) -> Part:
        return self.parts[kind]

    def find(self, kind: type[Part]) -> Part | None:
        """Return the part of this type, or None if the network has none."""
        return self.parts.get(kind)

    def add(self, part: object) -> None:
        self.parts[type(part)] = part

    def with_part(self, part: object) -> GasModel:
        """Return a copy in which `part` has replaced that of its type."""
        other = copy.copy(self)
        other.parts = self.parts | {type(part): part}
        return other

    def add_switches(self, kind: str) -> None:
        """Add the modes of one kind of switch, if the network has any."""
        if len(arcs := self.grid.switches[kind]):
            widest, machines = self.widest_flow[arcs.node0], configurations_of(self.grid, kind)
            self.switches[kind] = add_switches(
                self.build, self.grid, self.pressure, arcs, widest, self.mixing, machines
            )

    @cached_property
    def metered(self) -> tuple[pd.Index, Linear]:
        """The Generators that show what drives draw, and those draws as steps by Generators."""
        none = pd.Index([], dtype=object), Linear.of(np.empty((len(self.grid.timeline), 0), int))
        drives = [none, *(own for feature in all_features() for own in feature.drives(self))]
        names, drawn = zip(*drives, strict=True)
        return names[0].append(list(names[1:])), Linear.side_by_side(drawn)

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

    def flows(self, values: np.ndarray, failed: tuple[str, ...] = ()) -> Flows:
        """Return the pressures and flows, given every variable's value by label."""
        unbuilt = self.candidates[self.decisions.value(values)[0] < 0.5]
        absent = unbuilt.append(pd.Index(failed, dtype=object))
        grid = self.grid.without(absent) if len(absent) else self.grid
        known = self._of_switches(values)
        known |= {"grid": grid, "pressure": self.pressure.value(values)}
        known["carried"] = {
            name: pd.DataFrame(variable.value(values), columns=names)
            for name, (names, variable) in self.build.declared.states.items()
        }
        for feature in all_features():
            known |= feature.flows(self, values, known)
        error = self.pipes.friction_error(values, grid, known["pressure"], known.get("mix"))
        return Flows(**known, friction_error=error, initial=self._initial_state(known))

    def _of_switches(self, values: np.ndarray) -> dict[str, Any]:
        none = np.zeros((len(self.grid.timeline), 0))
        flow, state, excess = (dict.fromkeys(self.grid.switches, none) for _ in range(3))
        for kind, own in self.switches.items():
            flow[kind], excess[kind] = own.flow.value(values), own.outlet_excess.value(values)
            state[kind] = np.sum(
                [STATE_CODES[k] * (z.value(values) > 0.5) for k, z in own.chosen], 0
            )
        return {"switch_flow": flow, "switch_state": state, "outlet_excess": excess}

    def _initial_state(self, known: dict[str, Any]) -> State:
        grid, start = known["grid"], self.history.start

        def of_pipes(steps: np.ndarray) -> State:
            held = held_pressure(grid, known["packing"], steps)
            return state_at(grid, known["flow"][steps], known["pressure"][steps], held)

        if isinstance(start, State):
            initial = sections_on_grid(on_grid(start, grid), grid)
            is_new = grid.candidate.any()
            return with_new_pipes(initial, of_pipes(grid.timeline.first)) if is_new else initial
        before = grid.timeline.before_cycle if start == "cyclic" else grid.timeline.first
        initial = with_sections(of_pipes(before), known.get("sections"), before)
        initial = with_carried(initial, known["carried"], before)
        return with_mix(initial, grid, known.get("mix"), before, opening=True)


def add_gas(
    n: Network,
    build: Builder,
    grid: Grid,
    history: History,
    options: Options,
    formulation: str,
    exact: bool,
) -> GasModel:
    """Add the pressures to `n.model`, and then the equations of each feature."""
    refuse_edited_companions(n)
    lift_transport_limits(n, build, grid)
    typical = typical_flow(n, grid)
    build = replace(build, units=Units.of(grid, typical, history.model))
    for arcs in grid.arcs:
        build.set_unit(
            build.of_pypsa("Link-p", arcs.names), grid.energy.mw(build.units.flow)[arcs.node0]
        )
    pressure = add_pressures(build, grid)
    room, lag = add_within_steps(build, grid, history)
    swing_rows = limit_swing(build, grid, pressure, history)
    add_node_shares(mixing := Mixing(grid), build)
    widest, method = widest_flow(n, grid, history, typical), (options, formulation, exact)
    gas = GasModel(
        build, grid, history, *method, typical, widest, pressure, room, lag, swing_rows, mixing
    )
    for feature in all_features():
        feature.define(n, gas)
    for feature in all_features():
        feature.connect(n, gas)
    for feature in all_features():
        feature.approximate(gas)
    return gas
