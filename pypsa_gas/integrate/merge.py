"""`n.gas.merge`: a gas network joins an existing model."""

from __future__ import annotations

import logging
from itertools import count

import pandas as pd
from pypsa import Network

from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.columns import set_columns
from pypsa_gas.components.stored.companions import COMPANIONS
from pypsa_gas.components.stored.record import check_format, read_record, write_record
from pypsa_gas.components.stored.transport import refresh_transport
from pypsa_gas.errors import GasError
from pypsa_gas.integrate import extra
from pypsa_gas.integrate.resample import Resampler
from pypsa_gas.integrate.rows import append, editing_network, inputs_of, split

logger = logging.getLogger(__name__)

Renamed = dict[str, dict[str, str]]
# The components whose carrier an emission limit counts.
_EMITTERS = ("Generator", "Store", "StorageUnit")


def merge(n: Network, other: Network, *, prefix: str = "") -> pd.DataFrame:
    """Add another network to this one, in place. See `GasAccessor.merge`."""
    if not isinstance(other, Network) or not frames.has_gas(other):
        raise GasError(
            "other is no network with gas nodes. Give one, such as read_gaslib(path) returns."
        )
    if other is n or other.has_scenarios:
        raise GasError("other is this network, or has scenarios. Give a copy without scenarios.")
    check_format(other)
    with editing_network(n, "merge"):
        resample = Resampler(other, n)
        components = ["Bus", *sorted(n.one_port_components | n.branch_components)]
        tables = {name: _own_rows(other, name) for name in [*components, "GlobalConstraint"]}
        renamed = {name: _new_names(n, name, t.index, prefix) for name, t in tables.items()}
        renamed["Carrier"] = _merge_carriers(n, other, tables)
        varies = False
        for name, static in tables.items():
            series = _input_series(other, name, static.index)
            series = {k: resample(f, not extra.is_state(name, k)) for k, f in series.items()}
            varies |= _add(n, name, static, series, renamed)
        write_record(n, gaslib=read_record(other, "gaslib") or read_record(n, "gaslib"))
        refresh_transport(n, check=True)
    if varies and not resample.same and resample.repeats:
        logger.warning("The time series of %r are repeated to fill the snapshots.", other.name)
    rows = [(c, old, new) for c, names in renamed.items() for old, new in names.items()]
    return pd.DataFrame(rows, columns=["component", "old", "new"])


def _own_rows(other: Network, component: str) -> pd.DataFrame:
    """Return the inputs of a component's rows, without linepack, bypasses and drives.

    Those are made anew under their owners' new names.
    """
    names = other.components[component].static.index
    for kind in COMPANIONS:
        names = names.difference(frames.labels(other, component, kind), sort=False)
    if component == "Generator":
        names = names.difference(frames.meters(other), sort=False)
    return inputs_of(other, component, names)


def _unused(name: str, taken: set[str]) -> str:
    """Return `name`, with a number appended if it is taken, and add that to `taken`."""
    candidates = (name if number == 1 else f"{name} {number}" for number in count(1))
    free = next(candidate for candidate in candidates if candidate not in taken)
    taken.add(free)
    return free


def _new_names(n: Network, component: str, names: pd.Index, prefix: str) -> dict[str, str]:
    """Return the new name of each row that gets a prefix or whose name `n` already has."""
    ours, wanted = set(n.components[component].static.index), {old: prefix + old for old in names}
    taken = ours | set(wanted.values())
    new = {old: _unused(f"{w} gas", taken) if w in ours else w for old, w in wanted.items()}
    return {old: name for old, name in new.items() if name != old}


def _merge_carriers(n: Network, other: Network, tables: dict[str, pd.DataFrame]) -> dict[str, str]:
    """Add the carriers, and change those in `tables` that cannot be shared."""
    theirs = inputs_of(other, "Carrier", other.c.carriers.static.index)
    taken = {*n.c.carriers.static.index, *theirs.index}
    fluids, our_fluids = frames.table(other, "Fluid"), frames.table(n, "Fluid")
    renamed = {
        name: _unused(name, taken)
        for name in fluids.index.intersection(our_fluids.index)
        if not fluids.loc[name].equals(our_fluids.loc[name])
    }
    theirs = theirs.rename(renamed)
    for static in tables.values():
        if "carrier" in static:
            static["carrier"] = static.carrier.replace(renamed)

    shared = theirs.index.intersection(n.c.carriers.static.index)
    append(n, "Carrier", theirs.drop(shared))
    becoming_fluids = shared.intersection(fluids.index).difference(our_fluids.index)
    if len(becoming_fluids):
        gas_columns = theirs.columns.difference(n.components["Carrier"].defaults.index)
        set_columns(n, "Carrier", theirs.loc[becoming_fluids, gas_columns])

    for name in shared[theirs.co2_emissions[shared] != n.c.carriers.static.co2_emissions[shared]]:
        if any((tables[component].carrier == name).any() for component in _EMITTERS):
            renamed[name] = _unused(f"{name} supply", taken)
            own = theirs.loc[[name], ["co2_emissions", "color"]]
            append(n, "Carrier", own.rename(renamed))
            for component in _EMITTERS:
                carrier = tables[component].carrier
                tables[component]["carrier"] = carrier.replace(name, renamed[name])
    return renamed


def _input_series(other: Network, component: str, names: pd.Index) -> dict[str, pd.DataFrame]:
    """Return the input time series of these rows, by attribute."""
    c = other.components[component]
    wanted = set(c.defaults.index[c.defaults.status != "Output"])
    wanted |= {attribute for host, attribute in extra.input_series(other) if host == component}
    found = {key: f.loc[:, f.columns.isin(names)] for key, f in c.dynamic.items() if key in wanted}
    return {key: frame for key, frame in found.items() if not frame.empty}


def _add(
    n: Network,
    component: str,
    static: pd.DataFrame,
    series: dict[str, pd.DataFrame],
    renamed: Renamed,
) -> bool:
    """Add the rows under their new names, and return whether any of their inputs vary in time."""
    targets = dict.fromkeys(static.filter(regex=r"^bus\d*$"), "Bus") | extra.reference_columns(
        component
    )
    for column in static.columns.intersection(list(targets)):
        static[column] = extra.mapped(static[column], renamed[targets[column]])
    names = renamed[component]
    series = {key: frame.rename(columns=names) for key, frame in series.items()}
    append(n, component, static.rename(names), series)
    return any(not frame.empty for frame in split(series)[1].values())
