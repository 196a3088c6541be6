"""Finding a case's files, and the numbers by which their rows refer to each other."""

from __future__ import annotations

import difflib
import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from pypsa_gas.errors import GasError, listed
from pypsa_gas.files.limits import MAX_SIZE
from pypsa_gas.files.text import Table, normalise_name, read_table

# The columns by which each file's header row is known. The first numbers the rows.
HEADERS = {
    "gas_nodes": ["Node_No", "Pmin_MPa", "Pmax_MPa"],
    "gas_pipes": ["Pipe_No", "From_Node", "To_Node", "Length_m", "Diameter_m", "friction"],
    "gas_compressors": ["Compressor_No", "From_Node", "To_Node", "CR_Min", "CR_Max"],
    "gas_supply": ["Supply_No", "Node", "Smin_kg_s", "Smax_kg_s", "C1_per_kgh", "C2_per_kgh2"],
    "gas_load": ["Load_No", "Node", "Load_kg_s", "Profile"],
    "gas_params": ["T_gasload_h", "dt_gasload_s"],
    "buses_EL": ["Bus_No", "Slack"],
    "lines": ["Line_num", "Start", "Stop", "X_pu", "Capacity_MW"],
    "dispatchablegenerators": ["Gen_num", "EL_node", "Pmin_MW", "Pmax_MW", "Type"],
    "windgenerators": ["Wind_num", "EL_node", "Pmax_MW", "profile_type"],
    "electricity_load": ["Load_No", "EL_Node", "Load_MW", "Profile"],
    "el_params": ["S_base_MVA", "T_eload_h", "dt_eload_s", "T_wind_h", "dt_wind_s"],
}
_STEMS = [*HEADERS, "gas_profile", "electricity_profile", "wind_profile"]
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xls", ".xlsx", ".ods")


def is_case(folder: Path) -> bool:
    """Tell whether a folder holds any table of a case."""
    return folder.is_dir() and any(stem.lower() in Files(folder).paths for stem in HEADERS)


class Files:
    """The CSV files in a folder and in its `gas` and `power`, whatever their letter case."""

    def __init__(
        self, folder: Path, max_size: float = MAX_SIZE, encoding: str | None = None
    ) -> None:
        self.folder, self._max_size, self._encoding = folder, max_size, encoding
        self.notes: list[str] = []
        self.paths: dict[str, list[Path]] = {}
        try:
            parts = [p for p in folder.iterdir() if p.name.lower() in ("gas", "power")]
            for path in sorted(p for part in [folder, *parts] for p in part.glob("*")):
                if path.suffix.lower() == ".csv":
                    self.paths.setdefault(path.stem.lower(), []).append(path)
        except OSError as error:
            raise GasError(
                f"{folder} cannot be read as a folder: {error.strerror}. Give the case folder, "
                "which holds gas/gas_nodes.csv or gas_nodes.csv."
            ) from None

    def __contains__(self, stem: str) -> bool:
        return stem.lower() in self.paths

    def path(self, stem: str) -> Path:
        """Return the path of a table, which must be there exactly once."""
        if stem not in self:
            raise GasError(
                f"{self.folder} has no {stem}.csv, either directly or under gas/ or power/. "
                "Add the file, or give the case folder."
            )
        first, *others = self.paths[stem.lower()]
        if others:
            raise GasError(f"{first} and {others[0]} are the same table twice. Keep one.")
        return first

    def table(self, stem: str, columns: Iterable[str]) -> Table:
        """Read the table whose header holds these columns."""
        return read_table(self.path(stem), columns, self._max_size, self.notes, self._encoding)

    def note_unread(self) -> None:
        """Note the files nearby that are named like a table of a case, but are not read."""
        folder = self.folder.resolve()
        nearby = [path for pattern in ("*", "*/*", "*/*/*") for path in folder.glob(pattern)]
        if folder.name.lower() == "gas":
            nearby += [p for p in folder.parent.glob("*/*") if p.parent.name.lower() == "power"]
        read = {self.path(stem).resolve() for stem in _STEMS if stem in self}
        stems = [normalise_name(stem) for stem in _STEMS]
        unread = {
            os.path.relpath(path, folder).replace(os.sep, "/")
            for path in nearby
            if path.suffix.lower() in _TABLE_SUFFIXES
            and not path.name.startswith((".", "~$"))
            and path.resolve() not in read
            and (
                any(stem in normalise_name(path.stem) for stem in stems)
                or difflib.get_close_matches(normalise_name(path.stem), stems, cutoff=0.8)
            )
        }
        if unread:
            self.notes.append(
                f"Not read: {listed(sorted(unread), 12)}. A table must be a .csv file with its "
                "usual name, in the case folder or in its gas/ or power/."
            )

    def elements(self, stem: str, prefix: str, optional: bool = False) -> Elements:
        """Read a table of elements, each named by `prefix` and its number."""
        if optional and stem not in self:
            return Elements(Table(self.folder / f"{stem}.csv", [], [], []), stem, prefix)
        return Elements(self.table(stem, HEADERS[stem]), stem, prefix)

    def parameter(self, stem: str, column: str) -> float | None:
        """Return a positive number from a parameter file, or None if it is not given."""
        if stem not in self:
            return None
        table = self.table(stem, HEADERS[stem])
        if column not in table or not len(table):
            return None
        table.refuse(np.arange(len(table)) > 0, column, "Keep one row of parameters.")
        values = table.numbers(column)
        table.refuse(values <= 0, column, "Give a number above 0.")
        return float(values[0])


