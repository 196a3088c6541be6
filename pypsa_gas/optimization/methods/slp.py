"""Sequential linear programming: each nonlinear law as its tangent at the last point, repeated.

Three things set this loop apart from the published one. Each tangent may be missed at a penalty,
so no round is infeasible unless the problem is. The step is damped by the laws' own curvature,
weighted with the duals, so the damping is Newton's and leaves the prices true. And Newton steps
finish the physics once the cost has settled. Where a law has kinks, the rounds begin with those
smoothed, and narrow that until that no longer shows in the cost.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pypsa_gas.model.units import PRESSURE_UNITS
from pypsa_gas.optimization.methods.newton import make_exact
from pypsa_gas.optimization.scaled_problem import ScaledProblem
from pypsa_gas.physics.metrics import EXACT
from pypsa_gas.solvers.laws import NonlinearLaw
from pypsa_gas.solvers.program import TYPICAL_COST, QuadraticProgram, Solution, scaled_rows
from pypsa_gas.solvers.solver import SMALL

logger = logging.getLogger(__name__)

# The default `tolerance` is tight where rounds are cheap, and moderate where the rest of the model
# is large. Among many equations, one price can be far off while their sum has settled, so those get
# a fine one, unless a search over integers solves them again and again.
TIGHT, FINE, MODERATE, LOOSE, MANY_EQUATIONS = 1e-7, 1e-6, 1e-5, 1e-4, 2500
# After this many rounds, a schedule that costs no more than the bound is enough.
PATIENCE = 6
# A round within this multiple of the tolerance has nearly settled.
NEARLY = 10.0
# A step that ends within this share of its length from where the last one began goes back.
BACK = 0.1
# A residual below this is the solver's noise.
NOISE = 1e-8
# A tangent that is missed by less than this counts as met.
MISSED = 1e-7
# Tolerances refer to at least this cost, since that of a network at rest is noise.
MIN_SIZE = TYPICAL_COST / 100
# Kinks are smoothed over these shares of their quantity: at first, at most in the end, and at
# least. A wide one lets flows find their direction, where a narrow one would trap them at rest.
FIRST_SMOOTHING, FINAL_SMOOTHING, MIN_SMOOTHING = 1e-1, 1e-3, 1e-7


@dataclass(frozen=True)
class Iterate:
    """Where the loop stands: the variables, and the dual of each nonlinear equation."""

    x: np.ndarray
    multipliers: np.ndarray | float = 0.0
    before: np.ndarray | None = None  # the variables one round earlier
    smoothing: float | None = None  # of the laws' kinks; None before the first round

    def begun(self, laws: NonlinearLaw) -> Iterate:
        if self.smoothing is not None:
            return self
        return replace(self, x=laws.start(self.x), smoothing=FIRST_SMOOTHING * laws.is_nonsmooth)

    @property
    def is_heavily_smoothed(self) -> bool:
        return (self.smoothing or 0.0) > 2 * FINAL_SMOOTHING

    def less_smoothed(self) -> Iterate:
        return replace(self, smoothing=self.smoothing and max(self.smoothing / 10, MIN_SMOOTHING))


def with_tangents(
    program: QuadraticProgram, laws: NonlinearLaw, point: Iterate, penalty: float
) -> QuadraticProgram:
    """Add the laws' tangents at the point, the paper's (15). They may be missed at `penalty`."""
    x = point.x
    slopes, identity = laws.slopes(x, point.before), sparse.eye_array(len(laws))
    elastic = program.with_columns(np.full(2 * len(laws), penalty), 0.0, np.inf)
    level = slopes @ x - laws.residual(x)
    return elastic.with_rows(
        sparse.hstack([slopes, -identity, identity], format="csr"), level, level
    )


def damped(
    program: QuadraticProgram, laws: NonlinearLaw, x: np.ndarray, weight: np.ndarray
) -> QuadraticProgram:
    """Add the laws' curvature around x to the cost, each equation's with its `weight`."""
    curvature = laws.curvature(x, weight)
    return replace(program, Q=program.Q + curvature, c=program.c - curvature @ x)


def cost_size(program: QuadraticProgram, x: np.ndarray) -> float:
    """Return the cost that tolerances refer to, in which gains and losses do not cancel."""
    return float(np.abs(x) @ np.abs(program.c + program.Q @ x / 2)) + MIN_SIZE


def saved_by_errors(
    program: QuadraticProgram, laws: NonlinearLaw, solution: Solution, point: Iterate
) -> float:
    """Return what a schedule may save by its errors in the laws and the rows.

    Near rest, a flow grows as the root of such an error, and saves twice its worth at the duals.
    """
    activity = program.A @ solution.x
    breach = activity - np.clip(activity, program.row_low, program.row_high)
    in_laws = point.multipliers * laws.residual(solution.x)
    return 2 * float(np.abs(solution.duals[0] * breach).sum() + np.abs(in_laws).sum())


def first_penalty(program: QuadraticProgram, point: Iterate) -> float:
    """Return the first cost of missing a tangent.

    Missing a tangent must cost more than meeting it with the dearest variable would.
    """
    slopes = np.abs(program.c + program.Q @ point.x)
    known = np.abs(point.multipliers).max(initial=0.0)
    # A capacity is paid for once and used in every step, so its cost needs less of a margin.
    running = slopes if program.steps is None else slopes[program.steps >= 0]
    return max(3 * slopes.max(initial=1.0), 10 * known if known else 100 * running.max(initial=1.0))


@dataclass(frozen=True)
class Slp:
    model: ScaledProblem
    program: QuadraticProgram  # the model's, with any integers fixed
    tolerance: float  # the share of the cost that the linearisation may still get wrong
    max_rounds: int

    @classmethod
    def of(cls, model: ScaledProblem, program: QuadraticProgram) -> Slp:
        default = TIGHT if program.columns + 2 * len(model.laws) <= SMALL else MODERATE
        if model.equations > MANY_EQUATIONS:
            default = LOOSE if model.program.has_free_integers else FINE
        return cls(model, program, model.options.tolerance or default, model.options.max_iterations)

    @property
    def _root(self) -> Solution | None:
        """The relaxation's solution, where it is that of this very program."""
        return None if self.model.program.has_free_integers else self.model.root

    @property
    def _relaxed(self) -> Solution | None:
        """The root, where its duals are those of limits."""
        return None if len(self.model.gas.grid.blend) else self._root

    def run(self, point: Iterate, finish: bool = True) -> tuple[Solution, Iterate]:
        """Iterate from `point`. Unless `finish`, stop without making the physics exact."""
        solver = self.model.solver
        if not len(self.model.laws):
            solution = replace(self._root or solver.convex(self.program), iterations=1)
            return solution, Iterate(solution.x) if solution.solved else point
        point = point.begun(self.model.laws)
        damping, penalty = Damping(), Penalty(first_penalty(self.program, point))
        last, stop, rounds = None, f"{self.max_rounds} rounds did not settle the cost", 0
        while rounds < self.max_rounds:
            if solver.remaining <= 0:
                stop = "the time limit was reached"
                break
            rounds += 1
            laws = self._laws_at(point)
            size = cost_size(self.program, point.x)
            floor = damping.level * size / len(laws)
            weight = floor + damping.weights(point.multipliers, laws.concavity(point.x))
            solution = self._subproblem(point, weight, penalty.level)
            if solution.status == "feasible":
                # A solver that could not prove its point may have left it anywhere.
                sound = self._improves(point, self._split(solution)[1], floor, penalty.level)
                solution = (
                    solution if sound else Solution("not_converged", message=solution.message)
                )
            if not solution.solved:
                logger.info("%sround %d: no answer", self.model.stage, rounds)
                if damping.after_failure():
                    continue
                stop = f"the solvers failed on a round ({solution.message})"
                break
            last, new, miss = self._split(solution)
            self.model.report(f"round {rounds}", last)

            # What linearising got wrong is priced at the duals. A heavily damped step gets
            # little wrong even far from the optimum, and so must meet a stricter limit.
            at_stake = np.maximum(weight, np.abs(new.multipliers))
            wrong = np.maximum(np.abs(laws.residual(new.x) - miss) - NOISE, 0.0)
            linearisation_error = float(at_stake @ wrong) / size
            allowed = self.tolerance * min(1.0, 100 * self.tolerance / damping.level)
            unsettled = linearisation_error / allowed if solution.status == "optimal" else np.inf
            settled = unsettled <= 1
            new = replace(new, before=point.x, smoothing=point.smoothing)
            smoothing_error = self.smoothing_error(new)
            improved = self._improves(point, new, floor, penalty.level)
            logger.debug(
                "%s by %s: penalty %.0e, damping %.0e, miss %.0e, error %.0e, blur %.0e",
                solution.status,
                solution.solver,
                penalty.level,
                damping.level,
                np.abs(miss).max(),
                linearisation_error,
                smoothing_error,
            )
            point = new
            if self.needs_less_smoothing(point):
                # The smoothed law need not be settled more closely than it is to the true one.
                if linearisation_error <= max(
                    smoothing_error, (point.smoothing or 0.0) / 100, allowed
                ):
                    point = point.less_smoothed()
                # Smoothing may force a miss in mixing, but not in friction.
                if ((of_friction := np.abs(miss[: len(self.model.friction)])) > MISSED).any():
                    penalty.after_miss(float(of_friction.sum()), settled)
            elif np.abs(miss).max(initial=0.0) > MISSED:
                if not penalty.after_miss(float(np.abs(miss).sum()), settled):
                    stop = "no schedule near the last one meets the friction law"
                    break
            elif settled and not finish:
                return replace(last, iterations=rounds), point
            elif settled:
                done = self.finished(replace(last, bound=last.cost), point, stop)
                if done.status == "optimal":
                    return replace(done, iterations=rounds), point
                # The cost is settled but the physics is not: shorter steps bring it closer.
                improved = False
            elif finish and (certificate := self._early_certificate(last, rounds, unsettled)):
                done = self.finished(certificate, point, stop)
                if done.status == "optimal":
                    return replace(done, iterations=rounds), point
            damping.after_round(improved)
        if last is None or not finish:
            return Solution("not_converged", point.x, iterations=rounds, message=stop), point
        return replace(self.finished(last, point, stop), iterations=rounds), point

    def finished(self, near: Solution, point: Iterate, doubt: str) -> Solution:
        """Move a point onto the laws by Newton steps, and put it to the test of optimality.

        It is optimal if it costs what a convex problem proves, whose duals are then its own. That
        is the one with the laws' tangents, if `near` has a bound, or else the relaxation.
        """
        laws = self.model.laws
        with self.model.solver.timed():
            x = make_exact(self.program, laws, near.x)
        if x is None:
            return replace(near, status="not_converged", message=doubt)
        exact = replace(near, status="optimal", x=x, cost=self.program.cost(x), message="")
        duals = np.broadcast_to(point.multipliers, len(laws))
        exact = replace(exact, law_duals=duals, smoothing=point.smoothing or 0.0)
        saved = saved_by_errors(self.program, laws, exact, point)
        for certificate, slack in ((near, saved), (self._relaxed, 0.0)):
            if certificate is not None and self._is_proven(exact, certificate, slack):
                y, z = certificate.duals
                return replace(exact, row_duals=y[: self.program.rows], column_duals=z)
        return replace(exact, status="feasible", message=doubt)

    def _early_certificate(self, last: Solution, rounds: int, unsettled: float) -> Solution | None:
        """Return the last round, with any bound that it gives, if finishing is worth a try already.

        A blend's rounds take several times as long as that try.
        """
        if self.model.laws.is_nonsmooth and unsettled <= NEARLY:
            return replace(last, bound=last.cost)
        return last if rounds >= PATIENCE and self._is_proven(last, self._relaxed) else None

    def _laws_at(self, point: Iterate) -> NonlinearLaw:
        return self.model.laws.smoothed(point.smoothing or 0.0)

    def smoothing_error(self, point: Iterate) -> float:
        """Return the share of the cost that the smoothing of kinks is worth, at the duals."""
        if not point.smoothing:
            return 0.0
        change = self._laws_at(point).residual(point.x) - self.model.laws.residual(point.x)
        return float(np.abs(point.multipliers * change).sum()) / cost_size(self.program, point.x)

    def needs_less_smoothing(self, point: Iterate) -> bool:
        """Return whether the kinks are too smoothed for a solution of the true laws."""
        shows = (point.smoothing or 0.0) > MIN_SMOOTHING and self.smoothing_error(
            point
        ) > self.tolerance
        return shows or point.is_heavily_smoothed

    def _is_proven(
        self, schedule: Solution, certificate: Solution | None, slack: float = 0.0
    ) -> bool:
        allowed = 10 * self.tolerance * cost_size(self.program, schedule.x)
        return certificate is not None and abs(schedule.cost - certificate.bound) + slack <= allowed

    def _subproblem(self, point: Iterate, weight: np.ndarray, penalty: float) -> Solution:
        laws, accuracy = self._laws_at(point), min(self.tolerance / 10, 1e-6)
        program = with_tangents(damped(self.program, laws, point.x, weight), laws, point, penalty)
        return self.model.solver.convex(program, accuracy, rough=True)

    def _split(self, solution: Solution) -> tuple[Solution, Iterate, np.ndarray]:
        """Return the solution of `program`, the next point, and the miss of each tangent."""
        columns, rows = self.program.columns, self.program.rows
        of_rows, of_columns = solution.duals
        x, (over, under) = solution.x[:columns], solution.x[columns:].reshape(2, -1)
        own = Solution(
            "optimal",
            x,
            of_rows[:rows],
            of_columns[:columns],
            self.program.cost(x),
            solver=solution.solver,
        )
        return own, Iterate(x, of_rows[rows:]), over - under

    def _improves(self, old: Iterate, new: Iterate, floor: float, penalty: float) -> bool:
        """Compare by the exact penalty function that the new duals define.

        Two points can each look better by their own duals, so a step back is no improvement.
        """
        if old.before is not None:
            back, step = (
                np.linalg.norm((new.x - x)[self.model.laws.columns]) for x in (old.before, old.x)
            )
            if back < BACK * step:
                return False
        weight = np.minimum(1.1 * np.abs(new.multipliers) + floor, penalty)
        before, after = (
            self.program.cost(x) + weight @ np.abs(self._laws_at(old).residual(x))
            for x in (old.x, new.x)
        )
        return bool(after < before)


