"""Everything that a simulation takes as given."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.features.blends.simulation.tanks import Tanks
from pypsa_gas.features.pipes.friction_factors import FrictionFactors
from pypsa_gas.simulation.injections import Injections, read_injections, values_of
from pypsa_gas.simulation.medium import BlendCorrections
from pypsa_gas.simulation.settings import Settings, Solved, read_settings

if TYPE_CHECKING:
    from pypsa import Network


@dataclass(frozen=True)
class Schedule:
    """The given inputs of a simulation. Arrays are steps by points."""

    grid: Grid
    friction: FrictionFactors
    injections: Injections
    settings: Settings
    injection: np.ndarray  # kg/s
    solved: np.ndarray  # bar in the solution that the network holds, or NaN
    tanks: Tanks
    # By step and node, the bar below which an offtake gives way, so that the run can go on.
    floor: np.ndarray | None = None

    @classmethod
    def of(
        cls, n: Network, grid: Grid, friction: str, replay: bool = False, assume: bool = False
    ) -> Schedule:
        """Read the schedule from a network. With `replay`, the dispatch overrides set points."""
        grid = replace(grid, friction=friction)
        solved = values_of(n, grid, "Bus", "pressure", grid.nodes.index)
        injections = read_injections(n, grid, dispatch_first=replay)
        outputs = partial(values_of, n, grid, "Link")
        return cls.given(grid, injections, solved, outputs, Tanks.of(n, grid, injections), assume)

    @classmethod
    def given(
        cls,
        grid: Grid,
        injections: Injections,
        solved: np.ndarray,
        outputs: Solved,
        tanks: Tanks,
        assume: bool = False,
    ) -> Schedule:
        """Return the schedule of given injections and a solution.

        `solved` holds the nodes' solved pressures, and `outputs` the rest of a solution.
        """
        # A hub has no pressure, so any will do.
        solved = np.where(grid.is_hub, grid.p_max[:, : len(grid.nodes)], solved)
        settings = read_settings(grid, solved, outputs, assume)
        schedule = cls(
            grid,
            FrictionFactors.of(grid),
            injections,
            settings,
            injections.by_node(),
            solved,
            tanks,
        )
        return schedule.on(grid)

    def on(self, grid: Grid) -> Schedule:
        """Return the same schedule on other segments."""
        nodes = len(grid.nodes)
        inner = [(0, 0), (0, len(grid.node_of) - nodes)]
        return replace(
            self,
            grid=grid,
            friction=self.friction if grid is self.grid else FrictionFactors.of(grid),
            injection=np.pad(self.injection[:, :nodes], inner),
            solved=np.pad(self.solved[:, :nodes], inner, constant_values=np.nan),
        )

    @cached_property
    def own_gas(self) -> BlendCorrections:
        """The corrections for a network without a blend, which are all zero."""
        grid, switches = self.grid, len(self.settings.node0)
        return BlendCorrections.own_gas(
            len(grid.segments), len(grid.node_of), switches, len(grid.blend.links)
        )

    @cached_property
    def fixed(self) -> np.ndarray:
        """The set pressure of each point, or NaN where there is none. Equal limits also set it."""
        low, high = self.grid.pressure_range
        is_node = np.arange(low.shape[1]) < len(self.grid.nodes)
        return np.where((low == high) & is_node, low, np.nan)

    @cached_property
    def slack_order(self) -> np.ndarray:
        """The points in order of preference as slack nodes: the largest supplies first."""
        return np.argsort(-np.maximum(self.injection, 0.0).sum(axis=0), kind="stable")

    def guess(self, step: int) -> np.ndarray:
        """Return the pressures from which to start when there is no earlier step."""
        grid = self.grid
        fixed, island = self.fixed[step], grid.island[grid.node_of]
        level = np.full(island.max() + 1, np.nan)
        np.fmax.at(level, island, fixed)
        low, high = grid.p_min[step], grid.p_max[step]
        guess = np.where(np.isnan(level[island]), (low + high) / 2, level[island].clip(low, high))
        solved = self.solved[step, grid.node_of]
        return np.where(np.isnan(solved), guess, solved)
