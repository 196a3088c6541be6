"""The map in plotly, with a slider through time."""

from __future__ import annotations

from typing import Any

import numpy as np
import plotly.graph_objects as go
from plotly.colors import make_colorscale, sample_colorscale

from pypsa_gas.errors import GasError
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
from pypsa_gas.plot.style import GREY, INK, for_plotly, plotly_layout, short
from pypsa_gas.plot.times import snapshot_label
from pypsa_gas.plot.view import View

# By default, the slider's limit on snapshots lies between these two.
MAX_FRAMES, MIN_FRAMES = 200, 12
# Within that range, elements times frames stay below this, which keeps the file small.
MAX_VALUES = 150_000
# In that count, a corridor weighs as much as this many other elements.
VALUES_PER_CORRIDOR = 8
FLOW = "Flow (a larger arrow is more)"


def interactive_map(
    view: View,
    friction_error: bool = False,
    max_frames: int | None = None,
    colouring: str = "loading",
) -> go.Figure:
    """Return the map as a plotly figure, with a slider if several snapshots are solved."""
    scene, rows = Scene(view, colouring), frame_rows(view, max_frames)
    shown = rows if len(rows) else np.zeros(1, dtype=int)
    corridors = CorridorTraces(scene, shown) if len(view.corridors) else None
    fixed = _static_traces(scene, friction_error)

    def frame(row: int) -> list[Trace]:
        varying = _frame_traces(scene, row, friction_error)
        return (corridors.varying(row) if corridors else []) + [varying[name] for name in fixed]

    below = corridors.fixed() if corridors else []
    traces = [go.Scatter(trace, showlegend=False) for trace in [*below, *fixed.values()]]
    for trace, first in zip(traces, frame(view.lowest_pressure_row), strict=True):
        trace.update(first, legendgroup=trace.legendgroup or trace.name)
    names = [FLOW] * bool(len(rows) and (len(view.arcs) or not corridors))
    names += [name for name in ROLES | DEVICES if name in fixed or name in scene.roles]
    keys = [*map(_legend_entry, names), *(corridors.keys() if corridors else [])]
    layout = _layout(scene, friction_error, corridors)
    bands = [
        scatter_trace(
            join_with_gaps(paths),
            mode="lines",
            line={"color": colour, "width": 9},
            name=name,
            hoverinfo="skip",
            zorder=-1,
        )
        for name, colour, paths in scene.bands
    ]
    figure = go.Figure([_lines(scene), *traces, *_hubs(scene), *keys, *bands], layout)
    if len(rows) > 1:
        # A frame holds only what changes, which keeps the file small.
        changing = list(range(1, len(traces) + 1))
        figure.frames = [{"name": str(row), "data": frame(row), "traces": changing} for row in rows]
        figure.update_layout(sliders=[_slider(view, rows)], margin_b=90)
    return figure


def frame_rows(view: View, max_frames: int | None = None) -> np.ndarray:
    """Return the solved snapshots, or an even choice of them that includes the lowest pressure."""
    if max_frames is None:
        values = len(view.nodes) + len(view.arcs) + VALUES_PER_CORRIDOR * len(view.corridors)
        affordable = MAX_VALUES // values
        max_frames = max(min(affordable, MAX_FRAMES), MIN_FRAMES)
    if (
        isinstance(max_frames, bool)
        or not isinstance(max_frames, int | np.integer)
        or max_frames < 1
    ):
        raise GasError(f"max_frames is {max_frames!r}. Give a whole number of 1 or more.")
    if len(view.solved) <= max_frames:
        return view.solved
    rows = view.solved[np.linspace(0, len(view.solved) - 1, max_frames).round().astype(int)]
    rows[np.abs(rows - view.lowest_pressure_row).argmin()] = view.lowest_pressure_row
    return rows


def _lines(scene: Scene) -> Trace:
    line = {"color": GREY, "width": 2 if scene.size > 6 else 1}
    trace = {"mode": "lines", "line": line, "hoverinfo": "skip", "showlegend": False}
    return scatter_trace(join_with_gaps(scene.paths), **trace)


