"""Trying every setting, where there are few."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from pypsa_gas.optimization.methods.slp import Iterate
from pypsa_gas.optimization.search.search import Search

# There are few settings up to the first number, or up to the second over the nonlinear equations.
FEW, EQUATIONS_IN_ALL = 30, 10_000
MOST = 500


def every_setting(search: Search) -> Iterator[Iterate]:
    """Propose all settings, in the order of their own relaxations, which are their bounds."""
    model, relaxation = search.model, search.model.relaxation
    choices = _choices(search)
    most = np.clip(EQUATIONS_IN_ALL / max(model.equations, 1), FEW, MOST)
    if model.stage or math.prod(float(len(values)) for _, values in choices) > most:
        return
    search.is_exhaustive, columns = True, np.concatenate([own for own, _ in choices])
    roots = []
    for values in itertools.product(*(values for _, values in choices)):
        x = np.zeros(relaxation.columns)
        x[columns] = np.concatenate(values)
        root = model.solver.convex(relaxation.fixing(columns, x[columns]))
        if model.solver.remaining <= 0:
            return
        if root.status != "infeasible":
            x = root.x if root.solved else np.where(relaxation.integer, x, search.root.x)
            roots.append((float(np.fmax(root.bound, search.bound)), x))
    for bound, x in sorted(roots, key=lambda pair: pair[0]):
        search.raise_bound(bound)
        if search.is_proven:
            return
        yield Iterate(x)
    search.raise_bound(math.inf)


def _choices(search: Search) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return groups of columns, each with the rows of values that it can take."""
    program, modes = search.model.program, search.disjunctions
    groups = np.split(modes.binary, np.flatnonzero(np.diff(modes.group)) + 1) if len(modes) else []
    choices = [(own, np.eye(len(own))) for own in groups]
    for column in np.setdiff1d(search.columns, modes.binary)[:MOST]:
        low, high = program.low[column], program.high[column]
        # A wider range is too many anyway.
        count = min(high - low, MOST) + 1
        choices.append((np.array([column]), (max(low, -MOST) + np.arange(count))[:, None]))
    return choices
