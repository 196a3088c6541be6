"""A case's profiles, averaged over each step."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from pypsa_gas.components.timeline import step_seconds
from pypsa_gas.errors import GasError, suggest
from pypsa_gas.io.case.files import Elements, Files
from pypsa_gas.io.text import Table, key, read_table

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
            if key(name) not in map(key, known):
                remedy = f"{table.path.name} has no such profile. {suggest(name, known)}"
                elements.table.refuse(wanted == name, column, remedy)
            values = table.numbers(name)
            table.refuse(values < 0, name, "Give 0 or more.")
            means[name] = self._means(values, row_seconds)
        values = np.column_stack([means[name] for name in wanted])
        return pd.DataFrame(values, index=self.snapshots, columns=elements.names)

    def _means(self, values: np.ndarray, row_seconds: float) -> np.ndarray:
        total = np.concatenate([[0.0], np.cumsum(values)])
        edges = np.arange(len(self.snapshots) + 1) * self.seconds / row_seconds
        return np.diff(np.interp(edges, np.arange(len(total)), total)) * row_seconds / self.seconds

    def _read(self, stem: str, names: np.ndarray) -> tuple[Table, float, float]:
        """Return a profile file's table, the seconds of one row, and the seconds of the horizon."""
        table = read_table(self._files.path(stem), [*_TIME_COLUMNS, *filter(None, set(names))])
        if not len(table):
            raise GasError(f"{table.path} has no rows. Give one for every 5 minutes.")
        parameters, word = _PARAMETERS[stem]
        row_seconds = self._files.parameter(parameters, f"dt_{word}_s") or ROW_SECONDS
        _check_times(table, row_seconds, f"dt_{word}_s in {parameters}.csv")
        hours = self._files.parameter(parameters, f"T_{word}_h")
        horizon = round(hours * 3600) if hours else len(table) * row_seconds
        if horizon > len(table) * row_seconds:
            raise GasError(
                f"{table.path} has {len(table)} rows of {row_seconds:g} s, too few for "
                f"T_{word}_h = {hours:g} in {parameters}.csv. Add rows, or shorten that."
            )
        return table, row_seconds, horizon


def _is_time(column: str) -> bool:
    return key(column) in map(key, _TIME_COLUMNS)


def _check_times(table: Table, row_seconds: float, source: str) -> None:
    """Refuse unevenly spaced clock times, since a lost or moved row would shift all that follow."""
    for column in filter(_is_time, table.header):
        clocks = [re.search(r"\d+:(\d\d)(?::(\d\d))?", cell) for cell in table.text(column)]
        # Within the hour, so that midnight and 12-hour clocks need no care.
        seconds = np.array([int(c[1]) * 60 + int(c[2] or 0) if c else np.nan for c in clocks])
        uneven = (np.diff(seconds) - row_seconds) % 3600 > 0
        remedy = f"Rows must be in order and {row_seconds:g} s apart, or set {source}."
        table.refuse(np.append(False, uneven), column, remedy)
