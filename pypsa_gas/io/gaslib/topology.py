"""The `.net` file as tables in our units, but with flows in m³/s at norm conditions."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from math import inf, nan
from typing import Any

import pandas as pd

from pypsa_gas.errors import suggest
from pypsa_gas.io.gaslib.elements import (
    DIFFERENCE,
    DIMENSIONLESS,
    GAS_PROPERTIES,
    METRES,
    NET_FLOW,
    PRESSURE,
    Element,
    by_id,
    count_unread,
)

Row = dict[str, Any]


@dataclass(frozen=True)
class Topology:
    """The nodes, connections and sources' gases of a network."""

    nodes: pd.DataFrame
    gases: pd.DataFrame  # sources by GAS_PROPERTIES
    arcs: dict[str, pd.DataFrame]  # by our kind
    geographic: bool
    unread: Counter[str]


def read_topology(network: Element) -> Topology:
    """Read the root element of a `.net` file."""
    network.children("information")
    nodes = by_id(network.child("nodes").children())
    arcs = by_id(network.child("connections").children())
    geographic = any(_position(node, True) != (0, 0) for node in nodes.values())
    table = _frame({name: _node(node, geographic) for name, node in nodes.items()})
    gases = {
        name: {tag: node.value(tag, units) for tag, units in GAS_PROPERTIES.items()}
        for name, node in nodes.items()
        if node.tag == "source"
    }
    if not gases:
        raise network.error("it has no <source>, so the gas is unknown. Add one.")
    rows: dict[str, dict[str, Row]] = {}
    for name, arc in arcs.items():
        if arc.tag not in _ARCS:
            raise arc.error(f"this kind of connection is not modelled. {suggest(arc.tag, _ARCS)}")
        kind, own = _ARCS[arc.tag]
        rows.setdefault(kind, {})[name] = _arc(arc, nodes) | own(arc)
    return Topology(
        table,
        _frame(gases),
        {kind: _frame(of_kind) for kind, of_kind in rows.items()},
        geographic,
        count_unread([network, *nodes.values(), *arcs.values()]),
    )


def _frame(rows: dict[str, Row]) -> pd.DataFrame:
    return pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), dtype=object))


def _position(node: Element, geographic: bool) -> tuple[float, ...]:
    names = ("geoWGS84Long", "geoWGS84Lat") if geographic else ("x", "y")
    return tuple(node.number(name) if node.get(name) else 0.0 for name in names)


def _node(node: Element, geographic: bool) -> Row:
    if node.tag not in (kinds := ["source", "sink", "innode"]):
        raise node.error(f"this kind of node is not modelled. {suggest(node.tag, kinds)}")
    x, y = _position(node, geographic)
    return _flow_limits(node) | {
        "kind": node.tag,
        "x": x,
        "y": y,
        "height": node.value("height", METRES, 0.0),
        "pressure_min": node.value("pressureMin", PRESSURE),
        "pressure_max": node.value("pressureMax", PRESSURE),
    }


def _flow_limits(element: Element) -> Row:
    return {
        "flow_min": element.value("flowMin", NET_FLOW, -inf),
        "flow_max": element.value("flowMax", NET_FLOW, inf),
    }


def _arc(arc: Element, nodes: dict[str, Element]) -> Row:
    for end in ["from", "to", *filter(arc.get, ["fuelGasVertex"])]:
        if (name := arc.get(end)) not in nodes:
            raise arc.error(f"{end} is {name!r}, which is no node. {suggest(name, nodes)}")
    return {"bus0": arc.get("from"), "bus1": arc.get("to")} | _flow_limits(arc)


def _pipe(arc: Element) -> Row:
    return {
        "length": arc.value("length", METRES) / 1000,
        "diameter": arc.value("diameter", METRES),
        "roughness": arc.value("roughness", METRES) * 1000,
        "pressure_max": arc.value("pressureMax", PRESSURE, inf),
    }


def _resistor(arc: Element) -> Row:
    return {
        "drag_factor": arc.value("dragFactor", DIMENSIONLESS, nan),
        "diameter": arc.value("diameter", METRES, nan),
        "pressure_loss": arc.value("pressureLoss", DIFFERENCE, nan),
    }


def _valve(arc: Element) -> Row:
    return {"state": "free", "drop_max": arc.value("pressureDifferentialMax", DIFFERENCE, inf)}


def _station(arc: Element) -> Row:
    """Return the attributes that regulators and compressors share."""
    sides = ("In", "Out")
    for side in sides:
        arc.children(f"diameter{side}")
    return {
        "state": "free",
        "can_bypass": arc.flag("internalBypassRequired", True),
        "pressure_in_min": arc.value("pressureInMin", PRESSURE, nan),
        "pressure_out_max": arc.value("pressureOutMax", PRESSURE, nan),
        "fixed_loss": sum(arc.value(f"pressureLoss{side}", DIFFERENCE, 0.0) for side in sides),
        "drag": sum(arc.value(f"dragFactor{side}", DIMENSIONLESS, 0.0) for side in sides),
    }


def _regulator(arc: Element) -> Row:
    row = _station(arc)
    # Fixed losses are in series with the valve while it is active, and only then.
    loss = row.pop("fixed_loss")
    return row | {
        "drop_min": arc.value("pressureDifferentialMin", DIFFERENCE, 0.0) + loss,
        "drop_max": arc.value("pressureDifferentialMax", DIFFERENCE, inf) + loss,
        "pressure_out_set": arc.value("pressureSet", PRESSURE, nan),
    }


def _compressor(arc: Element) -> Row:
    return _station(arc) | {"fuel_bus": arc.get("fuelGasVertex")}


_ARCS: dict[str, tuple[str, Callable[[Element], Row]]] = {
    "pipe": ("Pipe", _pipe),
    "shortPipe": ("ShortPipe", lambda arc: {}),
    "resistor": ("Resistor", _resistor),
    "valve": ("Valve", _valve),
    "controlValve": ("Regulator", _regulator),
    "compressorStation": ("Compressor", _compressor),
}
