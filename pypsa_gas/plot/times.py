"""A time axis for any kind of snapshots."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pypsa_gas.plot.style import label

# This stands in for the position of a snapshot where a line must break.
GAP = -1


def snapshot_label(snapshot: Any) -> str:
    """Return a snapshot of any kind as short text."""
    if isinstance(snapshot, tuple):
        return ", ".join(map(snapshot_label, snapshot))
    if isinstance(snapshot, pd.Timestamp):
        return f"{snapshot:%Y-%m-%d %H:%M:%S}".removesuffix(":00")
    return str(snapshot)


@dataclass(frozen=True)
class TimeAxis:
    """The solved snapshots, with a gap wherever a line through them must break.

    Dates in order are drawn as dates, and anything else by its position among the snapshots.
    """

    snapshots: pd.Index
    rows: np.ndarray  # positions among the snapshots, or GAP
    x: np.ndarray

    @classmethod
    def of(cls, snapshots: pd.Index, solved: np.ndarray) -> TimeAxis:
        """Return the axis for the snapshots at the positions `solved`."""
        apart = np.diff(solved) > 1
        if isinstance(snapshots, pd.MultiIndex):
            apart |= np.diff(snapshots.codes[0][solved]) != 0
        dated = isinstance(snapshots, pd.DatetimeIndex) and snapshots.is_monotonic_increasing
        x = snapshots.to_numpy()[solved] if dated and len(solved) > 1 else solved
        gaps = np.flatnonzero(apart) + 1
        return cls(snapshots, np.insert(solved, gaps, GAP), np.insert(x, gaps, x[gaps - 1]))

    @property
    def dated(self) -> bool:
        return self.x.dtype.kind == "M"

    @property
    def title(self) -> str:
        return "Time" if self.dated else "Snapshot"

    @property
    def isolated(self) -> np.ndarray:
        """Whether each point lacks a neighbour, so that a line would not show it."""
        gap = np.pad(self.rows == GAP, 1, constant_values=True)
        return ~gap[1:-1] & gap[:-2] & gap[2:]

    def values(self, series: pd.Series) -> np.ndarray:
        """Return a series at the solved snapshots, with NaN in the gaps."""
        return np.where(self.rows == GAP, np.nan, series.to_numpy(dtype=float)[self.rows])

    def ticks(self) -> tuple[np.ndarray, list[str]]:
        """Return positions and labels for an axis without dates. Longer labels get fewer ticks."""
        first, last = self.rows[0], self.rows[-1]
        max_ticks = np.clip(70 // (len(snapshot_label(self.snapshots[last])) + 4), 2, 12)
        rows = np.arange(first, last + 1, -(-(last - first + 1) // max_ticks))
        return rows, [snapshot_label(snapshot) for snapshot in self.snapshots[rows]]

    def line(self, ax: Any, series: pd.Series, **style: Any) -> Any:
        """Draw a series in matplotlib, with a marker on each point that has no neighbour."""
        if self.isolated.any():
            style = {"marker": "o", "markevery": list(self.isolated)} | style
        return ax.plot(self.x, self.values(series), **style)[0]

    def label_axis(self, axis: Any) -> None:
        """Put ticks and a title on a matplotlib axis."""
        from matplotlib import dates

        axis.set_label_text(self.title)
        if self.dated:
            locator = dates.AutoDateLocator(minticks=3, maxticks=9)
            axis.set_major_locator(locator)
            axis.set_major_formatter(dates.ConciseDateFormatter(locator))
        else:
            rows, labels = self.ticks()
            axis.set_ticks(rows, [label(text) for text in labels])
