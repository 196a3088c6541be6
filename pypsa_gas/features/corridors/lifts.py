"""Where gas is lifted from a node's pressure to that of its corridors, or the other way.

Gas in transit is at pressure already, and gas that is used where it is made needs none. So only
the net flow into a node's corridors is lifted. Where they differ in `pressure_max`, each level has
a lift of its own from the level below.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.fluids import usual_feed_pressure
from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.components.attributes import LIFT
from pypsa_gas.features.compressors.compression import Compression
from pypsa_gas.features.corridors.arrays import Corridors
from pypsa_gas.physics.fluids import stages

INTO, OUT_OF = 1, -1


@dataclass(frozen=True)
class Lifts:
    """The lifts of a grid. Arrays are by lift, or steps by lifts.

    An end is a corridor's `bus0`, or its `bus1` at that position plus the number of corridors.
    """

    grid: Grid
    table: pd.DataFrame  # the `node`, the `sign`, the corridors' `level` and the `drive`
    members: pd.DataFrame  # a row for each `end` whose flow counts in a `lift`
    drives: pd.DataFrame  # a row for each `node` with a lift, by the name of its Generator
    # The least and the most pressure on the node's side. They differ where pipes decide it.
    low: np.ndarray
    high: np.ndarray
    feed_pressure: float  # the lowest at which gas enters any corridor

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, column: str) -> np.ndarray:
        return self.table[column].to_numpy()

    # `Builder` takes the lifts as the parts of their drives.
    @property
    def element(self) -> np.ndarray:
        return self["drive"]

    @property
    def position(self) -> np.ndarray:
        return self.table.groupby("drive").cumcount().to_numpy()

    @cached_property
    def law(self) -> Compression:
        """The work in k stages with cooling in between: k·c²·(ratio^(e/k) − 1) / (e·η)."""
        c = self.grid.corridors
        own = self.drives.corridor.to_numpy()[self["drive"]]
        first = np.flatnonzero(c.sections.first)[own]
        inlet, outlet = self.pressures((self.low + self.high) / 2)
        exponent = (1 - 1 / c.cone.isentropic_exponent[first]) / stages(
            (outlet / inlet).max(axis=0)
        )
        factor = c.cone.speed_of_sound[first] ** 2 / (
            exponent * c["isentropic_efficiency"][own] * 1e6
        )
        return Compression(np.outer([1.0, 0.0, 0.0], factor), exponent)

    def pressures(self, at_node: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the inlet and the outlet pressures, given those on the node's side."""
        level, into = self["level"], self["sign"] == INTO
        inlet = np.where(into, np.minimum(at_node, level), level)
        return inlet, np.where(into, level, np.maximum(at_node, level))

    def work(self, at_node: np.ndarray) -> np.ndarray:
        """Return the MW of shaft power for each kg/s, given the pressures on the node's side."""
        inlet, outlet = self.pressures(at_node)
        own, c = self.drives.corridor.to_numpy()[self["drive"]], self.grid.corridors
        # A liquid has c² = pressure_max/ρ, and its pump takes Δp / (ρ·η).
        pumped = self.law.factor[0] * self.law.exponent * (outlet - inlet) / c["pressure_max"][own]
        return np.where(c.is_liquid[own], pumped, self.law.head(inlet, outlet))

    @cached_property
    def work_range(self) -> tuple[np.ndarray, np.ndarray]:
        works = self.work(self.low), self.work(self.high)
        return np.minimum(*works), np.maximum(*works)


