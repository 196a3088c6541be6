"""Refusing scenarios that differ in what gas physics takes once for all of them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from pypsa_gas.components.attributes import COUPLED_NODE, FIXED_FUEL
from pypsa_gas.components.stored import frames
from pypsa_gas.errors import GasError
from pypsa_gas.features.plants.links import with_curves

if TYPE_CHECKING:
    from pypsa import Network

_AT_NODES = ("Generator", "Load", "Store", "StorageUnit", "Link", "Process")
# What says how a component is joined to the gas nodes. Its costs, sizes and limits may differ.
_OF_STRUCTURE = (
    r"bus\d*|carrier|sign|active|build_year|lifetime|committable|maintainable|maintenance_pu"
    r"|._nom_extendable|(cyclic_)?delay\d*|e_cyclic|cyclic_state_of_charge"
)
# What the pipes behind a pipeline Link are told from.
_OF_PIPELINES = r"p_nom|p_nom_m(in|ax)|length|efficiency\d*|diameter.*"
_SAME = "Keep it the same in all scenarios."


def refuse_scenario_differences(n: Network) -> None:
    if not n.has_scenarios:
        return
    nodes = frames.names(n, "Node")
    for component in _AT_NODES:
        static = n.components[component].static
        at_nodes = static.filter(regex=r"^bus\d*$").isin(list(nodes)).any(axis=1)
        _refuse(component, _of(static, static.index[at_nodes], _OF_STRUCTURE), _SAME)
    generators, links = n.components["Generator"].static, n.components["Link"].static
    of_plants = "|".join([COUPLED_NODE, *FIXED_FUEL])
    _refuse("Generator", _of(generators, generators.index, of_plants), _SAME)
    _refuse("Generator", _of(generators, with_curves(n, "Generator", "efficiency"), "p_nom"), _SAME)
    _refuse("Link", _of(links, frames.names(n, "Corridor"), "p_nom_min"), _SAME)
    remedy = "Call n.gas.convert_to_corridors() before n.set_scenarios, to give it one diameter."
    _refuse("Link", _of(links, frames.temporary(n), _OF_PIPELINES), remedy)

    limits, carriers = n.components["GlobalConstraint"].static, n.components["Carrier"].static
    of_limits = "type|carrier_attribute|investment_period|sense"
    _refuse("GlobalConstraint", _of(limits, limits.index, of_limits), _SAME)
    counted = carriers[carriers.columns.intersection(["co2_emissions", *limits.carrier_attribute])]
    _refuse("Carrier", _of(counted, frames.names(n, "Fluid"), ".*"), _SAME)
    # Whether the plants or the supplies emit decides which of them count.
    emits = counted.where(counted == 0, "not 0")
    if COUPLED_NODE in generators or len(frames.names(n, "Injection")):
        remedy = "Let it be 0 in all scenarios or in none. A tiny value will do for 0."
        at_nodes = generators.bus.isin(nodes) | generators.get(COUPLED_NODE, generators.bus).isin(
            nodes
        )
        _refuse("Carrier", _of(emits, pd.Index(generators.carrier[at_nodes]), ".*"), remedy)


def _of(static: pd.DataFrame, names: pd.Index, columns: str) -> pd.DataFrame:
    own = static.index.get_level_values(-1).isin(names.get_level_values(-1))
    return static[own].filter(regex=f"^(?:{columns})$")


def _refuse(component: str, values: pd.DataFrame, remedy: str) -> None:
    if values.empty:
        return
    differs = values.groupby(level=-1).nunique(dropna=False).stack() > 1
    for name, attribute in differs.index[differs]:
        own = values[attribute].xs(name, level=-1).drop_duplicates()
        shown = " and ".join(f"{v} in {scenario!r}" for scenario, v in own.items())
        raise GasError(f"{component} {name!r}: {attribute} is {shown}. {remedy}")
