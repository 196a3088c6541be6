"""Corridors: N pipes side by side, with a station after each section.

All variables count the N pipes together, so that M = N·m and P = N·p. That makes every equation
linear in N. P is N times the true mean pressure of a section, so it gives the linepack.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.grid import Grid, islands
from pypsa_gas.components.attributes import LINEPACK
from pypsa_gas.components.state import State, sections_on_grid
from pypsa_gas.components.stored.ports import fuel_ports
from pypsa_gas.errors import GasError, listed
from pypsa_gas.features.corridors.arrays import Corridors
from pypsa_gas.model.builder import Builder, Unit
from pypsa_gas.model.history import FLOW_MODELS, History
from pypsa_gas.model.linear import ABSENT, Linear
from pypsa_gas.model.pypsa_rows import add_to_balances, cancel_in_balances, missing_in_pypsa
from pypsa_gas.model.units import PRESSURE_UNITS

if TYPE_CHECKING:
    from pypsa import Network


@dataclass(frozen=True)
class CorridorModel:
    """The corridors' variables and constraints, as steps by sections unless they say otherwise."""

    parallel: Linear  # N, as steps by corridors
    flow: Linear  # M
    pressure: Linear  # P
    opening_pressure: Linear  # P as the step begins
    charge: Linear  # dh/dt
    charges: np.ndarray  # where the linepack can change
    opens: np.ndarray  # where the opening pressure has limits
    # These two are in kg/s, as steps by corridors.
    inflow: Linear  # at each bus0, and then at each bus1
    carried: Linear  # the sum of what one-way Links carry, where that limits an electric drive
    # These three are in MW, as steps by corridors.
    discharge: Linear  # what leaves, less what enters
    fuel_at_each_bus: Linear
    fuel: Linear
    flat_ports: pd.DataFrame  # the ports of the Links whose flat rate is cancelled
    junction_rows: np.ndarray  # labels of the mass balances at the stations
    swing_rows: list[np.ndarray]
    # Labels as steps by corridors.
    tie_rows: tuple[np.ndarray, np.ndarray]  # to the Link and to the Store
    limit_rows: list[np.ndarray]  # of the flow at bus0
    link_limit_rows: list[np.ndarray]  # PyPSA's, of the flow at bus1


@dataclass(frozen=True)
class Pooling:
    """A builder that gives corridors with a shared state one set of variables and rows.

    Each corridor gets its share of those variables, and the labels of those rows.
    """

    build: Builder
    leader: np.ndarray
    share: np.ndarray

    @classmethod
    def by_corridor(cls, build: Builder, c: Corridors) -> Pooling:
        return cls(build.along(c.names), c.leader, c.share)

    @classmethod
    def by_section(cls, build: Builder, c: Corridors) -> Pooling:
        s = c.sections
        leader = np.flatnonzero(s.first)[c.leader[s.element]] + s.position
        return cls(build.along(c.names, s, "section"), leader, c.share[:, s.element])

    @property
    def leads(self) -> np.ndarray:
        return self.leader == np.arange(len(self.leader))

    def variable(
        self, name: str, lower: float, mask: np.ndarray, unit: Unit | None = None, **dims: int
    ) -> Linear:
        along = (..., *[None] * len(dims))
        mask = np.broadcast_to((mask & self.leads)[along], (*mask.shape, *dims.values()))
        total = self.build.variable(name, lower, np.inf, mask, *dims, unit=unit)
        return total[:, self.leader] * self.share[along]

    def constrain(self, name: str, left: Linear, sign: str, mask: Any = True) -> np.ndarray:
        """Add `left sign 0`."""
        rows = self.build.constrain(name, left / self.share, sign, 0.0, mask & self.leads)
        return rows[:, self.leader]


