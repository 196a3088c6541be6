"""Reading gas elements from the PyPSA tables that hold them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components.attributes import (
    DRIVE,
    KIND_COLUMN,
    LIKE_THE_USERS,
    LINEPACK,
    SECOND_DRIVE,
    STATE_CODES,
    TEMPORARY_COLUMN,
    Attribute,
    host,
    inputs,
)
from pypsa_gas.errors import GasError
from pypsa_gas.physics.fluids import ideal_speed_of_sound

if TYPE_CHECKING:
    from pypsa import Network

# A compressor's drive is its Link's third port, so that PyPSA balances it unaided.
FUEL_PORT = {"fuel_bus": "bus2", "fuel_fraction": "efficiency2"}

_ELECTRIC_CARRIERS = ["", "ac", "dc", "electricity", "power", "low voltage"]


def labels(n: Network, component: str, kind: str | None = None) -> pd.Index:
    """Return the labels of the rows of a PyPSA component that hold `kind`, or any gas element.

    The kinds that are handled like the user's own components count only if they are asked for.
    """
    frame = n.components[component].static
    if KIND_COLUMN not in frame:
        # The index of an empty table may hold numbers, to which no suffix can be added.
        return (
            frame.index[:0] if len(frame) or frame.index.nlevels > 1 else frame.index.astype(object)
        )
    marks = frame[KIND_COLUMN].to_numpy(dtype=object, na_value="")
    return frame.index[~np.isin(marks, ["", *LIKE_THE_USERS]) if kind is None else marks == kind]


def pressure_driven(n: Network, component: str) -> pd.Index:
    """Return the labels of the rows that stand for arcs, whose flow follows from pressures.

    The rows of corridors and storage are left out, since arcs see them as the user's own.
    """
    ours = labels(n, component)
    suffixes = {"Store": [LINEPACK], "Generator": [DRIVE, SECOND_DRIVE]}.get(component, [""])
    of_corridors = [name + suffix for name in names(n, "Corridor") for suffix in suffixes]
    ours = ours[~ours.get_level_values(-1).isin(of_corridors)]
    return ours.difference(meters(n), sort=False) if component == "Generator" else ours


def meters(n: Network) -> pd.Index:
    """Return the labels of the Generators that features keep through `Feature.meters`."""
    ours = labels(n, "Generator")
    kinds = n.components["Generator"].static.reindex(ours, columns=[KIND_COLUMN])[KIND_COLUMN]
    return ours[~kinds.isin(["Drive", "SecondDrive"])]


def has_elements(n: Network) -> bool:
    """Return whether the network has any element that may have companions, or one of those."""
    ours = (labels(n, component) for component in ("Link", "Store", "Generator"))
    return any(map(len, ours)) or len(names(n, "Storage")) > 0


def users_own(n: Network, component: str) -> pd.DataFrame:
    """Return the active rows that bring gas to the arcs, take it away, or do not touch them."""
    static = first_scenario(n.components[component].static.drop(pressure_driven(n, component)))
    return static[static.active.astype(bool)]


def temporary(n: Network, component: str = "Link") -> pd.Index:
    """Return the names of the components that are gas elements for one solve alone."""
    rows = n.components[component].static
    return plain(
        rows.index[rows[TEMPORARY_COLUMN] == 1] if TEMPORARY_COLUMN in rows else rows.index[:0]
    )


def twins(n: Network) -> pd.Index:
    """Return the names of the Links that carry the reverse flow of a corridor."""
    twin = table(n, "Corridor").twin
    return pd.Index(twin[twin != ""])


def is_electric(n: Network, buses: pd.Series) -> pd.Series:
    carrier = buses.map(first_scenario(n.components["Bus"].static).carrier)
    return carrier.astype(str).str.lower().isin(_ELECTRIC_CARRIERS)


def plain(index: pd.Index) -> pd.Index:
    """Return the names without the scenario that a stochastic network puts before them."""
    return index.unique("name") if isinstance(index, pd.MultiIndex) else index


def names(n: Network, kind: str) -> pd.Index:
    return plain(labels(n, host(kind), kind))


def has_gas(n: Network) -> bool:
    return len(labels(n, "Bus", "Node")) > 0


def static(n: Network, kind: str) -> pd.DataFrame:
    """Return a copy of one kind's inputs, with defaults filled in, indexed as in PyPSA."""
    frame = n.components[host(kind)].static
    index = labels(n, host(kind), kind)
    rows = frame.index.get_indexer(index)
    columns = {}
    for name, attribute in inputs(kind).items():
        column = FUEL_PORT.get(name, name) if kind == "Compressor" else name
        stored = frame[column].to_numpy()[rows] if column in frame else np.full(len(rows), np.nan)
        columns[name] = typed(kind, index, attribute, stored)
    if kind == "Compressor":
        columns["fuel_fraction"] = np.where(
            columns["fuel_bus"] == "", 0.0, 0.0 - columns["fuel_fraction"]
        )
    elif "fuel_bus" in columns:
        own = columns["bus0" if "bus0" in columns else "bus"]
        columns["fuel_bus"] = np.where(columns["fuel_bus"] == "", own, columns["fuel_bus"])
    if kind == "Fluid":
        with np.errstate(all="ignore"):
            ideal = ideal_speed_of_sound(columns["molar_mass"], columns["temperature"])
        given = columns["compressibility"] == "constant"
        columns["speed_of_sound"] = np.where(given, columns["speed_of_sound"], ideal)
    return pd.DataFrame(columns, index=index)


