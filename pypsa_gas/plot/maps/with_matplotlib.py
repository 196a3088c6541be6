"""The map of one snapshot in matplotlib, over Natural Earth's coastlines if cartopy has them."""

from __future__ import annotations

import logging
import warnings
from functools import cache
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize, to_rgba
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.transforms import Bbox

from pypsa_gas.errors import GasError, listed
from pypsa_gas.plot.maps.scene import (
    DEVICES,
    FAINT,
    FRICTION_COLOURS,
    HUE,
    MAX_LABELS,
    NOT_BUILT,
    ROLES,
    Scene,
    Symbol,
)
from pypsa_gas.plot.style import GREY, INK, axes, colour_bar, for_matplotlib, label, xy
from pypsa_gas.plot.times import snapshot_label
from pypsa_gas.plot.view import UNBUILT_CANDIDATE, View

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# An arc without flow is drawn this wide.
MIN_WIDTH = 0.8  # points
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
    """Draw the map of one snapshot on `ax`, or on a new figure."""
    row = view.lowest_pressure_row if snapshot is None else view.row(snapshot)
    scene, has_corridors = Scene(view, colouring), len(view.corridors) > 0
    resolution = resolution_of(geomap, by_default=has_corridors)
    errors = scene.friction_error[row] if friction_error else None
    page = scene.on_page(scene.points)
    width = 8 if len(page) <= 20 else 10
    ax = axes(ax, width, np.clip(0.85 * width * np.ptp(page.imag) / scene.extent + 1.4, 3.5, 9))
    handles = (
        _draw_nodes(ax, scene, row)
        + _draw_devices(ax, scene, row)
        + _draw_arcs(ax, scene, row, errors)
    )
    if has_corridors:
        handles = _draw_corridor_layer(ax, scene, row, handles)
    if resolution and scene.in_degrees:
        draw_coastlines(ax, resolution)
    if len(view.solved):
        when = for_matplotlib(snapshot_label(view.n.snapshots[row]))
        what = colouring.capitalize() if has_corridors or colouring == "admixture" else "Pressure"
        ax.set_title(f"{what} and flow in snapshot {when}", loc="left", fontsize="medium")
    ax.legend(
        handles=handles,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        ncols=4,
        frameon=False,
        fontsize="small",
    )
    ax.margins(0.09 if len(page) <= MAX_LABELS else 0.03)
    ax.set_aspect(scene.aspect, adjustable="datalim")
    ax.set_axis_off()
    if len(page) <= MAX_LABELS if labels is None else labels:
        _draw_names(ax, scene, np.arange(len(page)))
    elif has_corridors and labels is None:
        _draw_names(ax, scene, scene.bundles.main_nodes)
    return ax


def _legend_entry(text: str, symbol: Symbol) -> Line2D:
    style: dict[str, Any] = {"mfc": symbol.colour, "mec": INK, "ms": 7 * symbol.size}
    return Line2D([], [], ls="", marker=symbol.matplotlib, mew=0.6, label=text, **style)


def _draw_corridor_layer(ax: Axes, scene: Scene, row: int, handles: list[Line2D]) -> list[Line2D]:
    """Draw hubs, corridors and their arrows, and return `handles` with their legend entries."""
    bundles = scene.bundles
    draw_hubs(ax, scene)
    if (shown := bundles.arrows(row)).any():
        along = bundles.directions(row)[shown]
        # The rim keeps an arrow visible on a dark line.
        rim = {"edgecolor": "white", "linewidth": 0.7, "label": "Corridor flows"}
        points = bundles.paths[shown, 1]
        _draw_arrowheads(ax, points, along / np.abs(along), scene, max(scene.size, 9), **rim)
        if DIRECTION not in [handle.get_label() for handle in handles]:
            handles = [*handles, _legend_entry(DIRECTION, ARROW)]
    return handles + draw_corridors(ax, scene, row)


def _draw_nodes(ax: Axes, scene: Scene, row: int) -> list[Line2D]:
    """Draw the nodes, and return their legend entries."""
    solved, handles = len(scene.view.solved), []
    shown, scale = scene.node_colours, _node_scale(scene)
    for role, symbol in ROLES.items():
        if role in scene.roles:
            handles.append(_legend_entry(role, symbol))
        if not (own := (scene.roles == role) & ~scene.view.is_hub).any():
            continue
        colour: dict[str, Any] = {"c": shown.values.to_numpy()[row, own], "plotnonfinite": True}
        colour |= {"norm": scale.norm, "cmap": scale.cmap}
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
        colour_bar(ax, scale, shown.title)
    return handles


