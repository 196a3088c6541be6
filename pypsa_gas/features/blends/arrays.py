"""The gases that are injected into a network: where they can get, and the limits on them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pypsa_gas.components.arrays.fluids import speed_of_sound
from pypsa_gas.components.attributes import inputs
from pypsa_gas.components.stored import frames
from pypsa_gas.features.blends.gases import Gases, Quality, gross_from_lower, norm_density
from pypsa_gas.physics.constants import GAS_CONSTANT
from pypsa_gas.physics.fluids import preset

if TYPE_CHECKING:
    from pypsa import Network

# Each limit on the mix, with the output that it limits.
QUALITY_LIMITS = {
    "admixture_max": "admixture",
    "heating_value_min": "gross_heating_value",
    "wobbe_min": "wobbe_index",
    "wobbe_max": "wobbe_index",
}
# PyPSA's storage, with the name of its level.
LEVEL = {"Store": "e", "StorageUnit": "state_of_charge"}
STORAGE = tuple(LEVEL)
OWN_GAS = -1


@dataclass(frozen=True)
class Blend:
    """The injected gases, where they can get to, and the limits on them.

    Its length is the number of injected gases. A node's own gas is never one of them.
    """

    fluids: pd.DataFrame
    injections: pd.DataFrame  # the `node` of each, and the position of its `gas`, or OWN_GAS
    part: np.ndarray  # by node: the number of the part of the network within which gas mixes
    reaches: np.ndarray  # gases by nodes
    limits: dict[str, np.ndarray]  # steps by nodes
    links: pd.DataFrame  # the user's Links from `node0` to `node1`, which pass the mix on
    tanks: pd.DataFrame  # the `component`, `name` and `node` of the storage that holds a mix
    initial_most: np.ndarray | float = 0.0  # the highest share of each gas before the first step

    def __len__(self) -> int:
        return len(self.fluids)

    @property
    def blended(self) -> np.ndarray:
        """Whether an injected gas can get to each node."""
        return np.asarray(self.reaches.any(axis=0))

    def is_limited(self, name: str) -> np.ndarray:
        """Return where a limit is given, as steps by nodes."""
        return np.asarray(self.limits[name] != inputs("Node")[name].default)

    def over(self, steps: slice) -> Blend:
        return replace(self, limits={name: v[steps] for name, v in self.limits.items()})

    def gases(self, own: pd.DataFrame, pressure: np.ndarray) -> Gases:
        """Return the gases at each node, given its `own` fluid and the bar at which to compare."""
        every = self.beside(own)
        return Gases.of(
            np.array([speed_of_sound(fluids, pressure) for fluids in every]),
            np.array([fluids.heating_value for fluids in every]),
        )

    def quality(self, own: pd.DataFrame, gases: Gases) -> Quality:
        """Return the standards' figures of the gases at each node.

        A fluid without a norm density or a molar mass gets one from its speed of sound.
        """
        every = self.beside(own)
        density = np.array([f.norm_density.fillna(norm_density(_molar_mass(f))) for f in every])
        as_ideal = norm_density(GAS_CONSTANT * own.temperature / own.speed_of_sound**2)
        density[0] = np.where(np.isnan(density[0]), as_ideal, density[0])
        density[1:] = np.where(np.isnan(density[1:]), gases.density * density[0], density[1:])
        values = np.array([[fluids.heating_value, gross_heating_value(fluids)] for fluids in every])
        return Quality.of(
            density, values.swapaxes(0, 1), gases, own.reference_temperature.to_numpy()
        )

    def beside(self, own: pd.DataFrame) -> list[pd.DataFrame]:
        """Return the `own` fluids of some places, and then each injected gas as often."""
        return [own, *(self.fluids.iloc[np.full(len(own), k)] for k in range(len(self)))]


def _molar_mass(fluids: pd.DataFrame) -> pd.Series:
    """Return the kg/kmol, but not a preset's where a given speed of sound has taken its place."""
    of_preset = [preset(name).get("molar_mass", np.nan) for name in fluids.index]
    is_replaced = (fluids.compressibility == "constant") & (fluids.molar_mass == of_preset)
    return fluids.molar_mass.mask(is_replaced)


def gross_heating_value(fluids: pd.DataFrame) -> pd.Series:
    """Return the given MJ/kg, or else an estimate from the lower value."""
    given = fluids.gross_heating_value
    return given.where(given.notna(), gross_from_lower(fluids.heating_value.to_numpy()))


def worst_quality(quality: Quality, shares: np.ndarray) -> np.ndarray:
    """Return, by each of `QUALITY_LIMITS` and by node, the worst value over the shares' steps."""
    index, heating_value = quality.wobbe_index(shares), quality.heating_value(shares)
    most = quality.admixture(shares).max(axis=0)
    return np.array([most, heating_value.min(axis=0), index.min(axis=0), index.max(axis=0)])


def injected_fluids(n: Network, sources: pd.Series) -> pd.Series:
    """Return the fluid that an Injection takes from each of these buses."""
    return sources.map(frames.first_scenario(n.components["Bus"].static).carrier).astype(object)


def read_blend(
    n: Network, nodes: pd.DataFrame, island: np.ndarray, limits: dict[str, np.ndarray]
) -> Blend:
    if not len(frames.names(n, "Injection")):
        none = pd.DataFrame()
        return Blend(none, none, island, np.zeros((0, len(nodes)), bool), limits, none, none)
    table = frames.table(n, "Injection").query("active")
    node, fluid = nodes.index.get_indexer(table.bus1), injected_fluids(n, table.bus0).to_numpy()
    foreign = fluid != nodes.carrier.to_numpy()[node]
    names = pd.Index(fluid[foreign], dtype=object).unique()
    gas = np.where(foreign, names.get_indexer(fluid), OWN_GAS)

    links = _links_between(n, nodes)
    ends = island[links.node0.to_numpy()], island[links.node1.to_numpy()]
    graph = sparse.coo_array((np.ones(len(links)), ends), shape=(len(nodes), len(nodes)))
    part = connected_components(graph, directed=False)[1][island]
    reaches = np.zeros((len(names), len(nodes)), dtype=bool)
    reaches[gas[foreign], part[node[foreign]]] = True
    reaches = reaches[:, part]
    blended = np.asarray(reaches.any(axis=0))
    return Blend(
        frames.table(n, "Fluid").loc[names],
        pd.DataFrame({"node": node, "gas": gas}, table.index),
        part,
        reaches,
        limits,
        links[blended[links.node0.to_numpy()]],
        _tanks(n, nodes.index, blended),
    )


def _links_between(n: Network, nodes: pd.DataFrame) -> pd.DataFrame:
    """Return the user's Links that join two nodes of one fluid."""
    links = frames.users_own(n, "Link")
    links = links[links.bus0.map(nodes.carrier) == links.bus1.map(nodes.carrier).fillna("")]
    ends = {f"node{end}": nodes.index.get_indexer(links[f"bus{end}"]) for end in (0, 1)}
    return pd.DataFrame(ends, links.index)


def _tanks(n: Network, nodes: pd.Index, blended: np.ndarray) -> pd.DataFrame:
    """Return the storage that holds a blend.

    Their index, such as "Store cavern", is what a State knows them by.
    """
    rows = [
        (component, name, nodes.get_loc(bus))
        for component in STORAGE
        for buses in [frames.users_own(n, component).bus]
        for name, bus in buses[buses.isin(nodes[blended])].items()
    ]
    index = pd.Index([f"{component} {name}" for component, name, _ in rows], dtype=object)
    return pd.DataFrame(rows, index, ["component", "name", "node"], object).astype({"node": int})
