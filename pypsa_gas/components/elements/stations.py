"""Stations: a compressor raises the pressure, and a regulator lowers it.

Each is active in one direction, bypassed, or closed. A compressor draws its shaft power, or burns a
share of its flow.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_gas.components.arrays.arcs import Arcs
from pypsa_gas.components.arrays.drives import compression_of, has_envelope
from pypsa_gas.components.arrays.envelopes import BadEnvelope, configurations
from pypsa_gas.components.arrays.flows import Flows
from pypsa_gas.components.attributes import BYPASS, STATE_CODES
from pypsa_gas.components.editing.inputs import Elements
from pypsa_gas.components.elements.modes import (
    EQUAL_PRESSURES,
    Condition,
    Mode,
    Switch,
    allows,
    has_state,
)
from pypsa_gas.errors import GasError


def station_modes(stations: Arcs, conditions: list[Condition], bypass_link: str = "") -> list[Mode]:
    """Return a station's three modes: active, bypassed and closed.

    While it is active, flow ≥ 0 (the paper's 28e) and `conditions` hold.
    """
    may_bypass = (stations["state"] == STATE_CODES["bypass"]) | (
        allows(stations, "bypass") & stations["can_bypass"]
    )
    flow_min, flow_max = stations["flow_min"], stations["flow_max"]
    limits = [
        Condition(1.0, 0.0, low=stations["pressure_in_min"]),
        Condition(0.0, 1.0, high=stations["pressure_out_max"]),
        Condition(0.0, 1.0, stations["pressure_out_set"], stations["pressure_out_set"]),
    ]
    forward = np.maximum(flow_min, 0.0)
    return [
        Mode("active", allows(stations, "active"), forward, flow_max, conditions + limits),
        Mode("bypass", may_bypass, flow_min, flow_max, [EQUAL_PRESSURES], bypass_link),
        Mode("closed", allows(stations, "closed")),
    ]


def _compressor_modes(compressors: Arcs) -> list[Mode]:
    """Return a compressor's modes.

    While it is active, ratio_min · p_in ≤ p_out ≤ ratio_max · p_in: the paper's (28f).
    """
    ratio_min, ratio_max = compressors["ratio_min"], compressors["ratio_max"]
    fixed = np.where(ratio_min == ratio_max, ratio_min, compressors["ratio_set"])
    conditions = [
        Condition(-np.where(np.isnan(fixed), ratio_min, np.nan), 1.0, low=0.0),
        Condition(-np.where(np.isnan(fixed), ratio_max, np.nan), 1.0, high=0.0),
        Condition(-fixed, 1.0, 0.0, 0.0),
    ]
    return station_modes(compressors, conditions, BYPASS)


def _check_compressors(compressors: Elements) -> None:
    static = compressors.static
    driven = static.drive_efficiency.notna().to_numpy()
    twice = driven & (static.fuel_fraction != 0).to_numpy()
    remedy = "Both would draw the fuel. Set fuel_fraction to 0."
    compressors.refuse(twice, remedy, "drive_efficiency", "fuel_fraction")
    powered = driven | np.isfinite(compressors.values("power_max")).any(axis=0)
    remedy = (
        "With a drive or a power_max, give 1 or more. A Regulator lowers the pressure, and so "
        "does an ideal compressor, with fuel_fraction=0."
    )
    compressors.refuse(powered & (compressors.values("ratio_min") < 1), remedy, "ratio_min")
    bare = ((static.envelope == "") & static.envelope_pressure.notna()).to_numpy()
    compressors.refuse(bare, "Give an envelope, or leave that out.", "envelope_pressure")
    for name, station in static[static.envelope != ""].iterrows():
        try:
            configurations(station.envelope, station.isentropic_efficiency)
        except BadEnvelope as error:
            raise GasError(f"Compressor {name!r}, envelope: {error}") from None


def _compressed(flows: Flows, compressors: Arcs) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return whether each runs, the kg/s that it then passes, and the injected gases' shares."""
    running = flows.switch_state["Compressor"] == STATE_CODES["active"]
    flow = np.where(running, np.maximum(flows.switch_flow["Compressor"], 0.0), 0.0)
    return running, flow, np.nan_to_num(flows.shares_at_nodes[..., compressors.node0])


def power_and_draw(flows: Flows, compressors: Arcs) -> tuple[np.ndarray, np.ndarray]:
    """Return the MW of shaft power that the flows need, and what the drives draw for that."""
    inlet, outlet = flows.pressure[:, compressors.node0], flows.pressure[:, compressors.node1]
    running, flow, shares = _compressed(flows, compressors)
    gases, laws = flows.grid.gases[compressors.node0], compression_of(flows.grid, compressors)
    heads = np.array([law.head(inlet, np.maximum(outlet, inlet)) for law in laws])
    power = flow * (heads * gases.mass_fractions(shares)).sum(axis=0)
    drawn = np.nan_to_num(power / compressors["drive_efficiency"])
    drawn = drawn + running * compressors["fuel_no_load"]
    found = np.array([power, drawn])
    if (points := flows.working_points) is not None:
        on_maps = np.nan_to_num([points.shaft_power, points.fuel])
        found = np.where(has_envelope(compressors), on_maps, found)
    return tuple(found + running * flows.unsteady_power)


def _compressor_outputs(flows: Flows, compressors: Arcs) -> dict[str, np.ndarray]:
    grid, (_, flow, shares) = flows.grid, _compressed(flows, compressors)
    gases, (power, drawn) = grid.gases[compressors.node0], power_and_draw(flows, compressors)
    energy = flow * gases.energy(1.0, shares) / gases.mass(1.0, shares)
    flat = grid.energy[compressors.node0].mw(energy) * compressors["fuel_fraction"]
    found = {
        "ratio": flows.pressure[:, compressors.node1] / flows.pressure[:, compressors.node0],
        "shaft_power": power,
        "fuel": flat + (drawn if flows.drawn is None else flows.drawn),
    }
    if (points := flows.working_points) is not None:
        found["configuration"] = points.configuration
        found["machine_flow"], found["machine_ratio"] = points.flow, points.ratio
    return found


COMPRESSOR = Switch(
    _compressor_modes,
    check=_check_compressors,
    outputs=_compressor_outputs,
    limit="ratio or pressure limit",
    settings="ratio_set or pressure_out_set",
)


def _regulator_modes(regulators: Arcs) -> list[Mode]:
    """Return a regulator's modes. While it is active, drop_min ≤ p_in − p_out ≤ drop_max.

    One that acts by itself is in whichever of these holds:

        active   p_out = set point
        closed   p_out ≥ set point
        open     p_out ≤ set point,  p_out = p_in − drop_min
        closed   p_out ≤ set point,  p_out ≥ p_in − drop_min, since gas cannot flow back
    """
    least, auto = regulators["drop_min"], has_state(regulators, "auto")
    drop = Condition(1.0, -1.0, least, regulators["drop_max"])
    active, bypass, closed = station_modes(regulators, [drop])
    set_point = np.where(auto, regulators["pressure_out_set"], np.nan)
    below, above = Condition(0.0, 1.0, high=set_point), Condition(0.0, 1.0, low=set_point)
    wide_open, starved = Condition(1.0, -1.0, least, least), Condition(1.0, -1.0, high=least)
    return [
        replace(active, allowed=active.allowed | auto),
        bypass,
        replace(closed, allowed=closed.allowed | auto, conditions=[above]),
        Mode("open", auto, active.flow_min, active.flow_max, [below, wide_open]),
        Mode("closed", auto, conditions=[below, starved], variant="_starved"),
    ]


def _check_regulators(regulators: Elements) -> None:
    auto = regulators.values("state") == STATE_CODES["auto"]
    lacking = auto & np.isnan(regulators.values("pressure_out_set"))
    regulators.refuse(lacking, "Give the pressure to hold, in bar.", "state", "pressure_out_set")


REGULATOR = Switch(
    _regulator_modes, check=_check_regulators, limit="pressure limit", settings="pressure_out_set"
)