def _node_scale(scene: Scene) -> ScalarMappable:
    colours = scene.node_colours.colours
    if not isinstance(colours, str):
        colours = LinearSegmentedColormap.from_list("", colours).with_extremes(bad="white")
    return ScalarMappable(Normalize(*scene.node_colours.range), colours)


def _draw_devices(ax: Axes, scene: Scene, row: int) -> list[Line2D]:
    """Draw a symbol on each station, valve and resistor, and return their legend entries."""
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
        handles.append(_legend_entry(kind, symbol))
    return handles


def _draw_arcs(ax: Axes, scene: Scene, row: int, errors: np.ndarray | None) -> list[Line2D]:
    """Draw the arcs as wide as their flows, and return their legend entries."""
    share, closed = scene.share(row), scene.view.closed.to_numpy()[row]
    widest = np.clip(0.5 * scene.size, 3.5, 6)
    widths = MIN_WIDTH + (widest - MIN_WIDTH) * np.abs(share)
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
    elif scene.colouring == "admixture":
        inside = 100 * scene.view.series("Link", "admixture", scene.view.arcs.index).to_numpy()[row]
        by_share = _node_scale(scene).to_rgba(inside)
        lines.set_color(list(np.where(np.isnan(inside)[:, None], to_rgba(GREY), by_share)))
    ax.add_collection(lines)
    handles = []
    for name, colour, paths in scene.bands:
        band = LineCollection(list(xy(paths)), colors=colour, lw=widest + 4, zorder=0.9, label=name)
        ax.add_collection(band)
        handles.append(Line2D([], [], color=colour, lw=7, label=name))
    if (shown := (share != 0) & scene.has_room).any():
        along = ((scene.paths[:, 2] - scene.paths[:, 0]) * np.sign(share))[shown]
        _draw_arrowheads(ax, scene.arrow_points[shown], along / np.abs(along), scene, scene.size)
        handles.append(_legend_entry(DIRECTION, ARROW))
    if share.any():
        # Round flows, each drawn as wide as it would be on the map.
        for flow in (float(f"{part * scene.largest_flow:.1g}") for part in (0.2, 0.8)):
            width = MIN_WIDTH + (widest - MIN_WIDTH) * flow / scene.largest_flow
            handles.append(Line2D([], [], color=GREY, lw=width, label=f"{flow:g} kg/s"))
    if closed[~scene.view.candidates[UNBUILT_CANDIDATE]].any():
        style: dict[str, Any] = {"marker": "X", "mfc": "white", "mec": INK, "mew": 0.5}
        handles.append(Line2D([], [], color=GREY, ls=":", label="Closed (hollow)", **style))
    return handles


