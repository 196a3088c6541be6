"""Checking a profile's times, since a lost or moved row would shift all that follow."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

from pypsa_gas.files.text import Table, key

DAY = 86_400.0
_CLOCK = re.compile(r"(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\b\.?)?", re.IGNORECASE)
_DATE = re.compile(r"\d+[-./]\w+[-./]\d+|\d{4}(?![\d:])")
_NAMES = {"time", "timeh", "hour", "hours", "t", "timestamp", "snapshot", "step", "timestep"}


def check_times(
    table: Table, profiles: set[str], row_seconds: float, source: str, notes: list[str]
) -> float | None:
    """Refuse rows that are not `row_seconds` apart.

    Return the second of the day at which they begin, if the table has clock times.
    """
    remedy = f"Rows must be in order and {row_seconds:g} s apart, or set {source}."
    start = None
    for position, column in enumerate(table.header):
        cells = [row[position] for row in table.rows]
        if key(column) in profiles or not any(cells):
            continue
        given = Table(table.path, [column or "the time"], [[c] for c in cells], table.lines)
        rows = np.flatnonzero([bool(cell) for cell in cells])
        if any(_CLOCK.search(cell) for cell in cells[:2]):
            wrong, start = _by_clock([cells[row] for row in rows], rows * row_seconds)
            given.take(rows).refuse(wrong, given.header[0], remedy)
        elif key(column) in _NAMES:
            notes += _by_number(table.take(rows), column, rows, row_seconds, remedy)
    return start


def _by_clock(cells: list[str], expected: np.ndarray) -> tuple[np.ndarray, float]:
    """Return which cells are off their time, and the time of day of the first row."""
    clocks = [_CLOCK.search(cell) for cell in cells]
    dates = [_CLOCK.sub(" ", cell) for cell in cells]
    dated = [bool(_DATE.search(date)) for date in dates]
    # Spreadsheets write midnight as the date alone.
    seconds = np.array(
        [_seconds(c) if c else 0.0 if d else np.nan for c, d in zip(clocks, dated, strict=True)]
    )
    twelve_hours = all(c and not c[4] and 1 <= int(c[1]) <= 12 for c in clocks)
    period = DAY / 2 if twelve_hours else DAY
    start = (seconds[0] - expected[0]) % period
    wrong = ~(np.abs((seconds - expected - start + period / 2) % period - period / 2) <= 1)
    if all(dated):
        # Which of day and month comes first is open, so either reading may prove the order.
        readings = [~(np.abs(t - t[0] - expected + expected[0]) <= 1) for t in _moments(cells)]
        wrong = min(readings, key=np.count_nonzero, default=wrong)
    return wrong, float(start)


def _seconds(clock: re.Match[str]) -> float:
    hour = int(clock[1])
    if clock[4]:
        hour = hour % 12 + 12 * (clock[4].lower() == "p")
    return hour * 3600 + int(clock[2]) * 60 + float((clock[3] or "0").replace(",", "."))


def _moments(cells: list[str]) -> Iterator[np.ndarray]:
    for dayfirst in (False, True):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            times = pd.to_datetime(
                cells, format="mixed", dayfirst=dayfirst, utc=True, errors="coerce"
            )
        if not times.hasnans:
            yield (times - times[0]).total_seconds().to_numpy()


def _by_number(
    table: Table, column: str, rows: np.ndarray, row_seconds: float, remedy: str
) -> list[str]:
    """Check times that are plain numbers: a count of rows, or seconds, minutes, hours or days."""
    # Labels such as t1 and t2 count the rows.
    counts = [re.fullmatch(r"[^\W\d]+[ _]?(\d+)", cell) for cell in table.text(column)]
    if all(counts):
        values = np.array([float(count[1]) for count in counts if count])
    elif any(re.search(r"\d", cell) for cell in table.text(column)):
        values = table.numbers(column)
    else:
        return []
    units = [3600.0] if key(column) == "timeh" else [1.0, 60.0, 3600.0, DAY, row_seconds]
    elapsed = (rows - rows[0]) * row_seconds
    # Hours may start again at midnight, and are often rounded.
    errors = [(values - values[0]) * unit - elapsed for unit in units]
    wrong = [
        np.abs(np.where(e < 0, (e + DAY / 2) % DAY - DAY / 2, e)) > row_seconds / 4 for e in errors
    ]
    best = int(np.argmin(np.sum(wrong, axis=1)))
    table.refuse(wrong[best], column, remedy)
    if best < 4 or len(rows) < 2:
        return []
    return [f"{column} in {table.path.name} is taken as a count of rows of {row_seconds:g} s each."]
