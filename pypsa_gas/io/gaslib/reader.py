"""`read_gaslib`: a GasLib network and its nominations as a PyPSA network."""

from __future__ import annotations

import logging
import numbers
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_gas.components.editing import edit
from pypsa_gas.components.stored.record import write_record
from pypsa_gas.errors import GasError, listed, require_number
from pypsa_gas.features.blends.gases import GROSS_HYDROCARBON
from pypsa_gas.io.gaslib import build, notes
from pypsa_gas.io.gaslib.archive import MAX_SIZE, Archive
from pypsa_gas.io.gaslib.combinations import read_combinations
from pypsa_gas.io.gaslib.maps import add_maps
from pypsa_gas.io.gaslib.nomination import (
    average_gas,
    empty_nomination,
    has_gross_values,
    read_nomination,
)
from pypsa_gas.io.gaslib.stations import drives_table, read_stations
from pypsa_gas.io.gaslib.topology import read_topology
from pypsa_gas.patches import quiet_pypsa

logger = logging.getLogger(__name__)


def read_gaslib(
    path: str | os.PathLike[str],
    scenario: str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | None = None,
    *,
    profile: pd.Series | Sequence[float] | None = None,
    ratio_max: float | None = None,
    heating_value: float | None = None,
    drives: bool | None = None,
    maps: bool | None = None,
    max_size: float = MAX_SIZE,
    encoding: str | None = None,
) -> Network:
    """Read a GasLib network with a nomination.

    Entries become Generators and exits become Loads that can be shed, so a solve's `gas_shed_t`
    tells whether the nomination can be delivered. What is assumed or left out is logged once,
    and kept in `n.meta["pypsa_gas"]["gaslib"]`.

    Args:
        path: A `.zip`, a folder, or a `.net` file with its nominations beside it.
        scenario: A name from `gaslib_scenarios`, or the path of a `.scn` file inside or outside
            the archive; a file on disk comes first. By default the one named like the network,
            or else the first. A list gives one snapshot of an hour for each.
        profile: Factors on the exits of one nomination, one for each snapshot. A Series brings
            its index; without a time index each step lasts an hour. Entries can supply their
            nomination at all times, times the profile's peak if that is above 1.
        ratio_max: The highest ratio of every compressor. By default only its own limits on inlet
            and outlet pressure hold.
        heating_value: The lower heating value in MJ/kg. By default GasLib's `calorificValue`,
            which is converted if it must be the gross value.
        drives: Whether to take each station's `power_max` and `drive_efficiency` from the `.cs`
            file. By default they are taken if there is one, and otherwise each station gets a
            turbine. False gives ideal stations, which burn no fuel and have no limit on power.
        maps: Whether each station also gets its `envelope` and `fuel_no_load` from that file, and
            the switches get their allowed `combinations` from a `.cdf`. By default as `drives`.
        max_size: The most MB that an archive may hold unpacked. One file may hold a tenth.
        encoding: That of the files, such as `"cp1252"`, in place of the one that they declare.

    Returns:
        The network, with GasLib's names.

    Raises:
        GasError: A file is missing, broken or too large, or an argument is wrong.
    """
    wanted = _as_list(scenario)
    factors = None if profile is None else _as_profile(profile, wanted)
    if ratio_max is not None and not (
        isinstance(ratio_max, numbers.Real) and 1 <= ratio_max < np.inf
    ):
        raise GasError(f"ratio_max is {ratio_max!r}. Give a finite number of 1 or more.")
    if heating_value is not None:
        require_number("heating_value", heating_value, "MJ/kg above 0, such as 46")
    if maps and drives is False:
        raise GasError("maps is True, but the machines need their drives. Leave out drives.")
    with Archive(path, max_size, encoding) as archive:
        is_ideal = drives is False
        drives = bool(maps or archive.beside_the_network(".cs")) if drives is None else drives
        maps = drives if maps is None else maps
        net, files = archive.net, archive.choose(wanted)
        topology = read_topology(archive.parse(net, "network"))
        roots = (archive.parse(file, "boundaryValue") for file in files)
        nominations = [read_nomination(root, topology) for root in roots]
        on_drives: list[str] = []
        stations = {}
        if drives and (table := topology.arcs.get("Compressor")) is not None:
            stations = read_stations(archive, table.index, maps, on_drives)
            topology.arcs["Compressor"] = table.join(drives_table(stations, table.index, on_drives))
        if is_ideal and "Compressor" in topology.arcs:
            topology.arcs["Compressor"]["fuel_fraction"] = 0.0
        combinations = read_combinations(archive, topology, on_drives) if maps else {}
    if not files:
        if factors is not None:
            raise GasError(f"{path} has no nomination for profile to scale. Give scenario too.")
        nominations = [empty_nomination(topology, str(net))]

    n = Network(name=net.inner.stem)
    inflow = np.array([one.inflow for one in nominations])
    supply, demand = inflow.clip(min=0.0), (0.0 - inflow).clip(min=0.0)
    if factors is not None:
        _set_snapshots(n, factors.index)
        supply = np.repeat(supply * max(factors.max(), 1.0), len(factors), axis=0)
        demand = factors.to_numpy()[:, None] * demand
    elif np.ndim(scenario) > 0:  # type: ignore[arg-type]
        stems = pd.Index([file.inner.stem for file in files], dtype=object)
        _set_snapshots(n, stems if stems.is_unique else pd.Index(wanted, dtype=object))

    inflows = [pd.Series(row, index=topology.nodes.index) for row in inflow]
    gas = average_gas([one.gases for one in nominations], inflows)
    try:
        for name in gas.index[~(gas > 0)]:
            raise GasError(f"the sources' {name} is {gas[name]:g}. Give a number above 0.")
        is_gross = any(has_gross_values(one.gases) for one in nominations)
        per_volume = gas.calorificValue / (GROSS_HYDROCARBON if is_gross else 1.0)
        per_volume = heating_value * gas.normDensity if heating_value else per_volume
        with quiet_pypsa():
            with edit.in_bulk(n):
                build.add_fluid(n, gas, per_volume / gas.normDensity)
                build.add_grid(n, topology, nominations, gas.normDensity, ratio_max)
                if maps:
                    add_maps(n, stations, on_drives)
                for kind, of_kind in combinations.items():
                    edit.change(n, kind, list(of_kind), combinations=of_kind)
            fuel = build.max_fuel(n) / per_volume
            limited = build.add_boundary(n, topology.nodes, supply, demand, per_volume, fuel)
    except GasError as error:
        raise GasError(f"{net}: {error}") from None

    remarks = [
        *archive.notes,
        *notes.on_gas(topology, gas),
        notes.on_heating_value(gas, heating_value, is_gross),
        *notes.on_several_gases(nominations, inflows, gas),
        *(notes.on_nominations(nominations, limited) if files else ()),
        *notes.on_stations(topology, ratio_max, is_ideal, maps, fuel * per_volume),
        *on_drives,
        *notes.on_omissions(topology, nominations, archive.files, drives, maps),
    ]
    write_record(n, gaslib={"nominations": [str(f.inner) for f in files], "notes": remarks})
    logger.warning("Read %s.%s", net.inner.name, "".join(f"\n  {remark}" for remark in remarks))
    return n


