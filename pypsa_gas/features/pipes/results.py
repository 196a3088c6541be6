"""What pipes carry and hold in a solution, and what linepack and pressure limits are worth."""

from __future__ import annotations

import numpy as np

from pypsa_gas.components.arrays.flows import Flows
from pypsa_gas.components.stored.outputs import Output
from pypsa_gas.model.duals import Duals
from pypsa_gas.model.gas import GasModel


def pipe_outputs(flows: Flows) -> list[Output]:
    """Return the outputs of the pipes, and of the resistors that are segments."""
    grid, s, pipes = flows.grid, flows.grid.segments, len(flows.grid.pipes)
    mean_flow = s.total(flows.flow / s.count)
    of_pipes = {
        "mass_flow": mean_flow,
        "mass_in": flows.mass_in[:, s.first],
        "mass_out": flows.mass_out[:, s.last],
        "linepack": s.total(flows.linepack),
        "friction_error": s.total(np.abs(flows.friction_error), np.maximum),
    }
    return [
        ("Link", grid.pipes.names, {key: values[:, :pipes] for key, values in of_pipes.items()}),
        ("Link", grid.drags.names, {"mass_flow": mean_flow[:, pipes:]}),
    ]


def linepack_prices(gas: GasModel, duals: Duals) -> list[Output]:
    """Return the worth of a MWh in each pipe. In a segment, it spares half a MWh at each end."""
    grid, s = gas.grid, gas.grid.segments
    inside = duals.of_rows(gas.pipes.junction_rows)
    at_points = np.hstack([duals.at_nodes, grid.energy[len(grid.nodes) :].price_per_mw(inside)])
    value = s.total(s.mean(at_points) / s.count)[:, : len(grid.pipes)]
    return [("Link", grid.pipes.names, {"linepack_value": value})]


def pressure_prices(gas: GasModel, duals: Duals) -> dict[str, np.ndarray]:
    """Return what easing each node's limits on pressure would save.

    A node's limits also set the bounds of its pipes, so those duals are the node's.
    """
    grid, s, nodes = gas.grid, gas.grid.segments, len(gas.grid.nodes)
    own = duals.of_bounds(gas.pressure)
    fixed = ~np.isnan(grid.p_set)
    low, high = np.where(fixed, 0.0, np.maximum([own, -own], 0.0))
    for values, room in zip((low, high), gas.pressure_room, strict=True):
        values[:, :nodes] += np.maximum(duals.of_bounds(room), 0.0)
    of_flow, of_loss = (duals.of_bounds(v) for v in (gas.pipes.flow, gas.pipes.loss))
    steps = np.arange(len(own))[:, None]
    for sign, most, up, down in (
        (-1.0, grid.bounds.flow_max, s.i, s.j),
        (1.0, -grid.bounds.flow_min, s.j, s.i),
    ):
        # M² = (P_max² − P_min²) / (2·resistance), and Γ = P_max − P_min.
        by_flow = np.maximum(sign * of_flow, 0.0) / np.where(
            most > 0, 2 * s.resistance * most, np.inf
        )
        by_loss = np.maximum(sign * of_loss, 0.0)
        np.add.at(high, (steps, up), by_flow * grid.p_max[:, up] + by_loss)
        np.add.at(low, (steps, down), by_flow * grid.p_min[:, down] + by_loss)
    pipe = s.element[~s.last]
    end0, end1 = grid.pipes.node0[pipe], grid.pipes.node1[pipe]
    # An inner point has the wider of its ends' limits. Where the two are equal, widening
    # either one widens it.
    swing = sum((np.abs(duals.of_rows(rows)) for rows in gas.swing_rows), 0 * own)
    swing = swing * grid.timeline.hours[:, None]
    for values, limit in ((low, -grid.p_min), (high, grid.p_max), (swing, grid.rate_max)):
        for end, other in ((end0, end1), (end1, end0)):
            np.add.at(values, (steps, end), values[:, nodes:] * (limit[:, end] >= limit[:, other]))
    return {
        "mu_pressure_min": low[:, :nodes],
        "mu_pressure_max": high[:, :nodes],
        "mu_pressure_set": np.where(fixed, -own, 0.0)[:, :nodes],
    } | ({"mu_pressure_rate_max": swing[:, :nodes]} if gas.swing_rows else {})
