"""The machines of compressors with an envelope, which may recycle and throttle.

Each configuration gets its own flow V, inlet pressure R and lift L, all 0 unless it runs. The edge
a·u + b·v ≤ c of its map is then linear, once it is multiplied by R. See `machines.py`.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.components.modes import allows
from pypsa_gas.features.blends.equations.mixing import Mixing
from pypsa_gas.features.compressors.drives import has_envelope, is_powered
from pypsa_gas.features.compressors.machines import Machines, WorkingPoints
from pypsa_gas.features.compressors.maps import EDGES, edge_kinds
from pypsa_gas.features.compressors.power_equation import (
    TYPICAL_POWER,
    PowerEquation,
    shaft_power_units,
)
from pypsa_gas.model.builder import Builder
from pypsa_gas.model.linear import ABSENT, Linear
from pypsa_gas.model.switches import Switches

# The limits that a binary switches off are this much wider than the true ones, which so keep their
# duals.
MARGIN = 0.01


@dataclass(frozen=True)
class MachineModel:
    """The variables of the machines, as steps by configurations."""

    machines: Machines
    running: Linear  # z
    flow: Linear  # V
    inlet: Linear  # R
    lift: Linear  # L
    power: Linear  # W
    works: list[PowerEquation]
    # This is by station.
    fuel: Linear  # without fuel_fraction of the station's own flow

    def by_station(self, values: Linear) -> Linear:
        return values.sum_by(self.machines.element, len(self.machines.compressors))

    def points(self, solution: np.ndarray) -> np.ndarray:
        """Return each station's configuration, u and v, as for `Machines.working`.

        A point that costs nothing could be anywhere, and is left out.
        """
        m, z = self.machines, self.running.value(solution) > 0.5
        R = np.where(z, self.inlet.value(solution), 1.0)
        paid = z & (m.heat_rate > 0) & (self.power.value(solution) > 0)
        u = np.where(paid, self.flow.value(solution) / R / m.power.flow_max, np.nan)
        v = np.where(paid, self.lift.value(solution) / R / m.power.lift_max, np.nan)
        step, k = np.nonzero(z)
        found = np.full((3, len(z), len(m.compressors)), np.nan)
        found[:, step, m.element[k]] = m.position[k], u[z], v[z]
        return found

    def moved(
        self, solution: np.ndarray, steps: slice, to: WorkingPoints, inlet: np.ndarray
    ) -> Iterator[tuple[Linear, np.ndarray]]:
        """Yield V and L with their values at other points, and NaN where `to` has none."""
        m, k = self.machines, self.machines.element
        runs = np.where(to.configuration[:, k] == m.position, 1.0, np.nan)
        u, R = to.flow[:, k] / m.extent[:, 0], self.inlet[steps].value(solution)
        yield self.flow[steps], runs * u * R * m.power.flow_max
        yield self.lift[steps], runs * ((to.ratio - 1) * inlet)[:, k]


def add_machines(
    build: Builder,
    grid: Grid,
    pressure: Linear,
    switches: Switches,
    machines: Machines,
    mixing: Mixing,
) -> MachineModel:
    """Add, with sums over a station's configurations:

    Σ V ≥ the station's flow           the rest is recycled
    Σ L ≥ p_out − p_in, if it runs     the rest is throttled
    Σ R = the station's R, if it runs
    """
    c, k, z = machines.compressors, machines.element, switches.configurations
    assert z is not None
    by_station, by_map = build.along(c.names), build.along(c.names, machines, "configuration")
    present = c.active & allows(c, "active") & has_envelope(c)
    here, (low, high) = present[:, k], grid.pressure_range
    p_in, p_out = pressure[:, c.node0], pressure[:, c.node1]

    def total(values: Linear) -> Linear:
        return values.sum_by(k, len(c))

    inlets = low[:, c.node0], high[:, c.node0]
    real = _add_real_gas(by_station, machines, present, switches.own_volume, p_in, p_out, inlets)
    own = real[0].power, real[1].power
    station_flow = own[0] + switches.own_volume * ~own[0].exists
    station_inlet = own[1] + p_in * ~own[1].exists
    least, most = (
        machines.seen(np.zeros(1), p, density[c.node0])[1] * (1 + side * MARGIN)
        for p, density, side in zip(inlets, grid.density_range, (-1, 1), strict=True)
    )
    if len(mixing):
        # At the same head, the rise in pressure goes with the density of the mix.
        gases, x = grid.gases[c.node0], mixing.at_nodes[c.node0]
        held = mixing.parts(
            by_station, "machine_held", c.node0, present & machines.keeps_head, "pressure"
        )
        limits = 0.0, most / grid.density_range[0][c.node0]
        mixing.carry(
            by_station, "machine_held", held, station_inlet, (x, x), c.node0, limits, "pressure"
        )
        station_inlet = gases.mass(station_inlet, held)
        injected = [part * machines.keeps_head for part in switches.own_injected]
        station_flow = gases.mass(station_flow, injected)

    flow, bar = build.units.flow[c.node0], build.units.pressure[c.node0]
    build.set_unit(own[0], flow)
    build.set_unit(own[1], bar)
    V, R, L = (
        by_map.variable(f"machine_{name}", 0.0, np.inf, here, unit=unit[k])
        for name, unit in (("flow", flow), ("inlet", bar), ("lift", bar))
    )
    u, v, idle = V / machines.power.flow_max, L / machines.power.lift_max, 1.0 - total(z)
    a, b, limit = np.moveaxis(machines.edges, -1, 0)
    edges = u[:, :, None] * a + v[:, :, None] * b
    edge_rows = by_map.constrain(
        "machine_map", edges, "<=", R[:, :, None] * limit, here[..., None], "edge"
    )
    by_map.constrain("machine_inlet_min", R, ">=", z * least[:, k], here)
    for name, value in (("inlet", R), ("flow", u), ("lift", v)):
        by_map.constrain(f"machine_{name}_max", value, "<=", z * most[:, k], here)
    rest = station_inlet - total(R)
    by_station.constrain("machine_idle_min", rest, ">=", idle * least, present)
    by_station.constrain("machine_idle_max", rest, "<=", idle * most, present)
    by_station.constrain("compressor_recycles", total(V), ">=", station_flow, present)
    closed = next(chosen for state, chosen in switches.chosen if state == "closed")
    widest = np.maximum(high[:, c.node1] * (1 + MARGIN) - low[:, c.node0], 0.0)
    by_station.constrain(
        "compressor_throttles", total(L) + closed * widest, ">=", p_out - p_in, present
    )

    W = by_map.variable(
        "machine_power",
        0.0,
        np.inf,
        here & is_powered(c)[k],
        unit=shaft_power_units(build, grid)[k],
    )
    load = by_map.variable(
        "machine_load", 0.0, np.inf, here & machines.limited, unit=1 / TYPICAL_POWER
    )
    load_rows = by_map.constrain("machine_load_max", load, "<=", z, load.exists)
    by_map.price("mu_drive", load_rows, lambda values: z.value(values) > 0.5)
    for kind, edge in enumerate(EDGES):
        rows = np.where(edge_kinds(machines.edges) == kind, edge_rows, ABSENT)
        by_map.price(f"mu_{edge}", rows, lambda v: (R.value(v) * (z.value(v) > 0.5))[..., None])
    works = [
        PowerEquation(
            name,
            output,
            (V, R, R + L),
            law,
            _in_every_step(machines.planes(law), len(here)),
            by_map,
            machines.compressors.node0[k],
        )
        for name, output, law in (
            ("machine_power", W, machines.power),
            ("machine_load", load, machines.load),
        )
        if output.exists.any()
    ]
    fuel = total(z * machines.no_load + W * machines.heat_rate)
    fuel = fuel + (total(V) - station_flow) * (machines.per_recycled * present)
    return MachineModel(machines, z, V, R, L, W, works + real, fuel)


def _in_every_step(planes: np.ndarray, steps: int) -> np.ndarray:
    return np.broadcast_to(planes[:, :, None], (*planes.shape[:2], steps, planes.shape[-1]))


def _add_real_gas(
    build: Builder,
    machines: Machines,
    present: np.ndarray,
    flow: Linear,
    inlet: Linear,
    outlet: Linear,
    inlets: tuple[np.ndarray, np.ndarray],
) -> list[PowerEquation]:
    """Add V = m·κ and R = p_in/κ, where the speed of sound follows the pressure."""
    law, works = machines.real_gas, []
    real, nodes = present & law.factor[1:].any(axis=0), machines.compressors.node0
    for name, factor, where, planes in (
        ("machine_volume", flow, ~machines.keeps_head, law.planes_of_flow(inlets)),
        ("machine_pressure", inlet, machines.keeps_head, law.planes_of_pressure(inlets)),
    ):
        output = build.variable(name, 0.0, np.inf, real & where)
        works.append(
            PowerEquation(name, output, (factor, inlet, outlet), law, planes, build, nodes)
        )
    return works
