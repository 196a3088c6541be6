"""The `combinations` of switches: groups of elements that may only be set in certain ways."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any

import pandas as pd

from pypsa_gas.errors import GasError, suggest
from pypsa_gas.features.compressors.envelopes import configurations

# What an element may be asked in a combination. Open is anything but closed.
CHOICES = {
    "state": ("closed", "open", "active", "bypass"),
    "direction": ("forward", "backward"),
    "configuration": (),
}
COLUMNS = ["name", "group", "combination", *CHOICES]


def demands(kind: str, static: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each element in each combination, with "" where it is asked nothing."""
    rows = []
    for name, element in static[static.combinations != ""].iterrows():
        choices: dict[str, Any] = dict(CHOICES)
        if kind == "Valve":
            choices["state"] = CHOICES["state"][:2]
        elif not element.can_bypass:
            choices["state"] = CHOICES["state"][:3]
        if element.get("envelope"):
            own = configurations(element.envelope, element.isentropic_efficiency)
            choices["configuration"] = [one.name for one in own]
        place = f"{kind} {name!r}, combinations"
        for group, combination, asked in _entries(place, element.combinations):
            for key, value in asked.items():
                if key not in choices:
                    raise GasError(f"{place}: {key!r} is unknown. {suggest(key, choices)}")
                if value not in choices[key]:
                    remedy = suggest(value, choices[key]) or "Give an envelope that has it."
                    raise GasError(f"{place}: {key} is {value!r} in {combination!r}. {remedy}")
            rows.append((name, group, combination, *(asked.get(key, "") for key in CHOICES)))
    return pd.DataFrame(rows, columns=COLUMNS)


def _entries(place: str, text: str) -> Iterator[tuple[str, str, dict[str, str]]]:
    try:
        for group, own in json.loads(text).items():
            for combination, asked in own.items():
                yield group, combination, asked if isinstance(asked, dict) else {"state": asked}
    except (ValueError, AttributeError):
        raise GasError(
            f"{place} is {text[:60]}. Give its state by group and combination, such as "
            "{'junction': {'east': 'open', 'west': 'closed'}}."
        ) from None
