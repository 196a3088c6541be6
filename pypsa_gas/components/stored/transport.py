"""The Links and Stores through which gas elements enter PyPSA's nodal balance.

A pipe is a Link for the flow that leaves it, and a Store at `bus0` for its linepack. A
compressor that can be bypassed has a second Link, so that bypassed gas burns no fuel. Their
sizes follow from the physics, and are what a plain `n.optimize()` sees. A corridor's Link keeps
the user's size. It has a Store too, and a Generator of negative sign at each of its fuel buses.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.arcs import Arcs
from pypsa_gas.components.arrays.fluids import energy_of
from pypsa_gas.components.arrays.grid import Grid, build_grid
from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.attributes import (
    BYPASS,
    DRIVE,
    GIVEN,
    KIND_COLUMN,
    LINEPACK,
    SECOND_DRIVE,
)
from pypsa_gas.components.editing.checks import check_network
from pypsa_gas.components.modes import modes_of
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.columns import add_rows, drop_series, set_columns, set_series
from pypsa_gas.components.stored.companions import keeping_edits
from pypsa_gas.errors import GasError, listed
from pypsa_gas.features import all_features
from pypsa_gas.features.candidates.links import (
    MODULE,
    built,
    candidates,
    show_at_size,
    sized_as_built,
)
from pypsa_gas.features.compressors.drives import driven
from pypsa_gas.features.corridors.arrays import Corridors, pipes_built
from pypsa_gas.features.corridors.whole_pipes import follow_sizes
from pypsa_gas.features.pipes.planes import bounds_from_limits
from pypsa_gas.features.plants.links import follow_plants

if TYPE_CHECKING:
    from pypsa import Network

# Elements without resistance or flow limit get this many kg/s: several times the largest pipeline.
UNLIMITED_FLOW = 1e4

_COLOURS = {"pipe": "#0072B2", "linepack": "#56B4E9", "compressor": "#D55E00"}
_COLOURS |= {"corridor": "#009E73", "drive": "#D55E00", "injection": "#CC79A7"}


def link_carrier(fluid: pd.Series, kind: str) -> pd.Series:
    return fluid + (" short pipe" if kind == "ShortPipe" else f" {kind.lower()}")


def ensure_carriers(n: Network, carriers: pd.Series) -> None:
    known = frames.plain(n.components["Carrier"].static.index)
    new = pd.Index(carriers.unique(), name="name").difference(known)
    if len(new):
        colours = [_COLOURS.get(name.rsplit(" ", 1)[-1], "#999999") for name in new]
        add_rows(n, "Carrier", pd.DataFrame({"color": colours}, index=new))


def bypassed(grid: Grid) -> list[Arcs]:
    """Return, by kind, the switches that need a second Link for a mode without their drive."""
    return [
        arcs.where(mode.allowed.any(axis=0))
        for arcs in grid.switches.values()
        for mode in modes_of(arcs)
        if mode.link_suffix
    ]


def refresh_transport(n: Network, check: bool = False) -> None:
    """Bring the Links and Stores in line with the gas attributes.

    Without `check`, a network that is not valid as a whole is left for the solve to refuse.
    """
    try:
        if check or frames.has_elements(n):
            check_network(n)
    except GasError:
        if check:
            raise
        return
    if frames.has_elements(n):
        resize_transport(n)


def resize_transport(n: Network) -> None:
    """Bring the Links and Stores of an already checked network in line with the gas attributes."""
    follow_sizes(n)
    grid = build_grid(n, Timeline.of(n), math.inf, math.inf)
    stores = _linepack_stores(n, grid)
    if len(grid.corridors):
        stores = pd.concat([stores, _corridor_stores(n, grid)[~grid.corridors.temporary]])
    with keeping_edits(n):
        _keep_companions(n, "Store", "Linepack", stores)
    c = grid.corridors
    of_corridors = _drives(n, grid, c, DRIVE, "fuel_bus")[~c.temporary]
    of_compressors = _drives(n, grid, driven(grid), DRIVE, "fuel_bus")
    second = _drives(n, grid, c, SECOND_DRIVE, "second_fuel_bus")[~c.temporary & (c.fuel_buses > 1)]
    _keep_companions(n, "Generator", "Drive", pd.concat([of_corridors, of_compressors]))
    _keep_companions(n, "Generator", "SecondDrive", second)
    for kind, rows in (own for feature in all_features() for own in feature.meters(n, grid)):
        _keep_companions(n, "Generator", kind, rows.assign(p_nom=0.0, p_max_pu=0.0))
    bypasses = [_companions(n, arcs, BYPASS, ["bus0", "bus1"]) for arcs in bypassed(grid)]
    _keep_companions(n, "Link", "Bypass", pd.concat(bypasses))
    with sized_as_built(n):
        _size_links(n, grid)
    follow_plants(n)


def _companions(
    n: Network, owners: Arcs | Corridors, suffix: str, columns: list[str]
) -> pd.DataFrame:
    links = frames.first_scenario(n.components["Link"].static)
    rows = links.loc[owners.names, [*columns, "carrier", "build_year", "lifetime"]]
    return rows.set_axis(owners.names + suffix)


def _linepack_range(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the most MWh that each pipe can hold."""
    s, (low, high) = grid.segments, grid.pressure_range
    per_bar = grid.energy[s.i].mwh(s.capacity)
    least, most = s.mean(low).min(axis=0), s.mean(high).max(axis=0)
    return s.total(per_bar * least)[: len(grid.pipes)], s.total(per_bar * most)[: len(grid.pipes)]


