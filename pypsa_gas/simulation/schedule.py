"""Everything that a simulation takes as given."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pypsa_gas.components.arrays.friction import FrictionFactors, compressibility_terms
from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.simulation.injections import Injections, read_injections, values_of
from pypsa_gas.simulation.medium import Medium
from pypsa_gas.simulation.settings import Settings, read_settings
from pypsa_gas.simulation.tanks import Tanks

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

    @classmethod
    def of(
        cls, n: Network, grid: Grid, friction: str, replay: bool = False, assume: bool = False
    ) -> Schedule:
        """Read the schedule from a network. With `replay`, the dispatch overrides set points."""
        grid = replace(grid, friction=friction)
        used = values_of(n, grid, "Link", "working_pressure_opt", grid.elements)[0]
        if friction != "constant":
            grid = grid.at_working_pressure(np.where(np.isnan(used), grid.working_pressure, used))
        inner = [(0, 0), (0, len(grid.node_of) - len(grid.nodes))]
        solved = values_of(n, grid, "Bus", "pressure", grid.nodes.index)
        # A hub has no pressure, so any will do.
        solved = np.where(grid.is_hub, grid.p_max[:, : len(grid.nodes)], solved)
        injections = read_injections(n, grid, dispatch_first=replay)
        return cls(
            grid,
            FrictionFactors.of(grid, friction),
            injections,
            read_settings(n, grid, solved, assume),
            np.pad(injections.by_node(), inner),
            np.pad(solved, inner, constant_values=np.nan),
            Tanks.of(n, grid, injections),
        )

    @cached_property
    def own_gas(self) -> Medium:
        grid, switches = self.grid, len(self.settings.node0)
        return Medium.own_gas(
            len(grid.segments), len(grid.node_of), switches, len(grid.blend.links)
        )

    @cached_property
    def fixed(self) -> np.ndarray:
        """The set pressure of each point, or NaN where there is none. Equal limits also set it."""
        low, high = self.grid.pressure_range
        is_node = np.arange(low.shape[1]) < len(self.grid.nodes)
        return np.where((low == high) & is_node, low, np.nan)

    @cached_property
    def compressibility(self) -> np.ndarray:
        """The parabola of each segment's Z over that at its working pressure."""
        constant = self.grid.friction == "constant"
        return np.array([1.0, 0.0, 0.0]) if constant else compressibility_terms(self.grid)

    @cached_property
    def anchor_order(self) -> np.ndarray:
        """The points in order of how well they suit to hold a pressure: largest supplies first."""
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
