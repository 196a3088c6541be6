"""What pypsa-gas keeps beside the tables: the format version, readers' notes and the last solve.

Workflows replace `n.meta` before they save, so the last solve is kept in attributes of the network,
which PyPSA saves and reads back whether or not pypsa-gas is imported.
"""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.attributes import KINDS, SECTION_PRESSURE, host, outputs
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.digest import input_digest
from pypsa_gas.errors import GasError
from pypsa_gas.features.candidates.links import forget_choice
from pypsa_gas.patches import set_objective

if TYPE_CHECKING:
    from pypsa import Network

FORMAT_VERSION = 4
META_KEY = "pypsa_gas"
# Slicing and merging drop `n.meta`, so each fluid carries the version too.
FORMAT_COLUMN = "gas_format_version"
# With a number, the attributes that hold the last solve as JSON. A cell of Excel takes one.
_SOLVE_PART, _PART_LENGTH = "gas_solve_", 32_000
# The entries of a solve that hold the elements which it alone had.
TEMPORARY = ("corridors", "storages")
# Format versions 1 and 2 keep the last solve under these keys of `n.meta["pypsa_gas"]`.
_SOLVE_IN_META = ("result", "rows", "outline", "simulated_friction")


def _in_meta(n: Network) -> dict[str, Any]:
    record = n.meta.get(META_KEY)
    # Text is what Excel left of a record that was too long for it.
    if not isinstance(record, dict):
        return {}
    if "parts" not in record:
        return record
    try:
        keys = (f"{META_KEY} part {number}" for number in range(1, record["parts"] + 1))
        return json.loads("".join(n.meta[key]["text"] for key in keys))
    except (KeyError, TypeError, ValueError):
        return {key: value for key, value in record.items() if key != "parts"}


def _other_meta(n: Network) -> dict[str, Any]:
    return {key: v for key, v in n.meta.items() if not str(key).startswith(f"{META_KEY} part ")}


