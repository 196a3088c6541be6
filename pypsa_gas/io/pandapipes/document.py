"""A pandapipes net as plain tables, from a live object or from its JSON.

The JSON names a Python class for every object. Those names are only compared, never imported.
"""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pypsa_gas.errors import GasError
from pypsa_gas.files.limits import check_count, read_bytes
from pypsa_gas.files.text import ENCODING_REMEDY, decode

_SAVE = "Save the net again with pandapipes.to_json."
_TYPES = ("std_types", "std_type")  # the second in old files
_FLAGS = {"true": 1.0, "false": 0.0}


@dataclass(frozen=True)
class Table:
    """One kind of element, with checked access to its columns."""

    name: str
    frame: pd.DataFrame

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, column: str) -> bool:
        return column in self.frame

    def where(self, chosen: np.ndarray) -> Table:
        return Table(self.name, self.frame[chosen])

    def text(self, column: str, default: str = "") -> np.ndarray:
        cells = self.frame[column] if column in self else [None] * len(self)
        texts = [str(c).strip() if np.isscalar(c) and not pd.isna(c) else "" for c in cells]
        return np.array([text or default for text in texts], dtype=object)

    def numbers(self, column: str, default: float | None = None) -> np.ndarray:
        """Return a column as floats. With a `default`, the column or its cells may be missing."""
        if column not in self:
            if default is None and len(self):
                raise GasError(f"the table {self.name!r} has no column {column!r}. {_SAVE}")
            return np.full(len(self), default, dtype=float)
        cells = self.frame[column]
        if not pd.api.types.is_numeric_dtype(cells):
            cells = pd.Series([_number(cell) for cell in cells], dtype=float)
        values = cells.to_numpy(dtype=float, na_value=np.nan)
        self.refuse(np.isinf(values), column, "Give a finite number.")
        if default is None:
            self.refuse(np.isnan(values), column, "Give a number.")
        return np.where(np.isnan(values), np.nan if default is None else default, values)

    def flags(self, column: str) -> np.ndarray:
        """Return a column as booleans, or all True if it is missing, as in old files."""
        if column not in self:
            return np.ones(len(self), dtype=bool)
        values = np.array([_FLAGS.get(t.lower(), _number(t)) for t in self.text(column)])
        self.refuse(~np.isin(values, (0, 1)), column, "Give true or false.")
        return values == 1

    def positions(self, column: str, among: Table) -> np.ndarray:
        """Return the positions of the rows of `among` that a column refers to."""
        found = among.frame.index.get_indexer(self.numbers(column))
        self.refuse(found < 0, column, f"There is no such {among.name}: add it, or name another.")
        return found

    def label(self, row: int | np.integer) -> str:
        """Return how a message names the element in this row."""
        name = self.text("name")[row]
        return f"{self.name} {self.frame.index[row]}" + (f" ({name!r})" if name else "")

    def refuse(self, wrong: np.ndarray, column: str, remedy: str) -> None:
        """Raise a GasError for the first wrong row."""
        for row in np.flatnonzero(wrong):
            cell = self.frame[column].tolist()[row] if column in self else np.nan
            shown = "missing" if np.ndim(cell) == 0 and pd.isna(cell) else f"{cell!r:.60}"
            raise GasError(f"{self.label(row)}: {column} is {shown}. {remedy}")


def _number(cell: Any) -> float:
    """Return a cell as a float: NaN if it is empty, and infinity if it is no number."""
    if cell is None or cell is pd.NA:
        return np.nan
    try:
        return float(cell)
    except (TypeError, ValueError, OverflowError):
        return np.inf


@dataclass(frozen=True)
class Document:
    """The tables, fluid and options of a pandapipes net."""

    name: str
    frames: dict[str, pd.DataFrame]
    fluid: Any  # a live Fluid, or its saved attributes
    options: Mapping[str, Any]  # of pipeflow
    pump_types: Mapping[str, Any]  # live, or their saved attributes

    def __getitem__(self, name: str) -> Table:
        return Table(name, self.frames.get(name, pd.DataFrame()))


def load(source: Any, max_size: float, encoding: str | None) -> Document:
    """Return the contents of a live net, or of its JSON file."""
    if isinstance(source, str | os.PathLike):
        entries: Mapping[str, Any] = _read(Path(source), max_size, encoding)
    elif isinstance(source, Mapping):
        entries = source
    else:
        raise GasError(
            f"it is a {type(source).__name__}. Give a pandapipes net, or the path of its JSON file."
        )
    frames = {key: value for key, value in entries.items() if isinstance(value, pd.DataFrame)}
    if not len(frames.get("junction", ())):
        raise GasError("there are no junctions. Give a pandapipes net that has some.")
    for key, frame in frames.items():
        if frame.index.has_duplicates or frame.columns.has_duplicates:
            raise GasError(f"the table {key!r} repeats an index or a column. Keep each once.")
    name = entries.get("name")
    pumps = _mapping(entries.get("std_types") or entries.get("std_type")).get("pump")
    return Document(
        name if isinstance(name, str) else "",
        frames,
        entries.get("fluid"),
        _mapping(entries.get("user_pf_options")),
        _mapping(pumps),
    )


