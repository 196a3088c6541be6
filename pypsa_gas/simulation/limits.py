"""A run's violations of the limits that an optimisation would have kept."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pypsa_gas.components.arrays.flows import Flows
from pypsa_gas.components.state import point_pressures
from pypsa_gas.features.blends.arrays import QUALITY_LIMITS, worst_quality
from pypsa_gas.features.compressors.results import shaft_power
from pypsa_gas.physics.constants import NO_FLOW
from pypsa_gas.simulation.injections import when
from pypsa_gas.simulation.settings import ACTIVE, CLOSED, SHUT, PressureRules
from pypsa_gas.simulation.trajectory import Trajectory

# In MW, or in bar per hour, a violation of less than this is a solver's noise.
NOISE = 1e-4
# So is one of less than this share by volume.
NO_SHARE = 1e-5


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
        rules = PressureRules.of(arcs, "active")
        np.fmax.at(low, (steps, arcs.node0), np.where(own, rules.inlet_min, np.nan))
        np.fmin.at(high, (steps, arcs.node1), np.where(own, rules.outlet_max, np.nan))
    return low, high


def limits_within_snapshots(run: Trajectory) -> tuple[np.ndarray, np.ndarray]:
    """Return the pressure limits that hold at any moment within each snapshot.

    They are the wider of its own `node_limits` and those of the snapshot before.
    """
    low, high = node_limits(run)
    first, start = run.schedule.grid.timeline.first, run.pressure_before[:, : low.shape[1]]
    low_before, high_before = np.roll([low, high], 1, axis=1)
    low_before[first] = high_before[first] = start
    return np.fmin(low, low_before), np.fmax(high, high_before)


def pressure_violations(run: Trajectory) -> tuple[np.ndarray, ...]:
    """Return each node's worst pressure in each step, and the limit that it is nearest or beyond.

    The third array is by how much it is beyond, which is negative while it keeps the limits.
    """
    at_end = run.pressure[:, : run.lowest.shape[1]]
    pressure = np.array([at_end, at_end, run.lowest, run.highest])
    limit = np.array([*node_limits(run), *limits_within_snapshots(run)])
    beyond = (pressure - limit) * np.array([-1, 1, -1, 1])[:, None, None]
    worst = np.nan_to_num(beyond, nan=-np.inf).argmax(axis=0)[None]
    return tuple(np.take_along_axis(v, worst, axis=0)[0] for v in (pressure, limit, beyond))


@dataclass(frozen=True)
class FlowViolation:
    """The largest flow beyond an element's limits."""

    amount: float = 0.0  # kg/s
    share: float = 0.0  # of the largest flow in the network
    label: str = ""
    step: int = 0


def flow_violation(flows: Flows) -> FlowViolation:
    """Return the largest violation of a flow limit."""
    grid, s, pipes = flows.grid, flows.grid.segments, len(flows.grid.pipes)
    ends = np.stack([flows.mass_in[:, s.first], flows.mass_out[:, s.last]])
    groups = [
        (grid.pipes, ends[..., :pipes], grid.active[:, s.first][:, :pipes]),
        (grid.drags, ends[..., pipes:], grid.drags.active),
    ]
    for kind, arcs in grid.switches.items():
        groups.append((arcs, flows.switch_flow[kind][None], flows.switch_state[kind] != CLOSED))
    largest = max(np.nan_to_num(np.abs(flow)).max(initial=1e-12) for _, flow, _ in groups)
    worst = FlowViolation()
    for arcs, flow, passing in groups:
        beyond = np.maximum(arcs["flow_min"] - flow, flow - arcs["flow_max"]).max(axis=0)
        beyond = np.where(passing & (beyond > 0), beyond, 0.0)
        if (amount := float(beyond.max(initial=0.0))) > worst.amount:
            step, k = np.unravel_index(beyond.argmax(), beyond.shape)
            worst = FlowViolation(
                amount, amount / largest, f"{arcs.kind} {arcs.names[k]!r}", int(step)
            )
    return worst


