"""What each input of PyPSA's Link and Store does on a gas element. A test keeps the lists whole.

A corridor's Link is a Link in full, so only its Store and its drive come under these rules.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.components.attributes import GIVEN, KIND_COLUMN, STATE_CODES
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.transport import has_stand_in_size
from pypsa_gas.errors import GasError
from pypsa_gas.features.candidates.links import modules

if TYPE_CHECKING:
    from pypsa import Network

_OF_COMMITMENT = "start_up_cost shut_down_cost stand_by_cost min_up_time min_down_time"
_OF_COMMITMENT += " up_time_before down_time_before maintenance_duration maintenance_events"
_COSTS = "marginal_cost marginal_cost_quadratic"
_CAPITAL = ("capital_cost", "overnight_cost", "fom_cost")

# These mean what they mean in PyPSA, which for some is nothing without one that is refused.
WORKING = {
    "Link": f"""name bus0 bus1 type carrier active build_year lifetime length terrain_factor p_nom
        p_nom_mod p_nom_min p_nom_max p_nom_set p_set p_init discount_rate cyclic_delay
        {" ".join(_CAPITAL)} {_COSTS} {_OF_COMMITMENT}""".split(),
    "Store": f"""name type e_nom_mod e_nom_min e_nom_max e_nom_set p_set q_set e_set discount_rate
        marginal_cost_storage {_COSTS}""".split(),
}
# These follow the element or the start of the solve. `companions.py` refuses edits of the sizes.
FOLLOWING = {
    "Link": [],
    "Store": [
        "bus",
        "carrier",
        "active",
        "build_year",
        "lifetime",
        "e_nom",
        "e_min_pu",
        "e_cyclic",
        "e_cyclic_per_period",
        "e_initial",
        "e_initial_per_period",
    ],
}
# These are shares of p_nom, so they need a p_nom that is more than a stand-in.
SHARES = [
    "p_min_pu",
    "p_max_pu",
    "ramp_limit_up",
    "ramp_limit_down",
    "ramp_limit_start_up",
    "ramp_limit_shut_down",
    "maintenance_pu",
]
# These close the element, so they need one that can close whatever its pressures.
STOPPING = ["committable", "maintainable"]

_OF_PRESSURE = "Linepack follows from the pressures, so change those limits instead."
_OF_DRIVE = "The drive draws what compression needs. Limit that with power_max."
REFUSED = {
    "Link": {
        "p_nom_extendable": "Its size follows from physics. Use candidate=True, or a Corridor.",
        "efficiency": "It keeps all its gas. Put a loss on a plain Link, or use convert_links.",
        "delay": "Linepack is what delays the gas.",
    },
    "Store": {
        "e_nom_extendable": _OF_PRESSURE,
        "e_max_pu": _OF_PRESSURE,
        "standing_loss": "A pipe keeps all its gas. Give a leak as a Load at one of its nodes.",
        "sign": "The Store gives its gas to the pipe's first node.",
        **dict.fromkeys(_CAPITAL, "Give the cost to the element's own Link."),
    },
    "Generator": dict.fromkeys(("p_nom_extendable", *STOPPING), _OF_DRIVE),
}
_NOT_FOR_CANDIDATES = ("p_nom", "p_nom_min", "p_nom_set", "overnight_cost", "fom_cost")
_OF_CANDIDATE = "A candidate is built whole, for its build_cost. Limit it with flow_max."
_CAN_STOP = ("Compressor", "Regulator", "Valve")


def refuse_unsupported(n: Network, grid: Grid) -> None:
    """Refuse each of PyPSA's inputs that gas physics would ignore or turn into a wrong number."""
    links = frames.plain(frames.pressure_driven(n, "Link"))
    owned = {c: frames.plain(frames.labels(n, c)) for c in ("Store", "Generator")} | {"Link": links}
    ours = modules(n).index
    for component, names in owned.items():
        for attribute, remedy in REFUSED[component].items():
            asked = names.difference(ours) if attribute == "p_nom_extendable" else names
            _refuse(n, component, attribute, _changed(n, component, attribute, asked), remedy)
        for attribute, curves in getattr(n.components[component], "piecewise", {}).items():
            for name in names.intersection(curves.columns.get_level_values(0)):
                raise GasError(f"{component} {name!r}: {attribute} is piecewise. Give one value.")
    for attribute in _NOT_FOR_CANDIDATES:
        _refuse(n, "Link", attribute, _changed(n, "Link", attribute, ours), _OF_CANDIDATE)
    _refuse_drive_limits(n, owned["Generator"])
    series = n.components["Store"].dynamic["e_min_pu"].columns.get_level_values(-1)
    _refuse(n, "Store", "e_min_pu", owned["Store"].intersection(series), _OF_PRESSURE)
    if len(links):
        _refuse_stopping(n, grid, links)
        _refuse_shares(n, grid)


