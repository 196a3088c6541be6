"""Putting a solution into the network."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import linopy
import numpy as np

from pypsa_gas.components.arrays.flows import Flows
from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.editing.remarks import remarks
from pypsa_gas.components.state import State
from pypsa_gas.components.stored.outputs import Output, physical_outputs, write_outputs, write_port
from pypsa_gas.components.stored.record import clear_solution, forget_results
from pypsa_gas.components.stored.shedding import shed_totals
from pypsa_gas.components.stored.transport import (
    CLOSE,
    UNLIMITED_FLOW,
    write_optimal_sizes,
)
from pypsa_gas.errors import GasWarning, listed
from pypsa_gas.features import all_features
from pypsa_gas.model.duals import Duals
from pypsa_gas.model.gas import GasModel
from pypsa_gas.optimization.methods.catalogue import METHODS
from pypsa_gas.optimization.options import TRANSPORT, Options
from pypsa_gas.optimization.scaling import ModelSolution
from pypsa_gas.optimization.waste import without_waste
from pypsa_gas.patches import quiet_pypsa
from pypsa_gas.result import Result, measured

if TYPE_CHECKING:
    from pypsa import Network

# A friction error above this share is worth telling the user.
LARGE_ERROR = 0.01
WIDE_GAP = 0.05

_WIDE_GAP = (
    "The wide gap may be the bound's doing and not the schedule's. For a better bound, give "
    "tighten=SECONDS, or narrow the pressure limits to what is real."
)
_WHAT_NEXT = (
    "This does not prove that there is no schedule. n.gas.explain() names any limits in conflict; "
    "else allow more time, add load shedding, or fix the states of free switches."
)

_NO_PHYSICS = "This is PyPSA's own model, which knows no pressure, friction or compression."
_SEE_EXPLAIN = "n.gas.explain() names those in conflict."
_INFEASIBLE = f"Proven: no schedule meets every limit. {_SEE_EXPLAIN}"


def write_solution(
    n: Network, timeline: Timeline, solution: ModelSolution, options: Options
) -> Result:
    """Fill the network as `n.optimize` does, or clear it of an earlier solution."""
    if solution.gas is None:
        clear_solution(n, timeline)
        return bare_result(options, solution)
    values, saved = without_waste(n, solution.gas, solution.values)
    if values is not solution.values:
        cost = solution.cost - saved
        solution = replace(solution, values=values, cost=cost, bound=min(solution.bound, cost))
    assert solution.gas is not None
    duals = np.empty(0) if solution.row_duals is None else solution.row_duals
    for_linopy = linopy.constants.Solution(solution.values, duals, solution.cost)
    status = linopy.constants.Status.from_termination_condition("optimal")
    forget_results(n)
    with quiet_pypsa():
        n.model.assign_result(linopy.constants.Result(status, for_linopy))
        n.optimize.assign_solution()
        n.optimize.assign_duals(options.of_pypsa.get("assign_all_duals", False))
        write_ports(n, solution.gas, solution.values)
        n.optimize.post_processing()
    return write_gas(n, solution, options)


def write_ports(n: Network, gas: GasModel, values: np.ndarray) -> None:
    """Correct the flows that PyPSA has assigned. `values` are the variables', by label."""
    drives, drawn = gas.metered
    write_port(n, gas.grid.timeline, "Generator", "p", drives, np.maximum(drawn.value(values), 0.0))
    for feature in all_features():
        feature.write_ports(n, gas, values)


def write_gas(n: Network, solution: ModelSolution, options: Options) -> Result:
    """Fill the gas tables, after PyPSA has filled its own."""
    assert solution.gas is not None
    write_outputs(n, solution.gas.grid.timeline, gas_outputs(n, solution, options))
    write_optimal_sizes(n, solution.gas.grid)
    return summary(n, solution, options)


