"""Where to draw the nodes. Points are complex numbers, x + iy."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pypsa_gas.plot.view import View


class Layout:
    """The positions of the nodes on a map, and its scale."""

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
        """Return points with y stretched as it is drawn, so that distances are true."""
        return points.real + 1j * points.imag * self.aspect

    def fan_out(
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


# Distances are measured from pivot nodes. Up to this many nodes, each one is a pivot.
MAX_ALL_PAIRS = 300
# A larger network gets this many pivots.
PIVOTS = 100
# The nodes are moved this many times towards their best places.
ITERATIONS = 150
GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


def positions(given: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, float]:
    """Return a point for each node, and how much longer to draw a unit of y than one of x.

    Nodes without coordinates go where distances on the page best match the number of elements
    between them. The same network always gives the same picture.
    """
    known = _has_coordinates(given)
    points = given if known.all() else _stress_layout(given, known, ends)
    return points, 1 / np.cos(np.radians(given[known].imag.mean())) if in_degrees(given) else 1.0


def in_degrees(given: np.ndarray) -> bool:
    """Return whether there are coordinates, and they can be longitudes and latitudes."""
    known = given[_has_coordinates(given)]
    return bool(len(known) and np.abs(known.real).max() <= 360 and np.abs(known.imag).max() <= 80)


def extent(points: np.ndarray) -> float:
    """Return the longer side of the box around the points."""
    return float(max(np.ptp(points.real), np.ptp(points.imag)))


def _has_coordinates(given: np.ndarray) -> np.ndarray:
    """Return whether each node has coordinates of its own."""
    known = np.isfinite(given)
    if len(np.unique(given[known])) < 2:
        return np.zeros(len(given), dtype=bool)
    # PyPSA's default is (0, 0): believe it of one node only, and only near the others.
    origin = given == 0
    others = given[known & ~origin]
    if origin.sum() > 1 or 0 < 5 * extent(others) < np.abs(others).min():
        known &= ~origin
    return known if len(np.unique(given[known])) > 1 else np.zeros(len(given), dtype=bool)


def _stress_layout(given: np.ndarray, known: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Place the nodes without coordinates by stress majorisation, and keep the others.

    Of networkx's layouts, only Kamada-Kawai untangles a gas grid as well. It cannot keep nodes in
    place, and takes minutes for a few thousand.
    """
    count = len(given)
    if count == 1:
        return np.zeros(1, dtype=complex)
    graph = sparse.csr_matrix((np.ones(len(ends)), tuple(ends.T)), shape=(count, count))
    pivots, hops = _pivots(graph)
    # Nodes that start on one spot would never part.
    nudge = 0.1 * np.exp(1j * GOLDEN_ANGLE * np.arange(count))
    if known.any():
        lengths = np.abs(np.diff(given[ends[known[ends].all(axis=1)]], axis=1))
        typical = extent(given[known]) / np.sqrt(count)
        unit = np.median(lengths[lengths > 0]) if lengths.any() else typical
        nearest = csgraph.dijkstra(
            graph, False, np.flatnonzero(known), True, unweighted=True, min_only=True
        )[2]
        start = np.where(nearest < 0, given[known].mean(), given[nearest.clip(0)]) / unit + nudge
        points = np.where(known, given / unit, start)
    else:
        unit, points = 1.0, _pivot_mds(hops) + nudge
    i, j, distance = _pairs(graph, pivots, hops)
    i, j, distance = (values[~known[i]] for values in (i, j, distance))
    weight = distance**-2.0
    total = np.bincount(i, weight, count) + known
    # Stress majorisation, damped so that two nodes do not swap places for ever.
    for _ in range(ITERATIONS):
        apart = points[i] - points[j]
        pull = weight * apart * (distance / np.maximum(np.abs(apart), 1e-9) - 1)
        move = np.bincount(i, pull.real, count) + 1j * np.bincount(i, pull.imag, count)
        points = points + 0.8 * move / total
    return np.where(known, given, points * unit)


def _pivots(graph: sparse.csr_matrix) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes far from each other, and the hops from each to every node."""
    count = graph.shape[0]
    pivots, rows, nearest = [], [], np.full(count, np.inf)
    for _ in range(count if count <= MAX_ALL_PAIRS else PIVOTS):
        pivots.append(int(nearest.argmax()))
        rows.append(csgraph.dijkstra(graph, False, pivots[-1], unweighted=True))
        nearest = np.minimum(nearest, rows[-1])
    hops = np.array(rows)
    island = np.isinf(hops)
    return np.array(pivots), np.where(island, 0.7 * hops[~island].max() + 1, hops)


def _pivot_mds(hops: np.ndarray) -> np.ndarray:
    """Place the nodes by pivot multidimensional scaling.

    They lie along the two main axes of the distances, with the longer one horizontal.
    """
    squares = hops**2 - (hops**2).mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    _, sizes, directions = np.linalg.svd(squares, full_matrices=False)
    x, y = directions[:2] * np.sqrt(sizes[:2, None])
    points = x * np.copysign(1, -x[0]) + 1j * y * np.copysign(1, y[0])
    return points * hops.max() / extent(points)


def _pairs(
    graph: sparse.csr_matrix, pivots: np.ndarray, hops: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pair each node with every pivot and each node up to two hops away, and give the distances."""
    pivot, node = np.nonzero(hops)
    found = [(node, pivots[pivot], hops[pivot, node])]
    if len(pivots) < graph.shape[0]:
        one = ((graph + graph.T) > 0).astype(float)
        for distance, near in ((1.0, one), (2.0, (one @ one > 0) > one)):
            i, j = near.nonzero()
            found.append((i[i != j], j[i != j], np.full((i != j).sum(), distance)))
    i, j, distances = (np.concatenate(parts) for parts in zip(*found, strict=True))
    return i, j, distances
