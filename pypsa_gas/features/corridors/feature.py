"""How corridors take part in checks, the model, the solve and the results."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.flows import Flows
from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.components.drives import with_suitable_drive
from pypsa_gas.components.editing.checks import check_network
from pypsa_gas.components.editing.inputs import Elements
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.outputs import Output
from pypsa_gas.features import Feature, Refinement
from pypsa_gas.features.corridors.checks import check_corridor, check_corridor_links
from pypsa_gas.features.corridors.conversion import with_temporary_corridors
from pypsa_gas.features.corridors.equations import (
    CorridorModel,
    RayCombination,
    add_corridors,
    add_rays,
)
from pypsa_gas.features.corridors.flows import CorridorFlows
from pypsa_gas.features.corridors.ports import placed_draws, write_corridor_ports
from pypsa_gas.features.corridors.rays import (
    ConeBound,
    first_count,
    may_move,
    refined,
    with_bound_of_cones,
    with_rays,
)
from pypsa_gas.features.corridors.results import corridor_notes, corridor_outputs, corridor_prices
from pypsa_gas.features.corridors.temporary import to_json, with_corridors
from pypsa_gas.model.duals import Duals
from pypsa_gas.model.gas import GasModel
from pypsa_gas.model.linear import Linear
from pypsa_gas.optimization.options import Options
from pypsa_gas.optimization.scaled_problem import ScaledProblem
from pypsa_gas.optimization.scaling import ModelSolution
from pypsa_gas.solvers.program import QuadraticProgram

if TYPE_CHECKING:
    from pypsa import Network


class CorridorFeature(Feature):
    def with_implied(self, n: Network, kind: str, changes: pd.DataFrame) -> pd.DataFrame:
        if kind != "Corridor":
            return changes
        if "fuel_bus" in changes and "second_fuel_bus" not in changes:
            changes = changes.assign(second_fuel_bus="")
        return with_suitable_drive(n, kind, changes)

    def view(self, n: Network, options: Options) -> tuple[Network, dict[str, Any]] | None:
        if not options.has_temporary_corridors:
            return None
        check_network(n)
        asked = options.corridors if isinstance(options.corridors, Mapping) else {}
        view, assumed = with_temporary_corridors(n, asked)
        if assumed.inputs.empty:
            return view, {}
        return view, {"corridors": to_json(assumed.inputs), "new_routes": assumed.new_routes}

    def view_of(self, n: Network, grid: Grid) -> Network:
        c = grid.corridors
        return with_corridors(n, c.table[c.temporary]) if c.temporary.any() else n

    def check(self, n: Network, elements: Elements) -> None:
        if elements.kind == "Corridor":
            check_corridor(elements)

    def check_network(self, n: Network) -> None:
        if len(frames.names(n, "Corridor")):
            check_corridor_links(n, Elements.of(n, "Corridor"))

    def variables_per_step(self, grid: Grid, options: Options) -> int:
        return (2 + (options.rays or first_count(grid))) * len(grid.corridors.sections)

    def define(self, n: Network, gas: GasModel) -> None:
        if len(gas.grid.corridors):
            gas.add(add_corridors(n, gas.build, gas.grid, gas.history))

    def approximate(self, gas: GasModel) -> None:
        if len(c := gas.grid.corridors):
            rays = c.cone.rays(gas.options.rays or first_count(gas.grid))
            gas.add(add_rays(gas.build, c, gas[CorridorModel], rays))

    def drives(self, gas: GasModel) -> Iterator[tuple[pd.Index, Linear]]:
        if (model := gas.find(CorridorModel)) is not None:
            own = gas.grid.corridors.drives.query("not temporary")
            yield own.index, model.fuel_at_each_bus[:, own.corridor.to_numpy()]

    def refine(self, problem: ScaledProblem) -> tuple[ScaledProblem, Refinement] | None:
        if not len(problem.gas.grid.corridors):
            return None
        problem, outer, gap = refined(problem)
        return problem, ConeBound(outer, gap)

    def refines_model(self, grid: Grid, options: Options) -> bool:
        return may_move(grid, options)

    def restate(self, gas: GasModel) -> GasModel:
        return with_rays(gas, gas[RayCombination].rays) if len(gas.grid.corridors) else gas

    def with_true_bound(
        self, answer: ModelSolution, program: QuadraticProgram, labels: np.ndarray
    ) -> ModelSolution:
        if answer.gas is None or not len(answer.gas.grid.corridors):
            return answer
        return with_bound_of_cones(answer.gas, answer, program, labels)

    def flows(self, gas: GasModel, values: np.ndarray, known: Mapping[str, Any]) -> dict[str, Any]:
        if (model := gas.find(CorridorModel)) is None:
            return {}
        parts = (model.parallel, model.pressure, model.flow, model.charge, model.fuel)
        N, P, M, charge, fuel = (part.value(values) for part in parts)
        rays = gas[RayCombination].rays
        return {"sections": CorridorFlows(gas.grid.corridors, N, P, M, charge, fuel, rays)}

    def outputs(self, flows: Flows) -> list[Output]:
        return [] if flows.sections is None else corridor_outputs(flows.sections)

    def assign_solution(
        self, gas: GasModel, values: np.ndarray, flows: Flows, duals: Duals | None
    ) -> list[Output]:
        if duals is None or flows.sections is None:
            return []
        return corridor_prices(gas, flows.sections, duals)

    def open_ports(self, n: Network, grid: Grid) -> None:
        if len(grid.corridors):
            placed_draws(n, grid.corridors, grid.timeline)

    def write_ports(self, n: Network, gas: GasModel, values: np.ndarray) -> None:
        if (model := gas.find(CorridorModel)) is not None:
            write_corridor_ports(n, gas.grid, model, values)

    def summary(
        self, n: Network, answer: ModelSolution, options: Options
    ) -> tuple[dict, list[str]]:
        if (sections := answer.flows.sections) is None:
            return {}, []
        timeline = answer.flows.grid.timeline
        share = (hours := timeline.weights(n, "stores")) / hours.sum()
        power = {
            "shaft_power_mw": float(share @ sections.shaft_power.sum(axis=1)),
            "lift_power_mw": float(share @ sections.lift_power),
        }
        return power, list(corridor_notes(sections, timeline, options, answer.ray_gap))


FEATURE = CorridorFeature()
