"""A finished run as the `Flows` that fill the gas tables."""

from __future__ import annotations

import numpy as np

from pypsa_gas.components.flows import Flows
from pypsa_gas.components.state import State, on_grid
from pypsa_gas.model.history import FLOW_MODELS
from pypsa_gas.simulation.march import Trajectory
from pypsa_gas.simulation.settings import (
    AUTO,
    BACKWARD,
    CHECK,
    CLOSED,
    FORWARD,
    LEAST,
    MOST,
    OPEN,
    SHUT,
)


def flows_of(run: Trajectory, start: str | State) -> Flows:
    grid, settings = run.schedule.grid, run.schedule.settings
    s, timeline = grid.segments, grid.timeline
    storage, inertia = FLOW_MODELS[run.model]
    # Where a state was cut anew, the ends of its segments do not meet.
    initial = on_grid(start, grid) if isinstance(start, State) and len(grid.pipes) else run.initial

    def rate(values: np.ndarray, before: np.ndarray) -> np.ndarray:
        earlier = np.roll(values, 1, axis=0)
        earlier[timeline.first] = values[timeline.first]
        earlier[timeline.first, : before.shape[1]] = before
        return grid.active * (values - earlier) / timeline.seconds

    mean = np.where(grid.closed, run.held, s.mean(run.pressure))
    acceleration = rate(run.flow, initial.flow)
    # What momentum leaves for friction, so that the friction error measures the residual.
    loss = run.pressure[:, s.i] - run.pressure[:, s.j] - s.incline * mean
    loss = grid.active * (loss - inertia * s.inertia * acceleration)
    state = np.select(
        [run.modes == SHUT, *(settings.is_loss & (run.modes == mode) for mode in (LEAST, MOST))],
        [CLOSED, FORWARD, BACKWARD],
        settings.state,
    )
    wide_open = (settings.given_state == CHECK) | (
        (settings.given_state == AUTO) & (run.modes == MOST)
    )
    state = np.where(wide_open & (run.modes != SHUT), OPEN, state)
    splits = np.cumsum([len(arcs) for arcs in grid.switches.values()])[:-1]

    def by_kind(values: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(grid.switches, np.hsplit(values, splits), strict=True))

    return Flows(
        grid,
        run.pressure,
        run.flow,
        loss,
        storage * s.capacity * rate(mean, initial.pressure),
        acceleration,
        by_kind(run.switch_flow),
        by_kind(state),
        initial,
        held=run.held,
    )
