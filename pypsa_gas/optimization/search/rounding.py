"""A first setting that is read off the flows.

With its binaries relaxed, a switch passes gas whatever the pressures. Each one that is so used
takes its nearest mode that passes gas, and the others close. From there, idle switches close and
open by turns wherever both modes hold, which never costs more and lets pressures and flows move on.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pypsa_gas.optimization.methods.slp import LOOSE, Iterate, Slp
from pypsa_gas.optimization.search.search import WORTHWHILE, Search
from pypsa_gas.solvers.program import QuadraticProgram, Solution

# Flow through a one-way switch costs this share of the dearest variable. Gas would otherwise go
# round any loop of them, and keep them all open.
TOLL = 1e-4
# A mode holds within this distance.
HOLDS = 1e-4
# SLP gets this many rounds for each setting, and idle switches this many turns.
ROUNDS, TURNS = 8, 6


def by_rounding(search: Search) -> Iterator[Iterate]:
    """Propose the setting that is nearest to a solve with the binaries relaxed."""
    if len(search.disjunctions) and search.latest is None:
        yield Iterate(_Rounding(search).rounded(Iterate(search.root.x)).x)


class _Rounding:
    def __init__(self, search: Search) -> None:
        model, self.disjunctions = search.model, search.disjunctions
        # With a time limit, the exact solve that follows needs some of it.
        solver = model.solver.keeping(0.1)
        self.model, c = replace(model, solver=solver, root=None, quiet=True), model.program.c.copy()
        if not model.stage:
            flows = model.switch_flows
            c[flows[model.program.low[flows] >= 0]] += TOLL * np.abs(c).max(initial=0.0)
        self.program = replace(model.program, c=c)

    def rounded(self, point: Iterate) -> Iterate:
        """Solve with the binaries relaxed, and give them whole values."""
        return self._local_search(self._run(self.program.relaxed(), point)[1])[1]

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
            last = (solution, point) if solution.solved or not last[0].solved else last
            costs.append(self.program.cost(point.x))
            settled = len(costs) > 2 and costs[-3] - costs[-1] <= WORTHWHILE * abs(costs[-1])
            if settled or self.model.solver.remaining <= 0:
                break
        return last
