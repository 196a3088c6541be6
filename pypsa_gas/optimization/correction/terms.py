"""The terms τ with which a fine run, summed up on the solve's grid, meets the solve's equations.

Each is a tangent: it has that value at the run, and the slopes by which the true physics differs
from the plain one there. So the next solve lands close, and its duals are true prices.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pypsa_gas.components.arrays.flows import Flows
from pypsa_gas.features import all_features
from pypsa_gas.model.gas import GasModel
from pypsa_gas.model.history import FLOW_MODELS
from pypsa_gas.model.linear import ABSENT, Linear
from pypsa_gas.optimization.scaling import ModelSolution, Scaling
from pypsa_gas.physics.friction import friction_loss
from pypsa_gas.simulation.trajectory import Trajectory
from pypsa_gas.solvers.program import TOLERANCE, row_maxima, scaled_rows

# Towards rest the laminar factor grows without limit, so a slope counts at most this multiple of
# the plain one.
STEEPEST = 4.0
# A slope that differs from the plain one by less than this share is not worth a row.
NEGLIGIBLE = 0.01


@dataclass(frozen=True)
class Term:
    """A correction: variable = value + change in the solved steps. The change is 0 at the run."""

    variable: Linear
    value: np.ndarray
    change: Linear | None = None
    is_limit: bool = False  # then 0 ≤ variable ≤ value + change instead, wherever that changes
    play: np.ndarray | float = 0.0  # by how much the variable may miss that

    def nearer(self, answer: ModelSolution, share: float) -> Term:
        """Return the term that goes only this share of the way from the answer's own."""
        gap = self.value - self.variable.value(answer.values)
        gap = gap if self.change is None else gap + self.change.value(answer.values)
        return replace(self, value=self.value - (1 - share) * gap)

    def where(self, known: np.ndarray, other: Term | None) -> Term:
        """Return this term where it is `known`, and elsewhere the other one, or none."""
        assert self.change is not None
        value, change = np.where(known, self.value, 0.0), self.change * known
        if other is None or other.change is None or known.all():
            return Term(self.variable, value, change)
        change = change + other.change * ~known
        change = change.only(change.coefficients != 0) + change.constant
        return Term(self.variable, np.where(known, value, other.value), change)


@dataclass(frozen=True)
class Terms:
    linepack: Term
    friction: Term
    others: list[Term]
    friction_factor: np.ndarray  # by which the slope of friction is multiplied
    friction_rest: np.ndarray  # the bar that τ_p has beside that

    def __iter__(self) -> Iterator[Term]:
        return iter([self.linepack, self.friction, *self.others])

    def nearer(self, answer: ModelSolution, share: float) -> Terms:
        linepack, friction, *others = (term.nearer(answer, share) for term in self)
        return replace(self, linepack=linepack, friction=friction, others=others)

    def are_void(self, gas: GasModel) -> bool:
        """Return whether they change only the linepack of steady flow, on which nothing depends."""
        is_idle = gas.history.model == "steady" and not gas.grid.segments.rise.any()
        terms = (term for term in (self.friction, *self.others) if not term.is_limit)
        return is_idle and not any((np.abs(term.value) > TOLERANCE).any() for term in terms)

    def beside(self, earlier: Terms | None, run: Trajectory) -> Terms:
        """Return these terms, with the `earlier` ones where the run has no pipe.

        A run says nothing of a candidate that it lacks, which so keeps its earlier terms.
        """
        known = run.schedule.grid.active
        return Terms(
            self.linepack.where(known, earlier.linepack if earlier else None),
            self.friction.where(known, earlier.friction if earlier else None),
            self.others,
            np.where(known, self.friction_factor, earlier.friction_factor if earlier else 1.0),
            np.where(known, self.friction_rest, earlier.friction_rest if earlier else 0.0),
        )


def terms_of(answer: ModelSolution, run: Trajectory) -> Terms:
    gas, steps = answer.gas, answer.steps
    assert gas is not None
    friction, factor, rest = _of_friction(gas, answer, run)
    others = [term for own in all_features() for term in own.correction_terms(gas, steps, run)]
    others += [
        Term(own.outlet_excess[steps], run.flows.outlet_excess[kind])
        for kind, own in gas.switches.items()
    ]
    return Terms(_of_linepack(gas, steps, run), friction, others, factor, rest)


