"""Pressure along the shortest way between two nodes, in each snapshot."""

from __future__ import annotations

from itertools import pairwise
from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap

from pypsa_gas.errors import GasError, listed, require_choice
from pypsa_gas.plot.maps.scene import DEVICES
from pypsa_gas.plot.style import (
    ADMIXTURE,
    ADMIXTURE_COLOURS,
    BLUE,
    GREY,
    INK,
    PALE,
    axes,
    label,
    legend_above,
    style_axes,
)
from pypsa_gas.plot.times import GAP, snapshot_label
from pypsa_gas.plot.view import View
from pypsa_gas.result import Result

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

# The curve between two known pressures is drawn through this many points.
POINTS_PER_PIECE = 9
# The names along a route are spaced so that at most about this many fit.
MAX_NAMES = 30


def draw_route(
    view: View, start: Any, end: Any, ax: Axes | None, result: Result | None, colouring: str
) -> Axes:
    """Draw pressure over distance along the shortest path between two nodes."""
    require_choice("color", colouring, ("time", "admixture"))
    (view.require_blend if colouring == "admixture" else view.require_solution)()
    nodes, arcs = _shortest_path(view, str(start), str(end))
    km = np.append(0.0, view.arcs.length[arcs].cumsum())
    dataset = None if result is None else _dataset(view, result)
    pieces = [
        _profile(view, arc, ends, at, dataset)
        for arc, ends, at in zip(arcs, pairwise(nodes), km, strict=False)
    ]
    x, pressure = (np.concatenate(parts, axis=-1) for parts in zip(*pieces, strict=True))
    ax = axes(ax, 9, 4.8)
    if colouring == "admixture":
        shares = [
            _admixture(view, arc, ends, len(along), dataset)
            for arc, ends, (along, _) in zip(arcs, pairwise(nodes), pieces, strict=True)
        ]
        handles = _lines_by_admixture(ax, view, x, pressure, np.hstack(shares))
    else:
        handles = _lines(ax, view, x, pressure)
    low, high = (limit[nodes].iloc[view.solved] for limit in view.limits)
    # Limits far from any pressure would flatten the curves.
    reach = max(np.ptp(pressure), 0.1 * pressure.max())
    for limit, marker, text in ((low.min(), "^", "Minimum"), (high.max(), "v", "Maximum")):
        near = limit.between(pressure.min() - reach, pressure.max() + reach).to_numpy()
        if near.any():
            style: dict[str, Any] = {"color": INK, "ms": 6, "label": f"{text} at a node"}
            handles += ax.plot(km[near], limit[near], marker, **style)
    for kind, symbol in DEVICES.items():
        if (own := (view.arcs.kind[arcs] == kind).to_numpy()).any():
            style = {"mfc": symbol.colour, "mec": INK, "mew": 0.5, "ms": 8 * symbol.size}
            style |= {"transform": ax.get_xaxis_transform(), "clip_on": False, "label": kind}
            handles += ax.plot(km[:-1][own], np.ones(own.sum()), symbol.matplotlib, **style)
    ax.set(xlabel=f"Distance from {label(nodes[0])} (km)", ylabel="Pressure (bar)")
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.margins(0.03, 0.06)
    style_axes(ax)
    _names(ax, nodes, km)
    if handles:
        legend_above(ax, handles)
        ax.legend_.set(loc="upper left", bbox_to_anchor=(0, -0.14))  # type: ignore[union-attr]
    return ax


def _shortest_path(view: View, start: str, end: str) -> tuple[list[str], list[str]]:
    """Return the nodes and the arcs of the shortest path through elements that are ever open."""
    start, end = (view.chosen("Node", [name])[0] for name in (start, end))
    if start == end:
        raise GasError(f"The route starts and ends at {start!r}. Give two different nodes.")
    graph = nx.Graph()
    graph.add_nodes_from(view.nodes.index)
    usable = view.arcs[~view.closed.iloc[view.solved].all()]
    # Of parallel elements, the shortest is added last and stays.
    for name, arc in usable.sort_values("length", ascending=False, kind="stable").iterrows():
        graph.add_edge(arc.bus0, arc.bus1, name=name, weight=arc.length + 1e-6)
    try:
        nodes = nx.shortest_path(graph, start, end, weight="weight")
    except nx.NetworkXNoPath:
        _refuse_corridors(view, graph, start, end)
        raise GasError(
            f"No route leads from {start!r} to {end!r} through elements that are ever open. "
            "Choose two nodes that n.gas.plot.map() shows connected."
        ) from None
    return nodes, [graph.edges[pair]["name"] for pair in pairwise(nodes)]


def _refuse_corridors(view: View, graph: nx.Graph, start: str, end: str) -> None:
    """Raise a GasError if it takes corridors to join two nodes that `graph` leaves apart."""
    graph = graph.copy()
    for name, corridor in view.corridors.table.loc[view.corridors.ever_built].iterrows():
        if not graph.has_edge(corridor.bus0, corridor.bus1):
            graph.add_edge(corridor.bus0, corridor.bus1, corridor=name, weight=corridor.length)
    if nx.has_path(graph, start, end):
        nodes = nx.shortest_path(graph, start, end, weight="weight")
        edges = [graph.edges[pair] for pair in pairwise(nodes)]
        names = [edge["corridor"] for edge in edges if "corridor" in edge]
        raise GasError(
            f"The route from {start!r} to {end!r} leads through Corridor {listed(names)}, whose "
            "stations keep its pressures apart from those of the nodes. Draw them with "
            "n.gas.plot.pressures(corridors=...), or choose two nodes that pipes join."
        ) from None


