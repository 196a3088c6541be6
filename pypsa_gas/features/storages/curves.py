"""An operator's curve: the share of the greatest rate that is left at each fill."""

from __future__ import annotations

import json
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from pypsa_gas.features.compressors.envelopes import as_text

_GIVE_POINTS = "Give points of fill and share, such as [(0, 0.3), (0.4, 1)]."


def curve_as_text(value: Any, names: pd.Index) -> Any:
    """Return one curve, or a dict or a list with one for each of `names`, as the stored text.

    A curve is a list of points, a table of two columns, or the shares by fill.
    """
    if isinstance(value, dict | pd.Series):
        if not any(pd.api.types.is_number(own) for _, own in value.items()):
            return {name: curve_as_text(own, names) for name, own in value.items()}
        value = list(value.items())
    if (
        isinstance(value, list | tuple)
        and any(not _is_point(own) for own in value)
        and len(value) == len(names)
    ):
        return [curve_as_text(own, names[:0]) for own in value]
    return as_text(value)


def _is_point(value: Any) -> bool:
    return pd.api.types.is_number(value) or (
        pd.api.types.is_list_like(value)
        and all(map(pd.api.types.is_number, value))
        and not isinstance(value, dict)
    )


@lru_cache(maxsize=1024)
def lines(text: str) -> tuple[tuple[float, float], ...]:
    """Return a and b of the lines a + b·fill, the least of which is the curve.

    Before its first point and after its last, a curve is level. Raise a ValueError that has the
    remedy if the text is no curve.
    """
    try:
        points = np.array(json.loads(text or "[[0, 1]]"), dtype=float)
    except (TypeError, ValueError):
        raise ValueError(_GIVE_POINTS) from None
    if points.ndim != 2 or points.shape[1] != 2:
        raise ValueError(_GIVE_POINTS)
    if not ((points >= 0) & (points <= 1)).all():
        raise ValueError("Give fills and shares from 0 to 1: 40 % is 0.4.")
    fill, share = points[np.argsort(points[:, 0])].T
    if (np.diff(fill) == 0).any():
        raise ValueError("Give each fill only once.")
    share = np.interp(at := np.union1d(fill, [0.0, 1.0]), fill, share)
    slope = np.diff(share) / np.diff(at)
    for k in np.flatnonzero(np.diff(slope) > 1e-9):
        raise ValueError(
            f"It bends upwards at a fill of {at[k + 1]:g}, which a linear model cannot follow. "
            "Give points from fill 0 to 1 that lie below it and bend only downwards."
        )
    found = np.array([share[:-1] - slope * at[:-1], slope]).T.round(12)
    return tuple(dict.fromkeys(map(tuple, found.tolist())))
