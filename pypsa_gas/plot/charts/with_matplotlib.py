"""Drawing a chart with matplotlib."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from pypsa_gas.plot.charts.described import RangeChart, TimeChart
from pypsa_gas.plot.style import (
    BLUE,
    INK,
    PALE,
    axes,
    for_matplotlib,
    label,
    legend_above,
    style_axes,
)

DASHES = {"solid": "-", "dashdot": "-.", "dash": "--", "dot": ":"}
SYMBOLS = {"circle": "o", "x": "X"}


def draw(chart: TimeChart | RangeChart, ax: Axes | None) -> Axes:
    """Draw a chart on `ax`, or on a new figure."""
    ax = axes(ax, 10 if isinstance(chart, RangeChart) and len(chart.table) > 20 else 8, 4.2)
    style_axes(ax)
    handles = _ranges(chart, ax) if isinstance(chart, RangeChart) else _over_time(chart, ax)
    ax.set_ylabel(chart.title)
    ax.ticklabel_format(axis="y", useOffset=False, style="plain")
    legend_above(ax, handles, 3 if max(len(h.get_label()) for h in handles) > 27 else 4)
    return ax


def _over_time(chart: TimeChart, ax: Axes) -> list[Any]:
    """Draw the curves of a chart, and return their legend entries."""
    times, handles = chart.times, []
    for curve in chart.curves:
        style: dict[str, Any] = {"color": curve.colour, "ls": DASHES[curve.dash], "lw": curve.width}
        style["label"] = for_matplotlib(curve.name)
        if curve.dash in ("dash", "dot"):
            style |= {
                "marker": "_" if times.isolated.any() else "",
                "markersize": 14,
                "zorder": 1.9,
            }
        line = (
            Line2D([], [], **style)
            if curve.values is None
            else times.line(ax, curve.values, **style)
        )
        handles += [line] * bool(curve.name)
        if curve.band:
            low, high = map(times.values, curve.band)
            ax.fill_between(times.x, low, high, color=curve.colour, alpha=0.2, lw=0)
    if chart.range:
        ax.set_ylim(chart.range)
    if chart.stacked:
        handles += _stacked(chart, ax)
    if chart.beside:
        unit, factor = chart.beside
        second = ax.secondary_yaxis(
            -0.14, (lambda x: np.multiply(x, factor), lambda x: np.divide(x, factor))
        )
        second.set_ylabel(f"{chart.quantity} ({unit})")
        second.ticklabel_format(axis="y", useOffset=False, style="plain")
    times.label_axis(ax.xaxis)
    ax.margins(x=0.01)
    return handles


def _stacked(chart: TimeChart, ax: Axes) -> list[Any]:
    """Draw the stacked areas on a second axis, and return their legend entries."""
    times, twin, handles = chart.times, ax.twinx(), []
    for area in chart.stacked:
        base, top = map(times.values, area.band or ())
        style: dict[str, Any] = {"color": area.colour, "alpha": 0.45}
        name = for_matplotlib(area.name)
        handles.append(twin.fill_between(times.x, base, top, lw=0, label=name, **style))
        twin.vlines(
            times.x[times.isolated], base[times.isolated], top[times.isolated], lw=14, **style
        )
    twin.set_ylabel(chart.second_axis)
    twin.set_ylim(bottom=0)
    twin.margins(x=0.01)
    twin.spines["top"].set_visible(False)
    # A twin is drawn last, and would veil the lines.
    ax.set_zorder(twin.get_zorder() + 1)
    ax.patch.set_visible(False)
    ax.grid(False)
    return handles


def _ranges(chart: RangeChart, ax: Axes) -> list[Any]:
    """Draw the bars of pressures and limits, and return their legend entries."""
    table, x = chart.table, np.arange(len(chart.table))
    if chart.named:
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
    handles: list[Any] = [Patch(color=PALE, label="Allowed"), Patch(color=BLUE, label=chart.name)]
    for name, symbol, colour, at, pressure in chart.marks():
        style: dict[str, Any] = {"mfc": colour, "mec": INK, "mew": 0.5, "ms": 5 + 2 * chart.named}
        handles += ax.plot(at, pressure, SYMBOLS[symbol], label=name, **style)
    ax.set_xlabel(chart.along)
    ax.use_sticky_edges = False
    ax.margins(x=0.01, y=0.04)
    return handles