def _as_list(scenario: Any) -> list[str] | None:
    """Return `scenario` as a list of names or paths."""
    if scenario is None:
        return None
    given = list(scenario) if pd.api.types.is_list_like(scenario) else [scenario]
    if not given or not all(isinstance(one, str | os.PathLike) for one in given):
        raise GasError(
            f"scenario is {scenario!r}. Give a name from gaslib_scenarios, a path, or a list."
        )
    return [os.fspath(one) for one in given]


def _as_profile(profile: Any, wanted: list[str] | None) -> pd.Series:
    """Return `profile` as a checked Series of factors."""
    if wanted and len(wanted) > 1:
        raise GasError("profile scales one nomination, but scenario lists several. Drop one.")
    try:
        factors = pd.Series(profile, dtype=float) if np.ndim(profile) == 1 else None
    except (TypeError, ValueError):
        factors = None
    if factors is None or factors.empty:
        raise GasError("profile is no row of numbers. Give one factor for each snapshot.")
    for step, factor in factors[~(np.isfinite(factors) & (factors >= 0))].items():
        raise GasError(f"profile is {factor:g} at {step}. Give a finite factor of 0 or more.")
    return factors


def _set_snapshots(n: Network, index: pd.Index) -> None:
    """Set the snapshots, weighted by the time to the next one, or else by an hour."""
    if index.has_duplicates:
        raise GasError(f"Snapshot {listed(index[index.duplicated()])} is given twice. Drop one.")
    hours = np.ones(len(index))
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) and len(index) > 1:
        gaps = ((index[1:] - index[:-1]) / pd.Timedelta(hours=1)).to_numpy()
        if not (gaps > 0).all():
            raise GasError("profile's times are not in order. Sort it.")
        hours = np.append(gaps, gaps[-1])
    if getattr(index, "tz", None) is not None:
        raise GasError("profile has a time zone, which PyPSA refuses. Use .tz_convert(None).")
    n.set_snapshots(index)
    n.snapshot_weightings = n.snapshot_weightings.mul(hours, axis=0)
