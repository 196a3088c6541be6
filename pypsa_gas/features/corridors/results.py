"""What corridors carry, hold and draw in a solution, and what their limits cost."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.attributes import SECTION_PRESSURE
from pypsa_gas.components.stored.outputs import Output
from pypsa_gas.errors import listed
from pypsa_gas.features.corridors.combination import (
    MAX_ROWS,
    MIN_ROWS,
    RayCombination,
    busiest_share,
)
from pypsa_gas.features.corridors.equations import CorridorModel
from pypsa_gas.features.corridors.flows import CorridorFlows
from pypsa_gas.features.corridors.lift_equations import LiftModel
from pypsa_gas.features.corridors.lifts import Lifts
from pypsa_gas.model.duals import Duals
from pypsa_gas.model.gas import GasModel
from pypsa_gas.model.linear import ABSENT
from pypsa_gas.optimization.options import Options

# Drives that draw more than this share, and these MWh, too much are worth a note.
WASTEFUL, NEGLIGIBLE_MWH = 0.01, 0.1
STEP = 1e-4  # bar, for slopes


def corridor_outputs(flows: CorridorFlows) -> list[Output]:
    c, s = flows.corridors, flows.corridors.sections
    values = {
        "mass_flow": s.total(flows.flow / s.count),
        "mass_in": flows.mass_in[:, s.first],
        "mass_out": flows.mass_out[:, s.last],
        "linepack": s.total(flows.linepack),
        "pressure_high": s.total(flows.pressure_range[1], np.maximum),
        "pressure_low": s.total(flows.pressure_range[0], np.minimum),
        "shaft_power": s.total(flows.shaft_power),
        "fuel": flows.fuel,
        "lift_power": flows.lift_power,
        "lift_fuel": flows.lift_fuel,
    }
    # With these, a replay can tell the flow through each station, even from a file.
    by_position: list[Output] = [
        ("Link", c.names[s.element[at]], {f"{SECTION_PRESSURE}{k}": flows.pressure[:, at]})
        for k in range(s.count.max())
        for at in [s.position == k]
    ]
    return [("Link", c.names, values), *by_position]


def lift_by_end(gas: GasModel, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the lifts' shaft power and their fuel in MW, as steps by the corridors' ends.

    The ends at a node share its lift in proportion with the gas that they take through it.
    """
    c, found = (
        gas.grid.corridors,
        np.zeros((2, len(gas.grid.timeline), 2 * len(gas.grid.corridors))),
    )
    if (model := gas.find(LiftModel)) is None:
        return found[0], found[1]
    lifts, (lift, end) = model.lifts, model.lifts.members[["lift", "end"]].to_numpy().T

    def shared(total: np.ndarray, group: np.ndarray, weight: np.ndarray) -> np.ndarray:
        weight, sums = (weight + 1e-12) * c.active[:, end % len(c)], np.zeros(total.shape)
        np.add.at(sums.T, group, weight.T)
        return total[:, group] * weight / np.maximum(sums[:, group], 1e-300)

    corridors = gas[CorridorModel]
    taken = np.maximum(corridors.inflow.value(values)[:, end] * lifts["sign"][lift], 0.0)
    # What only a cavern takes goes to the corridors that are built.
    pipes = np.maximum(corridors.parallel.value(values)[:, end % len(c)], 0.0)
    power = shared(model.needed_power(gas, values), lift, taken + 1e-3 * pipes)
    fuel = shared(model.fuel.value(values), lifts["drive"][lift], power + 1e-6 * pipes)
    for total, parts in zip(found, (power, fuel), strict=True):
        np.add.at(total.T, end, parts.T)
    return found[0], found[1]


