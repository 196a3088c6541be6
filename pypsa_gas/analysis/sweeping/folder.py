"""The rows of a sweep on disk: `sweep.json` for its options, and a JSON file for each case."""

from __future__ import annotations

import hashlib
import json
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pypsa_gas.analysis.sweeping.case import Job, Row
from pypsa_gas.analysis.sweeping.digest import digest, file_stamps
from pypsa_gas.components.state import State, state_to_json
from pypsa_gas.components.stored.record import FORMAT_VERSION
from pypsa_gas.errors import GasError, GasWarning
from pypsa_gas.io.save import replacing


class SweepFolder:
    def __init__(self, path: Path, job: Job, cases: dict[Any, Any]) -> None:
        self._path = path
        shared = digest(
            job.study or job.build, job.measure, job.settings, sorted(job.options.items())
        )
        self._digests = {name: _of_case(shared, case, job) for name, case in cases.items()}
        hook = job.options.get("extra_functionality")
        ours = {"format_version": FORMAT_VERSION, "options": job.options, "hook": digest(hook)}
        ours = json.loads(json.dumps(ours, default=_plain))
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
        if theirs.get("hook", ours["hook"]) != ours["hook"]:
            raise GasError(
                f"output: {path} holds a sweep with another extra_functionality, or one that used "
                "other values. Use the same one, or another folder."
            )
        if "hook" not in theirs and hook is not None:
            warnings.warn(
                f"output: {path} is from an earlier release, which kept only the name of "
                "extra_functionality. If it has changed since, use another folder.",
                GasWarning,
                stacklevel=3,
            )

    def finished(self) -> dict[Any, Row]:
        """Return the rows that need not be solved again. Those of format 1 have no digest."""
        rows = {}
        for name, wanted in self._digests.items():
            saved = _read(self._file(name))
            row = saved.get("row", {})
            if row.get("status", "error") != "error" and saved.get("digest", wanted) == wanted:
                rows[name] = dict(zip(map(_key, saved.get("keys", row)), row.values(), strict=True))
        return rows

    def save(self, name: Any, row: Row) -> None:
        content = {"case": name, "digest": self._digests[name], "row": row}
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
        code = hashlib.sha256(json.dumps(name, default=_plain).encode()).hexdigest()
        return self._path / f"case-{code[:20]}.json"


def _of_case(shared: str, case: Any, job: Job) -> str:
    is_path = job.build is None and isinstance(case, str | os.PathLike)
    return digest(shared, (os.fspath(case), file_stamps(case)) if is_path else case)


def _key(saved: Any) -> Any:
    return tuple(map(_key, saved)) if isinstance(saved, list) else saved


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray | pd.Index):
        return value.tolist()
    if isinstance(value, State):
        return hashlib.sha256(json.dumps(state_to_json(value)).encode()).hexdigest()
    return getattr(value, "__qualname__", type(value).__name__) if callable(value) else str(value)


def _read(file: Path) -> dict[str, Any]:
    try:
        return json.loads(file.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}


def _write(file: Path, content: dict[str, Any]) -> None:
    with replacing(file) as draft:
        draft.write_text(json.dumps(content, default=_plain), encoding="utf-8")
