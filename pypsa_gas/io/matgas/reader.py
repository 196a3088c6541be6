"""`read_matgas`: a GasModels.jl network as a PyPSA network."""

from __future__ import annotations

import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_gas.components.editing import edit
from pypsa_gas.errors import GasError, listed
from pypsa_gas.files.limits import MAX_SIZE, check_max_size
from pypsa_gas.io.matgas import tables as formats
from pypsa_gas.io.matgas.boundary import add_boundary
from pypsa_gas.io.matgas.connections import connections
from pypsa_gas.io.matgas.syntax import Document, parse
from pypsa_gas.io.matgas.tables import CANDIDATES, COLUMNS, Elements, Units, extensions, scalar
from pypsa_gas.io.reading import record_notes
from pypsa_gas.patches import quiet_pypsa

# The files count gas in kg/s, so no cost or pressure depends on this choice.
HEATING_VALUE = 50.0  # MJ/kg
# For each table, the limits that hold at its from and its to junction.
_PRESSURE_LIMITS = {"compressor": ("inlet_p", "outlet_p"), "pipe": ("p", "p")}


def read_matgas(
    path: str | os.PathLike[str],
    *,
    candidates: bool = False,
    max_size: float = MAX_SIZE,
    encoding: str | None = None,
) -> Network:
    """Read a matgas file of GasModels.jl, in SI units, US units or per unit.

    Receipts become Generators and deliveries become Loads, at 50 MJ/kg. What is assumed or left
    out is logged once, and kept in `n.meta["pypsa_gas"]["matgas"]["notes"]`.

    Args:
        path: The `.m` file. It is read as data, and never run.
        candidates: Whether to read `ne_pipe` and `ne_compressor`. Gas then has no price, so that
            the cost is that of building, as in GasModels.
        max_size: The most MB that it may hold.
        encoding: That of the file, such as `"cp1250"`. By default Unicode or
            Windows-1252 is detected.

    Returns:
        A network with one snapshot, and with names such as "junction 4" and "pipe 1".

    Raises:
        GasError: The file is missing or too large, or a table or value is wrong.
    """
    check_max_size(max_size)
    if not isinstance(path, str | os.PathLike):
        raise GasError(f"path is {path!r:.60}. Give the name of a matgas file.")
    document = parse(Path(path).expanduser(), max_size, encoding)
    notes: list[str] = []
    fluid = _fluid(document, notes)
    units = Units.of(document, fluid["speed_of_sound"])
    kinds = [kind for kind in COLUMNS if candidates or kind not in CANDIDATES]
    tables = {kind: Elements(document, kind) for kind in kinds}
    if not len(tables["junction"]):
        raise GasError(f"{document.path} has no junctions. Give a matgas file with mgc.junction.")
    arcs = connections(tables, units, _efficiency(document, fluid), notes)
    elements = [("Node", _nodes(tables, units, notes)), *arcs]

    n = Network(name=document.name or document.path.stem)
    with quiet_pypsa():
        try:
            edit.add(n, "Fluid", "gas", **fluid)
            for kind, table in elements:
                edit.add(
                    n, kind, table.index, **{k: column.to_numpy() for k, column in table.items()}
                )
        except GasError as error:
            raise GasError(f"{document.path}: {error}") from None
        building = any(len(tables[kind]) for kind in CANDIDATES if kind in tables)
        add_boundary(n, tables, units, not building, notes)
    if unread := [column for table in tables.values() for column in table.unread]:
        notes.append(f"Left out: the columns {listed(unread, 24)}.")
    read = {"sources", *kinds, *(name for kind in kinds for name in extensions(document, kind))}
    if rest := [k for k, matrix in document.matrices.items() if matrix.rows and k not in read]:
        notes.append(f"Left out: the tables {listed(rest, 12)}.")
        notes[-1] += " candidates=True reads those of candidates." * bool(CANDIDATES.keys() & rest)
    record_notes(n, "matgas", document.path.name, notes)
    return n


