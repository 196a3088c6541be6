"""The least that must be shed after an outage.

The model is that of the whole solved horizon, with the steps before the outage fixed as they were
solved. So storage, ramps, commitment, cargo under way and every budget go on from where they were.
Only shedding has a cost, so every real option comes before it, however dear.
"""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from pypsa_gas.analysis.outages.elements import GAS_ELEMENTS, Outage
from pypsa_gas.components.arrays.grid import build_grid
from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.editing import edit
from pypsa_gas.components.modes import modes_of
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.shedding import shedders
from pypsa_gas.components.stored.transport import resize_transport
from pypsa_gas.model.linear import ABSENT
from pypsa_gas.model.pypsa_rows import balance_rows
from pypsa_gas.optimization.labels import NO_STEP, ValuesByName
from pypsa_gas.optimization.methods.exact import STALLED_AFTER
from pypsa_gas.optimization.options import Options
from pypsa_gas.optimization.problem import Problem
from pypsa_gas.optimization.scaling import LEVELS, ModelSolution, Scaling
from pypsa_gas.optimization.spans import BALANCES, OF_GAS, TimeSpans, within_rounding
from pypsa_gas.optimization.write import bare_result, stand_ins_at_their_limit
from pypsa_gas.patches import copy_without_model
from pypsa_gas.solvers.presolve import activity_range
from pypsa_gas.solvers.program import QuadraticProgram

if TYPE_CHECKING:
    from pypsa import Network

# Each of these is so many times dearer than the one before: the user's own shedding, shedding any
# other load, curtailing what must run, and a balance that is broken in any other way.
PENALTY_FACTOR = 10.0
CURTAILED = "curtailed_mwh"
# Less than this, in scaled units, is a solver's way to say zero.
NOISE = 1e-5
_ELEMENT_PATTERN = "^gas_(?!pressure_|node_|tank_|border_|lift_|storage_)"
_BYPASS_NOTE = (
    "No schedule was found with the bypass open throughout. Opening it at times may help."
)
_BALANCE_NOTE = (
    "No schedule keeps everything running that must, so some of it is curtailed, or else the "
    "balance at its bus is broken: what is left over counts as curtailed, and what lacks as shed."
)


class Redispatch:
    """One model of the solved horizon, from which the problem of each outage is taken."""

    def __init__(
        self,
        n: Network,
        timeline: Timeline,
        steps: slice,
        options: Options,
        outages: Sequence[Outage],
    ) -> None:
        """Build the model for the given outages, which last through `steps`.

        `n` is solved over `timeline`.
        """
        n = copy_without_model(n)
        # A compressor that may be tripped gets every mode here, less its `forbidden_modes` later.
        given = build_grid(n, timeline, math.inf, math.inf).switches["Compressor"]
        self._allowed = {mode.state: mode.allowed for mode in modes_of(given)}
        with edit.in_bulk(n):
            if tripped := [outage.name for outage in outages if outage.keeps_bypass]:
                edit.change(n, "Compressor", tripped, state="free", can_bypass=True)
            if freed_nodes := [node for outage in outages for node in outage.freed_nodes]:
                edit.change(n, "Node", freed_nodes, pressure_set=np.nan)
        resize_transport(n)
        opens = timeline.first | np.isin(np.arange(len(timeline)), [steps.start, steps.stop])
        grid = build_grid(n, replace(timeline, first=opens), options.segment_length, math.inf)
        apart = replace(grid.corridors, leader=np.arange(len(grid.corridors)))
        self.n, self.steps, self._options = n, steps, options
        self.problem = Problem(
            n, replace(grid, friction=options.friction, corridors=apart), options
        )
        self.problem.settles_prices = False
        self.problem.build()
        self.spans = TimeSpans(self.problem.scaling)
        self.solved = _solved_values(n, self.problem.scaling)

    def forbidden_modes(self, outage: Outage, instead: str | None) -> np.ndarray:
        """Return the labels of the compressors' modes that cannot hold after the outage."""
        gas, labels = self.problem.gas, [np.empty(0, dtype=int)]
        tripped = (gas.grid.switches["Compressor"].names == outage.name) & (instead is not None)
        for state, chosen in gas.switches["Compressor"].chosen if len(tripped) else ():
            forbidden = np.where(tripped, state != instead, ~self._allowed[state])
            labels.append(chosen.labels[forbidden].ravel())
        return np.concatenate(labels)

    def after(self, outage: Outage) -> dict[str, Any]:
        """Solve for the least shedding after an outage, and return its row of the table.

        A tripped compressor's bypass is open or shut throughout, whichever is better.
        """
        problem = self.problem
        problem.deadline = time.perf_counter() + (problem.options.time_limit or math.inf)
        states, options = ("bypass", "closed") if outage.keeps_bypass else (None,), self._options
        # One of two states may well be infeasible, which SLP's fallbacks take long to give up on.
        quick = replace(options, max_iterations=min(options.max_iterations, STALLED_AFTER))
        turns = [(quick, False)] * outage.keeps_bypass + [(options, False), (options, True)]
        for how, last_resort in turns:
            problem.options, found = how, []
            for instead in states:
                problem.part = part = _OutageProblem(self, outage, instead, last_resort)
                found.append((answer := problem.solve(), part))
                if answer.solved and not part.sheds(answer).any():
                    break
            if any(one.solved for one, _ in found) or time.perf_counter() >= problem.deadline:
                break
        answer, part = min(reversed(found), key=lambda f: f[0].cost if f[0].solved else math.inf)
        result = bare_result(problem.options, answer)
        if not answer.solved:
            return {"status": result.status, "message": result.message}
        held_back = stand_ins_at_their_limit(self.n, answer.flows)
        unopened = not found[0][0].solved and bool(part.sheds(answer).any())
        notes = [result.message, _BALANCE_NOTE * last_resort, _BYPASS_NOTE * unopened, held_back]
        status = "feasible" if held_back else result.status
        return part.totals(answer) | {"status": status, "message": " ".join(filter(None, notes))}


