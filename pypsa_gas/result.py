"""What a solve returns, and keeps in the network."""

from __future__ import annotations

import math
import textwrap
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pypsa_gas.components.arrays.flows import Flows
from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.state import State, state_from_json, state_to_json
from pypsa_gas.components.stored import frames
from pypsa_gas.components.stored.digest import input_digest
from pypsa_gas.components.stored.record import (
    corridor_traffic,
    current_solve,
    has_changed,
    keep_solve,
    outline,
    write_record,
)
from pypsa_gas.errors import GasError
from pypsa_gas.patches import objective_parts
from pypsa_gas.physics.metrics import EXACT

if TYPE_CHECKING:
    from pypsa import Network

SIMULATION = "simulation"
_STATES = ("state", "initial_state")

STATIONS = (
    "ideal stations restore what each section loses and control the flow; no inertia or heights"
)
LUMPED = "; one pressure and one flow stand for all sections of a lumped corridor, in the bound too"
_FIXED_GRID = "lower_bound holds for the sizes at which PyPSA's last iteration fixed the grids."


@dataclass(frozen=True, eq=False)
class Result:
    """How a solve ended. The solution itself is in the network.

    Attributes:
        status: `"optimal"` (converged to the method's own kind of optimum, and with integers
            within `mip_gap` or with no setting left), `"feasible"` (valid, but stopped before
            that), `"infeasible"` or `"not_converged"`.
        method: The method, or `"simulation"`.
        model: The flow model.
        start: The start, or `"state"`.
        segment_length: The longest that a segment could be, in km.
        objective: The cost. NaN, like the figures below, if there is no solution.
        lower_bound: No schedule costs less under the equations that were solved, with their last
            correction if the result is `refined`. NaN where nothing was proven.
        friction_error_max: The largest friction error, as a fraction.
        friction_error_rms: Its root mean square over segments and steps.
        linepack_span_t: The most less the least linepack of the whole grid, in tonnes.
        linepack_swing_t: The paper's sum of all changes in each segment's linepack, in tonnes.
        flow_reversals: How often the flow in a segment changes direction.
        inertia_share: The share of segments and steps in which inertia matters.
        power_shed_mwh: Output of load-shedding generators at power buses.
        gas_shed_t: Output of load-shedding generators at gas nodes, in tonnes.
        segments: The number of segments.
        iterations: SLP rounds, or the solver's iterations.
        seconds: Wall time, building included.
        message: Why the run ended as it did, where the status does not say it all.
        timings: Seconds spent on `build`, `solve` and `write`, and within `solve` in `solver`.
        state: The pipes after the last step: pass it as `start=` to carry on.
        initial_state: The pipes before the first step.
        corridors: The number of corridors.
        stations: The model of the corridors' compressor stations that the result rests on.
        rays: The rays that span the cone of each section of a corridor.
        ray_gap: The share of the cost that more rays could save at most. NaN if unknown.
        solver: The solver that found the schedule. `"pounce"` under `"slp"` means that SLP
            stalled, and the method of `"nlp"` finished the run.
        friction: The law of friction: `"auto"`, `"colebrook"` or `"constant"`.
        lowered_pipes: The number of pipes whose friction factor is lowered to stand for compressor
            stations, which `wall_friction` marks.
        friction_share: The least share of its wall's friction factor that one of them has.
        lumped: The number of corridors that are lumped.
        shaft_power_mw: The mean shaft power of all the corridors' stations.
        lift_power_mw: The mean shaft power that lifts gas into the corridors, on top of that.
        feed_pressure: The lowest pressure in bar from which gas may be lifted.
        admixture: The highest share by moles of injected gases at any node. NaN without an
            Injection, and if the method does not track the mix.
        refined: Whether the pipes' pressures, flows and linepack are those of a fine simulation,
            and not of the plain equations on the snapshots and segments.
        replays: The number of fine simulations that corrected the solve.
    """

    status: str
    method: str
    model: str
    start: str
    segment_length: float
    objective: float = math.nan
    lower_bound: float = math.nan
    friction_error_max: float = math.nan
    friction_error_rms: float = math.nan
    linepack_swing_t: float = math.nan
    flow_reversals: int = 0
    inertia_share: float = math.nan
    power_shed_mwh: float = math.nan
    gas_shed_t: float = math.nan
    segments: int = 0
    iterations: int = 0
    seconds: float = math.nan
    message: str = ""
    timings: dict[str, float] = field(default_factory=dict)
    state: State | None = None
    initial_state: State | None = None
    _flows: Flows | None = None
    corridors: int = 0
    stations: str = ""
    rays: int = 0
    ray_gap: float = math.nan
    solver: str = ""
    friction: str = "constant"
    lowered_pipes: int = 0
    friction_share: float = 1.0
    lumped: int = 0
    shaft_power_mw: float = math.nan
    lift_power_mw: float = math.nan
    feed_pressure: float = math.nan
    admixture: float = math.nan
    refined: bool = False
    replays: int = 0
    linepack_span_t: float = math.nan

    @property
    def solved(self) -> bool:
        """Whether there is a solution: the status is optimal or feasible."""
        return self.status in ("optimal", "feasible")

    @property
    def optimality_gap(self) -> float:
        """The most that a better schedule could save: (objective − lower_bound) / |objective|."""
        excess = self.objective - self.lower_bound
        if math.isnan(excess):
            return math.nan
        # Below a millionth of a currency unit, a cost is the solver's way to say zero.
        return excess / max(abs(self.objective), 1e-6) if abs(excess) > 1e-6 else 0.0

    @cached_property
    def dataset(self) -> xr.Dataset:
        """The pressure, flow, linepack, friction error and inertia check of every segment."""
        if self._flows is None:
            raise GasError(
                "This result has no per-segment values: it is unsolved, or was read from a saved "
                "network. Solve again, and use the result that the solve returns."
            )
        return self._flows.dataset()

    @property
    def friction_error_by_pipe(self) -> pd.Series:
        """The largest friction error of each pipe, in magnitude."""
        return self._worst_by_pipe(abs(self.dataset.friction_error))

    @property
    def inertia_check(self) -> pd.Series:
        """Whether inertia ever exceeds both 50 Pa/km and 1 % of friction, for each pipe."""
        return self._worst_by_pipe(self.dataset.inertia_matters)

    def _worst_by_pipe(self, values: xr.DataArray) -> pd.Series:
        worst = values.max([dim for dim in values.dims if dim != "segment"]).to_numpy()
        pipes = pd.Index(values["pipe"].to_numpy(), name="name")
        return pd.Series(worst, index=pipes, name=values.name).groupby(level=0, sort=False).max()

    def to_dict(self) -> dict[str, Any]:
        """Return the scalars, ready for JSON: NaN and infinity become None."""
        scalars = {f.name: getattr(self, f.name) for f in fields(self)}
        scalars["optimality_gap"] = self.optimality_gap
        return {
            name: None if isinstance(value, float) and not math.isfinite(value) else value
            for name, value in scalars.items()
            if isinstance(value, str | int | float)
        }

    def __repr__(self) -> str:
        parts = [f"{self.segments} segments"] * (self.segments > 0 or not self.corridors)
        parts += [f"{self.corridors} corridors"] * (self.corridors > 0)
        lines = [f"{self.status}: {self.method}, {self.model} model, {', '.join(parts)}"]
        rows = self._rows() if self.solved else {}
        rows["time"] = (
            f"{self.seconds:.1f} s, {self.iterations} iterations"
            + f", solved by {self.solver}" * bool(self.solver)
        )
        lines += [f"  {label:<16}{text}" for label, text in rows.items()]
        return "\n".join([*lines, self.message] if self.message else lines)

    def _rows(self) -> dict[str, str]:
        rows = {}
        if not math.isnan(self.objective):
            rows["cost"] = f"{self.objective:,.2f}"
            rows["lower bound"] = (
                "none"
                if math.isnan(self.lower_bound)
                else f"{self.lower_bound:,.2f} (gap {max(self.optimality_gap, 0.0):.3%})"
            )
            rows["shed"] = (
                f"{self.power_shed_mwh:,.1f} MWh of power, {self.gas_shed_t:,.1f} t of gas"
            )
        exact = "exact physics" if self.refined else "of the plain equations, not refined"
        exact = "with lowered friction" if self.lowered_pipes else exact
        rows["friction error"] = (
            f"{self.friction_error_max:.0e} ({exact})"
            if self.friction_error_max < EXACT
            else f"{self.friction_error_max:.2%} at most, {self.friction_error_rms:.2%} RMS"
        )
        if self.model == "transport":
            return {label: text for label, text in rows.items() if label != "friction error"}
        if self.lowered_pipes:
            rows["friction factor"] = (
                f"lowered in {self.lowered_pipes} pipe{'s' * (self.lowered_pipes > 1)} to stand "
                f"for stations, down to {self.friction_share:.1%} of the wall's"
            )
        if self.corridors:
            if not self.segments:
                del rows["friction error"]
            rows["corridors"] = _wrapped(self.stations)
            if math.isfinite(self.lift_power_mw):
                rows["compression"] = _wrapped(compression_in_words(self))
            known = math.isfinite(self.ray_gap)
            rows["rays"] = f"{self.rays}" + f", which cause a gap of {self.ray_gap:.3%}" * known
        if not math.isnan(self.admixture):
            rows["admixture"] = f"up to {self.admixture:.2%} by moles"
        if not math.isnan(self.linepack_span_t):
            rows["linepack"] = f"moves by {self.linepack_span_t:,.1f} t"
        rows["flow reversals"] = str(self.flow_reversals)
        return rows


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 70).replace("\n", "\n" + " " * 18)


