"""Sentences on what a user may not expect of a network or of its solution."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pypsa_gas.components.arrays.drives import has_envelope, is_powered
from pypsa_gas.components.arrays.flows import Flows
from pypsa_gas.components.arrays.friction import FrictionFactors
from pypsa_gas.components.attributes import STATE_CODES
from pypsa_gas.components.elements.modes import may_stop
from pypsa_gas.components.elements.stations import power_and_draw
from pypsa_gas.components.elements.switches import SWITCHES
from pypsa_gas.errors import listed

# A set point counts as missed by more than this share of it.
MISSED = 1e-5
# Shaft power counts as missed by more than this share of it, and this many MW.
POWER_OFF, NO_POWER = 0.01, 1e-4


def remarks(flows: Flows) -> list[str]:
    return [*missed_set_points(flows), *_unpaid_power(flows), *_of_the_blend(flows)]


def _of_the_blend(flows: Flows) -> Iterator[str]:
    if flows.mix is None or not len(flows.grid.blend):
        return
    if not flows.mix.tracked:
        yield (
            "This method conserves each gas, but does not track the mix: it may send an injected "
            "gas to whichever consumers have room for it. admixture is only what those would get."
        )
    if len(FrictionFactors.of(flows.grid).varies):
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
