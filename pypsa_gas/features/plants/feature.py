"""How coupled plants take part in the results. Their equations are part of every PyPSA model."""

from __future__ import annotations

from typing import TYPE_CHECKING

from pypsa_gas.components.arrays.flows import Flows
from pypsa_gas.components.attributes import FUEL
from pypsa_gas.components.stored.transport import CLOSE
from pypsa_gas.errors import listed
from pypsa_gas.features import Feature
from pypsa_gas.features.plants.links import SMALLEST_FUEL_LINK, coupled_plants, with_curves

if TYPE_CHECKING:
    from pypsa import Network


class PlantFeature(Feature):
    def binding_stand_in(self, n: Network, flows: Flows) -> str:
        if coupled_plants(n).empty:
            return ""
        links = (coupled_plants(n).index + FUEL).difference(with_curves(n, "Link", "efficiency2"))
        size, power = (
            flows.grid.timeline.of_component(n, "Link", a).reindex(columns=links)
            for a in ("p_nom", "p0")
        )
        if len(full := links[((size >= SMALLEST_FUEL_LINK) & (power > (1 - CLOSE) * size)).any()]):
            return (
                f"Link {listed(full)} is full, and its p_nom only stands for no limit, so a "
                "cheaper schedule may exist. Raise that p_nom."
            )
        return ""


FEATURE = PlantFeature()
