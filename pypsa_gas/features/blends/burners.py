"""What burns gas from a blended node and accounts for its CO2, and how clean each gas is."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.components.attributes import FUEL
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.ports import co2_intensity, holds_co2, ports_at
from pypsa_gas.errors import GasError, listed
from pypsa_gas.features.plants.links import with_curves

if TYPE_CHECKING:
    from pypsa import Network

_AT_THE_SUPPLY = (
    "so the fossil share of that CO2 cannot be told. Count the CO2 where the fossil gas enters "
    "the network instead."
)


def burners_of(n: Network, grid: Grid, plants: pd.Index) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the port at which each burner draws on its `node`, and their ports for CO2.

    The burners are the Links and Processes that give off CO2, and those of the coupled `plants`.
    """
    fuel = ports_at(n, grid.timeline, grid.nodes.index[grid.blend.blended]).query("draws")
    co2 = ports_at(n, grid.timeline, holds_co2(n).loc[lambda holds: holds].index)
    emitting = co2.index[co2.feeds].union("Link " + plants + FUEL)
    fuel = fuel[fuel.index.isin(emitting) & ~fuel.index.isin("Link " + grid.blend.links.index)]
    co2 = co2[co2.index.isin(fuel.index)]
    for name in fuel.index[fuel.index.duplicated()]:
        raise GasError(f"{name} burns gas from {listed(fuel.bus[name])}, {_AT_THE_SUPPLY}")
    for name in co2.index[co2.curved | co2.delayed].union(fuel.index[fuel.delayed]):
        raise GasError(f"{name} has a delay or a piecewise port for CO2, {_AT_THE_SUPPLY}")
    curved = plants.intersection(with_curves(n, "Generator", "efficiency"))
    for name in curved[("Link " + curved + FUEL).isin(fuel.index)]:
        raise GasError(
            f"Generator {name!r} emits by its carrier and has a piecewise efficiency, "
            f"{_AT_THE_SUPPLY} Give the carrier of the gas supplies its co2_emissions."
        )
    return fuel.assign(node=grid.nodes.index.get_indexer(fuel.bus)), co2.assign(burner=co2.index)


def carbon_free_shares(
    n: Network, grid: Grid, node: np.ndarray, at_the_supplies: bool
) -> np.ndarray:
    """Return the share of the own gas's CO2 that a MWh of each gas spares, as gases by `node`.

    With `at_the_supplies`, a gas whose supply already emits by its carrier spares all of it.
    """
    blend, carriers = grid.blend, frames.first_scenario(n.components["Carrier"].static)
    emitted = carriers.co2_emissions[blend.fluids.index]
    if at_the_supplies:
        generators = frames.users_own(n, "Generator")
        counted = generators.bus[generators.carrier.map(carriers.co2_emissions) > 0]
        fluids = counted.map(frames.first_scenario(n.components["Bus"].static).carrier)
        emitted = emitted.mask(emitted.index.isin(fluids), 0.0)
    if not emitted.any():
        return np.ones((len(blend), len(node)))
    own = co2_intensity(n, grid.nodes.index[node].to_series())
    for name in own.index[~(own > 0)]:
        raise GasError(
            f"Node {name!r}: the injected {listed(emitted.index[emitted != 0])} has co2_emissions, "
            f"but the node's own gas has none to compare with. Give the Carrier "
            f"{grid.nodes.carrier[name]!r} its co2_emissions."
        )
    return 1 - emitted.to_numpy()[:, None] / own.to_numpy()
