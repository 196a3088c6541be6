"""Room that the solve must leave at the limits on a blend, for its fronts and its peaks.

The solve sees a node's mean mix in a snapshot, and smears whatever travels through a pipe. In the
replay, a peak arrives as sharp as it was made. So gas that breaks a limit is followed back to where
and when it was injected, and the mix is capped there.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.features.blends.arrays import QUALITY_LIMITS, worst_quality
from pypsa_gas.features.blends.equations.whole import BlendModel
from pypsa_gas.model.linear import ABSENT
from pypsa_gas.optimization.scaling import ModelSolution, Scaling
from pypsa_gas.simulation.trajectory import Trajectory

# A cap is passed on upstream if it is lower by this share than the one that is there.
NOTICEABLE = 3e-3
# After this many runs caps only fall, since a peak at a turning flow can answer them wildly.
RISES = 3
# A node counts as injecting if that makes up this much of its mix.
INJECTING = 1e-4


@dataclass(frozen=True)
class ShareCaps:
    """The highest shares that a solve may plan, as steps by nodes."""

    cause: np.ndarray  # the limit behind each cap, as a position in limits by steps by nodes
    mean: np.ndarray  # by gas: the highest mean share that the solve may have
    count: int  # of the runs so far

    @classmethod
    def of(cls, run: Trajectory, last: ShareCaps | None, cyclic: bool) -> ShareCaps:
        grid, x = run.schedule.grid, run.injected("at_nodes")
        peak, rooms, injected = (
            _peak(run),
            _room(run),
            _injected_here(run),
        )
        own = np.where(
            peak > INJECTING,
            rooms.min(axis=0) * np.maximum(peak, INJECTING),
            grid.max_node_shares.sum(axis=0),
        )
        is_limited = np.array([grid.blend.is_limited(name) for name in QUALITY_LIMITS])
        nearest = np.where(peak > INJECTING, rooms.argmin(axis=0), is_limited.argmax(axis=0))
        cause = nearest * peak.size + np.arange(peak.size).reshape(peak.shape)

        highest, paths = np.minimum(own, 1.0), _Paths(run, cyclic)
        arriving = peak - injected.sum(axis=0)
        waiting = [tuple(at) for at in np.argwhere((1 + NOTICEABLE) * highest < highest.max())]
        while waiting:
            at = waiting.pop()
            for sources in paths.sources(*at):
                # Other gas dilutes it on the way, as it did in the run.
                most = max(peak[source] for source in sources)
                allowed = highest[at] * (
                    max(most / arriving[at], 1.0) if arriving[at] > INJECTING else 1.0
                )
                for source in sources:
                    if (1 + NOTICEABLE) * allowed < highest[source]:
                        highest[source], cause[source] = allowed, cause[at]
                        waiting.append(source)

        # A cut takes the peak's whole excess from the mean, and a rise goes in proportion.
        total = x.sum(axis=0)
        change = (highest - peak) * np.where(
            (peak < highest) & (total > INJECTING), total / np.maximum(peak, INJECTING), 1.0
        )
        mean = x + np.maximum(
            change * np.where(total > INJECTING, x / np.maximum(total, INJECTING), 1.0), -injected
        )
        is_needed = (highest < 1) & ((highest < own) | (peak > (1 + NOTICEABLE) * total))
        mean = np.where(is_needed & _is_fed(grid)[:, None], mean, np.inf)
        if last is not None and last.count >= RISES:
            mean = np.minimum(mean, np.maximum(last.mean, x - injected))
        return cls(cause, mean, 1 if last is None else last.count + 1)

    def nearer(self, answer: ModelSolution, share: float) -> ShareCaps:
        assert answer.flows.mix is not None
        now = answer.flows.mix.at_nodes
        return replace(self, mean=np.maximum(self.mean, now + share * (self.mean - now)))

    def applied(self, scaling: Scaling) -> Scaling:
        """Return the model with the caps in place of the limits that only smeared gas reaches.

        The shares' own bounds widen, since τ of another schedule can take them beyond the truth.
        """
        gas, program = scaling.gas, scaling.unmerged
        limit_rows = gas[BlendModel].limit_rows
        assert limit_rows is not None
        low, high = program.low.copy(), program.high.copy()
        for shares in (gas.mixing.at_nodes.shares, gas.pipes.injected.shares):
            columns = np.setdiff1d([scaling.columns(share) for share in shares], ABSENT)
            low[columns] = -high[columns]
        columns = np.array([scaling.columns(x[scaling.steps]) for x in gas.mixing.at_nodes.shares])
        here = columns != ABSENT
        high[columns[here]] = np.minimum(
            high[columns[here]], self.mean[here] / scaling.unit[columns[here]]
        )

        downstream = [rows[:, ~_is_fed(gas.grid).any(axis=0)] for rows in limit_rows.values()]
        rows = np.isin(scaling.row_labels, np.setdiff1d(downstream, ABSENT))
        # A limit that the own gas breaks is met by more of a blend, and not by less.
        rows &= (program.row_low <= 0) & (program.row_high >= 0)
        limits = np.where(rows, [[-np.inf], [np.inf]], [program.row_low, program.row_high])
        return scaling.with_program(
            replace(program, low=low, high=high, row_low=limits[0], row_high=limits[1])
        )

    def priced(self, answer: ModelSolution, scaling: Scaling) -> ModelSolution:
        """Return the answer with the dual of each cap on the limit behind it in the plain model."""
        blend = scaling.gas.find(BlendModel)
        if (
            not blend
            or not blend.limit_rows
            or answer.row_duals is None
            or answer.column_duals is None
        ):
            return answer
        labels = np.array(
            [blend.limit_rows[name][answer.steps] for name in QUALITY_LIMITS]
        ).ravel()[self.cause]
        shares = np.array([x.label[answer.steps] for x in blend.mixing.at_nodes.shares])
        capped = np.isfinite(self.mean) & (shares != ABSENT)
        worth = (
            np.minimum(answer.column_duals[shares], 0.0) * np.where(capped, self.mean, 0.0)
        ).sum(axis=0)
        rows, program = scaling.rows(labels), scaling.unmerged
        # A cap grows in proportion with the room that its limit leaves to the own gas.
        room = (
            np.where(np.isfinite(program.row_high), program.row_high, program.row_low)[rows]
            / scaling.row_factor[rows]
        )
        here, duals = (rows != ABSENT) & (room != 0), answer.row_duals.copy()
        np.add.at(duals, labels[here], worth[here] / room[here])
        return replace(answer, row_duals=duals)


def _peak(run: Trajectory) -> np.ndarray:
    """Return each node's highest admixture in each step, as a share by volume like the solve's."""
    x, quality = run.injected("at_nodes"), run.schedule.grid.quality
    # The peak is taken to have the gases in the proportions of the mean.
    total, peak = x.sum(axis=0), np.nan_to_num(run.injected("worst")[0])
    weight = np.where(total > 0, (x * quality.moles).sum(axis=0), quality.moles[0])
    weight = weight / np.where(total > 0, total, 1.0)
    return peak / (peak + weight * (1 - peak))


def _is_fed(grid: Grid) -> np.ndarray:
    """Return, as gases by nodes, where an Injection brings each."""
    is_fed, injections = (
        np.zeros(grid.blend.reaches.shape, dtype=bool),
        grid.blend.injections.query("gas >= 0"),
    )
    is_fed[injections.gas, injections.node] = True
    return is_fed


def _room(run: Trajectory) -> np.ndarray:
    """Return, by limit, step and node, the multiple of the worst shares that would meet it."""
    grid = run.schedule.grid
    own = worst_quality(grid.quality, np.zeros((len(grid.blend), 1, len(grid.nodes))))[:, None]
    limits = np.array([grid.blend.limits[name] for name in QUALITY_LIMITS])
    sign = np.array([1 if name.endswith("max") else -1 for name in QUALITY_LIMITS])[:, None, None]
    allowed, used = sign * (limits - own), sign * (run.injected("worst") - own)
    applies = (
        np.array([grid.blend.is_limited(name) for name in QUALITY_LIMITS])
        & (allowed >= 0)
        & (used > 1e-12 * allowed)
    )
    return np.where(applies, allowed / np.where(applies, used, 1.0), np.inf)


def _injected_here(run: Trajectory) -> np.ndarray:
    """Return the part of each node's mean shares that its own Injections bring."""
    grid, s, settings = run.schedule.grid, run.schedule.grid.segments, run.schedule.settings
    arriving, x = np.zeros((2, *run.injected("at_nodes").shape)), run.injected("at_nodes")
    through = run.injected("through_switches")
    for node, volume in (
        (s.j[s.last], run.injected("outflow")[..., s.last]),
        (s.i[s.first], -run.injected("inflow")[..., s.first]),
        (settings.node1, through),
        (settings.node0, -through),
    ):
        np.add.at(arriving[0].T, node, np.maximum(volume, 0.0).T)
    ports = run.schedule.injections.ports.query("gas >= 0")
    gas, node = ports.gas.to_numpy(), ports.node.to_numpy()
    volume = run.schedule.injections.flow[:, ports.index] / grid.gases.energy_density[gas, node]
    np.add.at(arriving[1].transpose(0, 2, 1), (gas, node), np.maximum(volume, 0.0).T)
    return x * arriving[1] / np.maximum(arriving.sum(axis=0), 1e-12)