def read_lifts(grid: Grid) -> Lifts:
    """Return every lift that gas may need in some step."""
    ends = _ends(grid.corridors)
    levels = ends.groupby(["node", "level"], as_index=False).size().drop(columns="size")
    by_node, has_pipes = levels.groupby("node")["level"], ~grid.is_hub[levels.node]
    # Between corridors that meet at a node of pipes, gas passes through that node's pressure.
    beside = [by_node.shift(sign).mask(has_pipes) for sign in (INTO, OUT_OF)]
    table = pd.concat(
        [levels.assign(sign=INTO, beside=beside[0]), levels.assign(sign=OUT_OF, beside=beside[1])],
        ignore_index=True,
    )
    node, level, sign, next_level = (
        table[k].to_numpy() for k in ("node", "level", "sign", "beside")
    )
    feed, delivery = _at_hubs(grid, ends)
    of_hubs = np.where(
        sign == INTO, np.fmax(feed[:, node], next_level), np.fmin(delivery[:, node], next_level)
    )
    low, high = (np.where(grid.is_hub[node], of_hubs, own[:, node]) for own in grid.pressure_range)

    pairs = table.rename_axis("lift").reset_index().merge(ends, on="node", suffixes=("", "_of_end"))
    beyond = pairs.sign * (pairs.level_of_end - pairs.level)
    pairs = pairs[(beyond == 0) | ((beyond > 0) & grid.is_hub[pairs.node])]
    # Which way an end lets gas through: 1 with the lift, −1 against it, and 0 both.
    pairs = pairs.assign(way=pairs.sign * pairs.way)
    flows = table.index.isin(pairs.lift[pairs.way >= 0])
    flows |= (sign == INTO) & np.isin(node, grid.storages.behind_lift(grid))
    lowest = np.min(np.minimum(low, level)[:, flows & (sign == INTO)], initial=ends.level.max())
    needed = flows & np.where(sign == INTO, low < level, high > level).any(axis=0)

    table, pairs = table[needed], pairs[needed[pairs.lift]]
    # One drive does all the lifting at a node: best one that lasts, lies there and is electric.
    ranked = ends[ends.node.isin(table.node)].sort_values(
        ["node", "temporary", "is_far", "burns"], kind="stable"
    )
    drives = ranked.drop_duplicates("node")
    drives = drives.set_axis(grid.nodes.index[drives.node].astype(object) + LIFT)
    return Lifts(
        grid,
        table.assign(drive=np.searchsorted(drives.node, table.node)).reset_index(drop=True),
        pairs.assign(lift=table.index.get_indexer(pairs.lift))[["lift", "end", "way"]],
        drives[["node", "corridor", "bus", "temporary"]],
        low[:, needed],
        high[:, needed],
        float(lowest),
    )


def _ends(c: Corridors) -> pd.DataFrame:
    """Return a row for each end, with the `bus` at which a lift there would draw."""
    own, second = c["fuel_bus"], c["second_fuel_bus"]
    at_bus1 = np.where(second != "", second, np.where(own == c["bus0"], c["bus1"], own))
    corridor = np.tile(np.arange(len(c)), 2)
    return pd.DataFrame(
        {
            "end": np.arange(2 * len(c)),
            "corridor": corridor,
            "node": np.concatenate([c.node0, c.node1]),
            "level": c["pressure_max"][corridor],
            "feed_pressure": c["feed_pressure"][corridor],
            "way": np.concatenate([c.direction, -c.direction]),
            "bus": np.concatenate([own, at_bus1]),
            "temporary": c.temporary[corridor],
            "is_far": np.concatenate([np.zeros(len(c), dtype=bool), at_bus1 == own]),
            "burns": ~c.is_electric[corridor],
        }
    )


def _at_hubs(grid: Grid, ends: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Return the pressure at which each hub feeds gas in, and the least at which it takes it."""
    nodes, by_node = np.arange(len(grid.nodes)), ends.groupby("node")
    least, most = grid.stated_limits
    usual = usual_feed_pressure(grid.fluids, by_node["level"].max().reindex(nodes).to_numpy())
    given = by_node.feed_pressure.min().reindex(nodes).to_numpy()
    feed = np.where(np.isnan(given), np.fmin(np.fmax(usual, least), most), given)
    fixed = grid.p_set[:, nodes]
    return np.where(np.isnan(fixed), feed, fixed), np.where(
        np.isnan(fixed), np.nan_to_num(least), fixed
    )
