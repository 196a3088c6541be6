"""What pypsa-gas keeps in `n.meta`: the format version and the record of the last solve."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from pypsa_gas.components.attributes import KINDS, host, outputs
from pypsa_gas.errors import GasError

if TYPE_CHECKING:
    from pypsa import Network

FORMAT_VERSION = 1
META_KEY = "pypsa_gas"
# Slicing and merging drop `n.meta`, so each fluid carries the version too.
FORMAT_COLUMN = "gas_format_version"


def read_record(n: Network, key: str) -> Any:
    return n.meta.get(META_KEY, {}).get(key)


def write_record(n: Network, **entries: Any) -> None:
    """Stamp the format version and set `entries`, which must be JSON; None removes one."""
    record = {**n.meta.get(META_KEY, {}), **entries, "format_version": FORMAT_VERSION}
    n.meta = {**n.meta, META_KEY: {key: v for key, v in record.items() if v is not None}}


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


def forget_results(n: Network) -> None:
    """Drop the gas results, so that they cannot pass as those of a changed network."""
    for kind in KINDS:
        dynamic = n.components[host(kind)].dynamic
        for name in outputs(kind):
            dynamic.pop(name, None)
    if read_record(n, "result") is not None:
        write_record(n, result=None)
