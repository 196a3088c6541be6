"""What passes gas on at once, with the mix of the node that it comes from."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.arcs import Arcs
from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.modes import Mode
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.ports import port_directions, port_gain
from pypsa_gas.features.blends.equations.mixing import ByGas, Exchange, Mixing, Side
from pypsa_gas.features.blends.gases import mix_range
from pypsa_gas.model.builder import Builder
from pypsa_gas.model.linear import Linear

if TYPE_CHECKING:
    from pypsa import Network


def through_switches(
    mixing: Mixing,
    build: Builder,
    name: str,
    arcs: Arcs,
    power: Linear,
    modes: Sequence[tuple[Mode, np.ndarray, Linear]],
    widest: np.ndarray,
) -> ByGas:
    """Return the injected gases in the MW of one Link of each switch.

    `modes` are those that the Link carries, each with where it is allowed and its binary.
    """
    if not len(mixing):
        return []
    grid, x, free = mixing.grid, mixing.at_nodes, np.any([z.exists for *_, z in modes], axis=0)
    injected = mixing.parts(build, f"{name}_injected", arcs.node0, power.exists, "flow")
    volume = grid.gases[arcs.node0].volume(grid.energy[arcs.node0].kg_per_s(power), injected)
    limits, directions = [], []
    for side, sign in (("flow_max", 1.0), ("flow_min", -1.0)):
        mass = np.array([np.where(ok, sign * getattr(mode, side), 0.0) for mode, ok, _ in modes])
        mass = np.where(free & (mass == np.inf), widest, np.maximum(mass, 0.0))
        most = mass / grid.density_range[0][arcs.node0]
        limits.append(sign * np.max(most, axis=0))
        first, *rest = (z * (own > 0) for (*_, z), own in zip(modes, most, strict=True))
        directions.append(sum(rest, first))
        # No gas gets through in a mode that allows no flow this way.
        room = sum(z * np.where(free, own, 0.0) for (*_, z), own in zip(modes, most, strict=True))
        shares = grid.max_held_shares[:, arcs.node0]
        rows = [sign * part - room * share for part, share in zip(injected, shares, strict=True)]
        where = mixing.present(arcs.node0, free & power.exists)
        mixing.constrain(build, f"{name}_injected_{side}", rows, "<=", where, relaxing=True)
    sides, (high, low) = (x[arcs.node0], x[arcs.node1]), limits
    ways = directions[0], directions[1]
    mixed = mixing.well_mixed(build, name, injected, volume, arcs.node0)
    mixing.carry(build, name, mixed, volume, sides, arcs.node0, (low, high), directions=ways)
    mixing.exchanges += [
        Exchange(arcs.node0, -power, [-part for part in injected]),
        Exchange(arcs.node1, power, injected),
    ]
    return injected


def through_links(n: Network, mixing: Mixing, build: Builder) -> None:
    """Add the user's Links between two nodes, which deliver their `efficiency` of each gas."""
    grid, links, x = mixing.grid, mixing.grid.blend.links, mixing.at_nodes
    node0, node1 = links.node0.to_numpy(), links.node1.to_numpy()
    power = build.of_pypsa("Link-p", links.index)
    limits = _dispatch_range(n, grid.timeline, "Link", links.index)
    injected = _leaving(
        mixing, build.along(links.index), "plain_link", node0, power, x[node1], limits, "link_end"
    )
    gain = port_gain(n, grid.timeline, "Link", "bus1", links.index)
    mixing.exchanges.append(
        Exchange(node1, power * gain, [part * gain for part in injected], "link_end")
    )


def through_borders(n: Network, mixing: Mixing, build: Builder) -> pd.Index:
    """Add the two-way Generators, which take the mix and give the own gas, and name them."""
    grid, generators = mixing.grid, frames.users_own(n, "Generator")
    generators = generators[generators.bus.isin(grid.nodes.index[grid.blend.blended])]
    feeds, draws = port_directions(n, grid.timeline, "Generator", "bus", generators.index)
    generators = generators[(feeds & draws).any(axis=0)]
    names, sign = generators.index, generators.sign.to_numpy()
    node, power = grid.nodes.index.get_indexer(generators.bus), build.of_pypsa("Generator-p", names)
    low, high = np.sort(_dispatch_range(n, grid.timeline, "Generator", names) * -sign, axis=0)
    own_gas = Side([power * 0.0] * len(mixing), np.zeros(1))
    _leaving(
        mixing, build.along(names), "border", node, power * -sign, own_gas, (low, high), "border"
    )
    return names


def _leaving(
    mixing: Mixing,
    by: Builder,
    name: str,
    node: np.ndarray,
    power: Linear,
    other: Side,
    limits: Sequence[np.ndarray] | np.ndarray,
    role: str,
) -> ByGas:
    """Return the injected gases in the MW that leave each node for the `other` side."""
    grid = mixing.grid
    gases, energy = grid.gases[node], grid.energy[node]
    leanest = 1 + mix_range(gases.energy_density - 1, grid.max_held_shares[:, node])[0]
    low, high = (energy.kg_per_s(limit) / leanest for limit in limits)
    injected = mixing.parts(by, f"{name}_injected", node, power.exists, "flow")
    volume = gases.volume(energy.kg_per_s(power), injected)
    mixing.carry(by, name, injected, volume, (mixing.at_nodes[node], other), node, (low, high))
    mixing.exchanges.append(Exchange(node, -power, [-part for part in injected], role))
    return injected


def _dispatch_range(n: Network, timeline: Timeline, component: str, names: pd.Index) -> np.ndarray:
    """Return the least and the most `p`."""

    def read(attribute: str) -> np.ndarray:
        return timeline.of_component(n, component, attribute, names).to_numpy()

    size = np.where(read("p_nom_extendable") > 0, read("p_nom_max"), read("p_nom"))
    shares = np.array([read("p_min_pu"), read("p_max_pu")])
    return shares * np.where(shares == 0, 0.0, size)
