"""`n.gas.convert_to_corridors`: transport Links get the physics of a pipeline with stations."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pypsa.geo import haversine_pts

from pypsa_gas.components.attributes import TEMPORARY_COLUMN, inputs
from pypsa_gas.components.editing import edit
from pypsa_gas.components.editing.checks import RULES
from pypsa_gas.components.stored import frames, ports
from pypsa_gas.components.stored.record import planned
from pypsa_gas.errors import GasError, GasWarning, listed, require_number, suggest
from pypsa_gas.features.corridors import arrays as corridors
from pypsa_gas.features.corridors.arrays import DENSE, bus_of_pumps
from pypsa_gas.features.corridors.geometry import KEPT_BY_RETROFITS, PipelineGeometry
from pypsa_gas.features.corridors.pipeline_links import (
    ROUGHNESS,
    choose_links,
    holds_liquid,
    lengths,
    pair_twins,
    warn_of_unknown_pipelines,
    without_year,
)
from pypsa_gas.features.storages.conversion import mark_storages, storages_from
from pypsa_gas.integrate.rows import editing_network, numbers_per_name, per_name, refuse
from pypsa_gas.patches import copy_sharing_series
from pypsa_gas.physics.energy import Energy
from pypsa_gas.physics.friction import nikuradse

if TYPE_CHECKING:
    from pypsa import Network

DETOUR = 1.25  # A route is this much longer than the straight line, as in PyPSA-Eur.
# These keywords have one value for the whole network.
_OF_THE_NETWORK = ("carrier", "retrofit_share")
# One number for these cannot suit both gases and dense CO2, so beside gases it is theirs alone.
_BY_PHASE = ("pressure_min", "pressure_max", "feed_pressure", "rating")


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
    co2_bus: Any = None,
    co2_intensity: Any = None,
    feed_pressure: Any = None,
    lumped: Any = None,
    retrofit_share: float | None = None,
    clustered_gas_network: Any = None,
    storage: Mapping[str, Mapping[str, Any]] | None = None,
) -> pd.DataFrame:
    """Make corridors of pipeline Links, in place. See `GasAccessor.convert_to_corridors`."""
    given = {key: value for key, value in locals().items() if key != "n"}
    with editing_network(n, "convert_to_corridors"):
        # A myopic step hands on the corridors' Links, but not their nodes.
        inherited = frames.table(n, "Corridor")
        lacks_nodes = (
            not inherited[["bus0", "bus1"]].isin([*frames.names(n, "Node")]).all(axis=None)
        )
        edit.mark_nodes(n, inherited)
        assumptions = _make_corridors(n, given, required=not lacks_nodes and storage is None)
        if storage is not None:
            edit.mark_plain_nodes(n, (storages := storages_from(n, storage)).bus)
            mark_storages(n, storages, temporary=False)
        edit.after_change(n, strict=True)
    return assumptions.shown


# The keywords of the conversion, which are also the keys of `corridors={...}`.
CORRIDOR_KEYWORDS = tuple(inspect.signature(convert_to_corridors).parameters)[1:]


@dataclass(frozen=True)
class CorridorAssumptions:
    """The attributes, given or by default, of the corridors that some Links become."""

    inputs: pd.DataFrame
    shown: pd.DataFrame  # the inputs, with what follows from them
    new_routes: list[str]  # those whose pipes the model builds
    settings: dict[str, Any]  # what the user gave, by keyword and by corridor


def with_temporary_corridors(
    n: Network, keywords: Mapping[str, Any]
) -> tuple[Network, CorridorAssumptions]:
    """Return a view of `n` in which its pipeline Links are corridors, and what that assumes.

    This is `convert_to_corridors` with these `keywords`, on a copy and without the Stores and
    Generators that it adds.
    """
    for key in keywords.keys() - CORRIDOR_KEYWORDS:
        raise GasError(f"corridors has no keyword {key!r}. {suggest(key, CORRIDOR_KEYWORDS)}")
    view, given = copy_sharing_series(n), dict.fromkeys(CORRIDOR_KEYWORDS) | dict(keywords)
    return view, _make_corridors(view, given, required=False, temporary=True)


def make_corridors_of(n: Network, links: pd.DataFrame, values: pd.DataFrame) -> None:
    """Mark these Links and their twins as corridors, with some `values` by corridor."""
    given = dict.fromkeys(CORRIDOR_KEYWORDS) | dict(values.items())
    edit.mark_corridors(n, (assumptions := _assumptions(n, links, given, {})).inputs)
    _warn(assumptions.shown)


def _make_corridors(
    n: Network, given: dict[str, Any], required: bool, temporary: bool = False
) -> CorridorAssumptions:
    """Mark the pipeline Links of `n` as corridors, and return their attributes.

    `given` has every keyword, with None for its default. If Links are `required`, a network
    without any is refused.
    """
    plan = planned(n, "corridor_plan") or {}
    given = given | {key: plan.get(key) for key in _OF_THE_NETWORK if given[key] is None}
    links = choose_links(n, given["carrier"], required, liquids=True)
    assumptions = _assumptions(n, links, given, plan)
    marks = {TEMPORARY_COLUMN: 1.0} if temporary else {}
    edit.mark_corridors(n, assumptions.inputs.assign(**marks))
    _warn(assumptions.shown)
    warn_of_unknown_pipelines(n, given["carrier"])
    return assumptions


def _assumptions(
    n: Network, links: pd.DataFrame, given: dict[str, Any], plan: dict[str, Any]
) -> CorridorAssumptions:
    """Return the attributes of the corridors of `links`. Their buses become gas nodes of `n`.

    What is not `given` is as it was given for the `plan` whose sizes have since been fixed.
    """
    if (share := given["retrofit_share"]) is not None:
        require_number(
            "retrofit_share", share, "the MW of hydrogen for each MW of gas, such as 0.6"
        )
    twin = pair_twins(links)
    geometry, source = PipelineGeometry(n, share, twin), given["clustered_gas_network"]
    from_file = pd.DataFrame() if source is None else geometry.from_file(source)
    table = links.loc[twin.index, ["bus0", "bus1"]].set_axis(twin.index)
    table["twin"] = twin.where(twin != twin.index, "")
    liquid = pd.Series(holds_liquid(n, links.bus0), links.index)
    stated: dict[str, pd.Series] = {}
    for key, attribute in inputs("Corridor").items():
        if key in given:
            read = numbers_per_name if attribute.type == "number" else per_name
            values = read(key, _expanded_by_link(given[key], links), links.index)
            if (
                key in _BY_PHASE
                and np.ndim(given[key]) == 0
                and not isinstance(given[key], Mapping)
            ):
                values = values.mask(liquid & ~liquid.all())
            values = _by_corridor(values, twin)
            values = geometry.with_retrofits_filled(values) if key in KEPT_BY_RETROFITS else values
            values = values.fillna(from_file[key]) if key in from_file else values
            earlier = pd.Series(plan.get(key, {}), dtype=values.dtype).reindex(twin.index)
            stated[key] = values = values.where(values.notna(), earlier)
            if attribute.type == "number":
                table[key] = _checked(
                    key, values.mask(values.isna() & liquid[twin.index], DENSE.get(key, np.nan))
                )
    table["roughness"] = table.roughness.mask(
        table.roughness.isna() & table.friction.isna(), ROUGHNESS
    )
    table["length"], length_from = _lengths(n, links, twin, table.length)
    lumped = stated["lumped"].fillna(True)
    refuse("Link", ~lumped.isin([True, False]), lumped, "lumped is {}. Give True or False.")
    table["lumped"] = lumped.astype(bool)
    table = table.join(_drives(n, links, twin, stated, liquid[twin.index]))
    edit.mark_nodes(n, table)
    size = np.maximum(links.p_nom[twin.index], links.p_nom[twin].to_numpy())
    table = edit.completed_corridors(n, geometry.with_diameters(n, table, size))
    shown = table.assign(
        friction=table.friction.fillna(nikuradse(table.diameter, table.roughness)),
        length_from=length_from,
        parallel=size / table.rating,
        pipe_capacity=_pipe_capacity(n, table),
    )
    settings = {key: values.dropna().infer_objects().to_dict() for key, values in stated.items()}
    carrier = None if given["carrier"] is None else np.atleast_1d(given["carrier"]).tolist()
    return CorridorAssumptions(
        table,
        shown,
        list(table.index[geometry.is_new.reindex(table.index, fill_value=False)]),
        settings | {"carrier": carrier, "retrofit_share": share and float(share)},
    )


def _expanded_by_link(value: Any, links: pd.DataFrame) -> Any:
    """Return a mapping by Link, given one whose keys may be carriers or names without a year."""
    if not isinstance(value, Mapping | pd.Series) or pd.Series(value).index.has_duplicates:
        return value
    given = {str(key): v for key, v in value.items()}
    spelt: dict[str, Any] = {}
    groups = links.carrier.astype(str), pd.Series(without_year(links.index), links.index)
    for group in groups:
        spelt |= {link: given[key] for link, key in group.items() if key in given}
    of_groups = {*groups[0], *groups[1]} - {*links.index}
    return spelt | {key: v for key, v in given.items() if key not in of_groups}


def _drives(
    n: Network,
    links: pd.DataFrame,
    twin: pd.Series,
    stated: dict[str, pd.Series],
    liquid: pd.Series,
) -> pd.DataFrame:
    """Return each corridor's fuel buses and CO2 bus, and the flat rate that they replace."""
    flat = ports.fuel_ports(n, links.index).groupby("link")
    port = flat.bus.first().reindex(links.index).astype(object)
    in_service = port.where(links.active.astype(bool))
    own = _by_corridor(in_service, twin).fillna(_by_corridor(port, twin))
    other = in_service.reindex(twin).set_axis(twin.index)
    if (lacking := liquid & own.isna()).any():
        ends = links.loc[twin.index]
        own, other = (
            own.mask(lacking, bus_of_pumps(n, ends.bus0)),
            other.mask(lacking, bus_of_pumps(n, ends.bus1)),
        )
    # Electric stations lie along the route, so the power bus at the other end gives half.
    shared = frames.is_electric(n, own) & frames.is_electric(n, other) & (own != other)
    chosen, co2_bus = stated["fuel_bus"], stated["co2_bus"]
    fuel_bus = chosen.fillna(own).fillna(links.bus0[twin.index])
    rate = -flat["mean"].sum().reindex(links.index)
    return pd.DataFrame(
        {
            "fuel_bus": fuel_bus,
            "second_fuel_bus": other.where(shared & other.notna() & chosen.isna(), ""),
            "co2_bus": co2_bus.fillna(ports.co2_bus(n, fuel_bus)),
            "flat_rate": _by_corridor(rate.where(rate > 0), twin).fillna(0.0),
        }
    )


