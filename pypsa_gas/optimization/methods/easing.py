"""Settings for hundreds of free switches, where branch and bound finds nothing.

Each switch may at first do anything, and pays for its distance from the nearest of its modes.
That is complementarity as a penalty. Every round solves one linearised program, and then raises
the price of each mode that a switch is pursuing in vain, so that it turns to another. On the way,
settings are read off by closing whatever has not found a mode yet.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pypsa_gas.optimization.cut import Cut
from pypsa_gas.optimization.methods.slp import Iterate, cost_size, damped, with_tangents
from pypsa_gas.solvers.presolve import activity_range
from pypsa_gas.solvers.program import QuadraticProgram, Solution, row_maxima, scaled_rows, widened
from pypsa_gas.solvers.solver import Solver

# Interior-point solvers stall on a column that costs next to nothing and has no upper limit.
FARTHEST = 1e3


@dataclass(frozen=True)
class Choices:
    """An alternative holds where A·x ≤ limit in all of its rows. They have no binaries."""

    binary: np.ndarray  # the column of each alternative, group after group
    group: np.ndarray
    A: sparse.csr_array
    limit: np.ndarray
    owner: np.ndarray  # the alternative of each row
    # The rows of binaries alone, and their columns, if any of them tie groups to something else.
    ties: tuple[QuadraticProgram, np.ndarray] | None

    @classmethod
    def of(cls, program: QuadraticProgram) -> Choices:
        free = program.integer & (program.low == 0) & (program.high == 1)
        fixed = program.integer & (program.low == program.high)
        given = program.A @ np.where(fixed, program.low, 0.0)
        program = replace(
            program, row_low=program.row_low - given, row_high=program.row_high - given
        )
        of_binaries, rest = (
            program.A @ sparse.diags_array(1.0 * part) for part in (free, ~free & ~fixed)
        )
        of_binaries.eliminate_zeros()
        rest.eliminate_zeros()
        exactly_one = _exactly_one(program, of_binaries, rest)
        members = sparse.csr_array(of_binaries[exactly_one] != 0)
        group = np.repeat(np.arange(members.shape[0]), np.diff(members.indptr))
        # A row that ties several groups together says nothing of any one alternative.
        touched = sparse.csr_array((of_binaries != 0).astype(int) @ members.T.astype(int))
        own = (touched.sum(axis=1) == np.diff(of_binaries.indptr)) & (np.diff(touched.indptr) == 1)
        rows = np.flatnonzero(own & (np.diff(rest.indptr) > 0))
        at, owner = touched[rows][:, group].nonzero()
        rows = rows[at]
        shift = of_binaries[rows, members.indices[owner]] if len(rows) else np.empty(0)
        A = sparse.vstack([rest[rows], -rest[rows]], format="csr")
        limit = np.append(program.row_high[rows] - shift, shift - program.row_low[rows])
        blank = program.only_rows(np.zeros(program.rows, dtype=bool))
        binds = activity_range(blank.with_rows(A, -np.inf, limit))[1] > limit + 1e-9
        factor = 1 / row_maxima(A[binds])
        A, limit = scaled_rows(factor, A[binds]), limit[binds] * factor
        pure, ties = (np.diff(rest.indptr) == 0) & (np.diff(of_binaries.indptr) > 0), None
        if (pure & ~own & (np.diff(touched.indptr) > 0)).any():
            columns = np.zeros(program.columns, dtype=bool)
            columns[of_binaries[pure].indices] = True
            small = program.only_rows(pure).only_columns(columns, np.zeros(program.columns))
            ties = replace(small, Q=0 * small.Q, offset=0.0), np.flatnonzero(columns)
        return cls(members.indices, group, A, limit, np.tile(owner, 2)[binds], ties)

    def __len__(self) -> int:
        return int(self.group.max(initial=-1)) + 1

    def distances(self, x: np.ndarray) -> np.ndarray:
        """Return the largest breach of each alternative's rows."""
        distance = np.zeros(len(self.binary))
        np.maximum.at(distance, self.owner, self.A @ x - self.limit)
        return distance

    def least(self, values: np.ndarray) -> np.ndarray:
        """Return the alternative of each group that has the least value."""
        order = np.lexsort((values, self.group))
        return order[np.searchsorted(self.group[order], np.arange(len(self)))]

    @cached_property
    def loosest(self) -> np.ndarray:
        """Whether each alternative is that of its group which ties the fewest columns together."""
        ties = np.where(np.diff(self.A.indptr) > 1, 1.0, -1e-3)
        chosen = self.least(np.bincount(self.owner, ties, len(self.binary)))
        return np.isin(np.arange(len(self.binary)), chosen)

    def choosing(self, x: np.ndarray, values: np.ndarray, solver: Solver) -> np.ndarray:
        """Return x with the binaries set to the alternatives of least value that go together."""
        x, least = x.copy(), self.least(values)
        x[self.binary] = 0.0
        x[self.binary[least]] = 1.0
        if self.ties is not None:
            (program, columns), cost = self.ties, np.zeros(len(x))
            excess = values - values[least][self.group]
            cost[self.binary] = np.sqrt(excess / excess.max(initial=1e-12)) + 1e-4 * (
                1 - x[self.binary]
            )
            if (found := solver.mixed(replace(program, c=cost[columns]), 1e-2, None, 1)).solved:
                x[columns] = np.round(found.x)
        return x

    def priced(self, program: QuadraticProgram, prices: np.ndarray) -> QuadraticProgram:
        """Add a column for the distance from each alternative, at these prices."""
        rows = np.arange(len(self.owner))
        distance = sparse.csr_array(
            (-np.ones(len(rows)), (rows, self.owner)), shape=(len(rows), len(prices))
        )
        A = sparse.hstack([widened(self.A, len(rows), program.columns), distance], format="csr")
        return program.with_columns(prices, 0.0, FARTHEST).with_rows(A, -np.inf, self.limit)


