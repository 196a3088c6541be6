"""A start for SLP from the same problem on longer steps.

Each variable takes one value over a few steps, and each constraint is summed over them. That
turns a storage balance into the balance of the longer step, and needs no second model, so the
user's own constraints are coarsened along with ours.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from pypsa_gas.model.linear import ABSENT
from pypsa_gas.optimization.methods.slp import Iterate, Slp
from pypsa_gas.optimization.scaled_problem import ScaledProblem
from pypsa_gas.solvers.program import QuadraticProgram, scaled_rows

# With fewer equations or steps, a round is too quick for a coarse start to pay.
MIN_EQUATIONS, MIN_STEPS = 1500, 24
STEPS_JOINED = 6
# A start need not be exact, so the coarse loop stops early.
TOLERANCE, MAX_ROUNDS = 5e-5, 6


def coarsening_pays(model: ScaledProblem) -> bool:
    timeline = model.scaling.timeline
    steps = len(timeline) / timeline.first.sum()
    coupled = model.options.model != "steady"
    return coupled and model.equations >= MIN_EQUATIONS and steps >= MIN_STEPS


def coarse_start(model: ScaledProblem) -> Iterate | None:
    """Return None if the coarse problem has no solution, which proves nothing of the fine one."""
    alone = model.gas.history.start != "cyclic"
    coarse = Coarse(model, _groups(model.scaling.timeline.first, alone))
    relaxed = model.solver.convex(coarse.model.relaxation, 1e-4, thorough=False)
    if not relaxed.solved:
        return None
    slp = replace(
        Slp.of(coarse.model, coarse.model.program), tolerance=TOLERANCE, max_rounds=MAX_ROUNDS
    )
    return coarse.refined(slp.run(Iterate(relaxed.x), finish=False)[1])


class Coarse:
    """A model with the steps of each group joined. Only the columns in `integer` stay integers."""

    def __init__(
        self, fine: ScaledProblem, group: np.ndarray, integer: np.ndarray | None = None
    ) -> None:
        def mean_over(step: np.ndarray, series: np.ndarray) -> sparse.csr_array:
            return _mean(_membership(group, step, series))

        self._spread, self._fine = _membership(group, *fine.scaling.columns_in_time), fine.program
        program = _coarse_program(fine.program, self._spread, mean_over(*fine.scaling.rows_in_time))
        steps = fine.scaling.columns_in_time[0]
        joined = _mean(self._spread) @ np.where(steps < 0, -1, group[steps])
        program = replace(program, steps=np.rint(joined).astype(int))
        if integer is not None:
            program = replace(program, integer=self._spread.T @ integer.astype(float) > 0)
        laws, self._laws = fine.laws.coarsened(self._spread, mean_over)
        binaries = np.append(self._spread.indices, ABSENT)[fine.disjunctions]
        binaries = pd.DataFrame(binaries).drop_duplicates().to_numpy()
        self.model = replace(
            fine.with_program(program, laws), disjunctions=binaries, stage="coarse "
        )

    def refined(self, point: Iterate) -> Iterate:
        multipliers = self._laws.T @ np.broadcast_to(point.multipliers, self._laws.shape[0])
        return Iterate(
            np.clip(self._spread @ point.x, self._fine.low, self._fine.high), multipliers
        )


def _groups(first: np.ndarray, alone: bool) -> np.ndarray:
    """Return the coarse step of each step. With `alone`, a chain's first keeps its own."""
    steps = np.arange(len(first))
    within = steps - np.maximum.accumulate(np.where(first, steps, 0))
    return np.cumsum((within % STEPS_JOINED == 0) | (alone & (within == 1))) - 1


def _membership(group: np.ndarray, step: np.ndarray, series: np.ndarray) -> sparse.csr_array:
    """Return fine by coarse, with a 1 where the fine one belongs."""
    key = np.where(step < 0, 0, group[step] + 1) * (series.max(initial=0) + 1) + series
    _, coarse = np.unique(key, return_inverse=True)
    return sparse.csr_array((np.ones(len(key)), (np.arange(len(key)), coarse)))


def _mean(members: sparse.csr_array) -> sparse.csr_array:
    return scaled_rows(1 / members.sum(axis=0), sparse.csr_array(members.T))


def _coarse_program(
    fine: QuadraticProgram, spread: sparse.csr_array, rows: sparse.csr_array
) -> QuadraticProgram:
    A = sparse.csr_array(rows @ fine.A @ spread)
    A.data[np.abs(A.data) < 1e-12] = 0.0  # what the inner steps of a balance leave as they cancel
    A.eliminate_zeros()
    columns = _mean(spread)
    return QuadraticProgram(
        spread.T @ fine.c,
        sparse.csr_array(spread.T @ fine.Q @ spread),
        A,
        rows @ fine.row_low,
        rows @ fine.row_high,
        columns @ fine.low,
        columns @ fine.high,
        np.zeros(A.shape[1], dtype=bool),
    )
