"""How long the linepack of corridors bridges an outage, if nobody changes the schedule.

Their stations control their flows, so they serve the scheduled offtakes for as long as any flows
can. That is a linear problem of the corridors alone, in which an earlier shortfall costs more.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from pypsa_gas.analysis.outages.elements import Contingency
from pypsa_gas.analysis.outages.redispatch import Redispatch
from pypsa_gas.analysis.outages.survival import Failure, buffered_islands, lost_ports
from pypsa_gas.components.attributes import DRIVE, LINEPACK, SECOND_DRIVE
from pypsa_gas.model.linear import ABSENT
from pypsa_gas.model.pypsa_rows import balance_rows
from pypsa_gas.optimization.scaling import Scaling
from pypsa_gas.simulation.injections import Injections
from pypsa_gas.solvers.solver import Solver

# A shortfall counts from this share of the largest flow that is asked for.
NOTICEABLE = 1e-3
# One in the last step costs this share of one in the first. A supply backs off for the second.
LATEST, BACKING_OFF = 1e-3, 1e-6


def bridged(model: Redispatch, case: Contingency, scheduled: Injections) -> Failure:
    """Return when the corridors first fail a node. `scheduled` has the steps from the outage on."""
    grid = model.problem.grid
    if not len(grid.corridors) or not case.outages:
        return Failure()
    part = _corridors_alone(model.rest(model.problem.scaling, case, case.states()[0]))
    rows = part.rows(balance_rows(part.gas.build, grid.nodes.index))[model.steps]
    needed, at, hours = _needed(model, case, scheduled), rows != ABSENT, part.timeline.hours
    program, rows, step = part.unmerged, rows[at], np.nonzero(at)[0]
    level, low, high = (
        needed[at] * part.row_factor[rows],
        program.row_low.copy(),
        program.row_high.copy(),
    )
    low[rows] = high[rows] = level
    program = replace(program, c=0 * program.c, Q=0 * program.Q, row_low=low, row_high=high)
    per_mwh = hours[step] / part.row_factor[rows] * part.row_factor[rows].mean() / LATEST
    slacks = sparse.eye_array(program.rows, format="csc")[:, rows]
    program = program.with_slacks(-slacks, BACKING_OFF * per_mwh, np.maximum(-level, 0.0))
    weight = LATEST ** (step / max(len(hours) - 1, 1))
    program = program.with_slacks(slacks, weight * per_mwh, np.maximum(level, 0.0))
    if not (found := Solver().convex(program)).solved:
        raise RuntimeError(f"no flows of the corridors were found ({found.status})")

    short = np.zeros(needed.shape)
    short[at] = found.x[-len(rows) :] / part.row_factor[rows]
    total = np.append(short.sum(axis=1), 0.0)
    for first in np.flatnonzero(total > NOTICEABLE * np.abs(needed).max() + 1e-6)[:1]:
        # The gas runs out within this step, and from then on lacks as it does in the next.
        share = 1 - total[first] / total[first : first + 2].max()
        elapsed = float(hours[:first].sum() + hours[first] * share * (share > NOTICEABLE))
        node = grid.nodes.index[short[first].argmax()]
        return Failure(elapsed, node, "pressure_min" if elapsed else "cut off")
    return Failure()


def _parts(part: Scaling) -> dict[str, pd.Index]:
    c = part.gas.grid.corridors
    drives = (c.names + DRIVE).append(c.names + SECOND_DRIVE)
    return {"Link": c.names.append(c.twins), "Store": c.names + LINEPACK, "Generator": drives}


def _corridors_alone(part: Scaling) -> Scaling:
    """Return the corridors' own columns and rows, and the balances of the gas nodes."""
    own = part.variables.marked("^gas_corridor_")
    for component, names in _parts(part).items():
        own |= part.variables.marked(f"^{component}-", names)
    own, A = own[part.column_labels], abs(part.unmerged.A)
    is_balance = part.constraints.marked("nodal_balance")[part.row_labels]
    at_nodes = part.constraints.marked("nodal_balance", part.gas.grid.nodes.index)[part.row_labels]
    part = part.only_rows(at_nodes | ((A @ ~own == 0) & ~is_balance))
    return part.only_columns(own, np.zeros(len(own)), part.steps)


def _needed(model: Redispatch, case: Contingency, scheduled: Injections) -> np.ndarray:
    """Return the MW that the corridors must bring to each node, as steps by nodes.

    At a node with pipes, those make up for what is lost, and the corridors keep to their schedule.
    """
    grid, ports, steps = model.problem.grid, scheduled.ports, model.steps
    of_corridors = np.zeros(len(ports), dtype=bool)
    for component, names in _parts(model.problem.scaling).items():
        of_corridors |= ((ports.component == component) & ports.element.isin(names)).to_numpy()
    is_out = np.arange(steps.start, steps.stop)[:, None] < model.during.stop
    lost, flow = lost_ports(scheduled, case) & is_out, scheduled.flow[: len(is_out)]
    kg_per_s = replace(scheduled, flow=flow * (of_corridors & ~lost)).by_node()
    missing, inlet = replace(scheduled, flow=flow * lost).by_node(), buffered_islands(grid)
    np.add.at(kg_per_s.T, inlet[inlet >= 0], missing.T[inlet >= 0])
    return grid.energy[: len(grid.nodes)].mw(kg_per_s)
