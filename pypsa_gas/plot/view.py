"""One scenario of a network, as the plain tables that figures draw."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.fluids import is_liquid
from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.attributes import (
    ARCS,
    KIND_COLUMN,
    LINEPACK,
    SECTION_PRESSURE,
    STATE_CODES,
    host,
    inputs,
)
from pypsa_gas.components.editing.temporary import as_solved
from pypsa_gas.components.stored import frames
from pypsa_gas.errors import GasError, listed, require_choice, suggest
from pypsa_gas.features.candidates.links import built, candidates
from pypsa_gas.features.corridors.arrays import UNBUILT, sizing_links
from pypsa_gas.integrate.extra import mapped, meters
from pypsa_gas.physics.energy import Energy
from pypsa_gas.plot.times import TimeAxis, snapshot_label

if TYPE_CHECKING:
    from pypsa import Network


class Scenario:
    """The tables and time series of one scenario.

    Series have a row for each of the network's snapshots, and NaN where it is unsolved. The meter
    of a converted Link is only bookkeeping, so its pipe starts at the node beside the meter.
    """

    def __init__(self, n: Network, scenario: Any = None, fluid: str | None = None) -> None:
        n = as_solved(n)
        if not frames.has_gas(n):
            raise GasError("The network has no gas nodes to draw. Add some with n.gas.add.")
        if not n.has_scenarios and scenario is not None:
            raise GasError(f"scenario is {scenario!r}, but the network has none. Leave it out.")
        if n.has_scenarios and scenario is None:
            raise GasError(
                f"The network has the scenarios {listed(n.scenarios)}. Choose one with scenario=."
            )
        if n.has_scenarios and scenario not in list(n.scenarios):
            raise GasError(f"There is no scenario {scenario!r}. {suggest(scenario, n.scenarios)}")
        self.n, self.scenario = n, scenario
        carrier = self._own(frames.static(n, "Node")).carrier
        if fluid is not None:
            require_choice("fluid", fluid, carrier.unique())
        self._hidden_nodes = carrier.index[:0] if fluid is None else carrier.index[carrier != fluid]
        self.meters = meters(n)

    def _own(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the rows of this scenario."""
        if not isinstance(frame.index, pd.MultiIndex):
            return frame
        return frame[frame.index.get_level_values(0) == self.scenario].droplevel(0)

    def static(self, component: str) -> pd.DataFrame:
        """Return a PyPSA component's table, without meters."""
        static = self._own(self.n.components[component].static)
        if component == "Link":
            return self._without_meters(static)
        return static.drop(self.meters.index) if component == "Bus" else static

    def _without_meters(self, links: pd.DataFrame) -> pd.DataFrame:
        """Return Links with their ends moved from meters to nodes, and without the meters' own."""
        if self.meters.empty:
            return links
        beside = self.meters.node.to_dict()
        ends = {end: mapped(links[end], beside) for end in ("bus0", "bus1")}
        return links.assign(**ends)[(ends["bus0"] != ends["bus1"]) | (links.bus0 == links.bus1)]

    def table(self, kind: str) -> pd.DataFrame:
        """Return the table of one kind of gas element, for the chosen fluid."""
        table = self._own(frames.static(self.n, kind))
        if kind == "Fluid":
            return table
        table = table.drop(self.meters.index) if kind == "Node" else self._without_meters(table)
        return table[~(table.index if kind == "Node" else table.bus0).isin(self._hidden_nodes)]

    def series(self, component: str, attribute: str, names: pd.Index) -> pd.DataFrame:
        """Return a time series as snapshots by `names`, with NaN where it has no value."""
        stored = self.n.components[component].dynamic.get(attribute)
        if stored is None or stored.empty:
            return pd.DataFrame(np.nan, index=self.n.snapshots, columns=names)
        if isinstance(stored.columns, pd.MultiIndex):
            stored = self._own(stored.T).T
        return stored.reindex(columns=names).astype(float)

    def setting(self, kind: str, attribute: str) -> pd.DataFrame:
        """Return an input, whether static or varying, as snapshots by elements."""
        constant = self.table(kind)[attribute]
        values = frames.over_time(constant, None, len(self.n.snapshots))
        varying = self.series(host(kind), attribute, constant.index)
        return varying.where(varying.notna(), values)

    @cached_property
    def nodes(self) -> pd.DataFrame:
        return self.table("Node")

    def require_nodes(self, links: pd.DataFrame) -> None:
        """Refuse elements that do not end at gas nodes."""
        for end in ("bus0", "bus1"):
            for name, link in links[self.nodes.index.get_indexer(links[end]) < 0].iterrows():
                raise GasError(
                    f"{link.kind} {name!r}: {end} is {link[end]!r}, which is no gas node. Add that "
                    "node, or remove the element."
                )

    @cached_property
    def _heating_value(self) -> pd.Series:
        return self.table("Fluid").heating_value

    def energy(self, fluids: Any) -> Energy:
        """Return the conversion between mass and energy for these fluids."""
        return Energy(self._heating_value.reindex(fluids).to_numpy())

    @cached_property
    def pressure(self) -> pd.DataFrame:
        return self.series("Bus", "pressure", self.nodes.index)

    @cached_property
    def solved(self) -> np.ndarray:
        """The positions of the snapshots that hold a solution."""
        held = self.series("Link", "linepack", self.table("Corridor").index)
        return np.flatnonzero(self.pressure.notna().any(axis=1) | held.notna().any(axis=1))


