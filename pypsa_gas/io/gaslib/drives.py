"""The power limit and the drive's efficiency of each station, from the `.cs` file."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.polynomial import polynomial

from pypsa_gas.components.corridors import TURBINE
from pypsa_gas.errors import GasError, listed
from pypsa_gas.io.gaslib.archive import Archive
from pypsa_gas.io.gaslib.elements import PLAIN, Element, by_id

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
    known = {name: _station(stations[name]) for name in names if name in stations}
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


def _station(station: Element) -> tuple[float, float]:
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
