"""The flow L through each lift, its shaft power, and what its drive draws.

    L ≥ Σ flows into the node's corridors − Σ flows out of them,    L ≥ 0,    W = L·work

A cavern lies on the corridors' side, so that its gas is not lifted twice. The work is a number,
unless pipes decide the node's pressure. Then it is a nonlinear law, as that of a compressor.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pypsa_gas.features.compressors.power_equation import TYPICAL_POWER, PowerEquation
from pypsa_gas.features.corridors.equations import CorridorModel
from pypsa_gas.features.corridors.lifts import INTO, Lifts
from pypsa_gas.features.storages.equations import StorageModel
from pypsa_gas.model.builder import Builder
from pypsa_gas.model.gas import GasModel
from pypsa_gas.model.linear import Linear
from pypsa_gas.model.pypsa_rows import add_to_balances
from pypsa_gas.model.units import FLOW_UNITS
from pypsa_gas.optimization.methods.catalogue import METHODS


@dataclass(frozen=True)
class LiftModel:
    """The lifts' variables, as steps by lifts unless they say otherwise."""

    lifts: Lifts
    flow: Linear  # L, in kg/s
    net: Linear  # what L must be at least
    fuel: Linear  # MW, as steps by drives
    shown: np.ndarray  # by drive: whether a Generator shows it, and so its fuel is a variable
    equation: PowerEquation | None

    def needed_power(self, gas: GasModel, values: np.ndarray) -> np.ndarray:
        """Return the shaft power in MW that the solved flows and pressures need."""
        lifts = self.lifts
        solved = gas.pressure[:, lifts["node"]].value(values)
        at_node = np.where(lifts.low < lifts.high, solved, lifts.low)
        return np.maximum(self.net.value(values), 0.0) * lifts.work(at_node)

    def as_fuel(self, power: np.ndarray) -> np.ndarray:
        """Return the MW that each drive draws to give the lifts this shaft power."""
        drives, total = self.lifts.drives, np.zeros((len(self.lifts.drives), len(power)))
        np.add.at(total, self.lifts["drive"], power.T)
        return total.T / self.lifts.grid.corridors["drive_efficiency"][drives.corridor]


def add_lifts(gas: GasModel, lifts: Lifts) -> LiftModel:
    grid, c, drives = gas.grid, gas.grid.corridors, lifts.drives
    names = grid.nodes.index[drives.node]
    build, energy = gas.build.along(names, lifts, "lift"), grid.energy[lifts["node"]]
    net, most = _flows(gas, lifts)
    least_work, most_work = lifts.work_range
    runs = net.exists & (most_work > 0)
    flow = build.variable("lift_flow", 0.0, np.inf, runs, unit=energy.kg_per_s)
    build.constrain("lift_net", flow - net, ">=", 0.0, runs)
    build.constrain("lift_most", flow - most, "<=", 0.0, runs)

    # An exact method without nonlinear laws is charged for the worst pressure.
    varies = runs & (least_work < most_work) & (not charges_the_most(gas))
    equation = _add_law(gas, build, lifts, flow, varies) if varies.any() else None
    power = flow * (most_work * ~varies)
    power = power if equation is None else power + equation.power
    fuel = power.sum_by(lifts["drive"], len(drives)) / c["drive_efficiency"][drives.corridor]

    shown = np.asarray(gas.build.of_pypsa("Generator-p", drives.index).exists.any(axis=0))
    by_drive, everywhere = gas.build.along(names), np.broadcast_to(shown, fuel.shape)
    drawn = by_drive.variable("lift_fuel", 0.0, np.inf, everywhere)
    by_drive.constrain("lift_drive", drawn - fuel, "=", 0.0, everywhere)
    fuel = drawn + fuel * ~shown
    intensity = c.emitted[drives.corridor]
    buses = np.concatenate([drives.bus, c["co2_bus"][drives.corridor][intensity > 0]])
    inflows = Linear.side_by_side([-fuel, (fuel * intensity)[:, intensity > 0]])
    add_to_balances(gas.build, pd.Index(buses), inflows)
    return LiftModel(lifts, flow, net, fuel, shown, equation)


def charges_the_most(gas: GasModel) -> bool:
    return gas.exact and (gas.options.published or not METHODS[gas.options.method].takes_laws)


def _flows(gas: GasModel, lifts: Lifts) -> tuple[Linear, Linear]:
    """Return the net kg/s that pass each lift, and the most that its members can bring."""
    grid, c, model = gas.grid, gas.grid.corridors, gas[CorridorModel]
    lift, end, way = (lifts.members[key].to_numpy() for key in ("lift", "end", "way"))
    with_it = model.inflow[:, end] * lifts["sign"][lift]
    largest = (model.parallel * (c.cone.top_flow[c.sections.first] * c.active))[:, end % len(c)]
    net, most = with_it, with_it * (way > 0) + largest * (way == 0)
    if (storages := gas.find(StorageModel)) is not None:
        behind = grid.storages.behind_lift(grid)
        own, of_storage = np.nonzero((behind[:, None] == lifts["node"]) & (lifts["sign"] == INTO))
        energy, lift = grid.storages.energy[own], np.concatenate([lift, of_storage])
        net = Linear.side_by_side([net, energy.kg_per_s(-storages.withdrawal[:, own])])
        most = Linear.side_by_side([most, energy.kg_per_s(storages.injection[:, own])])
    return net.sum_by(lift, len(lifts)), most.sum_by(lift, len(lifts))


def _add_law(
    gas: GasModel, build: Builder, lifts: Lifts, flow: Linear, varies: np.ndarray
) -> PowerEquation:
    """Add W = L·work(inlet, outlet), where the node's pressure is one of the two."""
    node, level, into = lifts["node"], lifts["level"], lifts["sign"] == INTO
    units, at_node = gas.build.units, gas.pressure[:, lifts["node"]]
    # Where the node's pressure is enough by itself, the other side follows it.
    limits = (
        np.where(into, level, np.minimum(lifts.low, level)),
        np.where(into, np.maximum(lifts.high, level), level),
    )
    other = build.variable("lift_pressure", *limits, varies, unit=units.pressure[node])
    build.constrain("lift_order", (other - at_node) * lifts["sign"], ">=", 0.0, varies)
    inlet, outlet = at_node * into + other * ~into, other * into + at_node * ~into
    least, most = lifts.work_range
    unit = units.flow[node] * FLOW_UNITS * (least + most).max(axis=0) / 2 / TYPICAL_POWER
    power = build.variable("lift_power", 0.0, np.inf, varies, unit=unit)
    one, zero = np.ones(least.shape), np.zeros(least.shape)
    planes = np.array([[one, -least, zero, zero, zero], [-one, most, zero, zero, zero]])
    equation = PowerEquation("lift", power, (flow, inlet, outlet), lifts.law, planes, build, node)
    equation.add_planes()
    return equation
