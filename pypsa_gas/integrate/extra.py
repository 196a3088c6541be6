"""The columns, series and buses that we add to PyPSA's tables beside the user's own."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from typing import TYPE_CHECKING

import pandas as pd

from pypsa_gas.components.attributes import (
    COUPLED_NODE,
    GIVEN,
    KIND_COLUMN,
    KINDS,
    Attribute,
    host,
    inputs,
)
from pypsa_gas.components.stored import frames
from pypsa_gas.features.plants.links import coupled_plants

if TYPE_CHECKING:
    from pypsa import Network

HOSTS = ("Carrier", "Bus", "Link", "Store", "Generator")


@cache
def declared_inputs(component: str) -> dict[str, Attribute]:
    """Return the inputs of every kind of element that a PyPSA component holds."""
    kinds = [kind for kind in KINDS if host(kind) == component]
    return {name: attribute for kind in kinds for name, attribute in inputs(kind).items()}


@cache
def varying(component: str) -> frozenset[str]:
    """Return the names of our inputs on a PyPSA component that may be time series."""
    kinds = [kind for kind in KINDS if host(kind) == component]
    return frozenset(name for kind in kinds for name, a in inputs(kind).items() if a.varies)


def is_state(component: str, name: str) -> bool:
    """Return whether a series holds the codes of states, which have no mean."""
    return name in declared_inputs(component) and declared_inputs(component)[name].type == "state"


def limit_copies(n: Network, component: str) -> dict[str, str]:
    """Return the names of our copies of PyPSA's limits, by the name of each limit."""
    defaults = n.components[component].defaults
    own = defaults.index[defaults.varying & (defaults.status != "Output")]
    return {name: GIVEN + name for name in own}


def input_series(n: Network) -> list[tuple[str, str]]:
    """Return the component and name of each input time series that PyPSA does not define."""
    return [
        (component, name)
        for component in HOSTS
        for ours in [varying(component) | set(limit_copies(n, component).values())]
        for name in n.components[component].dynamic
        if name in ours
    ]


def reference_columns(component: str) -> dict[str, str]:
    """Return our columns that name another component, each with the kind of what it names."""
    found = {name: "Bus" for name in declared_inputs(component) if name.endswith("_bus")}
    return found | {
        "Link": {"twin": "Link", "retrofit_of": "Link"},
        "Generator": dict.fromkeys([COUPLED_NODE, GIVEN + COUPLED_NODE], "Bus"),
    }.get(component, {})


def text_columns(component: str) -> list[str]:
    """Return the names of our columns on a PyPSA component that hold text."""
    text = [name for name, a in declared_inputs(component).items() if a.type in ("text", "state")]
    return [KIND_COLUMN, *text, *reference_columns(component)]


def normalise_text_columns(n: Network) -> None:
    """Convert our text columns to strings, since new rows and files leave NaN and numbers there."""
    for component in HOSTS:
        c = n.components[component]
        ours = c.static.columns.intersection(text_columns(component))
        for column in ours.difference(c.defaults.index):
            values = c.static[column].to_numpy(dtype=object, na_value="").astype(str)
            c.static[column] = pd.Series(values, index=c.static.index, dtype=object)


def mapped(names: pd.Series, new: Mapping[str, str]) -> pd.Series:
    """Return `names`, with those that are keys of `new` replaced."""
    return names.map(lambda name: new.get(name, name)).astype(object)


def rename_references(n: Network, target: str, new: Mapping[str, str]) -> None:
    """Point our columns at the new names of some buses or Links."""
    for component in HOSTS:
        static = n.components[component].static
        for column, named in reference_columns(component).items():
            if named == target and column in static:
                static[column] = mapped(static[column], new)


METER = " meter"


def terminals(n: Network) -> pd.Series:
    """Return, by the terminal of each coupled plant, the bus that its power goes to."""
    links = frames.first_scenario(n.components["Link"].static)
    if "bus2" not in links:
        return pd.Series([], dtype=object)
    fuel = links[links.bus0.isin(coupled_plants(n).bus) & links.bus2.isin(frames.names(n, "Node"))]
    return fuel.drop_duplicates("bus0").set_index("bus0").bus1


def meters(n: Network) -> pd.DataFrame:
    """Return, by each meter node, the `node` beside it and the `short_pipe` between the two.

    They are known by their build, since buses can be renamed: a short pipe that carries nothing,
    with a plain Link beside it.
    """
    links = frames.first_scenario(n.components["Link"].static)
    plain = links.drop(frames.plain(frames.labels(n, "Link")))
    joined = {frozenset(ends) for ends in zip(plain.bus0, plain.bus1, strict=True)}
    ties = frames.table(n, "ShortPipe").query("flow_min == 0 and flow_max == 0")
    found = [
        (meter, node, name)
        for name, node, meter in zip(ties.index, ties.bus0, ties.bus1, strict=True)
        if name.endswith(METER) and frozenset((node, meter)) in joined
    ]
    table = pd.DataFrame(found, columns=["meter", "node", "short_pipe"], dtype=object)
    return table.drop_duplicates("meter").set_index("meter")