def _solved_values(n: Network, whole: Scaling) -> ValuesByName:
    """Return the value of each of PyPSA's variables that its tables hold."""
    solved, timeline = ValuesByName(), whole.timeline
    for name, block in whole.variables:
        component, _, attribute = name.partition("-")
        if component in n.all_components and block.timed and len(block.sizes) == 2:
            series = n.components[component].dynamic
            if attribute in ("p", "s") and not len(series.get(attribute, pd.DataFrame()).columns):
                attribute = "p0" if "p0" in series else attribute
            if attribute in series and block.elements is not None:
                values = timeline.of_component(n, component, attribute, block.elements)
                solved.arrays[name] = values.fillna(0.0).to_numpy(copy=True)
    by_label, (drives, drawn) = np.append(solved.by_label(whole.variables), 0), whole.gas.metered
    by_label[drawn.label] = timeline.of_component(n, "Generator", "p", drives).fillna(0.0)
    solved.take(whole.variables, by_label, slice(None))
    return solved


def shed_column_names(n: Network) -> pd.Series:
    """Return, for each bus, the column in which the MWh that are shed there count."""
    buses = n.components["Bus"].static
    names = buses.carrier.astype(str).mask(frames.is_electric(n, buses.index.to_series()), "power")
    return names + "_shed_mwh"


