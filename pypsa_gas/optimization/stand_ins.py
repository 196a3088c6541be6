"""Large numbers that stand for "no limit", and the check that none holds a schedule back."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pypsa_gas.components import frames
from pypsa_gas.components.attributes import COUPLED_NODE, FUEL
from pypsa_gas.components.flows import Flows
from pypsa_gas.components.transport import SMALLEST_FUEL_LINK, UNLIMITED_FLOW
from pypsa_gas.errors import listed

if TYPE_CHECKING:
    from pypsa import Network

# A flow within this share of a limit counts as held back by it.
CLOSE = 1e-4


def stand_ins_at_their_limit(n: Network, flows: Flows) -> str:
    """Return a sentence on the first such limit that binds, or nothing."""
    grid, s = flows.grid, flows.grid.segments
    largest = s.total(np.maximum(np.abs(flows.mass_in), np.abs(flows.mass_out)), np.maximum)
    carried = [(grid.elements, largest)]
    carried += [
        (arcs.names, np.abs(flows.switch_flow[kind])) for kind, arcs in grid.switches.items()
    ]
    for names, flow in carried:
        if len(full := names[(np.abs(flow / UNLIMITED_FLOW - 1) < CLOSE).any(axis=0)]):
            return (
                f"{listed(full)} carries {UNLIMITED_FLOW:,.0f} kg/s, which only stands for no "
                "limit, so a cheaper schedule may exist. Give it flow_min and flow_max."
            )
    generators = frames.first_scenario(n.components["Generator"].static)
    if COUPLED_NODE not in generators:
        return ""
    links = generators.index[generators[COUPLED_NODE].fillna("") != ""] + FUEL
    size, power = (
        grid.timeline.of_component(n, "Link", a).reindex(columns=links) for a in ("p_nom", "p0")
    )
    if len(full := links[((size >= SMALLEST_FUEL_LINK) & (power > (1 - CLOSE) * size)).any()]):
        return (
            f"Link {listed(full)} is full, and its p_nom only stands for no limit, so a cheaper "
            "schedule may exist. Raise that p_nom."
        )
    return ""
