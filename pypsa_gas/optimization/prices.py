"""What the duals say of linepack and of the gas network's limits."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pypsa_gas.components.corridor_flows import CorridorFlows
from pypsa_gas.components.elements.table import SWITCHES
from pypsa_gas.components.outputs import Output
from pypsa_gas.model.gas import GasModel
from pypsa_gas.model.linear import ABSENT
from pypsa_gas.patches import uses_periods

if TYPE_CHECKING:
    from pypsa import Network


class Prices:
    """Duals by label, turned into values per hour as PyPSA does for `marginal_price`."""

    def __init__(self, n: Network, gas: GasModel, y: np.ndarray) -> None:
        self._gas, self._grid, self._y = gas, gas.grid, y
        timeline = gas.grid.timeline
        weights = n.snapshot_weightings["objective"]
        if uses_periods(n):
            weights = weights.mul(n.investment_period_weightings["objective"], level=0)
        self._weight = np.resize(weights.to_numpy(dtype=float)[timeline.rows], len(timeline))[
            :, None
        ]
        self._at_nodes = timeline.of_component(n, "Bus", "marginal_price")[gas.grid.nodes.index]

    def _hourly(self, duals: np.ndarray, labels: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(labels == ABSENT, 0.0, duals[labels]) / self._weight

    def linepack(self) -> list[Output]:
        """A MWh put into a segment spares half a MWh at each of its ends."""
        grid, s = self._grid, self._grid.segments
        inside = self._hourly(self._y, self._gas.pipes.junction_rows)
        at_points = np.hstack([self._at_nodes, inside / grid.heating_value[len(grid.nodes) :]])
        value = s.total(s.mean(at_points) / s.count)[:, : len(grid.pipes)]
        return [("Pipe", grid.pipes.names, {"linepack_value": value})]

    def corridors(self, flows: CorridorFlows | None) -> list[Output]:
        model, mix = self._gas.corridors, self._gas.mix
        if model is None or mix is None or flows is None:
            return []
        c, s = flows.corridors, flows.corridors.sections

        def saving(*rows: np.ndarray) -> np.ndarray:
            return np.sum([np.abs(self._hourly(self._y, labels)) for labels in rows], axis=0)

        # Gas at a corridor's ends is worth less or more than at its nodes where limits bind.
        of_link, of_store = (self._hourly(self._y, rows) for rows in model.tie_rows)
        of_store = np.where(c.borrowed, -self._at_nodes.to_numpy()[:, c.node0], of_store)
        of_inflow = np.sum([self._hourly(self._y, rows) for rows in model.limit_rows], axis=0)
        inner = s.element[~s.last]
        at_stations = self._hourly(self._y, model.junction_rows) / c.heating_value[inner]
        at_stations = at_stations - of_store[:, inner]
        inlet, outlet = np.zeros((2, *c.section_active.shape))
        inlet[:, ~s.first] = outlet[:, ~s.last] = at_stations
        inlet[:, s.first], outlet[:, s.last] = -of_store - of_inflow, -of_store - of_link
        values = {
            "linepack_value": s.total((inlet + outlet) / 2 / s.count),
            "mu_pressure_min": s.total(saving(mix.rows["pressure_min"])) * flows.parallel,
            "mu_pressure_max": s.total(saving(mix.rows["pressure_max"])) * flows.parallel,
            "mu_pressure_rate_max": s.total(saving(*model.swing_rows))
            * (flows.parallel * self._grid.timeline.hours[:, None]),
            "mu_flow": saving(*model.limit_rows, *model.link_limit_rows) * c.heating_value,
        }
        return [("Corridor", c.names, values)]

    def limits(self, z: np.ndarray) -> list[Output]:
        grid, pipes = self._grid, len(self._grid.pipes)

        def binding(rows: list[np.ndarray]) -> np.ndarray:
            return np.sum([np.abs(self._hourly(self._y, labels)) for labels in rows], axis=0)

        of_flow = binding(self._gas.pipes.limit_rows)
        of_nodes = {key: v[:, ~grid.is_hub] for key, v in self._pressure_limits(z).items()}
        found: list[Output] = [
            ("Node", grid.nodes.index[~grid.is_hub], of_nodes),
            ("Pipe", grid.pipes.names, {"mu_flow": of_flow[:, :pipes]}),
            ("Resistor", grid.drags.names, {"mu_flow": of_flow[:, pipes:]}),
        ]
        for kind, switches in self._gas.switches.items():
            values = {"mu_flow": binding(switches.limit_rows)}
            if SWITCHES[kind].limit:
                values["mu_setting"] = binding(
                    [*switches.setting_rows, switches.flow.label * 0 + ABSENT]
                )
            if kind == "Compressor" and self._gas.drives is not None:
                values["mu_power_max"] = binding([self._gas.drives.limit_rows])
            found.append((kind, grid.switches[kind].names, values))
        return found

    def _pressure_limits(self, z: np.ndarray) -> dict[str, np.ndarray]:
        """A node's limits also set the bounds of its pipes, so those duals are the node's."""
        grid, s, gas, nodes = self._grid, self._grid.segments, self._gas, len(self._grid.nodes)
        own = self._hourly(z, gas.pressure.label)
        fixed = ~np.isnan(grid.p_set)
        low, high = np.where(fixed, 0.0, np.maximum([own, -own], 0.0))
        of_flow, of_loss = (self._hourly(z, v.label) for v in (gas.pipes.flow, gas.pipes.loss))
        steps = np.arange(len(own))[:, None]
        for sign, most, up, down in (
            (-1.0, grid.bounds.flow_max, s.i, s.j),
            (1.0, -grid.bounds.flow_min, s.j, s.i),
        ):
            # M² = (P_max² − P_min²) / (2·resistance), and Γ = P_max − P_min.
            by_flow = np.maximum(sign * of_flow, 0.0) / np.where(
                most > 0, 2 * s.resistance * most, np.inf
            )
            by_loss = np.maximum(sign * of_loss, 0.0)
            np.add.at(high, (steps, up), by_flow * grid.p_max[:, up] + by_loss)
            np.add.at(low, (steps, down), by_flow * grid.p_min[:, down] + by_loss)
        pipe = s.element[~s.last]
        end0, end1 = grid.pipes.node0[pipe], grid.pipes.node1[pipe]
        # An inner point has the wider of its ends' limits. Where the two are equal, widening
        # either one widens it.
        swing = sum((np.abs(self._hourly(self._y, rows)) for rows in gas.swing_rows), 0 * own)
        swing = swing * grid.timeline.hours[:, None]
        for values, limit in ((low, -grid.p_min), (high, grid.p_max), (swing, grid.rate_max)):
            for end, other in ((end0, end1), (end1, end0)):
                np.add.at(
                    values, (steps, end), values[:, nodes:] * (limit[:, end] >= limit[:, other])
                )
        return {
            "mu_pressure_min": low[:, :nodes],
            "mu_pressure_max": high[:, :nodes],
            "mu_pressure_set": np.where(fixed, -own, 0.0)[:, :nodes],
        } | ({"mu_pressure_rate_max": swing[:, :nodes]} if gas.swing_rows else {})
