"""All-or-nothing changes to a network."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from pypsa_gas.components.record import set_solve_parts, solve_parts

if TYPE_CHECKING:
    from pypsa import Network


@contextmanager
def transaction(n: Network, components: Iterable[str] | None = None) -> Iterator[None]:
    """Put the tables of `components` (default: all) back after any error or Ctrl-C."""
    saved = [
        (c, c.static.copy(), {key: frame.copy() for key, frame in c.dynamic.items()})
        for c in (n.components[name] for name in components or sorted(n.all_components))
    ]
    meta, solve = dict(n.meta), solve_parts(n)
    try:
        yield
    except BaseException:
        for component, static, dynamic in saved:
            component.static = static
            component.dynamic.clear()
            component.dynamic.update(dynamic)
        n.meta = meta
        set_solve_parts(n, solve)
        raise
