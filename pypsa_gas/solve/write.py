"""Putting an outcome into the network."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pypsa_gas.components.corridor_flows import CorridorFlows
from pypsa_gas.components.flows import Flows
from pypsa_gas.components.outputs import physical_outputs, write_outputs
from pypsa_gas.components.record import forget_results
from pypsa_gas.components.shedding import shed_totals
from pypsa_gas.components.state import State
from pypsa_gas.components.timeline import Timeline
from pypsa_gas.components.transport import write_optimal_sizes
from pypsa_gas.errors import GasWarning, listed
from pypsa_gas.model.gas import GasModel
from pypsa_gas.patches import quiet_pypsa, set_objective
from pypsa_gas.solve.options import EXACT_METHODS, Options
from pypsa_gas.solve.prices import Prices
from pypsa_gas.solve.problem import Answer
from pypsa_gas.solve.result import Result, measured
from pypsa_gas.solve.run import Outcome

if TYPE_CHECKING:
    from pypsa import Network

LARGE_ERROR = 0.01
NEGLIGIBLE_MWH = 0.1

_INFEASIBLE = "Proven: no schedule meets every limit. n.gas.explain() names those in conflict."


def write_outcome(
    n: Network, timeline: Timeline, outcome: Outcome, options: Options, all_duals: bool
) -> Result:
    """Fill the network as `n.optimize` does, or clear it of an earlier solution."""
    answer, matrices, flows = outcome.answer, outcome.matrices, outcome.flows
    if matrices is None or flows is None:
        clear_solution(n, timeline)
        return replace(bare_result(options, answer), timings=outcome.timings)
    matrices.assign(answer)
    with quiet_pypsa():
        n.optimize.assign_solution()
        n.optimize.assign_duals(all_duals)
        n.optimize.post_processing()
    exact = options.method in EXACT_METHODS
    answer = answer if exact else replace(answer, z=None)
    result = write_gas(n, matrices.gas, flows, options, answer, outcome.ray_gap)
    return replace(result, timings=outcome.timings)


def write_gas(
    n: Network, gas: GasModel, flows: Flows, options: Options, answer: Answer, ray_gap: float
) -> Result:
    """Fill the gas tables, after PyPSA has filled its own."""
    timeline, found = gas.grid.timeline, physical_outputs(flows)
    if answer.y is not None:
        prices = Prices(n, gas, answer.y)
        found += prices.corridors(flows.sections)
        found += prices.linepack() + ([] if answer.z is None else prices.limits(answer.z))
    write_outputs(n, timeline, found)
    write_optimal_sizes(n, gas.grid.corridors)
    power_shed, gas_shed = shed_totals(n, timeline)
    fields: dict[str, Any] = {"power_shed_mwh": power_shed, "gas_shed_t": gas_shed}
    result = replace(bare_result(options, answer), **fields, **measured(flows))
    if flows.sections is None:
        return result
    notes = [result.message, *_corridor_notes(flows.sections, timeline, options, ray_gap)]
    return replace(result, ray_gap=ray_gap, message=" ".join(filter(None, notes)))


def _corridor_notes(
    flows: CorridorFlows, timeline: Timeline, options: Options, ray_gap: float
) -> Iterator[str]:
    if not math.isfinite(ray_gap):
        yield "It is not known how much more rays in the corridors could save."
    elif ray_gap > options.ray_gap:
        yield f"More rays in the corridors could save up to {ray_gap:.2%} of the cost."
    wasted, needed = (timeline.hours @ mw for mw in (flows.wasted_fuel, flows.needed_fuel))
    if wasted.sum() > max(LARGE_ERROR * needed.sum(), NEGLIGIBLE_MWH):
        worst = flows.corridors.names[np.argsort(-wasted)[: (wasted > wasted.max() / 10).sum()]]
        yield (
            f"The drives drew {wasted.sum():,.4g} MWh more than the {needed.sum():,.4g} MWh that "
            f"the flows need, most of all in Corridor {listed(worst, 3)}. That happens where "
            "their energy is free or has a negative price. shaft_power is what the flows need."
        )


def bare_result(options: Options, answer: Answer) -> Result:
    message = "" if answer.status == "optimal" else answer.message
    message = message and f"{message[0].upper()}{message[1:].rstrip('.')}."
    if answer.status == "infeasible" and options.method != "pwl":
        message = _INFEASIBLE
    return Result(
        answer.status,
        options.method,
        options.model,
        options.start_name,
        float(options.segment_length),
        objective=float(answer.cost) if answer.solved else math.nan,
        lower_bound=float(answer.bound) if math.isfinite(answer.bound) else math.nan,
        iterations=int(answer.iterations),
        message=message,
        initial_state=options.start if isinstance(options.start, State) else None,
    )


def clear_solution(n: Network, timeline: Timeline) -> None:
    """Leave nothing of an earlier solve in the timeline's snapshots."""
    forget_results(n)
    set_objective(n, None)
    for component in n.components:
        defaults = component.defaults
        for name in defaults.index[defaults.status.str.startswith("Output") & defaults.varying]:
            frame = component.dynamic.get(name)
            if frame is None or frame.empty:
                continue
            if len(timeline.rows) == len(frame):
                component.dynamic[name] = frame.iloc[:, :0]
            else:
                frame = frame.astype(float)
                frame.iloc[timeline.rows] = np.nan
                component.dynamic[name] = frame


def warn_if_unphysical(result: Result) -> None:
    if result.friction_error_max > LARGE_ERROR:
        warnings.warn(
            f"This {result.method} schedule breaks the friction law by up to "
            f"{result.friction_error_max:.1%}, so the flexibility that it uses may not exist. "
            "Replay it with n.gas.verify(), or solve exactly with n.gas.optimize().",
            GasWarning,
            stacklevel=3,
        )
