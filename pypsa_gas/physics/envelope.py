"""Planes that enclose the friction law: the envelope of the paper's (20).

Divided by p, friction is the curve r·|r| of r = m / p on [a, b], and a plane through the
origin is the line `slope · r + offset`.
"""

from __future__ import annotations

import numpy as np

# The tangent at r > 0 meets the curve again at −r / TOUCH.
TOUCH = np.sqrt(2.0) - 1


def touching_points(a: np.ndarray, b: np.ndarray, planes: int) -> np.ndarray:
    """Return evenly spaced r (last axis) whose tangents stay below the curve on all of [a, b]."""
    start = np.where(a < 0, -TOUCH * a, a)
    return start[..., None] + (b - start)[..., None] * np.linspace(0.0, 1.0, planes)


def lower_planes(
    a: np.ndarray, b: np.ndarray, planes: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the planes below friction, r·|r| ≥ slope·r + offset on [a, b]: the paper's (20a).

    The three arrays are the slopes, the offsets and a mask of the planes in use.
    """
    r = touching_points(a, b, planes)
    # With uneven limits no tangent may stay below the curve; the chord then does.
    chord = (b <= np.where(a < 0, -TOUCH * a, a))[..., None]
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
