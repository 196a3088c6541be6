"""The mix x at each node, and the limits on it.

Whatever is not known to bring gas is a consumer. So the offtake is all that arrives, less all that
goes on, and it has the node's mix. No demand stands in that equation, which is why the dual of
PyPSA's balance remains the price of a MWh of that mix.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.demand import negative_loads
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.ports import port_gain
from pypsa_gas.components.stored.shedding import shedders
from pypsa_gas.features.blends.equations.mixing import ByGas, Exchange, Mixing
from pypsa_gas.features.blends.gases import mix_range
from pypsa_gas.model.builder import Builder
from pypsa_gas.model.linear import Linear
from pypsa_gas.model.pypsa_rows import balance_terms

if TYPE_CHECKING:
    from pypsa import Network


@dataclass(frozen=True)
class Offtake:
    """The volume that each node's consumers get, and the injected gases in it."""

    volume: Linear
    injected: ByGas
    supplied: Linear  # the MW of the own gas that come from outside


def add_node_shares(mixing: Mixing, build: Builder) -> None:
    grid = mixing.grid
    x = mixing.shares(build.along(grid.nodes.index), "node_share", np.arange(len(grid.nodes)), True)
    mixing.at_nodes = replace(x, most=grid.max_node_shares) if len(mixing) else x


def add_injections(n: Network, mixing: Mixing, build: Builder) -> Linear:
    """Return the MW that each Injection delivers."""
    grid, table = mixing.grid, mixing.grid.blend.injections
    node, gain = table.node.to_numpy(), port_gain(n, grid.timeline, "Link", "bus1", table.index)
    power = build.of_pypsa("Link-p", table.index) * gain
    volumes = [
        grid.energy[node].kg_per_s(power) * (table.gas.to_numpy() == k) / energy_density
        for k, energy_density in enumerate(grid.gases[node].energy_density)
    ]
    mixing.exchanges.append(Exchange(node, power, volumes, "injection"))
    return power


def add_offtake(n: Network, mixing: Mixing, build: Builder, borders: pd.Index) -> Offtake:
    """Add, once every exchange is known:  injected = offtake · x."""
    grid, nodes, x = mixing.grid, np.arange(len(mixing.grid.nodes)), mixing.at_nodes
    by, at = build.along(grid.nodes.index), np.concatenate([e.node for e in mixing.exchanges])

    def summed(parts: list[Linear]) -> Linear:
        total = Linear.side_by_side(parts).sum_by(at, len(nodes))
        return total.only(np.broadcast_to(grid.blend.blended[:, None], total.labels.shape))

    balance = balance_terms(build, grid.nodes.index)
    supplied = _supplies(n, mixing, build, balance, borders) + negative_loads(n, grid)
    power = summed([exchange.energy for exchange in mixing.exchanges]) + supplied
    injected = [summed([e.injected[k] for e in mixing.exchanges]) for k in range(len(mixing))]
    volume = grid.gases[nodes].volume(grid.energy[nodes].kg_per_s(power), injected)
    mixing.carry(by, "node_offtake", injected, volume, (x, x), nodes, (0, np.inf), marker=x.shares)

    # Shedding spares gas. Beyond the demand, it would bring the mix from nowhere.
    sheds = grid.blend.blended & grid.nodes.index.isin(shedders(n).bus)
    by.constrain("node_shedding", power - balance, ">=", 0.0, sheds)

    # With one gas, the planes around the offtake say all that a limit does to it.
    for name, (factor, limit) in grid.quality.linear_limits(grid.blend.limits, x.most).items():
        row = sum((part * own for part, own in zip(injected, factor, strict=True)), volume * -limit)
        needed = (grid.blend.reaches.sum(axis=0) > 1) | (limit < 0)
        needed = needed & grid.blend.is_limited(name)
        by.constrain(f"node_offtake_{name}", row, "<=", 0.0, needed, relaxing=True)
    return Offtake(volume, injected, supplied)


def _supplies(
    n: Network, mixing: Mixing, build: Builder, balance: Linear, borders: pd.Index
) -> Linear:
    """Return the terms of the nodes' balances that bring the own gas."""
    grid, blend = mixing.grid, mixing.grid.blend
    # By label: the sign that the variable can have, and two nodes at which it is already counted.
    sign, counted = np.zeros(build.model.shape[1] + 1), np.full((2, build.model.shape[1] + 1), -1)
    for component in ("Generator", "Link", "Process"):
        static = frames.users_own(n, component)
        names = static.index[static.filter(regex=r"^bus\d*$").isin([*grid.nodes.index]).any(axis=1)]
        if component == "Generator":
            names = names.difference(shedders(n).index).difference(borders)
        least = grid.timeline.of_component(n, component, "p_min_pu", names).to_numpy()
        sign[build.of_pypsa(f"{component}-p", names).label] = np.where(least < 0, -1.0, 1.0)
    for end, names, node in (
        (0, blend.links.index, blend.links.node0),
        (1, blend.links.index, blend.links.node1),
        (1, blend.injections.index, blend.injections.node),
    ):
        counted[end, build.of_pypsa("Link-p", names).label] = node.to_numpy()
    here = (counted[:, balance.labels] == np.arange(len(grid.nodes))[:, None]).any(axis=0)
    return balance.only((balance.coefficients * sign[balance.labels] > 0) & ~here)


def limit_quality(mixing: Mixing, build: Builder) -> dict[str, np.ndarray]:
    """Add the limits on each node's mix, and return their labels. `Quality` explains y, u, q and ω.

    Σ y ≤ admixture_max
    1 + u ≥ heating_value_min, over that of the own gas
    ω_min·(1 + q) ≤ (1 + u)² ≤ ω_max·(1 + q)

    Each side is multiplied by the moles in a volume, or by their square, to be one in the shares.
    """
    grid, x, quality, blend = mixing.grid, mixing.at_nodes, mixing.grid.quality, mixing.grid.blend
    by, nodes, rows = build.along(grid.nodes.index), np.arange(len(grid.nodes)), {}

    def weighted(parts: ByGas, factors: np.ndarray) -> Linear:
        first, *rest = (part * factor for part, factor in zip(parts, factors, strict=True))
        return sum(rest, first)

    linear = quality.linear_limits(
        blend.limits, np.broadcast_to(blend.reaches[:, None], x.most.shape)
    )
    for name in ("admixture_max", "heating_value_min"):
        factor, limit = linear[name]
        left = weighted(x.shares, factor)
        rows[name] = by.constrain(f"node_{name}", left, "<=", limit, blend.is_limited(name))

    def times(name: str, left: np.ndarray, right: np.ndarray) -> Linear:
        """Return (1 + Σ left·x)·(1 + Σ right·x)."""
        limited = blend.is_limited("wobbe_min") | blend.is_limited("wobbe_max")
        parts = mixing.parts(by, name, nodes, limited & (np.abs(left) > 1e-9).any(axis=0), "share")
        whole = weighted(x.shares, left)
        mixing.carry(by, name, parts, whole, (x, x), nodes, mix_range(left, x.most), "share")
        return 1.0 + weighted(x.shares, left + right) + weighted(parts, right)

    energy, mass = (quality.moles * (1 + v) - 1 for v in (quality.richer, quality.heavier))
    square = times("node_wobbe", energy, energy)
    density = times("node_density", quality.moles - 1, mass)
    for name, sign in (("wobbe_min", ">="), ("wobbe_max", "<=")):
        limited = blend.is_limited(name)
        right = density * quality.wobbe_limit(np.where(limited, blend.limits[name], 0.0))
        rows[name] = by.constrain(f"node_{name}", square, sign, right, limited)
    return rows
