"""What each chart shows, whichever library draws it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import cycle, product
from typing import Any

import numpy as np
import pandas as pd

from pypsa_gas.components.attributes import COUPLED_NODE
from pypsa_gas.errors import GasError, listed, require_choice
from pypsa_gas.plot.balance import LINEPACK, NOT_SERVED, STORAGE
from pypsa_gas.plot.style import (
    BLUE,
    COLOURS,
    FILLS,
    GREEN,
    GREY,
    INK,
    LINES,
    ORANGE,
    PINK,
    RED,
    SKY,
    range_if_flat,
    short,
)
from pypsa_gas.plot.times import TimeAxis
from pypsa_gas.plot.view import View

# A pressure within this share of a limit counts as at that limit, as in a replay.
LIMIT_TOLERANCE = 1e-3
# Up to this many nodes and corridors are named along the axis.
MAX_NAMES = 50
# The report shows the prices of up to this many carriers.
MAX_PRICES = 6
# The colours of the balance, in which red is kept for what is not served.
SOURCES, USES = (BLUE, SKY, "#004A75", "#8FCBE8", "#3A8FBF"), (GREY, ORANGE, INK)
FIXED = {NOT_SERVED: RED} | dict.fromkeys(STORAGE, GREEN) | dict.fromkeys(LINEPACK, PINK)


@dataclass(frozen=True)
class Curve:
    """A series over time. One without a name stays out of the legend."""

    name: str
    values: pd.Series | None  # None for an entry in the legend alone
    colour: str
    dash: str = "solid"  # or dashdot, dash or dot
    width: float = 2.2
    band: tuple[pd.Series, pd.Series] | None = None  # to shade between


@dataclass(frozen=True)
class TimeChart:
    """Curves over the snapshots, and behind them `stacked` areas of output on a second axis."""

    times: TimeAxis
    quantity: str
    unit: str
    curves: list[Curve]
    stacked: tuple[Curve, ...] = ()
    range: tuple[float, float] | None = None
    from_zero: bool = False
    beside: tuple[str, float] | None = None  # a second unit, and how many of it make the first
    areas: tuple[Curve, ...] = ()  # on the first axis, for plotly

    second_axis = "Gas-fired output (MW)"

    @property
    def title(self) -> str:
        return f"{self.quantity} ({self.unit})"


@dataclass(frozen=True)
class RangeChart:
    """A bar for the pressures of each node and corridor, within a bar for its limits."""

    table: pd.DataFrame  # of `pressure_ranges`
    along: str  # the title of the other axis
    name: str  # of the inner bars

    title = "Pressure (bar)"

    @property
    def named(self) -> bool:
        return len(self.table) <= MAX_NAMES

    def marks(self) -> list[tuple[str, str, str, np.ndarray, np.ndarray]]:
        """Return the name, symbol, colour, positions and pressures of each kind of mark."""
        marks = []
        for what, symbol, colour in (("at", "circle", ORANGE), ("beyond", "x", RED)):
            pressure = self.table[[f"{what}_min", f"{what}_max"]].to_numpy()
            if (found := np.isfinite(pressure)).any():
                name = f"{what.title()} a limit"
                marks.append((name, symbol, colour, np.nonzero(found)[0], pressure[found]))
        return marks


def linepack(
    view: View, pipes: Any, unit: str, bands: Mapping[str, pd.DataFrame] | None = None
) -> TimeChart:
    """Return the chart of each fluid's linepack in its band, in front of the gas-fired output."""
    held, output = view.linepack(pipes, unit), view.gas_fired
    if held.empty:
        raise GasError("The network has no pipes, so no linepack. Add some with n.gas.add.")
    colours, drawn = dict(zip(held, cycle(LINES))), [held]
    curves = [Curve(f"Linepack of {short(fluid)}", held[fluid], colours[fluid]) for fluid in held]
    per_tonne = view.linepack(pipes, "GWh").sum() / view.linepack(pipes, "t").sum()
    for fluid, band in (bands or {}).items():
        if fluid in held and band["min"].notna().any():
            factor = (1.0 if unit == "t" else per_tonne[fluid]) / 1000
            drawn.append(band := band[["min", "max"]].reindex(held.index) * factor)
            name = "Band of steady flow" + f", {short(fluid)}" * (len(colours) > 1)
            curves += [
                Curve(name, band["max"], colours[fluid], "dash", 1, (band["min"], band["max"])),
                Curve("", band["min"], colours[fluid], "dash", 1),
            ]
    other = ("GWh", per_tonne.iloc[0]) if unit == "t" else ("t", 1 / per_tonne.iloc[0])
    beside = other if len(colours) == 1 and np.isfinite(other[1]) else None
    top = output.cumsum(axis=1)
    stacked = tuple(
        Curve(f"Gas-fired {short(c)} (right axis)", mw, colour, band=(top[c] - mw, top[c]))
        for (c, mw), colour in zip(output.items(), cycle(FILLS))
    )
    limits = range_if_flat(pd.concat(drawn, axis=1))
    return TimeChart(view.times, "Linepack", unit, curves, stacked, limits, beside=beside)


