"""Refusing bad corridors, and bad inputs on their Links."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pypsa_gas.components.arrays.fluids import refuse_beyond_range
from pypsa_gas.components.editing.inputs import Elements
from pypsa_gas.components.stored import frames
from pypsa_gas.errors import GasError
from pypsa_gas.features.corridors.arrays import UNBUILT, carries_liquid, fluids_of
from pypsa_gas.features.pipes.checks import check_pipe
from pypsa_gas.physics.fluids import LIQUID_PRESSURES

if TYPE_CHECKING:
    from pypsa import Network

# PyPSA applies these to one flow, and a corridor has another at each end.
_NOT_FOR_CORRIDORS = {
    "committable": "Set it to False, and give outages as p_min_pu and p_max_pu.",
    "maintainable": "Set it to False, and give outages as p_min_pu and p_max_pu.",
    "delay": "Set it to 0: linepack is what delays the gas.",
}


def check_corridor(n: Network, elements: Elements) -> None:
    check_pipe(elements)
    corridors = elements.static
    elements.refuse(
        (corridors.pressure_min < 1).to_numpy(),
        "A station cannot compress from a vacuum: give 1 bar absolute or more.",
        "pressure_min",
    )
    elements.refuse(
        (corridors.feed_pressure < 1).to_numpy(), "Give 1 bar absolute or more.", "feed_pressure"
    )
    elements.refuse(
        (corridors.co2_intensity > 2).to_numpy(),
        "Give tonnes for each MWh: natural gas has 0.198.",
        "co2_intensity",
    )
    elements.refuse(
        (corridors.pressure_min == corridors.pressure_max).to_numpy(),
        "Gas flows only with a fall in pressure: keep pressure_min below pressure_max.",
        "pressure_min",
        "pressure_max",
    )
    liquid, (least, most) = carries_liquid(n, corridors), LIQUID_PRESSURES
    for name in ("pressure_min", "pressure_max", "feed_pressure"):
        outside = (corridors[name] < least) | (corridors[name] > most)
        remedy = f"Dense CO2 is safely a liquid from {least:g} to {most:g} bar. Keep it there."
        elements.refuse(liquid & outside.to_numpy(), remedy, name)
    remedy = "Pumps for CO2 need power. Give a power bus as fuel_bus."
    burns_co2 = carries_liquid(n, corridors.assign(bus0=corridors.fuel_bus))
    elements.refuse(burns_co2, remedy, "fuel_bus")
    of_gas = corridors[~liquid]
    places = of_gas.index.get_level_values(-1).map("Corridor {!r}".format)
    refuse_beyond_range(fluids_of(n, of_gas), of_gas.pressure_max.to_numpy(), places)


def check_corridor_links(n: Network, corridors: Elements) -> None:
    """Check what a corridor takes from its Link and its twin, which PyPSA's tables hold."""
    links, static = frames.first_scenario(n.components["Link"].static), corridors.static
    for name in ("rating", "drive_efficiency"):
        corridors.refuse(static[name].isna().to_numpy(), "Give it.", name)
    unknown = ((static.co2_bus != "") & static.co2_intensity.isna()).to_numpy()
    corridors.refuse(unknown, "Give the tonnes for each MWh of its fuel.", "co2_intensity")
    has_twin = (static.twin != "").to_numpy()
    twins = links.drop(frames.plain(frames.labels(n, "Link"))).reindex(static.twin)
    opposite = (twins[["bus1", "bus0"]].to_numpy() == static[["bus0", "bus1"]].to_numpy()).all(1)
    remedy = "Name a plain Link from its bus1 to its bus0, or set twin=''."
    corridors.refuse(has_twin & ~opposite, remedy, "twin")
    shared = static.twin.isin(frames.twins(n)[frames.twins(n).duplicated()]).to_numpy()
    corridors.refuse(shared, "Another corridor has that twin. Give each its own.", "twin")

    links = links.loc[frames.names(n, "Corridor").append(frames.twins(n))]
    fixed = ~links.p_nom_extendable.astype(bool)
    wrong = {"p_nom": fixed & ~links.p_nom.between(-UNBUILT, np.inf, inclusive="left")}
    wrong |= {name: links[name].astype(bool) for name in _NOT_FOR_CORRIDORS if name in links}
    for attribute, where in wrong.items():
        for name in links.index[where]:
            remedy = _NOT_FOR_CORRIDORS.get(attribute, "Give a finite number of MW, 0 or more.")
            raise GasError(f"Corridor {name!r}: {attribute} is {links[attribute][name]}. {remedy}")
