"""Where connections end, and the nodes that follow from that if they have no table."""

from __future__ import annotations

import ast
import re
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import shapely
from pyproj import Geod
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from pypsa_gas.errors import GasError, listed
from pypsa_gas.files.text import is_blank
from pypsa_gas.io.tables.cells import Cells, normalise_text

EARTH = Geod(ellps="WGS84")
END_COORDINATES = ["x0", "y0", "x1", "y1"]
# Ends that are not joined are pointed out if they are within this many metres.
NEARBY = 100.0
# Two places of one node, or its heights by two routes, may differ by this many metres unnoted.
SAME_PLACE, SAME_HEIGHT = 1000.0, 1.0
_NAME_SEPARATORS = (
    r"\s*(?:→|<?-+>|=>)\s*",
    r"\s+(?:[-–—]|to)\s+",
    r"\s*[;|]\s*",
    r"\s*,\s*",
    r"[–—]",
    "-",
    "/",
)


def with_ends(cells: Cells, rows: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Return the rows with `bus0`, `bus1`, END_COORDINATES and the `route` in km, where given.

    A line in several parts becomes a row for each, with its share of the length.
    """
    if "ends" in rows and "bus0" not in rows:
        pairs = [_split_ends(text) for text in rows.ends]
        wrong = rows.index[[pair is None for pair in pairs]]
        cells.refuse("ends", wrong, "Give two names, as in ['A', 'B'] or A - B.")
        rows = rows.assign(**dict(zip(("bus0", "bus1"), zip(*pairs, strict=True), strict=False)))
    if (lines := _lines(cells, rows)) is None:
        return rows.drop(columns=["ends", "x", "y"], errors="ignore")
    rows = rows.drop(columns=["ends", "geometry", "x", "y", "point0", "point1"], errors="ignore")
    if (several := shapely.get_num_geometries(lines) > 1).any() and "bus0" not in rows:
        parts, row = shapely.get_parts(lines, return_index=True)
        notes.append(
            f"{several.sum()} lines of {cells.table.path.name} have several parts. "
            "Each part becomes a pipe."
        )
        lengths = _lengths(parts)
        rows, lines, share = rows.iloc[row], parts, lengths / np.bincount(row, lengths)[row]
        rows = rows.assign(length=rows.length * share) if "length" in rows else rows
    points, line = shapely.get_coordinates(lines, return_index=True)
    places = pd.DataFrame(points).groupby(line).agg(["first", "last"]).reindex(range(len(rows)))
    route = _lengths(lines) if _in_degrees(points) else np.nan
    return rows.assign(
        **dict(zip(END_COORDINATES, places.to_numpy().T[[0, 2, 1, 3]], strict=True)), route=route
    )


def _split_ends(text: str) -> tuple[str, ...] | None:
    """Return the two names in a cell such as "A - B", or None if it has no two."""
    if isinstance(found := _literal(text), list | tuple):
        return tuple(normalise_text(str(name)) for name in found) if len(found) == 2 else None
    for between in _NAME_SEPARATORS:
        if len(names := re.split(between, text.strip("[]") if text[:1] == "[" else text)) > 1:
            return tuple(names) if len(names) == 2 and all(names) else None
    return None


def _literal(text: str) -> Any:
    """Return the list or tuple that a cell spells, or None."""
    try:
        return ast.literal_eval(text) if text[:1] in "[(" else None
    except (ValueError, SyntaxError, RecursionError, MemoryError):
        return None


def _as_wkt(text: str) -> str:
    """Return a list of points, such as [(4.3, 51.2), (4.9, 51.4)], as a line."""
    try:
        return str(shapely.LineString(points).wkt) if (points := _literal(text)) else text
    except (ValueError, TypeError, shapely.errors.ShapelyError):
        return text


def _lines(cells: Cells, rows: pd.DataFrame) -> np.ndarray | None:
    """Return each row's line, or None where it has none."""

    def shapes(name: str, kinds: list[int], example: str) -> np.ndarray:
        found = shapely.from_wkt(rows[name].map(_as_wkt).to_numpy(object), on_invalid="ignore")
        wrong = ~np.isin(shapely.get_type_id(found), kinds) & ~rows[name].map(is_blank)
        cells.refuse(name, rows.index[wrong], f"Give it as {example}, with the longitude first.")
        return np.asarray(found)

    if "geometry" in rows:
        lines = shapes("geometry", [1, 2, 5], "LINESTRING (4.3 51.2, 4.9 51.4)")
        several = shapely.get_type_id(lines) == 5
        lines[several] = shapely.line_merge(lines[several])
        return lines
    if "point0" in rows and "point1" in rows:
        return np.asarray(
            shapely.shortest_line(*(shapes(f"point{k}", [0], "POINT (4.3 51.2)") for k in "01"))
        )
    if all(name in rows for name in END_COORDINATES):
        points = rows[END_COORDINATES].to_numpy(dtype=float).reshape(-1, 2, 2)
        lines = np.asarray(shapely.linestrings(np.nan_to_num(points)))
        lines[~np.isfinite(points).all(axis=(1, 2))] = None
        return lines
    if "x" not in rows or "y" not in rows or not rows.x.str.startswith(("[", "(")).any():
        return None
    lines = np.full(len(rows), None)
    for k, (x, y) in enumerate(zip(rows.x, rows.y, strict=True)):
        try:
            lines[k] = (
                None
                if is_blank(x)
                else shapely.LineString(np.array([_literal(x), _literal(y)], float).T)
            )
        except (ValueError, TypeError, shapely.errors.ShapelyError):
            cells.refuse(
                "x", rows.index[k], "Give two or more numbers, as in [4.3, 4.9], and as many for y."
            )
    return lines


def _in_degrees(points: np.ndarray) -> bool:
    """Tell whether all points can be longitudes and latitudes."""
    return bool((np.abs(np.nan_to_num(points)) <= [180, 90]).all())


def _lengths(lines: np.ndarray) -> np.ndarray:
    """Return the lengths of lines: in km if they are in degrees, else in their own unit."""
    if not _in_degrees(shapely.get_coordinates(lines)):
        return np.asarray(shapely.length(lines))
    return np.array(
        [np.nan if line is None else EARTH.geometry_length(line) / 1000 for line in lines]
    )


def _in_metres(points: np.ndarray) -> np.ndarray:
    """Return points in space, whose distances are those on the ground while they are short."""
    if not _in_degrees(points):
        return points
    lon, lat = np.radians(points.T)
    return EARTH.a * np.column_stack(
        [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    )


def snap_ends(
    links: pd.DataFrame, nodes: pd.DataFrame | None, snap: float, notes: list[str]
) -> np.ndarray:
    """Return the names of both ends of each row. Ends within `snap` metres are one node."""
    points = links[END_COORDINATES].to_numpy(dtype=float).reshape(-1, 2)
    for name in links["name"].to_numpy()[~np.isfinite(points).reshape(-1, 4).all(axis=1)]:
        raise GasError(
            f"{name!r} has neither named ends nor coordinates. Give it one or the other."
        )
    if nodes is not None:
        if "x" not in nodes or "y" not in nodes:
            raise GasError(
                "The pipes have coordinates but no bus0 and bus1. Give the nodes x and y."
            )
        places = _in_metres(
            np.vstack([points, nodes[["x", "y"]].fillna(0.0).to_numpy(dtype=float)])
        )
        distance, nearest = KDTree(places[len(points) :]).query(places[: len(points)])
        for end in np.flatnonzero(distance > snap):
            raise GasError(
                f"{links['name'].iloc[end // 2]!r} ends {distance[end]:,.1f} m from the nearest "
                f"node, {nodes['name'].iloc[nearest[end]]!r}. Add a node there, or "
                f"raise snap from {snap:g} m."
            )
        return np.asarray(nodes["name"].to_numpy()[nearest].reshape(-1, 2))
    tree = KDTree(_in_metres(points))
    close = tree.query_pairs(snap, output_type="ndarray")
    graph = sparse.coo_array((np.ones(len(close)), tuple(close.T)), shape=(len(points),) * 2)
    names = np.char.add("node ", (connected_components(graph, directed=False)[1] + 1).astype(str))
    notes.append(
        f"Ends within {snap:g} m of each other are one node (snap). Lines join only at their ends."
    )
    near = tree.query_pairs(max(NEARBY, snap), output_type="ndarray")
    if len(
        near := near[
            (names[near[:, 0]] != names[near[:, 1]]) & (near[:, 0] // 2 != near[:, 1] // 2)
        ]
    ):
        notes.append(
            f"{listed(np.unique(names[near]))} are within {NEARBY:g} m of each other, "
            "but not joined."
        )
    return names.astype(object).reshape(-1, 2)


def nodes_of(links: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Return a node for each name among the ends, with what the connections say of it."""
    names = links[["bus0", "bus1"]].to_numpy().ravel()
    nodes = pd.DataFrame(index=pd.unique(names))
    if len(alike := nodes.index[nodes.index.map(str.casefold).duplicated(keep=False)]):
        notes.append(f"{listed(alike)} differ only in their capitals, but are nodes of their own.")
    if "x0" in links:
        points = pd.DataFrame(
            links[END_COORDINATES].to_numpy(dtype=float).reshape(-1, 2), names, ["x", "y"]
        ).dropna()
        nodes = nodes.join(points.groupby(level=0).first())
        own, first = np.split(_in_metres(np.vstack([points, nodes.loc[points.index]])), 2)
        if len(apart := points.index[np.linalg.norm(own - first, axis=1) > SAME_PLACE].unique()):
            notes.append(f"The pipes put {listed(apart)} in several places. Each has the first.")
    for limit, how, which in (
        ("pressure_min", "max", "highest"),
        ("pressure_max", "min", "lowest"),
    ):
        if limit in links:
            nodes[limit] = (
                pd.Series(np.repeat(links[limit].to_numpy(dtype=float), 2), names)
                .groupby(level=0)
                .agg(how)
            )
            notes.append(f"Each node has the {which} {limit} of its pipes.")
    if "height_difference" in links and links.height_difference.fillna(0.0).any():
        nodes["height"] = _heights(links, notes)
    return nodes.rename_axis("name").reset_index()


def _heights(links: pd.DataFrame, notes: list[str]) -> pd.Series:
    """Return the heights of the nodes, summed from the rise of each connection."""
    rise, graph, height = links.height_difference.fillna(0.0).to_numpy(), nx.DiGraph(), {}
    graph.add_weighted_edges_from(zip(links.bus1, links.bus0, -rise, strict=True))
    graph.add_weighted_edges_from(zip(links.bus0, links.bus1, rise, strict=True))
    for start in links.bus0:
        if start not in height:
            height[start] = 0.0
            for known, new in nx.bfs_edges(graph, start):
                height[new] = height[known] + graph[known][new]["weight"]
    notes.append("Heights follow from the rise from bus0 to bus1, above each part's first node.")
    off = np.abs(links.bus1.map(height).to_numpy() - links.bus0.map(height).to_numpy() - rise)
    if (off > SAME_HEIGHT).any():
        notes.append(
            f"Around a loop they do not add up: {listed(links['name'][off > SAME_HEIGHT])} "
            f"rise by up to {off.max():.0f} m more or less."
        )
    return pd.Series(height)
