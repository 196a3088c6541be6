"""Switches: elements that are in one of several modes, each a set of linear conditions.

The optimiser, the simulator and the transport model all take an element's rules from its modes.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from pypsa_gas.components.arrays.arcs import Arcs
from pypsa_gas.components.attributes import STATE_CODES
from pypsa_gas.components.editing.inputs import Elements
from pypsa_gas.features import all_features

if TYPE_CHECKING:
    from pypsa_gas.components.arrays.grid import Grid
    from pypsa_gas.features.compressors.machines import Machines

Numbers = np.ndarray | float


@dataclass(frozen=True)
class Condition:
    """The condition low ≤ inlet · p_bus0 + outlet · p_bus1 ≤ high on an element's pressures.

    Where any of the four is NaN, the condition does not apply.
    """

    inlet: Numbers
    outlet: Numbers
    low: Numbers = -np.inf
    high: Numbers = np.inf


EQUAL_PRESSURES = Condition(1.0, -1.0, 0.0, 0.0)


@dataclass(frozen=True)
class Mode:
    state: str
    allowed: np.ndarray  # steps by elements
    flow_min: Numbers = 0.0
    flow_max: Numbers = 0.0
    conditions: list[Condition] = field(default_factory=list)
    link_suffix: str = ""  # of the Link that carries the flow in this mode
    variant: str = ""  # tells apart two modes that show as the same state

    @property
    def name(self) -> str:
        return self.state + self.variant

    @property
    def is_one_way(self) -> np.ndarray:
        """Whether it passes gas one way only, and so shuts by itself against the other."""
        passes = self.state not in ("closed", "bypass")
        return passes & np.logical_or(
            np.greater_equal(self.flow_min, 0), np.less_equal(self.flow_max, 0)
        )


def has_state(arcs: Arcs, state: str) -> np.ndarray:
    return np.asarray(arcs["state"] == STATE_CODES[state])


def allows(arcs: Arcs, state: str) -> np.ndarray:
    given = np.isin(arcs["state"], [STATE_CODES[state], STATE_CODES["free"]])
    return given | may_stop(arcs) if state == "closed" else given


def may_stop(arcs: Arcs) -> np.ndarray:
    """Return whether unit commitment, maintenance or not being built may close each element."""
    return np.asarray(arcs["committable"] | arcs["maintained"] | arcs.candidate, dtype=bool)


def open_mode(arcs: Arcs, allowed: np.ndarray | bool = True) -> Mode:
    """Return the mode p_in = p_out, with flow either way."""
    allowed = np.broadcast_to(allowed, arcs.active.shape)
    return Mode("open", allowed, arcs["flow_min"], arcs["flow_max"], [EQUAL_PRESSURES])


@dataclass(frozen=True)
class Switch:
    """The rules of one kind of switch."""

    modes: Callable[[Arcs], list[Mode]]
    check: Callable[[Elements], None] | None = None  # what the rules of its attributes cannot
    # If it has an active mode: the name of that mode's limits, and the attributes that set it.
    limit: str = ""
    settings: str = ""
    # The alternatives within its first mode, if it has any.
    configurations: Callable[[Grid], Machines] | None = None


@cache
def switch_kinds() -> dict[str, Switch]:
    """Return the rules of every kind of switch, by its name."""
    return {kind: own for feature in all_features() for kind, own in feature.switches.items()}


def modes_of(arcs: Arcs) -> list[Mode]:
    return switch_kinds()[arcs.kind].modes(arcs)


def station_modes(stations: Arcs, conditions: list[Condition], bypass_link: str = "") -> list[Mode]:
    """Return a station's three modes: active, bypassed and closed.

    While it is active, flow ≥ 0 (the paper's 28e) and `conditions` hold.
    """
    may_bypass = (stations["state"] == STATE_CODES["bypass"]) | (
        allows(stations, "bypass") & stations["can_bypass"]
    )
    flow_min, flow_max = stations["flow_min"], stations["flow_max"]
    limits = [
        Condition(1.0, 0.0, low=stations["pressure_in_min"]),
        Condition(0.0, 1.0, high=stations["pressure_out_max"]),
        Condition(0.0, 1.0, stations["pressure_out_set"], stations["pressure_out_set"]),
    ]
    forward = np.maximum(flow_min, 0.0)
    return [
        Mode("active", allows(stations, "active"), forward, flow_max, conditions + limits),
        Mode("bypass", may_bypass, flow_min, flow_max, [EQUAL_PRESSURES], bypass_link),
        Mode("closed", allows(stations, "closed")),
    ]
