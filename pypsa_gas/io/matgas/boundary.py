"""Receipts, deliveries and transfers as Generators and Loads."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components.stored.shedding import SHEDDING
from pypsa_gas.errors import listed
from pypsa_gas.io.matgas.tables import Elements, Units
from pypsa_gas.io.reading import add_carrier
from pypsa_gas.physics.energy import Energy

if TYPE_CHECKING:
    from pypsa import Network

# Without prices in the file, demand is shed only if it cannot be served.
SUPPLY_COST, SHEDDING_COST = 1.0, 1000.0  # per MWh


def add_boundary(
    n: Network, tables: dict[str, Elements], units: Units, priced: bool, notes: list[str]
) -> None:
    """Add a Generator for each supply, and a Load for each demand with its shedding."""
    fluid = n.gas.fluids.iloc[0]
    energy = Energy(fluid.heating_value)
    parts = [
        _withdrawals(tables[kind], tables["junction"], units, energy)
        for kind in ("receipt", "delivery", "transfer")
    ]
    points = pd.concat([part for part in parts if len(part)] or parts[:1])
    if not priced:
        points = points.assign(offer=0.0, bid=0.0)
        notes.append(
            "The cost is that of the candidates alone, as in GasModels: gas is free, and so is "
            "leaving a dispatchable delivery unserved."
        )
    supplies = points[points.is_receipt | (points.withdrawal_min < 0)]
    demands = points[
        ~points.is_receipt & (points.withdrawal_max > 0) | ~points.index.isin(supplies.index)
    ]
    notes.extend(_boundary_notes(points, supplies, demands, energy))

    size = (0.0 - supplies.withdrawal_min).clip(lower=0.0)
    n.add(
        "Generator",
        supplies.index,
        bus=supplies.bus,
        carrier=fluid.name,
        active=supplies.active,
        p_nom=size,
        p_min_pu=((0.0 - supplies.withdrawal_max).clip(lower=0.0) / size).fillna(0.0),
        marginal_cost=supplies.offer.fillna(SUPPLY_COST),
    )
    n.add(
        "Load",
        demands.index,
        bus=demands.bus,
        carrier=fluid.name,
        active=demands.active,
        p_set=demands.withdrawal_max,
    )
    flexible = demands[demands.withdrawal_max > demands.withdrawal_min.clip(lower=0.0)]
    flexible = flexible.set_axis(flexible.index + " shedding")
    if len(flexible):
        weight = (flexible.priority / flexible.priority[flexible.priority > 0].min()).fillna(0.0)
        if flexible.priority.nunique() > 1:
            notes.append("Where there is no bid_price, shedding costs in proportion to priority.")
        add_carrier(n, SHEDDING, "#CC3311")
        n.add(
            "Generator",
            flexible.index,
            bus=flexible.bus,
            carrier=SHEDDING,
            active=flexible.active,
            p_nom=flexible.withdrawal_max - flexible.withdrawal_min.clip(lower=0.0),
            marginal_cost=flexible.bid.fillna(
                weight * np.fmax(SHEDDING_COST, 10 * supplies.offer.max())
            ),
        )


def _withdrawals(
    table: Elements, junctions: Elements, units: Units, energy: Energy
) -> pd.DataFrame:
    """Return the least and the most MW that each element withdraws, and its prices per MWh."""
    is_receipt = table.kind == "receipt"
    word = "injection" if is_receipt else "withdrawal"
    free = table.choice("is_dispatchable", (0, 1)) == 1
    flows = {side: table.numbers(f"{word}_{side}") for side in ("min", "max", "nominal")}
    for side, values in flows.items():
        used = free != (side == "nominal")
        table.table.refuse(used & np.isinf(values), f"{word}_{side}", "Give a finite flow.")
        if is_receipt:
            table.table.refuse(
                used & (values < 0), f"{word}_{side}", "Give 0 or more, or a transfer."
            )
    crossed = free & (flows["min"] > flows["max"])
    table.table.refuse(crossed, f"{word}_min", f"Keep it at or below {word}_max.")
    low, high = (
        energy.mw(np.where(free, flows[side], flows["nominal"]) * units.flow)
        for side in ("min", "max")
    )
    at = table.positions("junction_id", junctions)
    # Prices are per kg, and GasModels scales them inversely to the flows.
    per_mwh = energy.kg(1.0) / units.flow
    columns = {
        "bus": junctions.names[at],
        "active": table.active & junctions.active[at],
        "is_receipt": is_receipt,
        "withdrawal_min": -high if is_receipt else low,
        "withdrawal_max": -low if is_receipt else high,
        "offer": table.numbers("offer_price", np.nan) * per_mwh,
        "bid": table.numbers("bid_price", np.nan) * per_mwh,
        "priority": table.numbers("priority", 1.0),
    }
    return pd.DataFrame(columns, index=table.names)


def _boundary_notes(
    points: pd.DataFrame, supplies: pd.DataFrame, demands: pd.DataFrame, energy: Energy
) -> list[str]:
    """Return notes on assumed prices, and on supplies and demands that cannot balance."""
    notes, active = [], points[points.active]
    if supplies.offer.isna().any():
        notes.append(f"Gas without an offer_price costs {SUPPLY_COST:g} per MWh.")
    if (demands.bid.isna() & (demands.withdrawal_min < demands.withdrawal_max)).any():
        notes.append("A dispatchable delivery without a bid_price is served as far as possible.")
    if (
        gap := max(active.withdrawal_min.sum(), -active.withdrawal_max.sum())
    ) > 1e-9 * active.withdrawal_max.abs().sum():
        more = "leave than can enter" if active.withdrawal_min.sum() > 0 else "enter than can leave"
        notes.append(
            f"{energy.kg_per_s(gap):.4g} kg/s more must {more}, so there is no steady solution. "
            "Make a receipt or a delivery dispatchable."
        )
    if len(
        both := active[
            (active.withdrawal_min < 0) & (active.withdrawal_max > 0) & (active.bid > active.offer)
        ]
    ):
        notes.append(
            f"{listed(both.index)} bid more than they ask, so they may give and take at once: "
            "only the difference flows."
        )
    return notes
