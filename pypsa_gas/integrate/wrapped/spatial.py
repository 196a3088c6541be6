"""The wrapper of PyPSA's spatial clustering, which leaves the gas network as it is."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from pypsa_gas.components.attributes import LINKS
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.columns import set_columns, set_series
from pypsa_gas.components.stored.record import check_format, copy_record, forget_results
from pypsa_gas.components.stored.transport import refresh_transport
from pypsa_gas.errors import GasError, listed
from pypsa_gas.features.plants.links import coupled_plants
from pypsa_gas.integrate import extra
from pypsa_gas.integrate.extra import terminals
from pypsa_gas.integrate.rows import append, inputs_of
from pypsa_gas.patches import Call, copy_without_model, quiet_pypsa

if TYPE_CHECKING:
    from pypsa import Network


def cluster(call: Call) -> Any:
    """Cluster by a busmap as PyPSA does, and keep the gas elements and coupled plants apart."""
    if call.n.has_scenarios:
        return call.run(call.n)
    check_format(call.n)
    busmap = _completed_busmap(call.n, call.arguments["busmap"])
    n = copy_without_model(call.n)
    forget_results(n)
    # PyPSA would pool these with the user's own, and they would lose their names.
    apart = {
        "Store": frames.labels(n, "Store").append(frames.labels(n, "Store", "Storage")),
        "Generator": frames.labels(n, "Generator").append(coupled_plants(n).index),
    }
    for component, names in apart.items():
        n.remove(component, names)
    # PyPSA merges only rows that agree, and takes "" and NaN to differ.
    extra.normalise_text_columns(n)

    clustering = call.run(n, busmap=busmap)
    new, with_time = clustering.n, call.arguments["with_time"]
    for component, names in apart.items():
        _restore_components(call.n, new, component, names, busmap, with_time)
    # PyPSA gives every Link the straight line between its buses, and scales its cost to match.
    links = frames.labels(n, "Link").append(frames.twins(n))
    set_columns(new, "Link", n.components["Link"].static.reindex(links)[["length", "capital_cost"]])
    for component, name in extra.input_series(n) if with_time else ():
        if component == "Bus":
            set_series(new, "Bus", name, frames.series(n, "Node", name).rename(columns=busmap))
    extra.rename_references(new, "Bus", busmap.to_dict())
    copy_record(n, new)
    refresh_transport(new)
    return clustering


def _completed_busmap(n: Network, given: Any) -> pd.Series:
    """Return the busmap with each gas node, and each coupled plant's terminal, on its own."""
    buses = n.components["Bus"].static.index
    busmap = pd.Series(given).reindex(buses).dropna()
    if busmap.dtype.kind == "f" and (busmap % 1 == 0).all():
        busmap = busmap.astype(int)
    busmap, nodes, plants = busmap.astype(str), frames.names(n, "Node"), terminals(n).index
    # Merged with its bus, a terminal would lose the Link that draws the plant's fuel.
    busmap = busmap[~(busmap.index.isin(plants) & busmap.duplicated(keep=False))]
    for name in busmap.index[busmap.index.isin(nodes) & busmap.duplicated(keep=False)]:
        others = busmap.index[busmap == busmap[name]].drop(name)
        raise GasError(
            f"busmap merges the gas node {name!r} with {listed(others)} into {busmap[name]!r}, "
            "and merged nodes have no one pressure. Leave the gas nodes out of busmap (buses_i "
            "does that in PyPSA's busmap_by_ methods), or cluster before you add gas physics."
        )
    kept = nodes.append(plants).difference(busmap.index)
    for name in kept.intersection(busmap.to_numpy()):
        raise GasError(
            f"busmap names a cluster {name!r}, like a bus of the gas network that stays as it is. "
            "Give the cluster another name."
        )
    busmap = pd.concat([busmap, kept.to_series()]).astype(object)
    for kind in LINKS:
        for column, named in frames.table(n, kind).filter(like="_bus").items():
            for name, bus in named[named.isin(buses.difference(busmap.index))].items():
                raise GasError(
                    f"{kind} {name!r}: its {column} {bus!r} is not in busmap, so it would be "
                    f"dropped. Add it to busmap, or give another {column}."
                )
    return busmap


def _restore_components(
    old: Network, new: Network, component: str, names: pd.Index, busmap: pd.Series, with_time: bool
) -> None:
    """Add components of the `old` network to the clustered one, at their buses' clusters."""
    static = inputs_of(old, component, names)
    static = static.assign(bus=static.bus.map(busmap)).dropna(subset="bus")
    dynamic = old.components[component].dynamic if with_time else {}
    series = {key: frame.loc[:, frame.columns.isin(static.index)] for key, frame in dynamic.items()}
    with quiet_pypsa():
        append(new, component, static, series)
