"""Colours, and text that neither matplotlib nor plotly reads as markup."""

from __future__ import annotations

import html
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, PINK, SKY = COLOURS = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
)
INK, GREY, PALE = "#222222", "#8A8F98", "#DDE0E4"
FILLS = (ORANGE, PINK, SKY, GREY)
LINES = (BLUE, GREEN, INK, RED)
# From no injected gas to the most.
ADMIXTURE_COLOURS = ("#C9CCD1", PINK, "#A03C78", "#4A0F33")
ADMIXTURE = "Admixture (% by moles)"

# Names with more characters than this are shortened.
MAX_LABEL_LENGTH = 28


def short(name: object) -> str:
    """Shorten a long name in the middle, since names often differ only at their ends."""
    text, half = str(name), MAX_LABEL_LENGTH // 2
    return text if len(text) <= MAX_LABEL_LENGTH else f"{text[: half - 1]}…{text[-half:]}"


def for_matplotlib(text: object) -> str:
    """Return text with matplotlib's markup escaped."""
    return str(text).replace("$", r"\$")


def for_plotly(text: object) -> str:
    """Return text with plotly's markup escaped."""
    # Dollars would start MathJax in a notebook, and `%{` a template.
    return html.escape(str(text), quote=False).replace("$", "&#36;").replace("%{", "&#37;{")


def label(name: object) -> str:
    """Return a name shortened and escaped for matplotlib."""
    return for_matplotlib(short(name))


def range_if_flat(values: Any) -> tuple[float, float] | None:
    """Return an axis range for values that differ only by the solver's noise, or else None.

    Without it, the noise would fill the axis.
    """
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    return (0.99 * low, 1.01 * high) if high - low < 1e-5 * high else None


def axes(ax: Axes | None, width: float = 8, height: float = 4) -> Axes:
    """Return `ax`, or the axes of a new figure."""
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(width, height), layout="constrained")[1] if ax is None else ax


def xy(points: np.ndarray) -> np.ndarray:
    """Return complex points as pairs of x and y."""
    return np.stack([points.real, points.imag], axis=-1)


def colour_bar(ax: Axes, colours: ScalarMappable, text: str) -> None:
    ax.figure.colorbar(colours, ax=ax, label=text, shrink=0.75, fraction=0.05, pad=0.02)


def style_axes(ax: Axes, grid: Any = "y") -> None:
    """Remove the top and right spines, and put a pale grid behind the data."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)
    ax.grid(axis=grid, color=PALE, linewidth=0.6)


def legend_above(ax: Axes, handles: list[Any], columns: int = 4) -> None:
    """Put the legend above the axes, where it cannot hide data."""
    ax.legend(
        handles,
        [handle.get_label() for handle in handles],
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        fontsize="small",
    )


def plotly_layout(**layout: Any) -> dict[str, Any]:
    """Return the layout that all plotly figures share, with these changes."""
    return {
        "template": "none",
        "font": {"family": "system-ui, sans-serif", "size": 13, "color": INK},
        "legend": {"orientation": "h", "x": 0, "y": 1.02, "yanchor": "bottom"},
        "margin": {"l": 70, "r": 30, "t": 40, "b": 55},
        "hoverlabel": {"namelength": -1},
        "showlegend": True,
    } | layout
