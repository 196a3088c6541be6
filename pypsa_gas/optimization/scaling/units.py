"""The units in which solvers see each variable, and the cost."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pypsa_gas.components.grid import Grid
from pypsa_gas.model.drives import Drives
from pypsa_gas.model.gas import GasModel
from pypsa_gas.solvers.program import QuadraticProgram

# Solvers do best when the largest flows are about this many units, and pressures about this many.
FLOW_UNITS = 200.0
PRESSURE_UNITS = 8.0
# Lifting the largest flows by this ratio takes this many units of shaft power.
TYPICAL_RATIO, TYPICAL_POWER = 1.3, 10.0
# Flows are scaled as if the pipes carried at least this share of what they can.
LEAST_LOAD = 1e-3


def column_units(gas: GasModel, program: QuadraticProgram, column: np.ndarray) -> np.ndarray:
    """Return the unit of each of `program`'s columns. `column` gives the column of each label."""
    grid, at_segments = gas.grid, gas.grid.segments.i
    flow = _flow_units(gas)[grid.node_of]
    power, pressure = _power_unit(program, flow * grid.heating_value), pressure_units(grid)
    flows, losses = [gas.pipes.flow], [gas.pipes.loss]
    if gas.directions is not None:
        flows, losses = [*flows, *gas.directions.flows], [*losses, *gas.directions.losses]
    known = [(gas.pressure, pressure)]
    known += [(variable, flow[at_segments]) for variable in flows]
    known += [(variable, pressure[at_segments]) for variable in losses]
    known += [
        (gas.build.of_pypsa("Link-p", arcs.names), (flow * grid.heating_value)[arcs.node0])
        for arcs in grid.arcs
    ]
    if gas.drives is not None:
        of_shafts = shaft_power_units(gas, gas.drives)
        known += [(gas.drives.power, of_shafts), (gas.drives.fuel, of_shafts)]
    if gas.corridors is not None and gas.mix is not None:
        c = grid.corridors
        of_sections = c.cone.pressure_max / PRESSURE_UNITS
        known += [
            (gas.corridors.flow, power / c.heating_value[c.sections.element]),
            (gas.corridors.pressure, of_sections),
            (gas.mix.weight, of_sections[:, None]),
        ]
    # The last entry takes the variables that are absent.
    unit = np.full(program.columns + 1, power)
    for variable, own in known:
        unit[column[variable.label]] = own
    unit = unit[:-1]
    unit[program.integer | ((program.low == 0) & (program.high == 1))] = 1.0
    return unit


def _flow_units(gas: GasModel) -> np.ndarray:
    return np.maximum(gas.typical_flow / FLOW_UNITS, _least_flow_unit(gas))


def shaft_power_units(gas: GasModel, drives: Drives) -> np.ndarray:
    """Return the MW per unit of each compressor."""
    inlet = gas.grid.switches["Compressor"].node0
    pressure = gas.grid.p_max[:, inlet].max(axis=0)
    head = drives.compression.head(pressure, TYPICAL_RATIO * pressure)
    return _flow_units(gas)[inlet] * FLOW_UNITS * head / TYPICAL_POWER


def pressure_units(grid: Grid) -> np.ndarray:
    """Return the bar per unit at each point."""
    island = grid.island[grid.node_of]
    highest = np.zeros(grid.islands)
    np.maximum.at(highest, island, grid.pressure_range[1].max(axis=0))
    return highest[island] / PRESSURE_UNITS


def _least_flow_unit(gas: GasModel) -> np.ndarray | float:
    """Where demand is tiny beside linepack or capacity, noise in pressure must not swamp it."""
    grid, s = gas.grid, gas.grid.segments
    if gas.history.model == "steady":
        carried = grid.segment_flow_max.groupby(level=0).median()
        return carried.reindex(grid.island, fill_value=0.0).to_numpy() * LEAST_LOAD / FLOW_UNITS
    rate = pd.Series(s.capacity * pressure_units(grid)[s.i] / grid.timeline.seconds.min())
    by_island = rate.groupby(grid.island[grid.node_of[s.i]]).median()
    return by_island.reindex(grid.island, fill_value=0.0).to_numpy() / FLOW_UNITS


def _power_unit(program: QuadraticProgram, of_gas: np.ndarray) -> float:
    """PyPSA's own columns get the unit of the gas, unless the loads are much larger."""
    loads = np.abs(program.row_low[(program.row_low == program.row_high) & (program.row_low != 0)])
    return (
        max(
            float(of_gas.max(initial=0.0)),
            float(np.median(loads)) / FLOW_UNITS if len(loads) else 0.0,
        )
        or 1.0
    )


def cost_unit(c: np.ndarray, curvature: np.ndarray) -> float:
    """Take a cost that is typical of the cheaper variables, as the dear ones are mostly idle."""
    slopes = np.abs(c) + curvature * FLOW_UNITS / 10
    slopes = slopes[slopes > 0]
    if not len(slopes):
        return 1.0
    return float(max(np.quantile(slopes, 0.02), np.median(slopes) / 300, slopes.max() / 1e6))