def compression_in_words(result: Result) -> str:
    lift = f", and {result.lift_power_mw:,.1f} MW to lift gas from {result.feed_pressure:g} bar"
    return f"{result.shaft_power_mw:,.1f} MW of shaft power at the stations on average" + lift * (
        result.lift_power_mw > 0
    )


def measured(flows: Flows) -> dict[str, Any]:
    """Return the fields of a Result that follow from pressures and flows alone."""
    grid, of_corridors = flows.grid, {}
    if flows.sections is not None:
        lumped = int(grid.corridors["lumped"].sum())
        of_corridors = {
            "corridors": len(grid.corridors),
            "stations": STATIONS + LUMPED * (lumped > 0),
            "rays": len(flows.sections.rays),
            "lumped": lumped,
        }
    share = grid.pipes["friction"] / grid.pipes["wall_friction"]
    share = share[(grid.friction != "colebrook") | np.isnan(grid.pipes["roughness"])]
    tracked = flows.mix is not None and flows.mix.tracked
    return of_corridors | {
        "admixture": float(flows.grid.quality.admixture(flows.shares_at_nodes).max())
        if tracked
        else math.nan,
        "lowered_pipes": int((share < 1).sum()),
        "friction_share": float(share[share < 1].min(initial=1.0)),
        "friction_error_max": flows.friction_error_max,
        "friction_error_rms": flows.friction_error_rms,
        "linepack_span_t": span_of(flows.packed, grid.timeline.first),
        "linepack_swing_t": float(flows.linepack_swing.sum() / 1000),
        "flow_reversals": flows.flow_reversals,
        "inertia_share": float(flows.inertia_matters.sum() / max(grid.active.sum(), 1)),
        "segments": len(grid.segments),
        "state": flows.state,
        "initial_state": flows.initial,
        "_flows": flows,
    }


