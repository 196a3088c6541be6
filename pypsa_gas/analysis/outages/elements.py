"""What can fail: pipes, corridors, compressors, and every way by which gas enters."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.attributes import BYPASS, DRIVE, LINEPACK, SECOND_DRIVE
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.ports import port_directions
from pypsa_gas.components.stored.shedding import shedders
from pypsa_gas.errors import GasError, listed, suggest
from pypsa_gas.features.candidates.links import as_decided

if TYPE_CHECKING:
    from pypsa import Network

INTACT = "intact"
GAS_ELEMENTS = ("Pipe", "Compressor", "Corridor")
# The table's word for each of PyPSA's components that can bring gas.
SOURCES = {
    "Generator": "Supply",
    "StorageUnit": "Storage",
    "Store": "Storage",
    "Link": "Link",
    "Process": "Process",
}


@dataclass(frozen=True)
class Outage:
    """The failure of one element or source."""

    kind: str
    name: str
    parts: dict[str, list[str]]  # the rows of PyPSA's components that stand for it
    keeps_bypass: bool = False
    freed_nodes: tuple[str, ...] = ()  # the nodes at which nothing is left to hold a set pressure


@dataclass(frozen=True)
class Contingency:
    """The outages that happen together. The intact network has none."""

    outages: tuple[Outage, ...] = ()
    ends: bool = False  # whether they are mended within the horizon

    @property
    def name(self) -> str:
        return " + ".join(outage.name for outage in self.outages) or INTACT

    @property
    def kind(self) -> str:
        return " + ".join(dict.fromkeys(outage.kind for outage in self.outages)) or INTACT.title()

    @property
    def freed_nodes(self) -> list[str]:
        return [node for outage in self.outages for node in outage.freed_nodes]

    def names(self, kind: str) -> list[str]:
        return [outage.name for outage in self.outages if outage.kind == kind]

    def parts(self, component: str) -> list[str]:
        return [name for outage in self.outages for name in outage.parts.get(component, ())]

    @property
    def tripped(self) -> dict[str, tuple[str, ...]]:
        """The compressors that stay in the model, each with the states that it can still take."""
        return {
            outage.name: ("bypass", "closed") if outage.keeps_bypass else ("closed",)
            for outage in self.outages
            if outage.kind == "Compressor" and (outage.keeps_bypass or self.ends)
        }

    def states(self) -> list[dict[str, str]]:
        """Return each way to set those, beginning with all bypasses open."""
        ways = itertools.product(*self.tripped.values())
        return [dict(zip(self.tripped, states, strict=True)) for states in ways]


def contingencies_of(
    n: Network, elements: Any, ends: bool = False, argument: str = "elements"
) -> list[Contingency]:
    """Return those of the named `elements`, or all if that is None. A tuple fails together."""
    known = [*_element_outages(n), *_source_outages(n)]
    if elements is None:
        return [Contingency((outage,), ends) for outage in known]
    given = [elements] if isinstance(elements, str) or not np.iterable(elements) else list(elements)
    groups = [tuple(map(str, own if isinstance(own, tuple | list) else [own])) for own in given]
    if not groups or not all(groups):
        raise GasError(f"{argument} is empty. Give at least one name.")
    names = [outage.name for outage in known]
    if unknown := [name for group in groups for name in group if name not in names]:
        raise GasError(
            f"{argument}: {listed(unknown)} is no active pipe, compressor or corridor, and brings "
            f"no gas to a node. {suggest(unknown[0], names)}"
        )
    alone = [(outage,) for outage in known if (outage.name,) in groups]
    together = [
        tuple(own for name in dict.fromkeys(group) for own in known if own.name == name)
        for group in dict.fromkeys(groups)
        if len(group) > 1
    ]
    return [Contingency(_freeing(n, own), ends) for own in alone + together]


def _freeing(n: Network, outages: tuple[Outage, ...]) -> tuple[Outage, ...]:
    """Return the outages, of which the first frees the nodes that lose all their sources."""
    if len(outages) == 1:
        return outages
    held = _holding(n)
    fails = held.element.isin(
        [outage.name for outage in outages if outage.kind not in GAS_ELEMENTS]
    )
    lost = fails.groupby(held.node).all()
    return replace(outages[0], freed_nodes=tuple(lost.index[lost])), *outages[1:]


def _element_outages(n: Network) -> list[Outage]:
    """Return the outage of each active pipe, compressor and corridor."""
    cases, bypassed = [], frames.plain(frames.labels(n, "Link", "Bypass"))
    own = {c: set(frames.labels(n, c)) for c in ("Store", "Generator")}
    unbuilt = as_decided(n).query("not active").index
    for kind in GAS_ELEMENTS:
        table = frames.table(n, kind).query("active").drop(unbuilt, errors="ignore")
        for name, row in table.iterrows():
            parts = {
                "Link": [name, *filter(None, [row.get("twin")])],
                "Store": sorted({name + LINEPACK} & own["Store"]),
                "Generator": sorted({name + DRIVE, name + SECOND_DRIVE} & own["Generator"]),
            }
            keeps_bypass = bool(row.get("can_bypass", False)) or name + BYPASS in bypassed
            cases.append(Outage(kind, name, parts, keeps_bypass))
    return cases


def _source_outages(n: Network) -> list[Outage]:
    """Return the outage of each of PyPSA's components that can put gas into a node."""
    alone = _holding(n).drop_duplicates("node", keep=False)
    frees = alone.groupby(["component", "element"]).node.agg(tuple).to_dict()
    return [
        Outage(
            SOURCES[component], name, {component: [name]}, False, frees.get((component, name), ())
        )
        for component, name in dict.fromkeys(
            sources(n)[["component", "element"]].itertuples(False, None)
        )
    ]


def sources(n: Network) -> pd.DataFrame:
    """Return a row for each `node` into which an `element` of a `component` can put gas."""
    return pd.concat([_feeding(n, component) for component in SOURCES], ignore_index=True)


def _holding(n: Network) -> pd.DataFrame:
    """Return the sources that hold a node at its set pressure."""
    found, is_held = sources(n), Timeline.of(n).of_component(n, "Bus", "pressure_set").notna().any()
    # An Injection is limited by the mix, and cannot stand in for the node's own gas.
    return found[is_held[found.node].to_numpy() & ~found.element.isin(frames.names(n, "Injection"))]


def _feeding(n: Network, component: str) -> pd.DataFrame:
    others = {"Generator": shedders(n).index, "Link": frames.twins(n)}.get(component, [])
    static = n.components[component].static.drop([*frames.labels(n, component), *others])
    static, timeline, nodes = static[static.active], Timeline.of(n), frames.names(n, "Node")

    found = []
    for port in static.filter(regex=r"^bus\d*$"):
        number, feeds = port.removeprefix("bus"), static[port].isin(nodes).to_numpy()
        if not feeds.any():
            continue
        if component == "Generator":
            feeds = feeds & (static.sign > 0).to_numpy()
        elif number:
            feeds = feeds & port_directions(n, timeline, component, port, static.index)[0].any(0)
        found += [(component, name, node) for name, node in static[port][feeds].items()]
    return pd.DataFrame(
        found, columns=["component", "element", "node"], dtype=object
    ).drop_duplicates()
