"""`n.gas.headroom`: how much more gas a node could draw or feed in, also in an outage."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from pypsa_gas.analysis.extra_gas import EXTRA, ROOM, ExtraGas
from pypsa_gas.analysis.outages.elements import Contingency, contingencies_of
from pypsa_gas.analysis.outages.model import OutageModel, can_share_a_model
from pypsa_gas.analysis.settings import with_last_options
from pypsa_gas.components.arrays.timeline import Timeline, snapshot_position, steps_of_period
from pypsa_gas.components.editing.temporary import as_solved
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.shedding import shedders
from pypsa_gas.errors import GasError, listed, require_choice, suggest
from pypsa_gas.optimization.methods.catalogue import EXACT_METHODS
from pypsa_gas.optimization.problem import Problem, checked_options, optimize
from pypsa_gas.optimization.rules import with_rules
from pypsa_gas.optimization.scaling import ModelSolution
from pypsa_gas.optimization.write import bare_result
from pypsa_gas.patches import copy_without_model, quiet_pypsa
from pypsa_gas.result import saved_result

if TYPE_CHECKING:
    from pypsa import Network

# The extra gas gets this capacity. If it is reached, the headroom counts as infinite.
NO_LIMIT = 1e7  # MW
# The plain equations rank the outages. Those within the first share of the worst are refined too,
# unless they are within the second of one that has been.
RIVAL, ALIKE = 0.05, 2e-3


class Headroom(float):
    """The MW that a node could draw or feed in on top.

    Attributes:
        limit: The limits that bind, the strongest first.
        outage: The outage that leaves least, or `""` if none takes anything away.
    """

    limit: str = ""
    outage: str = ""


def headroom(
    n: Network,
    node: Any,
    start: Any = None,
    duration: Any = None,
    *,
    direction: str = "exit",
    outages: Any = None,
    progress: bool = True,
    **options: Any,
) -> Headroom | pd.DataFrame:
    """See `GasAccessor.headroom`."""
    n, is_one = as_solved(n), isinstance(node, str) or not np.iterable(node)
    nodes = _checked_nodes(n, [node] if is_one else node)
    require_choice("direction", direction, ("exit", "entry"))
    if options.get("method", "slp") not in EXACT_METHODS:
        raise GasError(
            f"headroom needs exact physics. Choose a method from {listed(EXACT_METHODS)}."
        )
    if "start_state" in options:
        options["start"] = options.pop("start_state")
    result = saved_result(n)
    is_solved = result and result.solved and result.method in EXACT_METHODS and not options
    options = with_rules(n, "headroom", with_last_options(n, "headroom", options))
    timeline = Timeline.of(n, options.pop("snapshots", None))
    first = 0 if start is None else snapshot_position(timeline, "start", start)
    period, cases = steps_of_period(timeline, first, duration), [Contingency()]
    if outages is not None and outages is not False:
        cases += contingencies_of(n, None if outages is True else outages, argument="outages")

    n = copy_without_model(n)
    if not is_solved and not (result := optimize(n, timeline.snapshots, **options)).solved:
        raise GasError(
            f"headroom: the solve of the network as it is ended {result.status}. {result.message}"
        )
    _add_extra_gas(n, nodes, direction, timeline.rows[period])
    checked = Problem.checked(n, timeline, checked_options(**{"bound": False} | options))
    ways = _contingencies(n, checked, period, nodes, cases)
    found = [_firm(ways, name) for name in tqdm(nodes, unit="node", disable=is_one or not progress)]
    rows = [{"headroom": float(own), "outage": own.outage, "limit": own.limit} for own in found]
    return found[0] if is_one else pd.DataFrame(rows, nodes)


def _checked_nodes(n: Network, given: Any) -> pd.Index:
    nodes, known = (
        pd.Index([str(name) for name in given], name="name").unique(),
        frames.names(n, "Node"),
    )
    if nodes.empty:
        raise GasError("node is empty. Give at least one name.")
    for name in nodes.difference(known, sort=False):
        raise GasError(f"There is no gas node {name!r}. {suggest(name, known)}")
    return nodes


def _add_extra_gas(n: Network, nodes: pd.Index, direction: str, rows: np.ndarray) -> None:
    share = pd.DataFrame(0.0, n.snapshots, nodes + EXTRA)
    share.iloc[rows] = 1.0
    given = {"bus": list(nodes), "carrier": list(frames.table(n, "Node").carrier[nodes])}
    sign = -1 if direction == "exit" else 1
    with quiet_pypsa():
        n.optimize.fix_optimal_capacities()
        n.add("Generator", nodes + EXTRA, sign=sign, p_nom=NO_LIMIT, p_max_pu=share, **given)
    n.components["Generator"].static.loc[nodes + EXTRA, "p_nom_opt"] = NO_LIMIT


def _contingencies(
    n: Network, checked: Problem, period: slice, nodes: pd.Index, cases: list[Contingency]
) -> list[list[ExtraGas]]:
    """Return each case with each way to set its bypasses. As many as can share one model."""
    timeline = checked.grid.timeline
    scheduled = timeline.of_component(n, "Generator", "p", shedders(n).index).fillna(0.0)
    model_of = partial(OutageModel, n, timeline, slice(0, len(timeline)), checked.options)
    shared = model_of(sharing := [own for own in cases if can_share_a_model(own, checked.grid)])
    return [
        [ExtraGas(model, case, own, nodes + EXTRA, period, scheduled) for own in case.states()]
        for case in cases
        for model in [shared if case in sharing else model_of([case])]
    ]


def _firm(cases: list[list[ExtraGas]], node: str) -> Headroom:
    """Return the least headroom of all cases, of which the first is the intact network."""
    found = [_best(ways, node, rough=False) for ways in _worst(cases, node)]
    mw, way, answer = min(found, key=lambda own: np.nan_to_num(own[0], nan=-1.0))
    if math.isnan(mw) and not way.case.outages:
        reason = bare_result(way.model.options, answer).message
        raise GasError(f"headroom: the solve for Node {node!r} found no schedule. {reason}")
    headroom = Headroom(math.inf if mw > 0.999 * NO_LIMIT else mw)
    headroom.outage = way.case.name if way.case.outages else ""
    headroom.limit = "" if math.isinf(headroom) else way.limits(answer)
    return headroom


def _worst(cases: list[list[ExtraGas]], node: str) -> list[list[ExtraGas]]:
    """Return the cases that may be the worst, as the plain equations rank them."""
    if len(cases) == 1:
        return cases
    mw = np.full(len(cases), np.inf)
    # One that sheds by itself is the likeliest to leave nothing, which ends the matter.
    added = [min(way.least_shedding(True).added_mwh for way in ways) for ways in cases[1:]]
    for k in [*1 + np.argsort(added, kind="stable")[::-1], 0]:
        mw[k] = _best(cases[k], node, rough=True)[0]
        if mw[k] == 0 and k and added[k - 1] > 0:
            return [cases[k]]
    unknown = np.flatnonzero(np.isnan(mw))
    # An outage that takes nothing away is no worse than none.
    mw[1:] = np.where(mw[1:] >= (1 - ALIKE) * mw[0], np.inf, mw[1:])
    order = np.argsort(mw, kind="stable")
    chosen = [order[0]]
    for k in order:
        if (1 + ALIKE) * mw[chosen[-1]] < mw[k] <= (1 + RIVAL) * mw[order[0]]:
            chosen.append(k)
    return [cases[k] for k in dict.fromkeys([*chosen, *unknown])]


def _best(ways: list[ExtraGas], node: str, rough: bool) -> tuple[float, ExtraGas, ModelSolution]:
    """Return the most MW of those ways to set the bypasses that shed least."""
    least = min(way.least_shedding(rough).cost for way in ways)
    found = [
        (mw, way, answer)
        for way in ways
        if way.least_shedding(rough).cost <= (1 + ROOM) * least
        for mw, answer in [way.most(node, rough)]
    ]
    return max(found, key=lambda own: np.nan_to_num(own[0], nan=-1.0))
