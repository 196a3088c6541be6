"""Sentences on what a user may not expect of a network or of its solution."""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import numpy as np

from pypsa_gas.components.arrays.drives import has_envelope, is_powered
from pypsa_gas.components.arrays.flows import Flows
from pypsa_gas.components.arrays.friction import following_resistance
from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.components.attributes import STATE_CODES
from pypsa_gas.components.elements.modes import may_stop
from pypsa_gas.components.elements.stations import power_and_draw
from pypsa_gas.components.elements.switches import SWITCHES
from pypsa_gas.errors import GasWarning, listed

# Factors that are further off than this are named, unless the pipe loses less than the second
# share of what the worst one does, or less than the third share of its pressure.
FACTORS_OFF, MINOR_LOSS, NO_LOSS = 0.05, 0.01, 1e-5
# A set point counts as missed by more than this share of it.
MISSED = 1e-5
# Shaft power counts as missed by more than this share of it, and this many MW.
POWER_OFF, NO_POWER = 0.01, 1e-4


def warn_of_zero_flow_limits(grid: Grid) -> None:
    pipes = grid.pipes
    at_rest = (pipes["flow_min"] == 0) & (pipes["flow_max"] == 0)
    if (wrong := (at_rest & (pipes["state"] != STATE_CODES["closed"])).any(axis=0)).any():
        warnings.warn(
            f"Pipe {listed(pipes.names[wrong])}: flow_min and flow_max are 0. That holds its two "
            "ends at one pressure, and so stops any pipe beside it too. For an outage, give it "
            "state='closed' instead.",
            GasWarning,
            stacklevel=2,
        )


def remarks(flows: Flows, trust_stated_friction: bool = False) -> list[str]:
    factors = _factors_off(flows, trust_stated_friction)
    return [*missed_set_points(flows), *_unpaid_power(flows), *factors, *_of_the_blend(flows)]


def _of_the_blend(flows: Flows) -> Iterator[str]:
    if flows.mix is None or not len(flows.grid.blend):
        return
    if not flows.mix.tracked:
        yield (
            "This method conserves each gas, but does not track the mix: it may send an injected "
            "gas to whichever consumers have room for it. admixture is only what those would get."
        )
    if flows.on_maps is not None:
        yield "A compressor with an envelope treats a blend as the same volume of the own gas."
    if flows.grid.friction != "constant":
        yield "A blend's friction factor is that of the same volume of the own gas."


def missed_set_points(flows: Flows) -> Iterator[str]:
    """Name every station that was to hold its outlet at a pressure, and did not."""
    for arcs in (flows.grid.switches[kind] for kind, own in SWITCHES.items() if own.settings):
        holding = arcs.active & np.isin(arcs["state"], [STATE_CODES["active"], STATE_CODES["auto"]])
        holding &= ~(may_stop(arcs) & (flows.switch_state[arcs.kind] == STATE_CODES["closed"]))
        set_point = np.where(holding, arcs["pressure_out_set"], np.nan)
        miss = flows.pressure[:, arcs.node1] - set_point
        for side, off in (("below", -miss), ("above", miss)):
            missed = off > MISSED * set_point
            if (named := missed.any(axis=0)).any():
                yield (
                    f"{arcs.kind} {listed(arcs.names[named], len(arcs))}: the outlet is up to "
                    f"{off[missed].max():.3g} bar {side} the set point, in "
                    f"{missed.any(axis=1).sum()} of {len(missed)} steps."
                )


def shaft_power(flows: Flows) -> np.ndarray:
    """Return the MW that each compressor's flow and ratio need."""
    return power_and_draw(flows, flows.grid.switches["Compressor"])[0]


def _unpaid_power(flows: Flows) -> Iterator[str]:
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


def _factors_off(flows: Flows, trust_stated_friction: bool) -> Iterator[str]:
    grid, s = flows.grid, flows.grid.segments
    if not len(grid.pipes):
        return
    per_resistance = flows.volume**2 / flows.mean_pressure
    following = following_resistance(grid, flows.volume, flows.mean_pressure, also_stated=True)
    true, used = (s.total(r * per_resistance) for r in (following, flows.resistance))
    floor = np.maximum(MINOR_LOSS * true.max(), NO_LOSS * s.total(flows.mean_pressure / s.count))
    # A factor that was lowered to stand for stations is named elsewhere.
    meant = ~np.isnan(grid.pipes["wall_friction"])
    if trust_stated_friction and grid.friction == "constant":
        meant = meant | ~np.isnan(grid.pipes["friction"])
    meant = np.pad(meant, (0, len(grid.drags)))
    off = np.where((true > floor) & ~meant, used / np.maximum(true, 1e-300) - 1, 0.0)
    if (named := np.abs(off).max(axis=0) > FACTORS_OFF).any():
        worst = off.flat[np.abs(off).argmax()]
        stated = np.isfinite(grid.pipes["working_pressure"][named[: len(grid.pipes)]]).any()
        remedies = ["use friction='colebrook'"] * (grid.friction == "constant")
        remedies += ["leave out working_pressure"] * int(stated)
        yield (
            f"With the friction factor and compressibility that were used, the pressure drop in "
            f"{listed(grid.elements[named])} is up to {abs(worst):.0%} too "
            f"{'high' if worst > 0 else 'low'} for the solved flow and pressure. To let them "
            f"follow, {' and '.join(remedies)}."
        )