@dataclass
class _OutageProblem:
    """A function that reduces the whole scaled model to the problem after one outage."""

    model: Redispatch
    outage: Outage
    instead: str | None  # the state that a tripped compressor takes
    last_resort: bool

    def __call__(self, whole: Scaling) -> Scaling:
        model, steps = self.model, self.model.steps
        spans = model.spans if model.spans.whole is whole else TimeSpans(whole)
        x = spans.scaled(model.solved, missing=np.nan)
        within = (steps.start <= spans.step) & (spans.step < steps.stop)
        failed, its_own = self._failed(spans)
        unknown = np.isnan(x) & ~within & ~spans.columns_named(OF_GAS)

        program, rows = _without_cyclic_conditions(spans, np.nan_to_num(x)), spans.own
        size = abs(program.A)
        bears = size @ within > 0
        # A variable that no table holds follows from its own rows, if the outage needs it at all.
        unknown &= (size[bears] @ (unknown & (spans.step != NO_STEP))).any() | (
            spans.step == NO_STEP
        )
        live = (within & ~failed) | unknown
        known = np.where(live | within, 0.0, np.nan_to_num(x))
        kept = (size @ live > 0) & (~spans.of_gas | ((steps.start <= rows) & (rows < steps.stop)))
        # Rows that only the past has may hold gas variables, which are not known there.
        kept &= bears | (size @ (np.isnan(x) & ~live) == 0)
        balances = spans.rows_named(BALANCES)
        kept &= (size @ (live & ~its_own) > 0) | balances
        kept |= spans.rows_named("nodal_balance") & (steps.start <= rows) & (rows < steps.stop)
        if self.outage.kind in GAS_ELEMENTS and not self.outage.keeps_bypass:
            kept &= ~spans.rows_named(_ELEMENT_PATTERN, pd.Index([self.outage.name]))

            whole = replace(whole, failed=(self.outage.name,))
        part = whole.with_program(program).only_rows(kept)
        size = abs(part.unmerged.A) @ np.abs(known)
        part = part.only_columns(live, np.where(live, np.nan, known), steps)
        program, (low, high) = part.unmerged, (limit[live] for limit in spans.ranges)
        reach = np.array(activity_range(replace(program, low=low, high=high)))
        low, high = within_rounding(np.array([program.row_low, program.row_high]), reach, size)
        return self._with_shedding(part.with_program(replace(program, row_low=low, row_high=high)))

    def _failed(self, spans: TimeSpans) -> tuple[np.ndarray, np.ndarray]:
        """Return the columns that are 0 once the element has failed, and all that are its own."""
        outage, name = self.outage, pd.Index([self.outage.name])
        forbidden = np.isin(
            spans.whole.column_labels, self.model.forbidden_modes(outage, self.instead)
        )
        if outage.keeps_bypass:
            return forbidden, forbidden
        own = spans.columns_named(_ELEMENT_PATTERN, name) & (outage.kind in GAS_ELEMENTS)
        for component, names in outage.parts.items():
            own |= spans.columns_named(f"^{component}-", pd.Index(names))
        # Storage that cannot be reached keeps what it holds.
        stays = spans.columns_named(f"{LEVELS}|-spill$") & (outage.kind not in GAS_ELEMENTS)
        return (own & ~stays) | forbidden, own

    def _with_shedding(self, part: Scaling) -> Scaling:
        """Return the part with the shedding as its only cost, and note how to count that."""
        n, program = self.model.n, part.unmerged
        build, buses, own = part.gas.build, n.components["Bus"].static.index, shedders(n)
        hours = build.timeline.weights(n, "generators")[:, None]

        def read(component: str, attribute: str, names: pd.Index) -> np.ndarray:
            return build.timeline.of_component(n, component, attribute, names).to_numpy()

        # Each table has a row for each column that counts, with its MWh per unit and their price.
        column = part.columns(build.of_pypsa("Generator-p", own.index))
        sign = own.sign.to_numpy()
        price = read("Generator", "marginal_cost", own.index) / np.abs(sign)
        price = np.maximum(price, price.max(initial=1.0) / 1e4)
        at = (column != ABSENT) & (sign > 0)
        counted = [_penalised(at, column, hours * sign * part.unit[column], price, own.bus)]
        max_cost = price.max(initial=1.0)

        loads = n.components["Load"].static.query("active")
        drawn = (read("Load", "p_set", loads.index) * -loads.sign.to_numpy()).clip(min=0)
        demand = pd.DataFrame(drawn.T).groupby(loads.bus.to_numpy()).sum().reindex(buses).T
        demand, row = demand.fillna(0.0).to_numpy(), part.rows(balance_rows(build, buses))
        factor, identity = part.row_factor[row], sparse.eye_array(program.rows, format="csc")
        # The network's own shedding comes first, and this is for the demand that it leaves.
        most = np.where(at, program.high[column] * sign * part.unit[column], 0.0)
        covered = pd.DataFrame(most.T).groupby(own.bus.to_numpy()).sum().reindex(buses).T
        demand = (demand - covered.fillna(0.0).to_numpy()).clip(min=0)
        slacks = [(demand > 0, 1.0, demand * factor, 1, buses)]
        if self.last_resort:
            slacks += [(True, 1.0, np.inf, 3, buses), (True, -1.0, np.inf, 3, CURTAILED)]
        for wanted, direction, most, rank, where in slacks:
            at = wanted & (row != ABSENT)
            column = program.columns + np.cumsum(at).reshape(at.shape) - 1
            counted.append(
                _penalised(at, column, hours / factor, max_cost * PENALTY_FACTOR**rank, where)
            )
            most = np.broadcast_to(most, at.shape)[at]
            program = program.with_slacks(direction * identity[:, row[at]], 0.0, most)
        if self.last_resort:
            program, table = _with_curtailment(n, part.with_program(program), hours)
            counted.append(table.assign(price=max_cost * PENALTY_FACTOR**2))

        self._penalties = table = pd.concat(counted)
        cost = (table.energy * table.price).to_numpy()
        unit = float(np.median(cost[table.price == table.price.min()])) if len(cost) else 1.0
        c = np.bincount(table.column, cost / unit, program.columns)
        program = replace(program, c=c, Q=sparse.csr_array(program.Q.shape))
        return replace(part.with_program(program), cost_unit=unit)

    def sheds(self, answer: ModelSolution) -> np.ndarray:
        """Return the value of each column that sheds or curtails, with noise set to 0."""
        x = answer.x[self._penalties.column]
        return np.where(x > NOISE, x, 0.0)

    def totals(self, answer: ModelSolution) -> dict[str, float]:
        """Return the tonnes of gas and the MWh of each carrier that are shed or curtailed."""
        n, table, grid = self.model.n, self._penalties, self.model.problem.grid
        mwh = (self.sheds(answer) * table.energy).groupby(table.place).sum()
        at_nodes = mwh.reindex(grid.nodes.index, fill_value=0.0)
        tonnes = grid.energy[: len(grid.nodes)].kg(at_nodes.to_numpy()).sum() / 1000
        names = pd.concat([shed_column_names(n), pd.Series({CURTAILED: CURTAILED})])
        # One fluid needs no column besides its tonnes.
        mwh = (
            mwh if grid.nodes.carrier.nunique() > 1 else mwh.drop(grid.nodes.index, errors="ignore")
        )
        by_carrier = mwh.groupby(names).sum().to_dict()
        return {"gas_shed_t": float(tonnes), "power_shed_mwh": 0.0, CURTAILED: 0.0} | by_carrier


