"""The rows of a sweep on disk: `sweep.json` for its options, and a JSON file for each case."""

from __future__ import annotations

import hashlib
import inspect
import json
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pypsa_gas.analysis.sweeping.case import Job, Row, pickled
from pypsa_gas.components.state import State, state_to_json
from pypsa_gas.components.stored.record import FORMAT_VERSION
from pypsa_gas.errors import GasError, GasWarning
from pypsa_gas.io.save import replacing


class SweepFolder:
    """The output folder of a sweep, with the rows that earlier runs have saved in it."""

    def __init__(self, path: Path, job: Job, names: Iterable[Any]) -> None:
        self._path = path
        ours = {"format_version": FORMAT_VERSION, "options": job.options}
        ours = json.loads(json.dumps(ours, default=_to_json))
        description = path / "sweep.json"
        try:
            path.mkdir(parents=True, exist_ok=True)
            if not description.exists():
                _write(description, ours)
        except OSError as error:
            raise GasError(
                f"output: cannot write to {path} ({error.strerror}). Choose another folder."
            ) from error
        theirs = _read(description)
        if theirs.get("format_version", 0) > FORMAT_VERSION:
            raise GasError(f"output: {path} is from a newer release. Upgrade pypsa-gas to go on.")
        if theirs.get("options") != ours["options"]:
            raise GasError(
                f"output: {path} holds a sweep with the options {theirs.get('options')}, and this "
                f"one has {ours['options']}. Use the same options, or another folder."
            )
        self._rows: dict[str, dict[Any, Row]] = {}
        for digest, name, row in self._finished(names):
            self._rows.setdefault(digest, {})[name] = row
        code = map(_code_digest, (job.measure, job.options.get("extra_functionality")))
        shared = json.dumps([job.shared, ours, *code], sort_keys=True)
        self.job = replace(job, shared=shared, done=frozenset(self._rows))

    def _finished(self, names: Iterable[Any]) -> Iterator[tuple[str, Any, Row]]:
        """Yield the digest, the name and the row of each case that was solved."""
        for name in names:
            saved = _read(self._file(name))
            row = saved.get("row", {})
            if row.get("status", "error") != "error" and saved.get("digest"):
                keys = map(_restore_key, saved.get("keys", row))
                yield saved["digest"], name, dict(zip(keys, row.values(), strict=True))

    def saved_row(self, name: Any, digest: str | None) -> Row | None:
        """Return the saved row with this digest: the case's own, or else that of an equal case."""
        rows = self._rows.get(digest or "", {})
        return rows.get(name, next(iter(rows.values()), None))

    def save(self, name: Any, digest: str | None, row: Row) -> None:
        """Write the row of one case, or warn if JSON cannot hold it."""
        content = {"case": name, "digest": digest, "row": row}
        if not all(isinstance(key, str) for key in row):
            # JSON has only text for keys, and `measure` may return numbers or tuples.
            content["keys"] = list(row)
            content["row"] = {k if isinstance(k, str) else f"#{k!r}": v for k, v in row.items()}
        try:
            _write(self._file(name), content)
        except GasError:
            raise
        except (TypeError, ValueError) as error:
            warnings.warn(
                f"output: the row of case {name!r} cannot be kept as JSON ({error}), so it will "
                "be solved again next time. Let measure return numbers.",
                GasWarning,
                stacklevel=3,
            )

    def _file(self, name: Any) -> Path:
        # Names may hold anything, and two may differ only in letter case.
        code = hashlib.sha256(json.dumps(name, default=_to_json).encode()).hexdigest()
        return self._path / f"case-{code[:20]}.json"


def _code_digest(function: Any) -> str:
    """Return a digest of a function. A pickle knows one from a module only by its name."""
    source, module = "", inspect.getmodule(getattr(function, "func", function))
    if module is not None and module.__name__ != "__main__":
        with suppress(OSError, TypeError):
            source = inspect.getsource(module)
    return hashlib.sha256(pickled(function) + source.encode()).hexdigest()


def _restore_key(saved: Any) -> Any:
    """Return a key of a row as it was, since JSON turns tuples into lists."""
    return tuple(map(_restore_key, saved)) if isinstance(saved, list) else saved


def _to_json(value: Any) -> Any:
    """Return a value that JSON can hold in place of one that it cannot."""
    if isinstance(value, np.generic | np.ndarray | pd.Index):
        return value.tolist()
    if isinstance(value, State):
        return hashlib.sha256(json.dumps(state_to_json(value)).encode()).hexdigest()
    return getattr(value, "__qualname__", type(value).__name__) if callable(value) else str(value)


def _read(file: Path) -> dict[str, Any]:
    """Return the content of a JSON file, or nothing if it is missing or damaged."""
    try:
        return json.loads(file.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}


def _write(file: Path, content: dict[str, Any]) -> None:
    with replacing(file) as draft:
        draft.write_text(json.dumps(content, default=_to_json), encoding="utf-8")