class Elements:
    """A table of numbered elements, in the order of their numbers."""

    def __init__(self, table: Table, stem: str, prefix: str) -> None:
        column = HEADERS[stem][0]
        numbers = pd.Index(table.numbers(column))
        table.refuse(numbers % 1 != 0, column, "Give a whole number.")
        table.refuse(numbers.duplicated(), column, "An earlier row has that number. Renumber one.")
        self.table = table.take(numbers.argsort())
        self.ids = numbers.sort_values()
        self.names = pd.Index([f"{prefix} {number:.0f}" for number in self.ids], dtype=object)

    def __len__(self) -> int:
        return len(self.table)

    def referenced_names(
        self, column: str, to: Elements, needed: np.ndarray | bool = True
    ) -> np.ndarray:
        """Return the names of the elements that a column refers to; empty where not `needed`."""
        rows = to.ids.get_indexer(self.table.numbers(column, needed))
        remedy = f"{to.table.path.name} has no such number. Correct it, or add that row."
        self.table.refuse((rows < 0) & needed, column, remedy)
        return np.where(needed, np.append(to.names, "")[rows], "")

    def ends(self, start: str, stop: str, to: Elements) -> dict[str, np.ndarray]:
        """Return `bus0` and `bus1` from two columns that refer to different elements of `to`."""
        bus0, bus1 = self.referenced_names(start, to), self.referenced_names(stop, to)
        self.table.refuse(bus0 == bus1, stop, f"So is {start}. Join two different ones.")
        return {"bus0": bus0, "bus1": bus1}

    def positive(self, column: str, needed: np.ndarray | bool = True) -> np.ndarray:
        """Return a column of numbers, and refuse any that is not above 0."""
        values = self.table.numbers(column, needed)
        self.table.refuse((values <= 0) & needed, column, "Give a number above 0.")
        return values

    def not_negative(self, column: str, needed: np.ndarray | bool = True) -> np.ndarray:
        """Return a column of numbers, and refuse any that is below 0."""
        values = self.table.numbers(column, needed)
        self.table.refuse((values < 0) & needed, column, "Give 0 or more.")
        return values

    def limits(self, low: str, high: str) -> tuple[np.ndarray, np.ndarray]:
        """Return a lower and an upper limit, and refuse them if they cross."""
        lower, upper = self.not_negative(low), self.not_negative(high)
        self.table.refuse(lower > upper, low, f"Keep it at or below {high}.")
        return lower, upper

    def size(self, low: str, high: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the upper limit, and the lower one as a share of it."""
        lower, upper = self.limits(low, high)
        return upper, lower / np.where(upper > 0, upper, 1.0)
