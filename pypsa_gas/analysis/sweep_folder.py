"""The rows of a sweep on disk: `sweep.json` for its options, and a JSON file for each case."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pypsa_gas.components.record import FORMAT_VERSION
from pypsa_gas.components.state import State, state_to_json
from pypsa_gas.errors import GasError
from pypsa_gas.io.save import replacing


class SweepFolder:
    def __init__(self, path: Path, options: dict[str, Any]) -> None:
        self._path = path
        ours = json.loads(
            json.dumps({"format_version": FORMAT_VERSION, "options": options}, default=_plain)
        )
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

    def finished(self, names: Iterable[Any]) -> dict[Any, dict[str, Any]]:
        rows = {name: _read(self._file(name)).get("row", {}) for name in names}
        return {name: row for name, row in rows.items() if row.get("status", "error") != "error"}

    def save(self, name: Any, row: dict[str, Any]) -> None:
        _write(self._file(name), {"case": name, "row": row})

    def _file(self, name: Any) -> Path:
        # Names may hold anything, and two may differ only in letter case.
        digest = hashlib.sha256(json.dumps(name, default=_plain).encode()).hexdigest()
        return self._path / f"case-{digest[:20]}.json"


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
