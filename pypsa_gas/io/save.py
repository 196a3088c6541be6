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


def check_target(path: str | os.PathLike[str], *suffixes: str) -> Path:
    """Refuse a path that could not be written, or that has none of the given `suffixes`."""
    if not isinstance(path, str | os.PathLike):
        raise GasError(f"path is {path!r}. Give the name of a file.")
    target = Path(path).expanduser()
    if suffixes and target.suffix.lower() not in suffixes:
        raise GasError(f"Cannot write {target}. Give a name that ends in {' or '.join(suffixes)}.")
    if os.path.exists(target) and not os.path.isfile(target):
        raise GasError(f"Cannot write {target}: it is not a file. Give the name of one.")
    if not os.path.isdir(target.parent):
        raise GasError(f"Cannot write {target}: there is no folder {target.parent}. Create it.")
    if not os.access(target.parent, os.W_OK):
        raise GasError(f"Cannot write {target}: its folder is read-only. Choose another.")
    return target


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
    """Save a network as netCDF, whole or not at all."""
    with replacing(path) as partial:
        n.export_to_netcdf(partial)


def save_table(table: pd.DataFrame, path: Path) -> None:
    """Save a table as CSV, with an apostrophe before cells and headers that look like formulas."""

    def as_text(value: object) -> object:
        risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if risky else value

    with replacing(path) as partial:
        table.map(as_text).rename(columns=as_text).to_csv(partial, index=False)
