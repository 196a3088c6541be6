"""Numbers that are valid, but so unlikely that their unit is probably another."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pypsa_gas.components.attributes import inputs
from pypsa_gas.errors import listed
from pypsa_gas.io.tables.cells import Cells
from pypsa_gas.io.tables.units import normalise_unit
from pypsa_gas.physics.constants import NORM_PRESSURE

# The range that is likely in our unit, and the units that a smaller or a larger number hints at.
LIKELY_RANGES = {
    "length": (0.0, 600.0, "", "m"),
    "diameter": (0.01, 2.0, "m", "in"),
    "roughness": (1e-3, 5.0, "m", "µm"),
    "friction": (0.004, 0.2, "", "%"),
    "height": (-3000.0, 4000.0, "ft", "ft"),
    "fuel_fraction": (0.0, 0.1, "", "%"),
    "isentropic_efficiency": (0.3, 1.0, "-", ""),
    "drive_efficiency": (0.1, 1.0, "-", ""),
    "ratio_max": (0.0, 50.0, "", "%"),
    "power_max": (0.0, 500.0, "", "kW"),
    "fuel_no_load": (0.0, 200.0, "", "kW"),
} | dict.fromkeys(
    ("pressure_min", "pressure_max", "pressure_set", "pressure_out_set", "pressure_out_max"),
    (0.0, 300.0, "", "psi"),
)
# No gas pipe is narrower or wider than this, in m.
MIN_DIAMETER, MAX_DIAMETER = 0.004, 3.0
# A pipe of a town is narrower than this many m or below this many bar, and shorter than these km.
TOWN_DIAMETER, TOWN_PRESSURE, TOWN_LENGTH = 0.2, 17.1, 50.0
# A route is seldom longer or shorter than its line on the map by this factor, and by this many km.
MAX_DETOUR, LENGTH_TOLERANCE = 10.0, 2.0


def refuse_impossible(cells: Cells) -> None:
    """Refuse what no network has, unless its unit is stated beyond doubt."""
    values, units = cells.values, cells.units
    if "diameter" in units:
        wide = (values.diameter > MAX_DIAMETER) & (units.diameter == "")
        remedy = (
            "No pipe is that many metres wide, so state the unit in the header, as in "
            "'diameter [mm]' or 'diameter [in]'."
        )
        cells.refuse("diameter", values.index[wide], remedy)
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


def note_unlikely(
    kind: str, rows: pd.DataFrame, stated: pd.DataFrame, pressure: pd.Series
) -> Iterator[str]:
    """Yield a note for each column whose numbers are unlikely in their unit.

    `stated` says which numbers have a unit, and `pressure` is each node's upper limit.
    """

    def question(name: str, odd: pd.Series, unit: str, why: str = "") -> Iterator[str]:
        if odd.any():
            ours, value = inputs(kind)[name].unit, rows[name][odd].iloc[0]
            advice = f" If its unit is {unit!r}, write '{name} [{unit}]'." if unit else ""
            first = f"{value:g} {ours}".strip() + " and the like" * int(odd.sum() > 1)
            yield f"Is the {name} of {listed(rows['name'][odd])} truly {first}{why}?{advice}"

    for name in rows.columns.intersection(list(LIKELY_RANGES)):
        low, high, smaller, larger = LIKELY_RANGES[name]
        values = rows[name].astype(float)
        # A spreadsheet's percentages lose their sign on the way through pandas.
        unsure = ~stated.get(name, False) | name.endswith("efficiency") if name in stated else False
        yield from question(name, (values < low) & unsure, smaller)
        yield from question(name, (values > high) & np.isfinite(values) & unsure, larger)
    if kind == "Pipe" and "diameter" in stated:
        yield from question("diameter", (rows.diameter < MIN_DIAMETER) & stated.diameter, "m")
    if kind != "Pipe" or "length" not in stated:
        return
    small = (rows.diameter < TOWN_DIAMETER) | (rows.bus0.map(pressure) < TOWN_PRESSURE)
    long = rows.length.between(TOWN_LENGTH, LIKELY_RANGES["length"][1]) & ~stated.length
    yield from question("length", small & long, "m", ", at its small diameter or low pressure")
    if "route" in rows:
        far = (
            np.maximum(rows.length - MAX_DETOUR * rows.route, rows.route - MAX_DETOUR * rows.length)
            > LENGTH_TOLERANCE
        )
        yield from question(
            "length", far & (rows.route > 0), "", ", which is far from its length on the map"
        )
