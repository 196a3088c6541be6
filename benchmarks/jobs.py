"""What is measured. Each job returns one row; reading the input is not timed."""

import csv
import inspect
import logging
import math
import os
import time
import warnings
from collections import Counter
from functools import partial
from pathlib import Path

DATA = Path(os.environ.get("PYPSA_GAS_DATA", "."))
WHOLE = math.inf


def reference_rows():
    file = Path(__file__).parent / "reference" / "pipes.csv"
    return list(csv.DictReader(file.read_text().splitlines()))


def package():
    """Imported late, so that the import itself can be timed."""
    import pypsa_gas

    logging.disable(logging.INFO)
    warnings.simplefilter("ignore")
    return pypsa_gas


def row_of(result, reference=None):
    row = result.to_dict() | result.timings | {"note": result.message}
    row["outside solver"] = result.seconds - result.timings.get("solver", 0.0)
    row["vs reference"] = result.objective / reference - 1 if reference else None
    return row


def read(case, minutes):
    return package().read_case(DATA / "cases" / case, step=f"{minutes}min")


def by_default(name, minutes, **options):
    return row_of(read(name, minutes).gas.optimize(**options))


def case(name, minutes, km, start, model="dynamic", **options):
    """The plain equations, which the reference costs and the paper's methods are for."""
    key = name, str(minutes), float(km), model, start
    known = [
        float(row["exact_cost"])
        for row in reference_rows()
        if (row["case"], row["step_min"], float(row["segment_km"]), row["model"], row["start"])
        == key
    ]
    if start == "warmup":
        warm = read(name, 15).gas.optimize(segment_length=km, start=start, refine=False)
        start = warm.initial_state
    result = read(name, minutes).gas.optimize(
        segment_length=km, start=start, model=model, refine=False, **options
    )
    return row_of(result, known[0] if known else None)


def transport():
    """Plain PyPSA: the pipes as Links alone, with the HiGHS options that solve it fastest."""
    n = read("case_b", 15)
    n.remove("Store", n.stores.index)
    started = time.perf_counter()
    n.optimize.create_model()
    built = time.perf_counter()
    _, condition = n.optimize.solve_model(
        solver_options=package().highs_options(n), log_to_console=False
    )
    ended = time.perf_counter()
    times = {"seconds": ended - started, "build": built - started, "solve": ended - built}
    return {"status": condition, "objective": n.objective, "note": "solve includes writing"} | times


def import_time():
    import pypsa  # noqa: F401

    started = time.perf_counter()
    import pypsa_gas  # noqa: F401

    return {"note": f"{time.perf_counter() - started:.3f} s"}


def days_of_case_b(days):
    """The hourly day repeated, with the wind scaled anew each day."""
    import numpy as np
    import pandas as pd

    n = read("case_b", 60)
    series = [
        (c, key, f.to_numpy(), f.columns)
        for c in n.components
        for key, f in c.dynamic.items()
        if not f.empty
    ]
    n.set_snapshots(pd.date_range(n.snapshots[0], periods=24 * days, freq="h"))
    for c, key, values, columns in series:
        c.dynamic[key] = pd.DataFrame(np.tile(values, (days, 1)), n.snapshots, columns)
    wind = n.generators_t.p_max_pu.filter(regex="^wind").columns
    strength = np.append(1.0, np.random.default_rng(0).uniform(0.5, 1.0, days - 1))
    n.generators_t.p_max_pu[wind] *= np.repeat(strength, 24)[:, None]
    return n


def at_once(days):
    return row_of(days_of_case_b(days).gas.optimize(segment_length=WHOLE))


def rolling(days, overlap=0, **options):
    options["overlap"] = overlap
    return row_of(days_of_case_b(days).gas.optimize_with_rolling_horizon(**options))


def peaks():
    """Sharp peaks against their costs on a fine grid."""
    package()
    from tests.peak_cases import peak_network

    file, started, off = Path(__file__).parent / "reference" / "peaks.csv", time.perf_counter(), {}
    for row in csv.DictReader(file.read_text().splitlines()):
        n = peak_network(int(row["seed"]), int(row["nodes"]), hours=int(row["hours"]))
        cost = n.gas.optimize(model="quasi-dynamic").objective
        off.setdefault(row["hours"], []).append(cost / float(row["fine_cost"]) - 1)
    notes = [f"{hours} h: {min(own):+.2%} to {max(own):+.2%}" for hours, own in off.items()]
    return {"seconds": time.perf_counter() - started, "note": "; ".join(notes)}


