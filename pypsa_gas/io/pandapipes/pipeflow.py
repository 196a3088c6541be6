"""The steady flow that `pipeflow` would find, computed with our simulator and its laws."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.grid import build_grid
from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.features.pipes.friction_factors import FrictionFactors
from pypsa_gas.io.pandapipes.conventions import LAWS, PandapipesFriction, mean_pressure
from pypsa_gas.physics.constants import PASCAL_PER_BAR, SECONDS_PER_HOUR
from pypsa_gas.simulation.march import march
from pypsa_gas.simulation.schedule import Schedule
from pypsa_gas.simulation.settings import ACTIVE, AT_MAX, BYPASS, CLOSED, HOLD, Settings
from pypsa_gas.simulation.stepper import FLOW_NOISE, Unsolved
from pypsa_gas.simulation.trajectory import Trajectory

if TYPE_CHECKING:
    from pypsa import Network

MAX_ROUNDS = 100
# Rounds end when compressibility and the pumps' lifts change by less than this share.
TOLERANCE = 1e-7


def schedule_of(n: Network, friction: str = "constant") -> Schedule:
    """Return the simulator's input for a network, on whole pipes."""
    return Schedule.of(n, build_grid(n, Timeline.of(n), math.inf, as_built=True), friction)


def switch_names(schedule: Schedule) -> pd.Index:
    """Return the names of the switches, in the simulator's order."""
    return pd.Index([name for arcs in schedule.grid.switches.values() for name in arcs.names])


def pipeflow(schedule: Schedule, arcs: pd.DataFrame, kelvin: np.ndarray, model: str) -> Trajectory:
    """Return the flow under the net's friction `model`, with `kelvin` at each node.

    The simulation is repeated until what depends on its pressures and flows stays as it is.
    """
    grid, s, stations = schedule.grid, schedule.grid.segments, _Stations(schedule, arcs, kelvin)
    warmth = s.mean(kelvin) / grid.fluids.temperature.iloc[0]
    ideal, slope = grid.fluids.iloc[0][["speed_of_sound", "compressibility_slope"]]
    # Too high a Z could empty a loaded line, so the rounds begin below any that will be found.
    z = np.full(len(s), np.clip(1 + 2 * slope * grid.p_max.max(), 0.5, 1.0))
    good, retreats = None, 0
    for _ in range(MAX_ROUNDS):
        segments = replace(s, speed_of_sound=ideal * np.sqrt(z * warmth))
        now = replace(grid, segments=segments)
        friction = FrictionFactors.of(replace(now, friction="colebrook"))
        friction = PandapipesFriction(**vars(friction), law=LAWS[model])
        changed = replace(schedule, grid=now, friction=friction, settings=stations.settings())
        run = march(changed, "steady", "steady")
        if run.failure is not None:
            if good is None or (retreats := retreats + 1) > 5:
                return run
            z = (z + good) / 2
            stations.retreat()
            continue
        pressure = run.pressure[0]
        good, z = z, 1 + slope * mean_pressure(pressure[s.i], pressure[s.j])
        if not stations.update(run) and np.allclose(z, good, rtol=TOLERANCE, atol=0.0):
            return run
    run.failure = Unsolved("not_converged", "Pumps and compressibility found no working point.")
    return run


@dataclass
class _Stations:
    """The stations as pandapipes runs them.

    A pressure control holds its outlet at any inlet pressure, a pump lifts by its curve, and
    pumps and compressors are bypassed by flow that runs backwards.
    """

    schedule: Schedule
    arcs: pd.DataFrame
    kelvin: np.ndarray

    def __post_init__(self) -> None:
        table = self.arcs.reindex(switch_names(self.schedule))
        self.state = self.schedule.settings.state[0].copy()
        self.lifts = (table.kind == "Compressor").to_numpy() & (self.state == ACTIVE)
        self.holds = table.pressure_out_set.notna().to_numpy() & (self.state == ACTIVE)
        self.pumps = np.flatnonzero(self.lifts & table.curve.notna().to_numpy())
        self.curves = table.curve.iloc[self.pumps].tolist()
        self.lift = self._on_curves(np.zeros(len(self.pumps)))
        self.before: tuple[np.ndarray, np.ndarray] | None = None
        self.turns = np.zeros(len(table), dtype=int)

    def _on_curves(self, volume: np.ndarray) -> np.ndarray:
        lifts = [np.polyval(curve, v) for curve, v in zip(self.curves, volume, strict=True)]
        return np.maximum(lifts, 0.0)

    def settings(self) -> Settings:
        """Return the simulator's settings for the present states and lifts."""
        given = self.schedule.settings
        gain, offset = given.gain.copy(), given.offset.copy()
        offset[AT_MAX, 0, self.holds] = np.inf
        gain[HOLD, 0, self.pumps], offset[HOLD, 0, self.pumps] = 1.0, self.lift
        passed = self.lifts & (self.state == BYPASS)
        gain[HOLD, 0, passed], offset[HOLD, 0, passed] = 1.0, 0.0
        # The simulator would shut an active compressor against reverse flow.
        state = np.where(self.lifts & (self.state == ACTIVE), BYPASS, self.state)
        return replace(given, gain=gain, offset=offset, state=state[None])

    def retreat(self) -> None:
        """Move the pumps' lifts half way back, after a simulation has failed."""
        if self.before is not None:
            self.lift = (self.lift + self.before[0]) / 2

    def update(self, run: Trajectory) -> bool:
        """Update lifts and states from a run, and return whether anything has changed."""
        flow, noise = run.switch_flow[0], FLOW_NOISE * np.abs(run.switch_flow).max(initial=1e-3)
        if self._follow_curves(run):
            return True
        backwards = self.lifts & (self.state == ACTIVE) & (flow < -noise)
        forwards = self.lifts & (self.state == BYPASS) & (flow > noise)
        self.turns += backwards | forwards
        # A station that turns its own flow round, again and again, can only stand still.
        self.state = np.select(
            [self.turns > 3, backwards, forwards], [CLOSED, BYPASS, ACTIVE], self.state
        )
        return bool((backwards | forwards).any())

    def _follow_curves(self, run: Trajectory) -> bool:
        """Move the pumps' lifts towards their curves, and return whether they moved."""
        fluid, node = run.schedule.grid.fluids.iloc[0], self.schedule.settings.node0[self.pumps]
        inlet = run.pressure[0, node]
        z = 1 + fluid.compressibility_slope * inlet
        squared = fluid.speed_of_sound**2 * z * self.kelvin[node] / fluid.temperature
        mass = run.switch_flow[0, self.pumps].clip(0.0)
        wanted = self._on_curves(mass * squared / (inlet * PASCAL_PER_BAR) * SECONDS_PER_HOUR)
        error = np.where(self.state[self.pumps] == ACTIVE, wanted - self.lift, 0.0)
        if (np.abs(error) <= TOLERANCE * inlet).all():
            self.before = None
            return False
        # More lift draws more flow, which lowers the lift: a secant keeps that from swinging.
        weight = np.ones(len(error))
        if self.before is not None:
            step, fall = self.lift - self.before[0], self.before[1] - error
            weight = np.divide(step, fall, out=weight, where=step * fall > 0).clip(1e-3, 1.0)
        self.before, self.lift = (self.lift, error), self.lift + weight * error
        return True
