"""A copy of a network on other time steps."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from pypsa_gas.components.timeline import Timeline
from pypsa_gas.components.transport import refresh_transport
from pypsa_gas.errors import GasError
from pypsa_gas.patches import copy_without_model, quiet_pypsa
from pypsa_gas.solve.write import clear_solution

if TYPE_CHECKING:
    from pypsa import Network


def step_hours(step: Any) -> float:
    try:
        hours = pd.Timedelta(step).total_seconds() / 3600
    except (TypeError, ValueError):
        hours = 0.0
    if not hours >= 1 / 3600:
        raise GasError(f"step is {step!r}. Give a time with its unit, such as '15min' or '1h'.")
    return hours


def resampled(n: Network, step: Any) -> Network:
    """Series are averaged over each new step, and a switch keeps its state at the step's start.

    Ramp limits and minimum up and down times, which PyPSA counts in snapshots, keep their
    meaning in hours.
    """
    if n.has_periods:
        raise GasError("steps cannot be changed for investment periods. Leave steps out.")
    hours, old = step_hours(step), n.snapshot_weightings["stores"].to_numpy(dtype=float)
    count = old.sum() / hours
    if not np.isclose(count, round(count)):
        raise GasError(
            f"step {step!r} does not divide the horizon of {old.sum():g} h. Choose one that does."
        )
    overlap = _overlap(np.append(0, np.cumsum(old)), hours * np.arange(round(count) + 1))
    at_start = overlap.indices[overlap.indptr[:-1]]

    new = copy_without_model(n)
    clear_solution(new, Timeline.of(new))
    series = [
        (c, name, frame)
        for c in new.components
        for name, frame in c.dynamic.items()
        if not frame.empty
    ]
    snapshots = pd.RangeIndex(round(count))
    if isinstance(n.snapshots, pd.DatetimeIndex):
        snapshots = pd.date_range(n.snapshots[0], periods=round(count), freq=pd.Timedelta(step))
    with quiet_pypsa():
        new.set_snapshots(snapshots)
    weights = n.snapshot_weightings
    new.snapshot_weightings = pd.DataFrame(
        overlap @ (weights.to_numpy(dtype=float) / old[:, None]), new.snapshots, weights.columns
    )
    for c, name, frame in series:
        values = frame.to_numpy(dtype=float)
        values = values[at_start] if name == "state" else overlap @ values / hours
        c.dynamic[name] = pd.DataFrame(values, new.snapshots, frame.columns)
    _rescale_per_snapshot(new, hours / old.mean())
    refresh_transport(new)
    return new


def _overlap(old_edges: np.ndarray, new_edges: np.ndarray) -> sparse.csr_array:
    """New steps by old: the hours that they share."""
    edges = np.unique(np.round(np.append(old_edges, new_edges), 9))
    middle = (edges[1:] + edges[:-1]) / 2
    where = [np.clip(np.searchsorted(e, middle) - 1, 0, len(e) - 2) for e in (new_edges, old_edges)]
    return sparse.csr_array((np.diff(edges), tuple(where)))


def _rescale_per_snapshot(n: Network, longer: float) -> None:
    for c in n.components:
        for name in c.static.columns.intersection(["ramp_limit_up", "ramp_limit_down"]):
            c.static[name] = c.static[name] * longer
            if name in c.dynamic:
                c.dynamic[name] = c.dynamic[name] * longer
        counted = ["min_up_time", "min_down_time", "up_time_before", "down_time_before"]
        for name in c.static.columns.intersection(counted):
            c.static[name] = np.ceil(c.static[name] / longer - 1e-9).astype(int)
