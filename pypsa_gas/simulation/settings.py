"""The settings of each compressor, regulator, valve, short pipe and fixed loss."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.arcs import Arcs
from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.components.attributes import STATE_CODES
from pypsa_gas.components.modes import may_stop, modes_of, switch_kinds
from pypsa_gas.errors import GasError, listed
from pypsa_gas.features.compressors.compression import Compression
from pypsa_gas.features.compressors.drives import (
    compression_of,
    drive_draw,
    fuel_buses,
    has_envelope,
    is_metered,
)
from pypsa_gas.features.compressors.machines import Machines
from pypsa_gas.physics.constants import LOWEST_PRESSURE
from pypsa_gas.simulation.injections import when

# Gives an output of the switches with these names as steps by switches, or NaN where it is unknown.
Solved = Callable[[str, pd.Index], np.ndarray]


@dataclass(frozen=True)
class PressureRules:
    """The conditions that one mode puts on an element's pressures.

    Arrays are steps by elements, and NaN where the mode has no such rule.
    """

    # These three have the gain and the offset on a further first axis.
    least: np.ndarray
    most: np.ndarray
    fixed: np.ndarray  # where the two are the same
    outlet_set: np.ndarray
    outlet_max: np.ndarray
    inlet_min: np.ndarray

    @classmethod
    def of(cls, arcs: Arcs, state: str) -> PressureRules:
        """Return the conditions of the switches `arcs` in this state."""
        shape = arcs.active.shape
        least, most = np.full((2, 2, *shape), np.nan)
        outlet_set, outlet_max, inlet_min = np.full((3, *shape), np.nan)
        for condition in (c for m in modes_of(arcs) if m.state == state for c in m.conditions):
            inlet, outlet, low, high = (np.broadcast_to(v, shape) for v in vars(condition).values())
            applies = ~(np.isnan(inlet) | np.isnan(outlet) | np.isnan(low) | np.isnan(high))
            if not outlet.any():
                inlet_min = np.where(applies, low / inlet, inlet_min)
                continue
            gain, (low, high) = -inlet / outlet, np.sort([low / outlet, high / outlet], axis=0)
            if not inlet.any():
                outlet_set = np.where(applies & (low == high), low, outlet_set)
                outlet_max = np.where(applies & (low < high), high, outlet_max)
                continue
            # An open side counts only until another condition closes it.
            least = np.where(applies & (np.isfinite(low) | np.isnan(least[0])), [gain, low], least)
            most = np.where(applies & (np.isfinite(high) | np.isnan(most[0])), [gain, high], most)
        fixed = np.where((least == most).all(axis=0), least, np.nan)
        return cls(least, most, fixed, outlet_set, outlet_max, inlet_min)

    @property
    def sets_gain(self) -> np.ndarray:
        """Whether the element chooses a ratio, as a compressor does, or else a difference."""
        return self.least[0] != self.most[0]

    def through(self, inlet: np.ndarray, outlet: np.ndarray) -> np.ndarray:
        """Return the gain and the offset that lead from the inlet to the outlet pressures."""
        gain, offset = self.least
        with np.errstate(invalid="ignore"):
            by_gain, by_offset = [(outlet - offset) / inlet, offset], [gain, outlet - gain * inlet]
        return np.where(self.sets_gain, by_gain, by_offset)


# A switch holds its setting, or rests against the least or the most outlet pressure that its
# inlet allows, or passes nothing. A fixed loss is at LEAST going forward and at MOST going back.
HOLD, AT_MIN, AT_MAX, SHUT = range(4)

CLOSED, OPEN, ACTIVE, BYPASS, FREE, FORWARD, BACKWARD = (
    STATE_CODES[name]
    for name in ("closed", "open", "active", "bypass", "free", "forward", "backward")
)
CHECK, AUTO = STATE_CODES["check"], STATE_CODES["auto"]


@dataclass(frozen=True)
class Settings:
    """The settings of the switches of all kinds, in the order of `grid.switches`.

    In each mode but SHUT, a switch has p_out = gain · p_in + offset, unless its flow is fixed.
    """

    labels: np.ndarray  # for messages
    node0: np.ndarray
    node1: np.ndarray
    state: np.ndarray  # steps by switches, as codes; never free
    gain: np.ndarray  # modes by steps by switches
    offset: np.ndarray
    fixed_flow: np.ndarray  # steps by switches; NaN where pressures set the flow
    solved_flow: np.ndarray  # around which loops without resistance share their flow
    is_loss: np.ndarray  # whether a switch is a fixed loss
    in_service: np.ndarray  # steps by switches
    fuel_node: np.ndarray  # −1 for none
    fuel_share: np.ndarray  # kg burnt for each kg compressed
    per_shaft_power: np.ndarray  # kg/s burnt for each MW
    compression: Compression
    per_drawn: np.ndarray  # kg/s burnt for each MW of `drawn`
    machines: Machines
    on_maps: np.ndarray  # as in `Flows`: the solved configurations
    given_state: np.ndarray  # as `state`, but with check and auto, which count as active there
    starts_shut: np.ndarray  # where one of those two was solved as closed
    assumed: list[str] = field(default_factory=list)

    @property
    def idles(self) -> np.ndarray:
        """Whether each switch, by step, has machines that run on while it passes no gas."""
        c = self.machines.compressors
        has_machines = has_envelope(c) | (c["fuel_no_load"] > 0)
        return (self.state == ACTIVE) & np.pad(has_machines, (0, len(self.labels) - len(c)))

    def drawn(self, step: int, flow: np.ndarray, pressure: np.ndarray) -> np.ndarray:
        """Return the MW that each switch draws at no load, or else for its envelope, if it runs."""
        c = self.machines.compressors
        drawn = c["fuel_no_load"]
        if len(self.machines):
            inlet, outlet = np.maximum(pressure[[c.node0, c.node1]], LOWEST_PRESSURE)
            points = self.machines.working(flow[: len(c)], inlet, outlet, self.on_maps[:, step])
            drawn = np.where(has_envelope(c), np.nan_to_num(points.fuel), drawn)
        # The compressors are the first of the switches.
        return np.pad(drawn, (0, len(flow) - len(c)))

    def power(self, step: int, flow: np.ndarray, pressure: np.ndarray) -> np.ndarray:
        """Return the compressors' shaft power and what their load draws, in MW of the own gas.

        The switches' flows and the points' pressures may have further axes in front.
        """
        c = self.machines.compressors
        inlet, outlet = (
            np.maximum(pressure[..., end], LOWEST_PRESSURE) for end in (c.node0, c.node1)
        )
        flow = np.maximum(flow[..., : len(c)], 0.0)
        shaft = self.compression[np.arange(len(c))].power(flow, inlet, np.maximum(outlet, inlet))
        found = np.array([shaft, drive_draw(c, shaft, 0 * shaft)])
        if len(self.machines):
            points = self.machines.working(flow, inlet, outlet, self.on_maps[:, step, None])
            found = np.where(
                has_envelope(c), np.nan_to_num([points.shaft_power, points.fuel]), found
            )
        return found * (self.state[step, : len(c)] == ACTIVE)

    def first_modes(self, step: int) -> np.ndarray:
        """Return the mode in which each switch is first tried in a step."""
        state = self.state[step]
        return np.select(
            [(state == CLOSED) | self.starts_shut[step], state == FORWARD, state == BACKWARD],
            [SHUT, AT_MIN, AT_MAX],
            HOLD,
        )


@dataclass(frozen=True)
class _MissingSettings:
    """A handler of missing settings, which refuses them, or else lists what is `assumed`."""

    grid: Grid
    assumed: list[str] | None

    def report(self, arcs: Arcs, missing: np.ndarray, what: str, remedy: str, guess: str) -> None:
        """Refuse the `missing` settings with a `remedy`, or note the `guess` that replaces them."""
        if not missing.any():
            return
        place = f"{arcs.kind} {listed(arcs.names[missing.any(axis=0)])}"
        if self.assumed is None:
            raise GasError(
                f"{place}: {what} at {when(self.grid, np.argwhere(missing)[0, 0])}, and the "
                f"network holds no solution to take it from. {remedy}, or run n.gas.optimize() "
                "first."
            )
        self.assumed.append(f"{place}: {what}; {guess}.")


def read_settings(
    grid: Grid, solved: np.ndarray, outputs: Solved, assume: bool = False
) -> Settings:
    """Read the switches' settings: the given ones, or else the solved ones.

    `solved` holds the nodes' solved pressures, or NaN.
    """
    on_missing = _MissingSettings(grid, [] if assume else None)
    kinds = list(grid.switches.values())
    solved_state = [outputs("state_opt", arcs.names) for arcs in kinds]
    given = [
        _states(arcs, state, on_missing) for arcs, state in zip(kinds, solved_state, strict=True)
    ]
    states = [np.where(state == AUTO, ACTIVE, state) for state in given]
    laws = [
        _pressure_laws(arcs, state, solved, outputs("outlet_excess", arcs.names), on_missing)
        for arcs, state in zip(kinds, states, strict=True)
    ]
    gain, offset, fixed_flow = (np.concatenate(part, axis=-1) for part in zip(*laws, strict=True))
    fuel = zip(*(_fuel(grid, arcs) for arcs in kinds), strict=True)
    fuel_node, fuel_share, per_shaft_power, per_drawn, *terms = (
        np.concatenate(part, -1) for part in fuel
    )
    by_itself = np.isin(np.hstack(given), [CHECK, AUTO])
    solved_flow = [outputs("mass_flow", arcs.names) for arcs in kinds]
    configuration = outputs("configuration", grid.switches["Compressor"].names)
    return Settings(
        labels=np.array([f"{a.kind} {name!r}" for a in kinds for name in a.names], dtype=object),
        node0=np.concatenate([arcs.node0 for arcs in kinds]),
        node1=np.concatenate([arcs.node1 for arcs in kinds]),
        state=np.where(by_itself, ACTIVE, np.hstack(states)),
        gain=gain,
        offset=offset,
        fixed_flow=fixed_flow,
        solved_flow=np.nan_to_num(np.hstack(solved_flow)),
        is_loss=np.concatenate([_is_loss(arcs) for arcs in kinds]),
        in_service=np.hstack([arcs.active for arcs in kinds]),
        fuel_node=fuel_node,
        fuel_share=fuel_share,
        per_shaft_power=per_shaft_power,
        compression=Compression(*terms),
        per_drawn=per_drawn,
        machines=Machines.of(grid),
        on_maps=np.stack([configuration, *np.full((2, *configuration.shape), np.nan)]),
        given_state=np.hstack(given),
        starts_shut=by_itself & (np.hstack(solved_state) == CLOSED),
        assumed=on_missing.assumed or [],
    )


def _allowed(arcs: Arcs) -> dict[str, np.ndarray]:
    """Return where the switches may be in each of their states."""
    return {mode.state: mode.allowed for mode in modes_of(arcs)}


def _is_loss(arcs: Arcs) -> np.ndarray:
    """Return whether each switch is a fixed loss of pressure.

    Such a switch is not simply open, and has a mode for each direction.
    """
    allowed = _allowed(arcs)
    if "forward" not in allowed:
        return np.zeros(len(arcs), dtype=bool)
    return np.asarray(~allowed["open"].all(axis=0))


def _states(arcs: Arcs, solved: np.ndarray, on_missing: _MissingSettings) -> np.ndarray:
    """Return the code of each switch's state in each step: as given, or else as solved."""
    if "state" not in arcs.varying:
        state = np.where(_is_loss(arcs), np.where(np.isnan(solved), FORWARD, solved), OPEN)
        return np.where(arcs.active, state, CLOSED).astype(int)
    state = np.where(arcs.active, np.where(arcs["state"] == FREE, solved, arcs["state"]), CLOSED)
    state = np.where(may_stop(arcs) & (solved == CLOSED), CLOSED, state)
    allowed = _allowed(arcs)
    valve = "active" not in allowed
    guess = "taken as open" if valve else "taken as bypassed, or as active if it has no bypass"
    on_missing.report(
        arcs, np.isnan(state), "the state is free", "Give a state with n.gas.set", guess
    )
    passing = OPEN if valve else np.where(allowed.get("bypass", False), BYPASS, ACTIVE)
    return np.where(np.isnan(state), passing, state).astype(int)


