"""`n.gas.convert_links`: transport Links become pipes, or corridors if they need stations."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components, shortest_path

from pypsa_gas.components.arrays.fluids import energy_of, relative_capacity, speed_of_sound
from pypsa_gas.components.editing import edit
from pypsa_gas.components.editing.inputs import Elements
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.columns import drop_series, set_columns, set_series
from pypsa_gas.components.stored.transport import UNLIMITED_FLOW, ensure_carriers
from pypsa_gas.features.corridors.arrays import UNBUILT
from pypsa_gas.features.corridors.conversion import make_corridors_of
from pypsa_gas.features.corridors.pipeline_links import (
    ROUGHNESS,
    capacities,
    capital_costs,
    choose_links,
    in_service,
    joint_lifetime,
    lengths,
    pair_twins,
    refuse_unsupported_attributes,
)
from pypsa_gas.integrate.conversion_warnings import choke_reasons, warn_of_changes
from pypsa_gas.integrate.extra import METER
from pypsa_gas.integrate.rows import (
    append,
    dense_series,
    editing_network,
    inputs_of,
    numbers_per_name,
    refuse,
    split,
)
from pypsa_gas.physics import ratings
from pypsa_gas.physics.constants import PASCAL_PER_BAR
from pypsa_gas.physics.energy import Energy
from pypsa_gas.physics.friction import nikuradse

if TYPE_CHECKING:
    from pypsa import Network

# Buses that become gas nodes get these limits by default.
PRESSURES = {"pressure_min": 30.0, "pressure_max": 80.0}  # bar

# No corridor can carry this many times its rating.
NO_FLOW_LIMIT = 10.0

_COSTS = ("marginal_cost", "marginal_cost_quadratic")


def convert_links(
    n: Network,
    carrier: str | list[str] | None = None,
    *,
    capacity: Any = None,
    length: Any = None,
    diameter: Any = None,
    parallel: Any = None,
    roughness: Any = None,
    friction: Any = None,
    flow_limit: Any = None,
    pressure_min: Any = None,
    pressure_max: Any = None,
) -> pd.DataFrame:
    """Turn transport Links into pipes, in place. See `GasAccessor.convert_links`."""
    with editing_network(n, "convert_links"):
        links = choose_links(n, carrier)
        refuse_unsupported_attributes(n, links)
        twin = pair_twins(links)
        given = _overrides(
            twin.index,
            capacity=capacity,
            length=length,
            diameter=diameter,
            parallel=parallel,
            roughness=roughness,
            friction=friction,
            flow_limit=flow_limit,
        )
        table = links.loc[twin.index, ["bus0", "bus1"]].set_axis(twin.index)
        table["twin"] = twin.where(twin != twin.index, "")
        table["length"] = given.length.fillna(lengths(links))
        refuse("Link", ~(table.length >= 0), table.length, "length is {} km. Give 0 or more.")
        _add_nodes(n, table, pressure_min=pressure_min, pressure_max=pressure_max)
        table["fluid"] = table.bus0.map(n.c.buses.static.carrier)

        for_both = {**given.capacity, **given.capacity.set_axis(twin)}
        size = capacities(n, links, pd.Series(for_both)[links.index])
        invested = capital_costs(n, links, size)
        # A direction that is switched off adds no pipe, unless both are.
        pair = links.active[twin.index] | links.active[twin].to_numpy()
        counts = links.active | ~pd.Series({**pair, **pair.set_axis(twin)})[links.index]
        usable = size * counts
        table["capacity"] = np.maximum(usable[twin.index], usable[twin].to_numpy())
        kind = np.where(table.length > 0, "Pipe", "ShortPipe")
        table.insert(0, "kind", np.where(table.capacity > UNBUILT, kind, "removed"))
        table["flow_limit"] = given.flow_limit.fillna(1.0)
        table = table.join(_size_pipes(n, table[table.kind != "removed"], given))
        table.loc[table.pop("needs_stations").eq(True), "kind"] = "Corridor"
        plain, is_corridor = table[table.kind.isin(["Pipe", "ShortPipe"])], table.kind == "Corridor"
        of_corridors = links.index.isin([*twin.index[is_corridor], *twin[is_corridor]])
        table["metered"] = _replace_links(
            n, links[~of_corridors], twin[~is_corridor], size[~of_corridors], plain
        )
        _fix_as_corridors(n, links[of_corridors], size[of_corridors], twin, table[is_corridor])
        by_route = invested.groupby(
            {**twin.index.to_series(), **twin.index.to_series().set_axis(twin)}
        ).sum()
        if by_route.any():
            set_columns(
                n,
                "Link",
                by_route[
                    table.index[table.kind != "removed"].intersection(by_route.index)
                ].to_frame("investment"),
            )
        edit.after_change(n, strict=True)
        table["metered"] = table.metered.eq(True)
        table["chokes"] = choke_reasons(n, table.index) if len(plain) else ""
        # Inside the transaction, since the user may have made errors of warnings.
        warn_of_changes(table)
    return table.rename_axis("name")


def _overrides(names: pd.Index, **values: Any) -> pd.DataFrame:
    """Return the user's checked values as Links by keywords, with NaN where none is given."""
    given = pd.DataFrame({key: numbers_per_name(key, v, names) for key, v in values.items()})
    for key, column in given.items():
        least = {"capacity": -UNBUILT, "length": 0.0}
        wrong = column < least[key] if key in least else column <= 0
        if key != "flow_limit":
            wrong |= np.isinf(column)
        refuse("Link", wrong, column, f"{key} is {{}}. Give a finite number above 0.")
    return given


