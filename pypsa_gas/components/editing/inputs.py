"""The inputs of one kind of element, and the error that names a wrong one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components.attributes import STATE_NAMES, inputs
from pypsa_gas.components.stored import frames
from pypsa_gas.errors import GasError

if TYPE_CHECKING:
    from pypsa import Network


@dataclass
class Elements:
    """The inputs of one kind of element, whether already in a network or about to be added."""

    kind: str
    static: pd.DataFrame
    series: dict[str, pd.DataFrame]
    snapshots: pd.Index

    @classmethod
    def of(cls, n: Network, kind: str) -> Elements:
        return cls(kind, frames.static(n, kind), frames.input_series(n, kind), n.snapshots)

    def values(self, attribute: str) -> np.ndarray:
        """Return an attribute as snapshots by elements, or as a single row if it is constant."""
        varying = self.series.get(attribute)
        steps = 1 if varying is None else len(self.snapshots)
        return frames.over_time(self.static[attribute], varying, steps)

    def refuse(self, wrong: np.ndarray, remedy: str, *attributes: str) -> None:
        """Raise a GasError for the first wrong entry, showing the values of `attributes` there."""
        if not np.any(wrong):
            return
        step, column = np.argwhere(np.atleast_2d(wrong))[0]
        name = self.static.index[column]
        varying = [a for a in attributes if a in self.series and name in self.series[a]]
        shown = []
        for attribute in attributes:
            value = self.static[attribute].iloc[column]
            if attribute in varying:
                value = self.series[attribute][name].iloc[step]
                value = STATE_NAMES.get(value, value) if attribute == "state" else value
            shown.append(f"{attribute} is {self._show(attribute, value)}")
        when = f" at snapshot {self.snapshots[step]}" if varying else ""
        others = int(np.atleast_2d(wrong).any(axis=0).sum()) - 1
        more = f" The same holds for {others} more." if others else ""
        raise GasError(f"{self.kind} {name!r}{when}: {' and '.join(shown)}. {remedy}{more}")

    def _show(self, attribute: str, value: float | str) -> str:
        if isinstance(value, str):
            return repr(value) if value else "missing"
        unit = inputs(self.kind)[attribute].unit
        return "missing" if np.isnan(value) else f"{value:.10g} {unit}".rstrip()
