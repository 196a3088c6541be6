"""The steady state that fits measured pressures best, as the start of a run.

The first snapshot's Loads are served. Supplies, storage, plants and stations are free within their
limits, since nobody has said what they do.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.state import State
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.shedding import shedders
from pypsa_gas.components.stored.transport import resize_transport
from pypsa_gas.errors import GasError, require_number, suggest
from pypsa_gas.model.linear import ABSENT
from pypsa_gas.optimization.methods.slp import cost_size
from pypsa_gas.optimization.options import Options
from pypsa_gas.optimization.scaling import ModelSolution, Scaling
from pypsa_gas.patches import copy_without_model

if TYPE_CHECKING:
    from pypsa import Network

    from pypsa_gas.optimization.problem import Problem

# PyPSA's rows that tie a snapshot to others, which say nothing of one moment.
_OVER_TIME = "energy_balance|e_sum_|ramp|^GlobalConstraint|-com-.*(?:time|must|transition)"
# Among states that fit alike the cheapest is taken. The whole cost counts as this in bar².
COST = 1e-3
# Shedding may exceed the least by this share, since a replay moves that a little.
ROOM = 1e-3

Measured: TypeAlias = Mapping[Any, float] | pd.Series


def fitted_start(
    n: Network,
    timeline: Timeline,
    measured: Measured,
    options: Options,
    checked: Callable[[Network, Timeline, Options], Problem],
) -> tuple[State, str]:
    """Return the state, and a sentence on how well it fits. `checked` makes a `Problem`."""
    wanted, n = _pressures(n, measured), copy_without_model(n)
    _free_supplies(n)
    steady = Options(
        model="steady",
        segment_length=options.segment_length,
        friction=options.friction if options.replays else "constant",
        refine=options.refine,
        corridors=options.corridors,
        bound=False,
        of_pypsa=options.of_pypsa,
    )
    problem = checked(n, Timeline.of(n, timeline.snapshots[:1]), steady)
    nodes = problem.grid.nodes.index.get_indexer(wanted.index)
    for name in wanted.index[problem.grid.is_hub[nodes]]:
        raise GasError(
            f"start: only corridors meet at Node {name!r}, so it has no pressure to fit."
        )
    resize_transport(n)
    problem.settles_prices = False
    problem.build()
    problem.part = _at_one_moment
    cheapest = _solved(problem)
    problem.part = lambda whole: _fitting(n, _at_one_moment(whole), cheapest, nodes, wanted)
    best = _solved(problem)
    off = np.abs(best.flows.pressure[:, nodes] - wanted.to_numpy()).max(axis=0)
    where = f", at Node {wanted.index[off.argmax()]!r}" * bool(off.max() >= 5e-3)
    return best.state, f"The start is at most {off.max():.2f} bar off the measurements{where}."


def _pressures(n: Network, measured: Measured) -> pd.Series:
    """Return the bar by node, without the measurements that are missing."""
    given = {str(name): bar for name, bar in measured.items() if not pd.isna(bar)}
    if not given:
        raise GasError("start has no pressure. Give bar by node, such as {'city': 55}.")
    nodes = frames.names(n, "Node")
    for name, bar in given.items():
        if name not in nodes:
            raise GasError(f"start: there is no gas node {name!r}. {suggest(name, nodes)}")
        require_number(f"start[{name!r}]", bar, "an absolute pressure in bar")
        highest = (
            Timeline.of(n).of_component(n, "Bus", "pressure_max", pd.Index([name])).max().item()
        )
        if bar > 2 * highest:
            raise GasError(
                f"start[{name!r}] is {bar:g}, and its pressure_max is {highest:g}. Give it in bar."
            )
    return pd.Series(given, dtype=float)


def _free_supplies(n: Network) -> None:
    """Let the Generators without a size give what they must, as they do in a simulation."""
    static = n.components["Generator"].static
    has_none = (static.p_nom == 0) & ~static.p_nom_extendable & ~static.committable
    is_set = Timeline.of(n).of_component(n, "Generator", "p_set").notna().any()
    is_held = Timeline.of(n).of_component(n, "Bus", "pressure_set").notna().any()
    is_used = is_set[static.index.get_level_values(-1)].to_numpy() | is_held[static.bus].to_numpy()
    static.loc[has_none & is_used & ~static.index.isin(frames.labels(n, "Generator")), "p_nom"] = (
        np.inf
    )


def _solved(problem: Problem) -> ModelSolution:
    if not (answer := problem.solve()).solved:
        raise GasError(
            "start: no steady state serves the first snapshot, so none can be fitted to the "
            "measurements. Begin at a calmer snapshot, or add load shedding."
        )
    return answer


def _at_one_moment(whole: Scaling) -> Scaling:
    return whole.only_rows(~whole.constraints.marked(_OVER_TIME)[whole.row_labels])


def _fitting(
    n: Network, part: Scaling, cheapest: ModelSolution, nodes: np.ndarray, wanted: pd.Series
) -> Scaling:
    """Return the part with the squared misfit as its cost, and no more shedding than needed."""
    program, gas = part.unmerged, part.gas
    shed = part.columns(gas.build.of_pypsa("Generator-p", shedders(n).index))
    shed, high = shed[shed != ABSENT], program.high.copy()
    high[shed] = (1 + ROOM) * np.maximum(cheapest.x[shed], 0.0)
    pressure = part.operator(
        gas.pressure[:, nodes][np.ones((len(part.timeline), len(nodes)), bool)]
    )
    level = np.tile(wanted.to_numpy(), len(part.timeline))
    share = COST / cost_size(program, cheapest.x[: program.columns])
    c = share * program.c - 2 * pressure.T @ level
    Q = sparse.csr_array(share * program.Q + 2 * pressure.T @ pressure)
    program = replace(program, c=c, Q=Q, offset=float(level @ level), high=high)
    return replace(part.with_program(program), cost_unit=1.0)
