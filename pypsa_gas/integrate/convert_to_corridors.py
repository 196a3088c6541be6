"""`n.gas.convert_to_corridors`: transport Links get the physics of a pipeline with stations."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pypsa.geo import haversine_pts

from pypsa_gas.components import corridors, edit, frames
from pypsa_gas.components.attributes import inputs
from pypsa_gas.components.checks import RULES
from pypsa_gas.components.columns import drop_series, set_columns
from pypsa_gas.errors import GasWarning, listed
from pypsa_gas.integrate.pipeline_links import ROUGHNESS, choose_links, lengths, pair_twins
from pypsa_gas.integrate.rows import dense, numbers_per_name, per_name, rebuilding, refuse
from pypsa_gas.physics import ratings
from pypsa_gas.physics.friction import nikuradse

if TYPE_CHECKING:
    from pypsa import Network

# An extendable Link gets pipes of this diameter by default.
NEW_DIAMETER = 0.9  # m
DETOUR = 1.25  # A route is this much longer than the straight line, as in PyPSA-Eur.


def convert_to_corridors(
    n: Network,
    carrier: str | list[str] | None = None,
    *,
    length: Any = None,
    diameter: Any = None,
    friction: Any = None,
    roughness: Any = None,
    rating: Any = None,
    pressure_min: Any = None,
    pressure_max: Any = None,
    pressure_rate_max: Any = None,
    station_spacing: Any = None,
    isentropic_efficiency: Any = None,
    drive_efficiency: Any = None,
    fuel_bus: Any = None,
) -> pd.DataFrame:
    """See `GasAccessor.convert_to_corridors`."""
    numbers = {key: value for key, value in locals().items() if key in inputs("Corridor")}
    del numbers["fuel_bus"]
    with rebuilding(n, "convert_to_corridors"):
        links = choose_links(n, carrier)
        twin = pair_twins(links)
        table = links.loc[twin.index, ["bus0", "bus1"]].set_axis(twin.index)
        table["twin"] = twin.where(twin != twin.index, "")
        for key, value in numbers.items():
            table[key] = _checked(
                key, _by_corridor(numbers_per_name(key, value, links.index), twin)
            )
        table["length"], length_from = _lengths(n, links, twin, table.length)
        ports = _drop_flat_rates(n, links)
        given_bus = _by_corridor(per_name("fuel_bus", fuel_bus, links.index), twin)
        table["fuel_bus"] = given_bus.fillna(_by_corridor(ports.bus, twin)).fillna(table.bus0)
        _add_nodes(n, table)
        size = np.maximum(links.p_nom[twin.index], links.p_nom[twin].to_numpy())
        table = _with_pipes(n, table, size.where(~links.p_nom_extendable[twin.index]))
        edit.make_corridors(n, table)

        table = frames.table(n, "Corridor").loc[table.index].drop(columns="active")
        table = table.assign(
            friction=table.friction.fillna(nikuradse(table.diameter, table.roughness)),
            length_from=length_from,
            flat_rate=_by_corridor(ports.rate, twin).fillna(0.0),
            parallel=size / table.rating,
            pipe_capacity=_pipe_capacity(n, table),
        )
        _warn(table)
    return table


def _by_corridor(by_link: pd.Series, twin: pd.Series) -> pd.Series:
    own = by_link.reindex(twin.index)
    return own.where(own.notna(), by_link.reindex(twin).to_numpy())


def _checked(key: str, values: pd.Series) -> pd.Series:
    """Check an attribute before any default is derived from it, and fill in its own default."""
    attribute = inputs("Corridor")[key]
    for is_wrong, remedy in RULES[attribute.rule]:
        refuse("Link", is_wrong(values), values, f"{key} is {{}}. {remedy}")
    return values.fillna(attribute.default)


def _lengths(
    n: Network, links: pd.DataFrame, twin: pd.Series, given: pd.Series
) -> tuple[pd.Series, pd.Series]:
    """Return the length of each corridor in km, and where each length comes from."""
    own = lengths(links)
    refuse("Link", own[twin.index].lt(0) & given.isna(), own, "length is {} km. Give one above 0.")
    ends = [n.buses.loc[links[end][twin.index], ["x", "y"]].to_numpy() for end in ("bus0", "bus1")]
    # PyPSA puts a bus without coordinates at (0, 0).
    placed = np.all([(xy != 0).any(axis=1) & (np.abs(xy) <= [360, 90]).all(1) for xy in ends], 0)
    sources = pd.DataFrame(
        {
            "given": given,
            "Link": own[twin.index],
            "twin": own[twin].to_numpy(),
            "coordinates": DETOUR * haversine_pts(*ends) * placed,
        },
        index=twin.index,
    )
    known = sources > 0
    refuse(
        "Link",
        ~known.any(axis=1),
        own,
        "its length is {} km, and the coordinates of its buses give none. Give length.",
    )
    return sources.where(known).bfill(axis=1).given, known.idxmax(axis=1)


def _drop_flat_rates(n: Network, links: pd.DataFrame) -> pd.DataFrame:
    """Set the compression ports to 0, and return each Link's `bus` and former mean `rate` there."""
    found = pd.DataFrame({"bus": None, "rate": np.nan}, index=links.index)
    fuels = {*links.bus0.map(n.buses.carrier), *frames.names(n, "Fluid"), "gas"}
    for port in links.filter(regex=r"^bus([2-9]|\d\d+)$"):
        attribute, bus = port.replace("bus", "efficiency"), links[port]
        rate = -dense(n, "Link", attribute, links.index)
        electric = bus.isin(n.buses.index) & frames.is_electric(n, bus)
        burns = bus.map(n.buses.carrier).isin(fuels) & (rate > 0).any()
        drive = links.index[(rate >= 0).all() & (electric | burns)]
        found.loc[drive, "bus"] = found.bus[drive].where(found.bus[drive].notna(), bus[drive])
        found.loc[drive, "rate"] = found.rate[drive].fillna(0.0) + rate[drive].mean()
        drop_series(n, "Link", attribute, drive)
        set_columns(n, "Link", pd.DataFrame({attribute: 0.0}, index=drive))
    return found


