"""A network's corridors as NumPy arrays, cut into the sections between their stations."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays import fluids as of_fluids
from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.attributes import DRIVE, SECOND_DRIVE
from pypsa_gas.components.drives import default_drive_efficiency
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.ports import co2_intensity
from pypsa_gas.features.corridors.cone import Cone
from pypsa_gas.physics import ratings
from pypsa_gas.physics.energy import Energy
from pypsa_gas.physics.friction import nikuradse
from pypsa_gas.physics.segments import Segments, segment_counts, segment_indices

if TYPE_CHECKING:
    from pypsa import Network

# A fixed Link of fewer MW is what a solver left of one that it did not build.
UNBUILT = 1e-3
# The attributes of a Link that bear on how it runs.
OF_OPERATION = (
    r"^(active|bus\d+|efficiency\d*|marginal_cost.*|p_(min|max)_pu|p_set|p_init|ramp_.*)$"
)


@dataclass(frozen=True)
class Corridors:
    """The corridors of a network as arrays.

    They are by corridor, or steps by corridors, unless they say otherwise. A lumped corridor has
    one entry in `sections`, of its whole length.
    """

    table: pd.DataFrame
    node0: np.ndarray
    node1: np.ndarray
    fluids: pd.DataFrame
    temporary: np.ndarray  # whether it is a corridor for one solve alone, without companions
    active: np.ndarray
    sizing_link: pd.Index  # the Link, or its twin, whose p_nom counts the pipes
    parallel: np.ndarray  # N, or NaN where the optimiser chooses it
    sections: Segments  # of one pipe
    cone: Cone
    leader: np.ndarray  # the position of the corridor whose state it shares, or its own

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, attribute: str) -> np.ndarray:
        return self.table[attribute].to_numpy()

    @property
    def names(self) -> pd.Index:
        return self.table.index

    @property
    def twins(self) -> pd.Index:
        """The name of each corridor's twin, or an empty one."""
        return pd.Index(self["twin"], dtype=object)

    @property
    def energy(self) -> Energy:
        return Energy(self.fluids.heating_value.to_numpy())

    @property
    def feed_pressure(self) -> np.ndarray:
        return self.table.feed_pressure.fillna(self.table.pressure_min).to_numpy()

    @cached_property
    def drives(self) -> pd.DataFrame:
        """A row for each `bus` at which a `corridor`, given by position, draws its fuel.

        The index has the names of the Generators that show it, unless the corridor is `temporary`.
        """
        own = {"corridor": np.arange(len(self)), "temporary": self.temporary}
        both = pd.concat(
            pd.DataFrame({"bus": self[column], **own}, index=self.names.astype(object) + suffix)
            for column, suffix in (("fuel_bus", DRIVE), ("second_fuel_bus", SECOND_DRIVE))
        )
        return both[both.bus != ""]

    @property
    def fuel_buses(self) -> np.ndarray:
        """How many buses share each corridor's fuel."""
        return 1 + (self["second_fuel_bus"] != "")

    def over(self, steps: slice) -> Corridors:
        return replace(self, active=self.active[steps], parallel=self.parallel[steps])

    def in_sections(self) -> Corridors:
        """Return the same corridors with none of them lumped."""
        table = self.table.assign(lumped=False)
        sections, cone = cut_into_sections(table, self.fluids)
        return replace(self, table=table, sections=sections, cone=cone, leader=np.arange(len(self)))

    @cached_property
    def share(self) -> np.ndarray:
        """Each corridor's part of the pipes that share its state."""
        pipes = np.where(self.parallel > 0, self.parallel, 1.0)
        return pipes / self._over_the_pool(pipes)

    def pooled(self, values: np.ndarray) -> np.ndarray:
        """Return the mean of steps by corridors over the pipes that share a state."""
        return self._over_the_pool(self.share * values)

    def _over_the_pool(self, values: np.ndarray) -> np.ndarray:
        total = np.zeros(values.shape)
        np.add.at(total.T, self.leader, values.T)
        return total[:, self.leader]

    @cached_property
    def section_active(self) -> np.ndarray:
        """Whether each section is in service, as steps by sections."""
        return self.active[:, self.sections.element]


