"""Exact physics together with integers: free switches, and unit commitment.

The mixed-integer envelope gives the bound and the first settings, and the physics is solved
exactly for those. While that costs more than the bound, friction is linearised at the exact
solution and the integers are chosen again.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pypsa_gas.model.linear import ABSENT
from pypsa_gas.solve.coarse import Coarse
from pypsa_gas.solve.problem import Answer, Problem
from pypsa_gas.solve.slp import Point
from pypsa_gas.solve.task import Task

# Solves the physics from a point, for a problem whose integers are fixed.
Local = Callable[[Task, Problem, Point], tuple[Answer, Point]]

MOST_SETTINGS = 8
# Each search stops at a number of nodes, which gives the same answer on every run. The seconds
# are for the large problems, on which a single node takes long.
NODES, SECONDS = 200, 40.0
ANY_GAP = 1e9
SMALL = 300  # friction laws, up to which the search over all steps at once is quick


def solve_exactly(task: Task, local: Local) -> Answer:
    root = task.report("lower bound", task.envelope())
    if not root.solved:
        return root
    if task.matrices.problem.has_choices:
        return _Search(task, local, root.bound).run()
    answer, _ = local(replace(task, relaxed=root), task.matrices.problem.relaxed(), Point(root.x))
    return replace(answer, bound=root.bound)


class _Search:
    def __init__(self, task: Task, local: Local, bound: float) -> None:
        self.task, self.local, self.bound = task, local, bound
        self.best = Answer("not_converged", message="no setting of the switches gave a schedule")
        self.point: Point | None = None  # the latest, from which to choose again
        self.tried: set[bytes] = set()
        self.rounds = 0

    @property
    def done(self) -> bool:
        gap = self.task.options.mip_gap * abs(self.best.cost) + 1e-6
        return self.best.cost - self.bound <= gap or self.task.solver.remaining <= 0

    def run(self) -> Answer:
        task = self.task
        if len(task.matrices.friction) > SMALL and not task.stage:
            self._try(self._held_all_the_time())
        if not self.done:
            relaxed = self._search(task.matrices.relaxation, self.best)
            if relaxed.status == "infeasible" and not self.best.solved:
                return relaxed
            self.bound = float(np.fmax(self.bound, relaxed.bound))
            if self.point is None and relaxed.solved:
                self._try(Point(relaxed.x))
        while not self.done and len(self.tried) < MOST_SETTINGS and self._try(self._chosen_again()):
            pass
        best = replace(self.best, bound=self.bound, iterations=self.rounds)
        if best.status == "optimal" and task.solver.remaining <= 0:
            return replace(best, status="feasible", message="the time limit was reached")
        return best

    def _try(self, point: Point | None) -> bool:
        """Solve the physics for the point's settings, unless there are none or they are old."""
        problem = self.task.matrices.problem
        if (
            point is None
            or (key := np.rint(point.x[problem.integer]).astype(int).tobytes()) in self.tried
        ):
            return False
        self.tried.add(key)
        answer, self.point = self.local(self.task, problem.fixing_integers(point.x), point)
        self.task.report(f"setting {len(self.tried)}", answer)
        self.rounds += answer.iterations
        if not self.best.solved or answer.cost < self.best.cost:
            self.best = answer
        return True

    def _search(self, problem: Problem, start: Answer | None) -> Answer:
        solver, gap = self.task.solver, self.task.options.mip_gap
        found = solver.mixed(problem, gap, start, NODES, min(SECONDS, solver.remaining / 2))
        if found.status == "not_converged" and self.point is None and solver.remaining > 0:
            # Without any setting there is no answer at all, so go on until the first.
            return solver.mixed(problem, ANY_GAP)
        return found

    def _held_all_the_time(self) -> Point | None:
        """The settings that suit the average step, from a search as small as one step's."""
        task, gas = self.task, self.task.formulation.gas
        switches = np.zeros(task.matrices.problem.columns + 1, dtype=bool)
        for chosen in (z for kind in gas.switches.values() for z in kind.chosen.values()):
            switches[task.matrices.columns(chosen)] = True
        switches = switches[:ABSENT]
        if not switches.any() or gas.grid.timeline.first.all():
            return None
        coarse = Coarse(task, gas.grid.timeline.chain, switches)
        average = solve_exactly(coarse.task, self.local)
        if not average.solved:
            return None
        point = coarse.refined(Point(average.x))
        held = task.matrices.relaxation.fixing(switches, np.round(point.x[switches]))
        if not held.has_choices:
            return point
        committed = self._search(held, None)
        return Point(committed.x) if committed.solved else None

    def _chosen_again(self) -> Point | None:
        if self.point is None:
            return None
        task, x = self.task, self.point.x
        slp = task.slp(task.matrices.relaxation)
        linearised = slp.linearised(x, slp.first_price(self.point))
        padded = np.pad(x, (0, linearised.columns - len(x)))
        start = task.solver.convex(linearised.fixing_integers(padded), thorough=False)
        found = self._search(linearised, start)
        gain = start.cost - found.cost
        if not found.solved or gain <= task.options.mip_gap * abs(found.cost) / 2:
            return None
        return Point(found.x[: len(x)])
