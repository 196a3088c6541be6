"""The duals of a solution, as values per hour."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.components.stored.outputs import Output
from pypsa_gas.model.builder import Limit
from pypsa_gas.model.linear import ABSENT, Linear
from pypsa_gas.patches import uses_periods

if TYPE_CHECKING:
    from pypsa import Network


class Duals:
    """The duals of a solution, per hour as PyPSA has them for `marginal_price`."""

    def __init__(
        self, n: Network, grid: Grid, of_rows: np.ndarray, of_columns: np.ndarray | None
    ) -> None:
        """Take duals by label. `of_columns` is None unless they are those of exact physics."""
        timeline, weights = grid.timeline, n.snapshot_weightings["objective"]
        if uses_periods(n):
            weights = weights.mul(n.investment_period_weightings["objective"], level=0)
        self._weight = np.resize(weights.to_numpy(dtype=float)[timeline.rows], len(timeline))
        self._of_rows, self._of_columns = of_rows, of_columns
        self.at_nodes = timeline.of_component(n, "Bus", "marginal_price")[grid.nodes.index]

    @property
    def are_exact(self) -> bool:
        return self._of_columns is not None

    def of_rows(self, labels: np.ndarray) -> np.ndarray:
        """Return the duals of constraints, whose labels have the steps on their first axis."""
        return self._hourly(self._of_rows, labels)

    def of_bounds(self, variable: Linear) -> np.ndarray:
        assert self._of_columns is not None
        return self._hourly(self._of_columns, variable.label)

    def saving(self, *rows: np.ndarray) -> np.ndarray:
        """Return what easing all of these constraints by one unit would save."""
        return np.sum([np.abs(self.of_rows(labels)) for labels in rows], axis=0)

    def of_limits(self, limits: list[Limit], values: np.ndarray) -> list[Output]:
        """Return the outputs that were declared with the constraints."""
        totals: dict[tuple[str, tuple[str, ...]], np.ndarray] = {}
        for limit in limits:
            saving = self.saving(limit.rows) * (limit.factor(values) if limit.factor else 1.0)
            none = np.zeros((len(saving), len(limit.names)))
            total = totals.setdefault((limit.attribute, tuple(limit.names)), none)
            np.add.at(total.T, limit.element, saving.sum(axis=tuple(range(2, saving.ndim))).T)
        return [
            ("Link", pd.Index(names, dtype=object), {attribute: total})
            for (attribute, names), total in totals.items()
        ]

    def _hourly(self, duals: np.ndarray, labels: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return (np.where(labels == ABSENT, 0.0, duals[labels]).T / self._weight).T
