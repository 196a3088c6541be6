"""Taking back the power that drives draw only because it costs next to nothing.

What a drive draws is a convex function of its flow, so the model holds it only from below. A
barrier solver that stops early leaves it anywhere above that. A small linear program gives the
surplus back to the Generators, through the grid, as far as the network's other constraints allow.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.outputs import write_port
from pypsa_gas.features import all_features
from pypsa_gas.model.builder import PREFIX
from pypsa_gas.model.gas import GasModel
from pypsa_gas.optimization.scaling import column_scaling, read_program
from pypsa_gas.solvers.program import QuadraticProgram
from pypsa_gas.solvers.solver import Solver

if TYPE_CHECKING:
    from pypsa import Network

NEGLIGIBLE_MW = 1e-3
# The variables that may make way, and the sign with which each shows at its component's ports.
DISPATCH = {
    "Generator-p": {"p": 1.0},
    "Line-s": {"p0": 1.0, "p1": -1.0},
    "Transformer-s": {"p0": 1.0, "p1": -1.0},
}


def without_waste(n: Network, gas: GasModel, values: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the variables' values, by label, without that surplus, and the cost that it had."""
    waste, wastes = np.zeros(len(values) + 1), np.zeros(len(gas.grid.timeline), dtype=bool)
    for variable, needed in (own for f in all_features() for own in f.needed(gas, values)):
        factor = variable.coefficients[..., 0]
        surplus = np.fmax(variable.value(values) - needed, 0.0) * variable.exists
        waste[variable.label] = surplus / np.where(factor == 0, np.inf, factor)
        wastes |= (surplus > NEGLIGIBLE_MW).any(axis=1)
    if not wastes.any():
        return values, 0.0

    low, high = -waste, np.zeros(len(waste))
    for name in DISPATCH:
        labels = gas.build.of_pypsa(name, _dispatched(n, name)).label[wastes]
        is_plant = name == "Generator-p"
        low[labels] = -np.fmax(values[labels], 0.0) if is_plant else -np.inf
        high[labels] = 0.0 if is_plant else np.inf
    matrices = gas.build.model.matrices
    program, labels, unit = read_program(matrices), matrices.vlabels, column_scaling(matrices)
    is_ours = np.zeros(gas.build.model.shape[0] + 1, dtype=bool)
    for name, constraint in gas.build.model.constraints.items():
        is_ours[constraint.labels.to_numpy()] = name.startswith(PREFIX)
    program, x = program.only_rows(~is_ours[matrices.clabels]), values[labels] * unit
    step = _step(program, x, low[labels] * unit, high[labels] * unit, waste[labels] > 0)
    true = values.copy()
    true[labels] += step / unit
    return true, -float(program.c @ step)


def write_dispatch(n: Network, gas: GasModel, change: np.ndarray) -> None:
    """Add a change of the variables, by label, to the tables that PyPSA has filled."""
    timeline = gas.grid.timeline
    for name, ports in DISPATCH.items():
        component, names = name.split("-")[0], _dispatched(n, name)
        step = gas.build.of_pypsa(name, names).value(change)
        for port, sign in ports.items() if step.any() else ():
            before = timeline.of_component(n, component, port, names).to_numpy()
            write_port(n, timeline, component, port, names, before + sign * step)


def _dispatched(n: Network, variable: str) -> pd.Index:
    """Return the user's branches, or those of their Generators that supply power."""
    own = frames.users_own(n, variable.split("-")[0])
    if variable == "Generator-p":
        own = own[frames.is_electric(n, own.bus) & (own.sign == 1)]
    return own.index


def _step(
    program: QuadraticProgram, x: np.ndarray, low: np.ndarray, high: np.ndarray, wasted: np.ndarray
) -> np.ndarray:
    """Return the step from x, within `low` and `high`, that lowers the `wasted` columns most.

    It raises no cost, and takes no constraint further from being met than it is.
    """
    moves = (low < high) & (program.c >= 0) & (np.diff(program.Q.indptr) == 0)
    moves &= (high == 0) | (program.c == 0)
    entries = program.A[:, moves]
    rows = np.diff(entries.indptr) > 0
    level, is_equation = (program.A @ x)[rows], (program.row_low == program.row_high)[rows]
    # PIQP would get a process of its own, when memory is at its fullest.
    found = Solver("clarabel").convex(
        QuadraticProgram(
            1.0 * wasted[moves],
            sparse.csr_array((moves.sum(), moves.sum())),
            entries[rows],
            np.where(is_equation, 0.0, np.minimum(program.row_low[rows] - level, 0.0)),
            np.where(is_equation, 0.0, np.maximum(program.row_high[rows] - level, 0.0)),
            np.clip(program.low - x, low, 0.0)[moves],
            np.clip(program.high - x, 0.0, high)[moves],
            program.integer[moves],
        )
    )
    step = np.zeros(len(x))
    step[moves] = found.x if found.solved else 0.0
    return step
