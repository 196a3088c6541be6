"""A case's profiles, averaged over each step. A lost or moved row would shift all that follow."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.timeline import step_seconds
from pypsa_gas.errors import GasError, suggest
from pypsa_gas.files.text import Table, normalise_name
from pypsa_gas.io.case.files import Elements, Files

# A row of a profile lasts this long, unless the parameter file says otherwise.
ROW_SECONDS = 300.0
# The files give times of day alone.
FIRST_SNAPSHOT = "2025-01-01"

# For each profile file: its parameter file, and the word in that file's column names.
_PARAMETERS = {
    "gas_profile": ("gas_params", "gasload"),
    "electricity_profile": ("el_params", "eload"),
    "wind_profile": ("el_params", "wind"),
}
_TIME_COLUMNS = ["time", "time_h"]


class Profiles:
    """The profile files. The gas one sets the horizon, which the others must share."""

    def __init__(self, files: Files, step: Any, gas_loads: Elements) -> None:
        self._files, self.seconds = files, step_seconds(step)
        self._starts: dict[str, float] = {}
        self.horizon = self._read("gas_profile", gas_loads.table.text("Profile"))[2]
        if self.horizon % self.seconds:
            raise GasError(
                f"step is {step!r}, but {files.path('gas_profile')} lasts "
                f"{self.horizon / 3600:g} h. Give a step that divides that evenly."
            )
        self.snapshots = pd.date_range(
            FIRST_SNAPSHOT,
            periods=round(self.horizon / self.seconds),
            freq=pd.Timedelta(seconds=self.seconds),
            name="snapshot",
        )

    def of(self, elements: Elements, column: str, stem: str) -> pd.DataFrame:
        """Return the profile that each element names in `column`, as snapshots by elements."""
        if not len(elements):
            return pd.DataFrame(index=self.snapshots, dtype=float)
        wanted = elements.table.text(column)
        table, row_seconds, horizon = self._read(stem, wanted)
        if horizon != self.horizon:
            raise GasError(
                f"{table.path} lasts {horizon / 3600:g} h, but the gas profile "
                f"{self.horizon / 3600:g} h. Give all profiles the same length."
            )
        known = [name for name in table.header if name and not _is_time(name)]
        means = {}
        for name in dict.fromkeys(wanted):
            if normalise_name(name) not in map(normalise_name, known):
                remedy = f"{table.path.name} has no such profile. {suggest(name, known)}"
                elements.table.refuse(wanted == name, column, remedy)
            values = table.numbers(name)
            table.refuse(values < 0, name, "Give 0 or more.")
            means[name] = self._means(values, row_seconds)
        values = np.column_stack([means[name] for name in wanted])
        return pd.DataFrame(values, index=self.snapshots, columns=elements.names)

    def _means(self, values: np.ndarray, row_seconds: float) -> np.ndarray:
        """Return a profile's mean over each snapshot."""
        total = np.concatenate([[0.0], np.cumsum(values)])
        edges = np.arange(len(self.snapshots) + 1) * self.seconds / row_seconds
        return np.diff(np.interp(edges, np.arange(len(total)), total)) * row_seconds / self.seconds

    def _read(self, stem: str, names: np.ndarray) -> tuple[Table, float, float]:
        """Return a profile file's table, the seconds of one row, and the seconds of the horizon."""
        table = self._files.table(stem, [*_TIME_COLUMNS, *filter(None, set(names))])
        if not len(table):
            raise GasError(f"{table.path} has no rows. Give one for every 5 minutes.")
        parameters, word = _PARAMETERS[stem]
        row_seconds = self._files.parameter(parameters, f"dt_{word}_s") or ROW_SECONDS
        source = f"dt_{word}_s in {parameters}.csv"
        start = check_times(
            table, set(map(normalise_name, names)), row_seconds, source, self._files.notes
        )
        if start is not None:
            self._note_start(table.path.name, start)
        hours = self._files.parameter(parameters, f"T_{word}_h")
        horizon = round(hours * 3600) if hours else len(table) * row_seconds
        if horizon > len(table) * row_seconds:
            raise GasError(
                f"{table.path} has {len(table)} rows of {row_seconds:g} s, too few for "
                f"T_{word}_h = {hours:g} in {parameters}.csv. Add rows, or shorten that."
            )
        if spare := int(len(table) - horizon / row_seconds):
            self._files.notes.append(
                f"Left out: the last {spare} of the {len(table)} rows of {table.path.name}, which "
                f"lie beyond T_{word}_h = {hours:g} in {parameters}.csv."
            )
        return table, row_seconds, horizon

    def _note_start(self, file: str, start: float) -> None:
        """Note a profile that begins at another time of day than the first one."""
        self._starts[file] = start
        first, its_start = next(iter(self._starts.items()))
        if start != its_start:
            self._files.notes.append(
                f"{file} begins at {_format_time(start)}, but {first} at "
                f"{_format_time(its_start)}. Their first rows are taken as the same moment."
            )


