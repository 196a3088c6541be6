"""What counts in PyPSA's global limits beyond its own terms: linepack, blends and idling plants."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.attributes import IDLING, LINEPACK
from pypsa_gas.components.stored import frames
from pypsa_gas.features.blends.equations.mixing import ByGas
from pypsa_gas.features.blends.equations.tanks import Tanks
from pypsa_gas.features.corridors.equations import CorridorModel
from pypsa_gas.features.pipes.equations import Pipes
from pypsa_gas.features.plants.equations import counted_at_the_supplies
from pypsa_gas.features.plants.links import fixed_fuel
from pypsa_gas.model.builder import Builder
from pypsa_gas.model.history import History
from pypsa_gas.model.linear import Linear
from pypsa_gas.model.pypsa_rows import add_to_total
from pypsa_gas.patches import uses_periods

if TYPE_CHECKING:
    from pypsa import Network


def count_linepack(
    n: Network,
    build: Builder,
    grid: Grid,
    history: History,
    pipes: Pipes,
    corridors: CorridorModel | None,
) -> None:
    """Add Σ Δt·(linepack's discharge), times its fluid's share, to each limit that counts it."""
    if (
        (limits := _limits(n)).empty
        or history.start == "cyclic"
        or history.refilled
        or history.model == "steady"
    ):
        return
    owners, s = (grid.pipes, grid.corridors), grid.segments
    discharge = build.of_pypsa("Store-p", grid.pipes.names + LINEPACK)
    if corridors is not None:
        discharge = Linear.side_by_side([discharge, corridors.discharge])
    fluid = grid.nodes.carrier.to_numpy()[np.concatenate([own.node0 for own in owners])]
    for _, limit in limits.iterrows():
        own = _shares(n, limit, grid.nodes.carrier.to_numpy()[grid.node_of[s.i]])
        injected = [-part for part in pipes.injected.charge]
        terms = [
            discharge * _shares(n, limit, fluid),
            *_beyond_own(n, grid, limit, injected, s.i, own),
        ]
        count(n, build, limit, Linear.side_by_side(terms))


def count_tanks(n: Network, build: Builder, grid: Grid, tanks: Tanks) -> None:
    """Count the injected gases that storage gives off as what they are, in PyPSA's limits."""
    static = frames.first_scenario(n.components[tanks.component].static).loc[tanks.table.name]
    cyclic = static["e_cyclic" if tanks.component == "Store" else "cyclic_state_of_charge"]
    node = tanks.table.node.to_numpy()
    for _, limit in _limits(n).iterrows():
        own = _shares(n, limit, static.carrier.to_numpy()) * ~cyclic.to_numpy(dtype=bool)
        given_off = [part * (own != 0) for part in tanks.given_off]
        terms = _beyond_own(n, grid, limit, given_off, node, own)
        count(n, build, limit, Linear.side_by_side(terms))


def count_fixed_fuel(n: Network, build: Builder) -> None:
    """Count what coupled plants burn to start and to stay on, as the rest of their fuel."""
    fuel = fixed_fuel(n)
    idling = fuel.index[(fuel > 0).any(axis=1)]
    for _, limit in _limits(n).query("type == 'primary_energy'").iterrows() if len(idling) else ():
        is_co2 = limit.carrier_attribute == "co2_emissions"
        plants = idling.difference(counted_at_the_supplies(n)) if is_co2 else idling
        factor = of_plants_carriers(n, build.timeline, limit.carrier_attribute, plants)
        count(n, build, limit, build.of_pypsa("Link-p", plants + IDLING) * factor, "generators")


def _limits(n: Network) -> pd.DataFrame:
    limits = frames.first_scenario(n.components["GlobalConstraint"].static)
    return limits[limits.type.isin(["primary_energy", "operational_limit"])]


def _shares(n: Network, limit: pd.Series, carriers: np.ndarray) -> np.ndarray:
    """Return what a MWh of each carrier counts towards a limit."""
    if limit.type != "primary_energy":
        return 1.0 * (carriers == limit.carrier_attribute)
    known = frames.first_scenario(n.components["Carrier"].static)[limit.carrier_attribute]
    return np.nan_to_num(known.reindex(carriers).to_numpy())


def _beyond_own(
    n: Network, grid: Grid, limit: pd.Series, injected: ByGas, point: np.ndarray, own: np.ndarray
) -> list[Linear]:
    """Return what these volumes count beyond the `own` share at which they are already counted."""
    shares = _shares(n, limit, grid.blend.fluids.index.to_numpy())
    return [
        grid.energy[point].mw(part * density) * (share - own)
        for part, density, share in zip(
            injected, grid.gases[point].energy_density, shares, strict=True
        )
    ]


def count(
    n: Network, build: Builder, limit: pd.Series, rate: Linear, weighting: str = "stores"
) -> None:
    """Add the sum of an hourly `rate` to a limit."""
    terms = rate * hours_in(n, build.timeline, limit.investment_period, weighting)[:, None]
    if terms.coefficients.any():
        constant = build.timeline.of_component(n, "GlobalConstraint", "constant")[limit.name]
        by_scenario = constant.to_numpy()[:: len(build.timeline.rows)]
        add_to_total(build, f"GlobalConstraint-{limit.name}", terms, limit.sense, by_scenario)


def of_plants_carriers(
    n: Network, timeline: Timeline, attribute: str, plants: pd.Index
) -> np.ndarray:
    """Return an attribute of the carriers of these Generators, as steps by plants."""
    carrier = frames.first_scenario(n.components["Generator"].static).carrier[plants]
    values = timeline.of_component(n, "Carrier", attribute).reindex(columns=carrier)
    return np.nan_to_num(values.to_numpy())


def hours_in(
    n: Network, timeline: Timeline, period: float, weighting: str = "stores"
) -> np.ndarray:
    """Return the hours for which each step counts in a limit on one `period`, or on all if NaN."""
    hours = np.resize(n.snapshot_weightings[weighting].to_numpy()[timeline.rows], len(timeline))
    if not uses_periods(n):
        return hours
    periods = np.resize(timeline.snapshots.get_level_values(0).to_numpy(), len(timeline))
    years = n.investment_period_weightings.years[periods].to_numpy()
    return hours * years * (pd.isna(period) | (periods == period))
