"""`n.gas`: the entrance to everything. Heavy modules load when they are first used."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, cast

import pandas as pd

from pypsa_gas.components.editing import edit
from pypsa_gas.components.editing.views import SeriesTables, static_table

if TYPE_CHECKING:
    import os
    from pathlib import Path

    from pypsa import Network

    from pypsa_gas.analysis.explain import Explanation
    from pypsa_gas.analysis.verify import Verification
    from pypsa_gas.components.state import State
    from pypsa_gas.optimization.options import Hook
    from pypsa_gas.plot.accessor import Plots
    from pypsa_gas.result import Result


def _static(kind: str) -> pd.DataFrame:
    """Return the property for a kind's static table, typed as a DataFrame for editors."""
    table = property(lambda self: static_table(self._n, kind), doc=f"The {kind} inputs.")
    return cast("pd.DataFrame", table)


def _series(kind: str) -> SeriesTables:
    """Return the property for a kind's time series."""
    tables = property(lambda self: SeriesTables(self._n, kind), doc=f"The {kind} time series.")
    return cast("SeriesTables", tables)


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
    storages, storages_t = _static("Storage"), _series("Storage")
    injections, injections_t = _static("Injection"), _series("Injection")

    @property
    def result(self) -> Result | None:
        """The last solve's result, which files keep too, or None once the network has changed."""
        from pypsa_gas.result import saved_result

        return saved_result(self._n)

    @property
    def plot(self) -> Plots:
        """The figures of the network and its solution."""
        from pypsa_gas.plot.accessor import Plots

        return Plots(self._n)

    def add(self, kind: str, name: Any, suffix: str = "", **attrs: Any) -> pd.Index:
        """Add one element or many, as `n.add` does, and return their names.

        Args:
            kind: Fluid, Node, Pipe, Corridor, Compressor, Valve, Regulator, Resistor, ShortPipe,
                Storage or Injection.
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

    def optimize(
        self,
        snapshots: Any = None,
        *,
        method: str = "slp",
        model: str = "dynamic",
        segment_length: float = 50,
        start: str | State | Mapping[str, float] | pd.Series = "cyclic",
        solver_name: str | None = None,
        solver_options: dict[str, Any] | None = None,
        extra_functionality: Hook | None = None,
        time_limit: float | None = None,
        corridors: bool | Mapping[str, Any] = False,
        refine: bool = True,
        **options: Any,
    ) -> Result:
        """Solve power and gas together, and fill the network as `n.optimize` does.

        A solve that finds no solution clears the earlier one. An error or Ctrl-C leaves the network
        as it was.

        Args:
            snapshots: The snapshots to solve; by default all.
            method: `"slp"` or `"nlp"` (exact physics), `"nqp"` (exact and global), `"pelp"`,
                `"milp"` or `"misocp"` (relaxations), or `"pwl"` (an approximation).
            model: `"dynamic"`, `"quasi-dynamic"` (no inertia) or `"steady"` (no linepack either).
                `"transport"` is PyPSA's own model, without any physics.
            segment_length: Pipes are cut into equal segments of at most this many km; `math.inf`
                leaves them whole.
            start: `"cyclic"`, `"steady"`, `"warmup"`, or the `state` of an earlier result. Measured
                bar by node, as a dict or Series, give the steady state that fits them best.
            solver_name: By default PIQP, then Clarabel and HiGHS if that fails; POUNCE for nlp, and
                SCIP for misocp and nqp. Any solver that linopy knows can be named.
            solver_options: For the named solver, or for the method's first default.
            extra_functionality: Called once as `f(n, snapshots)` after the gas equations are added,
                so it can use `n.model["Bus-pressure"]` in bar.
            time_limit: Seconds, building included, after which the best solution so far is
                returned. A search over integers goes on for that long, unless it closes its gap.
            corridors: True treats the pipeline Links as `convert_to_corridors` would, for this
                solve alone. No component is added, and the Links' own ports get the true flows. A
                dict gives that method's keywords, such as `{"lumped": False}`.
            refine: Whether a fine simulation corrects slp and nlp until the schedule holds in it.
                False gives the paper's plain equations on the snapshots and segments, as the other
                methods always do.
            **options: Those below, and those of PyPSA's `create_model` (such as
                `multi_investment_periods`), `model_kwargs` and `assign_all_duals`.

        Keyword Args:
            keep_linepack (bool): Whether each segment must end with at least the gas it started
                with. True by default.
            shared_until (Any): A snapshot. Before it, all scenarios have one state and one
                dispatch, for as long as their inputs agree.
            friction (str): `"auto"`, the default, follows Colebrook's law in a pipe that has only a
                `roughness`, and `"colebrook"` in every pipe that has one. Both take the gas as
                real. `"constant"`, the default of the plain equations, gives each pipe one
                friction factor and one compressibility.
            mip_gap (float): The relative gap at which a search over integers stops; 1e-4.
            planes (int): Planes on each side of the friction law, for the bound, pelp and milp; 3.
            overestimator (bool): Whether milp and misocp also limit friction from above; True.
            pwl_grid (tuple[int, int]): Points along flow (odd) and along pressure; (9, 2).
            published (bool): Run SLP exactly as published, to compare with; False.
            bound (bool): False lets a large SLP solve skip the relaxation that gives `lower_bound`,
                which saves a core and half the memory; True.
            tighten (float): Seconds to spend on a better `lower_bound` after an exact solve; 0. In
                steady flow a global solver does that, and any cheaper schedule of its is taken.
            tolerance (float): SLP stops when its last step was worth less than this share of the
                cost; from 1e-7 for small problems to 1e-4 for large ones with integers.
            max_iterations (int): The most rounds of SLP; 100.
            max_segment_steps (float): The largest grid to accept, as segments times steps;
                1,000,000.
            ray_gap (float): The corridors' rays move until they leave less than this share of
                the cost unproven; 0.001. Lumped corridors use seven fixed rays; give `ray_gap` to
                refine them.
            rays (int): Use exactly this many rays for each section of a corridor instead.
        """
        from pypsa_gas.optimization.problem import optimize

        return optimize(
            self._n,
            snapshots,
            method=method,
            model=model,
            segment_length=segment_length,
            start=start,
            solver_name=solver_name,
            solver_options=solver_options,
            extra_functionality=extra_functionality,
            time_limit=time_limit,
            corridors=corridors,
            refine=refine,
            **options,
        )

    def optimize_and_refine(
        self, snapshots: Any = None, *, finest: float = 5, **options: Any
    ) -> Result:
        """Solve as `n.gas.optimize` does, and choose how fine the correcting simulation is.

        Args:
            snapshots: The snapshots to solve; by default all.
            finest: The longest that a segment of that simulation may be, in km.
            **options: As for `n.gas.optimize`, with the method `"slp"` or `"nlp"`.
        """
        from pypsa_gas.optimization.problem import optimize_and_refine

        return optimize_and_refine(self._n, snapshots, finest=finest, **options)

    def optimize_with_rolling_horizon(
        self,
        horizon: int = 24,
        overlap: int | None = None,
        *,
        snapshots: Any = None,
        extra_functionality: Hook | None = None,
        pace: Any = "even",
        **options: Any,
    ) -> Result:
        """Solve window by window, so that the schedule meets every constraint of the whole model.

        `start` applies to the first window. Unless `keep_linepack=False`, each window ends with at
        least the linepack in each island that the first began with. Cyclic storage ends each at
        its first level. If a window fails, the earlier ones stay in the network and later
        snapshots hold NaN.

        Args:
            horizon: Snapshots in each window.
            overlap: How many of them only look ahead, and are solved again by the next window.
                By default a third.
            snapshots: The snapshots to cover; by default all.
            extra_functionality: Write it as for `n.gas.optimize`: a sum over `snapshots` is one
                over the whole horizon. It is called more than once, on a copy of the network.
            pace: How much of what is left of a budget a window may use, or must. `"even"` gives it
                its share of the hours left, and a weight for each snapshot its share of those.
                `"greedy"` lets it use all, and owe only what later snapshots cannot deliver.
            **options: As for `n.gas.optimize`. `time_limit` applies to each window.

        Returns:
            The totals over the kept snapshots. With several windows there is no `lower_bound`,
            since theirs say nothing of the whole horizon.
        """
        from pypsa_gas.optimization.rolling.run import optimize_with_rolling_horizon

        return optimize_with_rolling_horizon(
            self._n,
            horizon,
            overlap,
            snapshots=snapshots,
            extra_functionality=extra_functionality,
            pace=pace,
            **options,
        )

    def simulate(
        self,
        snapshots: Any = None,
        *,
        model: str = "dynamic",
        segment_length: float = 50,
        start: Any = None,
        friction: str | None = None,
        refine: bool = True,
    ) -> Result:
        """Compute pressures and flows from given injections and settings, and fill the gas tables.

        Each Load, Generator, Link and Store at a gas node follows its `p_set`, or else the dispatch
        that the network holds. Switches follow their settings, or else the solved ones. A node with
        a `pressure_set` takes up the balance. Limits are reported in `message`, not enforced.

        Args:
            snapshots: Those to simulate; by default all.
            model: `"dynamic"`, `"quasi-dynamic"` or `"steady"`.
            segment_length: The longest that a segment of the result may be, in km.
            start: `"steady"`, `"cyclic"`, a `State`, or measured bar by node. By default a solved
                network starts where its solution started, and any other in steady state.
            friction: As for `n.gas.optimize`.
            refine: Whether snapshots and segments are cut as finely as their error asks for. False
                takes one implicit step for each snapshot, on the segments as they are.

        Returns:
            A Result whose status is `"optimal"` if the equations were solved. If the pressure
            collapses it is `"infeasible"`, `message` says where and when, and the gas tables are
            emptied.

        Raises:
            GasError: If a pressure level or a setting is open, or settings contradict each other.
        """
        from pypsa_gas.optimization.problem import measured_state
        from pypsa_gas.simulation.run import simulate

        if isinstance(start, Mapping | pd.Series):
            given = {"segment_length": segment_length, "friction": friction, "refine": refine}
            start = measured_state(self._n, snapshots, start, **given)
        return simulate(
            self._n,
            snapshots,
            model=model,
            segment_length=segment_length,
            start=start,
            friction=friction,
            refine=refine,
        )

    def convert_links(
        self,
        carrier: str | list[str] | None = None,
        *,
        capacity: Any = None,
        length: Any = None,
        diameter: Any = None,
        parallel: Any = None,
        roughness: Any = None,
        friction: Any = None,
        flow_limit: Any = None,
        pressure_min: Any = None,
        pressure_max: Any = None,
    ) -> pd.DataFrame:
        """Turn transport Links into pipes of the same names, in place.

        A Link and its `-reversed` twin become one pipe, and a Link of no length a short pipe.
        A route that needs compressor stations to carry its capacity becomes a corridor. Losses,
        compression energy and marginal costs are charged once, on the flow in either direction.
        Each keyword takes one number, or a dict or Series by Link (by bus for the pressures).

        Args:
            carrier: The Links' carrier, or several. By default every carrier with "pipe" in its
                name that joins gas or hydrogen buses.
            capacity: Rated MW. By default `p_nom`, or `p_nom_opt` of an extendable Link.
            length: In km. By default the Link's.
            diameter: In m. By default from the capacity of each parallel pipe.
            parallel: Pipes side by side. By default the fewest of up to 1.2 m.
            roughness: In mm. By default 0.02.
            friction: The Darcy factor. By default that of the roughness.
            flow_limit: The most flow as a multiple of the Link's limits. By default 1; `math.inf`
                leaves it to the pressures.
            pressure_min: In bar. By default 30; a bus that is already a gas node keeps its own.
            pressure_max: In bar. By default 80, likewise.

        Returns:
            A row for each Link and its twin, with every value that was assumed.

        Raises:
            GasError: A Link cannot be converted. The network is left as it was.
        """
        from pypsa_gas.integrate.convert_links import convert_links

        return convert_links(
            self._n,
            carrier,
            capacity=capacity,
            length=length,
            diameter=diameter,
            parallel=parallel,
            roughness=roughness,
            friction=friction,
            flow_limit=flow_limit,
            pressure_min=pressure_min,
            pressure_max=pressure_max,
        )

    def convert_to_corridors(
        self,
        carrier: str | list[str] | None = None,
        *,
        length: Any = None,
        diameter: Any = None,
        friction: Any = None,
        roughness: Any = None,
        rating: Any = None,
        pressure_min: Any = None,
        pressure_max: Any = None,
        pressure_rate_max: Any = None,
        station_spacing: Any = None,
        isentropic_efficiency: Any = None,
        drive_efficiency: Any = None,
        fuel_bus: Any = None,
        co2_bus: Any = None,
        co2_intensity: Any = None,
        feed_pressure: Any = None,
        lumped: Any = None,
        retrofit_share: float | None = None,
        clustered_gas_network: Any = None,
        storage: Mapping[str, Mapping[str, Any]] | None = None,
    ) -> pd.DataFrame:
        """Make corridors of transport Links, in place. The Links stay, under their names.

        A Link and its `-reversed` twin share one corridor. Under gas physics, true compression
        replaces a flat rate on a further port; a plain solve keeps that rate. Each keyword but the
        last two takes one value, or a dict or Series by Link or by carrier. A twin takes its
        partner's, and a retrofitted pipeline has the diameter, wall and pressures of its gas one.

        Args:
            carrier: The Links' carrier, or several. By default every carrier with "pipe" in its
                name that joins gas or hydrogen buses.
            length: In km. By default the Link's, else its twin's, else from the coordinates.
            diameter: Of one pipe, in m. By default that of the `rating` if you give one; else 0.9
                for a Link that the model builds, and for one that exists the fewest pipes of up to
                1.2 m.
            friction: The Darcy factor. By default that of the roughness.
            roughness: In mm. By default 0.02.
            rating: The MW of `p_nom` that one pipe stands for. By default from the diameter.
            pressure_min: In bar. By default 30.
            pressure_max: In bar. By default 80.
            pressure_rate_max: In bar per hour. By default there is no limit.
            station_spacing: In km. By default 150.
            isentropic_efficiency: By default 0.8.
            drive_efficiency: By default 0.95 at a power bus, and 0.35 elsewhere.
            fuel_bus: The one bus that drives the stations. By default the power buses of the Link
                and its twin give half each; without any, turbines burn gas from `bus0`.
            co2_bus: Where the turbines' CO2 goes. By default where that of the model's other
                burners of this gas goes; `""` for nowhere.
            co2_intensity: In t per MWh of fuel. By default that of those burners.
            feed_pressure: The bar from which gas is lifted into the corridors. By default 30 for
                hydrogen, and `pressure_max` for other gases.
            lumped: Whether one pressure and one flow stand for all sections of a corridor. By
                default True; False gives each section its own.
            retrofit_share: The MW of hydrogen that a retrofit gives for each MW of gas. By default
                as the Links' `p_nom_max` show it, else 0.6.
            clustered_gas_network: PyPSA-Eur's clustered gas file, or its table, for the diameters
                and pressures that are not given.
            storage: The attributes of a Storage for the model's own Stores, by their carrier or
                name, such as `{"H2 Store": {"pressure_min": 60, "pressure_max": 180}}`.

        Returns:
            A row for each corridor with every value that was assumed, and `length_from`, the
            pipes that `p_nom` makes (`parallel`) and the most MW that one of them can carry
            (`pipe_capacity`).

        Raises:
            GasError: A Link cannot be converted. The network is left as it was.
        """
        from pypsa_gas.features.corridors.conversion import convert_to_corridors

        return convert_to_corridors(
            self._n,
            carrier,
            length=length,
            diameter=diameter,
            friction=friction,
            roughness=roughness,
            rating=rating,
            pressure_min=pressure_min,
            pressure_max=pressure_max,
            pressure_rate_max=pressure_rate_max,
            station_spacing=station_spacing,
            isentropic_efficiency=isentropic_efficiency,
            drive_efficiency=drive_efficiency,
            fuel_bus=fuel_bus,
            co2_bus=co2_bus,
            co2_intensity=co2_intensity,
            feed_pressure=feed_pressure,
            lumped=lumped,
            retrofit_share=retrofit_share,
            clustered_gas_network=clustered_gas_network,
            storage=storage,
        )

    def couple(
        self,
        generators: Any,
        nodes: Any = None,
        efficiency: Any = None,
        *,
        fuel_price: Any = None,
        marginal_cost: Any = None,
        fuel_no_load: Any = None,
        fuel_start_up: Any = None,
    ) -> pd.DataFrame:
        """Make Generators draw their fuel from gas nodes, in place.

        Each stays a Generator with its name, carrier, limits and commitment. It moves to the bus
        "<name> terminal", from which the Link "<name> fuel" passes its power on and draws the gas.
        Fuel is then paid for at the gas supplies, so a Generator that has a cost needs
        `fuel_price` or `marginal_cost`. The arguments after `generators` take one value, a
        list in the same order, or a dict or Series by Generator.

        Args:
            generators: One name or several.
            nodes: The gas node of each. By default the nearest by longitude and latitude, of
                natural gas if there is hydrogen too.
            efficiency: MW of power per MW of gas. By default the Generator's own, which may be
                piecewise, unless that is 1.
            fuel_price: The price per MWh of gas that the marginal cost contains. Only that part is
                taken out.
            marginal_cost: What remains of the cost per MWh of power, instead of `fuel_price`.
            fuel_no_load: The MW of gas that a committable plant burns while it is on, beyond what
                its output takes.
            fuel_start_up: The MWh that it burns in the snapshot in which it starts.

        Returns:
            A row for each Generator, with its bus, node, distance in km, efficiency, carrier, and
            mean marginal cost before and after.

        Raises:
            GasError: A Generator is unknown, already coupled or lacks an efficiency. The network is
                left as it was.
        """
        from pypsa_gas.features.plants.couple import couple

        return couple(
            self._n,
            generators,
            nodes,
            efficiency,
            fuel_price=fuel_price,
            marginal_cost=marginal_cost,
            fuel_no_load=fuel_no_load,
            fuel_start_up=fuel_start_up,
        )

    def merge(self, other: Network, *, prefix: str = "") -> pd.DataFrame:
        """Add everything in `other` to this network, in place, on this network's snapshots.

        Time series are averaged over each snapshot. They line up by date where the dates overlap,
        else by time of day or from the first snapshot, and repeat if they are too short. A name
        that is taken gets " gas" appended. Carriers of the same name are shared, but two different
        fluids stay apart, and no supply takes on the emissions of a carrier of this network.

        Args:
            other: A network with gas nodes, as the readers return. It is not changed.
            prefix: Put before every name in `other` but those of carriers.

        Returns:
            The `component`, `old` name and `new` name of everything that was renamed.

        Raises:
            GasError: `other` has no gas nodes, or either has scenarios. The network is left as it
                was.
        """
        from pypsa_gas.integrate.merge import merge

        return merge(self._n, other, prefix=prefix)

    def compare(
        self,
        methods: Any = ("slp", "pelp"),
        models: Any = "dynamic",
        steps: Any = None,
        segment_lengths: Any = 50,
        **options: Any,
    ) -> pd.DataFrame:
        """Solve a copy for every combination, and return a row for each. `n` is not changed.

        Args:
            methods: One method or several, as are the next three.
            models: Flow models. With `"transport"` among them, the table shows what physics
                changes: it has each carrier's cost and built capacity.
            steps: Time steps such as `"15min"`; None keeps the network's. Series are averaged to
                longer steps and repeated to shorter ones.
            segment_lengths: In km.
            **options: As for `n.gas.optimize`. `time_limit` applies to each run.

        Returns:
            The fields of each result. `vs_exact` is the cost's relative difference from the best
            exact one with the same model and grid; if no exact method is asked for, SLP supplies
            it. A run that fails has NaN figures, its status (`"error"` if it raised) and a
            `message`.
        """
        from pypsa_gas.analysis.compare import compare

        return compare(self._n, methods, models, steps, segment_lengths, **options)

    def verify(
        self, segment_length: float = 5, step: Any = None, *, tolerance: float = 1e-3
    ) -> Verification:
        """Replay the solved schedule in a fine simulation. The network is unchanged.

        The simulator gets the solved injections, withdrawals and settings, and starts from the same
        state, in the same flow model. Each section of a corridor is replayed as a pipe of its own,
        with the scheduled flows at both its ends.

        Args:
            segment_length: The longest that a segment may be, in km.
            step: The longest that a step may be, such as `"1min"`. The simulator shortens both
                further, as far as their error asks for.
            tolerance: The share of a pressure limit by which a node may miss it.

        Returns:
            The verdict. A collapse of the pressure is one too, not an error.
        """
        from pypsa_gas.analysis.verify import verify

        return verify(self._n, segment_length, step, tolerance=tolerance)

    def explain(self, **options: Any) -> Explanation:
        """Name the limits behind the last solve's failure or its shedding.

        The network is not changed.

        Args:
            **options: As for `n.gas.optimize`; by default the snapshots, model, grid, start and
                rules of the last solve. Unless the network holds an exact solution or a failure
                under these options, a copy is solved first.
        """
        from pypsa_gas.analysis.explain import explain

        return explain(self._n, **options)

    def headroom(
        self,
        node: Any,
        start: Any = None,
        duration: Any = None,
        *,
        direction: str = "exit",
        outages: Any = None,
        progress: bool = True,
        **options: Any,
    ) -> Any:
        """Return the most MW that a node could draw or feed in on top, steadily over a period.

        Physics is exact, and everything may be redispatched, before the period too, whatever it
        costs. No load is shed beyond what the cheapest schedule sheds, or what an outage must add
        to that, and nothing more is built. Like any SLP answer it is a local optimum: the figure
        is attainable. The network is not changed.

        Args:
            node: A gas node, or several, each of which is asked alone.
            start: The snapshot at which the period begins; by default the first.
            duration: Hours, or a time such as `"90min"`; by default the rest of the horizon. It
                must end with a step.
            direction: `"exit"`, or `"entry"` for gas that is fed in and displaces other supplies.
            outages: Names as for `contingencies`, or True for all. The answer is then what is
                left in the worst of them, each of which lasts for the whole horizon.
            progress: Whether to show a progress bar for several nodes.
            **options: As for `n.gas.optimize`; by default the model, grid, start and rules of the
                last solve. Its `start` is called `start_state` here.

        Returns:
            For one node, a number that also has the `limit` that binds and the worst `outage`.
            For several, a table with the columns `headroom`, `outage` and `limit`.
        """
        from pypsa_gas.analysis.headroom import headroom

        given = {"direction": direction, "outages": outages, "progress": progress}
        return headroom(self._n, node, start, duration, **given, **options)

    def linepack_range(self, fluid: str | None = None, **options: Any) -> pd.DataFrame:
        """Return the band of linepack within which each snapshot can be served in steady flow.

        Offtakes and storage keep to the solved schedule. Supplies and stations are free within
        their limits. The network is not changed.

        Args:
            fluid: The one fluid to count; by default all.
            **options: As for `n.gas.optimize`; by default those of the last solve.

        Returns:
            By snapshot, the `min`, `max` and `scheduled` kg. The first two are NaN where no steady
            flow serves the demand, so that the schedule lives on its linepack.
        """
        from pypsa_gas.analysis.linepack_range import linepack_range

        return linepack_range(self._n, fluid, **options)

    def contingencies(
        self,
        snapshot: Any = None,
        elements: Any = None,
        *,
        duration: Any = None,
        step: Any = "5min",
        progress: bool = True,
        **options: Any,
    ) -> pd.DataFrame:
        """Take out each pipe, corridor, compressor and source of gas in turn, as it was solved.

        Each outage comes without warning. It is simulated with the schedule left as it is, and
        then solved anew for the least shedding, under the rules of the last solve, with linepack
        and storage free to run down. The network is not changed.

        Args:
            snapshot: The snapshot at whose beginning the outages occur; by default the first.
            elements: The names to take out; by default all. A tuple among them fails together.
            duration: Hours, or a time such as `"6h"`, after which it is mended; by default never.
            step: The longest step of the simulation.
            progress: Whether to show progress bars.
            **options: As for `pypsa_gas.sweep`, such as `workers`, and as for `n.gas.optimize`.

        Returns:
            A row for each outage, the most urgent first. `hours` is the time until the first
            `limit` is broken, at `node`, and is infinite if none is within the horizon.
            `gas_shed_t`, `power_shed_mwh` and a column such as `heat_shed_mwh` for each other
            carrier are what the new schedule sheds from then on, and `curtailed_mwh` what it takes
            from plants that must run. `gas_added_t` and the like are what it sheds beyond the
            last row, which is the intact network. `status` and `message` say how its solve ended.
        """
        from pypsa_gas.analysis.outages.study import contingencies

        given = {"duration": duration, "step": step, "progress": progress}
        return contingencies(self._n, snapshot, elements, **given, **options)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        verify: bool | Verification = True,
        explain: bool = True,
        scenario: Any = None,
        outages: pd.DataFrame | None = None,
        band: bool | pd.DataFrame = True,
        **rules: Any,
    ) -> Path:
        """Write one offline HTML page for a study of security of supply.

        It leads with who is shed, when and why, and the tightest margin. Supply and demand,
        storage, a map, linepack, pressures and prices follow, and then the assumptions.
        With corridors, it adds their pressures, their compression power and the model of stations.
        After a solve that found no solution, the page says why and shows the network. The network
        is not changed.

        Args:
            path: The file to write. One that exists is replaced only by a complete page.
            title: The heading; by default the network's name.
            verify: Whether to replay the schedule, or the result of your own `n.gas.verify(...)`.
            explain: Whether to add what `n.gas.explain()` finds if load is shed or there is no
                solution. Unless the network holds an exact solution, that takes another solve.
            scenario: The scenario to draw, if the network has any.
            outages: The table of `n.gas.contingencies`, to show it.
            band: Whether to find the band of linepack, or the table of `n.gas.linepack_range()`.
            **rules: Your `extra_functionality`, if the network has been read from a file.

        Returns:
            The path of the page.
        """
        from pypsa_gas.plot.report import report

        given = {"scenario": scenario, "outages": outages, "band": band} | rules
        return report(self._n, path, title=title, verify=verify, explain=explain, **given)
