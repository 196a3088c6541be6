"""Adding, changing and removing gas elements."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.grid import build_grid
from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.attributes import (
    GIVEN,
    IN_FULL,
    IN_JSON,
    KIND_COLUMN,
    KINDS,
    STATED_CO2,
    Attribute,
    host,
    inputs,
    outputs,
)
from pypsa_gas.components.editing.arguments import (
    as_json,
    as_names,
    series_numbers,
    shaped,
    state_names,
)
from pypsa_gas.components.editing.checks import check_elements
from pypsa_gas.components.editing.inputs import Elements
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.columns import add_rows, drop_series, set_columns, set_series
from pypsa_gas.components.stored.ports import co2_bus
from pypsa_gas.components.stored.record import (
    FORMAT_COLUMN,
    FORMAT_VERSION,
    check_format,
    forget_results,
    transaction,
    write_record,
)
from pypsa_gas.components.stored.transport import ensure_carriers, link_carrier, refresh_transport
from pypsa_gas.errors import GasError, listed, require_choice, suggest
from pypsa_gas.features import all_features
from pypsa_gas.features.blends.arrays import injected_fluids
from pypsa_gas.features.corridors.arrays import with_defaults
from pypsa_gas.features.corridors.whole_pipes import marked_as_default
from pypsa_gas.patches import copy_without_model
from pypsa_gas.physics.fluids import LIQUID, PRESETS, preset

if TYPE_CHECKING:
    from pypsa import Network

HOSTS = ("Carrier", "Bus", "Link", "Store", "Generator")

# PyPSA's own attributes that may be given along with the gas ones.
PASSED_ON = {
    "Carrier": ("co2_emissions", "color", "nice_name"),
    "Bus": ("location", "country", "unit", "type"),
    "Link": ("carrier", "build_year", "lifetime", "capital_cost", "type"),
}
# Any of these makes a compressor committable.
COMMITMENT = (
    "start_up_cost",
    "shut_down_cost",
    "stand_by_cost",
    "min_up_time",
    "min_down_time",
    "up_time_before",
    "down_time_before",
)


# Any of these says that a Fluid with the name of a liquid is meant as a gas.
_OF_A_GAS = {
    "speed_of_sound",
    "molar_mass",
    "pseudocritical_pressure",
    "pseudocritical_temperature",
}


def passed_on(n: Network, kind: str) -> list[str]:
    """Return the names of PyPSA's own attributes that may be given to this kind of element."""
    if kind not in IN_FULL:
        return [*PASSED_ON[host(kind)], *("committable", *COMMITMENT) * (kind == "Compressor")]
    defaults = n.components[host(kind)].defaults
    return list(defaults.index[defaults.status != "Output"].drop(["name", *inputs(kind)], "ignore"))


def add(n: Network, kind: str, name: Any, suffix: str = "", **attrs: Any) -> pd.Index:
    """Check new elements, then put them into the network."""
    require_choice("kind", kind, KINDS)
    check_format(n)
    names = as_names(kind, name, suffix)
    if names.empty:
        return names
    given, series = _read(n, kind, names, attrs, np.ndim(name) == 0, suffix)
    _refuse_taken(n, kind, names)
    if "build_cost" in given and "candidate" not in given and (given.build_cost > 0).any():
        raise GasError(
            f"{kind} {listed(names)} has a build_cost, but would be there for free. Add "
            "candidate=True."
        )
    if kind == "Fluid":
        given = _with_presets(given)
    if kind == "Node":
        given = _with_bus_values(n, given)
    static = completed(kind, given)
    for feature in all_features():
        static = feature.with_defaults(n, kind, static, given.columns)
    check_elements(n, Elements(kind, static, series, n.snapshots))
    if kind == "Corridor":
        if "co2_bus" not in given:
            static["co2_bus"] = co2_bus(n, static.fuel_bus)
        static = marked_as_default(with_defaults(n, static), static.rating.isna())
        given = _with_link_defaults(given, static.rating)
    with transaction(n, HOSTS):
        if kind == "Node":
            add_preset_fluids(n, static.carrier)
        if kind == "Injection":
            add_preset_fluids(n, injected_fluids(n, static.bus0))
        if kind == "Storage":
            mark_plain_nodes(n, static.bus)
        _insert(n, kind, static.join(given.drop(columns=static.columns, errors="ignore")))
        for attribute, frame in series.items():
            set_series(n, host(kind), attribute, frame)
        after_change(n, strict=kind in IN_FULL)
    return names