def add_corridors(n: Network, build: Builder, grid: Grid, history: History) -> CorridorModel:
    """Add the mass balance of each section, and tie it to the corridor's Link and buses.

    mass    A·Δx/c² · (P_t − P_{t−1}) / Δt = M_in − M_out,    M = (M_in + M_out) / 2
    size    N = p_nom / rating
    """
    c, s, active = grid.corridors, grid.corridors.sections, grid.corridors.section_active
    _refuse_free_gas(grid, history)
    parallel = _parallel(build, c)
    N = parallel[:, s.element]

    by_section, by_corridor = Pooling.by_section(build, c), Pooling.by_corridor(build, c)
    M = by_section.variable("corridor_flow", -np.inf, active, c.energy[s.element].kg_per_s)
    of_gas, unit = active & ~c.cone.is_liquid, c.cone.pressure_max / PRESSURE_UNITS
    P = by_section.variable("corridor_pressure", -np.inf, of_gas, unit)
    swing = of_gas * history.change(grid, P, lambda state: N * _pressure_of(state, grid))
    charges = swing.merged().exists & (history.model != "steady")
    # Nothing has made room in a given state for what comes next, so its first moments are let off.
    opens = charges & ~(
        grid.timeline.first[:, None] & (history.end is None) & isinstance(history.start, State)
    )
    opening = (P - swing).merged()
    charge = FLOW_MODELS[history.model][0] * s.capacity * swing / grid.timeline.seconds
    M_in, M_out = M + charge / 2, M - charge / 2
    by_station = build.along(c.names, s, "junction", ~s.last)
    junction_rows = by_station.constrain(
        "corridor_mass", M_out[:, ~s.last], "=", M_in[:, ~s.first], active[:, ~s.last]
    )
    _keep_linepack(by_section.build, grid, P, N, history)
    if np.any(c.cone.is_liquid):
        P = P + N * (c.cone.pressure_max * (active & c.cone.is_liquid))

    entering, leaving = c.energy.mw(M_in[:, s.first]), c.energy.mw(M_out[:, s.last])
    released = c.energy.mw(-charge.total(s))
    discharge, tie_rows = _tie_to_pypsa(by_corridor.build, grid, released, leaving, P, history)
    drawn = by_corridor.variable("corridor_fuel", 0.0, c.active)
    fuel = drawn * c.fuel_buses
    flat_ports = _cancel_flat_rates(n, build, c)
    _enter_balances(build, c, discharge, drawn)
    limit_rows = _limit_inflow(n, by_corridor, grid, entering)
    swing_rows = _limit_swing(by_section, grid, swing, N)
    return CorridorModel(
        parallel,
        M,
        P,
        opening,
        charge,
        charges,
        opens,
        Linear.side_by_side([M_in[:, s.first], -M_out[:, s.last]]),
        _carried(build, c, entering, leaving),
        discharge,
        drawn,
        fuel,
        flat_ports,
        junction_rows,
        swing_rows,
        tie_rows,
        limit_rows,
        _link_limit_rows(build, grid),
    )


def _parallel(build: Builder, c: Corridors) -> Linear:
    """Return N, as steps by corridors. A pipe that is retrofitted no longer holds its old gas."""
    by_size = build.decision("Link-p_nom", c.sizing_link) / c["rating"] * np.isnan(c.parallel)
    parallel = by_size + np.nan_to_num(c.parallel) - c.counted_twice
    if not (is_retrofit := c.predecessor >= 0).any():
        return parallel
    taken = parallel[:, is_retrofit].sum_by(c.predecessor[is_retrofit], len(c))
    if c.gives_way.any():
        parallel = parallel - (taken - taken.constant) * c.gives_way
    # The sizes are the same in each step of a chain.
    where = build.timeline.first[:, None] & np.isfinite(c["parallel_max"]) & taken.exists
    most = np.maximum(np.where(where, c["parallel_max"], 0.0), (parallel + taken).constant)
    left = (parallel * ~c.gives_way + taken) * c["rating"]
    build.along(c.names).constrain("corridor_pipes_max", left, "<=", most * c["rating"], where)
    return parallel


def _carried(build: Builder, c: Corridors, entering: Linear, leaving: Linear) -> Linear:
    """Return kg/s that are at least the flow, for electric corridors with one-way Links."""
    links = build.of_pypsa("Link-p", c.names) + build.of_pypsa("Link-p", c.twins)
    as_twins = c.is_electric & c.has_one_way_links & (c.direction == 0)
    carried = links * as_twins + (entering + leaving) * (c.direction * c.is_electric)
    return c.energy.kg_per_s(carried.only(carried.coefficients != 0) + carried.constant)


def _pressure_of(state: State, grid: Grid) -> np.ndarray:
    c, s = grid.corridors, grid.corridors.sections
    pressure = sections_on_grid(state, grid).section_pressure[grid.timeline.chain]
    shared = c.pooled(pressure[:, s.first])[:, s.element]
    return np.where(s.count == 1, shared, pressure)


def _refuse_free_gas(grid: Grid, history: History) -> None:
    c = grid.corridors
    extendable = np.isnan(c.parallel).any(axis=0)
    may_empty = not history.keep_linepack and history.start != "cyclic"
    if may_empty and history.model != "steady" and extendable.any():
        raise GasError(
            f"Corridor {listed(c.names[extendable])} is extendable and keep_linepack is False, so "
            "new pipes would come filled with free gas. Keep the linepack, or fix the capacity."
        )


def _keep_linepack(build: Builder, grid: Grid, P: Linear, N: Linear, history: History) -> None:
    """Require P, and so the linepack, to be at least as high at the end as at the start."""
    c, s = grid.corridors, grid.corridors.sections
    floor = history.final_floor(grid, P, lambda state: N * _pressure_of(state, grid))
    if floor is not None:
        island = islands(len(grid.nodes), [c])[c.node0[s.element]]
        at_end = history.ends(grid) & c.section_active & ~c.cone.is_liquid
        history.keep(build, "corridor_final_linepack", P - floor, at_end, s.capacity, island)


