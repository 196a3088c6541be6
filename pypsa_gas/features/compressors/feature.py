"""How compressors take part in checks, the model, the solve and the results."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.flows import Flows
from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.components.attributes import DRIVE
from pypsa_gas.components.drives import default_drive_efficiency, with_suitable_drive
from pypsa_gas.components.stored.outputs import Output
from pypsa_gas.errors import listed
from pypsa_gas.features import Feature
from pypsa_gas.features.compressors.drives import has_envelope, is_metered, is_powered
from pypsa_gas.features.compressors.equations import Drives, add_drives
from pypsa_gas.features.compressors.law import MapLaw, PowerLaw
from pypsa_gas.features.compressors.machines import Machines
from pypsa_gas.features.compressors.maps import MapPower
from pypsa_gas.features.compressors.modes import COMPRESSOR
from pypsa_gas.features.compressors.results import (
    NO_POWER,
    compressor_outputs,
    shaft_power,
    unpaid_power,
)
from pypsa_gas.model.gas import GasModel
from pypsa_gas.model.linear import ABSENT, Linear
from pypsa_gas.optimization.correction.agreement import OF_FLOW
from pypsa_gas.optimization.correction.terms import Term
from pypsa_gas.optimization.scaling import Scaling
from pypsa_gas.simulation.trajectory import Trajectory
from pypsa_gas.solvers.laws import NonlinearLaw

if TYPE_CHECKING:
    from pypsa import Network

# The share of a station's fuel that another point on its map must save.
WORTH_A_LEAP = 0.005


class CompressorFeature(Feature):
    switches: ClassVar = {"Compressor": COMPRESSOR}
    limits_in_words: ClassVar = {
        "mu_speed_max": "greatest speed (top of the envelope)",
        "mu_surge": "surge line (left edge of the envelope)",
        "mu_speed_min": "least speed (bottom of the envelope)",
        "mu_choke": "choke line (right edge of the envelope)",
        "mu_drive": "drives' power",
    }

    def with_defaults(
        self, n: Network, kind: str, static: pd.DataFrame, given: pd.Index
    ) -> pd.DataFrame:
        if kind != "Compressor" or {"fuel_fraction", "drive_efficiency"} & {*given}:
            return static
        return static.assign(drive_efficiency=default_drive_efficiency(n, static.fuel_bus))

    def with_implied(self, n: Network, kind: str, changes: pd.DataFrame) -> pd.DataFrame:
        if kind != "Compressor":
            return changes
        if "envelope" in changes and "envelope_fluid" not in changes:
            changes = changes.assign(envelope_fluid="")
        if "fuel_fraction" in changes and "drive_efficiency" not in changes:
            changes = changes.assign(drive_efficiency=np.nan)
        return with_suitable_drive(n, kind, changes)

    def nonlinear_inputs(self, grid: Grid) -> Iterator[str]:
        c = grid.switches["Compressor"]
        for what, has in (
            ("drive_efficiency or power_max", is_powered(c)),
            ("envelope", has_envelope(c)),
        ):
            if has.any():
                yield f"the {what} of Compressor {listed(c.names[has])}"

    def connect(self, n: Network, gas: GasModel) -> None:
        c, machines = gas.grid.switches["Compressor"], Machines.of(gas.grid)
        if len(machines) or (is_powered(c) | is_metered(c)).any():
            own = gas.switches["Compressor"]
            gas.add(add_drives(gas.build, gas.grid, gas.pressure, own, gas.mixing, machines))

    def drives(self, gas: GasModel) -> Iterator[tuple[pd.Index, Linear]]:
        if (drives := gas.find(Drives)) is not None:
            c = gas.grid.switches["Compressor"]
            yield c.names[is_metered(c)] + DRIVE, drives.fuel[:, is_metered(c)]

    def laws(self, scaling: Scaling) -> Iterator[NonlinearLaw]:
        for work in drives.works if (drives := scaling.gas.find(Drives)) else ():
            if (scaling.columns(work.power) != ABSENT).any():
                yield (MapLaw if isinstance(work.formula, MapPower) else PowerLaw).of(scaling, work)

    def leaps(self, scaling: Scaling, values: np.ndarray) -> Iterator[tuple[Linear, np.ndarray]]:
        # Machines that recycle and throttle have a local optimum at each end of their least speed.
        if (drives := scaling.gas.find(Drives)) is None or drives.maps is None:
            return
        flows = scaling.gas.flows(values, scaling.failed).over(scaling.steps)
        assert flows.on_maps is not None
        anywhere = replace(
            flows, on_maps=flows.on_maps * np.reshape([1, np.nan, np.nan], (3, 1, 1))
        )
        now, best = flows.working_points, anywhere.working_points
        assert now is not None and best is not None
        if (saves := best.fuel < (1 - WORTH_A_LEAP) * now.fuel).any():
            best = replace(best, configuration=np.where(saves, best.configuration, np.nan))
            inlet = flows.pressure[:, drives.maps.machines.compressors.node0]
            yield from drives.maps.moved(values, scaling.steps, best, inlet)

    def differences(
        self, solved: Flows, run: Trajectory
    ) -> Iterator[tuple[np.ndarray, float, str]]:
        if solved.drive_power is not None:
            allowed = OF_FLOW * shaft_power(run.flows).max(initial=0.0) + NO_POWER
            difference = solved.unsteady_power[0] - run.flows.unsteady_power[0]
            yield difference * (solved.drive_power > 0), allowed, "MW"

    def correction_terms(self, gas: GasModel, steps: slice, run: Trajectory) -> Iterator[Term]:
        if (drives := gas.find(Drives)) is not None:
            for variable, mw in zip(drives.corrections, run.unsteady_power, strict=True):
                yield Term(variable[steps], mw)

    def flows(self, gas: GasModel, values: np.ndarray, known: Mapping[str, Any]) -> dict[str, Any]:
        if (drives := gas.find(Drives)) is None:
            return {"unsteady_power": np.zeros((2, *known["switch_flow"]["Compressor"].shape))}
        return {
            "unsteady_power": np.array([own.value(values) for own in drives.corrections]),
            "drive_power": drives.power.value(values),
            "drawn": drives.fuel.value(values),
            "on_maps": None if drives.maps is None else drives.maps.points(values),
        }

    def outputs(self, flows: Flows) -> Iterator[Output]:
        compressors = flows.grid.switches["Compressor"]
        yield "Link", compressors.names, compressor_outputs(flows, compressors)

    def remarks(self, flows: Flows) -> Iterator[str]:
        return unpaid_power(flows)


FEATURE = CompressorFeature()
