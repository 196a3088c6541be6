"""Groups of free switches that may only be set in certain combinations."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.components.attributes import GROUPS
from pypsa_gas.components.modes import has_state
from pypsa_gas.features.compressors.machines import Machines
from pypsa_gas.features.valves.combinations import demands
from pypsa_gas.model.builder import Builder
from pypsa_gas.model.linear import Linear
from pypsa_gas.model.switches import Switches


def add_combinations(
    build: Builder,
    grid: Grid,
    switches: dict[str, Switches],
    widest: np.ndarray,
) -> None:
    """Add a binary w for each combination, of which one is 1 in each group.

    A mode, or a direction of flow, is barred by Σ w over the combinations that ask for another.
    """
    asked = {kind: demands(kind, grid.switches[kind].table) for kind in GROUPS["Switch"]}
    if not (asked := {kind: rows for kind, rows in asked.items() if len(rows)}):
        return
    every = pd.MultiIndex.from_frame(pd.concat(asked.values())[["group", "combination"]]).unique()
    group, groups = every.get_level_values(0).factorize()
    open_choice = np.tile(np.bincount(group)[group] > 1, (len(grid.timeline), 1))
    w = build.along(_joined(every)).variable("combination", 0.0, 1.0, open_choice, binary=True)
    w = w + 1.0 * ~open_choice
    build.along(groups).disjunction("one_combination", w.sum_by(group, len(groups)))

    for kind, rows in asked.items():
        arcs, own = grid.switches[kind], switches[kind]
        pair, pairs = pd.MultiIndex.from_frame(rows[["name", "group"]]).factorize()
        element, by_pair = (
            arcs.names.get_indexer(pairs.get_level_values(0)),
            build.along(_joined(pairs)),
        )
        holds = w[:, every.get_indexer(pd.MultiIndex.from_frame(rows[["group", "combination"]]))]
        free = (has_state(arcs, "free") & arcs.active)[:, element]

        # Each entry is a share that is 0 where any of the rows beside it holds.
        barred: dict[str, tuple[Linear, pd.Series]] = {}
        for state in dict.fromkeys(state for state, _ in own.chosen):
            first, *rest = (z for name, z in own.chosen if name == state)
            fits = rows.state.isin(["", state]) | ((rows.state == "open") & (state != "closed"))
            barred[state] = sum(rest, first)[:, element], ~fits
        share = own.flow[:, element] / np.maximum(widest[arcs.node0[element]], 1e-9)
        barred["forward"] = share, rows.direction == "backward"
        barred["backward"] = -share, rows.direction == "forward"
        if own.configurations is not None and (rows.configuration != "").any():
            machines = Machines.of(grid)
            names = np.array([part.name for part in machines.parts])
            for position in range(machines.count.max()):
                k = (np.searchsorted(machines.element, element) + position).clip(max=len(names) - 1)
                other = (rows.configuration != "") & (rows.configuration != names[k][pair])
                exists = position < machines.count[element]
                barred[f"configuration_{position}"] = own.configurations[:, k], other & exists[pair]
        for name, (value, bars) in barred.items():
            barring = (holds * bars.to_numpy(dtype=float)).sum_by(pair, len(pairs))
            used = free & (np.bincount(pair, bars, len(pairs)) > 0)
            by_pair.constrain(
                f"{kind.lower()}_combination_{name}", value + barring, "<=", 1.0, used
            )


def rows_of(kind: str, table: pd.DataFrame) -> pd.Index:
    """Return the names under which these elements have their constraints."""
    pairs = demands(kind, table)[["name", "group"]].drop_duplicates()
    return _joined(pd.MultiIndex.from_frame(pairs))


def _joined(pairs: pd.MultiIndex) -> pd.Index:
    return pd.Index([f"{first}: {second}" for first, second in pairs])
