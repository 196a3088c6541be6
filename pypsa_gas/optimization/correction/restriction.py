"""A fine run as a point of the solve's own problem."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pypsa_gas.components.attributes import BYPASS, LINEPACK, STATE_CODES
from pypsa_gas.model.gas import GasModel
from pypsa_gas.model.linear import ABSENT, Linear
from pypsa_gas.optimization.correction.terms import Terms
from pypsa_gas.optimization.scaling import Answer
from pypsa_gas.physics.friction import friction_loss
from pypsa_gas.simulation.trajectory import Trajectory

Values = Iterator[tuple[Linear, np.ndarray]]


def in_the_modes_of(run: Trajectory, answer: Answer) -> np.ndarray:
    """Return the answer's x, with each switch that acts by itself passing gas as in the run."""
    assert answer.gas is not None

    def modes(gas: GasModel) -> Values:
        for kind, switches in gas.switches.items():
            true = run.flows.switch_state[kind]
            differs = (true != answer.flows.switch_state[kind]) & (true != STATE_CODES["closed"])
            for state, chosen in switches.chosen if differs.any() else ():
                yield chosen[answer.steps], np.where(differs, true == STATE_CODES[state], np.nan)

    return _with_values(answer, answer.x, modes(answer.gas))


def at_the_run(run: Trajectory, terms: Terms, answer: Answer, x: np.ndarray) -> np.ndarray:
    """Return x with the run's pressures, flows and shares. What was decided stays as it is."""
    assert answer.gas is not None
    x = _with_values(answer, x, ((term.variable, term.value) for term in terms))
    values = [*_of_elements(answer.gas, run), *_of_blend(answer.gas, run)]
    return _with_values(answer, x, ((variable[answer.steps], own) for variable, own in values))


def with_the_mix_of(run: Trajectory, answer: Answer) -> Answer:
    """Return the answer with the run's own shares at the nodes, for the tables."""
    if not run.carried or answer.gas is None or answer.gas.blend is None:
        return answer
    values, flowing = answer.values.copy(), ~np.isnan(run.injected("worst")[0])
    for share, true in zip(
        answer.gas.blend.mixing.at_nodes.shares, run.injected("at_nodes"), strict=True
    ):
        here = flowing & share.exists[answer.steps]
        values[share.label[answer.steps][here]] = true[here]
    return replace(answer, values=values)


def _with_values(answer: Answer, x: np.ndarray, values: Values) -> np.ndarray:
    assert answer.scaling is not None
    x = x.copy()
    for variable, own in values:
        if variable.exists.any():
            columns = answer.scaling.columns(variable)
            here = (columns != ABSENT) & ~np.isnan(own)
            x[columns[here]] = own[here] / answer.scaling.unit[columns[here]]
    return x


def _of_elements(gas: GasModel, run: Trajectory) -> Values:
    grid, s, flows, pipes = run.schedule.grid, run.schedule.grid.segments, run.flows, gas.pipes
    energy, gases, of_pypsa = grid.energy[s.i], grid.gases[s.i], gas.build.of_pypsa
    in_service = np.ones(run.pressure.shape, dtype=bool)
    in_service[:, len(grid.nodes) :] = grid.active[:, ~s.last]
    yield gas.pressure, np.where(in_service, run.pressure, np.nan)
    if pipes.candidates is not None:
        built = grid.filled[:, s.first], grid.filled
        for (variable, point), is_built in zip(pipes.candidates.pressures, built, strict=True):
            yield variable, run.pressure[:, point] * is_built
    yield pipes.flow, run.flow
    yield pipes.loss, friction_loss(s.resistance, run.flow, s.mean(run.pressure))

    inflow, outflow = run.injected("inflow"), run.injected("outflow")
    held = s.capacity * grid.filled * run.packing * gases.energy(1.0, run.injected("in_segments"))
    yield (
        of_pypsa("Link-p", grid.elements),
        energy.mw(gases.energy_in_mass(flows.mass_out, outflow))[:, s.last],
    )
    yield (
        of_pypsa("Store-p", grid.elements + LINEPACK),
        -s.total(energy.mw(gases.energy(run.charge, inflow - outflow))),
    )
    yield of_pypsa("Store-e", grid.elements + LINEPACK), s.total(energy.mwh(held))
    inlet = run.schedule.settings.node0
    power = grid.energy[inlet].mw(
        grid.gases[inlet].energy(run.switch_flow, run.injected("through_switches"))
    )
    for kind, own in run.by_kind(power).items():
        bypassed = (flows.switch_state[kind] == STATE_CODES["bypass"]) & (kind == "Compressor")
        yield of_pypsa("Link-p", grid.switches[kind].names), own * ~bypassed
        yield of_pypsa("Link-p", grid.switches[kind].names + BYPASS), own * bypassed


def _of_blend(gas: GasModel, run: Trajectory) -> Values:
    if gas.blend is None or not run.carried:
        return
    s, inside, y = run.schedule.grid.segments, gas.pipes.injected, run.injected("in_segments")
    loss = friction_loss(s.resistance, run.flow, s.mean(run.pressure))
    flowing = ~np.isnan(run.injected("worst")[0])
    for variables, values in (
        (gas.blend.mixing.at_nodes.shares, np.where(flowing, run.injected("at_nodes"), np.nan)),
        (inside.shares, y),
        (inside.pressure, y * run.packing),
        (inside.loss, y * loss),
        (inside.outflow, run.injected("outflow")),
        (inside.inflow, np.where(s.first, run.injected("inflow"), np.nan)),
    ):
        yield from zip(variables, values, strict=True)
    for variable, _ in gas.blend.mixing.flows:
        yield variable, run.flows.flow
