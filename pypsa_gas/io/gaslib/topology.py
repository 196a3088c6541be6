"""The `.net` and `.cs` files as tables in our units, but with flows in m³/s at norm conditions."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from math import inf, nan
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import polynomial

from pypsa_gas.components.arrays.corridors import TURBINE
from pypsa_gas.errors import GasError, listed, suggest
from pypsa_gas.io.gaslib.archive import Archive
from pypsa_gas.io.gaslib.elements import (
    DIFFERENCE,
    GAS_PROPERTIES,
    METRES,
    NET_FLOW,
    PLAIN,
    PRESSURE,
    Element,
    by_id,
    unread,
)

Row = dict[str, Any]


@dataclass(frozen=True)
class Topology:
    nodes: pd.DataFrame
    gases: pd.DataFrame  # sources by GAS_PROPERTIES
    arcs: dict[str, pd.DataFrame]  # by our kind
    geographic: bool
    unread: Counter[str]


def read_topology(network: Element) -> Topology:
    network.children("information")
    nodes = by_id(network.child("nodes").children())
    arcs = by_id(network.child("connections").children())
    geographic = any(_position(node, True) != (0, 0) for node in nodes.values())
    table = _frame({name: _node(node, geographic) for name, node in nodes.items()})
    gases = {
        name: {tag: node.value(tag, units) for tag, units in GAS_PROPERTIES.items()}
        for name, node in nodes.items()
        if node.tag == "source"
    }
    if not gases:
        raise network.error("it has no <source>, so the gas is unknown. Add one.")
    rows: dict[str, dict[str, Row]] = {}
    for name, arc in arcs.items():
        if arc.tag not in _ARCS:
            raise arc.error(f"this kind of connection is not modelled. {suggest(arc.tag, _ARCS)}")
        kind, own = _ARCS[arc.tag]
        rows.setdefault(kind, {})[name] = _arc(arc, nodes) | own(arc)
    return Topology(
        table,
        _frame(gases),
        {kind: _frame(of_kind) for kind, of_kind in rows.items()},
        geographic,
        unread([network, *nodes.values(), *arcs.values()]),
    )


def _frame(rows: dict[str, Row]) -> pd.DataFrame:
    return pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), dtype=object))


def _position(node: Element, geographic: bool) -> tuple[float, ...]:
    names = ("geoWGS84Long", "geoWGS84Lat") if geographic else ("x", "y")
    return tuple(node.number(name) if node.get(name) else 0.0 for name in names)


def _node(node: Element, geographic: bool) -> Row:
    if node.tag not in (kinds := ["source", "sink", "innode"]):
        raise node.error(f"this kind of node is not modelled. {suggest(node.tag, kinds)}")
    x, y = _position(node, geographic)
    return _flow_limits(node) | {
        "kind": node.tag,
        "x": x,
        "y": y,
        "height": node.value("height", METRES, 0.0),
        "pressure_min": node.value("pressureMin", PRESSURE),
        "pressure_max": node.value("pressureMax", PRESSURE),
    }


def _flow_limits(element: Element) -> Row:
    return {
        "flow_min": element.value("flowMin", NET_FLOW, -inf),
        "flow_max": element.value("flowMax", NET_FLOW, inf),
    }


def _arc(arc: Element, nodes: dict[str, Element]) -> Row:
    for end in ["from", "to", *filter(arc.get, ["fuelGasVertex"])]:
        if (name := arc.get(end)) not in nodes:
            raise arc.error(f"{end} is {name!r}, which is no node. {suggest(name, nodes)}")
    return {"bus0": arc.get("from"), "bus1": arc.get("to")} | _flow_limits(arc)


def _pipe(arc: Element) -> Row:
    return {
        "length": arc.value("length", METRES) / 1000,
        "diameter": arc.value("diameter", METRES),
        "roughness": arc.value("roughness", METRES) * 1000,
        "pressure_max": arc.value("pressureMax", PRESSURE, inf),
    }


def _resistor(arc: Element) -> Row:
    return {
        "drag_factor": arc.value("dragFactor", PLAIN, nan),
        "diameter": arc.value("diameter", METRES, nan),
        "pressure_loss": arc.value("pressureLoss", DIFFERENCE, nan),
    }


def _valve(arc: Element) -> Row:
    return {"state": "free", "drop_max": arc.value("pressureDifferentialMax", DIFFERENCE, inf)}


def _station(arc: Element) -> Row:
    sides = ("In", "Out")
    for side in sides:
        arc.children(f"diameter{side}")
    return {
        "state": "free",
        "can_bypass": arc.flag("internalBypassRequired", True),
        "pressure_in_min": arc.value("pressureInMin", PRESSURE, nan),
        "pressure_out_max": arc.value("pressureOutMax", PRESSURE, nan),
        "fixed_loss": sum(arc.value(f"pressureLoss{side}", DIFFERENCE, 0.0) for side in sides),
        "drag": sum(arc.value(f"dragFactor{side}", PLAIN, 0.0) for side in sides),
    }


def _regulator(arc: Element) -> Row:
    row = _station(arc)
    # Fixed losses are in series with the valve while it is active, and only then.
    loss = row.pop("fixed_loss")
    return row | {
        "drop_min": arc.value("pressureDifferentialMin", DIFFERENCE, 0.0) + loss,
        "drop_max": arc.value("pressureDifferentialMax", DIFFERENCE, inf) + loss,
        "pressure_out_set": arc.value("pressureSet", PRESSURE, nan),
    }


def _compressor(arc: Element) -> Row:
    return _station(arc) | {"fuel_bus": arc.get("fuelGasVertex")}


_ARCS: dict[str, tuple[str, Callable[[Element], Row]]] = {
    "pipe": ("Pipe", _pipe),
    "shortPipe": ("ShortPipe", lambda arc: {}),
    "resistor": ("Resistor", _resistor),
    "valve": ("Valve", _valve),
    "controlValve": ("Regulator", _regulator),
    "compressorStation": ("Compressor", _compressor),
}


# Turbines are rated at this temperature of the air, in °C.
AMBIENT = 15.0
# No gas drive is more efficient than this. Some files give a consumption of next to nothing.
BEST_EFFICIENCY = 0.6
_BURN_GAS = ("gasTurbine", "gasDrivenMotor")
_SPEED = {"per_min": (1.0, 0.0)}


def read_drives(archive: Archive, names: pd.Index, notes: list[str]) -> pd.DataFrame:
    """Return `power_max` and `drive_efficiency` for the stations with these names."""
    files = [file for file in archive.files if file.suffix == ".cs"]
    files = [file for file in files if file.inner.stem == archive.net.inner.stem] or files
    if len(files) != 1:
        raise GasError(
            f"drives is True, but {archive.path} holds {len(files)} .cs files. Put one beside the "
            "network, under its name, or leave out drives."
        )
    stations = by_id(archive.parse(files[0], "compressorStations").children("compressorStation"))
    known = {name: _drives_of(stations[name]) for name in names if name in stations}
    table = pd.DataFrame(known, index=["power", "fuel"], dtype=float).T.reindex(names)
    efficiency = table.power / table.fuel
    doubtful = table.fuel.notna() & ~efficiency.between(0, BEST_EFFICIENCY, inclusive="right")
    notes.append(
        f"From {files[0].inner.name}, each station has the power of its strongest configuration at "
        f"top speed and {AMBIENT:g} °C, and its drives' efficiency at that load. Left out: the "
        "compressor maps (surge, choke, least speed, and adiabatic efficiency, which is 0.8) and "
        "the poorer efficiency at part load. A nomination holds no fuel, so raise the entries' "
        "p_nom, or the fuel is taken from the exits."
    )
    for which, text in (
        (table.power.isna(), "is not in that file, and has neither a limit nor a drive"),
        (table.power.notna() & table.fuel.isna(), "burns no gas: give it a fuel_bus and a drive"),
        (doubtful, f"has no credible consumption there, so its efficiency is {TURBINE}"),
    ):
        if which.any():
            notes.append(f"Compressor {listed(names[which])} {text}.")
    return pd.DataFrame(
        {
            "power_max": table.power.fillna(np.inf) / 1000,
            "drive_efficiency": efficiency.mask(doubtful, TURBINE),
        }
    )


def _drives_of(station: Element) -> tuple[float, float]:
    """Return the kW of shaft power and of gas at full load. The gas is NaN if none is burnt."""
    units, drives = (by_id(station.child(tag).children()) for tag in ("compressors", "drives"))
    loads = {}
    for name, unit in units.items():
        if (drive := drives.get(unit.get("drive"))) is None:
            raise unit.error(f"drive is {unit.get('drive')!r}. Name one of its station's drives.")
        loads[name] = drive.id, *_full_load(drive, unit.value("speedMax", _SPEED))
    configurations = [
        [unit.id for stage in one.children("stage") for unit in stage.children("compressor")]
        for group in station.children("configurations")
        for one in group.children("configuration")
    ]
    best = 0.0, np.nan
    for used in configurations or [list(units)]:
        if unknown := set(used) - set(units):
            raise station.error(f"a configuration has the unknown {listed(unknown)}. Correct it.")
        # Two compressors on one drive share its power.
        power, fuel = np.array(list({loads[k][0]: loads[k][1:] for k in used}.values())).T
        if power.sum() > best[0]:
            burning = ~np.isnan(fuel)
            share = power[burning].sum() / power.sum()
            best = power.sum(), fuel[burning].sum() / share if share else np.nan
    if best[0] <= 0:
        raise station.error("its drives give no power at top speed. Correct power_fun_coeff.")
    return best


def _full_load(drive: Element, speed: float) -> tuple[float, float]:
    def coefficients(name: str, count: int) -> list[float]:
        return [drive.value(f"{name}_coeff_{k}", PLAIN, 0.0) for k in range(1, count + 1)]

    # The schema lists the biquadratic in speed and temperature with speed running fastest.
    power = polynomial.polyval2d(AMBIENT, speed, np.reshape(coefficients("power_fun", 9), (3, 3)))
    fuel = polynomial.polyval(power, coefficients("energy_rate_fun", 3))
    return float(power), float(fuel) if drive.tag in _BURN_GAS else np.nan