def _linepack_stores(n: Network, grid: Grid) -> pd.DataFrame:
    pipes, (least, most) = grid.pipes, _linepack_range(grid)
    stores = _companions(n, pipes, LINEPACK, ["bus0"]).rename(columns={"bus0": "bus"})
    return stores.assign(
        carrier=(grid.nodes.carrier.iloc[pipes.node0] + LINEPACK).to_numpy(),
        # Plain PyPSA cannot tie a Store's size to a Link's, so it gets what is sure to exist.
        e_nom=most * ~pipes.candidate,
        e_min_pu=least / most,
        e_cyclic=True,
        e_cyclic_per_period=n.has_periods,
    )


def _corridor_stores(n: Network, grid: Grid) -> pd.DataFrame:
    """Return the rows of the Stores that hold the linepack which the corridors are sure to have."""
    c = grid.corridors
    links = frames.first_scenario(n.components["Link"].static)
    sure = links.p_nom_min[c.sizing_link].to_numpy() / c["rating"] * c.active
    stores = _companions(n, c, LINEPACK, ["bus0"]).rename(columns={"bus0": "bus"})
    return stores.assign(
        carrier=(grid.nodes.carrier.iloc[c.node0] + LINEPACK).to_numpy(),
        e_nom=_full_linepack(c) * np.where(np.isnan(c.parallel), sure, c.parallel).max(axis=0),
        e_min_pu=np.where(c.is_liquid, 1.0, c["pressure_min"] / c["pressure_max"]),
        e_cyclic=True,
        e_cyclic_per_period=n.has_periods,
    )


def _full_linepack(c: Corridors) -> np.ndarray:
    """Return the MWh in one pipe of each corridor at its highest pressure."""
    kilograms = c.sections.total(c.sections.capacity) * c["pressure_max"]
    return c.energy.mwh(kilograms)


def _drives(
    n: Network, grid: Grid, owners: Arcs | Corridors, suffix: str, bus: str
) -> pd.DataFrame:
    """Return the rows of the Generators that show what stations or compressors draw at `bus`.

    They rest in every model, so a rule for all Generators neither limits them nor counts on them.
    """
    kind = "corridor" if isinstance(owners, Corridors) else "compressor"
    return _companions(n, owners, suffix, []).assign(
        bus=np.where(owners[bus] == "", owners["bus0"], owners[bus]),
        carrier=(grid.nodes.carrier.iloc[owners.node0] + f" {kind}{DRIVE}").to_numpy(),
        sign=-1.0,
        p_nom=0.0,
        p_max_pu=0.0,
    )


def write_optimal_sizes(n: Network, grid: Grid) -> None:
    """Give `n.statistics` the linepack that was built, and the drives' peak as their size."""
    drawn = n.components["Generator"].dynamic["p"]
    drawn = drawn.loc[:, drawn.columns.isin(frames.labels(n, "Generator"))]
    if not drawn.empty:
        set_columns(n, "Generator", drawn.max().groupby(level=-1).max().to_frame("p_nom_opt"))
    if (pipes := grid.pipes).candidate.any():
        sizes = pd.DataFrame({"e_nom_opt": _linepack_range(grid)[1] * built(n, pipes.names)})
        set_columns(n, "Store", sizes.set_axis(pipes.names + LINEPACK)[pipes.candidate])
    if (c := grid.corridors).temporary.all():
        return
    links = frames.first_scenario(n.components["Link"].static)
    parallel = pipes_built(c.table, links.p_nom_opt[c.sizing_link].to_numpy())
    full = _full_linepack(c) * parallel * c.active.any(axis=0)
    set_columns(n, "Store", pd.DataFrame({"e_nom_opt": full}, c.names + LINEPACK)[~c.temporary])


def _keep_companions(n: Network, component: str, kind: str, wanted: pd.DataFrame) -> None:
    present = frames.plain(frames.labels(n, component, kind))
    everything = frames.plain(n.components[component].static.index)
    if len(clash := wanted.index.intersection(everything).difference(present)):
        raise GasError(
            f"{component} {listed(clash)}: pypsa-gas needs this name for the element's "
            f"{kind.lower()}. Rename the {component} or the element."
        )
    if len(orphans := present.difference(wanted.index)):
        n.remove(component, orphans)
    if len(wanted):
        ensure_carriers(n, wanted.carrier)
        add_rows(n, component, wanted.assign(**{KIND_COLUMN: kind}))


