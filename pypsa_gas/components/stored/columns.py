"""Writing rows, columns and time series of PyPSA tables, with or without scenarios."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components.stored.frames import plain
from pypsa_gas.patches import quiet_pypsa

if TYPE_CHECKING:
    from pypsa import Network


def add_rows(n: Network, component: str, values: pd.DataFrame) -> None:
    """Add components, or set `values` on those that exist."""
    new = values.index.difference(plain(n.components[component].static.index), sort=False)
    if len(new):
        # Extra columns are set afterwards: `n.add` would warn that they look like typos.
        own = n.components[component].defaults.index.union(["bus2", "efficiency2"])
        columns = values.loc[new, values.columns.intersection(own)]
        flags = n.components[component].static.select_dtypes(bool).columns.difference(own)
        with quiet_pypsa():
            n.add(component, new, **{key: column.to_numpy() for key, column in columns.items()})
        # New rows leave NaN in the user's own True/False columns, which netCDF cannot hold.
        static = n.components[component].static
        for flag in flags.intersection(static.columns):
            static[flag] = static[flag].eq(True)
    if "efficiency2" in values:
        links = n.components[component].static
        links["efficiency2"] = links["efficiency2"].fillna(1.0)
    set_columns(n, component, values)


def set_columns(n: Network, component: str, values: pd.DataFrame) -> None:
    """Set static values. Rows labelled by name alone apply to every scenario."""
    static = n.components[component].static
    index = static.index
    if not isinstance(values.index, pd.MultiIndex):
        index = index.get_level_values("name")
    source = values.index.get_indexer(index)
    rows = source >= 0
    for name, column in values.items():
        new = column.to_numpy()[source[rows]]
        text = new.dtype.kind in "OU"
        if name in static:
            old = static[name].to_numpy()
            if np.array_equal(old[rows], new) and old.dtype == new.dtype:
                continue
            merged = old.astype(object if text else np.result_type(old.dtype, new.dtype))
        else:
            merged = np.full(len(static), "", object) if text else np.full(len(static), np.nan)
        merged[rows] = new
        static[name] = pd.Series(merged, index=static.index, dtype=merged.dtype)


def set_series(n: Network, component: str, attribute: str, values: pd.DataFrame) -> None:
    """Set time series. Columns labelled by name alone apply to every scenario."""
    if n.has_scenarios and not isinstance(values.columns, pd.MultiIndex):
        values = pd.concat(dict.fromkeys(n.scenarios, values), axis=1, names=["scenario", "name"])
    dynamic = n.components[component].dynamic
    old = dynamic.get(attribute)
    if old is not None and not old.empty:
        values = pd.concat([old.loc[:, ~old.columns.isin(values.columns)], values], axis=1)
    values = values.set_axis(n.snapshots)
    values.columns = values.columns.set_names(n.components[component].static.index.names)
    dynamic[attribute] = values


def drop_series(n: Network, component: str, attribute: str, names: pd.Index) -> None:
    dynamic = n.components[component].dynamic
    if attribute in dynamic and not dynamic[attribute].empty:
        columns = dynamic[attribute].columns.get_level_values(-1)
        dynamic[attribute] = dynamic[attribute].loc[:, ~columns.isin(names)]
