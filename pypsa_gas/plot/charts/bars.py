"""The tables of `n.gas.compare` and `n.gas.contingencies` as bars."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.patches import Patch
from matplotlib.ticker import EngFormatter, MaxNLocator

from pypsa_gas.errors import GasError, listed, require_choice, require_count
from pypsa_gas.physics.metrics import EXACT
from pypsa_gas.plot.charts.carriers import draw_by_carrier, has_carriers
from pypsa_gas.plot.style import (
    BLUE,
    GREY,
    ORANGE,
    PINK,
    RED,
    for_matplotlib,
    label,
    legend_above,
    style_axes,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Each column's title, the factor to its unit, and the digits worth showing.
PANELS = {
    "objective": ("Cost (currency)", 1, 0),
    "vs_exact": ("Cost against exact (%)", 100, 2),
    "lower_bound": ("Lower bound (currency)", 1, 0),
    "friction_error_max": ("Largest friction error (%)", 100, 1),
    "friction_error_rms": ("RMS friction error (%)", 100, 1),
    "linepack_swing_t": ("Linepack swing (t)", 1, 0),
    "power_shed_mwh": ("Power shed (MWh)", 1, 1),
    "gas_shed_t": ("Gas shed (t)", 1, 1),
    "flow_reversals": ("Flow reversals (count)", 1, 0),
    "seconds": ("Time (s)", 1, 1),
}
USUAL = ["objective", "vs_exact", "friction_error_max", "seconds"]


def draw_comparison(table: pd.DataFrame, columns: Any, ax: Any) -> np.ndarray:
    """Draw a panel of bars for each column of a comparison."""
    if columns is None and has_carriers(table):
        return draw_by_carrier(table, _labels(table), ax)
    columns = USUAL if columns is None else [columns] if isinstance(columns, str) else list(columns)
    _check(table, columns)
    if ax is None:
        size = 2 + 2.3 * len(columns), 1.3 + 0.36 * len(table)
        ax = plt.subplots(1, len(columns), figsize=size, layout="constrained")[1]
    panels = np.ravel(ax)
    if len(panels) != len(columns):
        raise GasError(
            f"ax holds {len(panels)} axes for the {len(columns)} columns {listed(columns)}. Give "
            "one for each, or fewer columns."
        )
    solved = table.status.isin(["optimal", "feasible"]).to_numpy()
    groups = np.where(solved, np.where(table.friction_error_max < EXACT, 0, 1), 2)
    groups = np.where(solved & (table.get("model") == "transport"), 3, groups)
    keys = [
        Patch(facecolor=BLUE, label="Exact physics"),
        Patch(facecolor=ORANGE, label="Breaks the friction law"),
        Patch(facecolor=GREY, label="No solution"),
        Patch(facecolor=PINK, label="No physics"),
    ]
    for panel, column in zip(panels, columns, strict=True):
        _bars(panel, table[column], [keys[group].get_facecolor() for group in groups])
    panels[0].set_yticks(range(len(table)), _labels(table))
    for row in np.flatnonzero(~solved):
        panels[0].get_yticklabels()[row].set_color(RED)
    legend_above(panels[0], [keys[group] for group in np.unique(groups)])
    # The legend spans several panels, and must not widen the first.
    panels[0].legend_.set_in_layout(False)
    panels[0].set_title(" ", pad=14)
    return panels


def _check(table: pd.DataFrame, columns: list[str]) -> None:
    """Refuse a table or columns that are not those of a comparison."""
    if not columns:
        raise GasError(f"columns is empty. Choose from {listed(PANELS, len(PANELS))}.")
    for column in columns:
        require_choice("column", column, PANELS)
    if not isinstance(table, pd.DataFrame) or table.empty:
        found = "empty" if isinstance(table, pd.DataFrame) else f"a {type(table).__name__}"
        raise GasError(f"table is {found}. Give the table that n.gas.compare returns.")
    needed = dict.fromkeys(["method", "status", "friction_error_max", *columns])
    if missing := [column for column in needed if column not in table]:
        raise GasError(f"table lacks {listed(missing)}. Give the one that n.gas.compare returns.")


def _labels(table: pd.DataFrame) -> list[str]:
    """Return row labels: the method, whatever else differs, and the status unless it is optimal."""
    words = {
        "model": str,
        "step": lambda step: "own step" if pd.isna(step) else str(step),
        "segment_length": lambda km: "whole pipes" if math.isinf(km) else f"{km:g} km",
    }
    varying = [key for key in words if key in table and table[key].nunique(dropna=False) > 1]
    labels = []
    for row in table.to_dict("records"):
        text = ", ".join(
            filter(None, [str(row["method"]), *(words[key](row[key]) for key in varying)])
        )
        status = "" if row["status"] == "optimal" else f" ({row['status']})".replace("_", " ")
        labels.append(for_matplotlib(text + status))
    return labels


def _bars(ax: Axes, column: pd.Series, colours: list[Any]) -> None:
    """Draw one column as bars, each with its value."""
    title, factor, digits = PANELS[str(column.name)]
    values = factor * column.to_numpy(dtype=float, na_value=np.nan)
    known = np.where(np.isfinite(values), values, 0.0)
    ax.barh(range(len(values)), known, 0.65, color=colours)
    digits = digits or 2 * (0 < np.abs(known).max() < 100 and column.name != "flow_reversals")
    for row, value in enumerate(values):
        text = f"{value:z,.{digits}f}" if np.isfinite(value) else "–"
        place: dict[str, Any] = {"xytext": (3, 0), "textcoords": "offset points", "va": "center"}
        ax.annotate(text, (max(known[row], 0.0), row), fontsize="small", **place)
    # Rounding errors must not fill the panel.
    low, high = min(known.min(), 0.0), max(known.max(), 10.0**-digits)
    ax.set(xlim=(low * 1.05, high + 0.55 * (high - low)), ylim=(len(values) - 0.4, -0.6))
    ax.set(xlabel=title, yticks=[])
    ax.xaxis.set_major_locator(MaxNLocator(3))
    if high >= 1e4:
        ax.xaxis.set_major_formatter(EngFormatter())
    ax.axvline(0, color=GREY, lw=0.8)
    style_axes(ax, "x")
    ax.spines["left"].set_visible(False)
    ax.tick_params(axis="y", length=0)


OUTAGE_PANELS = {
    "hours": ("Hours until a limit is broken", BLUE, "holds"),
    "gas_shed_t": ("Gas shed (t)", RED, "not solved"),
    "power_shed_mwh": ("Power shed (MWh)", ORANGE, "not solved"),
}


def draw_contingencies(table: pd.DataFrame, ax: Any, most: int) -> np.ndarray:
    """Draw the hours that each outage is survived, and what it sheds, as bars."""
    if not isinstance(table, pd.DataFrame) or table.empty or {"kind", *OUTAGE_PANELS} - set(table):
        raise GasError("Give the table that n.gas.contingencies returns, or some of its rows.")
    require_count("most", most, 1)
    shown = table.head(most)
    wanted = OUTAGE_PANELS | {
        column: (f"{title[0].upper()}{title[1:]} (MWh)", ORANGE, "not solved")
        for column in shown.filter(regex="(?<!_added)_mwh$").columns.drop("power_shed_mwh")
        if (shown[column] > 0).any()
        for title in [label(column.removesuffix("_mwh").replace("_shed", " shed"))]
    }
    if ax is None:
        size = 1 + 3 * len(wanted), 1.2 + 0.32 * len(shown)
        ax = plt.subplots(1, len(wanted), figsize=size, layout="constrained")[1]
    if not len(OUTAGE_PANELS) <= len(panels := np.ravel(ax)) <= len(wanted):
        raise GasError(f"ax holds {len(panels)} axes. Give {len(wanted)}.")
    rows = np.arange(len(shown))
    for panel, (column, (title, colour, otherwise)) in zip(panels, wanted.items(), strict=False):
        values = shown[column].to_numpy(dtype=float)
        known = np.isfinite(values)
        bars = panel.barh(rows, np.where(known, values, 0.0), height=0.65, color=colour)
        texts = [f"{v:,.1f}" if ok else otherwise for v, ok in zip(values, known, strict=True)]
        for text, ok in zip(
            panel.bar_label(bars, texts, padding=3, size="small"), known, strict=True
        ):
            text.set_color("black" if ok else GREY)
        # Without a floor, a solver's noise would fill the axis.
        panel.set_xlim(0, 1.2 * values[known].max(initial=1.0))
        panel.set(xlabel=title, yticks=[], ylim=(len(shown) - 0.4, -0.6))
        style_axes(panel, "x")
    names = [
        kind if kind == "Intact" else f"{kind} {label(name)}" for name, kind in shown.kind.items()
    ]
    panels[0].set_yticks(rows, names)
    if len(shown) < len(table):
        panels[0].set_title(f"The first {most} of {len(table)} outages", loc="left", size="medium")
    return panels
