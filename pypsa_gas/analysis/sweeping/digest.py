"""A digest of what a case's row depends on, which is the same in every process that runs it.

A pickle would not do: it differs between equal objects, and knows most functions only by name.
"""

from __future__ import annotations

import hashlib
import os
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
import pypsa

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, np.generic, os.PathLike)


def digest(*values: Any) -> str:
    try:
        return _Walk().digest(values).hex()[:20]
    except RecursionError:
        # What cannot be compared must not pass as unchanged.
        return os.urandom(10).hex()


def file_stamps(path: str | os.PathLike[str]) -> list[tuple[str, int, int]]:
    """Return the name, size and time of last change of a file, or of each file in a folder."""
    top = Path(path).expanduser()
    try:
        files = [file for file in sorted([top, *top.rglob("*")]) if file.is_file()]
        return [(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in files]
    except (OSError, ValueError):
        return []


@cache
def _is_installed(module: str | None) -> bool:
    """Return whether a module is a library's, whose functions their names tell apart."""
    top = (module or "").partition(".")[0]
    file = getattr(sys.modules.get(module or ""), "__file__", None) or ""
    folders = tuple(sysconfig.get_path(name) for name in ("purelib", "platlib"))
    return top != "__main__" and (
        top in sys.stdlib_module_names or top == "pypsa_gas" or file.startswith(folders)
    )


def _names(code: CodeType) -> set[str]:
    inner = (_names(value) for value in code.co_consts if isinstance(value, CodeType))
    return set(code.co_names).union(*inner)


class _Walk:
    def __init__(self) -> None:
        # Each object is kept, so that no other can take its id.
        self._seen: dict[int, tuple[Any, bytes]] = {}

    def digest(self, value: Any) -> bytes:
        if id(value) not in self._seen:
            self._seen[id(value)] = value, b"part of itself"
            found = hashlib.sha256(type(value).__name__.encode())
            for piece in self._pieces(value):
                found.update(piece)
            self._seen[id(value)] = value, found.digest()
        return self._seen[id(value)][1]

    def _pieces(self, value: Any) -> Iterator[bytes]:
        if isinstance(value, _PLAIN):
            yield ascii(value).encode()
        elif isinstance(value, np.ndarray):
            yield f"{value.dtype} {value.shape}".encode()
            if not value.dtype.hasobject:
                yield value.tobytes()
            elif all(isinstance(item, str | int | float) for item in value.flat):
                yield ascii(value.tolist()).encode()
            else:
                yield self.digest(value.tolist())
        elif isinstance(value, set | frozenset):
            yield from sorted(map(self.digest, value))
        else:
            yield from map(self.digest, _parts(value))


def _parts(value: Any) -> Any:
    if type(value) in (list, tuple):
        return value
    if type(value) is dict:
        return value.items()
    if isinstance(value, pypsa.Network):
        return _of_network(value)
    if isinstance(value, pd.DataFrame):
        return value.index, value.columns, value.to_numpy()
    if isinstance(value, pd.Series):
        return value.index, value.to_numpy()
    if isinstance(value, pd.Index):
        return [value.to_numpy()]
    if isinstance(value, CodeType):
        return value.co_code, value.co_consts, value.co_names
    if isinstance(value, MethodType):
        return value.__func__, value.__self__
    if isinstance(value, FunctionType):
        return _of_function(value)
    if isinstance(value, type):
        return _of_class(value)
    if isinstance(value, ModuleType):
        return [value.__name__]
    return _of_object(value)


def _of_network(n: pypsa.Network) -> Iterator[Any]:
    yield n.snapshot_weightings, n.investment_period_weightings, n.scenario_weightings
    yield n.risk_preference, {key: v for key, v in n.meta.items() if key != "pypsa_gas"}
    for c in n.components.values():
        if not c.static.empty and c.name != "SubNetwork":
            series = {
                **c.dynamic,
                **{f"{k} curve": f for k, f in getattr(c, "piecewise", {}).items()},
            }
            yield c.name, c.static, {key: series[key] for key in sorted(series) if series[key].size}


def _of_function(function: FunctionType) -> Iterator[Any]:
    cells = []
    for cell in function.__closure__ or ():
        try:
            cells.append(cell.cell_contents)
        except ValueError:  # The variable has no value yet.
            cells.append(None)
    yield cells, function.__defaults__, function.__kwdefaults__
    if _is_installed(function.__globals__.get("__name__")):
        yield function.__module__, function.__qualname__
        return
    yield function.__code__
    names = sorted(_names(function.__code__))
    used = {name: function.__globals__[name] for name in names if name in function.__globals__}
    yield used
    for module in [*used.values(), *cells]:
        if isinstance(module, ModuleType) and not _is_installed(module.__name__):
            yield {name: vars(module)[name] for name in names if name in vars(module)}


def _of_class(kind: type) -> Iterator[Any]:
    yield kind.__qualname__
    if not _is_installed(kind.__module__):
        yield kind.__bases__
        for name, member in sorted(vars(kind).items()):
            member = getattr(member, "__func__", getattr(member, "fget", member))
            if isinstance(member, FunctionType) or not name.startswith(("__", "_abc")):
                yield name, member


def _of_object(value: Any) -> Iterator[Any]:
    """Yield what pickle would make the object from, or only its class if it cannot."""
    yield type(value)
    if hasattr(type(value), "cache_info"):
        yield value.__wrapped__
    try:
        recipe = value.__reduce_ex__(4)
    except Exception:  # Each class raises what it likes.
        yield dict(value) if isinstance(value, Mapping) else None
        return
    for part in [recipe] if isinstance(recipe, str) else recipe:
        yield list(part) if isinstance(part, Iterator) else part
