"""Where connections end, and the nodes that follow from that if they have no table."""

from __future__ import annotations

import ast
import re
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from pypsa_gas.errors import GasError, listed
from pypsa_gas.files.text import is_blank
from pypsa_gas.io.tables.cells import Cells, normalise_text
from pypsa_gas.io.tables.lines import (
    clusters,
    ends_of,
    in_degrees,
    in_metres,
    joined,
    lengths,
    split_at_branches,
)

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


def with_ends(cells: Cells, rows: pd.DataFrame, snap: float) -> pd.DataFrame:
    """Return the rows with any `bus0` and `bus1`, and any `line` with its ends and km."""
    if "ends" in rows and "bus0" not in rows:
        pairs = [_split_ends(text) for text in rows.ends]
        wrong = rows.index[[pair is None for pair in pairs]]
        cells.refuse("ends", wrong, "Give two names, as in ['A', 'B'] or A - B.")
        rows = rows.assign(**dict(zip(("bus0", "bus1"), zip(*pairs, strict=True), strict=False)))
    if (lines := _lines(cells, rows)) is None:
        return rows.drop(columns=["ends", "x", "y"], errors="ignore")
    rows = rows.drop(columns=["ends", "geometry", "x", "y", "point0", "point1"], errors="ignore")
    lines = joined(lines, snap)
    route = lengths(lines) if in_degrees(shapely.get_coordinates(lines)) else np.nan
    return rows.assign(line=lines, route=route, **_placed(lines))


def _placed(lines: np.ndarray) -> dict[str, np.ndarray]:
    """Return `x0`, `y0`, `z0`, `x1`, `y1` and `z1`."""
    names = [f"{axis}{end}" for end in "01" for axis in "xyz"]
    return dict(zip(names, ends_of(lines).reshape(-1, 6).T, strict=True))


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
        return shapes("geometry", [1, 2, 5], "LINESTRING (4.3 51.2, 4.9 51.4)")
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


def in_pieces(links: pd.DataFrame, snap: float, notes: list[str]) -> pd.DataFrame:
    """Return a row for each piece of a pipe that has gaps or branches, with its `share` of it."""
    for name in links["name"][~np.isfinite(links[END_COORDINATES].astype(float)).all(axis=1)]:
        raise GasError(
            f"{name!r} has neither named ends nor coordinates. Give it one or the other."
        )
    is_pipe, lines = (links.kind == "Pipe").to_numpy(), links.line.to_numpy().copy()
    lines[~is_pipe] = shapely.linestrings(ends_of(lines[~is_pipe])[..., :2])
    pieces, row = split_at_branches(lines, is_pipe, snap)
    if not (several := np.bincount(row) > 1).any():
        return links
    notes.append(
        f"{listed(links['name'][several])}: gaps, or other lines that end on it, cut each into "
        "several pipes, which share its length, cost and rise."
    )
    own, placed = lengths(pieces), _placed(pieces)
    links = links.iloc[row].assign(
        share=np.where(several[row], own / np.bincount(row, own)[row], 1)
    )
    return links.assign(**{key: np.where(several[row], v, links[key]) for key, v in placed.items()})