def _legend_entry(name: str) -> Trace:
    """Return a separate legend entry, since plotly would give it the first element's look."""
    symbol = (ROLES | DEVICES).get(name, Symbol("", "arrow-right", 1.0, INK))
    marker = {"symbol": symbol.plotly, "color": symbol.colour, "line": {"color": INK, "width": 1}}
    return scatter_trace(np.full(1, np.nan), name=name, legendgroup=name, marker=marker)


def _static_traces(scene: Scene, friction_error: bool) -> dict[str, Trace]:
    """Return the traces that the slider changes, without the values that it changes."""
    view, solved, traces = scene.view, len(scene.view.solved) > 0, {}
    about = np.array(
        [
            for_plotly(f"{arc.kind} {arc.Index}") + "<br>" + for_plotly(f"{arc.bus0} → {arc.bus1}")
            for arc in view.arcs.itertuples()
        ],
        dtype=object,
    )
    # Names go in `hovertext`: in the template, plotly would interpret them.
    flow = "%{hovertext}" + "<br>%{customdata:.4~g} kg/s" * solved
    error = "<br>Friction error %{marker.color:.2f} %" * friction_error
    traces[FLOW] = scatter_trace(
        scene.arrow_points,
        name=FLOW,
        hovertext=about,
        hovertemplate=f"{flow}{error}<extra></extra>",
        marker={"symbol": "arrow", "opacity": 1, "line": {"width": 0}}
        | ({"coloraxis": "coloraxis2"} if friction_error else {"color": INK}),
    )
    for role in ROLES:
        if (own := (scene.roles == role) & ~view.is_hub).any():
            traces[role] = _nodes(scene, role, own, solved)
    for kind, symbol in DEVICES.items():
        if (own := (view.arcs.kind == kind).to_numpy()).any():
            size = 1.2 * symbol.size * np.clip(scene.size, 7, 10)
            traces[kind] = scatter_trace(
                scene.paths[own, 1],
                name=kind,
                hovertext=about[own],
                hovertemplate=flow + "%{text}<extra></extra>",
                marker={
                    "symbol": symbol.plotly,
                    "size": size,
                    "line": {"color": INK, "width": 0.7},
                },
            )
    return traces


def _nodes(scene: Scene, role: str, own: np.ndarray, coloured: bool) -> Trace:
    nodes, size = scene.view.nodes.index, (1.4 * scene.node_sizes[own]).astype("f4")
    trace = scatter_trace(
        scene.points[own],
        name=role,
        hovertext=[for_plotly(name) for name in nodes[own]],
        hovertemplate="%{hovertext}"
        + f"<br>%{{marker.color:.4~g}} {scene.node_colours.unit}" * coloured
        + "<extra></extra>",
        marker={"symbol": ROLES[role].plotly, "size": size, "line": {"color": INK, "width": 0.5}}
        | {"opacity": 1, "coloraxis": "coloraxis" if coloured else None},
    )
    if len(nodes) <= MAX_LABELS:
        trace |= {
            "mode": "markers+text",
            "text": [for_plotly(short(name)) for name in nodes[own]],
            "textposition": [_text_position(side) for side in scene.label_sides[own]],
            "textfont": {"size": 12 if len(nodes) <= 20 else 10},
            "cliponaxis": False,
        }
    return trace


def _hubs(scene: Scene) -> list[go.Scatter]:
    """Return the traces of the hubs. They have no pressure, so the slider leaves them alone."""
    style = {"showlegend": False, "marker_color": "white"}
    return [
        go.Scatter(_nodes(scene, role, own, False), legendgroup=role, **style)
        for role in ROLES
        if (own := (scene.roles == role) & scene.view.is_hub).any()
    ]


def _text_position(side: complex) -> str:
    """Return plotly's name for the side on which a label lies."""
    vertical = ("middle", "top", "bottom")[int(np.sign(side.imag))]
    return f"{vertical} {('center', 'right', 'left')[int(np.sign(side.real))]}"


