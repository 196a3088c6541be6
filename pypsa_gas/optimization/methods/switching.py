"""Exact physics together with integers: free switches, and unit commitment.

The mixed-integer relaxation gives the bound and the first settings, and the physics is solved
exactly for those. While that costs more than the bound, the laws are linearised at the exact
solution and the integers are chosen again. With many switches, a penalty heuristic and
rounding find settings first.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import islice

import numpy as np

from pypsa_gas.features import all_features
from pypsa_gas.model.linear import ABSENT, Linear
from pypsa_gas.optimization.methods.coarse import Coarse
from pypsa_gas.optimization.methods.commitment import lagrangian_relaxation
from pypsa_gas.optimization.methods.disjunctions import Disjunctions
from pypsa_gas.optimization.methods.penalty_heuristic import MIN_ROUNDS, penalty_heuristic
from pypsa_gas.optimization.methods.rounding_heuristic import RoundingHeuristic
from pypsa_gas.optimization.methods.slp import Iterate, first_penalty, with_tangents
from pypsa_gas.optimization.scaled_problem import ScaledProblem
from pypsa_gas.solvers.program import QuadraticProgram, Solution

# Solves the physics from a point, for a problem whose integers are fixed.
Local = Callable[[ScaledProblem, QuadraticProgram, Iterate], tuple[Solution, Iterate]]

# The physics is solved for at most this many settings of the integers.
MAX_SETTINGS = 8
# Each search stops at a number of nodes, which gives the same answer on every run. The seconds
# are for the large problems, on which a single node takes long.
NODES, SECONDS = 200, 40.0
# With this gap, a search stops at its first solution.
ANY_GAP = 1e9
# Up to this many nonlinear equations, the search over all steps at once is quick.
FEW_EQUATIONS = 300
# From this many free switches, the penalty heuristic is quicker than branch and bound. Above the
# second number, that does not get past its first node.
MANY_SWITCHES, TOO_MANY_TO_BRANCH = 40, 300
# The physics is solved for this many of the settings that the penalty heuristic finds.
PENALTY_SETTINGS = 4
# A gap below this is mostly the bound's doing, and not worth rounding for.
WIDE_GAP = 0.02


def solve_exactly(model: ScaledProblem, local: Local) -> Solution:
    root = model.report("lower bound", model.solve_root())
    if not root.solved:
        return root
    if model.program.has_free_integers:
        return _Search(model, local, root).run()
    solution, _ = local(replace(model, root=root), model.program.relaxed(), Iterate(root.x))
    return replace(_restart_from_map_relaxation(model, local, solution), bound=root.bound)


def _restart_from_map_relaxation(
    model: ScaledProblem, local: Local, solution: Solution
) -> Solution:
    """Let machines that recycle and throttle move to a better corner of their maps.

    Each end of the least speed is a local optimum, and only the planes see them both.
    """
    if not model.switched_laws or not solution.solved or model.solver.remaining <= 0:
        return solution
    enclosed, point = model.with_switched_laws_relaxed(), Iterate(solution.x)
    program = enclosed.program.fixing_integers(point.x)
    found = model.solver.convex(
        with_tangents(program, enclosed.laws, point, first_penalty(program, point))
    )
    if not found.solved:
        return solution
    again, _ = local(
        model, model.program.fixing_integers(point.x), Iterate(found.x[: len(point.x)])
    )
    is_cheaper = again.status == "optimal" and again.cost < solution.cost
    return replace(
        again if is_cheaper else solution, iterations=solution.iterations + again.iterations
    )


def _is_wide(cost: float, bound: float) -> bool:
    return not np.isfinite(cost) or cost - bound > WIDE_GAP * abs(cost) + 1e-6


class _Search:
    def __init__(self, model: ScaledProblem, local: Local, root: Solution) -> None:
        self.model, self.local, self.root, self.bound = model, local, root, root.bound
        self.best = Solution("not_converged", message="no setting of the switches gave a schedule")
        self.point: Iterate | None = None  # the latest, from which to choose again
        self.tried: set[bytes] = set()
        self.rounds = 0

    @property
    def done(self) -> bool:
        gap = self.model.options.mip_gap * abs(self.best.cost) + 1e-6
        closed = self.best.solved and self.best.cost - self.bound <= gap
        return closed or self.model.solver.remaining <= 0

    def incumbent_is_cheaper(self, cost: float) -> bool:
        """Return whether a feasible incumbent costs less than `cost`."""
        return self.best.solved and self.best.cost < cost

    def run(self) -> Solution:
        model = self.model
        if model.hint is not None:
            self.bound = float(np.fmax(self.bound, model.hint.bound))
            self._try(Iterate(model.hint.x))
        is_blend = model.laws.is_nonsmooth and not model.stage
        for feature in all_features() if not model.stage and not self.done else ():
            if (simpler := feature.simplified(model)) is not None:
                plain = solve_exactly(simpler, self.local)
                self._try(Iterate(plain.x) if plain.solved else None)
        if model.equations > FEW_EQUATIONS and not model.stage and not self.best.solved:
            self._try(self._constant_settings())
        disjunctions = Disjunctions.of(model)
        one_step = model.stage or model.scaling.timeline.first.all()
        worth_a_penalty = (one_step and not is_blend) or not self.best.solved
        if not self.done and len(disjunctions) >= MANY_SWITCHES and worth_a_penalty:
            self._run_penalty_heuristic(disjunctions)
        if early := self.best.solved and (
            len(disjunctions) >= MANY_SWITCHES or bool(model.switched_laws)
        ):
            self._improve(disjunctions)
        hopeless = self.best.solved and one_step and len(disjunctions) > TOO_MANY_TO_BRANCH
        if not self.done and not hopeless:
            self._branch()
            if (
                self.best.solved
                and not early
                and (model.switched_laws or (one_step and not model.stage))
            ):
                self._improve(disjunctions)
        best = _restart_from_map_relaxation(
            model, self.local, replace(self.best, iterations=self.rounds)
        )
        best = replace(best, bound=self.bound)
        if best.status == "optimal" and model.solver.remaining <= 0:
            return replace(best, status="feasible", message="the time limit was reached")
        return best

    def _run_penalty_heuristic(self, disjunctions: Disjunctions) -> None:
        """Run the penalty heuristic. It goes on only if rounding has not done better early on."""
        proposals = penalty_heuristic(
            self.model.with_switched_laws_relaxed(), disjunctions, self.root
        )
        found = list(islice(proposals, MIN_ROUNDS // 2))
        cheapest = min((cost for cost, _ in found), default=np.inf)
        if _is_wide(cheapest, self.bound):
            self._try(RoundingHeuristic(self.model, disjunctions, SECONDS / 2).first(self.root))
        if not self.incumbent_is_cheaper(cheapest):
            found += proposals
        enough = len(self.tried) + PENALTY_SETTINGS
        for cost, setting in sorted(found, key=lambda pair: pair[0]):
            if self.done or len(self.tried) >= enough or self.incumbent_is_cheaper(cost):
                break
            self._try(setting)

    def _improve(self, disjunctions: Disjunctions) -> None:
        has_duals = len(disjunctions) and self.best.column_duals is not None
        if has_duals and _is_wide(self.best.cost, self.bound) and not self.model.options.published:
            rounding = RoundingHeuristic(self.model, disjunctions, 1.5 * SECONDS)
            self._try(rounding.improved(self.best, lambda cost: _is_wide(cost, self.bound)))

    def _branch(self) -> None:
        model, enough = self.model, len(self.tried) + MAX_SETTINGS
        relaxed = self._search(model.relaxation, self.best)
        if relaxed.status == "infeasible" and not self.best.solved:
            self.best, self.bound = relaxed, relaxed.bound
            return
        self.bound = float(np.fmax(self.bound, relaxed.bound))
        if not self.best.solved and relaxed.solved:
            self._try(Iterate(relaxed.x))
        while (
            not self.done and len(self.tried) < enough and self._try(self._settings_from_tangents())
        ):
            pass

    def _try(self, point: Iterate | None) -> bool:
        """Solve the physics for the point's settings, unless there are none or they are old."""
        program = self.model.program
        if (
            point is None
            or (key := np.rint(point.x[program.integer]).astype(int).tobytes()) in self.tried
        ):
            return False
        self.tried.add(key)
        solution, point = self.local(self.model, program.fixing_integers(point.x), point)
        # The duals of a setting without a schedule are only the penalty, which has run away.
        self.point = point if solution.solved else Iterate(point.x)
        self.model.report(f"setting {len(self.tried)}", solution)
        self.rounds += solution.iterations
        if not self.best.solved or (solution.solved and solution.cost < self.best.cost):
            self.best = solution
        return True

    def _search(self, program: QuadraticProgram, start: Solution | None) -> Solution:
        solver, gap = self.model.solver, self.model.options.mip_gap
        start, bound = self._committed(program, start)
        if start is not None and start.cost - bound <= gap * abs(start.cost):
            return replace(start, status="optimal", bound=bound)
        # With a schedule and a commitment at the prices of gas, the whole search seldom gains.
        seconds = SECONDS / 4 if self.best.solved and np.isfinite(bound) else SECONDS
        found = solver.mixed_integer(program, gap, start, NODES, min(seconds, solver.remaining / 2))
        found = replace(found, bound=float(np.fmax(found.bound, bound)))
        if found.status == "not_converged" and self.point is None and solver.remaining > 0:
            # Without any setting there is no answer at all, so go on until the first.
            return solver.mixed_integer(program, ANY_GAP)
        return found

    def _committed(
        self, program: QuadraticProgram, start: Solution | None
    ) -> tuple[Solution | None, float]:
        """Return `start`, or a better commitment at the prices of gas, and the bound that gives."""
        model, solver = self.model, self.model.solver
        large = model.equations > FEW_EQUATIONS and not model.stage
        if not large or (rest := lagrangian_relaxation(model, program)) is None:
            return start, np.nan
        # Half of the gap is left for what the prices get wrong.
        found = solver.mixed_integer(
            rest, model.options.mip_gap / 2, None, NODES, min(SECONDS, solver.remaining / 2)
        )
        if not found.solved:
            return start, np.nan
        whole = solver.with_fixed_integers(program, found)
        return whole if whole.solved and not (
            start and start.cost <= whole.cost
        ) else start, found.bound

    def _constant_settings(self) -> Iterate | None:
        """Find the settings that suit the average step, by a search as small as one step's."""
        model, gas = self.model, self.model.gas
        switches = np.zeros(model.program.columns + 1, dtype=bool)
        for chosen in (z for kind in gas.switches.values() for _, z in kind.chosen):
            switches[model.scaling.columns(Linear.of(chosen.labels))] = True
        switches = switches[:ABSENT]
        if not switches.any() or model.scaling.timeline.first.all():
            return None
        coarse = Coarse(model, model.scaling.timeline.chain, switches)
        average = solve_exactly(coarse.model, self.local)
        if not average.solved:
            return None
        point = coarse.refined(Iterate(average.x))
        held = model.relaxation.fixing(switches, np.round(point.x[switches]))
        if not held.has_free_integers:
            return point
        committed = self._search(held, None)
        return Iterate(committed.x) if committed.solved else None

    def _settings_from_tangents(self) -> Iterate | None:
        if self.point is None:
            return None
        model, x = self.model, self.point.x
        penalty = first_penalty(model.relaxation, self.point)
        laws, linearised = model.with_switched_laws_relaxed().laws, model.relaxation
        for law in model.switched_laws:
            linearised = linearised.with_rows(law.floors(x), 0.0, np.inf)
        linearised = with_tangents(linearised, laws, Iterate(x), penalty)
        padded = np.pad(x, (0, linearised.columns - len(x)))
        start = model.solver.convex(linearised.fixing_integers(padded), thorough=False)
        found = self._search(linearised, start)
        gain = start.cost - found.cost
        if not found.solved or gain <= model.options.mip_gap * abs(found.cost) / 2:
            return None
        return Iterate(found.x[: len(x)])