def _tie_to_pypsa(
    build: Builder, grid: Grid, released: Linear, leaving: Linear, P: Linear, history: History
) -> tuple[Linear, tuple[np.ndarray, np.ndarray]]:
    """Return what linepack gives at `bus0`, and the labels of the ties to Links and Stores.

    The Link less its twin carries what leaves at `bus1`. A Store at `bus0` has the rest.
    """
    c, s = grid.corridors, grid.corridors.sections
    link = build.of_pypsa("Link-p", c.names) - build.of_pypsa("Link-p", c.twins)
    link_rows = build.constrain("corridor_link", link, "=", leaving, c.active)
    given, level = (build.of_pypsa(name, c.names + LINEPACK) for name in ("Store-p", "Store-e"))
    if (missing := c.active & ~c.temporary & (level.label == ABSENT)).any():
        raise GasError(
            f"Corridor {listed(c.names[missing.any(axis=0)])}: its linepack Store is missing or "
            "inactive. n.gas.optimize and n.gas.set put it back."
        )
    # A start may be stated anew, so a variable keeps it out of PyPSA's balances.
    started = (
        c.active
        & c.temporary
        & ~c.is_liquid
        & (history.start != "cyclic")
        & (history.model != "steady")
    )
    given = given * ~c.temporary + build.variable("corridor_discharge", -np.inf, np.inf, started)
    tied = started | ~c.temporary
    store_rows = build.constrain("corridor_store_flow", given, "=", released, tied)
    held = c.energy.mwh((s.capacity * P).total(s))
    build.constrain("corridor_store_level", level, "=", held, ~c.temporary)
    return given + released * ~tied, (link_rows, store_rows)


def _cancel_flat_rates(n: Network, build: Builder, c: Corridors) -> pd.DataFrame:
    """Take the Links' flat rates of compression out of the balances, and return their ports."""
    rated = c["flat_rate"] > 0
    ports = fuel_ports(n, c.names[rated].append(c.twins[rated & (c.twins != "")]))
    for port, at in ports.groupby("port"):
        links = pd.Index(at.link)
        rate = build.timeline.of_component(n, "Link", f"efficiency{port}", links).to_numpy()
        cancel_in_balances(build, pd.Index(at.bus), build.of_pypsa("Link-p", links) * rate)
    return ports


def _enter_balances(build: Builder, c: Corridors, discharge: Linear, drawn: Linear) -> None:
    """Add the fuel, its CO2, and the linepack that no Store stands for, to their buses."""
    emits = c.emitted > 0
    buses = np.concatenate([c["bus0"][c.temporary], c.drives.bus, c["co2_bus"][emits]])
    inflows = [
        discharge[:, c.temporary],
        -drawn[:, c.drives.corridor.to_numpy()],
        (drawn * (c.fuel_buses * c.emitted))[:, emits],
    ]
    add_to_balances(build, pd.Index(buses), Linear.side_by_side(inflows))


def _limit_inflow(n: Network, pool: Pooling, grid: Grid, entering: Linear) -> list[np.ndarray]:
    """Hold p_min_pu·p_nom ≤ flow ≤ p_max_pu·p_nom at `bus0`, as PyPSA has it at `bus1`."""
    c, timeline, build = grid.corridors, grid.timeline, pool.build

    def limit(attribute: str, links: pd.Index) -> Linear:
        p_nom, per_unit = (
            timeline.of_component(n, "Link", a, links).fillna(0.0).to_numpy()
            for a in ("p_nom", attribute)
        )
        chosen = build.decision("Link-p_nom", links)
        in_service = build.of_pypsa("Link-p", links).label != ABSENT
        return (chosen + np.where(chosen.label == ABSENT, p_nom, 0.0)) * (per_unit * in_service)

    least = limit("p_min_pu", c.names) - limit("p_max_pu", c.twins)
    most = limit("p_max_pu", c.names) - limit("p_min_pu", c.twins)
    return [
        pool.constrain("corridor_inflow_min", entering - least, ">=", c.active),
        pool.constrain("corridor_inflow_max", entering - most, "<=", c.active),
    ]


def _link_limit_rows(build: Builder, grid: Grid) -> list[np.ndarray]:
    """Return the labels of PyPSA's limits on the flow through the corridors' Links.

    Of twins only the upper limits count, since the lower ones just keep them one-way.
    """
    c = grid.corridors
    lone = pd.Index(np.where(c["twin"] == "", c.names, ""))
    limits = (("upper", c.names), ("upper", c.twins), ("lower", lone))
    upper = [f"Link-{size}-p-upper" for size in ("fix", "ext")]
    if c.active.any() and not any(name in build.model.constraints for name in upper):
        raise missing_in_pypsa("constraint", " or ".join(upper))
    return [
        build.rows_of_pypsa(f"Link-{size}-p-{side}", links)
        for size in ("fix", "ext")
        for side, links in limits
    ]


def _limit_swing(pool: Pooling, grid: Grid, swing: Linear, N: Linear) -> list[np.ndarray]:
    """Limit how fast the pressure changes: |P_t − P_{t−1}| ≤ N·pressure_rate_max·Δt."""
    c = grid.corridors
    rate = c["pressure_rate_max"][c.sections.element]
    limited = c.section_active & np.isfinite(rate) & ~c.cone.is_liquid
    most = N * (np.where(limited, rate, 0.0) * grid.timeline.hours[:, None])
    return [
        pool.constrain("corridor_pressure_rise", swing - most, "<=", limited),
        pool.constrain("corridor_pressure_fall", -swing - most, "<=", limited),
    ]