def span_of(packed: np.ndarray, first: np.ndarray) -> float:
    """Return the widest range of linepack in any chain in tonnes, from each step's kg more."""
    chains = np.split(packed, np.flatnonzero(first)[1:])
    return float(max(np.ptp(np.append(0.0, own.cumsum())) for own in chains)) / 1000


def save_result(
    n: Network, result: Result, timeline: Timeline | None = None, **temporary: Any
) -> None:
    """Keep the scalars, the two states and any temporary corridors where files keep them too."""
    saved = result.to_dict()
    del saved["optimality_gap"]
    states = {name: getattr(result, name) for name in _STATES}
    saved |= {name: state_to_json(state) for name, state in states.items() if state is not None}
    part = timeline is not None and len(timeline.rows) < len(n.snapshots)
    if frames.has_gas(n):
        write_record(n)
    keep_solve(
        n,
        result=saved | {"timings": result.timings},
        rows=timeline.rows.tolist() if timeline and part else None,
        outline=outline(n),
        inputs=input_digest(n),
        traffic=corridor_traffic(n, temporary),
        constant=float(objective_parts(n)[1] or 0.0),
        **temporary,
    )


def saved_result(n: Network) -> Result | None:
    """Return the result of the last solve, or None if an input has changed since."""
    result = last_result(n)
    return None if result is None or has_changed(n) else result


def last_result(n: Network) -> Result | None:
    """Return the result that belongs to the network's tables, whatever its inputs are now."""
    if (saved := (solve := current_solve(n)).get("result")) is None:
        return None
    values: dict[str, Any] = {name: math.nan if v is None else v for name, v in saved.items()}
    values |= {name: state_from_json(saved[name]) for name in _STATES if name in saved}
    values["segment_length"] = saved["segment_length"] or math.inf
    return _with_fixed_grids(n, Result(**values), solve.get("constant", math.nan))


def _with_fixed_grids(n: Network, result: Result, constant: float) -> Result:
    """Return the result with the cost of the expanded grids in it.

    After its last solve, PyPSA's iterative expansion adds the grids' cost to its objective.
    """
    objective, now = (math.nan if part is None else float(part) for part in objective_parts(n))
    moved = constant - now
    if not (abs(moved) > 0 and math.isclose(objective, result.objective + moved, rel_tol=1e-9)):
        return result
    return replace(
        result,
        objective=objective,
        lower_bound=result.lower_bound + moved,
        message=f"{result.message} {_FIXED_GRID}".strip(),
    )
