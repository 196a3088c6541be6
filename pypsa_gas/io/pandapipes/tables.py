"""A snapshot as the tables and the fluid of a pandapipes net."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.fluids import speed_of_sound
from pypsa_gas.errors import listed
from pypsa_gas.io.pandapipes.conventions import (
    MJ_PER_KWH,
    NORM_VOLUME,
    ambient,
    mean_pressure,
    roughness_for,
)
from pypsa_gas.io.pandapipes.snapshot import Snapshot, is_sole_feed, may_reverse
from pypsa_gas.physics.constants import GAS_CONSTANT, PASCAL_PER_BAR
from pypsa_gas.physics.friction import friction_loss, reynolds_per_flow
from pypsa_gas.simulation.layout import law
from pypsa_gas.simulation.settings import ACTIVE, AT_MIN, CHECK, SHUT

# Elements without a size get this one. Without a loss, pandapipes only derives a velocity from it.
NOMINAL_DIAMETER = 1000.0  # mm
# Below this share of the pressure, a pipe's segments change nothing.
NOTICEABLE_DROP = 1e-3


@dataclass(frozen=True)
class Gas:
    """A fluid with c² = ideal² · (1 + slope · p), which is all that pandapipes knows."""

    fluid: pd.Series
    ideal: float  # m/s
    slope: float  # 1/bar

    @classmethod
    def of(cls, snapshot: Snapshot) -> Gas:
        """Return the gas whose compressibility is ours at the snapshot's mean pressure."""
        fluids, s = snapshot.grid.fluids.iloc[:1], snapshot.grid.segments
        level = snapshot.pressure.mean(keepdims=True)
        if s.length.any():
            level = np.average(s.mean(snapshot.pressure), weights=s.length, keepdims=True)
        ideal = float(fluids.speed_of_sound.iloc[0])
        z = (speed_of_sound(fluids, level)[0] / ideal) ** 2
        return cls(fluids.iloc[0], ideal, float((z - 1) / level[0]))

    def properties(self) -> dict[str, float | tuple[float, float]]:
        """Return the fluid's properties, each a constant, or the offset and slope of a line."""
        fluid = self.fluid
        molar_mass = GAS_CONSTANT * fluid.temperature / self.ideal**2
        kappa = fluid.isentropic_exponent
        return {
            "density": molar_mass / NORM_VOLUME,
            "viscosity": fluid.viscosity,
            "heat_capacity": kappa / (kappa - 1) * GAS_CONSTANT / molar_mass,
            "molar_mass": molar_mass,
            "compressibility": (1.0, self.slope),
            "der_compressibility": self.slope,
            "lhv": fluid.heating_value / MJ_PER_KWH,
        }


def net_tables(snapshot: Snapshot, gas: Gas, notes: list[str]) -> dict[str, pd.DataFrame]:
    """Return all tables of the pandapipes net, by their names."""
    nodes, held = snapshot.grid.nodes, snapshot.layout.held
    gauge = snapshot.pressure - ambient(nodes.height.to_numpy())
    temperature = float(gas.fluid.temperature)
    pipes, drags = _resistances(snapshot, gas, notes)
    switches = _switches(snapshot, gauge, notes)
    height, flat = nodes.height.to_numpy(), snapshot.grid.arcs[1:]
    if steep := [name for a in flat for name in a.names[height[a.node0] != height[a.node1]]]:
        notes.append(f"pandapipes adds the weight of the gas across {listed(steep)}.")
    return {
        "junction": _table(
            nodes.index,
            pn_bar=gauge,
            tfluid_k=temperature,
            height_m=height,
            in_service=True,
            type="junction",
        ),
        "junction_geodata": nodes[["x", "y"]].reset_index(drop=True),
        "pipe": pipes,
        **switches,
        "valve": pd.concat([switches["valve"], drags], ignore_index=True),
        "ext_grid": _table(
            nodes.index[held] + " ext_grid",
            junction=held,
            p_bar=gauge[held],
            t_k=temperature,
            in_service=True,
            type="pt",
        ),
        **_flows(snapshot, notes),
    }


def _table(names: Any, chosen: Any = slice(None), **columns: Any) -> pd.DataFrame:
    table = pd.DataFrame({"name": np.asarray(names, dtype=object), **columns})
    return table[chosen].reset_index(drop=True)


def _valves(names: Any, chosen: Any, ends: tuple[Any, Any], **columns: Any) -> pd.DataFrame:
    return _table(
        names, chosen, junction=ends[0], element=ends[1], et="ju", **columns, type="valve"
    )


