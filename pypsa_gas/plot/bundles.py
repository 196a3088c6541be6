"""What a map shows of corridors. Those between the same two nodes share one line, a bundle."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from pypsa_gas.plot.page import Page
from pypsa_gas.plot.style import BLUE, GREEN, ORANGE, PINK, RED, SKY

COLOURINGS = ("loading", "pressure")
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
THINNEST, WIDEST = 0.8, 10.0  # points
# Only this many of the largest flows get an arrow.
MOST_ARROWS = 20
# A map that is too large to name all its nodes names up to this many.
FEW_LABELS = 10
MW_PER_GW = 1000


class Bundles:
    """The lines of a map, each of which stands for all corridors between two nodes.

    Arrays are by bundle, or snapshots by bundles. A bundle points as its first corridor does.
    """

    def __init__(self, scene: Page) -> None:
        self._scene, self._corridors = scene, scene.view.corridors
        ends = scene.corridor_ends
        self._member_of = pd.factorize(np.sort(ends, axis=1) @ [len(scene.points), 1])[0]
        first = np.unique(self._member_of, return_index=True)[1]
        self.ends, self.fluid = ends[first], self._corridors.table.fluid.to_numpy()[first]
        self._sign = np.where(ends[:, 0] == self.ends[self._member_of, 0], 1, -1)
        self.ramps = {x: RAMPS[k % len(RAMPS)] for k, x in enumerate(dict.fromkeys(self.fluid))}

    def __len__(self) -> int:
        return len(self.ends)

    def members(self, bundle: int) -> pd.Index:
        return self._corridors.names[self._member_of == bundle]

    def _joined(self, values: np.ndarray | pd.DataFrame, how: str = "sum") -> np.ndarray:
        """Sum, or otherwise aggregate, `values` over the built corridors of each bundle."""
        by_corridor = pd.DataFrame(np.where(self._corridors.built, values, np.nan).T)
        return by_corridor.groupby(self._member_of).agg(how).to_numpy().T

    def _per_capacity(self, values: np.ndarray) -> np.ndarray:
        return self._joined(values) / np.where(self.built, self.capacity * MW_PER_GW, np.nan)

    @cached_property
    def capacity(self) -> np.ndarray:
        """The built capacity of each bundle in GW."""
        return self._joined(self._corridors.capacity) / MW_PER_GW

    @cached_property
    def built(self) -> np.ndarray:
        return self.capacity > 0

    @cached_property
    def mass_flow(self) -> np.ndarray:
        """The flow through each bundle in kg/s."""
        return self._joined(self._corridors.series("mass_flow") * self._sign)

    @cached_property
    def flow(self) -> np.ndarray:
        """The flow through each bundle in GW."""
        return self.mass_flow * self._scene.view.heating_value[self.fluid].to_numpy() / MW_PER_GW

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
        return self._joined(self._corridors.series("pressure_low"), "min")

    @cached_property
    def pressure_high(self) -> np.ndarray:
        return self._joined(self._corridors.series("pressure_high"), "max")

    @cached_property
    def shaft_power(self) -> np.ndarray:
        return self._joined(self._corridors.series("shaft_power"))

    @cached_property
    def loading_range(self) -> tuple[float, float]:
        """The range of the colour scale. It exceeds 100 % only if `p_max_pu` let a flow do so."""
        return 0.0, float(np.nan_to_num(self.loading).max(initial=100.0).round())

    @cached_property
    def largest(self) -> float:
        return float(self.capacity.max(initial=0.0))

    def width(self, capacity: np.ndarray | float) -> np.ndarray:
        """Return a line width in points, in proportion to the GW but never too thin to see."""
        return np.maximum(WIDEST * np.asarray(capacity) / (self.largest or 1.0), THINNEST)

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
        return scene.fanned(self.ends, places[own[:, 1]] - places[own[:, 0]], rank, reach)

    def arrows(self, row: int) -> np.ndarray:
        """Return whether each bundle gets an arrow. The largest flows do, where there is room."""
        scene, flow = self._scene, np.abs(self.flow[row])
        length = np.abs(scene.on_page(self.paths[:, 2] - self.paths[:, 0])) / scene.extent
        # A thousandth of the capacity may be the solver's noise.
        shown = (length > 0.005 * scene.size) & (flow > 1e-3 * self.capacity[row])
        shown[np.argsort(-flow * shown, kind="stable")[MOST_ARROWS:]] = False
        return shown

    def directions(self, row: int) -> np.ndarray:
        return (self.paths[:, 2] - self.paths[:, 0]) * np.where(self.flow[row] < 0, -1, 1)

    @cached_property
    def main_nodes(self) -> np.ndarray:
        """A few of the nodes where the most capacity meets, far enough apart to name them."""
        scene = self._scene
        meeting = np.zeros(len(scene.points))
        np.add.at(meeting, self.ends, self.capacity.max(axis=0)[:, None])
        page, chosen = scene.on_page(scene.points) / scene.extent, np.empty(0, dtype=int)
        for node in np.argsort(-meeting, kind="stable")[: np.count_nonzero(meeting)]:
            if len(chosen) < FEW_LABELS and (np.abs(page[chosen] - page[node]) > 0.15).all():
                chosen = np.append(chosen, node)
        return chosen
