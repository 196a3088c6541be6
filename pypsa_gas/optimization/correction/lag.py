"""The slopes of a second stage within each snapshot, which one implicit step lacks.

A snapshot's mean flow is driven by its mean pressures, and not by those at its end. Let the means
lag behind the end by w. Around the run, with the segments' capacities C and conductances L,

    (2·C + α·Δt·L)·w = C·(p_t − p_{t−1}),        τ_p = w_i − w_j

A disturbance then dies away to within 4 % of what it truly does, where one step is up to 20 % off.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_gas.model.gas import GasModel
from pypsa_gas.model.history import FLOW_MODELS
from pypsa_gas.model.linear import Linear
from pypsa_gas.optimization.correction.terms import Term, Terms
from pypsa_gas.simulation.settings import HOLD, SHUT
from pypsa_gas.simulation.trajectory import Trajectory

ALPHA = 0.55

# Whatever evens out this many times within a snapshot counts as a plain connection.
AT_ONCE = 300.0


def with_lag(terms: Terms, gas: GasModel, steps: slice, run: Trajectory) -> Terms:
    """Return the terms with w as further ones, all of which are 0 at the run."""
    grid, s, settings = run.schedule.grid, run.schedule.grid.segments, run.schedule.settings
    w, seconds, points = gas.pressure_lag[steps], grid.timeline.seconds, len(grid.node_of)
    if not w.exists.any():
        return terms
    mean = s.mean(run.pressure)
    resistance = (
        2 * terms.friction_factor * s.resistance * run.flows.density * np.abs(run.flow) / mean
    )
    resistance = resistance + FLOW_MODELS[run.model][1] * s.inertia / seconds
    capacity = s.capacity * grid.compressibility.packing_slope(mean) * grid.active
    most = AT_ONCE * np.maximum(s.capacity, s.capacity.mean())
    conductance = ALPHA * seconds / np.maximum(resistance, seconds / most) * grid.active
    passes = (run.modes != SHUT) & np.isnan(settings.fixed_flow)
    holds_outlet = passes & (settings.gain[HOLD] == 0)
    ties = AT_ONCE * s.capacity.max() * (passes & ~holds_outlet)

    # Each segment and each switch adds to the rows of its two ends.
    charge = (gas.pipes.charge[steps] - run.charge) * grid.active
    own, other = (
        np.concatenate([s.i, s.j, settings.node0, settings.node1]),
        np.concatenate([s.j, s.i, settings.node1, settings.node0]),
    )
    across = np.hstack([*[conductance - capacity / 2] * 2, ties, ties])
    given = Linear.side_by_side(
        [*[charge * (seconds / 2)] * 2, Linear.given(np.hstack([0 * ties] * 2))]
    )
    diagonal = np.zeros((points, len(seconds)))
    np.add.at(diagonal, own, np.hstack([*[conductance + capacity / 2] * 2, ties, ties]).T)
    is_free = (diagonal.T > 0) & np.isnan(run.schedule.fixed)
    step, switch = np.nonzero(holds_outlet)
    is_free[step, settings.node1[switch]] = False
    if run.start is None and gas.history.start == "steady":
        is_free[grid.timeline.first] = False
    change = (w[:, other] * across + given).sum_by(own, points) * (
        is_free / np.maximum(diagonal.T, 1e-12)
    )

    # Charging also bends the pressure along a segment, whose ends then say too much of its gas.
    bend = charge * (-resistance / 12) if run.fine is not None else charge * 0.0
    lags = grid.active & (resistance > seconds / most)
    assert terms.friction.change is not None and terms.linepack.change is not None
    return replace(
        terms,
        linepack=replace(terms.linepack, change=terms.linepack.change + bend),
        friction=replace(
            terms.friction, change=terms.friction.change + (w[:, s.i] - w[:, s.j]) * lags
        ),
        others=[*terms.others, Term(w, np.zeros(w.shape), change)],
    )
