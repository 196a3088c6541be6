"""One model of a solved network, in which any of some contingencies can be cut out."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.analysis.outages.elements import GAS_ELEMENTS, Contingency
from pypsa_gas.components.arrays.grid import Grid, build_grid
from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.attributes import STATE_CODES
from pypsa_gas.components.editing import edit
from pypsa_gas.components.modes import may_stop, modes_of
from pypsa_gas.components.stored.transport import resize_transport
from pypsa_gas.features.valves.equations import rows_of
from pypsa_gas.optimization.labels import NO_STEP
from pypsa_gas.optimization.options import Options
from pypsa_gas.optimization.problem import Problem
from pypsa_gas.optimization.scaling import LEVELS, Scaling
from pypsa_gas.optimization.spans import TimeSpans
from pypsa_gas.patches import copy_without_model

if TYPE_CHECKING:
    from pypsa import Network

_OF_ELEMENTS = "^gas_(?!pressure_|node_|tank_|border_|lift_|storage_)"
# What a machine that has tripped no longer owes.
_LEAST_TIMES, _COMBINATIONS = "^Link-com-.*(?:time|must)", "^gas_compressor_combination"


def can_share_a_model(case: Contingency, grid: Grid) -> bool:
    """Return whether the case leaves the inputs of the others as they are."""
    compressors = grid.switches["Compressor"]
    is_bound = may_stop(compressors) | (compressors["combinations"] != "")
    closes_a_pipe = case.ends and case.names("Pipe")
    return not (
        case.freed_nodes or closes_a_pipe or {*case.tripped} & {*compressors.names[is_bound]}
    )


@dataclass(frozen=True)
class Removed:
    """What a contingency takes from a whole model. The arrays are masks."""

    zero: np.ndarray  # the columns that are 0
    own: np.ndarray  # all columns of what has failed, while it has
    rows: np.ndarray  # that no longer hold
    elements: tuple[str, ...]  # the gas elements that are gone for good


class OutageModel:
    def __init__(
        self,
        n: Network,
        timeline: Timeline,
        during: slice,
        options: Options,
        cases: Sequence[Contingency],
    ) -> None:
        """Build the model for `cases`, whose outages last through the steps `during`."""
        n = copy_without_model(n)
        # A compressor that may be tripped gets every mode here, less the forbidden ones later.
        given = build_grid(n, timeline, math.inf, math.inf).switches["Compressor"]
        self._allowed = {mode.state: mode.allowed for mode in modes_of(given)}
        with edit.in_bulk(n):
            if tripped := sorted({name for case in cases for name in case.tripped}):
                edit.change(n, "Compressor", tripped, state="free", can_bypass=True)
            if freed_nodes := sorted({node for case in cases for node in case.freed_nodes}):
                edit.change(n, "Node", freed_nodes, pressure_set=np.nan)
            # A pipe that will be mended keeps its gas, as a closed one does.
            for name in (name for case in cases if case.ends for name in case.names("Pipe")):
                state = Timeline.of(n).of_component(n, "Link", "state", pd.Index([name]))[name]
                is_open = (state != STATE_CODES["closed"]).to_numpy(copy=True)
                is_open[timeline.rows[during]] = False
                edit.change(n, "Pipe", name, state=is_open)
        resize_transport(n)
        grid = build_grid(n, timeline, options.segment_length, math.inf)
        apart = replace(grid.corridors, leader=np.arange(len(grid.corridors)))
        self.n, self.during, self.options = n, during, options
        grid = replace(grid, friction=options.friction, corridors=apart)
        self.problem = Problem(n, grid, options)
        self.problem.settles_prices = False
        self.problem.build()
        self._spans = TimeSpans(self.problem.scaling)

    def spans(self, whole: Scaling) -> TimeSpans:
        return self._spans if self._spans.whole is whole else TimeSpans(whole)

    def removed(self, spans: TimeSpans, case: Contingency, states: Mapping[str, str]) -> Removed:
        """Return what fails, given the `states` that its tripped compressors take."""

        def meanwhile(step: np.ndarray) -> np.ndarray:
            is_within = (self.during.start <= step) & (step < self.during.stop)
            return is_within | (step == NO_STEP) if case.ends else np.ones(len(step), dtype=bool)

        zero, own = np.zeros((2, len(spans.step)), bool)
        gone: list[str] = []
        for outage in case.outages:
            name, is_element = pd.Index([outage.name]), outage.kind in GAS_ELEMENTS
            if is_element and case.ends:
                at_rest = spans.columns_named("^gas_corridor_flow$", name)
                zero |= at_rest | (outage.kind == "Corridor") & _of(
                    spans, outage.parts, "Link", "p$"
                )
            elif not (is_element and outage.name in states):
                its = spans.columns_named(_OF_ELEMENTS, name) & is_element
                for component in outage.parts:
                    its |= _of(spans, outage.parts, component)
                # Storage that cannot be reached keeps what it holds.
                # The points within a pipe keep a pressure, from which a replay begins.
                stays = "^gas_inner_pressure$" if is_element else f"{LEVELS}|-spill$"
                zero |= its & ~spans.columns_named(stays)
                own, gone = own | its, gone + [outage.name] * is_element
        forbidden = np.isin(spans.whole.column_labels, self._forbidden_modes(states))
        tripped = pd.Index(list(states), dtype=object)
        rows = spans.rows_named(_OF_ELEMENTS, pd.Index(gone, dtype=object))
        rows |= spans.rows_named(_LEAST_TIMES, tripped)
        machines = self.problem.grid.switches["Compressor"].table.loc[tripped]
        rows |= spans.rows_named(_COMBINATIONS, rows_of("Compressor", machines)) & meanwhile(
            spans.own
        )
        now = meanwhile(spans.step)
        return Removed((zero & now) | forbidden, (own & now) | forbidden, rows, tuple(gone))

    def _forbidden_modes(self, states: Mapping[str, str]) -> np.ndarray:
        """Return the labels of the compressors' modes that cannot hold."""
        gas, labels = self.problem.gas, [np.empty(0, dtype=int)]
        instead = pd.Series(states, dtype=object).reindex(gas.grid.switches["Compressor"].names)
        is_out = np.zeros((len(gas.grid.timeline), len(instead)), dtype=bool)
        is_out[self.during] = instead.notna().to_numpy()
        for state, chosen in gas.switches["Compressor"].chosen if len(instead) else ():
            forbidden = np.where(is_out, (instead != state).to_numpy(), ~self._allowed[state])
            labels.append(chosen.labels[forbidden].ravel())
        return np.concatenate(labels)


def _of(
    spans: TimeSpans, parts: dict[str, list[str]], component: str, variable: str = ""
) -> np.ndarray:
    names = pd.Index(parts.get(component, []), dtype=object)
    return spans.columns_named(f"^{component}-{variable}", names)
