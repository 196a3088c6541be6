"""How far a run leaves the limits that an optimisation would have kept."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_gas.components.flows import Flows
from pypsa_gas.simulation.march import Trajectory
from pypsa_gas.simulation.rules import Rules
from pypsa_gas.simulation.settings import ACTIVE, CLOSED, SHUT


def node_limits(run: Trajectory) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes' pressure limits, narrowed by those of the stations that run.

    Both arrays are steps by nodes.
    """
    grid, settings = run.schedule.grid, run.schedule.settings
    low, high = (limit[:, : len(grid.nodes)].copy() for limit in (grid.p_min, grid.p_max))
    running = (settings.state == ACTIVE) & (run.modes != SHUT)
    offset, steps = 0, np.arange(len(low))[:, None]
    for arcs in grid.switches.values():
        own, offset = running[:, offset : offset + len(arcs)], offset + len(arcs)
        rules = Rules.of(arcs, "active")
        np.fmax.at(low, (steps, arcs.node0), np.where(own, rules.inlet_min, np.nan))
        np.fmin.at(high, (steps, arcs.node1), np.where(own, rules.outlet_max, np.nan))
    return low, high


@dataclass(frozen=True)
class Excess:
    """The largest flow beyond an element's limits."""

    amount: float = 0.0  # kg/s
    share: float = 0.0  # of the largest flow in the network
    label: str = ""
    step: int = 0


def flow_excess(flows: Flows) -> Excess:
    grid, s, pipes = flows.grid, flows.grid.segments, len(flows.grid.pipes)
    ends = np.stack([flows.mass_in[:, s.first], flows.mass_out[:, s.last]])
    groups = [
        (grid.pipes, ends[..., :pipes], grid.pipes.active),
        (grid.drags, ends[..., pipes:], grid.drags.active),
    ]
    for kind, arcs in grid.switches.items():
        groups.append((arcs, flows.switch_flow[kind][None], flows.switch_state[kind] != CLOSED))
    largest = max(np.nan_to_num(np.abs(flow)).max(initial=1e-12) for _, flow, _ in groups)
    worst = Excess()
    for arcs, flow, passing in groups:
        beyond = np.maximum(arcs["flow_min"] - flow, flow - arcs["flow_max"]).max(axis=0)
        beyond = np.where(passing & (beyond > 0), beyond, 0.0)
        if (amount := float(beyond.max(initial=0.0))) > worst.amount:
            step, k = np.unravel_index(beyond.argmax(), beyond.shape)
            worst = Excess(amount, amount / largest, f"{arcs.kind} {arcs.names[k]!r}", int(step))
    return worst
