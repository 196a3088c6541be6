"""Load shedding: ordinary Generators, known by their carrier or their name."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.stored import frames

if TYPE_CHECKING:
    from pypsa import Network

# The carrier that the readers give to shedding.
SHEDDING = "load shedding"


def shedders(n: Network) -> pd.DataFrame:
    """Return the Generators that stand for unserved demand.

    Those from `n.optimize.add_load_shedding` are among them.
    """
    generators = n.components["Generator"].static.drop(frames.labels(n, "Generator"))
    generators = frames.first_scenario(generators)
    word = r"(?i)(?:^|[^a-z])(?:shed|shedding|unserved|voll)(?:[^a-z]|$)"
    carrier = generators.carrier.astype(str)
    named = generators.index.astype(str).str.contains(word)
    return generators[carrier.str.lower().eq("load") | carrier.str.contains(word) | named]


def shed_totals(n: Network, timeline: Timeline, grid: Grid) -> tuple[float, float]:
    """Return the MWh shed at power buses and the tonnes shed at gas nodes.

    With scenarios, both are expected values.
    """
    generators = shedders(n)
    if generators.empty:
        return 0.0, 0.0
    output = timeline.of_component(n, "Generator", "p", generators.index).fillna(0.0)
    energy = (timeline.weights(n, "generators") @ output * generators.sign).clip(lower=0.0)
    node = grid.nodes.index.get_indexer(generators.bus)
    kilograms = grid.energy[node].kg(energy)[node >= 0]
    electric = frames.is_electric(n, generators.bus)
    return float(energy[electric].sum()), float(kilograms.sum() / 1000)