def mark_nodes(n: Network, corridors: pd.DataFrame) -> None:
    """Make gas nodes of the corridors' buses, with the widest of their corridors' limits.

    The limits of a new node matter only once a plain pipe is joined to it.
    """
    at_ends = pd.concat([corridors.set_index(end) for end in ("bus0", "bus1")]).groupby(level=0)
    limits = at_ends.agg({"pressure_min": "min", "pressure_max": "max"})
    buses = frames.plain(n.components["Bus"].static.index)
    new = buses.intersection(limits.index).difference(frames.names(n, "Node"), sort=False)
    if len(new):
        static = completed("Node", _with_bus_values(n, limits.loc[new]))
        add_preset_fluids(n, static.carrier)
        _insert(n, "Node", static.join(static[[*limits]].add_prefix(GIVEN)))


def mark_plain_nodes(n: Network, buses: pd.Series) -> None:
    """Make gas nodes of those buses that are none yet."""
    add(n, "Node", pd.Index(buses.unique()).difference(frames.names(n, "Node"), sort=False))


def completed_corridors(n: Network, table: pd.DataFrame) -> pd.DataFrame:
    """Return the checked inputs of corridors between gas nodes, with every default."""
    static = completed("Corridor", table)
    check_elements(n, Elements("Corridor", static, {}, n.snapshots))
    return with_defaults(n, static.drop(columns="active"))


def mark_corridors(n: Network, static: pd.DataFrame) -> None:
    """Give existing Links the inputs of corridors, unchecked."""
    if len(static):
        set_columns(n, "Link", _as_stored("Corridor", static).assign(**{KIND_COLUMN: "Corridor"}))


def change(n: Network, kind: str, name: Any, **attrs: Any) -> None:
    """Give existing elements new values; a constant replaces a time series."""
    require_choice("kind", kind, KINDS)
    names = _existing(n, kind, name)
    given, series = _read(n, kind, names, attrs, np.ndim(name) == 0)
    with transaction(n, HOSTS):
        for attribute in given:
            drop_series(n, host(kind), attribute, names)
        if kind == "Node" and "carrier" in given:
            add_preset_fluids(n, given.carrier)
        write_static(n, kind, given)
        if kind == "Injection":
            check_elements(n, injections := Elements.of(n, kind))
            add_preset_fluids(n, injected_fluids(n, injections.static.bus0))
        for attribute, frame in series.items():
            set_series(n, host(kind), attribute, frame)
        after_change(n, strict=True)


def write_static(n: Network, kind: str, values: pd.DataFrame) -> None:
    """Store static values of existing elements, unchecked."""
    if kind == "Fluid" and "compressibility" not in values:
        if "speed_of_sound" in values:
            values = values.assign(compressibility="constant")
        elif any(column.startswith("pseudocritical") for column in values):
            correlation = frames.table(n, kind).compressibility[frames.plain(values.index)]
            values = values.assign(compressibility=correlation.replace("constant", "papay"))
    for feature in all_features():
        values = feature.with_implied(n, kind, values)
    set_columns(n, host(kind), _as_stored(kind, values))
    if kind == "Corridor" and "co2_intensity" not in values and {"fuel_bus", "co2_bus"} & {*values}:
        table = frames.table(n, kind).loc[frames.plain(values.index)].assign(co2_intensity=np.nan)
        set_columns(n, "Link", with_defaults(n, table)[["co2_intensity"]])


def remove(n: Network, kind: str, name: Any, suffix: str = "") -> None:
    """Remove elements, unless something else still refers to them."""
    require_choice("kind", kind, KINDS)
    names = _existing(n, kind, name, suffix)
    if users := _users(n, kind, names):
        raise GasError(f"{kind} {listed(names)} is still used by {users}. Remove those first.")
    with transaction(n, HOSTS):
        if kind == "Corridor":
            twins = pd.Index(frames.table(n, kind).twin[names])
            names = names.append(twins.intersection(frames.plain(n.c.links.static.index)))
        n.remove(host(kind), names)
        after_change(n)


def after_change(n: Network, strict: bool = False) -> None:
    """Drop the results, and bring the companions in line."""
    if _IN_BULK.get() is not n:
        forget_results(n)
        write_record(n)
        note_envelope_fluids(n)
        refresh_transport(n, check=strict)


def note_envelope_fluids(n: Network) -> None:
    """Note for each new envelope the gas that its station now takes in."""
    if "envelope" in n.components["Link"].static:
        new = frames.table(n, "Compressor").query("envelope != '' and envelope_fluid == ''")
        fluid = new.bus0.map(frames.table(n, "Node").carrier).dropna()
        set_columns(n, "Link", fluid.astype(object).to_frame("envelope_fluid"))


_IN_BULK: ContextVar[Network | None] = ContextVar("in_bulk", default=None)


@contextmanager
def in_bulk(n: Network) -> Iterator[None]:
    """Put off `after_change` to the end of the enclosed code, since it works on every element."""
    token = _IN_BULK.set(n)
    try:
        yield
    finally:
        _IN_BULK.reset(token)
    after_change(n)