def all_outages():
    n = read("case_b", 60)
    n.gas.optimize()
    started = time.perf_counter()
    table = n.gas.contingencies(progress=False)
    return {
        "status": ", ".join(f"{k} {status}" for status, k in table.status.value_counts().items()),
        "seconds": time.perf_counter() - started,
        "note": f"{table.gas_shed_t.sum():,.1f} t and {table.power_shed_mwh.sum():,.0f} MWh shed",
    }


def firm_capacity(direction, pipes=None):
    """Ten nodes of Case B against the outages of five pipes, by default its busiest."""
    n = read("case_b", 60)
    one = min(n.gas.optimize().seconds for _ in range(2))
    pipes = pipes or n.gas.pipes_t.mass_in.abs().mean().nlargest(5).index
    nodes, started = n.gas.nodes.index[::4][:10], time.perf_counter()
    table = n.gas.headroom(nodes, direction=direction, outages=pipes, progress=False)
    seconds = time.perf_counter() - started
    note = f"{seconds / one:.1f} times one solve; {(table.headroom > 0).sum()} nodes have some"
    return {"seconds": seconds, "ratio": seconds / one, "note": note}


def solved(n, **options):
    """A checkout from before `refine` solves the plain equations anyway."""
    if "refine" not in inspect.signature(n.gas.optimize).parameters:
        options.pop("refine", None)
    return n.gas.optimize(**options)


def unit_commitment(physics, weak_station, **options):
    package()
    from examples.unit_commitment import GAP, day_ahead_model, solve_plain

    n = day_ahead_model(DATA / "cases" / "case_b", weak_station)
    if physics:
        return row_of(solved(n, mip_gap=GAP, **options))
    started = time.perf_counter()
    solve_plain(n)
    seconds = time.perf_counter() - started
    return {"status": n.model.termination_condition, "seconds": seconds, "objective": n.objective}


def price_error():
    """The default's prices against those of a far tighter tolerance."""
    n, prices = read("case_b", 15), []
    for tolerance in (None, 1e-6):
        result = n.gas.optimize(start="steady", tolerance=tolerance)
        prices.append(n.buses_t.marginal_price.stack())
    error = abs(prices[0] - prices[1]) / prices[1].abs().clip(lower=1.0)
    close = (error < 0.01).mean()
    note = f"median {error.median():.2%}, {close:.1%} within 1 %, worst {error.max():.0%}"
    return row_of(result) | {"note": note}


def gaslib(name, day=False, load=1.0, maps=False, **options):
    profile = [0.85 + 0.25 * math.sin(hour * math.pi / 12) for hour in range(24)] if day else None
    how = {"drives": maps, "maps": maps}
    profile = profile if load == 1 else [load]
    n = package().read_gaslib(DATA / "gaslib" / f"GasLib-{name}.zip", profile=profile, **how)
    result = n.gas.optimize(model="dynamic" if day else "steady", **options)
    if not result.solved:
        return row_of(result)
    shed = n.generators_t.p.loc[:, n.generators.carrier == "load shedding"].to_numpy().sum()
    delivered = 1 - shed / n.loads_t.p.to_numpy().sum()
    note = f"{delivered:.2%} delivered. {result.message}"
    return row_of(result) | {"delivered": delivered, "note": note}


def capped_gaslib(size, day, entry, maps):
    package()
    from tests.outside import capped

    return capped(DATA, size, entry, 24 if day else 1, maps)


def capped(size, day, entry, maps, **options):
    n = capped_gaslib(size, day, entry, maps)
    return row_of(solved(n, model="dynamic" if day else "steady", **options))


def on_maps(size, day, entry):
    from tests import true_maps

    n, archive = capped_gaslib(size, day, entry, True), DATA / "gaslib" / f"GasLib-{size}.zip"
    result = n.gas.optimize(model="dynamic" if day else "steady")
    note = "no station runs"
    if len(points := true_maps.checked(n, archive)):
        off = (points.fuel / points.true_fuel - 1).abs().max()
        note = f"{points.within_reach.sum()} of {len(points)} within reach"
        note += f", fuel {off:.1%} off" * (size == 40)
    return row_of(result) | {"note": note}


