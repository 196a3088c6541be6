"""The recipe of each method: which friction equations go into the linopy model."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from pypsa_gas.components import frames
from pypsa_gas.components.checks import check_network
from pypsa_gas.components.demand import check_islands_have_supply
from pypsa_gas.components.grid import Grid, build_grid
from pypsa_gas.components.state import State, on_grid, sections_on_grid
from pypsa_gas.components.timeline import Timeline
from pypsa_gas.errors import GasError
from pypsa_gas.model.friction.directions import Directions, add_directions
from pypsa_gas.model.friction.milp import add_tangents
from pypsa_gas.model.friction.pelp import add_envelope
from pypsa_gas.model.friction.pwl import Surface, add_surface
from pypsa_gas.model.gas import GasModel, add_gas
from pypsa_gas.model.history import History
from pypsa_gas.solve.options import Options

if TYPE_CHECKING:
    from pypsa import Network


@dataclass(frozen=True)
class Formulation:
    gas: GasModel
    planes: np.ndarray = field(default_factory=lambda: np.empty(0))  # the relaxing rows' labels
    directions: Directions | None = None
    surface: Surface | None = None


def checked_grid(n: Network, timeline: Timeline, options: Options) -> Grid:
    """The grid of a network that has passed every check. The network is not changed."""
    if not frames.has_gas(n):
        raise GasError(
            "The network has no gas nodes. Add some with n.gas.add('Node', ...), or convert its "
            "Links with n.gas.convert_to_corridors() or n.gas.convert_links()."
        )
    check_network(n)
    limit = options.max_segment_steps
    if options.method == "pwl":
        # Each grid cell takes about as much memory as a whole segment does in other methods.
        limit /= (options.pwl_grid[0] - 1) * (options.pwl_grid[1] - 1)
    grid = build_grid(n, timeline, options.segment_length, limit / max(options.planes / 10, 1))
    if isinstance(options.start, State):
        sections_on_grid(on_grid(options.start, grid), grid)
    if options.model != "steady":
        timeline.warn_of_contradicting_weights()
    if options.model == "steady" or options.keep_linepack or options.start == "cyclic":
        check_islands_have_supply(n, grid)
    return grid


def formulate(n: Network, grid: Grid, history: History, options: Options, rays: int) -> Formulation:
    if "Bus-pressure" in n.model.variables:
        raise GasError(
            "This model already has gas physics. Use n.gas.optimize or "
            "pypsa_gas.extra_functionality, and only once."
        )
    gas = add_gas(n, grid, history).with_rays(grid.corridors.cone.rays(rays))
    if options.method == "pwl":
        return Formulation(gas, surface=add_surface(gas, options.pwl_grid))
    if options.method in ("slp", "nlp", "pelp"):
        return Formulation(gas, add_envelope(gas, options.planes))
    directions = add_directions(gas, options.overestimator and options.method != "nqp")
    return Formulation(gas, add_tangents(gas, directions, options.planes), directions)
