"""The tables of a matgas file, with named columns and in our units."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pypsa_gas.errors import GasError, listed
from pypsa_gas.files.text import Table
from pypsa_gas.io.matgas.syntax import Document, Matrix
from pypsa_gas.physics.constants import MW_PER_HORSEPOWER, NORM_PRESSURE, PASCAL_PER_BAR

_ENDS = "id fr_junction to_junction"
_WITHDRAWAL = "id junction_id withdrawal_min withdrawal_max withdrawal_nominal is_dispatchable"
# The columns that each table must have, and those that may follow, in the format's order.
COLUMNS = {
    "junction": ("id p_min p_max p_nominal junction_type status", "pipeline_name edi_id lat lon"),
    "pipe": (f"{_ENDS} diameter length friction_factor p_min p_max status", "is_bidirectional"),
    "compressor": (
        f"{_ENDS} c_ratio_min c_ratio_max power_max flow_min flow_max inlet_p_min inlet_p_max "
        "outlet_p_min outlet_p_max status",
        "operating_cost directionality",
    ),
    "short_pipe": (f"{_ENDS} status", "is_bidirectional"),
    "resistor": (f"{_ENDS} drag diameter status", "is_bidirectional"),
    "loss_resistor": (f"{_ENDS} p_loss status", "is_bidirectional"),
    "regulator": (
        f"{_ENDS} reduction_factor_min reduction_factor_max flow_min flow_max status",
        "",
    ),
    "valve": (f"{_ENDS} status", ""),
    "receipt": (
        "id junction_id injection_min injection_max injection_nominal is_dispatchable status",
        "offer_price",
    ),
    "delivery": (f"{_WITHDRAWAL} status", "bid_price"),
    "transfer": (f"{_WITHDRAWAL} status", "bid_price offer_price"),
}
# The tables of candidates, and of what each is a candidate.
CANDIDATES = {"ne_pipe": "pipe", "ne_compressor": "compressor"}
COLUMNS |= {
    name: (f"{COLUMNS[kind][0]} construction_cost", COLUMNS[kind][1])
    for name, kind in CANDIDATES.items()
}
# GasModels' defaults.
AIR_MOLAR_MASS, GAS_CONSTANT = 0.02896, 8.314  # kg/mol, J/(mol K)
AIR_GAS_CONSTANT = 286.76  # J/(kg K), in the power of compressors
SPECIFIC_GRAVITY, TEMPERATURE = 0.6, 288.706


def scalar(
    document: Document, name: str, default: float | None = None, zero: bool = False
) -> float:
    """Return a scalar of the file, which must be above 0, or with `zero` at least 0."""
    if name not in document.scalars:
        if default is None:
            raise GasError(f"{document.path} has no mgc.{name}, which its units need. Add it.")
        return default
    line, text = document.scalars[name]
    value = _number({"true": "1", "false": "0"}.get(text, text))
    if not (0 < value < math.inf or (zero and value == 0)):
        raise document.error(line, f"mgc.{name} is {text!r}. Give a number above 0.")
    return value


def _number(text: str) -> float:
    try:
        return float(text.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return math.nan


@dataclass(frozen=True)
class Units:
    """The factors from the file's units to ours."""

    pressure: float  # bar
    length: float  # km
    diameter: float  # m
    flow: float  # kg/s
    height: float  # m
    power: float = 1e-6  # MW

    @classmethod
    def of(cls, document: Document, speed_of_sound: float) -> Units:
        """Return the factors for a file in SI units, in US units or per unit."""
        if "units" not in document.scalars:
            raise GasError(
                f"{document.path} has no mgc.units. Add mgc.units = 'si'; or 'usc'. The older "
                "format, with mgc.producer and mgc.consumer, is not read."
            )
        line, system = document.scalars["units"]
        per_unit = scalar(document, "is_per_unit", scalar(document, "per_unit", 0, True), True)
        if system.lower() == "si" and per_unit:
            pascal, metres = (scalar(document, f"base_{name}") for name in ("pressure", "length"))
            flow = scalar(document, "base_flow", pascal / speed_of_sound)
            return cls(pascal / PASCAL_PER_BAR, metres / 1000, 1.0, flow, metres, flow / 1e6)
        if system.lower() == "si":
            return cls(1 / PASCAL_PER_BAR, 1e-3, 1.0, 1.0, 1.0)
        if system.lower() != "usc" or per_unit:
            raise document.error(
                line, f"mgc.units is {system!r}. Give 'si', or 'usc' without is_per_unit."
            )
        # GasModels takes a standard cubic foot at one atmosphere and at the file's temperature.
        molar_mass = AIR_MOLAR_MASS * scalar(document, "gas_specific_gravity", SPECIFIC_GRAVITY)
        moles = NORM_PRESSURE * PASCAL_PER_BAR / scalar(document, "R", GAS_CONSTANT)
        density = molar_mass * moles / scalar(document, "temperature", TEMPERATURE)
        flow = 1e6 * 0.3048**3 * density / 86_400
        return cls(0.0689475729, 1.609344, 0.0254, flow, 1609.344, MW_PER_HORSEPOWER)