def against_blendpath():
    package()
    from tests.outside import blendpath

    notes = []
    for refine in (True, False):
        n, pressure, power = blendpath(DATA / "blendpath", refine=refine)
        bar = (n.gas.nodes_t.pressure.iloc[0] - pressure).max()
        less = 1 - (n.gas.compressors_t.shaft_power.iloc[0] / power).min()
        notes.append(f"{refine=}: {bar:.2f} bar more, {less:.1%} less power")
    return {"note": "; ".join(notes)}


def against_others(name, *arguments, **options):
    package()
    from tests import outside

    is_matgas = arguments and isinstance(arguments[0], str)
    place = DATA / "matgas" / arguments[0] if is_matgas else DATA
    arguments = arguments[1:] if place != DATA else arguments
    return {"note": str(getattr(outside, name)(place, *arguments, **options))}


def expansion(name):
    n = package().read_matgas(DATA / "matgas" / f"{name}.m", candidates=True)
    result = n.gas.optimize(model="steady")
    return row_of(result) | {"note": f"{result.objective:.2f}"}


def scigrid(size=40, **options):
    package()
    from examples.scigrid_gas import coupled_model

    return row_of(
        coupled_model(DATA, range(24), size).gas.optimize(segment_length=WHOLE, **options)
    )


def congested(seed, **options):
    from tests.networks import meshed

    package()
    return row_of(meshed(seed, nodes=30, steps=24).gas.optimize(segment_length=25, **options))


def nominations(every):
    pypsa_gas, archive = package(), DATA / "gaslib" / "GasLib-134.zip"
    days = pypsa_gas.gaslib_scenarios(archive)[::every]
    started = time.perf_counter()
    table = pypsa_gas.sweep(
        days, partial(pypsa_gas.read_gaslib, archive, drives=False), model="steady"
    )
    shed = table.gas_shed_t
    return {
        "status": ", ".join(
            f"{count} {status}" for status, count in table.status.value_counts().items()
        ),
        "seconds": time.perf_counter() - started,
        "friction_error_max": table.friction_error_max.max(),
        "note": f"{(shed > 0.01).sum()} of {len(days)} days shed, at most {shed.max():.1f} t/h",
    }


def planning_model(countries, steps):
    package()
    from tests import sector_model

    start = "2015-01-19" if steps < 2700 else "2015-01-01"
    n = sector_model.build(countries, steps=steps, start=start, retrofit=True)
    return n, sector_model.constraints


def as_transport(countries, steps):
    """Plain PyPSA on HiPO, which is the kind of solver that the corridors get."""
    n, constraints = planning_model(countries, steps)
    hipo = package().highs_options(n)
    started = time.perf_counter()
    _, condition = n.optimize(
        extra_functionality=constraints,
        log_to_console=False,
        solver_options=hipo | {"run_crossover": "off"},
        io_api="direct",
    )
    return {"status": condition, "seconds": time.perf_counter() - started, "objective": n.objective}


def as_corridors(countries, steps, corridors=True, **options):
    n, constraints = planning_model(countries, steps)
    result = n.gas.optimize(corridors=corridors, extra_functionality=constraints, **options)
    note = f"{result.corridors} corridors, by {result.solver}. {result.message}"
    return row_of(result) | {"note": note}


def with_caverns(countries, steps):
    """The stores of hydrogen are caverns. A checkout from before storage runs without."""
    caverns = {"H2 Store": {"pressure_min": 60, "pressure_max": 180, "pressure_rate_max": 0.5}}
    has_storage = hasattr(package().GasAccessor, "storages")
    return as_corridors(countries, steps, corridors={"storage": caverns} if has_storage else True)