def _read(
    n: Network, kind: str, names: pd.Index, attrs: dict[str, Any], single: bool, suffix: str = ""
) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
    known, of_pypsa = inputs(kind), passed_on(n, kind)
    typed = of_pypsa if kind in IN_FULL else {"committable", *COMMITMENT}.intersection(of_pypsa)
    known = known | {
        key: _as_attribute(n.components[host(kind)].defaults.loc[key]) for key in typed
    }
    static, series = {}, {}
    for key, value in attrs.items():
        place = f"{kind} {listed(names, 2)}: {key}"
        # So that a table under `n.gas` can be given back as it is.
        if key == "built" and key in outputs(kind):
            continue
        if key not in known and key not in of_pypsa:
            choices = known | dict.fromkeys(of_pypsa)
            raise GasError(f"{place} is not an attribute of a {kind}. {suggest(key, choices)}")
        value = as_json(key, value, names) if key in IN_JSON else value
        values = shaped(place, value, names, n.snapshots, single, suffix)
        if values.ndim == 2:
            if key not in known or not known[key].varies:
                raise GasError(f"{place} cannot vary in time. Give one value per {kind}.")
            numbers = series_numbers(place, known[key], values)
            series[key] = pd.DataFrame(numbers, index=n.snapshots, columns=names)
        elif key not in known:
            static[key] = pd.Series(values, index=names).infer_objects()
        elif known[key].type == "state":
            static[key] = state_names(place, known[key], values)
        else:
            static[key] = frames.typed(kind, names, known[key], values)
            if kind == "Compressor" and key in COMMITMENT:
                for wrong in static[key][(static[key] < 0) | np.isinf(static[key])]:
                    raise GasError(f"{place} is {wrong:g}. Give a finite number, 0 or more.")
            if known[key].type == "whole":
                static[key] = static[key].astype(int)
    given = pd.DataFrame(static, index=names)
    if kind == "Fluid" and "co2_emissions" in given:
        given[STATED_CO2] = 1.0
    if "candidate" in given and "capital_cost" in given:
        for name in names[given.candidate & (given.capital_cost != 0)]:
            raise GasError(
                f"{kind} {name!r}: capital_cost is {given.capital_cost[name]}, but a candidate is "
                "built whole. Give the cost of all of it as build_cost."
            )
    if kind == "Compressor" and given.columns.isin(COMMITMENT).any() and "committable" not in given:
        given["committable"] = True
    return given, series


def _as_attribute(of_pypsa: pd.Series) -> Attribute:
    """Turn a row of PyPSA's defaults into an Attribute, so that its values get our checks."""
    kind = {str: "text", bool: "flag", int: "whole"}.get(of_pypsa.typ, "number")
    unit = of_pypsa.unit if isinstance(of_pypsa.unit, str) else ""
    return Attribute(
        str(of_pypsa.name), kind, unit, of_pypsa.default, of_pypsa.varying, "input", "", ""
    )


def _with_link_defaults(given: pd.DataFrame, rating: pd.Series) -> pd.DataFrame:
    """Fill in the defaults that make a corridor one pipe that carries gas both ways."""
    fixed = ~given.get("p_nom_extendable", pd.Series(False, given.index))
    defaults = {"p_min_pu": -1.0, "p_nom": rating * fixed}
    return given.assign(**{key: value for key, value in defaults.items() if key not in given})


def completed(kind: str, given: pd.DataFrame) -> pd.DataFrame:
    """Return every input of a kind, as it is `given` or else at its default."""
    missing = np.full(len(given), np.nan)
    static = pd.DataFrame(
        {
            name: frames.typed(
                kind, given.index, attribute, given[name].to_numpy() if name in given else missing
            )
            for name, attribute in inputs(kind).items()
        },
        index=given.index,
    )
    if "fuel_bus" in static:
        static["fuel_bus"] = static.fuel_bus.where(
            static.fuel_bus != "", static.get("bus0", static.get("bus"))
        )
    return static


