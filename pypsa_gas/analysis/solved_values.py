"""The schedule that a network's tables hold, as values of the variables of a new model."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.optimization.labels import ValuesByName
from pypsa_gas.optimization.scaling import Scaling

if TYPE_CHECKING:
    from pypsa import Network


def solved_values(n: Network, whole: Scaling) -> ValuesByName:
    """Return the value of each of PyPSA's variables that its tables hold."""
    solved, timeline = ValuesByName(), whole.timeline
    for name, block in whole.variables:
        component, _, attribute = name.partition("-")
        if component in n.all_components and block.timed and len(block.sizes) == 2:
            series = n.components[component].dynamic
            if attribute in ("p", "s") and not len(series.get(attribute, pd.DataFrame()).columns):
                attribute = "p0" if "p0" in series else attribute
            if attribute in series and block.elements is not None:
                values = timeline.of_component(n, component, attribute, block.elements)
                solved.arrays[name] = values.fillna(0.0).to_numpy(copy=True)
    by_label, (drives, drawn) = np.append(solved.by_label(whole.variables), 0), whole.gas.metered
    by_label[drawn.label] = timeline.of_component(n, "Generator", "p", drives).fillna(0.0)
    solved.take(whole.variables, by_label, slice(None))
    return solved
