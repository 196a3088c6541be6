"""The cells of a CSV file, an Excel sheet, a layer of a map or a DataFrame."""

from __future__ import annotations

import os
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import cache
from numbers import Real
from pathlib import Path
from typing import Any

import geopandas
import numpy as np
import openpyxl
import pandas as pd

from pypsa_gas.components.attributes import KINDS
from pypsa_gas.errors import GasError, listed
from pypsa_gas.files.limits import check_count, check_size
from pypsa_gas.files.text import (
    WINDOWS_1252,
    ExactNumber,
    Row,
    Table,
    holds_numbers,
    is_comment,
    normalise_name,
    read_csv,
    table_from_rows,
    without_comments,
)
from pypsa_gas.io.tables import geodata
from pypsa_gas.io.tables.footnotes import with_units

_WORKBOOKS, _OTHER_WORKBOOKS = (".xlsx", ".xlsm"), (".xls", ".xlsb", ".ods", ".numbers")
# The parts of a number format. The groups are text that is shown: quoted, escaped, or a currency.
_FORMAT = re.compile(r""""([^"]*)"|\\(.)|\[\$([^-\]]*)[^\]]*\]|([$€£])|\[[^\]]*\]|[_*].|.""")


def tables_beside(pipes: Any, max_size: float, notes: list[str]) -> dict[str, tuple[Any, str]]:
    """Return the tables of other kinds that the pipes' workbook or GeoPackage has by name."""
    if not isinstance(pipes, str | os.PathLike) or not (path := Path(pipes).expanduser()).is_file():
        return {}
    if path.suffix.lower() == ".gpkg":
        names = geodata.layer_names(path, max_size)
    elif path.suffix.lower() in _WORKBOOKS:
        with (
            _reading(path, max_size),
            closing(openpyxl.load_workbook(path, read_only=True)) as book,
        ):
            names = book.sheetnames
    else:
        return {}
    kinds = ("Node", "Pipe", "Compressor", "Regulator", "Valve")
    named = {word: kind for kind in kinds for word in (kind.lower(), KINDS[kind][1])}
    found = {named[key]: (path, name) for name in names if (key := normalise_name(name)) in named}
    if "Pipe" in found and (rest := [name for name in names if (path, name) not in found.values()]):
        notes.append(f"Not taken from {path.name} by their names: {listed(rest, 12)}.")
    return found if len(names) > 1 else {}


def load(
    source: Any,
    what: str,
    is_known: Callable[[str], bool],
    needed: list[str],
    max_size: float,
    encoding: str | None,
    notes: list[str],
) -> Table:
    """Return the table that was given as the argument `what`, with any units in its header."""
    if isinstance(source, geopandas.GeoDataFrame) and source.active_geometry_name:
        source = geodata.as_frame(source, what, notes)
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, Path(f"the {what} table"), is_known)
    path, sheet = source if isinstance(source, tuple) and len(source) == 2 else (source, None)
    if not isinstance(path, str | os.PathLike):
        raise GasError(
            f"{what} is a {type(path).__name__}. Give a DataFrame, or the path of a file."
        )
    path = Path(path).expanduser()
    if not os.path.isfile(path):
        raise GasError(f"{what} is {str(path)!r}, which is no file. Check the path.")
    if path.suffix.lower() in geodata.SUFFIXES:
        features = geodata.read_layer(path, sheet, what, max_size, encoding)
        is_geo = isinstance(features, geopandas.GeoDataFrame)
        return _from_frame(
            geodata.as_frame(features, what, notes) if is_geo else features, path, is_known
        )
    if path.suffix.lower() in _OTHER_WORKBOOKS:
        raise GasError(f"{path} is a kind of workbook that is not read. Save it as .xlsx or CSV.")
    if path.suffix.lower() in _WORKBOOKS:
        place, rows = _from_workbook(path, sheet, what, is_known, max_size)
        table = table_from_rows(place, rows, is_known, needed, max_size)
    elif sheet is not None:
        raise GasError(f"{what} names the sheet {sheet!r}, but {path} is no workbook. Drop that.")
    else:
        table = read_csv(path, is_known, needed, max_size, encoding)
        if encoding is None and table.encoding == WINDOWS_1252:
            notes.append(
                f"{path.name} is not UTF-8, and is read as Windows-1252. If its names look wrong, "
                "save it as UTF-8, or name its encoding (encoding)."
            )
    table = with_units(table)
    for line, row in zip(table.lines, table.rows, strict=True):
        if is_comment(row) and holds_numbers(row):
            raise GasError(
                f"{table.path}, line {line}: {row[0]!r} may be a name, or mark the row as a "
                "comment. Remove the #, or delete the row."
            )
    return without_comments(table, [])


def _as_text(value: Any) -> str:
    """Return a value of a DataFrame or a sheet as the text of a cell."""
    if value is None or (np.ndim(value) == 0 and pd.isna(value)):
        return ""
    if isinstance(value, ExactNumber):
        return value
    if isinstance(value, np.ndarray):
        return str(value.tolist())
    if isinstance(value, Real) and not isinstance(value, bool):
        # A column with a gap holds whole numbers as floats, and they may be names.
        return ExactNumber(str(value).removesuffix(".0"))
    return str(value).strip().strip("\u200b")


