"""The rates of storage, and the compression that filling takes.

PyPSA's Store keeps the level e and gives the withdrawal p. Each line of a curve is one row, at the
mean level of the step, and grows with an extendable size:

    ±p ≤ (rate / e_nom)·(a·e_nom + b·(e + p·Δt/2))
    fuel = injection·work / drive_efficiency,      injection ≥ −p,      injection ≥ 0
"""

from __future__ import annotations

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pandas as pd

from pypsa_gas.features.storages.arrays import Storages
from pypsa_gas.model.gas import GasModel
from pypsa_gas.model.linear import Linear
from pypsa_gas.model.pypsa_rows import add_to_balances


@dataclass(frozen=True)
class StorageModel:
    """The variables of storage, as steps by storages in MW or MWh."""

    size: Linear
    level: Linear
    withdrawal: Linear  # negative while it is filled
    injection: Linear  # only where that takes fuel
    fuel: Linear
    fuel_per_mw: np.ndarray
    # These two are steps by lines.
    allowed: Linear
    rows: np.ndarray


def add_storages(gas: GasModel) -> StorageModel:
    s, build = gas.grid.storages, gas.build.along(gas.grid.storages.names)
    hours = build.timeline.hours[:, None]
    p, e = (build.of_pypsa(name, s.names) for name in ("Store-p", "Store-e"))
    fixed = np.where(s.extendable | np.isinf(s.e_nom), 0.0, s.e_nom)
    size, active = build.decision("Store-e_nom", s.names) + fixed, s.active & p.exists

    per_mw = s.fuel_per_mw(gas.grid)
    compresses = active & (per_mw > 0)
    typical = np.maximum(per_mw.max(axis=0), 1e-6)
    fuel = build.variable("storage_fuel", 0.0, np.inf, compresses, unit=lambda mw: mw * typical)
    injection = fuel / np.where(compresses, per_mw, np.inf)
    build.constrain("storage_injection", injection + p, ">=", 0.0, compresses)
    emits = s.emitted > 0
    buses = pd.Index(np.concatenate([s["fuel_bus"], s["co2_bus"][emits]]))
    add_to_balances(build, buses, Linear.side_by_side([-fuel, (fuel * s.emitted)[:, emits]]))

    own, side = s.lines.storage.to_numpy(), s.lines.side.to_numpy()
    allowed = allowed_rates(s, size, e + p * (hours / 2))
    is_compressed = compresses[:, own] & (side < 0)
    rate = p[:, own] * (side * ~is_compressed) + injection[:, own] * is_compressed
    parts = SimpleNamespace(element=own, position=s.lines.groupby("storage").cumcount().to_numpy())
    rows = build.along(s.names, parts, "line").constrain(
        "storage_rate", (rate - allowed).merged(), "<=", 0.0, active[:, own]
    )
    # Where nothing else limits it, a drive that is paid to run could draw without end.
    unlimited = compresses & ~np.isin(np.arange(len(s)), own[side < 0])
    build.constrain("storage_injection_max", injection * hours - e, "<=", 0.0, unlimited)
    return StorageModel(size, e, p, injection, fuel, per_mw, allowed, rows)


def allowed_rates(s: Storages, size: Linear, level: Linear) -> Linear:
    """Return the MW that each line allows, as steps by lines, at the mean `level` of each step."""
    own, a, b, value = (s.lines[key].to_numpy() for key in ("storage", "a", "b", "value"))
    in_mw, in_hours = (
        s.lines.attribute.str.endswith(end).to_numpy(dtype=bool)
        for end in (("al_max", "on_max"), "hours")
    )
    e_nom = s.e_nom[:, own]
    has_size = (e_nom > 0) & np.isfinite(e_nom)
    with np.errstate(divide="ignore", invalid="ignore"):
        per_hour = np.select(
            [in_mw & has_size, in_mw, in_hours], [value / e_nom, 0.0, 1 / value], value
        )
    return (size[:, own] * a + level[:, own] * b) * per_hour + a * value * (in_mw & ~has_size)