def _add_nodes(n: Network, table: pd.DataFrame, **limits: Any) -> None:
    """Make gas nodes of the Links' buses, with the given or the default pressure limits."""
    buses = pd.Index(pd.unique(table[["bus0", "bus1"]].to_numpy().ravel()), dtype=object)
    given = pd.DataFrame({key: numbers_per_name(key, v, buses) for key, v in limits.items()})
    new = buses.difference(frames.names(n, "Node"), sort=False)
    edit.add(n, "Node", new, **given.loc[new].fillna(PRESSURES))
    old = given.drop(new).dropna(how="all")
    for keys, group in old.groupby([old[key].notna() for key in old]):
        edit.change(n, "Node", group.index, **group.loc[:, list(keys)])


def _pressure_ranges(n: Network) -> tuple[pd.Series, pd.Series]:
    """Return each node's lowest and highest pressure that every snapshot allows."""
    nodes = Elements.of(n, "Node")
    fixed = nodes.values("pressure_set")
    low = np.fmax(nodes.values("pressure_min"), fixed).max(axis=0)
    high = np.fmin(nodes.values("pressure_max"), fixed).min(axis=0)
    return pd.Series(low, nodes.static.index), pd.Series(high, nodes.static.index)


def _size_pipes(n: Network, routes: pd.DataFrame, given: pd.DataFrame) -> pd.DataFrame:
    """Return each pipe's diameter, count and friction factor: as given, or from its capacity."""
    pipes = routes[routes.kind == "Pipe"].copy()
    given = given.loc[pipes.index]
    low, high = _pressure_ranges(n)
    low0, low1, high0, high1 = (
        pipes[end].map(limit).astype(float) for limit in (low, high) for end in ("bus0", "bus1")
    )
    fluids = frames.table(n, "Fluid").loc[pipes.fluid]
    typical = (low0 + low1 + high0 + high1).to_numpy() / 4
    sound = pd.Series(speed_of_sound(fluids, typical), pipes.index)
    flow = Energy(fluids.heating_value.to_numpy()).kg_per_s(pipes.capacity)

    as_natural_gas = pipes.capacity / relative_capacity(fluids, typical)
    pipes["parallel"] = given.parallel.fillna(ratings.parallel_pipes(as_natural_gas))
    pipes["diameter"] = given.diameter.fillna(ratings.diameter_for(as_natural_gas / pipes.parallel))
    pipes["roughness"] = given.roughness.fillna(ROUGHNESS)
    pipes["wall_friction"] = nikuradse(pipes.diameter, pipes.roughness)

    # Ends at different levels leave a gradient one way only.
    squares = pd.concat([high0**2 - low1**2, high1**2 - low0**2], axis=1)
    room = squares.where(squares > 0).min(axis=1)
    refuse(
        "Link",
        room.isna() & given.friction.isna(),
        high0,
        "both its buses are held at {} bar, so no gas can flow. Widen their limits.",
    )
    route = route_lengths(routes)[pipes.index] if len(pipes) else pipes.length
    share = PRESSURE_SHARE * pipes.length / route
    passing = friction_for_capacity(pipes, flow, sound, share * room)
    pipes["friction"] = given.friction.fillna(pipes.wall_friction)
    pipes["needs_stations"] = given.friction.isna() & (passing < pipes.wall_friction)
    pipes["pressure_min"], pipes["pressure_max"] = np.minimum(low0, low1), np.maximum(high0, high1)
    return pipes.drop(columns=routes.columns)