def _from_frame(frame: pd.DataFrame, path: Path, is_known: Callable[[str], bool]) -> Table:
    """Return a DataFrame as a table, with its index as columns if that holds names."""
    header = [" ".join(map(str, c)) if isinstance(c, tuple) else str(c) for c in frame.columns]
    header = ["" if name.startswith("Unnamed: ") else name.strip() for name in header]
    rows = [list(map(_as_text, row)) for row in frame.itertuples(index=False, name=None)]
    # An index of unnamed whole numbers only counts the rows.
    if any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index):
        labels = frame.index.to_frame().itertuples(index=False, name=None)
        header = [str(name or "") for name in frame.index.names] + header
        rows = [[*map(_as_text, label), *row] for label, row in zip(labels, rows, strict=True)]
    filled = [position for position, row in enumerate(rows) if any(row)]
    lines = list(range(1, len(rows) + 1))
    table = Table(path, header, rows, lines).take(filled)
    if len(table) and not any(map(is_known, header)) and any(map(is_known, table.rows[0])):
        # pandas took the row of units for the header, and numbered those that repeat.
        above = [re.sub(r"\.\d+$", "", unit) for unit in header]
        table = replace(table.take(range(1, len(table))), header=table.rows[0], above=above)
    return with_units(table)


def _from_workbook(
    path: Path, sheet: Any, what: str, is_known: Callable[[str], bool], max_size: float
) -> tuple[Path, list[Row]]:
    """Return a name for messages, and the rows of the chosen sheet."""
    with _reading(path, max_size):
        with closing(openpyxl.load_workbook(path, read_only=True, data_only=True)) as book:
            name = _choose_sheet(book, sheet, what, is_known)
            values = _rows(book[name], max_size)
        with closing(openpyxl.load_workbook(path, read_only=True)) as book:
            formulas = _rows(book[name], max_size)
    place = path.with_name(f"{path.name} (sheet {name})")
    for line, cells in formulas.items():
        for formula, value in zip(cells, values[line], strict=True):
            if value is None and formula is not None:
                raise GasError(
                    f"{place}, line {line}: the formula {formula!s:.40} has no saved value. Open "
                    "the workbook in a spreadsheet program, and save it."
                )
    rows = ((line, list(map(_as_text, cells))) for line, cells in values.items())
    return place, [(line, row) for line, row in rows if any(row)]


@contextmanager
def _reading(path: Path, max_size: float) -> Iterator[None]:
    """Check a workbook's size, and name it in any error from reading it."""
    try:
        _check_workbook(path, max_size)
        # openpyxl warns of styles and other parts that it drops.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            yield
    except GasError as error:
        raise GasError(f"{path}: {error}") from None
    except Exception as error:  # openpyxl passes on whatever zip and XML raise.
        raise GasError(
            f"{path} cannot be read as a workbook: {error}. Save it as .xlsx, with no password."
        ) from None


def _check_workbook(path: Path, max_size: float) -> None:
    """Refuse a workbook that would be too large once it is unpacked."""
    check_size("it", path.stat().st_size, max_size)
    with zipfile.ZipFile(path) as packed:
        members = packed.infolist()
        check_size("it", sum(member.file_size for member in members), max_size, " unpacked")
        if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
            raise ValueError("it is not packed with deflate")
        tags = 0
        for member in members:
            with packed.open(member) as stream:
                tags += stream.read(member.file_size + 1).count(b"<")
    check_count("it", tags, "XML tags", max_size, 4_000_000)


def _choose_sheet(book: Any, wanted: Any, what: str, is_known: Callable[[str], bool]) -> str:
    """Return the sheet that is asked for, or named like the table, or alone in having a header."""

    def has_header(name: str) -> bool:
        rows = book[name].iter_rows(max_row=50, max_col=200, values_only=True)
        return any(is_known(cell) for row in rows for cell in row if isinstance(cell, str))

    names = [sheet.title for sheet in book.worksheets]
    if wanted is not None:
        fitting = [name for name in names if name == wanted]
    elif not (fitting := [name for name in names if normalise_name(name) in (what, what[:-1])]):
        tables = {table for _, table in KINDS.values()}
        free = [name for name in names if normalise_name(name) not in tables]
        fitting = free if len(names) == 1 else list(filter(has_header, free))
    if len(fitting) != 1:
        raise GasError(
            f"it has no one sheet for {wanted or what!r}, but {listed(names, 12)}. "
            f"Choose one with {what}=(path, sheet)."
        )
    return fitting[0]


def _rows(sheet: Any, max_size: float) -> dict[int, list[Any]]:
    """Return the values of a sheet by row number."""
    rows, count = {}, 0
    # Some programs state too small a range, which would cut rows off.
    sheet.reset_dimensions()
    for line, cells in enumerate(sheet.iter_rows(), 1):
        check_count("it", count := count + max(len(cells), 1), "cells", max_size)
        rows[line] = list(map(_displayed_value, cells))
    return rows


def _displayed_value(cell: Any) -> Any:
    """Return a cell's value. A number is as the sheet shows it, with the unit in its format."""
    if not isinstance(cell.value, Real) or isinstance(cell.value, bool):
        # A formula that gives empty text has no value either, but is marked as text.
        return "" if cell.value is None and cell.data_type == "str" else cell.value
    factor, unit = _factor_and_unit(cell.number_format or "")
    number = ExactNumber(_as_text(cell.value) if factor == 1 else f"{factor * cell.value:.15g}")
    number.unit = unit
    return number


@cache
def _factor_and_unit(number_format: str) -> tuple[float, str]:
    """Return by what a format multiplies a number, and the unit that it shows."""
    label, digits = "", ""
    for part in _FORMAT.finditer(number_format):
        if part[0] == ";":
            break
        label += "".join(filter(None, part.groups()))
        digits += part[0] * (part.lastindex is None and len(part[0]) == 1)
    # A sheet holds 35 % as 0.35, and each comma after the digits divides by a thousand.
    thousands = len(found[0]) if (found := re.search(r"(?<=[0#?]),+(?![\d#?,])", digits)) else 0
    factor = 100.0 ** digits.count("%") / 1000.0**thousands
    return factor, "%" if "%" in digits else label.strip(" ()-–Øø⌀")
