"""What pypsa-gas keeps in `n.meta`: the format version and the record of the last solve."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

from pypsa_gas.components import frames
from pypsa_gas.components.attributes import KINDS, SECTION_PRESSURE, host, outputs
from pypsa_gas.errors import GasError
from pypsa_gas.patches import attached_to_model

if TYPE_CHECKING:
    from pypsa import Network

FORMAT_VERSION = 2
META_KEY = "pypsa_gas"
# Slicing and merging drop `n.meta`, so each fluid carries the version too.
FORMAT_COLUMN = "gas_format_version"
# A cell of Excel holds 32,767 characters, and quoting a part can double its length.
_PART = 16_000


def _record(n: Network) -> dict[str, Any]:
    record = n.meta.get(META_KEY)
    # Text is what Excel left of a record that was too long for it.
    if not isinstance(record, dict):
        return {}
    if "parts" not in record:
        return record
    try:
        return json.loads("".join(n.meta[key]["text"] for key in _part_keys(record["parts"])))
    except (KeyError, TypeError, ValueError):
        return {key: value for key, value in record.items() if key != "parts"}


def _part_keys(count: int) -> list[str]:
    return [f"{META_KEY} part {number}" for number in range(1, count + 1)]


def _other_meta(n: Network) -> dict[str, Any]:
    return {key: v for key, v in n.meta.items() if not str(key).startswith(f"{META_KEY} part ")}


def meta_in_parts(n: Network) -> dict[str, Any]:
    """Return `n.meta` with our record cut into parts that each fit into a cell of Excel."""
    text = json.dumps(_record(n))
    if len(text) <= 2 * _PART:
        return n.meta
    parts = [{"text": text[start : start + _PART]} for start in range(0, len(text), _PART)]
    record = {"format_version": FORMAT_VERSION, "parts": len(parts)}
    return (
        _other_meta(n) | {META_KEY: record} | dict(zip(_part_keys(len(parts)), parts, strict=True))
    )


def make_record_whole(n: Network) -> None:
    """Undo `meta_in_parts`, and drop a record that was cut short."""
    if META_KEY in n.meta:
        n.meta = _other_meta(n) | {META_KEY: _record(n)}


def copy_record(source: Network, target: Network) -> None:
    write_record(target, **_record(source))


def read_record(n: Network, key: str) -> Any:
    return _record(n).get(key)


def write_record(n: Network, **entries: Any) -> None:
    """Stamp the format version and set `entries`, which must be JSON; None removes one."""
    record = {**_record(n), **entries, "format_version": FORMAT_VERSION}
    n.meta = {**_other_meta(n), META_KEY: {key: v for key, v in record.items() if v is not None}}


def check_format(n: Network) -> None:
    versions = [read_record(n, "format_version") or 0]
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


def output_series(n: Network) -> set[tuple[str, str]]:
    """Return the component and name of each time series that gas physics may write."""
    ours = {(host(kind), name) for kind in KINDS for name in outputs(kind)}
    stored = n.components["Link"].dynamic
    return ours | {("Link", name) for name in stored if name.startswith(SECTION_PRESSURE)}


def forget_results(n: Network) -> None:
    """Drop the gas results, so that they cannot pass as those of a changed network."""
    for component, name in output_series(n):
        dynamic = n.components[component].dynamic
        if name in dynamic and len(ours := frames.labels(n, component)):
            # The user's own components may have a series of the same name.
            rest = dynamic[name].loc[:, ~dynamic[name].columns.isin(ours)]
            dynamic[name] = rest
            if not rest.to_numpy().any():
                del dynamic[name]
    if read_record(n, "result") is not None:
        write_record(n, result=None, rows=None, outline=None)


def after_pypsa_solve(n: Network) -> None:
    """Fill the gas tables if the solved model had gas physics, and empty them if not."""
    forget_results(n)
    if (write_back := attached_to_model(n)) is not None:
        write_back(n)