def _flow_ranges(grid: Grid) -> list[tuple[pd.Index, Arcs, np.ndarray, np.ndarray]]:
    """Return, for each group of Links, its names, arcs, and least and most kg/s in each step."""
    bounds, pipes = bounds_from_limits(grid.segments, grid.p_min, grid.p_max), len(grid.pipes)
    least, most = bounds.flow_min, bounds.flow_max
    ranges = [
        (grid.pipes.names, grid.pipes, least[:, :pipes], most[:, :pipes]),
        (grid.drags.names, grid.drags, least[:, pipes:], most[:, pipes:]),
    ]
    for arcs, suffix in [(a, "") for a in grid.switches.values()] + [
        (a, BYPASS) for a in bypassed(grid)
    ]:
        modes = [mode for mode in modes_of(arcs) if mode.link_suffix == suffix]
        backward = np.any([mode.allowed & (mode.flow_min < 0) for mode in modes], axis=0)
        forward = np.any([mode.allowed & (mode.flow_max > 0) for mode in modes], axis=0)
        ranges.append(
            (arcs.names + suffix, arcs, -UNLIMITED_FLOW * backward, UNLIMITED_FLOW * forward)
        )
    return ranges


def _size_links(n: Network, grid: Grid) -> None:
    if not any(len(arcs) for arcs in grid.arcs):
        return
    lower, upper = limited_by_user(n, grid.timeline)
    ours = ~(lower | upper).any()
    for names, arcs, least, most in _flow_ranges(grid):
        keep = ours[names].to_numpy()
        if not keep.any():
            continue
        energy = grid.energy[arcs.node0]
        least = energy.mw(np.clip(arcs["flow_min"], least, 0.0))[:, keep]
        most = energy.mw(np.clip(arcs["flow_max"], 0.0, most))[:, keep]
        size = np.maximum(np.maximum(-least, most).max(axis=0), 1e-9)
        values = pd.DataFrame({"p_nom": size, GIVEN + "p_nom": size}, index=names[keep])
        if arcs.kind == "Pipe":
            _keep_capital_cost(n, values.p_nom)
            least, most = (limit * ~grid.closed[:, : len(arcs)][:, keep] for limit in (least, most))
        for attribute, per_unit in (("p_min_pu", least / size), ("p_max_pu", most / size)):
            varies = (per_unit != per_unit[0]).any(axis=0)
            for column in (attribute, GIVEN + attribute):
                values[column] = per_unit[0]
                drop_series(n, "Link", column, values.index)
                if varies.any():
                    series = grid.timeline.frame(per_unit[:, varies], values.index[varies])
                    set_series(n, "Link", column, series)
        set_columns(n, "Link", values)


def _keep_capital_cost(n: Network, size: pd.Series) -> None:
    """Rescale the cost per MW so that each element's total stays the same.

    A pipe's size in MW moves with its pressure limits, but its steel costs what it cost.
    """
    links = n.components["Link"].static
    if GIVEN + "p_nom" not in links:
        return
    new = size.reindex(links.index.get_level_values(-1)).to_numpy()
    factor = links[GIVEN + "p_nom"].to_numpy(dtype=float) / new
    moved = np.isfinite(factor) & (factor != 1)
    for cost in links.columns.intersection(["capital_cost", "overnight_cost", "fom_cost"]):
        links.loc[moved, cost] *= factor[moved]


def has_stand_in_size(n: Network) -> pd.Index:
    """Return the Links whose p_nom only stands for no limit."""
    links = frames.first_scenario(
        n.components["Link"].static.loc[frames.pressure_driven(n, "Link")]
    )
    if GIVEN + "p_nom" not in links:
        return links.index[:0]
    unlimited = energy_of(n, links.bus0.map(frames.table(n, "Node").carrier)).mw(UNLIMITED_FLOW)
    size = links.p_nom + links.reindex(columns=[MODULE])[MODULE].fillna(0.0)
    return links.index[np.isclose(size, unlimited) & (links.p_nom == links[GIVEN + "p_nom"])]


def write_peak_flows(n: Network) -> None:
    """Give `n.statistics` the largest flow as the size of a Link that has no limit."""
    flows = n.components["Link"].dynamic["p0"]
    if not flows.empty and len(names := has_stand_in_size(n)):
        peak = flows.abs().max().groupby(level=-1).max().reindex(names).fillna(0.0)
        set_columns(
            n, "Link", peak.drop(candidates(n).index, errors="ignore").to_frame("p_nom_opt")
        )
        show_at_size(n, peak[built(n, names)])


def limited_by_user(n: Network, timeline: Timeline) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return where the user has changed the lower and the upper limit that we gave a Link.

    Both tables are steps by Links.
    """

    def changed(attribute: str) -> pd.DataFrame:
        now, given = (timeline.of_component(n, "Link", a) for a in (attribute, GIVEN + attribute))
        return given.notna() & ~np.isclose(now, given)

    resized = changed("p_nom")
    return resized | changed("p_min_pu"), resized | changed("p_max_pu")


# A flow within this share of a limit counts as held back by it.
CLOSE = 1e-4
