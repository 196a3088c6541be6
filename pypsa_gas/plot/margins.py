"""How close each node comes to its pressure limits."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pypsa_gas.plot.view import View

TOLERANCE = 1e-3  # of the limit, as in a replay
MOST_NAMES = 50


def pressure_ranges(view: View, nodes: pd.Index) -> pd.DataFrame:
    """Over the solved snapshots, by node: `low`, `high`, the widest `min` and `max`, and more.

    `above_min` is the least margin in bar. `at_min` is the pressure at which a node touches its
    minimum, and `beyond_min` the one at which it breaks it most, or NaN; likewise for `max`.
    """
    view.require_solution()
    pressure, low, high = (
        frame[nodes].to_numpy()[view.solved] for frame in (view.pressure, *view.limits)
    )
    table = pd.DataFrame(
        {
            "low": np.fmin.reduce(pressure),
            "high": np.fmax.reduce(pressure),
            "min": low.min(axis=0),
            "max": high.max(axis=0),
            "above_min": np.fmin.reduce(pressure - low),
        },
        index=nodes,
    )
    for side, excess in (("min", 1 - pressure / low), ("max", pressure / high - 1)):
        worst = np.nan_to_num(excess, nan=-np.inf).argmax(axis=0), np.arange(len(nodes))
        table[f"at_{side}"] = np.where(np.abs(excess[worst]) <= TOLERANCE, pressure[worst], np.nan)
        table[f"beyond_{side}"] = np.where(excess[worst] > TOLERANCE, pressure[worst], np.nan)
    # Without names to look up, an order by pressure shows the network's levels.
    return table if len(table) <= MOST_NAMES else table.sort_values("low", kind="stable")


def marks(table: pd.DataFrame, what: str) -> tuple[np.ndarray, np.ndarray]:
    """Positions in `table` and pressures of the nodes that are `"at"` or `"beyond"` a limit."""
    pressure = table[[f"{what}_min", f"{what}_max"]].to_numpy()
    found = np.isfinite(pressure)
    return np.nonzero(found)[0], pressure[found]
