"""`n.gas.report`: one HTML page that works offline."""

from __future__ import annotations

import json
import math
import os
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
import pandas as pd
from plotly.offline import get_plotlyjs

from pypsa_gas.analysis.verify import Verification
from pypsa_gas.components.editing.temporary import as_solved
from pypsa_gas.components.stored.record import has_changed
from pypsa_gas.errors import GasError
from pypsa_gas.io.save import check_target, replacing
from pypsa_gas.physics.metrics import EXACT
from pypsa_gas.plot import tables
from pypsa_gas.plot.balance import balance_of, bands_or_reason, levels_of
from pypsa_gas.plot.charts import described, with_plotly
from pypsa_gas.plot.maps.with_plotly import frame_rows, interactive_map
from pypsa_gas.plot.times import snapshot_label
from pypsa_gas.plot.verdict import verdict
from pypsa_gas.plot.view import View
from pypsa_gas.result import Result, saved_result

if TYPE_CHECKING:
    from pypsa import Network


def report(
    n: Network,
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
    """Write the report on a network, and return its path. See `GasAccessor.report`."""
    # The replay can take a while, so the path is checked first.
    target = check_target(path)
    if not isinstance(verify, bool | Verification):
        raise GasError(f"verify is {verify!r}. Give True, False or the result of n.gas.verify().")
    for name in rules.keys() - {"extra_functionality"}:
        raise GasError(f"Unknown option {name!r}. See help(n.gas.report).")
    n = as_solved(n)
    if has_changed(n):
        raise GasError("The network has changed since it was solved. Run n.gas.optimize() first.")
    view, result = View(n, scenario), saved_result(n)
    if result is None or result.solved:
        view.require_solution()
    of_outages = None if outages is None else tables.outages(view, outages)
    bands, no_band = _bands(view, band, rules)
    fluids = view.nodes.carrier.unique() if len(view.solved) else []
    balances = {fluid: own for fluid in fluids if not (own := balance_of(view, fluid)).empty}
    source = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    page = environment.from_string(source).render(
        title=title or (n.name if n.name not in ("", "Unnamed Network") else "Gas network"),
        facts=_facts(view),
        verdict=verdict(view, result, verify, rules if explain else None),
        method=_method(result),
        totals=[tables.totals(view, *own) for own in balances.items()],
        outages=of_outages,
        assumptions=tables.assumptions(view, result),
        assumed_corridors=tables.corridors(view),
        has_band=bool(bands),
        has_gaps=any(own["min"].isna().any() for own in bands.values()),
        no_band=no_band,
        figures={
            name: [json.loads(figure.to_json()) for figure in figures]
            for name, figures in _figures(view, result, balances, bands).items()
        },
        numbers=_numbers(view, bands) if len(view.solved) == 1 else {},
        solved=len(view.solved),
        corridors=len(view.corridors),
        frames=len(frame_rows(view)),
        thinned=len(view.solved) > with_plotly.MAX_POINTS,
        steady=result is not None and result.model == "steady",
        plotly=get_plotlyjs(),
    )
    with replacing(target) as draft:
        draft.write_text(page, encoding="utf-8", errors="replace")
    return target


def _bands(view: View, band: Any, rules: dict[str, Any]) -> tuple[dict[str, pd.DataFrame], str]:
    """Return each fluid's band of linepack, or why there is none."""
    if band is True and len(view.solved) > with_plotly.MAX_POINTS:
        return {}, "Over so many snapshots, give it as band=n.gas.linepack_range()."
    return bands_or_reason(view, band if len(view.solved) else False, **rules)


def _figures(
    view: View,
    result: Result | None,
    balances: dict[str, pd.DataFrame],
    bands: dict[str, pd.DataFrame],
) -> dict[str, list[Any]]:
    """Return the plotly figures of each section of the report."""
    if not len(view.solved):
        return {"map": [interactive_map(view)]}
    inexact = result is not None and result.friction_error_max >= EXACT
    nodes, corridors = view.nodes.index[~view.is_hub], view.corridors.ever_built
    over_time = len(view.solved) > 1
    levels = {fluid: levels_of(view, fluid) for fluid in balances}
    shown: dict[str, list[Any]] = {
        "balance": [described.balance(view, *own) for own in balances.items() if over_time],
        "storage": [
            described.storage(view, own, fluid)
            for fluid, own in levels.items()
            if over_time and not own.empty
        ],
        "linepack": [described.linepack(view, None, "GWh", bands)]
        if over_time and len(view.linepack().T)
        else [],
        "pressures": [described.ranges(view, nodes, corridors[:0])] if len(nodes) else [],
        "tightest": [described.tightest_nodes(view, nodes)] if over_time and len(nodes) else [],
        "corridors": [described.ranges(view, nodes[:0], corridors)] if len(corridors) else [],
        "compression": [described.compression(view)] if over_time and len(view.corridors) else [],
        "admixture": [described.admixtures(view)] if over_time and view.has_blend else [],
        "prices": described.prices(view) if over_time else [],
    }
    figures = {name: [with_plotly.draw(chart) for chart in own] for name, own in shown.items()}
    figures["blend"] = [interactive_map(view, colouring="admixture")] if view.has_blend else []
    return figures | {"map": [interactive_map(view, friction_error=inexact)]}


def _numbers(view: View, bands: dict[str, pd.DataFrame]) -> dict[str, list[str]]:
    """Return the lines of text that replace the charts over time if there is only one snapshot."""
    row = view.solved[0]
    held, tonnes = (view.linepack(unit=unit).iloc[row] for unit in ("GWh", "t"))
    output, limits = view.gas_fired.iloc[row], {f: own.iloc[0] / 1000 for f, own in bands.items()}
    prices = [(name, frame.iloc[row]) for name, frame in described.prices_by_carrier(view)]
    return {
        "linepack": [
            f"{fluid}: {tables.amount(gwh)} GWh ({tonnes[fluid]:,.1f} t)"
            for fluid, gwh in held.items()
        ]
        + [
            f"Band of {fluid}: {own['min']:,.1f} to {own['max']:,.1f} t"
            for fluid, own in limits.items()
            if own.notna().all()
        ]
        + [f"Gas-fired {carrier}: {mw:,.1f} MW" for carrier, mw in output.items()],
        "compression": [
            f"{name}: {mw.iloc[row]:z,.1f} MW"
            for name, mw in described.compression_powers(view).items()
        ],
        "prices": [
            f"{name}: {x.mean():z,.2f} per MWh on average, from {x.min():z,.2f} to {x.max():z,.2f}"
            for name, x in prices
        ],
    }


def _facts(view: View) -> list[str]:
    """Return the short facts under the title: size and snapshots."""

    def counted(count: int, noun: str) -> str:
        return f"{count:,} {noun}{'s' * (count != 1)}"

    pipes = view.arcs[view.arcs.kind == "Pipe"]
    facts, km = [counted(len(view.nodes), "node")], view.corridors.table.length
    if len(pipes) > 0 or km.empty:
        facts.append(f"{counted(len(pipes), 'pipe')} ({pipes.length.sum():,.0f} km)")
    if len(km):
        facts.append(f"{counted(len(km), 'corridor')} ({km.sum():,.0f} km)")
        if len(view.solved) and len(built := km[view.corridors.ever_built]) < len(km):
            facts[-1] += f", {len(built):,} of them built ({built.sum():,.0f} km)"
    if len(view.solved):
        first = snapshot_label(view.n.snapshots[view.solved[0]])
        count = len(view.solved)
        facts.append(f"{count:,} snapshots from {first}" if count > 1 else f"snapshot {first}")
    if view.scenario is not None:
        facts.append(
            f"scenario {view.scenario}; the cause, the replay and the cost cover all scenarios"
        )
    return facts


def _method(result: Result | None) -> str:
    if result is None:
        return ""
    longest = result.segment_length
    grid = "whole pipes" if math.isinf(longest) else f"segments of up to {longest:g} km"
    method = f"Method {result.method}, {result.model} model" + f", {grid}" * (result.segments > 0)
    return f"{method}. {result.message}".strip()
