"""Limits on the size of input, so that a huge file is refused before it fills the memory."""

from __future__ import annotations

from pathlib import Path

from pypsa_gas.errors import GasError, require_number

MAX_SIZE = 100.0  # MB of one file
# A parsed value takes far more memory than its text, so values are counted too.
MAX_VALUES = 10_000_000


def check_max_size(max_size: float) -> None:
    """Refuse a `max_size` that is no number above 0."""
    require_number("max_size", max_size, "a number of MB above 0")


def check_size(what: object, size: int, maximum: float, state: str = "") -> None:
    """Refuse `size` bytes if they are more than `maximum` MB."""
    if size > maximum * 1e6:
        raise GasError(
            f"{what} holds {size / 1e6:,.1f} MB{state}, and the limit is {maximum:,g} MB. "
            "If you trust it, raise max_size."
        )


def check_count(
    what: object, count: int, things: str, max_size: float, maximum: int = MAX_VALUES
) -> None:
    """Refuse more than `maximum` things, a limit that grows with `max_size` above its default."""
    if count > (limit := maximum * max(max_size / MAX_SIZE, 1.0)):
        raise GasError(
            f"{what} holds about {count:,} {things}, and the limit is {limit:,.0f}. "
            "If you trust it, raise max_size: the limit grows in proportion."
        )


def read_bytes(path: Path, max_size: float, what: object = None) -> bytes:
    """Return the content of a file, and refuse one of more than `max_size` MB."""
    check_size(what or path, path.stat().st_size, max_size)
    return path.read_bytes()