def balance(view: View, fluid: str, power: pd.DataFrame) -> TimeChart:
    """Return the chart of what brings a fluid, above 0, and of what takes it, below."""
    areas = []
    for sign in (1, -1):
        own = power.loc[:, sign * power.sum() > 0]
        top, free = own.cumsum(axis=1), cycle(SOURCES if sign > 0 else USES)
        areas += [
            Curve(short(name), mw, FIXED.get(name) or next(free), band=(top[name] - mw, top[name]))
            for name, mw in own.items()
        ]
    per_hour = float(view.energy([fluid]).kg(1.0)[0]) / 1000
    quantity, beside = f"Supply and use of {short(fluid)}", ("t/h", per_hour)
    return TimeChart(
        view.times, quantity, "MW", [], from_zero=True, beside=beside, areas=tuple(areas)
    )


def storage(view: View, levels: pd.DataFrame, fluid: str) -> TimeChart:
    """Return the chart of the largest stores' levels, and of the sum of any others."""
    levels = levels[levels.max().sort_values(ascending=False, kind="stable").index] / 1000
    if len(rest := levels.columns[len(COLOURS) - 1 :]) > 1:
        levels = levels.drop(columns=rest).assign(
            **{f"{len(rest)} others": levels[rest].sum(axis=1)}
        )
    curves = [
        Curve(short(name), levels[name], own) for name, own in zip(levels, COLOURS, strict=False)
    ]
    beside = "t", float(view.energy([fluid]).kg(1.0)[0])
    return TimeChart(
        view.times, f"Stored {short(fluid)}", "GWh", curves, from_zero=True, beside=beside
    )


def compression_powers(view: View) -> dict[str, pd.Series]:
    """Return the MW of the corridors' stations by fluid, and of the compressors beside them."""
    corridors, found = view.corridors, {}
    if not len(corridors):
        return {}
    compressors = view.table("Compressor").index
    groups = {
        f"{short(fluid)} corridors": table.index
        for fluid, table in corridors.table.groupby("fluid", sort=False)
    }
    for group, names in (groups | {"compressors": compressors}).items():
        for attribute, text in (("shaft_power", "Shaft power of"), ("fuel", "Drawn by")):
            if len(names):
                found[f"{text} {group}"] = view.series("Link", attribute, names).sum(axis=1)
    lift = corridors.series("lift_power").sum(axis=1)
    if lift.any():
        found |= {
            "Shaft power of lift": lift,
            "Drawn by lift": corridors.series("lift_fuel").sum(axis=1),
        }
    return found


def compression(view: View) -> TimeChart:
    """Return the chart of the power for compression."""
    powers, styles = compression_powers(view), cycle(product(LINES, ("solid", "dot")))
    curves = [Curve(*power, *style) for power, style in zip(powers.items(), styles, strict=False)]
    return TimeChart(view.times, "Compression power", "MW", curves, from_zero=True)


def prices_by_carrier(view: View) -> list[tuple[str, pd.DataFrame]]:
    """Return the prices at the buses of each fluid, and of the commonest other carriers."""
    # A coupled plant's own bus has the price of power less that of its fuel.
    generators = view.static("Generator")
    coupled = generators.get(COUPLED_NODE, pd.Series("", generators.index)).fillna("") != ""
    others = view.energy_buses.drop(generators.bus[coupled], errors="ignore")
    groups = list(view.nodes.carrier.groupby(view.nodes.carrier, sort=False))
    groups += sorted(others.groupby(others), key=lambda group: -len(group[1]))
    found = [(name, view.series("Bus", "marginal_price", buses.index)) for name, buses in groups]
    return [x for x in found if x[1].iloc[view.solved].notna().any(axis=None)][:MAX_PRICES]


