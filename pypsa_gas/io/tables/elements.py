"""Adding rows to the network, with the keywords' values in their gaps."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_gas.components.attributes import ARCS, inputs
from pypsa_gas.components.editing import edit
from pypsa_gas.components.stored import frames
from pypsa_gas.errors import GasError, listed
from pypsa_gas.io.tables.cells import Cells, parse_states
from pypsa_gas.io.tables.plausibility import check_lengths
from pypsa_gas.io.tables.rows import require_column, required_columns
from pypsa_gas.io.tables.units import conversion
from pypsa_gas.physics.energy import Energy

MOLAR_VOLUME = 22.414  # m³/kmol at norm conditions
# A row that has one of these does not lack the other.
_ALTERNATIVES = {"roughness": "friction", "friction": "roughness"}
# The pieces of a pipe share these.
_TOTALS = ["length", "build_cost", "loss_coefficient"]


def add_elements(
    n: Network, kind: str, cells: Cells, rows: pd.DataFrame, given: dict[str, Any], notes: list[str]
) -> None:
    """Add the rows of one kind to the network, and note the defaults that it takes."""
    rows, file = _fill_gaps(n, kind, cells, rows, given, notes), cells.table.path.name
    if kind == "Node":
        _require_pressures(cells, rows)
    if kind == "Pipe" and (short := rows.length == 0).any():
        notes.append(f"{listed(rows['name'][short])}: a length of 0 makes a ShortPipe.")
        kept = rows.columns.intersection(["name", *inputs("ShortPipe")])
        add_elements(
            n,
            "ShortPipe",
            replace(cells, units=pd.DataFrame()),
            rows.loc[short, kept],
            given,
            notes,
        )
        rows = rows[~short]
    for name in required_columns(kind) if len(rows) else ():
        require_column(cells, rows, name)
        if name in cells.columns:
            cells.refuse(
                name,
                rows.index[rows[name].isna()],
                f"Give a number, or {name}=… for all such cells.",
            )
    if kind == "Pipe" and len(rows):
        check_lengths(cells, rows, frames.table(n, "Node").pressure_max, notes)
        rows = _shared_out(rows)
    values = {name: rows[name] for name in inputs(kind) if name in rows}
    for name, column in values.items():
        attribute = inputs(kind)[name]
        if (
            empty := column.isna() | (column == "")
        ).any() and attribute.default == attribute.default != "":
            default = f"{attribute.default} {attribute.unit}".strip()
            notes.append(
                f"{name} is empty for {listed(rows['name'][empty])} in {file}, so it is {default}."
            )
            values[name] = column.astype(object).mask(empty, attribute.default)
    if kind == "Node" and "pressure_min" not in values:
        bar = inputs(kind)["pressure_min"].default
        notes.append(f"For lack of a column in {file} or a keyword, pressure_min is {bar:g} bar.")
    if kind in ("Compressor", "Regulator") and "state" not in values:
        notes.append(
            f"For lack of a state, every {kind} is active, and passes gas only from bus0 to bus1. "
            "state='bypass' opens them both ways, and state='free' lets the optimiser choose."
        )
    try:
        edit.add(n, kind, list(rows["name"]), **{name: v.to_numpy() for name, v in values.items()})
    except GasError as error:
        raise GasError(f"{cells.table.path}: {error}") from None


def _require_pressures(cells: Cells, nodes: pd.DataFrame) -> None:
    """Refuse nodes without an upper pressure, which decides what every pipe carries and holds."""
    known = nodes.reindex(columns=["pressure_max", "pressure_set"]).notna().any(axis=1)
    if not known.all():
        raise GasError(
            f"{cells.table.path} gives no pressure_max for {listed(nodes['name'][~known])}. Give "
            "pressure_max=… for such nodes, or say which column has it with "
            f"columns={{'your header': 'pressure_max'}}. It has {listed(cells.table.header, 12)}."
        )


def _shared_out(pipes: pd.DataFrame) -> pd.DataFrame:
    """Give each piece of a pipe its share of the totals. A candidate's are built together."""
    totals = {name: pipes[name] * pipes.share for name in _TOTALS if name in pipes}
    if "candidate" in pipes:
        group = pipes.reindex(columns=["build_group"]).build_group.astype(object).fillna("")
        is_piece = pipes.candidate.eq(True) & (pipes.share < 1) & (group == "")
        totals |= {"build_group": group.mask(is_piece, pipes.whole)}
    return pipes.assign(**totals)


def _fill_gaps(
    n: Network, kind: str, cells: Cells, rows: pd.DataFrame, given: dict[str, Any], notes: list[str]
) -> pd.DataFrame:
    """Return the rows in our units, with the keywords' values in their gaps."""
    rows, known = rows.copy(), inputs(kind)
    for name in rows.columns.intersection(list(cells.columns)):
        of_any = any(name in inputs(other) for other in ARCS) and kind != "Node"
        if (
            of_any
            and name not in known
            and (has := rows[name].notna() & ~rows[name].isin(["", 0])).any()
        ):
            notes.append(
                f"A {kind} has no {name}, so that of {listed(rows['name'][has])} is left out."
            )
    if "state" in rows and "state" in known:
        rows["state"] = parse_states(cells, rows.index, known["state"])
    for name in cells.units.columns.intersection(["flow_min", "flow_max"]):
        units = cells.units[name][rows.index]
        basis = np.array([getattr(conversion(known[name], unit), "basis", "") for unit in units])
        fluid = frames.table(n, "Fluid").loc[frames.table(n, "Node").carrier[rows.bus0]]
        per_volume = fluid.norm_density.fillna(fluid.molar_mass / MOLAR_VOLUME)
        per_energy = Energy(fluid.heating_value.to_numpy()).kg_per_s(1.0)
        rows[name] *= np.select(
            [basis == "volume", basis == "energy"], [per_volume, per_energy], 1.0
        )
        if (basis != "").any():
            notes.append(f"{name} is turned into kg/s with the gas that n.gas.fluids now has.")
    for name, value in given.items():
        if name not in known or (
            name == "state" and isinstance(value, str) and value not in known[name].rule.split("|")
        ):
            continue
        filling = rows.get("whole", rows["name"]).map(value) if isinstance(value, dict) else value
        own = rows[name].astype(object) if name in rows else pd.Series(np.nan, rows.index, object)
        gaps = (own.isna() | (own == "")).to_numpy()
        if (other := _ALTERNATIVES.get(name)) in cells.columns:
            gaps = gaps & cells.values[other].reindex(rows.index).isna().to_numpy()
        rows[name] = (
            pd.Series(np.where(gaps, np.asarray(filling, dtype=object), own))
            .infer_objects()
            .to_numpy()
        )
    if kind == "Pipe":
        if (
            "route" in rows
            and (gaps := rows.reindex(columns=["length"]).length.isna() & rows.route.notna()).any()
        ):
            rows["length"] = np.where(gaps, rows.route, rows.get("length", np.nan))
            notes.append(
                f"The length of {listed(rows['name'][gaps])} is that of its line on the map."
            )
        require_column(cells, rows, "length")
    return rows
