"""A compressor's `envelope`: the text that stores it, and the configurations that it lists."""

from __future__ import annotations

import json
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import ConvexHull, QhullError

from pypsa_gas.errors import suggest
from pypsa_gas.features.compressors.map_fits import fitted
from pypsa_gas.features.compressors.maps import edges_of, polynomial

KEYS = ("name", "corners", "efficiency", "power_max", "no_load", "heat_rate")
# A corner may lie this far inside the others, as a share of the map's extent.
DENT = 0.02
# In m³/s. The largest station of the German grid takes in less than a tenth of this.
MAX_FLOW = 1000.0
_CORNERS = (
    "Give three or more corners as (inlet m³/s, ratio), such as [(1, 1.1), (4, 1.1), (2, 1.5)]"
)


class BadEnvelope(ValueError):
    """An error in an envelope. Its message says what is wrong and what to do, but not where."""


@dataclass(frozen=True)
class Configuration:
    """One way to run a station's machines. Points are shares of its extent: see `maps.py`."""

    name: str
    extent: np.ndarray  # the largest Q in m³/s, and the largest ratio less 1
    corners: np.ndarray  # against the clock
    loss: np.ndarray  # the polynomial of 1/efficiency
    load: np.ndarray  # that of 1/(efficiency·power_max), or zeros without such a limit
    no_load: float  # times the station's fuel_no_load
    heat_rate: float  # times the station's fuel for each MW


def is_one_envelope(value: Any) -> bool:
    """Tell an envelope from a collection with one for each station."""
    if isinstance(value, dict):
        return "corners" in value
    if isinstance(value, pd.DataFrame):
        return True
    if not isinstance(value, list | tuple | np.ndarray) or not len(value):
        return not isinstance(value, pd.Series)
    first = value[0]
    if isinstance(first, list | tuple | np.ndarray) and len(first):
        return not pd.api.types.is_list_like(first[0])
    return not (first is None or isinstance(first, str))


def as_text(value: Any) -> str:
    """Return lists, arrays and dictionaries as JSON, which all of PyPSA's files can hold."""
    if isinstance(value, str):
        return value
    if value is None or (isinstance(value, float) and np.isnan(value)):
        return ""

    def plain(part: Any) -> Any:
        return np.asarray(part).tolist() if hasattr(part, "shape") else str(part)

    return json.dumps(value, default=plain, separators=(",", ":"))


@lru_cache(maxsize=1024)
def configurations(text: str, efficiency: float) -> tuple[Configuration, ...]:
    """Read an envelope. `efficiency` holds wherever it gives none."""
    try:
        given = json.loads(text)
    except ValueError:
        raise BadEnvelope(f"{text[:40]!r} is no list. {_CORNERS}.") from None
    given = [given] if isinstance(given, dict) else given
    if not (isinstance(given, list) and given and all(isinstance(one, dict) for one in given)):
        given = [{"corners": given}]
    found = []
    for position, one in enumerate(given):
        try:
            found.append(_configuration({"name": position} | one, efficiency))
        except BadEnvelope as error:
            place = f"in configuration {one.get('name', position)!r}, " * (len(given) > 1)
            raise BadEnvelope(f"{place}{error}") from None
    return tuple(found)


def _configuration(given: dict[str, Any], efficiency: float) -> Configuration:
    for key in given.keys() - KEYS:
        raise BadEnvelope(f"{key!r} is unknown. {suggest(key, KEYS)}")
    points = _rows(given.get("corners"), "corners", 2, _CORNERS)
    extent = points.max(axis=0) - [0, 1]
    corners = _hull(points, extent)

    def surface(key: str, most: float, factor: np.ndarray, default: float) -> np.ndarray:
        """Return the polynomial of `factor` over this key's value."""
        remedy = f"Give one number, or rows of (inlet m³/s, ratio, {key}) from all over the map"
        value = given.get(key, default)
        if isinstance(value, int | float) and 0 < value <= most:
            return factor / value
        rows = _rows(value if isinstance(value, list) else [[1, 1, value]], key, 3, remedy)
        for wrong in rows[(rows[:, 2] <= 0) | (rows[:, 2] > most), 2]:
            limit = f" and at most {most:g}" * (most < np.inf)
            raise BadEnvelope(f"{key} is {wrong:g}. Keep it above 0{limit}.")
        at = (rows[:, :2] - [0, 1]) / extent
        above = polynomial(factor, *at.T)
        # A limit must hold at every point that is given, whatever the fit of efficiency missed.
        if key == "power_max" and np.shape(exact := given.get("efficiency", [])) == rows.shape:
            above = np.where(
                (np.array(exact) == rows)[:, :2].all(axis=1), 1 / np.array(exact)[:, 2], above
            )
        return fitted(at, above / rows[:, 2], corners, key == "power_max")

    loss = surface("efficiency", 1.0, fitted(corners[:1], np.ones(1), corners), efficiency)
    load = surface("power_max", np.inf, loss, np.inf)
    factors = {key: given.get(key, 1.0) for key in ("no_load", "heat_rate")}
    for key, value in factors.items():
        if not (isinstance(value, int | float) and 0 <= value < np.inf):
            raise BadEnvelope(f"{key} is {value!r}. Give a factor of 0 or more.")
    return Configuration(str(given["name"]), extent, corners, loss, load, **factors)


def _rows(value: Any, key: str, width: int, remedy: str) -> np.ndarray:
    try:
        rows = np.array(value, dtype=float)
    except (TypeError, ValueError):
        rows = np.empty(0)
    if rows.ndim != 2 or rows.shape[1] != width or not np.isfinite(rows).all():
        raise BadEnvelope(f"{key} is {json.dumps(value)[:60]}. {remedy}.")
    for flow, ratio, *_ in rows[(rows[:, 0] < 0) | (rows[:, 1] < 1)]:
        raise BadEnvelope(
            f"{key} has the point ({flow:g}, {ratio:g}). Give the inlet m³/s first, 0 or more, and "
            "then the ratio, 1 or more."
        )
    for flow in rows[rows[:, 0] > MAX_FLOW, 0]:
        raise BadEnvelope(
            f"{key} has a flow of {flow:g} m³/s, which no station takes in. Give the volume at the "
            "inlet's pressure, and divide m³/h by 3,600."
        )
    return rows


def _hull(points: np.ndarray, extent: np.ndarray) -> np.ndarray:
    shares = (points - [0, 1]) / np.where(extent > 0, extent, 1.0)
    try:
        corners = shares[ConvexHull(shares).vertices]
    except QhullError:
        raise BadEnvelope(f"the corners enclose no area. {_CORNERS}.") from None
    edges = edges_of(corners)
    depth = (edges[:, 2] - shares @ edges[:, :2].T).min(axis=1)
    for flow, ratio in points[depth > DENT]:
        raise BadEnvelope(
            f"the corner ({flow:g}, {ratio:g}) lies inside the others. Give a convex shape within "
            "the map, or several as configurations: [{'corners': …}, {'corners': …}]."
        )
    return corners
