"""The map in plotly, with a slider through time."""

from __future__ import annotations

from typing import Any

import numpy as np
import plotly.graph_objects as go

from pypsa_gas.errors import GasError
from pypsa_gas.plot.corridor_traces import CorridorTraces
from pypsa_gas.plot.scene import DEVICES, FRICTION_COLOURS, MOST_LABELS, ROLES, Scene, Symbol
from pypsa_gas.plot.style import GREY, INK, for_plotly, plotly_layout, short
from pypsa_gas.plot.times import snapshot_label
from pypsa_gas.plot.traces import Trace, angles, at, broken, colour_axis
from pypsa_gas.plot.view import View

# By default, the slider's limit on snapshots lies between these two.
MOST_FRAMES, FEWEST_FRAMES = 200, 12
# Within that range, elements times frames stay below this, which keeps the file small.
MOST_VALUES = 150_000
# In that count, a corridor weighs as much as this many other elements.
VALUES_PER_CORRIDOR = 8
FLOW = "Flow (a larger arrow is more)"


def interactive_map(
    view: View,
    friction_error: bool = False,
    max_frames: int | None = None,
    colouring: str = "loading",
) -> go.Figure:
    scene, rows = Scene(view, colouring), frame_rows(view, max_frames)
    shown = rows if len(rows) else np.zeros(1, dtype=int)
    corridors = CorridorTraces(scene, shown) if len(view.corridors) else None
    fixed = _fixed(scene, friction_error)

    def frame(row: int) -> list[Trace]:
        varying = _varying(scene, row, friction_error)
        return (corridors.varying(row) if corridors else []) + [varying[name] for name in fixed]

    below = corridors.fixed() if corridors else []
    traces = [go.Scatter(trace, showlegend=False) for trace in [*below, *fixed.values()]]
    for trace, first in zip(traces, frame(view.lowest_row), strict=True):
        trace.update(first, legendgroup=trace.legendgroup or trace.name)
    names = [FLOW] * bool(len(rows) and (len(view.arcs) or not corridors))
    names += [name for name in ROLES | DEVICES if name in fixed or name in scene.roles]
    keys = [*map(_key, names), *(corridors.keys() if corridors else [])]
    layout = _layout(scene, friction_error, corridors)
    figure = go.Figure([_lines(scene), *traces, *_hubs(scene), *keys], layout)
    if len(rows) > 1:
        # A frame holds only what changes, which keeps the file small.
        changing = list(range(1, len(traces) + 1))
        figure.frames = [{"name": str(row), "data": frame(row), "traces": changing} for row in rows]
        figure.update_layout(sliders=[_slider(view, rows)], margin_b=90)
    return figure


def frame_rows(view: View, most: int | None = None) -> np.ndarray:
    """Return the solved snapshots, or an even choice of them that includes the lowest pressure."""
    if most is None:
        values = len(view.nodes) + len(view.arcs) + VALUES_PER_CORRIDOR * len(view.corridors)
        affordable = MOST_VALUES // values
        most = max(min(affordable, MOST_FRAMES), FEWEST_FRAMES)
    if isinstance(most, bool) or not isinstance(most, int | np.integer) or most < 1:
        raise GasError(f"max_frames is {most!r}. Give a whole number of 1 or more.")
    if len(view.solved) <= most:
        return view.solved
    rows = view.solved[np.linspace(0, len(view.solved) - 1, most).round().astype(int)]
    rows[np.abs(rows - view.lowest_row).argmin()] = view.lowest_row
    return rows


def _lines(scene: Scene) -> Trace:
    line = {"color": GREY, "width": 2 if scene.size > 6 else 1}
    trace = {"mode": "lines", "line": line, "hoverinfo": "skip", "showlegend": False}
    return at(broken(scene.paths), **trace)


def _key(name: str) -> Trace:
    """Return a separate legend entry, since plotly would give it the first element's look."""
    symbol = (ROLES | DEVICES).get(name, Symbol("", "arrow-right", 1.0, INK))
    marker = {"symbol": symbol.plotly, "color": symbol.colour, "line": {"color": INK, "width": 1}}
    return at(np.full(1, np.nan), name=name, legendgroup=name, marker=marker)


def _fixed(scene: Scene, friction_error: bool) -> dict[str, Trace]:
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
    traces[FLOW] = at(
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
            traces[kind] = at(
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


def _nodes(scene: Scene, role: str, own: np.ndarray, with_pressure: bool) -> Trace:
    nodes, size = scene.view.nodes.index, (1.4 * scene.node_sizes[own]).astype("f4")
    trace = at(
        scene.points[own],
        name=role,
        hovertext=[for_plotly(name) for name in nodes[own]],
        hovertemplate="%{hovertext}"
        + "<br>%{marker.color:.4~g} bar" * with_pressure
        + "<extra></extra>",
        marker={"symbol": ROLES[role].plotly, "size": size, "line": {"color": INK, "width": 0.5}}
        | {"opacity": 1, "coloraxis": "coloraxis" if with_pressure else None},
    )
    if len(nodes) <= MOST_LABELS:
        trace |= {
            "mode": "markers+text",
            "text": [for_plotly(short(name)) for name in nodes[own]],
            "textposition": [_side(side) for side in scene.label_sides[own]],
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


def _side(side: complex) -> str:
    vertical = ("middle", "top", "bottom")[int(np.sign(side.imag))]
    return f"{vertical} {('center', 'right', 'left')[int(np.sign(side.real))]}"


def _varying(scene: Scene, row: int, friction_error: bool) -> dict[str, Trace]:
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
    for role in ROLES:
        colour = pressure[(scene.roles == role) & ~view.is_hub] if len(view.solved) else "white"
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
    margin = scene.extent * (0.07 if len(page) <= MOST_LABELS else 0.02)
    for axis, values, slack in (
        ("xaxis", scene.points.real, margin),
        ("yaxis", scene.points.imag, margin / scene.aspect),
    ):
        layout[axis]["range"] = [values.min() - slack, values.max() + slack]
    scales = {}
    if scene.shows_pressure:
        scales["coloraxis"] = colour_axis("Pressure (bar)", "Viridis", scene.pressure_range)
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
        "active": int(np.searchsorted(rows, view.lowest_row)),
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
