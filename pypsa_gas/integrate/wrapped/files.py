"""Wrappers of PyPSA's export and import, for what a format would cut, drop or misread."""

from __future__ import annotations

import itertools
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from pypsa_gas.components.attributes import IN_JSON
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.columns import set_columns
from pypsa_gas.components.stored.migration import migrate
from pypsa_gas.components.stored.record import make_record_whole, meta_in_parts, output_series
from pypsa_gas.integrate import extra
from pypsa_gas.patches import Call

if TYPE_CHECKING:
    from pypsa import Network

MAX_CELL_LENGTH = 32_000


def export(call: Call) -> Any:
    """Run one of PyPSA's exports, with our columns and series prepared for it."""
    with _ready_to_save(call.n):
        return call.run(call.n)


def export_to_excel(call: Call) -> Any:
    """Export to Excel, with long text split over cells and no text taken for a formula."""
    with _ready_to_save(call.n):
        call.n.meta = meta_in_parts(call.n)
        _split_long_text(call.n.components["Link"].static)
        returned = call.run(call.n)
    _formulas_as_text(Path(call.arguments["path"]))
    return returned


def _split_long_text(links: pd.DataFrame) -> None:
    """Split JSON that is too long for a cell of Excel's, such as an envelope, over columns."""
    for column in links.columns.intersection(IN_JSON):
        text = links[column].astype(str)
        for start in range(0, text.str.len().max(), MAX_CELL_LENGTH):
            part = f"{column} part {start // MAX_CELL_LENGTH}" if start else column
            links[part] = text.str[start : start + MAX_CELL_LENGTH]


def _join_long_text(links: pd.DataFrame) -> None:
    """Join the columns that `_split_long_text` made."""
    for column in links.columns.intersection(IN_JSON):
        for number in itertools.count(1):
            if (part := f"{column} part {number}") not in links:
                break
            links[column] = links[column] + links.pop(part).fillna("")


def _formulas_as_text(path: Path) -> None:
    """Turn a workbook's formula cells back into text.

    A network holds no formulas, but text that begins with = is written as one.
    """
    if path.suffix.lower() not in (".xlsx", ".xlsm"):
        return
    with zipfile.ZipFile(path) as packed:
        if not any(b"<f>" in packed.read(name) for name in packed.namelist()):
            return
    import openpyxl

    book = openpyxl.load_workbook(path)
    for cell in (cell for sheet in book for row in sheet.iter_rows() for cell in row):
        if cell.data_type == "f":
            cell.data_type, cell.quotePrefix = "s", True
    book.save(path)


@contextmanager
def _ready_to_save(n: Network) -> Iterator[None]:
    """Prepare the tables for the enclosed export, and restore them afterwards."""
    hosts = [n.components[name] for name in extra.HOSTS]
    held, meta = [(c, c.static, set(c.dynamic)) for c in hosts], n.meta
    try:
        for c in hosts:
            c.static = c.static.copy()
            # PyPSA deletes an earlier export's series only if the network has an empty one.
            outputs = {name for host, name in output_series(n) if host == c.name}
            ours = outputs | extra.varying(c.name) | set(extra.limit_copies(n, c.name).values())
            for name in ours.difference(c.dynamic):
                c.dynamic[name] = pd.DataFrame(index=n.snapshots, columns=c.static.index[:0])
        extra.normalise_text_columns(n)
        _keep_series_at_their_default(n)
        yield
    finally:
        n.meta = meta
        for c, static, series in held:
            c.static = static
            for name in set(c.dynamic) - series:
                del c.dynamic[name]


def _keep_series_at_their_default(n: Network) -> None:
    """Reset the static limit of each of our Links whose time series stays at the default.

    PyPSA leaves out a series that stays at its default, and the static value would take over.
    """
    c = n.components["Link"]
    names = frames.plain(frames.labels(n, "Link")).append(frames.twins(n))
    for attribute in extra.limit_copies(n, "Link"):
        series, default = c.dynamic.get(attribute), c.defaults.default[attribute]
        if series is not None and not series.empty:
            ours = series.columns.get_level_values(-1).isin(names)
            left_out = series.columns[ours & (series == default).all().to_numpy()]
            c.static.loc[c.static.index.isin(left_out), attribute] = default


def after_import(n: Network, source: str, arguments: Mapping[str, Any]) -> None:
    """Repair what the file format changed in our columns, and migrate an older format version."""
    make_record_whole(n)
    if source in ("csv_folder", "excel"):
        _read_text_as_text(n, source, arguments)
    extra.normalise_text_columns(n)
    _join_long_text(n.components["Link"].static)
    _make_floats(n)
    migrate(n)


def _make_floats(n: Network) -> None:
    """Convert our numeric columns and series to floats.

    Excel gives round numbers back as integers, among which pandas refuses a fraction.
    """
    for component in extra.HOSTS:
        c = n.components[component]
        whole = c.static.select_dtypes("integer").columns.difference(c.defaults.index)
        for column in whole.intersection(list(extra.declared_inputs(component))):
            c.static[column] = c.static[column].astype(float)
    for component, name in extra.input_series(n):
        dynamic = n.components[component].dynamic
        dynamic[name] = dynamic[name].astype(float)


def _read_text_as_text(n: Network, source: str, arguments: Mapping[str, Any]) -> None:
    """Read our text columns from the file again, as strings.

    In a column with blanks, PyPSA takes a name such as "1.10" for a number.
    """
    hosts = [c for c in map(n.components.__getitem__, extra.HOSTS) if len(c.static)]
    path, as_text = arguments["path"], {"dtype": str, "keep_default_na": False}
    if source == "excel":
        with pd.ExcelFile(path, engine=arguments.get("engine", "calamine")) as book:
            names = [c.list_name for c in hosts if c.list_name in book.sheet_names]
            tables = pd.read_excel(book, names, **as_text) if names else {}
    else:
        as_text |= {key: arguments[key] for key in ("encoding", "quotechar") if key in arguments}
        files = {c.list_name: Path(path, f"{c.list_name}.csv") for c in hosts}
        tables = {name: pd.read_csv(f, **as_text) for name, f in files.items() if f.exists()}
    for c in (c for c in hosts if c.list_name in tables):
        saved = tables[c.list_name]
        saved = saved.set_index(list(saved.columns[: c.static.index.nlevels]))
        ours = [*saved.filter(regex=r"^bus\d+$"), *extra.text_columns(c.name)]
        saved = saved.loc[saved.index.isin(c.static.index), saved.columns.intersection(ours)]
        set_columns(n, c.name, saved.astype(object))
