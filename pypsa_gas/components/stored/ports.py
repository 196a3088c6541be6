"""The further ports of Links: flat rates of compression energy, and the CO2 of burnt gas."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.columns import drop_series, set_columns
from pypsa_gas.patches import quiet_pypsa
from pypsa_gas.physics.fluids import PRESET_ALIASES

if TYPE_CHECKING:
    from pypsa import Network

NATURAL_GAS_CO2 = 0.198  # t per MWh, as in PyPSA-Eur


def further_ports(n: Network, links: pd.Index) -> pd.DataFrame:
    """Return a row for each `port` from 2 on at which a `link` has a `bus`.

    It has the `mean` of its efficiency over time, and the `least` and the `most`.
    """
    static, timeline = frames.first_scenario(n.components["Link"].static), Timeline.of(n)
    buses = frames.plain(n.components["Bus"].static.index)
    found: list[tuple[object, ...]] = []
    for port in _numbers(static):
        bus = static[f"bus{port}"][links].loc[lambda bus: bus.isin(buses)]
        gain = timeline.of_component(n, "Link", f"efficiency{port}", bus.index).to_numpy()
        found += zip(
            bus.index, [port] * len(bus), bus, gain.mean(0), gain.min(0), gain.max(0), strict=True
        )
    columns = {"link": object, "port": int, "bus": object}
    columns |= dict.fromkeys(("mean", "least", "most"), float)
    return pd.DataFrame(found, columns=list(columns)).astype(columns)


def _numbers(links: pd.DataFrame) -> list[int]:
    ports = links.columns[links.columns.str.fullmatch(r"bus([2-9]|\d\d+)")]
    return sorted(int(column.removeprefix("bus")) for column in ports)


def fuel_ports(n: Network, links: pd.Index) -> pd.DataFrame:
    """Return the further ports at which these Links draw power, or gas to burn."""
    ports, carrier = further_ports(n, links), _carriers(n)
    sources = frames.first_scenario(n.components["Link"].static).bus0[links]
    fuels = {*sources.map(carrier), *frames.names(n, "Fluid"), "gas"}
    burns = ports.bus.map(carrier).isin(fuels) & (ports.least < 0)
    return ports[(ports.most <= 0) & (frames.is_electric(n, ports.bus) | burns)]


def open_ports(n: Network, buses: pd.Series) -> pd.Series:
    """Give each Link a port with an efficiency of 0 at its bus, and return the ports' numbers."""
    numbers, port = pd.Series(0, buses.index), 1
    while (numbers == 0).any():
        port += 1
        if f"bus{port}" not in n.components["Link"].static:
            with quiet_pypsa():
                n.add("Link", [], **{f"bus{port}": "", f"efficiency{port}": 1.0})
        taken = frames.first_scenario(n.components["Link"].static)[f"bus{port}"][buses.index]
        links = buses.index[(numbers == 0) & (taken.fillna("") == "")]
        drop_series(n, "Link", f"efficiency{port}", links)
        values = {f"bus{port}": buses[links], f"efficiency{port}": 0.0}
        set_columns(n, "Link", pd.DataFrame(values, index=links))
        numbers[links] = port
    return numbers


def co2_bus(n: Network, fuel_buses: pd.Series) -> pd.Series:
    """Return where the model's other burners of the gas at each bus send their CO2, or ""."""
    burners, carrier = _burners(n), _carriers(n)
    # What a plant captures goes to a bus for storage, and a turbine captures nothing.
    stored = burners.co2_bus.map(carrier).str.contains("stored|sequest|captur", case=False)
    burners = burners[~stored.to_numpy(dtype=bool)]

    def commonest(by: pd.Series) -> pd.Series:
        return burners.co2_bus.groupby(by).agg(lambda buses: buses.value_counts().idxmax())

    nearby = fuel_buses.map(commonest(burners.fuel_bus)).astype(object)
    anywhere = fuel_buses.map(carrier).map(commonest(burners.fuel_bus.map(carrier)))
    return nearby.where(nearby.notna(), anywhere.astype(object)).fillna("")


def co2_intensity(n: Network, fuel_buses: pd.Series) -> pd.Series:
    """Return the tonnes of CO2 in each MWh from these buses, or NaN if nothing tells.

    That is what the model's other burners make of it, else what its Carrier says.
    """
    burners, carrier = _burners(n), _carriers(n)
    fuel = fuel_buses.map(carrier)
    each = burners.groupby(["burner", "fuel_bus"], as_index=False).intensity.sum()
    burnt = fuel.map(each.intensity.groupby(each.fuel_bus.map(carrier)).median())
    stated = fuel.map(frames.first_scenario(n.components["Carrier"].static).co2_emissions)
    preset = fuel.astype(str).str.lower().map(PRESET_ALIASES).map({"gas": NATURAL_GAS_CO2, "H2": 0})
    known = burnt.astype(float).fillna(stated.where(stated > 0)).fillna(preset.astype(float))
    return known.mask(frames.is_electric(n, fuel_buses), 0.0).astype(float)


def _carriers(n: Network) -> pd.Series:
    return frames.first_scenario(n.components["Bus"].static).carrier.astype(str)


def _burners(n: Network) -> pd.DataFrame:
    """Return a row for each `co2_bus` that a `burner` feeds while it draws at its `fuel_bus`."""
    carrier = _carriers(n)
    emissions = carrier.map(frames.first_scenario(n.components["Carrier"].static).co2_emissions)
    holds_co2 = carrier.str.contains("co2|carbon", case=False) | (emissions < 0)
    clean = frames.is_electric(n, carrier.index.to_series()) | holds_co2
    clean |= carrier.str.lower().map(PRESET_ALIASES) == "H2"
    found: list[tuple[object, ...]] = []
    for component, factor in (("Link", "efficiency"), ("Process", "rate")):
        static = frames.first_scenario(n.components[component].static)
        static = static[static.bus0.isin(carrier.index[~clean])]
        drawn = -static.rate0 if component == "Process" else pd.Series(1.0, static.index)
        for port in [1, *_numbers(static)]:
            name = "efficiency" if (factor, port) == ("efficiency", 1) else f"{factor}{port}"
            own = static[static[f"bus{port}"].isin(carrier.index[holds_co2]) & (drawn > 0)]
            made = (
                Timeline.of(n).of_component(n, component, name, own.index).mean() / drawn[own.index]
            )
            found += zip(own.index, own.bus0, own[f"bus{port}"], made, strict=True)
    table = pd.DataFrame(
        found, columns=["burner", "fuel_bus", "co2_bus", "intensity"], dtype=object
    )
    table = table.astype({"intensity": np.float64})
    return table[table.intensity > 0]
