"""Refusing numbers that no network has, or whose unit is probably another."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pypsa_gas.errors import listed
from pypsa_gas.io.tables.cells import Cells
from pypsa_gas.io.tables.units import normalise_unit
from pypsa_gas.physics.constants import NORM_PRESSURE

_PRESSURES = (
    *("pressure_min", "pressure_max", "pressure_set"),
    *("pressure_in_min", "pressure_out_set", "pressure_out_max"),
)
# The range that is likely in our unit, and the units that a smaller or a larger number hints at.
LIKELY_RANGES = {
    "length": (0.0, 600.0, "", "m"),
    "diameter": (0.01, 2.0, "m", "mm"),
    "roughness": (1e-3, 5.0, "m", "µm"),
    "friction": (0.001, 0.2, "", "%"),
    "height": (-3000.0, 4000.0, "ft", "ft"),
    "fuel_fraction": (0.0, 0.1, "", "%"),
    "isentropic_efficiency": (0.0, 1.0, "", "%"),
    "drive_efficiency": (0.0, 1.0, "", "%"),
    "ratio_max": (0.0, 50.0, "", "%"),
    "power_max": (0.0, 500.0, "", "kW"),
    "fuel_no_load": (0.0, 200.0, "", "kW"),
} | dict.fromkeys(_PRESSURES, (0.0, 300.0, "", "psi"))
# Beyond these, a number is wrong whatever its unit. pandas, for one, reads 35 % as 0.35.
POSSIBLE_RANGES = {
    "length": (0.0, 12_000.0),
    "diameter": (0.004, 10.0),
    "isentropic_efficiency": (0.05, 1.0),
    "drive_efficiency": (0.05, 1.0),
} | dict.fromkeys(_PRESSURES, (0.0, 999.0))
# A pipe of a town is narrower than this many m or below this many bar, and shorter than these km.
TOWN_DIAMETER, TOWN_PRESSURE, TOWN_LENGTH = 0.2, 17.1, 50.0
# A route is seldom longer or shorter than its line on the map by this factor, and by this many km.
MAX_DETOUR, LENGTH_TOLERANCE = 10.0, 2.0


def refuse_unlikely(cells: Cells) -> None:
    """Refuse an unlikely number that states no unit, and an impossible one that does."""
    values, units = cells.values, cells.units
    for name in units.columns.intersection(list(LIKELY_RANGES)):
        low, high, smaller, larger = LIKELY_RANGES[name]
        own = values[name][np.isfinite(values[name]) & (values[name] != 0)]
        # A sign that is wrong has nothing to do with the unit.
        _ask_for_unit(cells, name, own.index[(own < low) & (own * low > 0)], smaller)
        _ask_for_unit(cells, name, own.index[own > high], larger)
        low, high = POSSIBLE_RANGES.get(name, (-np.inf, np.inf))
        for row, value in own[(own > 0) & ~own.between(low, high)].items():
            amount = f"{value:,g} {cells.columns[name].attribute.unit}".strip()
            remedy = "Correct the number or its unit. If it stands for no limit, give the real one."
            cells.refuse(name, row, f"That is {amount}, which no gas network has. {remedy}")
    for name in units.columns.intersection(["pressure_max", "pressure_set", "pressure_out_set"]):
        is_clear = units[name].map(
            lambda unit: normalise_unit(unit).endswith(("bara", "paa", "psia", "g"))
        )
        remedy = (
            "That is below the atmosphere. If it is gauge pressure, add a g to the unit in the "
            "header, as in [mbarg]. If it is truly absolute, add an a."
        )
        cells.refuse(
            name,
            values.index[(values[name] > 0) & (values[name] < NORM_PRESSURE - 0.02) & ~is_clear],
            remedy,
        )


def check_lengths(cells: Cells, pipes: pd.DataFrame, pressure: pd.Series, notes: list[str]) -> None:
    """Refuse a length without a unit that does not suit its pipe, or its line on the map.

    `pressure` is each node's upper limit.
    """
    if "length" not in cells.units:
        return
    length = cells.values.length.reindex(pipes.index)
    small = (pipes.diameter < TOWN_DIAMETER) | (pipes.bus0.map(pressure) < TOWN_PRESSURE)
    why = " at so small a diameter or pressure"
    _ask_for_unit(cells, "length", pipes.index[small & (length >= TOWN_LENGTH)], "m", why)
    route = pipes.reindex(columns=["route"]).route
    excess = np.maximum(length - MAX_DETOUR * route, route - MAX_DETOUR * length)
    if (far := (excess > LENGTH_TOLERANCE) & (route > 0)).any():
        _ask_for_unit(cells, "length", pipes.index[far], "m", " beside its line on the map")
        notes.append(f"The length of {listed(pipes['name'][far])} is far from that on the map.")


def _ask_for_unit(cells: Cells, name: str, odd: pd.Index, other: str, why: str = "") -> None:
    """Refuse the first of the `odd` rows that states no unit. It may be in the `other` one."""
    column = cells.columns[name]
    ours, header = column.attribute.unit or "-", cells.table.header[column.position]
    cells.refuse(
        name,
        odd[cells.units[name][odd] == ""],
        f"That is unlikely {'as a fraction' if ours == '-' else f'in {ours}'}{why}, so state the "
        f"unit in the header, or with columns={{{header!r}: '{name} [{other or ours}]'}}."
        + f" If the number is right as it stands, state [{ours}]."
        * bool(other),
    )
