"""Separators in time that keep the factorisation of a long horizon sparse.

PIQP and QDLDL order their matrices by minimum degree. On a network that is repeated over many
steps, that joins each element's whole history into one dense block. Nested dissection would cut
the horizon instead, but neither takes an ordering. So the variables that carry the state across
each separator get explicit zeros between them. That raises their degree, and they are eliminated
last. For Case B over 240 steps, a factorisation then takes a twelfth of the arithmetic.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pypsa_gas.solvers.program import QuadraticProgram

# Separators lie at least this many steps apart, and a step further for so many state variables.
MIN_SPACING, STATE_PER_STEP = 6, 11
# Where the state is a small part of a step, as beside a large power grid, they are cheap. They then
# lie no further apart than this many steps, times that part.
SPACING_PER_STATE_SHARE = 56
# On a shorter horizon with fewer columns and less state, separators do harm as often as good.
MIN_STEPS, MANY_COLUMNS, MANY_STATE_VARIABLES = 24, 50_000, 100
# With fewer columns or capacities, any ordering is quick.
MIN_COLUMNS, MIN_CAPACITIES = 10_000, 20


def needs_dissection(program: QuadraticProgram) -> bool:
    """Return whether the program needs a solver that orders by nested dissection.

    It does if extendable capacities tie together more steps than minimum degree can order. Our
    separators do not help then.

    Cuts do not help then, and it takes a solver that finds its own nested dissection.
    """
    if program.steps is None or program.steps.max(initial=0) < MIN_STEPS:
        return False
    return program.columns > MIN_COLUMNS and _count_capacities(program) >= MIN_CAPACITIES


def _count_capacities(program: QuadraticProgram) -> int:
    """Return the number of columns that belong to no step and have entries in most steps."""
    assert program.steps is not None
    entries = np.bincount(program.A.indices, minlength=program.columns)
    return int(np.count_nonzero((program.steps < 0) & (entries > program.steps.max() / 2)))


def with_separators(upper: sparse.sparray, program: QuadraticProgram) -> sparse.csc_matrix:
    """Return an upper triangle with the separators' explicit zeros added.

    Its first columns must be the program's.
    """
    entries, (rows, columns) = sparse.coo_array(upper), _separator_pairs(program)
    where = np.append(entries.row, rows), np.append(entries.col, columns)
    return sparse.csc_matrix((np.append(entries.data, np.zeros(len(rows))), where), upper.shape)


def _separator_pairs(program: QuadraticProgram) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and columns of the zeros that join the state variables of each separator."""
    none = np.empty(0, dtype=int)
    if program.steps is None or not len(state := _state_columns(program.A, program.steps)):
        return none, none
    step = program.steps[state]
    per_step = int(np.bincount(step).max())
    width = program.columns // (step.max() + 1)
    spacing = max(
        MIN_SPACING, min(per_step // STATE_PER_STEP, SPACING_PER_STATE_SHARE * per_step // width)
    )
    min_steps = MIN_STEPS * (program.columns < MANY_COLUMNS and per_step < MANY_STATE_VARIABLES)
    if step.max() < max(2 * spacing, min_steps) or _count_capacities(program) > per_step:
        return none, none
    separating = step % spacing == 0
    members = sparse.csr_array((np.ones(separating.sum()), (step[separating], state[separating])))
    return sparse.triu(members.T @ members, 1).nonzero()


def _state_columns(A: sparse.csr_array, steps: np.ndarray) -> np.ndarray:
    """Return the columns that a row ties to the next step."""
    row, step = np.repeat(np.arange(A.shape[0]), np.diff(A.indptr)), steps[A.indices]
    timed = step >= 0
    first, last = np.full(A.shape[0], np.iinfo(int).max), np.full(A.shape[0], -1)
    np.minimum.at(first, row[timed], step[timed])
    np.maximum.at(last, row[timed], step[timed])
    return np.unique(A.indices[timed & (step == first[row]) & (step + 1 == last[row])])
