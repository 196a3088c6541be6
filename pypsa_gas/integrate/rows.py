"""Helpers that read, check and add rows of PyPSA's tables, for conversions and merging."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_gas.components.stored.columns import set_columns, set_series
from pypsa_gas.components.stored.record import check_format, forget_results, transaction
from pypsa_gas.errors import GasError, listed, suggest
from pypsa_gas.patches import quiet_pypsa

if TYPE_CHECKING:
    from pypsa import Network

PORT = r"^(bus|efficiency)\d*$"


@contextmanager
def editing_network(n: Network, function: str) -> Iterator[None]:
    """Make the enclosed change all or nothing, and leave a network that can still be saved."""
    check_format(n)
    if n.has_scenarios:
        raise GasError(f"{function} does not support scenarios. Call it before n.set_scenarios.")
    flags = {name: n.components[name].static.select_dtypes(bool) for name in n.all_components}
    with transaction(n), quiet_pypsa():
        yield
        # New rows leave NaN in the user's own True/False columns, which netCDF cannot hold.
        for name, columns in flags.items():
            static = n.components[name].static
            for column in columns:
                static[column] = static[column].eq(True)
        forget_results(n)


def append(
    n: Network, component: str, static: pd.DataFrame, series: Mapping[str, pd.DataFrame] = {}
) -> None:
    """Add components with PyPSA's own attributes and any others."""
    if not len(static):
        return
    c = n.components[component]
    if len(taken := static.index.intersection(c.static.index)):
        raise GasError(f"{component} {listed(taken)}: pypsa-gas needs this name. Rename yours.")
    own = static.columns.isin(c.defaults.index) | static.columns.str.match(PORT)
    n.add(component, static.index, **{k: v.to_numpy() for k, v in static.loc[:, own].items()})
    for column in c.static.filter(regex=r"^efficiency\d+$"):
        c.static[column] = c.static[column].fillna(1.0)
    others = static.loc[:, ~own]
    set_columns(n, component, others)
    for column in others.select_dtypes(bool):
        c.static[column] = c.static[column].eq(True)
    for attribute, frame in series.items():
        if not frame.empty:
            set_series(n, component, attribute, frame)


def inputs_of(n: Network, component: str, names: Any) -> pd.DataFrame:
    """Return rows of a static table, without what a solve wrote there."""
    c = n.components[component]
    outputs = c.defaults.index[c.defaults.status == "Output"]
    return c.static.loc[names].drop(columns=outputs, errors="ignore")


def dense_series(n: Network, component: str, attribute: str, names: Any) -> pd.DataFrame:
    """Return snapshots by `names`, which may repeat: the time series, or else the static value."""
    c = n.components[component]
    values = np.tile(c.static.loc[names, attribute].to_numpy(dtype=float), (len(n.snapshots), 1))
    if (varying := c.dynamic.get(attribute)) is not None and not varying.empty:
        columns = varying.columns.get_indexer(names)
        values[:, columns >= 0] = varying.to_numpy(dtype=float)[:, columns[columns >= 0]]
    return pd.DataFrame(values, index=n.snapshots, columns=pd.Index(names, dtype=object))


def split(frames: Mapping[str, pd.DataFrame]) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
    """Return static values from the first snapshot, and the series of the columns that vary."""
    static = pd.DataFrame({name: frame.iloc[0] for name, frame in frames.items()})
    return static, {name: f.loc[:, f.nunique(dropna=False) > 1] for name, f in frames.items()}


def per_name(what: str, value: Any, names: pd.Index) -> pd.Series:
    """Return a value for each of `names`, or NaN where none is given.

    `value` is one value for all, a list in the order of `names`, or a mapping of some by name.
    """
    if isinstance(value, Mapping | pd.Series):
        given = pd.Series(value, dtype=object).rename(str)
        for name in given.index.difference(names):
            raise GasError(
                f"{what} names {name!r}, which it cannot apply to. {suggest(name, names)}"
            )
        if given.index.has_duplicates:
            raise GasError(f"{what} names {listed(given.index[given.index.duplicated()])} twice.")
        return given.reindex(names)
    if np.ndim(value) and np.shape(value) != (len(names),):
        raise GasError(
            f"{what} has shape {np.shape(value)}. Give one value, one for each of the "
            f"{len(names)} names, or a dict by name."
        )
    values = list(value) if np.ndim(value) else [np.nan if value is None else value] * len(names)
    return pd.Series(values, index=names, dtype=object)


def numbers_per_name(what: str, value: Any, names: pd.Index) -> pd.Series:
    """Return `per_name` as floats, and refuse a value that is not a number."""
    given = per_name(what, value, names)
    numbers = pd.to_numeric(given, errors="coerce").astype(float)
    for name in names[numbers.isna() & given.notna()]:
        raise GasError(f"{what} is {given[name]!r} for {name!r}. Give a number.")
    return numbers


def refuse(component: str, wrong: pd.Series, values: pd.Series | pd.DataFrame, text: str) -> None:
    """Raise a GasError for the first wrong component. `text` has a {} for its value or range."""
    for name in wrong.index[wrong.to_numpy(dtype=bool)]:
        ends = np.unique(np.atleast_1d(values[name]))[[0, -1]].tolist()
        shown = dict.fromkeys(repr(v) if isinstance(v, str) else f"{v:g}" for v in ends)
        more = f" The same holds for {wrong.sum() - 1} more." if wrong.sum() > 1 else ""
        raise GasError(f"{component} {name!r}: {text.format(' to '.join(shown))}{more}")
