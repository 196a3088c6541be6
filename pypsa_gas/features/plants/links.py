"""Generators that draw their fuel from gas nodes, and the Links through which they do."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.attributes import COUPLED_NODE, FIXED_FUEL, FUEL, GIVEN, IDLING
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.columns import add_rows, drop_series, set_columns, set_series
from pypsa_gas.errors import GasError

if TYPE_CHECKING:
    from pypsa import Network

# In MW, the least size of a fuel Link, and the least that stands for a plant without a limit.
SMALLEST_FUEL_LINK, UNLIMITED_PLANT = 1e4, 5e4


def coupled_plants(n: Network) -> pd.DataFrame:
    generators = frames.first_scenario(n.components["Generator"].static)
    if COUPLED_NODE not in generators:
        return generators.iloc[:0].assign(**{COUPLED_NODE: ""})
    return generators[generators[COUPLED_NODE].to_numpy(dtype=object, na_value="") != ""]


def fixed_fuel(n: Network) -> pd.DataFrame:
    """Return `FIXED_FUEL` of each coupled plant."""
    plants = coupled_plants(n)
    given = plants.reindex(columns=FIXED_FUEL).astype(object).fillna(0.0).replace("", 0.0)
    fuel = given.apply(pd.to_numeric, errors="coerce").astype(float)
    uncommitted = (fuel > 0) & ~plants.committable.to_numpy(dtype=bool)[:, None]
    for wrong, remedy in (
        (~np.isfinite(fuel) | (fuel < 0), "Give a number of 0 or more."),
        (uncommitted, "Only a committable plant is on or off. Set committable=True, or give 0."),
    ):
        for row, column in np.argwhere(wrong):
            value = given.iloc[row, column]
            raise GasError(
                f"Generator {fuel.index[row]!r}: {FIXED_FUEL[column]} is {value}. {remedy}"
            )
    return fuel


def with_curves(n: Network, component: str, attribute: str) -> pd.Index:
    """Return the names for which an attribute is piecewise, which it can be from PyPSA 1.3."""
    curves = getattr(n.components[component], "piecewise", {}).get(attribute, pd.DataFrame())
    return curves.dropna(how="all", axis=1).columns.unique(0)


def fuel_link_size(n: Network, plants: pd.Index) -> pd.Series:
    """Return MW that never limit a plant, and yet are finite, as solvers need them."""

    def largest(attribute: str) -> pd.Series:
        return Timeline.of(n).of_component(n, "Generator", attribute, plants).max()

    size = largest("p_nom_max").where(largest("p_nom_extendable") > 0, largest("p_nom"))
    demand = Timeline.of(n).of_component(n, "Load", "p_set").abs().sum(axis=1).max()
    size = size.replace(np.inf, max(UNLIMITED_PLANT, demand)) * largest("p_max_pu").clip(lower=1.0)
    return (2 * size).clip(lower=SMALLEST_FUEL_LINK)


def note_plants(n: Network) -> None:
    """Copy the efficiency and the node of the coupled plants, to tell later edits by."""
    generators, names = n.components["Generator"], coupled_plants(n).index
    static = generators.static[generators.static.index.get_level_values(-1).isin(names)]
    if not static.empty:
        set_columns(n, "Generator", static[["efficiency", COUPLED_NODE]].add_prefix(GIVEN))
        series = generators.dynamic["efficiency"]
        drop_series(n, "Generator", GIVEN + "efficiency", frames.plain(static.index))
        if (own := series.columns.isin(static.index)).any():
            set_series(n, "Generator", GIVEN + "efficiency", series.loc[:, own])


def _pass_on_edits(n: Network, plants: pd.DataFrame) -> None:
    """Give each fuel Link what was changed on its plant. Edits of the Link itself stay."""
    timeline, names = Timeline.of(n), plants.index
    now, noted = (
        timeline.of_component(n, "Generator", name, names)
        for name in ("efficiency", GIVEN + "efficiency")
    )
    now = now.loc[:, (noted.notna() & ~np.isclose(now, noted)).any()]
    for name in now.columns[~((now > 0) & (now <= 1)).all()]:
        raise GasError(
            f"Generator {name!r}: efficiency runs from {now[name].min():g} to {now[name].max():g}. "
            "Give a fraction above 0 and up to 1."
        )
    if not now.empty:
        draw = timeline.frame(-1 / now.to_numpy(), now.columns + FUEL)
        set_columns(n, "Link", draw.iloc[0].to_frame("efficiency2"))
        drop_series(n, "Link", "efficiency2", now.columns + FUEL)
        if (varies := (draw != draw.iloc[0]).any()).any():
            set_series(n, "Link", "efficiency2", draw.loc[:, varies])

    node, noted_node = plants[COUPLED_NODE], plants.get(GIVEN + COUPLED_NODE, plants[COUPLED_NODE])
    moved = node[(node != noted_node) & noted_node.notna() & (noted_node != "")]
    for name, unknown in moved[~moved.isin(frames.names(n, "Node"))].items():
        raise GasError(f"Generator {name!r}: {COUPLED_NODE} is {unknown!r}. Give a gas node.")
    if len(moved):
        set_columns(n, "Link", moved.add_suffix(FUEL).to_frame("bus2"))

    size = frames.first_scenario(n.components["Link"].static).p_nom[names + FUEL]
    needed = fuel_link_size(n, names).add_suffix(FUEL)
    set_columns(n, "Link", needed[size.between(SMALLEST_FUEL_LINK, needed)].to_frame("p_nom"))
    note_plants(n)


def follow_plants(n: Network) -> None:
    """Bring the Links of each coupled plant in line with its attributes.

    What it burns without making power flows through a Link of its own, which delivers nothing.
    """
    plants, fuel = coupled_plants(n), fixed_fuel(n)
    if plants.empty:
        return
    _pass_on_edits(n, plants[(plants.index + FUEL).isin(frames.plain(n.c.links.static.index))])
    links = frames.first_scenario(n.components["Link"].static)
    # A curve is given in shares of p_nom.
    sizes = plants.p_nom.add_suffix(FUEL)
    set_columns(
        n, "Link", sizes[sizes.index.isin(with_curves(n, "Link", "efficiency2"))].to_frame()
    )
    idles = (fuel > 0).any(axis=1) & (plants.index + FUEL).isin(links.index)
    of_fuel = links.loc[plants.index[idles] + FUEL].set_axis(plants.index[idles])
    most = fuel.fuel_no_load + fuel.fuel_start_up / n.snapshot_weightings.stores.min()
    if idles.any():
        rows = of_fuel[["carrier"]].assign(bus0=of_fuel.bus2, bus1=of_fuel.bus0, efficiency=0.0)
        add_rows(n, "Link", rows.assign(p_nom=2 * most[idles]).add_suffix(IDLING, axis=0))
