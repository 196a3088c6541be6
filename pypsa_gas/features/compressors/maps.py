"""Compressor maps: where machines can work, and what power they take there.

A working point is the inlet volume flow Q = m·c²/p_in and the ratio y = p_out/p_in. Here both are
shares of the map's extent, u = Q/Q_max and v = (y − 1)/(y_max − 1). The map is a convex polygon in
that plane, and what varies over it is a polynomial in u and v.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np
from numpy.polynomial.polynomial import polyvander

# The edges of a map, by the way that they face: right and up, then on against the clock.
EDGES = ("speed_max", "surge", "speed_min", "choke")
# Lines of equal speed may slope either way, by up to this angle.
_TILT = np.radians(15)
MAX_DEGREE = 6
# Below this inlet pressure in bar, the machines stand still.
_MIN_RUNNING_PRESSURE = 1e-3


def edges_of(corners: np.ndarray) -> np.ndarray:
    """Return a·u + b·v ≤ c as (a, b, c) for each edge, given corners against the clock."""
    along = np.roll(corners, -1, axis=0) - corners
    normal = along[:, ::-1] * [1, -1] / np.hypot(*along.T)[:, None]
    return np.column_stack([normal, (normal * corners).sum(axis=1)])


def edge_kinds(edges: np.ndarray) -> np.ndarray:
    """Return the position in EDGES of each edge."""
    angle = np.arctan2(edges[..., 1], edges[..., 0])
    lower = np.where(angle < _TILT - np.pi / 2, 2, 3)
    upper = np.where(angle < _TILT + np.pi / 2, 0, 1)
    return np.where(
        np.abs(edges[..., 1]) < 1e-9,
        np.where(edges[..., 0] < 0, 1, 3),
        np.where(angle > 0, upper, lower),
    )


def sample_polygon(corners: np.ndarray, steps: int) -> np.ndarray:
    """Return points all over a polygon, with its corners and its edges."""
    along = np.linspace(0, 1, steps, endpoint=False)[:, None, None]
    rim = (corners + along * (np.roll(corners, -1, axis=0) - corners)).reshape(-1, 2)
    centre = corners.mean(axis=0)
    return np.vstack([centre, *(rim + share * (centre - rim) for share in along.ravel())])


def powers(x: np.ndarray, derivative: int = 0) -> np.ndarray:
    """Return the powers of x from 0 to the highest degree, or their derivatives, on a last axis."""
    found = polyvander(x, MAX_DEGREE)
    for _ in range(derivative):
        found = np.roll(found, 1, axis=-1) * np.arange(MAX_DEGREE + 1)
    return found


def polynomial(
    coefficients: np.ndarray, u: np.ndarray, v: np.ndarray, by: tuple[int, int] = (0, 0)
) -> np.ndarray:
    """Return the value of a polynomial in u and v, or its derivative of the orders `by`."""
    return np.einsum("...ij,...i,...j->...", coefficients, powers(u, by[0]), powers(v, by[1]))


@dataclass(frozen=True)
class MapPower:
    """The shaft power on a map, or its share of what the drives can give.

        W = p_in·F(u, v),    F = u·(y^e − 1)/e·P(u, v),    e = (κ − 1)/κ

    P is a constant over the efficiency. W grows in proportion with flow, inlet and outlet together,
    so it is 0 for machines that are given none of them. The first axis runs over maps.
    """

    coefficients: np.ndarray  # of P
    exponent: np.ndarray
    flow_max: np.ndarray  # kg/s for each bar of inlet pressure at u = 1
    lift_max: np.ndarray  # y_max − 1
    centre: np.ndarray  # u and v

    def __getitem__(self, which: np.ndarray | int) -> MapPower:
        return MapPower(*(getattr(self, field.name)[which] for field in fields(self)))

    def per_bar(self, u: np.ndarray, v: np.ndarray, by: tuple[int, int] = (0, 0)) -> np.ndarray:
        """Return F, or its derivative of these orders `by` u and v."""
        e, y = self.exponent, np.maximum(1 + self.lift_max * v, 1e-3)
        slope = self.lift_max * y ** (e - 1)
        of_u, of_v = (u, 1.0, 0.0), ((y**e - 1) / e, slope, slope * (e - 1) * self.lift_max / y)
        binomial = ((1,), (1, 1), (1, 2, 1))
        return np.asarray(
            sum(
                a
                * b
                * of_u[i]
                * of_v[j]
                * polynomial(self.coefficients, u, v, (by[0] - i, by[1] - j))
                for i, a in enumerate(binomial[by[0]])
                for j, b in enumerate(binomial[by[1]])
            )
        )

    def running(self, inlet: np.ndarray) -> np.ndarray:
        """Return whether the machines run, which those without an inlet pressure do not."""
        return inlet > _MIN_RUNNING_PRESSURE

    def _point(self, flow: np.ndarray, inlet: np.ndarray, outlet: np.ndarray) -> np.ndarray:
        """Return the working point (u, v).

        Machines at rest have no working point, so they get the slopes at the centre.
        """
        running = self.running(inlet)
        point = np.array([flow / self.flow_max, (outlet - inlet) / self.lift_max])
        return np.where(running, point / np.where(running, inlet, 1.0), self.centre.T)

    def _directions(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """Return p_in times the derivatives of u and of v by flow, inlet and outlet."""
        zero, per_lift = np.zeros_like(u), 1 / self.lift_max
        return np.array([[1 / self.flow_max, -u, zero], [zero, -v - per_lift, per_lift]])

    def power(self, flow: np.ndarray, inlet: np.ndarray, outlet: np.ndarray) -> np.ndarray:
        return (self.gradient(flow, inlet, outlet) * [flow, inlet, outlet]).sum(axis=0)

    def gradient(self, flow: np.ndarray, inlet: np.ndarray, outlet: np.ndarray) -> np.ndarray:
        u, v = self._point(flow, inlet, outlet)
        by_u, by_v = self._directions(u, v)
        slopes = by_u * self.per_bar(u, v, (1, 0)) + by_v * self.per_bar(u, v, (0, 1))
        slopes[1] += self.per_bar(u, v)
        return slopes

    def hessian(self, flow: np.ndarray, inlet: np.ndarray, outlet: np.ndarray) -> np.ndarray:
        u, v = self._point(flow, inlet, outlet)
        uu, uv, vv = (self.per_bar(u, v, by) for by in ((2, 0), (1, 1), (0, 2)))
        curved = np.array([[uu, uv], [uv, vv]]) / np.where(self.running(inlet), inlet, np.inf)
        directions = self._directions(u, v)
        return np.einsum("aik,abk,bjk->kij", directions, curved, directions)


def overshoot(edges: np.ndarray, u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """Return the factor by which a station's point lies beyond what its map can reach.

    By recycling and throttling, a map reaches all that lies to the left of it and below it.
    """
    a, b, c = np.moveaxis(edges, -1, 0)
    limits = (a >= 0) & (b >= 0) & (c > 0)
    beyond = (a * u[..., None] + b * v[..., None]) / np.where(limits, c, np.inf)
    return np.maximum(beyond.max(axis=-1), np.maximum(u, v))


def serving_points(corners: np.ndarray, edges: np.ndarray, point: np.ndarray) -> np.ndarray:
    """Return points of a map that serve a station's `point` within its reach, on a new first axis.

    They are that point itself if it is inside, and points along each edge's part that has at least
    its flow and its ratio. Those that do not exist are NaN. u and v are on the last axis.
    """
    along, wanted = np.roll(corners, -1, axis=-2) - corners, point[..., None, :] - 1e-9 - corners
    share = wanted / np.where(along == 0, 1.0, along)
    first = np.where(along > 0, share, np.where((along == 0) & (wanted > 0), np.inf, 0.0))
    first, last = (
        first.max(axis=-1).clip(min=0),
        np.where(along < 0, share, 1.0).min(axis=-1).clip(max=1),
    )
    first, last = np.where(first <= last, [first, last], np.nan)
    share = np.linspace(first, last, 5)
    on_edges = np.moveaxis(corners + share[..., None] * along, -2, 0).reshape(-1, *point.shape)
    inside = ((edges[..., :2] * point[..., None, :]).sum(axis=-1) <= edges[..., 2]).all(axis=-1)
    return np.concatenate([np.where(inside[..., None], point, np.nan)[None], on_edges])
