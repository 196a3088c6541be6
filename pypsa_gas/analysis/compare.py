"""`n.gas.compare`: methods, flow models and grids side by side."""

from __future__ import annotations

import itertools
import logging
import math
import time
import warnings
from collections import defaultdict
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.timeline import step_seconds
from pypsa_gas.components.editing.checks import check_network
from pypsa_gas.components.stored import frames
from pypsa_gas.errors import GasError, GasWarning, require_choice
from pypsa_gas.features.corridors.pipeline_links import TWIN
from pypsa_gas.integrate.resample import resampled
from pypsa_gas.optimization.methods.catalogue import EXACT_METHODS, METHODS
from pypsa_gas.optimization.options import TRANSPORT
from pypsa_gas.optimization.problem import checked_options, optimize
from pypsa_gas.patches import copy_without_model

if TYPE_CHECKING:
    from pypsa import Network

logger = logging.getLogger(__name__)

GRID = ["model", "step", "segment_length"]
COLUMNS = [
    "method",
    *GRID,
    "status",
    "objective",
    "vs_exact",
    "lower_bound",
    "friction_error_max",
    "friction_error_rms",
    "linepack_swing_t",
    "power_shed_mwh",
    "gas_shed_t",
    "flow_reversals",
    "seconds",
    "message",
]


# What the columns by carrier begin with.
COST, BUILT = "cost of ", "built "


def compare(
    n: Network,
    methods: Any = ("slp", "pelp"),
    models: Any = "dynamic",
    steps: Any = None,
    segment_lengths: Any = 50,
    **options: Any,
) -> pd.DataFrame:
    """Solve a copy for every combination, and return a row for each. See `GasAccessor.compare`."""
    check_network(n)
    return compare_on(
        lambda step: n if step is None else resampled(n, step),
        options.pop("method", methods),
        options.pop("model", models),
        options.pop("step", steps),
        options.pop("segment_length", segment_lengths),
        options,
    )


def compare_on(
    network_at: Callable[[Any], Network],
    methods: Any,
    models: Any,
    steps: Any,
    segment_lengths: Any,
    options: dict[str, Any],
) -> pd.DataFrame:
    """Compare as `compare` does, on the network that `network_at` makes for each time step."""
    methods, models, steps, segment_lengths = (
        [given] if np.ndim(given) == 0 else list(given)
        for given in (methods, models, steps, segment_lengths)
    )
    grids = list(itertools.product(models, steps, segment_lengths))
    _check(methods, grids, options)
    network_at = cache(network_at)
    rows: list[dict[str, Any]] = []
    by_carrier = TRANSPORT in models
    exact_costs: dict[Any, float] = {}
    for grid in grids:
        model, step, length = grid
        if model == TRANSPORT:
            if length == segment_lengths[0]:
                rows.append(_run(network_at, "slp", grid, options, by_carrier) | {"method": ""})
            continue
        group = [_run(network_at, method, grid, options, by_carrier) for method in methods]
        exact = [row for row in group if row["method"] in EXACT_METHODS]
        if not exact:
            general = {k: v for k, v in options.items() if not k.startswith("solver_")}
            exact = [_run(network_at, "slp", grid, general)]
        # The plain equations' own optimum is the measure only where nothing was refined.
        exact = [row for row in exact if row.get("refined")] or exact
        best = pd.Series([row.get("objective") for row in exact], dtype=float).min()
        exact_costs.setdefault(step, best)
        rows += [row | {"exact": best} for row in group]
    for row in rows:
        best, cost = row.get("exact", exact_costs.get(row["step"], math.nan)), row.get("objective")
        row["vs_exact"] = math.nan if cost is None or not best else (cost - best) / abs(best)
    carriers = sorted({key for row in rows for key in row if key.startswith((COST, BUILT))})
    table = pd.DataFrame(rows, columns=[*COLUMNS[:-1], *carriers, COLUMNS[-1]])
    table[carriers] = table[carriers].fillna(0.0).where(table.objective.notna(), axis=0)
    return table.astype(dict.fromkeys(table.columns[5:-1], float))


def _check(methods: list[Any], grids: list[tuple[Any, ...]], options: dict[str, Any]) -> None:
    """Check the options before any run, so that a misspelt one is an error and no failed run."""
    if not methods or not grids:
        raise GasError("Nothing to compare. Give at least one method, model, step and length.")
    for method in methods:
        require_choice("method", method, METHODS)
    general = {
        k: v
        for k, v in options.items()
        if k not in ("snapshots", "solver_name", "extra_functionality")
    }
    for model, step, length in grids:
        checked_options(
            extra_functionality=options.get("extra_functionality"),
            model=model,
            segment_length=length,
            **general,
        )
        if step is not None:
            step_seconds(step)


def _run(
    network_at: Callable[[Any], Network],
    method: str,
    grid: tuple[Any, ...],
    options: dict[str, Any],
    by_carrier: bool = False,
) -> dict[str, Any]:
    """Solve one combination on a copy, and return its row. An error becomes a row too."""
    model, step, length = grid
    labels = {"method": method, "model": model, "step": step, "segment_length": float(length)}
    logger.info("comparing %s, %s model, step %s, %g km", method, model, step or "as given", length)
    options = options | {
        "published": options.get("published", False) and method == "slp",
        "tighten": options.get("tighten", 0.0) * (method in EXACT_METHODS),
    }
    started = time.perf_counter()
    try:
        with warnings.catch_warnings():
            # The table shows the friction error itself.
            warnings.filterwarnings("ignore", "This .* breaks the friction law", GasWarning)
            n = copy_without_model(network_at(step))
            result = optimize(n, method=method, model=model, segment_length=length, **options)
    except Exception as error:
        seconds = time.perf_counter() - started
        return labels | {"status": "error", "message": str(error), "seconds": seconds}
    if not result.solved:
        return result.to_dict() | labels | {"flow_reversals": None}
    return result.to_dict() | labels | (_by_carrier(n) if by_carrier else {})


def _by_carrier(n: Network) -> dict[str, float]:
    """Return the columns with each carrier's cost, and with the size of what is extendable."""
    found: dict[str, float] = defaultdict(float)
    for c in n.components:
        static = frames.first_scenario(c.static)
        for flag in static.filter(regex=r"^._nom_extendable$"):
            # The two Links of a two-way pipeline have one size between them.
            own = static[static[flag] & ~static.index.astype(str).str.contains(TWIN)]
            size, unit = own[flag.replace("extendable", "opt")], "MWh" if flag[0] == "e" else "MW"
            for carrier, total in size.groupby(own.carrier.replace("", c.name)).sum().items():
                found[f"{BUILT}{carrier} ({unit})"] += total
    for statistic in (n.statistics.expanded_capex, n.statistics.opex):
        costs = statistic(groupby="carrier", nice_names=False, round=12)
        if n.has_periods and len(costs):
            costs = costs.fillna(0.0) @ n.investment_period_weightings.objective[costs.columns]
        for labels, cost in costs.items():
            own = dict(zip(costs.index.names, labels, strict=True))
            weight = n.scenario_weightings.weight[own["scenario"]] if n.has_scenarios else 1.0
            found[
                COST + (own["carrier"] if own["carrier"] not in ("", "-") else own["component"])
            ] += weight * cost
    return dict(found)
