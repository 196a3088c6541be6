"""The study of Raheli, Werner and Kazempour (2025), with our figures beside the published ones.

    python reproduce_paper.py CASES [--output FOLDER] [--time-limit 60] [--parts table shedding ...]

CASES holds case_a/, case_b/ and gas_line/. The tables go to results.md in the output folder,
beside two figures. All parts take about ten minutes on two cores.
"""

import argparse
import logging
import math
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import pypsa_gas

WHOLE = math.inf

# Table II: the method's options, then Φ∞, Φ_RMS, linepack swing and cost against NLP (all in %).
TABLE_II = {
    "NLP": ({"method": "nlp"}, (0, 0, 0, 0)),
    "SLP": ({"method": "slp"}, (0, 0, math.nan, math.nan)),
    "MISOCP": ({"method": "misocp"}, (24.40, 6.12, -0.09, -0.73)),
    "MILP": ({"method": "milp"}, (27.76, 7.87, 12.9, -0.82)),
    "PELP": ({"method": "pelp"}, (32.09, 10.37, 8.28, -0.94)),
    "MISOCP, no overestimator": (
        {"method": "misocp", "overestimator": False},
        (43.43, 12.12, 16.22, -0.85),
    ),
    "MILP, no overestimator": (
        {"method": "milp", "overestimator": False},
        (65.15, 15.62, 30.44, -0.93),
    ),
}


def markdown(title, header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return f"## {title}\n\n" + "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def beside(ours, published, layout="{:z.2f}"):
    return layout.format(ours) + ("" if math.isnan(published) else f" ({layout.format(published)})")


def solved(n, **options):
    """The paper solves the plain equations."""
    result = n.gas.optimize(refine=False, **options)
    print(result, "\n")
    if not result.solved:
        raise SystemExit(f"No solution for {options}.")
    return result


def warm_state(cases, peak=None):
    """The paper warms up at 15 minutes, whatever the step of the main run."""
    return solved(case_a(cases, "15min", peak), segment_length=WHOLE, start="warmup").initial_state


def case_a(cases, step, peak=None):
    """`peak` replaces the gas load's 77.5 kg/s."""
    n = pypsa_gas.read_case(cases / "case_a", step=step)
    if peak is not None:
        n.loads_t.p_set["gas load 1"] *= peak / 77.5
        n.generators.loc["gas load 1 shedding", "p_nom"] *= peak / 77.5
    return n


def table(cases, output, time_limit):
    n, start = case_a(cases, "15min"), warm_state(cases)
    results, errors = {}, {}
    for label, (options, _) in TABLE_II.items():
        results[label] = solved(
            n, segment_length=WHOLE, start=start, time_limit=time_limit, **options
        )
        errors[label] = results[label].dataset.friction_error.to_pandas()
    nlp, rows = results["NLP"], []
    for label, result in results.items():
        ours = (
            result.friction_error_max,
            result.friction_error_rms,
            result.linepack_swing_t / nlp.linepack_swing_t - 1,
            result.objective / nlp.objective - 1,
        )
        cells = [beside(100 * a, b) for a, b in zip(ours, TABLE_II[label][1], strict=True)]
        bound = 100 * (result.lower_bound / nlp.objective - 1)
        rows.append([label, *cells, f"{bound:.2f}", result.status])
    draw_errors({key: errors[key] for key in ("SLP", "MISOCP", "MILP", "PELP")}, output)
    header = [
        "method",
        "Φ∞ %",
        "Φ RMS %",
        "swing vs NLP %",
        "cost vs NLP %",
        "proven bound %",
        "status",
    ]
    return markdown("Table II: Case A, dynamic, 15 min", header, rows)


def draw_errors(errors, output):
    figure, axes = plt.subplots(1, len(errors), figsize=(11, 3), sharey=True, layout="constrained")
    for ax, (label, error) in zip(axes, errors.items(), strict=True):
        for pipe, style in zip(error, ("-", "--", ":"), strict=True):
            ax.plot(np.arange(len(error)) / 4, 100 * error[pipe], style, label=f"pipe {pipe + 1}")
        ax.set(title=label, xlabel="time (h)", xticks=range(0, 25, 6))
    axes[0].set_ylabel("friction error (%)")
    axes[0].legend()
    figure.savefig(output / "friction_error.png", dpi=90)


def shedding(cases, output, time_limit):
    rows = []
    figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(7, 5), layout="constrained")
    for peak in (80.0, 80.17):
        n, start, shed = case_a(cases, "1h", peak), warm_state(cases, peak), []
        for model, published, style in (("steady", 1097, "--"), ("dynamic", 31, "-")):
            result = solved(n, model=model, segment_length=WHOLE, start=start)
            shed.append(beside(result.power_shed_mwh, published, "{:,.1f}"))
            if peak == 80.0:
                cuts = n.generators_t.p.filter(regex="^load .* shedding").sum(axis=1)
                top.plot(
                    range(1, 25), n.gas.pipes_t.linepack.sum(axis=1) / 1000, style, label=model
                )
                bottom.stairs(cuts, range(25), linestyle=style, linewidth=1.5)
        rows.append([peak, *shed])
    top.set(title="Case A with a gas peak of 80 kg/s", ylabel="linepack (t)")
    top.legend()
    bottom.set(xlabel="time (h)", ylabel="power shed (MW)", xticks=range(0, 25, 3))
    figure.savefig(output / "linepack.png", dpi=90)
    return markdown(
        "Power shed in Case A, hourly", ["gas peak, kg/s", "steady, MWh", "dynamic, MWh"], rows
    )


