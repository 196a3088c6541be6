"""The storage at blended nodes in a simulation: how much each holds as a step begins."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.features.blends.arrays import LEVEL
from pypsa_gas.features.blends.gases import Gases
from pypsa_gas.simulation.injections import Injections

if TYPE_CHECKING:
    from pypsa import Network


@dataclass(frozen=True)
class Tanks:
    """The levels and flows of the storage at blended nodes, as steps by tanks.

    Energy is in the kg of the own gas that hold as much.
    """

    node: np.ndarray
    level: np.ndarray  # before the step's charge or discharge, but with its inflow
    inflow: np.ndarray
    charge: np.ndarray  # kg/s

    @classmethod
    def of(
        cls, n: Network, grid: Grid, injections: Injections, levels: np.ndarray | None = None
    ) -> Tanks:
        """Read the tanks from a network.

        The `levels` in MWh are by default the solved ones. Without those, they are summed up from
        the flows.
        """
        table, timeline = grid.blend.tanks, grid.timeline
        solved, initial, inflow = np.zeros((3, len(timeline), len(table)))
        if table.empty:
            return cls(np.empty(0, dtype=int), solved, inflow, inflow)
        for component, at in table.groupby("component").indices.items():
            names, level = pd.Index(table.name.iloc[at]), LEVEL[component]
            for values, attribute in (
                (solved, level),
                (initial, f"{level}_initial"),
                (inflow, "inflow"),
            ):
                values[:, at] = timeline.of_component(n, component, attribute, names)
        solved = solved if levels is None else levels
        node, ports = table.node.to_numpy(), injections.ports.query("tank >= 0").sort_values("tank")
        energy, inflow = grid.energy[node], np.nan_to_num(inflow) * timeline.hours[:, None]
        charge = np.zeros(solved.shape)
        charge[:, ports.tank] = -injections.flow[:, ports.index] * timeline.seconds
        gain = pd.DataFrame(charge + energy.kg(inflow))
        summed = energy.kg(initial) + gain.groupby(timeline.chain).cumsum()
        # A replay may cut a snapshot into several steps. The solved level is that after the last.
        snapshot = np.cumsum(
            timeline.first | (np.diff(np.resize(timeline.rows, len(timeline)), prepend=-1) != 0)
        )
        later = gain.groupby(snapshot).transform("sum") - gain.groupby(snapshot).cumsum()
        after = np.where(np.isnan(solved), summed, energy.kg(solved) - later)
        return cls(
            node, np.maximum(after - charge, 0.0), energy.kg(inflow), charge / timeline.seconds
        )

    def before(
        self, step: int, elapsed: float, shares: np.ndarray, gases: Gases
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the shares and the volume in each tank so many seconds into a snapshot.

        Its inflow joins them as it begins.
        """
        level = np.maximum(self.level[step] + self.charge[step] * elapsed, 0.0)
        inflow = np.minimum(self.inflow[step], level) * (elapsed == 0)
        kept = (level - inflow) / gases.energy(1.0, shares)
        return shares * np.where(
            inflow > 0, kept / np.maximum(kept + inflow, 1e-300), 1.0
        ), kept + inflow