def in_sections():
    """France with retrofit. Before `lumped` existed, the conversion made sections."""
    from tests import sector_model

    package()
    n = sector_model.build(["FR"], steps=16, start="2015-10-12", retrofit=True, twins=False)
    keywords = inspect.signature(n.gas.convert_to_corridors).parameters
    n.gas.convert_to_corridors(**{"lumped": False} if "lumped" in keywords else {})
    result = n.gas.optimize(extra_functionality=sector_model.constraints)
    return row_of(result) | {"note": f"{result.rays} rays"}


def hydrogen_routes(corridors):
    """155 routes over a day, in which pipelines, storage and compression are all of the cost."""
    package()
    from examples.europe_hydrogen import transport_model, twins_have_one_size

    n = transport_model(DATA / "europe", ["DE", "FR", "NL", "BE", "DK"])
    started = time.perf_counter()
    if corridors == "lumped":
        result = n.gas.optimize(corridors=True, extra_functionality=twins_have_one_size)
    else:
        n.gas.convert_to_corridors(lumped=False)
        result = n.gas.optimize(extra_functionality=twins_have_one_size)
    seconds, A = time.perf_counter() - started, n.model.matrices.A
    note = f"{A.shape[1]:,} variables, {A.count_nonzero():,} entries, {result.rays} rays"
    return row_of(result) | {"seconds": seconds, "note": note}


def with_drives(driven, method):
    n = read("case_b", 60)
    if driven:
        n.gas.set("Compressor", n.gas.compressors.index, fuel_fraction=0, drive_efficiency=0.35)
    return row_of(n.gas.optimize(method=method, segment_length=WHOLE))


def seeded_networks(seeds, kind="random"):
    package()
    from tests import equipped, random_networks, switched_networks

    fault = {
        "random": lambda seed: random_networks.fault(seed)[0],
        "equipped": partial(equipped.fault, random_networks),
        "switched": switched_networks.fault,
    }[kind]
    started = time.perf_counter()
    faults = {seed: what for seed in seeds if (what := fault(seed))}
    return {
        "status": f"{len(seeds) - len(faults)} of {len(seeds)} pass",
        "seconds": time.perf_counter() - started,
        "note": "; ".join(f"{seed}: {what[:60]}" for seed, what in faults.items()),
    }


def blended_case_b(limit):
    package()
    from examples.hydrogen_blend import windy_case, with_electrolysers

    plain = windy_case(DATA).gas.optimize()
    blended = with_electrolysers(windy_case(DATA), limit).gas.optimize()
    note = f"{blended.seconds / plain.seconds:.1f} times the {plain.seconds:.1f} s without"
    return row_of(blended) | {"note": note}


def seeded_blends(model):
    package()
    from tests.blend_cases import case, network

    started = time.perf_counter()
    results, faults = [], []
    for seed in range(1, 101):
        results.append((n := network(case(seed))).gas.optimize(model=model))
        if results[-1].status != "optimal" or not n.gas.verify(2, "1min").ok:
            faults.append(seed)
    return {
        "status": f"{100 - len(faults)} of 100 are optimal and hold",
        "seconds": time.perf_counter() - started,
        "optimality_gap": max(r.optimality_gap for r in results if r.solved),
        "note": ", ".join(map(str, faults)),
    }


def random_blends(seeds):
    """The random networks, with hydrogen for 5 % of the peak at each of three nodes."""
    import numpy as np

    package()
    from tests import random_networks

    def status(seed):
        (n, options, _), rng = random_networks.make(seed), np.random.default_rng(0)
        size = 0.05 * n.get_switchable_as_dense("Load", "p_set").sum(axis=1).max()
        for node in rng.choice(n.gas.nodes.index, 3, replace=False):
            site, weather = f"H2 {node}", rng.uniform(0, 1, len(n.snapshots))
            n.add("Bus", site, carrier="H2")
            n.add("Generator", site, bus=site, p_nom=size, p_max_pu=weather, marginal_cost=-1)
            n.gas.add("Injection", site, bus0=site, bus1=node, p_nom=size)
        n.gas.set("Node", n.gas.nodes.index, admixture_max=0.1)
        return n.gas.optimize(time_limit=45, **options).status

    started, statuses = time.perf_counter(), Counter(map(status, seeds))
    return {"status": str(dict(statuses)), "seconds": time.perf_counter() - started}


def expressions(steps, segments):
    from benchmarks.expressions import compare

    return compare(steps, segments)


