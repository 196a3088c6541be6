"""How much linepack does a day-ahead schedule hold in reserve for a wind that may drop?

The paper's Case B gets a calm scenario, in which the wind fails from noon on.
Run: python day_ahead.py DATA_FOLDER [PICTURE]
"""

import logging
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pypsa

import pypsa_gas

# The truth is known from this hour on. The calm leaves this share of the wind.
KNOWN_AT, LEFT = 12, 0.1
WEIGHTS = {"forecast": 0.8, "calm": 0.2}
# The supplies can give this share of their size, and change by the second in an hour.
SUPPLY, RAMP = 0.85, 0.02


def forecast(data: Path) -> pypsa.Network:
    n = pypsa_gas.read_case(Path(data) / "cases" / "case_b", step="1h")
    n.generators.loc[n.generators.carrier == "wind", "p_nom"] *= 2
    supplies = n.generators.carrier == "gas"
    n.generators.loc[supplies, "p_nom"] *= SUPPLY
    n.generators.loc[supplies, ["ramp_limit_up", "ramp_limit_down"]] = RAMP
    return n


def with_calm(n: pypsa.Network) -> pypsa.Network:
    farms = n.generators.index[n.generators.carrier == "wind"]
    n.set_scenarios(WEIGHTS)
    n.generators_t.p_max_pu.loc[n.snapshots[KNOWN_AT:], [("calm", farm) for farm in farms]] *= LEFT
    return n


def as_planned(output: pd.DataFrame):
    """Return the rule that the Generators keep to a plan until the truth is known."""

    def rule(n: pypsa.Network, snapshots: pd.Index) -> None:
        p = n.model["Generator-p"].sel(name=output.columns, snapshot=snapshots[:KNOWN_AT])
        n.model.add_constraints(p <= output[:KNOWN_AT].rename_axis(columns="name"), name="plan")

    return rule


def solved(n: pypsa.Network, **options) -> tuple[dict[str, float], pd.DataFrame]:
    if not (result := n.gas.optimize(**options)).solved:
        raise RuntimeError(result)
    held = n.gas.pipes_t.linepack.T.groupby(level="scenario").sum().T / 1000
    shed = n.generators_t.p.calm.loc[:, n.generators.carrier.calm == "load shedding"]
    row = {
        "expected cost (k$)": result.objective / 1000,
        "linepack at noon, forecast (t)": held.forecast.iloc[KNOWN_AT - 1],
        "linepack at noon, calm (t)": held.calm.iloc[KNOWN_AT - 1],
        "shed in the calm (MWh)": shed.to_numpy().sum(),
    }
    return row, held


def draw(held: dict[str, pd.DataFrame], picture: Path) -> None:
    figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
    for name, colour in (("ignoring the error", "#D55E00"), ("hedging", "#0072B2")):
        for scenario, dash in (("forecast", "-"), ("calm", "--")):
            tonnes = held[name][scenario].to_numpy()
            ax.plot(range(1, 25), tonnes, dash, color=colour, label=f"{name}, {scenario}")
    ax.axvline(KNOWN_AT, color="0.6", lw=0.8)
    ax.set(xlabel="Hour", ylabel="Linepack (t)", xticks=range(0, 25, 3))
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    figure.savefig(picture, dpi=110)


def main(data: Path, picture: Path | None = None) -> pd.DataFrame:
    plan = forecast(data)
    start = plan.gas.optimize().initial_state
    supplies = plan.generators_t.p.loc[:, plan.generators.carrier == "gas"]
    shared = {"start": start, "shared_until": plan.snapshots[KNOWN_AT]}
    ways = {
        "knowing": {"start": start},
        "hedging": shared,
        "ignoring the error": shared | {"extra_functionality": as_planned(supplies)},
    }
    found = {name: solved(with_calm(forecast(data)), **how) for name, how in ways.items()}
    table = pd.DataFrame({name: row for name, (row, _) in found.items()})
    print(table.round(0).to_string())
    if picture is not None:
        draw({name: held for name, (_, held) in found.items()}, picture)
    return table


if __name__ == "__main__":
    logging.disable(logging.INFO)
    main(*map(Path, sys.argv[1:3]))
