"""What a map shows, whichever library draws it. Points are complex numbers, x + iy."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from pypsa_gas.components.shedding import shedders
from pypsa_gas.errors import require_choice
from pypsa_gas.plot.bundles import COLOURINGS, Bundles
from pypsa_gas.plot.page import Page
from pypsa_gas.plot.style import ORANGE, PINK, RED, SKY, range_if_flat
from pypsa_gas.plot.view import View

# By default, a map names all its nodes if it has no more than this many.
MOST_LABELS = 50
FRICTION_COLOURS = ("#C9CCD1", ORANGE, RED, "#5A1A00")


class Symbol(NamedTuple):
    matplotlib: str
    plotly: str
    size: float  # relative to a plain node's
    colour: str = "white"


ROLES = {
    "Node": Symbol("o", "circle", 1.0),
    "Node with supply": Symbol("s", "square", 1.2),
    "Node with plant": Symbol("D", "diamond", 1.05),
}
DEVICES = {
    "Resistor": Symbol("p", "pentagon", 0.9, ORANGE),
    "Valve": Symbol("X", "x", 1.0, SKY),
    "Regulator": Symbol("P", "cross", 1.0, PINK),
    "Compressor": Symbol("*", "star", 1.7, RED),
}


class Scene(Page):
    def __init__(self, view: View, colouring: str = "loading") -> None:
        require_choice("color", colouring, COLOURINGS)
        super().__init__(view)
        self.colouring = colouring

    @cached_property
    def paths(self) -> np.ndarray:
        """The start, middle and end of each arc. Those between the same two nodes fan out."""
        low, high = np.sort(self.ends, axis=1).T
        twins = pd.Series(low).groupby([low, high])
        rank = (twins.cumcount() - (twins.transform("size") - 1) / 2).to_numpy()
        return self.fanned(self.ends, self.points[high] - self.points[low], rank, 0.05)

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
        node, supply, plant = ROLES
        return np.array(
            [supply if x in supplies else plant if x in plants else node for x in names]
        )

    @cached_property
    def label_sides(self) -> np.ndarray:
        return self.roomiest_sides(np.arange(len(self.points)))

    def roomiest_sides(self, nodes: np.ndarray) -> np.ndarray:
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
