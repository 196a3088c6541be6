"""The shaft power of compressors, its limit, and what their drives draw for it.

Its law is left open here, as friction is: planes enclose it, and exact methods use the law itself.
In a blend, each gas takes the power that it would take alone.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.drives import compression_of, has_drive, is_powered
from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.components.elements.modes import allows, has_state, may_stop
from pypsa_gas.model.blend.mixing import Mixing
from pypsa_gas.model.builder import Builder
from pypsa_gas.model.linear import Linear
from pypsa_gas.model.pypsa_rows import add_to_balances
from pypsa_gas.model.switches import Switches
from pypsa_gas.physics.compression import Compression


@dataclass(frozen=True)
class Work:
    """What compressing one gas takes. Arrays are steps by compressors."""

    power: Linear  # its first term is a variable wherever the law holds
    flow: Linear  # m
    compression: Compression
    planes: np.ndarray  # as from `Compression.planes`


@dataclass(frozen=True)
class Drives:
    """Arrays are steps by compressors."""

    power: Linear  # W
    fuel: Linear  # what the drive draws
    inlet: Linear
    outlet: Linear
    works: list[Work]  # on the own gas, then on each injected one
    plane_rows: np.ndarray
    limit_rows: np.ndarray


def add_drives(
    build: Builder, grid: Grid, pressure: Linear, compressors: Switches, mixing: Mixing
) -> Drives:
    """Add the shaft power W of each compressor that has a drive or a limit.

    W ≤ power_max
    W = drive_efficiency · (what the drive draws at fuel_bus)
    """
    c = grid.switches["Compressor"]
    build, present = build.along(c.names), c.active & allows(c, "active") & is_powered(c)
    power = build.variable("compressor_power", 0.0, np.inf, present)
    limited = present & np.isfinite(c["power_max"])
    limit_rows = build.constrain("compressor_power_max", power, "<=", c["power_max"], limited)

    driven = c.active & has_drive(c)
    drawn = build.variable("compressor_fuel", 0.0, np.inf, driven)
    add_to_balances(
        build, pd.Index(np.where(c["fuel_bus"] == "", c["bus0"], c["fuel_bus"])), -drawn
    )
    efficiency = np.nan_to_num(c["drive_efficiency"])
    build.constrain("compressor_drive", efficiency * drawn, "=", power, driven)

    of_injected = mixing.parts(build, "compressor_injected_power", c.node0, present, "power")
    injected, densities = compressors.own_injected, grid.gases[c.node0].density
    powers = [sum((-part for part in of_injected), power), *of_injected]
    flows = [sum((-part for part in injected), compressors.own_volume)]
    flows += [part * density for part, density in zip(injected, densities, strict=True)]
    works = [
        Work(own, flow, compression, _planes(grid, compression))
        for own, flow, compression in zip(powers, flows, compression_of(grid, c), strict=True)
    ]
    inlet, outlet, rows = pressure[:, c.node0], pressure[:, c.node1], []
    for k, work in enumerate(works):
        a, b, of_inlet, of_outlet, floor = np.moveaxis(work.planes, 0, -1)
        terms = (work.power, a), (work.flow, b), (inlet, of_inlet), (outlet, of_outlet)
        first, *rest = (variable[:, :, None] * factor for variable, factor in terms)
        used = work.power.exists[..., None] & (a != 0)
        name = f"compressor_injected_power_{k}_envelope" if k else "compressor_envelope"
        rows.append(build.constrain(name, sum(rest, first), ">=", floor, used, "plane"))
    return Drives(power, drawn, inlet, outlet, works, np.array(rows), limit_rows)


def _planes(grid: Grid, compression: Compression) -> np.ndarray:
    c, (low, high) = grid.switches["Compressor"], grid.pressure_range
    inlet = np.fmax(low[:, c.node0], c["pressure_in_min"]), high[:, c.node0]
    outlet_low = np.fmax(low[:, c.node1], c["pressure_out_set"])
    outlet_high = np.fmin(high[:, c.node1], np.fmin(c["pressure_out_max"], c["pressure_out_set"]))
    least = np.fmax(np.fmax(c["ratio_min"], c["ratio_set"]), outlet_low / inlet[1])
    most = np.fmin(np.fmin(c["ratio_max"], c["ratio_set"]), outlet_high / inlet[0])
    # No one gas of a blend need make up the least flow.
    flows = np.where(grid.blend.blended[c.node0], 0.0, c["flow_min"]), c["flow_max"]
    ratios = least, np.maximum(most, least)
    return compression.planes(flows, ratios, inlet, has_state(c, "active") & ~may_stop(c))