def _dataset(view: View, result: Result) -> xr.Dataset:
    """Return the result's values by segment, for the scenario and snapshots of the view."""
    if not isinstance(result, Result):
        raise GasError(f"result is a {type(result).__name__}. Give what n.gas.optimize returned.")
    dataset = result.dataset
    if "scenario" in dataset.dims and view.scenario in list(dataset.indexes["scenario"]):
        dataset = dataset.sel(scenario=view.scenario)
    if "scenario" in dataset.dims:
        raise _result_mismatch_error()
    rows = dataset.indexes["snapshot"].get_indexer(view.n.snapshots[view.solved])
    if (rows < 0).any():
        raise _result_mismatch_error()
    return dataset.isel(snapshot=rows)


def _result_mismatch_error() -> GasError:
    return GasError(
        "result does not match the solution in this network. Give the result of the solve that "
        "filled all its solved snapshots, or leave it out."
    )


def _profile(
    view: View, name: str, ends: tuple[str, str], at: float, dataset: xr.Dataset | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return distances along one arc in the route's direction, and the pressures there.

    The pressures are snapshots by distances.
    """
    arc = view.arcs.loc[name]
    knots = view.pressure[list(ends)].to_numpy()[view.solved]
    if arc.kind != "Pipe":
        return np.full(2, at), knots
    if dataset is not None:
        own = dataset.isel(segment=dataset["pipe"].to_numpy() == name)
        inner = np.hstack([own.pressure_from.to_numpy(), own.pressure_to.to_numpy()[:, -1:]])
        inner = inner if arc.bus0 == ends[0] else inner[:, ::-1]
        if not inner.size or not np.allclose(inner[:, [0, -1]], knots, rtol=1e-5):
            raise _result_mismatch_error()
        knots = inner
    # In steady flow, the square of the pressure falls linearly.
    pieces = knots.shape[1] - 1
    along = np.linspace(0, pieces, pieces * (POINTS_PER_PIECE - 1) + 1)
    piece = np.minimum(along.astype(int), pieces - 1)
    part, squares = along - piece, knots**2
    pressure = np.sqrt(squares[:, piece] * (1 - part) + squares[:, piece + 1] * part)
    return at + arc.length * along / pieces, pressure


def _admixture(
    view: View, name: str, ends: tuple[str, str], points: int, dataset: xr.Dataset | None
) -> np.ndarray:
    """Return the per cent of injected gases after each point of an arc's profile."""
    arc = view.arcs.loc[name]
    if arc.kind != "Pipe":
        return view.admixture[list(ends)].to_numpy()[view.solved]
    shares = view.series("Link", "admixture", pd.Index([name])).to_numpy()[view.solved]
    if dataset is not None and "share" in dataset:
        shares = (
            dataset.share.isel(segment=dataset["pipe"].to_numpy() == name).sum("fluid").to_numpy()
        )
        shares = shares if arc.bus0 == ends[0] else shares[:, ::-1]
    return (
        100
        * shares[:, np.minimum(np.arange(points) // (POINTS_PER_PIECE - 1), shares.shape[1] - 1)]
    )


def _lines_by_admixture(
    ax: Axes, view: View, x: np.ndarray, pressure: np.ndarray, admixture: np.ndarray
) -> list[Any]:
    """Draw the pressure curves coloured by admixture, and return no legend entries."""
    points = np.stack(np.broadcast_arrays(x, pressure), axis=-1)
    pieces = np.stack([points[:, :-1], points[:, 1:]], axis=2).reshape(-1, 2, 2)
    # The highest shares go on top, where curves overlap.
    order = np.argsort(values := np.nan_to_num(admixture[:, :-1].ravel()), kind="stable")
    colours = LinearSegmentedColormap.from_list("", ADMIXTURE_COLOURS)
    lines = LineCollection(list(pieces[order]), linewidths=2, capstyle="round", cmap=colours)
    lines.set(array=values[order], clim=(0.0, max(view.admixture_range[1], values.max())))
    ax.add_collection(lines)
    ax.figure.colorbar(lines, ax=ax, pad=0.02, label=ADMIXTURE)
    return []


def _lines(ax: Axes, view: View, x: np.ndarray, pressure: np.ndarray) -> list[Any]:
    """Draw the pressure curves coloured by time, and return their legend entries."""
    curves = np.stack(np.broadcast_arrays(x, pressure), axis=-1)
    lines = LineCollection(list(curves), linewidths=1.3 if len(curves) > 5 else 2)
    ax.add_collection(lines)
    if len(curves) == 1:
        when = snapshot_label(view.n.snapshots[view.solved[0]])
        lines.set(color=BLUE, label=f"Snapshot {label(when)}")
        return [lines]
    times = view.times
    when = times.x[times.rows != GAP]
    lines.set(array=dates.date2num(when) if times.dated else when, cmap="viridis")
    times.label_axis(ax.figure.colorbar(lines, ax=ax, pad=0.02).ax.yaxis)
    return []


def _names(ax: Axes, nodes: list[str], km: np.ndarray) -> None:
    """Name the two ends, and as many nodes between as there is room for."""
    room, shown = km[-1] / MAX_NAMES, [0]
    for k in range(1, len(nodes) - 1):
        if km[k] - km[shown[-1]] > room and km[-1] - km[k] > room:
            shown.append(k)
    if km[-1] > 0:
        shown.append(len(nodes) - 1)
    for k in shown:
        ax.axvline(km[k], color=PALE, lw=0.8, zorder=0)
    top = ax.secondary_xaxis("top")
    top.set_ticks(km[shown], [label(nodes[k]) for k in shown], fontsize="small")
    top.tick_params(color=GREY, pad=6, rotation=90 if len(shown) > 4 else 0)
    top.spines["top"].set_color(PALE)
