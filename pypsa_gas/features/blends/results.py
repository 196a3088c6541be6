"""The quality of a blend in a solution, and what its limits cost."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.flows import Flows
from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.stored.outputs import Output, write_port
from pypsa_gas.features.blends.composition import Mix
from pypsa_gas.features.blends.equations.burners import Burners
from pypsa_gas.features.blends.equations.whole import BlendModel
from pypsa_gas.features.pipes.friction_factors import FrictionFactors
from pypsa_gas.model.duals import Duals
from pypsa_gas.model.gas import GasModel
from pypsa_gas.physics.constants import LOWEST_PRESSURE
from pypsa_gas.physics.energy import Energy

if TYPE_CHECKING:
    from pypsa import Network


def blend_outputs(flows: Flows, mix: Mix) -> list[Output]:
    grid, s, injections = flows.grid, flows.grid.segments, flows.grid.blend.injections
    of_nodes = {
        "admixture": grid.quality.admixture(mix.at_nodes),
        "heating_value": grid.quality.lower_heating_value(mix.at_nodes),
        "gross_heating_value": grid.quality.heating_value(mix.at_nodes),
        "wobbe_index": grid.quality.wobbe_index(mix.at_nodes),
    }
    packing = np.maximum(flows.packing, LOWEST_PRESSURE)
    in_pipes = s.total(flows.mole_fractions.sum(axis=0) * packing) / s.total(packing)
    node, gas = injections.node.to_numpy(), injections.gas.to_numpy()
    heating_values = np.array([f.heating_value for f in grid.blend.beside(grid.fluids)])
    mass_flow = Energy(heating_values[gas + 1, node]).kg_per_s(mix.delivered)
    return [
        ("Bus", grid.nodes.index, of_nodes),
        ("Link", grid.pipes.names, {"admixture": in_pipes[:, : len(grid.pipes)]}),
        ("Link", injections.index, {"mass_flow": mass_flow}),
    ]


def quality_prices(gas: GasModel, mix: Mix, duals: Duals) -> list[Output]:
    """Return what easing each limit on the mix would save."""
    grid, limit_rows = gas.grid, gas[BlendModel].limit_rows
    if limit_rows is None:
        return []
    slopes = grid.quality.limit_slopes(grid.blend.limits, mix.at_nodes)
    values = {f"mu_{name}": duals.saving(rows) * slopes[name] for name, rows in limit_rows.items()}
    return [("Bus", grid.nodes.index, values)]


def blend_remarks(flows: Flows) -> Iterator[str]:
    """Name what stands in for the physics of a blend."""
    if flows.mix is None or not len(flows.grid.blend):
        return
    if not flows.mix.tracked:
        yield (
            "This method conserves each gas, but does not track the mix: it may send an injected "
            "gas to whichever consumers have room for it. admixture is only what those would get."
        )
    if len(FrictionFactors.of(flows.grid).varies):
        yield "A blend's friction factor is that of the same volume of the own gas."


def write_co2(n: Network, timeline: Timeline, burners: Burners, values: np.ndarray) -> None:
    """Take the CO2 that injected gases spare out of the burners' ports."""
    spared = burners.spared.value(values)
    for (component, port), at in burners.ports.groupby(["component", "port"]).indices.items():
        names, attribute = pd.Index(burners.ports.name.iloc[at]), port.replace("bus", "p")
        assigned = timeline.of_component(n, component, attribute, names).to_numpy()
        write_port(n, timeline, component, attribute, names, assigned + spared[:, at])
