"""Renaming: our columns follow what they name, and companions follow their owners."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from pypsa_gas.components import frames
from pypsa_gas.components.attributes import FUEL
from pypsa_gas.components.companions import COMPANIONS
from pypsa_gas.components.record import keep_solve, last_solve
from pypsa_gas.integrate import extra
from pypsa_gas.integrate.added_buses import coupled_plants
from pypsa_gas.patches import Call

if TYPE_CHECKING:
    from pypsa import Network


def rename(call: Call, component: str) -> None:
    n = call.n
    before = n.components[component].static.index.get_level_values(-1)
    try:
        call.run(n, **call.arguments)
    finally:
        # For all but buses, PyPSA may raise an error after it has changed the names.
        after = n.components[component].static.index.get_level_values(-1)
        names = {old: new for old, new in zip(before, after, strict=True) if old != new}
        extra.follow_names(n, component, names)
        if component == "Link":
            _follow_elements(n, names)
        if component == "Generator":
            plants = coupled_plants(n).index
            fuel = {old + FUEL: new + FUEL for old, new in names.items() if new in plants}
            _relabel(n, "Link", fuel)


def _follow_elements(n: Network, names: Mapping[str, str]) -> None:
    for kind, (component, suffix) in COMPANIONS.items():
        present = frames.plain(frames.labels(n, component, kind))
        wanted = {old + suffix: new + suffix for old, new in names.items()}
        _relabel(n, component, {old: new for old, new in wanted.items() if old in present})
    if (result := (solve := last_solve(n)).get("result")) is not None:
        for key in result.keys() & {"state", "initial_state"}:
            lists = result[key].keys() & {"pipes", "corridors"}
            renamed = {k: [names.get(name, name) for name in result[key][k]] for k in lists}
            result = result | {key: result[key] | renamed}
        keep_solve(n, **solve | {"result": result})


def _relabel(n: Network, component: str, names: Mapping[str, str]) -> None:
    c = n.components[component]
    taken = frames.plain(c.static.index).difference(list(names))
    names = {old: new for old, new in names.items() if new not in taken}
    c.static = c.static.rename(index=names, level=c.static.index.nlevels - 1)
    for key, frame in c.dynamic.items():
        c.dynamic[key] = frame.rename(columns=names, level=frame.columns.nlevels - 1)
