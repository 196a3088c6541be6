"""What a solve with Colebrook friction needs beyond its law: a start, a bound, and linepack."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pypsa_gas.components.flows import Flows
from pypsa_gas.components.grid import Grid
from pypsa_gas.optimization.laws.colebrook import ColebrookLaw
from pypsa_gas.optimization.methods.table import METHODS
from pypsa_gas.optimization.scaled_model import ScaledModel
from pypsa_gas.solvers.laws import Laws
from pypsa_gas.solvers.program import QuadraticProgram, Solution

# Linepack and heights keep one compressibility for each pipe. The model is built again while that
# is further than this from the one at the pipe's mean pressure, but at most so often.
AGREEMENT, MOST_REBUILDS = 2e-3, 4
# In a pipe at rest the laminar factor is infinite, so the bound's is at most this multiple.
MOST_LAMINAR = 1e4


def solve_with_colebrook(model: ScaledModel) -> Solution:
    """The planes of constant factors give a start, but they prove nothing of this law."""
    solve = METHODS[model.options.method].solve
    model = replace(model, options=replace(model.options, bound=False))
    solution = solve(model)
    if solution.status == "infeasible":
        solution = solve(replace(model, relaxation=model.program, root=None))
    return replace(solution, bound=math.nan)


def bound_with_solved_factors(
    model: ScaledModel, program: QuadraticProgram, x: np.ndarray
) -> float:
    """Return a bound on every schedule in which each segment and step has the factors of x."""
    friction, *others = model.laws.parts
    assert isinstance(friction, ColebrookLaw)
    envelope = Laws((friction.frozen(x, MOST_LAMINAR), *others)).relaxed(program)
    return model.report("lower bound", model.solver.convex(envelope)).bound


def following_grid(flows: Flows, model: str) -> Grid | None:
    """Return the grid at the solved pressures, or None if the present one agrees with them."""
    grid, s = flows.grid, flows.grid.segments
    mean = s.total(np.average(flows.mean_pressure, axis=0, weights=grid.timeline.hours) / s.count)
    stated = np.pad(~np.isnan(grid.pipes["working_pressure"]), (0, len(grid.drags)))
    moved = grid.at_working_pressure(np.where(stated, grid.working_pressure, mean))
    matters = (s.rise != 0) | ((s.capacity > 0) & (model != "steady"))
    change = np.abs((moved.segments.speed_of_sound / s.speed_of_sound) ** 2 - 1)
    return moved if (change[matters] > AGREEMENT).any() else None