def _add_nodes(n: Network, table: pd.DataFrame) -> None:
    """Make gas nodes of the corridors' buses, with the widest of their corridors' limits.

    The limits of a new node matter only once a plain pipe is joined to it.
    """
    at_ends = pd.concat([table.set_index(end) for end in ("bus0", "bus1")]).groupby(level=0)
    limits = at_ends.agg({"pressure_min": "min", "pressure_max": "max"})
    new = n.buses.index.intersection(limits.index).difference(frames.names(n, "Node"), sort=False)
    edit.add(n, "Node", new, **limits.loc[new])


def _with_pipes(n: Network, table: pd.DataFrame, fixed_size: pd.Series) -> pd.DataFrame:
    """Return `table` with a diameter and a roughness. The rating follows from the diameter."""
    relative = corridors.relative_capacity(n, table)
    in_natural_gas = fixed_size.where(np.isfinite(fixed_size) & (fixed_size >= 1)) / relative
    one_pipe = in_natural_gas / ratings.parallel_pipes(in_natural_gas)
    implied = ratings.diameter_for((table.rating / relative).fillna(one_pipe))
    return table.assign(
        diameter=table.diameter.fillna(implied).fillna(NEW_DIAMETER),
        roughness=table.roughness.mask(table.roughness.isna() & table.friction.isna(), ROUGHNESS),
    )


def _pipe_capacity(n: Network, table: pd.DataFrame) -> np.ndarray:
    fluids = corridors.fluids_of(n, table)
    sections, cone = corridors.cut_into_sections(table, fluids)
    return cone.flow_max[sections.first] * fluids.heating_value.to_numpy()


def _warn(table: pd.DataFrame) -> None:
    if len(measured := table.index[table.length_from == "coordinates"]):
        warnings.warn(
            f"Link {listed(measured)} has no length, so it gets {DETOUR} times the distance "
            "between its buses. Give length if you know it.",
            GasWarning,
            stacklevel=3,
        )
    if len(narrow := table[table.pipe_capacity < table.rating]):
        least = (narrow.pipe_capacity / narrow.rating).min()
        warnings.warn(
            f"Link {listed(narrow.index)} cannot carry its p_nom within its pressure limits; the "
            f"narrowest carries {least:.0%} of it. If it should, give a larger diameter, a wider "
            "range of pressure or a shorter station_spacing.",
            GasWarning,
            stacklevel=3,
        )