def _fix_as_corridors(
    n: Network, links: pd.DataFrame, size: pd.Series, twin: pd.Series, table: pd.DataFrame
) -> None:
    """Make corridors of the Links of these routes, at this `size` in MW."""
    if table.empty:
        return
    factor = table.flow_limit.clip(upper=NO_FLOW_LIMIT)
    factor = pd.Series({**factor, **factor.set_axis(twin[table.index])})[links.index]
    limits = {key: dense_series(n, "Link", key, links.index) for key in ("p_min_pu", "p_max_pu")}
    # A flow that is forced stays as it is.
    limits["p_min_pu"] = limits["p_min_pu"].where(
        limits["p_min_pu"] > 0, limits["p_min_pu"] * factor
    )
    limits["p_max_pu"] = limits["p_max_pu"].where(
        limits["p_max_pu"] < 0, limits["p_max_pu"] * factor
    )
    constant, varying = split(limits)
    set_columns(n, "Link", constant.assign(p_nom=size, p_nom_extendable=False))
    for key, frame in varying.items():
        drop_series(n, "Link", key, links.index)
        set_series(n, "Link", key, frame)
    given = table[["length", "diameter", "roughness", "pressure_max"]].assign(
        pressure_min=table.pressure_min.clip(lower=1.0), rating=table.capacity / table.parallel
    )
    make_corridors_of(n, frames.first_scenario(n.components["Link"].static).loc[links.index], given)


def _replace_links(
    n: Network, links: pd.DataFrame, twin: pd.Series, size: pd.Series, table: pd.DataFrame
) -> pd.Series:
    """Replace the Links by pipes and short pipes, and return which of them got a meter."""
    if links.empty:
        return pd.Series(dtype=bool)
    twin = twin[table.index]
    energy = energy_of(n, table.fluid)
    life, serving = joint_lifetime(links, twin), in_service(n, links, twin)
    widest = energy.mw(UNLIMITED_FLOW)
    least, most = _limits(n, twin, serving * size, table.flow_limit, widest)
    charges = {
        attribute: dense_series(n, "Link", attribute, links.index)
        for attribute in [*links.filter(regex=r"^efficiency\d*$"), *_COSTS]
    }
    charged = _has_losses_or_costs(links, charges)
    metered = charged[twin.index] | charged[twin].to_numpy()
    rows = inputs_of(n, "Link", links.index)
    n.remove("Link", links.index)

    start = table.bus0.where(~metered, table.index + METER)
    if metered.any():
        _add_meter_nodes(n, table[metered])
        own, used = pd.Series(table.index, table.index), serving.any()
        # Where only one of the two is in service, it carries and charges both directions.
        forward = own.where(used[own].to_numpy(), twin)[metered]
        backward = twin.where(used[twin].to_numpy(), own)[metered]
        for suffix, source, ends, low, high in (
            (" forward", forward, (table.bus0, start), least, most),
            (" backward", backward, (start, table.bus0), -most, -least),
        ):
            source = source[(high[source.index] > 0).any()]
            static = rows.loc[source, list(rows.filter(regex=r"^bus\d+$"))]
            static = (
                static.set_axis(source.index)
                .join(life)
                .assign(bus0=ends[0], bus1=ends[1], carrier=table.fluid + " compression")
            )
            series = {key: f[source].set_axis(source.index, axis=1) for key, f in charges.items()}
            _add_meter_links(n, static, series, low, high, suffix)
        # A least flow is the meter's to keep, since its losses come before the pipe.
        least.loc[:, metered], most.loc[:, metered] = least.clip(upper=0.0), most.clip(lower=0.0)

    for kind, group in table.groupby("kind"):
        names = group.index
        geometry = ["length", "diameter", "parallel", "roughness", "friction"] * (kind == "Pipe")
        limits = {"flow_min": least, "flow_max": most}
        edit.add(
            n,
            kind,
            names,
            suffix="",
            bus0=start[names],
            bus1=group.bus1,
            **group[geometry],
            carrier=rows.carrier[names],
            **life.loc[names],
            **{
                key: _constant_or_series(energy[names].kg_per_s(mw[names]))
                for key, mw in limits.items()
            },
        )
    _keep_user_columns(n, rows, twin, size)
    return metered


