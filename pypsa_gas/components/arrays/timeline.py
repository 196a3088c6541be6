"""The steps of a solve: snapshots, once for each scenario."""

from __future__ import annotations

import datetime
import warnings
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_gas.components.attributes import host
from pypsa_gas.components.stored import frames
from pypsa_gas.errors import GasError, GasWarning, listed
from pypsa_gas.physics.constants import SECONDS_PER_HOUR

if TYPE_CHECKING:
    from pypsa import Network


@dataclass(frozen=True)
class Timeline:
    """The steps of a solve, which run through all snapshots of one scenario before the next.

    A chain is a run of steps through which linepack is carried: one investment period of one
    scenario.
    """

    snapshots: pd.Index
    scenarios: pd.Index | None
    rows: np.ndarray  # position of each snapshot in the network's
    hours: np.ndarray
    first: np.ndarray  # whether a step opens a chain
    # With scenarios that share a past: by step, the one whose decisions it takes, which may be
    # itself, and by chain, the one with whose first state it begins.
    leader: np.ndarray | None = None
    begins_as: np.ndarray | None = None

    @classmethod
    def of(cls, n: Network, snapshots: Any = None) -> Timeline:
        rows = _rows(n, snapshots)
        chosen = n.snapshots[rows]
        chosen.name = "snapshot"
        hours = n.snapshot_weightings["stores"].to_numpy(dtype=float)[rows]
        if (wrong := ~(np.isfinite(hours) & (hours > 0))).any():
            raise GasError(
                f"Snapshot {chosen[wrong][0]}: snapshot_weightings.stores is {hours[wrong][0]:g}. "
                "It is the length of the step in hours, so give a number above 0."
            )
        first = np.arange(len(rows)) == 0
        if isinstance(chosen, pd.MultiIndex):
            period = chosen.get_level_values(0).to_numpy()
            first[1:] = period[1:] != period[:-1]
        scenarios = n.scenarios if n.has_scenarios else None
        repeats = 1 if scenarios is None else len(scenarios)
        return cls(chosen, scenarios, rows, np.tile(hours, repeats), np.tile(first, repeats))

    def __len__(self) -> int:
        return len(self.hours)

    def over(self, steps: slice) -> Timeline:
        """Return a run of its steps: all of them, or some of one scenario."""
        if len(self.hours[steps]) == len(self):
            return self
        first = np.append(True, self.first[steps][1:])
        own = np.arange(len(self))[steps] % len(self.rows)
        return Timeline(self.snapshots[own], None, self.rows[own], self.hours[steps], first)

    @cached_property
    def seconds(self) -> np.ndarray:
        """The length of each step in seconds, as a column."""
        return self.hours[:, None] * SECONDS_PER_HOUR

    @cached_property
    def last(self) -> np.ndarray:
        return np.roll(self.first, -1)

    @cached_property
    def chain(self) -> np.ndarray:
        return np.cumsum(self.first) - 1

    @cached_property
    def before_cycle(self) -> np.ndarray:
        """The step at whose end each chain begins, if the start is cyclic."""
        own = np.flatnonzero(self.last)
        return own if self.begins_as is None else own[self.begins_as]

    def steps_of(self, values: np.ndarray, columns: pd.Index, names: pd.Index) -> np.ndarray:
        """Return steps by `names`, from `values` that are the network's snapshots by `columns`."""
        values = values[self.rows]
        if self.scenarios is None:
            return values[:, columns.get_indexer(names)]
        wanted = columns.get_indexer(pd.MultiIndex.from_product([self.scenarios, names]))
        by_scenario = values[:, wanted].reshape(len(self.rows), len(self.scenarios), len(names))
        return by_scenario.transpose(1, 0, 2).reshape(len(self), len(names))

    def frame(self, values: np.ndarray, names: pd.Index) -> pd.DataFrame:
        """Turn an array of steps by `names` into a PyPSA time series."""
        names = names.rename("name")
        if self.scenarios is None:
            return pd.DataFrame(values, index=self.snapshots, columns=names)
        by_scenario = values.reshape(len(self.scenarios), len(self.rows), len(names))
        return pd.DataFrame(
            np.concatenate(by_scenario, axis=1),
            index=self.snapshots,
            columns=pd.MultiIndex.from_product([self.scenarios, names], names=["scenario", "name"]),
        )

    def of_component(
        self, n: Network, component: str, attribute: str, only: pd.Index | None = None
    ) -> pd.DataFrame:
        """Return one of PyPSA's own attributes, static or varying, as steps by names.

        With `only`, those are the names, and one that the network lacks gets NaN.
        """
        c = n.components[component]
        constant = c.static.get(attribute, pd.Series(np.nan, index=c.static.index))
        if only is not None:
            constant = constant[constant.index.get_level_values(-1).isin(only)]
        index, names = constant.index, frames.plain(constant.index)
        varying = c.dynamic.get(attribute)
        if varying is not None and not varying.empty:
            varying = varying.loc[:, varying.columns.isin(index)]
        values = frames.over_time(constant, varying, len(n.snapshots))
        found = pd.DataFrame(self.steps_of(values, index, names), columns=names)
        return found if only is None else found.reindex(columns=only)

    def weights(self, n: Network, column: str) -> np.ndarray:
        """Return each step's hours in a column of the weightings, times its scenario's weight."""
        hours = n.snapshot_weightings[column].to_numpy()[self.rows]
        return (
            np.outer(n.scenario_weightings["weight"], hours).ravel() if n.has_scenarios else hours
        )

    def active(self, n: Network, kind: str, names: pd.Index) -> np.ndarray:
        """Return, as steps by `names`, whether each is switched on and, with periods, built."""
        links = frames.first_scenario(n.components[host(kind)].static).loc[names]
        active = np.tile(links.active.to_numpy(dtype=bool), (len(self), 1))
        if isinstance(self.snapshots, pd.MultiIndex):
            year = np.resize(self.snapshots.get_level_values(0).to_numpy(), len(self))[:, None]
            built = links.build_year.to_numpy()
            active = active & (built <= year) & (year < built + links.lifetime.to_numpy())
        return active

    def check_step_lengths(self) -> None:
        """Refuse weightings left at an hour against the time index, and warn of others."""
        times = self.snapshots.get_level_values(-1)
        if not isinstance(times, pd.DatetimeIndex | pd.TimedeltaIndex) or len(times) < 2:
            return
        gaps = ((times[1:] - times[:-1]) / pd.Timedelta(hours=1)).to_numpy()
        hours, across = self.hours[: len(times)], self.first[1 : len(times)]
        usual = np.median(gaps[~across]) if not across.all() else 1.0
        if (hours == 1).all() and not np.isclose(usual, 1, rtol=1e-3):
            raise GasError(
                f"The snapshots are {usual:g} h apart, but snapshot_weightings.stores makes each "
                f"last an hour. Use n.snapshot_weightings *= {usual:g}. For single hours "
                "that do not follow each other, give model='steady'."
            )
        # A snapshot may label the start of its step or the end.
        wrong = ~np.isclose(gaps, hours[:-1], rtol=1e-3) & ~across
        if wrong.any() and (~np.isclose(gaps, hours[1:], rtol=1e-3) & ~across).any():
            step = np.flatnonzero(wrong)[0]
            warnings.warn(
                f"Snapshot {times[step]} lasts {gaps[step]:g} h by the time index, but "
                f"snapshot_weightings.stores says {hours[step]:g} h. Linepack follows the "
                "weighting: set it to the length of each step in hours.",
                GasWarning,
                stacklevel=2,
            )


