"""`n.gas`: the entrance to everything. Heavy modules load when they are first used."""

from __future__ import annotations

from importlib import import_module
from types import MethodType
from typing import TYPE_CHECKING, Any

import pandas as pd

from pypsa_gas.components import edit
from pypsa_gas.components.tables import SeriesTables, static_table

if TYPE_CHECKING:
    from pypsa import Network

    from pypsa_gas.plot.accessor import Plots
    from pypsa_gas.solve.result import Result


def _static(kind: str) -> Any:
    return property(lambda self: static_table(self._n, kind), doc=f"The {kind} inputs.")


def _series(kind: str) -> Any:
    return property(lambda self: SeriesTables(self._n, kind), doc=f"The {kind} time series.")


class _Method:
    """A function whose first argument is the network, imported when it is first used."""

    def __init__(self, module: str) -> None:
        self._module = f"pypsa_gas.{module}"

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, accessor: GasAccessor | None, owner: type) -> Any:
        function = getattr(import_module(self._module), self._name)
        return function if accessor is None else MethodType(function, accessor._n)


class GasAccessor:
    """The gas network inside a `pypsa.Network`, as `n.gas`."""

    __slots__ = ("_n",)

    def __init__(self, n: Network) -> None:
        self._n = n

    fluids = _static("Fluid")
    nodes, nodes_t = _static("Node"), _series("Node")
    pipes, pipes_t = _static("Pipe"), _series("Pipe")
    compressors, compressors_t = _static("Compressor"), _series("Compressor")
    valves, valves_t = _static("Valve"), _series("Valve")
    regulators, regulators_t = _static("Regulator"), _series("Regulator")
    resistors, resistors_t = _static("Resistor"), _series("Resistor")
    short_pipes, short_pipes_t = _static("ShortPipe"), _series("ShortPipe")
    corridors, corridors_t = _static("Corridor"), _series("Corridor")

    optimize = _Method("solve.optimize")
    optimize_with_rolling_horizon = _Method("solve.rolling")
    simulate = _Method("solve.simulation")
    convert_links = _Method("analysis.convert_links")
    convert_to_corridors = _Method("analysis.convert_to_corridors")
    couple = _Method("analysis.couple")
    merge = _Method("analysis.merge")
    compare = _Method("analysis.compare")
    verify = _Method("analysis.verify")
    explain = _Method("analysis.explain")
    headroom = _Method("analysis.headroom")
    report = _Method("plot.report")

    @property
    def result(self) -> Result | None:
        """The last solve's result, which files keep too. None once the network has changed."""
        from pypsa_gas.solve.result import saved_result

        return saved_result(self._n)

    @property
    def plot(self) -> Plots:
        """Figures of the network and its solution."""
        from pypsa_gas.plot.accessor import Plots

        return Plots(self._n)

    def add(self, kind: str, name: Any, suffix: str = "", **attrs: Any) -> pd.Index:
        """Add one element or many, as `n.add` does, and return their names.

        Args:
            kind: Fluid, Node, Pipe, Corridor, Compressor, Valve, Regulator, Resistor or ShortPipe.
            name: One name or several. A Node may take the name of a Bus, and becomes it.
            suffix: Appended to each name.
            **attrs: Scalars, one value per name, or time series.
        """
        return edit.add(self._n, kind, name, suffix, **attrs)

    def set(self, kind: str, name: Any, **attrs: Any) -> None:
        """Change existing elements, with the arguments and the checks of `add`."""
        edit.change(self._n, kind, name, **attrs)

    def remove(self, kind: str, name: Any, suffix: str = "") -> None:
        """Remove elements, along with the Stores and Links that belong to them."""
        edit.remove(self._n, kind, name, suffix)