class _Paths:
    """Where the gas came from that reaches a node in a step.

    Gas keeps its place in the row of all that passes through a pipe. Counted in volume, each end
    moves along that row with its flow.
    """

    def __init__(self, run: Trajectory, cyclic: bool) -> None:
        grid, s, settings = run.schedule.grid, run.schedule.grid.segments, run.schedule.settings
        self._chain, self._cyclic = grid.timeline.chain, cyclic
        links, ports = grid.blend.links, run.schedule.injections.ports
        self._nodes = np.hstack(
            [
                [s.i[s.first], s.j[s.last]],
                [settings.node0, settings.node1],
                [links.node0, links.node1],
            ]
        ).astype(int)
        of_links = -run.schedule.injections.flow[:, ports.link_end.between(0, len(links) - 1)]
        ends = (run.flow + run.charge / 2)[:, s.first], (run.flow - run.charge / 2)[:, s.last]
        self._moved = (
            np.array([np.hstack([flow, run.switch_flow, of_links]) for flow in ends])
            * grid.timeline.seconds
        )
        content = np.pad(
            s.total(s.capacity * run.packing), [(0, 0), (0, len(settings.node0) + len(links))]
        )
        self._after = np.cumsum(self._moved[0], axis=0) - np.array([0 * content, content])
        self._holds = content.max(axis=0) > 0

    def sources(self, step: int, node: int) -> Iterator[list[tuple[int, int]]]:
        """Yield, for each way into the node, the steps and nodes at which its gas set out."""
        inward = self._moved * np.array([1, -1])[:, None, None]
        steps = np.flatnonzero(self._chain == self._chain[step])
        for end, k in np.argwhere(
            (self._nodes == node) & (inward[:, step] < -1e-6 * np.abs(inward).max())
        ):
            if not self._holds[k]:
                yield [(step, self._nodes[1 - end, k])]
                continue
            middle, half = (self._after - self._moved / 2)[..., k], np.abs(self._moved[..., k]) / 2
            apart = middle[:, steps] - middle[end, step]
            if self._cyclic and (turn := abs(self._moved[0, steps, k].sum())) > 0:
                apart = (apart + turn / 2) % turn - turn / 2
            meets = (np.abs(apart) < half[:, steps] + half[end, step]) & (inward[:, steps, k] > 0)
            meets &= self._cyclic | (steps <= step)
            if meets.any():
                yield [(steps[t], self._nodes[other, k]) for other, t in np.argwhere(meets)]