def meta_in_parts(n: Network) -> dict[str, Any]:
    """Return `n.meta` with our entry cut into parts that each fit into a cell of Excel."""
    text = json.dumps(_in_meta(n))
    if len(text) <= _PART_LENGTH:
        return n.meta
    # Quoting a part can double its length.
    parts = _cut(text, _PART_LENGTH // 2)
    named = {f"{META_KEY} part {k}": {"text": part} for k, part in enumerate(parts, start=1)}
    record = {"format_version": FORMAT_VERSION, "parts": len(parts)}
    return _other_meta(n) | {META_KEY: record} | named


def _cut(text: str, length: int) -> list[str]:
    return [text[start : start + length] for start in range(0, len(text), length)]


def make_record_whole(n: Network) -> None:
    """Undo `meta_in_parts`, and drop an entry that was cut short."""
    if META_KEY in n.meta:
        n.meta = _other_meta(n) | {META_KEY: _in_meta(n)}


def copy_record(source: Network, target: Network) -> None:
    write_record(target, **_in_meta(source))


def read_record(n: Network, key: str) -> Any:
    return _in_meta(n).get(key)


def readers_notes(n: Network) -> dict[str, list[str]]:
    """Return what each reader has assumed."""
    entries = _in_meta(n).items()
    return {key: own["notes"] for key, own in entries if isinstance(own, dict) and "notes" in own}


def write_record(n: Network, **entries: Any) -> None:
    """Stamp the format version on `n.meta`, and set `entries` there. None removes one."""
    record = {**_in_meta(n), **entries, "format_version": FORMAT_VERSION}
    n.meta = {**_other_meta(n), META_KEY: {key: v for key, v in record.items() if v is not None}}


def solve_parts(n: Network) -> dict[str, str]:
    """Return the network's attributes that hold the last solve, in their order."""
    count = sum(name.startswith(_SOLVE_PART) for name in vars(n))
    return {f"{_SOLVE_PART}{k}": getattr(n, f"{_SOLVE_PART}{k}", "") for k in range(count)}


def set_solve_parts(n: Network, parts: dict[str, str]) -> None:
    for name in [name for name in vars(n) if name.startswith(_SOLVE_PART)]:
        delattr(n, name)
    for name, part in parts.items():
        setattr(n, name, part)


def last_solve(n: Network) -> dict[str, Any]:
    """Return what `keep_solve` was given."""
    if not (parts := solve_parts(n)):
        return {key: value for key, value in _in_meta(n).items() if key in _SOLVE_IN_META}
    try:
        return json.loads("".join(part[1:-1] for part in parts.values()))
    except (TypeError, ValueError):
        return {}


def keep_solve(n: Network, **entries: Any) -> None:
    """Keep `entries`, which must be JSON, in place of the last solve. None is left out."""
    entries = {key: value for key, value in entries.items() if value is not None}
    text = json.dumps(entries | {"format_version": FORMAT_VERSION}) if entries else ""
    # Without brackets, a spreadsheet could take a part for a number or a formula.
    parts = enumerate(_cut(text, _PART_LENGTH))
    set_solve_parts(n, {f"{_SOLVE_PART}{k}": f"<{part}>" for k, part in parts})
    if read_record(n, "result") is not None:
        write_record(n, **dict.fromkeys(_SOLVE_IN_META))


def check_format(n: Network) -> None:
    versions = [read_record(n, "format_version") or 0, last_solve(n).get("format_version", 0)]
    carriers = n.components["Carrier"].static
    if FORMAT_COLUMN in carriers:
        versions += carriers[FORMAT_COLUMN].dropna().tolist()
    if max(versions) > FORMAT_VERSION:
        raise GasError(
            f"This network was saved in pypsa-gas format version {max(versions):g}, and this "
            f"release reads up to {FORMAT_VERSION}. Upgrade pypsa-gas to open it."
        )


def outline(n: Network) -> list[str | int]:
    """Return enough of a network's shape to tell later that it was sliced or merged."""
    counts = [len(frames.labels(n, component)) for component in ("Bus", "Link")]
    # As numbers, since PyPSA 1.2 reads whole numbers from CSV as times.
    ends = [getattr(end, "value", end) for end in n.snapshots.get_level_values(-1)[[0, -1]]]
    return [len(n.snapshots), str(ends[0]), str(ends[1]), *counts]


def corridor_traffic(n: Network, solve: dict[str, Any]) -> float:
    """Return the sum of the power at all ports of the corridors' Links, in magnitude.

    It tells later that the network was solved again without pypsa-gas.
    """
    if not (links := _temporary_links(solve) + list(frames.names(n, "Corridor"))):
        return 0.0
    links += list(frames.twins(n))
    series = n.components["Link"].dynamic
    ports = (series[name] for name in series if name[0] == "p" and name[1:].isdigit())
    own = (frame.loc[:, frame.columns.get_level_values(-1).isin(links)] for frame in ports)
    return float(sum(np.nansum(np.abs(frame.to_numpy(dtype=float))) for frame in own))


def _temporary_links(solve: dict[str, Any]) -> list[str]:
    corridors = solve.get("corridors", {})
    return [*corridors.get("name", []), *filter(None, corridors.get("twin", []))]


def current_solve(n: Network) -> dict[str, Any]:
    """Return the last solve, or nothing if the network's tables no longer hold it."""
    solve = last_solve(n)
    if "result" not in solve or solve.get("outline") != outline(n):
        return {}
    # Files may keep single precision.
    same = "traffic" not in solve or math.isclose(
        solve["traffic"], corridor_traffic(n, solve), rel_tol=1e-6, abs_tol=1e-6
    )
    return solve if same else {}


def has_changed(n: Network) -> bool:
    """Return whether an input differs from the last solve's. Formats before 4 cannot tell."""
    solved = last_solve(n).get("inputs")
    return solved is not None and solved != input_digest(n)


@contextmanager
def keeping_result(n: Network) -> Iterator[None]:
    """Let a current result stay so through a change that does not touch the solution."""
    is_current = "inputs" in last_solve(n) and not has_changed(n)
    try:
        yield
    finally:
        if is_current and "result" in (solve := last_solve(n)):
            keep_solve(n, **solve | {"inputs": input_digest(n)})


def output_series(n: Network) -> set[tuple[str, str]]:
    """Return the component and name of each time series that gas physics may write."""
    ours = {(host(kind), name) for kind in KINDS for name in outputs(kind)}
    stored = n.components["Link"].dynamic
    return ours | {("Link", name) for name in stored if name.startswith(SECTION_PRESSURE)}


def forget_results(n: Network) -> None:
    """Drop the gas results, so that they cannot pass as those of a changed network."""
    solve = last_solve(n)
    ours: dict[str, pd.Index] = {c: frames.plain(frames.labels(n, c)) for c in ("Bus", "Link")}
    ours["Link"] = ours["Link"].union([*_temporary_links(solve), *frames.names(n, "Injection")])
    ours["Store"] = frames.names(n, "Storage").union(solve.get("storages", {}).get("name", []))
    for component, name in output_series(n):
        dynamic = n.components[component].dynamic
        if name in dynamic and len(ours[component]):
            # The user's own components may have a series of the same name.
            names = dynamic[name].columns.get_level_values(-1)
            dynamic[name] = rest = dynamic[name].loc[:, ~names.isin(ours[component])]
            if not rest.to_numpy().any():
                del dynamic[name]
    if "result" in solve:
        lasting = (k for k in solve if k in ("new_routes", "rules") or k.endswith("_plan"))
        keep_solve(n, **{key: solve[key] for key in lasting})


def as_plan(n: Network, key: str, settings: Any) -> dict[str, Any]:
    """Return the entry that keeps `settings` for the dispatch of what this solve will build.

    `key` ends in "_plan". While the network is the dispatch of an earlier plan, that plan stays.
    """
    if planned(n, key) is not None:
        return {key: last_solve(n)[key]}
    return {key: {"settings": settings, "extendable": count}} if (count := _extendable(n)) else {}


def planned(n: Network, key: str) -> Any:
    """Return the settings of an earlier solve, if sizes that it chose have since been fixed."""
    plan = last_solve(n).get(key)
    return plan["settings"] if plan and _extendable(n) < plan["extendable"] else None


def _extendable(n: Network) -> int:
    tables = (frames.first_scenario(c.static) for c in n.components)
    return sum(int(table.filter(like="_nom_extendable").to_numpy().sum()) for table in tables)


def to_json(table: pd.DataFrame) -> dict[str, Any]:
    """Return a table of inputs as lists by column, to be kept with a solve."""
    return table.rename_axis("name").reset_index().to_dict("list")


def from_json(columns: dict[str, Any]) -> pd.DataFrame:
    return pd.DataFrame(columns).set_index("name")


def clear_solution(n: Network, timeline: Timeline) -> None:
    """Leave nothing of an earlier solve in the timeline's snapshots."""
    forget_results(n)
    forget_choice(n)
    set_objective(n, None)
    for component in n.components:
        defaults = component.defaults
        for name in defaults.index[defaults.status.str.startswith("Output") & defaults.varying]:
            frame = component.dynamic.get(name)
            if frame is None or frame.empty:
                continue
            if len(timeline.rows) == len(frame):
                component.dynamic[name] = frame.iloc[:, :0]
            else:
                frame = frame.astype(float)
                frame.iloc[timeline.rows] = np.nan
                component.dynamic[name] = frame


@contextmanager
def transaction(n: Network, components: Iterable[str] | None = None) -> Iterator[None]:
    """Put the tables of `components` (default: all) back after any error or Ctrl-C."""
    saved = [
        (c, c.static.copy(), {key: frame.copy() for key, frame in c.dynamic.items()})
        for c in (n.components[name] for name in components or sorted(n.all_components))
    ]
    curves = [(c.piecewise, dict(c.piecewise)) for c, _, _ in saved if hasattr(c, "piecewise")]
    meta, solve = dict(n.meta), solve_parts(n)
    try:
        yield
    except BaseException:
        for component, static, dynamic in saved:
            component.static = static
            component.dynamic.clear()
            component.dynamic.update(dynamic)
        for piecewise, before in curves:
            piecewise.clear()
            piecewise.update(before)
        n.meta = meta
        set_solve_parts(n, solve)
        raise