def _frame_traces(scene: Scene, row: int, friction_error: bool) -> dict[str, Trace]:
    """Return the values that the slider sets in each trace for one snapshot."""
    view, share, flow = scene.view, scene.share(row), scene.flow[row].astype("f4")
    along = scene.on_page(scene.paths[:, 2] - scene.paths[:, 0]) * np.where(share < 0, -1, 1)
    size = np.where(scene.has_room, np.clip(scene.size, 7, 11) * (1.1 + np.abs(share)), 4)
    arrows = {
        "angle": angles(along),
        "size": np.where(share == 0, 0, size).round().astype("u1"),
    }
    if friction_error:
        arrows["color"] = np.nan_to_num(scene.friction_error[row]).astype("f4")
    traces: dict[str, Trace] = {FLOW: {"marker": arrows, "customdata": flow}}
    pressure, closed = view.pressure.iloc[row].to_numpy("f4"), view.closed.iloc[row].to_numpy()
    shown = scene.node_colours.values.iloc[row].to_numpy("f4")
    for role in ROLES:
        colour = shown[(scene.roles == role) & ~view.is_hub] if len(view.solved) else "white"
        traces[role] = {"marker": {"color": colour}}
    for kind, symbol in DEVICES.items():
        own = (view.arcs.kind == kind).to_numpy()
        inlet, outlet = pressure[scene.ends[own]].T
        traces[kind] = {
            "customdata": flow[own],
            "marker": {"color": np.where(closed[own], "white", symbol.colour).tolist()},
            "text": [
                "<br>Closed" if shut else "" if np.isnan(p0) else f"<br>{p0:.4g} → {p1:.4g} bar"
                for shut, p0, p1 in zip(closed[own], inlet, outlet, strict=True)
            ],
        }
    return traces


def _layout(scene: Scene, friction_error: bool, corridors: CorridorTraces | None) -> dict[str, Any]:
    """Return plotly's layout for the map, with its colour bars."""
    page = scene.on_page(scene.points)
    layout = plotly_layout(
        xaxis={"visible": False},
        yaxis={"visible": False, "scaleanchor": "x", "scaleratio": scene.aspect},
        margin={"l": 20, "r": 20, "t": 40, "b": 20},
        height=int(np.clip(200 + 750 * np.ptp(page.imag) / scene.extent, 380, 720)),
        hovermode="closest",
    )
    # The widths of corridors are part of their key.
    layout["legend"] |= {"itemsizing": "trace" if corridors else "constant"}
    # Without fixed ranges, the map would jump as the arrows change their sizes.
    margin = scene.extent * (0.07 if len(page) <= MAX_LABELS else 0.02)
    for axis, values, slack in (
        ("xaxis", scene.points.real, margin),
        ("yaxis", scene.points.imag, margin / scene.aspect),
    ):
        layout[axis]["range"] = [values.min() - slack, values.max() + slack]
    scales = {}
    if scene.shows_pressure:
        shown = scene.node_colours
        scales["coloraxis"] = colour_axis(shown.title, shown.colours, shown.range)
    if friction_error:
        colours = [GREY, *FRICTION_COLOURS[1:]]
        scales["coloraxis2"] = colour_axis("Friction error (%)", colours, scene.friction_range)
    scales |= corridors.colour_axes() if corridors else {}
    for k, scale in enumerate(scales.values()):
        scale["colorbar"]["x"] = 1 + 0.12 * k
    return layout | scales


def _slider(view: View, rows: np.ndarray) -> dict[str, Any]:
    at_once = {"mode": "immediate", "frame": {"duration": 0}, "transition": {"duration": 0}}
    return {
        "active": int(np.searchsorted(rows, view.lowest_pressure_row)),
        "currentvalue": {"prefix": "Snapshot ", "font": {"size": 14}},
        "font": {"size": 11},
        "pad": {"t": 5, "l": 40, "r": 40},
        "steps": [
            {
                "label": for_plotly(snapshot_label(view.n.snapshots[row])),
                "method": "animate",
                "args": [[str(row)], at_once],
            }
            for row in rows
        ],
    }