def _penalised(
    at: np.ndarray, column: np.ndarray, energy: Any, price: Any, place: Any
) -> pd.DataFrame:
    """Return a row for each column that is penalised, with its MWh per unit, price and place."""
    values = {
        "column": column,
        "energy": energy,
        "price": price,
        "place": np.asarray(place, object),
    }
    return pd.DataFrame({key: np.broadcast_to(v, at.shape)[at] for key, v in values.items()})


def _without_cyclic_conditions(spans: TimeSpans, x: np.ndarray) -> QuadraticProgram:
    """Return the program with each cyclic condition replaced by the solved initial value.

    What is cyclic began where the schedule ended, and is now free to end elsewhere.
    """
    program, rows = spans.whole.unmerged, np.flatnonzero(spans.wraps)
    entries = program.A[rows].tocoo()
    around = spans.step[entries.col] > spans.own[rows[entries.row]]
    where = rows[entries.row[around]], entries.col[around]
    wrapping = sparse.csr_array((entries.data[around], where), program.A.shape)
    shift = wrapping @ x
    return replace(
        program,
        A=program.A - wrapping,
        row_low=program.row_low - shift,
        row_high=program.row_high - shift,
    )


def _with_curtailment(
    n: Network, part: Scaling, hours: np.ndarray
) -> tuple[QuadraticProgram, pd.DataFrame]:
    """Add slacks that curtail plants below their limits, and return them for the penalty.

    The buses see a plant's dispatch less its slack, while its own limits see all of it.
    """
    program, build, tables = part.unmerged, part.gas.build, []
    at_buses = sparse.diags_array(1.0 * part.constraints.marked("nodal_balance")[part.row_labels])
    for component in ("Generator", "Link", "Process"):
        static = n.components[component].static.drop(frames.labels(n, component))
        column = part.columns(build.of_pypsa(f"{component}-p", static.index))
        least = build.timeline.of_component(n, component, "p_min_pu", static.index).to_numpy()
        size = np.abs(static.get("sign", pd.Series(1.0, static.index)).to_numpy())
        at = (column != ABSENT) & (least >= 0)
        tables.append(_penalised(at, column, hours * size * part.unit[column], 0.0, CURTAILED))
    table = pd.concat(tables)
    identity = sparse.eye_array(program.columns, format="csr")[table.column.to_numpy()]
    wider = program.with_slacks(-(at_buses @ program.A @ identity.T), 0.0)
    wider = wider.with_rows(sparse.hstack([identity, -sparse.eye_array(len(table))]), 0.0, np.inf)
    return wider, table.assign(column=program.columns + np.arange(len(table)))