def grid(cases, output, time_limit):
    def last_pressure(minutes=5, km=5, model="quasi-dynamic"):
        n = pypsa_gas.read_case(cases / "gas_line", step=f"{minutes}min")
        solved(n, model=model, segment_length=km, start="steady")
        return np.repeat(n.gas.nodes_t.pressure.iloc[:, -1].to_numpy(), minutes // 5)

    finest, rows = last_pressure(), []
    for label, change, published in (
        ("100 km segments", {"km": 100}, "-4.9"),
        ("50 km segments", {"km": 50}, "-0.8"),
        ("hourly steps", {"minutes": 60}, "13.1"),
        ("15 min steps", {"minutes": 15}, "1.4"),
        ("dynamic model", {"model": "dynamic"}, "below 0.1"),
    ):
        difference = 100 * (last_pressure(**change) / finest - 1)
        rows.append([label, f"{difference[np.abs(difference).argmax()]:.2f} ({published})"])
    header = ["against 5 km, 5 min, quasi-dynamic", "largest difference at the last node, %"]
    return markdown("The gas line's grid", header, rows)


def case_b(cases, output, time_limit):
    n = pypsa_gas.read_case(cases / "case_b", step="15min")
    slp = solved(n, segment_length=15, start="warmup")
    pelp = solved(n, method="pelp", segment_length=15, start=slp.initial_state)
    rows = [
        [
            "SLP",
            beside(100 * slp.friction_error_max, 0),
            beside(100 * slp.friction_error_rms, 0),
            "",
        ],
        [
            "PELP",
            beside(100 * pelp.friction_error_max, 8.38),
            beside(100 * pelp.friction_error_rms, 2.17),
            f"{100 * (pelp.objective / slp.objective - 1):.4f} (above -0.01)",
        ],
    ]
    return markdown(
        "Case B, dynamic, 15 min, 15 km", ["method", "Φ∞ %", "Φ RMS %", "cost vs SLP %"], rows
    )


PARTS = {part.__name__: part for part in (table, shedding, grid, case_b)}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", type=Path)
    parser.add_argument("--output", type=Path, default=Path("reproduction"))
    parser.add_argument("--time-limit", type=float, default=60, help="for each run of Table II")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    arguments = parser.parse_args(argv)
    arguments.output.mkdir(parents=True, exist_ok=True)
    text = "Published figures are in brackets.\n"
    with warnings.catch_warnings(), plt.style.context("tableau-colorblind10"):
        warnings.simplefilter("ignore", pypsa_gas.GasWarning)
        for name in arguments.parts:
            text += "\n" + PARTS[name](arguments.cases, arguments.output, arguments.time_limit)
            (arguments.output / "results.md").write_text(text, encoding="utf-8")
    print(text)
    return text


if __name__ == "__main__":
    logging.disable(logging.INFO)
    main()