def _pressure_laws(
    arcs: Arcs,
    state: np.ndarray,
    solved: np.ndarray,
    excess: np.ndarray,
    on_missing: _MissingSettings,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the gain, the offset and the fixed flow of the switches of one kind."""
    # By mode, the gain and the offset. Both start as those of equal pressures.
    law = np.stack([np.ones((3, *state.shape)), np.zeros((3, *state.shape))], axis=1)
    for rests, direction in ((AT_MIN, "forward"), (AT_MAX, "backward")):
        fixed = PressureRules.of(arcs, direction).fixed
        law[rests] = np.where(np.isnan(fixed), law[rests], fixed)
    active, rules = state == ACTIVE, PressureRules.of(arcs, "active")
    by_outlet = active & np.isnan(rules.fixed[0]) & ~np.isnan(rules.outlet_set)
    by_flow = (
        active & np.isnan(rules.fixed[0]) & ~by_outlet & (arcs["flow_min"] == arcs["flow_max"])
    )
    if active.any():
        by_law = active & ~by_outlet & ~by_flow
        found = rules.through(solved[:, arcs.node0], solved[:, arcs.node1] - np.nan_to_num(excess))
        held = np.where(np.isnan(rules.fixed), found, rules.fixed)
        missing, remedy = np.isnan(held).any(axis=0), f"Give {switch_kinds()[arcs.kind].settings}"
        guess = "its lowest ratio is taken" if rules.sets_gain.any() else "taken as wide open"
        on_missing.report(arcs, by_law & missing, "there is no setting", remedy, guess)
        law[AT_MIN], law[AT_MAX] = rules.least, rules.most
        mildest = np.clip(law[HOLD], rules.least, rules.most)
        law[HOLD] = np.where(by_law, np.where(missing, mildest, held), law[HOLD])
        law[HOLD] = np.where(by_outlet, [np.zeros(state.shape), rules.outlet_set], law[HOLD])
    return law[:, 0], law[:, 1], np.where(by_flow, arcs["flow_max"], np.nan)


def _fuel(grid: Grid, arcs: Arcs) -> tuple[np.ndarray, ...]:
    """Return the fields of `Settings` on fuel, for the switches of one kind.

    They are `fuel_node`, `fuel_share`, `per_shaft_power`, `per_drawn`, and those of `compression`.
    """
    if "fuel_fraction" not in arcs.table:
        none = np.zeros(len(arcs))
        return np.full(len(arcs), -1), none, none, none, np.zeros((3, len(arcs))), none
    node = grid.nodes.index.get_indexer(fuel_buses(arcs))
    per_megawatt = grid.energy[node].kg_per_s(node >= 0)
    share = grid.energy[arcs.node0].mw(arcs["fuel_fraction"]) * per_megawatt
    per_shaft_power = drive_draw(arcs, per_megawatt, 0 * per_megawatt) * ~has_envelope(arcs)
    per_drawn = per_megawatt * (has_envelope(arcs) | (arcs["fuel_no_load"] > 0)) * is_metered(arcs)
    return node, share, per_shaft_power, per_drawn, *vars(compression_of(grid, arcs)[0]).values()
