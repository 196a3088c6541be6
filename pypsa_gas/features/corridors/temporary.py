"""Links that are corridors for one solve alone.

The user's network gets no mark of them. What reads gas elements is given a view instead: a copy
that shares the network's time series, and in which those Links are corridors between gas nodes.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from pypsa_gas.components.attributes import TEMPORARY_COLUMN
from pypsa_gas.components.editing import edit
from pypsa_gas.components.stored.record import (
    check_format,
    current_solve,
    has_changed,
    keep_solve,
    outline,
)
from pypsa_gas.patches import copy_sharing_series

if TYPE_CHECKING:
    from pypsa import Network


def with_corridors(n: Network, table: pd.DataFrame) -> Network:
    """Return the view in which the Links of `table` are corridors with those inputs."""
    view = copy_sharing_series(n)
    edit.mark_nodes(view, table)
    edit.mark_corridors(view, table.assign(**{TEMPORARY_COLUMN: 1.0}))
    return view


def as_solved(n: Network) -> Network:
    """Return the view that the last solve had, or `n` if it had no temporary corridors."""
    check_format(n)
    solve = current_solve(n)
    if "corridors" not in solve:
        return n
    view = with_corridors(n, pd.DataFrame(solve["corridors"]).set_index("name"))
    inputs = solve["inputs"] if has_changed(n) else None
    keep_solve(view, **solve | {"corridors": None, "outline": outline(view), "inputs": inputs})
    return view


def to_json(table: pd.DataFrame) -> dict[str, Any]:
    """Return the corridors' inputs as lists by column, to be saved with the result."""
    return table.rename_axis("name").reset_index().to_dict("list")