# The damping that every equation gets at least, as a share of the cost per equation.
FIRST_DAMPING, MIN_DAMPING, MAX_DAMPING = 3e-5, 1e-7, 1e3


class Damping:
    """How strongly each law's step is held back."""

    def __init__(self) -> None:
        self.level, self._least = FIRST_DAMPING, MIN_DAMPING
        self._failures = 0
        self._memory = 0.0
        self._weights: np.ndarray | float = 0.0

    def weights(self, multipliers: np.ndarray | float, concavity: np.ndarray) -> np.ndarray:
        """Return the Lagrangian's curvature, or a share of its size where it is negative."""
        curvature = np.where(concavity == 0, np.abs(multipliers), multipliers * concavity)
        concave = min(0.3 * self.level / FIRST_DAMPING, 1.0)
        now = np.maximum(curvature, -concave * curvature)
        self._weights = weights = np.maximum(now, self._memory * self._weights)
        return weights

    def after_round(self, improved: bool) -> None:
        if improved:
            self.level, self._least = (
                max(self.level / 4, self._least),
                max(self._least / 1.5, MIN_DAMPING),
            )
            return
        # Rounds can cycle as limits bind and let go. So remember the laws that mattered, and do
        # not soon return to a level that has failed.
        self._memory = min(self._memory + 0.3, 0.8)
        self._least = min(max(3 * self.level, FIRST_DAMPING), MAX_DAMPING)
        self.level = min(max(10 * self.level, self._least), MAX_DAMPING)

    def after_failure(self) -> bool:
        """Raise the damping, which makes a round easier, and return whether to try again."""
        self._failures += 1
        self.level = min(100 * self.level, MAX_DAMPING)
        return self._failures < 4


