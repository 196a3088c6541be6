"""A blend's equations beside those of the pipes and switches, and the mix in a solution."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pypsa_gas.features.blends.composition import Mix
from pypsa_gas.features.blends.equations.burners import Burners, add_burners
from pypsa_gas.features.blends.equations.links import through_borders, through_links
from pypsa_gas.features.blends.equations.mixing import ByGas, Mixing
from pypsa_gas.features.blends.equations.nodes import (
    Offtake,
    add_injections,
    add_offtake,
    limit_quality,
)
from pypsa_gas.features.blends.equations.resting import with_standing_gas
from pypsa_gas.features.blends.equations.tanks import Tanks, add_tanks
from pypsa_gas.features.pipes.equations import Pipes
from pypsa_gas.model.builder import Builder
from pypsa_gas.model.emissions import count_tanks
from pypsa_gas.model.history import History
from pypsa_gas.model.linear import Linear

if TYPE_CHECKING:
    from pypsa import Network

# A volume below this share of the typical flow is a solver's noise, and has no mix.
NOISE = 1e-6


@dataclass(frozen=True)
class BlendModel:
    mixing: Mixing
    delivered: Linear  # MW, by injection
    offtake: Offtake | None = None  # None if only the nodes' own gas is injected
    tanks: tuple[Tanks, ...] = ()
    limit_rows: dict[str, np.ndarray] | None = None
    burners: Burners | None = None
    tracked: bool = False  # whether the method solves the mixing equations

    def mix(
        self,
        solution: np.ndarray,
        pipes: Pipes,
        steady: bool,
        typical: np.ndarray,
        states: dict[str, np.ndarray],
    ) -> Mix:
        """Return the composition in a solution.

        `typical` is the flow of each node's island, and `states` are those of the switches.
        """
        grid, inside = self.mixing.grid, pipes.injected
        noise = NOISE * typical[grid.node_of]

        def values(parts: ByGas, like: Linear) -> np.ndarray:
            return np.reshape([part.value(solution) for part in parts], (len(parts), *like.shape))

        def shares(parts: ByGas, whole: Linear, least: np.ndarray | float = 0.0) -> np.ndarray:
            total = whole.value(solution)
            total = np.where(np.abs(total) > least, total, np.nan)
            return np.clip(values(parts, whole) / total, 0.0, 1.0)

        flowing = shares(inside.flow, pipes.flow, noise[grid.segments.i])
        in_segments = shares(inside.stored_pressure, pipes.packing)
        holds = (grid.segments.capacity > 0) & (self.tracked or not steady) | grid.closed
        at_nodes = np.zeros((0, len(grid.timeline), len(grid.nodes)))
        if self.offtake is not None and self.tracked:
            at_nodes = values(self.mixing.at_nodes.shares, self.offtake.volume).clip(0, 1).round(12)
        elif self.offtake is not None:
            served = shares(self.offtake.injected, self.offtake.volume, noise[: len(grid.nodes)])
            at_nodes = np.where(grid.blend.reaches[:, None], served, 0.0)
        in_tanks = np.zeros((2, len(self.mixing), len(grid.timeline), len(grid.blend.tanks)))
        for tanks in self.tanks:
            least = noise[tanks.table.node]
            own = grid.blend.tanks.index.get_indexer(tanks.table.index)
            in_tanks[0][..., own] = shares(tanks.held_before, tanks.level_before, least)
            in_tanks[1][..., own] = shares(tanks.held, tanks.level, least)
        opening, closing = np.nan_to_num(in_tanks)
        mix = Mix(
            at_nodes,
            np.nan_to_num(np.where(holds, in_segments, flowing)),
            opening,
            closing,
            pipes.flow.value(solution),
            self.delivered.value(solution),
            self.tracked or not len(self.mixing),
        )
        if self.offtake is None or not self.tracked:
            return mix
        nodes = np.arange(len(grid.nodes))
        passing = np.abs(self.offtake.volume.value(solution))
        for exchange in self.mixing.exchanges:
            kg_per_s = grid.energy[exchange.node].kg_per_s(exchange.energy.value(solution))
            np.add.at(passing.T, exchange.node, np.abs(kg_per_s).T)
        stands = steady & grid.active & (np.abs(mix.volume) <= noise[grid.segments.i])
        resting = np.hstack([(passing <= noise[nodes]) & grid.blend.blended, stands])
        return with_standing_gas(mix, grid, resting, states)


def add_blend(
    n: Network, mixing: Mixing, build: Builder, history: History, tracked: bool
) -> BlendModel | None:
    """Add what is left once the pipes, switches and drives are in the model."""
    if not len(mixing.grid.blend.injections):
        return None
    delivered = add_injections(n, mixing, build)
    if not len(mixing):
        return BlendModel(mixing, delivered)
    through_links(n, mixing, build)
    tanks = add_tanks(n, mixing, build, history)
    for own in tanks:
        count_tanks(n, build, mixing.grid, own)
    offtake = add_offtake(n, mixing, build, through_borders(n, mixing, build))
    burners = add_burners(n, mixing, build, offtake)
    limit_rows = limit_quality(mixing, build)
    return BlendModel(mixing, delivered, offtake, tuple(tanks), limit_rows, burners, tracked)
