"""What compressors do in a solution: their ratio, shaft power and fuel."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pypsa_gas.components.arrays.arcs import Arcs
from pypsa_gas.components.arrays.flows import Flows
from pypsa_gas.components.attributes import STATE_CODES
from pypsa_gas.errors import listed
from pypsa_gas.features.compressors.drives import (
    compression_of,
    drive_draw,
    has_envelope,
    is_powered,
)

# Shaft power counts as missed by more than this share of it, and this many MW.
POWER_OFF, NO_POWER = 0.01, 1e-4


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
    found = np.array([power, drive_draw(compressors, power, running)])
    if (points := flows.working_points) is not None:
        on_maps = np.nan_to_num([points.shaft_power, points.fuel])
        found = np.where(has_envelope(compressors), on_maps, found)
    return tuple(found + running * flows.unsteady_power)


def compressor_outputs(flows: Flows, compressors: Arcs) -> dict[str, np.ndarray]:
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


def shaft_power(flows: Flows) -> np.ndarray:
    """Return the MW that each compressor's flow and ratio need."""
    return power_and_draw(flows, flows.grid.switches["Compressor"])[0]


def unpaid_power(flows: Flows) -> Iterator[str]:
    """Name the compressors for whose power a relaxation has paid too little."""
    if flows.drive_power is None:
        return
    compressors, hours = flows.grid.switches["Compressor"], flows.grid.timeline.hours
    needed = shaft_power(flows) * is_powered(compressors)
    # Machines whose power costs nothing may recycle more than they must.
    short = needed - flows.drive_power
    off = np.where(has_envelope(compressors), short, np.abs(short)) > POWER_OFF * needed + NO_POWER
    off = off.any(axis=0)
    if off.any():
        true, counted = (hours @ mw[:, off].sum(axis=1) for mw in (needed, flows.drive_power))
        yield (
            f"This method only encloses the law of shaft power. Compressor "
            f"{listed(compressors.names[off])} would need {true:,.4g} "
            f"MWh, and the schedule counts {counted:,.4g}."
        )
