"""What runs before and after PyPSA builds and solves a model of a network with gas."""

from __future__ import annotations

import logging
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.attributes import BYPASS, COUPLED_NODE, FUEL, GIVEN, LINEPACK, STATE_CODES
from pypsa_gas.components.editing.checks import check_network
from pypsa_gas.components.editing.scenario_checks import refuse_scenario_differences
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.columns import set_columns
from pypsa_gas.components.stored.companions import follow_owners
from pypsa_gas.components.stored.record import (
    forget_results,
    keeping_result,
    transaction,
)
from pypsa_gas.components.stored.transport import (
    limited_by_user,
    refresh_transport,
    resize_transport,
    write_peak_flows,
)
from pypsa_gas.errors import GasError, GasWarning, listed
from pypsa_gas.features import all_features
from pypsa_gas.features.candidates.equations import add_decisions
from pypsa_gas.features.candidates.links import as_decided, modules
from pypsa_gas.features.plants.equations import add_fixed_fuel, count_co2_once
from pypsa_gas.features.plants.links import coupled_plants, follow_plants
from pypsa_gas.integrate.extra import HOSTS
from pypsa_gas.model.builder import Builder
from pypsa_gas.model.emissions import count_fixed_fuel
from pypsa_gas.patches import Call, attached_to_model

if TYPE_CHECKING:
    from pypsa import Network

logger = logging.getLogger(__name__)


def before_model(n: Network) -> None:
    """Update the companions of each element from any edits to PyPSA's tables."""
    follow_plants(n)
    if not frames.has_elements(n):
        return
    try:
        check_network(n)
        with transaction(n, HOSTS):
            resize_transport(n)
    except GasError as error:
        # A transport model needs no pressures, so it may still be what the user wants.
        follow_owners(n)
        warnings.warn(
            f"{error} Until then, the Links and Stores of gas elements keep their last sizes.",
            GasWarning,
            stacklevel=2,
        )


def after_model(n: Network, snapshots: Any) -> None:
    """Add the constraints that hold even without physics: on plants, pipes and bypasses."""
    if len(coupled_plants(n)):
        refuse_scenario_differences(n)
        _refuse_moved_plants(n)
        build = Builder.of(n.model, Timeline.of(n, snapshots))
        add_fixed_fuel(n, build)
        count_co2_once(n, build)
        count_fixed_fuel(n, build)
    _freeze_closed_linepack(n, snapshots)
    _add_investments(n)
    if len(modules(n)):
        add_decisions(n, Builder.of(n.model, Timeline.of(n, snapshots)))
    if len(frames.labels(n, "Link", "Bypass")):
        _limit_bypasses(n, snapshots)


def after_assigning(n: Network) -> None:
    """Put the true flows into PyPSA's tables, before it sums them up for each bus."""
    if (hooked := attached_to_model(n)) is not None:
        hooked.write_ports(n)


def after_solve(n: Network) -> None:
    """Fill the gas tables if the solved model had gas physics, and empty them if not."""
    write_peak_flows(n)
    forget_results(n)
    if (hooked := attached_to_model(n)) is not None:
        hooked.write_gas(n)
        return
    if len(frames.pressure_driven(n, "Link")) and "Bus-pressure" not in n.model.variables:
        logger.warning(
            "n.optimize() ignores pressure, and takes each pipe as a Link with a Store. For gas "
            "physics, use n.gas.optimize()."
        )
    if len(frames.names(n, "Corridor")) and "gas_corridor_flow" not in n.model.variables:
        corridors = frames.table(n, "Corridor")
        if len(free := corridors.index[corridors.flat_rate == 0]):
            logger.warning(
                "Corridor %s was solved as a plain Link that compresses for free. For its "
                "physics, use n.gas.optimize or pypsa_gas.extra_functionality.",
                listed(free),
            )


def fix_optimal_capacities(call: Call) -> None:
    """Fix the capacities, and make plain elements of the candidates, active if they were built.

    The schedule suits the fixed capacities, so its result stays.
    """
    with keeping_result(call.n):
        if len(decided := as_decided(call.n)):
            set_columns(call.n, "Link", decided)
            refresh_transport(call.n)
        if len(paid := _investments(call.n)):
            set_columns(call.n, "Link", (0 * paid).to_frame())
        for feature in all_features():
            feature.fix_sizes(call.n)
        call.run(call.n)


def _investments(n: Network) -> pd.Series:
    links = frames.first_scenario(n.components["Link"].static.loc[frames.labels(n, "Link")])
    return links.reindex(columns=["investment"]).investment[lambda cost: cost.abs() > 0]


def _add_investments(n: Network) -> None:
    """Add the elements' fixed costs to the objective, which linopy takes only on a variable."""
    if total := _investments(n).sum():
        paid = n.model.add_variables(1.0, 1.0, name="investment")
        n.model.add_objective(n.model.objective.expression + total * paid, overwrite=True)


def _freeze_closed_linepack(n: Network, snapshots: Any) -> None:
    """Keep a transport model from drawing on the linepack of a closed pipe."""
    static, timeline = frames.static(n, "Pipe"), Timeline.of(n, snapshots)
    states = frames.over_time(static.state, frames.series(n, "Pipe", "state"), len(n.snapshots))
    pipes = frames.plain(static.index)
    if (closed := timeline.steps_of(states, static.index, pipes) == STATE_CODES["closed"]).any():
        build = Builder.of(n.model, timeline).along(pipes)
        build.constrain("closed", build.of_pypsa("Store-p", pipes + LINEPACK), "=", 0.0, closed)


def _refuse_moved_plants(n: Network) -> None:
    """Refuse a coupled plant that is no longer at its terminal bus."""
    plants = coupled_plants(n)
    links = frames.first_scenario(n.components["Link"].static)
    terminal = links.bus0.reindex(plants.index + FUEL).set_axis(plants.index)
    for name in plants.index[terminal.notna() & (terminal != plants.bus)]:
        raise GasError(
            f"Generator {name!r}: bus is {plants.bus[name]!r}, where it would burn no gas. Put it "
            f"back on {terminal[name]!r} and change bus1 of Link {name + FUEL!r}, or set its "
            f"{COUPLED_NODE} to '' if it is no longer coupled."
        )


def _limit_bypasses(n: Network, snapshots: Any) -> None:
    """Hold the flow through an element and its bypass to the limits that the user gave its Link."""
    bypasses = frames.plain(frames.labels(n, "Link", "Bypass"))
    owners = bypasses.str.removesuffix(BYPASS).intersection(frames.plain(frames.labels(n, "Link")))
    timeline = Timeline.of(n, snapshots)
    limited = [where[owners].to_numpy() for where in limited_by_user(n, timeline)]
    if not np.any(limited):
        return

    def of_owners(attribute: str) -> np.ndarray:
        return timeline.of_component(n, "Link", attribute)[owners].to_numpy()

    build = Builder.of(n.model, timeline)
    flow = build.of_pypsa("Link-p", owners) + build.of_pypsa("Link-p", owners + BYPASS)
    sides = (("lower", "p_min_pu", ">=", -1.0), ("upper", "p_max_pu", "<=", 1.0))
    for (side, attribute, sign, whole), where in zip(sides, limited, strict=True):
        # The shares that we gave the Link describe its drive, and not the bypass.
        share = of_owners(attribute)
        share = np.where(np.isclose(share, of_owners(GIVEN + attribute)), whole, share)
        limit = of_owners("p_nom") * share
        build.along(owners).constrain(
            f"bypass_{side}", flow, sign, limit, where & np.isfinite(limit)
        )
