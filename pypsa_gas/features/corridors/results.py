"""What corridors carry, hold and draw in a solution, and what their limits cost."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.attributes import SECTION_PRESSURE
from pypsa_gas.components.stored.outputs import Output
from pypsa_gas.errors import listed
from pypsa_gas.features.corridors.equations import CorridorModel, RayCombination
from pypsa_gas.features.corridors.flows import CorridorFlows
from pypsa_gas.model.duals import Duals
from pypsa_gas.model.gas import GasModel
from pypsa_gas.model.linear import ABSENT
from pypsa_gas.optimization.options import Options

# Drives that draw more than this share, and these MWh, too much are worth a note.
WASTEFUL, NEGLIGIBLE_MWH = 0.01, 0.1


def corridor_outputs(flows: CorridorFlows) -> list[Output]:
    c, s = flows.corridors, flows.corridors.sections
    values = {
        "mass_flow": s.total(flows.flow / s.count),
        "mass_in": flows.mass_in[:, s.first],
        "mass_out": flows.mass_out[:, s.last],
        "linepack": s.total(flows.linepack),
        "pressure_high": s.total(np.maximum(*flows.end_pressures), np.maximum),
        "pressure_low": s.total(np.minimum(*flows.end_pressures), np.minimum),
        "shaft_power": s.total(flows.shaft_power),
        "fuel": flows.fuel,
    }
    # With these, a replay can tell the flow through each station, even from a file.
    by_position: list[Output] = [
        ("Link", c.names[s.element[at]], {f"{SECTION_PRESSURE}{k}": flows.pressure[:, at]})
        for k in range(s.count.max())
        for at in [s.position == k]
    ]
    return [("Link", c.names, values), *by_position]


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
    # How the duals fall on the Links of corridors that share a state is arbitrary.
    values = {
        "linepack_value": c.pooled(s.total((inlet + outlet) / 2 / s.count)),
        "mu_pressure_min": s.total(saving(cone.rows["pressure_min"])) * flows.parallel,
        "mu_pressure_max": s.total(saving(cone.rows["pressure_max"])) * flows.parallel,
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
    wasted, needed = (timeline.hours @ mw for mw in (flows.wasted_fuel, flows.needed_fuel))
    if wasted.sum() > max(WASTEFUL * needed.sum(), NEGLIGIBLE_MWH):
        worst = flows.corridors.names[np.argsort(-wasted)[: (wasted > wasted.max() / 10).sum()]]
        yield (
            f"The drives drew {wasted.sum():,.4g} MWh more than the {needed.sum():,.4g} MWh that "
            f"the flows need, most of all in Corridor {listed(worst, 3)}. That happens "
            "between rays, which a small ray_gap mends, and where their energy is free or has a "
            "negative price. shaft_power is what the flows need."
        )