class CorridorView:
    """The corridors of one scenario. Their series are snapshots by corridors."""

    def __init__(self, view: Scenario) -> None:
        self._view, table = view, view.table("Corridor")
        view.require_nodes(table.assign(kind="Corridor"))
        self.table = table.assign(fluid=table.bus0.map(view.nodes.carrier))
        self.names = table.index

    def __len__(self) -> int:
        return len(self.names)

    def series(self, attribute: str) -> pd.DataFrame:
        return self._view.series("Link", attribute, self.names)

    @cached_property
    def _sizing_link(self) -> pd.Index:
        """The Link whose `p_nom` is each corridor's capacity."""
        return pd.Index(sizing_links(self._view.n)[self.names]) if len(self) else self.names

    @cached_property
    def _size(self) -> np.ndarray:
        """The size of each corridor in MW: as the solve chose it, or else as far as it is known."""
        links = self._view.static("Link").loc[self._sizing_link]
        known = np.maximum(links.p_nom, links.p_nom_min)
        chosen = links.p_nom_opt if len(self._view.solved) else known
        return np.where(links.p_nom_extendable, chosen, links.p_nom).astype(float)

    @cached_property
    def built(self) -> pd.DataFrame:
        """Whether each corridor has a size and is in service."""
        built, n = self.series("pressure_low").notna(), self._view.n
        if len(self) and not len(self._view.solved):
            in_service = Timeline.of(n).active(n, "Corridor", self._sizing_link)
            built |= in_service[: len(built)] & (self._size >= UNBUILT)
        return built

    @property
    def ever_built(self) -> pd.Index:
        return self.names[self.built.any().to_numpy(dtype=bool)]

    @property
    def capacity(self) -> np.ndarray:
        """The capacity of each corridor in MW, or 0 where it is not built."""
        return np.where(self.built, self._size, 0.0)

    @property
    def carried(self) -> np.ndarray:
        """The MW that each corridor carries at its busier end, since the capacity limits both."""
        ends = np.abs([self.series("mass_in"), self.series("mass_out")])
        return self._view.energy(self.table.fluid).mw(ends.max(axis=0))

    @cached_property
    def mean_pressure(self) -> pd.DataFrame:
        """The mean pressure of each corridor in bar, or NaN where it is not built.

        It is the plain mean over the sections, which are equally long.
        """
        total = count = self.series("pressure_low").notna() * 0.0
        for attribute in self._view.n.components["Link"].dynamic:
            if attribute.startswith(SECTION_PRESSURE):
                section = self.series(attribute)
                total, count = total + section.fillna(0.0), count + section.notna()
        return total / count.where(count > 0)

    @cached_property
    def limits(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        setting = self._view.setting
        return setting("Corridor", "pressure_min"), setting("Corridor", "pressure_max")


# Gas-fired output that never exceeds this is not drawn.
NEGLIGIBLE_MW = 1e-3
UNBUILT_CANDIDATE = "Candidate, not built"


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
        absent = ~self.arcs.active.to_numpy(dtype=bool) | self.candidates[UNBUILT_CANDIDATE]
        return (state == STATE_CODES["closed"]) | absent

    @cached_property
    def candidates(self) -> dict[str, np.ndarray]:
        """Which arcs are candidates, by what has become of them."""
        names = self.arcs.index
        is_one, is_built = names.isin(candidates(self.n).index), built(self.n, names)
        decided = bool(len(self.solved))
        return {
            "Built": is_built & decided,
            UNBUILT_CANDIDATE: is_one & ~is_built & decided,
            "Candidate": is_one & (not decided),
        }

    @cached_property
    def limits(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        return self.setting("Node", "pressure_min"), self.setting("Node", "pressure_max")

    @cached_property
    def admixture(self) -> pd.DataFrame:
        """The share of injected gases at each node, in per cent by moles."""
        return 100 * self.series("Bus", "admixture", self.nodes.index)

    @property
    def has_blend(self) -> bool:
        return bool(self.admixture.notna().any(axis=None))

    def require_blend(self) -> None:
        """Refuse a solution without injected gases."""
        self.require_solution()
        if not self.has_blend:
            raise GasError(
                "color is 'admixture', but the solution has none. Add an Injection and solve again."
            )

    @cached_property
    def admixture_range(self) -> tuple[float, float]:
        """The range of its colour scale, for all snapshots. It is wide enough to hide noise."""
        in_pipes = 100 * self.series("Link", "admixture", self.arcs.index).to_numpy()
        return 0.0, float(np.nan_to_num(np.append(self.admixture, in_pipes)).max(initial=0.1))

    def require_solution(self) -> None:
        """Refuse a network without a solved snapshot."""
        if not len(self.solved):
            raise GasError(
                "The network holds no gas solution to draw, or has changed since. Run "
                "n.gas.optimize() or n.gas.simulate() first. n.gas.plot.map() needs no solution."
            )

    @cached_property
    def times(self) -> TimeAxis:
        self.require_solution()
        return TimeAxis.of(self.n.snapshots, self.solved)

    @cached_property
    def lowest_pressure_row(self) -> int:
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
        # A liquid has no linepack to draw on.
        bus0 = bus0[~is_liquid(self.table("Fluid").loc[bus0.map(self.nodes.carrier)])]
        names = self.chosen(kind, pipes, bus0.index)
        fluid = bus0[names].map(self.nodes.carrier).to_numpy()
        held = self.series("Link", "linepack", names)
        if unit == "GWh":
            # A blend has no one heating value, but the pipe's Store holds its energy.
            in_stores = self.series("Store", "e", names + LINEPACK).to_numpy()
            blended = self.series("Link", "admixture", names).notna()
            held = self.energy(fluid).mwh(held).mask(blended, in_stores)
        return held.T.groupby(fluid, sort=False).sum(min_count=1).T / 1000
