"""A nonlinear law of compressors, left open as friction is: planes enclose it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_gas.components.arrays.grid import Grid
from pypsa_gas.features.compressors.compression import Compression, RealGas
from pypsa_gas.features.compressors.drives import compression_of
from pypsa_gas.features.compressors.maps import MapPower
from pypsa_gas.model.builder import Builder
from pypsa_gas.model.linear import Linear
from pypsa_gas.model.units import FLOW_UNITS

Formula = Compression | MapPower | RealGas
# Lifting the largest flows by this ratio takes this many units of shaft power.
TYPICAL_RATIO, TYPICAL_POWER = 1.3, 10.0


def shaft_power_units(build: Builder, grid: Grid) -> np.ndarray:
    """Return the MW per unit of each compressor."""
    compressors = grid.switches["Compressor"]
    pressure, law = (
        grid.p_max[:, compressors.node0].max(axis=0),
        compression_of(grid, compressors)[0],
    )
    head = law.power(np.ones(1), pressure, TYPICAL_RATIO * pressure)
    return build.units.flow[compressors.node0] * FLOW_UNITS * head / TYPICAL_POWER


@dataclass(frozen=True)
class PowerEquation:
    """The equation power = formula(flow, inlet, outlet), as steps by the columns of `build`."""

    name: str
    power: Linear  # its first term is a variable wherever the law holds
    arguments: tuple[Linear, Linear, Linear]
    formula: Formula
    planes: np.ndarray  # as from `Compression.planes`
    build: Builder
    node: np.ndarray  # at the inlet of each column

    def add_planes(self) -> None:
        """Add the planes to the model."""
        *factors, floor = np.moveaxis(self.planes, 0, -1)
        terms = zip((self.power, *self.arguments), factors, strict=True)
        first, *rest = (variable[:, :, None] * factor for variable, factor in terms)
        used = self.power.exists[..., None] & (factors[0] != 0)
        name, left = f"{self.name}_planes", sum(rest, first)
        self.build.constrain(name, left, ">=", floor, used, "plane", relaxing=True)
