"""Gas that is taken out of linepack counts in PyPSA's global limits, as that of a Store does."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components import frames
from pypsa_gas.components.attributes import LINEPACK
from pypsa_gas.components.grid import Grid
from pypsa_gas.model.builder import Builder
from pypsa_gas.model.history import History
from pypsa_gas.patches import uses_periods

if TYPE_CHECKING:
    from pypsa import Network


def count_linepack(n: Network, build: Builder, grid: Grid, history: History) -> None:
    """Add Σ Δt·(the Store's discharge), times its fluid's share, to each limit that counts it."""
    limits = frames.first_scenario(n.components["GlobalConstraint"].static)
    limits = limits[limits.type.isin(["primary_energy", "operational_limit"])]
    if limits.empty or history.start == "cyclic" or history.model == "steady":
        return
    owners, carriers = (grid.pipes, grid.corridors), n.components["Carrier"].static
    stores = owners[0].names.append(owners[1].names) + LINEPACK
    fluid = grid.nodes.carrier.to_numpy()[np.concatenate([own.node0 for own in owners])]
    for name, limit in limits.iterrows():
        if limit.type == "primary_energy":
            share = frames.first_scenario(carriers)[limit.carrier_attribute][fluid].to_numpy()
        else:
            share = fluid == limit.carrier_attribute
        weights = _hours(n, grid, limit.investment_period)[:, None] * np.nan_to_num(share)
        if weights.any():
            taken = build.of_pypsa("Store-p", stores) * weights
            build.add_to_total(f"GlobalConstraint-{name}", taken, limit.sense, limit.constant)


def _hours(n: Network, grid: Grid, period: float) -> np.ndarray:
    timeline = grid.timeline
    if not uses_periods(n):
        return timeline.hours
    periods = np.resize(timeline.snapshots.get_level_values(0).to_numpy(), len(timeline))
    years = n.investment_period_weightings.years[periods].to_numpy()
    return timeline.hours * years * (pd.isna(period) | (periods == period))
