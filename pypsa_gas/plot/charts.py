"""The report's charts, in plotly."""

from __future__ import annotations

from itertools import cycle, product
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from pypsa_gas.components.attributes import COUPLED_NODE
from pypsa_gas.plot.margins import MOST_NAMES, axis_title, marks, pressure_ranges
from pypsa_gas.plot.style import (
    BLUE,
    COLOURS,
    FILLS,
    INK,
    LINES,
    ORANGE,
    PALE,
    RED,
    for_plotly,
    plotly_layout,
    range_if_flat,
    short,
)
from pypsa_gas.plot.times import Times, snapshot_label
from pypsa_gas.plot.view import View

# A series with more points than this is thinned before it is drawn.
MOST_POINTS = 1000
# The report shows the prices of up to this many carriers.
MOST_PRICES = 6


def linepack_unit(view: View) -> str:
    """Return the unit in which to show linepack: GWh if there are corridors, and else tonnes.

    Corridors are sized in energy, and may hold fluids whose tonnes do not compare.
    """
    return "GWh" if len(view.corridors) else "t"


def linepack_chart(view: View) -> go.Figure | None:
    unit = linepack_unit(view)
    times, held = view.times, view.linepack(unit=unit)
    if held.empty or len(view.solved) < 2:
        return None
    figure = _over_time(times, f"Linepack ({unit})").update_yaxes(range=range_if_flat(held))
    for fluid, colour in zip(held, cycle(LINES)):
        figure.add_trace(_line(times, held[fluid], f"Linepack of {short(fluid)}", unit, colour))
    for carrier, colour in zip(view.gas_fired, cycle(FILLS)):
        output, name = view.gas_fired[carrier], f"Gas-fired {short(carrier)} (right axis)"
        line = _line(times, output, name, "MW", colour, width=1)
        figure.add_traces([_band(times, 0 * output, output, line), line])
    if not view.gas_fired.empty:
        # The overlaying axis is drawn on top, so that one takes the linepack.
        figure.update_traces(yaxis="y2", selector=lambda t: t.legendgroup.startswith("Linepack"))
        figure.update_layout(yaxis2=figure.layout.yaxis.to_plotly_json(), margin_r=70)
        figure.update_layout(
            yaxis2={"overlaying": "y", "showgrid": False, "tickmode": "auto"},
            yaxis={"title": "Gas-fired output (MW)", "side": "right", "rangemode": "tozero"},
        )
        figure.layout.yaxis.range = None
    return figure


def compression(view: View) -> dict[str, pd.Series]:
    """Return the MW of the corridors' stations by fluid, and of the compressors beside them."""
    corridors, found = view.corridors, {}
    if not len(corridors):
        return {}
    compressors = view.table("Compressor").index
    groups = {
        f"{short(fluid)} corridors": table.index
        for fluid, table in corridors.table.groupby("fluid", sort=False)
    }
    for group, names in (groups | {"compressors": compressors}).items():
        for attribute, text in (("shaft_power", "Shaft power of"), ("fuel", "Drawn by")):
            if len(names):
                found[f"{text} {group}"] = view.series("Link", attribute, names).sum(axis=1)
    return found


def compression_chart(view: View) -> go.Figure | None:
    if len(view.solved) < 2 or not (powers := compression(view)):
        return None
    figure = _over_time(view.times, "Compression power (MW)")
    styles = cycle(product(LINES, ("solid", "dot")))
    for (name, power), (colour, dash) in zip(powers.items(), styles, strict=False):
        figure.add_trace(_line(view.times, power, name, "MW", colour).update(line_dash=dash))
    return figure.update_yaxes(rangemode="tozero")


def pressure_range_chart(view: View, nodes: pd.Index, corridors: pd.Index) -> go.Figure | None:
    if nodes.empty and corridors.empty:
        return None
    table = pressure_ranges(view, nodes, corridors)
    x, named = np.arange(len(table)), len(table) <= MOST_NAMES
    names = np.array([for_plotly(name) for name in table.index], dtype=object)
    axis: dict[str, Any] = {"title": axis_title(len(nodes), len(corridors))}
    if named:
        text = [for_plotly(short(name)) for name in table.index]
        axis |= {"tickvals": x, "ticktext": text}
    figure = _figure(axis | {"showgrid": False}, "Pressure (bar)")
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
        name="Pressure, lowest to highest"
        if len(view.solved) > 1 or len(corridors)
        else "Pressure",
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
    for what, symbol, colour in (("at", "circle", ORANGE), ("beyond", "x", RED)):
        at, pressure = marks(table, what)
        if len(at):
            marker = {"symbol": symbol, "color": colour, "size": 10 if named else 7}
            figure.add_scatter(
                x=at,
                y=pressure,
                mode="markers",
                marker=marker | {"line": {"color": INK, "width": 0.5}},
                name=f"{what.title()} a limit",
                hoverinfo="skip",
            )
    return figure