def snap_ends(
    links: pd.DataFrame, nodes: pd.DataFrame | None, snap: float, notes: list[str]
) -> np.ndarray:
    """Return the names of both ends of each row. Ends within `snap` metres are one node."""
    points = links[END_COORDINATES].to_numpy(dtype=float).reshape(-1, 2)
    if nodes is not None:
        if "x" not in nodes or "y" not in nodes:
            raise GasError(
                "The pipes have coordinates but no bus0 and bus1. Give the nodes x and y."
            )
        places = in_metres(np.vstack([points, nodes[["x", "y"]].fillna(0.0).to_numpy(dtype=float)]))
        distance, nearest = KDTree(places[len(points) :]).query(places[: len(points)])
        for end in np.flatnonzero(distance > snap):
            raise GasError(
                f"{links['name'].iloc[end // 2]!r} ends {distance[end]:,.1f} m from the nearest "
                f"node, {nodes['name'].iloc[nearest[end]]!r}. Add a node there, or "
                f"raise snap from {snap:g} m."
            )
        return np.asarray(nodes["name"].to_numpy()[nearest].reshape(-1, 2))
    node = clusters(places := in_metres(points), snap)
    names = np.char.add("node ", (node + 1).astype(str))
    notes.append(f"Ends within {snap:g} m of each other are one node (snap).")
    # The nearest is the node itself, and the next few may be those that its pipes lead to.
    first, pairs = np.unique(node, return_index=True)[1], node.reshape(-1, 2)
    tree = KDTree(places[first])
    near = tree.query(tree.data, range(2, 8), distance_upper_bound=NEARBY)[1]
    keys = np.append(pairs @ [tree.n, 1], pairs @ [1, tree.n])
    is_apart = (near < tree.n) & ~np.isin(np.arange(tree.n)[:, None] * tree.n + near, keys)
    if len(apart := names[first[is_apart.any(axis=1)]]):
        notes.append(f"{listed(apart)} are within {NEARBY:g} m of another node, but not joined.")
    return names.astype(object).reshape(-1, 2)


def nodes_of(links: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Return a node for each name among the ends, with what the connections say of it."""
    names = links[["bus0", "bus1"]].to_numpy().ravel()
    nodes = pd.DataFrame(index=pd.unique(names))
    if len(alike := nodes.index[nodes.index.map(str.casefold).duplicated(keep=False)]):
        raise GasError(
            f"The ends {listed(alike)} differ only in their capitals. Spell them alike, or give a "
            "table of nodes that has each."
        )
    if "x0" in links:
        points = pd.DataFrame(
            links[END_COORDINATES].to_numpy(dtype=float).reshape(-1, 2), names, ["x", "y"]
        ).dropna()
        nodes = nodes.join(points.groupby(level=0).first())
        own, first = np.split(in_metres(np.vstack([points, nodes.loc[points.index]])), 2)
        if len(apart := points.index[np.linalg.norm(own - first, axis=1) > SAME_PLACE].unique()):
            notes.append(f"The pipes put {listed(apart)} in several places. Each has the first.")
    return nodes.rename_axis("name").reset_index()


def completed(nodes: pd.DataFrame, links: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Return the nodes with the pressure limits and the heights that their connections state."""
    names, nodes = links[["bus0", "bus1"]].to_numpy().ravel(), nodes.copy()
    own = nodes.reindex(columns=["pressure_min", "pressure_max", "height"]).astype(float)
    for limit, how, tightest in (
        ("pressure_min", "max", np.fmax),
        ("pressure_max", "min", np.fmin),
    ):
        if limit in links:
            of_pipes = pd.Series(np.repeat(links[limit].to_numpy(dtype=float), 2), names)
            of_pipes = nodes["name"].map(of_pipes.groupby(level=0).agg(how))
            nodes[limit] = tightest(own[limit], of_pipes)
            notes.append(f"Each node keeps the tightest {limit} of its pipes.")
    z = pd.Series(links.reindex(columns=["z0", "z1"]).to_numpy(dtype=float).ravel(), names)
    if z.fillna(0.0).any() and own.height.isna().any():
        at_ends = z.groupby(level=0).agg(["first", np.ptp])
        nodes["height"] = own.height.fillna(nodes["name"].map(at_ends["first"]))
        notes.append("Heights are the third coordinate of the lines' ends.")
        if len(apart := at_ends.index[at_ends.ptp > SAME_HEIGHT]):
            notes.append(f"The lines put {listed(apart)} at several heights. Each has the first.")
    elif "height_difference" in links and links.height_difference.fillna(0.0).any():
        if own.height.notna().any():
            notes.append("The nodes' heights hold, and not the pipes' height_difference.")
        else:
            nodes["height"] = nodes["name"].map(_heights(links, notes))
    return nodes


def _heights(links: pd.DataFrame, notes: list[str]) -> pd.Series:
    """Return the heights of the nodes, summed from the rise of each connection."""
    rise = (links.height_difference.fillna(0.0) * links.share).to_numpy()
    graph, height = nx.DiGraph(), {}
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
