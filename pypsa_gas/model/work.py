"""A nonlinear law of compressors, left open as friction is: planes enclose it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_gas.model.builder import Builder
from pypsa_gas.model.linear import Linear
from pypsa_gas.physics.compression import Compression, RealGas
from pypsa_gas.physics.maps import MapPower

Formula = Compression | MapPower | RealGas


@dataclass(frozen=True)
class Work:
    """power = formula(flow, inlet, outlet). Arrays are steps by the columns of `build`."""

    name: str
    power: Linear  # its first term is a variable wherever the law holds
    arguments: tuple[Linear, Linear, Linear]
    formula: Formula
    planes: np.ndarray  # as from `Compression.planes`
    build: Builder
    compressor: np.ndarray  # of each column

    def add_planes(self) -> np.ndarray:
        """Add the planes to the model, and return their labels."""
        *factors, floor = np.moveaxis(self.planes, 0, -1)
        terms = zip((self.power, *self.arguments), factors, strict=True)
        first, *rest = (variable[:, :, None] * factor for variable, factor in terms)
        used = self.power.exists[..., None] & (factors[0] != 0)
        name = f"{self.name}_envelope"
        return self.build.constrain(name, sum(rest, first), ">=", floor, used, "plane")