def typed(kind: str, index: pd.Index, attribute: Attribute, values: np.ndarray) -> np.ndarray:
    """Return `values` as the attribute's type, with its default where they are missing."""
    if attribute.type in ("text", "state"):
        values = values.astype(object)
        missing = pd.isna(values)
        values = np.where(missing, "", values).astype(str).astype(object)
        return np.where(values == "", attribute.default, values)
    try:
        numbers = values.astype(float)
    except (TypeError, ValueError):
        numbers = pd.to_numeric(pd.Series(values, dtype=object), errors="coerce").to_numpy(float)
        wrong = np.flatnonzero(np.isnan(numbers) & ~pd.isna(values))
        if len(wrong):
            wanted = "True or False" if attribute.type == "flag" else "a number"
            raise GasError(
                f"{kind} {index[wrong[0] % len(index)]!r}: {attribute.name} is "
                f"{values[wrong[0]]!r}. Give {wanted}"
                + (f" in {attribute.unit}." if attribute.unit else ".")
            ) from None
    numbers = np.where(np.isnan(numbers), float(attribute.default), numbers)
    return numbers != 0 if attribute.type == "flag" else numbers


def table(n: Network, kind: str) -> pd.DataFrame:
    """Return one kind's inputs with one row per name, from the first scenario if there are any."""
    return first_scenario(static(n, kind))


def first_scenario(frame: pd.DataFrame) -> pd.DataFrame:
    if not isinstance(frame.index, pd.MultiIndex):
        return frame
    frame = frame.droplevel("scenario")
    return frame[~frame.index.duplicated()]


def series(n: Network, kind: str, attribute: str) -> pd.DataFrame:
    """Return the stored time series of one kind's attribute. States come as numeric codes."""
    index = labels(n, host(kind), kind)
    stored = n.components[host(kind)].dynamic.get(attribute)
    if stored is None or stored.empty:
        return pd.DataFrame(index=n.snapshots, columns=index[:0], dtype=float)
    found = stored.loc[:, index[index.isin(stored.columns)]]
    # A corridor that is not built has no pressure, and keeps its column all the same.
    return found if kind == "Corridor" else found.dropna(axis=1, how="all")


def solved_rows(n: Network) -> np.ndarray:
    """Return the positions of the snapshots for which the gas tables hold a solution."""
    held = series(n, "Node", "pressure"), series(n, "Corridor", "linepack")
    return np.flatnonzero(held[0].notna().any(axis=1) | held[1].notna().any(axis=1))


def input_series(n: Network, kind: str) -> dict[str, pd.DataFrame]:
    """Return every time series among one kind's inputs."""
    dynamic = n.components[host(kind)].dynamic
    found = {
        name: series(n, kind, name)
        for name, attribute in inputs(kind).items()
        if attribute.varies and name in dynamic
    }
    return {name: frame for name, frame in found.items() if not frame.empty}


def over_time(constant: pd.Series, varying: pd.DataFrame | None, steps: int) -> np.ndarray:
    """Return snapshots by elements: the time series where there is one, else the static value."""
    if constant.name == "state":
        constant = constant.map(STATE_CODES)
    values = np.tile(constant.to_numpy(dtype=float), (steps, 1))
    if varying is not None and not varying.empty:
        values[:, constant.index.get_indexer(varying.columns)] = varying.to_numpy(dtype=float)
    return values