def _fluid(document: Document, notes: list[str]) -> dict[str, Any]:
    """Return the fluid's attributes from the file's scalars, or GasModels' defaults."""
    gravity = scalar(document, "gas_specific_gravity", formats.SPECIFIC_GRAVITY)
    molar_mass = scalar(document, "gas_molar_mass", formats.AIR_MOLAR_MASS * gravity)
    if molar_mass > 1:
        line, text = (
            document.scalars.get("gas_molar_mass") or document.scalars["gas_specific_gravity"]
        )
        raise document.error(line, f"{text} gives {molar_mass:g} kg/mol. Methane has 0.016.")
    temperature = scalar(document, "temperature", formats.TEMPERATURE)
    ideal = math.sqrt(scalar(document, "R", formats.GAS_CONSTANT) * temperature / molar_mass)
    z = scalar(document, "compressibility_factor", 1.0)
    speed = scalar(document, "sound_speed", ideal * math.sqrt(z))
    origin = (
        "mgc.sound_speed" if "sound_speed" in document.scalars else f"√(Z·R·T/M) with Z = {z:g}"
    )
    notes.append(
        f"{HEATING_VALUE:g} MJ/kg turns kg/s into MW. The speed of sound is {speed:.1f} m/s, from "
        f"{origin}."
    )
    if not math.isclose(speed, ideal, rel_tol=1e-3):
        notes[-1] += f" Versions of GasModels that take the gas as ideal use {ideal:.1f} m/s."
    return {
        "heating_value": HEATING_VALUE,
        "speed_of_sound": speed,
        "molar_mass": 1000 * molar_mass,
        "temperature": temperature,
        "isentropic_exponent": scalar(document, "specific_heat_capacity_ratio", 1.4),
    }


def _efficiency(document: Document, fluid: dict[str, Any]) -> float:
    """Return the isentropic efficiency at which our shaft power is that of GasModels.

    GasModels compresses an ideal gas without loss, whatever its speed of sound in the pipes.
    """
    gravity = scalar(document, "gas_specific_gravity", formats.SPECIFIC_GRAVITY)
    ideal = formats.AIR_GAS_CONSTANT * fluid["temperature"] / gravity
    return min(fluid["speed_of_sound"] ** 2 / ideal, 1.0)


def _nodes(tables: dict[str, Elements], units: Units, notes: list[str]) -> pd.DataFrame:
    """Return the junctions, with pressure limits narrowed by those of their connections."""
    junctions = tables["junction"]
    low, high = junctions.numbers("p_min"), junctions.numbers("p_max")
    for kind, prefixes in _PRESSURE_LIMITS.items():
        arcs = tables[kind]
        ends = [arcs.positions(column, junctions) for column in ("fr_junction", "to_junction")]
        on = arcs.active & junctions.active[ends[0]] & junctions.active[ends[1]]
        floors, ceilings = low.copy(), high.copy()
        for at, prefix in zip(ends, prefixes, strict=True):
            np.maximum.at(floors, at[on], arcs.numbers(f"{prefix}_min")[on])
            np.minimum.at(ceilings, at[on], arcs.numbers(f"{prefix}_max")[on])
        raised, lowered = junctions.names[floors > low], junctions.names[ceilings < high]
        if kind == "pipe":
            floors = low
            if len(raised):
                notes.append(
                    f"As in GasModels, the pipes' p_min does not hold at {listed(raised)}."
                )
            if len(lowered):
                notes.append(f"The pipes' p_max holds at {listed(lowered)}, unlike in GasModels.")
        elif len(both := raised.union(lowered)):
            notes.append(f"The compressors' pressure limits hold at {listed(both)} at all times.")
        low, high = floors, ceilings
    remedy = "With p_min and the limits of its connections, that leaves no pressure. Widen one."
    junctions.table.refuse(low > high, "p_max", remedy)

    slack = junctions.choice("junction_type", (0, 1)) == 1
    fixed = np.where(slack & junctions.active, junctions.numbers("p_nominal"), np.nan)
    if (outside := (fixed < low) | (fixed > high)).any():
        notes.append(
            f"{listed(junctions.names[outside])}: p_nominal is beyond the pressure limits, and "
            "holds all the same, as in GasModels."
        )
    if not junctions.active.all():
        notes.append(
            f"All that meets {listed(junctions.names[~junctions.active])} is inactive, since the "
            "junction's status is 0."
        )
    columns = {
        "pressure_min": np.fmin(low, fixed) * units.pressure,
        "pressure_max": np.fmax(high, fixed) * units.pressure,
        "pressure_set": fixed * units.pressure,
        "height": junctions.numbers("elevation", 0.0) * units.height,
        "x": junctions.numbers("lon", 0.0),
        "y": junctions.numbers("lat", 0.0),
    }
    return pd.DataFrame(columns, index=junctions.names)
