"""Sentences on what a user may not expect of a network or of its solution."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pypsa_gas.components.arrays.flows import Flows
from pypsa_gas.components.attributes import STATE_CODES
from pypsa_gas.components.modes import may_stop, switch_kinds
from pypsa_gas.errors import listed
from pypsa_gas.features import all_features

# A set point counts as missed by more than this share of it.
MISSED = 1e-5


def remarks(flows: Flows) -> list[str]:
    """Return the sentences on the switches, and then those of each feature."""
    of_features = (text for feature in all_features() for text in feature.remarks(flows))
    return [*missed_set_points(flows), *of_features]


def missed_set_points(flows: Flows) -> Iterator[str]:
    """Name every station that was to hold its outlet at a pressure, and did not."""
    for arcs in (flows.grid.switches[kind] for kind, own in switch_kinds().items() if own.settings):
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
