"""A network's storage as NumPy arrays, with the limits on its rates as lines."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.fluids import usual_feed_pressure
from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.attributes import inputs
from pypsa_gas.components.stored import frames
from pypsa_gas.features.storages.caverns import Caverns
from pypsa_gas.features.storages.curves import lines
from pypsa_gas.physics.energy import Energy

if TYPE_CHECKING:
    from pypsa import Network

    from pypsa_gas.components.arrays.grid import Grid

# The sign of PyPSA's `p` in each direction.
SIDES = {"withdrawal": 1, "injection": -1}


@dataclass(frozen=True)
class Storages:
    """The storage of a network. Arrays are by storage, or steps by storages."""

    table: pd.DataFrame
    node: np.ndarray  # or −1 at a plain bus
    fluids: pd.DataFrame
    temporary: np.ndarray  # whether it is a Storage for one solve alone, without companions
    extendable: np.ndarray
    active: np.ndarray
    e_nom: np.ndarray

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, attribute: str) -> np.ndarray:
        return self.table[attribute].to_numpy()

    @property
    def names(self) -> pd.Index:
        return self.table.index.astype(object)

    @property
    def energy(self) -> Energy:
        return Energy(self.fluids.heating_value.to_numpy())

    @property
    def has_pressures(self) -> np.ndarray:
        return ~np.isnan(self["pressure_max"])

    @property
    def emitted(self) -> np.ndarray:
        """The tonnes that each one's `co2_bus` gets for each MWh of fuel."""
        return np.where(self["co2_bus"] != "", self["co2_intensity"], 0.0)

    @cached_property
    def caverns(self) -> Caverns:
        """Those that have pressures."""
        return Caverns(self.table[self.has_pressures], self.fluids[self.has_pressures])

    def over(self, steps: slice) -> Storages:
        return replace(self, active=self.active[steps], e_nom=self.e_nom[steps])

    @cached_property
    def lines(self) -> pd.DataFrame:
        """A row for each limit  side·p ≤ rate·(a + b·fill)  of a `storage`, given by position.

        The rate follows from its `attribute`, whose `value` is in the row too.
        """
        parts = []
        for side, sign in SIDES.items():
            curve = self.table[f"{side}_curve"].reset_index(drop=True).map(lines).explode()
            own = pd.DataFrame(curve.tolist(), curve.index, ["a", "b"]).assign(side=sign)
            parts += [own.assign(attribute=f"{side}_{name}") for name in ("max", "hours")]
            if self.has_pressures.any():
                for a, b in zip(*self.caverns.fill_per_bar(), strict=True):
                    of_caverns = {"a": a, "b": b, "side": sign, "attribute": "pressure_rate_max"}
                    parts.append(pd.DataFrame(of_caverns, np.flatnonzero(self.has_pressures)))
        table = pd.concat(parts).rename_axis("storage").reset_index().round(12).drop_duplicates()
        column = self.table.columns.get_indexer(table.attribute)
        table["value"] = self.table.to_numpy()[table.storage, column].astype(float)
        default = table.attribute.map(lambda name: inputs("Storage")[name].default)
        return table[table.value != default].reset_index(drop=True)

    def _level(self, grid: Grid) -> np.ndarray:
        """Return the highest pressure of the corridors at each one's hub, or NaN."""
        c, level = grid.corridors, np.full(len(grid.nodes) + 1, np.nan)
        np.fmax.at(level, np.concatenate([c.node0, c.node1]), np.tile(c["pressure_max"], 2))
        return np.where(np.append(grid.is_hub, False), level, np.nan)[self.node]

    def _at_nodes(self, values: np.ndarray) -> np.ndarray:
        return np.pad(values, [(0, 0), (0, 1)], constant_values=np.nan)[:, self.node]

    def behind_lift(self, grid: Grid) -> np.ndarray:
        """Return the hub of each cavern that is filled from its corridors' pressure, or −1."""
        is_free = np.isnan(self._at_nodes(grid.p_set[:, : len(grid.nodes)])).all(axis=0)
        behind = (
            is_free & np.isnan(self["feed_pressure"]) & (self["pressure_max"] > self._level(grid))
        )
        return np.where(behind, self.node, -1)

    def feed_pressure(self, grid: Grid) -> np.ndarray:
        """Return the bar from which each is filled.

        Unless that is given, it is its node's set pressure, that of its corridors, the middle of
        its node's limits, or the usual one of its gas.
        """
        nodes = len(grid.nodes)
        middle = self._at_nodes((grid.p_min + grid.p_max)[:, :nodes] / 2)
        is_stated = self._at_nodes(np.fmin(*grid.stated_limits)) >= 0
        has_pipes = np.isin(
            self.node, np.concatenate([[a.node0, a.node1] for a in grid.arcs], axis=None)
        )
        usual = usual_feed_pressure(self.fluids, float(inputs("Corridor")["pressure_max"].default))
        found = np.where(is_stated | has_pipes, middle, usual)
        for better in (
            self._level(grid),
            self._at_nodes(grid.p_set[:, :nodes]),
            self["feed_pressure"],
        ):
            found = np.where(np.isnan(better), found, better)
        return found

    def fuel_per_mw(self, grid: Grid) -> np.ndarray:
        """Return the MW that each one's drive draws for each MW that is injected."""
        work = np.zeros(self.active.shape)
        if (own := self.has_pressures).any():
            work[:, own] = self.caverns.work(self.feed_pressure(grid)[:, own])
        return work * self.energy.kg_per_s(1.0) / self["drive_efficiency"]


def read_storages(n: Network, timeline: Timeline, nodes: pd.Index) -> Storages:
    table = frames.table(n, "Storage")
    stores = frames.first_scenario(n.components["Store"].static).loc[table.index]
    return Storages(
        table,
        nodes.get_indexer(table.bus),
        fluids_at(n, table.bus),
        table.index.isin(frames.temporary(n, "Store")),
        stores.e_nom_extendable.to_numpy(dtype=bool),
        timeline.active(n, "Storage", table.index),
        timeline.of_component(n, "Store", "e_nom", table.index).to_numpy()
        if len(table)
        else np.empty((len(timeline), 0)),
    )


def fluids_at(n: Network, buses: pd.Series) -> pd.DataFrame:
    carriers = frames.first_scenario(n.components["Bus"].static).carrier
    return frames.table(n, "Fluid").loc[carriers[buses]]
