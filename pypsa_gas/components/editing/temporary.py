"""The elements that a network had for its last solve alone.

The user's network gets no mark of them. What reads gas elements is given a view instead: a copy
that shares the network's time series, and in which its Links and Stores are those elements.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from pypsa_gas.components.stored.record import (
    TEMPORARY,
    check_format,
    current_solve,
    has_changed,
    keep_solve,
    outline,
)
from pypsa_gas.features import all_features

if TYPE_CHECKING:
    from pypsa import Network


def as_solved(n: Network) -> Network:
    """Return the view that the last solve had, or `n` if it had no temporary elements."""
    check_format(n)
    solve, view = current_solve(n), n
    for feature in all_features():
        view = feature.view_of(view, solve)
    if view is not n:
        inputs = solve["inputs"] if has_changed(n) else None
        keep_solve(
            view, **solve | dict.fromkeys(TEMPORARY) | {"outline": outline(view), "inputs": inputs}
        )
    return view
