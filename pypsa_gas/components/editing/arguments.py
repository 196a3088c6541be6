"""Turning the arguments of `n.gas.add` into tables, as `n.add` would read them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pypsa_gas.components.attributes import STATE_CODES, Attribute
from pypsa_gas.errors import GasError, listed, suggest
from pypsa_gas.features.compressors.envelopes import as_text, is_one_envelope
from pypsa_gas.features.storages.curves import curve_as_text


def as_names(kind: str, name: Any, suffix: str = "") -> pd.Index:
    names = pd.Index([f"{one}{suffix}" for one in ([name] if np.ndim(name) == 0 else name)])
    if names.has_duplicates:
        raise GasError(f"{kind} {listed(names[names.duplicated()])}: give each name only once.")
    if "" in names:
        raise GasError(f"A {kind} has an empty name. Give it one.")
    return names.astype(object).rename("name")


def as_json(attribute: str, value: Any, names: pd.Index) -> Any:
    """Return one structured value, or one for each name, as the text in which they are stored."""
    if attribute.endswith("_curve"):
        return curve_as_text(value, names)
    by_name = isinstance(value, dict) and set(map(str, value)) == set(names)
    one = isinstance(value, dict) or not pd.api.types.is_list_like(value)
    if is_one_envelope(value) if attribute == "envelope" else one and not by_name:
        return as_text(value)
    if isinstance(value, dict | pd.Series):
        return {name: as_text(one) for name, one in value.items()}
    return [as_text(one) for one in value]


def shaped(
    place: str, value: Any, names: pd.Index, snapshots: pd.Index, single: bool, suffix: str = ""
) -> np.ndarray:
    """Return `value` as one value per element, or as snapshots by elements if it is a series."""
    if isinstance(value, dict):
        value = pd.Series(value)
    if isinstance(value, pd.DataFrame):
        value = _aligned(place, value, snapshots, "snapshots")
        return _by_name(place, value.T, names, suffix).T.to_numpy()
    if isinstance(value, pd.Series):
        if _labelled(value, suffix).index.isin(names).all() and not (
            single and value.index.equals(snapshots)
        ):
            return _by_name(place, value, names, suffix).to_numpy()
        if single or value.index.equals(snapshots):
            if not single and len(value) == len(names):
                raise GasError(f"{place}: the index is not the names. Pass .values or a DataFrame.")
            over_time = _aligned(place, value, snapshots, "snapshots").to_numpy()
            return np.repeat(over_time[:, None], len(names), axis=1)
        return _by_name(place, value, names, suffix).to_numpy()
    array = np.asarray(value, dtype=object)
    if array.size == 1 and array.ndim < 2:
        return np.repeat(array.ravel(), len(names))
    if single and array.shape == (len(snapshots),):
        return array[:, None]
    if array.shape in ((len(names),), (len(snapshots), len(names))):
        return array
    raise GasError(
        f"{place} has shape {array.shape}. Give one value, one for each of the "
        + (f"{len(snapshots)} snapshots" if single else f"{len(names)} names")
        + f", or {len(snapshots)} snapshots by {len(names)} names."
    )


def _labelled(data: pd.Series | pd.DataFrame, suffix: str) -> pd.Series | pd.DataFrame:
    return data.set_axis([str(label).removesuffix(suffix) + suffix for label in data.index])


def _by_name(
    place: str, data: pd.Series | pd.DataFrame, names: pd.Index, suffix: str
) -> pd.Series | pd.DataFrame:
    return _aligned(place, _labelled(data, suffix), names, "names")


def _aligned(
    place: str, data: pd.Series | pd.DataFrame, index: pd.Index, what: str
) -> pd.Series | pd.DataFrame:
    if data.index.equals(index):
        return data
    if len(data) != len(index) or not index.isin(data.index).all():
        raise GasError(
            f"{place} is labelled {listed(data.index, 3)}, but the {what} are "
            f"{listed(index, 3)}. Give it those labels."
        )
    return data.reindex(index)


def state_names(place: str, attribute: Attribute, values: np.ndarray) -> np.ndarray:
    """Return states as their names. True stands for the first choice, and False for closed."""
    choices = attribute.rule.split("|")
    known: dict[Any, str] = {True: choices[0], False: "closed"} | {c: c for c in choices}
    codes, given = pd.factorize(values.ravel().astype(object), use_na_sentinel=False)
    translated = []
    for value in given:
        key = value.strip().lower() if isinstance(value, str) else value
        if key not in known:
            raise GasError(f"{place} is {value!r}. {suggest(value, choices)}")
        translated.append(known[key])
    return np.array(translated, dtype=object)[codes].reshape(values.shape)


def series_numbers(place: str, attribute: Attribute, values: np.ndarray) -> np.ndarray:
    """Return a time series as floats, with states as their codes."""
    if attribute.type == "state":
        named = state_names(place, attribute, values)
        return np.vectorize(STATE_CODES.__getitem__, otypes=[float])(named)
    try:
        return values.astype(float)
    except (TypeError, ValueError) as error:
        raise GasError(f"{place} holds something that is no number ({error}).") from None
