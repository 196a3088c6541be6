"""`n.gas.optimize_and_refine`: shorter segments, until the schedule holds in a replay."""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pypsa_gas.analysis.verify import verify
from pypsa_gas.components import frames
from pypsa_gas.components.timeline import Timeline
from pypsa_gas.components.transaction import transaction
from pypsa_gas.errors import GasError, listed, require_number
from pypsa_gas.optimization.methods.table import EXACT_METHODS
from pypsa_gas.optimization.optimize import optimize
from pypsa_gas.result import Result, save_result

if TYPE_CHECKING:
    from pypsa import Network

logger = logging.getLogger(__name__)


def optimize_and_refine(
    n: Network, snapshots: Any = None, *, finest: float = 5, **options: Any
) -> Result:
    """See `GasAccessor.optimize_and_refine`."""
    require_number("finest", finest, "a length in km above 0")
    if options.get("method", "slp") not in EXACT_METHODS:
        raise GasError(f"No grid mends a relaxation. Choose a method from {listed(EXACT_METHODS)}.")
    length = options.pop("segment_length", 50)
    with transaction(n):
        while True:
            result = optimize(n, snapshots, segment_length=length, **options)
            if not result.solved:
                return result
            verdict = verify(n, min(finest, length))
            longest = min(np.max(frames.table(n, "Pipe").length.to_numpy(), initial=0.0), length)
            if verdict.ok or longest <= finest:
                break
            length = max(longest / 2, finest)
            logger.info("the replay fails, so solving again on %g km segments", length)
        holds = "holds" if verdict.ok else "does not hold"
        note = f"The schedule {holds} in a replay on {verdict.segment_length:g} km segments."
        result = replace(
            result, message=" ".join(filter(None, [result.message, note, verdict.message]))
        )
        save_result(n, result, Timeline.of(n, snapshots))
    return result
