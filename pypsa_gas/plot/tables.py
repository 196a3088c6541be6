"""The tables of the report, as text in cells."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pypsa_gas.analysis.explain import Explanation, when
from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.stored.record import last_solve, readers_notes
from pypsa_gas.errors import GasError, listed
from pypsa_gas.plot.balance import unserved
from pypsa_gas.plot.view import View
from pypsa_gas.result import Result

# A table that ranks shows this many rows, and that of the outages the second number.
MAX_ROWS, MAX_OUTAGES = 10, 40


@dataclass(frozen=True)
class Table:
    """Cells under their headers. Those of the columns in `numbers` are set to the right."""

    headers: list[str]
    rows: list[list[str]]
    numbers: tuple[int, ...] = ()
    more: int = 0  # rows that are left out

    @classmethod
    def of(
        cls, headers: list[str], rows: Iterable[list[Any]], most: float = math.inf
    ) -> Table | None:
        """Return the table with its numbers rounded, or None if it has no row."""
        if not (rows := list(rows)):
            return None
        shown = rows[: int(min(most, len(rows)))]
        numbers = (k for k in range(len(headers)) if any(isinstance(r[k], float) for r in shown))
        cells = [[amount(v) if isinstance(v, float) else str(v) for v in row] for row in shown]
        return cls(headers, cells, tuple(numbers), len(rows) - len(shown))


def amount(value: float) -> str:
    """Return a number with about three digits, or all before the point."""
    if math.isnan(value):
        return "–"
    decimals = sum(abs(value) < size for size in (100, 10, 1)) * (abs(value) >= 5e-4)
    return f"{value:z,.{decimals}f}"


def hours_of(view: View) -> np.ndarray:
    return view.n.snapshot_weightings["generators"].to_numpy()[view.solved]


def timeline_of(view: View) -> Timeline:
    return Timeline.of(view.n, view.n.snapshots[view.solved] if len(view.solved) else None)


def shedding(view: View) -> pd.DataFrame:
    """Return a row for each bus at which load is shed, the largest first."""
    mw = unserved(view)
    mwh = (hours_of(view) @ mw).sort_values(ascending=False, kind="stable")
    mwh = mwh[mwh > 0]
    fluid, matters = (
        view.nodes.carrier.reindex(mwh.index),
        mw[mwh.index] > 1e-3 * mw[mwh.index].max(),
    )
    carrier = fluid.fillna(view.energy_buses).fillna(view.static("Bus").carrier)
    columns = {"carrier": carrier, "mwh": mwh, "tonnes": view.energy(fluid).kg(mwh) / 1000}
    times = {"first": matters.idxmax(), "last": matters[::-1].idxmax()}
    return pd.DataFrame(columns | times | {"peak": mw.max()}, mwh.index)


def who_is_shed(view: View, shed: pd.DataFrame) -> Table | None:
    timeline = timeline_of(view)
    rows = (
        [row.Index, row.carrier, row.mwh, row.tonnes, row.peak, when(timeline, row.first, row.last)]
        for row in shed.itertuples()
    )
    return Table.of(["Where", "What", "MWh", "t", "Peak MW", "When"], rows, MAX_ROWS)


def causes(view: View, why: Explanation) -> list[Table]:
    """Return the limits that would have to give way, and those that force that or the shedding."""
    timeline, is_priced = timeline_of(view), why.finding == "shedding"
    conflicts = (
        [f"{r.kind} {r.name}", r.limit, float(r.amount), r.unit, when(timeline, r.first, r.last)]
        for r in why.conflicts.itertuples()
    )
    limits = (
        [
            f"{r.kind} {r.name}",
            r.limit,
            *[float(r.saving)] * is_priced,
            when(timeline, r.first, r.last),
        ]
        for r in why.limits.itertuples()
    )
    saves = ["Easing it by 1 % saves"] * is_priced
    found = (
        Table.of(["Where", "Would have to give way", "By", "Unit", "When"], conflicts, MAX_ROWS),
        Table.of(["Element", "Limit that binds", *saves, "When"], limits, MAX_ROWS),
    )
    return [table for table in found if table is not None]


def totals(view: View, fluid: str, power: pd.DataFrame) -> Table | None:
    """Return what each role of a fluid's balance brings or takes in all."""
    power, energy = power.iloc[view.solved], view.energy([fluid])
    mwh = (hours_of(view) @ power).sort_values(ascending=False, kind="stable")
    rows = (
        [name, own / 1000, float(energy.kg(own)[0]) / 1000, float(power[name].abs().max())]
        for name, own in mwh.items()
    )
    return Table.of([f"Balance of {fluid}", "GWh", "t", "Peak MW"], rows)


