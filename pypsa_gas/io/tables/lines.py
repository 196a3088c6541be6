"""Lines on a map: their lengths, their parts, and where they meet."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
import shapely
from pyproj import Geod
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

EARTH = Geod(ellps="WGS84")


def in_degrees(points: np.ndarray) -> bool:
    """Tell whether all points can be longitudes and latitudes."""
    return bool((np.abs(np.nan_to_num(points)) <= [180, 90]).all())


def lengths(lines: np.ndarray) -> np.ndarray:
    """Return the lengths of lines: in km if they are in degrees, else in their own unit."""
    if not in_degrees(shapely.get_coordinates(lines)):
        return np.asarray(shapely.length(lines))
    return np.array(
        [np.nan if line is None else EARTH.geometry_length(line) / 1000 for line in lines]
    )


def in_metres(points: np.ndarray) -> np.ndarray:
    """Return points in space, whose distances are those on the ground while they are short."""
    if not in_degrees(points):
        return points
    lon, lat = np.radians(points.T)
    return EARTH.a * np.column_stack(
        [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    )


def ends_of(lines: np.ndarray) -> np.ndarray:
    """Return x, y and z of both ends, as lines by ends by axes. What is not known is NaN."""
    points, line = shapely.get_coordinates(lines, include_z=True, return_index=True)
    found, own = np.full((len(lines), 2, 3), np.nan), np.unique(line)
    found[own, 0] = points[np.searchsorted(line, own)]
    found[own, 1] = points[np.searchsorted(line, own, "right") - 1]
    return found


def clusters(points: np.ndarray, snap: float) -> np.ndarray:
    """Return a number for each point, which those within `snap` of each other share."""
    distinct, of_point = np.unique(points, axis=0, return_inverse=True)
    close = KDTree(distinct).query_pairs(snap, output_type="ndarray")
    graph = sparse.coo_array((np.ones(len(close)), tuple(close.T)), shape=(len(distinct),) * 2)
    labels = connected_components(graph, directed=False)[1][of_point.ravel()]
    # They count in the order of the points.
    _, first, rank = np.unique(labels, return_index=True, return_inverse=True)
    return np.asarray(np.argsort(np.argsort(first))[rank])


def joined(lines: np.ndarray, snap: float) -> np.ndarray:
    """Return the lines, with parts that end within `snap` metres of each other made one.

    It runs the way that most of its length was drawn.
    """
    lines, places = lines.copy(), in_metres(shapely.get_coordinates(lines))
    starts = np.append(0, np.cumsum(shapely.get_num_coordinates(lines)))
    for k in np.flatnonzero(shapely.get_num_geometries(lines) > 1):
        points = shapely.get_coordinates(lines[k], include_z=lines[k].has_z)
        counts = shapely.get_num_coordinates(shapely.get_parts(lines[k]))
        last = np.cumsum(counts)[counts > 0] - 1
        ends = np.append(last + 1 - counts[counts > 0], last)
        group = clusters(places[starts[k] + ends], snap)
        points[ends] = points[ends[np.unique(group, return_index=True)[1]]][group]
        drawn = shapely.set_coordinates(lines[k], points)
        parts = shapely.get_parts(shapely.line_merge(drawn))
        along, against = shapely.length(
            shapely.get_parts(shapely.shared_paths(parts, drawn)).reshape(-1, 2)
        ).T
        if len(parts):
            lines[k] = shapely.multilinestrings(
                np.where(against > along, shapely.reverse(parts), parts)
            )
    return lines


def split_at_branches(
    lines: np.ndarray, can_split: np.ndarray, snap: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the parts of the lines, cut where another ends on them, and the line of each.

    A line that lies along another, as a loop in the same trench does, does not join it.
    """
    parts, line = shapely.get_parts(lines, return_index=True)
    places = ends_of(parts)[..., :2].reshape(-1, 2)
    flat, reach = parts, np.full(len(places), snap)
    if in_degrees(shapely.get_coordinates(parts)):
        # Mercator's map keeps angles, so the nearest point on it is that on the ground.
        flat, reach = shapely.transform(parts, _mercator), reach / np.cos(np.radians(places[:, 1]))
    ends, node = ends_of(flat)[..., :2].reshape(-1, 2), clusters(in_metres(places), snap)
    tree = shapely.STRtree(np.where(can_split[line], flat, None))
    first = np.unique(node, return_index=True)[1]
    touching = {
        *zip(*tree.query(shapely.points(ends[first]), "dwithin", reach[first]), strict=True)
    }

    # Each end's first stretch tells whether it leaves the other line or follows it.
    inner = np.stack([ends_of(shapely.get_point(flat, k))[:, 0, :2] for k in (1, -2)], axis=1)
    onward = (ends + inner.reshape(-1, 2)) / 2
    is_long = np.linalg.norm(onward - ends, axis=1) > 2 * reach
    end, followed = tree.query(np.where(is_long, shapely.points(onward), None), "dwithin", reach)
    touching -= {*zip(node[end], followed, strict=True)}
    touching -= {*zip(node, np.arange(len(node)) // 2, strict=True)}

    cuts: dict[int, list[int]] = {}
    for own, k in touching:
        cuts.setdefault(k, []).append(first[own])
    pieces = [
        _cut(part, flat[k], places[cuts[k]], ends[cuts[k]]) if k in cuts else [part]
        for k, part in enumerate(parts)
    ]
    return np.concatenate(pieces), np.repeat(line, list(map(len, pieces)))


def _mercator(points: np.ndarray) -> np.ndarray:
    lon, lat = np.radians(points.T)
    return EARTH.a * np.column_stack([lon, np.arcsinh(np.tan(lat))])


def _cut(
    line: shapely.LineString, flat: shapely.LineString, at: np.ndarray, at_flat: np.ndarray
) -> list[shapely.LineString]:
    """Return the pieces of a line between the points `at`, which become their ends."""
    points = shapely.get_coordinates(line, include_z=line.has_z)
    steps = np.linalg.norm(np.diff(shapely.get_coordinates(flat), axis=0), axis=1)
    along, cuts = np.append(0, steps.cumsum()), flat.line_locate_point(shapely.points(at_flat))
    new = np.column_stack([at, *(np.interp(cuts, along, z) for z in points.T[2:])])[cuts.argsort()]
    before = np.searchsorted(along, np.sort(cuts)).clip(1, len(points) - 1)
    points = np.insert(points, before, new, axis=0)
    marks = [0, *before + np.arange(len(cuts)), len(points) - 1]
    return [shapely.LineString(points[a : b + 1]) for a, b in pairwise(marks)]
