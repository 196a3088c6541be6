"""Drawing a chart with plotly."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go
from matplotlib.ticker import MaxNLocator

from pypsa_gas.plot.charts.described import Curve, RangeChart, TimeChart
from pypsa_gas.plot.style import BLUE, INK, PALE, for_plotly, plotly_layout, short
from pypsa_gas.plot.times import TimeAxis, snapshot_label

# A series with more points than this is thinned before it is drawn.
MAX_POINTS = 1000


def draw(chart: TimeChart | RangeChart) -> go.Figure:
    """Return a chart as a plotly figure."""
    return _ranges(chart) if isinstance(chart, RangeChart) else _over_time(chart)


def _over_time(chart: TimeChart) -> go.Figure:
    times = chart.times
    axis: dict[str, Any] = {"title": times.title}
    if not times.dated:
        rows, labels = times.ticks()
        axis |= {"tickvals": rows, "ticktext": [for_plotly(text) for text in labels]}
    figure = _figure(axis, chart.title).update_yaxes(range=chart.range)
    if chart.from_zero:
        figure.update_yaxes(rangemode="tozero", zeroline=True, zerolinecolor=INK)
    for area in chart.areas:
        band, line = _traces(times, area, chart.unit, on_top=True, opacity=0.75)
        figure.add_traces(
            [band.update(name=line.name, showlegend=True), line.update(showlegend=False)]
        )
    for curve in chart.curves:
        figure.add_traces(_traces(times, curve, chart.unit))
    if chart.beside:
        figure.update_yaxes(_in_both_units(chart, *chart.beside)).update_layout(height=440)
    if chart.stacked:
        # The overlaying axis is drawn on top, so that one takes the curves.
        figure.update_traces(yaxis="y2")
        figure.update_layout(yaxis2=figure.layout.yaxis.to_plotly_json(), margin_r=70)
        figure.update_layout(
            yaxis2={
                "overlaying": "y",
                "showgrid": False,
                "tickmode": "array" if chart.beside else "auto",
            },
            yaxis={"title": chart.second_axis, "side": "right", "rangemode": "tozero"},
        )
        figure.layout.yaxis.update(range=None, tickvals=None, ticktext=None)
    for area in chart.stacked:
        figure.add_traces(_traces(times, area, "MW", on_top=True, opacity=0.15))
    return figure


def _in_both_units(chart: TimeChart, unit: str, factor: float) -> dict[str, Any]:
    """Return the title and the ticks of an axis that has the second unit below the first."""
    series = [
        own for curve in (*chart.curves, *chart.areas) for own in curve.band or [curve.values]
    ]
    values = np.concatenate([*map(chart.times.values, series), [0.0] * chart.from_zero])
    ticks = MaxNLocator(5).tick_values(*chart.range or (np.nanmin(values), np.nanmax(values)))
    beside = (f"<br><sub>{float(f'{tick * factor:.4g}'):,.10g} {unit}</sub>" for tick in ticks)
    text = [f"{tick:,.6g}{own}" if tick else "0" for tick, own in zip(ticks, beside, strict=True)]
    return {"tickvals": ticks, "ticktext": text}


def _ranges(chart: RangeChart) -> go.Figure:
    table, named = chart.table, chart.named
    names = np.array([for_plotly(name) for name in table.index], dtype=object)
    axis: dict[str, Any] = {"title": chart.along, "showgrid": False}
    if named:
        text = [for_plotly(short(name)) for name in table.index]
        axis |= {"tickvals": np.arange(len(table)), "ticktext": text}
    figure = _figure(axis, chart.title)
    figure.update_layout(barmode="overlay", hovermode="x")
    figure.add_bar(
        base=table["min"].to_numpy("f4"),
        y=(table["max"] - table["min"]).to_numpy("f4"),
        width=0.75 if named else 1,
        marker={"color": PALE, "line": {"width": 0}},
        name="Allowed",
        hoverinfo="skip",
    )
    figure.add_bar(
        base=table.low.to_numpy("f4"),
        y=(table.high - table.low).to_numpy("f4"),
        width=0.3 if named else 1,
        # The outline shows a pressure that never changes.
        marker={"color": BLUE, "line": {"color": BLUE, "width": 2 if named else 1}},
        name=chart.name,
        hoverinfo="skip",
    )
    figure.add_scatter(
        y=table.low.to_numpy("f4"),
        mode="markers",
        marker={"color": BLUE, "symbol": "line-ew-open", "size": 10 if named else 2},
        showlegend=False,
        hovertext=names,
        customdata=table[["low", "high", "min", "max"]].to_numpy("f4"),
        hovertemplate="%{hovertext}<br>%{customdata[0]:.4~g} to %{customdata[1]:.4~g} bar<br>"
        "Allowed: %{customdata[2]:.4~g} to %{customdata[3]:.4~g} bar<extra></extra>",
    )
    for name, symbol, colour, at, pressure in chart.marks():
        marker: dict[str, Any] = {"symbol": symbol, "color": colour, "size": 10 if named else 7}
        marker["line"] = {"color": INK, "width": 0.5}
        figure.add_scatter(
            x=at, y=pressure, mode="markers", marker=marker, name=name, hoverinfo="skip"
        )
    return figure


def _figure(xaxis: dict[str, Any], title: str) -> go.Figure:
    common = {"gridcolor": "#ECEEF1", "zeroline": False, "automargin": True}
    common |= {"ticks": "outside", "tickcolor": PALE}
    yaxis = common | {"title": {"text": for_plotly(title), "standoff": 10}, "tickformat": ",~r"}
    return go.Figure(layout=plotly_layout(xaxis=common | xaxis, yaxis=yaxis, height=380))


def _downsample(*series: np.ndarray) -> np.ndarray:
    """Return the positions of the points to draw.

    On a long horizon, each stretch keeps only its extremes and one gap, if it has any.
    """
    count = len(series[0])
    if count <= MAX_POINTS:
        return np.arange(count)
    kept = {0, count - 1}
    for stretch in np.array_split(np.arange(count), MAX_POINTS // 2):
        for values in series:
            gap = np.isnan(values[stretch])
            kept.update(stretch[gap][:1])
            if len(known := stretch[~gap]):
                kept.update(known[[values[known].argmin(), values[known].argmax()]])
    return np.array(sorted(kept))


def _x(times: TimeAxis) -> np.ndarray:
    return np.datetime_as_string(times.x, "s").astype(object) if times.dated else times.x


def _traces(
    times: TimeAxis, curve: Curve, unit: str, on_top: bool = False, opacity: float = 0.3
) -> list[go.Scatter]:
    """Return a curve's band, if any, and its line, which with `on_top` runs along the band."""
    assert curve.values is not None
    values = times.values(curve.values)
    drawn = times.values(curve.band[1]) if on_top and curve.band else values
    kept, shown = _downsample(drawn), "customdata" if on_top else "y"
    line = go.Scatter(
        x=_x(times)[kept],
        y=drawn[kept].astype("f4"),
        customdata=values[kept].astype("f4") if on_top else None,
        name=for_plotly(curve.name),
        legendgroup=for_plotly(curve.name),
        showlegend=bool(curve.name),
        mode="lines+markers" if times.isolated.any() or np.isnan(drawn).any() else "lines",
        marker={"size": 3 * curve.width},
        line={"color": curve.colour, "width": 1 if on_top else curve.width, "dash": curve.dash},
        hovertemplate=f"%{{{'x' if times.dated else 'hovertext'}}}<br>%{{{shown}:,.5~r}} {unit}",
    )
    if not times.dated:
        line.hovertext = [for_plotly(snapshot_label(s)) for s in times.snapshots[times.rows[kept]]]
    return [_band(times, *curve.band, line).update(opacity=opacity), line] if curve.band else [line]


def _band(times: TimeAxis, low: pd.Series, high: pd.Series, line: go.Scatter) -> go.Scatter:
    """Return an area that goes with `line`, with one outline for each run of solved snapshots."""
    x, bottom, top = _x(times), times.values(low), times.values(high)
    kept, xs, ys = _downsample(bottom, top), [], []
    for run in np.split(kept, np.flatnonzero(np.isnan(top[kept]))):
        run = run[~np.isnan(top[run])]
        xs += [*x[run], *x[run[::-1]], None]
        ys += [*top[run], *bottom[run[::-1]], np.nan]
    return go.Scatter(
        x=xs,
        y=np.array(ys, dtype="f4"),
        mode="lines",
        fill="toself",
        fillcolor=line.line.color,
        line={"width": 0},
        legendgroup=line.legendgroup,
        showlegend=False,
        hoverinfo="skip",
    )
