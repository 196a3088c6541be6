"""How blends take part in checks, the model, the solve and the results."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from pypsa_gas.components.arrays.flows import Flows
from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.components.editing.inputs import Elements
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.outputs import Output
from pypsa_gas.errors import listed
from pypsa_gas.features import Feature
from pypsa_gas.features.blends.checks import (
    check_injection,
    check_injection_links,
    refuse_impossible_quality,
    refuse_silent_conversion,
    refuse_untraceable_gas,
)
from pypsa_gas.features.blends.correction import (
    blend_in_replay,
    blend_terms,
    mix_differences,
    with_the_mix_of,
)
from pypsa_gas.features.blends.equations.whole import BlendModel, add_blend
from pypsa_gas.features.blends.fronts import ShareCaps
from pypsa_gas.features.blends.law import MixingLaw, unblended
from pypsa_gas.features.blends.results import (
    blend_outputs,
    blend_remarks,
    quality_prices,
    write_co2,
)
from pypsa_gas.model.duals import Duals
from pypsa_gas.model.gas import GasModel
from pypsa_gas.model.linear import Linear
from pypsa_gas.optimization.correction.terms import Term
from pypsa_gas.optimization.options import Options
from pypsa_gas.optimization.scaled_problem import ScaledProblem
from pypsa_gas.optimization.scaling import ModelSolution, Scaling
from pypsa_gas.simulation.trajectory import Trajectory
from pypsa_gas.solvers.laws import NonlinearLaw

if TYPE_CHECKING:
    from pypsa import Network


class BlendFeature(Feature):
    def check(self, n: Network, elements: Elements) -> None:
        if elements.kind == "Injection":
            check_injection(n, elements)

    def check_network(self, n: Network) -> None:
        if len(frames.names(n, "Injection")):
            check_injection_links(n, Elements.of(n, "Injection"))

    def check_grid(self, n: Network, grid: Grid) -> None:
        refuse_untraceable_gas(n, grid)
        refuse_impossible_quality(grid)
        refuse_silent_conversion(n, grid)

    def nonlinear_inputs(self, grid: Grid) -> Iterator[str]:
        if len(grid.blend):
            yield f"the blend that Injection {listed(grid.blend.injections.index)} makes"

    def variables_per_step(self, grid: Grid, options: Options) -> int:
        return len(grid.blend) * (
            4 * len(grid.segments) + len(grid.nodes) + sum(map(len, grid.arcs))
        )

    def connect(self, n: Network, gas: GasModel) -> None:
        if (blend := add_blend(n, gas.mixing, gas.build, gas.history, gas.exact)) is not None:
            gas.add(blend)

    def laws(self, scaling: Scaling) -> Iterator[NonlinearLaw]:
        if scaling.gas.mixing.products:
            yield MixingLaw.of(scaling, scaling.gas.mixing)

    def simplified(self, problem: ScaledProblem) -> ScaledProblem | None:
        # The tangents of mixing tie each flow to its direction, which would blind the search.
        return unblended(problem) if problem.laws.is_nonsmooth else None

    def differences(
        self, solved: Flows, run: Trajectory
    ) -> Iterator[tuple[np.ndarray, float, str]]:
        return mix_differences(solved, run)

    def correction_terms(self, gas: GasModel, steps: slice, run: Trajectory) -> Iterator[Term]:
        return blend_terms(gas, steps, run)

    def margin(self, run: Trajectory, last: ShareCaps | None, cyclic: bool) -> ShareCaps | None:
        return ShareCaps.of(run, last, cyclic) if run.carried and run.model != "steady" else None

    def in_replay(self, gas: GasModel, run: Trajectory) -> Iterator[tuple[Linear, np.ndarray]]:
        return blend_in_replay(gas, run)

    def with_replay(self, answer: ModelSolution, run: Trajectory) -> ModelSolution:
        return with_the_mix_of(run, answer)

    def flows(self, gas: GasModel, values: np.ndarray, known: Mapping[str, Any]) -> dict[str, Any]:
        if (blend := gas.find(BlendModel)) is None:
            return {}
        steady, states = gas.history.model == "steady", known["switch_state"]
        return {"mix": blend.mix(values, gas.pipes, steady, gas.typical_flow, states)}

    def outputs(self, flows: Flows) -> list[Output]:
        return [] if flows.mix is None else blend_outputs(flows, flows.mix)

    def assign_solution(
        self, gas: GasModel, values: np.ndarray, flows: Flows, duals: Duals | None
    ) -> list[Output]:
        if duals is None or not duals.are_exact or flows.mix is None:
            return []
        return quality_prices(gas, flows.mix, duals)

    def write_ports(self, n: Network, gas: GasModel, values: np.ndarray) -> None:
        if (blend := gas.find(BlendModel)) is not None and blend.burners is not None:
            write_co2(n, gas.grid.timeline, blend.burners, values)

    def remarks(self, flows: Flows) -> Iterator[str]:
        return blend_remarks(flows)


FEATURE = BlendFeature()
