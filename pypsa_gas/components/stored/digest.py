"""A digest of a network's inputs, which tells whether a result still belongs to it.

It survives each of PyPSA's file formats. So it counts numbers in single precision, and does not
tell a default from a missing value, or a constant series from a static value.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_gas.components.attributes import (
    COUPLED_NODE,
    FIXED_FUEL,
    KIND_COLUMN,
    KINDS,
    host,
    inputs,
)

if TYPE_CHECKING:
    from pypsa import Components, Network

_NOT_SOLVED = {"SubNetwork", "Shape", "LineType", "TransformerType"}
# No solve reads these, and PyPSA sets `control` by itself.
_FOR_SHOW = {"name", "x", "y", "color", "nice_name", "location", "country", "unit", "control"}
# PyPSA's iterative expansion fixes these sizes for its last solve, and frees them afterwards.
_BRANCH_SIZES = {"Line": "s_nom", "Link": "p_nom"}


def input_digest(n: Network) -> str:
    found = hashlib.sha256()
    for label, values in _inputs(n):
        found.update(label.encode())
        # Adding 0 turns −0 into 0.
        single = np.nan_to_num(values.astype(np.float32), nan=1e38, posinf=np.inf, neginf=-np.inf)
        found.update((single + np.float32(0)).tobytes())
    return found.hexdigest()[:20]


def _inputs(n: Network) -> Iterator[tuple[str, np.ndarray]]:
    yield "hours", n.snapshot_weightings.sort_index(axis=1).to_numpy()
    if n.has_periods:
        yield "periods", n.investment_period_weightings.sort_index(axis=1).to_numpy()
    if n.has_scenarios:
        yield "scenarios", n.scenario_weightings.sort_index().to_numpy()
    for name in sorted(n.all_components - _NOT_SOLVED):
        if not (c := n.components[name]).static.empty:
            yield from _of_component(c)


def _of_component(c: Components) -> Iterator[tuple[str, np.ndarray]]:
    static = c.static.sort_index()
    yield f"{c.name} {static.index.tolist()}", np.empty(0)
    if (size := _BRANCH_SIZES.get(c.name)) is not None:
        flag = f"{size}_extendable"
        built = static[f"{size}_opt"].where(static[flag], static[size])
        static = static.assign(**{size: built, flag: False})
    for attribute, default in sorted(_defaults(c).items()):
        own = static.get(attribute, pd.Series(default, static.index))
        if isinstance(default, str):
            text = own.to_numpy(dtype=object, na_value="")
            if ((text := np.where(text == "", default, text)) != default).any():
                yield f"{attribute} {text.tolist()}", np.empty(0)
            values, default = np.zeros(len(own)), 0.0
        else:
            values = pd.to_numeric(own, errors="coerce").to_numpy(dtype=float, copy=True)
            values[np.isnan(values)] = default
        if not (series := c.dynamic.get(attribute, pd.DataFrame())).empty:
            series = series.loc[:, series.columns.isin(static.index)].sort_index(axis=1)
            steps = series.dropna(axis=1, how="all").astype(np.float32)
            varies = (steps != steps.iloc[0]).any().to_numpy()
            values[static.index.get_indexer(steps.columns)] = np.where(varies, 0, steps.iloc[0])
            if varies.any():
                yield f"{attribute} {steps.columns[varies].tolist()}", steps.to_numpy()[:, varies]
        # An attribute that a later release adds must not change the digest of a saved network.
        if not np.array_equal(values, np.full(len(values), default, float), equal_nan=True):
            yield attribute, values
    for attribute, curves in sorted(getattr(c, "piecewise", {}).items()):
        if not curves.empty:
            yield attribute, curves.sort_index(axis=1).to_numpy()


def _defaults(c: Components) -> dict[str, Any]:
    """Return the default of each input of a component, ours included."""
    known = c.defaults[~c.defaults.status.str.startswith("Output")]
    found = {name: "" if row.typ is str else row.default for name, row in known.iterrows()}
    for kind in (kind for kind in KINDS if host(kind) == c.name):
        # Kinds that share a column differ in its default, and each writes its own.
        ours = {name: a.type in ("text", "state") for name, a in inputs(kind).items()}
        found = {name: "" if is_text else np.nan for name, is_text in ours.items()} | found
    if c.name == "Generator":
        found |= {COUPLED_NODE: "", **dict.fromkeys(FIXED_FUEL, 0.0)}
    if c.name == "Carrier":
        # A GlobalConstraint may name any of their columns.
        numbers = c.static.select_dtypes("number").columns.difference(c.defaults.index)
        found = dict.fromkeys(numbers, np.nan) | found
    for_show = _FOR_SHOW - {"x"} if c.name in ("Line", "Transformer") else _FOR_SHOW
    return {name: v for name, v in (found | {KIND_COLUMN: ""}).items() if name not in for_show}
