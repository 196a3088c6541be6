"""Refusing bad storage, and bad inputs on its Stores."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pypsa_gas.components.arrays.fluids import is_liquid, refuse_beyond_range
from pypsa_gas.components.editing.inputs import Elements
from pypsa_gas.components.stored import frames
from pypsa_gas.errors import GasError, suggest
from pypsa_gas.features.storages.arrays import SIDES, fluids_at
from pypsa_gas.features.storages.curves import lines
from pypsa_gas.physics.fluids import preset

if TYPE_CHECKING:
    from pypsa import Network


def check_storage(n: Network, elements: Elements) -> None:
    static, refuse = elements.static, elements.refuse
    carriers = frames.first_scenario(n.components["Bus"].static).carrier
    if (unknown := ~static.bus.isin(carriers.index)).any():
        refuse(
            unknown,
            f"No such bus. {suggest(static.bus[unknown].iloc[0], frames.names(n, 'Node'))}",
            "bus",
        )
    fluid = static.bus.map(carriers)
    is_gas = fluid.isin(frames.names(n, "Fluid")) | fluid.map(lambda name: bool(preset(name)))
    refuse(~is_gas, "That bus holds no gas. Name a gas node.", "bus")
    has_pressures, ends = static.pressure_max.notna(), ("pressure_min", "pressure_max")
    refuse(static.pressure_min.notna() != has_pressures, "Give both, or neither.", *ends)
    refuse(
        static.pressure_min == static.pressure_max, "Keep pressure_min below pressure_max.", *ends
    )
    for name in ("pressure_min", "feed_pressure"):
        refuse(static[name] < 1, "Give 1 bar absolute or more.", name)
    remedy = "That needs its pressures too. Give pressure_min and pressure_max."
    refuse(np.isfinite(static.pressure_rate_max) & ~has_pressures, remedy, "pressure_rate_max")
    refuse(static.feed_pressure.notna() & ~has_pressures, remedy, "feed_pressure")
    refuse(
        static.co2_intensity > 2,
        "Give tonnes for each MWh: natural gas has 0.198.",
        "co2_intensity",
    )
    for side in SIDES:
        curve = static[f"{side}_curve"]
        for text in curve.unique():
            try:
                lines(text)
            except ValueError as error:
                refuse(curve == text, str(error), curve.name)
        has_rate = np.isfinite(static[f"{side}_max"]) | (static[f"{side}_hours"] > 0)
        remedy = f"Those are shares of the greatest rate. Give {side}_max or {side}_hours."
        refuse((curve != "") & ~has_rate, remedy, curve.name)


def check_stores(n: Network, elements: Elements) -> None:
    """Check what storage takes from its Store and its fluid."""
    static, refuse = elements.static, elements.refuse
    stores = n.components["Store"].static.loc[static.index]
    refuse(static.drive_efficiency.isna(), "Give it.", "drive_efficiency")
    unknown = (static.co2_bus != "") & static.co2_intensity.isna()
    refuse(unknown, "Give the tonnes for each MWh of its fuel.", "co2_intensity")
    has_pressures, extendable = static.pressure_max.notna(), stores.e_nom_extendable.astype(bool)
    has_fill = has_pressures.copy()
    for side in SIDES:
        has_curve = static[f"{side}_curve"] != ""
        has_fill |= has_curve | (static[f"{side}_hours"] > 0)
        refuse(
            has_curve & np.isfinite(static[f"{side}_max"]) & extendable & (stores.e_nom == 0),
            f"It is extendable, so give the e_nom that this is for, or give {side}_hours instead.",
            f"{side}_max",
        )
    wrong = {
        "e_nom": (
            ~extendable & ((stores.e_nom < 0) | (has_fill & np.isinf(stores.e_nom))),
            "Give a finite number of MWh, 0 or more.",
        ),
        "e_min_pu": (stores.e_min_pu < 0, "Give 0 or more: its e_nom is its working gas."),
        "e_max_pu": (has_fill & (stores.e_max_pu > 1), "Give at most 1, which is full."),
        "sign": (stores.sign != 1, "Leave it at 1."),
    }
    for attribute, (where, remedy) in wrong.items():
        for name in stores.index[where]:
            raise GasError(
                f"Storage {name!r}: {attribute} is {stores[attribute][name]:g}. {remedy}"
            )
    caverns = static[has_pressures]
    fluids = fluids_at(n, caverns.bus)
    remedy = "Dense CO2 does not fill a cavern by its pressure. Leave the pressures out."
    refuse(static.index.isin(caverns.index[is_liquid(fluids)]), remedy, "pressure_max")
    places = caverns.index.get_level_values(-1).map("Storage {!r}".format)
    refuse_beyond_range(
        fluids.assign(temperature=caverns.temperature.to_numpy()),
        caverns.pressure_max.to_numpy(),
        places,
    )
