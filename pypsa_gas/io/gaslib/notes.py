"""What the reader assumes, and what it leaves out."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

import pandas as pd

from pypsa_gas.errors import listed
from pypsa_gas.features.blends.gases import GROSS_HYDROCARBON
from pypsa_gas.io.gaslib.archive import File
from pypsa_gas.io.gaslib.build import SHEDDING_COST, SUPPLY_COST
from pypsa_gas.io.gaslib.nomination import Nomination, average_gas
from pypsa_gas.io.gaslib.topology import Topology

_OTHER_FILES = {".cs": "compressor maps and drives", ".cdf": "allowed switch combinations"}


def on_gas(topology: Topology, gas: pd.Series) -> Iterator[str]:
    """Yield a note on the gas properties that are used."""
    differ = len(topology.gases.drop_duplicates()) > 1
    yield (
        ("The sources' gases are mixed by nominated flow. " if differ else "")
        + f"normDensity ({gas.normDensity:.4f} kg/m³) turns volumes into mass, and molarMass "
        f"({gas.molarMass:.2f} kg/kmol) gives the density in the pipes, at "
        f"{gas.gasTemperature:.1f} K with Papay's compressibility."
    )


def on_heating_value(gas: pd.Series, given: float | None, is_gross: bool) -> str:
    """Return a note on the heating value that turns flows into MW."""
    own = gas.calorificValue / gas.normDensity
    stated = f"calorificValue ({gas.calorificValue:.2f} MJ/m³, or {own:.2f} MJ/kg)"
    lower = f"{own / GROSS_HYDROCARBON:.1f}"
    if given is not None:
        return f"heating_value ({given:g} MJ/kg) turns mass into MW, in place of {stated}."
    if is_gross:
        return (
            f"{stated} must be gross, since a source has more than methane's lower heating value. "
            f"The lower one, {lower} MJ/kg, turns mass into MW."
        )
    return (
        f"{stated} is taken as the lower heating value, and turns volumes into MW. GasLib does not "
        f"say which it is. If it is the gross one, give heating_value={lower}."
    )


def on_several_gases(
    nominations: list[Nomination], inflows: list[pd.Series], gas: pd.Series
) -> Iterator[str]:
    """Yield a note if the nominations' gases differ from their average."""
    if len(nominations) == 1:
        return
    each = pd.DataFrame(
        [average_gas([one.gases], [v]) for one, v in zip(nominations, inflows, strict=True)]
    )
    off = (each / gas - 1).abs().max()
    if len(off := off[off > 1e-6]):
        shares = ", ".join(f"{100 * share:.2g} % in {name}" for name, share in off.items())
        yield (
            f"All snapshots share one gas, the average over the {len(nominations)} nominations. "
            f"A single nomination's differs from it by up to {shares}."
        )


def on_nominations(nominations: list[Nomination], limited: pd.Index) -> Iterator[str]:
    """Yield notes on prices, imbalance, and flows that are chosen or limited."""
    yield (
        f"Entries supply up to their nomination at {SUPPLY_COST:g} per MWh, and exits can be "
        f"shed at {SHEDDING_COST:g}: no node's least flow is enforced."
    )
    shortfall = max((-one.inflow.sum() for one in nominations), key=abs)
    if abs(shortfall) > 1e-9 * max(abs(one.inflow).sum() for one in nominations):
        more, less = ("Exits", "entries") if shortfall > 0 else ("Entries", "exits")
        yield f"{more} exceed {less} by {abs(shortfall) * 3600:,.4g} m³/h."
    if ranges := sorted(set().union(*(one.ranges for one in nominations))):
        yield f"Of the flow ranges at {listed(ranges)}, entries take the top and exits the bottom."
    if unlisted := sorted(set().union(*(one.unlisted for one in nominations))):
        yield f"No flow is nominated at {listed(unlisted)}, so the network's flow limits hold."
    if capped := sorted(set().union(*(one.capped for one in nominations))):
        yield f"The innode limit of {listed(capped)} is above a pipe's pressureMax, which holds."
    if len(limited):
        yield f"The flow at {listed(limited)} is cut to the network's limit there."


def on_stations(
    topology: Topology, ratio_max: float | None, is_ideal: bool, maps: bool, max_fuel: float
) -> Iterator[str]:
    """Yield notes on what is assumed of valves, regulators and compressors."""
    arcs = topology.arcs
    if arcs.keys() & {"Valve", "Regulator", "Compressor"}:
        yield "The optimiser chooses the state of every valve, regulator and compressor."
    if "Compressor" in arcs and not maps:
        ratio = f"a ratio of {ratio_max:g}" if ratio_max else "any ratio within their pressures"
        fuel = " burn no fuel (drives), and" * is_ideal
        yield f"Compressors{fuel} reach {ratio} (ratio_max)."
    if max_fuel:
        yield f"For fuel, the entries may give {max_fuel:,.0f} MW beyond their nomination."
    lossy = [
        name
        for table in arcs.values()
        for name in table.index[table.filter(["drag", "fixed_loss"]).sum(axis=1) > 0]
    ]
    if lossy:
        yield f"Not modelled: drag or a compressor's fixed loss at the ports of {listed(lossy)}."


def on_omissions(
    topology: Topology, nominations: list[Nomination], files: list[File], drives: bool, maps: bool
) -> Iterator[str]:
    """Yield notes on missing coordinates, and on files and tags that are not modelled."""
    if not topology.geographic:
        yield "x and y are the file's drawing positions: it has no longitude or latitude."
    suffixes = {file.suffix for file in files} - {".cs" * drives, ".cdf" * maps}
    left_out = [f"{what} ({suffix})" for suffix, what in _OTHER_FILES.items() if suffix in suffixes]
    left_out += sorted(sum((one.unread for one in nominations), Counter(topology.unread)))
    if left_out:
        yield f"Not modelled: {', '.join(left_out)}."
