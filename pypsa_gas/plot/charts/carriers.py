"""What physics changes: cost and built capacity by carrier, from the table of `n.gas.compare`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.patches import Patch
from matplotlib.ticker import EngFormatter, MaxNLocator

from pypsa_gas.analysis.compare import BUILT, COST
from pypsa_gas.errors import GasError
from pypsa_gas.plot.style import COLOURS, GREY, label, style_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A panel shows up to this many carriers: those that change the most.
MAX_CARRIERS = 12
# Each panel's title, and the pattern of its columns.
PANELS = {
    "Cost (currency)": f"^{COST}(.*)$",
    "Built (MW)": rf"^{BUILT}(.*) \(MW\)$",
    "Built storage (MWh)": rf"^{BUILT}(.*) \(MWh\)$",
}


def has_carriers(table: Any) -> bool:
    return isinstance(table, pd.DataFrame) and table.columns.astype(str).str.startswith(COST).any()


def draw_by_carrier(table: pd.DataFrame, names: list[str], ax: Any) -> np.ndarray:
    """Draw a bar for each solved row of the table, in a group for each carrier."""
    solved = table.objective.notna().to_numpy()
    table, names = table[solved], [name for name, own in zip(names, solved, strict=True) if own]
    found = {title: _carriers(table, pattern) for title, pattern in PANELS.items()}
    found = {title: values for title, values in found.items() if values.shape[1]}
    if not found:
        raise GasError("No row of the table has a cost to draw. See its status and message.")
    rows = max(values.shape[1] for values in found.values())
    if ax is None:
        size = 4.2 * len(found), 1.4 + rows * (0.15 + 0.18 * len(table))
        ax = plt.subplots(1, len(found), figsize=size, layout="constrained")[1]
    if len(panels := np.ravel(ax)) != len(found):
        raise GasError(f"ax holds {len(panels)} axes. Give {len(found)}.")
    physical = iter(np.resize(COLOURS, len(table)))
    colours = [GREY if model == "transport" else str(next(physical)) for model in table.model]
    for panel, (title, values) in zip(panels, found.items(), strict=True):
        _grouped_bars(panel, values, colours, rows)
        panel.set_xlabel(title)
    keys = [Patch(facecolor=own, label=name) for own, name in zip(colours, names, strict=True)]
    panels[0].figure.legend(handles=keys, loc="outside upper left", ncols=4, frameon=False)
    return panels


def _carriers(table: pd.DataFrame, pattern: str) -> pd.DataFrame:
    """Return the columns of one panel under their carriers' names, the largest first."""
    values = table.filter(regex=pattern)
    values = values.set_axis(values.columns.str.replace(pattern, r"\1", regex=True), axis=1)
    size = values.abs().max()
    values = values.loc[:, size > max(1e-4 * size.max(), 1e-3)]
    shown = (values.max() - values.min()).nlargest(MAX_CARRIERS).index
    return values[size[shown].sort_values(ascending=False).index]


def _grouped_bars(ax: Axes, values: pd.DataFrame, colours: list[str], rows: int) -> None:
    """Draw the bars, and beside each later one by how much it differs from the first."""
    place, height, first = np.arange(values.shape[1]), 0.8 / len(values), values.iloc[0].to_numpy()
    noise = 1e-4 * values.abs().max(axis=None)
    for k, (own, colour) in enumerate(zip(values.to_numpy(), colours, strict=True)):
        bars = ax.barh(place - 0.4 + (k + 0.5) * height, own, height, color=colour)
        changes = [
            f"{100 * (new / old - 1):+z.1f} %" if abs(old) > noise else "new"
            for new, old in zip(own, first, strict=True)
        ]
        ax.bar_label(bars, changes if k else [""] * len(own), padding=3, size="small")
    ax.set_yticks(place, [label(name) for name in values.columns])
    ax.set_ylim(rows - 0.4, -0.6)
    ax.margins(x=0.25)
    ax.xaxis.set_major_locator(MaxNLocator(4))
    ax.xaxis.set_major_formatter(EngFormatter())
    ax.tick_params(axis="y", length=0)
    style_axes(ax, "x")
