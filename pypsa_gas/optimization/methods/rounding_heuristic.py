"""Settings read off the flows, and improved one neighbourhood at a time.

With its binaries relaxed, a switch passes gas whatever the pressures. Each one that is so used
takes its nearest mode that passes gas, and the others close. From there, idle switches close and
open by turns wherever both modes hold, which never costs more and lets pressures and flows move on.
Then the switches that hold the cost up most are relaxed again, together with those beside them.
"""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pypsa_gas.optimization.methods.disjunctions import Disjunctions
from pypsa_gas.optimization.methods.slp import LOOSE, Iterate, Slp
from pypsa_gas.optimization.scaled_problem import ScaledProblem
from pypsa_gas.solvers.program import QuadraticProgram, Solution

logger = logging.getLogger(__name__)

# Flow through a one-way switch costs this share of the dearest variable. Gas would otherwise go
# round any loop of them, and keep them all open.
TOLL = 1e-4
# A mode holds within this distance.
HOLDS = 1e-4
# SLP gets this many rounds for each setting, and idle switches this many turns.
ROUNDS, TURNS = 8, 10
# A neighbourhood reaches this many switches beyond each of its centres, of which it has a few in
# each step.
REACH, CENTRES = 2, (6, 3, 10)
# The search ends once this many in a row have each saved less than this share.
PATIENCE, WORTHWHILE = 8, 0.01


class RoundingHeuristic:
    def __init__(self, model: ScaledProblem, disjunctions: Disjunctions, seconds: float) -> None:
        solver, program = model.solver, model.program
        until = time.perf_counter() + min(seconds, solver.remaining / 2)
        self.model = replace(model, solver=replace(solver, deadline=until), root=None, quiet=True)
        self.disjunctions, c = disjunctions, program.c.copy()
        if not model.stage:
            flows = model.switch_flows
            c[flows[program.low[flows] >= 0]] += TOLL * np.abs(c).max(initial=0.0)
        self.program = replace(program, c=c)

    def first(self, root: Solution) -> Iterate | None:
        solution, point = self._local_search(self._run(self.program.relaxed(), Iterate(root.x))[1])
        return Iterate(point.x) if solution.solved else None

    def improved(self, best: Solution, is_dear: Callable[[float], bool]) -> Iterate | None:
        """Return a cheaper setting than `best`, if one is found while the cost `is_dear`."""
        disjunctions, program, cost = self.disjunctions, self.program, best.cost
        point, found, visits = Iterate(best.x), None, np.zeros(len(disjunctions))
        rng, number, fruitless = np.random.default_rng(0), 0, 0
        steps = len(self.model.scaling.timeline) if not self.model.stage else 1
        while is_dear(cost) and fruitless < PATIENCE and self.model.solver.remaining > 0:
            duals = best.duals[1][disjunctions.binary]
            gain = (
                np.bincount(disjunctions.group, duals * point.x[disjunctions.binary])
                - duals[disjunctions.least(duals)]
            )
            rank = np.argsort(-gain * 0.1**visits * rng.uniform(0.3, 1.0, len(disjunctions)))
            near = np.isin(
                np.arange(len(disjunctions)), rank[: steps * CENTRES[number % len(CENTRES)]]
            )
            for _ in range(REACH):
                near = disjunctions.neighbours @ near > 0
            held = program.integer.copy()
            held[disjunctions.binary[near[disjunctions.group]]] = False
            held[disjunctions.followers] = False
            relaxed = program.fixing(held, np.round(point.x[held])).relaxed()
            solution, new = self._local_search(self._run(relaxed, point)[1])
            now = self.model.program.cost(new.x) if solution.solved else np.inf
            visits, number = visits + near, number + 1
            fruitless = 0 if cost - now > WORTHWHILE * abs(cost) else fruitless + 1
            if now < cost:
                best, point, cost, found = solution, new, now, Iterate(new.x)
            logger.info(
                "neighbourhood %d: cost about %s", number, f"{cost * self.model.cost_unit:,.2f}"
            )
        return found

    def _run(self, program: QuadraticProgram, point: Iterate) -> tuple[Solution, Iterate]:
        slp = replace(Slp.of(self.model, program), tolerance=LOOSE, max_rounds=ROUNDS)
        return slp.run(Iterate(point.x, point.multipliers), finish=False)

    def _local_search(self, point: Iterate) -> tuple[Solution, Iterate]:
        disjunctions, costs, last = self.disjunctions, [], (Solution("not_converged"), point)
        for turn in range(TURNS):
            distances = disjunctions.distances(point.x)
            holds = distances < HOLDS
            closing = np.where(holds, 0.1 if turn % 2 else -0.1, 10 + distances.max(initial=0.0))
            values = (
                np.where(holds, 0.0, 1 + distances)
                + 1e-3 * disjunctions.tightness
                + closing * disjunctions.loosest
            )
            x = disjunctions.choosing(point.x, values, self.model.solver)
            solution, point = self._run(self.program.fixing_integers(x), replace(point, x=x))
            last = (solution, point) if solution.solved else last
            costs.append(self.program.cost(point.x))
            settled = len(costs) > 2 and costs[-3] - costs[-1] <= WORTHWHILE * abs(costs[-1])
            if settled or self.model.solver.remaining <= 0:
                break
        return last
