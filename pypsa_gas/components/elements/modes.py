"""Switches: elements that are in one of several modes, each a set of linear conditions.

The optimiser, the simulator and the transport model all take an element's rules from its modes.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pypsa_gas.components.arrays.arcs import Arcs
from pypsa_gas.components.arrays.flows import Flows
from pypsa_gas.components.attributes import STATE_CODES
from pypsa_gas.components.editing.inputs import Elements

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
    """All that the package needs to know of one kind, beside its rows in `attributes.csv`."""

    modes: Callable[[Arcs], list[Mode]]
    check: Callable[[Elements], None] | None = None  # what the rules of its attributes cannot
    outputs: Callable[[Flows, Arcs], dict[str, np.ndarray]] | None = None  # beyond flow and state
    # If it has an active mode: the name of that mode's limits, and the attributes that set it.
    limit: str = ""
    settings: str = ""
