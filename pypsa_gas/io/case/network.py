"""From a case's tables to a network."""

from __future__ import annotations

import datetime
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_gas.components.editing import edit
from pypsa_gas.errors import GasError
from pypsa_gas.files.limits import MAX_SIZE, check_max_size
from pypsa_gas.files.text import normalise_name
from pypsa_gas.io.case.files import Elements, Files
from pypsa_gas.io.case.profiles import Profiles
from pypsa_gas.io.reading import add_carrier, add_sheddable_loads, record_notes
from pypsa_gas.patches import quiet_pypsa

# These constants are in the authors' code, and not in the files.
SPEED_OF_SOUND = 350.0  # m/s
GAS_SHEDDING_COST = 36_000.0  # for 1 kg/s during an hour
POWER_SHEDDING_COST = 1_000.0  # per MWh
# The files count gas in kg/s, so no cost or pressure depends on this choice.
HEATING_VALUE = 50.0  # MJ/kg

BAR_PER_MPA = 10.0
_POWER_FILES = ("buses_EL", "lines", "dispatchablegenerators", "windgenerators", "electricity_load")


def read_case(
    folder: str | os.PathLike[str],
    step: str | datetime.timedelta = "15min",
    *,
    max_size: float = MAX_SIZE,
    encoding: str | None = None,
) -> Network:
    """Read a case folder in the format of Raheli, Werner and Kazempour (2025).

    Gas is converted to MW at 50 MJ/kg, and every load can be shed. Ramp limits and
    `Compression_cost` are not read, as in the authors' model. Rows and files that are left out
    are logged, and kept in `n.meta["pypsa_gas"]["case"]["notes"]`.

    Args:
        folder: Holds `gas/` and `power/`, or the gas files alone.
        step: The length of a snapshot, such as "15min" or "1h". Profiles are averaged over it.
        max_size: The most MB that one file may hold.
        encoding: That of the files, such as `"cp1250"`. By default Unicode or
            Windows-1252 is detected.

    Returns:
        The network, with elements named by kind and number, such as "gas 4" and "pipe 1".

    Raises:
        GasError: A file, column or value is missing or wrong, or a file is too large.
    """
    check_max_size(max_size)
    files = Files(Path(folder).expanduser(), max_size, encoding)
    with quiet_pypsa():
        n = _build(files, step)
    files.note_unread()
    record_notes(n, "case", n.name, files.notes)
    return n


def _build(files: Files, step: str | datetime.timedelta) -> Network:
    """Return the network of a case, with its power system if it has one."""
    nodes, loads = files.elements("gas_nodes", "gas"), files.elements("gas_load", "gas load")
    profiles = Profiles(files, step, loads)
    n = Network(name=files.folder.resolve().name)
    n.set_snapshots(profiles.snapshots)
    n.snapshot_weightings = n.snapshot_weightings * (profiles.seconds / 3600)

    edit.add(n, "Fluid", "gas", speed_of_sound=SPEED_OF_SOUND, heating_value=HEATING_VALUE)
    _add_nodes(n, nodes)
    _add_pipes(n, files.elements("gas_pipes", "pipe"), nodes)
    _add_compressors(n, files.elements("gas_compressors", "compressor", optional=True), nodes)
    _add_supplies(n, files.elements("gas_supply", "supply"), nodes)
    demand = profiles.of(loads, "Profile", "gas_profile") * loads.not_negative("Load_kg_s")
    cost = GAS_SHEDDING_COST / HEATING_VALUE
    add_sheddable_loads(
        n, demand * HEATING_VALUE, loads.referenced_names("Node", nodes), "gas", cost
    )
    if any(stem in files for stem in _POWER_FILES):
        _add_power_system(n, files, profiles, nodes)
    return n


def _add_gas(n: Network, kind: str, elements: Elements, **attrs: Any) -> None:
    """Add gas elements, and name their file in any error."""
    try:
        edit.add(n, kind, elements.names, **attrs)
    except GasError as error:
        raise GasError(f"{elements.table.path}: {error}") from None


def _add_nodes(n: Network, nodes: Elements) -> None:
    table = nodes.table
    if not len(nodes):
        raise GasError(f"{table.path} has no rows. Give one for each gas node.")
    low, high = nodes.limits("Pmin_MPa", "Pmax_MPa")
    table.refuse(high > 100, "Pmax_MPa", "Give MPa: 70 bar is 7 MPa, or 7,000,000 Pa.")
    kind = table.numbers("Node_Type", needed="Pslack_MPa" in table)
    table.refuse(~np.isin(np.nan_to_num(kind), [0, 1]), "Node_Type", "Give 1 (fixed) or 0 (free).")
    slack = table.numbers("Pslack_MPa", needed=(kind == 1) & (low < high))
    _add_gas(
        n,
        "Node",
        nodes,
        pressure_min=low * BAR_PER_MPA,
        pressure_max=high * BAR_PER_MPA,
        pressure_set=np.where(kind == 1, np.where(np.isnan(slack), low, slack), np.nan)
        * BAR_PER_MPA,
        x=table.numbers("x", needed=False),
        y=table.numbers("y", needed=False),
    )


