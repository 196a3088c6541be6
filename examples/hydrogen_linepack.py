"""How much hydrogen storage does the gas in the pipelines replace?

Wind and sun feed electrolysers, and industry inland needs hydrogen around the clock. The model
follows PyPSA-Eur's conventions; its numbers are made up. Run: python hydrogen_linepack.py
"""

import logging

import numpy as np
import pandas as pd
import pypsa

import pypsa_gas  # noqa: F401  (gives every Network its `gas`)

PLACES = ["coast", "junction", "steel", "south"]
CORRIDORS = [  # km and MW
    ("coast", "junction", 220, 9000),
    ("junction", "steel", 130, 4500),
    ("junction", "south", 280, 3500),
]
DEMAND = {"steel": 3000, "south": 1500}  # MW of hydrogen
STEP, DAYS = 3, 4


def transport_model() -> pypsa.Network:
    n = pypsa.Network(snapshots=pd.date_range("2040-04-01", periods=DAYS * 24 // STEP, freq="3h"))
    n.snapshot_weightings *= STEP
    hour, years = np.arange(len(n.snapshots)) * STEP, DAYS / 365
    n.add("Carrier", ["AC", "H2", "wind", "solar", "H2 Electrolysis", "H2 Store", "H2 pipeline"])
    n.add("Bus", PLACES, carrier="AC")
    n.add("Bus", PLACES, " H2", carrier="H2")
    n.add("Generator", PLACES, " grid", bus=PLACES, carrier="AC", p_nom=200, marginal_cost=150)

    wind = 0.45 + 0.3 * np.sin(2 * np.pi * hour / (DAYS * 24)) + 0.1 * np.sin(2 * np.pi * hour / 32)
    sun = 0.7 * np.sin(2 * np.pi * (hour - 4.5) / 24).clip(min=0)
    for place, carrier, weather, cost in (
        ("coast", "wind", wind, 170e3),
        ("south", "solar", sun, 40e3),
    ):
        n.add(
            "Generator",
            f"{place} {carrier}",
            bus=place,
            carrier=carrier,
            p_max_pu=weather,
            p_nom_extendable=True,
            capital_cost=cost * years,
        )
        n.add(
            "Link",
            f"{place} H2 Electrolysis",
            bus0=place,
            bus1=f"{place} H2",
            carrier="H2 Electrolysis",
            efficiency=0.68,
            bus2="",
            efficiency2=1.0,
            p_nom_extendable=True,
            capital_cost=90e3 * years,
        )
    for place, demand in DEMAND.items():
        n.add("Load", f"{place} industry", bus=f"{place} H2", carrier="H2", p_set=demand)
    n.add(
        "Store",
        PLACES,
        " H2 Store",
        bus=[f"{place} H2" for place in PLACES],
        carrier="H2 Store",
        e_nom_extendable=True,
        e_cyclic=True,
        capital_cost=3000 * years,
    )
    for a, b, km, mw in CORRIDORS:
        for suffix, start, end in (("", a, b), ("-reversed", b, a)):
            n.add(
                "Link",
                f"H2 pipeline {a} -> {b}{suffix}",
                bus0=f"{start} H2",
                bus1=f"{end} H2",
                bus2=start,
                efficiency2=-0.018 * km / 1000,
                carrier="H2 pipeline",
                p_nom=mw,
                length=0 if suffix else km,
                length_original=km,
                reversed=bool(suffix),
            )
    return n


def outcome(n: pypsa.Network) -> dict[str, float]:
    tanks = n.stores[n.stores.carrier == "H2 Store"]
    return {
        "storage built (GWh)": tanks.e_nom_opt.sum() / 1e3,
        "storage cost (M€/a)": tanks.e_nom_opt @ tanks.capital_cost * 365 / DAYS / 1e6,
        "total cost (M€/a)": n.objective * 365 / DAYS / 1e6,
    }


def main() -> pd.DataFrame:
    n = transport_model()
    n.optimize(log_to_console=False)
    outcomes = {"transport": outcome(n)}

    # With so few routes, each section between two stations can have its own pressure.
    assumed = n.gas.convert_to_corridors(lumped=False)
    print(assumed[["length", "rating", "diameter", "fuel_bus"]].round(4).to_string(), "\n")
    for model in ("steady", "dynamic"):
        result = n.gas.optimize(model=model)
        if result.status != "optimal":
            raise RuntimeError(result)
        outcomes[model] = outcome(n)

    table = pd.DataFrame(outcomes)
    print(table.round(1))
    linepack = n.gas.corridors_t.linepack.sum(axis=1) * n.gas.fluids.heating_value["H2"] / 3.6e6
    print(f"\nThe pipes hold between {linepack.min():.1f} and {linepack.max():.1f} GWh.")
    return table


if __name__ == "__main__":
    logging.disable(logging.INFO)
    main()
