"""`n.gas.couple`: existing Generators draw their fuel from gas nodes."""

from __future__ import annotations

import logging
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pypsa.geo import haversine

from pypsa_gas.components.attributes import COUPLED_NODE, FIXED_FUEL, FUEL
from pypsa_gas.components.editing.arguments import as_names
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.columns import drop_series, set_columns, set_series
from pypsa_gas.components.stored.transport import ensure_carriers
from pypsa_gas.errors import GasError, listed, suggest
from pypsa_gas.features.plants.equations import counted_at_the_supplies
from pypsa_gas.features.plants.links import follow_plants, fuel_link_size, with_curves
from pypsa_gas.integrate.rows import (
    append,
    dense_series,
    editing_network,
    inputs_of,
    numbers_per_name,
    per_name,
    refuse,
    split,
)
from pypsa_gas.physics.fluids import PRESET_ALIASES

if TYPE_CHECKING:
    from pypsa import Network

logger = logging.getLogger(__name__)


def couple(
    n: Network,
    generators: Any,
    nodes: Any = None,
    efficiency: Any = None,
    *,
    fuel_price: Any = None,
    marginal_cost: Any = None,
    fuel_no_load: Any = None,
    fuel_start_up: Any = None,
) -> pd.DataFrame:
    """Make Generators draw their fuel from gas nodes. See `GasAccessor.couple`."""
    with editing_network(n, "couple"):
        plants = _plants(n, generators)
        names = plants.index
        table = pd.DataFrame({"bus": plants.bus, "node": _nodes(n, plants, nodes)})
        table["distance"] = _distances(n, table.bus, table.node).diagonal()
        given = numbers_per_name("efficiency", efficiency, names)
        curves = _curves(n, plants, given.index[given.isna()], fuel_price)
        at_full_load = pd.Series(
            {name: curve.iloc[-1] for name, curve in curves.items()}, dtype=float
        )
        conversion = _efficiency(n, names, given.fillna(at_full_load))
        table["efficiency"] = conversion.mean()
        table["marginal_cost_before"] = dense_series(n, "Generator", "marginal_cost", names).mean()
        _remove_fuel_cost(n, conversion, fuel_price, marginal_cost)
        table["marginal_cost"] = dense_series(n, "Generator", "marginal_cost", names).mean()
        table["carrier"] = n.c.generators.static.carrier
        _connect(n, plants, table.node, conversion, curves)
        for key, value in zip(FIXED_FUEL, (fuel_no_load, fuel_start_up), strict=True):
            if len(fuel := numbers_per_name(key, value, names).dropna()):
                set_columns(n, "Generator", fuel.to_frame(key))
        follow_plants(n)
        if len(twice := counted_at_the_supplies(n).intersection(names)):
            logger.warning(
                "The gas supplies already count CO2, so limits on it leave out Generator %s.",
                listed(twice),
            )
    return table


def _plants(n: Network, generators: Any) -> pd.DataFrame:
    """Return the rows of the named Generators, and refuse those that cannot be coupled."""
    if isinstance(generators, pd.DataFrame):
        generators = generators.index
    names = as_names("Generator", sorted(generators) if isinstance(generators, set) else generators)
    if names.empty:
        raise GasError("generators is empty. Name at least one Generator.")
    for name in names.difference(n.c.generators.static.index):
        raise GasError(
            f"There is no Generator {name!r}. {suggest(name, n.c.generators.static.index)}"
        )
    plants = n.c.generators.static.loc[names].set_axis(names)
    if COUPLED_NODE in plants:
        node = plants[COUPLED_NODE].fillna("")
        refuse("Generator", node != "", node, "it already draws its fuel from {}. Leave it out.")
    unknown = ~plants.bus.isin(n.c.buses.static.index)
    refuse("Generator", unknown, plants.bus, "bus is {}. Add that bus.")
    at_node = plants.bus.isin(frames.names(n, "Node"))
    refuse("Generator", at_node, plants.bus, "it supplies the gas node {}. Leave it out.")
    refuse("Generator", plants.sign != 1, plants.sign, "sign is {}. Couple only those with 1.")
    least = dense_series(n, "Generator", "p_min_pu", names)
    text = "p_min_pu is {}, and running backwards would make gas. Give 0 or more."
    refuse("Generator", (least < 0).any(), least, text)
    curved = pd.Series(names.isin(with_curves(n, "Generator", "marginal_cost")), names)
    refuse("Generator", curved, plants.bus, "marginal_cost is piecewise. Give one value.")
    return plants