class Elements:
    """One table, with the columns of its extensions such as `mgc.pipe_data`."""

    def __init__(self, document: Document, kind: str) -> None:
        self.kind, self._asked = kind, {"pipeline_name", "edi_id"}
        matrix = document.matrices.get(kind, Matrix([]))
        header, rows = _header(document, kind, matrix), [row for _, row in matrix.rows]
        for name in extensions(document, kind):
            extra = document.matrices[name]
            if len(extra.rows) != len(rows) or len(extra.names) < _width(document, name, extra):
                raise GasError(
                    f"{document.path}: mgc.{name} has {len(extra.rows)} rows and names "
                    f"{len(extra.names)} columns. Give it the {len(rows)} rows of mgc.{kind}, and "
                    "a line %column_names% that names every column."
                )
            header = header + extra.names[: _width(document, name, extra)]
            rows = [row + more for row, (_, more) in zip(rows, extra.rows, strict=True)]
        self.table = Table(document.path, header, rows, [line for line, _ in matrix.rows])
        self.ids = pd.Index(self.numbers("id"))
        self.table.refuse(self.ids % 1 != 0, "id", "Give a whole number.")
        self.table.refuse(self.ids.duplicated(), "id", f"An earlier {kind} has it. Renumber one.")
        self.names = pd.Index([f"{kind} {number:.0f}" for number in self.ids], dtype=object)
        self.active = self.choice("status", (0, 1)) == 1

    def __len__(self) -> int:
        return len(self.table)

    def numbers(self, column: str, default: float | None = None) -> np.ndarray:
        """Return a column as floats, or `default` if it is missing, and mark it as read."""
        self._asked.add(column)
        if default is not None and column not in self.table:
            return np.full(len(self), default)
        values = np.array([_number(cell) for cell in self.table.text(column)], dtype=float)
        self.table.refuse(np.isnan(values), column, "Give a number such as 1234.5.")
        return values

    @property
    def unread(self) -> list[str]:
        """The columns with numbers that nothing has asked for."""
        cells = zip(self.table.header, zip(*self.table.rows, strict=True), strict=False)
        return [
            f"{self.kind}.{column}"
            for column, own in cells
            if column not in self._asked and np.nan_to_num(list(map(_number, own))).any()
        ]

    def choice(
        self, column: str, choices: tuple[int, ...], default: int | None = None
    ) -> np.ndarray:
        """Return a column of codes, and refuse any that is not among `choices`."""
        values = self.numbers(column, default)
        self.table.refuse(~np.isin(values, choices), column, f"Give one of {listed(choices)}.")
        return values

    def positions(self, column: str, junctions: Elements) -> np.ndarray:
        """Return the positions of the junctions that a column refers to."""
        rows = junctions.ids.get_indexer(self.numbers(column))
        self.table.refuse(rows < 0, column, "There is no such junction. Add it, or name another.")
        return rows


def extensions(document: Document, kind: str) -> list[str]:
    """Return the names of the tables that add columns to this one."""
    return [name for name in document.matrices if name.startswith(f"{kind}_")]


def _width(document: Document, name: str, matrix: Matrix) -> int:
    """Return the length of the rows. A lost value would shift all those after it."""
    width = len(matrix.rows[0][1]) if matrix.rows else 0
    for line, row in matrix.rows:
        if len(row) != width:
            raise document.error(
                line,
                f"this row of mgc.{name} has {len(row)} values, and its first has {width}. Give "
                "all rows the same columns, with decimal points and with quotes around text.",
            )
    return width


def _header(document: Document, kind: str, matrix: Matrix) -> list[str]:
    """Return the columns that the comment above a table names, or else the format's own."""
    needed, optional = (names.split() for names in COLUMNS[kind])
    width, usual = _width(document, kind, matrix), needed + optional
    if not matrix.rows:
        return []
    # A comment in other words is no header, unless it moves a column that it does name.
    moved = any(name in usual and usual.index(name) != k for k, name in enumerate(matrix.names))
    names = matrix.names if moved or set(needed) <= set(matrix.names) else usual
    if names[: len(usual)] == usual[: len(names)]:
        names = max(names, usual, key=len)
    last = max((k for k, name in enumerate(names) if name in needed), default=0)
    if len(names) > width and (others := [name for name in names[:last] if name not in usual]):
        raise document.error(
            matrix.rows[0][0],
            f"the header of mgc.{kind} has more words than its rows have values, among them "
            f"{listed(others)}. Give one name for each column.",
        )
    names = (names + [f"column {k + 1}" for k in range(len(names), width)])[:width]
    if missing := [name for name in needed if name not in names]:
        raise document.error(
            matrix.rows[0][0],
            f"mgc.{kind} has no column {listed(missing)}. It needs {', '.join(needed)}.",
        )
    return names
