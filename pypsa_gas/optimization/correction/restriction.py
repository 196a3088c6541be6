"""A fine run as a point of the solve's own problem."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pypsa_gas.components.attributes import BYPASS, LINEPACK, STATE_CODES
from pypsa_gas.features import all_features
from pypsa_gas.model.gas import GasModel
from pypsa_gas.model.linear import Linear
from pypsa_gas.optimization.correction.terms import Terms
from pypsa_gas.optimization.scaling import ModelSolution
from pypsa_gas.physics.friction import friction_loss
from pypsa_gas.simulation.trajectory import Trajectory

Values = Iterator[tuple[Linear, np.ndarray]]


def in_the_modes_of(run: Trajectory, answer: ModelSolution) -> np.ndarray:
    """Return the answer's x, with each switch that acts by itself passing gas as in the run."""
    assert answer.gas is not None and answer.scaling is not None

    def modes(gas: GasModel) -> Values:
        for kind, switches in gas.switches.items():
            true = run.flows.switch_state[kind]
            differs = (true != answer.flows.switch_state[kind]) & (true != STATE_CODES["closed"])
            for state, chosen in switches.chosen if differs.any() else ():
                yield chosen[answer.steps], np.where(differs, true == STATE_CODES[state], np.nan)

    return answer.scaling.with_values(answer.x, modes(answer.gas))


def at_the_run(run: Trajectory, terms: Terms, answer: ModelSolution, x: np.ndarray) -> np.ndarray:
    """Return x with the run's pressures, flows and shares. What was decided stays as it is."""
    assert answer.gas is not None and answer.scaling is not None
    x = answer.scaling.with_values(x, ((term.variable, term.value) for term in terms))
    values = [*_of_elements(answer.gas, run)]
    values += [own for feature in all_features() for own in feature.in_replay(answer.gas, run)]
    return answer.scaling.with_values(
        x, ((variable[answer.steps], own) for variable, own in values)
    )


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
