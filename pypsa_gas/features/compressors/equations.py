"""The shaft power of compressors, its limit, and what their drives draw for it.

Its law is left open here, as friction is: planes enclose it, and exact methods use the law itself.
In a blend, each gas takes the power that it would take alone.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.components.modes import allows, has_state, may_stop
from pypsa_gas.features.blends.equations.mixing import Mixing
from pypsa_gas.features.compressors.compression import Compression
from pypsa_gas.features.compressors.drives import (
    compression_of,
    drive_draw,
    fuel_buses,
    has_envelope,
    is_metered,
    is_powered,
)
from pypsa_gas.features.compressors.machines import Machines
from pypsa_gas.features.compressors.map_equations import MachineModel, add_machines
from pypsa_gas.features.compressors.power_equation import PowerEquation, shaft_power_units
from pypsa_gas.model.builder import Builder
from pypsa_gas.model.linear import Linear
from pypsa_gas.model.pypsa_rows import add_to_balances
from pypsa_gas.model.switches import Switches


@dataclass(frozen=True)
class Drives:
    """The shaft power and the fuel in the model, as steps by compressors."""

    power: Linear  # W
    fuel: Linear  # what the drive draws
    plain: list[PowerEquation]  # without an envelope: on the own gas, then on each injected one
    maps: MachineModel | None
    corrections: tuple[Linear, Linear]  # of the power and of the fuel

    @property
    def works(self) -> list[PowerEquation]:
        return self.plain + (self.maps.works if self.maps else [])


def add_drives(
    build: Builder,
    grid: Grid,
    pressure: Linear,
    compressors: Switches,
    mixing: Mixing,
    machines: Machines,
) -> Drives:
    """Add the shaft power W of each compressor that has a drive or a limit.

    W ≤ power_max
    what the drive draws at fuel_bus = W / drive_efficiency + fuel_no_load, while it runs
    """
    c = grid.switches["Compressor"]
    build, powered = build.along(c.names), c.active & allows(c, "active") & is_powered(c)
    present, mw = powered & ~has_envelope(c), shaft_power_units(build, grid)
    power = own = build.variable("compressor_power", 0.0, np.inf, present, unit=mw)
    running = next(chosen for state, chosen in compressors.chosen if state == "active")
    fuel = drive_draw(c, own, running)
    maps = (
        add_machines(build, grid, pressure, compressors, machines, mixing)
        if len(machines)
        else None
    )
    if maps is not None:
        power, fuel = power + maps.by_station(maps.power), fuel + maps.fuel
    more_power = build.correction("compressor_power", powered, unit=mw)
    more_fuel = build.correction("compressor_fuel", c.active & is_metered(c), unit=mw)
    power, fuel = power + more_power, fuel + more_fuel
    limited = powered & np.isfinite(c["power_max"])
    build.constrain(
        "compressor_power_max", power, "<=", c["power_max"], limited, dual="mu_power_max"
    )

    driven = c.active & is_metered(c)
    drawn = build.variable("compressor_fuel", 0.0, np.inf, driven, unit=mw)
    add_to_balances(build, fuel_buses(c), -drawn)
    efficiency = np.nan_to_num(c["drive_efficiency"], nan=1.0)
    build.constrain("compressor_drive", efficiency * drawn, "=", efficiency * fuel, driven)

    of_injected = mixing.parts(build, "compressor_injected_power", c.node0, present, "flow")
    for part in of_injected:
        build.set_unit(part, mw)
    injected, densities = compressors.own_injected, grid.gases[c.node0].density
    powers = [sum((-part for part in of_injected), own), *of_injected]
    flows = [sum((-part for part in injected), compressors.own_volume)]
    flows += [part * density for part, density in zip(injected, densities, strict=True)]
    ends = pressure[:, c.node0], pressure[:, c.node1]
    plain = [
        PowerEquation(name, part, (flow, *ends), law, _planes(grid, law), build, c.node0)
        for k, (part, flow, law) in enumerate(
            zip(powers, flows, compression_of(grid, c), strict=True)
        )
        for name in [f"compressor_injected_power_{k}" if k else "compressor"]
    ]
    for work in plain + (maps.works if maps else []):
        work.add_planes()
    return Drives(power, drawn, plain, maps, (more_power, more_fuel))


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
