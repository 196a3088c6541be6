"""What the readers share: demand that may go unserved, and notes on what they assumed."""

from __future__ import annotations

import logging
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_gas.components.stored.record import write_record
from pypsa_gas.components.stored.shedding import SHEDDING

if TYPE_CHECKING:
    from pypsa import Network


def add_carrier(n: Network, name: str, color: str) -> None:
    """Add a Carrier unless the network has it."""
    if name not in n.c.carriers.static.index:
        n.add("Carrier", name, color=color)


def add_sheddable_loads(
    n: Network, demand: pd.DataFrame, buses: Any, carrier: str, cost: float
) -> None:
    """Add a Load for each column of `demand` (MW), and a Generator that can shed at most that."""
    if demand.empty:
        return
    n.add(
        "Load",
        demand.columns,
        bus=np.asarray(buses),
        carrier=carrier,
        p_set=static_if_constant(demand),
    )
    add_carrier(n, SHEDDING, "#CC3311")
    add_capped_generators(
        n, demand.add_suffix(" shedding"), buses, carrier=SHEDDING, marginal_cost=cost
    )


def add_capped_generators(n: Network, p_max: pd.DataFrame, buses: Any, **attrs: Any) -> None:
    """Add a Generator for each column, which gives between nothing and `p_max` (MW)."""
    p_max = p_max.clip(lower=0.0)
    peak = p_max.max()
    share = static_if_constant((p_max / peak).fillna(1.0))
    n.add("Generator", p_max.columns, bus=np.asarray(buses), p_nom=peak, p_max_pu=share, **attrs)


def static_if_constant(values: pd.DataFrame) -> pd.DataFrame | np.ndarray:
    """Return static values if nothing varies, so that they outlast a change of snapshots."""
    first = values.to_numpy()[0]
    return first if (values.to_numpy() == first).all() else values


def record_notes(n: Network, reader: str, source: object, notes: list[str]) -> None:
    """Log the notes once, and keep them in `n.meta["pypsa_gas"][reader]["notes"]`."""
    notes = list(dict.fromkeys(notes))
    write_record(n, **{reader: {"notes": notes}})
    if notes:
        lines = "".join(f"\n  {note}" for note in notes)
        logging.getLogger(f"pypsa_gas.io.{reader}").warning("Read %s.%s", source, lines)
