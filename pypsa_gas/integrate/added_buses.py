"""Finding the buses that `couple` and `convert_links` put beside the user's own."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from pypsa_gas.components import frames
from pypsa_gas.components.attributes import COUPLED_NODE

if TYPE_CHECKING:
    from pypsa import Network

METER = " meter"


def coupled_plants(n: Network) -> pd.DataFrame:
    generators = frames.first_scenario(n.components["Generator"].static)
    if COUPLED_NODE not in generators:
        return generators.iloc[:0]
    return generators[generators[COUPLED_NODE].to_numpy(dtype=object, na_value="") != ""]


def terminals(n: Network) -> pd.Series:
    """Return, by the terminal of each coupled plant, the bus that its power goes to."""
    links = frames.first_scenario(n.components["Link"].static)
    if "bus2" not in links:
        return pd.Series([], dtype=object)
    fuel = links[links.bus0.isin(coupled_plants(n).bus) & links.bus2.isin(frames.names(n, "Node"))]
    return fuel.drop_duplicates("bus0").set_index("bus0").bus1


def meters(n: Network) -> pd.DataFrame:
    """Return, by each meter node, the `node` beside it and the `short_pipe` between the two.

    They are known by their build, since buses can be renamed: a short pipe that carries nothing,
    with a plain Link beside it.
    """
    links = frames.first_scenario(n.components["Link"].static)
    plain = links.drop(frames.plain(frames.labels(n, "Link")))
    joined = {frozenset(ends) for ends in zip(plain.bus0, plain.bus1, strict=True)}
    ties = frames.table(n, "ShortPipe").query("flow_min == 0 and flow_max == 0")
    found = [
        (meter, node, name)
        for name, node, meter in zip(ties.index, ties.bus0, ties.bus1, strict=True)
        if name.endswith(METER) and frozenset((node, meter)) in joined
    ]
    table = pd.DataFrame(found, columns=["meter", "node", "short_pipe"], dtype=object)
    return table.drop_duplicates("meter").set_index("meter")
