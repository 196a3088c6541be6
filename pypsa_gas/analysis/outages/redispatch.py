"""The least that must be shed after an outage.

The model is that of the whole solved horizon, with the steps before the outage fixed as they were
solved. So storage, ramps, commitment, cargo under way and every budget go on from where they were.
"""

from __future__ import annotations

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from pypsa_gas.analysis.outages.elements import Contingency
from pypsa_gas.analysis.outages.model import OutageModel
from pypsa_gas.analysis.outages.shedding import Shedding
from pypsa_gas.analysis.solved_values import solved_values
from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.optimization.labels import NO_STEP
from pypsa_gas.optimization.methods.exact import STALLED_AFTER
from pypsa_gas.optimization.options import Options
from pypsa_gas.optimization.scaling import Scaling
from pypsa_gas.optimization.spans import BALANCES, OF_GAS, TimeSpans, within_rounding
from pypsa_gas.optimization.write import bare_result, stand_ins_at_their_limit
from pypsa_gas.solvers.presolve import activity_range
from pypsa_gas.solvers.program import QuadraticProgram

if TYPE_CHECKING:
    from pypsa import Network

_BYPASS_NOTE = (
    "No schedule was found with the bypass open throughout. Opening it at times may help."
)
_BALANCE_NOTE = (
    "No schedule keeps everything running that must, so some of it is curtailed, or else the "
    "balance at its bus is broken: what is left over counts as curtailed, and what lacks as shed."
)


class Redispatch(OutageModel):
    """One model of the solved horizon, from which the problem after each outage is taken."""

    def __init__(
        self,
        n: Network,
        timeline: Timeline,
        steps: slice,
        during: slice,
        options: Options,
        cases: Sequence[Contingency],
    ) -> None:
        """`n` is solved over `timeline`, and its `steps` are to be solved anew."""
        opens = timeline.first | np.isin(np.arange(len(timeline)), [steps.start, steps.stop])
        super().__init__(n, replace(timeline, first=opens), during, options, cases)
        self.steps, self.solved = steps, solved_values(self.n, self.problem.scaling)

    def after(self, case: Contingency) -> dict[str, Any]:
        """Solve for the least shedding after a contingency, and return its row of the table.

        A tripped compressor's bypass is open or shut throughout, whichever is better.
        """
        problem, options, ways = self.problem, self.options, case.states()
        problem.deadline = time.perf_counter() + (options.time_limit or math.inf)
        # One of two states may well be infeasible, which SLP's fallbacks take long to give up on.
        quick = replace(options, max_iterations=min(options.max_iterations, STALLED_AFTER))
        turns = [(quick, False)] * (len(ways) > 1) + [(options, False), (options, True)]
        for how, last_resort in turns:
            problem.options, found = how, []
            for states in ways:
                shedding = Shedding(self.n, last_resort)
                problem.part = partial(self._with_shedding, case, states, shedding)
                found.append((answer := problem.solve(), shedding))
                if answer.solved and not shedding.sheds(answer).any():
                    break
            if any(one.solved for one, _ in found) or time.perf_counter() >= problem.deadline:
                break
        answer, shedding = min(found[::-1], key=lambda f: f[0].cost if f[0].solved else math.inf)
        result = bare_result(problem.options, answer)
        if not answer.solved:
            return {"status": result.status, "message": result.message}
        held_back = stand_ins_at_their_limit(self.n, answer.flows)
        unopened = not found[0][0].solved and bool(shedding.sheds(answer).any())
        notes = [result.message, _BALANCE_NOTE * last_resort, _BYPASS_NOTE * unopened, held_back]
        status, message = "feasible" if held_back else result.status, " ".join(filter(None, notes))
        return shedding.totals(answer) | {"status": status, "message": message}

    def _with_shedding(
        self, case: Contingency, states: Mapping[str, str], shedding: Shedding, whole: Scaling
    ) -> Scaling:
        return shedding.as_only_cost(self.rest(whole, case, states))

    def rest(self, whole: Scaling, case: Contingency, states: Mapping[str, str]) -> Scaling:
        """Return the part of the model from the outage on."""
        steps, spans = self.steps, self.spans(whole)
        x, removed = spans.scaled(self.solved, missing=np.nan), self.removed(spans, case, states)
        within = (steps.start <= spans.step) & (spans.step < steps.stop)
        unknown = np.isnan(x) & ~within & ~spans.columns_named(OF_GAS)

        program, rows = _without_cyclic_conditions(spans, np.nan_to_num(x)), spans.own
        size = abs(program.A)
        bears = size @ within > 0
        # A variable that no table holds follows from its own rows, if the outage needs it at all.
        unknown &= (size[bears] @ (unknown & (spans.step != NO_STEP))).any() | (
            spans.step == NO_STEP
        )
        live = (within & ~removed.zero) | unknown
        known = np.where(live | within, 0.0, np.nan_to_num(x))
        kept = (size @ live > 0) & (~spans.of_gas | ((steps.start <= rows) & (rows < steps.stop)))
        # Rows that only the past has may hold gas variables, which are not known there.
        kept &= bears | (size @ (np.isnan(x) & ~live) == 0)
        kept &= (size @ (live & ~removed.own) > 0) | spans.rows_named(BALANCES)
        kept |= spans.rows_named("nodal_balance") & (steps.start <= rows) & (rows < steps.stop)
        whole = replace(whole, failed=removed.elements)
        part = whole.with_program(program).only_rows(kept & ~removed.rows)
        size = abs(part.unmerged.A) @ np.abs(known)
        part = part.only_columns(live, np.where(live, np.nan, known), steps)
        program, (low, high) = part.unmerged, (limit[live] for limit in spans.ranges)
        reach = np.array(activity_range(replace(program, low=low, high=high)))
        low, high = within_rounding(np.array([program.row_low, program.row_high]), reach, size)
        return part.with_program(replace(program, row_low=low, row_high=high))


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
