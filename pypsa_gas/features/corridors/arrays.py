"""A network's corridors as NumPy arrays, cut into the sections between their stations."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays import fluids as of_fluids
from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.attributes import DRIVE, SECOND_DRIVE
from pypsa_gas.components.drives import default_drive_efficiency
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.ports import co2_intensity, power_bus_beside
from pypsa_gas.features.corridors.cone import Cone
from pypsa_gas.features.corridors.whole_pipes import default_ratings
from pypsa_gas.physics import ratings
from pypsa_gas.physics.energy import Energy
from pypsa_gas.physics.fluids import LIQUID_PRESSURES, liquid_density
from pypsa_gas.physics.friction import nikuradse
from pypsa_gas.physics.segments import Segments, segment_counts, segment_indices

if TYPE_CHECKING:
    from pypsa import Network

# A fixed Link of fewer MW is what a solver left of one that it did not build.
UNBUILT = 1e-3
# The default limits of a corridor for dense CO2.
DENSE = {"pressure_min": 85.0, "pressure_max": 150.0}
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
    direction: np.ndarray  # 1 or −1 if its Links let gas flow only that way, and else 0
    has_one_way_links: np.ndarray
    is_electric: np.ndarray
    predecessor: np.ndarray  # the position of the corridor whose pipes it has taken over, or −1
    counted_twice: (
        np.ndarray
    )  # the pipes that an extendable size counts though they are retrofitted
    gives_way: np.ndarray  # whether it has a fixed size, and loses whatever else is retrofitted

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
    def is_liquid(self) -> np.ndarray:
        return of_fluids.is_liquid(self.fluids)

    @property
    def emitted(self) -> np.ndarray:
        """The tonnes that each corridor's `co2_bus` gets for each MWh of fuel."""
        return np.where(self["co2_bus"] != "", self["co2_intensity"], 0.0)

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
        by_step = ("active", "parallel", "counted_twice", "gives_way")
        return replace(self, **{name: getattr(self, name)[steps] for name in by_step})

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
    table = table.assign(rating=default_ratings(n).rating.reindex(table.index).fillna(table.rating))
    node0, node1 = nodes.get_indexer(table.bus0), nodes.get_indexer(table.bus1)
    fluids = fluids.iloc[node0]
    active, sizing_link, size = _sizes(n, timeline, table)
    sections, cone = cut_into_sections(table, fluids)
    parallel = np.where(active, size / table.rating.to_numpy(), 0.0)
    least, most = _flow_limits(n, table)
    cone = replace(
        cone, overload=np.fmax.reduce(np.abs([*least, *most]), initial=1.0)[sections.element]
    )
    forward, backward = (most[0] > 0) | (least[1] < 0), (least[0] < 0) | (most[1] > 0)
    predecessor = table.index.get_indexer(table.retrofit_of)
    twice, gives_way = _retrofitted(n, table, sizing_link, parallel, predecessor)
    parallel = parallel - twice
    temporary = table.index.isin(frames.temporary(n))
    may_share = temporary & table.lumped.to_numpy(dtype=bool) & ~table.index.isin(table.retrofit_of)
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
        _leaders(n, table, may_share, parallel),
        direction=1 * forward - 1 * backward,
        has_one_way_links=~((least[0] < 0) | (least[1] < 0)),
        is_electric=frames.is_electric(n, table.fuel_bus).to_numpy(dtype=bool),
        predecessor=predecessor,
        counted_twice=twice * np.isnan(parallel),
        gives_way=gives_way,
    )


