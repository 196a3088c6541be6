"""The options of the last solve, for studies that solve a copy of the network again."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from pypsa_gas.components.stored.record import last_solve
from pypsa_gas.errors import GasError
from pypsa_gas.optimization.options import TRANSPORT
from pypsa_gas.patches import uses_periods
from pypsa_gas.physics.friction import friction_law
from pypsa_gas.physics.metrics import EXACT
from pypsa_gas.result import SIMULATION, Result, last_result, saved_result
from pypsa_gas.solved_start import solved_start

if TYPE_CHECKING:
    from pypsa import Network


def with_last_options(n: Network, study: str, options: dict[str, Any]) -> dict[str, Any]:
    """Return `options`, completed with the last solve's snapshots, flow model, grid and start."""
    if n.has_scenarios:
        raise GasError(f"{study} cannot take scenarios. Pick one with n.get_scenario(name).")
    last: dict[str, Any] = {}
    if (result := last_result(n)) is not None and result.model != TRANSPORT:
        last = {"model": result.model, "segment_length": result.segment_length}
        # A study of a relaxation's result is still one of the true physics.
        if result.method in ("slp", "nlp", "simulation") and options.get("method", "slp") in (
            "slp",
            "nlp",
        ):
            last["refine"] = result.refined
            if result.friction != friction_law(None, result.refined):
                last["friction"] = result.friction
        known = result.start in ("state", "warmup") and result.initial_state is not None
        if result.start != "state":
            last["start"] = result.start
        if known:
            own = options.get("snapshots") if "start" not in options else None
            earlier = None if own is None else solved_start(n, own)
            last["start"] = earlier or result.initial_state
        if (rows := last_solve(n).get("rows")) is not None and rows[-1] < len(n.snapshots):
            last["snapshots"] = n.snapshots[rows]
    if n.has_periods and uses_periods(n):
        last["multi_investment_periods"] = True
    return last | options


def exact_result(n: Network) -> Result:
    """Return the saved result, and refuse one that is not a schedule with exact physics."""
    result = saved_result(n)
    if result is None or not result.solved or result.method == SIMULATION:
        raise GasError(
            "The network holds no schedule to start from, or has changed since. Run "
            "n.gas.optimize() first."
        )
    if result.friction_error_max >= EXACT:
        raise GasError(
            f"The schedule of method {result.method!r} does not follow the friction law, so its "
            "linepack may not exist. Solve with method='slp' first."
        )
    return result