def outages(view: View, table: Any) -> Table | None:
    """Return the table of `n.gas.contingencies`, with its gas in energy too."""
    needed = {"kind", "hours", "node", "limit", "gas_shed_t", "power_shed_mwh"}
    if not isinstance(table, pd.DataFrame) or needed - set(table):
        raise GasError("outages must be the table that n.gas.contingencies returns.")
    fluids = view.nodes.carrier.unique()
    gas = table.reindex(columns=[f"{fluid}_shed_mwh" for fluid in fluids]).sum(axis=1, min_count=1)
    per_tonne = view.energy(fluids[:1]).mwh(1000.0)[0]
    table = table.assign(gas=gas if len(fluids) > 1 else per_tonne * table.gas_shed_t)
    is_intact = (table.kind == "Intact").to_numpy()
    base = table[["gas", "power_shed_mwh"]][is_intact].sum()
    rows = (
        [
            "None" if row.kind == "Intact" else f"{row.kind} {row.Index}",
            float(row.hours) if math.isfinite(row.hours) else "to the end",
            f"{row.limit} at {row.node}" if row.limit else "",
            *map(float, (row.gas, row.gas_shed_t, np.maximum(row.gas - base.gas, 0.0))),
            *map(
                float,
                (row.power_shed_mwh, np.maximum(row.power_shed_mwh - base.power_shed_mwh, 0.0)),
            ),
        ]
        for row in pd.concat([table[is_intact], table[~is_intact]]).itertuples()
    )
    headers = ["Outage", "Hours it holds", "What breaks first", "Gas shed, MWh", "Gas shed, t"]
    headers += ["Added gas, MWh", "Power shed, MWh", "Added power, MWh"]
    return Table.of(headers, rows, MAX_OUTAGES)


_STARTS = {
    "cyclic": "The pipes end as they began.",
    "steady": "The first snapshot is in steady flow.",
    "warmup": "The pipes begin as two runs of the same horizon left them.",
    "state": "The pipes begin in a given state.",
}


def assumptions(view: View, result: Result | None) -> Table | None:
    """Return what the solve and the readers assumed."""
    rows = [["Physics", "Each gas has one temperature. Demand holds still within a snapshot."]]
    if result is not None:
        steady = "Each snapshot is in steady flow by itself."
        rows.append(["Start", steady if result.model == "steady" else _STARTS[result.start]])
        rows += [["Corridors", f"In corridors, {result.stations}."]] * bool(result.corridors)
    if own := last_solve(view.n).get("rules", {}).get("own"):
        rows.append(["Own rules", f"The schedule also keeps those of {listed(own, 20)}."])
    for name, fluid in view.table("Fluid").loc[view.nodes.carrier.unique()].iterrows():
        gas = f"a speed of sound of {fluid.speed_of_sound:.4g} m/s"
        if fluid.compressibility != "constant":
            gas = (
                f"{fluid.molar_mass:.4g} kg/kmol at {fluid.temperature:.4g} K, with the "
                f"compressibility {fluid.compressibility!r}"
            )
        rows.append(["Gas", f"{name} has {fluid.heating_value:.4g} MJ/kg, and {gas}."])
    for reader, notes in readers_notes(view.n).items():
        rows += [[f"Reading {reader}", note] for note in notes]
    return Table.of(["Topic", "Assumed"], rows)


def corridors(view: View) -> Table | None:
    """Return what each corridor was taken to be."""
    columns = {"length": "km", "diameter": "Diameter, m", "station_spacing": "Stations every km"}
    columns |= {
        "pressure_min": "Least bar",
        "pressure_max": "Most bar",
        "feed_pressure": "Fed at bar",
    }
    table = view.corridors.table[list(columns)].astype(float)
    return Table.of(["Corridor", *columns.values()], map(list, table.itertuples()))
