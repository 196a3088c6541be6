"""From the machines of a `.cs` file to each station's `envelope`.

GasLib draws a machine's map in inlet volume flow Q, in m³/s, and adiabatic head H, in kJ/kg. Units
in parallel have one head, and stand equally far between their least and their most flow. Stages in
series stand equally far between their least and their most head, and the gas is cooled between
them. What a configuration so covers is sampled, and a polygon is laid inside it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.polynomial.polynomial import polyval, polyval2d

from pypsa_gas.components.arrays.fluids import squared_speed_of_sound
from pypsa_gas.components.drives import TURBINE
from pypsa_gas.components.editing import edit
from pypsa_gas.components.stored import frames
from pypsa_gas.errors import listed
from pypsa_gas.features.compressors.map_fits import inscribed
from pypsa_gas.io.gaslib.build import FLUID
from pypsa_gas.io.gaslib.elements import DIMENSIONLESS
from pypsa_gas.io.gaslib.stations import (
    Drive,
    Station,
    Unit,
    coefficients,
    full_loads,
    is_plausible_efficiency,
)

if TYPE_CHECKING:
    from pypsa import Network

# Flows and heads are sampled at this many values each, and the surfaces at this many.
SAMPLES, ROWS = 400, 10
# Ratios are given for the inlet pressure from which this one reaches the highest outlet pressure.
TYPICAL_RATIO = 1.5
# A drive's consumption is taken as the straight line from no load through this share of full load.
TYPICAL_LOAD = 0.7
# A polynomial that gives a lower efficiency has left the range in which it was fitted.
MIN_EFFICIENCY = 0.2
# The map of a machine of one speed is a line. It is widened to this share of its flow or head.
SLACK = 0.95


@dataclass(frozen=True)
class _Gas:
    """The conversion between pressure ratio and adiabatic head for a real gas."""

    squares: np.ndarray  # the parabola of c² in the pressure, in kJ/kg
    exponent: float

    def head(self, pressure: Any, ratio: Any) -> Any:
        return polyval(pressure, self.squares) * (ratio**self.exponent - 1) / self.exponent

    def ratio(self, pressure: Any, head: Any) -> Any:
        return (1 + head * self.exponent / polyval(pressure, self.squares)) ** (1 / self.exponent)

    def volume(self, pressure: Any) -> Any:
        return polyval(pressure, self.squares) / pressure


@dataclass(frozen=True)
class _CompressorMap:
    """The map of a unit or a stage: the `lower` and the `upper` head at each flow."""

    flow: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    # From Q and H: the kJ/kg that it takes, and the share of each drive's power for each kg/s.
    work: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, dict[Drive, np.ndarray]]]

    def flows_at(self, heads: np.ndarray) -> np.ndarray:
        """Return the least and the most flow, or NaN."""
        inside = (self.lower <= heads[:, None]) & (heads[:, None] <= self.upper)
        ends = self.flow[inside.argmax(axis=1)], self.flow[::-1][inside[:, ::-1].argmax(axis=1)]
        return np.where(inside.any(axis=1), ends, np.nan)


def _turbo_map(unit: Unit) -> _CompressorMap:
    """Return the map of a turbo compressor, between its speed, surge and choke lines."""
    element, (slow, fast) = unit.element, unit.speeds
    of_head, of_efficiency = (
        coefficients(element, name, 9).reshape(3, 3) for name in ("n_isoline", "eta_ad_isoline")
    )
    surge, choke = (coefficients(element, name, 3) for name in ("surgeline", "chokeline"))

    def efficiency_and_speed(flow: np.ndarray, head: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (a, b, c), speed = polyval(flow, of_head), np.full(np.shape(head), (slow + fast) / 2)
        for _ in range(6):
            step = (a + speed * (b + speed * c) - head) / (b + 2 * c * speed)
            speed = np.clip(speed - step, slow, fast)
        return polyval2d(flow, speed, of_efficiency), speed

    def work(flow: np.ndarray, head: np.ndarray) -> tuple[np.ndarray, dict[Drive, np.ndarray]]:
        # A machine of one speed gives its whole head, and what is too much is throttled.
        head = polyval2d(flow, np.full_like(flow, fast), of_head) if slow == fast else head
        efficiency, speed = efficiency_and_speed(flow, head)
        return head / efficiency, {unit.drive: head / efficiency / 1000 / unit.drive.power(speed)}

    flow = np.geomspace(1e-3, 1e3, 10 * SAMPLES)
    for _ in range(2):
        slowest, fastest = (polyval2d(flow, np.full_like(flow, n), of_head) for n in (slow, fast))
        lower = np.maximum(np.maximum(slowest, polyval(flow, choke)), 0.0)
        upper = np.minimum(fastest, polyval(flow, surge))
        efficiency = efficiency_and_speed(flow, (lower + upper) / 2)[0]
        if not (
            valid := (lower <= upper) & (efficiency > MIN_EFFICIENCY) & (efficiency <= 1)
        ).any():
            raise element.error(
                "its lines of speed, surge and choke enclose nothing. Correct them."
            )
        # Far outside the map, the polynomials may cross again.
        run = np.cumsum(np.diff(valid, prepend=False))
        size = upper - lower * (slow < fast)
        kept = run == np.bincount(run, valid * size * np.gradient(flow)).argmax()
        found = _CompressorMap(flow[kept], lower[kept], upper[kept], work)
        flow = np.linspace(found.flow[0], found.flow[-1], 2 * SAMPLES)
    if slow == fast:
        return replace(found, lower=np.full_like(found.lower, SLACK * found.upper.min()))
    return found


def _piston_map(unit: Unit, gas: _Gas, pressure: float) -> _CompressorMap:
    """Return the map of a piston compressor, up to its highest ratio."""
    element, (slow, fast) = unit.element, unit.speeds
    per_turn = element.value("operatingVolume", {"m_cube": (1, 0)}) / 60
    efficiency = element.value("adiabaticEfficiency", DIMENSIONLESS)
    torque = element.value("maximalTorque", {"kNm": (1e-3, 0), "Nm": (1e-6, 0)}, 0.0) or np.inf
    share = element.value("additionalReductionVolFlow", DIMENSIONLESS, 1.0) or 1.0
    highest = gas.head(pressure, element.value("maximalCompressionRatio", DIMENSIONLESS))

    def work(flow: np.ndarray, head: np.ndarray) -> tuple[np.ndarray, dict[Drive, np.ndarray]]:
        speed = np.clip(flow / per_turn, slow, fast)
        power = np.minimum(unit.drive.power(speed), 2 * np.pi * speed / 60 * torque)
        # What it must move beyond the flow is recycled.
        taken = head / efficiency * np.maximum(share * slow * per_turn / flow, 1.0)
        return taken, {unit.drive: taken / 1000 / power}

    flow = np.linspace(min(share * slow, SLACK * fast), fast, SAMPLES) * per_turn
    return _CompressorMap(flow, np.zeros(SAMPLES), np.full(SAMPLES, highest), work)


def _in_parallel(maps: list[_CompressorMap]) -> _CompressorMap | None:
    """Return the joint map of units in parallel, or None if they share no head."""
    if len(maps) == 1:
        return maps[0]
    heads = np.linspace(max(m.lower.min() for m in maps), min(m.upper.max() for m in maps), SAMPLES)
    ranges = np.array([one.flows_at(heads) for one in maps])
    if (shared := ~np.isnan(ranges).any(axis=(0, 1))).sum() < 2:
        return None
    heads, ranges = heads[shared], ranges[..., shared]
    low, high = ranges.sum(axis=0)

    def work(flow: np.ndarray, head: np.ndarray) -> tuple[np.ndarray, dict[Drive, np.ndarray]]:
        lower, upper = (np.interp(head, heads, ends) for ends in (low, high))
        position = np.clip((flow - lower) / np.maximum(upper - lower, 1e-9), 0, 1)
        total, loads = np.zeros_like(flow), defaultdict[Drive, Any](float)
        for one, own in zip(maps, ranges, strict=True):
            first, last = (np.interp(head, heads, ends) for ends in own)
            part = first + position * (last - first)
            taken, of_drives = one.work(part, head)
            total = total + taken * part / flow
            for drive, load in of_drives.items():
                loads[drive] += load * part / flow
        return total, loads

    flow = np.linspace(low.min(), high.max(), SAMPLES)
    inside = (low <= flow[:, None]) & (flow[:, None] <= high)
    flow, inside = flow[inside.any(axis=1)], inside[inside.any(axis=1)]
    ends = heads[inside.argmax(axis=1)], heads[::-1][inside[:, ::-1].argmax(axis=1)]
    return _CompressorMap(flow, *ends, work)


def _in_series(stages: list[_CompressorMap], gas: _Gas, pressure: float) -> np.ndarray:
    """Return Q, ratio, efficiency and the most MW, by flow and position. NaN is off a map."""
    # The last flow of a stage may be lost to rounding.
    flows = np.linspace(stages[0].flow[0], stages[0].flow[-1] * (1 - 1e-9), SAMPLES)
    inlet = np.repeat(flows[:, None], SAMPLES // 4, axis=1)
    position, outlet = np.linspace(0, 1, inlet.shape[1]), np.full(inlet.shape, pressure)
    total, loads = np.zeros(inlet.shape), defaultdict[Drive, Any](float)
    for stage in stages:
        flow = inlet * (gas.volume(outlet) / gas.volume(pressure))
        # One stage may recycle while another does not. A single one leaves that to the solve.
        top = stage.upper.argmax() if len(stages) > 1 else 0
        lower = np.interp(flow, stage.flow, stage.lower, right=np.nan)
        upper = np.interp(flow, stage.flow[top:], stage.upper[top:], right=np.nan)
        # An efficiency needs some head to show in.
        head = np.maximum(lower + position * (upper - lower), 1e-6)
        surging = np.interp(
            head, np.maximum.accumulate(stage.upper[: top + 1]), stage.flow[: top + 1]
        )
        more = np.maximum(surging / flow, 1.0)
        taken, of_drives = stage.work(more * flow, head)
        total, outlet = total + more * taken, outlet * gas.ratio(outlet, head)
        for drive, load in of_drives.items():
            loads[drive] += more * load
    ratio, power = outlet / pressure, total / 1000 / np.max(list(loads.values()), axis=0)
    efficiency = np.minimum(gas.head(pressure, ratio) / total, 1.0)
    valid = (np.min(list(loads.values()), axis=0) > 0) & (efficiency > 0)
    return np.where(valid, [inlet, ratio, efficiency, power], np.nan)


def _fit_configuration(
    stages: list[list[Unit]], gas: _Gas, pressure: float
) -> dict[str, Any] | None:
    """Return a configuration's polygon, efficiency and power limit, or None if it is empty."""

    def map_of(unit: Unit) -> _CompressorMap:
        is_piston = unit.element.tag == "pistonCompressor"
        return _piston_map(unit, gas, pressure) if is_piston else _turbo_map(unit)

    maps = [one for stage in stages if (one := _in_parallel([map_of(unit) for unit in stage]))]
    if len(maps) < len(stages):
        return None
    samples = _in_series(maps, gas, pressure)
    samples = samples[:, ~np.isnan(samples[0]).all(axis=1)]
    flow, lower, upper = (
        np.nanmax(samples[0], axis=1),
        *(f(samples[1], axis=1) for f in (np.nanmin, np.nanmax)),
    )
    if len(flow) < ROWS or (corners := inscribed(flow, lower, upper)) is None:
        return None
    rows = []
    for column in np.moveaxis(samples[:, _even_indices(samples.shape[1], ROWS + 3)], 1, 0):
        column = column[:, ~np.isnan(column[0])]
        rows += list(column[:, _even_indices(column.shape[1], ROWS)].T)
    table = np.round(rows, 4)
    return {
        "corners": corners.round(4),
        "efficiency": table[:, :3],
        "power_max": table[:, [0, 1, 3]],
    }


