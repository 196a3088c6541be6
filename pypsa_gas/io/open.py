"""Opening whatever kind of input a path holds."""

from __future__ import annotations

import os
from importlib import import_module
from pathlib import Path
from typing import Any

from pypsa import Network

from pypsa_gas.components.stored.record import check_format
from pypsa_gas.errors import GasError, suggest
from pypsa_gas.io.case import is_case, read_case
from pypsa_gas.io.gaslib import read_gaslib
from pypsa_gas.io.matgas import read_matgas
from pypsa_gas.patches import quiet_pypsa

CASE, GASLIB = "a case folder", "a GasLib network"
PYPSA, PANDAPIPES = "a PyPSA network", "a pandapipes network"
MATGAS = "a matgas network"
_BY_SUFFIX = {".nc": PYPSA, ".zip": GASLIB, ".net": GASLIB, ".json": PANDAPIPES, ".m": MATGAS}
_REMEDY = (
    "Give a case folder, a PyPSA .nc file or CSV folder, a GasLib .zip, folder or .net file, "
    "a pandapipes .json file, or a matgas .m file."
)


def open_network(
    path: str | os.PathLike[str],
    *,
    step: str | None = None,
    scenario: str | None = None,
    max_size: float | None = None,
    encoding: str | None = None,
) -> Network:
    """Read any input that we know. `step` is for a case folder and `scenario` for GasLib.

    `max_size` replaces the reader's own limit in MB. PyPSA's files have none. `encoding` replaces
    the one that the reader would detect.
    """
    path = Path(path).expanduser()
    try:
        kind = _input_kind(path)
    except OSError as error:
        raise GasError(f"{path} cannot be read: {error.strerror}. {_REMEDY}") from None
    for option, value, owner in (("step", step, CASE), ("scenario", scenario, GASLIB)):
        if value is not None and kind != owner:
            raise GasError(f"{option} applies to {owner}, but {path} is {kind}. Leave it out.")
    options: dict[str, Any] = {"encoding": encoding}
    if max_size is not None:
        options["max_size"] = max_size
    if kind == CASE:
        return read_case(path, **options) if step is None else read_case(path, step, **options)
    if kind == MATGAS:
        return read_matgas(path, **options)
    if kind == GASLIB:
        return read_gaslib(path, scenario, **options)
    if kind == PANDAPIPES:
        return import_module("pypsa_gas.io.pandapipes").from_pandapipes(path, **options)
    return _read_pypsa(path, encoding)


def _input_kind(path: Path) -> str:
    """Return which kind of input a path holds, and refuse one that is unknown."""
    if not path.exists():
        beside = [other.name for other in path.parent.glob("*")]
        hint = suggest(path.name, beside)
        hint = hint.partition(" Choose from")[0] if hint.startswith("Did") else _REMEDY
        raise GasError(f"{path} does not exist. {hint}")
    if not path.is_dir():
        if path.suffix.lower() == ".scn":
            raise GasError(f"{path} is a nomination. Give its network, with this as the scenario.")
        if path.suffix.lower() not in _BY_SUFFIX:
            raise GasError(f"{path} is no kind of file that pypsa-gas reads. {_REMEDY}")
        return _BY_SUFFIX[path.suffix.lower()]
    # Before the case folder, since both have a lines.csv.
    if (path / "buses.csv").is_file():
        return PYPSA
    if is_case(path):
        return CASE
    if any(p.suffix.lower() == ".net" for pattern in ("*", "*/*") for p in path.glob(pattern)):
        return GASLIB
    raise GasError(f"{path} holds no gas_nodes.csv, buses.csv or .net file. {_REMEDY}")


def _read_pypsa(path: Path, encoding: str | None) -> Network:
    """Read a netCDF file or a CSV folder that PyPSA exported."""
    n = Network()
    try:
        with quiet_pypsa():
            if path.is_dir():
                n.import_from_csv_folder(path, encoding=encoding)
            else:
                n.import_from_netcdf(path)
    except Exception as error:  # PyPSA passes on whatever its file libraries raise.
        reason = str(error).partition("\n")[0] or type(error).__name__
        raise GasError(
            f"{path} cannot be read as {PYPSA} ({reason}). Export it from PyPSA again."
        ) from error
    if n.c.buses.static.empty:
        raise GasError(f"{path} holds no buses. Give a network that PyPSA exported.")
    check_format(n)
    return n


def is_case_folder(path: Path) -> bool:
    """Tell whether `open_network` would read this path as a case folder."""
    return _input_kind(path.expanduser()) == CASE
