"""Gas that is taken out of linepack counts in PyPSA's global limits, as that of a Store does."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.components.attributes import LINEPACK
from pypsa_gas.components.stored import frames
from pypsa_gas.model.builder import Builder
from pypsa_gas.model.corridors import CorridorModel
from pypsa_gas.model.history import History
from pypsa_gas.model.linear import Linear
from pypsa_gas.model.pypsa_rows import add_to_total
from pypsa_gas.patches import uses_periods

if TYPE_CHECKING:
    from pypsa import Network


def count_linepack(
    n: Network, build: Builder, grid: Grid, history: History, corridors: CorridorModel | None
) -> None:
    """Add Σ Δt·(linepack's discharge), times its fluid's share, to each limit that counts it."""
    limits = frames.first_scenario(n.components["GlobalConstraint"].static)
    limits = limits[limits.type.isin(["primary_energy", "operational_limit"])]
    if limits.empty or history.start == "cyclic" or history.refilled or history.model == "steady":
        return
    owners, carriers = (grid.pipes, grid.corridors), n.components["Carrier"].static
    discharge = build.of_pypsa("Store-p", grid.pipes.names + LINEPACK)
    if corridors is not None:
        discharge = Linear.side_by_side([discharge, corridors.discharge])
    fluid = grid.nodes.carrier.to_numpy()[np.concatenate([own.node0 for own in owners])]
    for name, limit in limits.iterrows():
        if limit.type == "primary_energy":
            share = (
                frames.first_scenario(carriers)[limit.carrier_attribute].reindex(fluid).to_numpy()
            )
        else:
            share = fluid == limit.carrier_attribute
        weights = _hours(n, grid, limit.investment_period)[:, None] * np.nan_to_num(share)
        if weights.any():
            add_to_total(
                build, f"GlobalConstraint-{name}", discharge * weights, limit.sense, limit.constant
            )


def _hours(n: Network, grid: Grid, period: float) -> np.ndarray:
    timeline = grid.timeline
    if not uses_periods(n):
        return timeline.hours
    periods = np.resize(timeline.snapshots.get_level_values(0).to_numpy(), len(timeline))
    years = n.investment_period_weightings.years[periods].to_numpy()
    return timeline.hours * years * (pd.isna(period) | (periods == period))
