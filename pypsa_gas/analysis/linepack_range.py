"""`n.gas.linepack_range`: the least and the most gas with which each snapshot can be served.

Offtakes and storage keep to the schedule. Supplies and stations are free within their limits, and
each snapshot is in steady flow by itself.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from pypsa_gas.analysis.outages.elements import sources
from pypsa_gas.analysis.settings import exact_result, with_last_options
from pypsa_gas.analysis.solved_values import solved_values
from pypsa_gas.components.arrays.flows import Flows
from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.editing.temporary import as_solved
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.transport import resize_transport
from pypsa_gas.errors import GasError, require_choice
from pypsa_gas.features.corridors.equations import CorridorModel
from pypsa_gas.model.linear import ABSENT
from pypsa_gas.model.pypsa_rows import balance_rows
from pypsa_gas.optimization.labels import NO_STEP
from pypsa_gas.optimization.problem import Problem, checked_options
from pypsa_gas.optimization.rules import with_rules
from pypsa_gas.optimization.scaling import ModelSolution, Scaling
from pypsa_gas.optimization.spans import OF_GAS, TimeSpans
from pypsa_gas.optimization.write import bare_result
from pypsa_gas.patches import copy_without_model, quiet_pypsa

if TYPE_CHECKING:
    from pypsa import Network

# Failing a node altogether costs this many times all the linepack of its snapshot.
PENALTY = 20.0
# A fluid's demand is served if it lacks less than this share.
SERVED = 1e-3


def linepack_range(n: Network, fluid: str | None = None, **options: Any) -> pd.DataFrame:
    """See `GasAccessor.linepack_range`."""
    bands = bands_by_fluid(n, **options)
    if fluid is None:
        return sum(list(bands.values())[1:], next(iter(bands.values())))
    require_choice("fluid", fluid, bands)
    return bands[fluid]


def bands_by_fluid(n: Network, **options: Any) -> dict[str, pd.DataFrame]:
    """Return the table of `linepack_range` for each fluid that has linepack."""
    n = as_solved(n)
    given = with_rules(n, "linepack_range", with_last_options(n, "linepack_range", options))
    exact_result(n)
    timeline, n = Timeline.of(n, given.pop("snapshots", None)), copy_without_model(n)
    steady = {"model": "steady", "start": "cyclic", "bound": False}
    with quiet_pypsa():
        n.optimize.fix_optimal_capacities()
    resize_transport(n)
    problem = Problem.checked(n, timeline, checked_options(**given | steady))
    grid = problem.grid
    holders = grid.pipes.names.append(grid.corridors.names)
    if holders.empty:
        raise GasError("The network has no pipes, so no linepack. Add some with n.gas.add.")
    problem.settles_prices = False
    problem.build()
    nodes = np.append(grid.pipes.node0, grid.corridors.node0)
    scheduled = timeline.of_component(n, "Link", "linepack", holders).fillna(0.0)
    found = {
        "scheduled": scheduled.T.groupby(grid.nodes.carrier.to_numpy()[nodes], sort=False).sum().T
    }
    for name, sign in (("min", 1.0), ("max", -1.0)):
        problem.part = partial(_extreme, n, sign)
        if not (answer := problem.solve()).solved:
            reason = bare_result(problem.options, answer).message
            raise GasError(f"linepack_range: the solve for the {name} found no schedule. {reason}")
        found[name] = _held(answer.flows).mask(_fails(answer))
    return {
        fluid: pd.DataFrame(
            {name: found[name][fluid].to_numpy() for name in ("min", "max", "scheduled")},
            timeline.snapshots,
        )
        for fluid in found["scheduled"]
    }


def _free(n: Network, spans: TimeSpans) -> np.ndarray:
    """Return the columns of the gas network and of its supplies."""
    free, feeding = spans.columns_named(OF_GAS), sources(n)
    links, nodes = n.components["Link"].static, frames.names(n, "Node")
    between = links.index[links.bus0.isin(nodes) & links.bus1.isin(nodes)]
    for component in ("Generator", "Link", "Process", "Store"):
        names = frames.labels(n, component)
        if component != "Store":
            names = names.append(pd.Index(feeding.element[feeding.component == component]))
        if component == "Link":
            names = names.append(between).difference(frames.names(n, "Injection"))
        free |= spans.columns_named(f"^{component}-", names)
    return free


def _extreme(n: Network, sign: float, whole: Scaling) -> Scaling:
    """Return the problem whose cost is `sign` times the linepack, and whose last columns fail."""
    spans, gas = TimeSpans(whole), whole.gas
    x = spans.scaled(solved_values(n, whole), missing=np.nan)
    live = _free(n, spans) | np.isnan(x)
    at_nodes = spans.rows_named("nodal_balance", gas.grid.nodes.index)
    is_own = (spans.first == spans.last) & ~spans.rows_named("_balance") & (spans.last != NO_STEP)
    is_own |= spans.last == NO_STEP
    part = whole.only_rows(at_nodes | (is_own & (abs(whole.unmerged.A) @ live > 0)))
    part = part.only_columns(live, np.where(live, np.nan, x), whole.steps)

    program, grid = part.unmerged, gas.grid
    held = [(gas.pipes.packing * grid.segments.capacity)[grid.active]]
    if (corridors := gas.find(CorridorModel)) is not None:
        c = grid.corridors
        held.append(
            (corridors.pressure * c.sections.capacity)[c.section_active & ~c.cone.is_liquid]
        )
    kg = sum(part.operator(own).sum(axis=0) for own in held if own.labels.size)
    # Each pressure is about 1 to 10 in its unit, and so a snapshot's linepack costs as much.
    c = sign * kg * len(part.timeline) / np.abs(kg).sum()
    program = replace(program, c=c, Q=0 * program.Q)
    rows, demand = _demands(part)
    slacks = sparse.eye_array(program.rows, format="csc")[:, rows] @ sparse.diags_array(demand)
    return replace(part.with_program(program.with_slacks(slacks, 10 * PENALTY, 1.0)), cost_unit=1.0)


def _demands(part: Scaling) -> tuple[np.ndarray, np.ndarray]:
    """Return the balances of the gas nodes, and what each is asked for."""
    rows = part.rows(balance_rows(part.gas.build, part.gas.grid.nodes.index)).ravel()
    rows = rows[rows != ABSENT]
    return rows, part.unmerged.row_low[rows]


def _fails(answer: ModelSolution) -> pd.DataFrame:
    """Return whether the demand is not served, as steps by fluids."""
    assert answer.scaling is not None
    part, nodes = answer.scaling, answer.flows.grid.nodes
    rows, demand = _demands(part)
    first, mw = np.flatnonzero(part.column_labels == ABSENT)[0], demand / part.row_factor[rows]
    # What is scheduled to come in may back off.
    wanted, lacks = np.zeros((2, len(part.timeline), len(nodes)))
    at = part.rows(balance_rows(part.gas.build, nodes.index)) != ABSENT
    wanted[at] = np.maximum(mw, 0.0)
    lacks[at] = wanted[at] * answer.x[first : first + len(rows)]
    excess = pd.DataFrame((lacks - SERVED * wanted).T).groupby(nodes.carrier.to_numpy()).sum().T
    return excess > 1e-6 * wanted.max() + 1e-9


def _held(flows: Flows) -> pd.DataFrame:
    """Return the kg in pipes and corridors, as steps by fluids."""
    grid, kg, nodes = flows.grid, [flows.linepack], [flows.grid.node_of[flows.grid.segments.i]]
    if flows.sections is not None:
        c = grid.corridors
        kg.append(np.nan_to_num(flows.sections.linepack) * ~c.cone.is_liquid)
        nodes.append(c.node0[c.sections.element])
    fluid = grid.nodes.carrier.to_numpy()[np.concatenate(nodes)]
    return pd.DataFrame(np.hstack(kg).T).groupby(fluid).sum().T
