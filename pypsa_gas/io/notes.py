"""Telling the user what a reader assumed or left out."""

from __future__ import annotations

import logging
from typing import TYPE_CHECKING

from pypsa_gas.components.record import write_record

if TYPE_CHECKING:
    from pypsa import Network


def report(n: Network, reader: str, source: object, notes: list[str]) -> None:
    """Log the notes once, and keep them in `n.meta["pypsa_gas"][reader]["notes"]`."""
    notes = list(dict.fromkeys(notes))
    write_record(n, **{reader: {"notes": notes}})
    if notes:
        lines = "".join(f"\n  {note}" for note in notes)
        logging.getLogger(f"pypsa_gas.io.{reader}").warning("Read %s.%s", source, lines)
