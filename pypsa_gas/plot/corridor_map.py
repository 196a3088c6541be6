"""Corridors and their hubs on the matplotlib map."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.lines import Line2D

from pypsa_gas.plot.bundles import FAINT, HUE, NOT_BUILT
from pypsa_gas.plot.scene import ROLES, Scene
from pypsa_gas.plot.style import GREY, INK, colour_bar, label, xy

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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
        handles.append(Line2D([], [], color=GREY, label=f"{gw:g} GW", **style))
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
