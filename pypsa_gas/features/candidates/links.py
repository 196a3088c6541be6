"""Candidates as PyPSA sees them: Links that can be extended by one module, at `build_cost`.

So PyPSA's own model has the decision and its cost, in every period and scenario, and
`n.statistics` shows both.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.columns import set_columns
from pypsa_gas.errors import GasError

if TYPE_CHECKING:
    from pypsa import Network

# The size of a candidate if it is built. It marks the Links that we have made extendable.
MODULE = "gas_p_nom_mod"
# A Link's p_nom, and our copy of it.
_SIZES = ["p_nom", "gas_p_nom"]
# Our copy of a candidate's capital_cost.
_COST = "gas_capital_cost"
# In MW, the size of a candidate that is built and carries nothing.
_MIN_SIZE = 1e-3


def candidates(n: Network) -> pd.DataFrame:
    """Return the Links of the candidates, with one row for each name."""
    links = n.components["Link"].static
    if "candidate" not in links:
        return links.iloc[:0].pipe(frames.first_scenario)
    ours = links.loc[
        frames.labels(n, "Link", "Pipe").append(frames.labels(n, "Link", "Compressor"))
    ]
    return frames.first_scenario(ours[ours.candidate == 1])


def built(n: Network, names: pd.Index) -> np.ndarray:
    """Return whether each of these Links is a candidate that the last solve has built."""
    links = candidates(n)
    return names.get_level_values(-1).isin(links.index[_is_built(links)])


def _is_built(links: pd.DataFrame) -> pd.Series:
    """Return whether each Link has its module.

    A solver may leave a trace of a module that it did not build.
    """
    return links.p_nom_opt >= _MIN_SIZE


def modules(n: Network) -> pd.DataFrame:
    """Return the Links that we have made extendable, with one row for each name."""
    links = frames.first_scenario(n.components["Link"].static)
    return links[links[MODULE].notna()] if MODULE in links else links.iloc[:0]


@contextmanager
def sized_as_built(n: Network) -> Iterator[None]:
    """Let the enclosed code size the candidates like any element, then make modules of them."""
    before = modules(n)
    _refuse_edits(before[before.index.isin(candidates(n).index)])
    if len(before):
        plain = {"p_nom_extendable": False, "p_nom_mod": 0.0, "p_nom_max": np.inf, MODULE: np.nan}
        sizes = before[_SIZES].add(before[MODULE], axis=0)
        set_columns(n, "Link", sizes.assign(**plain))
    yield
    links = candidates(n)
    size = links.get(_SIZES[1], pd.Series(dtype=float))
    if len(size := size[size > 0]):
        links = links.loc[size.index]
        values = (
            links[_SIZES]
            .sub(size, axis=0)
            .assign(
                p_nom_extendable=True,
                # A station that had been running would have to be built, to go on running.
                up_time_before=0,
                **dict.fromkeys(("p_nom_mod", "p_nom_max", MODULE), size),
                capital_cost=links.build_cost.fillna(0.0) / size,
                # What was built stays so, and costs the same at its new size.
                p_nom_opt=size * (_is_built(links) & links.index.isin(before.index)),
            )
        )
        set_columns(n, "Link", values.assign(**{_COST: values.capital_cost}))


def _refuse_edits(links: pd.DataFrame) -> None:
    """Refuse changes to the attributes that we set on a candidate's Link.

    These attributes make a module of a Link, so any edit of them would be lost.
    """
    ours = links.reindex(columns=[MODULE, _COST])
    given = {"p_nom_max": ours[MODULE], "p_nom_mod": ours[MODULE], "capital_cost": ours[_COST]}
    for attribute, value in (given | {"p_nom_extendable": ours[MODULE] > 0}).items():
        for name in links.index[value.notna() & ~np.isclose(links[attribute], value)]:
            raise GasError(
                f"Link {name!r}: {attribute} is {links[attribute][name]}, but a candidate is built "
                f"whole, for its build_cost. Set it back to {value[name]}. To forbid it, give "
                "active=False."
            )


def show_at_size(n: Network, size: pd.Series) -> None:
    """Report these built candidates at another size in MW, and at their cost all the same."""
    if len(size):
        size, cost = size.clip(lower=_MIN_SIZE), candidates(n).build_cost[size.index].fillna(0.0)
        set_columns(
            n,
            "Link",
            pd.DataFrame({"p_nom_opt": size, "capital_cost": cost / size, _COST: cost / size}),
        )


def forget_choice(n: Network) -> None:
    set_columns(n, "Link", candidates(n)[[]].assign(p_nom_opt=0.0))


def as_decided(n: Network) -> pd.DataFrame:
    """Return the inputs that make plain elements of the candidates, in service if built."""
    links = candidates(n)
    return pd.DataFrame({"candidate": 0.0, "active": links.active & _is_built(links)})
