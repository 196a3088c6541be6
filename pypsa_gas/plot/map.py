"""The network in one snapshot."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.lines import Line2D

from pypsa_gas.plot.scene import DEVICES, FRICTION_COLOURS, MOST_LABELS, ROLES, Scene, Symbol
from pypsa_gas.plot.style import GREY, INK, axes, for_matplotlib, label
from pypsa_gas.plot.times import snapshot_label
from pypsa_gas.plot.view import View

if TYPE_CHECKING:
    from matplotlib.axes import Axes

THINNEST = 0.8  # points


def draw_map(
    view: View, snapshot: Any, ax: Axes | None, friction_error: bool, labels: bool | None
) -> Axes:
    row = view.lowest_row if snapshot is None else view.row(snapshot)
    scene = Scene(view)
    errors = scene.friction_error[row] if friction_error else None
    page = scene.on_page(scene.points)
    width = 8 if len(page) <= 20 else 10
    ax = axes(ax, width, np.clip(0.85 * width * np.ptp(page.imag) / scene.extent + 1.4, 3.5, 9))
    handles = _nodes(ax, scene, row) + _devices(ax, scene, row) + _arcs(ax, scene, row, errors)
    if len(page) <= MOST_LABELS if labels is None else labels:
        _names(ax, scene)
    if len(view.solved):
        when = for_matplotlib(snapshot_label(view.n.snapshots[row]))
        ax.set_title(f"Pressure and flow in snapshot {when}", loc="left", fontsize="medium")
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


def _xy(points: np.ndarray) -> np.ndarray:
    return np.stack([points.real, points.imag], axis=-1)


def _key(text: str, symbol: Symbol) -> Line2D:
    style: dict[str, Any] = {"mfc": symbol.colour, "mec": INK, "ms": 7 * symbol.size}
    return Line2D([], [], ls="", marker=symbol.matplotlib, mew=0.6, label=text, **style)


def _colour_bar(ax: Axes, colours: ScalarMappable, text: str) -> None:
    ax.figure.colorbar(colours, ax=ax, label=text, shrink=0.75, fraction=0.05, pad=0.02)


def _nodes(ax: Axes, scene: Scene, row: int) -> list[Line2D]:
    solved, handles = len(scene.view.solved), []
    norm = Normalize(*scene.pressure_range) if solved else None
    for role, symbol in ROLES.items():
        if not (own := scene.roles == role).any():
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
        handles.append(_key(role, symbol))
    if solved:
        _colour_bar(ax, ScalarMappable(norm, "viridis"), "Pressure (bar)")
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
        list(_xy(scene.paths)),
        linewidths=widths,
        colors=GREY,
        linestyles=[":" if shut else "-" for shut in closed] or "-",
        label="Connections",
    )
    if errors is not None:
        colours = LinearSegmentedColormap.from_list("", FRICTION_COLOURS).with_extremes(bad=GREY)
        scale = ScalarMappable(Normalize(*scene.friction_range), colours)
        lines.set_color(list(scale.to_rgba(errors)))
        _colour_bar(ax, scale, "Friction error of pipes (%)")
    ax.add_collection(lines)
    handles = []
    if (shown := (share != 0) & scene.has_room).any():
        along = ((scene.paths[:, 2] - scene.paths[:, 0]) * np.sign(share))[shown]
        _arrowheads(ax, scene.arrow_points[shown], along / np.abs(along), scene)
        handles.append(_key("Direction of flow", Symbol(">", "", 0.9, INK)))
    if share.any():
        # Round flows, each drawn as wide as it would be on the map.
        for flow in (float(f"{part * scene.largest_flow:.1g}") for part in (0.2, 0.8)):
            width = THINNEST + (widest - THINNEST) * flow / scene.largest_flow
            handles.append(Line2D([], [], color=GREY, lw=width, label=f"{flow:g} kg/s"))
    if closed.any():
        style: dict[str, Any] = {"marker": "X", "mfc": "white", "mec": INK, "mew": 0.5}
        handles.append(Line2D([], [], color=GREY, ls=":", label="Closed (hollow)", **style))
    return handles


def _arrowheads(ax: Axes, points: np.ndarray, along: np.ndarray, scene: Scene) -> None:
    inches = np.clip(scene.size, 6, 11) / 72
    ax.quiver(
        *_xy(points).T,
        *_xy(along * scene.extent * 1e-3).T,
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
    )


def _names(ax: Axes, scene: Scene) -> None:
    names = scene.view.nodes.index
    for name, point, side in zip(names, scene.points, scene.label_sides, strict=True):
        ax.annotate(
            label(name),
            (point.real, point.imag),
            xytext=tuple(_xy(side * (0.6 * scene.size + 3))),
            textcoords="offset points",
            ha=("center", "left", "right")[int(np.sign(side.real))],
            va=("center", "bottom", "top")[int(np.sign(side.imag))],
            fontsize=9 if len(names) <= 20 else 7.5,
            zorder=6,
        )