def gas_outputs(n: Network, solution: ModelSolution, options: Options) -> list[Output]:
    """Return all that the gas tables hold of a solution, whose prices the network has."""
    gas, flows, duals = solution.gas, solution.all_flows, None
    assert gas is not None
    found = physical_outputs(flows)
    if solution.row_duals is not None:
        of_columns = solution.column_duals if METHODS[options.method].exact else None
        if (duals := Duals(n, gas.grid, solution.row_duals, of_columns)).are_exact:
            found += duals.of_limits(gas.build.declared.limits, solution.values)
    for feature in all_features():
        found += feature.assign_solution(gas, solution.values, flows, duals)
    return found


def summary(n: Network, solution: ModelSolution, options: Options) -> Result:
    """Return the figures and the notes of a solution whose dispatch the network holds."""
    flows, timeline, ray_gap = solution.flows, solution.flows.grid.timeline, solution.ray_gap
    power_shed, gas_shed = shed_totals(n, timeline)
    fields: dict[str, Any] = {"power_shed_mwh": power_shed, "gas_shed_t": gas_shed}
    notes = remarks(flows) + [_NO_PHYSICS] * (options.model == TRANSPORT)
    for own, sentences in (feature.summary(n, solution, options) for feature in all_features()):
        fields, notes = fields | own, notes + sentences
    result = replace(bare_result(options, solution), **fields, **measured(flows))
    notes = [result.message, *notes]
    if held_back := stand_ins_at_their_limit(n, flows):
        warnings.warn(held_back, GasWarning, stacklevel=2)
        result = replace(result, status="feasible", lower_bound=math.nan)
    elif result.optimality_gap > WIDE_GAP and METHODS[options.method].exact:
        notes.append(_WIDE_GAP)
    return replace(result, ray_gap=ray_gap, message=" ".join(filter(None, [*notes, held_back])))


def bare_result(options: Options, solution: ModelSolution) -> Result:
    message = "" if solution.status == "optimal" else solution.message
    message = message and f"{message[0].upper()}{message[1:].rstrip('.')}."
    if solution.status == "infeasible" and METHODS[options.method].physics != "approximate":
        message = _INFEASIBLE
    if solution.status == "not_converged":
        message = f"{message} {_WHAT_NEXT}".strip()
    return Result(
        solution.status,
        options.method,
        options.model,
        options.start_name,
        float(options.segment_length),
        objective=float(solution.cost) if solution.solved else math.nan,
        lower_bound=float(solution.bound) if math.isfinite(solution.bound) else math.nan,
        iterations=int(solution.iterations),
        message=" ".join(filter(None, [message, *solution.remarks])),
        solver=solution.solver,
        friction=options.friction,
        refined=options.refine,
        replays=solution.replays,
        initial_state=options.start if isinstance(options.start, State) else None,
    )


def without_advice(message: str) -> str:
    """Return a result's message for a reader who has the explanation already."""
    return message.replace(_WHAT_NEXT, "").replace(_SEE_EXPLAIN, "").strip()


def warn_if_unphysical(result: Result) -> None:
    if result.friction_error_max > LARGE_ERROR:
        warnings.warn(
            f"This {result.method} schedule breaks the friction law by up to "
            f"{result.friction_error_max:.1%}, so the flexibility that it uses may not exist. "
            "Replay it with n.gas.verify(), or solve exactly with n.gas.optimize().",
            GasWarning,
            stacklevel=3,
        )


def stand_ins_at_their_limit(n: Network, flows: Flows) -> str:
    """Return a sentence on the first such limit that binds, or nothing."""
    grid, s = flows.grid, flows.grid.segments
    largest = s.total(np.maximum(np.abs(flows.mass_in), np.abs(flows.mass_out)), np.maximum)
    carried = [(grid.elements, largest)]
    carried += [
        (arcs.names, np.abs(flows.switch_flow[kind])) for kind, arcs in grid.switches.items()
    ]
    for names, flow in carried:
        if len(full := names[(np.abs(flow / UNLIMITED_FLOW - 1) < CLOSE).any(axis=0)]):
            return (
                f"{listed(full)} carries {UNLIMITED_FLOW:,.0f} kg/s, which only stands for no "
                "limit, so a cheaper schedule may exist. Give it flow_min and flow_max."
            )
    return next(filter(None, (own.binding_stand_in(n, flows) for own in all_features())), "")
