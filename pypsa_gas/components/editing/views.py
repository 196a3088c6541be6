"""The tables under `n.gas`. They are views: an edit is written through to the network."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_gas.components.attributes import (
    BUILDABLE,
    IN_JSON,
    STATE_NAMES,
    attributes,
    host,
    inputs,
)
from pypsa_gas.components.editing import edit
from pypsa_gas.components.editing.arguments import as_json, series_numbers, shaped, state_names
from pypsa_gas.components.editing.temporary import as_solved
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.columns import drop_series, set_series
from pypsa_gas.components.stored.record import check_format, forget_results
from pypsa_gas.components.stored.transport import refresh_transport
from pypsa_gas.errors import GasError, listed, suggest
from pypsa_gas.features.blends.arrays import injected_fluids
from pypsa_gas.features.candidates.links import built
from pypsa_gas.features.compressors.envelopes import as_text
from pypsa_gas.features.corridors.arrays import pipes_built, sizing_links

if TYPE_CHECKING:
    from pypsa import Network


class _Indexer:
    def __init__(self, indexer: Any, save: Callable[[], None]) -> None:
        self._indexer, self._save = indexer, save

    def __getitem__(self, key: Any) -> Any:
        return self._indexer[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        self._indexer[key] = value
        self._save()

    def __call__(self, *args: Any, **kwargs: Any) -> _Indexer:
        return _Indexer(self._indexer(*args, **kwargs), self._save)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._indexer, name)


def _saving_indexer(name: str) -> property:
    def get(self: LiveFrame) -> _Indexer:
        return _Indexer(getattr(pd.DataFrame, name).fget(self), self._save)

    return property(get)


class LiveFrame(pd.DataFrame):
    """A DataFrame that reports each edit. Anything derived from it is a plain DataFrame."""

    loc, iloc, at, iat = map(_saving_indexer, ("loc", "iloc", "at", "iat"))

    @classmethod
    def of(cls, frame: pd.DataFrame, save: Callable[[pd.DataFrame, pd.DataFrame], None]) -> Any:
        live = cls(frame.copy())
        live.__dict__.update(_saved=frame, _write=save)
        return live

    def _save(self) -> None:
        if "_write" in self.__dict__:
            now = pd.DataFrame(self, copy=True)
            self.__dict__["_write"](self.__dict__["_saved"], now)
            self.__dict__["_saved"] = now

    def __setitem__(self, key: Any, value: Any) -> None:
        super().__setitem__(key, value)
        self._save()

    def __reduce_ex__(self, protocol: Any) -> Any:
        return pd.DataFrame(self).__reduce_ex__(2)


def static_table(n: Network, kind: str) -> pd.DataFrame:
    check_format(n)
    shown = as_solved(n) if kind in ("Corridor", "Storage", "Node", "Fluid") else n
    table = frames.static(shown, kind)
    if kind == "Corridor":
        table = table.join(_corridor_sizes(shown, table))
    if kind == "Storage":
        table = table.join(
            shown.components["Store"].static.loc[table.index, [*_OF_STORES, "e_nom_opt"]]
        )
    if kind in BUILDABLE:
        table = table.assign(built=built(n, table.index))
    if kind == "Injection":
        of_links = n.components["Link"].static.loc[table.index, [*_OF_INJECTIONS, "p_nom_opt"]]
        table = table.assign(fluid=injected_fluids(n, table.bus0)).join(of_links)
    return LiveFrame.of(table, partial(_save_static, n, kind))


# The attributes of PyPSA's Link that the table of corridors shows and takes.
_OF_LINKS = ["p_nom", "p_nom_extendable", "p_nom_min", "p_nom_max", "p_nom_mod"]
_OF_LINKS += ["p_min_pu", "p_max_pu", "capital_cost", "carrier", "build_year", "lifetime"]
_OF_INJECTIONS = [*_OF_LINKS, "efficiency", "marginal_cost"]
_OF_STORES = ["e_nom", "e_nom_extendable", "e_nom_min", "e_nom_max", "e_initial", "e_cyclic"]
_OF_STORES += ["capital_cost", "marginal_cost", "carrier", "build_year", "lifetime"]


def _corridor_sizes(n: Network, table: pd.DataFrame) -> pd.DataFrame:
    links = n.components["Link"].static
    sizes = links.loc[table.index, [*_OF_LINKS, "p_nom_opt"]].assign(parallel_opt=math.nan)
    if len(table) and len(frames.solved_rows(n)):
        sizing_link = sizing_links(n).reindex(table.index.get_level_values(-1))
        labels = pd.Index(sizing_link)
        if n.has_scenarios:
            labels = pd.MultiIndex.from_arrays([table.index.get_level_values(0), labels])
        sizes["parallel_opt"] = pipes_built(table, links.p_nom_opt[labels].to_numpy())
    return sizes


def _save_static(n: Network, kind: str, old: pd.DataFrame, new: pd.DataFrame) -> None:
    if not new.index.equals(old.index):
        raise GasError(
            f"There is no {kind} {listed(new.index.difference(old.index))}. "
            "Add elements with n.gas.add."
        )
    for name in new.columns.difference(old.columns):
        raise GasError(f"{name!r} is not an attribute of a {kind}. {suggest(name, old.columns)}")
    temporary = ~old.index.isin(frames.labels(n, host(kind), kind))
    if not new[temporary].equals(old[temporary]):
        raise GasError(
            f"{kind} {listed(old.index[temporary])} is only what the last solve assumed. Give the "
            "next one other values, as in corridors={'pressure_max': 70}, or add a Fluid first."
        )
    for name, attribute in inputs(kind).items():
        changed = (new[name] != old[name]) & ~(new[name].isna() & old[name].isna())
        if changed.any():
            values, index = new.loc[changed, name].to_numpy(), new.index[changed]
            if attribute.type == "state":
                values = state_names(f"{kind} {listed(index)}: {name}", attribute, values)
            if name in IN_JSON:
                values = np.array(
                    [
                        as_json(name, value, index[:0])
                        if name.endswith("_curve")
                        else as_text(value)
                        for value in values
                    ],
                    dtype=object,
                )
            values = frames.typed(kind, index, attribute, values)
            edit.write_static(n, kind, pd.DataFrame({name: values}, index=index))
    for name in old.columns.difference(list(inputs(kind))):
        if not new[name].equals(old[name]):
            if name == "fluid":
                raise GasError("An injection's fluid is the carrier of its bus0. Set that instead.")
            if name not in _OF_INJECTIONS + _OF_STORES:
                instead = {"built": "candidate and active", "parallel_opt": "p_nom or rating"}
                other = instead.get(name, name.removesuffix("_opt"))
                raise GasError(f"{name!r} is a result. Set {other} instead.")
            edit.write_static(n, kind, new[[name]])
    _after_edit(n)


def _after_edit(n: Network) -> None:
    # Unchecked, so that two limits can be moved one after the other. The solve checks.
    forget_results(n)
    refresh_transport(n)


class SeriesTables(Mapping[str, pd.DataFrame]):
    """The time series of one kind, by attribute or by key, like `n.buses_t`."""

    _n: Network
    _kind: str

    def __init__(self, n: Network, kind: str) -> None:
        check_format(n)
        self.__dict__.update(_n=n, _kind=kind)

    def __iter__(self) -> Iterator[str]:
        return (name for name, a in attributes(self._kind).items() if a.varies)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __dir__(self) -> list[str]:
        return list(self)

    def __repr__(self) -> str:
        return f"{self._kind} time series: {', '.join(self)}"

    def __getitem__(self, name: str) -> pd.DataFrame:
        if name not in list(self):
            raise KeyError(f"A {self._kind} has no time series {name!r}. {suggest(name, self)}")
        attribute = attributes(self._kind)[name]
        shown = as_solved(self._n) if self._kind in ("Corridor", "Storage") else self._n
        frame = frames.series(shown, self._kind, name)
        if attribute.type == "state":
            frame = frame.map(STATE_NAMES.get).astype(object)
        if attribute.role == "output":
            return frame
        return LiveFrame.of(frame, lambda _, new: self.__setitem__(name, new))

    def __getattr__(self, name: str) -> pd.DataFrame:
        if name.startswith("_"):
            raise AttributeError(name)
        try:
            return self[name]
        except KeyError as error:
            raise AttributeError(*error.args) from None

    def __setitem__(self, name: str, frame: pd.DataFrame) -> None:
        n, kind = self._n, self._kind
        settable = [key for key in self if key in inputs(kind)]
        if name not in settable or not isinstance(frame, pd.DataFrame):
            raise GasError(f"Set a DataFrame as one of the {kind} inputs {listed(settable, 12)}.")
        names = frames.names(n, kind)
        if len(unknown := frame.columns.get_level_values(-1).difference(names)):
            raise GasError(f"There is no {kind} {listed(unknown)}. {suggest(unknown[0], names)}")
        place, positions = f"{kind} {name}", pd.Index(range(frame.shape[1])).astype(str)
        values = shaped(place, frame.set_axis(positions, axis=1), positions, n.snapshots, False)
        numbers = series_numbers(place, inputs(kind)[name], values)
        drop_series(n, host(kind), name, names)
        set_series(n, host(kind), name, pd.DataFrame(numbers, n.snapshots, frame.columns))
        _after_edit(n)

    __setattr__ = __setitem__
