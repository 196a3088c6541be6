"""Flow and friction split by a binary into a forward and a backward part."""

from __future__ import annotations

from dataclasses import dataclass

from pypsa_gas.model.gas import GasModel
from pypsa_gas.model.linear import Linear


@dataclass(frozen=True)
class Directions:
    """Steps by segments. The pairs are (forward, backward), and never negative."""

    forward: Linear  # the binary
    flows: tuple[Linear, Linear]
    losses: tuple[Linear, Linear]


def add_directions(gas: GasModel, overestimator: bool) -> Directions:
    build, bounds, active = gas.build, gas.grid.bounds, gas.grid.active
    z = build.variable("forward", 0.0, 1.0, active, binary=True)
    sides = [
        ("forward", z, bounds.flow_max, bounds.loss_max, bounds.ratio_max),
        ("backward", 1.0 - z, -bounds.flow_min, -bounds.loss_min, -bounds.ratio_min),
    ]
    flows, losses = [], []
    for name, chosen, most_flow, most_loss, steepest in sides:
        m = build.variable(f"flow_{name}", 0.0, most_flow, active)
        loss = build.variable(f"friction_{name}", 0.0, most_loss, active)
        build.constrain(f"flow_if_{name}", m, "<=", most_flow * chosen, active)
        build.constrain(f"friction_if_{name}", loss, "<=", most_loss * chosen, active)
        if overestimator:
            chord = gas.grid.segments.resistance * steepest * m
            build.constrain(f"overestimator_{name}", loss, "<=", chord, active)
        flows.append(m)
        losses.append(loss)
    build.constrain("flow_split", gas.pipes.flow, "=", flows[0] - flows[1], active)
    build.constrain("friction_split", gas.pipes.loss, "=", losses[0] - losses[1], active)
    return Directions(z, (flows[0], flows[1]), (losses[0], losses[1]))
