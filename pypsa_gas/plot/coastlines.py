"""Natural Earth's coastlines and borders behind a map, if cartopy can supply them."""

from __future__ import annotations

import logging
import warnings
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.collections import LineCollection

from pypsa_gas.errors import GasError, listed
from pypsa_gas.plot.style import GREY

if TYPE_CHECKING:
    from matplotlib.axes import Axes

logger = logging.getLogger(__name__)

RESOLUTIONS = ("10m", "50m", "110m")


def resolution_of(geomap: Any, by_default: bool) -> str | None:
    """Return the resolution that `geomap` asks for, or None for no coastlines."""
    if geomap is None or isinstance(geomap, bool | np.bool_):
        return "50m" if (by_default if geomap is None else geomap) else None
    if not isinstance(geomap, str) or geomap not in RESOLUTIONS:
        raise GasError(f"geomap is {geomap!r}. Give True, False or one of {listed(RESOLUTIONS)}.")
    return geomap


def draw_coastlines(ax: Axes, resolution: str) -> None:
    """Draw coastlines and borders in plain degrees, so that any `ax` will do."""
    for name, lines in _outlines(resolution).items():
        outlines = LineCollection(lines, colors=GREY, linewidths=0.4, zorder=0, label=name)
        ax.add_collection(outlines, autolim=False)


@cache
def _outlines(resolution: str) -> dict[str, list[np.ndarray]]:
    """Return the lines of coasts and borders, or none if they cannot be loaded.

    A failure is cached too, so that only the first map waits for a download.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            from cartopy import feature

            return {
                name: [
                    np.asarray(line.coords)[:, :2]
                    for shape in source.with_scale(resolution).geometries()
                    for line in getattr(shape, "geoms", [shape])
                ]
                for name, source in (("Coasts", feature.COASTLINE), ("Borders", feature.BORDERS))
            }
    except Exception as error:  # A download or a damaged file can fail in many ways.
        logger.info("The map has no coastlines, which need cartopy and its data: %s", error)
        return {}