def _of_linepack(gas: GasModel, steps: slice, run: Trajectory) -> Term:
    """Return τ_h. The slopes are those of a real gas, whose pressure falls as in steady flow."""
    grid, s = run.schedule.grid, run.schedule.grid.segments
    ends = run.pressure[:, s.i], run.pressure[:, s.j]
    value = run.packing - s.mean(run.pressure)
    change = if_built(gas, steps, value) - value
    # The mean of that profile is ⅔·(p_i + p_j − p_i·p_j / (p_i + p_j)).
    is_cut = run.fine is not None and len(run.fine.schedule.grid.segments) > len(s)
    for variable, own, other in zip(gas.pipes.ends, ends, ends[::-1], strict=True):
        by_end = 2 / 3 * (1 - (other / (own + other)) ** 2) if is_cut else 0.5
        slope = (
            _unless_negligible(
                2 * by_end * grid.compressibility.packing_slope(s.mean(run.pressure)) - 1
            )
            / 2
        )
        change = slope * (variable[steps] - if_built(gas, steps, own)) + change
    return Term(gas.pipes.corrections[0][steps], value, change)


def _of_friction(
    gas: GasModel, answer: ModelSolution, run: Trajectory
) -> tuple[Term, np.ndarray, np.ndarray]:
    """Return τ_p. The slopes are those of the true friction factor and compressibility."""
    grid, s, steps, true = run.schedule.grid, run.schedule.grid.segments, answer.steps, run.flows
    mean = s.mean(run.pressure)
    plain = friction_loss(s.resistance * true.density, run.flow, mean)
    climbing = s.incline * run.packing * true.density
    inertia = FLOW_MODELS[run.model][1] * s.inertia * _acceleration(answer.flows, run, gas)
    value = run.pressure[:, s.i] - run.pressure[:, s.j] - climbing - inertia - plain

    z, z_slope = grid.compressibility.at(mean)
    factor = 1 + _unless_negligible(
        np.minimum(run.schedule.friction.at(run.flow)[1] * z / s.resistance, STEEPEST) - 1
    )
    by_pressure = plain * _unless_negligible(mean * z_slope / z) / mean
    change = if_built(gas, steps, value) - value
    change = change + (factor - 1) * (gas.pipes.friction[steps] - if_built(gas, steps, plain))
    change = change + by_pressure * (gas.pipes.pressure[steps] - if_built(gas, steps, mean))
    return (
        Term(gas.pipes.corrections[1][steps], value, change),
        factor,
        value - (factor - 1) * plain,
    )


def _acceleration(solved: Flows, run: Trajectory, gas: GasModel) -> np.ndarray:
    """Return the change in the run's mean flows, from whatever the solve has before the first."""
    timeline, error = solved.grid.timeline, run.flows.flow - solved.flow
    before = np.roll(error, 1, axis=0)
    before[timeline.first] = error[timeline.first] * (gas.history.start == "steady")
    if gas.history.start == "cyclic":
        # As far as the run is no cycle yet, the next solve must close it.
        before[timeline.first] = (error - run.last_flow)[timeline.before_cycle] + run.flow_before
    return solved.acceleration + (error - before) / timeline.seconds


def _unless_negligible(share: np.ndarray) -> np.ndarray:
    return np.where(np.abs(share) > NEGLIGIBLE, share, 0.0)


def if_built(gas: GasModel, steps: slice, values: np.ndarray) -> Linear:
    """Return `values` times the decision to build.

    A candidate that is not built has no pressure and no flow, and must have no τ.
    """
    candidates = gas.pipes.candidates
    return Linear.given(values) if candidates is None else candidates.built[steps] * values


def with_terms(plain: Scaling, terms: Iterable[Term]) -> Scaling:
    """Return the model with each τ fixed at its value, or tied to its tangent by a row."""
    program = plain.unmerged
    low, high = program.low.copy(), program.high.copy()
    known = np.nan_to_num(plain.values(np.zeros(program.columns)))
    rows, lower, upper = [], [], []
    for term in terms:
        here = (columns := plain.columns(term.variable)) != ABSENT
        tangent = Linear.given(np.nan_to_num(term.value))
        tangent = (tangent if term.change is None else tangent + term.change)[here]
        columns = columns[here]
        slopes = scaled_rows(1 / plain.unit[columns], plain.operator(tangent))
        slopes.sum_duplicates()
        slopes.eliminate_zeros()
        level, varies = tangent.value(known) / plain.unit[columns], np.diff(slopes.indptr) > 0
        play = np.broadcast_to(term.play, here.shape)[here] / plain.unit[columns]
        if not term.is_limit:
            low[columns], high[columns] = level - play, level + play
        low[columns[varies]], high[columns[varies]] = 0.0 if term.is_limit else -np.inf, np.inf
        rows.append((sparse.eye_array(program.columns, format="csr")[columns] - slopes)[varies])
        upper.append((level + play)[varies])
        lower.append(np.where(term.is_limit, -np.inf, (level - play)[varies]))
    A = sparse.vstack(rows, format="csr")
    factor = 1 / row_maxima(A)
    limits = (np.concatenate(side) * factor for side in (lower, upper))
    return plain.with_program(
        replace(program, low=low, high=high).with_rows(scaled_rows(factor, A), *limits)
    )