def _exactly_one(
    program: QuadraticProgram, of_binaries: sparse.csr_array, rest: sparse.csr_array
) -> np.ndarray:
    """Return whether each row says that its binaries sum to 1."""
    count, level = np.diff(of_binaries.indptr), program.row_low
    row = np.repeat(np.arange(program.rows), count)
    unequal = np.bincount(row, ~np.isclose(of_binaries.data, level[row]), program.rows)
    return (level == program.row_high) & (np.diff(rest.indptr) == 0) & (count > 1) & (unequal == 0)


logger = logging.getLogger(__name__)

# The first price of a unit of distance, as a share of the dearest variable's, and its growth.
FIRST_PRICE, GROWTH = 1e-3, 1.7
# Once all switches have a mode, the prices fall to at most this share, for a new attempt.
REHEATED_PRICE = 0.03
# A switch within this distance of a mode has found it.
SETTLED = 1e-5
# The laws' steps are damped by this share of the cost.
DAMPING = 3e-4
# There is a round for every two switches, within these limits.
FEWEST_ROUNDS, MOST_ROUNDS = 40, 250
# The first rounds only bring the flows near to physics.
FREE_ROUNDS = 2


def eased_settings(model: Cut, choices: Choices, root: Solution) -> list[Iterate]:
    """Return points whose binaries are settings, the most promising first."""
    program, solver = model.program, model.solver
    dearest = np.abs(program.c + program.Q @ root.x).max(initial=1.0)
    prices = np.full(len(choices.binary), FIRST_PRICE * dearest)
    point = Iterate(model.laws.start(root.x), np.zeros(len(model.laws)))
    found: list[tuple[float, Iterate]] = []
    # The exact solves that follow need time too.
    reserve = solver.remaining / 4 if np.isfinite(solver.remaining) else 0.0
    for number in range(int(np.clip(len(choices) // 2, FEWEST_ROUNDS, MOST_ROUNDS))):
        distances = choices.distances(point.x)
        nearest = np.flatnonzero(
            choices.choosing(point.x, prices * distances, solver)[choices.binary]
        )
        unsettled = distances[nearest] > SETTLED
        if number > FREE_ROUNDS and (number % 2 or not unsettled.any()):
            closing = choices.loosest & unsettled[choices.group]
            values = np.where(closing, -1e-9, prices * distances)
            setting = replace(point, x=choices.choosing(point.x, values, solver))
            found += [(cost := _estimated_cost(model, setting, 100 * dearest), setting)]
            logger.info(
                "%seasing round %d: %d switches unsettled, cost about %s",
                *(model.stage, number, unsettled.sum(), f"{cost * model.cost_unit:,.2f}"),
            )
            at_bound = cost - root.bound <= model.options.mip_gap * abs(cost)
            if (at_bound and model.laws.error(point.x) < 1e-2) or solver.remaining <= reserve:
                break
            if not unsettled.any() and not at_bound:
                prices = np.minimum(prices, REHEATED_PRICE * dearest)
        prices[nearest[unsettled]] *= GROWTH if number >= FREE_ROUNDS else 1.0
        weights = _weights(choices, prices, distances, nearest) * (
            1.0 if number >= FREE_ROUNDS else 0.01
        )
        eased = _linearised(model, point, max(10 * dearest, prices.max()))
        solution = solver.convex(choices.priced(eased, weights), 1e-5, thorough=False, rough=True)
        if solution.solved:
            of_laws = solution.duals[0][program.rows : eased.rows]
            point = Iterate(solution.x[: program.columns], of_laws, point.x)
        else:
            prices = np.minimum(prices, REHEATED_PRICE * dearest)
    return [Iterate(setting.x) for cost, setting in sorted(found, key=lambda pair: pair[0])]


def _weights(
    choices: Choices, prices: np.ndarray, distances: np.ndarray, nearest: np.ndarray
) -> np.ndarray:
    """Share out each switch's penalty among its modes, mostly to the one that is nearest."""
    closeness = 1 / (prices * (distances + SETTLED / 100))
    # What is nearer still does not go together with the other switches.
    closeness = np.where(closeness > closeness[nearest][choices.group], 0.0, closeness)
    share = closeness / np.bincount(choices.group, closeness)[choices.group]
    return prices * share + 1e-4 * prices.min()


def _linearised(model: Cut, point: Iterate, penalty: float) -> QuadraticProgram:
    program, laws = model.program.relaxed(), model.laws
    weight = DAMPING * cost_size(program, point.x) / max(len(laws), 1) + np.abs(point.multipliers)
    return with_tangents(damped(program, laws, point.x, weight), laws, point, penalty)


def _estimated_cost(model: Cut, setting: Iterate, penalty: float) -> float:
    binaries = model.program.integer & (setting.x == np.round(setting.x))
    fixed = model.program.fixing(binaries, setting.x[binaries])
    linearised = with_tangents(fixed, model.laws, Iterate(setting.x), penalty)
    solution = model.solver.convex(linearised, 1e-6, thorough=False, rough=True)
    return solution.cost if solution.solved else np.inf
