"""A solution of the model as the simulator's input, without writing it into the network."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components.attributes import BYPASS, LINEPACK
from pypsa_gas.features.blends.arrays import LEVEL, OWN_GAS
from pypsa_gas.features.blends.equations.whole import BlendModel
from pypsa_gas.features.blends.simulation.tanks import Tanks
from pypsa_gas.features.compressors.drives import fuel_buses
from pypsa_gas.model.gas import GasModel
from pypsa_gas.simulation.injections import Injections
from pypsa_gas.simulation.schedule import Schedule

if TYPE_CHECKING:
    from pypsa import Network

    from pypsa_gas.optimization.scaling import ModelSolution

_PLAIN_PORT = {
    "component": "",
    "element": "",
    "port": "",
    "sign": 1.0,
    "sheds": False,
    "supply": False,
}
_PLAIN_PORT |= {"gas": OWN_GAS, "tank": -1, "link_end": -1}


def schedule_of(n: Network, answer: ModelSolution) -> Schedule:
    flows, gas = answer.flows, answer.gas
    assert gas is not None
    grid, injections = flows.grid, _injections(gas, answer)

    def outputs(attribute: str, names: pd.Index) -> np.ndarray:
        if attribute == "configuration":
            none = np.full((len(grid.timeline), len(names)), np.nan)
            return none if flows.on_maps is None else flows.on_maps[0]
        by_kind = {
            "state_opt": flows.switch_state,
            "mass_flow": flows.switch_flow,
            "outlet_excess": flows.outlet_excess,
        }[attribute]
        every = pd.Index([], dtype=object).append([arcs.names for arcs in grid.switches.values()])
        return np.hstack(list(by_kind.values()))[:, every.get_indexer(names)]

    levels = np.zeros((len(grid.timeline), len(grid.blend.tanks)))
    for k, tank in enumerate(grid.blend.tanks.itertuples()):
        level = gas.build.of_pypsa(
            f"{tank.component}-{LEVEL[tank.component]}", pd.Index([tank.name])
        )
        levels[:, k] = level[answer.steps].value(answer.values)[:, 0]
    tanks = Tanks.of(n, grid, injections, levels)
    return Schedule.given(grid, injections, flows.pressure[:, : len(grid.nodes)], outputs, tanks)


def _injections(gas: GasModel, answer: ModelSolution) -> Injections:
    """Return ports for all that bears on the mix, and one at each node for the rest."""
    grid = answer.flows.grid
    rest, nodes = _taken_by_elements(gas, answer), np.arange(len(grid.nodes))
    tables, powers, blend = [], [], gas.find(BlendModel)
    for exchange in (own for own in gas.mixing.exchanges if own.role):
        power = exchange.energy[answer.steps].value(answer.values)
        table = pd.DataFrame({"node": exchange.node, **_PLAIN_PORT, "role": exchange.role})
        if exchange.role == "injection":
            injected = grid.blend.injections
            table = table.assign(
                component="Link", port="1", element=injected.index, gas=injected.gas.to_numpy()
            )
        tables.append(table)
        powers.append(power)
        np.subtract.at(rest.T, exchange.node, power.T)
    if blend is not None and blend.offtake is not None:
        supplied = blend.offtake.supplied[answer.steps].value(answer.values)
        tables.append(pd.DataFrame({"node": nodes, **_PLAIN_PORT, "role": "supply"}))
        powers.append(supplied)
        rest -= supplied
    ports = pd.concat(
        [*tables, pd.DataFrame({"node": nodes, **_PLAIN_PORT, "role": ""})], ignore_index=True
    )
    for role in ("tank", "link_end"):
        ports.loc[ports.role == role, role] = np.arange((ports.role == role).sum())
    flow = grid.energy[ports.node.to_numpy()].kg_per_s(np.hstack([*powers, rest]))
    known = np.ones(flow.shape, dtype=bool)
    return Injections(ports, flow, known, known, len(nodes))


def _taken_by_elements(gas: GasModel, answer: ModelSolution) -> np.ndarray:
    """Return the MW that the gas elements take from each node, which all else there must bring."""
    flows = answer.flows
    grid, taken = flows.grid, np.zeros((len(flows.grid.nodes) + 1, len(flows.flow)))

    def power(variable: str, names: pd.Index) -> np.ndarray:
        return gas.build.of_pypsa(variable, names)[answer.steps].value(answer.values).T

    for arcs in grid.arcs:
        moved = power("Link-p", arcs.names) + power("Link-p", arcs.names + BYPASS)
        np.add.at(taken, arcs.node0, moved)
        np.subtract.at(taken, arcs.node1, moved)
    np.subtract.at(taken, grid.pipes.node0, power("Store-p", grid.pipes.names + LINEPACK))
    c = grid.switches["Compressor"]
    fuel = power("Link-p", c.names) * c["fuel_fraction"][:, None]
    # What is drawn at a power bus goes to the last row.
    at = grid.nodes.index.get_indexer(fuel_buses(c))
    np.add.at(taken, at, fuel if flows.drawn is None else fuel + flows.drawn.T)
    return taken[:-1].T
