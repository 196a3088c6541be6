"""Storage at a blended node: a well-mixed tank, which gives back what it took.

Levels are volumes, in kg/s times hours. What the storage loses has the tank's mix, and what it
begins with or gets as inflow is the node's own gas, unless a State says otherwise.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components.state import tank_shares
from pypsa_gas.features.blends.arrays import LEVEL, STORAGE
from pypsa_gas.features.blends.equations.mixing import ByGas, Exchange, Mixing
from pypsa_gas.model.builder import Builder
from pypsa_gas.model.history import History
from pypsa_gas.model.linear import ABSENT, Linear
from pypsa_gas.model.pypsa_rows import terms_of
from pypsa_gas.patches import uses_periods

if TYPE_CHECKING:
    from pypsa import Network

ANY = (-np.inf, np.inf)
NOT_NEGATIVE = (0.0, np.inf)


@dataclass(frozen=True)
class Tanks:
    """The tanks of one of PyPSA's components. Arrays are steps by tanks."""

    component: str
    table: pd.DataFrame
    held: ByGas
    level: Linear  # of all gases
    held_before: ByGas  # a step earlier
    level_before: Linear
    given_off: ByGas  # to the node or as losses, in kg/s


def add_tanks(n: Network, mixing: Mixing, build: Builder, history: History) -> list[Tanks]:
    tanks = mixing.grid.blend.tanks
    tables = {component: tanks[tanks.component == component] for component in STORAGE}
    return [_add(n, mixing, build, history, *pair) for pair in tables.items() if len(pair[1])]


def _add(
    n: Network,
    mixing: Mixing,
    build: Builder,
    history: History,
    component: str,
    table: pd.DataFrame,
) -> Tanks:
    grid, timeline = mixing.grid, build.timeline
    names, node = pd.Index(table.name), table.node.to_numpy()
    gases, energy, hours = grid.gases[node], grid.energy[node], timeline.hours[:, None]
    by, prefix = build.along(names), f"tank_{component.lower()}"

    def read(attribute: str) -> np.ndarray:
        return timeline.of_component(n, component, attribute, names).fillna(0.0).to_numpy()

    def of_pypsa(attribute: str) -> Linear:
        return build.of_pypsa(f"{component}-{attribute}", names)

    mwh, is_store = of_pypsa(LEVEL[component]), component == "Store"
    charge = -of_pypsa("p") if is_store else of_pypsa("p_store") - of_pypsa("p_dispatch")
    y = mixing.shares(by, f"{prefix}_share", node, mwh.exists)
    held = mixing.parts(by, f"{prefix}_held", node, mwh.exists, "flow")
    taken = mixing.parts(by, f"{prefix}_taken", node, mwh.exists, "flow")
    level = gases.volume(energy.kg_per_s(mwh), held)
    volume = gases.volume(energy.kg_per_s(charge), taken)
    mixing.carry(by, f"{prefix}_held", held, level, (y, y), node, NOT_NEGATIVE)
    mixing.carry(by, f"{prefix}_taken", taken, volume, (mixing.at_nodes[node], y), node, ANY)
    mixing.exchanges.append(
        Exchange(node, -charge * read("sign"), [-part * read("sign") for part in taken], "tank")
    )

    cyclic = read("e_cyclic" if is_store else "cyclic_state_of_charge") > 0
    before = _step_before(build, f"{component}-energy_balance", names, mwh, cyclic)
    known, columns = before != ABSENT, np.arange(len(names))
    mwh_before = mwh[before, columns] * known + read(f"{LEVEL[component]}_initial") * ~known
    # The first window of a rolling horizon is cyclic in itself.
    steps = np.arange(len(timeline))[:, None]
    if not uses_periods(n):
        last = np.flatnonzero(timeline.last)[timeline.chain, None]
        before = np.where(before > steps, last, before)
    held_before = [part[before, columns] * known for part in held]
    if history.tanks is not None:
        shares = tank_shares(history.tanks, grid, table.index)[:, timeline.chain]
        given = timeline.first[:, None] & ~np.isnan(shares[0])
        per_mwh = energy.kg_per_s(np.nan_to_num(shares / gases.energy(1.0, shares)))
        held_before = [
            part * ~given + mwh_before * (own * given)
            for part, own in zip(held_before, per_mwh, strict=True)
        ]

    efficiencies = 1.0 if is_store else read("efficiency_store") * read("efficiency_dispatch")
    loses = mwh.exists & ((read("standing_loss") > 0) | (efficiencies != 1) | (read("inflow") > 0))
    lost = mixing.parts(by, f"{prefix}_lost", node, loses, "flow")
    lost_mwh = mwh_before + (charge + read("inflow")) * hours - mwh
    all_lost = gases.volume(energy.kg_per_s(lost_mwh), lost)
    mixing.carry(by, f"{prefix}_lost", lost, all_lost, (y, y), node, NOT_NEGATIVE)
    balances = [held[k] - held_before[k] - taken[k] * hours + lost[k] for k in range(len(mixing))]
    mixing.constrain(by, f"{prefix}_balance", balances, "=", mixing.present(node, mwh.exists))
    level_before = gases.volume(energy.kg_per_s(mwh_before), held_before)
    given_off = [gone / hours - part for gone, part in zip(lost, taken, strict=True)]
    return Tanks(component, table, held, level, held_before, level_before, given_off)


def _step_before(
    build: Builder, balance: str, names: pd.Index, level: Linear, cyclic: np.ndarray
) -> np.ndarray:
    """Return the step whose level PyPSA's balance carries into each step, or ABSENT."""
    steps = np.broadcast_to(np.arange(len(build.timeline))[:, None], level.shape)
    step_of = np.full(build.model.shape[1] + 1, ABSENT)
    step_of[level.label[level.exists]] = steps[level.exists]
    row = terms_of(build, balance, names)
    found = np.where(row.coefficients != 0, step_of[row.labels], ABSENT)
    before = np.where(found == steps[..., None], ABSENT, found).max(axis=-1)
    # With one snapshot, what is cyclic follows itself.
    return np.where(cyclic & (len(build.timeline.rows) == 1), steps, before)