def prices(view: View) -> list[TimeChart]:
    """Return a chart of the mean and the range of prices for each carrier."""
    charts = []
    for (carrier, table), colour in zip(prices_by_carrier(view), COLOURS, strict=False):
        buses, band = table.shape[1], (table.min(axis=1), table.max(axis=1))
        name = short(carrier) + f": mean and range of {buses:,} buses" * (buses > 1)
        curve = Curve(name, table.mean(axis=1), colour, band=band)
        # From zero, so that the solver's noise does not look like a trend.
        charts.append(TimeChart(view.times, "Price", "currency/MWh", [curve], from_zero=True))
    return charts


def tightest_nodes(view: View, nodes: pd.Index) -> TimeChart:
    """Return the chart of the margins of the nodes that come closest to their minimum."""
    margin = pressure_ranges(view, nodes, nodes[:0]).above_min.sort_values(kind="stable")
    curves = [
        Curve(short(name), view.pressure[name] - view.limits[0][name], colour)
        for name, colour in zip(margin.index, COLOURS, strict=False)
    ]
    return TimeChart(view.times, "Margin above minimum", "bar", curves, from_zero=True)


def admixtures(view: View) -> TimeChart:
    """Return the chart of the highest shares of injected gases, with their lowest limit."""
    nodes = view.admixture.mean().dropna().sort_values(ascending=False, kind="stable").index
    curves = [
        Curve(short(name), view.admixture[name], colour)
        for name, colour in zip(nodes, COLOURS, strict=False)
    ]
    limit = 100 * view.setting("Node", "admixture_max")[nodes[: len(curves)]].min(axis=1)
    curves += [Curve("Lowest limit", limit, INK, "dot", 1.2)] * bool(limit.max() < 100)
    return TimeChart(view.times, "Admixture", "% by moles", curves, from_zero=True)


def pressures(view: View, nodes: Any, corridors: Any, by: str | None) -> TimeChart | RangeChart:
    """Return the chart of pressures, over time or as a range for each node."""
    view.require_solution()
    nodes, corridors = _with_pressure(view, nodes, corridors)
    if by is None:
        few = len(nodes) + len(corridors) <= len(COLOURS)
        by = "time" if few and len(view.solved) > 1 else "node"
    require_choice("value of by", by, ("time", "node"))
    return (_pressures_over_time if by == "time" else ranges)(view, nodes, corridors)


def ranges(view: View, nodes: pd.Index, corridors: pd.Index) -> RangeChart:
    """Return the chart of each node's and corridor's range of pressure."""
    sizes = {"node": len(nodes), "corridor": len(corridors)}
    counts = {noun: count for noun, count in sizes.items() if count}
    along = " or ".join(counts).capitalize()
    if sum(counts.values()) > MAX_NAMES:
        counted = (f"{count:,} {noun}{'s' * (count > 1)}" for noun, count in counts.items())
        along = f"{' and '.join(counted)}, in the order of their lowest pressure"
    name = "Pressure, lowest to highest" if len(view.solved) > 1 or len(corridors) else "Pressure"
    return RangeChart(pressure_ranges(view, nodes, corridors), along, name)


def _pressures_over_time(view: View, nodes: pd.Index, corridors: pd.Index) -> TimeChart:
    """Return the chart of pressures and their limits over time."""
    lowest, highest, *limits = _pressure_bands(view, nodes, corridors)
    curves, colours = [], []
    styles = cycle(product(("solid", "dashdot"), COLOURS))
    # A node and a corridor may share a name, so columns go by position.
    for k, (name, (dash, colour)) in enumerate(zip(nodes.append(corridors), styles, strict=False)):
        band = (lowest.iloc[:, k], highest.iloc[:, k]) if k >= len(nodes) else None
        curves.append(Curve(short(name), lowest.iloc[:, k], colour, dash, band=band))
        curves += [Curve("", band[1], colour, dash)] if band else []
        colours.append(colour)
    for limit, dash, name in zip(limits, ("dash", "dot"), ("Minimum", "Maximum"), strict=True):
        # Of limits that are alike only the last colour would show, and claim them for one node.
        shades = np.where(limit.T.duplicated(), INK, colours)
        curves += [Curve("", limit.iloc[:, k], shade, dash, 1.2) for k, shade in enumerate(shades)]
        curves.append(Curve(name, None, INK, dash, 1.2))
    return TimeChart(view.times, "Pressure", "bar", curves)


