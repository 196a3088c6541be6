"""Setting stations and pipes so that they give what `pipeflow` gives, or saying which do not."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components.editing import edit
from pypsa_gas.errors import listed
from pypsa_gas.io.pandapipes.conventions import mean_pressure
from pypsa_gas.io.pandapipes.pipeflow import schedule_of, switch_names
from pypsa_gas.simulation.march import march
from pypsa_gas.simulation.settings import SHUT
from pypsa_gas.simulation.stepper import FLOW_NOISE, PRESSURE_NOISE
from pypsa_gas.simulation.trajectory import Trajectory

if TYPE_CHECKING:
    from pypsa import Network

# A control that becomes a Compressor may reach this multiple of the ratio that it has now.
RATIO_MARGIN = 2.0
# An element is named if its pressure drop misses pipeflow's by more than this share.
NOTICEABLE = 0.01
# A drop is too small to count below this share of the largest in its zone.
NEGLIGIBLE = 1e-4
# pipeflow itself does not resolve less than this by default.
RESOLUTION = 1e-5  # bar


def match_stations(n: Network, arcs: pd.DataFrame, run: Trajectory, notes: list[str]) -> None:
    """Give compressors and regulators the states and ratios that they have in `run`."""
    settings, names = run.schedule.settings, switch_names(run.schedule)
    table, flow = arcs.loc[names], run.switch_flow[0]
    table = table.assign(ratio=run.pressure[0, settings.node1] / run.pressure[0, settings.node0])
    running = (
        table.active & table.kind.isin(["Compressor", "Regulator"]) & (table.state == "active")
    )
    shut = running & (run.modes[0] == SHUT)
    lifting, lowering = (running & ~shut & (table.kind == k) for k in ("Compressor", "Regulator"))
    backwards = lifting & (flow < -FLOW_NOISE * np.abs(flow).max(initial=1e-3))

    for kind, group in table[shut].groupby("kind"):
        edit.change(n, str(kind), group.index, state="closed")
        notes.append(
            f"Closed, since gas would run backwards through them: {listed(group.index, 24)}. "
            "pipeflow allows that or does not converge, so it differs around them. Set state to "
            "'active' if a change of demand should open them."
        )
    if backwards.any():
        edit.change(n, "Compressor", names[backwards], state="bypass")
        notes.append(
            f"Bypassed, as in pandapipes, since gas runs backwards: {listed(names[backwards], 24)}."
        )
    if len(pumps := table[lifting & ~backwards & table.curve.notna()]):
        ratio = np.maximum(pumps.ratio.to_numpy(), 1.0)
        edit.change(n, "Compressor", pumps.index, ratio_set=ratio, ratio_max=ratio)
    if len(boosters := table[lowering & (table.ratio > 1 + PRESSURE_NOISE)]):
        kept = n.gas.regulators.loc[boosters.index]
        kept = kept[["bus0", "bus1", "pressure_out_set", "flow_min", "flow_max"]]
        edit.remove(n, "Regulator", boosters.index)
        attrs = {name: column.to_numpy() for name, column in kept.items()}
        ratio_max = RATIO_MARGIN * boosters.ratio.to_numpy()
        edit.add(n, "Compressor", boosters.index, ratio_max=ratio_max, fuel_fraction=0.0, **attrs)
        notes.append(
            f"Controls that raise the pressure become Compressors: {listed(boosters.index, 24)}."
        )


def match_pipes(
    n: Network, run: Trajectory, zone: np.ndarray, model: str, notes: list[str]
) -> None:
    """Give each pipe its `working_pressure`, and the `friction` that it has in pipeflow."""
    grid, count = run.schedule.grid, len(run.schedule.grid.pipes)
    if not count:
        return
    s, flow = grid.segments, run.flow[0]
    pressure = run.pressure[0]
    working = mean_pressure(pressure[s.i], pressure[s.j])
    fluid = grid.fluids.iloc[0]
    squared = fluid.speed_of_sound**2 * (1 + fluid.compressibility_slope * working)

    friction = run.schedule.friction
    per_drag = friction.per_factor * (s.diameter / np.maximum(s.length, 1e-9))[:count]
    drag = (friction.at(flow)[0] * s.speed_of_sound**2 / squared)[:count] / per_drag
    plain, wall = s.friction_factor[:count], s.length[:count] / s.diameter[:count]
    factor = np.maximum((drag - s.local_loss[:count]) / wall, plain / 10)
    # A nearly idle pipe has a huge laminar factor, which must not outlast a change of demand.
    loss = (friction.at(flow)[0] * flow**2 / working)[:count]
    largest, slow = _max_by_zone(loss, zone[s.i[:count]]), factor > 2 * plain
    matters = (loss > NEGLIGIBLE * largest) & (largest > RESOLUTION)
    factor = np.where(matters | ~slow, factor, np.nan)
    values = {"working_pressure": working[:count], "friction": factor}
    edit.write_static(n, "Pipe", pd.DataFrame(values, grid.pipes.names))
    notes.append(
        f"Each pipe's friction is what the net's friction_model, {model!r}, gives at the present "
        "flows. For other flows or another roughness, solve with friction='colebrook'."
    )
    if (slow & matters).any():
        notes.append(
            f"The flow in {listed(grid.pipes.names[slow & matters])} is so slow that its friction "
            "is more than twice that of a fast flow, whose drop it would overstate."
        )


def note_mismatches(n: Network, wanted: Trajectory, zone: np.ndarray, notes: list[str]) -> None:
    """Simulate the finished network, and name each element whose drop is not that of pipeflow."""
    ours = march(schedule_of(n, "auto"), "steady", "steady")
    if ours.failure is not None:
        notes.append(f"pipeflow has a solution that simulate does not find: {ours.failure}")
        return
    grid, s = wanted.schedule.grid, wanted.schedule.grid.segments
    right, drop = (run.pressure[0, s.i] - run.pressure[0, s.j] for run in (wanted, ours))
    floor = np.maximum(10 * NEGLIGIBLE * _max_by_zone(np.abs(right), zone[s.i]), RESOLUTION)
    missed = np.abs(drop - right) > np.maximum(NOTICEABLE * np.abs(right), floor)
    if missed.any():
        order = np.flatnonzero(missed)[np.argsort(-np.abs(drop - right)[missed])]
        notes.append(
            f"The pressure drop across {listed(grid.elements[order], 24)} differs from pipeflow's "
            f"by more than {100 * NOTICEABLE:g} %: the first has {1000 * drop[order[0]]:.4g} mbar "
            f"for {1000 * right[order[0]]:.4g}."
        )


def _max_by_zone(values: np.ndarray, zone: np.ndarray) -> np.ndarray:
    """Return, for each value, the largest one in its zone."""
    return pd.Series(values).groupby(zone).transform("max").to_numpy()