def reference(method):
    return {
        "{case} {step_min} min {segment_km} km {model} {start}".format(**row): partial(
            case,
            row["case"],
            row["step_min"],
            float(row["segment_km"]),
            row["start"],
            row["model"],
            method=method,
        )
        for row in reference_rows()
    }


BENELUX = ["BE", "NL", "LU"]
case_b = partial(case, "case_b", 15, 15)
RIVALS = {"default": {}, "as published": {"published": True}, "nlp": {"method": "nlp"}}

SUITES = {
    "defaults": {
        "Case A, hourly": partial(by_default, "case_a", 60),
        "Case B, hourly": partial(by_default, "case_b", 60),
        "Case B, 15 minutes": partial(by_default, "case_b", 15),
        "Case B, 15 minutes, on segments of 15 km": partial(
            by_default, "case_b", 15, segment_length=15
        ),
        "Case B, hourly, rolling over 32 days with `overlap=0`": partial(rolling, 32),
    },
    "peaks": {"every reference row": peaks},
    "speed": {
        **{
            f"steady start, {name}": partial(case_b, "steady", time_limit=240, **how)
            for name, how in RIVALS.items()
        },
        "steady start, pelp": partial(case_b, "steady", method="pelp"),
        "cyclic, default": partial(case_b, "cyclic"),
        "cyclic, pelp": partial(case_b, "cyclic", method="pelp"),
        "plain PyPSA": transport,
        "import": import_time,
    },
    "horizon": {
        **{f"{24 * days} steps at once": partial(at_once, days) for days in (1, 10)},
        "768 steps, rolling": partial(rolling, 32, horizon=96, segment_length=WHOLE),
    },
    "planning": {
        f"{size} regions, {steps} steps, {name}": partial(job, countries, steps)
        for size, countries, steps in ((12, BENELUX, 224), (40, [*BENELUX, "DE"], 56))
        for name, job in (
            ("plain", as_transport),
            ("corridors", as_corridors),
            ("corridors on HiPO", partial(as_corridors, solver_name="highs")),
        )
    },
    "growth": {
        f"12 regions, {steps} steps": partial(with_caverns, BENELUX, steps)
        for steps in (56, 112, 224, 560)
    },
    "planning-year": {"12 regions, 2,920 steps": partial(with_caverns, BENELUX, 2920)},
    "sections": {"France with retrofit, 16 steps, sections": in_sections},
    "routes": {
        f"155 hydrogen routes, 8 steps, {how}": partial(hydrogen_routes, how)
        for how in ("lumped", "sections")
    },
    "expressions": {
        f"{steps} steps, {segments} segments": partial(expressions, steps, segments)
        for steps, segments in ((24, 3), (96, 90))
    },
    "random": {
        f"seeds {first} to {first + 99}": partial(seeded_networks, range(first, first + 100))
        for first in range(0, 1000, 100)
    },
    "blends": {
        f"Case B, hourly, with at most {100 * x:g} % of hydrogen": partial(blended_case_b, x)
        for x in (0.02, 0.1, 0.2)
    },
    "seeded-blends": {m: partial(seeded_blends, m) for m in ("steady", "quasi-dynamic", "dynamic")},
    "random-blends": {"seeds 100 to 149": partial(random_blends, range(100, 150))},
    "year": {"365 days, rolling": partial(rolling, 365, horizon=96, segment_length=WHOLE)},
    "general": {
        **{
            f"mesh {seed}, {name}": partial(congested, seed, time_limit=120, **how)
            for seed in (0, 1, 2)
            for name, how in RIVALS.items()
        },
        **{
            f"GasLib-135 day, {name}": partial(gaslib, 135, True, time_limit=120, **how)
            for name, how in RIVALS.items()
        },
    },
    "scigrid": {
        f"SciGRID-DE with GasLib-{size}, whole pipes": partial(scigrid, size) for size in (40, 135)
    },
    "drives": {
        f"{method}, {'drives' if driven else 'flat fuel'}": partial(with_drives, driven, method)
        for method in ("slp", "nlp")
        for driven in (False, True)
    },
    "equipped": {"seeds 0 to 99": partial(seeded_networks, range(100), "equipped")},
    "settings": {"seeds 0 to 199": partial(seeded_networks, range(200), "switched")},
    "maps": {
        f"GasLib-{size}, {'day' if day else 'steady'}, entries {entry or 'free'}": partial(
            on_maps, size, day, entry
        )
        for size, day, entry in (
            (40, False, 55),
            (40, True, None),
            (40, True, 55),
            (135, False, 45),
            (135, True, 45),
        )
    },
    "proofs": {
        f"GasLib-{size} at {entry} bar, {stations}, `tighten={seconds}`": partial(
            capped, size, False, entry, maps, tighten=seconds
        )
        for size, entry, maps in ((40, 30, False), (40, 55, True), (135, 45, False))
        for stations in ["maps" if maps else "ideal"]
        for seconds in (10, 90)
    },
    "search": {
        "GasLib-40 at 55 bar, a day, `refine=False`": partial(
            capped, 40, True, 55, True, refine=False
        ),
        "GasLib-135 at 45 bar, steady, `refine=False`": partial(
            capped, 135, False, 45, True, refine=False
        ),
        "Case B, unit commitment, `refine=False`": partial(
            unit_commitment, True, True, refine=False
        ),
        **{
            f"GasLib-{size}, steady": partial(gaslib, size, maps=True) for size in (582, 2607, 4197)
        },
    },
    "validation": {
        **{
            f"Yamal, {seconds} s, {refine=}": partial(
                against_others, "yamal_error", seconds, refine
            )
            for seconds in (3600, 1440, 360, 60)
            for refine in (True, False)
        },
        "BlendPATH": against_blendpath,
        "fast transient": partial(against_others, "fast_errors"),
        "case-6, no limits": partial(against_others, "cost_less_worth", "case-6-no-power-limits.m"),
        "case-6, at rest": partial(against_others, "cost_less_worth", "case-6.m", ratio_max=1),
        "gaslib-40-E-ls": partial(against_others, "delivered", "gaslib-40-E-ls.m"),
    },
    "expansion": {
        name: partial(expansion, name)
        for name in ("A1", "case-6-ne", "gaslib-40-E-5", "gaslib-40-E-10", "gaslib-40-E-50")
    },
    "gaslib": {
        **{
            f"GasLib-2607 at {load:.0%}": partial(gaslib, 2607, load=load)
            for load in (0.8, 0.9, 1.0, 1.1)
        },
        **{
            f"GasLib-{name}": partial(gaslib, name)
            for name in (11, 24, 40, 134, 135, "Integration", 582)
        },
        "GasLib-40 day": partial(gaslib, 40, True),
        "GasLib-4197": partial(gaslib, 4197, time_limit=600),
    },
    "bound": {
        f"{minutes} minutes, {pipes}, `tighten={seconds}`": partial(
            case, "case_a", minutes, km, "cyclic", tighten=seconds
        )
        for minutes, km, limit in ((60, WHOLE, 10), (15, WHOLE, 60), (15, 10, 60))
        for pipes in ["whole pipes" if km == WHOLE else f"{km} km"]
        for seconds in (0, limit)
    },
    "integer": {
        f"{method}, case_a {minutes} min": partial(
            case, "case_a", minutes, WHOLE, "cyclic", method=method, time_limit=60
        )
        for method in ("nqp", "pwl")
        for minutes in (240, 120, 60, 15)
    },
    "outages": {"Case B, every outage": all_outages},
    "firm": {
        "exits, the busiest pipes": partial(firm_capacity, "exit"),
        "exits, pipes whose loss sheds nothing": partial(
            firm_capacity, "exit", [f"pipe {k}" for k in (2, 4, 18, 25, 32)]
        ),
        "entries, the busiest pipes": partial(firm_capacity, "entry"),
    },
    "commitment": {
        f"{name}{', weak station' * weak}": partial(unit_commitment, physics, weak)
        for weak in (False, True)
        for name, physics in (("plain PyPSA", False), ("exact physics", True))
    },
    "prices": {"case_b, tolerance 1e-4 against 1e-6": price_error},
    "sweep": {"every 20th day": partial(nominations, 20), "all days": partial(nominations, 1)},
    "reference": reference("slp"),
    "reference-nlp": reference("nlp"),
}
