"""The ports of PyPSA's components: what each brings, flat rates of compression, and CO2."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.columns import drop_series, set_columns
from pypsa_gas.features.plants.links import with_curves
from pypsa_gas.patches import quiet_pypsa
from pypsa_gas.physics.fluids import PRESET_ALIASES

if TYPE_CHECKING:
    from pypsa import Network

NATURAL_GAS_CO2 = 0.198  # t per MWh, as in PyPSA-Eur


def gain_attribute(component: str, port: str) -> str | None:
    """Return the attribute that multiplies `p` at a port such as "bus2". A Link's bus0 has none."""
    number = port.removeprefix("bus")
    if component == "Link":
        return None if number == "0" else "efficiency" + number * (number != "1")
    return "rate" + number if component == "Process" else "sign"


def port_gain(
    n: Network, timeline: Timeline, component: str, port: str, names: pd.Index
) -> np.ndarray:
    """Return the MW that enter the bus at a port for each MW of `p`, as steps by `names`."""
    if (attribute := gain_attribute(component, port)) is None:
        return np.full((len(timeline), len(names)), -1.0)
    return timeline.of_component(n, component, attribute, names).to_numpy()


def port_directions(
    n: Network, timeline: Timeline, component: str, port: str, names: pd.Index
) -> tuple[np.ndarray, np.ndarray]:
    """Return where each can feed the bus at a port, and where it can draw on it."""
    limits = (timeline.of_component(n, component, a, names) for a in ("p_min_pu", "p_max_pu"))
    ends = port_gain(n, timeline, component, port, names) * np.array(list(limits))
    return ends.max(axis=0) > 0, ends.min(axis=0) < 0


def ports_at(n: Network, timeline: Timeline, buses: pd.Index) -> pd.DataFrame:
    """Return a row for each `port` that the user's Links and Processes have at these buses.

    It says whether the port `feeds` its `bus` or `draws` on it, or does `both` in one step, and
    whether it is `delayed` or `curved`. The index is the `component` and the `name` together.
    """
    flags = ["feeds", "draws", "both", "delayed", "curved"]
    found: list[tuple[object, ...]] = []
    for component in ("Link", "Process"):
        static = frames.users_own(n, component)
        for port in static.filter(regex=r"^bus\d+$"):
            if (own := static[static[port].isin(buses)]).empty:
                continue
            feeds, draws = port_directions(n, timeline, component, port, own.index)
            attribute = gain_attribute(component, port) or ""
            delay = re.sub("efficiency|rate", "delay", attribute)
            values = (
                *(where.any(axis=0) for where in (feeds, draws, feeds & draws)),
                own.reindex(columns=[delay]).iloc[:, 0] > 0,
                own.index.isin(with_curves(n, component, attribute)),
            )
            found += [
                (component, port, *row) for row in zip(own.index, own[port], *values, strict=True)
            ]
    table = pd.DataFrame(found, columns=["component", "port", "name", "bus", *flags], dtype=object)
    index = pd.Index(table.component + " " + table.name, dtype=object)
    return table.astype(dict.fromkeys(flags, bool)).set_axis(index)


def holds_co2(n: Network) -> pd.Series:
    """Return, by bus, whether it is one for CO2."""
    carrier = _carriers(n)
    emissions = carrier.map(frames.first_scenario(n.components["Carrier"].static).co2_emissions)
    return carrier.str.contains("co2|carbon", case=False) | (emissions < 0)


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


def power_bus_beside(n: Network, buses: pd.Series) -> pd.Series:
    """Return the power bus at the same place as each of these buses, or NaN.

    That is the one which its `location` names, or else the one at which a pipeline from it draws.
    """
    links = frames.first_scenario(n.components["Link"].static)
    location = buses.map(frames.first_scenario(n.components["Bus"].static).location).astype(object)
    is_bus = location.isin(frames.plain(n.components["Bus"].static.index))
    ports = fuel_ports(
        n,
        links.index[
            links.bus0.isin(buses) & links.carrier.astype(str).str.contains("pipe", case=False)
        ],
    )
    ports = ports[frames.is_electric(n, ports.bus)]
    of_pipelines = buses.map(ports.bus.groupby(ports.link.map(links.bus0)).first()).astype(object)
    return location.where(is_bus & frames.is_electric(n, location), of_pipelines)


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
    carrier, for_co2 = _carriers(n), holds_co2(n)
    clean = frames.is_electric(n, carrier.index.to_series()) | for_co2
    clean |= carrier.str.lower().map(PRESET_ALIASES) == "H2"
    found: list[tuple[object, ...]] = []
    for component in ("Link", "Process"):
        static = frames.first_scenario(n.components[component].static)
        static = static[static.bus0.isin(carrier.index[~clean])]
        drawn = -static.rate0 if component == "Process" else pd.Series(1.0, static.index)
        for port in (f"bus{number}" for number in (1, *_numbers(static))):
            own = static[static[port].isin(carrier.index[for_co2]) & (drawn > 0)]
            made = port_gain(n, Timeline.of(n), component, port, own.index).mean(axis=0)
            found += zip(own.index, own.bus0, own[port], made / drawn[own.index], strict=True)
    table = pd.DataFrame(
        found, columns=["burner", "fuel_bus", "co2_bus", "intensity"], dtype=object
    )
    table = table.astype({"intensity": np.float64})
    return table[table.intensity > 0]
