"""Where the nodes of a map lie. Points are complex numbers, x + iy."""

from __future__ import annotations

import numpy as np

from pypsa_gas.plot.layout import extent, in_degrees, positions
from pypsa_gas.plot.view import View


class Page:
    def __init__(self, view: View) -> None:
        self.view, nodes = view, view.nodes
        self.ends, self.corridor_ends = (
            np.column_stack([nodes.index.get_indexer(links[end]) for end in ("bus0", "bus1")])
            for links in (view.arcs, view.corridors.table)
        )
        given = self.view.static("Bus").loc[nodes.index, ["x", "y"]].to_numpy(dtype=float)
        given = np.where(np.isfinite(given), given, np.nan) @ np.array([1, 1j])
        self.points, self.aspect = positions(given, np.vstack([self.ends, self.corridor_ends]))
        self.in_degrees = in_degrees(given)
        self.extent = extent(self.on_page(self.points)) or 1.0
        # The width of a plain node, in points.
        self.size = float(np.clip(70 / np.sqrt(len(nodes)), 3.0, 13.0))

    def on_page(self, points: np.ndarray) -> np.ndarray:
        return points.real + 1j * points.imag * self.aspect

    def fanned(
        self, ends: np.ndarray, along: np.ndarray, rank: np.ndarray, reach: np.ndarray | float
    ) -> np.ndarray:
        """Return paths that bend aside, so that lines between the same two places stay apart.

        Their middles lie `rank` steps left of `along`, and a step is up to `reach` of the map.
        """
        across = 1j * self.on_page(along)
        across *= np.minimum(0.35, reach * self.extent / np.maximum(np.abs(across), 1e-12)) * rank
        start, end = self.points[ends].T
        middle = (start + end) / 2 + across.real + 1j * across.imag / self.aspect
        return np.column_stack([start, middle, end])
