"""The matgas files of GasModels.jl."""

from pypsa_gas.io.matgas.reader import read_matgas

__all__ = ["read_matgas"]