def _with_presets(given: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for name in given.index:
        own = given.loc[name].dropna().to_dict()
        row = {"compressibility": "constant"} | preset(name)
        if row["compressibility"] == LIQUID and own.keys() & _OF_A_GAS:
            row = {"compressibility": "constant"}
        if "speed_of_sound" in own:
            row["compressibility"] = "constant"
        elif "pseudocritical_pressure" in own or "pseudocritical_temperature" in own:
            row["compressibility"] = "papay"
        elif row["compressibility"] == "constant" and own.keys() & {"molar_mass", "temperature"}:
            row["compressibility"] = "ideal"
        rows.append(row | own)
    return pd.DataFrame(rows, index=given.index)


def _with_bus_values(n: Network, given: pd.DataFrame) -> pd.DataFrame:
    """Add the carrier and position of each Bus that becomes a Node, unless new ones are given."""
    buses = frames.first_scenario(n.components["Bus"].static)
    kept = buses.reindex(given.index)[["carrier", "x", "y"]]
    electric = kept.carrier.isin(["AC", "DC"])
    if electric.any():
        raise GasError(
            f"Node {listed(given.index[electric])}: a power bus has that name. Choose another."
        )
    return given.join(kept.drop(columns=given.columns, errors="ignore"))


def add_preset_fluids(n: Network, carriers: pd.Series) -> None:
    """Add a Fluid for each of these carriers that has a preset and is none yet."""
    fluids = frames.names(n, "Fluid")
    for fluid in carriers[~carriers.isin(fluids)].unique():
        if not preset(fluid):
            raise GasError(
                f"Node {carriers.index[carriers == fluid][0]!r}: carrier {fluid!r} is no fluid. "
                f"Add it with n.gas.add('Fluid', {fluid!r}, heating_value=..., "
                f"speed_of_sound=...). {suggest(fluid, fluids.union(list(PRESETS)))}"
            )
        empty = pd.DataFrame(index=pd.Index([fluid], name="name"))
        _insert(n, "Fluid", completed("Fluid", _with_presets(empty)))


def _refuse_taken(n: Network, kind: str, names: pd.Index) -> None:
    # A plain Carrier or Bus may become a Fluid or Node, and a preset may be replaced.
    taken = frames.names(n, kind)
    if host(kind) in ("Link", "Store"):
        taken = frames.plain(n.components[host(kind)].static.index)
    elif kind == "Fluid":
        stored = frames.table(n, kind)
        taken = pd.Index([name for name in taken if not _is_preset(stored.loc[name])])
    if len(clash := names.intersection(taken)):
        raise GasError(
            f"{kind} {listed(clash)}: the network already has a {host(kind)} of that name. "
            "Choose another name, or change the element with n.gas.set."
        )


def _is_preset(fluid: pd.Series) -> bool:
    values = preset(str(fluid.name))
    return bool(values) and all(fluid[key] == value for key, value in values.items())


def _as_stored(kind: str, values: pd.DataFrame) -> pd.DataFrame:
    if "fuel_fraction" in values:
        values = values.assign(fuel_fraction=0.0 - values.fuel_fraction)
    # Other Links leave NaN in these columns, which netCDF cannot mix with booleans.
    values = values.astype(
        dict.fromkeys(values.columns.intersection(["can_bypass", "lumped", "candidate"]), float)
    )
    return values.rename(columns=frames.FUEL_PORT) if kind == "Compressor" else values


def _insert(n: Network, kind: str, values: pd.DataFrame) -> None:
    values = _as_stored(kind, values).assign(**{KIND_COLUMN: kind})
    if kind == "Fluid":
        values[FORMAT_COLUMN] = float(FORMAT_VERSION)
    if host(kind) == "Link":
        if "carrier" not in values:
            fluid = frames.first_scenario(n.components["Bus"].static).carrier[values.bus0]
            values["carrier"] = link_carrier(fluid, kind).to_numpy()
        ensure_carriers(n, values.carrier)
    add_rows(n, host(kind), values)


def _existing(n: Network, kind: str, name: Any, suffix: str = "") -> pd.Index:
    names, known = as_names(kind, name, suffix), frames.names(n, kind)
    if len(unknown := names.difference(known)):
        raise GasError(f"There is no {kind} {listed(unknown)}. {suggest(unknown[0], known)}")
    return names


def _users(n: Network, kind: str, names: pd.Index) -> str:
    if kind == "Fluid":
        fluids = {
            "Node": frames.table(n, "Node").carrier,
            "Injection": injected_fluids(n, frames.table(n, "Injection").bus0),
        }
        fluids["Compressor"] = frames.table(n, "Compressor").envelope_fluid
        used = {user: fluid.index[fluid.isin(names)] for user, fluid in fluids.items()}
        return " and ".join(f"{user} {listed(own)}" for user, own in used.items() if len(own))
    users = []
    for component in sorted(n.one_port_components | n.branch_components) if kind == "Node" else ():
        static = n.components[component].static
        static = static.drop(frames.labels(n, component, "Linepack"))
        attached = static.filter(regex=r"^bus\d*$").isin(list(names)).any(axis=1)
        if attached.any():
            users.append(f"{component} {listed(frames.plain(static.index[attached]))}")
    return " and ".join(users)


def copy_with_same_gas(n: Network) -> Network:
    """Return a copy whose compressibility stays as it is when its pressure limits are changed."""
    grid, copy = (
        build_grid(n, Timeline.of(n, n.snapshots[:1]), math.inf, math.inf),
        copy_without_model(n),
    )
    pressures = {"working_pressure": grid.working_pressure[: len(grid.pipes)]}
    write_static(copy, "Pipe", pd.DataFrame(pressures, index=grid.pipes.names))
    return copy
