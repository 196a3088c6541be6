"""Reading CSV files as people and spreadsheets save them."""

from __future__ import annotations

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from pathlib import Path

import chardet
import numpy as np

from pypsa_gas.errors import GasError, listed
from pypsa_gas.files.limits import check_count, read_bytes

WINDOWS_1252 = "Windows-1252"
# The encodings that are detected. A few accents among numbers cannot tell one code page from
# another, so there is only one among them, for the letters that it shares with Windows-1250.
_ENCODINGS = (
    *("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"),
    WINDOWS_1252,
)
ENCODING_REMEDY = "Save it as UTF-8, or name its encoding, as in encoding='cp1250'."
_DELIMITERS = ",;\t|"
_BLANKS = {"", "nan", "na", "n/a", "#n/a", "null", "none", "n.a.", "unknown", "?"}
FOOTNOTE_MARK = re.compile(
    r"[*†‡§]+|[⁰¹²³⁴⁵⁶⁷⁸⁹ᵃᵇᶜᵈᵉ]+|\[\w{1,2}\](?= )|\(?[a-f\d]\)(?= )|(?i:notes?|sources?|quelle) ?:"
)
_AMBIGUOUS_NUMBER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_NUMBER_OR_TIME = re.compile(r"[+-]?\.?\d[\d.,:eE+-]*")
# A column that is too narrow shows as ####.
_ERROR = re.compile(r"#{3,}|#\S+[!?]|#\w/\w|#N[.]?[ABDV][.]?|#GETTING_DATA")
_MAX_HEADER_ROW = 50  # rows

Row = tuple[int, list[str]]  # with its line


class ExactNumber(str):
    """A number that was never text, so that its decimal mark is in no doubt."""

    unit = ""  # that a spreadsheet shows beside it


def decode(raw: bytes, place: str, encoding: str | None = None) -> tuple[str, str]:
    """Return the text of a file and its encoding, which is detected unless it is given."""
    # Old Windows programs end a file with Ctrl-Z, which is no part of its text.
    if encoding is None:
        found = chardet.detect(
            raw.rstrip(b"\x1a"), max_bytes=len(raw) + 1, include_encodings=_ENCODINGS
        )
        if (encoding := found["encoding"]) is None:
            raise GasError(f"{place} is not text in a known encoding. {ENCODING_REMEDY}")
        if encoding == WINDOWS_1252:
            _refuse_two_readings(raw, place)
    try:
        return raw.decode(encoding).lstrip("\ufeff").rstrip("\x1a"), encoding
    except (LookupError, TypeError):
        raise GasError(f"encoding is {encoding!r}. Give one such as 'utf-8' or 'cp1250'.") from None
    except ValueError:
        raise GasError(f"{place} is not {encoding} text. {ENCODING_REMEDY}") from None


def _refuse_two_readings(raw: bytes, place: str) -> None:
    """Refuse a word that reads differently in Western and in Central Europe, other than m³."""
    for word in re.findall(rb"[A-Za-z\x80-\xff]+", raw):
        western, central = (word.decode(page, "replace") for page in ("cp1252", "cp1250"))
        if western != central and not re.fullmatch("[A-Za-z]?m[²³]", western):
            raise GasError(
                f"{place} is not Unicode, and may hold {western!r} (encoding='cp1252') or "
                f"{central!r} (encoding='cp1250'). Name its encoding, or save it as UTF-8."
            )


