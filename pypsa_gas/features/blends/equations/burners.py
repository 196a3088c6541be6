"""The CO2 of what burns a blend. PyPSA counts all of it as the node's own gas, and is corrected."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components.attributes import FUEL, STATED_CO2
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.ports import port_gain
from pypsa_gas.errors import GasError
from pypsa_gas.features.blends.arrays import injected_fluids
from pypsa_gas.features.blends.burners import burners_of, carbon_free_shares
from pypsa_gas.features.blends.checks import HYDROGEN
from pypsa_gas.features.blends.equations.mixing import Mixing
from pypsa_gas.features.blends.equations.nodes import Offtake
from pypsa_gas.features.plants.equations import co2_limits, counted_at_the_plants
from pypsa_gas.model.builder import Builder
from pypsa_gas.model.emissions import count, of_plants_carriers
from pypsa_gas.model.linear import Linear
from pypsa_gas.model.pypsa_rows import add_to_balances

if TYPE_CHECKING:
    from pypsa import Network


@dataclass(frozen=True)
class Burners:
    ports: pd.DataFrame  # the `component`, `name` and `port` of each flow of CO2
    spared: Linear  # the t/h that each port does not get, as steps by ports


def add_burners(n: Network, mixing: Mixing, build: Builder, offtake: Offtake) -> Burners | None:
    grid, timeline, x = mixing.grid, build.timeline, mixing.at_nodes
    plants = counted_at_the_plants(n) if len(co2_limits(n)) else pd.Index([], dtype=object)
    burners, ports = burners_of(n, grid, plants)
    if burners.empty:
        if len(co2_limits(n)):
            _refuse_unknown_co2(
                n, grid.blend.fluids.index.intersection(_without_emitting_supply(n))
            )
        return None
    _refuse_unknown_co2(n, grid.blend.fluids.index)
    node = burners.node.to_numpy()
    gases, energy, by = grid.gases[node], grid.energy[node], build.along(burners.index)

    def gains(table: pd.DataFrame) -> np.ndarray:
        found = np.zeros((len(timeline), len(table)))
        for (component, port), at in table.groupby(["component", "port"]).indices.items():
            names = pd.Index(table.name.iloc[at])
            found[:, at] = port_gain(n, timeline, component, port, names)
        return found

    # A burner's `p` is in proportion to its fuel, and so can be split into gases in its place.
    links, processes = (
        build.of_pypsa(
            f"{component}-p", pd.Index(burners.name.where(burners.component == component))
        )
        for component in ("Link", "Process")
    )
    power = links + processes
    injected = mixing.parts(by, "burner_injected", node, links.exists | processes.exists, "flow")
    volume = gases.volume(energy.kg_per_s(power), injected)
    mixing.carry(by, "burner", injected, volume, (x[node], x[node]), node, (0.0, np.inf))
    fuel = np.where(burners.curved, 0.0, -gains(burners))
    rows = [
        (part * fuel).sum_by(node, len(grid.nodes)) - served
        for part, served in zip(injected, offtake.injected, strict=True)
    ]
    where = mixing.present(np.arange(len(grid.nodes)), np.isin(np.arange(len(grid.nodes)), node))
    mixing.constrain(build.along(grid.nodes.index), "node_burnt", rows, "<=", where, relaxing=True)

    def clean(at_the_supplies: bool) -> Linear:
        """Return the part of each `p` that emits nothing."""
        factors = gases.energy_density * carbon_free_shares(n, grid, node, at_the_supplies)
        first, *rest = (part * factor for part, factor in zip(injected, factors, strict=True))
        return energy.mw(sum(rest, first))

    if len(plants := plants[("Link " + plants + FUEL).isin(burners.index)]):
        _correct_limits(
            n, build, plants, clean(True)[:, burners.index.get_indexer("Link " + plants + FUEL)]
        )
    spared = clean(False)[:, burners.index.get_indexer(ports.burner)] * gains(ports)
    add_to_balances(build, pd.Index(ports.bus), -spared)
    return Burners(ports, spared)


def _without_emitting_supply(n: Network) -> pd.Index:
    """Return the injected gases whose CO2 no Generator at their own bus counts."""
    generators, carriers = (
        frames.first_scenario(n.components[c].static) for c in ("Generator", "Carrier")
    )
    emitting = generators.bus[generators.carrier.map(carriers.co2_emissions).fillna(0) != 0]
    buses = frames.table(n, "Injection").bus0
    return pd.Index(injected_fluids(n, buses[~buses.isin(emitting)]).unique())


def _refuse_unknown_co2(n: Network, fluids: pd.Index) -> None:
    """Refuse a gas other than hydrogen whose CO2 is not stated.

    PyPSA's default of 0 would make any injected gas free of carbon.
    """
    known = frames.first_scenario(n.components["Carrier"].static).loc[fluids]
    is_stated = (known.co2_emissions != 0) | (known.get(STATED_CO2, 0) == 1)
    for name in fluids[~is_stated & ~fluids.str.contains(HYDROGEN)]:
        raise GasError(
            f"Fluid {name!r} is burnt in a blend, and has no co2_emissions. Give them in t/MWh, as "
            f"in n.gas.set('Fluid', {name!r}, co2_emissions=0.2), or 0 if it is not fossil."
        )


def _correct_limits(n: Network, build: Builder, plants: pd.Index, clean: Linear) -> None:
    """Take the CO2 that clean gas spares out of the limits.

    `clean` is the MW of each coupled plant's output that comes from gas without CO2.
    """
    efficiency = build.timeline.of_component(n, "Generator", "efficiency", plants).to_numpy()
    spared = clean * (of_plants_carriers(n, build.timeline, "co2_emissions", plants) / efficiency)
    for _, limit in co2_limits(n).iterrows():
        count(n, build, limit, -spared, "generators")
