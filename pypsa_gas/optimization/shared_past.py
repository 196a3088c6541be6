"""Scenarios that cannot be told apart yet, and so have one state and one dispatch.

A scenario follows the likeliest one whose inputs have so far been its own. In those steps it has no
equations, and each of its variables equals its leader's.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from pypsa_gas.components.arrays.timeline import Timeline, snapshot_position
from pypsa_gas.components.attributes import KIND_COLUMN
from pypsa_gas.components.stored.record import output_series
from pypsa_gas.model.linear import ABSENT
from pypsa_gas.optimization.labels import NO_STEP, Labels
from pypsa_gas.optimization.scaling import ModelSolution, Scaling
from pypsa_gas.optimization.spans import TimeSpans

if TYPE_CHECKING:
    from pypsa import Network

# The variables that a replay sets, for each scenario by itself.
_OF_REPLAYS = "_correction$"
# What we keep in the tables that follows from other inputs.
_DERIVED = "^gas_|_opt$"


def with_shared_past(n: Network, timeline: Timeline, until: Any) -> tuple[Timeline, list[str]]:
    """Return the timeline with each step's leader, and a note if the inputs part before `until`."""
    end, count = snapshot_position(timeline, "shared_until", until), len(timeline.rows)
    if timeline.scenarios is None or len(timeline.scenarios) == 1:
        return timeline, []
    steps = np.arange(len(timeline)).reshape(-1, count)
    order = np.argsort(-n.scenario_weightings["weight"].to_numpy(), kind="stable")
    values, places = _inputs(n, timeline)
    leader, by_scenario = steps.copy(), values.reshape(*steps.shape, -1)
    differs = np.zeros(by_scenario.shape[1:], dtype=bool)
    for rank, own in enumerate(order):
        for other in order[:rank][::-1]:
            unlike = ~np.isclose(by_scenario[own], by_scenario[other], 1e-9, 0, equal_nan=True)
            alike = np.cumsum(unlike.any(axis=1)) == 0
            leader[own] = np.where(alike & (np.arange(count) < end), steps[other], leader[own])
            differs |= unlike
    chains = timeline.chain[timeline.first].reshape(len(steps), -1)
    opens_in_time = np.flatnonzero(timeline.first[:count]) <= end
    begins_as = np.where(opens_in_time, chains[order[0]], chains).ravel()
    notes = [
        f"The scenarios differ from snapshot {timeline.snapshots[step]} on, in {places[k]}, so "
        "their dispatch is shared only until then."
        for step, k in np.argwhere(differs[:end])[:1]
    ]
    return replace(timeline, leader=leader.ravel(), begins_as=begins_as), notes


def _inputs(n: Network, timeline: Timeline) -> tuple[np.ndarray, list[str]]:
    """Return the inputs that may differ between scenarios as steps by inputs, and their names."""
    tables, places, results = [np.empty((len(timeline), 0))], [], output_series(n)
    for c in (c for c in n.components if not c.static.empty):
        outputs = c.defaults.index[c.defaults.status.str.startswith("Output")]
        static = c.static.drop(columns=[*outputs, KIND_COLUMN], errors="ignore")
        static = static.drop(columns=static.filter(regex=_DERIVED).columns)
        numbers = static.select_dtypes(["number", "bool"]).astype(float)
        varies = numbers.groupby(level="name").nunique(dropna=False).gt(1).any()
        series = (name for name, own in c.dynamic.items() if not own.empty and name not in outputs)
        for name in dict.fromkeys([*varies.index[varies], *series]):
            if (c.name, name) not in results:
                tables.append((own := timeline.of_component(n, c.name, name)).to_numpy(float))
                places += [f"the {name} of {element!r}" for element in own.columns]
    return np.hstack(tables), places


def shared(whole: Scaling) -> Scaling:
    """Return the model in which the steps that follow others have their leaders' values."""
    spans, follows = TimeSpans(whole), np.append(_follows(whole.timeline), False)
    # Storage that is cyclic ties each scenario's end to the shared beginning.
    part = whole.only_rows(~follows[spans.own] | (spans.wraps & ~spans.of_gas))
    own = np.flatnonzero(follows[spans.step] & ~spans.columns_named(_OF_REPLAYS))
    assert whole.timeline.leader is not None
    leaders = spans.sibling(own, np.append(whole.timeline.leader, NO_STEP)[spans.step[own]])
    own, leaders = own[leaders != ABSENT], leaders[leaders != ABSENT]
    identity = sparse.eye_array(whole.unmerged.columns, format="csr")
    same = (
        identity[own]
        - sparse.diags_array(whole.unit[leaders] / whole.unit[own]) @ identity[leaders]
    )
    return part.with_program(part.unmerged.with_rows(sparse.csr_array(same), 0.0, 0.0))


def with_shared_prices(n: Network, found: ModelSolution) -> ModelSolution:
    """Return the solution with the duals of each shared step split by the scenarios' weights."""
    if found.row_duals is None or found.column_duals is None or found.scaling is None:
        return found
    timeline = found.scaling.timeline
    leader = np.asarray(timeline.leader)
    weight = np.repeat(n.scenario_weightings["weight"].to_numpy(), len(timeline.rows))
    total = np.bincount(leader, weight, len(leader))[leader]
    steps = np.flatnonzero(np.bincount(leader, minlength=len(leader))[leader] > 1)

    def split(duals: np.ndarray, known: Labels) -> np.ndarray:
        duals = duals.copy()
        for labels in (block.labels for _, block in known if "scenario" in block.sizes):
            if len(labels) == len(leader):
                sums = pd.DataFrame(duals[labels]).groupby(leader).transform("sum").to_numpy()
                duals[labels[steps]] = (sums * (weight / total)[:, None])[steps]
        return duals

    return replace(
        found,
        row_duals=split(found.row_duals, found.scaling.constraints),
        column_duals=split(found.column_duals, found.scaling.variables),
    )


def _follows(timeline: Timeline) -> np.ndarray:
    return np.asarray(timeline.leader != np.arange(len(timeline)))
