"""How corridors take part in checks, the model, the solve and the results."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.flows import Flows
from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.components.attributes import DRIVE, TEMPORARY_COLUMN
from pypsa_gas.components.drives import with_suitable_drive
from pypsa_gas.components.editing import edit
from pypsa_gas.components.editing.checks import check_network
from pypsa_gas.components.editing.inputs import Elements
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.outputs import Output
from pypsa_gas.components.stored.record import as_plan, from_json, to_json
from pypsa_gas.features import Feature, Refinement
from pypsa_gas.features.compressors.law import PowerLaw
from pypsa_gas.features.corridors.arrays import DENSE, bus_of_pumps, carries_liquid
from pypsa_gas.features.corridors.checks import check_corridor, check_corridor_links
from pypsa_gas.features.corridors.combination import RayCombination, add_rays
from pypsa_gas.features.corridors.conversion import with_temporary_corridors
from pypsa_gas.features.corridors.equations import CorridorModel, add_corridors
from pypsa_gas.features.corridors.flows import CorridorFlows
from pypsa_gas.features.corridors.lift_equations import LiftModel, add_lifts, charges_the_most
from pypsa_gas.features.corridors.lifts import Lifts, read_lifts
from pypsa_gas.features.corridors.ports import placed_draws, write_corridor_ports
from pypsa_gas.features.corridors.rays import (
    ConeBound,
    first_count,
    may_move,
    refined,
    with_bound_of_cones,
    with_rays,
)
from pypsa_gas.features.corridors.results import (
    corridor_notes,
    corridor_outputs,
    corridor_prices,
    lift_by_end,
    lift_notes,
)
from pypsa_gas.model.duals import Duals
from pypsa_gas.model.gas import GasModel
from pypsa_gas.model.linear import ABSENT, Linear
from pypsa_gas.optimization.options import Options
from pypsa_gas.optimization.scaled_problem import ScaledProblem
from pypsa_gas.optimization.scaling import ModelSolution, Scaling
from pypsa_gas.optimization.waste import NEGLIGIBLE_MW
from pypsa_gas.patches import copy_sharing_series
from pypsa_gas.solvers.laws import NonlinearLaw
from pypsa_gas.solvers.program import QuadraticProgram

if TYPE_CHECKING:
    from pypsa import Network


class CorridorFeature(Feature):
    def with_defaults(
        self, n: Network, kind: str, static: pd.DataFrame, given: pd.Index
    ) -> pd.DataFrame:
        if kind != "Corridor" or not (liquid := carries_liquid(n, static)).any():
            return static
        pressures = {
            key: static[key].mask(liquid, bar) for key, bar in DENSE.items() if key not in given
        }
        pumps = (
            {}
            if "fuel_bus" in given
            else {"fuel_bus": static.fuel_bus.mask(liquid, bus_of_pumps(n, static.bus0))}
        )
        return static.assign(**pressures, **pumps)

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
        kept = {"corridors": to_json(assumed.inputs), "new_routes": assumed.new_routes}
        return view, kept | as_plan(n, "corridor_plan", assumed.settings)

    def view_of(self, n: Network, kept: Mapping[str, Any]) -> Network:
        if "corridors" in kept:
            n, table = copy_sharing_series(n), from_json(kept["corridors"])
            edit.mark_nodes(n, table)
            edit.mark_corridors(n, table.assign(**{TEMPORARY_COLUMN: 1.0}))
        return n

    def meters(self, n: Network, grid: Grid) -> Iterator[tuple[str, pd.DataFrame]]:
        rows = pd.DataFrame({"carrier": []})
        if len(grid.corridors):
            drives = read_lifts(grid).drives.query("not temporary")
            carrier = grid.nodes.carrier.to_numpy(dtype=object)[drives.node] + f" lift{DRIVE}"
            rows = drives[["bus"]].assign(carrier=carrier, sign=-1.0)
        yield "Lift", rows

    def check(self, n: Network, elements: Elements) -> None:
        if elements.kind == "Corridor":
            check_corridor(n, elements)

    def check_network(self, n: Network) -> None:
        if len(frames.names(n, "Corridor")):
            check_corridor_links(n, Elements.of(n, "Corridor"))

    def variables_per_step(self, grid: Grid, options: Options) -> int:
        return (2 + 3 * (options.rays or first_count(grid)) // 2) * len(grid.corridors.sections)

    def define(self, n: Network, gas: GasModel) -> None:
        if len(gas.grid.corridors):
            gas.add(add_corridors(n, gas.build, gas.grid, gas.history))

    def connect(self, n: Network, gas: GasModel) -> None:
        if len(gas.grid.corridors):
            gas.add(lifts := read_lifts(gas.grid))
            if len(lifts):
                gas.add(add_lifts(gas, lifts))

    def approximate(self, gas: GasModel) -> None:
        if len(c := gas.grid.corridors):
            rays = c.cone.rays(gas.options.rays or first_count(gas.grid))
            gas.add(add_rays(gas.build, c, gas[CorridorModel], rays))

    def drives(self, gas: GasModel) -> Iterator[tuple[pd.Index, Linear]]:
        if (model := gas.find(CorridorModel)) is not None:
            own = gas.grid.corridors.drives.query("not temporary")
            yield own.index, model.fuel_at_each_bus[:, own.corridor.to_numpy()]
        if (lift := gas.find(LiftModel)) is not None:
            yield lift.lifts.drives.index[lift.shown], lift.fuel[:, lift.shown]

    def laws(self, scaling: Scaling) -> Iterator[NonlinearLaw]:
        equation = lift.equation if (lift := scaling.gas.find(LiftModel)) else None
        if equation is not None and (scaling.columns(equation.power) != ABSENT).any():
            yield PowerLaw.of(scaling, equation)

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

    def needed(self, gas: GasModel, values: np.ndarray) -> Iterator[tuple[Linear, np.ndarray]]:
        if (model := gas.find(CorridorModel)) is not None:
            flows = _flows(gas, values)
            yield (
                model.fuel_at_each_bus,
                (flows.fuel - flows.wasted_fuel) / flows.corridors.fuel_buses,
            )
        if (lift := gas.find(LiftModel)) is not None:
            if lift.equation is None:
                yield lift.flow, np.maximum(lift.net.value(values), 0.0)
            yield (
                lift.fuel[:, lift.shown],
                lift.as_fuel(lift.needed_power(gas, values))[:, lift.shown],
            )

    def flows(self, gas: GasModel, values: np.ndarray, known: Mapping[str, Any]) -> dict[str, Any]:
        return {"sections": _flows(gas, values)} if len(gas.grid.corridors) else {}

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
            placed_draws(n, read_lifts(grid))

    def write_ports(self, n: Network, gas: GasModel, values: np.ndarray) -> None:
        if (model := gas.find(CorridorModel)) is not None:
            write_corridor_ports(n, gas[Lifts], model, values, lift_by_end(gas, values)[1])

    def summary(
        self, n: Network, answer: ModelSolution, options: Options
    ) -> tuple[dict, list[str]]:
        if (gas := answer.gas) is None or (sections := answer.flows.sections) is None:
            return {}, []
        timeline = answer.flows.grid.timeline
        share = (hours := timeline.weights(n, "stores")) / hours.sum()
        power = {
            "shaft_power_mw": float(share @ sections.shaft_power.sum(axis=1)),
            "lift_power_mw": float(share @ sections.lift_power.sum(axis=1)),
            "feed_pressure": gas[Lifts].feed_pressure,
        }
        # A bound on a problem that overcharges is none on the true one.
        if (
            charges_the_most(gas)
            and (gas[Lifts].low < gas[Lifts].high).any()
            and power["lift_power_mw"] > NEGLIGIBLE_MW
        ):
            power["lower_bound"] = math.nan
        notes = list(corridor_notes(sections, timeline, options, answer.ray_gap))
        return power, notes + list(lift_notes(gas, sections, timeline))


def _flows(gas: GasModel, values: np.ndarray) -> CorridorFlows:
    model, c = gas[CorridorModel], gas.grid.corridors
    parts = (model.parallel, model.pressure, model.flow, model.charge, model.fuel)
    of_lifts = (by_end[:, : len(c)] + by_end[:, len(c) :] for by_end in lift_by_end(gas, values))
    return CorridorFlows(
        c, gas[RayCombination].rays, *(part.value(values) for part in parts), *of_lifts
    )


FEATURE = CorridorFeature()
