"""Pressures within their limits, over time or for each node and corridor."""

from __future__ import annotations

from itertools import cycle, product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from pypsa_gas.errors import GasError, listed, require_choice
from pypsa_gas.plot.margins import MOST_NAMES, axis_title, marks, pressure_bands, pressure_ranges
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


def draw_pressures(view: View, nodes: Any, corridors: Any, ax: Axes | None, by: str | None) -> Axes:
    view.require_solution()
    nodes, corridors = _with_pressure(view, nodes, corridors)
    names = nodes.append(corridors)
    if by is None:
        by = "time" if len(names) <= len(COLOURS) and len(view.solved) > 1 else "node"
    require_choice("value of by", by, ("time", "node"))
    ax = axes(ax, 8 if len(names) <= 20 else 10, 4.4)
    (_by_time if by == "time" else _by_node)(ax, view, nodes, corridors)
    ax.set_ylabel("Pressure (bar)")
    ax.ticklabel_format(axis="y", useOffset=False)
    tidy(ax)
    return ax


def _with_pressure(view: View, nodes: Any, corridors: Any) -> tuple[pd.Index, pd.Index]:
    """Return the nodes and corridors to draw: those named, or else all that have a pressure."""
    hubs, built = view.nodes.index[view.is_hub], view.corridors.ever_built
    if nodes is None and corridors is None:
        if view.is_hub.all() and built.empty:
            raise GasError(
                "No corridor is built, so there is no pressure to draw. n.gas.plot.map() shows "
                "the candidates."
            )
        return view.nodes.index[~view.is_hub], built
    if nodes is None:
        nodes = hubs[:0]
    else:
        # Corridors pass here only to be told their own keyword.
        nodes = view.chosen("Node", nodes, view.nodes.index.union(view.corridors.names, sort=False))
    if len(wrong := nodes.difference(view.nodes.index)):
        raise GasError(f"nodes holds the corridor {listed(wrong)}. Give it as corridors=.")
    if len(wrong := nodes.intersection(hubs)):
        raise GasError(
            f"Node {listed(wrong)} has no pressure, since only corridors meet there. Name those "
            "with corridors=."
        )
    corridors = built[:0] if corridors is None else view.chosen("Corridor", corridors)
    if len(wrong := corridors.difference(built)):
        raise GasError(
            f"Corridor {listed(wrong)} is not built, so it has no pressure. Leave it out."
        )
    return nodes, corridors


def _by_time(ax: Axes, view: View, nodes: pd.Index, corridors: pd.Index) -> None:
    times, handles, names = view.times, [], nodes.append(corridors)
    lowest, highest, *limits = pressure_bands(view, nodes, corridors)
    # A node and a corridor may share a name, so columns go by position.
    for k, (name, (dash, colour)) in enumerate(zip(names, cycle(product(("-", "-."), COLOURS)))):
        style = {"color": colour, "ls": dash, "lw": 2, "zorder": 3}
        handles.append(times.line(ax, lowest.iloc[:, k], label=label(name), **style))
        if k >= len(nodes):
            times.line(ax, highest.iloc[:, k], **style)
            band = times.values(lowest.iloc[:, k]), times.values(highest.iloc[:, k])
            ax.fill_between(times.x, *band, color=colour, alpha=0.2, lw=0)
    for limit, dash, text in zip(limits, ("--", ":"), ("Minimum", "Maximum"), strict=True):
        sharing: dict[bytes, list[Line2D]] = {}
        for (_, own), line in zip(limit.items(), handles, strict=False):
            drawn = times.line(ax, own, color=line.get_color(), ls=dash, lw=1.2, marker="")
            sharing.setdefault(own.to_numpy().tobytes(), []).append(drawn)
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


def _by_node(ax: Axes, view: View, nodes: pd.Index, corridors: pd.Index) -> None:
    table = pressure_ranges(view, nodes, corridors)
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
    text = "Pressure, lowest to highest" if len(view.solved) > 1 or len(corridors) else "Pressure"
    handles: list[Any] = [Patch(color=PALE, label="Allowed"), Patch(color=BLUE, label=text)]
    for what, marker, colour in (("at", "o", ORANGE), ("beyond", "X", RED)):
        at, pressure = marks(table, what)
        if len(at):
            style: dict[str, Any] = {"mfc": colour, "mec": INK, "mew": 0.5, "ms": 7 if named else 5}
            handles += ax.plot(at, pressure, marker, label=f"{what.title()} a limit", **style)
    ax.set_xlabel(axis_title(len(nodes), len(corridors)))
    ax.use_sticky_edges = False
    ax.margins(x=0.01, y=0.04)
    legend_above(ax, handles)
