"""The corridors of one scenario, as the plain tables that figures draw."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from pypsa_gas.components.attributes import SECTION_PRESSURE
from pypsa_gas.components.corridors import UNBUILT, sizing_links
from pypsa_gas.components.timeline import Timeline
from pypsa_gas.plot.scenario import Scenario


class CorridorView:
    """The corridors of one scenario. Their series are snapshots by corridors."""

    def __init__(self, view: Scenario) -> None:
        self._view, table = view, view.table("Corridor")
        view.require_nodes(table.assign(kind="Corridor"))
        self.table = table.assign(fluid=table.bus0.map(view.nodes.carrier))
        self.names = table.index

    def __len__(self) -> int:
        return len(self.names)

    def series(self, attribute: str) -> pd.DataFrame:
        return self._view.series("Link", attribute, self.names)

    @cached_property
    def _sizing_link(self) -> pd.Index:
        return pd.Index(sizing_links(self._view.n)[self.names]) if len(self) else self.names

    @cached_property
    def _size(self) -> np.ndarray:
        """The size of each corridor in MW: as the solve chose it, or else as far as it is known."""
        links = self._view.static("Link").loc[self._sizing_link]
        known = np.maximum(links.p_nom, links.p_nom_min)
        chosen = links.p_nom_opt if len(self._view.solved) else known
        return np.where(links.p_nom_extendable, chosen, links.p_nom).astype(float)

    @cached_property
    def built(self) -> pd.DataFrame:
        """Whether each corridor has a size and is in service."""
        built, n = self.series("pressure_low").notna(), self._view.n
        if len(self) and not len(self._view.solved):
            in_service = Timeline.of(n).active(n, "Corridor", self._sizing_link)
            built |= in_service[: len(built)] & (self._size >= UNBUILT)
        return built

    @property
    def ever_built(self) -> pd.Index:
        return self.names[self.built.any().to_numpy(dtype=bool)]

    @property
    def capacity(self) -> np.ndarray:
        """The capacity of each corridor in MW, or 0 where it is not built."""
        return np.where(self.built, self._size, 0.0)

    @property
    def heating_value(self) -> np.ndarray:
        return self._view.heating_value[self.table.fluid].to_numpy()

    @property
    def carried(self) -> np.ndarray:
        """The MW that each corridor carries at its busier end, since the capacity limits both."""
        ends = np.abs([self.series("mass_in"), self.series("mass_out")])
        return ends.max(axis=0) * self.heating_value

    @cached_property
    def mean_pressure(self) -> pd.DataFrame:
        """The mean pressure of each corridor in bar, or NaN where it is not built.

        It is the plain mean over the sections, which are equally long.
        """
        total = count = self.series("pressure_low").notna() * 0.0
        for attribute in self._view.n.components["Link"].dynamic:
            if attribute.startswith(SECTION_PRESSURE):
                section = self.series(attribute)
                total, count = total + section.fillna(0.0), count + section.notna()
        return total / count.where(count > 0)

    @cached_property
    def limits(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        setting = self._view.setting
        return setting("Corridor", "pressure_min"), setting("Corridor", "pressure_max")