def _add_pipes(n: Network, pipes: Elements, nodes: Elements) -> None:
    _add_gas(
        n,
        "Pipe",
        pipes,
        **pipes.ends("From_Node", "To_Node", nodes),
        length=pipes.positive("Length_m") / 1000,
        diameter=pipes.positive("Diameter_m"),
        friction=pipes.positive("friction"),
    )


def _add_compressors(n: Network, compressors: Elements, nodes: Elements) -> None:
    table = compressors.table
    has_fuel = "fuel_gas_consumption" in table or "fuel_gas_node" in table
    fuel = np.nan_to_num(compressors.not_negative("fuel_gas_consumption", has_fuel))
    low, high = compressors.limits("CR_Min", "CR_Max")
    _add_gas(
        n,
        "Compressor",
        compressors,
        **compressors.ends("From_Node", "To_Node", nodes),
        ratio_min=low,
        ratio_max=high,
        fuel_fraction=fuel,
        fuel_bus=compressors.referenced_names("fuel_gas_node", nodes, fuel > 0),
    )


def _add_supplies(n: Network, supplies: Elements, nodes: Elements) -> None:
    capacity, share = supplies.size("Smin_kg_s", "Smax_kg_s")
    _add(
        n,
        "Generator",
        supplies.names,
        bus=supplies.referenced_names("Node", nodes),
        carrier="gas",
        p_nom=capacity * HEATING_VALUE,
        p_min_pu=share,
        marginal_cost=supplies.table.numbers("C1_per_kgh") / HEATING_VALUE,
        marginal_cost_quadratic=supplies.not_negative("C2_per_kgh2") / HEATING_VALUE**2,
    )


def _add_power_system(n: Network, files: Files, profiles: Profiles, nodes: Elements) -> None:
    buses = files.elements("buses_EL", "bus")
    add_carrier(n, "AC", "#555555")
    slack = buses.table.numbers("Slack", needed=False) == 1
    _add(n, "Bus", buses.names, carrier="AC", control=np.where(slack, "Slack", "PQ"))

    lines = files.elements("lines", "line", optional=len(buses) == 1)
    # PyPSA's per-unit base is 1 MVA. It warns of a resistance of 0, which DC flow does not use.
    x = lines.positive("X_pu") / (files.parameter("el_params", "S_base_MVA") or 100.0)
    ends, capacity = lines.ends("Start", "Stop", buses), lines.not_negative("Capacity_MW")
    _add(n, "Line", lines.names, **ends, carrier="AC", x=x, r=x * 1e-6, s_nom=capacity)

    _add_plants(n, files.elements("dispatchablegenerators", "plant"), buses, nodes)
    wind = files.elements("windgenerators", "wind", optional="wind_profile" not in files)
    add_carrier(n, "wind", "#009E73")
    _add(
        n,
        "Generator",
        wind.names,
        bus=wind.referenced_names("EL_node", buses),
        carrier="wind",
        p_nom=wind.not_negative("Pmax_MW"),
        p_max_pu=profiles.of(wind, "profile_type", "wind_profile"),
    )
    loads = files.elements("electricity_load", "load")
    demand = profiles.of(loads, "Profile", "electricity_profile") * loads.not_negative("Load_MW")
    add_sheddable_loads(
        n, demand, loads.referenced_names("EL_Node", buses), "AC", POWER_SHEDDING_COST
    )


def _add_plants(n: Network, plants: Elements, buses: Elements, nodes: Elements) -> None:
    """Add gas-fired plants as Links, and the others as Generators."""
    kind = np.array([normalise_name(cell) for cell in plants.table.text("Type")], dtype=object)
    fired, other = kind == "ngfpp", kind == "nonngfpp"
    plants.table.refuse(~(fired | other), "Type", "Give 'NGFPP' or 'non-NGFPP'.")
    bus = plants.referenced_names("EL_node", buses)
    capacity, share = plants.size("Pmin_MW", "Pmax_MW")
    add_carrier(n, "thermal", "#8C6D31")
    _add(
        n,
        "Generator",
        plants.names[other],
        bus=bus[other],
        carrier="thermal",
        p_nom=capacity[other],
        p_min_pu=share[other],
        marginal_cost=plants.table.numbers("C1_per_MWh", other)[other],
        marginal_cost_quadratic=plants.not_negative("C2_per_MWh2", other)[other],
    )
    heat_rate = plants.positive("Conversion_kg_sMW", fired)[fired] * HEATING_VALUE
    add_carrier(n, "gas plant", "#E69F00")
    _add(
        n,
        "Link",
        plants.names[fired],
        bus0=plants.referenced_names("NG_node", nodes, fired)[fired],
        bus1=bus[fired],
        carrier="gas plant",
        p_nom=capacity[fired] * heat_rate,
        p_min_pu=share[fired],
        efficiency=1 / heat_rate,
    )


def _add(n: Network, component: str, names: pd.Index, **attrs: Any) -> None:
    if len(names):
        n.add(component, names, **attrs)