def _with_pressure(view: View, nodes: Any, corridors: Any) -> tuple[pd.Index, pd.Index]:
    """Return the nodes and corridors to draw: those named, or else all that have a pressure."""
    hubs, built = view.nodes.index[view.is_hub], view.corridors.ever_built
    if nodes is None and corridors is None:
        if view.is_hub.all() and built.empty:
            raise GasError(
                "No corridor is built, so there is no pressure to draw. n.gas.plot.map() shows "
                "the candidates."
            )
        return view.nodes.index[~view.is_hub], built
    if nodes is None:
        nodes = hubs[:0]
    else:
        # Corridors pass here only to be told their own keyword.
        nodes = view.chosen("Node", nodes, view.nodes.index.union(view.corridors.names, sort=False))
    if len(wrong := nodes.difference(view.nodes.index)):
        raise GasError(f"nodes holds the corridor {listed(wrong)}. Give it as corridors=.")
    if len(wrong := nodes.intersection(hubs)):
        raise GasError(
            f"Node {listed(wrong)} has no pressure, since only corridors meet there. Name those "
            "with corridors=."
        )
    corridors = built[:0] if corridors is None else view.chosen("Corridor", corridors)
    if len(wrong := corridors.difference(built)):
        raise GasError(
            f"Corridor {listed(wrong)} is not built, so it has no pressure. Leave it out."
        )
    return nodes, corridors


def _pressure_bands(view: View, nodes: pd.Index, corridors: pd.Index) -> list[pd.DataFrame]:
    """Return the lowest and highest pressures, and their lower and upper limits.

    Each table is snapshots by nodes and corridors.
    """
    of_nodes = view.pressure, view.pressure, *view.limits
    of_corridors = (
        *map(view.corridors.series, ("pressure_low", "pressure_high")),
        *view.corridors.limits,
    )
    return [
        pd.concat([at_nodes[nodes], along[corridors]], axis=1)
        for at_nodes, along in zip(of_nodes, of_corridors, strict=True)
    ]


def pressure_ranges(view: View, nodes: pd.Index, corridors: pd.Index) -> pd.DataFrame:
    """Return the range of pressure of each node and corridor over the solved snapshots.

    `low` and `high` are the extremes of the pressure, and `min` and `max` its widest limits.
    `above_min` is the least margin in bar. `at_min` is the pressure at which a node touches its
    minimum, and `beyond_min` the one at which it breaks it most, or NaN; likewise for `max`.
    """
    view.require_solution()
    lowest, highest, low, high = (
        frame.to_numpy()[view.solved] for frame in _pressure_bands(view, nodes, corridors)
    )
    table = pd.DataFrame(
        {
            "low": np.fmin.reduce(lowest),
            "high": np.fmax.reduce(highest),
            "min": low.min(axis=0),
            "max": high.max(axis=0),
            "above_min": np.fmin.reduce(lowest - low),
        },
        index=nodes.append(corridors),
    )
    for side, pressure, excess in (
        ("min", lowest, 1 - lowest / low),
        ("max", highest, highest / high - 1),
    ):
        worst = np.nan_to_num(excess, nan=-np.inf).argmax(axis=0), np.arange(len(table))
        table[f"at_{side}"] = np.where(
            np.abs(excess[worst]) <= LIMIT_TOLERANCE, pressure[worst], np.nan
        )
        table[f"beyond_{side}"] = np.where(excess[worst] > LIMIT_TOLERANCE, pressure[worst], np.nan)
    # Without names to look up, an order by pressure shows the network's levels.
    return table if len(table) <= MAX_NAMES else table.sort_values("low", kind="stable")
