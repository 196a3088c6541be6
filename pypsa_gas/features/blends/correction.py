"""A blend's part in the correction by replay."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pypsa_gas.components.arrays.flows import Flows
from pypsa_gas.components.attributes import BYPASS
from pypsa_gas.model.gas import GasModel
from pypsa_gas.model.linear import Linear
from pypsa_gas.optimization.correction.agreement import OF_FLOW
from pypsa_gas.optimization.correction.terms import Term
from pypsa_gas.optimization.scaling import ModelSolution
from pypsa_gas.physics.constants import NO_FLOW
from pypsa_gas.physics.friction import friction_loss
from pypsa_gas.simulation.trajectory import Trajectory

# The mix of a solve and of its replay agree within this share of the highest.
OF_MIX = 1.5e-2

# Below this share of the largest flow, a flow says nothing of the mix that it would carry.
AT_REST = 1e-3


def blend_terms(gas: GasModel, steps: slice, run: Trajectory) -> Iterator[Term]:
    """Yield what the flows carry of each gas beyond the share at their source."""
    if not run.carried:
        return
    grid, s, settings = run.schedule.grid, run.schedule.grid.segments, run.schedule.settings
    x, y = run.injected("at_nodes"), run.injected("in_segments")
    after = np.where(s.last, x[..., s.j * s.last], np.roll(y, -1, axis=-1))

    def beyond(
        carried: np.ndarray, flow: np.ndarray, left: np.ndarray, right: np.ndarray
    ) -> np.ndarray:
        """Return τ, and the flow that it goes with."""
        tau = carried - flow * np.where(flow > 0, left, right)
        return np.array([tau, np.broadcast_to(flow, tau.shape)])

    entering, leaving = run.flow + run.charge / 2, run.flow - run.charge / 2
    found = {
        "outflow": beyond(run.injected("outflow"), leaving, y, after),
        "inflow": beyond(run.injected("inflow"), entering, x[..., s.i * s.first], y)[..., s.first],
    }
    through = beyond(
        run.injected("through_switches"),
        run.switch_flow,
        x[..., settings.node0],
        x[..., settings.node1],
    )
    first = 0
    for kind, arcs in grid.switches.items():
        own, first = slice(first, first + len(arcs)), first + len(arcs)
        bypassed = (settings.state[:, own] == BYPASS) & (kind == "Compressor")
        found |= {
            kind.lower(): through[..., own] * ~bypassed,
            f"{kind.lower()}_bypass": through[..., own] * bypassed,
        }
    at_rest = AT_REST * np.abs(run.flow).max() + NO_FLOW
    for name, (variables, flow) in gas.mixing.corrections.items():
        for variable, value, in_run, most in zip(
            variables, *found[name], x.max(axis=(1, 2)), strict=True
        ):
            # τ must end with its flow, or it would fill a node that nothing passes through.
            share = np.clip(value * in_run / (in_run**2 + at_rest**2), -most, most)
            yield Term(variable[steps], share * in_run, (flow[steps] - in_run) * share)


def blend_in_replay(gas: GasModel, run: Trajectory) -> Iterator[tuple[Linear, np.ndarray]]:
    """Yield the variables of each gas, with their values in the run."""
    if not run.carried:
        return
    s, inside, y = run.schedule.grid.segments, gas.pipes.injected, run.injected("in_segments")
    loss = friction_loss(s.resistance, run.flow, s.mean(run.pressure))
    flowing = ~np.isnan(run.injected("worst")[0])
    for variables, values in (
        (gas.mixing.at_nodes.shares, np.where(flowing, run.injected("at_nodes"), np.nan)),
        (inside.shares, y),
        (inside.pressure, y * run.packing),
        (inside.loss, y * loss),
        (inside.outflow, run.injected("outflow")),
        (inside.inflow, np.where(s.first, run.injected("inflow"), np.nan)),
    ):
        yield from zip(variables, values, strict=True)
    for variable in gas.mixing.flows:
        yield variable, run.flows.flow


def with_the_mix_of(run: Trajectory, answer: ModelSolution) -> ModelSolution:
    """Return the answer with the run's own shares at the nodes, for the tables."""
    if not run.carried or answer.gas is None:
        return answer
    values, flowing = answer.values.copy(), ~np.isnan(run.injected("worst")[0])
    for share, true in zip(
        answer.gas.mixing.at_nodes.shares, run.injected("at_nodes"), strict=True
    ):
        here = flowing & share.exists[answer.steps]
        values[share.label[answer.steps][here]] = true[here]
    return replace(answer, values=values)


def mix_differences(solved: Flows, run: Trajectory) -> Iterator[tuple[np.ndarray, float, str]]:
    """Yield how far the mix at the nodes and in the segments is from that of the run."""
    true, grid = run.flows, solved.grid
    if solved.mix is None or true.mix is None or not len(grid.blend):
        return
    holds = grid.active & (grid.segments.capacity > 0)
    if run.model == "steady":
        # Nothing says what a pipe at rest holds, and the least flow fills it from either end.
        holds = holds & (np.abs(true.flow) > OF_FLOW * np.abs(true.flow).max(initial=0.0))
    # A front that has travelled for days comes a little early or late, which changes little.
    of_mix, flowing = (
        OF_MIX * true.mix.at_nodes.max() + 1e-5,
        ~np.isnan(run.injected("worst")[0]),
    )
    for name, where in (("at_nodes", flowing), ("in_segments", holds)):
        difference = (getattr(solved.mix, name) - getattr(true.mix, name)) * where
        yield np.abs(difference).mean(axis=1), of_mix, "of a share"
