"""Pressures and flows on a grid, however they were found, and what follows from them."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.attributes import STATE_CODES
from pypsa_gas.components.state import (
    State,
    held_pressure,
    of_chain,
    state_at,
    with_carried,
    with_mix,
    with_pipes_of,
    with_sections,
)
from pypsa_gas.features.blends.composition import Mix
from pypsa_gas.features.compressors.machines import Machines, WorkingPoints
from pypsa_gas.features.corridors.flows import CorridorFlows
from pypsa_gas.physics import metrics


@dataclass(frozen=True)
class Flows:
    """The pressures and flows of a solution.

    Arrays are steps by points, segments or elements. Inactive segments hold zeros. Pressures and
    linepack are those at the end of a step, and flows are its means.
    """

    grid: Grid
    pressure: np.ndarray  # bar, by point
    flow: np.ndarray  # kg/s, the mean of each segment
    loss: np.ndarray  # bar that friction takes in the momentum equation
    charge: np.ndarray  # kg/s by which each segment's linepack grows
    acceleration: np.ndarray  # kg/s², whether or not the flow model has inertia
    switch_flow: dict[str, np.ndarray]  # kg/s, by kind as in `grid.switches`
    switch_state: dict[str, np.ndarray]  # state codes, likewise
    initial: State  # before the first step
    sections: CorridorFlows | None = field(default=None, kw_only=True)
    packing: np.ndarray = field(kw_only=True)  # bar: the linepack over the segment's capacity
    friction_error: np.ndarray = field(kw_only=True)
    # By kind, the bar by which the outlet is above its setting, where a switch has shut by the end.
    outlet_excess: dict[str, np.ndarray] = field(kw_only=True)
    final: State | None = field(default=None, kw_only=True)  # of the pipes, on a finer grid
    # By compressor, the MW by which the means of shaft power and of fuel exceed those that follow
    # from the mean flow and the last pressures.
    unsteady_power: np.ndarray = field(kw_only=True)
    # By compressor, the shaft power that was paid for. A relaxation may pay for too little.
    drive_power: np.ndarray | None = field(default=None, kw_only=True)
    drawn: np.ndarray | None = field(default=None, kw_only=True)  # MW, by their Generators
    # What is known of the compressors' working points, as for `Machines.working`.
    on_maps: np.ndarray | None = field(default=None, kw_only=True)
    mix: Mix | None = field(default=None, kw_only=True)  # None if there is no Injection
    # The variables that were declared as part of the state, each as steps by elements.
    carried: dict[str, pd.DataFrame] = field(default_factory=dict, kw_only=True)

    def over(self, steps: slice) -> Flows:
        """Return a run of steps within one chain. `initial` remains that of the chain."""
        if len(self.flow[steps]) == len(self.flow):
            return self
        arrays = ("pressure", "flow", "loss", "charge", "acceleration", "packing", "friction_error")
        return replace(
            self,
            grid=self.grid.over(steps),
            initial=of_chain(self.initial, self.grid.timeline.chain[steps][0]),
            switch_flow={kind: values[steps] for kind, values in self.switch_flow.items()},
            switch_state={kind: values[steps] for kind, values in self.switch_state.items()},
            outlet_excess={kind: values[steps] for kind, values in self.outlet_excess.items()},
            sections=self.sections and self.sections.over(steps),
            mix=self.mix and self.mix.over(steps),
            carried={name: values.iloc[steps] for name, values in self.carried.items()},
            drive_power=None if self.drive_power is None else self.drive_power[steps],
            drawn=None if self.drawn is None else self.drawn[steps],
            on_maps=None if self.on_maps is None else self.on_maps[:, steps],
            unsteady_power=self.unsteady_power[:, steps],
            **{name: getattr(self, name)[steps] for name in arrays},
        )

    @cached_property
    def mean_pressure(self) -> np.ndarray:
        return self._unless_closed(self.grid.segments.mean(self.pressure))

    def _unless_closed(self, pressure: np.ndarray) -> np.ndarray:
        return np.where(
            self.grid.closed, self.grid.compressibility.pressure(self.packing), pressure
        )

    @property
    def mole_fractions(self) -> np.ndarray:
        """The mole fractions of the injected gases, as gases by steps by segments."""
        assert self.mix is not None
        grid = self.grid
        quality = replace(
            grid.quality, moles=grid.quality.moles[..., grid.node_of[grid.segments.i]]
        )
        return quality.mole_fractions(self.mix.in_segments)

    @property
    def shares_at_nodes(self) -> np.ndarray:
        """The shares of the injected gases, as gases by steps by nodes."""
        none = np.zeros((0, len(self.flow), len(self.grid.nodes)))
        return none if self.mix is None else self.mix.at_nodes

    @property
    def volume(self) -> np.ndarray:
        """Each segment's mean flow, as the kg/s that the same volume of its own gas would be."""
        return self.flow if self.mix is None else self.mix.volume

    @cached_property
    def density(self) -> np.ndarray | float:
        """The density of the gas in each segment, relative to its own gas."""
        gases = self.grid.gases[self.grid.segments.i]
        return 1.0 if self.mix is None else gases.mass(1.0, self.mix.in_segments)

    @cached_property
    def working_points(self) -> WorkingPoints | None:
        """The working points of compressors with an envelope, or NaN while one does not run."""
        if self.on_maps is None:
            return None
        c, shares = self.grid.switches["Compressor"], np.nan_to_num(self.shares_at_nodes)
        density = self.grid.gases[c.node0].mass(1.0, shares[..., c.node0])
        volume = self.switch_flow["Compressor"] / density
        ends = self.pressure[:, c.node0], self.pressure[:, c.node1]
        found = Machines.of(self.grid).working(volume, *ends, self.on_maps, density)
        running = self.switch_state["Compressor"] == STATE_CODES["active"]
        return WorkingPoints(*np.where(running, list(vars(found).values()), np.nan))

    @property
    def mass_in(self) -> np.ndarray:
        return self.flow + self.charge / 2

    @property
    def mass_out(self) -> np.ndarray:
        return self.flow - self.charge / 2

    @cached_property
    def linepack(self) -> np.ndarray:
        return self.grid.segments.capacity * self.packing * self.density * self.grid.filled

    @property
    def friction_error_max(self) -> float:
        return float(np.abs(self.friction_error).max(initial=0.0))

    @property
    def friction_error_rms(self) -> float:
        return float(np.sqrt((self.friction_error**2).sum() / max(self.grid.active.sum(), 1)))

    def with_sections(self, quantity: str) -> np.ndarray:
        """Return `flow` or `charge` of the segments, followed by that of the corridor sections."""
        parts = [self] if self.sections is None else [self, self.sections]
        return np.hstack([getattr(part, quantity) for part in parts])

    @property
    def packed(self) -> np.ndarray:
        """The kg by which the linepack of the whole grid grows in each step."""
        return (self.with_sections("charge") * self.grid.timeline.seconds).sum(axis=1)

    @property
    def linepack_swing(self) -> np.ndarray:
        """The kg by which linepack changes in each step, Σ |h_t − h_{t−1}|.

        Its sum over the steps is the paper's (24).
        """
        return np.abs(self.with_sections("charge") * self.grid.timeline.seconds).sum(axis=1)

    @property
    def flow_reversals(self) -> int:
        return metrics.flow_reversals(self.with_sections("flow"), self.grid.timeline.first)

    @cached_property
    def inertia_matters(self) -> np.ndarray:
        s = self.grid.segments
        return metrics.inertia_matters(s.inertia * self.acceleration, self.loss, s.length)

    def state_after(self, steps: np.ndarray) -> State:
        held = held_pressure(self.grid, self.packing, steps)
        of_pipes = state_at(self.grid, self.flow[steps], self.pressure[steps], held)
        state = with_carried(with_sections(of_pipes, self.sections, steps), self.carried, steps)
        return with_mix(state, self.grid, self.mix, steps)

    @property
    def state(self) -> State:
        """The state after the last step of each chain."""
        state = self.state_after(self.grid.timeline.last)
        return state if self.final is None else with_pipes_of(state, self.final)

    def dataset(self) -> xr.Dataset:
        """Return the values of each segment in each snapshot."""
        s, timeline = self.grid.segments, self.grid.timeline
        values = {
            "pressure": (self.mean_pressure, "bar"),
            "pressure_from": (self._unless_closed(self.pressure[:, s.i]), "bar"),
            "pressure_to": (self._unless_closed(self.pressure[:, s.j]), "bar"),
            "mass_flow": (self.flow, "kg/s"),
            "mass_in": (self.mass_in, "kg/s"),
            "mass_out": (self.mass_out, "kg/s"),
            "linepack": (self.linepack, "kg"),
            "friction_loss": (self.loss, "bar"),
            "friction_error": (self.friction_error, ""),
            "inertia_loss": (s.inertia * self.acceleration, "bar"),
            "inertia_matters": (self.inertia_matters, ""),
        }
        dataset = _labelled(values, timeline, "segment").assign_coords(
            pipe=("segment", self.grid.elements[s.element].to_numpy(dtype=object)),
            start_km=("segment", s.position * s.length / 1000),
            length_km=("segment", s.length / 1000),
        )
        if self.mix is not None and len(self.grid.blend):
            dataset = dataset.merge(_mix_dataset(self, self.mix))
        if self.sections is None:
            return dataset
        return dataset.merge(_section_dataset(self.sections, timeline))


