"""Wrappers of PyPSA's temporal clustering and of `set_snapshots`.

The gas inputs need rules of their own: states have no mean, and nor has a limit that is missing in
some steps.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.columns import set_series
from pypsa_gas.components.stored.record import check_format, forget_results
from pypsa_gas.components.stored.transport import refresh_transport
from pypsa_gas.errors import GasError, listed
from pypsa_gas.integrate import extra
from pypsa_gas.patches import Call, copy_sharing_series, copy_without_model
from pypsa_gas.solved_start import keep_start

if TYPE_CHECKING:
    from pypsa import Network

# These rules pick one of a step's values, so they suit states too.
_SELECTING_RULES = ("first", "last", "min", "max")
# Series of row numbers, whose least and greatest tell which snapshots PyPSA put together.
_ROW_MARKERS = {"gas_first_row": "min", "gas_last_row": "max"}


def resample(call: Call) -> Any:
    """Run PyPSA's `resample`, and aggregate the gas inputs over the same snapshots."""
    n, rows = _copy_for_clustering(call), np.arange(len(call.n.snapshots))
    node = frames.names(n, "Node")[0]
    for name in _ROW_MARKERS:
        set_series(n, "Bus", name, pd.DataFrame({node: rows}, n.snapshots))
    # PyPSA's own map is off by one step for offsets that label the end, such as weeks.
    result = call.run(n, aggregation_rules=_rules(call) | _ROW_MARKERS)
    dynamic = result.n.components["Bus"].dynamic
    first, last = (dynamic.pop(name).to_numpy()[:, 0] for name in _ROW_MARKERS)
    step = np.full(len(rows), -1)
    for k in np.flatnonzero(np.isfinite(first)):
        step[int(first[k]) : int(last[k]) + 1] = k
    _write_gas_inputs(call, result.n, step)
    return result


def downsample(call: Call) -> Any:
    """Run PyPSA's `downsample`, and keep the gas inputs of the same snapshots."""
    result = call.run(_copy_for_clustering(call))
    _write_gas_inputs(call, result.n, result.n.snapshots.get_indexer(call.n.snapshots))
    return result


def segment(call: Call) -> Any:
    """Run PyPSA's `segment`, and aggregate the gas inputs and the weightings to match."""
    result = call.run(_copy_for_clustering(call))
    step = _new_positions(result)
    # PyPSA counts the snapshots in a segment, but linepack needs its hours.
    weightings = call.n.snapshot_weightings.groupby(step).sum()
    result.n.snapshot_weightings = weightings.set_axis(result.n.snapshots)
    _write_gas_inputs(call, result.n, step)
    return result


def from_snapshot_map(call: Call) -> Any:
    """Run PyPSA's `from_snapshot_map`, and aggregate the gas inputs by the same map."""
    result = call.run(_copy_for_clustering(call))
    _write_gas_inputs(call, result.n, _new_positions(result))
    return result


def _new_positions(result: Any) -> np.ndarray:
    """Return the new position of each old snapshot in a result of PyPSA's clustering."""
    return result.n.snapshots.get_indexer(pd.Index(result.snapshot_map.tolist()))


def _rules(call: Call) -> dict[str, Any]:
    return dict(call.arguments.get("aggregation_rules") or {})


def _copy_for_clustering(call: Call) -> Network:
    """Return a copy without gas results, whose gas inputs are finite, as segmentation needs."""
    check_format(call.n)
    for name, rule in _rules(call).items():
        if any(extra.is_state(host, name) for host in extra.HOSTS) and rule not in _SELECTING_RULES:
            raise GasError(
                f"aggregation_rules gives {rule!r} for {name}, which could make a state that an "
                f"element never had. Choose from {listed(_SELECTING_RULES)}."
            )
    n = copy_without_model(call.n)
    forget_results(n)
    for component, name in extra.input_series(n):
        dynamic = n.components[component].dynamic
        ours = dynamic[name].columns.isin(frames.labels(n, component))
        dynamic[name].loc[:, ours] = dynamic[name].loc[:, ours].where(np.isfinite, 0.0)
    return n


def _write_gas_inputs(call: Call, new: Network, step: np.ndarray) -> None:
    """Write the aggregated gas inputs to `new`.

    `step` is the new position of each old snapshot, or -1.
    """
    n, rules = call.n, _rules(call)
    for component, name in extra.input_series(n):
        old = n.components[component].dynamic[name]
        old = old.loc[:, old.columns.isin(frames.labels(n, component))]
        if old.empty:
            continue
        rule = rules.get(name, "first" if extra.is_state(component, name) else None)
        values = _aggregated(old, step, rule).reindex(range(len(new.snapshots)))
        limit = {copy: own for own, copy in extra.limit_copies(n, component).items()}.get(name)
        if limit is not None:
            # A limit that equals our copy must still do so, or it would pass as the user's.
            before, after = (x.components[component].dynamic[limit] for x in (n, new))
            same = old.columns[np.isclose(old, before.reindex(columns=old.columns)).all(axis=0)]
            values[same] = after[same].to_numpy()
        set_series(new, component, name, values.set_axis(new.snapshots))
    refresh_transport(new)


def _aggregated(frame: pd.DataFrame, step: np.ndarray, rule: Any) -> pd.DataFrame:
    """Return the rows of `frame`, aggregated by `step` with `rule`.

    Without a rule, take each step's mean, or its first value if it has no mean.
    """
    frame, step = frame[step >= 0].astype(float), step[step >= 0]
    groups = frame.groupby(step)
    if rule is not None:
        return groups.agg(rule)
    # Rounding must not take a mean past a limit that the values keep.
    mean = groups.mean().clip(groups.min(), groups.max())
    first = frame.iloc[np.unique(step, return_index=True)[1]].set_axis(mean.index)
    return mean.where(np.isfinite(frame).groupby(step).all(), first)


def set_snapshots(call: Call) -> Any:
    """Run `set_snapshots`, and keep the pipes' solved state from before the new snapshots."""
    n = call.n
    if len(frames.solved_rows(n)):
        whole = copy_sharing_series(n)
        returned = _with_periods(call)
        keep_start(whole, n)
        return returned
    return _with_periods(call)


def _with_periods(call: Call) -> Any:
    """Run `set_snapshots`, and repeat our series for each new investment period.

    PyPSA repeats only its own.
    """
    n = call.n
    flat = not isinstance(n.snapshots, pd.MultiIndex)
    if not (flat and isinstance(call.arguments["snapshots"], pd.MultiIndex)):
        return call.run(n)
    held = {(c, name): n.components[c].dynamic[name].copy() for c, name in extra.input_series(n)}
    returned = call.run(n)
    for (component, name), frame in held.items():
        repeated = frame.reindex(n.snapshots.get_level_values(-1))
        n.components[component].dynamic[name] = repeated.set_axis(n.snapshots)
    return returned
