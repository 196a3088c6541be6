"""Carrying time series, and whole networks, to other snapshots."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.timeline import Timeline, step_seconds
from pypsa_gas.components.stored.record import clear_solution
from pypsa_gas.components.stored.transport import refresh_transport
from pypsa_gas.errors import GasError
from pypsa_gas.integrate.extra import is_state
from pypsa_gas.patches import copy_without_model, quiet_pypsa

if TYPE_CHECKING:
    from pypsa import Network

HOUR = pd.Timedelta(hours=1)


class Resampler:
    """A function that resamples time series from one network's snapshots to another's.

    It repeats the source's horizon if that is too short.
    """

    def __init__(self, source: Network, target: Network, by_date: bool = True) -> None:
        """Line up the horizons. Unless `by_date`, steps follow each other by weighting alone."""
        self.snapshots = target.snapshots
        self.same = source.snapshots.equals(target.snapshots)
        self._edges = np.append(0.0, source.snapshot_weightings["stores"].cumsum())
        self._hours = target.snapshot_weightings["stores"].to_numpy(dtype=float)
        self._starts = np.cumsum(self._hours) - self._hours
        theirs, ours = (n.snapshots.get_level_values(-1) for n in (source, target))
        if by_date and isinstance(theirs, pd.DatetimeIndex) and isinstance(ours, pd.DatetimeIndex):
            if theirs.is_monotonic_increasing and theirs.is_unique:
                last = self._edges[-1] - self._edges[-2]
                starts = ((theirs - theirs[0]) / HOUR).to_numpy()
                self._edges = np.append(starts, starts[-1] + last)
            # On other dates, the time of day still lines up.
            apart = ours[0] < theirs[0].normalize() or ours[0] >= theirs[0] + self._edges[-1] * HOUR
            shift = ours[0].normalize() - theirs[0].normalize() if apart else 0 * HOUR
            self._starts = ((ours - shift - theirs[0]) / HOUR).to_numpy()
        ends = self._starts + self._hours
        self.repeats = self._starts.min() < 0 or ends.max() > self._edges[-1] + 1e-9

    def __call__(self, frame: pd.DataFrame, average: bool) -> pd.DataFrame:
        """Return each step's mean, or its first value if `average` is off or there is no mean."""
        values = frame.to_numpy(dtype=float)
        if not self.same:
            first = values[self._row(self._starts)]
            finite = np.where(np.isfinite(values), values, 0.0)
            mean, undefined = self._mean(finite), self._mean(1.0 * ~np.isfinite(values)) > 1e-9
            # Rounding must not take a mean past a limit that the values keep.
            mean = mean.clip(finite.min(axis=0), finite.max(axis=0))
            values = np.where(average & ~undefined, mean, first)
        return pd.DataFrame(values, index=self.snapshots, columns=frame.columns)

    def _mean(self, values: np.ndarray) -> np.ndarray:
        """Return the mean of the source's values over each step of the target."""
        total = self._integral(values, self._starts + self._hours)
        return (total - self._integral(values, self._starts)) / self._hours[:, None]

    def _row(self, hours: np.ndarray) -> np.ndarray:
        """Return the source's row at each of these hours from its start."""
        return np.searchsorted(self._edges, (hours + 1e-9) % self._edges[-1], side="right") - 1

    def _integral(self, values: np.ndarray, hours: np.ndarray) -> np.ndarray:
        """Return the integral of the source's values from its start to each of these hours."""
        areas = values * np.diff(self._edges)[:, None]
        before, row = areas.cumsum(axis=0) - areas, self._row(hours)
        rounds = (hours + 1e-9) // self._edges[-1]
        within = hours - rounds * self._edges[-1] - self._edges[row]
        return rounds[:, None] * areas.sum(axis=0) + before[row] + within[:, None] * values[row]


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
    """Rescale ramp limits and up and down times for snapshots that are so many times `longer`."""
    for c in n.components:
        for name in c.static.columns.intersection(["ramp_limit_up", "ramp_limit_down"]):
            c.static[name] = c.static[name] * longer
            if name in c.dynamic:
                c.dynamic[name] = c.dynamic[name] * longer
        counted = ["min_up_time", "min_down_time", "up_time_before", "down_time_before"]
        for name in c.static.columns.intersection(counted):
            c.static[name] = np.ceil(c.static[name] / longer - 1e-9).astype(int)
