"""The gas limits that hold a solution back, ranked by their duals."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components import frames
from pypsa_gas.components.attributes import LINKS, host
from pypsa_gas.components.elements.table import SWITCHES
from pypsa_gas.components.shedding import shedders
from pypsa_gas.components.timeline import Timeline

if TYPE_CHECKING:
    from pypsa import Network

# Limits are ranked by what easing each by this share would save.
EASED_BY = 0.01


def binding_limits(n: Network, timeline: Timeline, with_costs: bool = True) -> pd.DataFrame:
    """Return, for each limit, what easing it by 1 % would save, and when it binds.

    A common share makes bar, kg/s and MW comparable.
    """
    weight = n.snapshot_weightings["objective"].to_numpy()[timeline.rows, None]
    rows = []
    for kind, limit, rate in _rates(n, timeline, with_costs):
        saving = rate.fillna(0.0) * weight * EASED_BY
        for name in saving.columns[saving.sum() > 0]:
            binds = saving.index[saving[name] > 1e-3 * saving[name].max()]
            rows.append((kind, name, limit, saving[name].sum(), binds[0], binds[-1]))
    table = pd.DataFrame(rows, columns=["kind", "name", "limit", "saving", "first", "last"])
    return table.sort_values("saving", ascending=False, ignore_index=True)


def _rates(
    n: Network, timeline: Timeline, with_costs: bool
) -> Iterator[tuple[str, str, pd.DataFrame]]:
    """Yield each limit's kind and name, and its dual times its level, per hour."""

    def solved(kind: str, attribute: str) -> pd.DataFrame:
        return frames.series(n, kind, attribute).iloc[timeline.rows]

    pressure = solved("Node", "pressure")
    for limit in ("pressure_min", "pressure_max", "pressure_set"):
        yield "Node", limit, solved("Node", f"mu_{limit}").abs() * pressure
    for kind in LINKS:
        yield kind, "flow limit", solved(kind, "mu_flow") * solved(kind, "mass_flow").abs()
    for kind, limit in ((kind, switch.limit) for kind, switch in SWITCHES.items() if switch.limit):
        dual = solved(kind, "mu_setting")
        yield kind, limit, dual * pressure[frames.table(n, kind).bus1[dual.columns]].to_numpy()

    for kind, limit in (("Node", "pressure_rate_max"), ("Compressor", "power_max")):
        dual = solved(kind, f"mu_{limit}")
        level = timeline.of_component(n, host(kind), limit)[dual.columns].to_numpy()
        yield kind, limit, dual * np.where(np.isfinite(level), level, 0.0)
    corridors = frames.table(n, "Corridor")
    for limit in ("pressure_min", "pressure_max", "pressure_rate_max"):
        dual = solved("Corridor", f"mu_{limit}")
        yield "Corridor", limit, dual * corridors[limit][dual.columns]

    generators = n.components["Generator"].static.drop(shedders(n).index)
    supplies = generators[generators.bus.isin(list(pressure.columns)) & (generators.sign > 0)]

    def of_supplies(attribute: str) -> pd.DataFrame:
        values = timeline.of_component(n, "Generator", attribute)[supplies.index]
        return values.set_axis(timeline.snapshots)

    output = of_supplies("p")
    cost = of_supplies("marginal_cost") + 2 * of_supplies("marginal_cost_quadratic") * output
    price = timeline.of_component(n, "Bus", "marginal_price")[supplies.bus].to_numpy()
    full = output >= of_supplies("p_max_pu") * supplies.p_nom_opt * (1 - 1e-5)
    yield "Generator", "capacity", np.maximum(price - cost * with_costs, 0.0) * output * full