def read_corridors(
    n: Network, timeline: Timeline, nodes: pd.Index, fluids: pd.DataFrame
) -> Corridors:
    """Read the network's corridors into arrays. `fluids` has a row for each of `nodes`."""
    table = frames.table(n, "Corridor")
    node0, node1 = nodes.get_indexer(table.bus0), nodes.get_indexer(table.bus1)
    fluids = fluids.iloc[node0]
    active, sizing_link, size = _sizes(n, timeline, table)
    sections, cone = cut_into_sections(table, fluids)
    parallel = np.where(active, size / table.rating.to_numpy(), 0.0)
    if table.lumped.any():
        cone = replace(cone, overload=_overload(n, table)[sections.element])
    temporary = table.index.isin(frames.temporary(n))
    leader = _leaders(n, table, temporary & table.lumped.to_numpy(dtype=bool), parallel)
    return Corridors(
        table,
        node0,
        node1,
        fluids,
        temporary,
        active,
        sizing_link,
        parallel,
        sections,
        cone,
        leader,
    )


def _leaders(
    n: Network, table: pd.DataFrame, may_share: np.ndarray, parallel: np.ndarray
) -> np.ndarray:
    """Return, for each corridor, the first one that differs from it in nothing but a fixed size.

    The cone is convex, so such corridors lose nothing by running at one pressure.
    """
    leader = np.arange(len(table))
    if not (may_share := may_share & ~np.isnan(parallel).any(axis=0)).any():
        return leader
    links = n.components["Link"]
    static = links.static.filter(regex=OF_OPERATION).assign(p_nom=links.static.p_nom > UNBUILT)
    varying = [
        frames.plain(f.columns) for a, f in links.dynamic.items() if re.match(OF_OPERATION, a)
    ]
    unique = pd.Index([]).append([*varying, frames.plain(static.index[static.p_set.notna()])])
    by_link = pd.util.hash_pandas_object(static, index=False).groupby(level=-1).sum()
    size = frames.first_scenario(links.static).p_nom
    traits = table.drop(columns="twin").assign(
        own=by_link[table.index].to_numpy(),
        twin=by_link.reindex(table.twin, fill_value=0).to_numpy(),
        back=(size.reindex(table.twin).to_numpy() / size[table.index]).round(6),
        in_service=pd.util.hash_pandas_object(pd.DataFrame(parallel.T > 0), index=False).to_numpy(),
    )
    alike = pd.util.hash_pandas_object(traits, index=False).to_numpy()
    may_share &= ~table.index.isin(unique) & ~table.twin.isin(unique).to_numpy()
    first = pd.Series(leader[may_share]).groupby(alike[may_share]).transform("first")
    leader[may_share] = first
    return leader


def _overload(n: Network, table: pd.DataFrame) -> np.ndarray:
    """Return the most that each corridor's Links may ever carry for each MW of size, or 1."""
    shares = [
        Timeline.of(n).of_component(n, "Link", limit, pd.Index(links)).abs().max()
        for limit in ("p_min_pu", "p_max_pu")
        for links in (table.index, table.twin)
    ]
    return np.fmax.reduce(np.array(shares), initial=1.0)