def normalise_name(name: str) -> str:
    """Return a name without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name)).casefold()


@dataclass(frozen=True)
class Table:
    """The cells of a CSV file, with the line of each row for messages."""

    path: Path
    header: list[str]
    rows: list[list[str]]
    lines: list[int]
    delimiter: str = ","
    above: list[str] = field(default_factory=list)  # the row before the header
    encoding: str | None = None  # of a CSV file

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, column: str) -> bool:
        return normalise_name(column) in map(normalise_name, self.header)

    def text(self, column: str) -> np.ndarray:
        """Return the cells of a column, which must be there exactly once."""
        found = [
            i
            for i, name in enumerate(self.header)
            if normalise_name(name) == normalise_name(column)
        ]
        if len(found) > 1:
            raise GasError(f"{self.path} has the column {column!r} twice. Keep one.")
        if not found and self.rows:
            raise GasError(
                f"{self.path} has no column {column!r}, only {listed(self.header, 12)}. Add it."
            )
        return np.array([row[found[0]] for row in self.rows], dtype=object)

    def numbers(self, column: str, needed: np.ndarray | bool = True) -> np.ndarray:
        """Return a column as floats. Where not `needed`, a cell or the column may be missing."""
        if column not in self and not np.any(needed):
            return np.full(len(self), np.nan)
        cells = self.text(column)
        blank = np.array(list(map(is_blank, cells)), dtype=bool)
        self.refuse(blank & needed, column, "Give a number.")
        values = np.array([self._number(cell) for cell in cells], dtype=float)
        if (wrong := ~np.isfinite(values) & ~blank).any():
            unclear = _AMBIGUOUS_NUMBER.fullmatch(cells[wrong][0])
            remedy = "Give a plain number, with one decimal mark throughout the file."
            if unclear:
                remedy = "That mark may be a decimal or a thousands one. Drop it, or add a digit."
            if is_error(cells[wrong][0]):
                remedy = "That is a spreadsheet's error. Mend the cell there, and save it again."
            self.refuse(wrong, column, remedy)
        return values

    def refuse(self, wrong: np.ndarray, column: str, remedy: str) -> None:
        """Raise a GasError for the first wrong row."""
        for row in np.flatnonzero(wrong):
            cell = self.text(column)[row]
            shown = repr(cell[:60] + "…" * (len(cell) > 60)) if cell else "empty"
            raise GasError(f"{self.path}, line {self.lines[row]}: {column} is {shown}. {remedy}")

    def take(self, rows: Iterable[int]) -> Table:
        """Return a table of the rows at these positions."""
        order = list(rows)
        cells, lines = [self.rows[i] for i in order], [self.lines[i] for i in order]
        return replace(self, rows=cells, lines=lines)

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The marks that some cell can only mean as a decimal mark."""
        cells = (
            _without_digit_spacing(cell)
            for row in self.rows
            for cell in row
            if not isinstance(cell, ExactNumber)
        )
        clear = [cell for cell in cells if not _AMBIGUOUS_NUMBER.fullmatch(cell)]
        return {
            m for cell in clear for m in ".," if m in cell and not np.isnan(_parse_number(cell, m))
        }

    def _number(self, cell: str) -> float:
        """Return a cell as a float by the file's decimal mark, or NaN if it is unclear."""
        if isinstance(cell, ExactNumber):
            return float(cell)
        cell = _without_digit_spacing(cell)
        if len(self._decimal_marks) == 1:
            return _parse_number(cell, *self._decimal_marks)
        if _AMBIGUOUS_NUMBER.fullmatch(cell):
            usual = "," if self.delimiter == ";" else "."
            return _parse_number(cell, usual) if usual in cell else np.nan
        return np.fmax(_parse_number(cell, "."), _parse_number(cell, ","))


def _without_digit_spacing(cell: str) -> str:
    """Return a number without spaces or apostrophes between its thousands."""
    cell = cell.replace("\N{FULLWIDTH FULL STOP}", ".")
    return re.sub(r"(?<=\d)[\s'’](?=\d{3}(?!\d))", "", cell).replace("\N{MINUS SIGN}", "-")


def _parse_number(cell: str, decimal: str) -> float:
    """Return a cell as a float with this decimal mark, or NaN if it is no number."""
    group = "," if decimal == "." else "."
    if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}([{group}]\d{{3}})+([{decimal}]\d*)?", cell):
        cell = cell.replace(group, "")
    if group in cell:
        return np.nan
    cell = cell.replace(decimal, ".")
    return float(cell) if _NUMBER.fullmatch(cell) else np.nan


def read_table(
    path: Path,
    columns: Iterable[str],
    max_size: float,
    notes: list[str],
    encoding: str | None = None,
) -> Table:
    """Read a CSV file whose header is the first row that holds the most of `columns`."""
    columns = list(columns)
    wanted = set(map(normalise_name, columns))
    table = read_csv(path, lambda cell: normalise_name(cell) in wanted, columns, max_size, encoding)
    return without_comments(table, notes)


def read_csv(
    path: Path,
    is_known: Callable[[str], bool],
    needed: list[str],
    max_size: float,
    encoding: str | None,
) -> Table:
    """Read a CSV file whose header is the first row with the most known names."""
    try:
        text, encoding = decode(read_bytes(path, max_size), str(path), encoding)
        # Spreadsheets may pad a file with a million empty rows.
        text = text.rstrip(_DELIMITERS + " \r\n")
        rows = max(text.count("\n"), text.count("\r"))
        check_count(path, max(map(text.count, _DELIMITERS)) + 2 * rows, "cells", max_size)
        tops = {d: list(islice(_split_rows(text, d), _MAX_HEADER_ROW)) for d in _DELIMITERS}
        delimiter = max(tops, key=lambda d: _find_header(tops[d], is_known)[0])
        body = list(_split_rows(text, delimiter))
    except (OSError, csv.Error) as error:
        raise GasError(f"{path} cannot be read as CSV: {error}. Save it again.") from None
    return replace(
        table_from_rows(path, body, is_known, needed, max_size, delimiter), encoding=encoding
    )


