"""The most extra gas at a node, with the network in one contingency.

Each node has a Generator for that gas in one model, from which every question is cut.
"""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from pypsa_gas.analysis.limits import binding_limits
from pypsa_gas.analysis.outages.elements import Contingency
from pypsa_gas.analysis.outages.model import OutageModel
from pypsa_gas.analysis.outages.shedding import NOISE, Shedding
from pypsa_gas.components.stored.outputs import write_outputs
from pypsa_gas.model.linear import ABSENT
from pypsa_gas.model.pypsa_rows import balance_rows
from pypsa_gas.optimization.methods.exact import STALLED_AFTER
from pypsa_gas.optimization.methods.slp import LOOSE, Iterate, Slp
from pypsa_gas.optimization.scaled_problem import Part
from pypsa_gas.optimization.scaling import ModelSolution, Scaling
from pypsa_gas.optimization.spans import BALANCES
from pypsa_gas.optimization.write import gas_outputs

EXTRA = " headroom"
# What an outage sheds may grow by this share, since the least has no room around it. Extra gas
# within the second multiple of that room is its doing.
ROOM, OF_THE_ROOM = 1e-3, 5.0
# The limits that are named are worth at least this share of the strongest.
NAMED, MAX_NAMED = 0.1, 3


@dataclass(frozen=True)
class LeastShedding:
    """What is shed without extra gas: as scheduled, and the least that an outage adds to that."""

    answer: ModelSolution
    columns: np.ndarray = field(default_factory=lambda: np.empty(0))
    cost: float = math.inf
    added_mwh: float = 0.0