def _by_corridor(by_link: pd.Series, twin: pd.Series) -> pd.Series:
    """Return each corridor's value: that of its Link, or else that of the twin."""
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
    buses = frames.first_scenario(n.components["Bus"].static)
    ends = [buses.loc[links[end][twin.index], ["x", "y"]].to_numpy() for end in ("bus0", "bus1")]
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


def _pipe_capacity(n: Network, table: pd.DataFrame) -> np.ndarray:
    """Return the most MW that one pipe of each corridor carries within its pressure limits."""
    fluids = corridors.fluids_of(n, table)
    sections, cone = corridors.cut_into_sections(table, fluids)
    return Energy(fluids.heating_value.to_numpy()).mw(cone.flow_max[sections.first])


def _warn(table: pd.DataFrame) -> None:
    """Warn of lengths taken from coordinates, and of corridors too narrow for their `p_nom`."""
    if len(measured := table.index[table.length_from == "coordinates"]):
        warnings.warn(
            f"Link {listed(measured)} has no length, so it gets {DETOUR} times the distance "
            "between its buses. Give length if you know it.",
            GasWarning,
            stacklevel=4,
        )
    if len(narrow := table[table.pipe_capacity < table.rating]):
        least = (narrow.pipe_capacity / narrow.rating).min()
        warnings.warn(
            f"Link {listed(narrow.index)} cannot carry its p_nom within its pressure limits; the "
            f"narrowest carries {least:.0%} of it. If it should, give a larger diameter, a wider "
            "range of pressure or a shorter station_spacing.",
            GasWarning,
            stacklevel=4,
        )
