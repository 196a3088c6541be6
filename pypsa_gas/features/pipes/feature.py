"""How pipes take part in checks, the model, the solve and the results."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from pypsa_gas.components.arrays.flows import Flows
from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.components.editing.inputs import Elements
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.outputs import Output
from pypsa_gas.features import Feature
from pypsa_gas.features.corridors.equations import CorridorModel
from pypsa_gas.features.pipes.checks import check_pipe, check_rise
from pypsa_gas.features.pipes.equations import add_pipes
from pypsa_gas.features.pipes.formulations import add_friction
from pypsa_gas.features.pipes.law import FrictionLaw
from pypsa_gas.features.pipes.potentials import global_optimum
from pypsa_gas.features.pipes.results import linepack_prices, pipe_outputs, pressure_prices
from pypsa_gas.features.pipes.tightening import tightened_bound
from pypsa_gas.model.duals import Duals
from pypsa_gas.model.emissions import count_linepack
from pypsa_gas.model.gas import GasModel
from pypsa_gas.optimization.options import Options
from pypsa_gas.optimization.scaled_problem import ScaledProblem
from pypsa_gas.optimization.scaling import Scaling
from pypsa_gas.solvers.laws import NonlinearLaw
from pypsa_gas.solvers.program import QuadraticProgram, Solution

if TYPE_CHECKING:
    from pypsa import Network


class PipeFeature(Feature):
    def check(self, n: Network, elements: Elements) -> None:
        if elements.kind == "Pipe":
            check_pipe(elements)
            check_rise(elements, frames.table(n, "Node").height)

    def variables_per_step(self, grid: Grid, options: Options) -> int:
        return 3 * len(grid.segments)

    def define(self, n: Network, gas: GasModel) -> None:
        gas.pipes = add_pipes(gas.build, gas.grid, gas.pressure, gas.history, gas.mixing)

    def connect(self, n: Network, gas: GasModel) -> None:
        count_linepack(n, gas.build, gas.grid, gas.history, gas.pipes, gas.find(CorridorModel))

    def approximate(self, gas: GasModel) -> None:
        gas.friction = add_friction(gas.pipes, gas.grid, gas.formulation, gas.options)

    def laws(self, scaling: Scaling) -> Iterator[NonlinearLaw]:
        yield FrictionLaw.of(scaling, scaling.gas.options.planes)

    def tightened_bound(
        self, problem: ScaledProblem, program: QuadraticProgram, exact: Solution
    ) -> float:
        return tightened_bound(problem, program, exact)

    def global_optimum(
        self, problem: ScaledProblem, program: QuadraticProgram, known: float, seconds: float
    ) -> Solution:
        return global_optimum(problem, program, known, seconds)

    def flows(self, gas: GasModel, values: np.ndarray, known: Mapping[str, Any]) -> dict[str, Any]:
        pipes, gases = gas.pipes, gas.grid.gases[gas.grid.segments.i]
        return {
            "flow": gases.mass(pipes.flow, pipes.injected.flow).value(values),
            "loss": pipes.friction.value(values) + pipes.corrections[1].value(values),
            "charge": gases.mass(pipes.charge, pipes.injected.charge).value(values),
            "acceleration": pipes.acceleration.value(values),
            "packing": pipes.packing.value(values),
        }

    def outputs(self, flows: Flows) -> list[Output]:
        return pipe_outputs(flows)

    def assign_solution(
        self, gas: GasModel, values: np.ndarray, flows: Flows, duals: Duals | None
    ) -> Iterator[Output]:
        if duals is not None:
            yield from linepack_prices(gas, duals)
        if duals is not None and duals.are_exact:
            has_pressure, prices = ~gas.grid.is_hub, pressure_prices(gas, duals)
            prices = {name: own[:, has_pressure] for name, own in prices.items()}
            yield "Bus", gas.grid.nodes.index[has_pressure], prices


FEATURE = PipeFeature()
