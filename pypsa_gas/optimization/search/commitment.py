"""Unit commitment at the prices of gas, without the gas network in the search.

Simplex is slow on the gas equations, and branch and bound needs it at every node. So each row that
has a gas variable goes into the cost, at its dual. That Lagrangian relaxation is a power system
alone. Its optimum is a bound for the whole, and its commitment is mostly the best one.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from pypsa_gas.components.attributes import BYPASS, LINEPACK
from pypsa_gas.optimization.scaled_problem import ScaledProblem
from pypsa_gas.optimization.spans import OF_GAS
from pypsa_gas.solvers.program import QuadraticProgram


def lagrangian_relaxation(
    model: ScaledProblem, program: QuadraticProgram
) -> QuadraticProgram | None:
    """Return the relaxation, or None unless all of `program`'s free integers are in it.

    Any columns that `program` has beyond the model's own count as gas variables.
    """
    scaling, grid = model.scaling, model.gas.grid
    arcs, marked = pd.Index([]).append([a.names for a in grid.arcs]), scaling.variables.marked
    of_gas = marked(OF_GAS) | marked("^Link-p$", arcs.append(arcs + BYPASS))
    of_gas = (of_gas | marked("^Store-", arcs + LINEPACK))[scaling.column_labels]
    of_gas = np.pad(of_gas, (0, program.columns - len(of_gas)), constant_values=True)
    priced = abs(program.A) @ of_gas > 0
    rest = program.only_rows(~priced)
    used = (np.bincount(rest.A.indices, minlength=rest.columns) > 0) | (rest.Q.diagonal() != 0)
    if (program.integer & (program.low < program.high) & ~used).any():
        return None
    root = model.solver.convex(program)
    if root.status != "optimal":
        return None
    rest = replace(rest, c=used * (program.c - program.A[priced].T @ root.duals[0][priced]))
    # The root solves both with integers relaxed, so they differ by a constant there.
    return replace(rest, offset=rest.offset + root.bound - rest.cost(root.x))
