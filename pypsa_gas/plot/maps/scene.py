"""What a map shows, whichever library draws it. Points are complex numbers, x + iy."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.fluids import is_liquid
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.shedding import shedders
from pypsa_gas.errors import require_choice
from pypsa_gas.plot.maps.layout import Layout
from pypsa_gas.plot.style import (
    ADMIXTURE,
    ADMIXTURE_COLOURS,
    BLUE,
    GREEN,
    ORANGE,
    PALE,
    PINK,
    RED,
    SKY,
    range_if_flat,
)
from pypsa_gas.plot.view import View

# By default, a map names all its nodes if it has no more than this many.
MAX_LABELS = 50
FRICTION_COLOURS = ("#C9CCD1", ORANGE, RED, "#5A1A00")


class Symbol(NamedTuple):
    """A marker, by its names in matplotlib and in plotly."""

    matplotlib: str
    plotly: str
    size: float  # relative to a plain node's
    colour: str = "white"


ROLES = {
    "Node": Symbol("o", "circle", 1.0),
    "Node with supply": Symbol("s", "square", 1.2),
    "Node with plant": Symbol("D", "diamond", 1.05),
    "Node with injection": Symbol("^", "triangle-up", 1.4),
    "Node with storage": Symbol("H", "hexagon2", 1.5),
}
DEVICES = {
    "Resistor": Symbol("p", "pentagon", 0.9, ORANGE),
    "Valve": Symbol("X", "x", 1.0, SKY),
    "Regulator": Symbol("P", "cross", 1.0, PINK),
    "Compressor": Symbol("*", "star", 1.7, RED),
}

# The colour of the band behind each kind of candidate, in the order of `View.candidates`.
CANDIDATE_COLOURS = ("#5FC9A3", PALE, "#FBD9A5")


class NodeColours(NamedTuple):
    """The values that colour the nodes, and their scale."""

    values: pd.DataFrame  # snapshots by nodes
    title: str
    unit: str
    colours: Any  # a name or a list
    range: tuple[float, float]


class Scene(Layout):
    """The positions, sizes and colours of all that a map shows."""

    def __init__(self, view: View, colouring: str = "loading") -> None:
        require_choice("color", colouring, COLOURINGS)
        super().__init__(view)
        self.colouring = colouring
        if colouring == "admixture":
            view.require_blend()

    @cached_property
    def node_colours(self) -> NodeColours:
        view = self.view
        if self.colouring == "admixture":
            return NodeColours(
                view.admixture, ADMIXTURE, "%", ADMIXTURE_COLOURS, view.admixture_range
            )
        return NodeColours(view.pressure, "Pressure (bar)", "bar", "viridis", self.pressure_range)

    @cached_property
    def paths(self) -> np.ndarray:
        """The start, middle and end of each arc. Those between the same two nodes fan out."""
        low, high = np.sort(self.ends, axis=1).T
        twins = pd.Series(low).groupby([low, high])
        rank = (twins.cumcount() - (twins.transform("size") - 1) / 2).to_numpy()
        return self.fan_out(self.ends, self.points[high] - self.points[low], rank, 0.05)

    @property
    def bands(self) -> list[tuple[str, str, np.ndarray]]:
        """The name, colour and paths of each kind of candidate that there is."""
        kinds = zip(self.view.candidates.items(), CANDIDATE_COLOURS, strict=True)
        return [(name, colour, self.paths[own]) for (name, own), colour in kinds if own.any()][::-1]

    @cached_property
    def bundles(self) -> Bundles:
        return Bundles(self)

    @cached_property
    def node_sizes(self) -> np.ndarray:
        """The width of each node in points.

        In a crowded network, nodes with room or a role stay visible.
        """
        room = np.zeros(len(self.points))
        np.maximum.at(room, self.ends, self._lengths[:, None])
        sizes = np.where(self.roles == "Node", np.minimum(150 * room, 6), 6.0)
        # A hub has no colour to show, and must not hide the corridors.
        sizes = np.where(self.view.is_hub, 0.65 * self.size, np.maximum(sizes, self.size))
        return sizes * np.array([ROLES[role].size for role in self.roles])

    @cached_property
    def _lengths(self) -> np.ndarray:
        """The length of each arc, as a share of the map."""
        return np.abs(self.on_page(self.paths[:, 2] - self.paths[:, 0])) / self.extent

    @cached_property
    def has_symbol(self) -> np.ndarray:
        return self.view.arcs.kind.isin(list(DEVICES)).to_numpy()

    @cached_property
    def arrow_points(self) -> np.ndarray:
        """The place of each arc's arrow: its middle, or further along if a symbol sits there."""
        return np.where(self.has_symbol, self.paths[:, 1:].mean(axis=1), self.paths[:, 1])

    @cached_property
    def has_room(self) -> np.ndarray:
        """Whether an arc is long enough for an arrow, with the whole network in sight."""
        return self._lengths > np.where(self.has_symbol, 0.012, 0.005) * self.size

    @cached_property
    def flow(self) -> np.ndarray:
        """The flow in kg/s, as snapshots by arcs."""
        return self.view.series("Link", "mass_flow", self.view.arcs.index).to_numpy()

    @cached_property
    def largest_flow(self) -> float:
        return float(np.nan_to_num(np.abs(self.flow)).max(initial=0.0))

    def share(self, row: int) -> np.ndarray:
        """Return each flow as a share of the largest of all snapshots, or 0 if it is only noise."""
        flow = np.nan_to_num(self.flow[row])
        flowing = np.abs(flow) > 1e-4 * self.largest_flow + 1e-9
        return np.where(flowing, flow / (self.largest_flow or 1.0), 0.0)

    @cached_property
    def friction_error(self) -> np.ndarray:
        """The friction error in per cent, as snapshots by arcs. It is NaN for all but pipes."""
        self.view.require_solution()
        return 100 * self.view.series("Link", "friction_error", self.view.arcs.index).to_numpy()

    @property
    def friction_range(self) -> tuple[float, float]:
        """The range of the colour scale for the friction error.

        It reaches at least 1 %, so that rounding errors do not look alarming.
        """
        return 0.0, float(np.nan_to_num(self.friction_error).max(initial=1.0))

    @cached_property
    def _coloured_pressures(self) -> np.ndarray:
        pressure = self.view.pressure.to_numpy().ravel()
        if self.colouring == "pressure" and len(self.view.corridors):
            pressure = np.append(pressure, self.bundles.pressure)
        return pressure[~np.isnan(pressure)]

    @property
    def shows_pressure(self) -> bool:
        return len(self._coloured_pressures) > 0

    @cached_property
    def pressure_range(self) -> tuple[float, float]:
        """The range of the colour scale for pressure.

        It covers all snapshots, so that maps of different ones can be compared.
        """
        pressure = self._coloured_pressures if self.shows_pressure else np.ones(1)
        return range_if_flat(pressure) or (float(pressure.min()), float(pressure.max()))

    @cached_property
    def roles(self) -> np.ndarray:
        """The role of each node, as a key of `ROLES`."""
        view, names = self.view, self.view.nodes.index
        generators = view.static("Generator").drop(shedders(view.n).index)
        supplies = set(generators.bus[(generators.sign > 0) & (generators.p_max_pu > 0)])
        plants = set(view.ports.bus)
        injections = view.static("Link").bus1[frames.names(view.n, "Injection")]
        node, supply, plant, injection, storage = ROLES
        places = (
            injections,
            view.static("Store").bus[frames.names(view.n, "Storage")],
            supplies,
            plants,
        )
        has = [names.isin(list(nodes)) for nodes in places]
        return np.select(has, [injection, storage, supply, plant], node)

    @cached_property
    def label_sides(self) -> np.ndarray:
        return self.best_label_sides(np.arange(len(self.points)))

    def best_label_sides(self, nodes: np.ndarray) -> np.ndarray:
        """Return, for each of `nodes`, which of eight directions gives its name the most room."""
        points, paths = self.on_page(self.points) / self.extent, self.paths
        if len(self.view.corridors):
            paths = np.vstack([paths, self.bundles.paths[self.bundles.built.any(axis=0)]])
        paths = self.on_page(paths) / self.extent
        along = np.linspace(0, 1, 8)[:, None, None]
        taken = np.append(points, paths[:, :2] + along * np.diff(paths, axis=1))
        sides = np.exp(1j * np.pi / 4 * np.array([2, 6, 0, 4, 1, 3, 7, 5]))
        chosen: list[int] = []
        for point in points[nodes]:
            # Text is wider than it is high.
            spots = point + 0.045 * sides.real + 0.03j * sides.imag
            apart = spots[:, None] - taken
            room = np.hypot(apart.real / 1.5, apart.imag).min(axis=1)
            if len(self.view.corridors):
                # The fluids of one region share a place, so their names must face apart.
                beside = sides[chosen][points[nodes[: len(chosen)]] == point]
                room[(np.abs(sides[:, None] - beside) < 1.5).any(axis=1)] = 0.0
            chosen.append(room.round(3).argmax())
            taken = np.append(taken, spots[chosen[-1]] + np.array([-0.02, 0, 0.02]))
        return sides[chosen].round(6)


