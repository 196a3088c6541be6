"""The gas in pipes and corridors, against what the plants make of it."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from pypsa_gas.errors import GasError
from pypsa_gas.plot.style import BLUE, FILLS, LINES, axes, label, legend_above, range_if_flat, tidy
from pypsa_gas.plot.view import View

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_linepack(view: View, pipes: Any, ax: Axes | None, unit: str) -> Axes:
    times, held = view.times, view.linepack(pipes, unit)
    if held.empty:
        raise GasError("The network has no pipes, so no linepack. Add some with n.gas.add.")
    ax = axes(ax)
    handles = [
        times.line(ax, held[fluid], color=colour, lw=2.2, label=f"Linepack of {label(fluid)}")
        for fluid, colour in zip(held, cycle(LINES))
    ]
    ax.set_ylabel(f"Linepack ({unit})", color=BLUE if len(handles) == 1 else "black")
    ax.ticklabel_format(axis="y", useOffset=False, style="plain")
    if flat := range_if_flat(held):
        ax.set_ylim(flat)
    tidy(ax)
    if not view.gas_fired.empty:
        handles += _output(ax, view)
    times.mark(ax.xaxis)
    ax.margins(x=0.01)
    legend_above(ax, handles, 3)
    return ax


def _output(ax: Axes, view: View) -> list[Any]:
    times, twin, handles = view.times, ax.twinx(), []
    base = np.zeros(len(times.x))
    for carrier, colour in zip(view.gas_fired, cycle(FILLS)):
        top = base + times.values(view.gas_fired[carrier])
        style: dict[str, Any] = {"color": colour, "alpha": 0.45}
        text = f"Gas-fired {label(carrier)} (right axis)"
        handles.append(twin.fill_between(times.x, base, top, lw=0, label=text, **style))
        twin.vlines(times.x[times.alone], base[times.alone], top[times.alone], lw=14, **style)
        base = top
    twin.set_ylabel("Gas-fired output (MW)")
    twin.set_ylim(bottom=0)
    twin.margins(x=0.01)
    twin.spines["top"].set_visible(False)
    # A twin is drawn last, and would veil the lines.
    ax.set_zorder(twin.get_zorder() + 1)
    ax.patch.set_visible(False)
    ax.grid(False)
    return handles
