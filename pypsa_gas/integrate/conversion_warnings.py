"""Telling the user where pipes will not do what their Links did."""

from __future__ import annotations

import warnings

import pandas as pd

from pypsa_gas.errors import GasWarning, listed
from pypsa_gas.integrate.choking import REASONS

MOST_NAMES = 20
_CORRIDORS = "use n.gas.convert_to_corridors instead"


def warn_of_changes(table: pd.DataFrame, invested: pd.Series) -> None:
    """Warn of what `convert_links` did. `invested` is the capital cost of each extendable Link."""
    notes = [
        f"Link {listed(names, MOST_NAMES)} {effect}."
        for reason, effect in REASONS.items()
        if len(names := table.index[table.chokes == reason])
    ]
    if notes:
        _warn(
            f"As plain pipes, some Links may carry less than they did. {' '.join(notes)} The "
            f"column 'chokes' marks them all. To keep the flows independent, {_CORRIDORS}."
        )
    share = (table.friction / table.wall_friction)[table.lowered]
    if len(share):
        _warn(
            f"Link {listed(share.index, MOST_NAMES)} cannot carry its capacity as a plain pipe, so "
            f"its friction factor is lowered, to as little as {share.min():.1%} of the wall's. "
            "That stands for compressor stations that need no energy. To model the stations, "
            f"{_CORRIDORS}; to do without them, pass the column 'wall_friction' as friction."
        )
    if len(invested := invested[invested != 0]):
        _warn(
            f"Link {listed(invested.index, MOST_NAMES)} was extendable, and a pipe has a fixed "
            f"size, so a capital cost of {invested.sum():,.2f} leaves the objective. Add it when "
            f"you compare costs. To go on choosing the size, {_CORRIDORS}."
        )


def _warn(message: str) -> None:
    warnings.warn(message, GasWarning, stacklevel=5)