def corridor_prices(gas: GasModel, flows: CorridorFlows, duals: Duals) -> list[Output]:
    """Return the worth of linepack, and what easing each limit would save."""
    model, cone = gas[CorridorModel], gas[RayCombination]
    c, s, saving = flows.corridors, flows.corridors.sections, duals.saving
    # Gas at a corridor's ends is worth less or more than at its nodes where limits bind.
    of_link, of_store = (duals.of_rows(rows) for rows in model.tie_rows)
    at_bus0 = duals.at_nodes.to_numpy()[:, c.node0]
    of_store = np.where(model.tie_rows[1] == ABSENT, -at_bus0, of_store)
    of_inflow = np.sum([duals.of_rows(rows) for rows in model.limit_rows], axis=0)
    inner = s.element[~s.last]
    at_stations = c.energy[inner].price_per_mw(duals.of_rows(model.junction_rows))
    at_stations = at_stations - of_store[:, inner]
    inlet, outlet = np.zeros((2, *c.section_active.shape))
    inlet[:, ~s.first] = outlet[:, ~s.last] = at_stations
    inlet[:, s.first], outlet[:, s.last] = -of_store - of_inflow, -of_store - of_link
    # Friction takes less at a higher pressure, so the mean does not follow a limit bar for bar.
    flow = np.abs(flows.flow) + busiest_share(c) * np.abs(flows.charge)
    flow = np.minimum(
        flow / np.where(flows.built, flows.parallel[:, s.element], np.inf), c.cone.top_flow
    )
    eased = replace(
        c.cone, pressure_min=c.cone.pressure_min - STEP, pressure_max=c.cone.pressure_max + STEP
    )
    by_min = 1 + (c.cone.fall(flow) - eased.fall(flow)) / STEP * ~c.cone.is_liquid
    by_max = 1 + (c.cone.rise(flow) - eased.rise(flow)) / STEP
    # How the duals fall on the Links of corridors that share a state is arbitrary.
    values = {
        "linepack_value": c.pooled(s.total((inlet + outlet) / 2 / s.count)),
        "mu_pressure_min": s.total(saving(*(cone.rows[k] for k in MIN_ROWS)) * by_min)
        * flows.parallel,
        "mu_pressure_max": s.total(saving(*(cone.rows[k] for k in MAX_ROWS)) * by_max)
        * flows.parallel,
        "mu_pressure_rate_max": s.total(saving(*model.swing_rows))
        * (flows.parallel * gas.grid.timeline.hours[:, None]),
        "mu_flow": c.energy.price_per_kg_per_s(
            c.pooled(saving(*model.limit_rows, *model.link_limit_rows))
        ),
    }
    return [("Link", c.names, values)]


def corridor_notes(
    flows: CorridorFlows, timeline: Timeline, options: Options, ray_gap: float
) -> Iterator[str]:
    if not math.isfinite(ray_gap):
        yield "It is not known how much more rays in the corridors could save."
    elif ray_gap > options.wanted_ray_gap:
        yield f"More rays in the corridors could save up to {ray_gap:.2%} of the cost."
    for_lift = flows.lift_power / flows.corridors["drive_efficiency"]
    wasted = timeline.hours @ (flows.wasted_fuel + np.maximum(flows.lift_fuel - for_lift, 0.0))
    needed = timeline.hours @ (flows.needed_fuel + for_lift)
    if wasted.sum() > max(WASTEFUL * needed.sum(), NEGLIGIBLE_MWH):
        worst = flows.corridors.names[np.argsort(-wasted)[: (wasted > wasted.max() / 10).sum()]]
        yield (
            f"The drives drew {wasted.sum():,.4g} MWh more than the {needed.sum():,.4g} MWh that "
            f"the flows need, most of all in Corridor {listed(worst, 3)}. That happens "
            "where their energy is free or has a negative price. shaft_power and lift_power are "
            "what the flows need."
        )


def lift_notes(gas: GasModel, flows: CorridorFlows, timeline: Timeline) -> Iterator[str]:
    """Yield a sentence if the method has charged for another lift than the pressures need."""
    paid = timeline.hours @ (flows.lift_fuel * flows.corridors["drive_efficiency"]).sum(axis=1)
    needed, lifts = timeline.hours @ flows.lift_power.sum(axis=1), gas[Lifts]
    if (lifts.low < lifts.high).any() and abs(paid - needed) > max(
        WASTEFUL * needed, NEGLIGIBLE_MWH
    ):
        yield (
            f"Lifting gas between pipes and corridors needs {needed:,.4g} MWh of shaft work, and "
            f"{paid:,.4g} MWh are charged, since this method cannot follow the nodes' pressures. "
            "n.gas.optimize() does."
        )
