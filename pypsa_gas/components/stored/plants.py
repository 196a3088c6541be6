"""Generators that draw their fuel from gas nodes, and the Links through which they do."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components.attributes import COUPLED_NODE, FIXED_FUEL, FUEL, IDLING
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.columns import add_rows, set_columns
from pypsa_gas.errors import GasError

if TYPE_CHECKING:
    from pypsa import Network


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


def follow_plants(n: Network) -> None:
    """Size the Links that depend on a plant's attributes.

    What it burns without making power flows through a Link of its own, which delivers nothing.
    """
    plants, fuel = coupled_plants(n), fixed_fuel(n)
    if plants.empty:
        return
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
