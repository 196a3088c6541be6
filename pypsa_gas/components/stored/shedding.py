"""Load shedding: ordinary Generators, known by their carrier or their name."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.stored import frames
from pypsa_gas.physics.energy import Energy
from pypsa_gas.physics.fluids import PRESET_ALIASES, preset

if TYPE_CHECKING:
    from pypsa import Network

# The carrier that the readers give to shedding.
SHEDDING = "load shedding"
# Shedding counts from the first share of all demand, or from the second of its own bus's.
NOISE, OF_ITS_OWN = 1e-6, 1e-3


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


def least_shedding(n: Network, buses: pd.Series | pd.Index) -> np.ndarray:
    """Return the MW at each of these buses below which shedding is the solver's noise."""
    peak = Timeline.of(n).of_component(n, "Load", "p_set").abs().max()
    at = frames.first_scenario(n.components["Load"].static).bus
    own = peak.groupby(at).sum().reindex(buses).to_numpy()
    return np.fmin(NOISE * max(peak.sum(), 1e-3), np.where(own > 0, OF_ITS_OWN * own, np.nan))


def shed_totals(n: Network, timeline: Timeline) -> tuple[float, float]:
    """Return the MWh shed at power buses and the tonnes shed at those of a gas.

    With scenarios, both are expected values.
    """
    generators = shedders(n)
    if generators.empty:
        return 0.0, 0.0
    output = timeline.of_component(n, "Generator", "p", generators.index).fillna(0.0)
    energy = (timeline.weights(n, "generators") @ output * generators.sign).clip(lower=0.0)
    carrier = generators.bus.map(frames.first_scenario(n.components["Bus"].static).carrier)
    # The buses of temporary corridors have no Fluid yet.
    of_presets = carrier.map(lambda name: preset(name).get("heating_value", np.nan))
    heating_value = carrier.map(frames.table(n, "Fluid").heating_value).fillna(of_presets)
    is_gas = carrier.str.lower().map(PRESET_ALIASES) != "CO2"
    kilograms = Energy(heating_value[is_gas].astype(float)).kg(energy[is_gas])
    return float(energy[frames.is_electric(n, generators.bus)].sum()), float(kilograms.sum() / 1000)