def _mix_dataset(flows: Flows, mix: Mix) -> xr.Dataset:
    grid, of_nodes = flows.grid, flows.grid.quality.mole_fractions(mix.at_nodes)
    by_gas = [
        _labelled({"share": (in_segments, "")}, grid.timeline, "segment").merge(
            _labelled({"node_share": (at_nodes, "")}, grid.timeline, "node")
        )
        for in_segments, at_nodes in zip(flows.mole_fractions, of_nodes, strict=True)
    ]
    names = {"fluid": grid.blend.fluids.index, "node": grid.nodes.index}
    coords = {dim: index.to_numpy(dtype=object) for dim, index in names.items()}
    return xr.concat(by_gas, "fluid").assign_coords(coords).transpose(..., "fluid")


def _section_dataset(flows: CorridorFlows, timeline: Timeline) -> xr.Dataset:
    c, s = flows.corridors, flows.corridors.sections
    values = {
        "section_pressure": (flows.pressure, "bar"),
        "section_pressure_from": (flows.end_pressures[0], "bar"),
        "section_pressure_to": (flows.end_pressures[1], "bar"),
        "section_mass_flow": (flows.flow, "kg/s"),
        "section_linepack": (flows.linepack, "kg"),
        "section_shaft_power": (flows.shaft_power, "MW"),
    }
    return _labelled(values, timeline, "section").assign_coords(
        corridor=("section", c.names[s.element].to_numpy(dtype=object)),
        section_start_km=("section", s.position * s.length / 1000),
    )


def _labelled(
    values: dict[str, tuple[np.ndarray, str]], timeline: Timeline, dimension: str
) -> xr.Dataset:
    columns = next(iter(values.values()))[0].shape[1]
    coords = {"snapshot": timeline.snapshots, dimension: np.arange(columns)}
    if timeline.scenarios is not None:
        coords = {"scenario": timeline.scenarios.rename("scenario"), **coords}
    shape = [len(index) for index in coords.values()]
    return xr.Dataset(
        {
            name: xr.DataArray(
                array.reshape(shape), list(coords.values()), list(coords), attrs={"units": unit}
            )
            for name, (array, unit) in values.items()
        }
    )