def snapshot_position(timeline: Timeline, argument: str, value: Any) -> int:
    """Return the position of the snapshot `value`, and refuse one that the timeline lacks."""
    snapshots = timeline.snapshots
    try:
        label = pd.Timestamp(value) if isinstance(snapshots, pd.DatetimeIndex) else value
        position = int(snapshots.get_indexer([label])[0])
    except (TypeError, ValueError):
        position = -1
    if position < 0:
        raise GasError(
            f"{argument} is {value!r}, which is not a solved snapshot. Give one from "
            f"{snapshots[0]} to {snapshots[-1]}."
        )
    return position


def steps_of_period(timeline: Timeline, first: int, duration: Any) -> slice:
    """Return the steps that a `duration` covers from the step `first`, or with None the rest."""
    rest = np.flatnonzero(timeline.chain[first:] == timeline.chain[first]) + first
    elapsed = np.cumsum(timeline.hours[rest])
    if duration is None:
        return slice(first, int(rest[-1]) + 1)
    try:
        is_hours = isinstance(duration, Real)
        hours = float(duration) if is_hours else pd.Timedelta(duration) / pd.Timedelta(hours=1)
    except (TypeError, ValueError):
        raise GasError(
            f"duration is {duration!r}. Give hours, or a time such as '90min'."
        ) from None
    if not (ends := np.isclose(elapsed, hours)).any():
        raise GasError(
            f"duration is {duration!r}, which from {timeline.snapshots[first]} does not end with a "
            f"step. Give whole steps, from {elapsed[0]:g} to {elapsed[-1]:g} hours."
        )
    return slice(first, int(rest[ends][0]) + 1)


def step_seconds(step: Any) -> float:
    """Return the seconds in a step that is given as a duration, such as "15min"."""
    seconds = np.nan
    if isinstance(step, str | datetime.timedelta | np.timedelta64 | pd.offsets.Tick):
        # pandas would read "1,5h" as 15 hours.
        text = step.strip().lower().replace(",", ".") if isinstance(step, str) else step
        try:
            seconds = pd.Timedelta("1h" if text == "h" else text) / pd.Timedelta(seconds=1)
        except (ValueError, OverflowError):
            seconds = np.nan
    if not seconds >= 1 or seconds % 1:
        raise GasError(f"step is {step!r}. Give a duration with its unit, such as '15min' or '1h'.")
    return seconds


def _rows(n: Network, snapshots: Any) -> np.ndarray:
    if snapshots is None:
        return np.arange(len(n.snapshots))
    if np.ndim(snapshots) == 0:
        snapshots = [snapshots]
    wanted = snapshots if isinstance(snapshots, pd.Index) else pd.Index(list(snapshots))
    if wanted.empty:
        raise GasError("snapshots is empty. Give at least one, or None for all.")
    rows = n.snapshots.get_indexer(wanted)
    if (rows < 0).any():
        raise GasError(
            f"snapshots: {listed(wanted[rows < 0])} not in the network. Choose from n.snapshots."
        )
    if (np.diff(rows) <= 0).any():
        raise GasError("snapshots: give each once and in the order of n.snapshots.")
    return rows
