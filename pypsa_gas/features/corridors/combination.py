"""A section's power and its pressure limits, as combinations of points on their curves.

Rays with weights μ ≥ 0 give the power, and flows with weights ν ≥ 0 give the limits. What the
weights leave of P and of N is at rest.

    power      Σ μ ≤ P       Σ μ·r ≥ |M|                      W = Σ μ·w
    pressure   Σ ν ≤ N       Σ ν·m ≥ Σ μ·r + s·|M_in − M_out|
               N·pressure_min + Σ ν·fall  ≤  P_t and P_{t−1}  ≤  N·pressure_max − Σ ν·rise

By convexity every combination keeps the limits, and overstates power only between rays. A step's
flows begin at once, so they must also fit the pressure with which the step begins.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_gas.features.corridors.arrays import Corridors
from pypsa_gas.features.corridors.cone import Rays
from pypsa_gas.features.corridors.equations import CorridorModel, Pooling
from pypsa_gas.model.builder import Builder
from pypsa_gas.model.linear import Linear
from pypsa_gas.model.units import PRESSURE_UNITS

WEIGHTS = ("corridor_ray_weight", "corridor_flow_weight")
RATIO_ROWS = ("rays_flow", "rays_forward", "rays_backward")
FLOW_ROWS = ("charging", "discharging")
# At the end of a step, and as it begins.
MAX_ROWS, MIN_ROWS = ((f"pressure_{side}", f"opening_{side}") for side in ("max", "min"))
ROWS = (
    "rays_pressure",
    *RATIO_ROWS,
    "pipes",
    *FLOW_ROWS,
    *MAX_ROWS,
    *MIN_ROWS,
    "power",
    "power_max",
)


@dataclass(frozen=True)
class RayCombination:
    rays: Rays
    # As steps by sections by points, without the point at rest.
    weight: Linear  # μ
    flow_weight: Linear  # ν
    rows: dict[str, np.ndarray]  # labels of the constraints in which the weights stand


def busiest_share(c: Corridors) -> np.ndarray | float:
    """Return s, the share of the charge by which the flow that sets the limits exceeds the mean.

    An end pressure follows the flow a third of the way along its section, and a little more where
    that flow changes sign. So the flow is taken a quarter of the way along the outermost section.
    """
    return 1 / 2 - 1 / (4 * c.cone.stations)


def add_rays(build: Builder, c: Corridors, model: CorridorModel, rays: Rays) -> RayCombination:
    """Add the curves as combinations of `rays`, in place of any that the model has."""
    for name in WEIGHTS:
        build.remove(name, [f"corridor_{row}" for row in ROWS])
    s, active, by_section = c.sections, c.section_active, Pooling.by_section(build, c)
    per_pipe = c["rating"][s.element, None]
    weight = by_section.variable(
        WEIGHTS[0], 0.0, active, c.cone.pressure_max[:, None] / PRESSURE_UNITS, ray=len(rays) - 1
    )
    flow_weight = by_section.variable(
        WEIGHTS[1], 0.0, active, lambda mw: mw / per_pipe, point=rays.flow.shape[-1] - 1
    )
    M, direction = model.flow, np.where(s.count == 1, c.direction[s.element], 0)
    of_rays, of_flows = (
        (weight * rays.ratio[..., 1:]).sum(),
        (flow_weight * rays.flow[..., 1:]).sum(),
    )
    beside = model.charge * busiest_share(c)
    equations = {
        "rays_pressure": (weight.sum() - model.pressure, "<=", active),
        "rays_flow": (of_rays - M * direction, "=", active & (direction != 0)),
        "rays_forward": (of_rays - M, ">=", active & (direction == 0)),
        "rays_backward": (of_rays + M, ">=", active & (direction == 0)),
        "pipes": (flow_weight.sum() - model.parallel[:, s.element], "<=", active),
        "charging": (of_flows - of_rays - beside, ">=", active),
        "discharging": (of_flows - of_rays + beside, ">=", model.charges),
    }
    rows = {
        name: by_section.constrain(f"corridor_{name}", left, sign, where)
        for name, (left, sign, where) in equations.items()
    }
    found = RayCombination(rays, weight, flow_weight, rows)
    opens, of_gas = active & model.opens, ~c.cone.is_liquid
    where = dict(zip(MAX_ROWS + MIN_ROWS, (active & of_gas, opens, active, opens), strict=True))
    for name, excess in pressure_excess(c, model, found, rays).items():
        rows[name] = by_section.constrain(f"corridor_{name}", excess, "<=", where[name])
    by_corridor, deficit = Pooling.by_corridor(build, c), power_deficit(c, model, found, rays)
    rows["power"] = by_corridor.constrain("corridor_power", deficit, "=")
    # Opposite flows would cancel in M and still draw power, so the Links' own flows limit that.
    steepest = s.total(rays.power[..., -1] / rays.ratio[..., -1])
    rows["power_max"] = by_corridor.constrain(
        "corridor_power_max",
        model.fuel * c["drive_efficiency"] - model.carried * steepest,
        "<=",
        c.active & model.carried.exists & (direction[s.first] == 0),
    )
    return found


def _combined(total: Linear, weight: Linear, values: np.ndarray) -> Linear:
    """Return Σ weight·value, with the rest of the `total` weight on the first point."""
    return (weight * (values[..., 1:] - values[..., :1])).sum() + total * values[..., 0]


def pressure_excess(
    c: Corridors, model: CorridorModel, combination: RayCombination, rays: Rays
) -> dict[str, Linear]:
    """Return by how much each section is above its maximum and below its minimum, by row."""
    N, pressures = model.parallel[:, c.sections.element], (model.pressure, model.opening_pressure)
    highest = N * c.cone.pressure_max - _combined(N, combination.flow_weight, rays.rise)
    lowest = N * c.cone.pressure_min + _combined(N, combination.flow_weight, rays.fall)
    excess = [P - highest for P in pressures] + [lowest - P for P in pressures]
    return dict(zip(MAX_ROWS + MIN_ROWS, excess, strict=True))


def power_deficit(
    c: Corridors, model: CorridorModel, combination: RayCombination, rays: Rays
) -> Linear:
    """Return the shaft power Σ W of a corridor's sections, less drive_efficiency·fuel."""
    power = _combined(model.pressure, combination.weight, rays.power).total(c.sections)
    return power - c["drive_efficiency"] * model.fuel