def _resistances(
    snapshot: Snapshot, gas: Gas, notes: list[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return pipes, and valves for drag, that resist under pipeflow's defaults as ours do."""
    grid, s = snapshot.grid, snapshot.grid.segments
    is_pipe = s.element < len(grid.pipes)
    # One pipe that carries as much as the parallel ones, at the same friction factor.
    diameter = s.diameter * s.parallel**0.4
    area = np.pi * diameter**2 / 4
    squared = s.speed_of_sound**2
    if snapshot.is_solved:
        mean = mean_pressure(snapshot.pressure[s.i], snapshot.pressure[s.j])
        squared = gas.ideal**2 * (1 + gas.slope * mean)
    # In a real gas, our resistances were solved at this multiple of their compressibility.
    z, _ = snapshot.schedule.grid.compressibility.at(s.mean(snapshot.pressure))
    per_drag = squared / z / (2 * area**2) / PASCAL_PER_BAR**2
    local = s.local_loss * (s.speed_of_sound / s.area) ** 2 / 2 / PASCAL_PER_BAR**2 / per_drag

    reynolds = np.abs(snapshot.flow) * reynolds_per_flow(diameter, area, gas.fluid.viscosity)
    resistance = np.where(
        reynolds > 1, snapshot.schedule.friction.at(snapshot.flow)[0], s.resistance
    )
    if snapshot.is_refined_steady:
        # A real gas expands along a pipe, which pandapipes takes whole.
        ends = snapshot.pressure[s.i], snapshot.pressure[s.j]
        drop = ends[0] - ends[1] - s.incline * s.mean(snapshot.pressure) / z
        whole = friction_loss(resistance * z, snapshot.flow, s.mean(snapshot.pressure))
        is_seen = is_pipe & (np.abs(whole) > NOTICEABLE_DROP * ends[0])
        resistance = resistance * np.divide(drop, whole, out=np.ones(len(s)), where=is_seen)
    length = np.where(is_pipe, s.length, 1.0)
    factor = np.where(is_pipe, (resistance / per_drag - local) * diameter / length, 1.0)
    own = np.where(is_pipe, (s.resistance / per_drag - local) * diameter / length, 1.0)
    # pandapipes adds 64 / Re. Leave room for that, unless it would take an absurdly smooth wall.
    laminar = np.divide(64, reynolds, out=np.zeros(len(s)), where=reynolds > 1)
    fits = factor - laminar > own / 4
    if (slow := is_pipe & ~fits & (laminar > 0)).any():
        notes.append(
            f"In {listed(grid.elements[slow])}, the flow is so slow that pandapipes' laminar term "
            "adds friction which no roughness can make up for."
        )
    if (doubled := s.parallel != 1).any():
        notes.append(
            f"One wider pipe stands for the parallel ones in {listed(grid.elements[doubled])}."
        )
    pipes = _table(
        grid.elements,
        is_pipe,
        from_junction=s.i,
        to_junction=s.j,
        std_type=None,
        length_km=s.length / 1000,
        inner_diameter_mm=diameter * 1000,
        outer_diameter_mm=diameter * 1000,
        k_mm=roughness_for(np.where(fits, factor - laminar, own), diameter),
        loss_coefficient=local,
        u_w_per_m2k=0.0,
        text_k=float(gas.fluid.temperature),
        sections=1,
        in_service=~grid.closed[0],
        type="pipe",
    )
    sizes = {"inner_diameter_mm": diameter * 1000, "opened": True, "loss_coefficient": local}
    return pipes, _valves(grid.elements, ~is_pipe, (s.i, s.j), **sizes)


def _switches(snapshot: Snapshot, gauge: np.ndarray, notes: list[str]) -> dict[str, pd.DataFrame]:
    """Return the switches as pandapipes' valves, compressors, and pressure or flow controls."""
    settings, layout, switches = snapshot.schedule.settings, snapshot.layout, snapshot.grid.switches
    names = np.concatenate([arcs.names.to_numpy(dtype=object) for arcs in switches.values()])
    kind = np.repeat(list(switches), [len(arcs) for arcs in switches.values()])
    inlet, outlet = snapshot.pressure[settings.node0], snapshot.pressure[settings.node1]
    gain, offset = law(snapshot.schedule, 0, snapshot.modes)
    ratio = outlet / inlet if snapshot.is_solved else gain + offset / inlet
    shut, fixed_flow = snapshot.modes == SHUT, settings.fixed_flow[0]
    unset = (not snapshot.is_solved) & (offset > settings.offset[AT_MIN, 0])
    can_open = (kind == "Regulator") | (settings.given_state[0] == CHECK)
    wide_open = can_open & (gain == 1) & ((offset == 0) | unset) & np.isnan(fixed_flow)
    alone = is_sole_feed(snapshot)
    if (undirected := settings.is_loss & ~alone & (not snapshot.is_solved)).any():
        notes.append(
            f"Left out: the fixed loss of {listed(names[undirected])}, of unknown direction."
        )
    changes = ((settings.state[0] == ACTIVE) | settings.is_loss) & ~(shut | wide_open | undirected)

    # pandapipes cannot share flow around a loop without resistance.
    by_flow = changes & (layout.unused | ~np.isnan(fixed_flow))
    regulates = (kind == "Regulator") & snapshot.is_solved & alone
    by_outlet = changes & ~by_flow & ((gain == 0) | regulates)
    by_ratio = changes & ~by_flow & ~by_outlet
    stations = by_ratio & ~settings.is_loss & (ratio != 1) & snapshot.is_solved
    if (unsteady := may_reverse(snapshot, stations, kind == "Regulator")).any():
        by_flow, by_ratio = by_flow | unsteady, by_ratio & ~unsteady
        notes.append(
            f"{listed(names[unsteady])} get a fixed flow: as compressors in their loops, "
            "pandapipes could settle on bypassing them backwards."
        )
    if (looped := layout.unused).any():
        notes.append(
            f"{listed(names[looped])} close loops without resistance, so they get a loss if they "
            "are valves, and a fixed flow if not."
        )
    if (lowering := by_ratio & (kind != "Compressor")).any():
        notes.append(f"{listed(names[lowering])} become compressors with a ratio of 1 or less.")

    # A compressor only acts on flow from its from_junction.
    back = settings.is_loss & (ratio > 1)
    ends = {"from_junction": settings.node0, "to_junction": settings.node1}
    standing = shut & (kind == "Compressor")
    return {
        "valve": _valves(
            names,
            ~changes & ~standing,
            (settings.node0, settings.node1),
            inner_diameter_mm=NOMINAL_DIAMETER,
            opened=~shut,
            loss_coefficient=1.0 * looped,
        ),
        "compressor": _table(
            names,
            by_ratio | standing,
            from_junction=np.where(back, settings.node1, settings.node0),
            to_junction=np.where(back, settings.node0, settings.node1),
            pressure_ratio=np.where(standing, 1.0, np.where(back, 1 / ratio, ratio)),
            in_service=~standing,
        ),
        "press_control": _table(
            names,
            by_outlet,
            **ends,
            controlled_junction=settings.node1,
            controlled_p_bar=gauge[settings.node1] + ratio * inlet - outlet,
            control_active=True,
            loss_coefficient=0.0,
            in_service=True,
            type="pressure_control",
        ),
        "flow_control": _table(
            names,
            by_flow,
            **ends,
            controlled_mdot_kg_per_s=np.where(
                np.isnan(fixed_flow), settings.solved_flow[0], fixed_flow
            ),
            control_active=True,
            in_service=True,
            type="fc",
        ),
    }


def _flows(snapshot: Snapshot, notes: list[str]) -> dict[str, pd.DataFrame]:
    """Return the sinks and sources for supplies, demands, fuel and changes in linepack."""
    grid, settings = snapshot.grid, snapshot.schedule.settings
    ports = snapshot.schedule.injections.ports
    names = np.concatenate([arcs.names.to_numpy(dtype=object) for arcs in grid.switches.values()])
    # An ext_grid takes the place of its node's supplies.
    replaced = ports.supply & ports.node.isin(snapshot.layout.held)
    flows = pd.DataFrame(
        {
            "name": [*ports.element, *(names + " fuel"), *(grid.nodes.index + " linepack")],
            "node": np.concatenate([ports.node, settings.fuel_node, np.arange(len(grid.nodes))]),
            "flow": np.concatenate(
                [snapshot.port_flow * ~replaced, -snapshot.fuel, -snapshot.charge]
            ),
            "is_load": np.pad(ports.component == "Load", (0, len(names) + len(grid.nodes))),
        }
    )
    noise = 1e-9 * flows.flow.abs().max()
    if (np.abs(snapshot.charge) > noise).any():
        notes.append("pandapipes is steady: sinks and sources stand for the changes in linepack.")
    chosen = {
        "sink": (flows.flow < -noise) | (flows.is_load & (flows.flow <= noise)),
        "source": flows.flow > noise,
    }
    return {
        kind: _table(
            flows.name,
            rows.to_numpy(),
            junction=flows.node,
            mdot_kg_per_s=flows.flow.abs(),
            scaling=1.0,
            in_service=True,
            type=kind,
        )
        for kind, rows in chosen.items()
    }
