"""The `.cdf` file: the combinations in which switches may be set."""

from __future__ import annotations

from typing import Any

from pypsa_gas.errors import GasError, listed, suggest
from pypsa_gas.io.gaslib.archive import Archive
from pypsa_gas.io.gaslib.elements import Element, by_id
from pypsa_gas.io.gaslib.topology import Topology

_KINDS = {"valve": "Valve", "controlValve": "Regulator", "compressorStation": "Compressor"}
_DIRECTIONS = dict.fromkeys(("0", "false", "forward"), "forward") | dict.fromkeys(
    ("1", "true", "backward"), "backward"
)


def read_combinations(
    archive: Archive, topology: Topology, notes: list[str]
) -> dict[str, dict[str, Any]]:
    """Return the attribute `combinations`, by kind and name. A bypass that it needs is added."""
    if not (files := archive.beside_the_network(".cdf")):
        return {}
    if len(files) > 1:
        names = listed(str(file.inner) for file in files)
        raise GasError(f"{archive.path} holds {names}. Keep one, or name it like the network.")
    groups = by_id(archive.parse(files[0], "combinedDecisions").children("decisionGroup"))
    found: dict[str, dict[str, Any]] = {}
    unknown: set[str] = set()
    bypassed: list[str] = []
    for group, element in groups.items():
        for combination, decision in by_id(element.children("decision")).items():
            for name, switch in by_id(decision.children()).items():
                if (kind := _KINDS.get(switch.tag)) is None:
                    raise switch.error(f"this is no switch. {suggest(switch.tag, _KINDS)}")
                if kind not in topology.arcs or name not in topology.arcs[kind].index:
                    unknown.add(name)
                    continue
                own = found.setdefault(kind, {}).setdefault(name, {}).setdefault(group, {})
                own[combination] = asked = _required_setting(switch)
                table = topology.arcs[kind]
                if asked["state"] == "bypass" and not table.get("can_bypass", {}).get(name, True):
                    table.loc[name, "can_bypass"] = True
                    bypassed.append(name)
    notes.append(
        f"From {files[0].inner.name}, the switches of {len(groups):,} groups may only be set in "
        "the combinations that it lists, as long as their state is free."
    )
    if unknown:
        notes.append(f"That file also names {listed(sorted(unknown))}, which the network lacks.")
    if bypassed:
        notes.append(f"That file bypasses {listed(bypassed)}, so each has a bypass after all.")
    if seasonal := [name for name, group in groups.items() if group.children("validity")]:
        notes.append(f"The combinations of {listed(seasonal)} hold at all dates and temperatures.")
    return found


def _required_setting(switch: Element) -> dict[str, str]:
    """Return the state, direction and configuration that a decision asks of a switch."""
    if not switch.flag("value", True):
        return {"state": "closed"}
    asked = {"state": switch.choice("mode", ["open", "active", "bypass"], "open")}
    if switch.get("flowDirection"):
        asked["direction"] = _DIRECTIONS[switch.choice("flowDirection", _DIRECTIONS)]
    return asked | ({"configuration": switch.get("config")} if switch.get("config") else {})
