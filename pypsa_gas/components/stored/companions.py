"""The Stores, Links and Generators that belong to an element, when the user edits their tables."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components.attributes import BYPASS, DRIVE, LINEPACK, SECOND_DRIVE
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.columns import set_columns
from pypsa_gas.errors import GasError

if TYPE_CHECKING:
    from pypsa import Network

# By their mark: the component that holds them, and what they add to their owner's name.
COMPANIONS = {
    "Linepack": ("Store", LINEPACK),
    "Bypass": ("Link", BYPASS),
    "Drive": ("Generator", DRIVE),
    "SecondDrive": ("Generator", SECOND_DRIVE),
}
# What we give a linepack Store, each with the column for our copy, which tells an edit from ours.
_COPIES = {name: f"gas_{name}" for name in ("e_nom", "e_min_pu", "e_cyclic")}


def _edits(n: Network) -> pd.DataFrame:
    """Return, by linepack Store, the values that the user has changed, and NaN elsewhere."""
    stores = n.components["Store"].static.loc[frames.labels(n, "Store", "Linepack")]
    now = stores[list(_COPIES)].astype(float)
    given = stores.reindex(columns=list(_COPIES.values())).to_numpy(dtype=float)
    edits = now.where(~np.isnan(given) & ~np.isclose(now, given))
    # A myopic step hands on each Store at the size that we reported for it.
    inherited = (stores.e_nom > 0) & np.isclose(stores.e_nom, stores.e_nom_opt)
    return edits.assign(e_nom=edits.e_nom.mask(inherited))


@contextmanager
def keeping_edits(n: Network) -> Iterator[None]:
    """Copy what the enclosed code gives the linepack Stores, then put the user's values back."""
    edits = _edits(n)
    yield
    stores = n.components["Store"].static.loc[frames.labels(n, "Store", "Linepack")]
    if len(stores):
        given = stores[list(_COPIES)]
        set_columns(n, "Store", given.astype(float).rename(columns=_COPIES))
        if edits.notna().any(axis=None):
            kept = edits.reindex(given.index).fillna(given.astype(float))
            set_columns(n, "Store", kept.astype(given.dtypes))


def refuse_edited_companions(n: Network) -> None:
    """Refuse the edits that a transport model can follow, and gas physics cannot."""
    for kind, (component, suffix) in COMPANIONS.items():
        active = n.components[component].static.active[frames.labels(n, component, kind)]
        for name in frames.plain(active.index[~active.to_numpy(dtype=bool)]):
            raise GasError(
                f"{component} {name!r}: active is False, but under gas physics it is part of "
                f"{name.removesuffix(suffix)!r}. Set it to True, and switch off that Link instead."
                + " model='steady' leaves out all linepack."
                * (kind == "Linepack")
            )
    # The start of a solve decides whether linepack is cyclic.
    edits = _edits(n).drop(columns="e_cyclic")
    for row, column in np.argwhere(edits.notna()):
        name, attribute = edits.index.get_level_values(-1)[row], edits.columns[column]
        value = edits.iloc[row, column]
        raise GasError(
            f"Store {name!r}: {attribute} is {value:g}, but under gas physics linepack follows "
            f"from the pressures. Change the pressure limits instead, and undo this edit with "
            f"n.remove('Store', {name!r}): the next solve makes the Store anew."
        )


def follow_owners(n: Network) -> None:
    """Give companions their owners' buses and years, and remove those of inactive owners.

    Unlike their sizes, this needs no valid gas network.
    """
    links = frames.first_scenario(n.components["Link"].static)
    elements = links.loc[frames.plain(frames.labels(n, "Link"))]
    twin = frames.table(n, "Corridor").twin
    by_twin = twin.index[twin.isin(links.index[links.active])]
    owners = elements[elements.active | elements.index.isin(by_twin)]
    buses = {"Store": {"bus0": "bus"}, "Link": {"bus0": "bus0", "bus1": "bus1"}}
    for kind, (component, suffix) in COMPANIONS.items():
        present = frames.plain(frames.labels(n, component, kind))
        columns = buses.get(component, {}) | {"build_year": "build_year", "lifetime": "lifetime"}
        wanted = owners[list(columns)].rename(columns=columns).set_axis(owners.index + suffix)
        n.remove(component, present.difference(wanted.index))
        set_columns(n, component, wanted[wanted.index.isin(present)])
