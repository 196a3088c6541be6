"""Pressures within their limits, over time or node by node."""

from __future__ import annotations

from itertools import cycle, product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from pypsa_gas.errors import require_choice
from pypsa_gas.plot.margins import MOST_NAMES, marks, pressure_ranges
from pypsa_gas.plot.style import (
    BLUE,
    COLOURS,
    INK,
    ORANGE,
    PALE,
    RED,
    axes,
    label,
    legend_above,
    tidy,
)
from pypsa_gas.plot.view import View

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_pressures(view: View, nodes: Any, ax: Axes | None, by: str | None) -> Axes:
    view.require_solution()
    names = view.chosen("Node", nodes)
    if by is None:
        by = "time" if len(names) <= len(COLOURS) and len(view.solved) > 1 else "node"
    require_choice("value of by", by, ("time", "node"))
    ax = axes(ax, 8 if len(names) <= 20 else 10, 4.4)
    (_by_time if by == "time" else _by_node)(ax, view, names)
    ax.set_ylabel("Pressure (bar)")
    ax.ticklabel_format(axis="y", useOffset=False)
    tidy(ax)
    return ax


def _by_time(ax: Axes, view: View, names: pd.Index) -> None:
    times, handles = view.times, []
    for name, (dash, colour) in zip(names, cycle(product(("-", "-."), COLOURS))):
        style = {"color": colour, "ls": dash, "lw": 2, "label": label(name), "zorder": 3}
        handles.append(times.line(ax, view.pressure[name], **style))
    for limit, dash, text in zip(view.limits, ("--", ":"), ("Minimum", "Maximum"), strict=True):
        sharing: dict[bytes, list[Line2D]] = {}
        for name, line in zip(names, handles, strict=False):
            drawn = times.line(ax, limit[name], color=line.get_color(), ls=dash, lw=1.2, marker="")
            sharing.setdefault(limit[name].to_numpy().tobytes(), []).append(drawn)
            if times.alone.any():
                drawn.set(marker="_", markersize=14)
        # Only the last colour would show, and claim the limit for one node.
        for lines in sharing.values():
            if len(lines) > 1:
                lines[-1].set_color(INK)
        handles.append(Line2D([], [], color=INK, ls=dash, lw=1.2, label=text))
    times.mark(ax.xaxis)
    ax.margins(x=0.01)
    legend_above(ax, handles)


def _by_node(ax: Axes, view: View, names: pd.Index) -> None:
    table = pressure_ranges(view, names)
    x, named = np.arange(len(table)), len(table) <= MOST_NAMES
    if named:
        ax.bar(x, table["max"] - table["min"], 0.75, table["min"], color=PALE)
        ax.set_xticks(x, [label(name) for name in table.index], fontsize="small")
        ax.tick_params(axis="x", rotation=90 if table.index.str.len().max() * len(x) > 70 else 0)
    else:
        ax.fill_between(x, table["min"], table["max"], step="mid", color=PALE, lw=0)
    width = float(np.clip(250 / len(x), 1, 12))
    ax.vlines(x, table.low, table.high, color=BLUE, lw=width, label="Pressure")
    # A pressure that never changes has no height.
    ends = np.append(table.low, table.high)
    ax.plot(np.tile(x, 2), ends, "_", color=BLUE, ms=max(width, 2), mew=2)
    text = "Pressure, lowest to highest" if len(view.solved) > 1 else "Pressure"
    handles: list[Any] = [Patch(color=PALE, label="Allowed"), Patch(color=BLUE, label=text)]
    for what, marker, colour in (("at", "o", ORANGE), ("beyond", "X", RED)):
        at, pressure = marks(table, what)
        if len(at):
            style: dict[str, Any] = {"mfc": colour, "mec": INK, "mew": 0.5, "ms": 7 if named else 5}
            handles += ax.plot(at, pressure, marker, label=f"{what.title()} a limit", **style)
    ax.set_xlabel("Node" if named else f"{len(x):,} nodes, in the order of their lowest pressure")
    ax.use_sticky_edges = False
    ax.margins(x=0.01, y=0.04)
    legend_above(ax, handles)
