"""Every place where pypsa-gas reaches past PyPSA's public interface."""

from __future__ import annotations

import copy
import functools
import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd
from pypsa import Network
from pypsa.optimization.optimize import OptimizationAccessor

_ATTACHMENT = "_pypsa_gas_attachment"


@contextmanager
def quiet_pypsa() -> Iterator[None]:
    """Hide PyPSA's and linopy's notes about calls that the user did not make."""
    loggers = [logging.getLogger(name) for name in ("pypsa", "linopy")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(max(logger.getEffectiveLevel(), logging.WARNING))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def copy_without_model(n: Network) -> Network:
    """Return a full copy without the linopy model, which is large and may hold a live solver."""
    left_out = (vars(n).get("_model"), vars(n.optimize).get(_ATTACHMENT))
    return copy.deepcopy(n, {id(item): None for item in left_out if item is not None})


def attach_to_model(n: Network, attachment: Any) -> None:
    """Keep `attachment` for as long as the network's current linopy model lives."""
    vars(n.optimize)[_ATTACHMENT] = (n.model, attachment)


def attached_to_model(n: Network) -> Any:
    model, attachment = vars(n.optimize).get(_ATTACHMENT) or (None, None)
    return attachment if model is vars(n).get("_model") else None


def uses_periods(n: Network) -> bool:
    """Return whether the current model was built with `multi_investment_periods`."""
    return bool(n._multi_invest)


def set_objective(n: Network, value: float | None) -> None:
    n._objective = value


def install(
    accessor: Callable[[Network], Any],
    after_solve: Callable[[Network], None],
    after_failure: Callable[[Network], None],
    gas_series: Callable[[Network], list[tuple[str, str]]],
) -> None:
    """Give every Network `n.gas`, and keep the gas tables right through PyPSA's own calls."""
    Network.gas = property(accessor, doc="The gas network: see `pypsa_gas.GasAccessor`.")

    # `extra_functionality` runs before the solve and has no counterpart after it.
    def post_processing(original: Callable[..., Any], self: Any) -> None:
        with _without_lone_sub_networks(self._n):
            original(self)
        after_solve(self._n)

    def solve(original: Callable[..., Any], self: Any, *args: Any, **kwargs: Any) -> Any:
        status, condition = original(self, *args, **kwargs)
        if status != "ok":
            after_failure(self._n)
        discarded = attached_to_model(self._n) is not None and self._n._objective is None
        return "warning" if discarded else status, condition

    # PyPSA drops the other network's series of an extra attribute that both networks have.
    def merge(original: Callable[..., Any], self: Any, other: Any, *args: Any, **kw: Any) -> Any:
        merged = original(self, other, *args, **kw)
        target = self if merged is None else merged
        with_time = args[2] if len(args) > 2 else kw.get("with_time", True)
        for component, attribute in gas_series(other) if with_time else ():
            c, theirs = target.components[component], other.components[component].dynamic[attribute]
            ours = c.dynamic.get(attribute, theirs.iloc[:, :0])
            lost = theirs.columns.intersection(c.static.index).difference(ours.columns)
            c.dynamic[attribute] = pd.concat([ours, theirs[lost]], axis=1)
        return merged

    _wrap(OptimizationAccessor, "post_processing", post_processing)
    _wrap(OptimizationAccessor, "__call__", solve)
    _wrap(OptimizationAccessor, "solve_model", solve)
    _wrap(Network, "merge", merge)


@contextmanager
def _without_lone_sub_networks(n: Network) -> Iterator[None]:
    """Keep PyPSA from finding sub-networks in a gas network that has no lines at all.

    PyPSA would make each bus a sub-network only to find its angle zero. That takes some 40 ms a
    bus, which is minutes on a real gas network.
    """
    c = n.components["SubNetwork"]
    none = c.static
    has_lines = any(len(n.components[name].static) for name in n.passive_branch_components)
    if has_lines or not none.empty or "gas_kind" not in n.components["Bus"].static:
        yield
        return
    c.static = pd.DataFrame({"carrier": ["AC"]}, index=pd.Index(["0"], name="name"))
    try:
        yield
    finally:
        c.static = none


def _wrap(owner: type, name: str, wrapper: Callable[..., Any]) -> None:
    original = getattr(owner, name)

    @functools.wraps(original)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        return wrapper(original, *args, **kwargs)

    setattr(owner, name, wrapped)