def _nodes(n: Network, plants: pd.DataFrame, nodes: Any) -> pd.Series:
    """Return each plant's gas node: the given one, or else the nearest."""
    known = frames.table(n, "Node")
    if known.empty:
        raise GasError("The network has no gas nodes. Add some with n.gas.add or n.gas.merge.")
    chosen = per_name("nodes", nodes, plants.index).map(str, na_action="ignore").astype(object)
    for name, node in chosen[chosen.notna() & ~chosen.isin(known.index)].items():
        raise GasError(f"Generator {name!r}: {node!r} is no gas node. {suggest(node, known.index)}")
    if chosen.isna().any():
        chosen[chosen.isna()] = _nearest(n, plants.bus[chosen.isna()], known)
    return chosen


def _nearest(n: Network, buses: pd.Series, nodes: pd.DataFrame) -> np.ndarray:
    """Return the gas node nearest to each bus. Hydrogen counts only if there is no other gas."""
    hydrogen = nodes.carrier.str.lower().map(PRESET_ALIASES) == "H2"
    nodes = nodes if hydrogen.all() else nodes[~hydrogen]
    if nodes.carrier.nunique() > 1:
        raise GasError(f"The gas nodes hold {listed(nodes.carrier.unique())}. Choose with nodes.")
    if len(nodes) > 1:
        if len(nodes.drop_duplicates(["x", "y"])) == 1:
            raise GasError("All gas nodes have the same x and y, so none is nearest. Give nodes.")
        places = n.c.buses.static.loc[nodes.index.union(buses.unique())]
        for axis, most in (("x", 360), ("y", 90)):
            text = f"{axis} is {{}}, which is not in degrees. Correct it, or give nodes."
            refuse("Bus", ~(places[axis].abs() <= most), places[axis], text)
    return nodes.index[_distances(n, buses, nodes.index).argmin(axis=1)].to_numpy()


def _distances(n: Network, buses: Any, nodes: Any) -> np.ndarray:
    """Return the great-circle distances in km, as buses by nodes."""
    return haversine(
        *(n.c.buses.static.loc[names, ["x", "y"]].to_numpy() for names in (buses, nodes))
    )


def _curves(
    n: Network, plants: pd.DataFrame, names: pd.Index, fuel_price: Any
) -> dict[str, pd.Series]:
    """Return the efficiency over the share of p_nom, of those of `names` that have a curve."""
    curves, priced = {}, numbers_per_name("fuel_price", fuel_price, plants.index).notna()
    for name in names.intersection(with_curves(n, "Generator", "efficiency")):
        points = n.components["Generator"].piecewise["efficiency"][name].dropna()
        curves[name] = curve = points.set_index("p_pu").efficiency.loc[lambda c: c.index > 0]
        span, is_fraction = (
            f"{curve.min():g} to {curve.max():g}",
            curve.between(0, 1, "right").all(),
        )
        problems = {
            f"runs from {span}. Give fractions above 0 and up to 1.": not is_fraction,
            "PyPSA needs a fixed p_nom for that.": plants.p_nom_extendable[name],
            "fuel_price is then no fixed part of its cost. Give marginal_cost.": priced[name],
        }
        for text in (text for text, holds in problems.items() if holds):
            raise GasError(f"Generator {name!r}: efficiency is piecewise, and {text}")
    return curves


