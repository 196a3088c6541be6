"""One scenario of a network, as the plain tables that figures draw."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pypsa_gas.components import frames
from pypsa_gas.components.attributes import ARCS, KIND_COLUMN, STATE_CODES, inputs
from pypsa_gas.errors import GasError, require_choice, suggest
from pypsa_gas.physics.constants import SECONDS_PER_HOUR
from pypsa_gas.plot.corridors import CorridorView
from pypsa_gas.plot.scenario import Scenario
from pypsa_gas.plot.times import Times, snapshot_label

# Gas-fired output that never exceeds this is not drawn.
NEGLIGIBLE_MW = 1e-3


class View(Scenario):
    """A scenario, with the further tables that figures derive from it."""

    @cached_property
    def arcs(self) -> pd.DataFrame:
        """The kind, ends, length in km and `active` of every element but the corridors."""
        tables = {kind: self.table(kind) for kind in ARCS}
        arcs = pd.concat(
            table[["bus0", "bus1", "active"]].assign(kind=kind, length=table.get("length", 0.0))
            for kind, table in tables.items()
            if len(table) or kind == "Pipe"
        )
        self.require_nodes(arcs)
        return arcs

    @cached_property
    def corridors(self) -> CorridorView:
        return CorridorView(self)

    @cached_property
    def is_hub(self) -> np.ndarray:
        """Whether only corridors meet at each node, so that it has no pressure."""
        by_corridor, by_arc = (
            self.nodes.index.isin([*links.bus0, *links.bus1])
            for links in (self.corridors.table, self.arcs)
        )
        return by_corridor & ~by_arc & self.pressure.isna().all().to_numpy()

    @cached_property
    def closed(self) -> pd.DataFrame:
        """Whether each arc is shut or inactive, as it was solved, or else as it is set."""
        state = self.series("Link", "state_opt", self.arcs.index)
        # A resistor that is "closed" only rests.
        state.loc[:, (self.arcs.kind == "Resistor").to_numpy()] = np.nan
        for kind in (kind for kind in ARCS if "state" in inputs(kind)):
            given = self.setting(kind, "state").reindex(columns=state.columns)
            state = state.where(state.notna(), given)
        return (state == STATE_CODES["closed"]) | ~self.arcs.active.to_numpy(dtype=bool)

    @cached_property
    def limits(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        return self.setting("Node", "pressure_min"), self.setting("Node", "pressure_max")

    def require_solution(self) -> None:
        if not len(self.solved):
            raise GasError(
                "The network holds no gas solution to draw, or has changed since. Run "
                "n.gas.optimize() or n.gas.simulate() first. n.gas.plot.map() needs no solution."
            )

    @cached_property
    def times(self) -> Times:
        self.require_solution()
        return Times.of(self.n.snapshots, self.solved)

    @cached_property
    def lowest_row(self) -> int:
        """The position of the solved snapshot with the lowest mean pressure, or 0 if unsolved."""
        if not len(self.solved):
            return 0
        mean = pd.concat([self.pressure, self.corridors.mean_pressure], axis=1).mean(axis=1)
        return int(self.solved[mean.iloc[self.solved].fillna(np.inf).argmin()])

    def row(self, snapshot: Any) -> int:
        """Return the position of a snapshot, which must be solved if any is."""
        snapshots = self.n.snapshots
        try:
            found = np.atleast_1d(np.arange(len(snapshots))[snapshots.get_loc(snapshot)])
        except (KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
            found = np.empty(0)
        if len(found) != 1:
            raise GasError(
                f"snapshot is {snapshot!r}, which is not one of n.snapshots. They run from "
                f"{snapshot_label(snapshots[0])} to {snapshot_label(snapshots[-1])}."
            )
        if len(self.solved) and found[0] not in self.solved:
            raise GasError(
                f"Snapshot {snapshot_label(snapshot)} is not solved. Solve it, or choose one that "
                f"is, such as {snapshot_label(snapshots[self.solved[0]])}."
            )
        return int(found[0])

    def chosen(self, kind: str, names: Any, known: pd.Index | None = None) -> pd.Index:
        """Return `names`, checked against the elements of one kind, or against `known`.

        None stands for all of them.
        """
        known = self.table(kind).index if known is None else known
        if names is None:
            return known
        one = isinstance(names, str) or not np.iterable(names)
        names = pd.Index([str(name) for name in ([names] if one else names)]).unique()
        if kind == "Node":
            names = names.map(lambda name: self.meters.node.get(name, name)).unique()
        if names.empty:
            raise GasError(f"No {kind} is given. Name at least one, or None for all.")
        for name in names.difference(known):
            raise GasError(f"There is no {kind} {name!r}. {suggest(name, known)}")
        return names

    @cached_property
    def energy_buses(self) -> pd.Series:
        """The carrier of each bus that is no gas node and counts in MW, unlike one for CO2."""
        buses = self.static("Bus").drop(self.nodes.index)
        carrier, unit = (buses[column].fillna("").astype(str) for column in ("carrier", "unit"))
        mass = carrier.str.contains("co2", case=False) | unit.str.match(r"(?i)(k|m)?t($|_|on)")
        return carrier[~mass].replace({"": "power", "AC": "power", "DC": "power"})

    @cached_property
    def ports(self) -> pd.DataFrame:
        """The `link`, `port` and `bus` of each port of the user's Links that touch a gas node."""
        links = self.static("Link")
        if KIND_COLUMN in links:
            links = links[links[KIND_COLUMN].fillna("") == ""]
        links = links.drop(frames.twins(self.n), errors="ignore")
        buses = links.filter(regex=r"^bus\d+$").astype(object)
        buses = buses[buses.isin(set(self.nodes.index)).any(axis=1)]
        found = [
            (link, column.removeprefix("bus"), bus)
            for column in buses
            for link, bus in buses[column].items()
            if isinstance(bus, str) and bus
        ]
        return pd.DataFrame(found, columns=["link", "port", "bus"], dtype=object)

    @cached_property
    def gas_fired(self) -> pd.DataFrame:
        """The MW that Links feed to other buses while they draw gas, by those buses' carrier."""
        ports = self.ports
        taken = np.zeros((len(self.n.snapshots), len(ports)))
        for port, group in ports.groupby("port"):
            taken[:, group.index] = self.series("Link", f"p{port}", pd.Index(group.link))
        taken = pd.DataFrame(np.nan_to_num(taken).T)
        at_node = ports.bus.isin(set(self.nodes.index))
        drawing = taken.clip(lower=0).mul(at_node, axis=0).groupby(ports.link).transform("sum") > 0
        fed = (-taken).clip(lower=0) * drawing
        output = fed.groupby(ports.bus.map(self.energy_buses)).sum().T.set_axis(self.n.snapshots)
        return output.loc[:, output.max() > NEGLIGIBLE_MW]

    def linepack(self, pipes: Any = None, unit: str = "t") -> pd.DataFrame:
        """Return the gas that the given pipes and corridors hold, as snapshots by fluids."""
        require_choice("unit", unit, ("t", "GWh"))
        bus0 = pd.concat([self.arcs.bus0[self.arcs.kind == "Pipe"], self.corridors.table.bus0])
        kind = "Pipe or Corridor" if len(self.corridors) else "Pipe"
        names = self.chosen(kind, pipes, bus0.index)
        fluid = bus0[names].map(self.nodes.carrier).to_numpy()
        held = self.series("Link", "linepack", names)
        tonnes = held.T.groupby(fluid, sort=False).sum(min_count=1).T / 1000
        if unit == "t":
            return tonnes
        return tonnes * self.heating_value[tonnes.columns] / SECONDS_PER_HOUR
