"""The gas that PyPSA's own components put into the nodes, or take from them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.attributes import FUEL
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.ports import port_gain
from pypsa_gas.components.stored.shedding import shedders
from pypsa_gas.errors import GasError
from pypsa_gas.features import all_features
from pypsa_gas.features.blends.arrays import OWN_GAS, Blend
from pypsa_gas.features.plants.links import coupled_plants

if TYPE_CHECKING:
    from pypsa import Network

ONE_PORTS = ("Generator", "Load", "Store", "StorageUnit")
MULTI_PORTS = ("Link", "Process")


@dataclass(frozen=True)
class FlowsByRole:
    """The energy that enters the nodes in one step, by its role in the mix.

    It is in kg/s of each node's own gas.
    """

    injected: np.ndarray  # gases by nodes
    tanks: np.ndarray
    links: np.ndarray  # the two ends by the user's Links between nodes
    offtake: np.ndarray  # by node: what consumers take, less what is shed
    all_but_own: np.ndarray  # by node: the sum of all these, without the supplies of its own gas


@dataclass(frozen=True)
class Injections:
    """The flows into the gas nodes, with a column for each port that is no gas element's own."""

    # The component, element, port, node and sign of each, and whether it is a `supply` or `sheds`.
    # In a blend: which injected `gas` it brings, and which `tank` or `link_end` it is, or else −1.
    ports: pd.DataFrame
    flow: np.ndarray  # steps by ports, kg/s into the node
    is_set: np.ndarray  # where a set point gives the flow
    is_known: np.ndarray  # where a set point or a dispatch does
    nodes: int

    def by_node(self) -> np.ndarray:
        """Return the kg/s that enter each node, as steps by nodes."""
        count = len(self.ports)
        where = (np.arange(count), self.ports.node.to_numpy())
        return self.flow @ sparse.csr_array((np.ones(count), where), shape=(count, self.nodes))

    def roles(self, step: int, gases: int, tanks: int, links: int) -> FlowsByRole:
        """Sort the flows of one step by what they do to the mix."""
        flow, (node, gas, tank, link_end, sheds) = self.flow[step], self._columns

        def total(chosen: np.ndarray, by: np.ndarray = node, size: int = self.nodes) -> np.ndarray:
            return np.bincount(by[chosen], flow[chosen], size).astype(float)

        special = (gas >= 0) | (tank >= 0) | (link_end >= 0)
        offtake = np.maximum(-total(~special & ((flow < 0) | (sheds > 0))), 0.0)
        return FlowsByRole(
            np.array([total(gas == k) for k in range(gases)]),
            total(tank >= 0, tank, tanks),
            total(link_end >= 0, link_end, 2 * links).reshape(2, links),
            offtake,
            total(special) - offtake,
        )

    @cached_property
    def _columns(self) -> np.ndarray:
        return self.ports[["node", "gas", "tank", "link_end", "sheds"]].to_numpy(dtype=int).T


def read_injections(n: Network, grid: Grid, dispatch_first: bool = False) -> Injections:
    """Read each port's flow from its set point, else from its dispatch, or else take it as 0.

    With `dispatch_first`, the dispatch comes before the set point.
    """
    tables, flows, is_set, is_known = [], [], [], []
    for table, set_point, dispatch, active in _ports(n, grid):
        first, second = (dispatch, set_point) if dispatch_first else (set_point, dispatch)
        power = np.where(active, np.where(np.isnan(first), second, first), 0.0)
        tables.append(table)
        flows.append(grid.energy[table.node.to_numpy()].kg_per_s(power * table.sign.to_numpy()))
        is_set.append(~np.isnan(set_point) | ~active)
        is_known.append(~np.isnan(power))
    ports, flow = pd.concat(tables, ignore_index=True), np.hstack(flows)
    for step, port in np.argwhere(np.isinf(flow))[:1]:
        raise GasError(
            f"{ports.component[port]} {ports.element[port]!r} at {when(grid, step)}: its power "
            "is infinite. Give a finite p_set in MW."
        )
    is_generator = ports.component == "Generator"
    ports["sheds"] = is_generator & ports.element.isin(shedders(n).index)
    ports["supply"] = is_generator & ~ports.sheds
    ports = ports.assign(**_in_the_blend(ports, grid.blend))
    return Injections(
        ports, np.nan_to_num(flow), np.hstack(is_set), np.hstack(is_known), len(grid.nodes)
    )


def _in_the_blend(ports: pd.DataFrame, blend: Blend) -> dict[str, np.ndarray | int]:
    """Return the columns `gas`, `tank` and `link_end` of the ports."""
    if not len(blend):
        return {"gas": OWN_GAS, "tank": -1, "link_end": -1}
    of_links = ports.element.where(ports.component == "Link", "")
    link = blend.links.index.get_indexer(of_links)
    end = ports.port.map({"0": 0, "1": 1}).fillna(-1).to_numpy(dtype=int)
    gas = blend.injections.gas.reindex(of_links.where(end == 1, ""), fill_value=OWN_GAS)
    return {
        "gas": gas.to_numpy(),
        "tank": blend.tanks.index.get_indexer(ports.component + " " + ports.element),
        "link_end": np.where((link >= 0) & (end >= 0), end * len(blend.links) + link, -1),
    }


def when(grid: Grid, step: int) -> str:
    """Return words that name a step's snapshot and scenario, for a message."""
    timeline = grid.timeline
    scenario, row = divmod(int(step), len(timeline.rows))
    label = timeline.snapshots[row]
    shown = ", ".join(map(str, label)) if isinstance(label, tuple) else label
    if timeline.scenarios is None:
        return f"snapshot {shown}"
    return f"snapshot {shown} of scenario {timeline.scenarios[scenario]!r}"


