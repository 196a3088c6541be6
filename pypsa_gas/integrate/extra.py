"""The columns and series that we add to PyPSA's tables, as `attributes.csv` declares them."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from typing import TYPE_CHECKING

import pandas as pd

from pypsa_gas.components.attributes import (
    COUPLED_NODE,
    KIND_COLUMN,
    KINDS,
    Attribute,
    host,
    inputs,
)
from pypsa_gas.components.transport import GIVEN

if TYPE_CHECKING:
    from pypsa import Network

HOSTS = ("Carrier", "Bus", "Link", "Store", "Generator")


@cache
def declared(component: str) -> dict[str, Attribute]:
    """Return the inputs of every kind of element that a PyPSA component holds."""
    kinds = [kind for kind in KINDS if host(kind) == component]
    return {name: attribute for kind in kinds for name, attribute in inputs(kind).items()}


@cache
def varying(component: str) -> frozenset[str]:
    kinds = [kind for kind in KINDS if host(kind) == component]
    return frozenset(name for kind in kinds for name, a in inputs(kind).items() if a.varies)


def is_state(component: str, name: str) -> bool:
    """Return whether a series holds the codes of states, which have no mean."""
    return name in declared(component) and declared(component)[name].type == "state"


def copies(n: Network, component: str) -> dict[str, str]:
    """Return the names of our copies of PyPSA's limits, by the name of each limit."""
    defaults = n.components[component].defaults
    own = defaults.index[defaults.varying & (defaults.status != "Output")]
    return {name: GIVEN + name for name in own}


def input_series(n: Network) -> list[tuple[str, str]]:
    """Return the component and name of each input time series that PyPSA does not define."""
    return [
        (component, name)
        for component in HOSTS
        for ours in [varying(component) | set(copies(n, component).values())]
        for name in n.components[component].dynamic
        if name in ours
    ]


def references(component: str) -> dict[str, str]:
    """Return our columns that name another component, each with the kind of what it names."""
    found = {name: "Bus" for name in declared(component) if name.endswith("_bus")}
    return found | {"Link": {"twin": "Link"}, "Generator": {COUPLED_NODE: "Bus"}}.get(component, {})


def fill_text(n: Network) -> None:
    """Make plain text of our text columns, in which new rows and files leave NaN and numbers."""
    for component in HOSTS:
        c = n.components[component]
        text = [name for name, a in declared(component).items() if a.type in ("text", "state")]
        ours = c.static.columns.intersection([KIND_COLUMN, *text, *references(component)])
        for column in ours.difference(c.defaults.index):
            values = c.static[column].to_numpy(dtype=object, na_value="").astype(str)
            c.static[column] = pd.Series(values, index=c.static.index, dtype=object)


def mapped(names: pd.Series, new: Mapping[str, str]) -> pd.Series:
    return names.map(lambda name: new.get(name, name)).astype(object)


def follow_names(n: Network, target: str, new: Mapping[str, str]) -> None:
    """Point our columns at the new names of some buses or Links."""
    for component in HOSTS:
        static = n.components[component].static
        for column, named in references(component).items():
            if named == target and column in static:
                static[column] = mapped(static[column], new)
