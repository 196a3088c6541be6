"""A network's gas elements as NumPy arrays, with the pipes cut into segments."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pypsa_gas.components.arrays.arcs import Arcs
from pypsa_gas.components.arrays.fluids import (
    refuse_beyond_range,
    speed_of_sound,
    squared_speed_of_sound,
)
from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.attributes import ARCS, GIVEN, STATE_CODES, inputs
from pypsa_gas.components.stored import frames
from pypsa_gas.errors import GasError
from pypsa_gas.features.blends.arrays import QUALITY_LIMITS, Blend, read_blend
from pypsa_gas.features.blends.gases import Gases, Quality, mix_range
from pypsa_gas.features.blends.real_gas import RealGases
from pypsa_gas.features.candidates.links import built
from pypsa_gas.features.corridors.arrays import Corridors, read_corridors
from pypsa_gas.features.pipes.planes import Bounds, bounds_from_limits, error_scales
from pypsa_gas.features.storages.arrays import Storages, read_storages
from pypsa_gas.physics.constants import LOWEST_PRESSURE
from pypsa_gas.physics.energy import Energy
from pypsa_gas.physics.fluids import Compressibility
from pypsa_gas.physics.friction import nikuradse
from pypsa_gas.physics.segments import Segments, segment_counts, segment_indices

if TYPE_CHECKING:
    from pypsa import Network

# A solve takes about 10 kB for each segment in each step.
MAX_SEGMENT_STEPS = 1_000_000
# Our copies of the limits that a node got from its corridors, as against from the user.
_MADE_LIMITS = [GIVEN + "pressure_min", GIVEN + "pressure_max"]


@dataclass(frozen=True)
class Grid:
    """The gas elements as arrays. Points are the nodes, and then the junctions inside pipes."""

    timeline: Timeline
    nodes: pd.DataFrame
    fluids: pd.DataFrame  # the fluid of each node
    p_min: np.ndarray  # steps by points
    p_max: np.ndarray
    p_set: np.ndarray  # NaN where free
    pipes: Arcs
    drags: Arcs  # resistors with a drag factor: the elements of `segments` after the pipes
    segments: Segments
    working_pressure: np.ndarray  # by element
    switches: dict[str, Arcs]  # the other arcs, by kind
    corridors: Corridors
    storages: Storages
    rate_max: np.ndarray  # bar per hour, as steps by points
    blend: Blend
    friction: str = "constant"  # under any other law, the gas is real too

    @cached_property
    def elements(self) -> pd.Index:
        """The names of the pipes and drag resistors, in the order of `segments.element`."""
        return self.pipes.names.append(self.drags.names)

    def of_elements(self, attribute: str) -> np.ndarray:
        """Return `active` or a flow limit of the pipes and drag resistors, as steps by elements."""
        parts = (self.pipes, self.drags)
        return np.hstack([a.active if attribute == "active" else a[attribute] for a in parts])

    @cached_property
    def closed(self) -> np.ndarray:
        """Whether each segment is in service, but in a closed pipe, as steps by segments."""
        closed = self.pipes.active & (self.pipes["state"] == STATE_CODES["closed"])
        return np.pad(closed, [(0, 0), (0, len(self.drags))])[:, self.segments.element]

    @cached_property
    def active(self) -> np.ndarray:
        """Whether each segment is in service and open, as steps by segments."""
        return self.of_elements("active")[:, self.segments.element] & ~self.closed

    @cached_property
    def filled(self) -> np.ndarray:
        """Whether each segment holds gas, as steps by segments."""
        return self.active | self.closed

    @cached_property
    def candidate(self) -> np.ndarray:
        """Whether each segment belongs to a candidate."""
        return np.append(self.pipes.candidate, self.drags.candidate)[self.segments.element]

    @cached_property
    def node_of(self) -> np.ndarray:
        """The position of a node with the same fluid and island as each point."""
        node0 = np.concatenate([self.pipes.node0, self.drags.node0])
        inner = node0[self.segments.element[~self.segments.last]]
        return np.concatenate([np.arange(len(self.nodes)), inner])

    @cached_property
    def energy(self) -> Energy:
        """The converter between kg/s and MW at each point."""
        return Energy(self.fluids.heating_value.to_numpy()[self.node_of])

    @cached_property
    def gases(self) -> Gases:
        """The injected gases at each point.

        So that volumes add up, each part has one pressure at which they are compared with its own
        gas: the mean working pressure of what its pipes hold.
        """
        if not len(self.blend):
            return Gases(*np.empty((2, 0, len(self.node_of))))
        s, part = self.segments, self.blend.part
        size, own = s.area * s.length, part[self.node_of[s.i]]
        held = np.bincount(own, size * self.working_pressure[s.element], len(part))
        pressure = held / np.maximum(np.bincount(own, size, len(part)), 1e-12)
        return self.blend.gases(self.fluids, pressure[part])[self.node_of]

    @cached_property
    def real_gases(self) -> RealGases | None:
        """The gases at each point, or None if the equations are plain or there is no blend."""
        if self.friction == "constant" or not len(self.blend):
            return None
        at_nodes = self.gases[: len(self.nodes)].density
        return RealGases.of(self.blend.beside(self.fluids), at_nodes)[self.node_of]

    def swelling(self, points: np.ndarray, shares: np.ndarray, pressure: np.ndarray) -> np.ndarray:
        """Return `RealGases.swelling` at these points, as two rows."""
        if self.real_gases is None:
            return np.zeros((2, len(points)))
        return np.array(self.real_gases[points].swelling(shares, pressure))

    @cached_property
    def quality(self) -> Quality:
        return self.blend.quality(self.fluids, self.gases[: len(self.nodes)])

    @cached_property
    def max_node_shares(self) -> np.ndarray:
        """A share that each gas cannot exceed, as gases by steps by nodes."""
        return self.quality.max_shares(self.blend.limits, self.blend.reaches)

    @cached_property
    def max_held_shares(self) -> np.ndarray:
        """The same for whatever holds gas near each point, which got it from some node."""
        blend, most = self.blend, np.zeros(self.blend.reaches.shape)
        if len(blend):
            np.maximum.at(most.T, blend.part, self.max_node_shares.max(axis=1).T)
        most = np.maximum(most[:, blend.part].T, blend.initial_most).T * blend.reaches
        return most[:, self.node_of]

    @cached_property
    def density_range(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most that a blend near each point weighs, relative to its own gas."""
        low, high = mix_range(self.gases.density - 1, self.max_held_shares)
        return 1 + low, 1 + high

    @cached_property
    def bounds(self) -> Bounds:
        densities = (density[self.segments.i] for density in self.density_range)
        return bounds_from_limits(self.segments, self.p_min, self.p_max, *densities)

    @cached_property
    def compressibility(self) -> Compressibility:
        s = self.segments
        if self.friction == "constant":
            return Compressibility(np.outer([1.0, 0.0, 0.0], np.ones(len(s))))
        terms = squared_speed_of_sound(self.fluids)[:, self.node_of[s.i]]
        return Compressibility(terms / s.speed_of_sound**2)

    def subdivided(self, parts: np.ndarray | int) -> Grid:
        """Return the grid with every segment of each pipe cut into that pipe's number of parts."""
        counts = self.segments.count[self.segments.first][: len(self.pipes)] * parts
        s = _cut(self.pipes, self.drags, counts, self.nodes, self.fluids, self.working_pressure)
        limits = (self.p_min, self.p_max, self.p_set, self.rate_max)
        at_nodes = (limit[:, : len(self.nodes)] for limit in limits)
        return replace(self, segments=s, **_at_points(s, self.pipes, *at_nodes))

    def over(self, steps: slice) -> Grid:
        return replace(
            self,
            timeline=self.timeline.over(steps),
            switches={kind: arcs.over(steps) for kind, arcs in self.switches.items()},
            **{
                name: getattr(self, name).over(steps)
                for name in ("pipes", "drags", "corridors", "storages", "blend")
            },
            **{
                name: getattr(self, name)[steps] for name in ("p_min", "p_max", "p_set", "rate_max")
            },
        )

    def without(self, names: pd.Index) -> Grid:
        """Return the same grid with these elements out of service."""

        def rest(arcs: Arcs) -> Arcs:
            return replace(arcs, active=arcs.active & ~arcs.names.isin(names))

        switches = {kind: rest(arcs) for kind, arcs in self.switches.items()}
        return replace(self, pipes=rest(self.pipes), switches=switches)

    @cached_property
    def error_scales(self) -> tuple[np.ndarray, np.ndarray]:
        return error_scales(self.bounds, self.segments.mean(self.p_max))

    @cached_property
    def pressure_range(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and highest pressure of each point. Both equal its set point, if any."""
        free = np.isnan(self.p_set)
        return np.where(free, self.p_min, self.p_set), np.where(free, self.p_max, self.p_set)

    @cached_property
    def stated_limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The limits on each node's pressure that the user has given, and NaN for the others."""

        def stated(name: str, limit: np.ndarray) -> np.ndarray:
            limit, made = limit[:, : len(self.nodes)], self.nodes[GIVEN + name].to_numpy(float)
            return np.where(
                (limit == made) | (limit == inputs("Node")[name].default), np.nan, limit
            )

        return stated("pressure_min", self.p_min), stated("pressure_max", self.p_max)

    @property
    def arcs(self) -> list[Arcs]:
        return [self.pipes, self.drags, *self.switches.values()]

    @cached_property
    def island(self) -> np.ndarray:
        """The number of each node's island, or connected part, whatever the switches' states."""
        return islands(len(self.nodes), self.arcs)

    @property
    def islands(self) -> int:
        return int(self.island.max(initial=-1)) + 1

    @cached_property
    def segment_flow_max(self) -> pd.Series:
        """The most kg/s that each segment can carry, indexed by its island."""
        most = np.maximum(self.bounds.flow_max, -self.bounds.flow_min).max(axis=0)
        return pd.Series(most, index=self.island[self.node_of[self.segments.i]])

    @cached_property
    def island_flow_max(self) -> np.ndarray:
        """The kg/s that all the segments of each island could carry together."""
        most = self.segment_flow_max
        return np.bincount(most.index.to_numpy(), most.to_numpy(), self.islands)

    @cached_property
    def is_hub(self) -> np.ndarray:
        """Whether each node is a hub: only corridors meet there, so it has no pressure."""
        hub = np.zeros(len(self.nodes), dtype=bool)
        hub[self.corridors.node0] = hub[self.corridors.node1] = True
        for arcs in self.arcs:
            hub[arcs.node0] = hub[arcs.node1] = False
        return hub


def islands(nodes: int, arcs: Sequence[Arcs | Corridors]) -> np.ndarray:
    ends = np.concatenate([a.node0 for a in arcs]), np.concatenate([a.node1 for a in arcs])
    graph = sparse.coo_array((np.ones(len(ends[0])), ends), shape=(nodes, nodes))
    return connected_components(graph, directed=False)[1]


def build_grid(
    n: Network,
    timeline: Timeline,
    segment_length: float,
    max_segment_steps: float = MAX_SEGMENT_STEPS,
    *,
    as_built: bool = False,
) -> Grid:
    """Read a checked network. Elements that are never active are left out.

    With `as_built`, so are the candidates that the last solve did not build.
    """
    static = frames.static(n, "Node")
    made = n.components["Bus"].static.reindex(static.index, columns=_MADE_LIMITS)
    nodes = frames.first_scenario(static.join(made))
    fluids = frames.table(n, "Fluid").loc[nodes.carrier]
    limits = _over_time(n, "Node", static)
    p_min, p_max, p_set, rate = (
        timeline.steps_of(limits[name], static.index, nodes.index)
        for name in ("pressure_min", "pressure_max", "pressure_set", "pressure_rate_max")
    )
    p_min = np.maximum(p_min, LOWEST_PRESSURE)

    switches = {kind: _read_arcs(n, kind, timeline, nodes.index, as_built) for kind in ARCS}
    pipes, resistors = switches.pop("Pipe"), switches["Resistor"]
    has_drag = resistors["drag_factor"] > 0
    drags, switches["Resistor"] = resistors.where(has_drag), resistors.where(~has_drag)

    counts = segment_counts(pipes["length"], segment_length)
    if counts.sum() * len(timeline) > max_segment_steps:
        raise GasError(
            f"segment_length={segment_length:g} km makes {counts.sum():,.0f} segments, which over "
            f"{len(timeline):,} steps is more than the limit of {max_segment_steps:,.0f} "
            "segment-steps (about 10 kB of memory each). Use longer segments, fewer snapshots or "
            "a rolling horizon, or raise max_segment_steps."
        )
    # Over all snapshots, so that every window of a rolling horizon sees the same pipes.
    mid_range = (limits["pressure_min"] + limits["pressure_max"]) / 2
    typical = np.where(np.isnan(limits["pressure_set"]), mid_range, limits["pressure_set"])
    typical_by_node = pd.Series(typical.mean(axis=0), index=static.index.get_level_values(-1))
    typical = typical_by_node.groupby(level=0, sort=False).mean().to_numpy()
    between = [(typical[arcs.node0] + typical[arcs.node1]) / 2 for arcs in (pipes, drags)]
    stated = pipes["working_pressure"]
    working = np.append(np.where(np.isnan(stated), between[0], stated), between[1])
    piped = np.unique(np.concatenate([[a.node0, a.node1] for a in (pipes, drags)], axis=None))
    highest = np.where(np.isnan(p_set), p_max, p_set).max(axis=0)[piped]
    refuse_beyond_range(fluids.iloc[piped], highest, nodes.index[piped].map("Node {!r}".format))
    segments = _cut(pipes, drags, counts.astype(int), nodes, fluids, working)

    corridors = read_corridors(n, timeline, nodes.index, fluids)
    if corridors.section_active.sum() > max_segment_steps:
        raise GasError(
            f"The corridors have {len(corridors.sections):,} sections, which over "
            f"{len(timeline):,} steps is more than the limit of {max_segment_steps:,.0f} "
            "segment-steps. Use fewer snapshots or a rolling horizon, or raise max_segment_steps."
        )

    quality = {
        name: timeline.steps_of(limits[name], static.index, nodes.index) for name in QUALITY_LIMITS
    }
    island = islands(len(nodes), [pipes, drags, *switches.values()])
    return Grid(
        timeline,
        nodes,
        fluids,
        pipes=pipes,
        drags=drags,
        segments=segments,
        working_pressure=working,
        switches=switches,
        corridors=corridors,
        storages=read_storages(n, timeline, nodes.index),
        blend=read_blend(n, nodes, island, quality),
        **_at_points(segments, pipes, p_min, p_max, p_set, rate),
    )


def _at_points(
    segments: Segments,
    pipes: Arcs,
    p_min: np.ndarray,
    p_max: np.ndarray,
    p_set: np.ndarray,
    rate_max: np.ndarray,
) -> dict[str, Any]:
    """Extend the nodes' limits to the inner points, which get the wider of their pipe's ends."""
    inner = segments.element[~segments.last]
    end0, end1 = pipes.node0[inner], pipes.node1[inner]
    return {
        "p_min": np.hstack([p_min, np.minimum(p_min[:, end0], p_min[:, end1])]),
        "p_max": np.hstack([p_max, np.maximum(p_max[:, end0], p_max[:, end1])]),
        "p_set": np.pad(p_set, [(0, 0), (0, len(inner))], constant_values=np.nan),
        "rate_max": np.hstack([rate_max, np.maximum(rate_max[:, end0], rate_max[:, end1])]),
    }


def _over_time(n: Network, kind: str, static: pd.DataFrame) -> dict[str, np.ndarray]:
    series = frames.input_series(n, kind) if len(static) else {}
    return {
        name: frames.over_time(static[name], series.get(name), len(n.snapshots))
        for name, attribute in inputs(kind).items()
        if attribute.varies
    }


def _read_arcs(n: Network, kind: str, timeline: Timeline, nodes: pd.Index, as_built: bool) -> Arcs:
    static = frames.static(n, kind)
    table = frames.first_scenario(static)
    active = timeline.active(n, kind, table.index)
    if as_built and "candidate" in table:
        active = active & (~table.candidate.to_numpy() | built(n, table.index))
        table = table.assign(candidate=False)
    links = frames.first_scenario(n.components["Link"].static).loc[table.index]
    # Maintenance that takes only a share of the capacity leaves the element running.
    maintained = links.get("maintainable", False) & (links.get("maintenance_pu", 1.0) == 1)
    if kind == "Compressor":
        table = table.join(_of_envelope_fluids(n, table))
    table = table.assign(committable=links.committable, maintained=links.active & maintained)
    varying = {
        name: timeline.steps_of(values, static.index, table.index)
        for name, values in _over_time(n, kind, static).items()
    }
    if kind == "Pipe":
        # Left open, it would hold its ends at one pressure, and so stop whatever lies beside it.
        stopped = _limited_to_zero(n, timeline, table.index, varying)
        varying["state"] = np.where(stopped, STATE_CODES["closed"], varying["state"])
    ends = nodes.get_indexer(table.bus0), nodes.get_indexer(table.bus1)
    arcs = Arcs(kind, table, *ends, active, varying)
    return arcs if active.all() else arcs.where(active.any(axis=0))


def _of_envelope_fluids(n: Network, compressors: pd.DataFrame) -> pd.DataFrame:
    """Return the gas for which each turbo machine's envelope is given, or NaN if it is its own."""
    own = compressors.bus0.map(frames.table(n, "Node").carrier) if len(compressors) else ""
    other = compressors[(compressors.envelope_fluid != "") & (compressors.envelope_fluid != own)]
    other, found = other.dropna(subset="envelope_pressure"), np.empty((2, 0))
    if len(other):
        known = frames.table(n, "Fluid")
        for name, fluid in other.envelope_fluid[~other.envelope_fluid.isin(known.index)].items():
            raise GasError(f"Compressor {name!r}: envelope_fluid is {fluid!r}. Add that Fluid.")
        fluids = known.loc[other.envelope_fluid]
        sound = speed_of_sound(fluids, other.envelope_pressure.to_numpy())
        found = np.array([sound, fluids.isentropic_exponent])
    return pd.DataFrame(found.T, other.index, ["envelope_sound", "envelope_exponent"])


def _limited_to_zero(
    n: Network, timeline: Timeline, names: pd.Index, varying: dict[str, np.ndarray]
) -> np.ndarray:
    """Return where the user lets no gas pass either way, by our limits or by those of the Link."""
    back, forth = varying["flow_min"] == 0, varying["flow_max"] == 0
    if len(names) and GIVEN + "p_nom" in n.components["Link"].static:

        def set_to_zero(attribute: str) -> np.ndarray:
            now, given = (
                timeline.of_component(n, "Link", a, names) for a in (attribute, GIVEN + attribute)
            )
            return ((now == 0) & (given.abs() > 0)).to_numpy()

        none = set_to_zero("p_nom")
        back, forth = back | none | set_to_zero("p_min_pu"), forth | none | set_to_zero("p_max_pu")
    return back & forth


def _cut(
    pipes: Arcs,
    drags: Arcs,
    counts: np.ndarray,
    nodes: pd.DataFrame,
    fluids: pd.DataFrame,
    pressure: np.ndarray,
) -> Segments:
    def joined(of_pipes: np.ndarray, of_drags: np.ndarray | float) -> np.ndarray:
        return np.concatenate([of_pipes, np.broadcast_to(of_drags, len(drags))])

    node0, node1 = joined(pipes.node0, drags.node0), joined(pipes.node1, drags.node1)
    counts = joined(counts, 1)
    element, position, i, j = segment_indices(counts, node0, node1, len(nodes))
    rough = nikuradse(pipes["diameter"], pipes["roughness"])
    height = nodes.height.to_numpy()
    return Segments(
        element,
        position,
        counts[element],
        i,
        j,
        length=(joined(pipes["length"] * 1000, 0.0) / counts)[element],
        diameter=joined(pipes["diameter"], drags["diameter"])[element],
        parallel=joined(pipes["parallel"], 1.0)[element],
        friction_factor=joined(
            np.where(np.isnan(pipes["friction"]), rough, pipes["friction"]), 0.0
        )[element],
        local_loss=(joined(pipes["loss_coefficient"], drags["drag_factor"]) / counts)[element],
        speed_of_sound=speed_of_sound(fluids.iloc[node0], pressure)[element],
        rise=(joined(height[pipes.node1] - height[pipes.node0], 0.0) / counts)[element],
    )
