"""Fitting polygons, polynomials and planes to a compressor's map. See `physics.maps`."""

from __future__ import annotations

import numpy as np
from scipy.optimize import linprog
from scipy.spatial import ConvexHull, HalfspaceIntersection, QhullError

from pypsa_gas.features.compressors.maps import (
    MAX_DEGREE,
    MapPower,
    edges_of,
    polynomial,
    powers,
    sample_polygon,
)

# A fit may leave the range of its values by this factor.
_SWING = 1.25
# A polygon in a curved map has at most this many corners, and none that adds less than this area.
MAX_CORNERS, SLIVER = 10, 1e-3
# There are at most this many planes below a surface, or enough for the second share of its height.
MAX_PLANES, CLOSE_ENOUGH = 10, 0.005


def inscribed(flow: np.ndarray, least: np.ndarray, most: np.ndarray) -> np.ndarray | None:
    """Return a convex polygon between the least and the most ratio at each flow, if there is one.

    It is the hull with few corners, each edge moved inwards as far as the rim sinks below it.
    """
    rim = np.column_stack([np.append(flow, flow[::-1]), np.append(least, most[::-1])])
    origin, size = rim.min(axis=0), np.ptp(rim, axis=0)
    try:
        rim = (rim - origin) / np.maximum(size, 1e-9)
        kept = np.sort(ConvexHull(rim).vertices)
        while len(kept) > 3:
            before, after = (rim[np.roll(kept, k)] - rim[kept] for k in (1, -1))
            lost = np.abs(before[:, 0] * after[:, 1] - before[:, 1] * after[:, 0]) / 2
            if len(kept) <= MAX_CORNERS and lost.min() > SLIVER:
                break
            kept = np.delete(kept, lost.argmin())
        edges = edges_of(rim[kept])
        edge = np.searchsorted(kept, np.arange(len(rim)), "right") - 1
        np.minimum.at(edges[:, 2], edge, (edges[edge, :2] * rim).sum(axis=1))
        # The centre of the largest circle within the edges.
        circle = linprog([0, 0, -1], np.insert(edges[:, :2], 2, 1.0, axis=1), edges[:, 2]).x
        if circle is None or circle[2] < SLIVER:
            return None
        corners = HalfspaceIntersection(edges * [1, 1, -1], circle[:2]).intersections
        return np.asarray(origin + size * corners[ConvexHull(corners).vertices])
    except QhullError:
        return None


def fitted(
    points: np.ndarray, values: np.ndarray, corners: np.ndarray, above: bool = False
) -> np.ndarray:
    """Return the coefficients of uⁱ·vʲ, of the highest degree that stays tame within `corners`.

    The errors are relative. With `above`, none of them is negative.
    """
    terms = powers(points[:, 0])[:, :, None] * powers(points[:, 1])[:, None, :]
    order = np.add.outer(*[np.arange(MAX_DEGREE + 1)] * 2)
    coefficients, everywhere = np.zeros(order.shape), sample_polygon(corners, 4).T
    for degree in range(MAX_DEGREE + 1):
        used = order <= degree
        shares = terms[:, used] / values[:, None]
        found, _, rank, _ = np.linalg.lstsq(shares, ones := np.ones(len(values)), rcond=None)
        # A curve through every point would swing between them.
        if rank < used.sum() or (degree > 1 and len(values) < 2 * rank):
            break
        if (
            above
            and (found := linprog(shares.sum(axis=0), -shares, -ones, bounds=(None, None)).x)
            is None
        ):
            break
        trial = np.zeros(order.shape)
        trial[used] = found
        between = polynomial(trial, *everywhere)
        if values.min() / _SWING <= between.min() and between.max() <= _SWING * values.max():
            coefficients = trial
    return coefficients


def enclosing(law: MapPower, corners: np.ndarray) -> np.ndarray:
    """Return, for one map, planes s·F ≥ a·u + b·v + c as (s, a, b, c). One is above it."""
    coarse, fine = sample_polygon(corners, 4), sample_polygon(corners, 24)
    height = law.per_bar(*fine.T)
    top, fine = height.max(), np.column_stack([fine, np.ones(len(fine))])
    lifted = np.column_stack([coarse, law.per_bar(*coarse.T) / top])
    facets = ConvexHull(np.vstack([lifted, [*law.centre, 2.0]])).equations
    facets = facets[facets[:, 2] < -1e-3]
    planes = -top * facets[:, [0, 1, 3]] / facets[:, [2]]
    # The margin covers what the surface may sag between the points.
    planes[:, 2] -= (planes @ fine.T - height).max(axis=1) + 2e-4 * top
    below, reached, chosen = planes @ fine.T, np.zeros(len(fine)), list[int]()
    while len(chosen) < MAX_PLANES and (below - reached).max() > CLOSE_ENOUGH * top:
        chosen.append(np.maximum(below - reached, 0.0).sum(axis=1).argmax())
        reached = np.maximum(reached, below[chosen[-1]])
    lower = np.column_stack([np.ones(len(chosen)), planes[chosen]])
    return np.vstack([[-1.0, 0.0, 0.0, -1.01 * top], lower])