def _format_time(seconds: float) -> str:
    return f"{seconds // 3600:02.0f}:{seconds % 3600 // 60:02.0f}"


def _is_time(column: str) -> bool:
    return normalise_name(column) in map(normalise_name, _TIME_COLUMNS)


DAY = 86_400.0
_CLOCK = re.compile(r"(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\b\.?)?", re.IGNORECASE)
_DATE = re.compile(r"\d+[-./]\w+[-./]\d+|\d{4}(?![\d:])")
_TIME_HEADERS = {"time", "timeh", "hour", "hours", "t", "timestamp", "snapshot", "step", "timestep"}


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
        if normalise_name(column) in profiles or not any(cells):
            continue
        given = Table(table.path, [column or "the time"], [[c] for c in cells], table.lines)
        rows = np.flatnonzero([bool(cell) for cell in cells])
        if any(_CLOCK.search(cell) for cell in cells[:2]):
            wrong, start = _check_clock_times([cells[row] for row in rows], rows * row_seconds)
            given.take(rows).refuse(wrong, given.header[0], remedy)
        elif normalise_name(column) in _TIME_HEADERS:
            notes += _check_numeric_times(table.take(rows), column, rows, row_seconds, remedy)
    return start


def _check_clock_times(cells: list[str], expected: np.ndarray) -> tuple[np.ndarray, float]:
    """Return which cells are off their time, and the time of day of the first row."""
    clocks = [_CLOCK.search(cell) for cell in cells]
    dates = [_CLOCK.sub(" ", cell) for cell in cells]
    dated = [bool(_DATE.search(date)) for date in dates]
    # Spreadsheets write midnight as the date alone.
    seconds = np.array(
        [
            _second_of_day(c) if c else 0.0 if d else np.nan
            for c, d in zip(clocks, dated, strict=True)
        ]
    )
    twelve_hours = all(c and not c[4] and 1 <= int(c[1]) <= 12 for c in clocks)
    period = DAY / 2 if twelve_hours else DAY
    start = (seconds[0] - expected[0]) % period
    wrong = ~(np.abs((seconds - expected - start + period / 2) % period - period / 2) <= 1)
    if all(dated):
        # Which of day and month comes first is open, so either reading may prove the order.
        readings = [
            ~(np.abs(t - t[0] - expected + expected[0]) <= 1) for t in _elapsed_seconds(cells)
        ]
        wrong = min(readings, key=np.count_nonzero, default=wrong)
    return wrong, float(start)


def _second_of_day(clock: re.Match[str]) -> float:
    hour = int(clock[1])
    if clock[4]:
        hour = hour % 12 + 12 * (clock[4].lower() == "p")
    return hour * 3600 + int(clock[2]) * 60 + float((clock[3] or "0").replace(",", "."))


def _elapsed_seconds(cells: list[str]) -> Iterator[np.ndarray]:
    """Yield the seconds since the first row, with the month first and with the day first."""
    for dayfirst in (False, True):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            times = pd.to_datetime(
                cells, format="mixed", dayfirst=dayfirst, utc=True, errors="coerce"
            )
        if not times.hasnans:
            yield (times - times[0]).total_seconds().to_numpy()


def _check_numeric_times(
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
    units = [3600.0] if normalise_name(column) == "timeh" else [1.0, 60.0, 3600.0, DAY, row_seconds]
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