def tightest_nodes_chart(view: View) -> go.Figure | None:
    """Chart the margin over time of the nodes that come closest to their minimum pressure."""
    nodes = view.nodes.index[~view.is_hub]
    if len(view.solved) < 2 or nodes.empty:
        return None
    times, margin = view.times, pressure_ranges(view, nodes, nodes[:0]).above_min
    figure = _over_time(times, "Margin above minimum (bar)")
    for name, colour in zip(margin.sort_values(kind="stable").index, COLOURS, strict=False):
        above = view.pressure[name] - view.limits[0][name]
        figure.add_trace(_line(times, above, short(name), "bar", colour))
    return figure.update_yaxes(rangemode="tozero", zeroline=True, zerolinecolor=INK)


def prices_by_carrier(view: View) -> list[tuple[str, pd.DataFrame]]:
    """Return the prices at the buses of each fluid, and of the commonest other carriers."""
    # A coupled plant's own bus has the price of power less that of its fuel.
    generators = view.static("Generator")
    coupled = generators.get(COUPLED_NODE, pd.Series("", generators.index)).fillna("") != ""
    others = view.energy_buses.drop(generators.bus[coupled], errors="ignore")
    groups = list(view.nodes.carrier.groupby(view.nodes.carrier, sort=False))
    groups += sorted(others.groupby(others), key=lambda group: -len(group[1]))
    found = [(name, view.series("Bus", "marginal_price", buses.index)) for name, buses in groups]
    return [x for x in found if x[1].iloc[view.solved].notna().any(axis=None)][:MOST_PRICES]


def price_charts(view: View) -> list[go.Figure]:
    if len(view.solved) < 2:
        return []
    figures = []
    for (carrier, prices), colour in zip(prices_by_carrier(view), COLOURS, strict=False):
        buses = prices.shape[1]
        name = short(carrier) + f": mean and range of {buses:,} buses" * (buses > 1)
        line = _line(view.times, prices.mean(axis=1), name, "per MWh", colour)
        figure = _over_time(view.times, "Price (currency/MWh)")
        figure.add_traces([_band(view.times, prices.min(axis=1), prices.max(axis=1), line), line])
        # From zero, so that the solver's noise does not look like a trend.
        figures.append(figure.update_yaxes(rangemode="tozero").update_layout(height=300))
    return figures


def _figure(xaxis: dict[str, Any], title: str) -> go.Figure:
    common = {"gridcolor": "#ECEEF1", "zeroline": False, "automargin": True}
    common |= {"ticks": "outside", "tickcolor": PALE}
    yaxis = common | {"title": {"text": title, "standoff": 10}, "tickformat": ",~r"}
    return go.Figure(layout=plotly_layout(xaxis=common | xaxis, yaxis=yaxis, height=380))


def _over_time(times: Times, title: str) -> go.Figure:
    axis: dict[str, Any] = {"title": times.title}
    if not times.dated:
        rows, labels = times.ticks()
        axis |= {"tickvals": rows, "ticktext": [for_plotly(text) for text in labels]}
    return _figure(axis, title)


def _kept(*series: np.ndarray) -> np.ndarray:
    """Return the positions of the points to draw.

    On a long horizon, each stretch keeps only its extremes and one gap, if it has any.
    """
    count = len(series[0])
    if count <= MOST_POINTS:
        return np.arange(count)
    kept = {0, count - 1}
    for stretch in np.array_split(np.arange(count), MOST_POINTS // 2):
        for values in series:
            gap = np.isnan(values[stretch])
            kept.update(stretch[gap][:1])
            if len(known := stretch[~gap]):
                kept.update(known[[values[known].argmin(), values[known].argmax()]])
    return np.array(sorted(kept))


def _x(times: Times) -> np.ndarray:
    return np.datetime_as_string(times.x, "s").astype(object) if times.dated else times.x


def _line(
    times: Times, series: pd.Series, name: str, unit: str, colour: str, width: float = 2.5
) -> go.Scatter:
    values = times.values(series)
    kept = _kept(values)
    line = go.Scatter(
        x=_x(times)[kept],
        y=values[kept].astype("f4"),
        name=for_plotly(name),
        legendgroup=for_plotly(name),
        mode="lines+markers" if times.alone.any() else "lines",
        line={"color": colour, "width": width},
        hovertemplate=f"%{{{'x' if times.dated else 'hovertext'}}}<br>%{{y:,.5~r}} {unit}",
    )
    if not times.dated:
        line.hovertext = [for_plotly(snapshot_label(s)) for s in times.snapshots[times.rows[kept]]]
    return line


def _band(times: Times, low: pd.Series, high: pd.Series, line: go.Scatter) -> go.Scatter:
    """Return an area that goes with `line`, with one outline for each run of solved snapshots."""
    x, bottom, top = _x(times), times.values(low), times.values(high)
    kept, xs, ys = _kept(bottom, top), [], []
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
        opacity=0.3,
        line={"width": 0},
        legendgroup=line.legendgroup,
        showlegend=False,
        hoverinfo="skip",
    )