def _retrofitted(
    n: Network,
    table: pd.DataFrame,
    sizing_link: pd.Index,
    parallel: np.ndarray,
    predecessor: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the pipes that a corridor's size counts beyond `parallel_max`, and if it gives way.

    A myopic run may hand a retrofitted pipeline its whole size back.
    """
    taken, own = np.zeros((2, *parallel.shape)), predecessor >= 0
    for total, values in zip(taken, (np.nan_to_num(parallel), np.isnan(parallel)), strict=True):
        np.add.at(total.T, predecessor[own], values[:, own].T)
    largest = frames.first_scenario(n.components["Link"].static).p_nom_max[sizing_link].to_numpy()
    largest = np.where(
        np.isnan(parallel),
        np.where(np.isfinite(largest), largest, 0.0) / table.rating.to_numpy(),
        parallel,
    )
    excess = largest + taken[0] - table.parallel_max.to_numpy()
    twice = np.clip(np.round(excess, 9), 0.0, np.minimum(largest, taken[0]))
    return twice, (parallel > twice) & (excess > -1e-9) & (taken[1] > 0)


def pipes_built(table: pd.DataFrame, size: np.ndarray) -> np.ndarray:
    """Return the pipes that hold each corridor's gas, given the MW that were built of it."""
    pipes, scenario = (
        size.clip(min=0) / table.rating,
        table.index.droplevel(-1) if table.index.nlevels > 1 else np.zeros(len(table)),
    )
    taken = pipes.groupby([scenario, table.retrofit_of]).sum()
    taken = taken.reindex(pd.MultiIndex.from_arrays([scenario, table.index.get_level_values(-1)]))
    return np.fmin(pipes, (table.parallel_max - taken.to_numpy()).clip(lower=0)).to_numpy()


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


def _flow_limits(n: Network, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Return the least p_min_pu and the greatest p_max_pu ever, of each Link and of its twin."""

    def shares(limit: str) -> list[pd.DataFrame]:
        pair = (pd.Index(links) for links in (table.index, table.twin))
        return [Timeline.of(n).of_component(n, "Link", limit, links) for links in pair]

    if table.empty:
        return np.empty((2, 0)), np.empty((2, 0))
    least = np.array([own.min() for own in shares("p_min_pu")])
    return least, np.array([own.max() for own in shares("p_max_pu")])


def cut_into_sections(table: pd.DataFrame, fluids: pd.DataFrame) -> tuple[Segments, Cone]:
    """Return the corridors' sections and their cone. `fluids` has a row for each corridor."""
    stations = segment_counts(table.length.to_numpy(), table.station_spacing.to_numpy())
    lumped = table.lumped.to_numpy(dtype=bool)
    counts = np.where(lumped, 1, stations).astype(int)
    element, position, i, j = segment_indices(counts, counts * 0, counts * 0, 0)

    sound, is_liquid = (
        of_fluids.speed_of_sound(fluids, _middle_pressure(table)),
        of_fluids.is_liquid(fluids),
    )
    # A liquid has the density of the middle of its range, and counts as being at pressure_max.
    sound = sound * np.where(is_liquid, np.sqrt(table.pressure_max / _middle_pressure(table)), 1.0)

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
        speed_of_sound=each(sound),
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
        each(stations / counts),
        is_liquid=is_liquid[element],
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


def carries_liquid(n: Network, table: pd.DataFrame) -> np.ndarray:
    """Return whether the `bus0` of each row is a node of dense CO2."""
    carrier = table.bus0.map(frames.table(n, "Node").carrier)
    return of_fluids.is_liquid(frames.table(n, "Fluid").reindex(carrier))


def bus_of_pumps(n: Network, buses: pd.Series) -> pd.Series:
    """Return the power bus beside each of these, or the only one, or else the bus itself."""
    every = frames.plain(n.components["Bus"].static.index).to_series()
    electric, beside = every[frames.is_electric(n, every)], power_bus_beside(n, buses)
    return beside.where(beside.notna(), electric.iloc[0] if len(electric) == 1 else buses)


def liquid_rating(n: Network, table: pd.DataFrame, diameter: Any) -> np.ndarray:
    """Return the `p_nom` for which a pipe of this diameter is rated, or NaN for a gas."""
    fluids = fluids_of(n, table)
    density = liquid_density(
        _middle_pressure(table).clip(*LIQUID_PRESSURES), fluids.temperature.to_numpy()
    )
    flow = ratings.liquid_flow(diameter, np.where(of_fluids.is_liquid(fluids), density, np.nan))
    return np.asarray(Energy(fluids.heating_value.to_numpy()).mw(flow))


def with_defaults(n: Network, table: pd.DataFrame) -> pd.DataFrame:
    """Return `table` with the missing ratings, drive efficiencies and CO2 intensities filled in.

    The rating follows from the diameter, and the kind of drive from the fuel bus.
    """
    rating = pd.Series(liquid_rating(n, table, table.diameter.to_numpy()), table.index)
    rating = rating.fillna(ratings.capacity_of(table.diameter) * relative_capacity(n, table))
    return table.assign(
        rating=table.rating.fillna(rating),
        drive_efficiency=table.drive_efficiency.fillna(default_drive_efficiency(n, table.fuel_bus)),
        co2_intensity=table.co2_intensity.fillna(
            co2_intensity(n, table.fuel_bus).where(table.co2_bus != "", 0.0)
        ),
    )