def _ports(
    n: Network, grid: Grid
) -> Iterator[tuple[pd.DataFrame, np.ndarray, np.ndarray, np.ndarray]]:
    """Yield groups of ports, their set points and dispatch in MW, and where they are active."""
    for component in ONE_PORTS + MULTI_PORTS:
        static = n.components[component].static
        static = frames.first_scenario(static.drop(frames.pressure_driven(n, component)))
        for column in static.filter(regex=r"^bus\d*$"):
            node = grid.nodes.index.get_indexer(static[column])
            here, port = static[node >= 0], column.removeprefix("bus")
            table = pd.DataFrame(
                {
                    "component": component,
                    "element": here.index.to_numpy(dtype=object),
                    "port": port,
                    "node": node[node >= 0],
                    "sign": -1.0 if port else here.sign.to_numpy(dtype=float),
                }
            )
            if here.empty:
                if component == ONE_PORTS[0]:
                    nothing = np.zeros((len(grid.timeline), 0))
                    yield table, nothing, nothing, nothing.astype(bool)
                continue
            dispatch = values_of(n, grid, component, f"p{port}", here.index)
            set_point = _set_point(n, grid.timeline, component, port, here.index)
            if component == "Generator":
                set_point = _with_drives(n, grid, here.index, set_point, dispatch)
            yield table, set_point, dispatch, _active(grid, here)


def _with_drives(
    n: Network, grid: Grid, names: pd.Index, set_point: np.ndarray, dispatch: np.ndarray
) -> np.ndarray:
    """Return the Generators' set points, in which a drive has what it draws. Its limits are 0."""
    is_drive = names.isin(frames.plain(frames.labels(n, "Generator")))
    found = np.where(is_drive, np.nan_to_num(dispatch), set_point)
    for drives, drawn in (own for feature in all_features() for own in feature.set_points(n, grid)):
        here = is_drive & names.isin(drives)
        found[:, here] = drawn[:, drives.get_indexer(names[here])]
    return found


def values_of(
    n: Network, grid: Grid, component: str, attribute: str, names: pd.Index
) -> np.ndarray:
    """Return an attribute as steps by `names`, with NaN where the network holds nothing."""
    return grid.timeline.of_component(n, component, attribute)[names].to_numpy()


def _set_point(
    n: Network, timeline: Timeline, component: str, port: str, names: pd.Index
) -> np.ndarray:
    """Return the MW that enter a port, given the set point of the step in which they left."""
    suffix = "" if (component, port) == ("Link", "1") else port
    c, every = n.components[component], Timeline.of(n)
    delays = frames.first_scenario(c.static).reindex(
        names, columns=[f"delay{suffix}", f"cyclic_delay{suffix}"]
    )
    delays = delays.set_axis(["delay", "cyclic"], axis=1).reset_index(drop=True).query("delay > 0")
    power = _dispatch_set(n, every if len(delays) else timeline, component, names)
    if len(delays):
        power = power.reshape(-1, len(n.snapshots), len(names)).copy()
        for (delay, cyclic), alike in delays.groupby(["delay", "cyclic"]):
            weights = n.snapshot_weightings.generators
            left, arrives = c.get_delay_source_indexer(n.snapshots, weights, delay, bool(cyclic))
            power[..., alike.index] = np.where(
                arrives[:, None], power[:, left][..., alike.index], 0
            )
        power = power[:, timeline.rows].reshape(len(timeline), -1)
    if component not in MULTI_PORTS:
        return power
    return -power * port_gain(n, timeline, component, f"bus{port}", names)


def _dispatch_set(n: Network, timeline: Timeline, component: str, names: pd.Index) -> np.ndarray:
    """Return the MW that set points or equal limits prescribe, as steps by names, or NaN."""

    def read(attribute: str) -> np.ndarray:
        return timeline.of_component(n, component, attribute)[names].to_numpy()

    power = read("p_set")
    if component == "StorageUnit":
        parts = np.stack([read("p_dispatch_set"), -read("p_store_set")])
        net = np.where(np.isnan(parts).all(axis=0), np.nan, np.nansum(parts, axis=0))
        power = np.where(np.isnan(power), net, power)
    if component == "Link" and (of_plants := names.isin(coupled_plants(n).index + FUEL)).any():
        power, plants = power.copy(), names[of_plants].str.removesuffix(FUEL)
        wanted = _dispatch_set(n, timeline, "Generator", plants)
        power[:, of_plants] = np.where(np.isnan(wanted), power[:, of_plants], wanted)
    if component in ("Generator", *MULTI_PORTS):
        # Equal limits leave no choice, so they are a set point too.
        share = read("p_max_pu")
        bound = (read("p_min_pu") == share) & (read("p_nom_extendable") + read("committable") == 0)
        with np.errstate(invalid="ignore"):
            power = np.where(np.isnan(power) & bound, share * read("p_nom"), power)
    return power


def _active(grid: Grid, static: pd.DataFrame) -> np.ndarray:
    """Return whether each component is active and within its lifetime, in each step."""
    timeline = grid.timeline
    active = np.tile(static.active.to_numpy(dtype=bool), (len(timeline), 1))
    if isinstance(timeline.snapshots, pd.MultiIndex) and "build_year" in static:
        year = np.resize(timeline.snapshots.get_level_values(0).to_numpy(), len(timeline))[:, None]
        built = static.build_year.to_numpy()
        return active & (built <= year) & (year < built + static.lifetime.to_numpy())
    return active
