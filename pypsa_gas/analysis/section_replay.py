"""The sections of solved corridors, each replayed as a plain pipe on a finer grid."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_gas.analysis.replay import Replay, replay
from pypsa_gas.components import edit
from pypsa_gas.components.attributes import SECTION_PRESSURE
from pypsa_gas.components.columns import set_series
from pypsa_gas.components.grid import Grid
from pypsa_gas.components.state import State, sections_on_grid
from pypsa_gas.components.timeline import Timeline
from pypsa_gas.patches import quiet_pypsa
from pypsa_gas.physics.segments import cut, segment_counts
from pypsa_gas.result import Result
from pypsa_gas.simulation.injections import values_of

ENDS = (" start", " end")


def replay_sections(
    n: Network, grid: Grid, result: Result, segment_length: float, seconds: float
) -> Replay | None:
    """Replay each section with its scheduled flows at both ends.

    Return None if nothing is built.
    """
    c, s, timeline = grid.corridors, grid.corridors.sections, grid.timeline
    assert result.initial_state is not None
    start = sections_on_grid(result.initial_state, grid)
    pressure = np.full(c.section_active.shape, np.nan)
    for k in range(s.count.max()):
        at = s.position == k
        pressure[:, at] = values_of(
            n, grid, "Link", f"{SECTION_PRESSURE}{k}", c.names[s.element[at]]
        )
    built = ~np.isnan(pressure)
    if not built.any():
        return None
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

    keep = built.any(axis=0)
    names = (c.names[s.element] + " section " + (s.position + 1).astype(str))[keep]
    pipes = _as_pipes(n, grid, names, keep)
    flow = mass_in - charge / 2
    for suffix, inflow, sign in ((ENDS[0], mass_in, 1), (ENDS[1], charge - mass_in, -1)):
        _set(pipes, timeline, "Load", "p_set", names + suffix, -inflow[:, keep])
        ends = _end_pressure(grid, pressure, flow, sign)
        _set(pipes, timeline, "Bus", "pressure", names + suffix, ends[:, keep])
    state = _state(grid, start, names, keep, segment_length)
    model = "steady" if result.model == "steady" else "quasi-dynamic"
    as_pipes = replace(result, model=model, initial_state=state)
    return replay(pipes, as_pipes, timeline, segment_length, seconds)


def _end_pressure(grid: Grid, pressure: np.ndarray, flow: np.ndarray, sign: int) -> np.ndarray:
    return pressure * (1 + sign * np.sign(flow) * grid.corridors.cone.half_drop(flow / pressure))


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
    frame = timeline.frame(values, names).reindex(n.snapshots, fill_value=0.0)
    set_series(n, component, attribute, frame)


def _state(
    grid: Grid, start: State, names: pd.Index, keep: np.ndarray, segment_length: float
) -> State:
    """Return the state in which each section starts with its scheduled end pressures.

    Between the ends, the pressure has the profile of steady flow.
    """
    counts = segment_counts(grid.corridors.sections.length[keep] / 1000, segment_length).astype(int)
    section, position, _, _ = cut(counts, counts * 0, counts * 0, 0)
    first, last = (
        _end_pressure(grid, start.section_pressure, start.section_flow, sign)[:, keep][:, section]
        for sign in (1, -1)
    )
    pressures = (
        np.sqrt(first**2 + (last**2 - first**2) * along / counts[section])
        for along in (position, position + 1)
    )
    return State(names[section], start.section_flow[:, keep][:, section], *pressures)
