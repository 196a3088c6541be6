"""The error and the warning that users catch."""

from __future__ import annotations

import difflib
import importlib
from collections.abc import Iterable
from numbers import Integral, Real
from types import ModuleType


class GasError(ValueError):
    """The error for bad input. Its message names the place, the value and the remedy."""


class GasWarning(UserWarning):
    """The warning for input or a result that is legal, but probably not what was meant."""


def suggest(value: object, choices: Iterable[object]) -> str:
    """Return a sentence that offers the nearest of `choices`, and lists them if they are few."""
    names = [str(choice) for choice in choices]
    by_lower_case = {name.lower(): name for name in names}
    nearest = difflib.get_close_matches(str(value).lower(), by_lower_case, n=1, cutoff=0.5)
    parts = [f"Did you mean {by_lower_case[nearest[0]]!r}?"] if nearest else []
    if names and (len(names) <= 8 or not nearest):
        parts.append(f"Choose from {listed(names, 24)}.")
    return " ".join(parts)


def listed(names: Iterable[object], most: int = 5) -> str:
    """Return the first few names, quoted, with a count of the rest."""
    quoted = [repr(str(name)) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def require_choice(what: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a value that is not one of `choices`."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise GasError(f"Unknown {what} {value!r}. {suggest(value, choices)}")


def require_package(module: str, package: str, purpose: str) -> ModuleType:
    """Import an optional package, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise GasError(
            f"{purpose} needs {module}, which is not installed. Run: pip install {package}"
        ) from error


def require_number(name: str, value: object, wanted: str, zero: bool = False) -> None:
    """Refuse a value that is not a number above 0. With `zero`, 0 is allowed too."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else -1.0
    if not (number > 0 or (number == 0 and zero)):
        raise GasError(f"{name} is {value!r}. Give {wanted}.")


def require_count(name: str, value: object, least: int) -> None:
    """Refuse a value that is not a whole number of at least `least`."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise GasError(f"{name} is {value!r}. Give a whole number, {least} or more.")
