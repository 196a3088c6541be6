"""The rows of one table, and the columns that they must have."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from pypsa_gas.components.attributes import inputs
from pypsa_gas.errors import GasError, listed
from pypsa_gas.io.tables.cells import Cells


@dataclass(frozen=True)
class Rows:
    """The rows of one table, with the cells that they came from."""

    cells: Cells
    rows: pd.DataFrame  # with each one's `kind`; the index is its position in `cells`


def required_columns(kind: str) -> list[str]:
    required = [name for name, attribute in inputs(kind).items() if attribute.role == "required"]
    return required or ["name"]


def require_column(cells: Cells, rows: pd.DataFrame, name: str) -> None:
    """Refuse a table that lacks a column."""
    if name not in rows:
        keyword = f", or give {name}=… for all" * (name not in ("name", "bus0", "bus1"))
        raise GasError(
            f"{cells.table.path} has no column {name!r}, only {listed(cells.table.header, 12)}. "
            f"Add it, or say which one it is with columns={{'your header': {name!r}}}{keyword}."
        )