# A trace has one width and one colour, so bundles are sorted into classes, with a trace for each.
WIDTHS, SHADES = 10, 10
# This turns matplotlib's line widths into plotly's.
PIXELS_PER_POINT = 1.4
# A bundle's hover text names up to this many of its corridors.
MAX_MEMBERS = 6
CAPACITY = "%{hovertext}<br>Capacity %{customdata[0]:.3~r} GW"
SOLUTION = (
    "<br>Flow %{customdata[1]:.3~f} GW, %{customdata[2]:.1~f} kg/s"
    "<br>Loading %{customdata[3]:.0f} %"
    "<br>Pressure %{customdata[4]:.1f} to %{customdata[5]:.1f} bar"
    "<br>Shaft power %{customdata[6]:.2~f} MW"
)


class CorridorTraces:
    """The plotly traces of the corridors. `rows` are the snapshots that the figure can show."""

    def __init__(self, scene: Scene, rows: np.ndarray) -> None:
        self._scene, self._bundles = scene, scene.bundles
        self._solved = len(scene.view.solved) > 0
        self._by_pressure = scene.colouring == "pressure"
        found = np.concatenate([self._classes(row)[self._bundles.built[row]] for row in rows])
        # Thin lines go on top, where wide ones cannot hide them.
        self._used = np.unique(found, axis=0)[::-1]

    def _classes(self, row: int) -> np.ndarray:
        """Return the width, fluid and shade of each bundle, as whole numbers."""
        bundles = self._bundles
        width = np.round(WIDTHS * bundles.capacity[row] / (bundles.largest or 1.0))
        fluid = [list(bundles.ramps).index(name) for name in bundles.fluid]
        shade = np.full(len(bundles), SHADES // 2)
        if self._solved:
            low, high = self._scene.pressure_range if self._by_pressure else bundles.loading_range
            values = (bundles.pressure if self._by_pressure else bundles.loading)[row]
            shade = np.nan_to_num(SHADES * (values - low) / (high - low)).clip(0, SHADES - 1)
        return np.column_stack([width, fluid, shade]).astype(int)

    def _line(self, width: int, fluid: int, shade: int) -> Trace:
        bundles = self._bundles
        ramp = make_colorscale(list(list(bundles.ramps.values())[fluid]))
        colours = "Viridis" if self._solved and self._by_pressure else ramp
        line = {
            "color": sample_colorscale(colours, [(shade + 0.5) / SHADES])[0],
            "width": PIXELS_PER_POINT * float(bundles.width(bundles.largest * width / WIDTHS)),
        }
        return {"mode": "lines", "line": line, "hoverinfo": "skip"}

    @property
    def _faint_line(self) -> dict[str, Any]:
        return {"color": FAINT if self._bundles.largest else GREY, "width": 0.8, "dash": "dot"}

    def _hover_text(self, bundle: int) -> str:
        """Return the hover text of a bundle."""
        nodes, members = self._scene.view.nodes.index, self._bundles.members(bundle)
        lines = [f"Corridor {name}" for name in members[:MAX_MEMBERS]]
        lines += [f"and {len(members) - MAX_MEMBERS} more"] * (len(members) > MAX_MEMBERS)
        lines.append(" → ".join(nodes[self._bundles.ends[bundle]]))
        return "<br>".join(map(for_plotly, lines))

    def fixed(self) -> list[Trace]:
        """Return the traces that the slider changes, without the values that it changes."""
        bundles, faint = self._bundles, {"legendgroup": NOT_BUILT}
        about = [self._hover_text(bundle) for bundle in range(len(bundles))]
        # Names go in `hovertext`: in the template, plotly would interpret them.
        middles = scatter_trace(bundles.paths[:, 1], hovertext=about)
        return [
            faint | {"mode": "lines", "line": self._faint_line, "hoverinfo": "skip"},
            *(self._line(*kind) for kind in self._used),
            middles
            | faint
            | {"name": NOT_BUILT, "marker": {"color": FAINT, "opacity": 0}}
            | {"hovertemplate": f"%{{hovertext}}<br>{NOT_BUILT}<extra></extra>"},
            middles
            | {"name": "Corridors", "hoverlabel": {"bgcolor": "white"}}
            | {
                "hovertemplate": (CAPACITY + SOLUTION * self._solved).replace("GW", bundles.unit)
                + "<extra></extra>"
            }
            | {"marker": {"symbol": "arrow", "color": INK, "opacity": 1, "line": {"width": 1}}},
        ]

    def varying(self, row: int) -> list[Trace]:
        """Return the values that the slider sets in each trace for one snapshot."""
        scene, bundles, classes = self._scene, self._bundles, self._classes(row)
        built, x = bundles.built[row], bundles.paths[:, 1].real.astype("f4")
        groups = [~built, *(built & (classes == kind).all(axis=1) for kind in self._used)]
        values = [bundles.capacity, bundles.flow, bundles.mass_flow, bundles.loading]
        values += [bundles.pressure_low, bundles.pressure_high, bundles.shaft_power]
        arrows = {
            "angle": angles(scene.on_page(bundles.directions(row))),
            "size": (bundles.arrows(row) * np.clip(2 * scene.size, 12, 17)).astype("u1"),
        }
        return [
            *(
                scatter_trace(join_with_gaps(bundles.paths[own]).astype("c8"), mode="lines")
                for own in groups
            ),
            {"x": np.where(built, np.nan, x)},
            {
                "x": np.where(built, x, np.nan),
                "marker": arrows,
                "customdata": np.column_stack([each[row] for each in values]).astype("f4"),
            },
        ]

    def keys(self) -> list[Trace]:
        """Return the entries for the legend, and empty traces that bring the colour bars."""
        bundles, nowhere = self._bundles, np.full(1, np.nan)
        lines: dict[str, dict[str, Any]] = {
            f"{gw:g} {bundles.unit}": {
                "color": GREY,
                "width": PIXELS_PER_POINT * float(bundles.width(gw)),
            }
            for gw in bundles.round_capacities
        }
        if len(bundles.ramps) > 1 and not self._solved:
            for fluid, ramp in bundles.ramps.items():
                lines[f"Corridors of {for_plotly(short(fluid))}"] = {"color": ramp[HUE], "width": 4}
        if not bundles.built[self._scene.view.solved if self._solved else slice(None)].all():
            lines[NOT_BUILT] = self._faint_line
        keys = [
            scatter_trace(nowhere, mode="lines", name=name, legendgroup=name, line=line)
            for name, line in lines.items()
        ]
        bars = ["coloraxis"] if self._solved and self._by_pressure else list(self.colour_axes())
        hidden = {"showlegend": False, "hoverinfo": "skip"}
        return keys + [
            scatter_trace(nowhere, marker={"color": [0], "coloraxis": x}, **hidden) for x in bars
        ]

    def colour_axes(self) -> dict[str, dict[str, Any]]:
        """Return a colour scale for the loading of each fluid, if loading is shown."""
        if self._by_pressure or not self._solved:
            return {}
        limits = self._bundles.loading_range
        # Pressure and the friction error have the first two.
        return {
            f"coloraxis{k}": colour_axis(f"Loading of {for_plotly(short(x))} (%)", ramp, limits)
            for k, (x, ramp) in enumerate(self._bundles.ramps.items(), start=3)
        }


Trace = dict[str, Any]


def scatter_trace(points: np.ndarray, **trace: Any) -> Trace:
    """Return a trace of markers at these points."""
    return {"type": "scatter", "mode": "markers", "x": points.real, "y": points.imag} | trace


def join_with_gaps(paths: np.ndarray) -> np.ndarray:
    """Return the points of all paths in a row, with a gap after each."""
    return np.column_stack([paths, np.full(len(paths), complex(np.nan, np.nan))]).ravel()


def angles(along: np.ndarray) -> np.ndarray:
    """Return the angles of markers that point `along`. Plotly turns them clockwise from the top."""
    return ((270 - np.degrees(np.angle(along))) % 360 - 180).round().astype("i2")


def colour_axis(title: str, colours: Any, limits: tuple[float, float]) -> dict[str, Any]:
    """Return a plotly colour scale with its bar."""
    bar = {"title": {"text": title, "side": "right"}, "thickness": 14, "len": 0.85}
    return {"colorscale": colours, "cmin": limits[0], "cmax": limits[1], "colorbar": bar}
