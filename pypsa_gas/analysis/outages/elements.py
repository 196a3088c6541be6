"""What can fail: pipes, corridors, compressors, and every way by which gas enters."""

from __future__ import annotations

from dataclasses import dataclass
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


def outages(n: Network, elements: Any) -> list[Outage]:
    """Return the outages of the named `elements`, or all if that is None."""
    cases = [*_element_outages(n), *_source_outages(n)]
    if elements is None:
        return cases
    wanted, known = pd.Index(np.atleast_1d(elements)), [case.name for case in cases]
    if wanted.empty:
        raise GasError("elements is empty. Give at least one name, or None for all.")
    if len(unknown := wanted.difference(known)):
        raise GasError(
            f"elements: {listed(unknown)} is no active pipe, compressor or corridor, and brings no "
            f"gas to a node. {suggest(unknown[0], known)}"
        )
    return [case for case in cases if case.name in wanted]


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
    sources = pd.concat([_feeding(n, component) for component in SOURCES])
    is_held = Timeline.of(n).of_component(n, "Bus", "pressure_set").notna().any()
    # An Injection is limited by the mix, and cannot stand in for the node's own gas.
    holds = ~sources.element.isin(frames.names(n, "Injection"))
    is_alone = holds & ~sources.node.where(holds).duplicated(keep=False)
    sources["frees"] = is_alone & is_held[sources.node].to_numpy()
    return [
        Outage(SOURCES[component], name, {component: [name]}, freed_nodes=tuple(at.node[at.frees]))
        for (component, name), at in sources.groupby(["component", "element"], sort=False)
    ]


def _feeding(n: Network, component: str) -> pd.DataFrame:
    """Return a row for each `node` into which an `element` of this `component` can put gas."""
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