def equipment_violations(flows: Flows, share: float) -> Iterator[str]:
    """Describe the worst violations of `power_max`, `pressure_rate_max` and maps beyond `share`.

    All count as means over a snapshot.
    """
    grid, timeline, nodes = flows.grid, flows.grid.timeline, len(flows.grid.nodes)
    compressors, power = grid.switches["Compressor"], shaft_power(flows)
    before = np.roll(flows.pressure, 1, axis=0)
    before[timeline.first] = point_pressures(flows.initial, grid)
    rate = (np.abs(flows.pressure - before) / timeline.hours[:, None])[:, :nodes]
    for kind, names, attribute, unit, value, limit in (
        ("Compressor", compressors.names, "power_max", "MW", power, compressors["power_max"]),
        ("Node", grid.nodes.index, "pressure_rate_max", "bar/h", rate, grid.rate_max[:, :nodes]),
    ):
        beyond = np.nan_to_num(value - (1 + share) * limit - NOISE)
        if (beyond > 0).any():
            step, k = np.unravel_index(beyond.argmax(), beyond.shape)
            yield (
                f"{kind} {names[k]!r} has {value[step, k]:.4g} {unit} at "
                f"{when(grid, int(step))}, and its {attribute} is {limit[step, k]:.4g}."
            )
    yield from _envelope_violations(flows, share)


def _envelope_violations(flows: Flows, share: float) -> Iterator[str]:
    """Describe the worst violations of the compressors' envelopes and drives beyond `share`."""
    if (points := flows.working_points) is None:
        return
    grid, compressors = flows.grid, flows.grid.switches["Compressor"]
    for values, what in (
        (points.overshoot, "flow and lift than its envelope reaches"),
        (points.load, "power than the drives in its envelope give"),
    ):
        # Machines that idle behind a shut outlet do not work against its pressure.
        beyond = np.nan_to_num(values) * (flows.switch_flow["Compressor"] != 0) - 1
        if (broken := beyond > share).any():
            step, k = np.unravel_index(beyond.argmax(), beyond.shape)
            yield (
                f"Compressor {compressors.names[k]!r} needs {beyond[step, k]:.2%} more {what} at "
                f"{when(grid, int(step))}. "
                f"Stations beyond that: {broken.any(axis=0).sum()}."
            )


def limit_violations(
    run: Trajectory, flow_share: float, share: float, noise: float = NO_FLOW
) -> list[str]:
    """Describe the worst violations of all limits but those on pressure, beyond these shares."""
    found = []
    if (excess := flow_violation(run.flows)).share > flow_share and excess.amount > noise:
        found.append(
            f"{excess.label} is {excess.amount:.3g} kg/s beyond its flow limit at "
            f"{when(run.schedule.grid, excess.step)}."
        )
    return [*found, *equipment_violations(run.flows, share), *quality_violations(run, share)]


def quality_violations(run: Trajectory, share: float) -> Iterator[str]:
    """Describe the worst violation of each limit on the mix, whenever gas passes a node.

    `admixture_max` may be passed by `share` of itself. The other limits may be passed by a tenth of
    that, since a blend changes them about ten times less.
    """
    grid = run.schedule.grid
    if not any(grid.blend.is_limited(name).any() for name in QUALITY_LIMITS):
        return
    own = worst_quality(grid.quality, np.zeros((len(grid.blend), 1, len(grid.nodes))))
    worst = run.injected("worst") if run.carried else own[:, None]
    for name, values in zip(QUALITY_LIMITS, worst, strict=True):
        limit, is_share = grid.blend.limits[name], name == "admixture_max"
        values, allowed = np.broadcast_to(values, limit.shape), share if is_share else share / 10
        with np.errstate(invalid="ignore"):
            beyond = (values - limit) * (1 if name.endswith("max") else -1) - allowed * limit
        if (broken := beyond > NO_SHARE).any():
            step, k = np.unravel_index(np.where(broken, beyond, 0.0).argmax(), beyond.shape)
            value, bound = (
                f"{v[step, k]:.2%}" if is_share else f"{v[step, k]:.4g} MJ/m³"
                for v in (values, limit)
            )
            yield (
                f"The gas at Node {grid.nodes.index[k]!r} reaches {value} at "
                f"{when(grid, int(step))}, and its {name} is {bound}. Nodes beyond that limit: "
                f"{broken.any(axis=0).sum()}."
            )