def cut_into_sections(table: pd.DataFrame, fluids: pd.DataFrame) -> tuple[Segments, Cone]:
    """Return the corridors' sections and their cone. `fluids` has a row for each corridor."""
    stations = segment_counts(table.length.to_numpy(), table.station_spacing.to_numpy())
    lumped = table.lumped.to_numpy(dtype=bool)
    counts = np.where(lumped, 1, stations).astype(int)
    element, position, i, j = segment_indices(counts, counts * 0, counts * 0, 0)

    def each(values: pd.Series | np.ndarray) -> np.ndarray:
        return np.asarray(values, dtype=float)[element]

    sections = Segments(
        element,
        position,
        counts[element],
        i,
        j,
        length=each(table.length * 1000 / counts),
        diameter=each(table.diameter),
        parallel=np.ones(len(element)),
        friction_factor=each(table.friction.fillna(nikuradse(table.diameter, table.roughness))),
        local_loss=np.zeros(len(element)),
        speed_of_sound=each(of_fluids.speed_of_sound(fluids, _middle_pressure(table))),
        rise=np.zeros(len(element)),
    )
    cone = Cone(
        sections.resistance / each(stations / counts),
        sections.speed_of_sound,
        each(fluids.isentropic_exponent),
        each(table.isentropic_efficiency),
        each(table.pressure_min),
        each(table.pressure_max),
        Energy(each(fluids.heating_value)).kg_per_s(each(table.rating)),
        lumped[element],
        each(stations / counts),
    )
    return sections, cone


def _middle_pressure(table: pd.DataFrame) -> np.ndarray:
    return (table.pressure_min + table.pressure_max).to_numpy() / 2


def _sizes(
    n: Network, timeline: Timeline, table: pd.DataFrame
) -> tuple[np.ndarray, pd.Index, np.ndarray]:
    """Return whether each corridor exists, the Link that gives its size, and that size.

    The size is in MW, or NaN where the optimiser chooses it.
    """
    if table.empty:
        return np.zeros((len(timeline), 0), dtype=bool), table.index, np.zeros((len(timeline), 0))
    pair = table.index, pd.Index(table.twin.mask(table.twin == "", table.index.to_series()))
    extendable = frames.first_scenario(n.components["Link"].static).p_nom_extendable
    p_nom = timeline.of_component(n, "Link", "p_nom", pair[0].union(pair[1]))
    active = [timeline.active(n, "Corridor", links) for links in pair]
    size = [np.where(extendable[links], np.nan, p_nom[links]) for links in pair]
    by_twin = active[1].any(axis=0) & (~active[0].any(axis=0) | (size[1] > size[0]).all(axis=0))
    chosen = np.where(by_twin, size[1], size[0])
    exists = (active[0] | active[1]) & ~(chosen < UNBUILT)
    return exists, pd.Index(np.where(by_twin, pair[1], pair[0])), chosen


def sizing_links(n: Network) -> pd.Series:
    """Return, for each corridor, the Link whose `p_nom` counts its pipes: its own or its twin."""
    table = frames.table(n, "Corridor")
    return pd.Series(_sizes(n, Timeline.of(n), table)[1], index=table.index)


def relative_capacity(n: Network, table: pd.DataFrame) -> np.ndarray:
    """Return the MW that each corridor carries for each MW of natural gas in the same pipe."""
    return of_fluids.relative_capacity(fluids_of(n, table), _middle_pressure(table))


def fluids_of(n: Network, table: pd.DataFrame) -> pd.DataFrame:
    """Return the fluid of each corridor in `table`."""
    return frames.table(n, "Fluid").loc[frames.table(n, "Node").carrier[table.bus0]]


def with_defaults(n: Network, table: pd.DataFrame) -> pd.DataFrame:
    """Return `table` with the missing ratings, drive efficiencies and CO2 intensities filled in.

    The rating follows from the diameter, and the kind of drive from the fuel bus.
    """
    rating = ratings.capacity_of(table.diameter) * relative_capacity(n, table)
    return table.assign(
        rating=table.rating.fillna(rating),
        drive_efficiency=table.drive_efficiency.fillna(default_drive_efficiency(n, table.fuel_bus)),
        co2_intensity=table.co2_intensity.fillna(
            co2_intensity(n, table.fuel_bus).where(table.co2_bus != "", 0.0)
        ),
    )
