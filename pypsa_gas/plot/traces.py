"""The parts from which the plotly map is made."""

from __future__ import annotations

from typing import Any

import numpy as np

Trace = dict[str, Any]


def at(points: np.ndarray, **trace: Any) -> Trace:
    return {"type": "scatter", "mode": "markers", "x": points.real, "y": points.imag} | trace


def broken(paths: np.ndarray) -> np.ndarray:
    """Return the points of all paths in a row, with a gap after each."""
    return np.column_stack([paths, np.full(len(paths), complex(np.nan, np.nan))]).ravel()


def angles(along: np.ndarray) -> np.ndarray:
    """Return the angles of markers that point `along`. Plotly turns them clockwise from the top."""
    return ((270 - np.degrees(np.angle(along))) % 360 - 180).round().astype("i2")


def colour_axis(title: str, colours: Any, limits: tuple[float, float]) -> dict[str, Any]:
    bar = {"title": {"text": title, "side": "right"}, "thickness": 14, "len": 0.85}
    return {"colorscale": colours, "cmin": limits[0], "cmax": limits[1], "colorbar": bar}
