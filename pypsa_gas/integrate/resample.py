"""A copy of a network on other time steps."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_gas.components.record import clear_solution
from pypsa_gas.components.timeline import Timeline, step_seconds
from pypsa_gas.components.transport import refresh_transport
from pypsa_gas.errors import GasError
from pypsa_gas.integrate.align import Resampler
from pypsa_gas.integrate.extra import is_state
from pypsa_gas.patches import copy_without_model, quiet_pypsa

if TYPE_CHECKING:
    from pypsa import Network


def resampled(n: Network, step: Any) -> Network:
    """Return a copy of the network whose snapshots are `step` long.

    Series are averaged over each new step, and a switch keeps its state at the step's start. Ramp
    limits and minimum up and down times, which PyPSA counts in snapshots, keep their meaning in
    hours.
    """
    if n.has_periods:
        raise GasError("steps cannot be changed for investment periods. Leave steps out.")
    hours, old = step_seconds(step) / 3600, n.snapshot_weightings["stores"].to_numpy(dtype=float)
    count = old.sum() / hours
    if not np.isclose(count, round(count)):
        raise GasError(
            f"step {step!r} does not divide the horizon of {old.sum():g} h. Choose one that does."
        )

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
        snapshots = pd.date_range(
            n.snapshots[0], periods=round(count), freq=pd.Timedelta(seconds=step_seconds(step))
        )
    with quiet_pypsa():
        new.set_snapshots(snapshots)
    new.snapshot_weightings = new.snapshot_weightings.assign(stores=hours)
    resample = Resampler(n, new, by_date=False)
    per_hour = resample(n.snapshot_weightings.div(old, axis=0), average=True)
    new.snapshot_weightings = (per_hour * hours).assign(stores=hours)
    for c, name, frame in series:
        c.dynamic[name] = resample(frame, average=not is_state(c.name, name))
    _rescale_per_snapshot(new, hours / old.mean())
    refresh_transport(new)
    return new


def _rescale_per_snapshot(n: Network, longer: float) -> None:
    for c in n.components:
        for name in c.static.columns.intersection(["ramp_limit_up", "ramp_limit_down"]):
            c.static[name] = c.static[name] * longer
            if name in c.dynamic:
                c.dynamic[name] = c.dynamic[name] * longer
        counted = ["min_up_time", "min_down_time", "up_time_before", "down_time_before"]
        for name in c.static.columns.intersection(counted):
            c.static[name] = np.ceil(c.static[name] / longer - 1e-9).astype(int)