def _efficiency(n: Network, names: pd.Index, given: pd.Series) -> pd.DataFrame:
    """Return the checked efficiencies as snapshots by plants: as given, or else their own."""
    values = dense_series(n, "Generator", "efficiency", names)
    text = "efficiency is {}, PyPSA's default. Give its real one, such as efficiency=0.5."
    refuse("Generator", given.isna() & (values == 1).all(), values, text)
    values = _overridden(values, given)
    wrong = ~((values > 0) & (values <= 1)).all()
    refuse("Generator", wrong, values, "efficiency is {}. Give a fraction above 0 and up to 1.")
    return values


def _overridden(values: pd.DataFrame, given: pd.Series) -> pd.DataFrame:
    """Return `values`, with each column that is `given` set to that constant."""
    return pd.DataFrame(np.where(given.isna(), values, given), values.index, values.columns)


def _remove_fuel_cost(
    n: Network, efficiency: pd.DataFrame, fuel_price: Any, marginal_cost: Any
) -> None:
    """Take the fuel out of the plants' marginal costs, since the gas supplies charge for it."""
    names = efficiency.columns
    price = numbers_per_name("fuel_price", fuel_price, names)
    rest = numbers_per_name("marginal_cost", marginal_cost, names)
    text = "it has a fuel_price of {} and a marginal_cost. Give one of the two."
    refuse("Generator", price.notna() & rest.notna(), price, text)
    refuse("Generator", np.isinf(rest), rest, "marginal_cost is {}. Give a finite number.")
    refuse("Generator", price < 0, price, "fuel_price is {}. Give 0 or more.")
    cost, curvature = (
        dense_series(n, "Generator", name, names)
        for name in ("marginal_cost", "marginal_cost_quadratic")
    )
    unsaid = price.isna() & rest.isna() & ((cost != 0) | (curvature != 0)).any()
    text = (
        "marginal_cost is {}, and the gas supplies will now charge for its fuel. Give the "
        "fuel_price that this contains, or the marginal_cost that remains, such as 0."
    )
    refuse("Generator", unsaid, cost, text)
    left = cost - price.fillna(0.0) / efficiency
    text = "less the fuel, its marginal cost is {}. Lower fuel_price, or give marginal_cost."
    refuse("Generator", price.notna() & (left < -1e-9).any(), left, text)
    replaced = price.isna()
    costs = {
        "marginal_cost": _overridden(left.clip(lower=0.0), rest.fillna(0.0).where(replaced)),
        "marginal_cost_quadratic": curvature * ~replaced,
    }
    static, series = split(costs)
    set_columns(n, "Generator", static)
    for attribute, frame in series.items():
        drop_series(n, "Generator", attribute, names)
        if not frame.empty:
            set_series(n, "Generator", attribute, frame)


def _connect(
    n: Network,
    plants: pd.DataFrame,
    node: pd.Series,
    efficiency: pd.DataFrame,
    curves: dict[str, pd.Series],
) -> None:
    """Move each plant to a terminal bus, and add the Link that draws its fuel from `node`."""
    names = plants.index
    terminals = names + " terminal"
    buses = inputs_of(n, "Bus", plants.bus).set_axis(terminals)
    append(n, "Bus", buses[buses.columns.intersection(n.components["Bus"].defaults.index)])

    static, series = split({"efficiency2": (-1 / efficiency).add_suffix(FUEL)})
    links = static.assign(
        bus0=terminals,
        bus1=plants.bus.to_numpy(),
        bus2=node.to_numpy(),
        carrier=(node.map(n.c.buses.static.carrier) + " to power").to_numpy(),
        p_nom=fuel_link_size(n, names).to_numpy(),
    )
    ensure_carriers(n, links.carrier)
    append(n, "Link", links, series)
    for name, curve in curves.items():
        row = links.loc[name + FUEL].to_dict() | {"efficiency2": {0.0: 0.0, **(-1 / curve)}}
        n.add("Link", name + FUEL, **row, overwrite=True)
        # What reads no curves gets the most that the plant burns for a MWh.
        n.components["Link"].static.loc[name + FUEL, "efficiency2"] = -1 / curve.min()
    moved = pd.DataFrame({"bus": terminals.to_numpy(), COUPLED_NODE: node}, index=names)
    set_columns(n, "Generator", moved)
