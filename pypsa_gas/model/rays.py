"""The cone of each section as a mix of rays, with weights μ ≥ 0.

    P = Σ μ_k        M = Σ μ_k·r_k        P·q = Σ μ_k·q(r_k)        W = Σ μ_k·w(r_k)

By convexity every mix keeps the pressure limits, and overstates power only between two rays.
A lumped corridor has rays for r ≥ 0 alone, with Σ μ_k·r_k ≥ |M|.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_gas.components.corridors import Corridors
from pypsa_gas.model.builder import Builder
from pypsa_gas.model.corridors import CorridorModel
from pypsa_gas.model.linear import Linear
from pypsa_gas.physics.corridors import Rays

WEIGHT = "corridor_ray_weight"
FLOW_ROWS = ("mix_flow", "mix_forward", "mix_backward")
ROWS = ("mix_pressure", *FLOW_ROWS, "pressure_max", "pressure_min", "power")


@dataclass(frozen=True)
class RayMix:
    rays: Rays
    weight: Linear  # μ, as steps by sections by rays
    rows: dict[str, np.ndarray]  # labels of the constraints in which the weights stand


def add_rays(build: Builder, c: Corridors, model: CorridorModel, rays: Rays) -> RayMix:
    """Add the cone as a mix of `rays`, in place of any rays that the model has."""
    active = c.section_active
    build.remove(WEIGHT, [f"corridor_{name}" for name in ROWS])
    every = np.broadcast_to(active[..., None], (*active.shape, len(rays)))
    by_section = build.along(c.names, c.sections, "section")
    weight = by_section.variable(WEIGHT, 0.0, np.inf, every, "ray")
    above_max, below_min = pressure_excess(c, model, weight, rays)
    flow, lumped = (weight * rays.ratio).sum(), c["lumped"][c.sections.element]
    equations = {
        "mix_pressure": (weight.sum() - model.pressure, "=", active),
        "mix_flow": (flow - model.flow, "=", active & ~lumped),
        "mix_forward": (flow - model.flow, ">=", active & lumped),
        "mix_backward": (flow + model.flow, ">=", active & lumped),
        "pressure_max": (above_max, "<=", active),
        "pressure_min": (below_min, "<=", active),
    }
    rows = {
        name: by_section.constrain(f"corridor_{name}", left, sign, 0.0, where)
        for name, (left, sign, where) in equations.items()
    }
    deficit = power_deficit(c, model, weight, rays)
    rows["power"] = build.along(c.names).constrain("corridor_power", deficit, "=", 0.0)
    return RayMix(rays, weight, rows)


def pressure_excess(
    c: Corridors, model: CorridorModel, weight: Linear, rays: Rays
) -> tuple[Linear, Linear]:
    """Return by how much each section's ends are above the maximum and below the minimum.

    These are P·(1 + q) − N·pressure_max and N·pressure_min − P·(1 − q).
    """
    N, P = model.parallel[:, c.sections.element], model.pressure
    Pq = (weight * rays.half_drop).sum()
    return P + Pq - N * c.cone.pressure_max, N * c.cone.pressure_min - P + Pq


def power_deficit(c: Corridors, model: CorridorModel, weight: Linear, rays: Rays) -> Linear:
    """Return the shaft power Σ W of a corridor's sections, less drive_efficiency·fuel."""
    return (weight * rays.power).sum().total(c.sections) - c["drive_efficiency"] * model.fuel
