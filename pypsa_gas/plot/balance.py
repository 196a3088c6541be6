"""Where a scenario's gas comes from and goes to, what is stored, and what is not served."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pypsa_gas.analysis.linepack_range import bands_by_fluid
from pypsa_gas.components import attributes
from pypsa_gas.components.stored.shedding import least_shedding, shedders
from pypsa_gas.errors import GasError
from pypsa_gas.optimization.methods.catalogue import EXACT_METHODS
from pypsa_gas.plot.view import View
from pypsa_gas.result import saved_result

NOT_SERVED = "Not served"
STORAGE, LINEPACK = ("From storage", "Into storage"), ("From linepack", "Into linepack")
# Up to this many supplies of a fluid are named.
MAX_SUPPLIES = 5
# What never reaches this share of the largest is left out.
NEGLIGIBLE = 1e-4


def balance_of(view: View, fluid: str) -> pd.DataFrame:
    """Return the MW that bring a fluid, and below 0 those that take it, as snapshots by roles."""
    nodes, parts = view.nodes.index[view.nodes.carrier == fluid], []

    def add(mw: pd.DataFrame, bringing: Any, taking: str) -> None:
        mw = mw.fillna(0.0)
        parts.append(mw.clip(lower=0.0).set_axis(np.broadcast_to(bringing, len(mw.T)), axis=1))
        parts.append(mw.clip(upper=0.0).set_axis([taking] * len(mw.T), axis=1))

    def of(component: str, names: pd.Index | None = None) -> pd.DataFrame:
        own = _at(view, component, nodes)
        own = own if names is None else own[own.index.isin(names)]
        return view.series(component, "p", own.index) * own.sign

    generators, unserved = _at(view, "Generator", nodes).index, shedders(view.n).index
    supplies = of("Generator", generators.difference(unserved))
    is_few = (supplies.max() > 0).sum() <= MAX_SUPPLIES
    add(supplies, supplies.columns.to_numpy(object) if is_few else "Supplies", "Consumers")
    add(of("Load"), "Supplies", "Consumers")
    ports, injections = view.ports[view.ports.bus.isin(nodes)], view.table("Injection")
    taken = [
        view.series("Link", f"p{port}", pd.Index(own.link)) for port, own in ports.groupby("port")
    ]
    if taken:
        add(-pd.concat(taken, axis=1).T.groupby(level=0).sum().T, "Production", "Plants")
    add(-view.series("Link", "p1", injections.index[injections.bus1.isin(nodes)]), "Injected", "")
    add(pd.concat([of("Store"), of("StorageUnit")], axis=1), *STORAGE)
    add(_released(view, fluid, nodes).to_frame(), *LINEPACK)
    add(of("Generator", unserved), NOT_SERVED, "Consumers")
    rest = -pd.concat(parts, axis=1).sum(axis=1)
    add(rest.to_frame(), "Supplies", "Compressors")
    power = pd.concat(parts, axis=1).T.groupby(level=0, sort=False).sum().T
    return power.loc[:, power.abs().max() > NEGLIGIBLE * power.abs().max(axis=None)]


def _at(view: View, component: str, nodes: pd.Index) -> pd.DataFrame:
    """Return the user's own components at these nodes."""
    static = view.static(component)
    kind = static.get(attributes.KIND_COLUMN, pd.Series("", static.index)).fillna("")
    return static[static.bus.isin(nodes) & kind.isin(["", "Storage"])]


def _released(view: View, fluid: str, nodes: pd.Index) -> pd.Series:
    """Return the MW by which pipes and corridors deliver more than they receive."""
    ends = pd.concat([view.arcs.bus0[view.arcs.kind == "Pipe"], view.corridors.table.bus0])
    names = ends.index[ends.isin(nodes)]
    mass = view.series("Link", "mass_out", names) - view.series("Link", "mass_in", names)
    # A blend has no one heating value, but the pipe's Store has its energy.
    in_stores = view.series("Store", "p", names + attributes.LINEPACK).to_numpy()
    is_blend = view.series("Link", "admixture", names).notna()
    return view.energy([fluid] * len(names)).mw(mass).mask(is_blend, in_stores).sum(axis=1)


def levels_of(view: View, fluid: str) -> pd.DataFrame:
    """Return the MWh in each store of a fluid that is ever used."""
    nodes = view.nodes.index[view.nodes.carrier == fluid]
    held = (("Store", "e"), ("StorageUnit", "state_of_charge"))
    levels = pd.concat([view.series(c, a, _at(view, c, nodes).index) for c, a in held], axis=1)
    return levels.loc[:, levels.max() > 1e-3]


def unserved(view: View) -> pd.DataFrame:
    """Return the MW that are not served, as solved snapshots by buses."""
    own = view.static("Generator")
    own = own[own.index.isin(shedders(view.n).index) & (own.sign > 0)]
    mw = (view.series("Generator", "p", own.index) * own.sign).iloc[view.solved]
    return mw.where(mw > least_shedding(view.n, own.bus), 0.0).T.groupby(own.bus).sum().T


def bands_or_reason(
    view: View, band: bool | pd.DataFrame, **options: Any
) -> tuple[dict[str, pd.DataFrame], str]:
    """Return each fluid's band of linepack, given or found, or why it could not be found."""
    fluids, result = view.linepack().columns, saved_result(view.n)
    if isinstance(band, pd.DataFrame) and {"min", "max"} <= set(band) and len(fluids) == 1:
        return {fluids[0]: band}, ""
    if not isinstance(band, bool):
        raise GasError("band must be True, False, or for one fluid n.gas.linepack_range().")
    is_exact = result is not None and result.solved and result.method in EXACT_METHODS
    is_wanted = band and is_exact and view.scenario is None and len(fluids)
    try:
        return bands_by_fluid(view.n, **options) if is_wanted else {}, ""
    except GasError as error:  # The schedule is still worth drawing.
        return {}, str(error)