def _refuse_drive_limits(n: Network, names: pd.Index) -> None:
    c = n.components["Generator"]
    drives = frames.first_scenario(c.static).loc[names]
    # A myopic step hands on each drive at the size that we reported for it.
    resized = (drives.p_nom != 0) & ~np.isclose(drives.p_nom, drives.p_nom_opt)
    _refuse(n, "Generator", "p_nom", names[resized], _OF_DRIVE)
    limited = ~drives.p_max_pu.isin([0, 1]) | names.isin(
        frames.plain(c.dynamic["p_max_pu"].columns)
    )
    _refuse(n, "Generator", "p_max_pu", names[limited], _OF_DRIVE)


def _refuse_stopping(n: Network, grid: Grid, links: pd.Index) -> None:
    acting = [STATE_CODES["check"], STATE_CODES["auto"]]
    able = [
        arcs.names[~np.isin(arcs["state"], acting).any(axis=0)]
        for arcs in (grid.switches[kind] for kind in _CAN_STOP)
    ]
    active = frames.first_scenario(n.components["Link"].static).active
    unable = links[active[links]].difference(able[0].append(able[1:]))
    remedy = "Give the outage as a series of state, or put a Valve in line that has this flag."
    for attribute in STOPPING:
        _refuse(n, "Link", attribute, _changed(n, "Link", attribute, unable), remedy)


def _refuse_shares(n: Network, grid: Grid) -> None:
    names = has_stand_in_size(n)
    remedy = "That is a share of p_nom, which here only stands for no limit. Give it a flow_max."
    for attribute in SHARES if len(names) else ():
        if attribute not in n.components["Link"].static:
            continue
        now, given = (
            grid.timeline.of_component(n, "Link", a)[names] for a in (attribute, GIVEN + attribute)
        )
        partial = (now.abs() > 0) & (now.abs() < 1)
        _refuse(n, "Link", attribute, names[(partial & ~np.isclose(now, given)).any()], remedy)


def _changed(n: Network, component: str, attribute: str, names: pd.Index) -> pd.Index:
    """Return those of `names` whose attribute is not PyPSA's default."""
    c = n.components[component]
    if not len(names) or attribute not in c.static:
        return names[:0]
    default = float(c.defaults.default[attribute])
    values = [c.static[attribute].to_frame().T, c.dynamic.get(attribute, pd.DataFrame())]
    changed = [
        frame.columns[~np.isclose(frame.astype(float), default, equal_nan=True).all(axis=0)]
        for frame in values
    ]
    return names.intersection(
        changed[0].get_level_values(-1).append(changed[1].get_level_values(-1))
    )


def _refuse(n: Network, component: str, attribute: str, names: pd.Index, remedy: str) -> None:
    for name in names:
        c = n.components[component]
        row = frames.first_scenario(c.static).loc[name]
        varies = name in c.dynamic.get(attribute, pd.DataFrame()).columns.get_level_values(-1)
        kind = row[KIND_COLUMN] if component == "Link" else component
        raise GasError(
            f"{kind} {name!r}: {attribute} is {'a series' if varies else row[attribute]}, which "
            f"gas physics cannot take. {remedy}"
        )