def _mapping(entry: Any) -> Mapping[str, Any]:
    return entry if isinstance(entry, Mapping) else {}


def _read(path: Path, max_size: float, encoding: str | None) -> dict[str, Any]:
    """Return the entries of a JSON file, with its tables as DataFrames."""
    try:
        raw = read_bytes(path, max_size, "it")
        check_count("it", _count_values(raw), "values", max_size)
        saved = _parse_json(raw if encoding is None else decode(raw, "it", encoding)[0])
        kind = saved.get("_class") if isinstance(saved, dict) else None
        if kind != "pandapipesNet":
            holds = f"a {kind!s:.40}" if kind else "other JSON"
            raise GasError(f"it holds {holds}, not one pandapipes net. {_SAVE}")
        entries = _contents(saved)
        tables = {
            key: _frame(key, value)
            for key, value in entries.items()
            if not key.startswith(("res_", "_")) and _is_table(key, value)
        }
        plain = ["fluid", "user_pf_options", *(_TYPES if len(tables.get("pump", ())) else ())]
        return (
            tables
            | {"name": entries.get("name")}
            | {k: _to_builtins(entries.get(k)) for k in plain}
        )
    except OSError as error:
        raise GasError(f"it cannot be read: {error.strerror}. Check the path.") from None
    except GasError:
        raise
    except UnicodeError:
        raise GasError(f"it is not Unicode, as JSON must be. {ENCODING_REMEDY}") from None
    except json.JSONDecodeError as error:
        raise GasError(f"it is not valid JSON: {error}. {_SAVE}") from None
    except (AttributeError, KeyError, RecursionError, TypeError, ValueError):
        raise GasError(f"it is not laid out as pandapipes writes it. {_SAVE}") from None


def _count_values(raw: bytes) -> int:
    """Return a bound on the number of values in JSON, with those in its nested, escaped JSON."""
    # Without their zero bytes, UTF-16 and UTF-32 spell these marks as UTF-8 does.
    return sum(map(raw.replace(b"\0", b"").count, (b",", b"[", b"{", b"\\u00")))


def _parse_json(text: str | bytes) -> Any:
    """Parse JSON, and refuse a key that is given twice with different values."""

    def once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        entries = dict(pairs)
        for key, value in pairs if len(entries) < len(pairs) else ():
            if entries[key] != value:
                raise GasError(f"the key {key!r} has two different values. Keep one.")
        return entries

    return json.loads(text, object_pairs_hook=once)


def _contents(saved: dict[str, Any]) -> Any:
    """Return what a saved object holds, which may itself be JSON in a string."""
    inner = saved["_object"]
    return (
        _parse_json(inner) if isinstance(inner, str) and inner.lstrip()[:1] in ("{", "[") else inner
    )


def _to_builtins(saved: Any) -> Any:
    """Turn saved objects into their attributes, and arrays and scalars into lists and numbers."""
    if isinstance(saved, list):
        return [_to_builtins(item) for item in saved]
    if not isinstance(saved, dict):
        return saved
    if "_object" in saved:
        return _to_builtins(_contents(saved))
    return {key: _to_builtins(value) for key, value in saved.items()}


def _is_table(key: str, saved: Any) -> bool:
    """Tell whether an entry is a saved DataFrame."""
    if not isinstance(saved, dict) or key == "fluid":
        return False
    # A table that has lost its class must not vanish with its elements.
    return saved.get("_class") == "DataFrame" or "orient" in saved or "dtype" in saved


def _frame(key: str, saved: dict[str, Any]) -> pd.DataFrame:
    """Return a saved table as a DataFrame, in any of pandas' orientations."""
    try:
        content = _contents(saved)
        if saved.get("_class") == "GeoDataFrame":
            return pd.DataFrame()
        if {"columns", "data"} <= content.keys():
            if any(len(row) != len(content["columns"]) for row in content["data"]):
                raise ValueError("a row does not have one value for each column")
            frame = pd.DataFrame(content["data"], content["index"], content["columns"])
        else:
            frame = pd.DataFrame.from_dict(content, orient=saved.get("orient", "columns"))
        return frame if saved.get("is_multiindex") else frame.set_axis(pd.to_numeric(frame.index))
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise GasError(f"the table {key!r} is damaged ({error}). {_SAVE}") from None
