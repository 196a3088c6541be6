"""What the duals say of linepack and of limits, and sensible prices where they leave them open."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from pypsa_gas.components.arrays.corridor_flows import CorridorFlows
from pypsa_gas.components.arrays.mix import Mix
from pypsa_gas.components.elements.switches import SWITCHES
from pypsa_gas.components.stored.outputs import Output
from pypsa_gas.model.gas import GasModel
from pypsa_gas.model.linear import ABSENT
from pypsa_gas.model.machines import MachineModel
from pypsa_gas.model.pypsa_rows import balance_rows
from pypsa_gas.optimization.cut import Cut
from pypsa_gas.optimization.scaling import Answer
from pypsa_gas.patches import uses_periods
from pypsa_gas.physics.maps import EDGES, edge_kinds
from pypsa_gas.physics.metrics import EXACT
from pypsa_gas.solvers.program import QuadraticProgram
from pypsa_gas.solvers.solver import SMALL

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
        at_points = np.hstack([self._at_nodes, grid.energy[len(grid.nodes) :].price_per_mw(inside)])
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
        at_bus0 = self._at_nodes.to_numpy()[:, c.node0]
        of_store = np.where(model.tie_rows[1] == ABSENT, -at_bus0, of_store)
        of_inflow = np.sum([self._hourly(self._y, rows) for rows in model.limit_rows], axis=0)
        inner = s.element[~s.last]
        at_stations = c.energy[inner].price_per_mw(self._hourly(self._y, model.junction_rows))
        at_stations = at_stations - of_store[:, inner]
        inlet, outlet = np.zeros((2, *c.section_active.shape))
        inlet[:, ~s.first] = outlet[:, ~s.last] = at_stations
        inlet[:, s.first], outlet[:, s.last] = -of_store - of_inflow, -of_store - of_link
        # How the duals fall on the Links of corridors that share a state is arbitrary.
        values = {
            "linepack_value": c.pooled(s.total((inlet + outlet) / 2 / s.count)),
            "mu_pressure_min": s.total(saving(mix.rows["pressure_min"])) * flows.parallel,
            "mu_pressure_max": s.total(saving(mix.rows["pressure_max"])) * flows.parallel,
            "mu_pressure_rate_max": s.total(saving(*model.swing_rows))
            * (flows.parallel * self._grid.timeline.hours[:, None]),
            "mu_flow": c.energy.price_per_kg_per_s(
                c.pooled(saving(*model.limit_rows, *model.link_limit_rows))
            ),
        }
        return [("Corridor", c.names, values)]

    def limits(self, z: np.ndarray, solution: np.ndarray) -> list[Output]:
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
            # The same rows hold the flow of every other mode at zero.
            arcs, flow = grid.switches[kind], switches.flow.value(solution)
            at_limit = np.isclose(flow, [arcs["flow_min"], arcs["flow_max"]], 1e-3).any(axis=0)
            values = {"mu_flow": binding(switches.limit_rows) * at_limit}
            if SWITCHES[kind].limit:
                values["mu_setting"] = binding(
                    [*switches.setting_rows, np.full(switches.flow.shape, ABSENT)]
                )
            if kind == "Compressor" and self._gas.drives is not None:
                values["mu_power_max"] = binding([self._gas.drives.limit_rows])
                values |= self._edges(self._gas.drives.maps, solution)
            found.append((kind, grid.switches[kind].names, values))
        return found

    def _edges(self, maps: MachineModel | None, solution: np.ndarray) -> dict[str, np.ndarray]:
        if maps is None:
            return {}
        machines, running = maps.machines, maps.running.value(solution) > 0.5
        rows = np.moveaxis(maps.edge_rows, -1, 0)
        of_edges = np.abs(self._hourly(self._y, rows)) * maps.inlet.value(solution)
        kinds = edge_kinds(machines.edges).T[:, None]
        values = {
            f"mu_{name}": (of_edges * (kinds == k)).sum(axis=0) for k, name in enumerate(EDGES)
        }
        values["mu_drive"] = np.abs(self._hourly(self._y, maps.load_rows))
        of_station = machines.element[:, None] == np.arange(len(machines.compressors))
        return {name: (value * running) @ of_station for name, value in values.items()}

    def quality(self, mix: Mix | None) -> list[Output]:
        grid, blend = self._grid, self._gas.blend
        if mix is None or blend is None or blend.limit_rows is None:
            return []
        slopes = grid.quality.limit_slopes(grid.blend.limits, mix.at_nodes)
        values = {
            f"mu_{name}": np.abs(self._hourly(self._y, rows)) * slopes[name]
            for name, rows in blend.limit_rows.items()
        }
        return [("Node", grid.nodes.index, values)]

    def _pressure_limits(self, z: np.ndarray) -> dict[str, np.ndarray]:
        """A node's limits also set the bounds of its pipes, so those duals are the node's."""
        grid, s, gas, nodes = self._grid, self._grid.segments, self._gas, len(self._grid.nodes)
        own = self._hourly(z, gas.pressure.label)
        fixed = ~np.isnan(grid.p_set)
        low, high = np.where(fixed, 0.0, np.maximum([own, -own], 0.0))
        for values, room in zip((low, high), gas.pressure_room, strict=True):
            values[:, :nodes] += np.maximum(self._hourly(z, room.label), 0.0)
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


# The extra demand that finds the prices, and the flow below which a node rests, in scaled units.
PROBE, AT_REST = 0.05, 1e-4
# Gas that costs this many times the dearest variable cannot be had.
OUT_OF_REACH = 100.0
MOST_PROBES = 6


def with_settled_prices(model: Cut, found: Answer) -> Answer:
    """Return `found` with its open prices replaced."""
    scaling, gas, x = model.scaling, model.gas, found.x
    # A binary that is fixed for a pipe at rest would bar one direction to the extra demand.
    if found.row_duals is None or gas.directions is not None or gas.surface is not None:
        return found
    labels, mw_per_unit = _balances(model)
    rows, program = scaling.rows(labels), scaling.unmerged
    slopes = program.c + program.Q @ x
    dearest = scaling.dearest(slopes)
    price = found.row_duals[labels] / mw_per_unit
    resting = abs(program.A[rows]) @ np.abs(x) < AT_REST
    odd = (price < -1e-6 * dearest) | (price > dearest * (1 + 1e-6))
    doubtful = (odd | resting) if program.columns <= SMALL else (odd & resting)
    if not (doubtful & odd).any():
        return found

    rows, labels, row_duals = rows[doubtful], labels[doubtful], found.row_duals.copy()
    limit = OUT_OF_REACH * np.abs(slopes).max(initial=1.0)
    # Extra demands may save together what none saves alone, as on both sides of a ramp. So those
    # whose price stays negative are probed again without the others.
    for _ in range(MOST_PROBES):
        if not (probed := model.solver.convex(_probed(model, x, rows, limit))).solved:
            break
        reachable = probed.x[program.columns :] < PROBE / 100
        row_duals[labels] = reachable * scaling.unscaled_duals(rows, probed.duals[0][rows])
        negative = row_duals[labels] < -1e-6 * dearest
        if negative.all() or not negative.any():
            break
        rows, labels = rows[negative], labels[negative]
    return replace(found, row_duals=row_duals)


def _balances(model: Cut) -> tuple[np.ndarray, np.ndarray]:
    """Return the labels of the mass balances at nodes and junctions, and their MW per unit."""
    gas, grid = model.gas, model.gas.grid
    labels = np.hstack([balance_rows(gas.build, grid.nodes.index), gas.pipes.junction_rows])
    per_unit = np.where(np.arange(labels.shape[1]) < len(grid.nodes), 1.0, grid.energy.mw(1.0))
    here = model.scaling.rows(labels) != ABSENT
    return labels[here], np.broadcast_to(per_unit, labels.shape)[here]


def _probed(model: Cut, x: np.ndarray, rows: np.ndarray, limit: float) -> QuadraticProgram:
    """Linearise at x, and add a little demand to `rows`, which may go unserved at `limit`."""
    program = model.scaling.unmerged.fixing_integers(x)
    # Demands of equal size would share a saving that belongs to the smallest.
    demand = np.bincount(rows, np.linspace(PROBE, PROBE / 2, len(rows)), program.rows)
    low, high = program.row_low + demand, program.row_high + demand
    if model.laws.error(x) < EXACT:
        relaxing, slopes = model.scaling.relaxing, model.laws.slopes(x)
        low, high = np.where(relaxing, -np.inf, low), np.where(relaxing, np.inf, high)
        program = replace(program, row_low=low, row_high=high)
        program = program.with_rows(slopes, slopes @ x, slopes @ x)
    else:
        program = replace(program, row_low=low, row_high=high)
    unserved = sparse.eye_array(program.rows, format="csc")[:, rows]
    return program.with_slacks(unserved, limit, PROBE)