COLOURINGS = ("loading", "pressure", "admixture")
# Each fluid has its own hue, from idle to full.
RAMPS = (
    ("#BFE0F5", SKY, BLUE, "#06214A"),
    ("#FBD9A5", ORANGE, RED, "#5A1A00"),
    ("#BDE8D6", "#5FC9A3", GREEN, "#003B2B"),
    ("#F2D3E4", PINK, "#A03C78", "#4A0F33"),
)
# The colour at this place in a ramp stands for its fluid.
HUE = 2
NOT_BUILT, FAINT = "Not built", "#C9CCD1"
# The lines of bundles are drawn between these two widths.
MIN_WIDTH, MAX_WIDTH = 0.8, 10.0  # points
# Only this many of the largest flows get an arrow.
MAX_ARROWS = 20
# A map that is too large to name all its nodes names up to this many.
MAX_MAIN_LABELS = 10
MW_PER_GW = 1000


class Bundles:
    """The lines of a map, each of which stands for all corridors between two nodes.

    Arrays are by bundle, or snapshots by bundles. A bundle points as its first corridor does.
    """

    def __init__(self, scene: Layout) -> None:
        self._scene, self._corridors = scene, scene.view.corridors
        ends = scene.corridor_ends
        self._member_of = pd.factorize(np.sort(ends, axis=1) @ [len(scene.points), 1])[0]
        first = np.unique(self._member_of, return_index=True)[1]
        self.ends, self.fluid = ends[first], self._corridors.table.fluid.to_numpy()[first]
        self._sign = np.where(ends[:, 0] == self.ends[self._member_of, 0], 1, -1)
        self.ramps = {x: RAMPS[k % len(RAMPS)] for k, x in enumerate(dict.fromkeys(self.fluid))}

    def __len__(self) -> int:
        return len(self.ends)

    @property
    def unit(self) -> str:
        """The unit of capacities and flows. Those of dense CO2 are masses."""
        liquid = is_liquid(self._scene.view.table("Fluid").loc[self.fluid])
        return "kt/h" if liquid.all() else "GW" + " (CO2: kt/h)" * bool(liquid.any())

    def members(self, bundle: int) -> pd.Index:
        return self._corridors.names[self._member_of == bundle]

    def _aggregate(self, values: np.ndarray | pd.DataFrame, how: str = "sum") -> np.ndarray:
        """Sum, or otherwise aggregate, `values` over the built corridors of each bundle."""
        by_corridor = pd.DataFrame(np.where(self._corridors.built, values, np.nan).T)
        return by_corridor.groupby(self._member_of).agg(how).to_numpy().T

    def _per_capacity(self, values: np.ndarray) -> np.ndarray:
        """Return each bundle's sum of `values` per MW of its built capacity."""
        return self._aggregate(values) / np.where(self.built, self.capacity * MW_PER_GW, np.nan)

    @cached_property
    def capacity(self) -> np.ndarray:
        """The built capacity of each bundle in GW."""
        return self._aggregate(self._corridors.capacity) / MW_PER_GW

    @cached_property
    def built(self) -> np.ndarray:
        return self.capacity > 0

    @cached_property
    def mass_flow(self) -> np.ndarray:
        """The flow through each bundle in kg/s."""
        return self._aggregate(self._corridors.series("mass_flow") * self._sign)

    @cached_property
    def flow(self) -> np.ndarray:
        """The flow through each bundle in GW."""
        return self._scene.view.energy(self.fluid).mw(self.mass_flow) / MW_PER_GW

    @cached_property
    def loading(self) -> np.ndarray:
        """The flow through each bundle in per cent of its capacity."""
        return 100 * self._per_capacity(self._corridors.carried)

    @cached_property
    def pressure(self) -> np.ndarray:
        """The mean pressure of each bundle in bar, with its corridors weighted by capacity."""
        corridors = self._corridors
        return self._per_capacity(corridors.mean_pressure.to_numpy() * corridors.capacity)

    @cached_property
    def pressure_low(self) -> np.ndarray:
        return self._aggregate(self._corridors.series("pressure_low"), "min")

    @cached_property
    def pressure_high(self) -> np.ndarray:
        return self._aggregate(self._corridors.series("pressure_high"), "max")

    @cached_property
    def shaft_power(self) -> np.ndarray:
        return self._aggregate(self._corridors.series("shaft_power"))

    @cached_property
    def loading_range(self) -> tuple[float, float]:
        """The range of the colour scale. It exceeds 100 % only if `p_max_pu` let a flow do so."""
        return 0.0, float(np.nan_to_num(self.loading).max(initial=100.0).round())

    @cached_property
    def largest(self) -> float:
        """The largest capacity of any bundle in GW."""
        return float(self.capacity.max(initial=0.0))

    def width(self, capacity: np.ndarray | float) -> np.ndarray:
        """Return a line width in points, in proportion to the GW but never too thin to see."""
        return np.maximum(MAX_WIDTH * np.asarray(capacity) / (self.largest or 1.0), MIN_WIDTH)

    @property
    def round_capacities(self) -> list[float]:
        """The round capacities in GW that the legend shows."""
        parts = (0.1, 0.35, 0.8) if self.largest else ()
        return [float(f"{part * self.largest:.1g}") for part in parts]

    @cached_property
    def paths(self) -> np.ndarray:
        """The start, middle and end of each line. Built bundles between the same places fan out."""
        scene, ever_built = self._scene, self.built.any(axis=0)
        # Nodes of different fluids often share a place.
        places, place = np.unique(scene.points, return_inverse=True)
        own, of_arcs = (np.sort(place[ends], axis=1) for ends in (self.ends, scene.ends))
        pair, key = own @ [len(places), 1], of_arcs @ [len(places), 1]
        arcs = pd.Series(key).value_counts().reindex(pair, fill_value=0).to_numpy()
        together = pd.Series(ever_built).groupby(pair)
        before, count = together.cumsum().to_numpy() - 1, together.transform("sum").to_numpy()
        # Pipes keep their own fan, and bundles go beside it.
        rank = np.where(arcs > 0, (arcs + 1) / 2 + before, before - (count - 1) / 2) * ever_built
        reach = np.where(arcs > 0, 0.05, 0.004 * scene.size)
        return scene.fan_out(self.ends, places[own[:, 1]] - places[own[:, 0]], rank, reach)

    def arrows(self, row: int) -> np.ndarray:
        """Return whether each bundle gets an arrow. The largest flows do, where there is room."""
        scene, flow = self._scene, np.abs(self.flow[row])
        length = np.abs(scene.on_page(self.paths[:, 2] - self.paths[:, 0])) / scene.extent
        # A thousandth of the capacity may be the solver's noise.
        shown = (length > 0.005 * scene.size) & (flow > 1e-3 * self.capacity[row])
        shown[np.argsort(-flow * shown, kind="stable")[MAX_ARROWS:]] = False
        return shown

    def directions(self, row: int) -> np.ndarray:
        """Return a vector along each bundle's flow."""
        return (self.paths[:, 2] - self.paths[:, 0]) * np.where(self.flow[row] < 0, -1, 1)

    @cached_property
    def main_nodes(self) -> np.ndarray:
        """A few of the nodes where the most capacity meets, far enough apart to name them."""
        scene = self._scene
        meeting = np.zeros(len(scene.points))
        np.add.at(meeting, self.ends, self.capacity.max(axis=0)[:, None])
        page, chosen = scene.on_page(scene.points) / scene.extent, np.empty(0, dtype=int)
        for node in np.argsort(-meeting, kind="stable")[: np.count_nonzero(meeting)]:
            if len(chosen) < MAX_MAIN_LABELS and (np.abs(page[chosen] - page[node]) > 0.15).all():
                chosen = np.append(chosen, node)
        return chosen
