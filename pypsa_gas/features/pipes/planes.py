"""The bounds on flow that follow from pressure limits, and the planes of the paper's (20) in them.

Divided by p, friction is the curve r·|r| of r = m / p on [a, b], and a plane through the
origin is the line `slope · r + offset`.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pypsa_gas.physics.segments import Segments


@dataclass(frozen=True)
class Bounds:
    """The limits of flow, of friction loss and of the ratio of flow to pressure.

    Arrays are steps by segments. In order, the fields are M⁻, M⁺, Γ⁻ and Γ⁺ of the paper, and a and
    b of this module.
    """

    flow_min: np.ndarray  # kg/s
    flow_max: np.ndarray
    loss_min: np.ndarray  # bar
    loss_max: np.ndarray
    ratio_min: np.ndarray  # of flow to pressure
    ratio_max: np.ndarray


def one_way(
    resistance: np.ndarray,
    incline: np.ndarray,
    upstream: tuple[np.ndarray, np.ndarray],
    downstream: tuple[np.ndarray, np.ndarray],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the largest flow, friction loss and ratio m/p in one direction.

    `upstream` and `downstream` hold the lowest and the highest pressure at each end.
    """
    high, low = upstream[1], downstream[0]
    mean = (high + low) / 2
    loss = np.maximum(high - low - incline * mean, 0.0)
    # Flow grows with loss · pressure. Downhill, that product peaks at a downstream pressure
    # which can lie above a very low minimum.
    peak = np.clip(-incline * high / (2 + incline), low, downstream[1])
    mean_at_peak = (high + peak) / 2
    product = np.maximum(high - peak - incline * mean_at_peak, 0.0) * mean_at_peak
    return np.sqrt(product / resistance), loss, np.sqrt(loss / mean / resistance)


def bounds_from_limits(
    segments: Segments,
    p_min: np.ndarray,
    p_max: np.ndarray,
    lightest: np.ndarray | float = 1.0,
    heaviest: np.ndarray | float = 1.0,
) -> Bounds:
    """Return the bounds of every segment, given the pressure limits of every point (last axis).

    For a blend, give the range of its density over that of the own gas. The flows are then
    volumes, and the losses those of the same volume of the own gas.
    """
    at_i = p_min[..., segments.i], p_max[..., segments.i]
    at_j = p_min[..., segments.j], p_max[..., segments.j]
    least, most = np.sort([segments.incline * lightest, segments.incline * heaviest], axis=0)
    flow_max, loss_max, b = one_way(segments.resistance * lightest, least, at_i, at_j)
    flow_min, loss_min, a = one_way(segments.resistance * lightest, -most, at_j, at_i)
    return Bounds(-flow_min, flow_max, -loss_min / lightest, loss_max / lightest, -a, b)


# The tangent at r > 0 meets the curve again at −r / TOUCH.
TANGENT_RATIO = np.sqrt(2.0) - 1


def tangent_points(a: np.ndarray, b: np.ndarray, planes: int) -> np.ndarray:
    """Return evenly spaced r (last axis) whose tangents stay below the curve on all of [a, b]."""
    start = np.where(a < 0, -TANGENT_RATIO * a, a)
    return start[..., None] + (b - start)[..., None] * np.linspace(0.0, 1.0, planes)


def lower_planes(
    a: np.ndarray, b: np.ndarray, planes: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the planes below friction, r·|r| ≥ slope·r + offset on [a, b]: the paper's (20a).

    The three arrays are the slopes, the offsets and a mask of the planes in use.
    """
    r = tangent_points(a, b, planes)
    # With uneven limits no tangent may stay below the curve; the chord then does.
    chord = (b <= np.where(a < 0, -TANGENT_RATIO * a, a))[..., None]
    width = b - a
    chord_slope = np.where(
        width > 0, (b * np.abs(b) - a * np.abs(a)) / np.where(width > 0, width, 1.0), 2 * np.abs(a)
    )
    slope = np.where(chord, chord_slope[..., None], 2 * r)
    offset = np.where(chord, (a * np.abs(a) - chord_slope * a)[..., None], -(r**2))
    return slope, offset, ~chord | (np.arange(planes) == 0)


def upper_planes(
    a: np.ndarray, b: np.ndarray, planes: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the planes above friction, r·|r| ≤ slope·r + offset on [a, b]: the paper's (20b).

    The curve is odd, so they are the mirror images of those from `lower_planes`.
    """
    slope, offset, used = lower_planes(-b, -a, planes)
    return slope, -offset, used


def enclosing_planes(
    ratio_min: np.ndarray, ratio_max: np.ndarray, count: int
) -> Iterator[tuple[str, np.ndarray, np.ndarray, np.ndarray]]:
    """Yield the planes below friction and those above it: the paper's (20a) and (20b).

    Each side comes with its sign, its factors on m and on p, and whether each plane is used.
    """
    for sign, side in ((">=", lower_planes), ("<=", upper_planes)):
        yield sign, *side(ratio_min, ratio_max, count)


def error_scales(bounds: Bounds, pressure: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Γ⁺ and |Γ⁻|, the largest friction losses, by which (21) divides the error.

    A direction in which no gas can flow takes the scale of the other. If gas can flow in neither,
    both take a small share of `pressure`.
    """
    widest = np.maximum(bounds.loss_max, -bounds.loss_min)
    tiny = 1e-6 * pressure
    fallback = np.where(widest > tiny, widest, 1e-3 * pressure)
    return (
        np.where(bounds.loss_max > tiny, bounds.loss_max, fallback),
        np.where(-bounds.loss_min > tiny, -bounds.loss_min, fallback),
    )
