"""A solution in the terms of the linopy model, whichever solver found it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pypsa_gas.components.flows import Flows
from pypsa_gas.model.gas import GasModel


@dataclass(frozen=True)
class ModelSolution:
    """It is always in MW, bar, kg/s and currency, and its arrays are indexed by linopy's labels."""

    status: str
    message: str = ""
    iterations: int = 0
    cost: float = math.nan
    bound: float = math.nan
    solver: str = ""
    remark: str = ""
    gas: GasModel | None = None  # None if there is no solution
    values: np.ndarray = field(default_factory=lambda: np.empty(0))
    row_duals: np.ndarray | None = None
    column_duals: np.ndarray | None = None
    cost_by_step: np.ndarray = field(default_factory=lambda: np.empty(0))
    ray_gap: float = math.nan
    timings: dict[str, float] = field(default_factory=dict)

    @property
    def solved(self) -> bool:
        return self.gas is not None

    @cached_property
    def flows(self) -> Flows:
        assert self.gas is not None
        return self.gas.flows(self.values)