@dataclass
class ExtraGas:
    """A contingency with its tripped compressors set in one way.

    A `rough` question is quickly put to the plain equations, to rank the contingencies.
    """

    model: OutageModel
    case: Contingency
    states: Mapping[str, str]
    extra: pd.Index  # the Generators
    period: slice
    scheduled: pd.DataFrame  # the MW that are shed

    def __post_init__(self) -> None:
        self.shedding, self._least = Shedding(self.model.n), dict[bool, LeastShedding]()
        self._cut: tuple[Scaling, Scaling] | None = None

    def least_shedding(self, rough: bool) -> LeastShedding:
        if rough not in self._least:
            self._least[rough] = self._least_shedding(rough)
        return self._least[rough]

    def _least_shedding(self, rough: bool) -> LeastShedding:
        low = self.as_it_is(self.model.problem.scaling).unmerged.low
        penalties = self.shedding.penalties
        scheduled = columns = low[penalties.column]
        answer = ModelSolution("optimal")
        if rough or self.case.outages:
            if not (answer := self._solve(self.as_it_is, rough)).solved:
                return LeastShedding(answer)
            columns = self.shedding.sheds(answer)
        cost, added = columns @ (penalties.energy * penalties.price), columns - scheduled
        return LeastShedding(answer, columns, cost, max(added @ penalties.energy, 0.0))

    def most(self, node: str, rough: bool) -> tuple[float, ModelSolution]:
        """Return the MW, or NaN if no schedule was found, and that solve."""
        answer = (least := self.least_shedding(rough)).answer
        if least.added_mwh > 0 and self._would_shed_more(node, answer):
            return 0.0, answer
        if math.isfinite(least.cost):
            part = partial(self._with_extra_gas, node, least.columns)
            answer = self._solve(part, rough, least.answer.x)
        if answer.gas is None or answer.scaling is None:
            return 0.0 if answer.status == "infeasible" else math.nan, answer
        build = answer.gas.build
        hours = build.timeline.weights(self.model.n, "generators")[self.period].sum()
        drawn = build.of_pypsa("Generator-p", pd.Index([node + EXTRA])).value(answer.values)
        more_shed = (self.shedding.sheds(answer) - least.columns) @ self.shedding.penalties.energy
        mw = float(drawn[self.period].min() - max(more_shed, 0.0) / hours)
        noise = NOISE * answer.scaling.cost_unit + OF_THE_ROOM * ROOM * least.added_mwh / hours
        return mw if mw > noise else 0.0, answer

    def _would_shed_more(self, node: str, least: ModelSolution) -> bool:
        """Return whether any extra gas adds to the least shedding, as the node's price tells."""
        if least.status != "optimal" or least.row_duals is None:
            return False
        price = self._prices(least, pd.Index([node]))[self.period].mean()
        return bool(-self._sign * price > ROOM * self.shedding.penalties.price.min())

    def _prices(self, answer: ModelSolution, buses: pd.Index) -> np.ndarray:
        assert answer.gas is not None
        assert answer.row_duals is not None
        build = answer.gas.build
        hours = build.timeline.weights(self.model.n, "objective")[:, None]
        return np.append(answer.row_duals, 0.0)[balance_rows(build, buses)] / hours

    @property
    def _sign(self) -> float:
        """1 for an entry and -1 for an exit."""
        return self.model.n.components["Generator"].static.sign[self.extra[0]]

    def _solve(self, part: Part, rough: bool, near: np.ndarray | None = None) -> ModelSolution:
        problem, options = self.model.problem, replace(self.model.options, breaks_ties=False)
        plain = replace(
            options,
            refine=False,
            friction="constant",
            tolerance=LOOSE,
            max_iterations=STALLED_AFTER,
        )
        problem.options, problem.part = plain if rough else options, part
        problem.deadline = time.perf_counter() + (options.time_limit or math.inf)
        if (
            rough
            and near is not None
            and not (model := problem.scaled(plain)).program.has_free_integers
        ):
            found = Slp.of(model, model.program).run(Iterate(near), finish=False)[0]
            return model.scaling.unscaled(found)
        return problem.solve()

    def as_it_is(self, whole: Scaling) -> Scaling:
        """Return the problem of least shedding, without what has failed and without extra gas."""
        if self._cut is None or self._cut[0] is not whole:
            self._cut = whole, self._without_the_outages(whole)
        return self._cut[1]

    def _without_the_outages(self, whole: Scaling) -> Scaling:
        spans = self.model.spans(whole)
        removed, size = self.model.removed(spans, self.case, self.states), abs(whole.unmerged.A)
        kept = (size @ ~removed.own > 0) | spans.rows_named(BALANCES)
        part = replace(whole, failed=removed.elements).only_rows(kept & ~removed.rows)
        part = part.only_columns(~removed.zero, np.where(removed.zero, 0.0, np.nan), whole.steps)
        part = self.shedding.as_only_cost(part)
        program, of_pypsa = part.unmerged, part.gas.build.of_pypsa
        low, high = program.low.copy(), program.high.copy()
        high[part.columns(of_pypsa("Generator-p", self.extra))] = 0.0
        at = (shed := part.columns(of_pypsa("Generator-p", self.scheduled.columns))) != ABSENT
        low[shed[at]] = np.maximum(self.scheduled.to_numpy()[at] / part.unit[shed[at]], 0.0)
        return part.with_program(replace(program, low=low, high=np.maximum(low, high)))

    def _with_extra_gas(self, node: str, most: np.ndarray, whole: Scaling) -> Scaling:
        """Return the problem of the most extra gas at a node, at one rate over the period."""
        part = self.as_it_is(whole)
        program, shed = part.unmerged, self.shedding.penalties.column.to_numpy()
        drawn = part.gas.build.of_pypsa("Generator-p", pd.Index([node + EXTRA]))
        extra, low, high = (
            part.columns(drawn)[self.period, 0],
            program.low.copy(),
            program.high.copy(),
        )
        high[shed] = np.minimum(most + ROOM * (most - low[shed]).clip(min=0.0), high[shed])
        low[shed], high[extra] = 0.0, np.inf
        identity = sparse.eye_array(program.columns, format="csr")
        program = replace(
            program, c=-np.bincount(extra, minlength=len(low)) * 1.0, low=low, high=high
        )
        program = program.with_rows(identity[extra[1:]] - identity[extra[:-1]], 0.0, 0.0)
        return replace(part.with_program(program), cost_unit=float(part.unit[extra[0]]))

    def limits(self, answer: ModelSolution) -> str:
        """Return the limits that hold the extra gas back, in words."""
        if answer.gas is None or answer.row_duals is None:
            return "no schedule holds" if answer.status == "infeasible" else "no schedule was found"
        n, build = self.model.n, answer.gas.build
        buses, generators = (n.components[name].static.index for name in ("Bus", "Generator"))
        output = build.of_pypsa("Generator-p", generators).value(answer.values)
        tables = [
            ("Bus", buses, {"marginal_price": self._prices(answer, buses)}),
            ("Generator", generators, {"p": output}),
        ]
        write_outputs(n, build.timeline, tables)
        write_outputs(n, build.timeline, gas_outputs(n, answer, self.model.options))
        limits = binding_limits(n, build.timeline, with_costs=False)
        # Easing a limit by a hundredth gains about that share of the flow.
        least = max(NAMED * limits.saving.max(), 1e-5 * abs(answer.cost))
        named = limits[limits.saving >= least].head(MAX_NAMED).itertuples()
        words = ", ".join(f"the {row.limit} of {row.kind} {row.name!r}" for row in named)
        return words or ("the demand for gas" if self._sign > 0 else "the supply of gas")