def _even_indices(size: int, count: int) -> np.ndarray:
    """Return up to `count` positions that are evenly spaced among `size`."""
    return np.unique(np.linspace(0, size - 1, count).round().astype(int))


def _consumption(stages: list[list[Unit]]) -> tuple[float, float]:
    """Return the MW of gas at no load, and for each MW of shaft power."""
    loads, no_load, at_load = full_loads(stages), 0.0, 0.0
    for drive, power in ((drive, power) for drive, power in loads.items() if drive.burns_gas):
        if is_plausible_efficiency(power, drive.fuel(power)):
            idling = max(drive.fuel(0.0), 0.0)
            no_load += idling
            at_load += (drive.fuel(TYPICAL_LOAD * power) - idling) / TYPICAL_LOAD
        else:
            at_load += power / TURBINE
    return no_load, max(at_load, 0.0) / sum(loads.values())


def _max_power(stages: list[list[Unit]]) -> float:
    """Return the MW that the drives give together, each at its best speed."""
    speeds = {unit.drive: np.linspace(*unit.speeds, SAMPLES) for stage in stages for unit in stage}
    return float(sum(drive.power(own).max() for drive, own in speeds.items()))


def add_maps(n: Network, stations: dict[str, Station], notes: list[str]) -> None:
    """Give the compressors their envelopes, and the consumption of their smallest configuration."""
    fluid, nodes = frames.table(n, "Fluid").loc[[FLUID]], frames.table(n, "Node")
    gas = _Gas(squared_speed_of_sound(fluid)[:, 0] / 1000, 1 - 1 / fluid.isentropic_exponent.item())
    compressors, empty, partly_electric = frames.table(n, "Compressor"), [], []
    rows: dict[str, dict[str, Any]] = {}
    for name, station in stations.items():
        own = compressors.loc[name]
        inlet, outlet = (
            nodes.loc[own.bus0],
            np.fmin(nodes.pressure_max[own.bus1], own.pressure_out_max),
        )
        lower = np.fmax(inlet.pressure_min, own.pressure_in_min)
        pressure = float(np.fmin(np.fmax(outlet / TYPICAL_RATIO, lower), inlet.pressure_max))
        with np.errstate(invalid="ignore", divide="ignore"):
            found = {
                key: _fit_configuration(stages, gas, pressure) for key, stages in station.items()
            }
        empty += [f"{name}: {key}" for key, one in found.items() if one is None]
        if not (usable := {key: one for key, one in found.items() if one is not None}):
            rows[name] = {"state": "bypass" if own.can_bypass else "closed"}
            continue
        consumption = np.array([_consumption(station[key]) for key in usable])
        no_load, heat_rate = (min(values[values > 0], default=0.0) for values in consumption.T)
        heat_rate = heat_rate and max(heat_rate, 1.0)
        factors = (consumption / [no_load or 1, heat_rate or 1]).round(4) + [
            not no_load,
            not heat_rate,
        ]
        units = [unit for key in usable for stage in station[key] for unit in stage]
        partly_electric += [name] * (len({unit.drive.burns_gas for unit in units}) > 1)
        pistons = all(unit.element.tag == "pistonCompressor" for unit in units)
        rows[name] = {
            "envelope": [
                {"name": key, **one, "no_load": idling, "heat_rate": at_load}
                for (key, one), (idling, at_load) in zip(usable.items(), factors, strict=True)
            ],
            "envelope_pressure": np.nan if pistons else pressure,
            "fuel_no_load": no_load,
            "drive_efficiency": 1 / heat_rate if heat_rate else np.nan,
            "power_max": max(_max_power(station[key]) for key in usable),
        }
    for attribute, values in pd.DataFrame(list(rows.values()), list(rows)).items():
        given = [name for name, row in rows.items() if attribute in row]
        edit.change(n, "Compressor", given, **{str(attribute): values[given]})
    if empty:
        notes.append(f"Left out, since their units have no range in common: {listed(empty)}.")
    units = [
        unit for own in stations.values() for one in own.values() for stage in one for unit in stage
    ]
    if other := {
        u.element.id
        for u in units
        for line in ("surgeline", "chokeline")
        if u.element.get(f"{line}Mode") not in ("", line)
    }:
        notes.append(f"{listed(sorted(other))}: both lines hold, whatever their mode says.")
    if partly_electric:
        notes.append(f"The electric drives of Compressor {listed(partly_electric)} draw nothing.")
