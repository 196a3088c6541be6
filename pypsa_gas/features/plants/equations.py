"""What coupled plants burn beyond their output, and whose CO2 it is. It holds in every model."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components.attributes import COUPLED_NODE, IDLING
from pypsa_gas.components.stored import frames
from pypsa_gas.features.plants.links import coupled_plants, fixed_fuel
from pypsa_gas.model.builder import Builder
from pypsa_gas.model.pypsa_rows import drop_from_total

if TYPE_CHECKING:
    from pypsa import Network


def add_fixed_fuel(n: Network, build: Builder) -> None:
    """Add  draw = fuel_no_load·status + fuel_start_up·start_up / Δt."""
    fuel = fixed_fuel(n)
    on, starts = (build.of_pypsa(f"Generator-{v}", fuel.index) for v in ("status", "start_up"))
    per_start = fuel.fuel_start_up.to_numpy() / build.timeline.hours[:, None]
    burnt = on * fuel.fuel_no_load.to_numpy() + starts * per_start
    links = fuel.index + IDLING
    build.along(links).constrain("fixed_fuel", build.of_pypsa("Link-p", links), "=", burnt)


def counted_at_the_supplies(n: Network) -> pd.Index:
    """Return the coupled plants whose carrier emits, although the supplies of their gas do too."""
    carriers, generators, stores = (
        frames.first_scenario(n.components[c].static) for c in ("Carrier", "Generator", "Store")
    )
    emitting, fluid = carriers.index[carriers.co2_emissions != 0], frames.table(n, "Node").carrier
    supplies = pd.concat(
        [generators[["bus", "carrier"]], stores[~stores.e_cyclic][["bus", "carrier"]]]
    )
    counted = supplies.bus[supplies.carrier.isin(emitting)].map(fluid).dropna()
    plants = coupled_plants(n)
    twice = plants.carrier.isin(emitting) & plants[COUPLED_NODE].map(fluid).isin(counted)
    return plants.index[twice]


def counted_at_the_plants(n: Network) -> pd.Index:
    """Return the other coupled plants whose carrier emits."""
    plants, carriers = coupled_plants(n), frames.first_scenario(n.components["Carrier"].static)
    emitting = plants.index[plants.carrier.isin(carriers.index[carriers.co2_emissions != 0])]
    return emitting.difference(counted_at_the_supplies(n)).astype(object)


def co2_limits(n: Network) -> pd.DataFrame:
    limits = frames.first_scenario(n.components["GlobalConstraint"].static)
    return limits.query("type == 'primary_energy' and carrier_attribute == 'co2_emissions'")


def count_co2_once(n: Network, build: Builder) -> None:
    """Take the plants counted at the supplies out of the limits on CO2, and out of no other."""
    if len(limits := co2_limits(n)) and len(plants := counted_at_the_supplies(n)):
        variables = ("Generator-p", "Generator-p_primary_piecewise")
        labels = np.hstack([build.of_pypsa(name, plants).label for name in variables])
        for name in limits.index:
            drop_from_total(build.model, f"GlobalConstraint-{name}", labels)
