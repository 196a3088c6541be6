"""The table of `n.gas.contingencies` as bars."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from pypsa_gas.errors import GasError, require_count
from pypsa_gas.plot.style import BLUE, GREY, ORANGE, RED, label, tidy

PANELS = {
    "hours": ("Hours until a limit is broken", BLUE, "holds"),
    "gas_shed_t": ("Gas shed (t)", RED, "not solved"),
    "power_shed_mwh": ("Power shed (MWh)", ORANGE, "not solved"),
}


def draw_contingencies(table: pd.DataFrame, ax: Any, most: int) -> np.ndarray:
    if not isinstance(table, pd.DataFrame) or table.empty or {"kind", *PANELS} - set(table):
        raise GasError("Give the table that n.gas.contingencies returns, or some of its rows.")
    require_count("most", most, 1)
    shown = table.head(most)
    if ax is None:
        ax = plt.subplots(1, 3, figsize=(10, 1.2 + 0.32 * len(shown)), layout="constrained")[1]
    if len(panels := np.ravel(ax)) != len(PANELS):
        raise GasError(f"ax holds {len(panels)} axes. Give {len(PANELS)}.")
    rows = np.arange(len(shown))
    for panel, (column, (title, colour, otherwise)) in zip(panels, PANELS.items(), strict=True):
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
        tidy(panel, "x")
    names = [f"{kind} {label(name)}" for name, kind in shown.kind.items()]
    panels[0].set_yticks(rows, names)
    if len(shown) < len(table):
        panels[0].set_title(f"The first {most} of {len(table)} outages", loc="left", size="medium")
    return panels
