"""A start for SLP from the same problem on longer steps.

Each variable takes one value over a few steps, and each constraint is summed over them. That
turns a storage balance into the balance of the longer step, and needs no second model, so the
user's own constraints are coarsened along with ours.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from pypsa_gas.solve.friction import Friction, with_envelope
from pypsa_gas.solve.problem import Problem, scaled_rows
from pypsa_gas.solve.slp import Point
from pypsa_gas.solve.task import Task

LEAST_LAWS = 1500  # below which a round is too quick for this to pay
LEAST_STEPS = 24
STEPS_JOINED = 6
TOLERANCE = 5e-5
MOST_ROUNDS = 6


def worth_coarsening(task: Task) -> bool:
    timeline = task.formulation.gas.grid.timeline
    steps = len(timeline) / timeline.first.sum()
    coupled = task.options.model != "steady"
    return coupled and len(task.matrices.friction) >= LEAST_LAWS and steps >= LEAST_STEPS


def coarse_start(task: Task) -> Point | None:
    """None if the coarse problem has no solution, which proves nothing of the fine one."""
    gas = task.formulation.gas
    coarse = Coarse(task, _groups(gas.grid.timeline.first, alone=gas.history.start != "cyclic"))
    matrices = coarse.task.matrices
    relaxed = task.solver.convex(matrices.relaxation, 1e-4, thorough=False)
    if not relaxed.solved:
        return None
    slp = replace(coarse.task.slp(matrices.problem), tolerance=TOLERANCE, most_rounds=MOST_ROUNDS)
    return coarse.refined(slp.run(Point(relaxed.x), finish=False)[1])


class Coarse:
    """A task with the steps of each group joined. Only the columns in `integer` stay integers."""

    def __init__(self, fine: Task, group: np.ndarray, integer: np.ndarray | None = None) -> None:
        matrices, grid = fine.matrices, fine.formulation.gas.grid
        (column_step, column_series), (row_step, row_series) = matrices.time_structure()
        self._spread = _membership(group, column_step, column_series)
        rows = _mean(_membership(group, row_step, row_series))
        problem = _coarse_problem(matrices.problem, self._spread, rows)
        if integer is not None:
            problem = replace(problem, integer=self._spread.T @ integer.astype(float) > 0)

        self._laws = _mean(_membership(group, matrices.friction.step, matrices.friction.segment))
        friction = _coarse_friction(matrices.friction, self._spread, self._laws)
        a, b = (self._laws @ r[grid.active] for r in (grid.bounds.ratio_min, grid.bounds.ratio_max))
        relaxation = with_envelope(problem, friction, a, b, fine.options.planes)
        self._fine = matrices.problem
        coarse = fine.with_matrices(matrices.with_problems(problem, relaxation, friction))
        self.task = replace(coarse, stage="coarse ")

    def refined(self, point: Point) -> Point:
        multipliers = self._laws.T @ np.broadcast_to(point.multipliers, self._laws.shape[0])
        return Point(np.clip(self._spread @ point.x, self._fine.low, self._fine.high), multipliers)


def _groups(first: np.ndarray, alone: bool) -> np.ndarray:
    """The coarse step of each step. With `alone`, a chain's first step keeps its own."""
    steps = np.arange(len(first))
    within = steps - np.maximum.accumulate(np.where(first, steps, 0))
    return np.cumsum((within % STEPS_JOINED == 0) | (alone & (within == 1))) - 1


def _membership(group: np.ndarray, step: np.ndarray, series: np.ndarray) -> sparse.csr_array:
    """Fine by coarse, with a 1 where the fine one belongs."""
    key = np.where(step < 0, 0, group[step] + 1) * (series.max(initial=0) + 1) + series
    _, coarse = np.unique(key, return_inverse=True)
    return sparse.csr_array((np.ones(len(key)), (np.arange(len(key)), coarse)))


def _mean(members: sparse.csr_array) -> sparse.csr_array:
    return scaled_rows(1 / members.sum(axis=0), sparse.csr_array(members.T))


def _coarse_problem(fine: Problem, spread: sparse.csr_array, rows: sparse.csr_array) -> Problem:
    A = sparse.csr_array(rows @ fine.A @ spread)
    A.data[np.abs(A.data) < 1e-12] = 0.0  # what the inner steps of a balance leave as they cancel
    A.eliminate_zeros()
    columns = _mean(spread)
    return Problem(
        spread.T @ fine.c,
        sparse.csr_array(spread.T @ fine.Q @ spread),
        A,
        rows @ fine.row_low,
        rows @ fine.row_high,
        columns @ fine.low,
        columns @ fine.high,
        np.zeros(A.shape[1], dtype=bool),
    )


def _coarse_friction(fine: Friction, spread: sparse.csr_array, mean: sparse.csr_array) -> Friction:
    leaders = fine.where(mean.indices[mean.indptr[:-1]])
    return replace(
        leaders,
        flow=leaders.flow @ spread,
        pressure=leaders.pressure @ spread,
        loss=leaders.loss @ spread,
    )
