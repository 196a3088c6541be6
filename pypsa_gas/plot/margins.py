"""How close each node and corridor comes to its pressure limits."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pypsa_gas.plot.view import View

# A pressure within this share of a limit counts as at that limit, as in a replay.
TOLERANCE = 1e-3
# Up to this many nodes and corridors are named along the axis.
MOST_NAMES = 50


def pressure_bands(view: View, nodes: pd.Index, corridors: pd.Index) -> list[pd.DataFrame]:
    """Return the lowest and highest pressures, and their lower and upper limits.

    Each table is snapshots by nodes and corridors.
    """
    of_nodes = view.pressure, view.pressure, *view.limits
    of_corridors = (
        *map(view.corridors.series, ("pressure_low", "pressure_high")),
        *view.corridors.limits,
    )
    return [
        pd.concat([at_nodes[nodes], along[corridors]], axis=1)
        for at_nodes, along in zip(of_nodes, of_corridors, strict=True)
    ]


def axis_title(nodes: int, corridors: int) -> str:
    """Return the axis title for a table of `pressure_ranges` with so many nodes and corridors."""
    counts = {noun: count for noun, count in (("node", nodes), ("corridor", corridors)) if count}
    if nodes + corridors <= MOST_NAMES:
        return " or ".join(counts).capitalize()
    counted = " and ".join(f"{count:,} {noun}{'s' * (count > 1)}" for noun, count in counts.items())
    return f"{counted}, in the order of their lowest pressure"


def pressure_ranges(view: View, nodes: pd.Index, corridors: pd.Index) -> pd.DataFrame:
    """Return the range of pressure of each node and corridor over the solved snapshots.

    `low` and `high` are the extremes of the pressure, and `min` and `max` its widest limits.
    `above_min` is the least margin in bar. `at_min` is the pressure at which a node touches its
    minimum, and `beyond_min` the one at which it breaks it most, or NaN; likewise for `max`.
    """
    view.require_solution()
    lowest, highest, low, high = (
        frame.to_numpy()[view.solved] for frame in pressure_bands(view, nodes, corridors)
    )
    table = pd.DataFrame(
        {
            "low": np.fmin.reduce(lowest),
            "high": np.fmax.reduce(highest),
            "min": low.min(axis=0),
            "max": high.max(axis=0),
            "above_min": np.fmin.reduce(lowest - low),
        },
        index=nodes.append(corridors),
    )
    for side, pressure, excess in (
        ("min", lowest, 1 - lowest / low),
        ("max", highest, highest / high - 1),
    ):
        worst = np.nan_to_num(excess, nan=-np.inf).argmax(axis=0), np.arange(len(table))
        table[f"at_{side}"] = np.where(np.abs(excess[worst]) <= TOLERANCE, pressure[worst], np.nan)
        table[f"beyond_{side}"] = np.where(excess[worst] > TOLERANCE, pressure[worst], np.nan)
    # Without names to look up, an order by pressure shows the network's levels.
    return table if len(table) <= MOST_NAMES else table.sort_values("low", kind="stable")


def marks(table: pd.DataFrame, what: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions in `table` and the pressures of nodes `"at"` or `"beyond"` a limit."""
    pressure = table[[f"{what}_min", f"{what}_max"]].to_numpy()
    found = np.isfinite(pressure)
    return np.nonzero(found)[0], pressure[found]