def _draw_arrowheads(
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


def _draw_names(ax: Axes, scene: Scene, nodes: np.ndarray) -> None:
    names, sides = scene.view.nodes.index[nodes], scene.best_label_sides(nodes)
    halo = [withStroke(linewidth=2.5, foreground="white")] if len(scene.view.corridors) else []
    ax.figure.figure.draw_without_rendering()
    style: dict[str, Any] = {"fontsize": 9 if len(names) <= 20 else 7.5, "path_effects": halo}
    taken: list[Bbox] = []
    for name, point, best in zip(names, scene.points[nodes], sides, strict=True):
        text = ax.annotate(
            label(name),
            (point.real, point.imag),
            (0, 0),
            textcoords="offset points",
            zorder=6,
            **style,
        )
        # A name moves round its node until it is clear of the others, or else is left out.
        for side in np.round(
            best * np.exp(0.25j * np.pi * np.array([0, 1, -1, 2, -2, 3, -3, 4])), 6
        ):
            text.set(
                position=tuple(xy(side * (0.6 * scene.size + 3))),
                ha=("center", "left", "right")[int(np.sign(side.real))],
                va=("center", "bottom", "top")[int(np.sign(side.imag))],
            )
            if not (box := text.get_window_extent().padded(2)).count_overlaps(taken):
                taken.append(box)
                break
        else:
            text.set_visible(False)


# Where colour shows pressure, dashes tell the fluids apart.
DASHES = ("-", (0, (2, 0.6)), (0, (0.7, 0.5)))


def draw_corridors(ax: Axes, scene: Scene, row: int) -> list[Line2D]:
    """Draw the bundles, and return their entries for the legend."""
    bundles, solved = scene.bundles, len(scene.view.solved) > 0
    capacity, built, handles = bundles.capacity[row], bundles.built[row], []
    for (fluid, ramp), dash in zip(bundles.ramps.items(), cycle(DASHES)):
        if not len(own := np.flatnonzero(built & (bundles.fluid == fluid))):
            continue
        # Thin lines go on top, where wide ones cannot hide them.
        own = own[np.argsort(-capacity[own], kind="stable")]
        name = f"Corridors of {label(fluid)}"
        lines = LineCollection(
            list(xy(bundles.paths[own])), linewidths=bundles.width(capacity[own]), label=name
        )
        key: dict[str, Any] = {"color": ramp[HUE]}
        if not solved:
            lines.set(color=ramp[HUE], capstyle="round")
        elif scene.colouring == "pressure":
            norm, key = Normalize(*scene.pressure_range), {"color": GREY, "ls": dash}
            lines.set(array=bundles.pressure[row, own], norm=norm, cmap="viridis", linestyle=[dash])
        else:
            norm = Normalize(*bundles.loading_range)
            colours = LinearSegmentedColormap.from_list("", ramp)
            lines.set(array=bundles.loading[row, own], norm=norm, cmap=colours, capstyle="round")
            colour_bar(ax, ScalarMappable(norm, colours), f"Loading of {label(fluid)} (%)")
        ax.add_collection(lines)
        handles.append(Line2D([], [], lw=3, label=name, **key))
    handles = handles if len(bundles.ramps) > 1 else []
    for gw in bundles.round_capacities:
        style: dict[str, Any] = {"lw": float(bundles.width(gw)), "solid_capstyle": "butt"}
        handles.append(Line2D([], [], color=GREY, label=f"{gw:g} {bundles.unit}", **style))
    if not built.all():
        # With nothing else to see, the candidates are the map.
        style = {"color": FAINT if built.any() else GREY, "lw": 0.6, "ls": (0, (4, 3))}
        style["label"] = NOT_BUILT
        ax.add_collection(LineCollection(list(xy(bundles.paths[~built])), zorder=1, **style))
        handles.append(Line2D([], [], **style))
    return handles


def draw_hubs(ax: Axes, scene: Scene) -> None:
    """Draw the hubs, which are white since they have no pressure."""
    for role, symbol in ROLES.items():
        if (own := (scene.roles == role) & scene.view.is_hub).any():
            ax.scatter(
                scene.points[own].real,
                scene.points[own].imag,
                s=scene.node_sizes[own] ** 2,
                c="white",
                marker=symbol.matplotlib,
                edgecolors=INK,
                linewidths=0.5,
                zorder=3.5,
                label=role.replace("Node", "Hub"),
            )


logger = logging.getLogger(__name__)

RESOLUTIONS = ("10m", "50m", "110m")


def resolution_of(geomap: Any, by_default: bool) -> str | None:
    """Return the resolution that `geomap` asks for, or None for no coastlines."""
    if geomap is None or isinstance(geomap, bool | np.bool_):
        return "50m" if (by_default if geomap is None else geomap) else None
    if not isinstance(geomap, str) or geomap not in RESOLUTIONS:
        raise GasError(f"geomap is {geomap!r}. Give True, False or one of {listed(RESOLUTIONS)}.")
    return geomap


def draw_coastlines(ax: Axes, resolution: str) -> None:
    """Draw coastlines and borders in plain degrees, so that any `ax` will do."""
    for name, lines in _outlines(resolution).items():
        outlines = LineCollection(lines, colors=GREY, linewidths=0.4, zorder=0, label=name)
        ax.add_collection(outlines, autolim=False)


@cache
def _outlines(resolution: str) -> dict[str, list[np.ndarray]]:
    """Return the lines of coasts and borders, or none if they cannot be loaded.

    A failure is cached too, so that only the first map waits for a download.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            from cartopy import feature

            return {
                name: [
                    np.asarray(line.coords)[:, :2]
                    for shape in source.with_scale(resolution).geometries()
                    for line in getattr(shape, "geoms", [shape])
                ]
                for name, source in (("Coasts", feature.COASTLINE), ("Borders", feature.BORDERS))
            }
    except Exception as error:  # A download or a damaged file can fail in many ways.
        logger.info("The map has no coastlines, which need cartopy and its data: %s", error)
        return {}