class Penalty:
    """The cost of missing a tangent by one unit."""

    def __init__(self, first: float) -> None:
        self.level, self._highest, self._missed = first, first * 1e4, np.inf

    def after_miss(self, missed: float, settled: bool) -> bool:
        """Raise the penalty unless the misses shrink. Return False if even the highest fails."""
        before, self._missed = self._missed, missed
        if settled or missed > before / 2:
            if self.level >= self._highest and missed > 0.999 * before:
                return False
            self.level = min(10 * self.level, self._highest)
        return True


# The paper's δ runs between these, on costs that are counted in the base below.
FIRST_PENALTY, LAST_PENALTY = 1e-3, 1e3
COST_BASE = 1000.0


def published_slp(
    model: ScaledProblem, program: QuadraticProgram, point: Iterate
) -> tuple[Solution, Iterate]:
    """Repeat γ = T(r), the paper's (15), with δ·‖x − x_last‖² on m and p and δ doubling."""
    friction, x, penalty = model.friction, point.x, FIRST_PENALTY
    # Per unit of the highest pressure, and of the flow that the widest pressure drop then drives.
    pressure_base = friction.unit * PRESSURE_UNITS
    drop = np.maximum(friction.scale_forward, friction.scale_backward)
    flow_base = np.sqrt(drop * pressure_base / friction.resistance)
    per_unit = sparse.vstack(
        [
            scaled_rows(1 / flow_base, friction.flow),
            scaled_rows(1 / pressure_base, friction.pressure),
        ]
    )
    distance = sparse.csr_array(per_unit.T @ per_unit) * (COST_BASE / model.cost_unit)
    for rounds in range(1, model.options.max_iterations + 1):
        pull = 2 * penalty * distance
        near = replace(program, Q=program.Q + pull, c=program.c - pull @ x, offset=x @ pull @ x / 2)
        solution = model.solver.convex(near.with_rows(friction.jacobian(x), 0.0, 0.0))
        if not solution.solved:
            message = f"round {rounds} had no solution; the default SLP copes with that"
            return Solution("not_converged", iterations=rounds, message=message), Iterate(x)
        x, (y, _) = solution.x, solution.duals
        solution = replace(
            solution,
            row_duals=y[: program.rows],
            cost=program.cost(x),
            iterations=rounds,
            message="",
        )
        model.report(f"round {rounds}", solution)
        if friction.error(x) < EXACT:
            return solution, Iterate(x, y[program.rows :])
        if model.solver.remaining <= 0:
            break
        penalty = min(2 * penalty, LAST_PENALTY)
    message = "the friction error was still too large at the limit on time or rounds"
    return Solution("not_converged", iterations=rounds, message=message), Iterate(x)
