"""One scenario of a network, read as plain tables."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_gas.components import frames
from pypsa_gas.components.attributes import host
from pypsa_gas.components.borrowed import as_solved
from pypsa_gas.errors import GasError, listed, require_choice, suggest
from pypsa_gas.integrate.added_buses import meters
from pypsa_gas.integrate.extra import mapped

if TYPE_CHECKING:
    from pypsa import Network


class Scenario:
    """The tables and time series of one scenario.

    Series have a row for each of the network's snapshots, and NaN where it is unsolved. The meter
    of a converted Link is only bookkeeping, so its pipe starts at the node beside the meter.
    """

    def __init__(self, n: Network, scenario: Any = None, fluid: str | None = None) -> None:
        n = as_solved(n)
        if not frames.has_gas(n):
            raise GasError("The network has no gas nodes to draw. Add some with n.gas.add.")
        if not n.has_scenarios and scenario is not None:
            raise GasError(f"scenario is {scenario!r}, but the network has none. Leave it out.")
        if n.has_scenarios and scenario is None:
            raise GasError(
                f"The network has the scenarios {listed(n.scenarios)}. Choose one with scenario=."
            )
        if n.has_scenarios and scenario not in list(n.scenarios):
            raise GasError(f"There is no scenario {scenario!r}. {suggest(scenario, n.scenarios)}")
        self.n, self.scenario = n, scenario
        carrier = self._own(frames.static(n, "Node")).carrier
        if fluid is not None:
            require_choice("fluid", fluid, carrier.unique())
        self._hidden_nodes = carrier.index[:0] if fluid is None else carrier.index[carrier != fluid]
        self.meters = meters(n)

    def _own(self, frame: pd.DataFrame) -> pd.DataFrame:
        if not isinstance(frame.index, pd.MultiIndex):
            return frame
        return frame[frame.index.get_level_values(0) == self.scenario].droplevel(0)

    def static(self, component: str) -> pd.DataFrame:
        static = self._own(self.n.components[component].static)
        if component == "Link":
            return self._without_meters(static)
        return static.drop(self.meters.index) if component == "Bus" else static

    def _without_meters(self, links: pd.DataFrame) -> pd.DataFrame:
        if self.meters.empty:
            return links
        beside = self.meters.node.to_dict()
        ends = {end: mapped(links[end], beside) for end in ("bus0", "bus1")}
        return links.assign(**ends)[(ends["bus0"] != ends["bus1"]) | (links.bus0 == links.bus1)]

    def table(self, kind: str) -> pd.DataFrame:
        table = self._own(frames.static(self.n, kind))
        if kind == "Fluid":
            return table
        table = table.drop(self.meters.index) if kind == "Node" else self._without_meters(table)
        return table[~(table.index if kind == "Node" else table.bus0).isin(self._hidden_nodes)]

    def series(self, component: str, attribute: str, names: pd.Index) -> pd.DataFrame:
        stored = self.n.components[component].dynamic.get(attribute)
        if stored is None or stored.empty:
            return pd.DataFrame(np.nan, index=self.n.snapshots, columns=names)
        if isinstance(stored.columns, pd.MultiIndex):
            stored = self._own(stored.T).T
        return stored.reindex(columns=names).astype(float)

    def setting(self, kind: str, attribute: str) -> pd.DataFrame:
        """Return an input, whether static or varying, as snapshots by elements."""
        constant = self.table(kind)[attribute]
        values = frames.over_time(constant, None, len(self.n.snapshots))
        varying = self.series(host(kind), attribute, constant.index)
        return varying.where(varying.notna(), values)

    @cached_property
    def nodes(self) -> pd.DataFrame:
        return self.table("Node")

    def require_nodes(self, links: pd.DataFrame) -> None:
        for end in ("bus0", "bus1"):
            for name, link in links[self.nodes.index.get_indexer(links[end]) < 0].iterrows():
                raise GasError(
                    f"{link.kind} {name!r}: {end} is {link[end]!r}, which is no gas node. Add that "
                    "node, or remove the element."
                )

    @cached_property
    def heating_value(self) -> pd.Series:
        """The heating value of each fluid in MJ/kg."""
        return self.table("Fluid").heating_value.reindex(self.nodes.carrier.unique())

    @cached_property
    def pressure(self) -> pd.DataFrame:
        return self.series("Bus", "pressure", self.nodes.index)

    @cached_property
    def solved(self) -> np.ndarray:
        """The positions of the snapshots that hold a solution."""
        held = self.series("Link", "linepack", self.table("Corridor").index)
        return np.flatnonzero(self.pressure.notna().any(axis=1) | held.notna().any(axis=1))
