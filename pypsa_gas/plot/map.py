"""The network in one snapshot."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from pypsa_gas.plot.coastlines import draw_coastlines, resolution_of
from pypsa_gas.plot.corridor_map import draw_corridors, draw_hubs
from pypsa_gas.plot.scene import DEVICES, FRICTION_COLOURS, MOST_LABELS, ROLES, Scene, Symbol
from pypsa_gas.plot.style import GREY, INK, axes, colour_bar, for_matplotlib, label, xy
from pypsa_gas.plot.times import snapshot_label
from pypsa_gas.plot.view import View

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# An arc without flow is drawn this wide.
THINNEST = 0.8  # points
DIRECTION, ARROW = "Direction of flow", Symbol(">", "", 0.9, INK)


def draw_map(
    view: View,
    snapshot: Any,
    ax: Axes | None,
    friction_error: bool,
    labels: bool | None,
    colouring: str,
    geomap: Any,
) -> Axes:
    row = view.lowest_row if snapshot is None else view.row(snapshot)
    scene, has_corridors = Scene(view, colouring), len(view.corridors) > 0
    resolution = resolution_of(geomap, by_default=has_corridors)
    errors = scene.friction_error[row] if friction_error else None
    page = scene.on_page(scene.points)
    width = 8 if len(page) <= 20 else 10
    ax = axes(ax, width, np.clip(0.85 * width * np.ptp(page.imag) / scene.extent + 1.4, 3.5, 9))
    handles = _nodes(ax, scene, row) + _devices(ax, scene, row) + _arcs(ax, scene, row, errors)
    if has_corridors:
        handles = _with_corridors(ax, scene, row, handles)
    if resolution and scene.in_degrees:
        draw_coastlines(ax, resolution)
    if len(page) <= MOST_LABELS if labels is None else labels:
        _names(ax, scene, np.arange(len(page)))
    elif has_corridors and labels is None:
        _names(ax, scene, scene.bundles.main_nodes)
    if len(view.solved):
        when = for_matplotlib(snapshot_label(view.n.snapshots[row]))
        what = colouring.capitalize() if has_corridors else "Pressure"
        ax.set_title(f"{what} and flow in snapshot {when}", loc="left", fontsize="medium")
    ax.legend(
        handles=handles,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        ncols=4,
        frameon=False,
        fontsize="small",
    )
    ax.margins(0.09 if len(page) <= MOST_LABELS else 0.03)
    ax.set_aspect(scene.aspect, adjustable="datalim")
    ax.set_axis_off()
    return ax


def _key(text: str, symbol: Symbol) -> Line2D:
    style: dict[str, Any] = {"mfc": symbol.colour, "mec": INK, "ms": 7 * symbol.size}
    return Line2D([], [], ls="", marker=symbol.matplotlib, mew=0.6, label=text, **style)


def _with_corridors(ax: Axes, scene: Scene, row: int, handles: list[Line2D]) -> list[Line2D]:
    bundles = scene.bundles
    draw_hubs(ax, scene)
    if (shown := bundles.arrows(row)).any():
        along = bundles.directions(row)[shown]
        # The rim keeps an arrow visible on a dark line.
        rim = {"edgecolor": "white", "linewidth": 0.7, "label": "Corridor flows"}
        points = bundles.paths[shown, 1]
        _arrowheads(ax, points, along / np.abs(along), scene, max(scene.size, 9), **rim)
        if DIRECTION not in [handle.get_label() for handle in handles]:
            handles = [*handles, _key(DIRECTION, ARROW)]
    return handles + draw_corridors(ax, scene, row)


def _nodes(ax: Axes, scene: Scene, row: int) -> list[Line2D]:
    solved, handles = len(scene.view.solved), []
    norm = Normalize(*scene.pressure_range) if solved else None
    for role, symbol in ROLES.items():
        if role in scene.roles:
            handles.append(_key(role, symbol))
        if not (own := (scene.roles == role) & ~scene.view.is_hub).any():
            continue
        pressure = scene.view.pressure.to_numpy()[row, own]
        colour: dict[str, Any] = {"c": pressure, "norm": norm, "cmap": "viridis"}
        ax.scatter(
            scene.points[own].real,
            scene.points[own].imag,
            s=scene.node_sizes[own] ** 2,
            marker=symbol.matplotlib,
            edgecolors=INK,
            linewidths=0.05 * scene.node_sizes[own] if solved else 0.6,
            zorder=4,
            label=role,
            **(colour if solved else {"c": "white"}),
        )
    if scene.shows_pressure:
        colour_bar(ax, ScalarMappable(norm, "viridis"), "Pressure (bar)")
    return handles


def _devices(ax: Axes, scene: Scene, row: int) -> list[Line2D]:
    handles, closed = [], scene.view.closed.to_numpy()[row]
    for kind, symbol in DEVICES.items():
        if not (own := (scene.view.arcs.kind == kind).to_numpy()).any():
            continue
        ax.scatter(
            scene.paths[own, 1].real,
            scene.paths[own, 1].imag,
            s=(symbol.size * np.clip(scene.size, 6, 10)) ** 2,
            c=np.where(closed[own], "white", symbol.colour).tolist(),
            marker=symbol.matplotlib,
            edgecolors=INK,
            linewidths=0.5,
            zorder=5,
            label=kind,
        )
        handles.append(_key(kind, symbol))
    return handles


def _arcs(ax: Axes, scene: Scene, row: int, errors: np.ndarray | None) -> list[Line2D]:
    share, closed = scene.share(row), scene.view.closed.to_numpy()[row]
    widest = np.clip(0.5 * scene.size, 3.5, 6)
    widths = THINNEST + (widest - THINNEST) * np.abs(share)
    lines = LineCollection(
        list(xy(scene.paths)),
        linewidths=widths,
        colors=GREY,
        linestyles=[":" if shut else "-" for shut in closed] or "-",
        label="Connections",
    )
    if errors is not None and (len(errors) or not len(scene.view.corridors)):
        colours = LinearSegmentedColormap.from_list("", FRICTION_COLOURS).with_extremes(bad=GREY)
        scale = ScalarMappable(Normalize(*scene.friction_range), colours)
        lines.set_color(list(scale.to_rgba(errors)))
        colour_bar(ax, scale, "Friction error of pipes (%)")
    ax.add_collection(lines)
    handles = []
    if (shown := (share != 0) & scene.has_room).any():
        along = ((scene.paths[:, 2] - scene.paths[:, 0]) * np.sign(share))[shown]
        _arrowheads(ax, scene.arrow_points[shown], along / np.abs(along), scene, scene.size)
        handles.append(_key(DIRECTION, ARROW))
    if share.any():
        # Round flows, each drawn as wide as it would be on the map.
        for flow in (float(f"{part * scene.largest_flow:.1g}") for part in (0.2, 0.8)):
            width = THINNEST + (widest - THINNEST) * flow / scene.largest_flow
            handles.append(Line2D([], [], color=GREY, lw=width, label=f"{flow:g} kg/s"))
    if closed.any():
        style: dict[str, Any] = {"marker": "X", "mfc": "white", "mec": INK, "mew": 0.5}
        handles.append(Line2D([], [], color=GREY, ls=":", label="Closed (hollow)", **style))
    return handles


def _arrowheads(
    ax: Axes, points: np.ndarray, along: np.ndarray, scene: Scene, size: float, **style: Any
) -> None:
    inches = np.clip(size, 6, 11) / 72
    ax.quiver(
        *xy(points).T,
        *xy(along * scene.extent * 1e-3).T,
        angles="xy",
        pivot="middle",
        units="inches",
        scale_units="inches",
        scale=scene.extent * 1e-3 / inches,
        width=inches / 5,
        headwidth=4.5,
        headlength=5,
        headaxislength=4.2,
        color=INK,
        zorder=3,
        **style,
    )


def _names(ax: Axes, scene: Scene, nodes: np.ndarray) -> None:
    names, sides = scene.view.nodes.index[nodes], scene.roomiest_sides(nodes)
    halo = [withStroke(linewidth=2.5, foreground="white")] if len(scene.view.corridors) else []
    for name, point, side in zip(names, scene.points[nodes], sides, strict=True):
        ax.annotate(
            label(name),
            (point.real, point.imag),
            xytext=tuple(xy(side * (0.6 * scene.size + 3))),
            textcoords="offset points",
            ha=("center", "left", "right")[int(np.sign(side.real))],
            va=("center", "bottom", "top")[int(np.sign(side.imag))],
            fontsize=9 if len(names) <= 20 else 7.5,
            zorder=6,
            path_effects=halo,
        )
