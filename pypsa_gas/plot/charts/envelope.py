"""A station's working points on the map of its machines."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.collections import LineCollection

from pypsa_gas.components.arrays.fluids import speed_of_sound
from pypsa_gas.errors import GasError, listed
from pypsa_gas.features.compressors.envelopes import configurations
from pypsa_gas.plot.style import COLOURS, GREY, INK, axes, label, legend_above, style_axes
from pypsa_gas.plot.view import View

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_envelope(view: View, name: str, ax: Axes | None) -> Axes:
    """Draw a compressor's envelope, with its operating points if it is solved."""
    table = view.table("Compressor")
    name = view.chosen("Compressor", str(name))[0]
    if not (station := table.loc[name]).envelope:
        others = table.index[table.envelope != ""]
        remedy = f"Choose from {listed(others)}" if len(others) else "Give it one with n.gas.set"
        raise GasError(f"Compressor {name!r} has no envelope. {remedy}.")
    ax, handles = axes(ax, 7, 4.8), list[Any]()
    style_axes(ax, "both")
    running, asked, machines = _operating_points(view, name)
    parts = configurations(station.envelope, station.isentropic_efficiency)
    for position, (part, colour) in enumerate(zip(parts, cycle(COLOURS))):
        text = f"Configuration {label(part.name)}" if len(parts) > 1 else "Envelope"
        corners = part.corners * part.extent + [0, 1]
        handles += ax.fill(*corners.T, facecolor=(colour, 0.15), edgecolor=colour, label=text)
        ax.plot(*machines[running == position].T, "o", color=colour, mec=INK, mew=0.5, zorder=4)
    if len(running):
        handles += ax.plot([], [], "o", color=GREY, mec=INK, mew=0.5, label="Machines")
        handles += ax.plot(
            *asked.T, "x", color=INK, ms=5, zorder=5, label="Station's flow and ratio"
        )
        steps = list(np.stack([asked, machines], axis=1))
        handles.append(
            ax.add_collection(
                LineCollection(steps, colors=GREY, lw=0.7, label="Recycled or throttled")
            )
        )
    at = (
        ""
        if np.isnan(station.envelope_pressure)
        else f", for {station.envelope_pressure:.3g} bar at the inlet"
    )
    ax.set(xlabel=f"Inlet volume flow of {label(name)} (m³/s)", ylabel=f"Pressure ratio{at}")
    ax.set_xlim(left=0)
    legend_above(ax, handles, 3 if len(parts) > 1 else 4)
    return ax


def _operating_points(view: View, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return, while it runs, its configuration and the points of the station and the machines."""
    table = view.table("Compressor").loc[[name]]
    station, outputs = (
        table.iloc[0],
        ("configuration", "mass_flow", "ratio", "machine_flow", "machine_ratio"),
    )
    values = np.array([view.series("Link", output, table.index)[name] for output in outputs])
    runs = ~np.isnan(values[0])
    (running, flow, ratio, machine_flow, machine_ratio), inlet = (
        values[:, runs],
        view.pressure[station.bus0].to_numpy()[runs],
    )
    fluid = view.table("Fluid").loc[[view.nodes.carrier[station.bus0]]]
    stated = np.where(np.isnan(station.envelope_pressure), inlet, station.envelope_pressure)
    square, reference = (speed_of_sound(fluid, p[:, None])[:, 0] ** 2 for p in (inlet, stated))
    asked = flow * square / (1e5 * inlet), 1 + (ratio - 1) * square / reference
    machines = machine_flow, 1 + (machine_ratio - 1) * square / reference
    return running, np.column_stack(asked), np.column_stack(machines)
