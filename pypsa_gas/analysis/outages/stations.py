"""Compressors that hold their outlet pressure only as far as their drives and maps allow."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from pypsa_gas.features.compressors.drives import has_envelope
from pypsa_gas.physics.constants import LOWEST_PRESSURE, NO_FLOW
from pypsa_gas.simulation.settings import ACTIVE, HOLD, Settings
from pypsa_gas.simulation.step import StepSolution

Solved = TypeVar("Solved")

# A station is at its limit within this share.
CLOSE = 2e-3
MAX_ROUNDS = 25
# Its load grows with what is turned down to a power that lies between these.
FLATTEST, STEEPEST = 0.05, 20.0


def loads(settings: Settings, step: int, point: StepSolution) -> np.ndarray:
    """Return how far each switch goes towards its power_max and its map, which are at 1."""
    c, flow = settings.machines.compressors, point.switch_flow
    load = settings.power(step, flow[None], point.pressure[None])[0, 0] / c["power_max"][step]
    if len(settings.machines):
        inlet, outlet = np.maximum(point.pressure[[c.node0, c.node1]], LOWEST_PRESSURE)
        on_maps = settings.machines.working(
            flow[: len(c)], inlet, outlet, settings.on_maps[:, step]
        )
        load = np.where(
            has_envelope(c), np.fmax(load, np.fmax(on_maps.overshoot, on_maps.load)), load
        )
    runs = (settings.state[step] == ACTIVE) & (flow > NO_FLOW)
    return np.pad(np.nan_to_num(load), (0, len(flow) - len(c))) * runs


def within_their_limits(
    settings: Settings,
    step: int,
    runs: np.ndarray,
    has_linepack: np.ndarray,
    solve: Callable[[], tuple[Solved, StepSolution]],
) -> Solved:
    """Solve a step, and turn down each station that `runs` beyond a limit until it is at that.

    One that `has_linepack` behind it passes less gas. Any other lifts its gas less.
    """
    found, point = solve()
    share, full = np.zeros(len(runs)), np.full(len(runs), np.nan)  # as logarithms
    before = share, share
    for _ in range(MAX_ROUNDS):
        excess = np.log(np.maximum(loads(settings, step, point) * runs, 1e-9))
        is_off = (excess > CLOSE) | ((excess < -CLOSE) & (share < 0))
        if not is_off.any():
            break
        ratio = point.pressure[settings.node1] / point.pressure[settings.node0]
        now = np.where(has_linepack, point.switch_flow, ratio - 1)
        full = np.where(np.isnan(full) & is_off, now, full)
        with np.errstate(divide="ignore", invalid="ignore"):
            slope = np.nan_to_num(
                (excess - before[1]) / (share - before[0]), nan=1, posinf=1, neginf=1
            )
        before, change = (share, excess), -excess / slope.clip(FLATTEST, STEEPEST)
        share = np.minimum(share + is_off * change.clip(-1.0, 1.0), 0.0)
        by_flow, by_lift = (~np.isnan(full) & own for own in (has_linepack, ~has_linepack))
        settings.fixed_flow[step, by_flow] = (full * np.exp(share))[by_flow]
        settings.gain[HOLD, step, by_lift] = (1 + full * np.exp(share))[by_lift]
        settings.offset[HOLD, step, by_lift] = 0.0
        found, point = solve()
    return found
