"""Corridors on the plotly map."""

from __future__ import annotations

from typing import Any

import numpy as np
from plotly.colors import make_colorscale, sample_colorscale

from pypsa_gas.plot.bundles import FAINT, HUE, NOT_BUILT
from pypsa_gas.plot.scene import Scene
from pypsa_gas.plot.style import GREY, INK, for_plotly, short
from pypsa_gas.plot.traces import Trace, angles, at, broken, colour_axis

# A trace has one width and one colour, so bundles are sorted into classes, with a trace for each.
WIDTHS, SHADES = 10, 10
# This turns matplotlib's line widths into plotly's.
PIXELS_PER_POINT = 1.4
# A bundle's hover text names up to this many of its corridors.
MOST_MEMBERS = 6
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

    def _about(self, bundle: int) -> str:
        nodes, members = self._scene.view.nodes.index, self._bundles.members(bundle)
        lines = [f"Corridor {name}" for name in members[:MOST_MEMBERS]]
        lines += [f"and {len(members) - MOST_MEMBERS} more"] * (len(members) > MOST_MEMBERS)
        lines.append(" → ".join(nodes[self._bundles.ends[bundle]]))
        return "<br>".join(map(for_plotly, lines))

    def fixed(self) -> list[Trace]:
        """Return the traces that the slider changes, without the values that it changes."""
        bundles, faint = self._bundles, {"legendgroup": NOT_BUILT}
        about = [self._about(bundle) for bundle in range(len(bundles))]
        # Names go in `hovertext`: in the template, plotly would interpret them.
        middles = at(bundles.paths[:, 1], hovertext=about)
        return [
            faint | {"mode": "lines", "line": self._faint_line, "hoverinfo": "skip"},
            *(self._line(*kind) for kind in self._used),
            middles
            | faint
            | {"name": NOT_BUILT, "marker": {"color": FAINT, "opacity": 0}}
            | {"hovertemplate": f"%{{hovertext}}<br>{NOT_BUILT}<extra></extra>"},
            middles
            | {"name": "Corridors", "hoverlabel": {"bgcolor": "white"}}
            | {"hovertemplate": CAPACITY + SOLUTION * self._solved + "<extra></extra>"}
            | {"marker": {"symbol": "arrow", "color": INK, "opacity": 1, "line": {"width": 1}}},
        ]

    def varying(self, row: int) -> list[Trace]:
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
            *(at(broken(bundles.paths[own]).astype("c8"), mode="lines") for own in groups),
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
            f"{gw:g} GW": {"color": GREY, "width": PIXELS_PER_POINT * float(bundles.width(gw))}
            for gw in bundles.round_capacities
        }
        if len(bundles.ramps) > 1 and not self._solved:
            for fluid, ramp in bundles.ramps.items():
                lines[f"Corridors of {for_plotly(short(fluid))}"] = {"color": ramp[HUE], "width": 4}
        if not bundles.built[self._scene.view.solved if self._solved else slice(None)].all():
            lines[NOT_BUILT] = self._faint_line
        keys = [
            at(nowhere, mode="lines", name=name, legendgroup=name, line=line)
            for name, line in lines.items()
        ]
        bars = ["coloraxis"] if self._solved and self._by_pressure else list(self.colour_axes())
        hidden = {"showlegend": False, "hoverinfo": "skip"}
        return keys + [at(nowhere, marker={"color": [0], "coloraxis": x}, **hidden) for x in bars]

    def colour_axes(self) -> dict[str, dict[str, Any]]:
        if self._by_pressure or not self._solved:
            return {}
        limits = self._bundles.loading_range
        # Pressure and the friction error have the first two.
        return {
            f"coloraxis{k}": colour_axis(f"Loading of {for_plotly(short(x))} (%)", ramp, limits)
            for k, (x, ramp) in enumerate(self._bundles.ramps.items(), start=3)
        }
