"""The decision b to build a candidate, which is PyPSA's count of its Link's modules.

A candidate pipe has the pressure b·p. All its equations grow in proportion with pressure and flow,
so they hold as they are: if it is not built, it has no gas and no flow, and ties no pressures.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pypsa_gas.components.arrays.arcs import Arcs
from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.components.attributes import BYPASS
from pypsa_gas.components.stored import frames
from pypsa_gas.features.candidates.links import modules
from pypsa_gas.model.builder import Builder
from pypsa_gas.model.linear import Linear

if TYPE_CHECKING:
    from pypsa import Network

# The limits that b switches off are this much wider than the true ones, which so keep their duals.
MARGIN = 0.01


def add_decisions(n: Network, build: Builder) -> None:
    """Build each candidate at most once, with its bypass, and together with its whole group."""
    links = modules(n)
    b, once = (
        build.decision("Link-n_mod", links.index),
        np.arange(len(build.timeline))[:, None] == 0,
    )
    by_link, name = build.along(links.index), links.index.to_series()
    by_link.constrain("built_once", b, "<=", 1.0, once)

    group = links.get("build_group", name[:0]).reindex(links.index).fillna("")
    leader = name.groupby(group).transform("first").where(group != "", name)
    others = once & (leader != name).to_numpy()
    by_link.constrain("build_group", b, "=", b[:, links.index.get_indexer(leader)], others)

    bypass = build.of_pypsa("Link-p", links.index + BYPASS)
    size = frames.first_scenario(n.components["Link"].static).p_nom.reindex(links.index + BYPASS)
    most = b * ((1 + MARGIN) * size.fillna(0.0).to_numpy())
    for side, sign in (("lower", -1.0), ("upper", 1.0)):
        by_link.constrain(f"built_bypass_{side}", sign * bypass, "<=", most, bypass.exists)


def built(build: Builder, arcs: Arcs) -> Linear:
    """Return b as steps by elements, which is 1 for what is no candidate."""
    return build.decision("Link-n_mod", arcs.names) * arcs.candidate + 1.0 * ~arcs.candidate


@dataclass(frozen=True)
class Candidates:
    """The candidates among the pipes. Arrays are steps by segments."""

    built: Linear  # b
    ends: tuple[Linear, Linear]  # b·p_i and b·p_j
    pressures: tuple[tuple[Linear, np.ndarray], ...]  # the variables for those, with their points


def add_candidates(build: Builder, grid: Grid, at_points: Linear, flow: Linear) -> Candidates:
    """Add q = b·p at the points of each candidate, by the four planes of McCormick, and m = b·m."""
    s, by_segment = grid.segments, build.along(grid.elements, grid.segments)
    b = Linear.side_by_side([built(build, grid.pipes), built(build, grid.drags)])[:, s.element]
    present = grid.candidate & grid.of_elements("active")[:, s.element]
    low, high = np.multiply(grid.pressure_range, [[[1 - MARGIN]], [[1 + MARGIN]]])

    def product(by: Builder, name: str, at: np.ndarray | slice, point: np.ndarray) -> Linear:
        z, here = b[:, at], present[:, at]
        q = by.variable(name, 0.0, high[:, point], here, unit=build.units.pressure[point])
        for part, value, share in (("built", q, z), ("unbuilt", at_points[:, point] - q, 1.0 - z)):
            by.constrain(f"{name}_{part}_min", value, ">=", share * low[:, point], here)
            by.constrain(f"{name}_{part}_max", value, "<=", share * high[:, point], here)
        return q

    inlet = product(build.along(grid.elements), "candidate_inlet", s.first, s.i[s.first])
    q_j = product(by_segment, "candidate_pressure", slice(None), s.j)
    before = np.where(s.first, len(s) + s.element, np.arange(len(s)) - 1)
    q_i = Linear.side_by_side([q_j, inlet])[:, before]
    for side, sign in (("flow_min", ">="), ("flow_max", "<=")):
        # A correction may let more through than the plain equations do.
        limit = b * ((2 if build.corrected else 1 + MARGIN) * getattr(grid.bounds, side))
        by_segment.constrain(f"candidate_{side}", flow, sign, limit, present & grid.active)
    ends = q_i + at_points[:, s.i] * ~present, q_j + at_points[:, s.j] * ~present
    return Candidates(b, ends, ((inlet, s.i[s.first]), (q_j, s.j)))
