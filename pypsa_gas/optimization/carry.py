"""What storage holds after one snapshot, as the initial level of a solve that goes on from it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from pypsa_gas.components import frames
from pypsa_gas.components.timeline import Timeline

if TYPE_CHECKING:
    from pypsa import Network

# For each storage component: its level, its initial level and its flag for cyclic operation.
STORAGE = {
    "Store": ("e", "e_initial", "e_cyclic"),
    "StorageUnit": ("state_of_charge", "state_of_charge_initial", "cyclic_state_of_charge"),
}


def own_storage(n: Network, component: str) -> pd.Index:
    """Return the user's active storage. Linepack is carried by the state of the pipes."""
    static = n.components[component].static
    return static.index[static.active].difference(frames.labels(n, component))


def start_storage(n: Network, component: str, levels: pd.Series, snapshot: Any) -> None:
    """Let storage enter `snapshot` with these levels."""
    _, initial, cyclic = STORAGE[component]
    static, step = n.components[component].static, Timeline.of(n, [snapshot])
    # PyPSA takes no standing loss from an initial level.
    loss = step.of_component(n, component, "standing_loss").iloc[0][levels.index]
    static.loc[levels.index, initial] = levels * (1 - loss) ** step.hours[0]
    static.loc[levels.index, [cyclic, f"{cyclic}_per_period"]] = False


def carry_on_from(n: Network, solved: Timeline, first: int) -> None:
    """Let a solved network's storage enter its step `first` as it did in the solution."""
    for component, (level, _, cyclic) in STORAGE.items():
        c, own = n.components[component], own_storage(n, component)
        # The first snapshot follows the last where storage is cyclic, and nothing elsewhere.
        own = own if first else own[c.static.loc[own, cyclic]]
        if len(own):
            levels = c.dynamic[level].loc[solved.snapshots[first - 1], own].fillna(0.0)
            start_storage(n, component, levels, solved.snapshots[first])
