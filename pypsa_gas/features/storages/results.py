"""The fill, pressure and fuel of storage in a solve or a simulation, and what its limits cost."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.components.attributes import DRIVE, EXHAUST, outputs
from pypsa_gas.components.stored.outputs import Output
from pypsa_gas.errors import listed
from pypsa_gas.features.storages.arrays import Storages
from pypsa_gas.features.storages.equations import StorageModel, allowed_rates
from pypsa_gas.model.duals import Duals
from pypsa_gas.model.linear import Linear
from pypsa_gas.simulation.injections import when

if TYPE_CHECKING:
    from pypsa import Network

# A store of fewer MWh is what a solver left of one that it did not build.
UNBUILT = 1e-3
# A simulation reports a limit that is passed by more than this share.
NOTICEABLE = 1e-4


def storage_outputs(s: Storages, size: np.ndarray, level: np.ndarray, fuel: np.ndarray) -> Output:
    fill = level / np.where(s.active & (size > UNBUILT), size, np.nan)
    pressure = np.full(fill.shape, np.nan)
    if (own := s.has_pressures).any():
        pressure[:, own] = s.caverns.pressure(fill[:, own].clip(0.0, 1.0))
    return "Store", s.names, {"fill": fill, "pressure": pressure, "fuel": fuel}


def storage_prices(s: Storages, model: StorageModel, values: np.ndarray, duals: Duals) -> Output:
    """Return what easing each limit would save. A rate changes by the same share as its limit."""
    saving, value = duals.saving(model.rows), s.lines.value.to_numpy()
    # A limit of 0 has no rate to compare with.
    per_unit = np.where(
        value > 0, model.allowed.value(values) / np.where(value > 0, value, 1.0), s.lines.a
    )
    prices = {
        name: np.zeros(s.active.shape) for name in outputs("Storage") if name.startswith("mu_")
    }
    for attribute, own in s.lines.groupby("attribute"):
        np.add.at(prices[f"mu_{attribute}"].T, own.storage, (saving * per_unit)[:, own.index].T)
    return "Store", s.names, prices


def storage_remarks(grid: Grid) -> Iterator[str]:
    """Yield a sentence on each stand-in for the physics of storage."""
    s = grid.storages
    if len(free := s.names[s.active.any(axis=0) & ~s.has_pressures]):
        yield f"Storage {listed(free)} has no pressures, so filling it takes no compression."
    if len(grid.blend) and len(
        mixed := s.names[s.has_pressures & np.append(grid.blend.blended, False)[s.node]]
    ):
        yield (
            f"Storage {listed(mixed)} holds a blend, and has the pressure and the fuel that so "
            "many MWh of its own gas would."
        )


def set_rates(n: Network, grid: Grid) -> np.ndarray:
    """Return the MW that each withdraws in a simulation: its p_set, else its dispatch, else 0."""
    given, solved = (
        grid.timeline.of_component(n, "Store", a, grid.storages.names) for a in ("p_set", "p")
    )
    return given.fillna(solved).fillna(0.0).to_numpy() * grid.storages.active


def simulated_fuel(n: Network, grid: Grid) -> np.ndarray:
    return np.maximum(-set_rates(n, grid), 0.0) * grid.storages.fuel_per_mw(grid)


def simulated(n: Network, grid: Grid) -> tuple[list[Output], list[str]]:
    """Return the levels that follow from the set rates, and a sentence on each broken limit."""
    s, timeline, p = grid.storages, grid.timeline, set_rates(n, grid)

    def read(attribute: str) -> np.ndarray:
        return timeline.of_component(n, "Store", attribute, s.names).to_numpy()

    hours = timeline.hours[:, None]
    kept, level = (1 - read("standing_loss")) ** hours, np.empty(p.shape)
    # A solution says where each run begins, even that of a cyclic store.
    solved = (read("e") + read("p") * hours) / kept
    opening = np.where(np.isnan(solved), read("e_initial"), solved)
    for step in range(len(timeline)):
        before = opening[step] if timeline.first[step] else level[step - 1]
        level[step] = before * kept[step] - p[step] * hours[step]
    size, fuel = np.where(s.extendable, read("e_nom_opt"), s.e_nom), simulated_fuel(n, grid)
    found = [storage_outputs(s, size, level, fuel), ("Store", s.names, {"e": level})]
    for suffix, own in ((DRIVE, s.has_pressures), (EXHAUST, s.has_pressures & (s.emitted > 0))):
        found.append(("Generator", s.names[own] + suffix, {"p": fuel[:, own]}))

    notes, finite = [], np.where(np.isinf(size), 0.0, size)
    allowed = allowed_rates(s, Linear.given(finite), Linear.given(level + p * hours / 2)).constant
    rate = p[:, s.lines.storage] * s.lines.side.to_numpy()
    for step, k in np.argwhere(rate - allowed > NOTICEABLE * np.abs(rate).max(axis=0) + 1e-9)[:1]:
        notes.append(
            f"Storage {s.names[s.lines.storage[k]]!r} moves {rate[step, k]:,.6g} MW at "
            f"{when(grid, step)}, where its {s.lines.attribute[k]} allows "
            f"{max(allowed[step, k], 0):,.6g}."
        )
    for step, k in np.argwhere((level < -NOTICEABLE * finite) | (level > (1 + NOTICEABLE) * size))[
        :1
    ]:
        fault = "more than full" if level[step, k] > 0 else "overdrawn"
        notes.append(f"Storage {s.names[k]!r} is {fault} at {when(grid, step)}.")
    return found, notes
