"""A case's profiles, averaged over each step."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pypsa_gas.components.timeline import step_seconds
from pypsa_gas.errors import GasError, suggest
from pypsa_gas.files.text import Table, key
from pypsa_gas.io.case.clock import check_times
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
        table = self._files.table(stem, [*_TIME_COLUMNS, *filter(None, set(names))])
        if not len(table):
            raise GasError(f"{table.path} has no rows. Give one for every 5 minutes.")
        parameters, word = _PARAMETERS[stem]
        row_seconds = self._files.parameter(parameters, f"dt_{word}_s") or ROW_SECONDS
        source = f"dt_{word}_s in {parameters}.csv"
        start = check_times(table, set(map(key, names)), row_seconds, source, self._files.notes)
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
        self._starts[file] = start
        first, its_start = next(iter(self._starts.items()))
        if start != its_start:
            self._files.notes.append(
                f"{file} begins at {_clock(start)}, but {first} at {_clock(its_start)}. Their "
                "first rows are taken as the same moment."
            )


def _clock(seconds: float) -> str:
    return f"{seconds // 3600:02.0f}:{seconds % 3600 // 60:02.0f}"


def _is_time(column: str) -> bool:
    return key(column) in map(key, _TIME_COLUMNS)
