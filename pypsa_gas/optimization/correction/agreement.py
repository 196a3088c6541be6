"""Whether a schedule holds in its fine simulation, and whether its tables say what that does."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pypsa_gas.components.arrays.flows import Flows
from pypsa_gas.components.arrays.grid import islands
from pypsa_gas.features import all_features
from pypsa_gas.simulation.injections import when
from pypsa_gas.simulation.limits import limit_violations, pressure_violations
from pypsa_gas.simulation.trajectory import Trajectory

# These leave most of the tolerances of `verify` to the errors of the two simulations.
BEYOND_PRESSURE, BEYOND_FLOW, BEYOND_OTHERS = 4e-4, 3e-3, 8e-3
# Pressures and linepack agree within the first share of the highest pressure around them, and
# their drops within the second of the range that those pressures span.
OF_PRESSURE, OF_RANGE = 3e-4, 1e-2
# Flows and power agree within this share of the largest.
OF_FLOW = 5e-3


def broken_limits(run: Trajectory, noise: float) -> list[str]:
    """Name what the run breaks. Flows may be off by a further `noise` in kg/s."""
    found = limit_violations(run, BEYOND_FLOW, BEYOND_OTHERS, noise)
    _, limit, beyond = pressure_violations(run)
    if (excess := beyond / limit).max(initial=0.0) > BEYOND_PRESSURE:
        grid, (step, node) = run.schedule.grid, np.unravel_index(excess.argmax(), excess.shape)
        found.append(
            f"Node {grid.nodes.index[node]!r} is {beyond[step, node]:.3g} bar beyond its limit of "
            f"{limit[step, node]:.4g} bar at {when(grid, int(step))}."
        )
    return found


def disagreement(solved: Flows, run: Trajectory, noise: float) -> tuple[float, str]:
    """Return the largest difference as a multiple of what is allowed, and words for it.

    Flows may differ by a further `noise` in kg/s.
    """
    return max(
        (
            float((np.abs(difference) / allowed).max(initial=0.0)),
            f"{np.abs(difference).max(initial=0.0):.3g} {what}",
        )
        for difference, allowed, what in _differences(solved, run, noise + 1e-12)
    )


def _differences(
    solved: Flows, run: Trajectory, noise: float
) -> Iterator[tuple[np.ndarray, np.ndarray | float, str]]:
    true, grid = run.flows, solved.grid
    s, nodes = grid.segments, len(grid.nodes)
    zone = islands(nodes, [grid.pipes, grid.drags])
    at_nodes = true.pressure[:, :nodes]

    def highest(bar: np.ndarray) -> np.ndarray:
        """Return the most in each node's zone, at any time."""
        most = np.full(nodes, -np.inf)
        np.maximum.at(most, zone, bar.max(axis=0))
        return most[zone]

    top = highest(at_nodes)
    of_linepack, of_drops = OF_PRESSURE * top, OF_RANGE * (top + highest(-at_nodes))
    difference = (solved.pressure[:, :nodes] - at_nodes) * ~grid.is_hub
    # Friction works on p², so a low pressure is the less certain.
    yield difference, of_linepack * top / at_nodes, "bar"
    # What a whole zone is off by alike leaves its drops true.
    unlike = np.minimum(np.abs(difference), highest(difference) + highest(-difference))
    yield unlike, (of_drops + of_linepack / 100) * top / at_nodes, "bar"
    holds = grid.filled & (s.capacity > 0)
    yield (
        (solved.packing - true.packing) * holds,
        2 * of_linepack[grid.node_of[s.i]],
        "bar of linepack",
    )

    def flows(own: Flows) -> np.ndarray:
        return np.hstack(
            [own.mass_in * grid.active, own.mass_out * grid.active, *own.switch_flow.values()]
        )

    largest = max(np.abs(flows(true)).max(initial=0.0), np.abs(run.schedule.injection).max())
    yield np.hstack([flows(solved) - flows(true), run.intake]), OF_FLOW * largest + noise, "kg/s"
    for feature in all_features():
        yield from feature.differences(solved, run)
