"""The default drive of a station, which follows from the bus at which it draws."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from pypsa_gas.components.stored import frames

if TYPE_CHECKING:
    from pypsa import Network

# These are the default efficiencies of a station's drive, at a power bus and elsewhere.
ELECTRIC_DRIVE, TURBINE = 0.95, 0.35


def default_drive_efficiency(n: Network, fuel_bus: pd.Series) -> pd.Series:
    """Return that of a motor at a power bus, and of a turbine elsewhere."""
    return frames.is_electric(n, fuel_bus).map({True: ELECTRIC_DRIVE, False: TURBINE})


def with_suitable_drive(n: Network, kind: str, changes: pd.DataFrame) -> pd.DataFrame:
    """Return the `changes` so that a default drive becomes that of its new `fuel_bus`."""
    if "fuel_bus" not in changes or "drive_efficiency" in changes:
        return changes
    old = frames.static(n, kind).loc[changes.index]
    is_default = old.drive_efficiency == default_drive_efficiency(n, old.fuel_bus)
    suitable = default_drive_efficiency(n, changes.fuel_bus)
    return changes.assign(drive_efficiency=suitable.where(is_default, old.drive_efficiency))
