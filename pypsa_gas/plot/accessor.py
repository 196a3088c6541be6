"""`n.gas.plot`. Each figure's module, and its library, loads when it is first used."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from pypsa_gas.errors import GasWarning
from pypsa_gas.plot.view import View

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd
    from matplotlib.axes import Axes
    from plotly.graph_objects import Figure
    from pypsa import Network

    from pypsa_gas.result import Result


class Plots:
    """Figures of a gas network and its solution. Calling it draws the map.

    None of them changes the network. All but the maps, `envelope` and `comparison` need a
    solution, and leave out the snapshots that have none.
    """

    def __init__(self, n: Network) -> None:
        self._n = n

    def map(
        self,
        snapshot: Any = None,
        ax: Axes | None = None,
        *,
        friction_error: bool = False,
        labels: bool | None = None,
        color: str = "loading",
        fluid: str | None = None,
        geomap: bool | str | None = None,
        scenario: Any = None,
    ) -> Axes:
        """Draw the network, with pressures and flows if it is solved.

        Nodes without coordinates are placed automatically. Corridors between the same two nodes
        share one line, whose width shows their built capacity.

        Args:
            snapshot: By default the one with the lowest mean pressure.
            ax: The axes to draw on; by default those of a new figure.
            friction_error: Whether to colour the pipes by their friction error.
            labels: Whether to name the nodes; by default if there are at most 50. A larger map
                with corridors names a few.
            color: What the colour of corridors shows: `"loading"` or their mean `"pressure"`.
                `"admixture"` colours nodes and pipes by their share of injected gases.
            fluid: The one fluid to draw; by default all.
            geomap: Whether to draw coastlines and borders, or their resolution: `"10m"`, `"50m"`
                or `"110m"`. By default if there are corridors. They need cartopy, which downloads
                their data once, and are left out if either is missing.
            scenario: The scenario to draw, if the network has any.
        """
        from pypsa_gas.plot.maps.with_matplotlib import draw_map

        view = View(self._n, scenario, fluid)
        return draw_map(view, snapshot, ax, friction_error, labels, color, geomap)

    __call__ = map

    def iplot(
        self,
        *,
        friction_error: bool = False,
        max_frames: int | None = None,
        color: str = "loading",
        fluid: str | None = None,
        scenario: Any = None,
    ) -> Figure:
        """Make the map as a plotly figure, with zoom, values on hover and a time slider.

        Args:
            friction_error: Whether to colour the flow arrows by their pipe's friction error.
            max_frames: The most snapshots on the slider, evenly chosen. By default 200, or fewer
                on a large network. The one with the lowest mean pressure is always among them.
            color: What the colour of corridors shows: `"loading"` or their mean `"pressure"`.
                `"admixture"` colours the nodes by their share of injected gases.
            fluid: The one fluid to draw; by default all.
            scenario: The scenario to draw, if the network has any.
        """
        from pypsa_gas.plot.maps.with_plotly import interactive_map

        return interactive_map(View(self._n, scenario, fluid), friction_error, max_frames, color)

    def linepack(
        self,
        pipes: Any = None,
        ax: Axes | None = None,
        *,
        unit: str = "t",
        band: bool | pd.DataFrame = True,
        scenario: Any = None,
    ) -> Axes:
        """Draw each fluid's linepack within its band, against gas-fired output on a second axis.

        Gas-fired output is what Links that draw from a gas node feed to buses outside the gas
        network, by the carrier of those buses. CO2 is left out.

        Args:
            pipes: The pipes and corridors to sum, one name or several; by default all.
            ax: The axes to draw on; by default those of a new figure.
            unit: `"t"`, or `"GWh"` at the lower heating value. One fluid has an axis in each.
            band: Whether to find and shade `n.gas.linepack_range()`, or that table. It is left
                out for some `pipes`, a scenario, or a solution that is no exact schedule.
            scenario: The scenario to draw, if the network has any.
        """
        from pypsa_gas.plot.balance import bands_or_reason
        from pypsa_gas.plot.charts import described, with_matplotlib

        view = View(self._n, scenario)
        view.require_solution()
        bands, reason = bands_or_reason(view, band if pipes is None else False)
        if reason:
            warnings.warn(f"The band of linepack is left out. {reason}", GasWarning, stacklevel=2)
        return with_matplotlib.draw(described.linepack(view, pipes, unit, bands), ax)

    def pressures(
        self,
        nodes: Any = None,
        ax: Axes | None = None,
        *,
        corridors: Any = None,
        by: str | None = None,
        scenario: Any = None,
    ) -> Axes:
        """Draw pressures within their limits. A corridor shows the range along it.

        Without `nodes` and `corridors`, it draws all that have a pressure: no hubs, and no
        corridors that are not built.

        Args:
            nodes: One name or several.
            ax: The axes to draw on; by default those of a new figure.
            corridors: One name or several.
            by: `"time"` for a line per node, or `"node"` for a bar from each node's lowest
                pressure to its highest. By default lines, for up to six nodes over several
                snapshots.
            scenario: The scenario to draw, if the network has any.
        """
        from pypsa_gas.plot.charts import described, with_matplotlib

        return with_matplotlib.draw(
            described.pressures(View(self._n, scenario), nodes, corridors, by), ax
        )

    def route(
        self,
        start: str,
        end: str,
        ax: Axes | None = None,
        *,
        result: Result | None = None,
        color: str = "time",
        scenario: Any = None,
    ) -> Axes:
        """Draw pressure over distance between two nodes, with a curve for each snapshot.

        The route is the shortest through elements that are open in some snapshot. It cannot lead
        through a corridor.

        Args:
            start: The node at 0 km.
            end: The node at the other end.
            ax: The axes to draw on; by default those of a new figure.
            result: What the solve returned, for the pressures inside the pipes. Without it, the
                square of the pressure is taken as linear along each pipe, as in steady flow.
            color: What the colour of the curves shows: their `"time"`, or the `"admixture"` at each
                place. Without `result`, each pipe has its mean.
            scenario: The scenario to draw, if the network has any.
        """
        from pypsa_gas.plot.charts.route import draw_route

        return draw_route(View(self._n, scenario), start, end, ax, result, color)

    def envelope(self, compressor: str, ax: Axes | None = None, *, scenario: Any = None) -> Axes:
        """Draw a compressor's envelope, with its working points if it is solved.

        Args:
            compressor: Its name.
            ax: The axes to draw on; by default those of a new figure.
            scenario: The scenario to draw, if the network has any.
        """
        from pypsa_gas.plot.charts.envelope import draw_envelope

        return draw_envelope(View(self._n, scenario), compressor, ax)

    def comparison(
        self,
        table: pd.DataFrame,
        ax: Any = None,
        *,
        columns: str | Sequence[str] | None = None,
    ) -> np.ndarray:
        """Draw the table of `n.gas.compare` as bars. A failed run keeps its row.

        Args:
            table: What `n.gas.compare` returned, or some of its rows.
            ax: Axes to draw on, one for each column; by default those of a new figure.
            columns: The table's numeric columns to draw. By default the cost, its difference from
                the exact one, the friction error and the time. A comparison with the model
                `"transport"` shows the cost and the built capacity by carrier instead.

        Returns:
            The axes, one for each column.
        """
        from pypsa_gas.plot.charts.bars import draw_comparison

        return draw_comparison(table, columns, ax)

    def contingencies(self, table: pd.DataFrame, ax: Any = None, *, most: int = 25) -> np.ndarray:
        """Draw the table of `n.gas.contingencies` as bars.

        Args:
            table: What `n.gas.contingencies` returned, or some of its rows.
            ax: Three or more axes to draw on; by default those of a new figure.
            most: How many rows to draw at most, from the top.

        Returns:
            The axes of the hours, the gas shed, the power shed, and any other MWh that are lost.
        """
        from pypsa_gas.plot.charts.bars import draw_contingencies

        return draw_contingencies(table, ax, most)
