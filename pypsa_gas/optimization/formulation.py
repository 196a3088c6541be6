"""Checking a network, and adding its gas physics to the linopy model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from pypsa_gas.components import frames
from pypsa_gas.components.borrowed import to_json
from pypsa_gas.components.checks import check_network
from pypsa_gas.components.demand import check_islands_have_supply
from pypsa_gas.components.drives import is_powered
from pypsa_gas.components.grid import Grid, build_grid
from pypsa_gas.components.pypsa_attributes import refuse_unsupported
from pypsa_gas.components.remarks import warn_of_zero_flow_limits
from pypsa_gas.components.state import State, on_grid, sections_on_grid
from pypsa_gas.components.timeline import Timeline
from pypsa_gas.errors import GasError, listed
from pypsa_gas.integrate.convert_to_corridors import borrow_links
from pypsa_gas.model.gas import GasModel, add_gas
from pypsa_gas.model.history import History
from pypsa_gas.optimization.bounds.rays import first_count
from pypsa_gas.optimization.methods.table import METHODS, require_laws
from pypsa_gas.optimization.options import Options

if TYPE_CHECKING:
    from pypsa import Network


def with_borrowed_links(n: Network, options: Options) -> tuple[Network, dict[str, Any]]:
    """Return the network to read the gas elements from, and what to keep of it with the result."""
    if not options.borrows_links:
        return n, {}
    check_network(n)
    view, assumed = borrow_links(
        n, options.corridors if isinstance(options.corridors, Mapping) else {}
    )
    if assumed.inputs.empty:
        return n, {}
    return view, {"corridors": to_json(assumed.inputs), "new_routes": assumed.new_routes}


def checked_grid(n: Network, timeline: Timeline, options: Options) -> Grid:
    """Return the grid of a network that has passed every check. The network is not changed."""
    if not frames.has_gas(n) and not options.borrows_links:
        raise GasError(
            "The network has no gas nodes. Add some with n.gas.add('Node', ...), give "
            "corridors=True for its pipeline Links, or convert them with "
            "n.gas.convert_to_corridors() or n.gas.convert_links()."
        )
    check_network(n)
    limit = options.max_segment_steps
    if options.method == "pwl":
        # Each grid cell takes about as much memory as a whole segment does in other methods.
        limit /= (options.pwl_grid[0] - 1) * (options.pwl_grid[1] - 1)
    grid = build_grid(n, timeline, options.segment_length, limit / max(options.planes / 10, 1))
    grid = replace(grid, friction=options.friction)
    compressors = grid.switches["Compressor"]
    if METHODS[options.method].exact and (powered := is_powered(compressors)).any():
        names = listed(compressors.names[powered])
        require_laws(options, f"the drive_efficiency or power_max of Compressor {names}")
    refuse_unsupported(n, grid)
    warn_of_zero_flow_limits(grid)
    if isinstance(options.start, State):
        sections_on_grid(on_grid(options.start, grid), grid)
    if options.model != "steady":
        timeline.warn_of_contradicting_weights()
    if options.model == "steady" or options.keep_linepack or options.start == "cyclic":
        check_islands_have_supply(n, grid)
    return grid


def formulate(n: Network, grid: Grid, history: History, options: Options) -> GasModel:
    """Add the gas network to `n.model`: the paper's (28) and (30), with a method's (13)."""
    if any(name in n.model.variables for name in ("Bus-pressure", "gas_corridor_flow")):
        raise GasError(
            "This model already has gas physics. Use n.gas.optimize or "
            "pypsa_gas.extra_functionality, and only once."
        )
    gas = add_gas(n, grid, history)
    gas = gas.with_rays(grid.corridors.cone.rays(options.rays or first_count(grid)))
    return METHODS[options.method].write_friction(gas, options)
