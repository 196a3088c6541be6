"""What is attached to each island of the gas network."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.grid import Grid, islands
from pypsa_gas.components.attributes import STATE_CODES
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.ports import port_gain
from pypsa_gas.errors import GasError, listed

if TYPE_CHECKING:
    from pypsa import Network


def _at_nodes(grid: Grid, buses: pd.Series, values: np.ndarray | pd.Series) -> np.ndarray:
    node = grid.nodes.index.get_indexer(buses)
    weights = np.nan_to_num(np.asarray(values, dtype=float)[node >= 0], posinf=0.0)
    return np.bincount(node[node >= 0], weights, len(grid.nodes)).astype(float)


def _loads(n: Network, grid: Grid) -> tuple[pd.Series, np.ndarray]:
    loads = frames.users_own(n, "Load")
    drawn = grid.timeline.of_component(n, "Load", "p_set")[loads.index] * -loads.sign
    return loads.bus, np.nan_to_num(drawn.to_numpy(dtype=float))


def negative_loads(n: Network, grid: Grid) -> np.ndarray:
    """Return the MW that Loads bring into each node, as steps by nodes."""
    buses, drawn = _loads(n, grid)
    return np.maximum(-drawn, 0.0) @ (buses.to_numpy()[:, None] == grid.nodes.index.to_numpy())


def typical_flow(n: Network, grid: Grid) -> np.ndarray:
    """Return, for each node, roughly the kg/s that its whole island moves at the peak."""
    buses, drawn = _loads(n, grid)
    links, generators = frames.users_own(n, "Link"), frames.users_own(n, "Generator")

    def by_island(megawatts: np.ndarray) -> np.ndarray:
        return np.bincount(grid.island, grid.energy[: len(grid.nodes)].kg_per_s(megawatts))

    carried, of_pipes = grid.island_flow_max, grid.segment_flow_max.groupby(level=0)
    median = of_pipes.median().reindex(range(len(carried)), fill_value=0.0).to_numpy()
    loads = by_island(_at_nodes(grid, buses, np.abs(drawn).max(axis=0, initial=0.0)))
    plants = by_island(_at_nodes(grid, links.bus0, links.p_nom))
    supplies = by_island(_at_nodes(grid, generators.bus, generators.p_nom))
    # A capacity may be a huge number that stands for "no limit".
    typical = loads + np.minimum(plants, np.where(carried > 0, carried, np.inf))
    for fallback in (median, supplies, np.ones(len(typical))):
        typical = np.where(typical > 0, typical, fallback)
    return typical[grid.island]


def check_islands_have_supply(n: Network, grid: Grid) -> None:
    """Refuse a part of the network that must deliver gas and has nowhere to get it."""
    passable = [
        arcs.where((arcs["state"] != STATE_CODES["closed"]).any(axis=0))
        if "state" in arcs.varying
        else arcs
        for arcs in grid.arcs
    ]
    island = islands(len(grid.nodes), passable)
    buses, drawn = _loads(n, grid)
    sources = _at_nodes(grid, buses, (drawn < 0).any(axis=0))
    for component in ("Generator", "Store", "StorageUnit", "Link", "Process"):
        static = frames.users_own(n, component)
        for port in static.filter(regex=r"^bus\d*$"):
            feeds = np.ones(len(static))
            if (component, port) == ("Link", "bus0"):
                reverse = grid.timeline.of_component(n, "Link", "p_min_pu")[static.index] < 0
                feeds = reverse.any().to_numpy()
            sources += _at_nodes(grid, static[port], feeds)
    demand = _at_nodes(grid, buses, drawn.max(axis=0, initial=0.0))
    stranded = (demand > 0) & (np.bincount(island, sources)[island] == 0)
    if stranded.any():
        part = island == island[stranded][0]
        raise GasError(
            f"Node {listed(grid.nodes.index[part & stranded])} has up to "
            f"{demand[part].sum():,.6g} MW of demand, on an island with no supply "
            f"({listed(grid.nodes.index[part])}). Connect the island, open a valve to it, or add "
            "a Generator there, if only for load shedding."
        )


def max_throughput(n: Network, grid: Grid) -> np.ndarray:
    """Return, by node, the most kg/s that everything attached to its island can move through it.

    That is the smaller of all that can enter and all that can leave, and may be infinite.
    """
    timeline, nodes, islands = grid.timeline, grid.nodes.index, grid.islands
    entering, leaving = np.zeros((2, islands))

    def attach(buses: pd.Series, *ends: np.ndarray) -> None:
        """Count a component at its bus.

        `ends` are the least and the most MW into the bus, in any order.
        """
        node, ends_ = (
            nodes.get_indexer(buses),
            np.nan_to_num(np.stack(ends), posinf=np.inf, neginf=-np.inf),
        )
        at, energy = node >= 0, grid.energy[node]
        for total, most in ((entering, ends_.max(axis=(0, 1))), (leaving, -ends_.min(axis=(0, 1)))):
            np.add.at(total, grid.island[node[at]], energy.kg_per_s(np.maximum(most, 0))[at])

    buses, drawn = _loads(n, grid)
    attach(buses, -drawn)
    for component in ("Generator", "StorageUnit", "Store", "Link", "Process"):
        static = frames.users_own(n, component)
        ports = [
            port for port in static.filter(regex=r"^bus\d*$") if static[port].isin(nodes).any()
        ]

        def read(attribute: str, of: str = component, names: pd.Index = static.index) -> np.ndarray:
            return timeline.of_component(n, of, attribute)[names].to_numpy()

        for port in ports:
            nom = "e_nom" if component == "Store" else "p_nom"
            size = np.where(read(nom + "_extendable") > 0, read(nom + "_max"), read(nom))
            if component == "Store":
                # Its level may run from minus to plus its size within one step.
                rate = 2 * size / timeline.hours[:, None] * np.abs(read("sign"))
                attach(static[port], -rate, rate)
                continue
            gain = port_gain(n, timeline, component, port, static.index)
            with np.errstate(invalid="ignore"):
                attach(static[port], *(size * read(a) * gain for a in ("p_min_pu", "p_max_pu")))
    # A corridor's Store is not limited by its size.
    at_corridors = grid.island[grid.corridors.node0]
    entering[at_corridors] = leaving[at_corridors] = np.inf
    return np.minimum(entering, leaving)[grid.island]
