"""The `.cs` file: each station's machines, their drives, and the ways to connect them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.polynomial import polynomial

from pypsa_gas.components.drives import TURBINE
from pypsa_gas.errors import GasError, listed
from pypsa_gas.io.gaslib.archive import Archive
from pypsa_gas.io.gaslib.elements import DIMENSIONLESS, POWER, Element, by_id

# Turbines are rated at this temperature of the air, in °C.
AMBIENT = 15.0
# No gas drive is more efficient than this. Some files give a consumption of next to nothing.
MAX_EFFICIENCY = 0.6
SPEED = {"per_min": (1.0, 0.0)}


def coefficients(
    element: Element, name: str, count: int, default: float | None = None
) -> np.ndarray:
    """Return the values of the children `name_coeff_1` to `name_coeff_count`."""
    return np.array(
        [element.value(f"{name}_coeff_{k}", DIMENSIONLESS, default) for k in range(1, count + 1)]
    )


@dataclass(frozen=True)
class Drive:
    """A turbine or motor that drives compressors. Power and fuel are in MW."""

    element: Element

    def power(self, speed: np.ndarray | float) -> np.ndarray:
        """Return the most shaft power that it gives at this speed."""
        if self.element.tag == "steamTurbine":
            return np.full(np.shape(speed), self.element.value("powerMax", POWER))
        # The schema lists the biquadratic in speed and temperature with speed running fastest.
        terms = coefficients(self.element, "power_fun", 9, 0.0).reshape(3, 3)
        return np.asarray(polynomial.polyval(speed, polynomial.polyval(AMBIENT, terms)) / 1000)

    @property
    def burns_gas(self) -> bool:
        return self.element.tag != "electricMotor"

    def fuel(self, power: float) -> float:
        """Return the fuel that it needs for this shaft power."""
        terms = coefficients(self.element, "energy_rate_fun", 3, 0.0)
        if self.element.tag != "steamTurbine" or self._is_explicit:
            return float(polynomial.polyval(1000 * power, terms)) / 1000
        # The terms give the power for a consumption.
        roots = polynomial.polyroots(polynomial.polytrim(terms - [1000 * power, 0, 0]))
        return float(min(roots.real[np.isreal(roots) & (roots.real > 0)], default=0.0)) / 1000

    @property
    def _is_explicit(self) -> bool:
        return self.element.flag("explicit", True)


@dataclass(frozen=True)
class Unit:
    """A turbo or piston compressor."""

    element: Element
    drive: Drive

    @property
    def speeds(self) -> tuple[float, float]:
        return self.element.value("speedMin", SPEED), self.element.value("speedMax", SPEED)

    @property
    def full_load(self) -> float:
        """The MW that its drive gives at top speed."""
        return float(self.drive.power(self.element.value("speedMax", SPEED)))


# By name, the stages in series, each with its units in parallel.
Station = dict[str, list[list[Unit]]]


def read_stations(
    archive: Archive, names: pd.Index, maps: bool, notes: list[str]
) -> dict[str, Station]:
    """Read the configurations of the named stations from the `.cs` file."""
    files = archive.beside_the_network(".cs")
    if len(files) != 1:
        raise GasError(
            f"drives is True, but {archive.path} holds {len(files)} .cs files. Put one beside the "
            "network, under its name, or give drives=False."
        )
    stations = by_id(archive.parse(files[0], "compressorStations").children("compressorStation"))
    notes.append(
        f"From {files[0].inner.name}, each station has "
        + (
            f"the maps of its configurations, and its drives' power at {AMBIENT:g} °C. Its "
            "drive_efficiency is that of the load alone, on top of fuel_no_load."
            if maps
            else f"the power of its strongest configuration at top speed and {AMBIENT:g} °C, and "
            "its drives' efficiency at that load. Left out (maps): the compressor maps (surge, "
            "choke, least speed, and adiabatic efficiency, which is 0.8) and the poorer "
            "efficiency at part load."
        )
    )
    found = {name: _read_station(stations[name]) for name in names if name in stations}
    if held := [
        name
        for name, station in found.items()
        for stages in station.values()
        if any(drive.element.value("powerMin", POWER, 0.0) for drive in full_loads(stages))
    ]:
        notes.append(f"Not modelled: the powerMin of the drives in {listed(dict.fromkeys(held))}.")
    return found


def _read_station(station: Element) -> Station:
    """Return a station's configurations. Without any, all its units run in parallel."""
    machines, drives = (by_id(station.child(tag).children()) for tag in ("compressors", "drives"))
    units = {}
    for name, unit in machines.items():
        if (drive := drives.get(unit.get("drive"))) is None:
            raise unit.error(f"drive is {unit.get('drive')!r}. Name one of its station's drives.")
        units[name] = Unit(unit, Drive(drive))
    found: Station = {}
    for one in (
        one
        for group in station.children("configurations")
        for one in group.children("configuration")
    ):
        in_order = sorted(one.children("stage"), key=lambda stage: stage.get("stageNr").zfill(9))
        stages = [[unit.id for unit in stage.children("compressor")] for stage in in_order]
        if unknown := {name for stage in stages for name in stage} - set(units):
            raise station.error(f"a configuration has the unknown {listed(unknown)}. Correct it.")
        if stages := [stage for stage in stages if stage]:
            found[one.get("confId") or str(len(found))] = [
                [units[k] for k in stage] for stage in stages
            ]
    found = found or {"all": [list(units.values())]}
    if max(sum(full_loads(stages).values()) for stages in found.values()) <= 0:
        raise station.error("its drives give no power at top speed. Correct power_fun_coeff.")
    return found


def full_loads(stages: list[list[Unit]]) -> dict[Drive, float]:
    """Return each drive's power at top speed. Two compressors on one drive share its power."""
    return {unit.drive: unit.full_load for stage in stages for unit in stage}


def is_plausible_efficiency(power: float, fuel: float) -> bool:
    """Tell whether a gas drive could give this power from this fuel."""
    return 0 < power <= MAX_EFFICIENCY * fuel


def drives_table(stations: dict[str, Station], names: pd.Index, notes: list[str]) -> pd.DataFrame:
    """Return `power_max` and `drive_efficiency` of each station's strongest configuration."""
    known = names.isin(list(stations))
    table = pd.DataFrame(
        {"power_max": np.inf, "drive_efficiency": np.where(known, np.nan, TURBINE)}, index=names
    )
    doubtful = []
    for name, station in stations.items():
        loads = max(map(full_loads, station.values()), key=lambda own: sum(own.values()))
        table.loc[name, "power_max"] = sum(loads.values())
        if burning := {drive: power for drive, power in loads.items() if drive.burns_gas}:
            power, fuel = sum(burning.values()), sum(d.fuel(own) for d, own in burning.items())
            credible = is_plausible_efficiency(power, fuel)
            table.loc[name, "drive_efficiency"] = power / fuel if credible else TURBINE
            doubtful += [name] * (not credible)
    for which, text in (
        (names[~known], "is not in that file, and gets a turbine without a limit"),
        (
            names[known & table.drive_efficiency.isna()],
            "burns no gas: give it a fuel_bus and a drive",
        ),
        (
            doubtful,
            f"has no credible consumption there, only placeholders, so its efficiency is {TURBINE}",
        ),
    ):
        if len(which):
            notes.append(f"Compressor {listed(which)} {text}.")
    return table
