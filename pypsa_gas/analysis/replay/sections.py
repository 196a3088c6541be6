"""The sections of solved corridors, each replayed as a plain pipe on a finer grid."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_gas.analysis.replay.pipes import Replay, replay
from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.attributes import SECTION_PRESSURE
from pypsa_gas.components.editing import edit
from pypsa_gas.components.state import State, sections_on_grid
from pypsa_gas.components.stored.columns import set_series
from pypsa_gas.features.corridors.flows import end_pressures
from pypsa_gas.patches import quiet_pypsa
from pypsa_gas.physics.segments import segment_counts, segment_indices
from pypsa_gas.result import Result
from pypsa_gas.simulation.injections import values_of

ENDS = (" start", " end")


@dataclass(frozen=True)
class Sections:
    """The solved pressures and flows in one pipe of every true section, as steps by sections.

    Each section of a lumped corridor has its one pressure, and so an equal share of its charge.
    """

    grid: Grid  # in which no corridor is lumped
    lumped: np.ndarray  # by corridor, as they were solved
    start: State
    built: np.ndarray
    parallel: np.ndarray  # by corridor
    pressure: np.ndarray
    mass_in: np.ndarray
    charge: np.ndarray

    @property
    def flow(self) -> np.ndarray:
        return self.mass_in - self.charge / 2


def true_sections(n: Network, grid: Grid, result: Result) -> Sections:
    """Return the solution by section, with each lumped corridor cut into its sections."""
    lumped, grid = grid.corridors["lumped"], replace(grid, corridors=grid.corridors.in_sections())
    c, s, timeline = grid.corridors, grid.corridors.sections, grid.timeline
    assert result.initial_state is not None
    start = sections_on_grid(result.initial_state, grid)
    pressure, stored = np.full(c.section_active.shape, np.nan), s.position * ~lumped[s.element]
    for k in np.unique(stored):
        series = f"{SECTION_PRESSURE}{k}"
        pressure[:, stored == k] = values_of(
            n, grid, "Link", series, c.names[s.element[stored == k]]
        )
    # A liquid holds no linepack, so its steady equations are all that there is to it.
    built = ~np.isnan(pressure) & ~c.cone.is_liquid
    # A section rests at the middle of its range for as long as it is not built.
    before_chain = start.section_pressure[timeline.chain]
    pressure = np.where(built, pressure, before_chain)

    held = s.total(s.capacity * pressure)
    parallel = values_of(n, grid, "Link", "linepack", c.names) / held
    entering = values_of(n, grid, "Link", "mass_in", c.names)[:, s.element]
    entering = entering / np.where(built, parallel[:, s.element], np.inf)
    before = np.where(timeline.first[:, None], before_chain, np.roll(pressure, 1, axis=0))
    charge = s.capacity * (pressure - before) / timeline.seconds * (result.model != "steady")
    upstream = np.cumsum(charge, axis=1) - charge
    mass_in = entering - upstream + upstream[:, np.flatnonzero(s.first)[s.element]]
    return Sections(grid, lumped, start, built, parallel, pressure, mass_in, charge)


def lumping_errors(n: Network, sections: Sections, replayed: Replay | None) -> tuple[float, float]:
    """Return how far the lumped corridors are off their true sections.

    That is the most bar by which a highest or lowest pressure differs from that of the replay, and
    the share by which the sections need more shaft power.
    """
    grid, pressure, flow = sections.grid, sections.pressure, sections.flow
    c, s = grid.corridors, grid.corridors.sections
    counted = s.total(sections.built, np.logical_or) & sections.lumped
    if not counted.any() or replayed is None or replayed.run.failure is not None:
        return math.nan, math.nan
    keep, ends = sections.built.any(axis=0), np.zeros((2, *pressure.shape))
    ends[:, :, keep] = np.hsplit(replayed.run.pressure[:, : 2 * keep.sum()], 2)
    errors = [
        s.total(extreme(*ends), extreme) - values_of(n, grid, "Link", name, c.names)
        for extreme, name in ((np.maximum, "pressure_high"), (np.minimum, "pressure_low"))
    ]
    needed = s.total(pressure * c.cone.power(flow / pressure)) * sections.parallel
    true, solved = (
        grid.timeline.hours @ np.where(counted, power, 0.0).sum(axis=1)
        for power in (needed, values_of(n, grid, "Link", "shaft_power", c.names))
    )
    return float(np.abs(errors)[:, counted].max()), float(true / solved - 1) if solved > 0 else 0.0


def replay_sections(
    n: Network, sections: Sections, result: Result, segment_length: float, seconds: float
) -> Replay | None:
    """Replay each section with its scheduled flows at both ends.

    Return None if nothing is built.
    """
    grid, start, built, pressure = sections.grid, sections.start, sections.built, sections.pressure
    c, s, timeline = grid.corridors, grid.corridors.sections, grid.timeline
    mass_in, charge, flow = sections.mass_in, sections.charge, sections.flow
    if not built.any():
        return None
    keep = np.asarray(built.any(axis=0))
    names = (c.names[s.element] + " section " + (s.position + 1).astype(str))[keep]
    pipes = _as_pipes(n, grid, names, keep)
    ends = pressure * end_pressures(c.cone, flow / pressure, charge / pressure)
    for suffix, inflow, bar in zip(ENDS, (mass_in, charge - mass_in), ends, strict=True):
        _set(pipes, timeline, "Load", "p_set", names + suffix, -inflow[:, keep])
        _set(pipes, timeline, "Bus", "pressure", names + suffix, bar[:, keep])
    state = _state(grid, start, names, keep, segment_length)
    model = "steady" if result.model == "steady" else "quasi-dynamic"
    as_pipes = replace(result, model=model, initial_state=state)
    return replay(pipes, as_pipes, timeline, segment_length, seconds)


def _as_pipes(n: Network, grid: Grid, names: pd.Index, keep: np.ndarray) -> Network:
    """Return a network with one pipe for each section.

    Its fluids have a heating value of 1, which makes a Load's MW its kg/s.
    """
    s, cone, pipes = grid.corridors.sections, grid.corridors.cone, Network()
    with quiet_pypsa():
        pipes.set_snapshots(n.snapshots)
        pipes.snapshot_weightings = n.snapshot_weightings
        fluid, sounds = pd.factorize(s.speed_of_sound[keep])
        fluids = pd.Index([f"fluid {k}" for k in range(len(sounds))])
        edit.add(pipes, "Fluid", fluids, speed_of_sound=sounds, heating_value=1.0)
        limits = {"pressure_min": cone.pressure_min[keep], "pressure_max": cone.pressure_max[keep]}
        for suffix in ENDS:
            edit.add(pipes, "Node", names + suffix, carrier=fluids[fluid], **limits)
            pipes.add("Load", names + suffix, bus=names + suffix)
        edit.add(
            pipes,
            "Pipe",
            names,
            bus0=names + ENDS[0],
            bus1=names + ENDS[1],
            length=s.length[keep] / 1000,
            diameter=s.diameter[keep],
            friction=s.friction_factor[keep],
        )
        if n.has_scenarios:
            pipes.set_scenarios(n.scenario_weightings["weight"])
    return pipes


def _set(
    n: Network,
    timeline: Timeline,
    component: str,
    attribute: str,
    names: pd.Index,
    values: np.ndarray,
) -> None:
    """Set a time series from steps by names, with 0 in the snapshots outside the timeline."""
    frame = timeline.frame(values, names).reindex(n.snapshots, fill_value=0.0)
    set_series(n, component, attribute, frame)


def _state(
    grid: Grid, start: State, names: pd.Index, keep: np.ndarray, segment_length: float
) -> State:
    """Return the state in which each section starts with its scheduled end pressures.

    Between the ends, the pressure has the profile of steady flow.
    """
    counts = segment_counts(grid.corridors.sections.length[keep] / 1000, segment_length).astype(int)
    section, position, _, _ = segment_indices(counts, counts * 0, counts * 0, 0)
    ends = end_pressures(grid.corridors.cone, start.section_flow / start.section_pressure, 0.0)
    first, last = (start.section_pressure * ends)[:, :, keep][:, :, section]
    pressures = (
        np.sqrt(first**2 + (last**2 - first**2) * along / counts[section])
        for along in (position, position + 1)
    )
    return State(names[section], start.section_flow[:, keep][:, section], *pressures)
