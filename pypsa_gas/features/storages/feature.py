"""How storage takes part in checks, the model, simulations and the results."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.flows import Flows
from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.components.attributes import DRIVE, EXHAUST
from pypsa_gas.components.drives import with_suitable_drive
from pypsa_gas.components.editing.inputs import Elements
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.columns import set_columns
from pypsa_gas.components.stored.outputs import Output
from pypsa_gas.components.stored.record import as_plan, from_json, planned, to_json
from pypsa_gas.features import Feature
from pypsa_gas.features.storages import results
from pypsa_gas.features.storages.arrays import SIDES
from pypsa_gas.features.storages.checks import check_storage, check_stores
from pypsa_gas.features.storages.conversion import mark_storages, storages_from, with_drive
from pypsa_gas.features.storages.equations import StorageModel, add_storages
from pypsa_gas.features.storages.ports import placed_draws, write_storage_ports
from pypsa_gas.model.duals import Duals
from pypsa_gas.model.gas import GasModel
from pypsa_gas.model.linear import Linear
from pypsa_gas.optimization.options import Options
from pypsa_gas.patches import copy_sharing_series

if TYPE_CHECKING:
    from pypsa import Network

_RATES = [f"{side}_max" for side in SIDES]


class StorageFeature(Feature):
    def with_defaults(
        self, n: Network, kind: str, static: pd.DataFrame, given: pd.Index
    ) -> pd.DataFrame:
        return with_drive(n, static, "co2_bus" not in given) if kind == "Storage" else static

    def with_implied(self, n: Network, kind: str, changes: pd.DataFrame) -> pd.DataFrame:
        if kind != "Storage":
            return changes
        if {"fuel_bus", "co2_bus"} & {*changes} and "co2_intensity" not in changes:
            now = frames.static(n, kind).loc[changes.index].assign(**changes, co2_intensity=np.nan)
            found = with_drive(n, now, "co2_bus" not in changes)
            changes = changes.assign(co2_bus=found.co2_bus, co2_intensity=found.co2_intensity)
        return with_suitable_drive(n, kind, changes)

    def fix_sizes(self, n: Network) -> None:
        table = frames.table(n, "Storage")
        set_columns(n, "Store", table[_RATES].mul(_growth(n, table.index), axis=0))

    def view(self, n: Network, options: Options) -> tuple[Network, dict[str, Any]] | None:
        if not options.has_temporary_corridors:
            return None
        setting = (
            options.corridors.get("storage") if isinstance(options.corridors, Mapping) else None
        )
        if setting is not None:
            table = storages_from(n, setting)
        elif plan := planned(n, "storage_plan"):
            table = from_json(plan).loc[
                lambda table: table.index.isin(frames.plain(n.c.stores.static.index))
            ]
            size = frames.first_scenario(n.components["Store"].static).e_nom[table.index]
            table[_RATES] = table[_RATES].mul(
                (size / table.pop("grows_from")).fillna(1.0).clip(lower=1e-12), axis=0
            )
        else:
            return None
        stores = frames.first_scenario(n.components["Store"].static).loc[table.index]
        grows_from = stores.e_nom.where(stores.e_nom_extendable & (stores.e_nom > 0))
        kept = {"storages": to_json(table)} if len(table) else {}
        return self.view_of(n, kept), kept | as_plan(
            n, "storage_plan", to_json(table.assign(grows_from=grows_from))
        )

    def view_of(self, n: Network, kept: Mapping[str, Any]) -> Network:
        if "storages" in kept:
            mark_storages(n := copy_sharing_series(n), from_json(kept["storages"]), temporary=True)
        return n

    def check(self, n: Network, elements: Elements) -> None:
        if elements.kind == "Storage":
            check_storage(n, elements)

    def check_network(self, n: Network) -> None:
        if len(frames.names(n, "Storage")):
            check_stores(n, Elements.of(n, "Storage"))

    def meters(self, n: Network, grid: Grid) -> Iterator[tuple[str, pd.DataFrame]]:
        s = grid.storages
        stores = frames.first_scenario(n.components["Store"].static).loc[
            s.names, ["build_year", "lifetime"]
        ]
        rows = stores.assign(carrier=s.fluids.index.astype(object) + " storage" + DRIVE)
        drives, exhausts = _shown(grid)
        yield (
            "StorageDrive",
            rows.assign(bus=s["fuel_bus"], sign=-1.0).set_axis(s.names + DRIVE)[drives],
        )
        yield (
            "Exhaust",
            rows.assign(bus=s["co2_bus"], sign=s.emitted).set_axis(s.names + EXHAUST)[exhausts],
        )

    def variables_per_step(self, grid: Grid, options: Options) -> int:
        return len(grid.storages)

    def define(self, n: Network, gas: GasModel) -> None:
        if len(gas.grid.storages):
            gas.add(add_storages(gas))

    def drives(self, gas: GasModel) -> Iterator[tuple[pd.Index, Linear]]:
        if (model := gas.find(StorageModel)) is not None:
            for suffix, own in zip((DRIVE, EXHAUST), _shown(gas.grid), strict=True):
                yield gas.grid.storages.names[own] + suffix, model.fuel[:, own]

    def needed(self, gas: GasModel, values: np.ndarray) -> Iterator[tuple[Linear, np.ndarray]]:
        if (model := gas.find(StorageModel)) is not None:
            yield model.fuel, np.maximum(-model.withdrawal.value(values), 0.0) * model.fuel_per_mw

    def set_points(self, n: Network, grid: Grid) -> Iterator[tuple[pd.Index, np.ndarray]]:
        if len(grid.storages):
            yield grid.storages.names + DRIVE, results.simulated_fuel(n, grid)

    def simulated(self, n: Network, grid: Grid) -> tuple[list[Output], list[str]]:
        return results.simulated(n, grid) if len(grid.storages) else ([], [])

    def assign_solution(
        self, gas: GasModel, values: np.ndarray, flows: Flows, duals: Duals | None
    ) -> Iterator[Output]:
        if (model := gas.find(StorageModel)) is not None:
            s, parts = gas.grid.storages, (model.size, model.level, model.fuel)
            yield results.storage_outputs(s, *(part.value(values) for part in parts))
            if duals is not None:
                yield results.storage_prices(s, model, values, duals)

    def open_ports(self, n: Network, grid: Grid) -> None:
        placed_draws(n, grid)

    def write_ports(self, n: Network, gas: GasModel, values: np.ndarray) -> None:
        if (model := gas.find(StorageModel)) is not None:
            write_storage_ports(n, gas.grid, model.fuel.value(values))

    def remarks(self, flows: Flows) -> Iterator[str]:
        return results.storage_remarks(flows.grid)


def _shown(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Return which have a Generator for their drive, and which have one for its CO2."""
    s = grid.storages
    drives = s.has_pressures & ~s.temporary
    return drives, drives & (s.emitted > 0)


def _growth(n: Network, names: pd.Index) -> pd.Series:
    """Return the factor by which the rates of each extendable Store have grown with its size."""
    stores = frames.first_scenario(n.components["Store"].static).loc[names]
    grows = stores.e_nom_extendable.astype(bool) & (stores.e_nom > 0)
    return (stores.e_nom_opt / stores.e_nom).clip(lower=1e-12).where(grows, 1.0)


FEATURE = StorageFeature()
