"""Flow and friction split by a binary into a forward and a backward part."""

from __future__ import annotations

from dataclasses import dataclass

from pypsa_gas.components.grid import Grid
from pypsa_gas.model.linear import Linear
from pypsa_gas.model.pipes import Pipes


@dataclass(frozen=True)
class Directions:
    """The variables that split flow and friction by direction, as steps by segments.

    The pairs are (forward, backward), and never negative.
    """

    forward: Linear  # the binary
    flows: tuple[Linear, Linear]
    losses: tuple[Linear, Linear]


def add_directions(pipes: Pipes, grid: Grid, overestimator: bool) -> Directions:
    """Add the split, with a binary z for forward flow. The numbers are those of the paper.

    0 ≤ γ⁺ ≤ z·Γ⁺,   0 ≤ γ⁻ ≤ (z − 1)·Γ⁻      (16a)
    0 ≤ m⁺ ≤ z·M⁺,   0 ≤ m⁻ ≤ (z − 1)·M⁻      (16b)
    γ = γ⁺ − γ⁻,     m = m⁺ − m⁻              (16c)
    γ⁺ ≤ b·m⁺,       γ⁻ ≤ |a|·m⁻              (18), the overestimator
    """
    build, bounds, active = pipes.by_segment, grid.bounds, grid.active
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
            chord = grid.segments.resistance * steepest * m
            build.constrain(f"overestimator_{name}", loss, "<=", chord, active)
        flows.append(m)
        losses.append(loss)
    build.constrain("flow_split", pipes.flow, "=", flows[0] - flows[1], active)
    build.constrain("friction_split", pipes.loss, "=", losses[0] - losses[1], active)
    return Directions(z, (flows[0], flows[1]), (losses[0], losses[1]))
