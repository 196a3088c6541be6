"""Writing networks and tables, whole or not at all."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from pypsa_gas.errors import GasError

if TYPE_CHECKING:
    from pypsa import Network


def check_target(path: Path | None, *suffixes: str) -> None:
    """Refuse a path that could not be written; None is no request."""
    if path is None:
        return
    if path.suffix.lower() not in suffixes:
        raise GasError(f"Cannot write {path}. Give a name that ends in {' or '.join(suffixes)}.")
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise GasError(f"Cannot write {path}. Give a file in a folder that exists and is writable.")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write to, which takes the place of `path` once it is complete."""
    real = path.resolve()  # through a link, not over it
    try:
        with tempfile.TemporaryDirectory(dir=real.parent, prefix=".pypsa-gas-") as folder:
            yield Path(folder) / real.name
            os.replace(Path(folder) / real.name, real)
    except OSError as error:
        raise GasError(f"Cannot write {path}: {error.strerror}. Choose another path.") from error


def save_network(n: Network, path: Path) -> None:
    with replacing(path) as partial:
        n.export_to_netcdf(partial)


def save_table(table: pd.DataFrame, path: Path) -> None:
    """As CSV, with an apostrophe before any text that a spreadsheet would run as a formula."""

    def as_text(value: object) -> object:
        risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if risky else value

    with replacing(path) as partial:
        table.map(as_text).to_csv(partial, index=False)