def table_from_rows(
    path: Path,
    rows: list[Row],
    is_known: Callable[[str], bool],
    needed: list[str],
    max_size: float,
    delimiter: str = ",",
) -> Table:
    """Find the header among numbered rows, and return what lies below it."""
    (known, *_), position = _find_header(rows[:_MAX_HEADER_ROW], is_known)
    if not known:
        raise GasError(f"{path} has no header row. It needs the columns {listed(needed, 12)}.")
    header = rows[position][1]
    body = [(line, row) for line, row in rows[position + 1 :] if row != header]
    check_count(path, len(body) * len(header), "cells", max_size)
    shapes = {_cell_types(row) for _, row in body[:_MAX_HEADER_ROW]}
    for line, row in rows[:position]:
        like_data = _cell_types(row) in shapes or not body
        if like_data and holds_numbers(row) and not is_comment(row):
            raise GasError(
                f"{path}, line {line}: this row looks like data, but lies above the header in "
                f"line {rows[position][0]}. Move the header to the top, or delete the row."
            )
    for line, row in body:
        if any(row[len(header) :]) and not is_comment(row) and not is_footnote(row):
            raise GasError(
                f"{path}, line {line}: {len(row)} cells under {len(header)} column names. "
                "Remove the extra ones; a decimal comma needs quotes or semicolons."
            )
    cells = [row + [""] * (len(header) - len(row)) for _, row in body]
    above = rows[position - 1][1] if position else []
    return Table(path, header, cells, [line for line, _ in body], delimiter, above)


def is_blank(cell: str) -> bool:
    """Tell whether a cell is empty, or holds a word for a missing value."""
    return cell.lower().strip("-–—") in _BLANKS


def is_footnote(row: list[str]) -> bool:
    """Tell whether a row begins with a footnote's mark, and goes on as a sentence."""
    words = " ".join(row).split()
    return bool(FOOTNOTE_MARK.match(row[0])) and len(words) > 1 and not holds_numbers(row)


def is_error(cell: str) -> bool:
    """Tell whether a cell is a spreadsheet's error, such as #REF! or #N/A, in any language."""
    return bool(_ERROR.fullmatch(cell)) and cell == cell.upper()


def is_comment(row: list[str]) -> bool:
    """Tell whether a row begins with a # that is no spreadsheet's error."""
    ruled = not row[0].strip("#") and not any(row[1:])
    return row[0].startswith("#") and (ruled or not is_error(row[0]))


def holds_numbers(row: list[str]) -> bool:
    """Tell whether any cell after the first is a number or a time."""
    return "0" in _cell_types(row)[1:]


def without_comments(table: Table, notes: list[str]) -> Table:
    """Return the table without its comment rows, and note those that hold numbers."""
    comments = [is_comment(row) for row in table.rows]
    rows = zip(table.lines, table.rows, comments, strict=True)
    if lines := [line for line, row, comment in rows if comment and holds_numbers(row)]:
        shown = listed(lines).replace("'", "")
        notes.append(f"Left out, since it begins with #: line {shown} of {table.path.name}.")
    return table.take(i for i, comment in enumerate(comments) if not comment)


def _find_header(rows: list[Row], is_known: Callable[[str], bool]) -> tuple[tuple[int, ...], int]:
    """Return how well the best row suits as the header, and its position."""
    scores = [(sum(map(is_known, set(row))), len(row) > 1, -line) for line, row in rows]
    return (max(scores), scores.index(max(scores))) if scores else ((0,), 0)


def _cell_types(row: list[str]) -> str:
    """Return a letter for each cell: 0 for a number or a time, a for other text, else a space."""
    letters = ("0" if _NUMBER_OR_TIME.fullmatch(cell) else "a" if cell else " " for cell in row)
    return "".join(letters).rstrip()


def _split_rows(text: str, delimiter: str) -> Iterator[Row]:
    """Yield the line number and the trimmed cells of each row that is not empty."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    rows = ((reader.line_num, [cell.strip().strip("\u200b") for cell in row]) for row in reader)
    return ((line, row) for line, row in rows if any(row))