def _limits(
    n: Network, twin: pd.Series, size: pd.DataFrame, factor: pd.Series, widest: pd.Series
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the least and most MW from `bus0` to `bus1`, as snapshots by routes.

    `size` is the MW in service, as snapshots by Links.
    """
    names = twin.index

    def mw(attribute: str, of: Any) -> pd.DataFrame:
        return (dense_series(n, "Link", attribute, of) * size[of].to_numpy()).set_axis(
            names, axis=1
        )

    counts = (twin != names).astype(float)
    least = mw("p_min_pu", names) - mw("p_max_pu", twin.to_numpy()) * counts
    most = mw("p_max_pu", names) - mw("p_min_pu", twin.to_numpy()) * counts
    return (
        least.where(least >= 0, (least * factor).clip(lower=-widest, axis=1)),
        most.where(most <= 0, (most * factor).clip(upper=widest, axis=1)),
    )


def _has_losses_or_costs(links: pd.DataFrame, charges: dict[str, pd.DataFrame]) -> pd.Series:
    """Return whether each Link has a loss, a marginal cost or a further port in use."""
    charged = (charges["efficiency"] != 1).any()
    for attribute in _COSTS:
        charged |= (charges[attribute] != 0).any()
    for port in links.filter(regex=r"^bus([2-9]|\d\d+)$"):
        used = (charges[port.replace("bus", "efficiency")] != 0).any()
        charged |= used & links[port].fillna("").ne("")
    return charged


def _add_meter_nodes(n: Network, table: pd.DataFrame) -> None:
    """Add a node beside `bus0` that shares its pressure, but gets gas only through the meter."""
    nodes = Elements.of(n, "Node")
    beside = nodes.static.loc[table.bus0, ["carrier", "x", "y", "height"]].set_axis(table.index)
    rows = nodes.static.index.get_indexer(table.bus0)
    names = table.index + METER
    taken = pd.Series(names.isin(n.c.buses.static.index), table.index)
    refuse("Link", taken, pd.Series(names, table.index), "it needs the bus name {}. Rename yours.")
    edit.add(
        n,
        "Node",
        table.index,
        METER,
        **beside,
        pressure_min=nodes.values("pressure_min").min(axis=0)[rows],
        pressure_max=nodes.values("pressure_max").max(axis=0)[rows],
    )
    edit.add(n, "ShortPipe", names, bus0=table.bus0.to_numpy(), bus1=names, flow_min=0, flow_max=0)


def _add_meter_links(
    n: Network,
    static: pd.DataFrame,
    series: dict[str, pd.DataFrame],
    least: pd.DataFrame,
    most: pd.DataFrame,
    suffix: str,
) -> None:
    """Add the meter's Links, which are one-way so that what they charge is never a gain."""
    if static.empty:
        return
    size = most[static.index].max()
    limits = {"p_min_pu": least, "p_max_pu": most}
    series = series | {key: mw[static.index].clip(lower=0.0) / size for key, mw in limits.items()}
    constant, varying = split({key: frame.add_suffix(suffix) for key, frame in series.items()})
    ensure_carriers(n, static.carrier)
    static = static.assign(p_nom=size).set_axis(static.index + suffix)
    append(n, "Link", static.join(constant), varying)


def _constant_or_series(values: pd.DataFrame) -> np.ndarray:
    """Return one value for each column if none varies in time, and else the whole array."""
    array = values.to_numpy()
    return array[0] if (array == array[0]).all() else array


def _keep_user_columns(n: Network, rows: pd.DataFrame, twin: pd.Series, size: pd.Series) -> None:
    """Carry over the user's extra columns, and the cost of the capacity for `n.statistics`."""
    if twin.empty:
        return
    standard = [*n.components["Link"].defaults.index, *frames.static(n, "Pipe")]
    extra = rows.loc[twin.index].drop(columns=standard, errors="ignore")
    extra = extra.loc[:, ~extra.columns.str.match(r"gas_|(bus|efficiency)\d")]
    cost = rows.capital_cost * size
    total = cost[twin.index] + cost[twin].to_numpy() * (twin != twin.index)
    per_mw = (total / n.c.links.static.p_nom[twin.index]).fillna(0.0)
    set_columns(n, "Link", extra.assign(capital_cost=per_mw))


# A route needs stations if friction would take more than this share of the range of squared
# pressure. The rest is for heights, and for moving linepack at full flow.
PRESSURE_SHARE = 0.8


def route_lengths(links: pd.DataFrame) -> pd.Series:
    """Return, for each Link, the km between the two farthest nodes of its island."""
    codes, nodes = pd.factorize(pd.concat([links.bus0, links.bus1]))
    start, end = codes.reshape(2, -1)
    # Of parallel links the longest, since each must be able to run full.
    longest = links.length.clip(lower=1e-9).groupby([start, end]).max()
    ends = tuple(longest.index.get_level_values(i).to_numpy(np.int32) for i in (0, 1))
    graph = sparse.csr_array((longest.to_numpy(), ends), shape=(len(nodes), len(nodes)))
    distance = shortest_path(graph, directed=False)
    farthest = pd.Series(np.where(np.isfinite(distance), distance, 0.0).max(axis=1))
    island = connected_components(graph, directed=False)[1]
    return np.maximum(links.length, farthest.groupby(island).transform("max").to_numpy()[start])


def friction_for_capacity(
    pipes: pd.DataFrame, flow: pd.Series, speed_of_sound: pd.Series, squares: pd.Series
) -> pd.Series:
    """Return the Darcy factor at which `flow` lowers the squared pressure by `squares`.

    `flow` is in kg/s and `squares` in bar².
    """
    area = pipes.parallel * np.pi * pipes.diameter**2 / 4
    per_factor = pipes.length * 1000 / pipes.diameter * (speed_of_sound * flow / area) ** 2
    return squares * PASCAL_PER_BAR**2 / per_factor
