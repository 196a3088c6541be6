"""Every place where pypsa-gas reaches past PyPSA's public interface."""

from __future__ import annotations

import copy
import functools
import inspect
import io
import logging
import pkgutil
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple

import linopy
import pandas as pd
import pypsa
from pypsa import Network

from pypsa_gas.errors import GasError

# The classes whose methods are wrapped, which another PyPSA may have moved or renamed.
_NETWORK, _COMPONENTS = "pypsa:Network", "pypsa:Components"
_OPTIMIZATION = "pypsa.optimization.optimize:OptimizationAccessor"
_SPATIAL = "pypsa.clustering.spatial:SpatialClusteringMixin"
_TEMPORAL = "pypsa.clustering.temporal:TemporalClusteringMixin"
# The methods that this PyPSA lacks.
MISSING: list[str] = []

_ATTACHMENT, _FUNCTION = "_pypsa_gas_attachment", "_pypsa_gas_function"
_UP_TO_DATE: ContextVar[Network | None] = ContextVar("up_to_date", default=None)


@contextmanager
def quiet_pypsa() -> Iterator[None]:
    """Hide PyPSA's and linopy's notes about calls that the user did not make."""
    loggers = [logging.getLogger(name) for name in ("pypsa", "linopy")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(max(logger.getEffectiveLevel(), logging.WARNING))
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*legacy_string_dtype", FutureWarning)
            # An older PyPSA uses what its own libraries have deprecated.
            warnings.filterwarnings(
                "ignore", category=FutureWarning, module=r"(pypsa|linopy|pandas)\."
            )
            # Our variables must have PyPSA's own snapshots, of whatever kind those are.
            warnings.filterwarnings("ignore", ".*uses dimension 'snapshot'", FutureWarning)
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


@contextmanager
def logging_to(handler: logging.Handler, *names: str) -> Iterator[None]:
    """Send what these loggers say to `handler`, and not to those of the whole program."""
    loggers = [logging.getLogger(name) for name in names]
    before = [logger.propagate for logger in loggers]
    for logger in loggers:
        logger.addHandler(handler)
        logger.propagate = False
    try:
        yield
    finally:
        for logger, propagate in zip(loggers, before, strict=True):
            logger.removeHandler(handler)
            logger.propagate = propagate


def pickled_without_model(value: Any, pickler: type) -> bytes:
    """Pickle a value, without the linopy model of any network in it."""

    class WithoutModels(pickler):
        def reducer_override(self, item: Any) -> Any:
            if isinstance(item, linopy.Model | _Attachment):
                return type(None), ()
            return super().reducer_override(item)

    with io.BytesIO() as file:
        WithoutModels(file).dump(value)
        return file.getvalue()


class _Attachment(NamedTuple):
    """An object, with the linopy model that it belongs to."""

    model: Any
    content: Any


def copy_without_model(n: Network) -> Network:
    """Return a full copy without the linopy model, which is large and may hold a live solver."""
    left_out = (vars(n).get("_model"), vars(n.optimize).get(_ATTACHMENT))
    return copy.deepcopy(n, {id(item): None for item in left_out if item is not None})


def copy_sharing_series(n: Network) -> Network:
    """Return a copy without the linopy model, whose series can be replaced but not written to."""
    left_out = (vars(n).get("_model"), vars(n.optimize).get(_ATTACHMENT))
    memo: dict[int, Any] = {id(item): None for item in left_out if item is not None}
    memo |= {id(f): f.copy(deep=False) for c in n.components for f in c.dynamic.values()}
    return copy.deepcopy(n, memo)


def attach_to_model(n: Network, attachment: Any) -> None:
    """Keep `attachment` for as long as the network's current linopy model lives."""
    vars(n.optimize)[_ATTACHMENT] = _Attachment(n.model, attachment)


def attached_to_model(n: Network) -> Any:
    """Return what `attach_to_model` kept, or None if the model has been replaced since."""
    model, attachment = vars(n.optimize).get(_ATTACHMENT) or (None, None)
    return attachment if model is vars(n).get("_model") else None


class _Kept:
    """A function that goes with a network's copies, but not into a pickle, which may refuse it."""

    def __init__(self, function: Any = None) -> None:
        self.function = function

    def __deepcopy__(self, memo: Any) -> _Kept:
        return self

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Kept, ()


def keep_function(n: Network, function: Any) -> None:
    """Keep a function with the network for as long as that is in memory."""
    vars(n.optimize)[_FUNCTION] = _Kept(function)


def kept_function(n: Network) -> Any:
    return vars(n.optimize).get(_FUNCTION, _Kept()).function


def uses_periods(n: Network) -> bool:
    """Return whether the current model was built with `multi_investment_periods`."""
    return bool(n._multi_invest)


def in_mga() -> bool:
    """Return whether one of PyPSA's MGA methods is running, whose objective is no cost."""
    callers = (frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(None))
    return "pypsa.optimization.mga" in callers


def in_rolling_horizon() -> bool:
    """Return whether PyPSA's own rolling horizon is running."""
    return any(
        frame.f_code.co_name == "optimize_with_rolling_horizon"
        and frame.f_globals.get("__name__", "").startswith("pypsa.")
        for frame, _ in traceback.walk_stack(None)
    )


def objective_parts(n: Network) -> tuple[float | None, float | None]:
    """Return `n.objective` and `n.objective_constant`, without PyPSA's warning if there is none."""
    return n._objective, n._objective_constant


def set_objective(n: Network, value: float | None) -> None:
    """Set `n.objective`, which PyPSA makes read-only."""
    n._objective = value


def changed_options() -> dict[str, Any]:
    """Return the options of PyPSA and linopy that are not at their default, by dotted name."""
    ours = linopy.options._current_values.items()
    found = {f"linopy.{k}": v for k, v in ours if v != linopy.options._defaults[k]}
    return found | {name: o.value for name, o in _options(pypsa.options) if o.value != o._default}


def _options(node: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the dotted name and the object of each option below a node of PyPSA's options."""
    for name, child in node._children.items():
        if hasattr(child, "_children"):
            yield from _options(child, f"{prefix}{name}.")
        else:
            yield prefix + name, child


@contextmanager
def only_options(changed: Mapping[str, Any]) -> Iterator[None]:
    """Set the result of `changed_options` and the defaults for the rest, for the enclosed code."""
    of_pypsa = [(name, option, option.value) for name, option in _options(pypsa.options)]
    of_linopy = dict(linopy.options._current_values)
    try:
        for name, option, _ in of_pypsa:
            option.value = copy.deepcopy(changed.get(name, option._default))
        defaults = linopy.options._defaults.items()
        linopy.options(**{name: changed.get(f"linopy.{name}", value) for name, value in defaults})
        yield
    finally:
        for _, option, value in of_pypsa:
            option.value = value
        linopy.options(**of_linopy)


@contextmanager
def up_to_date(n: Network) -> Iterator[None]:
    """Tell `before_model` that the network's Links and Stores need not be looked at again."""
    token = _UP_TO_DATE.set(n)
    try:
        yield
    finally:
        _UP_TO_DATE.reset(token)


@dataclass(frozen=True)
class Call:
    """A user's call to one of PyPSA's methods, which has not run yet."""

    n: Network
    arguments: Mapping[str, Any]  # by name, with the defaults
    run: Callable[..., Any]  # takes a network, and any arguments to change


Handler = Callable[[Call], Any]


@dataclass(frozen=True)
class Handlers:
    """The functions that run in PyPSA's own calls.

    A `Handler` is given only networks that have gas.
    """

    has_gas: Callable[[Network], bool]
    before_model: Callable[[Network], None]
    after_model: Callable[[Network, Any], None]
    after_assigning: Callable[[Network], None]
    after_solve: Callable[[Network], None]
    after_failure: Callable[[Network], None]
    after_import: Callable[[Network, str, Mapping[str, Any]], None]  # the format, the arguments
    rename: Callable[[Call, str], None]
    of_network: Mapping[str, Handler]
    of_optimization: Mapping[str, Handler]
    of_spatial_clustering: Mapping[str, Handler]
    of_temporal_clustering: Mapping[str, Handler]


def install(accessor: Callable[[Network], Any], handlers: Handlers) -> None:
    """Give every Network `n.gas`, and keep the gas tables right through PyPSA's own calls."""
    Network.gas = property(accessor, doc="The gas network: see `pypsa_gas.GasAccessor`.")
    _wrap_optimization(handlers)
    for owner, methods in (
        (_NETWORK, handlers.of_network),
        (_OPTIMIZATION, handlers.of_optimization),
        (_SPATIAL, handlers.of_spatial_clustering),
        (_TEMPORAL, handlers.of_temporal_clustering),
    ):
        for name, handler in methods.items():
            _wrap_with_handler(owner, name, handler, handlers.has_gas)

    def read(original: Callable[..., Any], self: Network, /, *args: Any, **kwargs: Any) -> Any:
        returned = original(self, *args, **kwargs)
        if handlers.has_gas(self):
            given = inspect.signature(original).bind(self, *args, **kwargs).arguments
            handlers.after_import(self, original.__name__.removeprefix("import_from_"), given)
        return returned

    def rename(original: Callable[..., Any], self: Any, /, **names: str) -> None:
        if not (self.attached and handlers.has_gas(self.n)):
            return original(self, **names)
        call = Call(self.n, names, lambda n, /, **new: original(n.components[self.name], **new))
        return handlers.rename(call, self.name)

    for source in ("csv_folder", "excel", "hdf5", "netcdf"):
        _wrap(_NETWORK, f"import_from_{source}", read)
    _wrap(_COMPONENTS, "rename_component_names", rename)


def _wrap_optimization(handlers: Handlers) -> None:
    """Call the handlers before and after PyPSA builds and solves a model."""

    def prepare(n: Network) -> None:
        if _UP_TO_DATE.get() is not n and handlers.has_gas(n):
            handlers.before_model(n)

    def create_model(
        original: Callable[..., Any], self: Any, snapshots: Any = None, *args: Any, **kwargs: Any
    ) -> Any:
        prepare(self._n)
        model = original(self, snapshots, *args, **kwargs)
        if handlers.has_gas(self._n):
            handlers.after_model(self._n, snapshots)
        return model

    # `extra_functionality` runs before the solve and has no counterpart after it.
    def post_processing(original: Callable[..., Any], self: Any) -> None:
        handlers.after_assigning(self._n)
        with _without_lone_sub_networks(self._n):
            original(self)
        handlers.after_solve(self._n)

    def solve(original: Callable[..., Any], self: Any, *args: Any, **kwargs: Any) -> Any:
        status, condition = original(self, *args, **kwargs)
        if status != "ok":
            handlers.after_failure(self._n)
        discarded = attached_to_model(self._n) is not None and self._n._objective is None
        return "warning" if discarded else status, condition

    # PyPSA checks the buses before it creates the model.
    def optimize(original: Callable[..., Any], self: Any, *args: Any, **kwargs: Any) -> Any:
        prepare(self._n)
        with up_to_date(self._n):
            return solve(original, self, *args, **kwargs)

    _wrap(_OPTIMIZATION, "create_model", create_model)
    _wrap(_OPTIMIZATION, "post_processing", post_processing)
    _wrap(_OPTIMIZATION, "__call__", optimize)
    _wrap(_OPTIMIZATION, "solve_model", solve)


def _wrap_with_handler(
    owner: str, name: str, handler: Handler, has_gas: Callable[[Network], bool]
) -> None:
    """Wrap a method of Network or of one of its accessors, for the calls that involve gas."""

    def wrapper(original: Callable[..., Any], self: Any, /, *args: Any, **kwargs: Any) -> Any:
        n = self if owner == _NETWORK else self._n
        if not any(isinstance(x, Network) and has_gas(x) for x in (n, *args, *kwargs.values())):
            return original(self, *args, **kwargs)
        bound = inspect.signature(original).bind(self, *args, **kwargs)
        bound.apply_defaults()

        def run(network: Network, /, **changes: Any) -> Any:
            target = network
            if owner != _NETWORK:
                target = copy.copy(self)
                target._n = network
            bound.arguments.update(changes, self=target)
            return original(*bound.args, **bound.kwargs)

        return handler(Call(n, dict(bound.arguments), run))

    _wrap(owner, name, wrapper)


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


def require_wrapped(method: str, remedy: str) -> None:
    """Refuse to go on if this PyPSA lacks a `method` that we need to wrap."""
    if method in MISSING:
        raise GasError(f"PyPSA {pypsa.__version__} has no method {method!r} to wrap. {remedy}")


def _wrap(path: str, name: str, wrapper: Callable[..., Any]) -> None:
    """Replace a method of the class at `path` by `wrapper`, which gets the original first.

    If this PyPSA has no such method, add its name to `MISSING` and log a warning.
    """
    try:
        owner = pkgutil.resolve_name(path)
        original = getattr(owner, name)
    except (ImportError, AttributeError):
        MISSING.append(name)
        logging.getLogger(__name__).warning(
            "PyPSA %s has no %s.%s, so whatever took its place does not keep the gas tables right.",
            *(pypsa.__version__, path.partition(":")[2], name),
        )
        return

    @functools.wraps(original)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        return wrapper(original, *args, **kwargs)

    setattr(owner, name, wrapped)
