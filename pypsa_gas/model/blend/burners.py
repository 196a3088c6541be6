"""The CO2 of what burns a blend. PyPSA counts all of it as the node's own gas, and is corrected."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.burners import burners_of, carbon_free_shares
from pypsa_gas.components.attributes import FUEL
from pypsa_gas.components.editing.blend_checks import HYDROGEN
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.ports import port_gain
from pypsa_gas.errors import listed
from pypsa_gas.model.blend.mixing import Mixing
from pypsa_gas.model.blend.nodes import Offtake
from pypsa_gas.model.builder import Builder
from pypsa_gas.model.emissions import hours_in
from pypsa_gas.model.linear import Linear
from pypsa_gas.model.plants import co2_limits, counted_at_the_plants
from pypsa_gas.model.pypsa_rows import add_to_balances, add_to_total

if TYPE_CHECKING:
    from pypsa import Network

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Burners:
    ports: pd.DataFrame  # the `component`, `name` and `port` of each flow of CO2
    spared: Linear  # the t/h that each port does not get, as steps by ports


def add_burners(n: Network, mixing: Mixing, build: Builder, offtake: Offtake) -> Burners | None:
    grid, timeline, x = mixing.grid, build.timeline, mixing.at_nodes
    plants = counted_at_the_plants(n) if len(co2_limits(n)) else pd.Index([], dtype=object)
    burners, ports = burners_of(n, grid, plants)
    if burners.empty:
        return None
    _name_gases_without_co2(n, grid.blend.fluids.index)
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
    mixing.relaxing_rows.append(
        mixing.constrain(build.along(grid.nodes.index), "node_burnt", rows, "<=", where)
    )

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


def _name_gases_without_co2(n: Network, fluids: pd.Index) -> None:
    emitted = frames.first_scenario(n.components["Carrier"].static).co2_emissions[fluids]
    if len(names := fluids[(emitted == 0) & ~fluids.str.contains(HYDROGEN)]):
        logger.warning(
            "The injected %s counts as emitting no CO2. If it is fossil, give its Fluid "
            "co2_emissions in t/MWh.",
            listed(names),
        )


def _correct_limits(n: Network, build: Builder, plants: pd.Index, clean: Linear) -> None:
    """`clean` is the MW of each coupled plant's output that comes from gas without CO2."""
    timeline, carriers = build.timeline, frames.first_scenario(n.components["Carrier"].static)
    carrier = frames.first_scenario(n.components["Generator"].static).carrier[plants]
    efficiency = timeline.of_component(n, "Generator", "efficiency", plants).to_numpy()
    spared = clean * (carrier.map(carriers.co2_emissions).to_numpy() / efficiency)
    for name, limit in co2_limits(n).iterrows():
        hours = hours_in(n, timeline, limit.investment_period, "generators")[:, None]
        add_to_total(
            build, f"GlobalConstraint-{name}", -spared * hours, limit.sense, limit.constant
        )
